"""Descriptions of an ensemble's members. Each member is generated from its index when it is needed."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from dynsim.core.axes import Even
from dynsim.core.checks import interval, real_array, whole_number
from dynsim.core.errors import DynsimError
from dynsim.core.model import Chart

Columns = dict[str, np.ndarray]


@dataclass(frozen=True, eq=False, repr=False)
class Members(ABC):
    """The members of an ensemble, made by `grid`, `sample` or `points`."""

    given: dict[str, np.ndarray | Even]

    @abstractmethod
    def varying(self, ranks: Mapping[str, int]) -> list[str]:
        """The names that differ between members. `ranks` has the number of axes of each parameter."""

    @abstractmethod
    def sizes(self, varying: list[str]) -> dict[str, int]:
        """The result's dimensions."""

    @abstractmethod
    def columns(self, varying: list[str], indices: np.ndarray) -> Columns:
        """The values of the varying names for the members at `indices`."""

    def __repr__(self) -> str:
        return f"<{type(self).__name__.lower()} of {', '.join(self.given)}>"


class Listed(Members, ABC):
    """Members whose values are written out: a name varies if it has one axis more than a single value."""

    def varying(self, ranks: Mapping[str, int]) -> list[str]:
        return [name for name, values in self.given.items() if values.ndim > ranks.get(name, 0)]


@dataclass(frozen=True, eq=False, repr=False)
class Grid(Listed):
    chart: Chart | None = None

    def sizes(self, varying: list[str]) -> dict[str, int]:
        return {name: len(self.given[name]) for name in varying}

    def columns(self, varying: list[str], indices: np.ndarray) -> Columns:
        return dict(zip(varying, self.generated(self.recipe(varying), indices), strict=True))

    def recipe(self, varying: list[str]) -> list:
        """The arrays from which `generated` makes the columns."""
        return [self.given[name] for name in varying]

    @staticmethod
    def generated(recipe: list, indices: np.ndarray) -> list[np.ndarray]:
        """The columns, from NumPy's arrays or from JAX's."""
        columns = []
        for axis in recipe[:0:-1]:
            indices, position = divmod(indices, len(axis))
            columns.append(axis[position])
        return [axis[indices] for axis in recipe[:1]] + columns[::-1]


class Points(Listed):
    def sizes(self, varying: list[str]) -> dict[str, int]:
        lengths = {name: len(self.given[name]) for name in varying}
        if len(set(lengths.values())) > 1:
            listing = ", ".join(f"'{name}' has {length}" for name, length in lengths.items())
            raise DynsimError(
                f"ds.points needs equally many values for each name, but {listing}. "
                "For every combination of them, use ds.grid."
            )
        return {"member": max(lengths.values(), default=1)}

    def columns(self, varying: list[str], indices: np.ndarray) -> Columns:
        return {name: self.given[name][indices] for name in varying}


class Single(Listed):
    def sizes(self, varying: list[str]) -> dict[str, int]:
        if varying:
            raise DynsimError(
                f"A plain dict is one member, but '{varying[0]}' has several values. Write ds.grid({{...}}) "
                "for every combination, or ds.points({...}) to take them row by row."
            )
        return {}

    def columns(self, varying: list[str], indices: np.ndarray) -> Columns:
        return {}


@dataclass(frozen=True, eq=False, repr=False)
class Sample(Listed):
    count: int
    seed: int

    def varying(self, ranks: Mapping[str, int]) -> list[str]:
        for name, values in self.given.items():
            if values.shape == (2,) and ranks.get(name) == 1:
                raise DynsimError(
                    f"'{name}' is an array, so one pair of numbers could be its value or a range. Give a range as "
                    f"two arrays, ([low, ...], [high, ...]), or a value with model.with_params({name}=...)."
                )
        return super().varying(ranks)

    def sizes(self, varying: list[str]) -> dict[str, int]:
        for name in varying:
            if (ends := np.asarray(self.given[name])).ndim == 1:
                interval(ends.tolist(), f"The range of '{name}'")
            elif len(ends) != 2 or (ends[0] > ends[1]).any():
                raise DynsimError(f"The range of '{name}' must be a pair (low, high) with low ≤ high.")
        return {"member": self.count}

    def columns(self, varying: list[str], indices: np.ndarray) -> Columns:
        return dict(zip(varying, self.generated(self.recipe(varying), indices), strict=True))

    def recipe(self, varying: list[str]) -> list:
        """A stream for each name keeps its values whatever else is sampled, and in whatever order."""
        ranges = [np.asarray(self.given[name]) for name in varying]
        seeds = (np.random.SeedSequence([self.seed, *name.encode()]) for name in varying)
        return [(*ends, seed.generate_state(ends[0].size, np.uint64)) for ends, seed in zip(ranges, seeds, strict=True)]

    @staticmethod
    def generated(recipe: list, indices: np.ndarray) -> list[np.ndarray]:
        shares = [_uniform(streams, indices).reshape(len(indices), *low.shape) for low, _, streams in recipe]
        return [low + (high - low) * share for (low, high, _), share in zip(recipe, shares, strict=True)]


def _uniform(streams: np.ndarray, indices: np.ndarray) -> np.ndarray:
    """Entries of SplitMix64 sequences (Steele, Lea and Flood, 2014), scaled into (0, 1)."""
    bits = streams + indices.astype(np.uint64)[:, None] * np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    bits ^= bits >> np.uint64(31)
    return ((bits >> np.uint64(12)) + 0.5) * math.ldexp(1, -52)


def grid(axes: Mapping[str, ArrayLike], chart: Chart | None = None) -> Members:
    """Every combination of the axes' values. Keys are states or parameters; a scalar is shared by all.

    With a `chart(coordinates, p)`, which returns a state, the axes may have names of your own. Read them
    as `coordinates.v` or `coordinates["v"]`, or unpack them in order.
    """
    if chart is not None and not callable(chart):
        raise DynsimError("`chart` must be a function chart(coordinates, p) that returns a state.")
    return Grid(_columns(axes, "ds.grid"), chart)


def sample(ranges: Mapping[str, ArrayLike], n: int, seed: int = 0) -> Members:
    """`n` members drawn uniformly from `{name: (low, high)}`. A scalar is shared by all."""
    return Sample(_columns(ranges, "ds.sample"), whole_number(n, "`n`"), whole_number(seed, "`seed`", least=0))


def points(values: Mapping[str, ArrayLike]) -> Members:
    """One member for each row of the equally long `values`. A scalar is shared by all."""
    return Points(_columns(values, "ds.points"))


def as_members(members: object) -> Members:
    """`members`, with a plain dict taken as one member."""
    if isinstance(members, Members):
        return members
    if isinstance(members, Mapping):
        return Single(_columns(members, "A member"))
    raise DynsimError(
        "`members` must be a dict of names and values or a table, or come from ds.grid, ds.sample or ds.points, "
        f"but is a {'list' if isinstance(members, list) else type(members).__name__}."
        + " Name the states, as in {'x': 1.0}, or pick one item of an earlier result."
        * isinstance(members, list)
    )


def _columns(values: Mapping[str, ArrayLike], owner: str) -> dict[str, np.ndarray | Even]:
    if not hasattr(values, "items") or not all(isinstance(name, str) for name, _ in values.items()):
        raise DynsimError(f"{owner} takes a dict with the names of states or parameters as its keys.")
    columns = {name: Even.standing_for(value) or real_array(value, f"'{name}'") for name, value in values.items()}
    for name, column in columns.items():
        if column.size == 0:
            raise DynsimError(f"The axis '{name}' is empty. Give it at least one value.")
    return columns
