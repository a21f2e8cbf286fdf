"""Where a scan's chaos might lead: the other attractors at its parameters, and the likeliest ways out towards them."""

import numpy as np

from dynsim.bifurcation.scans.aperiodic import CHAOTIC
from dynsim.bifurcation.scans.context import ScanContext, ScanOutcomes, rows_of
from dynsim.bifurcation.scans.verification import CYCLE, EQUILIBRIUM, equilibria_near
from dynsim.core.members import Columns
from dynsim.multistability.finding.leaks import LeakSearch

_SEARCHES = 2
"""For each cell, each from a chaotic member to another attractor."""
_NEWTON_MEMBERS, _NEWTON_STARTS = 2, 16
"""The chaotic members of a cell along whose trajectories equilibria are looked for, and the starts on each."""
_BLOCK = 1024
_BUDGET = 12
"""For one search, as a multiple of `max_steps`."""


def ways_out(
    field: ScanContext, fates: ScanOutcomes, params: Columns, cells: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """States that trajectories from the chaotic members' sets can reach, and for each the member that it came from.

    Each of the `cells` is judged by its own members alone, so that no verdict depends on the chunks.
    """
    chaotic = np.flatnonzero(fates.kind == CHAOTIC)
    owners, goals = _goals(field, fates, params, cells, chaotic)
    # Each search takes its cell's next chaotic member, in case they are on different sets.
    chaotic = chaotic[np.argsort(cells[chaotic], kind="stable")]
    first, last = (np.searchsorted(cells[chaotic], owners, side) for side in ("left", "right"))
    rows = chaotic[first + _ranks(owners) % np.maximum(last - first, 1)]
    starts = fates.z[rows]
    if len(later := np.flatnonzero(_ranks(owners))):
        starts[later] = field.moved_on(starts[later], rows_of(params, rows[later]), 100)
    search = LeakSearch(system=field.system, settings=field.settings, shared=field.shared, scales=field.sizes)
    states = [goals[:0]]
    sources = [rows[:0]]
    for start in range(0, len(rows), _BLOCK):
        block = rows[start : start + _BLOCK]
        own = rows_of(params, block)
        members = field.members(starts[start : start + _BLOCK], own)
        periods = field.forcing_periods(own, len(block))
        budget = _BUDGET * field.settings.max_steps
        exits, found = search.exits(members, goals[start : start + _BLOCK], fates.exponent[block], periods, budget)
        states.append(exits)
        sources.append(block[found])
    return np.concatenate(states), np.concatenate(sources)


def _goals(
    field: ScanContext, fates: ScanOutcomes, params: Columns, cells: np.ndarray, chaotic: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Sorted cells, and for each a state on an equilibrium or a cycle that attracts there."""
    settled = np.flatnonzero(np.isin(fates.kind, (EQUILIBRIUM, CYCLE)) & np.isin(cells, cells[chaotic]))
    owners = cells[settled]
    found = fates.rows(settled)
    z = found.z
    signatures = found.signature
    if field.system.is_autonomous_flow and len(chaotic):
        # No start need have reached a stable equilibrium that the chaos winds around.
        chaotic = chaotic[np.argsort(cells[chaotic], kind="stable")]
        some = chaotic[_ranks(cells[chaotic]) < _NEWTON_MEMBERS]
        states = _along(field, fates.z[some], rows_of(params, some))
        some = np.repeat(some, len(states) // len(some))
        roots, growth = equilibria_near(field, states, rows_of(params, some))
        owners = np.append(owners, cells[some][growth < 0])
        z = np.vstack([z, roots.z[growth < 0]])
        signatures = np.vstack([signatures, roots.signature[growth < 0]])
    distinct = np.unique(np.column_stack([owners, signatures.round(1) + 0.0]), axis=0, return_index=True)[1]
    # A cell with fewer goals than searches has some twice.
    distinct = np.tile(distinct, _SEARCHES)
    distinct = distinct[np.argsort(owners[distinct], kind="stable")]
    distinct = distinct[_ranks(owners[distinct]) < _SEARCHES]
    return owners[distinct], z[distinct]


def _along(field: ScanContext, z: np.ndarray, params: Columns) -> np.ndarray:
    """A few states of each trajectory, one after another."""
    states = [z]
    for _ in range(_NEWTON_STARTS - 1):
        states.append(field.moved_on(states[-1], params, 13))
    return np.stack(states, axis=1).reshape(-1, field.system.size)


def _ranks(keys: np.ndarray) -> np.ndarray:
    """Each one's position among its equals, for sorted `keys`."""
    return np.arange(len(keys)) - np.searchsorted(keys, keys)
