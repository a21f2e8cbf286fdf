"""Reading the values of options."""

import json
import re
from collections.abc import Callable, Iterable
from typing import TypeVar, cast

import diffrax
import numpy as np

from dynsim.core.axes import LONG, Even
from dynsim.core.checks import real_array
from dynsim.core.errors import DynsimError, suggestion
from dynsim.core.room import require_memory
from dynsim.core.section import Direction, Section
from dynsim.core.tables.table import TableOptions
from dynsim.engine.methods.rk4 import RK4
from dynsim.engine.methods.verner import Verner8
from dynsim.engine.settings import Options

Value = TypeVar("Value")
BYTES_PER_AXIS_VALUE = 24
"""A float, and the two copies of it that checking and indexing an axis make."""
_EXACT_INTEGERS = 2**53
"""Floats count exactly up to here."""


def assignments(texts: Iterable[str] | None) -> dict[str, np.ndarray]:
    """The values of `--set`."""
    return _by_name(texts, "--set", "K=3", _value)


def axes(texts: Iterable[str] | None) -> dict[str, np.ndarray]:
    """The values of `--axis`."""
    return _by_name(texts, "--axis", "prey=0.1:18:512", spaced)


def boxes(texts: Iterable[str] | None, option: str = "--box") -> dict[str, tuple[float, float]]:
    """The values of `--box` or `--inset`."""
    return {
        name: (float(low), float(high)) for name, (low, high) in _by_name(texts, option, "prey=0:18", _range).items()
    }


def bounds(texts: Iterable[str] | None) -> dict[str, tuple[float | None, float | None]]:
    """The values of `--bounds`."""

    def ends(text: str, what: str) -> tuple[float | None, float | None]:
        if text.count(":") != 1:
            raise DynsimError(
                f"{what}: cannot read {text!r}.", remedy="Write LOW:HIGH, like 0:18, or leave a side empty."
            )
        low, high = text.split(":")
        return limit(low, what), limit(high, what)

    def limit(text: str, what: str) -> float | None:
        return None if text.strip(" +-") in ("", "inf") else number(text, what)

    return _by_name(texts, "--bounds", "K=0:100", ends)


def columns(texts: Iterable[str] | None) -> dict[str, str | None]:
    """The values of `--column`. A column's name may hold an equals sign, and an empty one means none."""
    return _by_name(texts, "--column", "hare=Hares", lambda text, _: text or None, str.partition)


def listed(texts: Iterable[str] | None) -> list[str]:
    """The values of a repeatable option, split at the commas that are outside brackets."""
    return [item.strip() for text in texts or () for item in re.findall(r"(?:\[.*?\]+|[^,])+", text)]


def reading(sheet: str | None, decimal: str | None, dates: str | None) -> TableOptions:
    """The reader checks the values itself."""
    return cast(TableOptions, {"sheet": sheet, "decimal": decimal, "dates": dates})


def _by_name(
    texts: Iterable[str] | None,
    option: str,
    example: str,
    parse: Callable[[str, str], Value],
    split: Callable[[str, str], tuple[str, str, str]] = str.rpartition,
) -> dict[str, Value]:
    values = {}
    for text in texts or ():
        name, sign, value = map(str.strip, split(text, "="))
        if not (name and sign):
            raise DynsimError(f"Cannot read {option} {text!r}.", remedy=f"Write it like {option} {example}.")
        if name in values:
            raise DynsimError(f"{option} gives '{name}' twice.", remedy="Keep one.")
        values[name] = parse(value, f"{option} {name}")
    return values


def number(text: str, what: str) -> float:
    try:
        value = float(text.replace("−", "-"))
    except ValueError:
        raise DynsimError(f"{what}: {text!r} is not a number.", remedy="Write it like 3, -0.5 or 1e-3.") from None
    return float(real_array(value, what))


def _value(text: str, what: str) -> np.ndarray:
    if not text.startswith("["):
        return np.asarray(number(text, what))
    try:
        return real_array(json.loads(text), what)
    except (ValueError, RecursionError):
        raise DynsimError(
            f"{what}: cannot read {text!r}.", remedy="Write an array like [1,2.5] or [[1,0],[0,1]]."
        ) from None


def spaced(text: str, what: str) -> np.ndarray:
    """LOW:HIGH:COUNT as evenly spaced values, both ends included. Very many of them are never written out."""
    parts = text.split(":")
    if len(parts) != 3:
        raise DynsimError(f"{what}: cannot read {text!r}.", remedy="Write LOW:HIGH:COUNT, like 0.1:18:512.")
    low, high, count = [number(part, what) for part in parts]
    if count < 1 or count != int(count):
        emptiness = "The axis is empty. " if count < 1 else ""
        raise DynsimError(
            f"{what}: {emptiness}The last of LOW:HIGH:COUNT is the number of values, a whole number from 1."
        )
    if not np.isfinite(high - low):
        raise DynsimError(f"{what}: the range {text!r} is too wide for a float.", remedy="Narrow it.")
    if LONG <= count < _EXACT_INTEGERS:
        return cast(np.ndarray, Even(first=low, last=high, size=int(count)))
    require_memory(BYTES_PER_AXIS_VALUE * count, f"Give {what} fewer values.")
    return np.linspace(low, high, int(count))


def _range(text: str, what: str) -> np.ndarray:
    if text.count(":") != 1:
        raise DynsimError(f"{what}: cannot read {text!r}.", remedy="Write LOW:HIGH, like 0:18.")
    return np.array([number(part, what) for part in text.split(":")])


def section(text: str | None) -> Section | None:
    """The value of `--section`."""
    if text is None:
        return None
    name, _, value = map(str.strip, text.rpartition("="))
    if not name:
        raise DynsimError(f"Cannot read --section {text!r}.", remedy="Write it like s=0.2:down, s=minima or s=maxima.")
    if value in ("minima", "maxima"):
        return Section.minima(name) if value == "minima" else Section.maxima(name)
    level, _, direction = value.partition(":")
    return Section.level(name, number(level, f"--section {name}"), cast(Direction, direction or "up"))


def solver_options(given: dict[str, object]) -> Options:
    """The verbs' options, with the solver in place of its name. They check the values themselves."""
    solver = given["solver"]
    if not isinstance(solver, str):
        return cast(Options, given)
    known = {
        name.lower(): kind
        for name, kind in (vars(diffrax) | {"RK4": RK4, "Verner8": Verner8}).items()
        if isinstance(kind, type)
        and issubclass(kind, diffrax.AbstractSolver)
        and not name.startswith(("Abstract", "Half"))
    }
    if solver.lower() not in known:
        nearest = suggestion(solver, [kind.__name__ for kind in known.values()])
        raise DynsimError(
            f"There is no solver {solver!r}.", remedy=f"{nearest} Try Dopri8, Tsit5 or, if stiff, Kvaerno5.".strip()
        )
    return cast(Options, given | {"solver": known[solver.lower()]()})
