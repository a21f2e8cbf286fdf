"""What a fit estimates, and the unbounded coordinates in which it searches."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from dynsim.core.checks import real_array
from dynsim.core.entries import ParameterEntry
from dynsim.core.errors import DynsimError
from dynsim.core.model import Model
from dynsim.numerics.arrays import AnyArray

Bounds = Mapping[str, tuple[float | None, float | None]]


class Scales(NamedTuple):
    """A coordinate is a logit between two bounds, a logarithm beside one, and otherwise asinh(value / size)."""

    low: np.ndarray
    high: np.ndarray
    size: np.ndarray

    def values(self, u: AnyArray) -> AnyArray:
        xp = u.__array_namespace__()
        has_low = xp.isfinite(self.low)
        has_high = xp.isfinite(self.high)
        u = xp.clip(u, -300, 300)
        low = xp.where(has_low, self.low, 0)
        high = xp.where(has_high, self.high, 0)
        rise = xp.exp(u)
        above = xp.where(has_high, low + (high - low) / (1 + xp.exp(-u)), low + rise)
        return xp.where(has_low, above, xp.where(has_high, high - rise, self.size * xp.sinh(u)))

    def coordinates(self, values: np.ndarray) -> np.ndarray:
        has_low = np.isfinite(self.low)
        has_high = np.isfinite(self.high)
        with np.errstate(divide="ignore", invalid="ignore"):
            above = np.log(values - self.low)
            below = np.log(self.high - values)
            bounded = np.where(has_low, above - np.where(has_high, below, 0), below)
        return np.where(has_low | has_high, bounded, np.arcsinh(values / self.size))

    def slopes(self, u: np.ndarray) -> np.ndarray:
        """Of the values by the coordinates."""
        has_low = np.isfinite(self.low)
        has_high = np.isfinite(self.high)
        u = np.clip(u, -300, 300)
        above = np.where(has_high, (self.high - self.low) / (2 + 2 * np.cosh(u)), np.exp(u))
        return np.where(has_low, above, np.where(has_high, -np.exp(u), self.size * np.cosh(u)))


def label_of(entry: ParameterEntry) -> str:
    return entry.name + f"[{','.join(map(str, entry.place))}]" * bool(entry.place)


def entries_of(model: Model, labels: str | Sequence[str], option: str) -> list[ParameterEntry]:
    """An array parameter's name stands for all its entries."""
    if not isinstance(labels, str | list | tuple | set | Mapping):
        raise DynsimError(f"`{option}` must be a list of parameters' names, but is {labels!r}.")
    entries: list[ParameterEntry] = []
    for label in [labels] if isinstance(labels, str) else labels:
        is_whole = isinstance(label, str) and label in model.params
        entries += (
            [ParameterEntry(label, i) for i in np.ndindex(np.shape(model.params[label]))]
            if is_whole
            else [ParameterEntry.of(model, label)]
        )
    return list(dict.fromkeys(entries))


def free_entries(model: Model, free: Sequence[str] | None, fixed: Sequence[str]) -> list[ParameterEntry]:
    """States may be listed as `free` too, which they are anyway."""
    held = entries_of(model, fixed, "fixed")
    if free is None:
        return [entry for entry in entries_of(model, list(model.params), "free") if entry not in held]
    entries = entries_of(
        model, [x for x in free if x not in model.states] if isinstance(free, list | tuple) else free, "free"
    )
    for entry in set(entries) & set(held):
        raise DynsimError(f"'{label_of(entry)}' is both in `free` and in `fixed`. Keep one.")
    return entries


def parameter_scales(
    model: Model, entries: list[ParameterEntry], positive: bool | Sequence[str] | None, bounds: Bounds | None
) -> tuple[Scales, np.ndarray]:
    """The scales, and the coordinates of the model's own values. One outside its bounds is moved inside."""
    values = np.array([entry.read(model.params) for entry in entries], float)
    for entry in (entry for entry, value in zip(entries, values, strict=True) if np.isinf(value)):
        raise DynsimError(f"'{label_of(entry)}' is infinite. Give it a finite first guess, or list it in `fixed`.")
    if positive is None or isinstance(positive, bool):
        is_positive = values > 0 if positive is None else np.full(len(values), positive)
    else:
        is_positive = np.array([entry in entries_of(model, positive, "positive") for entry in entries], bool)
    low = np.where(is_positive, 0, -np.inf)
    high = np.full(len(values), np.inf)
    if not isinstance(bounds, Mapping | None):
        raise DynsimError('`bounds` must be a dict of pairs, such as {"K": (0, 100)}.')
    for label, pair in (bounds or {}).items():
        places = [entries.index(entry) for entry in entries_of(model, label, "bounds") if entry in entries]
        if not places:
            raise DynsimError(f"'{label}' has bounds, but is not free. Add it to `free`, or leave its bounds out.")
        low[places], high[places] = _limits(label, pair)
    scales = Scales(low=low, high=high, size=np.where(values != 0, np.abs(values), 1.0))
    u = scales.coordinates(values)
    return scales, np.where(np.isfinite(u), u, 0.0)


def _limits(label: str, pair: object) -> np.ndarray:
    if isinstance(pair, list | tuple | np.ndarray) and len(pair) == 2:
        ends = [end if value is None else value for value, end in zip(pair, (-np.inf, np.inf), strict=True)]
        limits = real_array(ends, f"The bounds of '{label}'", infinite=True)
        if limits.shape == (2,) and limits[0] < limits[1]:
            return limits
    raise DynsimError(f"The bounds of '{label}' must be a pair (low, high) with low < high. None leaves a side open.")
