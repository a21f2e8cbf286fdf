"""The life of one attractor along a parameter."""

import contextlib
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from dynsim.bifurcation.continuation.charts import DefiningSystem
from dynsim.bifurcation.continuation.departures import first_point
from dynsim.bifurcation.continuation.family import Family, Solution
from dynsim.bifurcation.continuation.follow import follow, is_at
from dynsim.bifurcation.continuation.half_branch import HalfBranch
from dynsim.bifurcation.continuation.identity import are_same
from dynsim.bifurcation.continuation.problem import ContinuationPoint
from dynsim.multistability.finding.verification import VerifiedAttractor
from dynsim.stability.orbits.shooting import ShootingMesh, Unconverged


class Change(NamedTuple):
    """A birth or a death."""

    value: float
    cause: str


@dataclass(eq=False)
class Track:
    """The keys of the dicts are positions among the parameter's values."""

    kind: str
    found: dict[int, tuple[VerifiedAttractor, int]] = field(default_factory=dict)
    """Where members reached it: the attractor, and its label there."""
    continued: dict[int, DefiningSystem] = field(default_factory=dict)
    """Where continuation shows it to be stable."""
    changes: list[Change | None] = field(default_factory=lambda: [None, None])
    """Its birth and its death, if continuation has located them."""
    edges: set[int] = field(default_factory=set)
    """Where one of those falls on the value itself."""

    def holds(self, index: int, point: ContinuationPoint) -> bool:
        return index in self.continued and are_same(self.continued[index], point.evaluated)

    def facts(self, index: int) -> tuple[float, float, np.ndarray]:
        """The period, the largest Lyapunov exponent, and the rows of the states' least and greatest values."""
        if index in self.found:
            attractor = self.found[index][0].attractor
            ranges = np.array([attractor.points.min(axis=0), attractor.points.max(axis=0)])
            return attractor.period or np.nan, attractor.exponents[0], ranges
        evaluated = self.continued[index]
        solution = self.continued[index].solution
        exponent = 0.0 if solution.has_free_period else evaluated.spectrum.values[0].real / (solution.period or 1)
        period = solution.period if self.kind == "cycle" else np.nan
        return period, exponent, solution.family.system.to_values(np.array([evaluated.low, evaluated.high]))

    def extend(self, point: ContinuationPoint, index: int, xs: np.ndarray) -> None:
        """Follow the attractor both ways from position `index` of the coordinates `xs`, for as long as it is stable."""
        self.continued[index] = point.evaluated
        for side, start in enumerate((point.reversed(), point)):
            trail = follow(start, xs.tolist(), until_special=True)
            self.changes[side] = self._read(trail, xs) or self.changes[side]

    def _read(self, trail: HalfBranch, xs: np.ndarray) -> Change | None:
        family = trail.last.solution.family
        for point, kind in trail.events:
            indices = [index for index, x in enumerate(xs) if is_at(point.solution, x)]
            if kind:
                self.edges.update(indices)
                return Change(family.parameters[0].value(point.solution.x[0]), kind)
            if point.evaluated.spectrum.unstable > 0:
                return None
            self.continued.update(dict.fromkeys(indices, point.evaluated))
        stop = trail.stop
        if stop and stop.junction:
            self.edges.update(index for index, x in enumerate(xs) if is_at(stop.junction.point.solution, x))
            return Change(family.parameters[0].value(stop.junction.point.solution.x[0]), stop.junction.kind)
        if stop and stop.reason == "period grew without bound":
            return Change(family.parameters[0].value(trail.last.solution.x[0]), "homoclinic")
        return None


def point_of(family: Family, find: VerifiedAttractor, x: float) -> ContinuationPoint | None:
    """An equilibrium or a cycle on its branch, if continuation can take it from just there."""
    if not isinstance(mesh := find.limit, ShootingMesh):
        return None
    system = family.system
    clock = family.forcing_period(np.array([x]))
    if system.is_autonomous_flow:
        nodes = mesh.nodes
        durations = mesh.end_times - mesh.times
    else:
        count = round(mesh.period) if system.is_map else 4 * round(mesh.period / clock)
        nodes = mesh.at(find.propagator, np.arange(count) * mesh.period / count)[0]
        durations = np.full(count, 1 if system.is_map else 0.25)
    nodes = find.propagator.system.declared_coordinates(nodes)
    with contextlib.suppress(Unconverged):
        point = first_point(Solution(family=family, nodes=nodes, durations=durations, x=np.array([x])))
        return point if is_at(point.solution, x) else None
    return None
