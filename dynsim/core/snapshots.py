"""Knowing whether compiled code still matches a user's function.

Tracing bakes in whatever a function reads from outside itself. If that is only numbers, arrays, containers and plain
functions, they are compared, which is quick. A function that reaches anything else, such as a DataFrame, an object or
a module, is traced again, and the traces are compared.
"""

import copy
import dis
import functools
import hashlib
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass, field
from types import CodeType, FunctionType, ModuleType
from typing import Generic, TypeVar, cast

import jax
import numpy as np
from jaxtyping import PyTree

from dynsim.core.functions import explaining
from dynsim.core.hashing import trace_digest
from dynsim.core.params import Params

Function = TypeVar("Function", bound=Callable[..., object])

_Place = tuple[int, str]
"""A variable: the `id` of the function that reads it, and its name there."""

_CONSTANT_PACKAGES = {"jax", "numpy", "math"}
"""Packages that hold no values of the user's."""
_OUTSIDE_READERS = {"open", "eval", "globals", "load", "loadtxt", "genfromtxt", "fromfile"}
"""Names through which a function can read what no variable shows."""
_DEEPEST = 8
"""The levels of nested containers that are compared. It ends the walk through one that holds itself."""
_MOST_FUNCTIONS = 64
"""The functions whose variables are compared. One that reaches more has led into a library, and is traced instead."""
_MOST_REMEMBERED = 256
"""The functions whose last snapshot is kept. Each keeps alive all that it reads; one that is dropped compiles again."""


class _VariableDigests:
    """A digest of each variable that a function can reach."""

    def __init__(self, function: object) -> None:
        self.digests: dict[_Place, Hashable] = {}
        self.is_complete = True
        """Whether the digests show everything that the function can read."""
        self._functions: set[int] = set()
        self._kept: list[object] = []  # keeps the objects alive, so that their ids stay theirs
        self._digest(function, 0)

    def differences(self, other: "_VariableDigests") -> set[_Place]:
        """The variables that have changed, come or gone."""
        return {place for place, _ in self.digests.items() ^ other.digests.items()}

    def _digest(self, value: object, depth: int) -> Hashable:
        if isinstance(value, int | float | complex | str | np.generic | None):
            return repr(value)
        if type(value) is np.ndarray and not value.dtype.hasobject:
            return value.shape, value.dtype, hashlib.sha1(value.tobytes(), usedforsecurity=False).digest()
        # A subclass of a container may hold more than its items.
        if depth < _DEEPEST and isinstance(value, tuple | list | dict) and type(value) in (tuple, list, dict):
            items = value.items() if isinstance(value, dict) else value
            return tuple(self._digest(item, depth + 1) for item in items)

        self._kept.append(value)
        if _is_constant(value) or id(value) in self._functions:
            return id(value)
        if isinstance(value, FunctionType) and len(self._functions) < _MOST_FUNCTIONS:
            self._add_variables(value)
        else:
            self.is_complete = False
        return id(value)

    def _add_variables(self, function: FunctionType) -> None:
        """Digest the function's globals, closure, defaults and attributes."""
        self._functions.add(id(function))
        code = function.__code__
        self._kept.append(code)
        if _names(code) & _OUTSIDE_READERS or _names(code, "IMPORT_NAME"):
            self.is_complete = False

        variables = {name: function.__globals__.get(name) for name in _names(code, "LOAD_GLOBAL")}
        for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
            with suppress(ValueError):  # a cell that is not filled yet
                variables[name] = cell.cell_contents
        variables["()"] = (id(code), function.__defaults__, function.__kwdefaults__)
        variables |= {f".{name}": value for name, value in vars(function).items()}
        for name, value in variables.items():
            self.digests[id(function), name] = self._digest(value, 0)


def _is_constant(value: object) -> bool:
    """A JAX array, or a module or function of a package that holds no values of the user's."""
    if isinstance(value, jax.Array | np.ufunc):
        return True
    if isinstance(value, ModuleType):
        return _is_in_constant_package(value.__name__)
    # A user's function that JAX has wrapped keeps its own module's name.
    is_named = hasattr(value, "__name__") and not getattr(value, "__closure__", None)
    return is_named and _is_in_constant_package(str(getattr(value, "__module__", "")))


