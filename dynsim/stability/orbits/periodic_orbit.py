"""A periodic orbit from a guess."""

import dataclasses
from collections.abc import Iterator, Mapping
from typing import Unpack

import numpy as np
from numpy.typing import ArrayLike

from dynsim.core.checks import real_array, real_number
from dynsim.core.ensemble import ordered_state, single_state
from dynsim.core.errors import DynsimError
from dynsim.core.messages import option
from dynsim.core.model import Model
from dynsim.core.room import require_memory
from dynsim.core.system import System, is_present
from dynsim.core.tracing.traits import traits_of
from dynsim.core.verbs import verb
from dynsim.engine.progress import progress_bar
from dynsim.engine.settings import Options, Settings
from dynsim.runs.provenance import provenance
from dynsim.simulation.known_orbits import Invariant
from dynsim.stability.orbits.given import nodes_of, refinement_settings
from dynsim.stability.orbits.guesses import whole_periods
from dynsim.stability.orbits.orbit import PeriodicOrbit, analyse
from dynsim.stability.orbits.recurrence import Path, paths, returns
from dynsim.stability.orbits.reversal import reversed_flow
from dynsim.stability.orbits.shooting import ShootingMesh, Unconverged, closed, is_point
from dynsim.stability.variational.propagator import Propagator

_PATH_LENGTHS = (1024, 32_768)
_MOST_UNKNOWNS = 900
_NEAR = 0.1
"""An orbit that passes this close to the guess, in units, ends the search for a nearer one."""

Attempt = tuple[Propagator, ShootingMesh]


@verb
def periodic_orbit(
    model: Model,
    guess: Mapping[str, float] | ArrayLike | Invariant,
    period: float | None = None,
    **options: Unpack[Options],
) -> PeriodicOrbit:
    """The periodic orbit, stable or not, that passes near `guess`, with its Floquet multipliers.

    `guess` is a state, for a forced model at t = 0. `period` is a guess too; without it, the trajectory's
    returns to that state suggest one. An orbit so unstable that no trajectory stays near it needs a guess all
    along it: rows of states evenly spaced over `period`, or the orbit for similar parameters.

    The orbit comes back with its least period, and an unforced flow's is never an equilibrium. `rtol`
    defaults to 1e-12.
    """
    settings = refinement_settings("periodic_orbit", model, options)
    system = System.of(model)
    nodes, shares = _nodes(system, guess)
    if period is None and len(nodes) > 1:
        period = guess.period if isinstance(guess, Invariant) else len(nodes) if system.is_map else None
        if period is None:
            raise DynsimError("A guess of several states needs the `period` over which they are evenly spaced.")
    if period is not None:
        period = real_number(period, option("period"), positive=True)
        if not system.is_autonomous_flow:
            period = float(whole_periods(system, period, traits_of(model).period))
            require_memory(32.0 * system.size * period / traits_of(model).period, "Give a shorter `period`.")

    search = _Attempts(nodes[0])
    with progress_bar("Converging", None, shown=settings.progress):
        if period is not None and len(nodes) > 1:
            search.try_until_closed(_along(model, settings, nodes, shares, period))
        if not search.closed:
            search.try_until_closed(_attempts(model, settings, nodes[0], period))
            if not system.is_map and min(search.closed, default=np.inf) > _NEAR:
                search.try_until_closed(_attempts(reversed_flow(model), settings, nodes[0], period), forwards=model)
        for distance in sorted(search.closed):
            propagator, mesh = search.closed[distance]
            if (orbit := analyse(propagator, mesh)) is not None:
                return dataclasses.replace(
                    orbit, attrs=provenance("periodic_orbit", model, settings, propagator.choice)
                )
    raise DynsimError(
        f"No periodic orbit of model '{model.name}' was found: {search.failure()}. Start nearer to the orbit, give "
        "its rough `period`, or give states all along it. ds.periodic_orbits searches without a guess."
    )


def _nodes(system: System, guess: Mapping[str, float] | ArrayLike | Invariant) -> tuple[np.ndarray, np.ndarray]:
    """The guessed coordinates, and their shares of the period."""
    if isinstance(guess, Invariant):
        return nodes_of(system, guess)
    values = real_array(ordered_state(system, guess), option("guess"))
    rows = values.T if isinstance(guess, Mapping) else values
    states = [single_state(system, row, "`guess`") for row in (rows if rows.ndim == 2 and len(rows) else [rows])]
    return system.to_coordinates(np.array(states)), np.arange(len(states)) / len(states)


