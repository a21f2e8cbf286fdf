"""The edge state: what attracts within the boundary between two basins."""

import math
from collections.abc import Iterator
from typing import NamedTuple, Unpack

import numpy as np
import xarray as xr

from dynsim.core.errors import DynsimError, warn
from dynsim.core.messages import Message, call_of
from dynsim.core.model import Model
from dynsim.core.state_space import ABSENT, is_present
from dynsim.core.verbs import verb
from dynsim.engine.progress import progress_bar
from dynsim.engine.settings import Options
from dynsim.multistability.basins.known import Given, listed
from dynsim.multistability.finding.candidates import candidates
from dynsim.multistability.resilience.basin_mapper import BasinMapper, between
from dynsim.stability.orbits.equilibrium_refinement import refine_equilibrium
from dynsim.stability.orbits.identity import is_point
from dynsim.stability.orbits.mesh import ShootingMesh
from dynsim.stability.orbits.orbit import analyse
from dynsim.stability.orbits.recurrence import Path, paths
from dynsim.stability.orbits.shooting import Unconverged, closed

_RTOL = 1e-10
"""The default: a hundredth of the distance to which two states are brought."""
_CLOSE = 1e-8
"""How near two states are brought, in extents: units, or the attractors' joint extent if that is less."""
_CLOSE_IN_TOLERANCES = 100
"""They stay at least so many times `rtol` apart, or the solver's errors would decide their basins."""
_APART = 1e-3
"""In extents: how far they may part before they are brought together again. The track is that near to the edge."""
_CLOSE_ENOUGH = _APART / 100
"""In extents. A pair that cannot be brought nearer will do if it still has room to part."""
_EXTENT_IN_DISTANCES = 4
"""The extent over the largest distance within the two attractors, so that only a close pair has less than a unit."""
_LEAST_EXTENT = 1e-4
"""In units. It keeps the closest pairs at 1e-12, which floats resolve."""
_EXTENT_STRIDE = 64
"""The extent is rough, so only every so-manyth point of an attractor is used."""
_FIRST_SPREADS = np.geomspace(1e-3, 1, 16)
"""As shares of the states' sizes: how far from the attractors each try at a first pair is scattered."""
_CUTS = 16
"""The states along a segment in one step of bisection. A batch of so many costs little more than one."""
_WIDENINGS = (0, 3, 30)
"""In separations: how far beyond a pair's ends the boundary is looked for, in turn."""
_STEPS = 128
"""The most that a pair is followed for in one round."""
_ROUNDS = 100
"""A track that has settled on no equilibrium or cycle after so many is called aperiodic."""
_ROUNDS_BETWEEN_TRIES = 8
"""Newton's method is tried after each of the first so many rounds. Then it is rarer, as each try reads a long track."""
_MOST_NODES = 48
"""Of the track's last lap, as a guess for multiple shooting. That bounds the size of its Jacobian."""
_PERIOD_ROUNDING = 1e-9
"""The share by which a lap is lengthened, so that rounding does not cut off a point exactly one period back."""
_ZERO = 1e-15
"""In units. What is left of an equilibrium's coordinate below this is rounding error."""
_KICK = 1e-5
"""In extents: the distance from a saddle at which both basins must be found. It is well above the closest pairs'."""
_KICKS = 16
"""The random directions for that, each taken both ways."""
_LOG_TRACE = -30.0
"""The logarithm that those states get for a species which the saddle lacks, so that it can invade."""


class _Edge(NamedTuple):
    kind: str
    points: np.ndarray
    """In ordinary values."""
    period: float
    """NaN unless it is a cycle."""
    exponents: np.ndarray


class _Saddle(NamedTuple):
    """An equilibrium or a cycle that may be the edge state, with coordinates on it that belong to t = 0."""

    edge: _Edge
    z: np.ndarray


