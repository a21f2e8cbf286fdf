"""The parameters that a fit estimates, and the unbounded coordinates in which it searches for them."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from dynsim.core.checks import real_array
from dynsim.core.entries import ParameterEntry
from dynsim.core.errors import DynsimError
from dynsim.core.messages import Message, either, option
from dynsim.core.model import Model
from dynsim.numerics.arrays import AnyArray

Bounds = Mapping[str, tuple[float | None, float | None]]

LOOSE_ERROR = 1
"""An unknown is hardly determined beyond this error of its coordinate: a factor of e, or its own size."""
_LARGEST_COORDINATE = 300
"""Coordinates are clipped to this size, at which even the square of their exponential is still finite."""


class Transform(NamedTuple):
    """Between the values of some unknowns and their unbounded coordinates.

    A coordinate is a logit between two bounds, a logarithm beside one, and otherwise asinh(value / size). Results
    store the fields under their names.
    """

    low: np.ndarray
    high: np.ndarray
    size: np.ndarray

    @property
    def has_both_bounds(self) -> np.ndarray:
        return np.isfinite(self.low) & np.isfinite(self.high)

    @property
    def has_a_bound(self) -> np.ndarray:
        return np.isfinite(self.low) | np.isfinite(self.high)

    def values(self, u: AnyArray) -> AnyArray:
        """The values at the coordinates `u`, in NumPy or in JAX."""
        xp = u.__array_namespace__()
        has_low = xp.isfinite(self.low)
        has_high = xp.isfinite(self.high)
        u = xp.clip(u, -_LARGEST_COORDINATE, _LARGEST_COORDINATE)
        low = xp.where(has_low, self.low, 0)
        high = xp.where(has_high, self.high, 0)

        distance = xp.exp(u)
        with_low = xp.where(has_high, low + (high - low) / (1 + xp.exp(-u)), low + distance)
        without_low = xp.where(has_high, high - distance, self.size * xp.sinh(u))
        return xp.where(has_low, with_low, without_low)

    def coordinates(self, values: np.ndarray) -> np.ndarray:
        """The inverse of `values`. It is not finite at a bound or beyond."""
        has_low = np.isfinite(self.low)
        has_high = np.isfinite(self.high)
        with np.errstate(divide="ignore", invalid="ignore"):
            log_above_low = np.log(values - self.low)
            log_below_high = np.log(self.high - values)
            bounded = np.where(has_low, log_above_low - np.where(has_high, log_below_high, 0), log_below_high)
        return np.where(self.has_a_bound, bounded, np.arcsinh(values / self.size))

    def slopes(self, u: np.ndarray) -> np.ndarray:
        """The derivative of each value by its coordinate."""
        has_low = np.isfinite(self.low)
        has_high = np.isfinite(self.high)
        u = np.clip(u, -_LARGEST_COORDINATE, _LARGEST_COORDINATE)
        with_low = np.where(has_high, (self.high - self.low) / (2 + 2 * np.cosh(u)), np.exp(u))
        without_low = np.where(has_high, -np.exp(u), self.size * np.cosh(u))
        return np.where(has_low, with_low, without_low)


class FreeParameters(NamedTuple):
    """The parameters, or entries of them, that are estimated."""

    entries: list[ParameterEntry]
    transform: Transform
    guess: np.ndarray
    """The coordinates of the model's own values. One that is outside its bounds has been moved inside."""

    @classmethod
    def of(
        cls, model: Model, entries: list[ParameterEntry], positive: bool | Sequence[str] | None, bounds: Bounds | None
    ) -> "FreeParameters":
        """Give each entry its bounds and its first guess.

        Args:
            model: Has the first guesses.
            entries: What is estimated.
            positive: As for `fit`.
            bounds: As for `fit`.
        """
        values = np.array([entry.read(model.params) for entry in entries], float)
        for entry, value in zip(entries, values, strict=True):
            if np.isinf(value):
                raise DynsimError(
                    f"'{label_of(entry)}' is infinite.",
                    remedy="Give it a finite first guess, or list it in " + option("fixed") + ".",
                )

        low = np.where(_is_positive(model, entries, values, positive), 0, -np.inf)
        high = np.full(len(values), np.inf)
        if not isinstance(bounds, Mapping | None):
            raise DynsimError(option("bounds") + ' must be a dict of pairs, such as {"K": (0, 100)}.')
        for label, pair in (bounds or {}).items():
            places = _bounded_places(model, entries, label)
            low[places], high[places] = _checked_bounds(label, pair)

        transform = Transform(low=low, high=high, size=np.where(values != 0, np.abs(values), 1.0))
        u = transform.coordinates(values)
        return cls(entries=entries, transform=transform, guess=np.where(np.isfinite(u), u, 0.0))


