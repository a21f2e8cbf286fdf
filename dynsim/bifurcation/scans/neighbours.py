"""A scan's second pass: each cell's attractors are tried as starts in the cells beside it.

A few starts can miss a small basin, but an attractor moves little from one cell to the next. What such a start settles
on is verified like any other, and is tried in the next cells in its turn, until nothing new turns up.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from dynsim.bifurcation.scans.cells import Cells
from dynsim.bifurcation.scans.context import blocks_of
from dynsim.bifurcation.scans.outcomes import CYCLE, EQUILIBRIUM, ScanOutcomes
from dynsim.bifurcation.scans.settling import settle
from dynsim.core.members import Grid
from dynsim.core.state_space import is_absent, is_present
from dynsim.core.status import Status
from dynsim.stability.orbits.signature import signature_distance

_SAME_EQUILIBRIUM = 1e-6
"""The distance between two signatures of one equilibrium, which only rounding to float32 separates."""
_SAME_CYCLE = 5e-3
"""The same for a cycle, whose moments come from cubics through the steps."""
_SAME_APERIODIC = 0.25
"""The same for a torus or chaos, whose ranges come from one short run."""
_NEXT_DOOR = 0.25
"""The most by which an attractor's signature may move between neighbours for it to be recognised without a run."""
_REVIVED = 1e-6
"""The share of its typical size at which a lost species is put back, so that it can invade."""
_PAIRS_AT_ONCE = 2**14
"""The pairs of an attractor and a cell that are compared or run together, which bounds their memory."""


class CellAttractors(NamedTuple):
    """Attractors of cells, one in each row."""

    cell: np.ndarray
    outcomes: ScanOutcomes


def has_neighbours(cells: Cells) -> bool:
    """Where the members give a state, they ask where such starts go, and an attractor from elsewhere is no answer."""
    is_grid = isinstance(cells.ensemble.members, Grid) and cells.ensemble.count > 1
    return is_grid and cells.starts > 1 and bool(cells.drawn.all())


def roles(outcomes: ScanOutcomes, starts: int) -> tuple[np.ndarray, np.ndarray]:
    """For whole cells: which members are the first on their attractor, and which surely only repeat an earlier one."""
    is_first = np.zeros(len(outcomes.kind), bool)
    is_spare = np.zeros(len(outcomes.kind), bool)
    waiting = outcomes.is_decided.reshape(-1, starts)
    while waiting.any():
        cells = np.flatnonzero(waiting.any(axis=1))
        members = cells[:, None] * starts + np.arange(starts)
        leads = members[np.arange(len(cells)), waiting[cells].argmax(axis=1), None]
        lead = outcomes.rows(leads)
        others = outcomes.rows(members)
        same = waiting[cells] & (_are_same(lead, others) | (members == leads))
        # Two cycles can be closer than their signatures tell.
        is_sure = (lead.kind != CYCLE) | (lead.orbit == others.orbit)
        is_first[leads] = True
        is_spare[members[same & is_sure & (members != leads)]] = True
        waiting[cells] &= ~same

    has_diverged = (outcomes.status == Status.DIVERGED).reshape(-1, starts)
    is_spare |= (has_diverged & (has_diverged.cumsum(axis=1) > 1)).ravel()
    return is_first, is_spare


