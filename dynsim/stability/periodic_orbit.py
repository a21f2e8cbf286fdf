"""A periodic orbit from a guess."""

import dataclasses
from collections.abc import Iterator, Mapping
from typing import Unpack

import numpy as np
from numpy.typing import ArrayLike

from dynsim.core.checks import real_number
from dynsim.core.ensemble import single_state
from dynsim.core.errors import DynsimError
from dynsim.core.model import Model, require_model
from dynsim.core.system import ABSENT, System
from dynsim.core.traits import traits_of
from dynsim.engine.progress import progress_bar
from dynsim.engine.provenance import provenance
from dynsim.engine.settings import Options, Settings
from dynsim.stability.orbit import PeriodicOrbit, analyse
from dynsim.stability.recurrence import Path, paths, returns
from dynsim.stability.shooting import is_point, refine_loop
from dynsim.stability.variational import REFINEMENT_RTOL, Propagator

_PATH_LENGTHS = (1024, 32_768)


def periodic_orbit(
    model: Model, guess: Mapping[str, float] | ArrayLike, period: float | None = None, **options: Unpack[Options]
) -> PeriodicOrbit:
    """The periodic orbit, stable or not, that passes near the state `guess`, with its Floquet multipliers.

    `period` is a guess too; without it, the trajectory's returns to `guess` suggest one. For a forced model
    `guess` is the state at t = 0 and the period is a multiple of the forcing's. The orbit comes back with
    its least period, and a flow's is never an equilibrium. `rtol` defaults to 1e-12.
    """
    system = System.of(require_model(model))
    settings = Settings.of("periodic_orbit", system, options, max_steps=100_000, rtol=REFINEMENT_RTOL)
    if settings.precision != "float64":
        raise DynsimError("Newton's method for an orbit needs float64. Leave `precision` out.")
    start = system.to_coordinates(single_state(system, guess, "`guess`"))
    period = None if period is None else _checked_period(model, real_number(period, "`period`", positive=True))

    at_rest = False
    with progress_bar("Converging", None, shown=settings.progress):
        for propagator, state, duration, backwards in _attempts(model, settings, start, period):
            loop = refine_loop(propagator, state, duration, backwards=backwards)
            if loop is not None and system.is_autonomous_flow and is_point(propagator, loop):
                at_rest = True
            elif loop is not None and (orbit := analyse(propagator, loop)) is not None:
                attributes = provenance("periodic_orbit", model, settings, propagator.choice)
                return dataclasses.replace(orbit, attrs=attributes)
    outcome = "led to an equilibrium, not to" if at_rest else "did not lead to"
    raise DynsimError(
        f"The guess {outcome} a periodic orbit of model '{model.name}'. Start nearer to the orbit, and give "
        "its rough `period`. ds.attractors finds stable cycles without a guess."
    )


def _checked_period(model: Model, period: float) -> float:
    forcing = traits_of(model).period
    if np.isinf(forcing):
        return period
    laps = round(period / forcing)
    if laps < 1 or abs(period / forcing - laps) > 0.1:
        raise DynsimError(
            f"An orbit of model '{model.name}' has a whole multiple of {forcing:.9g} as its period, not {period:g}."
        )
    return laps * forcing


def _attempts(
    model: Model, settings: Settings, start: np.ndarray, period: float | None
) -> Iterator[tuple[Propagator, np.ndarray, float, bool]]:
    """Starts, periods and directions of time for Newton's method, likeliest first."""
    system, forcing = System.of(model), traits_of(model).period
    params = {name: np.asarray(value) for name, value in model.params.items()}
    scouting = dataclasses.replace(settings, rtol=max(settings.rtol, 1e-9))
    tried: list[float] = []
    for length in _PATH_LENGTHS if system.is_autonomous_flow else (64,):
        (path,) = paths(system, scouting, params, start[None], 0, length)
        # The guess sets the scale, lest a trajectory that runs away from an unstable orbit should.
        early = path.z[path.t <= period] if period else path.z[: 64 if system.is_autonomous_flow else 1]
        sizes = Path(path.t, np.vstack([start, early]), path.slope).sizes()
        propagator = Propagator(model, settings, system.units(sizes))
        slope = propagator.advance(start[None], 0.0, 0.0)[1]
        path = Path(np.append(0, path.t), np.vstack([start, path.z]), np.vstack([slope, path.slope]))
        weights = (start > ABSENT / 2) / propagator.units
        found = [guess.time for guess in returns(system, path, weights)]
        if period is None:
            durations = found if system.is_autonomous_flow else [*found[:1], forcing, *found[1:]]
        else:
            durations = [period, *(time for time in found if system.is_autonomous_flow and 0.5 < time / period < 2)]
        for duration in durations:
            if not np.isclose(tried, duration, rtol=1e-3, atol=0).any():
                tried.append(duration)
                yield propagator, start, duration, False
                if duration == period and not system.is_map:
                    yield propagator, start, duration, True
        # A stable orbit draws the trajectory nearer than the guess was.
        if len(path.t) > length:
            for guess in returns(system, path.reversed(), weights)[:1]:
                if guess.miss < 0.05 and (period is None or 0.5 < guess.time / period < 2):
                    yield propagator, path.z[-1], guess.time, False
