"""A model with the parameters that vary, and its solutions at any of their values."""

import dataclasses
import functools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dynsim.bifurcation.continuation.parameters import ContinuationParameter
from dynsim.core.entries import ParameterEntry, assigned
from dynsim.core.model import Model
from dynsim.core.system import System, is_present
from dynsim.core.tracing.inspection import may_jump, traced
from dynsim.engine.settings import Settings
from dynsim.stability.variational.scales import box_widths, lengths_along

_MAY_GROW = 1e-3
"""A state that is this small where a branch starts says little about its size further on."""


@dataclass(frozen=True, eq=False)
class Family:
    """`x` stands for the knobs' coordinates throughout."""

    model: Model
    parameters: tuple[ContinuationParameter, ...]
    settings: Settings
    scales: np.ndarray
    """A natural length for each coordinate."""
    typical_log_sizes: np.ndarray
    """For each logarithm, that of a typical population."""
    parent: "Family | None" = None
    """The user's own, if this one takes the logarithms of further states."""

    @classmethod
    def of(
        cls, model: Model, parameters: tuple[ContinuationParameter, ...], settings: Settings, points: np.ndarray
    ) -> "Family":
        """Lengths come from the model's box, or else from the states `points`."""
        widths = box_widths(model)
        sizes = np.abs(points).max(axis=0)
        typical = np.where(np.isnan(widths), np.where(sizes > 0, sizes, sizes.max() or 1.0), widths)
        system = System.of(model)
        origin, scales = lengths_along(model, system.to_coordinates(points), widths / 4, _MAY_GROW)
        is_boxed = system.plain & ~np.isnan(widths)
        origin = np.where(is_boxed, system.origin, origin)
        scales = np.where(is_boxed, widths / 4, scales)
        return cls(
            model=model,
            parameters=parameters,
            settings=settings.with_origin(origin).within_rounding(system, scales),
            scales=scales,
            typical_log_sizes=np.log(typical),
        )

    @functools.cached_property
    def system(self) -> System:
        return System.of(self.model)

    @property
    def origin(self) -> np.ndarray:
        return self.settings.origin_of(self.system)

    @functools.cached_property
    def rounding(self) -> float:
        """What floats resolve, in units."""
        return float(np.finfo(float).eps * np.abs(self.origin / self.scales).max())

    @functools.cached_property
    def may_jump(self) -> bool:
        """Whether the model is a flow that could switch, at a moment that depends on the state or a parameter."""
        return not self.model.is_map and may_jump(traced(self.model), slice(1, None))

    @property
    def entries(self) -> tuple[ParameterEntry, ...]:
        return tuple(parameter.entry for parameter in self.parameters)

    @functools.cached_property
    def limits(self) -> np.ndarray:
        """The rows (low, high)."""
        return np.array([parameter.limits for parameter in self.parameters]).T

    @property
    def widths(self) -> np.ndarray:
        return self.limits[1] - self.limits[0]

    def holds(self, x: np.ndarray) -> bool:
        return bool((np.abs(x - self.limits.mean(axis=0)) <= (0.5 + 1e-12) * self.widths).all())

    def values(self, x: np.ndarray) -> np.ndarray:
        return np.array([parameter.value(coordinate) for parameter, coordinate in zip(self.parameters, x, strict=True)])

    def gearing(self, x: np.ndarray) -> np.ndarray:
        """The derivative of each value by its coordinate."""
        return np.where([parameter.is_logarithmic for parameter in self.parameters], self.values(x), 1.0)

    def params(self, x: np.ndarray) -> dict[str, np.ndarray]:
        return assigned(self.model.params, self.entries, self.values(x))

    def at(self, x: np.ndarray) -> Model:
        return self.model.with_params(**self.params(x))

    def forcing_period(self, x: np.ndarray) -> float:
        if not callable(self.model.period):
            return self.model.period or 1.0
        return float(self.system.forcing_period(self.params(x)))  # type: ignore[arg-type]

    def with_logarithms(self, chosen: np.ndarray, typical_log_sizes: np.ndarray) -> "Family":
        logarithmic = chosen | self.system.logarithmic
        positive = tuple(np.array(self.model.states)[logarithmic].tolist())
        model = dataclasses.replace(self.model, positive=positive)
        scales = np.where(chosen, 1.0, self.scales)
        return Family(
            model=model,
            parameters=self.parameters,
            settings=self.settings,
            scales=scales,
            typical_log_sizes=np.where(chosen, typical_log_sizes, self.typical_log_sizes),
            parent=self.own,
        )

    @property
    def own(self) -> "Family":
        return self.parent or self

    @property
    def promoted(self) -> np.ndarray:
        """Which states are logarithms here and not in the user's model."""
        return np.not_equal(self.system.logarithmic, self.own.system.logarithmic)

    def own_coordinates(self, z: np.ndarray) -> np.ndarray:
        return np.where(self.promoted, np.exp(np.where(self.promoted, z, 0)), z)


class Solution(NamedTuple):
    """An equilibrium or a periodic orbit, or a guess at one: states, and the time from each to the next.

    An unforced flow's equilibrium is one node with the duration 0. A forced flow's durations are in forcing
    periods, and a map has a node for each iterate.
    """

    family: Family
    nodes: np.ndarray
    durations: np.ndarray
    x: np.ndarray

    @classmethod
    def at_rest(cls, family: Family, z: np.ndarray, x: np.ndarray) -> "Solution":
        return cls(family=family, nodes=z[None], durations=np.zeros(1), x=x)

    @property
    def is_equilibrium(self) -> bool:
        return not self.durations[0]

    @property
    def has_free_period(self) -> bool:
        return self.family.system.is_autonomous_flow and not self.is_equilibrium

    @property
    def present(self) -> np.ndarray:
        return is_present(self.nodes[0])

    @property
    def times(self) -> np.ndarray:
        """Of the nodes, in the units of the durations."""
        return np.cumsum(self.durations) - self.durations

    @property
    def clock(self) -> float:
        """The time that one unit of the durations stands for."""
        system = self.family.system
        return 1.0 if system.is_map or system.is_autonomous_flow else self.family.forcing_period(self.x)

    @property
    def period(self) -> float:
        total = float(self.durations.sum())
        return total if self.family.system.is_autonomous_flow else round(total) * self.clock

    @property
    def laps(self) -> np.ndarray:
        """Which nodes lie at whole forcing periods. For a map, all."""
        return np.abs(self.times - self.times.round()) < 1e-9

    def scales(self) -> np.ndarray:
        """What a change of each node is measured against. A logarithm may move further where it is deep."""
        family = self.family
        system = self.family.system
        depths = np.where(self.present, np.maximum(family.typical_log_sizes - self.nodes - 1, 0), 0)
        sizes = np.maximum(family.scales, np.where(system.plain, np.abs(self.nodes - family.origin).max(axis=0) / 2, 0))
        return np.where(system.logarithmic, 1 + 0.3 * depths, sizes)


class Tangent(NamedTuple):
    """A change of a solution: of its nodes, of its durations' logarithms, and of its knobs' coordinates."""

    nodes: np.ndarray
    stretches: np.ndarray
    x: np.ndarray

    @classmethod
    def of_nodes(cls, nodes: np.ndarray, solution: Solution) -> "Tangent":
        return cls(nodes=nodes, stretches=np.zeros(len(nodes)), x=np.zeros_like(solution.x))