class SecondPass:
    """The attractors of all cells, in a table with a row for each cell. Its last column is always empty.

    Args:
        cells: The scan's cells.
        parts: In order, some cells' attractors, and how many of each of those cells' starts are spare.
    """

    def __init__(self, cells: Cells, parts: Iterable[tuple[CellAttractors, np.ndarray]]) -> None:
        self.cells = cells
        attractors, spare = zip(*parts, strict=True)
        self._spare = np.concatenate(spare)
        nothing = ScanOutcomes.unknown(np.zeros((1, cells.context.system.size)))
        self._outcomes = ScanOutcomes.joined([nothing, *(part.outcomes for part in attractors)])
        """Row 0 stands for no attractor."""
        self._cell = np.concatenate([[-1], *(part.cell for part in attractors)])
        self._table = np.zeros((len(self._spare), 1), np.int64)
        self._counts = np.zeros(len(self._spare), np.int64)
        for rows in _one_for_each_cell(self._cell[1:]):
            self._enter(rows + 1)

    def run(self) -> CellAttractors:
        """The attractors that cells had missed, in the order in which they were found."""
        known = len(self._cell)
        fresh = np.arange(1, len(self._cell))
        while len(fresh):
            before = len(self._cell)
            sources, targets = self._untried(fresh)
            for block in blocks_of(np.arange(len(sources)), _PAIRS_AT_ONCE):
                self._keep_new(self._tried(sources[block], targets[block]), targets[block])
            fresh = np.arange(before, len(self._cell))
        return CellAttractors(cell=self._cell[known:], outcomes=self._outcomes.rows(slice(known, None)))

    def _untried(self, fresh: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Pairs of an attractor and a neighbouring cell that seems to lack it."""
        pairs = [np.zeros((2, 0), np.int64)]
        for block in blocks_of(fresh, _PAIRS_AT_ONCE):
            for beside in _neighbours(self.cells, self._cell[block]):
                is_open = (beside >= 0) & (self._spare[beside] > 0)
                sources = block[is_open]
                targets = beside[is_open]
                pairs.append(np.array([sources, targets])[:, ~self._has_counterpart(sources, targets)])
        sources, targets = np.hstack(pairs)
        return sources, targets

    def _has_counterpart(self, sources: np.ndarray, targets: np.ndarray) -> np.ndarray:
        """Whether the target cell has an attractor close by, to which no other of the source's cell is closer."""
        outcomes = self._outcomes
        there = _distances(outcomes.rows(sources[:, None]), outcomes.rows(self._table[targets]))
        nearest = self._table[targets, there.argmin(axis=1)]
        back = _distances(outcomes.rows(nearest[:, None]), outcomes.rows(self._table[self._cell[sources]]))
        least = there.min(axis=1)
        return (least < _NEXT_DOOR) & (least <= back.min(axis=1))

    def _tried(self, sources: np.ndarray, targets: np.ndarray) -> ScanOutcomes:
        """Where a start on each of the attractors `sources` ends in its target cell."""
        context = self.cells.context
        # Chaos is tested against the attractors that its new cell has, so those run beside it.
        is_periodic = self._outcomes.is_periodic
        residents = self._table[np.unique(targets[~is_periodic[sources]])].ravel()
        residents = residents[is_periodic[residents]]
        z = self._outcomes.z[np.append(sources, residents)]
        owners = np.append(targets, self._cell[residents])

        first_starts, params = self.cells.take(owners * self.cells.starts)
        is_revived = is_absent(z) & is_present(first_starts)
        z = np.where(is_revived, context.typical_log_sizes + np.log(_REVIVED), z)
        _, numbered_cells = np.unique(owners, return_inverse=True)
        return settle(context, z, params, numbered_cells).outcomes.rows(slice(len(sources)))

    def _keep_new(self, found: ScanOutcomes, cells: np.ndarray) -> None:
        """Enter the attractors that their cells lack, for as long as those have spare starts."""
        for rows in _one_for_each_cell(cells):
            held = self._outcomes.rows(self._table[cells[rows]])
            is_held = _are_same(found.rows(rows[:, None]), held).any(axis=1)
            new = rows[found.is_decided[rows] & ~is_held & (self._spare[cells[rows]] > 0)]
            self._spare[cells[new]] -= 1
            self._outcomes = ScanOutcomes.joined([self._outcomes, found.rows(new)])
            self._cell = np.append(self._cell, cells[new])
            self._enter(np.arange(len(self._cell) - len(new), len(self._cell)))

    def _enter(self, rows: np.ndarray) -> None:
        """Put attractors, all of different cells, into the table."""
        cells = self._cell[rows]
        self._table[cells, self._counts[cells]] = rows
        self._counts[cells] += 1
        if self._table[cells, -1].any():
            self._table = np.pad(self._table, [(0, 0), (0, 1)])


def _distances(first: ScanOutcomes, second: ScanOutcomes) -> np.ndarray:
    """Between attractors, with broadcasting. Infinite unless both are of one kind."""
    periods = np.nan_to_num(np.abs(np.log(first.period / second.period)))
    distances = np.maximum(signature_distance(first.signature, second.signature), periods)
    return np.where((first.kind == second.kind) & first.is_decided, distances, np.inf)


def _are_same(first: ScanOutcomes, second: ScanOutcomes) -> np.ndarray:
    kinds = [first.kind == EQUILIBRIUM, first.kind == CYCLE]
    limits = np.select(kinds, [_SAME_EQUILIBRIUM, _SAME_CYCLE], _SAME_APERIODIC)
    return _distances(first, second) < limits


def _one_for_each_cell(cells: np.ndarray) -> Iterator[np.ndarray]:
    """All rows, in groups within which no cell comes twice."""
    rows = np.arange(len(cells))
    while len(rows):
        _, first = np.unique(cells[rows], return_index=True)
        yield rows[first]
        rows = np.delete(rows, first)


def _neighbours(cells: Cells, chosen: np.ndarray) -> Iterator[np.ndarray]:
    """For each axis and each way along it, the next cell by value, or -1."""
    ensemble = cells.ensemble
    places = np.unravel_index(chosen, ensemble.shape)
    for axis, name in enumerate(ensemble.varying):
        order = np.argsort(np.array(ensemble.axis(name)), kind="stable")
        ranks = np.argsort(order)[places[axis]]
        stride = int(np.prod(ensemble.shape[axis + 1 :]))
        for way in (-1, 1):
            following = np.append(order, -1)[ranks + way]
            yield np.where(following >= 0, chosen + (following - places[axis]) * stride, -1)
