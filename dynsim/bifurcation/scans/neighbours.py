"""A scan's second pass: each cell's attractors are tried as starts in the cells beside it.

A few starts can miss a small basin, but an attractor moves little from one cell to the next. What such a start settles
on is verified like any other, and is tried in the next cells in its turn, until nothing new turns up.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from dynsim.bifurcation.scans.cells import Cells
from dynsim.bifurcation.scans.context import ScanOutcomes
from dynsim.bifurcation.scans.settling import Settling
from dynsim.bifurcation.scans.verification import CYCLE, EQUILIBRIUM
from dynsim.core.members import Grid
from dynsim.core.status import Status
from dynsim.core.system import is_absent, is_present

_SAME = {EQUILIBRIUM: 1e-6, CYCLE: 5e-3}
_SAME_APERIODIC = 0.25
"""The distance between two signatures of one attractor."""
_NEXT_DOOR = 0.25
"""The most by which an attractor's signature may move between neighbours for it to be recognised without a run."""
_REVIVED = 1e-6
"""The share of its typical size at which a lost species is put back, so that it can invade."""
_PAIRS_AT_ONCE = 2**14


class Holdings(NamedTuple):
    """Attractors of cells, one in each row."""

    cell: np.ndarray
    fates: ScanOutcomes


def _distances(first: ScanOutcomes, second: ScanOutcomes) -> np.ndarray:
    """Between attractors, with broadcasting. Infinite unless both are of one kind."""
    periods = np.nan_to_num(np.abs(np.log(first.period / second.period)))
    gaps = np.maximum(np.abs(first.signature - second.signature).max(axis=-1), periods)
    return np.where((first.kind == second.kind) & (first.kind >= 0), gaps, np.inf)


def _are_same(first: ScanOutcomes, second: ScanOutcomes) -> np.ndarray:
    limits = np.select([first.kind == kind for kind in _SAME], list(_SAME.values()), _SAME_APERIODIC)
    return _distances(first, second) < limits


def roles(fates: ScanOutcomes, starts: int) -> tuple[np.ndarray, np.ndarray]:
    """For whole cells: which members are the first on their attractor, and which surely only repeat an earlier one."""
    waiting = (fates.kind >= 0).reshape(-1, starts)
    is_first, is_spare = np.zeros((2, len(fates.kind)), bool)
    while len(cells := np.flatnonzero(waiting.any(axis=1))):
        members = cells[:, None] * starts + np.arange(starts)
        leads = members[np.arange(len(cells)), waiting[cells].argmax(axis=1), None]
        lead = fates.rows(leads)
        others = fates.rows(members)
        same = waiting[cells] & (_are_same(lead, others) | (members == leads))
        # Two cycles can be closer than their signatures tell.
        is_sure = (lead.kind != CYCLE) | (lead.orbit == others.orbit)
        is_first[leads] = True
        is_spare[members[same & is_sure & (members != leads)]] = True
        waiting[cells] &= ~same
    has_diverged = (fates.status == Status.DIVERGED).reshape(-1, starts)
    is_spare |= (has_diverged & (has_diverged.cumsum(axis=1) > 1)).ravel()
    return is_first, is_spare


