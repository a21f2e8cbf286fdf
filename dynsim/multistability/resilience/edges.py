"""The edge state: what attracts within the boundary between two basins."""

from collections.abc import Iterator
from typing import NamedTuple, Unpack

import numpy as np
import xarray as xr

from dynsim.core.errors import DynsimError, warn
from dynsim.core.model import Model
from dynsim.core.system import ABSENT, is_present
from dynsim.core.verbs import verb
from dynsim.engine.progress import progress_bar
from dynsim.engine.settings import Options
from dynsim.multistability.basins.known import Given, listed
from dynsim.multistability.finding.candidates import Candidate, candidates
from dynsim.multistability.resilience.basin_mapper import BasinMapper, between
from dynsim.stability.orbits.orbit import analyse
from dynsim.stability.orbits.recurrence import Path, paths
from dynsim.stability.orbits.shooting import ShootingMesh, Unconverged, closed, is_point, refine_equilibrium

_CLOSE, _APART = 1e-8, 1e-3
"""How near two states are brought, and how far they may then part: in units, or the attractors' distance if less."""
_CUTS, _SEGMENTS, _ROUNDS, _STEPS, _MOST_NODES = 16, 16, 100, 128, 48


class _Edge(NamedTuple):
    kind: str
    y: np.ndarray
    period: float
    exponents: np.ndarray


