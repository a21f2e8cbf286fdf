"""The smallest sudden change of state that takes an attractor out of its basin."""

from collections.abc import Mapping
from typing import NamedTuple, Unpack

import numpy as np
import xarray as xr
from scipy.spatial import KDTree

from dynsim.core.checks import real_number
from dynsim.core.errors import DynsimError, no_such, warn
from dynsim.core.model import Model
from dynsim.core.verbs import verb
from dynsim.engine.progress import progress_bar
from dynsim.engine.settings import Options
from dynsim.multistability.attractor import Attractor
from dynsim.multistability.basins.known import Known, listed
from dynsim.multistability.finding.verification import populations
from dynsim.multistability.resilience.basin_mapper import ESCAPE, UNKNOWN, BasinMapper
from dynsim.stability.variational.scales import box_widths

_FIRST_TRIALS, _TRIALS, _ELITES = 8192, 1024, 8
_MOST_ROUNDS, _IDLE_ROUNDS, _GAIN = 200, 6, 1e-5
_REACH = 4
_RARE = 1e-12
"""A shock leaves at least this share of a population's size, so that the species can recover."""


class _Trials(NamedTuple):
    """Shocked states, each with the index of the attractor's nearest point, the distance from that, and its fate."""

    y: np.ndarray
    origins: np.ndarray
    sizes: np.ndarray
    fates: np.ndarray

    def rows(self, chosen: np.ndarray) -> "_Trials":
        return _Trials(*(values[chosen] for values in self))


@verb
def smallest_shock(
    model: Model, attractors: Known, *, scales: Mapping[str, float] | None = None, **options: Unpack[Options]
) -> xr.Dataset:
    """For each attractor, the smallest shock that was found to take it into another basin, or to escape.

    The size is the Euclidean length, after each state is divided by its entry in `scales`, by default 1. A
    state with the scale 0 is not shocked. The shock may come anywhere on the attractor, and for a forced model
    comes at t = 0. See Halekotte and Feudel (2020). A random search gives an upper bound, and no proof.

    Returns `size` (infinite if no shock was found), `shock`, the `state` that it hits, whether it then `escapes`,
    and the attractor that it goes `into`, or -1 for none of those given.
    """
    given = listed(attractors)
    fates = BasinMapper.around("smallest_shock", model, given, options)
    lengths = _lengths(model, scales)
    count = len(given)
    sizes = np.full(count, np.inf)
    into = np.full(count, UNKNOWN)
    (states, shocks) = np.full((2, count, len(lengths)), np.nan)
    with progress_bar("Shocking attractors", count, shown=fates.settings.progress) as advance:
        for index in range(count):
            search = _ShockSearch(fates, index, lengths)
            if (best := search.run()) is not None:
                sizes[index] = best.sizes[0]
                into[index] = best.fates[0]
                states[index] = search.points[best.origins[0]]
                shocks[index] = fates.system.shortest(best.y[0] - states[index])
            if search.least_unknown < 0.99 * sizes[index]:
                warn(
                    f"Attractor {index} did not come back from a shock of {search.least_unknown:.3g} within "
                    "max_steps, nor reach another. Its smallest shock may be as low as that."
                )
            advance(1)
    numbers = [item.number if isinstance(item, Attractor) else index for index, item in enumerate(given)]
    return xr.Dataset(
        {
            "size": ("attractor", sizes),
            "shock": (("attractor", "variable"), shocks),
            "state": (("attractor", "variable"), states),
            "into": ("attractor", np.where((into >= 0) & (into < count), into, -1)),
            "escapes": ("attractor", into == ESCAPE),
        },
        coords={"attractor": np.arange(count), "number": ("attractor", numbers), "variable": list(model.states)},
        attrs=fates.attributes("smallest_shock"),
    )


def _lengths(model: Model, scales: Mapping[str, float] | None) -> np.ndarray:
    if not isinstance(scales, Mapping | None):
        raise DynsimError(f'`scales` must be a dict of lengths, such as {{"{model.states[0]}": 10}}.')
    for name in (scales or {}).keys() - set(model.states):
        raise no_such(f"Model '{model.name}'", "state", name, model.states)
    lengths = np.array([real_number((scales or {}).get(name, 1), f"The scale of '{name}'") for name in model.states])
    if (lengths < 0).any() or not lengths.any():
        raise DynsimError("`scales` must not be negative, nor all 0. Give a length for each state that may be shocked.")
    return lengths


