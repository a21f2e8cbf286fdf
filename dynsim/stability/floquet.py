"""Floquet multipliers of every member of an ensemble."""

import math
import operator
from typing import Unpack

import jax
import numpy as np
import xarray as xr

from dynsim.core.checks import real_number, require_memory, whole_number
from dynsim.core.ensemble import Ensemble, MembersLike
from dynsim.core.errors import DynsimError
from dynsim.core.model import Model
from dynsim.core.section import Section
from dynsim.core.status import Status, warn_of_trouble
from dynsim.core.traits import check_members
from dynsim.engine.equations import Equations
from dynsim.engine.job import Member
from dynsim.engine.observers import Final
from dynsim.engine.progress import progress_bar
from dynsim.engine.provenance import provenance
from dynsim.engine.scheduler import Task
from dynsim.engine.settings import Options, Settings
from dynsim.simulation.bulk import labelled, labelled_status, members_at
from dynsim.simulation.simulate import DEFAULT_MAX_STEPS
from dynsim.stability.frames import switches
from dynsim.stability.guesses import Returns, section_for, whole_periods
from dynsim.stability.laps import Laps
from dynsim.stability.multipliers import DOUBTFUL, graded_log_eigenvalues, margin, multipliers_from
from dynsim.stability.variational import require_float64

_STEPS_PER_LAP = 20_000
_NAMES = ("multipliers", "log_multipliers", "multiplier", "period", "stable", "unstable", "trivial_error")


def floquet(
    model: Model,
    members: MembersLike,
    period: float | None = None,
    *,
    section: Section | None = None,
    crossings: int = 1,
    transient: float = 0.0,
    **options: Unpack[Options],
) -> xr.Dataset:
    """The periodic orbit near each member's start, stable or not, and its Floquet multipliers.

    The orbit closes after `crossings` forcing periods, iterates of a map, or returns of an unforced flow to
    `section`, unless its rough `period` is given. A `transient` first lets the start approach a stable orbit.

    Returns `multipliers`, `log_multipliers`, the orbit's `state` and `period`, `stable` and `unstable` (a
    neutral orbit is neither), `trivial_error` and `status`. `rtol` defaults to 1e-10.
    """
    ensemble = Ensemble(model, members)
    ensemble.reserve(*_NAMES)
    system, count, crossings = ensemble.system, ensemble.count, whole_number(crossings, "`crossings`")
    settings = Settings.of("floquet", system, options, max_steps=_STEPS_PER_LAP * crossings, rtol=1e-10)
    require_float64(settings)
    if period is not None and (section is not None or crossings > 1):
        raise DynsimError("`period` already says where the orbit closes. Leave out `section` and `crossings`.")
    period = None if period is None else real_number(period, "`period`", positive=True)
    if (transient := real_number(transient, "`transient`")) < 0:
        raise DynsimError(f"`transient` is a length of time, but is {transient:g}. Give 0 or more.")
    require_memory(count * (40.0 * system.size + 19) + ensemble.coordinate_bytes, "Use fewer members.")
    ensemble.check_starts()
    check_members(ensemble)
    guesses = _Guesses(ensemble, settings, section_for(system, section), options.get("max_steps") or DEFAULT_MAX_STEPS)

    logs = np.full((count, system.size - system.is_autonomous_flow), complex(np.nan, np.nan))
    states, (periods, errors) = np.full((count, system.size), np.nan), np.full((2, count), np.nan)
    status, choice = np.empty(count, np.int8), None
    with progress_bar("Closing orbits", count, shown=settings.progress) as advance:
        for block in ensemble.blocks():
            starts, durations, status[block] = guesses.of(members_at(ensemble, block), period, crossings, transient)
            laps = Laps(ensemble.model, settings, ensemble.shared_params, starts, durations)
            closed, choice = laps.closed(), laps.choice
            status[block] = np.where(status[block] == Status.OK, closed.status, status[block])
            rows: slice | np.ndarray = slice(block[0], block[-1] + 1)
            if not (good := status[rows] == Status.OK).all():
                rows, closed = block[good], jax.tree.map(operator.itemgetter(good), closed)
            logs[rows] = graded_log_eigenvalues(closed.growth, closed.mixing)
            states[rows] = system.to_values(system.wrapped(closed.z))
            periods[rows], errors[rows] = closed.period, closed.trivial_error
            advance(len(block))
    warn_of_trouble(status, "no periodic orbit was closed: start nearer to one, or let a `transient` pass")

    assert choice is not None
    leading, judged = logs.real[:, :1].max(axis=1, initial=-np.inf), errors < DOUBTFUL
    margins = margin(np.maximum(errors, math.sqrt(settings.rtol) if switches(model) else 3 * settings.rtol))
    return xr.Dataset(
        {
            "multipliers": labelled(ensemble, multipliers_from(logs), "multiplier"),
            "log_multipliers": labelled(ensemble, logs, "multiplier"),
            "state": labelled(ensemble, states, "variable"),
            "period": labelled(ensemble, periods),
            "stable": labelled(ensemble, judged & (leading < -margins)),
            "unstable": labelled(ensemble, judged & (leading > margins)),
            "trivial_error": labelled(ensemble, errors),
            "status": labelled_status(ensemble, status),
        },
        coords={**ensemble.coordinates(), "variable": list(system.states)},
        attrs=provenance("floquet", ensemble.model, settings, choice, ensemble.varying) | {"transient": transient},
    )


class _Guesses:
    """Members' starts and periods for Newton's method."""

    def __init__(self, ensemble: Ensemble, settings: Settings, section: Section | None, budget: float) -> None:
        self.ensemble, system, params = ensemble, ensemble.system, ensemble.shared_params
        self.returns = Returns(system, settings.with_steps(budget), params, section, settings.max_steps)
        self.task = Task(Equations(system), Final(), self.returns.settings, params)

    def of(
        self, members: Member, period: float | None, crossings: int, transient: float
    ) -> tuple[Member, np.ndarray, np.ndarray]:
        """The members at their guesses, the periods, and how that went. One without a guess has the period 0."""
        system, count = self.ensemble.system, len(np.asarray(members.t))
        status, waits = np.full(count, Status.OK.value), np.full(count, transient)
        if not system.is_autonomous_flow:
            forcing = self.ensemble.forcing_periods(members.params, count)
            periods = crossings * forcing if period is None else whole_periods(system, period, forcing)
            waits = np.ceil(transient / forcing) * forcing
        elif period is None:
            times, z, status = self.returns.of(members, crossings + 1, transient)
            periods, waits = np.nan_to_num(times[:, -1] - times[:, 0]), np.zeros(count)
            members = members._replace(z=np.where(status[:, None] == Status.OK, z[:, 0], members.z))
        else:
            periods = np.full(count, period)
        if system.is_autonomous_flow and switches(self.ensemble.model):
            waits = waits + 0.0618 * periods  # a section or a round start often lies on the jump itself
        if waits.any():
            reports = self.task.collect(members._replace(own=waits))[0]
            members, status = members._replace(z=reports["z"]), np.where(status == Status.OK, reports["status"], status)
        return members, np.where(status == Status.OK, periods, 0), status