def label_of(entry: ParameterEntry) -> str:
    """As users write it: "K" or "A[0,1]"."""
    if not entry.place:
        return entry.name
    return f"{entry.name}[{','.join(map(str, entry.place))}]"


def free_entries(model: Model, free: Sequence[str] | None, fixed: Sequence[str]) -> list[ParameterEntry]:
    """The entries to estimate.

    Args:
        model: Has the parameters.
        free: Their labels, or None for all that are not fixed. States may be listed too, which are free anyway.
        fixed: The labels of those that are held.
    """
    held = _entries_of(model, fixed, "fixed")
    if free is None:
        return [entry for entry in _entries_of(model, list(model.params), "free") if entry not in held]

    if isinstance(free, list | tuple):
        free = [label for label in free if label not in model.states]
    entries = _entries_of(model, free, "free")
    for entry in entries:
        if entry in held:
            cause = Message(f"'{label_of(entry)}' is both in ", option("free"), " and in ", option("fixed"), ".")
            raise DynsimError(cause, remedy="Keep one.")
    return entries


def _entries_of(model: Model, labels: str | Sequence[str], argument: str) -> list[ParameterEntry]:
    """The entries that the `argument` of `fit` lists. An array parameter's name stands for all of its own."""
    if not isinstance(labels, str | list | tuple | set | Mapping):
        raise DynsimError(option(argument) + f" must be a list of parameters' names, but is {labels!r}.")
    if isinstance(labels, str):
        labels = [labels]

    entries: list[ParameterEntry] = []
    for label in labels:
        if isinstance(label, str) and label in model.params:
            shape = np.shape(model.params[label])
            entries += [ParameterEntry(name=label, place=place) for place in np.ndindex(shape)]
        else:
            entries.append(ParameterEntry.of(model, label))
    return list(dict.fromkeys(entries))


def _is_positive(
    model: Model, entries: list[ParameterEntry], values: np.ndarray, positive: bool | Sequence[str] | None
) -> np.ndarray:
    if positive is None:
        return values > 0
    if isinstance(positive, bool):
        return np.full(len(values), positive)
    return np.array([entry in _entries_of(model, positive, "positive") for entry in entries], bool)


def _bounded_places(model: Model, entries: list[ParameterEntry], label: str) -> list[int]:
    """Which of the entries a key of `bounds` names."""
    places = [entries.index(entry) for entry in _entries_of(model, label, "bounds") if entry in entries]
    if not places:
        raise DynsimError(
            f"'{label}' has bounds, but is not free.",
            remedy="Add it to " + option("free") + ", or leave its bounds out.",
        )
    return places


def _checked_bounds(label: str, pair: object) -> np.ndarray:
    if isinstance(pair, list | tuple | np.ndarray) and len(pair) == 2:
        low, high = pair
        ends = [-np.inf if low is None else low, np.inf if high is None else high]
        bounds = real_array(ends, f"The bounds of '{label}'", infinite=True)
        if bounds.shape == (2,) and bounds[0] < bounds[1]:
            return bounds
    raise DynsimError(
        f"The bounds of '{label}' must be a pair (low, high) with low < high.",
        remedy=either(python="None leaves a side open.", shell=""),
    )
