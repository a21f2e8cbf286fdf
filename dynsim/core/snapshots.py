"""Knowing whether compiled code still matches a user's function.

Tracing bakes in whatever a function reads from outside itself. Tracing again on every call would be slow, so
those values are watched instead: changing one in a notebook compiles again rather than giving the old answer.
"""

import dis
import functools
import hashlib
import inspect
import sys
import sysconfig
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Generic, TypeVar

import jax
import numpy as np

from dynsim.core.functions import explaining

Function = TypeVar("Function", bound=Callable[..., object])

LIBRARY_FOLDERS = tuple(sysconfig.get_paths()[name] for name in ("stdlib", "purelib", "platlib"))
_DEEPEST = 8
_MOST_WATCHED = 256


class _Reading:
    """A digest of each variable and attribute that a function can reach."""

    def __init__(self, function: object) -> None:
        self.digests: dict[tuple[int, str], Hashable] = {}
        self._seen: dict[int, object] = {}  # keeps the objects alive, so that their ids stay theirs
        self._digest(function, 0)

    def differences(self, other: "_Reading") -> set[tuple[int, str]]:
        return {place for place, _ in self.digests.items() ^ other.digests.items()}

    def _digest(self, value: object, depth: int) -> Hashable:
        if isinstance(value, int | float | complex | str | np.generic | None):
            return repr(value)
        if isinstance(value, np.ndarray):
            return value.shape, hashlib.sha1(value.tobytes(), usedforsecurity=False).digest()
        if depth < _DEEPEST and isinstance(value, tuple | list | dict):
            return tuple(
                self._digest(item, depth + 1) for item in (value.items() if isinstance(value, dict) else value)
            )
        if id(value) not in self._seen and depth < _DEEPEST:
            self._seen[id(value)] = value
            for name, part in _parts(value).items():
                self.digests[id(value), name] = self._digest(part, depth + 1)
        return id(value) if id(value) in self._seen else None


def _parts(value: object) -> Mapping[str, object]:
    """What `value` holds or reads. Libraries and JAX arrays are taken as constant.

    Of a module or a class, only the attributes that a function names are watched, with that function.
    """
    if isinstance(value, FunctionType):
        return {} if value.__code__.co_filename.startswith(LIBRARY_FOLDERS) else _variables(value)
    if isinstance(value, functools.partial):
        return {"function": value.func, "arguments": value.args, "keywords": value.keywords}
    if isinstance(value, property | staticmethod | classmethod):
        return {"function": value.fget if isinstance(value, property) else value.__func__}
    if isinstance(value, MethodType):
        return {"function": value.__func__, "self": value.__self__}
    if isinstance(value, ModuleType | type | jax.Array):
        return {}
    kinds = filter(_is_users, type(value).__mro__[::-1])
    shared = {name: part for kind in kinds for name, part in vars(kind).items() if not name.startswith("__")}
    slots = {name: getattr(value, name, None) for name, part in shared.items() if inspect.ismemberdescriptor(part)}
    return {**shared, **slots, **getattr(value, "__dict__", {}), "()": vars(type(value)).get("__call__")}


def _variables(function: FunctionType) -> dict[str, object]:
    variables = {name: function.__globals__.get(name) for name in _names(function.__code__, "LOAD_GLOBAL")}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):  # a cell that is not filled yet
            variables[name] = cell.cell_contents
    names = _names(function.__code__)
    holders = [
        *variables.items(),
        *((name, sys.modules.get(name)) for name in _names(function.__code__, "IMPORT_NAME")),
    ]
    for path, holder in holders:  # it grows as it goes
        if path.count(".") < _DEEPEST and _is_users(holder):
            found = [(f"{path}.{name}", inspect.getattr_static(holder, name, None)) for name in sorted(names)]
            found = [(path, value) for path, value in found if value is not None]
            variables.update(found)
            holders += found
    return variables | {"()": (function.__code__, function.__defaults__, function.__kwdefaults__)}


def _is_users(holder: object) -> bool:
    """Whether it is a module or a class, and no library's."""
    module = sys.modules.get(holder.__module__) if isinstance(holder, type) else holder
    if not isinstance(module, ModuleType):
        return isinstance(holder, type)
    is_library = module.__name__.partition(".")[0] in ("dynsim", *sys.builtin_module_names)
    return not is_library and not (vars(module).get("__file__") or "").startswith(LIBRARY_FOLDERS)


@functools.lru_cache(maxsize=1024)
def _names(code: CodeType, instruction: str | None = None) -> frozenset[str]:
    """The names that the code and its inner functions use, or only those of one kind of instruction."""
    own = (
        {step.argval for step in dis.get_instructions(code) if step.opname == instruction}
        if instruction
        else set(code.co_names)
    )
    return frozenset(
        own.union(*(_names(inner, instruction) for inner in code.co_consts if isinstance(inner, CodeType)))
    )


@dataclass(frozen=True, eq=False)
class Snapshot(Generic[Function]):
    """A function with the values that it read at one time. Compiled code is keyed on the snapshot's identity."""

    call: Function
    _reading: _Reading
    _own: set[tuple[int, str]] = field(default_factory=set)
    """What the function itself changes, such as a count of its calls. That is no constant of the model."""

    @classmethod
    def of(cls, function: Function) -> "Snapshot[Function]":
        """The last snapshot of `function` if it still holds, or else a new one."""
        with _WATCHING:
            reading, last = _Reading(function), _LATEST.pop(id(function), None)
            if last is None or not reading.differences(last._reading) <= last._own:
                last = cls(function, reading)
            _LATEST[id(function)] = last
            if len(_LATEST) > _MOST_WATCHED:
                _LATEST.popitem(last=False)
        return last

    def __reduce__(self) -> tuple[Callable[..., object], tuple[Function]]:
        """In another process, the values have other addresses and are read afresh."""
        return _unpickled, (self.call,)

    @contextmanager
    def calling(self, owner: str) -> Iterator[Function]:
        """The function, for a block that calls it. Errors in the block are explained as those of `owner`."""
        before = _Reading(self.call)
        with explaining(owner, self.call):
            yield self.call
        self._own.update(_Reading(self.call).differences(before))


def _unpickled(function: Function) -> Snapshot[Function]:
    return Snapshot.of(function)


_LATEST: OrderedDict[int, Snapshot] = OrderedDict()
_WATCHING = threading.RLock()