@verb
def edge_state(model: Model, first: Given, second: Given, **options: Unpack[Options]) -> xr.Dataset:
    """The saddle on the boundary between two attractors' basins, by edge tracking (Skufca, Yorke and Eckhardt, 2006).

    Two states, one in each basin, are followed and brought together again whenever they part. Newton's method
    refines what they approach, and both basins must then border on it.

    Returns its points as `state`, its `period` and `exponents`, and the `track` that led there. `attrs["kind"]` is
    "equilibrium", "cycle" or, with a warning, "aperiodic": then `state` is the track's second half. `rtol`
    defaults to 1e-10.
    """
    fates = BasinMapper.around("edge_state", model, listed([first, second]), options, rtol=1e-10)
    system = fates.system
    propagator = fates.finder.propagator
    pieces = list[Path]()
    edge = None
    with progress_bar("Tracking the edge", None, shown=fates.settings.progress):
        pair = next((found for segment in _segments(fates) if (found := _closed_up(fates, segment)) is not None), None)
        if pair is None:
            raise DynsimError(
                "Other basins lie wherever these two were seen to approach. Choose neighbouring attractors."
            )
        while edge is None and pair is not None and len(pieces) < _ROUNDS:
            piece, pair = _followed(fates, pair)
            pieces.append(piece._replace(t=piece.t + (pieces[-1].t[-1] if pieces else 0)))
            track = Path(*map(np.concatenate, zip(*pieces, strict=True)))
            pair = _closed_again(fates, pair)
            if len(pieces) < 8 or not len(pieces) % 8 or pair is None:
                late = Path(*(values[len(values) // 3 :] for values in track))
                guesses = sorted(candidates(propagator, late), key=lambda guess: guess.doubt)
                edge = next(filter(None, (_saddle(fates, guess, track) for guess in guesses)), None)
    y = system.to_values(system.wrapped(track.z))
    if edge is None:
        if len(pieces) < _ROUNDS:
            raise DynsimError(
                f"Edge tracking lost the boundary at t = {track.t[-1]:.3g}, where it runs off to infinity or meets a "
                "third basin. Map the basins to choose two that are neighbours, or search with ds.equilibria."
            )
        warn("The track settled on no equilibrium or cycle, so the edge state may be chaotic. `state` samples it.")
        edge = _Edge(kind="aperiodic", y=y[len(y) // 2 :], period=np.nan, exponents=np.full(system.size, np.nan))
    return xr.Dataset(
        {
            "state": (("point", "variable"), edge.y),
            "period": edge.period,
            "exponents": ("exponent", -np.sort(-edge.exponents)),
            "track": (("time", "variable"), y),
        },
        coords={"variable": list(system.states), "time": track.t},
        attrs=fates.attributes("edge_state") | {"kind": edge.kind},
    )


def _scale(fates: BasinMapper) -> float:
    """The extent of the two attractors together, in units, up to 1. Temperatures in kelvin differ by a small part."""
    z = fates.system.to_coordinates(np.vstack([find.snapshots()[::64] for find in fates.finder.finds[:2]]))
    return float(np.clip(4 * fates.finder.propagator.distance(z, z[0]).max(), 1e-4, 1))


def _segments(fates: BasinMapper) -> Iterator[np.ndarray]:
    """Pairs of states near the two attractors, with a little of any species that they lack."""
    system = fates.system
    generator = np.random.default_rng(0)
    points = [find.snapshots() for find in fates.finder.finds[:2]]
    sizes = np.abs(np.vstack(points)).max(axis=0)
    sizes = np.where(system.logarithmic, np.where(sizes > 0, sizes, sizes.max()), _scale(fates) * fates.finder.scales)
    for spread in np.geomspace(1e-3, 1, _SEGMENTS):
        y = np.array([generator.choice(own) for own in points]) + spread * sizes * generator.normal(
            size=(2, system.size)
        )
        yield system.to_coordinates(np.where(system.logarithmic, np.abs(y), y))


def _closed_up(fates: BasinMapper, pair: np.ndarray) -> np.ndarray | None:
    """Two close states on the line through `pair`, one in each basin, unless other fates stay between them."""
    propagator = fates.finder.propagator
    pair = np.array([pair[0], pair[0] + fates.system.shortest(pair[1] - pair[0])])
    close = max(_CLOSE * _scale(fates), 100 * fates.settings.rtol)
    while (gap := propagator.distance(*pair)) > close:
        cuts = between(pair[0], pair[1], _CUTS)
        labels = fates.of(cuts)
        distances = np.where(
            (labels == 0)[:, None] & (labels == 1), np.abs(np.subtract.outer(*[np.arange(_CUTS)] * 2)), _CUTS
        )
        if distances.min() >= _CUTS - 1:
            # Around a saddle that is slow to leave, the closest states may run out of steps.
            return pair if gap < _APART * _scale(fates) / 100 else None
        pair = cuts[list(np.unravel_index(distances.argmin(), distances.shape))]
    return pair


def _closed_again(fates: BasinMapper, pair: np.ndarray) -> np.ndarray | None:
    """The solver's error may have carried both states to one side, and then the boundary lies a little beyond them."""
    gap = fates.system.shortest(pair[1] - pair[0])
    tries = (_closed_up(fates, pair + reach * np.array([-gap, gap])) for reach in (0, 3, 30))
    return next((found for found in tries if found is not None), None)


def _last_lap(fates: BasinMapper, track: Path, guess: Candidate, period: float) -> ShootingMesh:
    """Nodes from the track itself, since no one trajectory stays near a strongly unstable cycle."""
    times, indices = np.unique(track.t, return_index=True)
    lap = np.flatnonzero(times >= times[-1] - period * (1 + 1e-9))[:-1]
    if not lap.size:
        return ShootingMesh.along(fates.finder.propagator, guess.z, period)
    lap = lap[:: -(-lap.size // _MOST_NODES)]
    nodes = np.where(is_present(guess.z), track.z[indices[lap]], ABSENT)
    return ShootingMesh(nodes=nodes, times=times[lap] - times[lap[0]], period=period).resampled(
        fates.finder.propagator, period
    )


def _followed(fates: BasinMapper, pair: np.ndarray) -> tuple[Path, np.ndarray]:
    """The path of the first state for as long as the second stays near it, and the pair at its end."""
    propagator = fates.finder.propagator
    (path,) = paths(fates.system, fates.settings, propagator.params, pair[:1], 0, _STEPS)
    times = path.t if len(path.t) else np.zeros(1)
    ends, slopes = propagator.advance(np.repeat(pair, len(times), axis=0), 0.0, np.tile(times, 2))
    ends = ends.reshape(2, len(times), -1)
    slopes = slopes[: len(times)]
    count = max(int(np.argmin(np.append(propagator.distance(*ends) < _APART * _scale(fates), False))), 1)
    return Path(t=times[:count], z=ends[0, :count], slope=slopes[:count]), ends[:, count - 1]


def _saddle(fates: BasinMapper, guess: Candidate, track: Path) -> _Edge | None:
    """What the guess refines to, if it has one unstable direction and borders on both basins."""
    propagator = fates.finder.propagator
    system = fates.system
    if guess.period is None:
        if (refined := refine_equilibrium(propagator, guess.z)) is None:
            return None
        z = refined[0]
        exponents = np.linalg.eigvals(refined[1]).real
        z = np.where(np.abs(z) < 1e-15 * propagator.scales, 0, z)
        period = np.nan
        points = system.to_values(system.wrapped(z[None]))
    else:
        try:
            mesh = closed(propagator, _last_lap(fates, track, guess, guess.period))
        except Unconverged:
            return None
        at_rest = is_point(propagator, mesh)
        if (at_rest and system.is_autonomous_flow) or (orbit := analyse(propagator, mesh)) is None:
            return None
        z = mesh.nodes[0]
        exponents = np.append(orbit.log_multipliers.real / orbit.period, [0.0] * system.is_autonomous_flow)
        points, period = (orbit.points[:1], np.nan) if at_rest else (orbit.points, orbit.period)
    if np.count_nonzero(exponents > 0) != 1:
        return None
    kicks = 1e-5 * _scale(fates) * propagator.scales * np.random.default_rng(0).normal(size=(16, system.size))
    beside = np.where(is_present(z), z + np.vstack([kicks, -kicks]), -30.0)
    if not np.isin([0, 1], fates.of(beside)).all():
        return None
    return _Edge(kind="equilibrium" if np.isnan(period) else "cycle", y=points, period=period, exponents=exponents)
