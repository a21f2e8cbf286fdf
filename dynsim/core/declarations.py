"""The options of `flow` and `discrete`, and the checks that turn them into a model's fields."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Annotated, NamedTuple, TypedDict

import numpy as np
from jax import Array
from jax.typing import ArrayLike
from numpy.typing import ArrayLike as Values

from dynsim.core.checks import interval, real_array, real_number
from dynsim.core.errors import DynsimError, no_such
from dynsim.core.frozen import Frozen
from dynsim.core.params import Params

Chart = Callable[[Params, Params], Array | Sequence[ArrayLike] | Mapping[str, ArrayLike]]
"""A function `chart(coordinates, p)` that returns a state."""
Ranges = Mapping[str, tuple[float, float]]
Period = float | Callable[[Params], ArrayLike] | None


class Plane(NamedTuple):
    """The default slice for basin pictures: two named ranges, and the chart that maps them to a state."""

    ranges: Ranges
    chart: Chart | None


class ModelOptions(TypedDict, total=False):
    """The options of `flow` and `discrete`."""

    params: Annotated[Mapping[str, Values] | None, "Parameter defaults, scalars or arrays."]
    positive: Annotated[
        bool | Sequence[str] | None,
        "States that are integrated as logarithms: `True` for all, or their names. An exact 0 stays 0.",
    ]
    per_capita: Annotated[
        bool, "The function returns y'/y (for a map, y_next/y) for the positive states. Implies `positive=True`."
    ]
    wrap: Annotated[Mapping[str, float] | None, "States that are angles, each with the length of a full turn."]
    period: Annotated[Period, "The period of the forcing: a number or a function of `p`."]
    box: Annotated[Ranges | None, "The default region for searches and plots, as {name: (low, high)}."]
    plane: Annotated[
        Ranges | tuple[Ranges, Chart | None] | None,
        "The default slice for basin pictures: two named ranges, or the pair (ranges, chart).",
    ]
    aliases: Annotated[Mapping[str, str | Sequence[str]] | None, "Other names under which a state may come in a table."]


def state_names(states: object) -> tuple[str, ...]:
    """The names of the states, each given once."""
    names = tuple(states) if isinstance(states, list | tuple | np.ndarray) else ()
    if not names or not all(isinstance(name, str) and name for name in names):
        raise DynsimError(f'`states` must be a list of names, such as ["x", "y"], but is {states!r}.')
    for name in names:
        if names.count(name) > 1:
            raise DynsimError(f"The state '{name}' is named twice.", remedy="Give each state its own name.")
    return tuple(map(str, names))


def parameter_value(name: str, value: object) -> float | np.ndarray:
    """A float, or a read-only array. It may be infinite."""
    array = real_array(value, f"Parameter '{name}'", infinite=True)
    return array if array.ndim else float(array)


class Declaration(NamedTuple):
    """What a user has declared. Each method checks one option and gives the model's field of the same name."""

    owner: str
    """The model, as an error names it."""
    states: tuple[str, ...]
    options: ModelOptions

    def params(self) -> Frozen:
        params = {name: parameter_value(name, value) for name, value in self._by_name("params").items()}
        for name in self.states:
            if name in params:
                raise DynsimError(
                    f"{self.owner} has both a state and a parameter named '{name}'.", remedy="Rename one."
                )
        return Frozen(params)

    def per_capita(self) -> bool:
        return bool(self.options.get("per_capita"))

    def positive(self) -> tuple[str, ...]:
        chosen = self.options.get("positive")
        if chosen is None:
            chosen = self.per_capita()
        if chosen is True:
            return self.states

        names = [chosen] if isinstance(chosen, str) else list(chosen or ())
        self._require_states(names)
        if self.per_capita() and not names:
            raise DynsimError(f"{self.owner} is per_capita but has no positive state.", remedy="Leave `positive` out.")
        return tuple(name for name in self.states if name in names)

    def wrap(self) -> Frozen:
        turns = self._by_state("wrap")
        for name in self.positive():
            if name in turns:
                raise DynsimError(
                    f"State '{name}' is both an angle and positive.", remedy="List the positive states by name."
                )
        return Frozen({name: real_number(turn, f"The turn of '{name}'", positive=True) for name, turn in turns.items()})

    def period(self) -> Period:
        period = self.options.get("period")
        if period is None or callable(period):
            return period
        return real_number(period, "`period`", positive=True)

    def box(self) -> Frozen:
        given = self._by_state("box")
        ranges = {name: interval(given[name], f"The box of '{name}'") for name in self.states if name in given}
        positive = self.positive()
        for name, (low, _) in ranges.items():
            if name in positive and low < 0:
                raise DynsimError(
                    f"The box of the positive state '{name}' reaches below zero.", remedy="Start it at 0."
                )
        return Frozen(ranges)

    def plane(self) -> Plane | None:
        given = self.options.get("plane")
        if given is None:
            return None
        ranges, chart = _ranges_and_chart(given)
        has_two_ranges = isinstance(ranges, Mapping) and len(ranges) == 2
        if not has_two_ranges or not (chart is None or callable(chart)):
            raise DynsimError(
                '`plane` must be two named ranges, {"x": (0, 1), "y": (0, 1)}, or the pair (ranges, chart).'
            )
        if chart is None:
            self._require_states(ranges, advice="Axes of your own need a chart.")
        checked = {name: interval(limits, f"The range of '{name}'") for name, limits in ranges.items()}
        return Plane(ranges=Frozen(checked), chart=chart)

    def aliases(self) -> Frozen:
        given = self._by_state("aliases")
        return Frozen({name: tuple(map(str, np.ravel(np.asarray(words)))) for name, words in given.items()})

    def _by_name(self, option: str) -> Mapping[str, object]:
        value = self.options.get(option)
        if value is None:
            return {}
        if not isinstance(value, Mapping) or not all(isinstance(key, str) for key in value):
            raise DynsimError(f"`{option}` must be a dict with names as keys, but is {value!r}.")
        return value

    def _by_state(self, option: str) -> Mapping[str, object]:
        values = self._by_name(option)
        self._require_states(values)
        return values

    def _require_states(self, names: Iterable[str], advice: str = "") -> None:
        for name in names:
            if name not in self.states:
                raise no_such(self.owner, "state", name, self.states, advice=advice)


def _ranges_and_chart(plane: Mapping | Sequence) -> tuple:
    """The two parts of a `plane`, unchecked. The chart may come beside the ranges, among them, or not at all."""
    is_pair = isinstance(plane, tuple | list) and len(plane) == 2
    ranges = plane[0] if is_pair else plane
    if isinstance(ranges, Mapping) and callable(ranges.get("chart")):
        return {name: limits for name, limits in ranges.items() if name != "chart"}, ranges["chart"]
    return ranges, plane[1] if is_pair else None
