"""A random search for the smallest shock that takes one attractor out of its basin."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from dynsim.multistability.finding.verification import populations
from dynsim.multistability.resilience.basin_mapper import UNKNOWN, BasinMapper
from dynsim.stability.variational.scales import box_widths

_FIRST_TRIALS = 8192
"""They must find some way out with no guide. Half are spread evenly in the logarithm of their size, and half in it."""
_SMALLEST_FIRST = 1e-6
"""The smallest of those, as a share of the states' extents. Later rounds can go below it."""
_LARGEST_FIRST = 4
"""The largest, in the states' extents. A basin that holds all of them is taken to have no way out."""
_TRIALS = 1024
"""In each later round: enough to fill the engine's lanes."""
_EXPLORING = _TRIALS // 4
"""Those of them that go in any direction, so that the search can leave a local minimum."""
_ELITES = 8
"""The best trials that are kept as parents, so that several local minima are pursued."""
_ELITE_SEPARATION = 0.2
"""As a share of the best shock's size. Trials that are closer belong to the same local minimum."""
_MOST_ROUNDS = 200
"""A bound on the cost, for a search that keeps gaining a little."""
_IDLE_ROUNDS = 6
"""The search ends after so many in a row without a gain. One alone may be bad luck."""
_LEAST_GAIN = 1e-5
"""The share by which a round must shrink the best shock to count as a gain, and so about the result's precision."""
_LOG_LEAST_TURN = -3.5
"""A child turns from its parent by 10^this radians up to one, evenly in the logarithm, so no step size needs tuning."""
_LOG_LEAST_SHRINKAGE = -3
"""It is shorter by its turn times a factor from 10^this up to 1, since the gain near a minimum is of second order."""
_MOST_SHRINKAGE = 0.9
"""As a share of the parent's size, so that a child never vanishes."""
_LEAST_SQUARED_SHARE = 0.3
"""An exploring trial's squared size is at least this share of the best one's. Far smaller ones would rarely leave."""
_SLIDE_PARTS = 8
"""A child that turns by one radian slides along the attractor by about this part of it."""
_RARE = 1e-12
"""A shock leaves at least this share of a population's size, so that the species can recover."""
_MARGINS = np.geomspace(1e-6, 1e-3, 64).reshape(4, -1)
"""The shares by which the best shock is lengthened to make it repeatable, in batches that are tried in turn."""
_NEIGHBOURS = 1 + np.linspace(-1e-9, 1e-9, 9)
"""A repeatable shock ends in the same basin when multiplied by any of these, which stand for the user's rounding."""


class _Trials(NamedTuple):
    """Shocked states, one in each row."""

    y: np.ndarray
    """In ordinary values."""
    origins: np.ndarray
    """The index of the attractor's nearest point."""
    sizes: np.ndarray
    """The distance from that."""
    basins: np.ndarray

    def rows(self, chosen: np.ndarray) -> "_Trials":
        return _Trials._make(values[chosen] for values in self)

    def followed_by(self, others: "_Trials") -> "_Trials":
        return _Trials._make(np.concatenate(pair) for pair in zip(self, others, strict=True))


class Shock(NamedTuple):
    """A sudden change of state that leaves a basin."""

    state: np.ndarray
    """The attractor's point that it hits."""
    change: np.ndarray
    size: float
    basin: int
    """The one that it leads into."""


