"""A periodic orbit from a guess."""

import dataclasses
import math
from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple, Unpack

import numpy as np
from numpy.typing import ArrayLike

from dynsim.core.checks import real_array, real_number
from dynsim.core.errors import DynsimError
from dynsim.core.messages import Message, either, option, sentences
from dynsim.core.model import Model
from dynsim.core.room import require_memory
from dynsim.core.state_space import is_present
from dynsim.core.states import ordered_state, single_state
from dynsim.core.system import System
from dynsim.core.tracing.traits import traits_of
from dynsim.core.verbs import verb
from dynsim.engine.progress import progress_bar
from dynsim.engine.settings import Options, Settings
from dynsim.runs.provenance import provenance
from dynsim.simulation.known_orbits import Invariant
from dynsim.stability.orbits.given import node_times, nodes_of, refinement_settings
from dynsim.stability.orbits.guesses import whole_periods
from dynsim.stability.orbits.identity import is_point
from dynsim.stability.orbits.mesh import LEAST_SEGMENTS, ShootingMesh
from dynsim.stability.orbits.orbit import PeriodicOrbit, analyse
from dynsim.stability.orbits.recurrence import Path, paths, returns
from dynsim.stability.orbits.reversal import reversed_flow
from dynsim.stability.orbits.shooting import Unconverged, closed
from dynsim.stability.variational.propagator import Propagator

_PATH_STEPS = (1024, 32_768)
"""How far an unforced flow is followed in search of a return: a short way first, since that serves most orbits."""
_PATH_PERIODS = 64
"""The same for a forced flow or a map, in forcing periods."""
_PATH_RTOL = 1e-9
"""Enough for a guess at the period."""
_EARLY_STEPS = 64
"""Without a period, so many steps of an unforced flow set the scales."""
_PERIOD_RANGE = 2
"""A return is tried beside a given period if it lies within this factor of it."""
_SAME_DURATION = 1e-3
"""Guessed periods that differ by less than this share would lead to the same orbit."""
_SETTLED_MISS = 0.05
"""The end of a path is tried as a guess if it came back to within this share of its range."""

_MOST_UNKNOWNS = 900
"""Of a guess all along an orbit. The dense solve in each Newton step grows with their cube."""
_FLOW_THINNING = 4
"""A flow gets this many times fewer, since each of its segments must be integrated too."""
_ITERATE_ROUNDING = 1e-6
"""A node's time this little below a whole iterate stands for that iterate."""
_BYTES_PER_VALUE = 32.0
"""Four floats, for the copies that are made of each coordinate at each forcing period."""

_NEAR = 0.1
"""An orbit that passes this close to the guess, in scales, ends the search for a nearer one."""
_DISTANCE_SAMPLES = 512
"""The states of an unforced flow's orbit from which that distance is measured."""


class _Attempt(NamedTuple):
    """A mesh, before or after Newton's method, and the propagator in whose scales it is measured."""

    propagator: Propagator
    mesh: ShootingMesh


@verb
def periodic_orbit(
    model: Model,
    guess: Mapping[str, float] | ArrayLike | Invariant,
    period: float | None = None,
    **options: Unpack[Options],
) -> PeriodicOrbit:
    """The periodic orbit, stable or not, that passes near `guess`, with its Floquet multipliers.

    Args:
        model: A flow, forced or not, or a map.
        guess: A state, for a forced model at t = 0. An orbit so unstable that no trajectory stays near it needs a
            guess all along it: rows of states evenly spaced over `period`, or the orbit for similar parameters.
        period: A guess too. Without it, the trajectory's returns to the state suggest one.
        rtol: The relative error allowed in a step: 1e-12.
        precision: Only 'float64', which Newton's method needs.
        **options: The shared options.

    Returns:
        A `PeriodicOrbit`, with its least period. An unforced flow's is never an equilibrium. If no orbit is found,
        a `DynsimError` says why.

    Example:
        The shortest orbit of the Lorenz system, whose period Viswanath (2003) gives as 1.5586522.

        >>> orbit = ds.periodic_orbit(ds.models.lorenz, {"x": -13.76, "y": -19.58, "z": 27}, period=1.56)
        >>> round(orbit.period, 6), orbit.stable
        (1.558652, False)
    """
    settings = refinement_settings("periodic_orbit", model, options)
    system = System.of(model)
    nodes, shares = _nodes(system, guess)
    if period is None and len(nodes) > 1:
        period = _implied_period(system, guess, len(nodes))
    if period is not None:
        period = _checked_period(model, period)

    start = nodes[0]
    outcomes = _AttemptOutcomes(start)
    with progress_bar("Converging", None, shown=settings.progress):
        if period is not None and len(nodes) > 1:
            outcomes.try_until_closed([_attempt_along(model, settings, nodes, shares, period)])
        if not outcomes.closed:
            outcomes.try_until_closed(_attempts_from(model, settings, start, period))
            if not system.is_map and min(outcomes.closed, default=np.inf) > _NEAR:
                backwards = _attempts_from(reversed_flow(model), settings, start, period)
                outcomes.try_until_closed(backwards, forwards=model)

        for distance in sorted(outcomes.closed):
            propagator, mesh = outcomes.closed[distance]
            orbit = analyse(propagator, mesh)
            if orbit is not None:
                attributes = provenance("periodic_orbit", model, settings, propagator.choice)
                return dataclasses.replace(orbit, attrs=attributes)
    raise _not_found(model, outcomes.failure())


