"""Saying where a member that failed met a NaN, and in which state's rate."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jax import Array

from dynsim.core.batches import STATE_KEY, TIME_KEY, compiled_function, in_blocks
from dynsim.core.ensemble import Ensemble
from dynsim.core.members import Columns
from dynsim.core.params import Time
from dynsim.core.status import Status
from dynsim.core.system import System
from dynsim.core.tracing.probes import Span
from dynsim.engine.equations import Context, Equations
from dynsim.engine.job import Member
from dynsim.engine.methods.base import Point
from dynsim.engine.observers import FOREVER, Final
from dynsim.engine.scheduler import Task
from dynsim.engine.settings import Settings

_MOST_STEPS = 10**7
"""The budget for running the member again, which only adds a sentence to a warning."""

_MOST_NAMED = 8
"""The states whose values that sentence gives, so that it stays readable."""

_FARTHEST_LOOK_AHEAD = 1e-3
"""As a share of the time elapsed. Under error control a member stalls very near to what stops it."""

_LOOKS_AHEAD = np.append(0, np.geomspace(1e-17, _FARTHEST_LOOK_AHEAD, 57))
"""Where the rates are tried, as shares of the time elapsed: four to a decade, from below the rounding of a time."""

_FIXED_STEPS_AHEAD = 2
"""On fixed steps the fault lies within the next one, so the looks are stretched to cover that and more."""


class _PointOfFailure(NamedTuple):
    """The last point that a member reached, on the host."""

    t: float
    z: np.ndarray
    slope: np.ndarray


@dataclass(frozen=True)
class _LastPoint(Final):
    """It reports the time as well."""

    def report(self, point: Point, observer_state: Time, context: Context) -> dict[str, Array]:
        return super().report(point, observer_state, context) | {"t": point.t}


def failure_place(ensemble: Ensemble, settings: Settings, z: np.ndarray, params: Columns, span: Span) -> str:
    """A sentence on one member that failed. Empty if it does not fail when it is run again.

    Args:
        ensemble: The members that it is one of.
        settings: Those that it ran with.
        z: Its start, as a matrix of one row of coordinates.
        params: Its own parameters, each with one row.
        span: The first and the last time of its run.
    """
    system = ensemble.system
    end = _last_point(ensemble, settings, z, params, span)
    if end is None:
        return ""

    # The step that failed was not taken, so follow the last slope for a little way.
    ahead = np.zeros(1) if system.is_map else _times_ahead(end.t, span, settings.dt)
    y = system.to_values(end.z + ahead[:, None] * np.nan_to_num(end.slope, posinf=0, neginf=0))
    own = {name: np.repeat(values, len(y), axis=0) for name, values in params.items()}
    rates = in_blocks(
        compiled_function(system), {TIME_KEY: end.t + ahead, STATE_KEY: y} | own, ensemble.shared_params, len(y)
    )

    return f"The first to fail {_what_happened(system, end, rates, _place(system, end.t, y[0], params))}."


def _last_point(
    ensemble: Ensemble, settings: Settings, z: np.ndarray, params: Columns, span: Span
) -> _PointOfFailure | None:
    first, last = span
    task = Task(
        equations=Equations(ensemble.system),
        observer=_LastPoint(),
        settings=settings.with_steps(min(settings.max_steps, _MOST_STEPS)),
        params=ensemble.shared_params,
    )
    member = Member(t=np.array([first]), z=z, params=params, own=np.clip([last], -FOREVER, FOREVER))
    reports, _, _ = task.collect(member)
    if reports["status"][0] != Status.FAILED:
        return None
    return _PointOfFailure(t=reports["t"][0], z=reports["z"][0], slope=reports["slope"][0])


def _times_ahead(t: float, span: Span, dt: float | None) -> np.ndarray:
    """Offsets from `t` in the direction of the run, of which the first is 0."""
    first, last = span
    elapsed = abs(t - first) or 1.0
    farthest = _FARTHEST_LOOK_AHEAD if dt is None else _FIXED_STEPS_AHEAD * dt / elapsed
    return np.sign(last - first) * elapsed * _LOOKS_AHEAD * (farthest / _FARTHEST_LOOK_AHEAD)


def _place(system: System, t: float, y: np.ndarray, params: Columns) -> str:
    states = dict(zip(system.states[:_MOST_NAMED], y, strict=False))
    scalars = {name: values[0] for name, values in params.items() if values.ndim == 1}
    return ", ".join(f"{name} = {value:.6g}" for name, value in {"t": t, **states, **scalars}.items())


def _what_happened(system: System, end: _PointOfFailure, rates: np.ndarray, place: str) -> str:
    """The `rates` have a row for the last point, and then one for each look ahead."""
    faults = np.argwhere(~np.isfinite(rates))
    if len(faults):
        look, state = faults[0]
        quantity = "next value" if system.is_map else "rate"
        fault = "NaN" if np.isnan(rates[look, state]) else "infinite"
        where = "just beyond" if look else "at"
        return f"found the {quantity} of '{system.states[state]}' to be {fault} {where} {place}"

    if not system.is_map:
        steepest = np.abs(end.slope / system.scales(np.abs(end.z))).argmax()
        return f"stopped at {place}, where '{system.states[steepest]}' changes too abruptly"

    negative = np.flatnonzero(np.array(system.logarithmic) & (rates[0] < 0))
    if len(negative):
        return f"took the positive state '{system.states[negative[0]]}' below 0 from {place}"
    return f"stopped at {place}"
