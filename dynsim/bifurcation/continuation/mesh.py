"""Mesh adaptation: keeping an orbit's segments, and its coordinates, fit for Newton's method as the orbit changes."""

import numpy as np

from dynsim.bifurcation.continuation.charts import DefiningSystem
from dynsim.bifurcation.continuation.cycle_system import CycleSystem
from dynsim.bifurcation.continuation.equilibrium_system import EquilibriumSystem
from dynsim.bifurcation.continuation.family import Solution, Tangent
from dynsim.bifurcation.continuation.sensitivity import segments_of, states_at

FIRST_SEGMENTS = 8
"""Of an unforced flow's cycle, before any adaptation. Equal ones are well within the longest allowed."""
SEGMENTS_PER_FORCING_PERIOD = 4
"""The same for a forced flow."""

_MOST_GROWTH = 40.0
"""A segment that magnifies a displacement by more is halved, since it narrows the reach of Newton's method."""
_LEAST_CONTRACTION = 1e-4
"""A segment that multiplies a direction by less is halved, since the solver's error would swamp its multiplier."""
_FEWEST_SEGMENTS = 5
"""No segment of an unforced flow's cycle is longer than the period over this, so the nodes outline the orbit."""
_LONGEST_FORCED_SEGMENT = 0.5
"""The same for a forced flow, in forcing periods."""
_IRRELEVANT_LOG = 20.0
"""A multiplier whose logarithm is this far from 0 has no bearing on bifurcations, and need not be accurate."""
_MOST_UNKNOWNS = 1500
"""The corrector factorises a dense matrix, at a cost that grows with the cube of this."""

_JOINED_GROWTH = _MOST_GROWTH / 5
"""Joined segments stay well short of each limit, so that the next step does not halve them again."""
_JOINED_CONTRACTION = 30 * _LEAST_CONTRACTION
"""The same margin for contraction."""
_JOINED_LENGTH = 0.6
"""The same for the duration, as a share of the longest allowed."""
_WORTH_COARSENING = 0.7
"""A coarser mesh costs an integration, so it is taken only if it keeps less than this share of the nodes."""

_DEEP_TROUGH = 1e-3
"""A state that falls to this share of its peak is resolved better by its logarithm."""
_LEAST_PEAK = 1e-6
"""In scales. A state with a lower peak may be a zero with rounding error, which has no useful logarithm."""


def defining_system(solution: Solution) -> DefiningSystem:
    """The equations of the solution's kind, evaluated at it."""
    return EquilibriumSystem(solution) if solution.is_equilibrium else CycleSystem(solution)


def first_mesh(start: Solution) -> Solution:
    """Evenly spaced nodes along the trajectory from a single one, whose duration is the whole period."""
    (total,) = start.durations
    if start.family.system.is_autonomous_flow:
        count = FIRST_SEGMENTS
    elif start.family.system.is_map:
        count = round(total)
    else:
        count = round(total) * SEGMENTS_PER_FORCING_PERIOD
    nodes = states_at(start, np.arange(count) * total / count)
    return start._replace(nodes=nodes, durations=np.full(count, total / count))


def adapted(system: DefiningSystem, tangent: Tangent) -> tuple[DefiningSystem, Tangent]:
    """The same solution on a better mesh, with a tangent that is roughly the same."""
    if not isinstance(system, CycleSystem) or system.solution.family.system.is_map:
        return system, tangent
    if not np.isfinite(system.defects).all():
        return system, tangent

    cycle, tangent = _in_logarithms(system, tangent)
    cycle, tangent = _coarsened(cycle, tangent)
    return _refined(cycle, tangent)


def _refined(cycle: CycleSystem, tangent: Tangent) -> tuple[CycleSystem, Tangent]:
    """Halve segments until none needs it, or until no more can be halved."""
    while True:
        solution = cycle.solution
        count, size = solution.nodes.shape
        halved = _needs_halving(cycle)
        if not halved.any() or (count + halved.sum()) * (size + 1) > _MOST_UNKNOWNS:
            return cycle, tangent
        middles = states_at(solution, (solution.times + solution.durations / 2)[halved])
        if not np.isfinite(middles).all():
            return cycle, tangent

        positions = np.flatnonzero(halved) + 1
        parts = 1 + halved
        nodes = np.insert(solution.nodes, positions, middles, axis=0)
        cycle = CycleSystem(solution._replace(nodes=nodes, durations=np.repeat(solution.durations / parts, parts)))
        tangent = Tangent(
            nodes=np.insert(tangent.nodes, positions, 0, axis=0),
            log_durations=np.repeat(tangent.log_durations, parts),
            x=tangent.x,
        )