def _not_found(model: Model, reason: str) -> DynsimError:
    better_guess = Message(
        "Start nearer to the orbit, give its rough ",
        option("period"),
        either(python=", or give states all along it", shell=""),
        ".",
    )
    no_guess = either(python="ds.periodic_orbits", shell="--search 1") + " searches without a guess."
    return DynsimError(
        f"No periodic orbit of model '{model.name}' was found: {reason}.", remedy=sentences(better_guess, no_guess)
    )


def _nodes(system: System, guess: Mapping[str, float] | ArrayLike | Invariant) -> tuple[np.ndarray, np.ndarray]:
    """The guessed coordinates, and their shares of the period."""
    if isinstance(guess, Invariant):
        return nodes_of(system, guess)
    values = real_array(ordered_state(system, guess), option("guess"))
    if isinstance(guess, Mapping):
        values = values.T
    rows = list(values) if values.ndim == 2 and len(values) else [values]
    states = np.array([single_state(system, row, option("guess")) for row in rows])
    return system.to_coordinates(states), np.arange(len(states)) / len(states)


def _implied_period(system: System, guess: object, count: int) -> float:
    """The period that a guess of `count` states brings with it."""
    if isinstance(guess, Invariant):
        if guess.period is not None:
            return guess.period
    elif system.is_map:
        return count
    raise DynsimError("A guess of several states needs the " + option("period") + " over which they are evenly spaced.")


def _checked_period(model: Model, period: float) -> float:
    """For a forced flow or a map, the whole multiple of the forcing period that it stands for."""
    system = System.of(model)
    period = real_number(period, option("period"), positive=True)
    if system.is_autonomous_flow:
        return period
    forcing = traits_of(model).period
    period = float(whole_periods(system, period, forcing))
    require_memory(_BYTES_PER_VALUE * system.size * period / forcing, "Give a shorter " + option("period") + ".")
    return period


class _AttemptOutcomes:
    """What has come of the attempts so far."""

    def __init__(self, start: np.ndarray) -> None:
        self.start = start
        self.closed: dict[float, _Attempt] = {}
        """Orbits by their distance from the start."""
        self.residuals: list[float] = []
        self.met_equilibrium = False

    def try_until_closed(self, attempts: Iterable[_Attempt], forwards: Model | None = None) -> None:
        """Take `attempts` in turn. If they run backwards in time, `forwards` is the model itself."""
        for propagator, guess in attempts:
            try:
                mesh = closed(propagator, guess)
            except Unconverged as failure:
                self.residuals.append(failure.residual)
                continue
            if propagator.system.is_autonomous_flow and is_point(propagator, mesh):
                self.met_equilibrium = True
                continue

            distance = self._distance_from_start(propagator, mesh)
            if forwards is not None:
                propagator = Propagator(forwards, propagator.settings, propagator.scales)
                mesh = mesh.reversed()
            self.closed.setdefault(distance, _Attempt(propagator=propagator, mesh=mesh))
            return

    def _distance_from_start(self, propagator: Propagator, mesh: ShootingMesh) -> float:
        """In the scales of the first orbit that closed, so that all distances compare."""
        if propagator.system.is_autonomous_flow:
            points = mesh.states_at(propagator, mesh.period / _DISTANCE_SAMPLES * np.arange(_DISTANCE_SAMPLES))
        else:
            points = mesh.stroboscopic_states(propagator)
        first = next((attempt.propagator for attempt in self.closed.values()), propagator)
        return float(np.nanmin(first.distance(points, self.start)))

    def failure(self) -> str:
        """Why there is no orbit to return."""
        residual = min(self.residuals, default=np.inf)
        if self.closed:
            return "Newton's method closed one, but the model has no finite derivative along it"
        if self.met_equilibrium:
            return "Newton's method closed the gaps (residual 0) only by shrinking the orbit to an equilibrium"
        if not self.residuals:
            return "the trajectory never came back towards the guess, so there was no residual to reduce"
        if np.isinf(residual):
            return "the trajectory from the guess could not be integrated for a period, so its residual is infinite"
        return f"Newton's method stalled at a residual of {residual:.2g}, relative to the states' sizes"


