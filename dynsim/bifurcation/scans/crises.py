"""Where a scan's chaos might lead: the other attractors at its parameters, and the likeliest ways out towards them."""

import numpy as np

from dynsim.bifurcation.scans.context import ScanContext, blocks_of, rows_of
from dynsim.bifurcation.scans.outcomes import CHAOTIC, ScanOutcomes
from dynsim.bifurcation.scans.refinement import equilibria_near
from dynsim.core.members import Columns
from dynsim.multistability.finding.leaks import LeakSearch

_SEARCHES = 2
"""For each cell, each from a chaotic member to another attractor."""
_HEAD_START = 100
"""The steps by which a cell's later searches start further on, so that two from one member differ."""
_BUDGET = 12
"""For one search, as a multiple of `max_steps`."""
_BLOCK = 1024
"""The searches that run at once, which bounds their memory."""
_NEWTON_MEMBERS = 2
"""The chaotic members of a cell along whose trajectories equilibria are looked for."""
_NEWTON_STARTS = 16
"""The starts on each of those trajectories."""
_NEWTON_SPACING = 13
"""The steps between those starts: a part of an oscillation, so that they fall all round it."""
_GOAL_DECIMALS = 1
"""Attractors whose signatures agree to so many decimals are one goal."""


def ways_out(
    context: ScanContext, outcomes: ScanOutcomes, params: Columns, cells: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """States that trajectories from the chaotic members' sets can reach, and for each the member that it came from.

    Args:
        context: What the members share.
        outcomes: Where they have got to.
        params: Their own parameters.
        cells: The cell of each. A cell is judged by its own members alone, so that no verdict depends on the chunks.
    """
    chaotic = np.flatnonzero(outcomes.kind == CHAOTIC)
    chaotic = chaotic[np.argsort(cells[chaotic], kind="stable")]
    owners, goals = _goals(context, outcomes, params, cells, chaotic)

    # Each search takes its cell's next chaotic member, in case they are on different sets.
    ranks = _ranks(owners)
    first = np.searchsorted(cells[chaotic], owners, "left")
    counts = np.searchsorted(cells[chaotic], owners, "right") - first
    rows = chaotic[first + ranks % np.maximum(counts, 1)]
    starts = outcomes.z[rows]
    later = np.flatnonzero(ranks)
    if len(later):
        starts[later] = context.moved_on(starts[later], rows_of(params, rows[later]), _HEAD_START).z

    search = LeakSearch(system=context.system, settings=context.settings, shared=context.shared, scales=context.sizes)
    budget = _BUDGET * context.settings.max_steps
    states = [goals[:0]]
    sources = [rows[:0]]
    for block in blocks_of(np.arange(len(rows)), _BLOCK):
        own = rows_of(params, rows[block])
        members = context.members(starts[block], own)
        periods = context.forcing_periods(own, len(block))
        exits, found = search.exits(members, goals[block], outcomes.exponent[rows[block]], periods, budget)
        states.append(exits)
        sources.append(rows[block][found])
    return np.concatenate(states), np.concatenate(sources)


def _goals(
    context: ScanContext, outcomes: ScanOutcomes, params: Columns, cells: np.ndarray, chaotic: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Sorted cells, and for each a state on an equilibrium or a cycle that attracts there.

    The rows `chaotic` are sorted by cell.
    """
    settled = np.flatnonzero(outcomes.is_periodic & np.isin(cells, cells[chaotic]))
    owners = cells[settled]
    attractors = outcomes.rows(settled)
    if context.system.is_autonomous_flow and len(chaotic):
        # No start need have reached a stable equilibrium that the chaos winds around.
        some = chaotic[_ranks(cells[chaotic]) < _NEWTON_MEMBERS]
        states = _along(context, outcomes.z[some], rows_of(params, some))
        some = np.repeat(some, _NEWTON_STARTS)
        roots = equilibria_near(context, states, rows_of(params, some))
        is_stable = roots.growth < 0
        owners = np.append(owners, cells[some][is_stable])
        attractors = ScanOutcomes.joined([attractors, roots.outcomes.rows(is_stable)])

    # Adding 0 makes -0 and 0 the same.
    keys = np.column_stack([owners, attractors.signature.round(_GOAL_DECIMALS) + 0.0])
    _, distinct = np.unique(keys, axis=0, return_index=True)
    # A cell with fewer goals than searches has some twice.
    distinct = np.tile(distinct, _SEARCHES)
    distinct = distinct[np.argsort(owners[distinct], kind="stable")]
    distinct = distinct[_ranks(owners[distinct]) < _SEARCHES]
    return owners[distinct], attractors.z[distinct]


def _along(context: ScanContext, z: np.ndarray, params: Columns) -> np.ndarray:
    """A few states of each trajectory, one after another."""
    states = [z]
    for _ in range(_NEWTON_STARTS - 1):
        states.append(context.moved_on(states[-1], params, _NEWTON_SPACING).z)
    return np.stack(states, axis=1).reshape(-1, context.system.size)


def _ranks(keys: np.ndarray) -> np.ndarray:
    """Each one's position among its equals, for sorted `keys`."""
    return np.arange(len(keys)) - np.searchsorted(keys, keys)
