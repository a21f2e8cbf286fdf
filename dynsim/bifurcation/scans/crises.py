"""Where a scan's chaos might lead: the other attractors at its parameters, and the likeliest ways out towards them."""

import numpy as np

from dynsim.bifurcation.scans.field import Fates, Field, rows_of
from dynsim.bifurcation.scans.verification import CYCLE, EQUILIBRIUM, equilibria_near
from dynsim.bifurcation.scans.wandering import CHAOTIC
from dynsim.core.members import Columns
from dynsim.stability.leaks import likeliest_exits

_SEARCHES = 2
"""For each set of parameters, each from a chaotic member to another attractor."""
_NEWTON_STARTS = 8
_BLOCK = 1024


def ways_out(field: Field, fates: Fates, params: Columns, groups: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """States that trajectories from the chaotic members' sets can reach, and for each the member that it came from.

    Members of one of the `groups` have the same parameters.
    """
    chaotic = np.flatnonzero(fates.kind == CHAOTIC)
    owners, goals = _goals(field, fates, params, groups, chaotic)
    # Each search takes its group's next chaotic member, in case they are on different sets.
    chaotic = chaotic[np.argsort(groups[chaotic], kind="stable")]
    first, last = (np.searchsorted(groups[chaotic], owners, side) for side in ("left", "right"))
    rows = chaotic[first + _ranks(owners) % np.maximum(last - first, 1)]
    exits = [np.zeros((0, 1, field.system.size))]
    for start in range(0, len(rows), _BLOCK):
        block = rows[start : start + _BLOCK]
        own = rows_of(params, block)
        members = field.members(fates.z[block], own)
        aims, exponents = goals[start : start + _BLOCK], fates.exponent[block]
        periods = field.forcing_periods(own, len(block))
        exits.append(
            likeliest_exits(field.system, field.settings, field.shared, members, aims, exponents, periods, field.sizes)
        )
    states = np.concatenate([part.reshape(-1, field.system.size) for part in exits])
    sources = np.repeat(rows, exits[-1].shape[1])
    is_finite = np.isfinite(states).all(axis=1)
    return states[is_finite], sources[is_finite]


def _goals(
    field: Field, fates: Fates, params: Columns, groups: np.ndarray, chaotic: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Sorted groups, and for each a state on an equilibrium or a cycle that attracts there."""
    settled = np.flatnonzero(np.isin(fates.kind, (EQUILIBRIUM, CYCLE)) & np.isin(groups, groups[chaotic]))
    owners, found = groups[settled], fates.rows(settled)
    z, signatures = found.z, found.signature
    if field.system.is_autonomous_flow and len(chaotic):
        # No start need have reached a stable equilibrium that the chaos winds around.
        chaotic = chaotic[np.argsort(groups[chaotic], kind="stable")]
        some = chaotic[_ranks(groups[chaotic]) < _NEWTON_STARTS]
        states = _along(field, fates.z[some], rows_of(params, some))
        some = np.repeat(some, len(states) // len(some))
        roots, growth = equilibria_near(field, states, rows_of(params, some))
        owners = np.append(owners, groups[some][growth < 0])
        z, signatures = np.vstack([z, roots.z[growth < 0]]), np.vstack([signatures, roots.signature[growth < 0]])
    distinct = np.unique(np.column_stack([owners, signatures.round(1) + 0.0]), axis=0, return_index=True)[1]
    distinct = distinct[_ranks(owners[distinct]) < _SEARCHES]
    return owners[distinct], z[distinct]


def _along(field: Field, z: np.ndarray, params: Columns) -> np.ndarray:
    """A few states of each trajectory, one after another."""
    states = [z]
    for _ in range(3):
        states.append(field.moved_on(states[-1], params, 24))
    return np.stack(states, axis=1).reshape(-1, field.system.size)


def _ranks(keys: np.ndarray) -> np.ndarray:
    """Each one's position among its equals, for sorted `keys`."""
    return np.arange(len(keys)) - np.searchsorted(keys, keys)