def _attempt_along(model: Model, settings: Settings, nodes: np.ndarray, shares: np.ndarray, period: float) -> _Attempt:
    """The mesh through guesses all along an orbit, or through as many as Newton's method can afford."""
    system = System.of(model)
    times = node_times(system, shares, period)
    most_nodes = _MOST_UNKNOWNS // system.size
    if system.is_map:
        times = np.floor(times + _ITERATE_ROUNDING)
    else:
        most_nodes //= _FLOW_THINNING

    times, kept = np.unique(times, return_index=True)
    every = math.ceil(len(times) / max(most_nodes, LEAST_SEGMENTS))
    mesh = ShootingMesh(nodes=nodes[kept][::every], times=times[::every], period=period)
    return _Attempt(propagator=Propagator.along(model, settings, nodes), mesh=mesh)


def _attempts_from(model: Model, settings: Settings, start: np.ndarray, period: float | None) -> Iterator[_Attempt]:
    """Meshes from one state for Newton's method, likeliest first."""
    system = System.of(model)
    tried: list[float] = []
    for length in _PATH_STEPS if system.is_autonomous_flow else (_PATH_PERIODS,):
        propagator, path = _pilot_path(model, settings, start, period, length)
        weights = is_present(start) / propagator.scales
        return_times = [guess.time for guess in returns(system, path, weights)]
        for duration in _durations(propagator, return_times, period):
            if not np.isclose(tried, duration, rtol=_SAME_DURATION, atol=0).any():
                tried.append(duration)
                yield _Attempt(propagator=propagator, mesh=ShootingMesh.along(propagator, start, duration))
        if len(path.t) <= length:  # it ended early
            return

        # A stable orbit draws the trajectory nearer than the guess was.
        for guess in returns(system, path.reversed(), weights)[:1]:
            if guess.miss < _SETTLED_MISS and (period is None or _is_roughly(guess.time, period)):
                yield _Attempt(propagator=propagator, mesh=ShootingMesh.along(propagator, path.z[-1], guess.time))


def _pilot_path(
    model: Model, settings: Settings, start: np.ndarray, period: float | None, length: int
) -> tuple[Propagator, Path]:
    """`start` and up to `length` points after it, with a propagator in the scales of the early ones."""
    system = System.of(model)
    params = {name: np.asarray(value) for name, value in model.params.items()}
    rough = dataclasses.replace(settings, rtol=max(settings.rtol, _PATH_RTOL))
    (path,) = paths(system, rough, params, start[None], skip=0, count=length)

    # The guess sets the scales, lest a trajectory that runs away from an unstable orbit should.
    early_count = _EARLY_STEPS if system.is_autonomous_flow else 1
    early = path.z[:early_count] if period is None else path.z[path.t <= period]
    propagator = Propagator.along(model, settings, np.vstack([start, early]))
    slopes = np.vstack([propagator.field_at(start[None]), path.slope])
    return propagator, Path(t=np.append(0, path.t), z=np.vstack([start, path.z]), slope=slopes)


def _durations(propagator: Propagator, return_times: list[float], period: float | None) -> list[float]:
    """The periods to try, likeliest first."""
    if propagator.system.is_autonomous_flow:
        if period is None:
            return return_times
        return [period, *(time for time in return_times if _is_roughly(time, period))]
    if period is None:
        return [*return_times[:1], propagator.traits.period, *return_times[1:]]
    return [period]


def _is_roughly(time: float, period: float) -> bool:
    return 1 / _PERIOD_RANGE < time / period < _PERIOD_RANGE
