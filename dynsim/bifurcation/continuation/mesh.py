"""Keeping an orbit's segments, and its coordinates, fit for Newton's method as the orbit changes."""

import numpy as np

from dynsim.bifurcation.continuation.charts import DefiningSystem
from dynsim.bifurcation.continuation.cycle_system import CycleSystem
from dynsim.bifurcation.continuation.equilibrium_system import EquilibriumSystem
from dynsim.bifurcation.continuation.family import Solution, Tangent
from dynsim.bifurcation.continuation.sensitivity import pieces, states_at

_GROWTH, _SHRINKAGE = 40.0, 1e-4
"""A segment is halved if it stretches or squeezes by more."""
_MOST_UNKNOWNS = 1500
_IRRELEVANT = -20.0
"""A multiplier with a smaller logarithm need not be accurate."""


def evaluated(solution: Solution) -> DefiningSystem:
    return EquilibriumSystem(solution) if solution.is_equilibrium else CycleSystem(solution)


def remeshed(cycle: DefiningSystem, heading: Tangent) -> tuple[DefiningSystem, Tangent]:
    """The same solution on a better mesh, with a heading that is roughly the same."""
    if (
        not isinstance(cycle, CycleSystem)
        or cycle.solution.family.system.is_map
        or not np.isfinite(cycle.defects).all()
    ):
        return cycle, heading
    cycle, heading = _in_logarithms(cycle, heading)
    if len(kept := _needed(cycle)) < 0.7 * len(cycle.solution.nodes):
        solution = cycle.solution
        cycle = CycleSystem(
            solution._replace(nodes=solution.nodes[kept], durations=np.add.reduceat(solution.durations, kept))
        )
        heading = Tangent(nodes=heading.nodes[kept], stretches=heading.stretches[kept], x=heading.x)
    while (poor := _poor(cycle)).any():
        solution = cycle.solution
        (count, size) = cycle.solution.nodes.shape
        if (count + poor.sum()) * (size + 1) > _MOST_UNKNOWNS:
            break
        middles = states_at(solution, (solution.times + solution.durations / 2)[poor])
        if not np.isfinite(middles).all():
            break
        after = np.flatnonzero(poor) + 1
        copies = 1 + poor
        nodes = np.insert(solution.nodes, after, middles, axis=0)
        durations = np.repeat(solution.durations / copies, copies)
        cycle = CycleSystem(solution._replace(nodes=nodes, durations=durations))
        heading = Tangent(
            nodes=np.insert(heading.nodes, after, 0, axis=0),
            stretches=np.repeat(heading.stretches, copies),
            x=heading.x,
        )
    return cycle, heading


def _longest(solution: Solution) -> float:
    return solution.durations.sum() / 5 if solution.has_free_period else 0.5


def _squeezes(cycle: CycleSystem) -> np.ndarray:
    """For each segment, the least factor by which it multiplies a direction that matters for stability."""
    factors = cycle.transversal_factors[0]
    spectrum = cycle.spectrum
    least = np.ones(len(cycle.defects))
    if len(spectrum.inner) and spectrum.inner[0].real > _IRRELEVANT:
        least = np.abs(factors).max(axis=(1, 2))
    if (relevant := np.abs(spectrum.outer.real) < -_IRRELEVANT).any():
        least = np.minimum(least, np.abs(cycle.outer_factors).max(axis=2)[:, relevant].min(axis=1))
    return least


def _poor(cycle: CycleSystem) -> np.ndarray:
    if not np.isfinite(cycle.inner_factors).all():
        return np.zeros(len(cycle.defects), bool)
    growth = np.abs(cycle.inner_factors).max(axis=(1, 2), initial=0)
    return (growth > _GROWTH) | (_squeezes(cycle) < _SHRINKAGE) | (cycle.solution.durations > _longest(cycle.solution))


def _needed(cycle: CycleSystem) -> np.ndarray:
    """The nodes that are left if segments are joined for as long as they stay well short of being poor."""
    solution = cycle.solution
    factors = cycle.inner_factors
    if not np.isfinite(factors).all():
        return np.arange(len(factors))
    fixed = solution.laps & (not solution.has_free_period)
    squeezes = _squeezes(cycle)
    kept = [0]
    product = factors[0]
    squeeze = squeezes[0]
    duration = solution.durations[0]
    for index in range(1, len(factors)):
        product = factors[index] @ product
        squeeze = squeeze * squeezes[index]
        duration = duration + solution.durations[index]
        too_far = np.abs(product).max(initial=0) > _GROWTH / 5 or squeeze < 30 * _SHRINKAGE
        if too_far or fixed[index] or duration > 0.6 * _longest(solution):
            kept.append(index)
            product = factors[index]
            squeeze = squeezes[index]
            duration = solution.durations[index]
    return np.array(kept)


def _in_logarithms(cycle: CycleSystem, heading: Tangent) -> tuple[CycleSystem, Tangent]:
    """Take the logarithms of undeclared populations that fall very low, as near a heteroclinic cycle."""
    solution = cycle.solution
    (family, nodes, _, _) = cycle.solution
    thin = family.system.plain & (cycle.high > 1e-6 * family.scales) & (nodes.min(axis=0) > 0)
    thin &= (cycle.low < 1e-3 * cycle.high) & (not family.system.per_capita)
    for index in np.flatnonzero(thin):
        on_face = pieces(solution._replace(nodes=np.where(np.arange(len(thin)) == index, 0, nodes)))
        # A trajectory on the face may run away, which leaves NaN and says nothing against it.
        leaving = np.abs(np.column_stack([on_face.ends[:, index], on_face.by_parameters[:, index]]))
        thin[index] = not (leaving > 0).any() and np.isfinite(leaving).any()
    if not thin.any():
        return cycle, heading
    values = np.where(thin, nodes, 1)
    tops = np.log(np.where(thin, cycle.high, 1))
    promoted = solution._replace(family=family.with_logarithms(thin, tops), nodes=np.where(thin, np.log(values), nodes))
    return CycleSystem(promoted), heading._replace(nodes=heading.nodes / values)
