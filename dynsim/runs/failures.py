"""Saying where a member that failed met a NaN, and in which state's rate."""

from dataclasses import dataclass

import numpy as np
from jax import Array

from dynsim.core.batches import in_blocks
from dynsim.core.ensemble import Ensemble
from dynsim.core.members import Columns
from dynsim.core.params import Time
from dynsim.core.status import Status
from dynsim.core.tracing.zeros import Span, compiled_function
from dynsim.engine.equations import Context, Equations
from dynsim.engine.job import Member
from dynsim.engine.methods.method import Point
from dynsim.engine.observers import FOREVER, Final
from dynsim.engine.scheduler import Task
from dynsim.engine.settings import Settings

_MOST_STEPS = 10**7
_MOST_NAMED = 8
_LOOKS_AHEAD = np.append(0, np.geomspace(1e-17, 1e-3, 57))
"""As shares of the time elapsed."""


@dataclass(frozen=True)
class _LastPoint(Final):
    def report(self, point: Point, observer_state: Time, context: Context) -> dict[str, Array]:
        return super().report(point, observer_state, context) | {"t": point.t}


def failure_place(ensemble: Ensemble, settings: Settings, z: np.ndarray, params: Columns, span: Span) -> str:
    """A sentence on the one member that starts at the row `z`. Empty if it does not fail when it is run again."""
    system = ensemble.system
    first, last = span
    settings = settings.with_steps(min(settings.max_steps, _MOST_STEPS))
    task = Task(equations=Equations(system), observer=_LastPoint(), settings=settings, params=ensemble.shared_params)
    reports = task.collect(Member(t=np.array([first]), z=z, params=params, own=np.clip([last], -FOREVER, FOREVER)))[0]
    if reports["status"][0] != Status.FAILED:
        return ""
    t = reports["t"][0]
    longest = _LOOKS_AHEAD[-1] if settings.dt is None else 2 * settings.dt / (abs(t - first) or 1.0)
    ahead = np.sign(last - first) * (abs(t - first) or 1.0) * _LOOKS_AHEAD * (longest / _LOOKS_AHEAD[-1])
    ahead = ahead[:1] if system.is_map else ahead
    y = system.to_values(reports["z"] + ahead[:, None] * np.nan_to_num(reports["slope"], posinf=0, neginf=0))
    own = {name: np.repeat(values, len(y), axis=0) for name, values in params.items()}
    rates = in_blocks(compiled_function(system), {" ": t + ahead, "": y} | own, ensemble.shared_params, len(y))

    scalars = {name: values[0] for name, values in params.items() if values.ndim == 1}
    values = {"t": t, **dict(zip(system.states[:_MOST_NAMED], y[0], strict=False)), **scalars}
    place = ", ".join(f"{name} = {value:.6g}" for name, value in values.items())
    quantity = "next value" if system.is_map else "rate"
    for row, column in np.argwhere(~np.isfinite(rates))[:1]:
        what = "NaN" if np.isnan(rates[row, column]) else "infinite"
        where = "just beyond" if row else "at"
        return f"The first to fail found the {quantity} of '{system.states[column]}' to be {what} {where} {place}."
    if system.is_map:
        for column in np.flatnonzero(np.array(system.logarithmic) & (rates[0] < 0))[:1]:
            return f"The first to fail took the positive state '{system.states[column]}' below 0 from {place}."
        return f"The first to fail stopped at {place}."
    steepest = np.abs(reports["slope"][0] / system.scales(np.abs(reports["z"][0]))).argmax()
    return f"The first to fail stopped at {place}, where '{system.states[steepest]}' changes too abruptly."