def _needs_halving(cycle: CycleSystem) -> np.ndarray:
    if not np.isfinite(cycle.inner_factors).all():
        return np.zeros(len(cycle.defects), bool)
    expands = np.abs(cycle.inner_factors).max(axis=(1, 2), initial=0) > _MOST_GROWTH
    contracts = _contractions(cycle) < _LEAST_CONTRACTION
    is_long = cycle.solution.durations > _longest_duration(cycle.solution)
    return expands | contracts | is_long


def _longest_duration(solution: Solution) -> float:
    return solution.durations.sum() / _FEWEST_SEGMENTS if solution.has_free_period else _LONGEST_FORCED_SEGMENT


def _contractions(cycle: CycleSystem) -> np.ndarray:
    """For each segment, the least factor by which it multiplies a direction that matters for stability."""
    factors, _ = cycle.transversal_factors
    spectrum = cycle.spectrum
    least = np.ones(len(cycle.defects))
    if len(spectrum.inner) and spectrum.inner[0].real > -_IRRELEVANT_LOG:
        least = np.abs(factors).max(axis=(1, 2))

    relevant_species = np.abs(spectrum.outer.real) < _IRRELEVANT_LOG
    if relevant_species.any():
        least = np.minimum(least, np.abs(cycle.outer_factors).max(axis=2)[:, relevant_species].min(axis=1))
    return least


def _coarsened(cycle: CycleSystem, tangent: Tangent) -> tuple[CycleSystem, Tangent]:
    solution = cycle.solution
    kept = _needed_nodes(cycle)
    if len(kept) >= _WORTH_COARSENING * len(solution.nodes):
        return cycle, tangent
    coarse = solution._replace(nodes=solution.nodes[kept], durations=np.add.reduceat(solution.durations, kept))
    coarse_tangent = Tangent(nodes=tangent.nodes[kept], log_durations=tangent.log_durations[kept], x=tangent.x)
    return CycleSystem(coarse), coarse_tangent


def _needed_nodes(cycle: CycleSystem) -> np.ndarray:
    """The indices that are left if segments are joined for as long as they stay well short of needing to be halved."""
    solution = cycle.solution
    factors = cycle.inner_factors
    if not np.isfinite(factors).all():
        return np.arange(len(factors))
    must_stay = solution.at_whole_periods & (not solution.has_free_period)
    contractions = _contractions(cycle)
    longest = _JOINED_LENGTH * _longest_duration(solution)

    kept = [0]
    product = factors[0]
    contraction = contractions[0]
    duration = solution.durations[0]
    for index in range(1, len(factors)):
        product = factors[index] @ product
        contraction = contraction * contractions[index]
        duration = duration + solution.durations[index]
        distorts = np.abs(product).max(initial=0) > _JOINED_GROWTH or contraction < _JOINED_CONTRACTION
        if distorts or must_stay[index] or duration > longest:
            kept.append(index)
            product = factors[index]
            contraction = contractions[index]
            duration = solution.durations[index]
    return np.array(kept)


def _in_logarithms(cycle: CycleSystem, tangent: Tangent) -> tuple[CycleSystem, Tangent]:
    """Take the logarithms of undeclared populations that fall very low, as near a heteroclinic cycle."""
    solution = cycle.solution
    family = solution.family
    is_positive = family.system.plain & (cycle.high > _LEAST_PEAK * family.scales) & (solution.nodes.min(axis=0) > 0)
    chosen = is_positive & (cycle.low < _DEEP_TROUGH * cycle.high) & (not family.system.per_capita)
    for index in np.flatnonzero(chosen):
        chosen[index] = _stays_zero(solution, int(index))
    if not chosen.any():
        return cycle, tangent

    sizes = np.where(chosen, solution.nodes, 1)
    log_peaks = np.log(np.where(chosen, cycle.high, 1))
    logarithmic = solution._replace(
        family=family.with_logarithms(chosen, log_peaks), nodes=np.where(chosen, np.log(sizes), solution.nodes)
    )
    return CycleSystem(logarithmic), tangent._replace(nodes=tangent.nodes / sizes)


def _stays_zero(solution: Solution, index: int) -> bool:
    """Whether the face on which the state of that index is zero is invariant, at nearby parameters too."""
    nodes = solution.nodes.copy()
    nodes[:, index] = 0
    segments = segments_of(solution._replace(nodes=nodes))
    departures = np.abs(np.column_stack([segments.ends[:, index], segments.by_parameters[:, index]]))
    # A trajectory on the face may run away, which leaves NaN and says nothing against it.
    return not (departures > 0).any() and bool(np.isfinite(departures).any())
