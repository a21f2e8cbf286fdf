"""One attractor along a parameter, from its birth to its death."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from dynsim.bifurcation.continuation.charts import DefiningSystem
from dynsim.bifurcation.continuation.family import Family, Solution
from dynsim.bifurcation.continuation.first_point import first_point
from dynsim.bifurcation.continuation.follow import follow, is_at
from dynsim.bifurcation.continuation.half_branch import HalfBranch
from dynsim.bifurcation.continuation.identity import are_same
from dynsim.bifurcation.continuation.mesh import SEGMENTS_PER_FORCING_PERIOD
from dynsim.bifurcation.continuation.problem import ContinuationPoint, DetectedPoint
from dynsim.multistability.finding.verification import VerifiedAttractor
from dynsim.stability.orbits.mesh import ShootingMesh
from dynsim.stability.orbits.shooting import Unconverged


class Change(NamedTuple):
    """A birth or a death."""

    value: float
    """Of the parameter."""
    cause: str


class AttractorSummary(NamedTuple):
    """An attractor at one value of the parameter."""

    period: float
    """NaN unless it is a cycle."""
    exponent: float
    """The largest Lyapunov exponent."""
    ranges: np.ndarray
    """The rows of the states' least and greatest values."""


@dataclass(eq=False)
class Track:
    """What is known of one attractor. The keys of the dicts are indices among the parameter's values."""

    kind: str
    found: dict[int, tuple[VerifiedAttractor, int]] = field(default_factory=dict)
    """Where members reached it: the attractor, and its label there."""
    continued: dict[int, DefiningSystem] = field(default_factory=dict)
    """Where continuation shows it to be stable."""
    changes: list[Change | None] = field(default_factory=lambda: [None, None])
    """Its birth and its death, if continuation has located them."""
    edges: set[int] = field(default_factory=set)
    """Where one of those falls on the value itself."""

    def is_continued_to(self, index: int, point: ContinuationPoint) -> bool:
        """Whether continuation has brought this attractor to `point`, at the value of that index."""
        return index in self.continued and are_same(self.continued[index], point.system)

    def summary(self, index: int) -> AttractorSummary:
        """From the members that reached it at that value, or else from continuation."""
        if index in self.found:
            verified, _ = self.found[index]
            attractor = verified.attractor
            ranges = np.array([attractor.points.min(axis=0), attractor.points.max(axis=0)])
            return AttractorSummary(period=attractor.period or np.nan, exponent=attractor.exponents[0], ranges=ranges)

        system = self.continued[index]
        solution = system.solution
        return AttractorSummary(
            period=solution.period if self.kind == "cycle" else np.nan,
            exponent=0.0 if solution.has_free_period else system.spectrum.values[0].real / (solution.period or 1),
            ranges=solution.family.system.to_values(np.array([system.low, system.high])),
        )

    def extend(self, point: ContinuationPoint, index: int, xs: np.ndarray) -> None:
        """Follow the attractor both ways, for as long as it is stable.

        Args:
            point: The attractor on its branch, with the parameter rising along its tangent.
            index: Of the value at which that is.
            xs: The coordinates of all the parameter's values.
        """
        self.continued[index] = point.system
        for side, start in enumerate((point.reversed(), point)):
            half = follow(start, xs.tolist(), until_special=True)
            self.changes[side] = self._record_stable_part(half, xs) or self.changes[side]

    def _record_stable_part(self, half: HalfBranch, xs: np.ndarray) -> Change | None:
        """Returns the change that ends it, if that has been located."""
        for detected in half.points:
            if detected.kind:
                return self._record_bifurcation(detected, xs)
            if detected.system.spectrum.unstable > 0:
                return None
            self.continued.update(dict.fromkeys(_indices_at(detected.solution, xs), detected.system))

        if half.stop and half.stop.junction:
            return self._record_bifurcation(half.stop.junction, xs)
        if half.stop and half.stop.reason == "period grew without bound":
            return Change(value=_value_at(half.last.solution), cause="homoclinic")
        return None

    def _record_bifurcation(self, special: DetectedPoint, xs: np.ndarray) -> Change:
        self.edges.update(_indices_at(special.solution, xs))
        return Change(value=_value_at(special.solution), cause=special.kind)


def continuation_point(family: Family, attractor: VerifiedAttractor, x: float) -> ContinuationPoint | None:
    """An equilibrium or a cycle on its branch, if continuation can take it from just there.

    Args:
        family: The model along the parameter.
        attractor: Of any kind.
        x: The parameter's coordinate at which it was found.
    """
    mesh = attractor.limit
    if not isinstance(mesh, ShootingMesh):
        return None

    if family.system.is_autonomous_flow:
        nodes = mesh.nodes
        durations = mesh.end_times - mesh.times
    else:
        if family.system.is_map:
            durations = np.full(round(mesh.period), 1)
        else:
            periods = round(mesh.period / family.forcing_period(np.array([x])))
            durations = np.full(SEGMENTS_PER_FORCING_PERIOD * periods, 1 / SEGMENTS_PER_FORCING_PERIOD)
        count = len(durations)
        nodes, *_ = mesh.at(attractor.propagator, np.arange(count) * mesh.period / count)
    nodes = attractor.propagator.system.declared_coordinates(nodes)

    try:
        point = first_point(Solution(family=family, nodes=nodes, durations=durations, x=np.array([x])))
    except Unconverged:
        return None
    return point if is_at(point.solution, x) else None


def _indices_at(solution: Solution, xs: np.ndarray) -> list[int]:
    return [index for index, x in enumerate(xs) if is_at(solution, x)]


def _value_at(solution: Solution) -> float:
    (parameter,) = solution.family.parameters
    return parameter.value(solution.x[0])