class _Attempts:
    """What has come of the attempts so far."""

    def __init__(self, start: np.ndarray) -> None:
        self.start = start
        self.closed: dict[float, Attempt] = {}
        """Orbits by their distance from the start."""
        self.residuals: list[float] = []
        self.at_rest = False

    def try_until_closed(self, attempts: Iterator[Attempt], forwards: Model | None = None) -> None:
        """Take `attempts` in turn. If they run backwards in time, `forwards` is the model itself."""
        for propagator, guess in attempts:
            try:
                mesh = closed(propagator, guess)
            except Unconverged as failure:
                self.residuals.append(failure.residual)
                continue
            if propagator.system.is_autonomous_flow and is_point(propagator, mesh):
                self.at_rest = True
                continue
            spacing = min(propagator.traits.period, mesh.period) / (512 if propagator.system.is_autonomous_flow else 1)
            points = mesh.at(propagator, spacing * np.arange(round(mesh.period / spacing)))[0]
            # The first orbit's units serve for both, so that their distances compare.
            ruler = next(iter(self.closed.values()), (propagator,))[0]
            distance = float(np.nanmin(ruler.distance(points, self.start)))
            if forwards is not None:
                propagator = Propagator(forwards, propagator.settings, propagator.scales)
                mesh = mesh.reversed()
            self.closed.setdefault(distance, (propagator, mesh))
            return

    def failure(self) -> str:
        residual = min(self.residuals, default=np.inf)
        if self.closed:
            return "Newton's method closed one, but the model has no finite derivative along it"
        if self.at_rest:
            return "Newton's method closed the gaps (residual 0) only by shrinking the orbit to an equilibrium"
        if not self.residuals:
            return "the trajectory never came back towards the guess, so there was no residual to reduce"
        if np.isinf(residual):
            return "the trajectory from the guess could not be integrated for a period, so its residual is infinite"
        return f"Newton's method stalled at a residual of {residual:.2g}, relative to the states' sizes"


def _along(model: Model, settings: Settings, nodes: np.ndarray, shares: np.ndarray, period: float) -> Iterator[Attempt]:
    """The loop through guesses all along an orbit, or through as many as Newton's method can afford."""
    system = System.of(model)
    times = (shares - shares[0] * system.is_autonomous_flow) * period
    times, kept = np.unique(np.floor(times + 1e-6) if system.is_map else times, return_index=True)
    every = -(-len(times) // max(_MOST_UNKNOWNS // system.size // (1 if system.is_map else 4), 12))
    yield (
        Propagator.along(model, settings, nodes),
        ShootingMesh(nodes=nodes[kept][::every], times=times[::every], period=period),
    )


def _attempts(model: Model, settings: Settings, start: np.ndarray, period: float | None) -> Iterator[Attempt]:
    """Loops from one state for Newton's method, likeliest first."""
    system = System.of(model)
    forcing = traits_of(model).period
    params = {name: np.asarray(value) for name, value in model.params.items()}
    scouting = dataclasses.replace(settings, rtol=max(settings.rtol, 1e-9))
    tried: list[float] = []
    for length in _PATH_LENGTHS if system.is_autonomous_flow else (64,):
        (path,) = paths(system, scouting, params, start[None], 0, length)
        # The guess sets the scale, lest a trajectory that runs away from an unstable orbit should.
        early = path.z[path.t <= period] if period else path.z[: 64 if system.is_autonomous_flow else 1]
        propagator = Propagator.along(model, settings, np.vstack([start, early]))
        slope = propagator.advance(start[None], 0.0, 0.0)[1]
        path = Path(t=np.append(0, path.t), z=np.vstack([start, path.z]), slope=np.vstack([slope, path.slope]))
        weights = is_present(start) / propagator.scales
        found = [guess.time for guess in returns(system, path, weights)]
        if period is None:
            durations = found if system.is_autonomous_flow else [*found[:1], forcing, *found[1:]]
        else:
            durations = [period, *(time for time in found if system.is_autonomous_flow and 0.5 < time / period < 2)]
        for duration in durations:
            if not np.isclose(tried, duration, rtol=1e-3, atol=0).any():
                tried.append(duration)
                yield propagator, ShootingMesh.along(propagator, start, duration)
        if len(path.t) <= length:
            return
        # A stable orbit draws the trajectory nearer than the guess was.
        for guess in returns(system, path.reversed(), weights)[:1]:
            if guess.miss < 0.05 and (period is None or 0.5 < guess.time / period < 2):
                yield propagator, ShootingMesh.along(propagator, path.z[-1], guess.time)
