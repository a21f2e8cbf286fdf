"""A model with the parameters that vary, its solutions at any of their values, and changes of those solutions."""

import dataclasses
import functools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dynsim.bifurcation.continuation.parameters import ContinuationParameter
from dynsim.core.entries import ParameterEntry, assigned
from dynsim.core.model import Model
from dynsim.core.state_space import is_present
from dynsim.core.system import System
from dynsim.core.tracing.inspection import may_jump, traced
from dynsim.engine.settings import Settings
from dynsim.stability.variational.scales import box_widths, lengths_along

_BOX_SHARE = 0.25
"""A state's scale as a share of the box's width, since an orbit seldom fills its box."""
_MAY_GROW = 1e-3
"""A state that is this small, beside what its coupling suggests, says little about its size further along a branch."""
_RANGE_ROUNDING = 1e-12
"""A step that ends on the end of a range may overshoot it by this share of it."""
_WHOLE_PERIOD_ROUNDING = 1e-9
"""In forcing periods: a sum of durations that is this near to a whole number is one."""
_SCALE_PER_DEPTH = 0.3
"""How a logarithm's scale grows with its depth below the typical size. Near a saddle it sinks without bound."""


@dataclass(frozen=True, eq=False)
class Family:
    """A model as a function of its continuation parameters. `x` stands for their coordinates throughout."""

    model: Model
    parameters: tuple[ContinuationParameter, ...]
    settings: Settings
    scales: np.ndarray
    """A natural length for each of the state's coordinates."""
    typical_log_sizes: np.ndarray
    """For each logarithm, that of a typical population."""
    parent: "Family | None" = None
    """The user's own, if this one takes the logarithms of further states."""

    @classmethod
    def of(
        cls, model: Model, parameters: tuple[ContinuationParameter, ...], settings: Settings, points: np.ndarray
    ) -> "Family":
        """The family with scales that suit the model.

        Args:
            model: The model, at the values of the parameters that stay fixed.
            parameters: Those that vary.
            settings: The solver's.
            points: States in rows, in ordinary values. They give the scales where the model has no box.
        """
        system = System.of(model)
        widths = box_widths(model)
        sizes = np.abs(points).max(axis=0)
        nonzero_sizes = np.where(sizes > 0, sizes, sizes.max() or 1.0)
        typical_sizes = np.where(np.isnan(widths), nonzero_sizes, widths)

        box_scales = _BOX_SHARE * widths
        origin, scales = lengths_along(model, system.to_coordinates(points), box_scales, _MAY_GROW)
        is_boxed = system.plain & ~np.isnan(widths)
        origin = np.where(is_boxed, system.origin, origin)
        scales = np.where(is_boxed, box_scales, scales)

        return cls(
            model=model,
            parameters=parameters,
            settings=settings.with_origin(origin).within_rounding(system, scales),
            scales=scales,
            typical_log_sizes=np.log(typical_sizes),
        )

    @functools.cached_property
    def system(self) -> System:
        return System.of(self.model)

    @property
    def origin(self) -> np.ndarray:
        return self.settings.origin_of(self.system)

    @functools.cached_property
    def rounding(self) -> float:
        """What floats resolve at the origin, in scales."""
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
        """The ranges of `x`, as the rows (low, high)."""
        return np.array([parameter.limits for parameter in self.parameters]).T

    @property
    def widths(self) -> np.ndarray:
        low, high = self.limits
        return high - low

    def contains(self, x: np.ndarray) -> bool:
        """Whether every parameter is within its range."""
        from_middle = np.abs(x - self.limits.mean(axis=0))
        return bool((from_middle <= (0.5 + _RANGE_ROUNDING) * self.widths).all())

    def values(self, x: np.ndarray) -> np.ndarray:
        return np.array([parameter.value(coordinate) for parameter, coordinate in zip(self.parameters, x, strict=True)])

    def value_derivatives(self, x: np.ndarray) -> np.ndarray:
        """The derivative of each parameter's value by its coordinate."""
        return np.where([parameter.is_logarithmic for parameter in self.parameters], self.values(x), 1.0)

    def params(self, x: np.ndarray) -> dict[str, np.ndarray]:
        """All of the model's parameters."""
        return assigned(self.model.params, self.entries, self.values(x))

    def at(self, x: np.ndarray) -> Model:
        return self.model.with_params(**self.params(x))

    def forcing_period(self, x: np.ndarray) -> float:
        """It is 1 for a model without forcing."""
        if not callable(self.model.period):
            return self.model.period or 1.0
        return float(self.system.forcing_period(self.params(x)))  # type: ignore[arg-type]

    def with_logarithms(self, chosen: np.ndarray, typical_log_sizes: np.ndarray) -> "Family":
        """The same family, with the states of the mask `chosen` as logarithms too."""
        logarithmic = chosen | self.system.logarithmic
        positive = tuple(np.array(self.model.states)[logarithmic].tolist())
        return Family(
            model=dataclasses.replace(self.model, positive=positive),
            parameters=self.parameters,
            settings=self.settings,
            scales=np.where(chosen, 1.0, self.scales),
            typical_log_sizes=np.where(chosen, typical_log_sizes, self.typical_log_sizes),
            parent=self.own,
        )

    @property
    def own(self) -> "Family":
        """The family in the coordinates of the user's own model."""
        return self.parent or self

    @property
    def added_logarithms(self) -> np.ndarray:
        """Which states are logarithms here and not in the user's model."""
        return np.not_equal(self.system.logarithmic, self.own.system.logarithmic)

    def own_coordinates(self, z: np.ndarray) -> np.ndarray:
        """`z` in the coordinates of the user's model."""
        added = self.added_logarithms
        return np.where(added, np.exp(np.where(added, z, 0)), z)


