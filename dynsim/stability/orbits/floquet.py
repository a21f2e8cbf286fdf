"""Floquet multipliers of every member of an ensemble."""

import math
import operator
from typing import Unpack

import jax
import numpy as np
import xarray as xr

from dynsim.core.checks import real_number, transient_length, whole_number
from dynsim.core.ensemble import Ensemble, MembersLike
from dynsim.core.errors import DynsimError
from dynsim.core.messages import option
from dynsim.core.model import Model
from dynsim.core.section import Section
from dynsim.core.status import Status
from dynsim.core.tracing.traits import check_members
from dynsim.core.verbs import verb
from dynsim.engine.equations import Equations
from dynsim.engine.job import Member
from dynsim.engine.observers import Final
from dynsim.engine.progress import Advance
from dynsim.engine.scheduler import Task
from dynsim.engine.settings import BulkOptions, Settings
from dynsim.engine.sources import EnsembleSource
from dynsim.numerics.multipliers import DOUBTFUL, graded_log_eigenvalues, margin, multipliers_from
from dynsim.runs.run import run_whole
from dynsim.runs.work import STATUS, Call, ChunkResult, Column, Work
from dynsim.simulation.simulate import DEFAULT_MAX_STEPS
from dynsim.stability.orbits.guesses import SectionReturns, section_for, whole_periods
from dynsim.stability.orbits.single_shooting import SingleShooting
from dynsim.stability.variational.frames import switches
from dynsim.stability.variational.propagator import require_float64

_STEPS_PER_LAP = 20_000
_NAMES = ("multipliers", "log_multipliers", "multiplier", "period", "stable", "unstable", "trivial_error")


@verb
def floquet(
    model: Model,
    members: MembersLike,
    period: float | None = None,
    *,
    section: Section | None = None,
    crossings: int = 1,
    transient: float = 0.0,
    **options: Unpack[BulkOptions],
) -> xr.Dataset:
    """The periodic orbit near each member's start, stable or not, and its Floquet multipliers.

    The orbit closes after `crossings` forcing periods, iterates of a map, or returns of an unforced flow to
    `section`, unless its rough `period` is given. A `transient` first lets the start approach a stable orbit.

    Returns `multipliers`, `log_multipliers`, the orbit's `state` and `period`, `stable` and `unstable` (a
    neutral orbit is neither), `trivial_error` and `status`. `rtol` defaults to 1e-10.
    """
    ensemble = Ensemble(model, members)
    ensemble.reserve(*_NAMES)
    system = ensemble.system
    crossings = whole_number(crossings, option("crossings"))
    settings = Settings.of(
        "floquet", system, options, max_steps=_STEPS_PER_LAP * crossings, rtol=1e-10, known=BulkOptions
    )
    require_float64(settings)
    if period is not None and (section is not None or crossings > 1):
        raise DynsimError("`period` already says where the orbit closes. Leave out `section` and `crossings`.")
    period = None if period is None else real_number(period, option("period"), positive=True)
    transient = transient_length(transient)
    check_members(ensemble)
    guesses = _Guesses(ensemble, settings, section_for(system, section), options.get("max_steps") or DEFAULT_MAX_STEPS)
    size = system.size - system.is_autonomous_flow
    noise = math.sqrt(settings.rtol) if switches(model) else 3 * settings.rtol

    def compute(members: range, advance: Advance) -> ChunkResult:
        starts, durations, status = guesses.of(
            EnsembleSource(ensemble, members).members(), period, crossings, transient
        )
        laps = SingleShooting(ensemble.model, settings, ensemble.shared_params, starts, durations)
        closed = laps.closed()
        status = np.where(status == Status.OK, closed.status, status).astype(np.int8)
        rows: slice | np.ndarray = slice(None)
        if not (good := status == Status.OK).all():
            rows = good
            closed = jax.tree.map(operator.itemgetter(good), closed)
        logs = np.full((len(members), size), complex(np.nan, np.nan))
        states = np.full((len(members), system.size), np.nan)
        periods, errors = np.full((2, len(members)), np.nan)
        logs[rows] = graded_log_eigenvalues(closed.growth, closed.mixing)
        states[rows] = system.to_values(system.wrapped(closed.z))
        periods[rows] = closed.period
        errors[rows] = closed.trivial_error
        leading = logs.real[:, :1].max(axis=1, initial=-np.inf)
        judged = errors < DOUBTFUL
        margins = margin(np.maximum(errors, noise))
        verdicts = {"stable": judged & (leading < -margins), "unstable": judged & (leading > margins)}
        arrays = {"multipliers": multipliers_from(logs), "log_multipliers": logs, "state": states, "period": periods}
        advance(len(members))
        return ChunkResult(arrays | verdicts | {"trivial_error": errors, "status": status}, laps.choice)

    columns = {
        **dict.fromkeys(("multipliers", "log_multipliers"), Column(complex, {"multiplier": size})),
        "state": Column(float, {"variable": system.size}),
        "period": Column(float),
        **dict.fromkeys(("stable", "unstable"), Column(bool)),
        "trivial_error": Column(float),
        "status": STATUS,
    }
    arguments = {"period": period, "section": section, "crossings": crossings, "transient": transient}
    return run_whole(
        Call(verb="floquet", ensemble=ensemble, settings=settings, arguments=arguments, fewest=256, most=2**15),
        options,
        Work(label="Closing orbits", columns=columns, compute=compute),
        xr.Dataset(coords={"variable": list(system.states)}, attrs={"transient": transient}),
        "no periodic orbit was closed: start nearer to one, or let a `transient` pass",
    )


class _Guesses:
    """Members' starts and periods for Newton's method."""

    def __init__(self, ensemble: Ensemble, settings: Settings, section: Section | None, budget: float) -> None:
        self.ensemble = ensemble
        system = ensemble.system
        params = ensemble.shared_params
        self.returns = SectionReturns(
            system=system,
            settings=settings.with_steps(budget),
            params=params,
            section=section,
            patience=settings.max_steps,
        )
        self.task = Task(equations=Equations(system), observer=Final(), settings=self.returns.settings, params=params)

    def of(
        self, members: Member, period: float | None, crossings: int, transient: float
    ) -> tuple[Member, np.ndarray, np.ndarray]:
        """The members at their guesses, the periods, and how that went. One without a guess has the period 0."""
        system = self.ensemble.system
        count = len(np.asarray(members.t))
        status = np.full(count, Status.OK.value)
        waits = np.full(count, transient)
        if not system.is_autonomous_flow:
            forcing = self.ensemble.forcing_periods(members.params, count)
            periods = crossings * forcing if period is None else whole_periods(system, period, forcing)
            waits = np.ceil(transient / forcing) * forcing
        elif period is None:
            times, z, status = self.returns.of(members, crossings + 1, transient)
            periods = np.nan_to_num(times[:, -1] - times[:, 0])
            waits = np.zeros(count)
            members = members._replace(z=np.where(status[:, None] == Status.OK, z[:, 0], members.z))
        else:
            periods = np.full(count, period)
        if system.is_autonomous_flow and switches(self.ensemble.model):
            waits = waits + 0.0618 * periods  # a section or a round start often lies on the jump itself
        if waits.any():
            reports = self.task.collect(members._replace(own=waits))[0]
            members = members._replace(z=reports["z"])
            status = np.where(status == Status.OK, reports["status"], status)
        return members, np.where(status == Status.OK, periods, 0), status