@verb
def edge_state(model: Model, first: Given, second: Given, **options: Unpack[Options]) -> xr.Dataset:
    """The saddle on the boundary between two attractors' basins, by edge tracking (Skufca, Yorke and Eckhardt, 2006).

    Two states, one in each basin, are followed and brought together again whenever they part. Newton's method
    refines what they approach, and both basins must then border on it.

    Args:
        model: A flow, a forced flow or a map, at one set of parameters.
        first: One of its attractors, or a stable equilibrium or periodic orbit.
        second: Another, whose basin borders on the first one's.
        rtol: The relative error allowed in a step: 1e-10.
        max_steps: The steps that one member may attempt before it is undecided: 131,072.
        **options: The shared options.

    Returns:
        A Dataset with the saddle's points as `state` along (`point`, `variable`), its `period`, its Lyapunov
        `exponents` along `exponent`, and the `track` that led there along (`time`, `variable`). `attrs["kind"]` is
        "equilibrium", "cycle" or, with a warning, "aperiodic": then `state` is the track's second half.

    Example:
        The edge between extinction and survival is the Allee threshold, x = a, with the exponents a - a² and a - c.

        >>> model = ds.models.allee.with_params(c=0.7)
        >>> extinction, coexistence = ds.attractors(model, ds.grid({"x": [0.05, 0.8], "y": 0.1}))
        >>> edge = ds.edge_state(model, extinction, coexistence)
        >>> edge.state.sel(variable="x").values.round(6).tolist()
        [0.1]
        >>> edge.exponents.values.round(6).tolist()
        [0.09, -0.6]
    """
    mapper = BasinMapper.around("edge_state", model, listed([first, second]), options, rtol=_RTOL)
    system = mapper.system
    with progress_bar("Tracking the edge", None, shown=mapper.settings.progress):
        track, edge = _EdgeTracker(mapper).run()

    y = system.to_values(system.wrapped(track.z))
    if edge is None:
        warn("The track settled on no equilibrium or cycle, so the edge state may be chaotic. `state` samples it.")
        edge = _Edge(kind="aperiodic", points=y[len(y) // 2 :], period=np.nan, exponents=np.full(system.size, np.nan))
    return xr.Dataset(
        {
            "state": (("point", "variable"), edge.points),
            "period": edge.period,
            "exponents": ("exponent", -np.sort(-edge.exponents)),
            "track": (("time", "variable"), y),
        },
        coords={"variable": list(system.states), "time": track.t},
        attrs=mapper.attributes("edge_state") | {"kind": edge.kind},
    )


class _EdgeTracker:
    """Follows the boundary between a mapper's basins 0 and 1. A pair is two rows of coordinates, one in each."""

    def __init__(self, mapper: BasinMapper) -> None:
        self.mapper = mapper
        self.system = mapper.system
        self.propagator = mapper.propagator
        self.attractor_points = [verified.snapshots() for verified in mapper.finder.attractors[:2]]
        z = self.system.to_coordinates(np.vstack([points[::_EXTENT_STRIDE] for points in self.attractor_points]))
        largest_distance = self.propagator.distance(z, z[0]).max()
        self.extent = float(np.clip(_EXTENT_IN_DISTANCES * largest_distance, _LEAST_EXTENT, 1))
        """Of the two attractors together, in units, up to 1. Temperatures in kelvin differ by a small part."""

    def run(self) -> tuple[Path, _Edge | None]:
        """The track, and the saddle that it has settled on, if any."""
        pair = self._first_bisected(self._pairs_near_attractors())
        if pair is None:
            raise DynsimError(
                "Other basins lie wherever these two were seen to approach.", remedy="Choose neighbouring attractors."
            )

        track = None
        for number in range(1, _ROUNDS + 1):
            piece, parted = self._follow(pair)
            track = piece if track is None else _extended(track, piece)
            pair = self._first_bisected(self._widened(parted))
            is_due = number < _ROUNDS_BETWEEN_TRIES or number % _ROUNDS_BETWEEN_TRIES == 0 or pair is None
            edge = self._edge_approached_by(track) if is_due else None
            if edge is not None or number == _ROUNDS:
                return track, edge
            if pair is None:
                break

        assert track is not None
        raise DynsimError(
            f"Edge tracking lost the boundary at t = {track.t[-1]:.3g}, where it runs off to infinity or meets a "
            "third basin.",
            remedy=Message(
                "Map the basins to choose two that are neighbours, or search with ", call_of("equilibria"), "."
            ),
        )

    def _pairs_near_attractors(self) -> Iterator[np.ndarray]:
        """Ever more widely scattered, and with a little of any species that the attractors lack."""
        system = self.system
        generator = np.random.default_rng(0)
        largest = np.abs(np.vstack(self.attractor_points)).max(axis=0)
        population_sizes = np.where(largest > 0, largest, largest.max())
        sizes = np.where(system.logarithmic, population_sizes, self.extent * self.mapper.finder.scales)
        for spread in _FIRST_SPREADS:
            on_attractors = np.array([generator.choice(points) for points in self.attractor_points])
            y = on_attractors + spread * sizes * generator.normal(size=(2, system.size))
            yield system.to_coordinates(np.where(system.logarithmic, np.abs(y), y))

    def _widened(self, pair: np.ndarray) -> Iterator[np.ndarray]:
        """The solver's error may have carried both states to one side, and the boundary then lies a little beyond."""
        separation = self.system.shortest(pair[1] - pair[0])
        for widening in _WIDENINGS:
            yield pair + widening * np.array([-separation, separation])

    def _first_bisected(self, pairs: Iterator[np.ndarray]) -> np.ndarray | None:
        for pair in pairs:
            close_pair = self._bisected(pair)
            if close_pair is not None:
                return close_pair
        return None

    def _bisected(self, pair: np.ndarray) -> np.ndarray | None:
        """A close pair on the line through these two states, unless other basins stay between them."""
        pair = np.array([pair[0], pair[0] + self.system.shortest(pair[1] - pair[0])])
        close = max(_CLOSE * self.extent, _CLOSE_IN_TOLERANCES * self.mapper.settings.rtol)
        positions = np.arange(_CUTS)
        while self.propagator.distance(*pair) > close:
            cuts = between(pair[0], pair[1], _CUTS)
            basins = self.mapper.label(cuts)
            straddles = (basins == 0)[:, None] & (basins == 1)
            cuts_apart = np.where(straddles, np.abs(positions[:, None] - positions), _CUTS)
            if cuts_apart.min() >= _CUTS - 1:
                # Around a saddle that is slow to leave, the closest states may run out of steps.
                return pair if self.propagator.distance(*pair) < _CLOSE_ENOUGH * self.extent else None
            pair = cuts[list(np.unravel_index(cuts_apart.argmin(), cuts_apart.shape))]
        return pair

    def _follow(self, pair: np.ndarray) -> tuple[Path, np.ndarray]:
        """The path of the first state for as long as the second stays near it, and the pair at its end."""
        propagator = self.propagator
        (path,) = paths(self.system, self.mapper.settings, propagator.params, pair[:1], 0, _STEPS)
        times = path.t if len(path.t) else np.zeros(1)
        ends, slopes = propagator.advance(np.repeat(pair, len(times), axis=0), 0.0, np.tile(times, 2))
        ends = ends.reshape(2, len(times), -1)

        are_near = propagator.distance(*ends) < _APART * self.extent
        first_apart = int(np.argmin(np.append(are_near, False)))
        count = max(first_apart, 1)
        return Path(t=times[:count], z=ends[0, :count], slope=slopes[:count]), ends[:, count - 1]

    def _edge_approached_by(self, track: Path) -> _Edge | None:
        """The first saddle that the track's last two thirds suggest, with one unstable direction and both basins."""
        late = Path._make(values[len(values) // 3 :] for values in track)
        for guess in sorted(candidates(self.propagator, late), key=lambda guess: guess.doubt):
            saddle = self._equilibrium(guess.z) if guess.period is None else self._cycle(track, guess.z, guess.period)
            if saddle is None or np.count_nonzero(saddle.edge.exponents > 0) != 1:
                continue
            if self._borders_on_both_basins(saddle.z):
                return saddle.edge
        return None

    def _equilibrium(self, guess: np.ndarray) -> _Saddle | None:
        refined = refine_equilibrium(self.propagator, guess)
        if refined is None:
            return None
        z, jacobian = refined
        z = np.where(np.abs(z) < _ZERO * self.propagator.scales, 0, z)
        points = self.system.to_values(self.system.wrapped(z[None]))
        edge = _Edge(kind="equilibrium", points=points, period=np.nan, exponents=np.linalg.eigvals(jacobian).real)
        return _Saddle(edge=edge, z=z)

    def _cycle(self, track: Path, guess: np.ndarray, period: float) -> _Saddle | None:
        """That of a map or a forced flow may prove to be a fixed point."""
        try:
            mesh = closed(self.propagator, self._last_lap(track, guess, period))
        except Unconverged:
            return None
        is_fixed_point = is_point(self.propagator, mesh)
        if is_fixed_point and self.system.is_autonomous_flow:
            return None
        orbit = analyse(self.propagator, mesh)
        if orbit is None:
            return None

        exponents = orbit.log_multipliers.real / orbit.period
        if self.system.is_autonomous_flow:
            exponents = np.append(exponents, 0.0)
        if is_fixed_point:
            edge = _Edge(kind="equilibrium", points=orbit.points[:1], period=np.nan, exponents=exponents)
        else:
            edge = _Edge(kind="cycle", points=orbit.points, period=orbit.period, exponents=exponents)
        return _Saddle(edge=edge, z=mesh.nodes[0])

    def _last_lap(self, track: Path, guess: np.ndarray, period: float) -> ShootingMesh:
        """Nodes from the track itself, since no one trajectory stays near a strongly unstable cycle."""
        times, indices = np.unique(track.t, return_index=True)
        lap = np.flatnonzero(times >= times[-1] - period * (1 + _PERIOD_ROUNDING))[:-1]
        if not lap.size:
            return ShootingMesh.along(self.propagator, guess, period)
        lap = lap[:: math.ceil(lap.size / _MOST_NODES)]
        nodes = np.where(is_present(guess), track.z[indices[lap]], ABSENT)
        mesh = ShootingMesh(nodes=nodes, times=times[lap] - times[lap[0]], period=period)
        return mesh.resampled(self.propagator, period)

    def _borders_on_both_basins(self, z: np.ndarray) -> bool:
        directions = np.random.default_rng(0).normal(size=(_KICKS, self.system.size))
        kicks = _KICK * self.extent * self.propagator.scales * directions
        beside = np.where(is_present(z), z + np.vstack([kicks, -kicks]), _LOG_TRACE)
        return bool(np.isin([0, 1], self.mapper.label(beside)).all())


def _extended(track: Path, piece: Path) -> Path:
    """The track followed by a piece whose times count from its end."""
    return Path(
        t=np.concatenate([track.t, piece.t + track.t[-1]]),
        z=np.concatenate([track.z, piece.z]),
        slope=np.concatenate([track.slope, piece.slope]),
    )