class Solution(NamedTuple):
    """An equilibrium or a periodic orbit, or a guess at one: states, and the time from each to the next.

    An unforced flow's equilibrium is one node with the duration 0. A forced flow's durations are in forcing
    periods, and a map has a node for each iterate.
    """

    family: Family
    nodes: np.ndarray
    durations: np.ndarray
    x: np.ndarray
    """The coordinates of the continuation parameters."""

    @classmethod
    def equilibrium(cls, family: Family, z: np.ndarray, x: np.ndarray) -> "Solution":
        return cls(family=family, nodes=z[None], durations=np.zeros(1), x=x)

    @property
    def is_equilibrium(self) -> bool:
        """Of an unforced flow. A map's fixed point is an orbit of period 1."""
        return not self.durations[0]

    @property
    def is_cycle(self) -> bool:
        """Whether it is neither an unforced flow's equilibrium nor a map's fixed point."""
        is_fixed_point = self.family.system.is_map and len(self.nodes) == 1
        return not self.is_equilibrium and not is_fixed_point

    @property
    def is_exact(self) -> bool:
        """Whether its equations are free of a solver's error."""
        return self.is_equilibrium or self.family.system.is_map

    @property
    def has_free_period(self) -> bool:
        return self.family.system.is_autonomous_flow and not self.is_equilibrium

    @property
    def present(self) -> np.ndarray:
        """Which states are not missing species."""
        return is_present(self.nodes[0])

    @property
    def times(self) -> np.ndarray:
        """Of the nodes, in the units of the durations."""
        return np.cumsum(self.durations) - self.durations

    @property
    def time_unit(self) -> float:
        """The time that one unit of the durations stands for."""
        system = self.family.system
        return 1.0 if system.is_map or system.is_autonomous_flow else self.family.forcing_period(self.x)

    @property
    def period(self) -> float:
        total = float(self.durations.sum())
        return total if self.family.system.is_autonomous_flow else round(total) * self.time_unit

    @property
    def at_whole_periods(self) -> np.ndarray:
        """Which nodes lie at whole forcing periods. For a map, all."""
        return np.abs(self.times - self.times.round()) < _WHOLE_PERIOD_ROUNDING

    def scales(self) -> np.ndarray:
        """What a change of each node is measured against. A logarithm may move further where it is deep."""
        family = self.family
        depths = np.where(self.present, np.maximum(family.typical_log_sizes - self.nodes - 1, 0), 0)
        extents = np.where(family.system.plain, np.abs(self.nodes - family.origin).max(axis=0) / 2, 0)
        return np.where(family.system.logarithmic, 1 + _SCALE_PER_DEPTH * depths, np.maximum(family.scales, extents))

    def moved(self, change: "Tangent") -> "Solution":
        return Solution(
            family=self.family,
            nodes=self.nodes + change.nodes,
            durations=self.durations * np.exp(change.log_durations),
            x=self.x + change.x,
        )


class Tangent(NamedTuple):
    """A change of a solution: of its nodes, of its durations' logarithms, and of its parameters' coordinates."""

    nodes: np.ndarray
    log_durations: np.ndarray
    x: np.ndarray

    @classmethod
    def of_nodes(cls, nodes: np.ndarray, solution: Solution) -> "Tangent":
        """The change that leaves the solution's durations and parameters alone."""
        return cls(nodes=nodes, log_durations=np.zeros(len(nodes)), x=np.zeros_like(solution.x))

    def scaled(self, factor: float, divisor: float = 1.0) -> "Tangent":
        return Tangent(
            nodes=self.nodes * factor / divisor,
            log_durations=self.log_durations * factor / divisor,
            x=self.x * factor / divisor,
        )