class ShockSearch:
    """Rounds of trials, each smaller than the best so far: some in any direction, and some near the best few.

    Args:
        mapper: Gives the trials' basins.
        own_basin: That of the attractor which is shocked.
        lengths: For each state, what a change in it is divided by. One with 0 is not shocked.
    """

    def __init__(self, mapper: BasinMapper, own_basin: int, lengths: np.ndarray) -> None:
        self.mapper = mapper
        self.system = mapper.system
        self.own_basin = own_basin
        self.lengths = lengths
        self.is_free = lengths > 0
        self.points = mapper.finder.attractors[own_basin].snapshots()
        self.tree = KDTree(self.points / lengths) if self.is_free.all() else None
        self.generator = np.random.default_rng(own_basin)

        model = mapper.propagator.model
        plain_scales = np.where(self.system.logarithmic, 0, mapper.finder.scales)
        sizes = np.fmax(np.maximum(np.abs(self.points).max(axis=0), plain_scales), box_widths(model))
        self.extents = np.where(sizes > 0, sizes, sizes.max() or 1.0)
        self.floor = np.where(populations(model), _RARE * self.extents, -np.inf)

    def run(self) -> tuple[Shock | None, float]:
        """The smallest shock found, if any; and the size of the smallest whose basin is unknown, or infinity."""
        trials = self._first_trials()
        least_unknown = _least_unknown(trials)
        elites = self._best(self._leaving(trials))
        if not len(elites.y):
            return None, least_unknown

        idle_rounds = 0
        for _ in range(_MOST_ROUNDS):
            trials = self._next_trials(elites)
            least_unknown = min(least_unknown, _least_unknown(trials))
            size_before = elites.sizes[0]
            elites = self._best(elites.followed_by(self._leaving(trials)))
            is_idle = elites.sizes[0] > (1 - _LEAST_GAIN) * size_before
            idle_rounds = idle_rounds + 1 if is_idle else 0
            if idle_rounds == _IDLE_ROUNDS:
                break
        return self._repeatable(elites), least_unknown

    def _first_trials(self) -> _Trials:
        """These follow the states' own sizes, of which the norm may know nothing."""
        half = _FIRST_TRIALS // 2
        radii = np.concatenate([np.geomspace(_SMALLEST_FIRST, 1, half), np.linspace(0, _LARGEST_FIRST, half)])
        origins = self._random_origins(len(radii))
        directions = self._random_directions(len(radii))
        return self._tried(origins, radii[:, None] * directions * self.extents)

    def _next_trials(self, elites: _Trials) -> _Trials:
        """Children of the elites, over half of them of the best. The first rows explore instead."""
        generator = self.generator
        parents = elites.rows(generator.integers(-len(elites.y), len(elites.y), size=_TRIALS).clip(0))
        turns = 10 ** generator.uniform(_LOG_LEAST_TURN, 0, (_TRIALS, 1))
        directions = self._turned(parents, turns)
        directions[:_EXPLORING] = self._random_directions(_EXPLORING)

        shrinkage = np.minimum(turns * 10 ** generator.uniform(_LOG_LEAST_SHRINKAGE, 0, (_TRIALS, 1)), _MOST_SHRINKAGE)
        sizes = parents.sizes[:, None] * (1 - shrinkage)
        sizes[:_EXPLORING] = elites.sizes[0] * generator.uniform(_LEAST_SQUARED_SHARE, 1, (_EXPLORING, 1)) ** 0.5

        slides = np.round(generator.normal(size=_TRIALS) * turns[:, 0] * len(self.points) / _SLIDE_PARTS).astype(int)
        does_slide = generator.random(_TRIALS) < 0.5
        origins = (parents.origins + slides * does_slide) % len(self.points)
        origins[:_EXPLORING] = self._random_origins(_EXPLORING)

        shocks = directions / np.linalg.norm(directions, axis=1, keepdims=True) * sizes * self.lengths
        return self._tried(origins, shocks)

    def _turned(self, parents: _Trials, turns: np.ndarray) -> np.ndarray:
        """The parents' directions, in the norm's lengths, each changed at random by about its turn."""
        divisors = np.where(self.is_free, self.lengths, 1)
        directions = self.system.shortest(parents.y - self.points[parents.origins]) / divisors / parents.sizes[:, None]
        changes = turns * self._random_directions(len(turns))
        # Half of the changes follow the states' sizes too, or a state that the norm all but ignores would never move.
        extents = self.extents / divisors
        stretches = extents / np.abs(extents)[self.is_free].min()
        is_plain = self.generator.random((len(turns), 1)) < 0.5
        return directions + changes * np.where(is_plain, 1, stretches)

    def _repeatable(self, elites: _Trials) -> Shock:
        """The best trial, lengthened until its basin holds for its neighbours too, so that a user can repeat it."""
        best = self._shock(elites, 0)
        for margins in _MARGINS:
            factors = np.outer(1 + margins, _NEIGHBOURS).reshape(-1, 1)
            trials = self._tried(np.full(len(factors), elites.origins[0]), factors * best.change)
            basins = trials.basins.reshape(-1, len(_NEIGHBOURS))
            is_repeatable = ((basins == basins[:, :1]) & self._is_elsewhere(basins)).all(axis=1)
            if is_repeatable.any():
                return self._shock(trials, int(is_repeatable.argmax()) * len(_NEIGHBOURS) + len(_NEIGHBOURS) // 2)
        return best

    def _shock(self, trials: _Trials, row: int) -> Shock:
        state = self.points[trials.origins[row]]
        change = self.system.shortest(trials.y[row] - state)
        return Shock(state=state, change=change, size=trials.sizes[row], basin=trials.basins[row])

    def _random_origins(self, count: int) -> np.ndarray:
        return self.generator.integers(len(self.points), size=count)

    def _random_directions(self, count: int) -> np.ndarray:
        directions = self.generator.normal(size=(count, len(self.is_free))) * self.is_free
        return directions / np.linalg.norm(directions, axis=1, keepdims=True)

    def _is_elsewhere(self, basins: np.ndarray) -> np.ndarray:
        return (basins != self.own_basin) & (basins != UNKNOWN)

    def _leaving(self, trials: _Trials) -> _Trials:
        return trials.rows(self._is_elsewhere(trials.basins))

    def _tried(self, origins: np.ndarray, shocks: np.ndarray) -> _Trials:
        """Run the shocked states. One that lies nearer to another of the attractor's points is measured from there."""
        y = self.points[origins] + shocks
        y = np.where(self.is_free, np.maximum(y, self.floor), y)
        if self.tree is not None:
            _, nearest = self.tree.query(self.system.wrapped(y) / self.lengths)
            is_nearer = self._distances(y, self.points[nearest]) < self._distances(y, self.points[origins])
            origins = np.where(is_nearer, nearest, origins)
        sizes = self._distances(y, self.points[origins])
        return _Trials(y=y, origins=origins, sizes=sizes, basins=self.mapper.label(self.system.to_coordinates(y)))

    def _distances(self, y: np.ndarray, others: np.ndarray) -> np.ndarray:
        """In the norm that shocks are measured by."""
        differences = self.system.shortest(y - others)
        return np.linalg.norm(differences[:, self.is_free] / self.lengths[self.is_free], axis=1)

    def _best(self, trials: _Trials) -> _Trials:
        """The smallest trial, and the next smallest that lie apart from it and from each other."""
        waiting = np.argsort(trials.sizes)
        kept: list[int] = []
        while len(waiting) and len(kept) < _ELITES:
            kept.append(waiting[0])
            separations = self._distances(trials.y[waiting], trials.y[kept[-1]])
            waiting = waiting[separations > _ELITE_SEPARATION * trials.sizes[kept[0]]]
        return trials.rows(np.array(kept, int))


def _least_unknown(trials: _Trials) -> float:
    return trials.sizes[trials.basins == UNKNOWN].min(initial=np.inf)