def _is_in_constant_package(module: str) -> bool:
    package, _, _ = module.partition(".")
    return package in _CONSTANT_PACKAGES


@functools.lru_cache(maxsize=1024)
def _names(code: CodeType, instruction: str | None = None) -> frozenset[str]:
    """The names that the code and its inner functions use, or only those of one kind of instruction."""
    if instruction is None:
        names = set(code.co_names)
    else:
        names = {step.argval for step in dis.get_instructions(code) if step.opname == instruction}
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            names |= _names(constant, instruction)
    return frozenset(names)


@dataclass(eq=False)
class Snapshot(Generic[Function]):
    """A function with the values that it read at one time. Compiled code is keyed on the snapshot's identity."""

    call: Function
    _variables: _VariableDigests
    _own_changes: set[_Place] = field(default_factory=set)
    """What the function itself changes, such as a count of its calls. That is no constant of the model."""
    _example: PyTree = None
    """The shapes of the arguments of its first call, if the variables do not show all that it reads."""
    _trace: str = ""
    """The digest of its trace for the example."""

    @classmethod
    def of(cls, function: Function) -> "Snapshot[Function]":
        """The last snapshot of `function` if it still holds, or else a new one."""
        checked = _CHECKED.get()
        if checked is not None and id(function) in checked:
            return checked[id(function)]

        with _LATEST_LOCK:
            variables = _VariableDigests(function)
            last = _LATEST.pop(id(function), None)
            if last is None or not last._holds(variables):
                last = cls(call=function, _variables=variables)
            _LATEST[id(function)] = last
            if len(_LATEST) > _MOST_REMEMBERED:
                _LATEST.popitem(last=False)
        if checked is not None:
            checked[id(function)] = last
        return last

    def __reduce__(self) -> tuple[Callable[..., object], tuple[Function]]:
        """In another process, the values have other addresses and are read afresh."""
        return _unpickled, (self.call,)

    @contextmanager
    def calling(self, owner: str) -> Iterator[Function]:
        """The function, for a block that calls it. Errors in the block are explained as those of `owner`."""
        with self._noting_own_changes(), explaining(owner, self.call):
            yield self.call if self._variables.is_complete else cast(Function, self._call_and_trace)

    def _holds(self, variables: _VariableDigests) -> bool:
        """Whether the function, which now reads these `variables`, still computes the same."""
        if not variables.differences(self._variables) <= self._own_changes:
            return False
        if self._example is None:
            return True
        with self._noting_own_changes():
            return self._traced() == self._trace

    def _call_and_trace(self, *arguments: object) -> object:
        """Call the function. The first call's arguments show how to trace it for later comparisons."""
        result = self.call(*arguments)
        if self._example is None:
            # Of copies, since a chart's coordinates take it for a look-up when they are flattened.
            copies = [copy.copy(value) if isinstance(value, Params) else value for value in arguments]
            self._example = jax.eval_shape(lambda *values: values, *copies)
            self._trace = self._traced()
        return result

    def _traced(self) -> str:
        """The digest of a fresh trace. Empty if the function fails, and whoever calls it next explains why."""
        with suppress(Exception):
            # JAX would recall the trace of a function that it has seen.
            return trace_digest(jax.make_jaxpr(lambda *arguments: self.call(*arguments))(*self._example))
        return ""

    @contextmanager
    def _noting_own_changes(self) -> Iterator[None]:
        before = _VariableDigests(self.call)
        yield
        self._own_changes.update(_VariableDigests(self.call).differences(before))


@contextmanager
def checking_once() -> Iterator[None]:
    """Within the block, which runs none of the user's own statements, each function is checked only once."""
    outer = _CHECKED.get()
    token = _CHECKED.set({} if outer is None else outer)
    try:
        yield
    finally:
        _CHECKED.reset(token)


def _unpickled(function: Function) -> Snapshot[Function]:
    return Snapshot.of(function)


_LATEST: OrderedDict[int, Snapshot] = OrderedDict()
"""A cache of each function's last snapshot, by its `id`. It lets all models of one function share compiled code."""
_LATEST_LOCK = threading.RLock()
_CHECKED: ContextVar[dict[int, Snapshot] | None] = ContextVar("dynsim_checked_functions", default=None)
"""The snapshots already checked within `checking_once`."""