class _ShockSearch:
    """Rounds of trials, each smaller than the best so far: some in any direction, and some near the best few."""

    def __init__(self, fates: BasinMapper, own: int, lengths: np.ndarray) -> None:
        self.fates = fates
        self.own = own
        self.lengths = lengths
        self.free = lengths > 0
        self.points = fates.finder.finds[own].snapshots()
        self.generator = np.random.default_rng(own)
        model = fates.finder.propagator.model
        plain = np.where(fates.system.logarithmic, 0, fates.finder.scales)
        reach = np.fmax(np.maximum(np.abs(self.points).max(axis=0), plain), box_widths(model))
        self.extent = np.where(reach > 0, reach, reach.max() or 1.0)
        self.floor = np.where(populations(model), _RARE * self.extent, -np.inf)
        self.tree = KDTree(self.points / lengths) if self.free.all() else None
        self.least_unknown = np.inf

    def run(self) -> _Trials | None:
        # The first trials follow the states' own sizes, of which the norm may know nothing.
        radii = np.concatenate([np.geomspace(1e-6, 1, _FIRST_TRIALS // 2), np.linspace(0, _REACH, _FIRST_TRIALS // 2)])
        elites = self._best(
            self._leaving(self._origins(len(radii)), radii[:, None] * self._directions(len(radii)) * self.extent)
        )
        if not len(elites.y):
            return None
        idle = 0
        for _ in range(_MOST_ROUNDS):
            size = elites.sizes[0]
            fresh = self._leaving(*self._proposals(elites))
            elites = self._best(_Trials(*map(np.concatenate, zip(elites, fresh, strict=True))))
            if (idle := idle + 1 if elites.sizes[0] > (1 - _GAIN) * size else 0) == _IDLE_ROUNDS:
                break
        return self._clear(elites)

    def _clear(self, elites: _Trials) -> _Trials:
        """The best trial, lengthened until its fate holds for its neighbours too, so that a user can repeat it."""
        origin = elites.origins[0]
        around = 1 + np.linspace(-1e-9, 1e-9, 9)
        shock = self.fates.system.shortest(elites.y[0] - self.points[origin])
        for margins in np.split(np.geomspace(1e-6, 1e-3, 64), 4):
            factors = np.outer(1 + margins, around).reshape(-1, 1)
            trials = self._tried(np.full(len(factors), origin), factors * shock)
            fates = trials.fates.reshape(-1, len(around))
            if (clear := ((fates == fates[:, :1]) & (fates != self.own) & (fates != UNKNOWN)).all(axis=1)).any():
                return trials.rows(clear.argmax(keepdims=True) * len(around) + len(around) // 2)
        return elites

    def _origins(self, count: int) -> np.ndarray:
        return self.generator.integers(len(self.points), size=count)

    def _directions(self, count: int) -> np.ndarray:
        directions = self.generator.normal(size=(count, len(self.free))) * self.free
        return directions / np.linalg.norm(directions, axis=1, keepdims=True)

    def _proposals(self, elites: _Trials) -> tuple[np.ndarray, np.ndarray]:
        """Origins and shocks."""
        generator = self.generator
        count = _TRIALS
        anywhere = _TRIALS // 4
        parents = elites.rows(generator.integers(-len(elites.y), len(elites.y), size=count).clip(0))
        divisors = np.where(self.free, self.lengths, 1)
        ways = self.fates.system.shortest(parents.y - self.points[parents.origins]) / divisors / parents.sizes[:, None]
        spread = 10 ** generator.uniform(-3.5, 0, (count, 1))
        # Half of the changes follow the states' sizes too, or a state that the norm all but ignores would never move.
        natural = self.extent / divisors / np.abs(self.extent / divisors)[self.free].min()
        ways += spread * self._directions(count) * np.where(generator.random((count, 1)) < 0.5, 1, natural)
        ways[:anywhere] = self._directions(anywhere)
        shrink = np.minimum(spread * 10 ** generator.uniform(-3, 0, (count, 1)), 0.9)
        sizes = parents.sizes[:, None] * (1 - shrink)
        sizes[:anywhere] = elites.sizes[0] * generator.uniform(0.3, 1, (anywhere, 1)) ** 0.5
        slides = np.round(generator.normal(size=count) * spread[:, 0] * len(self.points) / 8).astype(int)
        origins = (parents.origins + slides * (generator.random(count) < 0.5)) % len(self.points)
        origins[:anywhere] = self._origins(anywhere)
        return origins, ways / np.linalg.norm(ways, axis=1, keepdims=True) * sizes * self.lengths

    def _leaving(self, origins: np.ndarray, shocks: np.ndarray) -> _Trials:
        """Those of the trials that end elsewhere."""
        trials = self._tried(origins, shocks)
        self.least_unknown = trials.sizes[trials.fates == UNKNOWN].min(initial=self.least_unknown)
        return trials.rows((trials.fates != self.own) & (trials.fates != UNKNOWN))

    def _tried(self, origins: np.ndarray, shocks: np.ndarray) -> _Trials:
        system = self.fates.system
        y = self.points[origins] + shocks
        y = np.where(self.free, np.maximum(y, self.floor), y)
        sizes = self._sizes(y, origins)
        if self.tree is not None:
            nearest = self.tree.query(system.wrapped(y) / self.lengths)[1]
            origins = np.where(self._sizes(y, nearest) < sizes, nearest, origins)
        return _Trials(
            y=y, origins=origins, sizes=self._sizes(y, origins), fates=self.fates.of(system.to_coordinates(y))
        )

    def _sizes(self, y: np.ndarray, origins: np.ndarray) -> np.ndarray:
        shocks = self.fates.system.shortest(y - self.points[origins])
        return np.linalg.norm(shocks[:, self.free] / self.lengths[self.free], axis=1)

    def _best(self, trials: _Trials) -> _Trials:
        """The smallest trial, and the next smallest that lie apart from it and from each other."""
        waiting = np.argsort(trials.sizes)
        kept = np.zeros(0, int)
        while len(waiting) and len(kept) < _ELITES:
            kept = np.append(kept, waiting[0])
            gaps = self.fates.system.shortest(trials.y[waiting] - trials.y[kept[-1]])[:, self.free]
            waiting = waiting[np.linalg.norm(gaps / self.lengths[self.free], axis=1) > 0.2 * trials.sizes[kept[0]]]
        return trials.rows(kept)
