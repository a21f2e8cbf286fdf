"""Descriptions of an ensemble's members. Each member is generated from its index when it is needed.

Stores keep the names of the classes `Grid`, `Points`, `Single` and `Sample`.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from dynsim.core.axes import Even
from dynsim.core.checks import interval, real_array, whole_number
from dynsim.core.declarations import Chart
from dynsim.core.errors import DynsimError
from dynsim.core.messages import option

Columns = dict[str, np.ndarray]
"""Values by name, with a row for each member."""


@dataclass(frozen=True, eq=False, repr=False)
class Members(ABC):
    """The starts and parameters of an ensemble's members, made by `grid`, `sample` or `points`.

    Pass it to a verb such as `simulate` or `basins`, which checks the names against its model and generates the
    members a few at a time. The methods are what the verbs do that with.

    Attributes:
        given: The values or ranges by name, as they were given.

    Example:
        >>> members = ds.grid({"x": [0.0, 0.5], "y": 0.0, "a": [1.0, 1.2, 1.4]})
        >>> members
        <grid of x, y, a>
        >>> ds.simulate(ds.models.henon, members, 1).state.shape
        (2, 3, 2)
    """

    given: dict[str, np.ndarray | Even]

    def varying(self, ranks: Mapping[str, int]) -> list[str]:
        """Which names differ between members: those given with more axes than a single value has.

        Args:
            ranks: The number of axes of each array parameter. Any other name has none.

        Returns:
            The names, in the order in which they were given.

        Example:
            >>> ds.grid({"x": [0, 1], "y": 0, "rates": [1, 2, 3]}).varying({"rates": 1})
            ['x']
        """
        return [name for name, values in self.given.items() if values.ndim > ranks.get(name, 0)]

    @abstractmethod
    def sizes(self, varying: list[str]) -> dict[str, int]:
        """The dimensions that a result has for its members.

        Args:
            varying: The names that differ between members.

        Returns:
            The length of each dimension, by name.

        Example:
            >>> ds.grid({"x": [0, 1], "y": [0, 1, 2]}).sizes(["x", "y"])
            {'x': 2, 'y': 3}
        """

    @abstractmethod
    def columns(self, varying: list[str], indices: np.ndarray) -> Columns:
        """The values of some members.

        Args:
            varying: The names that differ between members.
            indices: The members' numbers. In a grid, the last axis changes fastest.

        Returns:
            For each of those names, an array with a row for each index.

        Example:
            >>> ds.grid({"x": [0, 1], "y": [0, 1, 2]}).columns(["x", "y"], np.array([0, 5]))
            {'x': array([0., 1.]), 'y': array([0., 2.])}
        """

    def __repr__(self) -> str:
        return f"<{type(self).__name__.lower()} of {', '.join(self.given)}>"


@dataclass(frozen=True, eq=False, repr=False)
class Grid(Members):
    """Every combination of the axes' values."""

    chart: Chart | None = None

    def sizes(self, varying: list[str]) -> dict[str, int]:
        return {name: len(self.given[name]) for name in varying}

    def columns(self, varying: list[str], indices: np.ndarray) -> Columns:
        return dict(zip(varying, self.generated(self.recipe(varying), indices), strict=True))

    def recipe(self, varying: list[str]) -> list:
        """The arrays from which `generated` makes the columns. An accelerator keeps a copy of them."""
        return [self.given[name] for name in varying]

    @staticmethod
    def generated(recipe: list, indices: np.ndarray) -> list[np.ndarray]:
        """The columns, from NumPy's arrays or from JAX's."""
        if not recipe:
            return []
        slowest, *others = recipe
        columns = []
        for axis in reversed(others):
            indices, position = divmod(indices, len(axis))
            columns.append(axis[position])
        columns.append(slowest[indices])
        return columns[::-1]


class Points(Members):
    """One member for each row."""

    def sizes(self, varying: list[str]) -> dict[str, int]:
        lengths = {name: len(self.given[name]) for name in varying}
        if len(set(lengths.values())) > 1:
            listing = ", ".join(f"'{name}' has {length}" for name, length in lengths.items())
            raise DynsimError(
                f"ds.points needs equally many values for each name, but {listing}.",
                remedy="For every combination of them, use ds.grid.",
            )
        return {"member": max(lengths.values(), default=1)}

    def columns(self, varying: list[str], indices: np.ndarray) -> Columns:
        return {name: self.given[name][indices] for name in varying}


class Single(Members):
    """The one member of a plain dict."""

    def sizes(self, varying: list[str]) -> dict[str, int]:
        if varying:
            raise DynsimError(
                f"A plain dict is one member, but '{varying[0]}' has several values.",
                remedy="Write ds.grid({...}) for every combination, or ds.points({...}) to take them row by row.",
            )
        return {}

    def columns(self, varying: list[str], indices: np.ndarray) -> Columns:
        return {}