class SecondPass:
    """The attractors of all cells, in a table with a row for each cell. Its last column is always empty."""

    def __init__(self, cells: Cells, parts: Iterable[tuple[Holdings, np.ndarray]]) -> None:
        """Each part has some cells' attractors, and how many of each of those cells' starts are spare."""
        self.cells = cells
        holdings, spare = zip(*parts, strict=True)
        self._spare = np.concatenate(spare)
        nothing = ScanOutcomes.unknown(np.zeros((1, cells.field.system.size)))
        self._fates = _joined([nothing, *(part.fates for part in holdings)])
        """Row 0 stands for no attractor."""
        self._cell = np.concatenate([[-1], *(part.cell for part in holdings)])
        self._table = np.zeros((len(self._spare), 1), np.int64)
        self._counts = np.zeros(len(self._spare), np.int64)
        for rows in _one_for_each_cell(self._cell[1:]):
            self._enter(rows + 1)

    def run(self) -> Holdings:
        """The attractors that cells had missed, in the order in which they were found."""
        known = len(self._cell)
        fresh = np.arange(1, len(self._cell))
        while len(fresh):
            before = len(self._cell)
            sources, targets = self._untried(fresh)
            for first in range(0, len(sources), _PAIRS_AT_ONCE):
                self._try(sources[first : first + _PAIRS_AT_ONCE], targets[first : first + _PAIRS_AT_ONCE])
            fresh = np.arange(before, len(self._cell))
        return Holdings(self._cell[known:], self._fates.rows(slice(known, None)))

    def _untried(self, fresh: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Pairs of an attractor and a neighbouring cell that seems to lack it."""
        pairs = [np.zeros((2, 0), np.int64)]
        for first in range(0, len(fresh), _PAIRS_AT_ONCE):
            block = fresh[first : first + _PAIRS_AT_ONCE]
            for beside in _neighbours(self.cells, self._cell[block]):
                is_open = (beside >= 0) & (self._spare[beside] > 0)
                sources = block[is_open]
                targets = beside[is_open]
                pairs.append(np.array([sources, targets])[:, ~self._has_counterpart(sources, targets)])
        sources, targets = np.hstack(pairs)
        return sources, targets

    def _has_counterpart(self, sources: np.ndarray, targets: np.ndarray) -> np.ndarray:
        """Whether the target cell has an attractor close by, to which no other of the source's cell is closer."""
        each = np.arange(len(sources))
        there = _distances(self._fates.rows(sources[:, None]), self._fates.rows(self._table[targets]))
        nearest = self._table[targets, there.argmin(axis=1)]
        back = _distances(self._fates.rows(nearest[:, None]), self._fates.rows(self._table[self._cell[sources]]))
        least = there[each, there.argmin(axis=1)]
        return (least < _NEXT_DOOR) & (least <= back.min(axis=1))

    def _try(self, sources: np.ndarray, targets: np.ndarray) -> None:
        cells = self.cells
        field = self.cells.field
        # Chaos is tested against the attractors that its new cell has, so those run beside it.
        is_aperiodic = ~np.isin(self._fates.kind[sources], list(_SAME))
        residents = self._table[np.unique(targets[is_aperiodic])].ravel()
        residents = residents[np.isin(self._fates.kind[residents], list(_SAME))]
        z = self._fates.z[np.append(sources, residents)]
        owners = np.append(targets, self._cell[residents])
        may_live = is_present(cells.take(owners * cells.starts)[0])
        z = np.where(is_absent(z) & may_live, field.typical_log_sizes + np.log(_REVIVED), z)
        found = Settling(
            field, z, cells.take(owners * cells.starts)[1], np.unique(owners, return_inverse=True)[1]
        ).run()
        for rows in _one_for_each_cell(targets):
            held = self._fates.rows(self._table[targets[rows]])
            is_new = (found.kind[rows] >= 0) & ~_are_same(found.rows(rows[:, None]), held).any(axis=1)
            rows = rows[is_new & (self._spare[targets[rows]] > 0)]
            self._spare[targets[rows]] -= 1
            self._fates = _joined([self._fates, found.rows(rows)])
            self._cell = np.append(self._cell, targets[rows])
            self._enter(np.arange(len(self._cell) - len(rows), len(self._cell)))

    def _enter(self, rows: np.ndarray) -> None:
        """Put attractors, all of different cells, into the table."""
        cells = self._cell[rows]
        self._table[cells, self._counts[cells]] = rows
        self._counts[cells] += 1
        if self._table[cells, -1].any():
            self._table = np.pad(self._table, [(0, 0), (0, 1)])


def _joined(parts: list[ScanOutcomes]) -> ScanOutcomes:
    return ScanOutcomes(*map(np.concatenate, zip(*parts, strict=True)))


def _one_for_each_cell(cells: np.ndarray) -> Iterator[np.ndarray]:
    """All rows, in groups within which no cell comes twice."""
    rows = np.arange(len(cells))
    while len(rows):
        first = np.unique(cells[rows], return_index=True)[1]
        yield rows[first]
        rows = np.delete(rows, first)


def has_neighbours(cells: Cells) -> bool:
    """Where the members give a state, they ask where such starts go, and an attractor from elsewhere is no answer."""
    is_grid = isinstance(cells.ensemble.members, Grid) and cells.ensemble.count > 1
    return is_grid and cells.starts > 1 and bool(cells.drawn.all())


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