@dataclass(frozen=True, eq=False, repr=False)
class Sample(Members):
    """Members drawn uniformly from ranges."""

    count: int
    seed: int

    def varying(self, ranks: Mapping[str, int]) -> list[str]:
        for name, values in self.given.items():
            if values.shape == (2,) and ranks.get(name) == 1:
                raise DynsimError(
                    f"'{name}' is an array, so one pair of numbers could be its value or a range.",
                    remedy="Give a range as two arrays, ([low, ...], [high, ...]), "
                    f"or a value with model.with_params({name}=...).",
                )
        return super().varying(ranks)

    def sizes(self, varying: list[str]) -> dict[str, int]:
        for name in varying:
            ends = np.asarray(self.given[name])
            if ends.ndim == 1:
                interval(ends.tolist(), f"The range of '{name}'")
            elif len(ends) != 2 or (ends[0] > ends[1]).any():
                raise DynsimError(f"The range of '{name}' must be a pair (low, high) with low ≤ high.")
        return {"member": self.count}

    def columns(self, varying: list[str], indices: np.ndarray) -> Columns:
        return dict(zip(varying, self.generated(self.recipe(varying), indices), strict=True))

    def recipe(self, varying: list[str]) -> list:
        """For each name its low end, its high end, and a random stream for each of its entries.

        The streams are seeded by the name, so its values stay whatever else is sampled, and in whatever order.
        """
        recipe = []
        for name in varying:
            low, high = np.asarray(self.given[name])
            streams = np.random.SeedSequence([self.seed, *name.encode()]).generate_state(low.size, np.uint64)
            recipe.append((low, high, streams))
        return recipe

    @staticmethod
    def generated(recipe: list, indices: np.ndarray) -> list[np.ndarray]:
        """The columns, from NumPy's arrays or from JAX's."""
        columns = []
        for low, high, streams in recipe:
            shares = _uniform(streams, indices).reshape(len(indices), *low.shape)
            columns.append(low + (high - low) * shares)
        return columns


def _uniform(streams: np.ndarray, indices: np.ndarray) -> np.ndarray:
    """Entries of SplitMix64 sequences (Steele, Lea and Flood, 2014), scaled into (0, 1)."""
    bits = streams + indices.astype(np.uint64)[:, None] * np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    bits ^= bits >> np.uint64(31)
    return ((bits >> np.uint64(12)) + 0.5) * math.ldexp(1, -52)


def grid(axes: Mapping[str, ArrayLike], chart: Chart | None = None) -> Members:
    """Members at every combination of the axes' values.

    Args:
        axes: The values of states and parameters, by name. Every state needs one, and a scalar is shared by all
            members. An array parameter varies if it is given with one more axis, in front.
        chart: A JAX function `chart(coordinates, p)` that returns a state, as a sequence or a dict. With it, the axes
            that are not parameters may have names of your own. It reads them as `coordinates.v` or
            `coordinates["v"]`, or unpacks them in order.

    Returns:
        The members. A result has a dimension for each name that varies, in their order here.

    Example:
        One iterate of Hénon's map takes (x, 0) to (1 - a x², b x).

        >>> members = ds.grid({"x": [0.0, 0.5], "y": 0.0, "a": [1.0, 1.2, 1.4]})
        >>> result = ds.simulate(ds.models.henon, members, 1)
        >>> result.state.dims
        ('x', 'a', 'variable')
        >>> result.state.sel(x=0.5, a=1.2).values.round(9).tolist()
        [0.7, 0.15]
    """
    if chart is not None and not callable(chart):
        raise DynsimError(option("chart") + " must be a function chart(coordinates, p) that returns a state.")
    return Grid(given=_given_values(axes, "ds.grid"), chart=chart)


def sample(ranges: Mapping[str, ArrayLike], n: int, seed: int = 0) -> Members:
    """Members drawn at random, uniformly from a box of states and parameters.

    Args:
        ranges: A pair (low, high) for each name that varies, and a scalar for one that all members share. Every state
            needs one or the other. An array parameter's range is a pair of arrays.
        n: The number of members. A larger sample extends a smaller one.
        seed: The same seed gives the same members, however the work is split.

    Returns:
        The members. A result has the dimension `member`, with the drawn values as coordinates.

    Example:
        >>> members = ds.sample({"x": (0, 0.5), "y": 0.0, "a": (1.0, 1.4)}, n=100)
        >>> result = ds.simulate(ds.models.henon, members, 1)
        >>> result.state.dims
        ('member', 'variable')
        >>> np.allclose(result.state.sel(variable="x"), 1 - result["a"] * result["x"] ** 2)
        True
    """
    return Sample(
        given=_given_values(ranges, "ds.sample"),
        count=whole_number(n, option("n")),
        seed=whole_number(seed, option("seed"), least=0),
    )


def points(values: Mapping[str, ArrayLike]) -> Members:
    """Members that are listed one by one.

    Args:
        values: The values of states and parameters, by name, in equally long sequences. Every state needs one, and a
            scalar is shared by all members.

    Returns:
        A member for each row. A result has the dimension `member`, with the values as coordinates.

    Example:
        One iterate of Hénon's map takes (x, 0) to (1 - a x², b x).

        >>> members = ds.points({"x": [0.5, 1.0], "y": 0.0, "a": [1.2, 1.4]})
        >>> ds.simulate(ds.models.henon, members, 1).state.values.round(9).tolist()
        [[0.7, 0.15], [-0.4, 0.3]]
    """
    return Points(given=_given_values(values, "ds.points"))


def as_members(members: object) -> Members:
    """`members`, with a plain dict taken as one member."""
    if isinstance(members, Members):
        return members
    if isinstance(members, Mapping):
        return Single(given=_given_values(members, "A member"))

    expected = (
        option("members")
        + " must be a dict of names and values or a table, or come from ds.grid, ds.sample or ds.points"
    )
    if isinstance(members, list):
        raise DynsimError(
            expected + ", but is a list.",
            remedy="Name the states, as in {'x': 1.0}, or pick one item of an earlier result.",
        )
    raise DynsimError(expected + f", but is a {type(members).__name__}.")


def _given_values(values: Mapping[str, ArrayLike], owner: str) -> dict[str, np.ndarray | Even]:
    if not hasattr(values, "items") or not all(isinstance(name, str) for name, _ in values.items()):
        raise DynsimError(f"{owner} takes a dict with the names of states or parameters as its keys.")
    given = {name: Even.standing_for(value) or real_array(value, f"'{name}'") for name, value in values.items()}
    for name, array in given.items():
        if array.size == 0:
            raise DynsimError(f"The axis '{name}' is empty.", remedy="Give it at least one value.")
    return given
