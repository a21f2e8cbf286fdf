"""Where an ensemble crosses a section."""

import functools
import math
from typing import Unpack

import numpy as np
import xarray as xr

from dynsim.core.checks import real_number, transient_length, whole_number
from dynsim.core.ensemble import Ensemble, MembersLike
from dynsim.core.errors import DynsimError
from dynsim.core.messages import option
from dynsim.core.model import Model, require_model
from dynsim.core.section import Section, describe_section, surface_of
from dynsim.core.status import Status
from dynsim.core.system import System
from dynsim.core.verbs import verb
from dynsim.engine.equations import Equations
from dynsim.engine.job import Observer
from dynsim.engine.observers import Strobe
from dynsim.engine.progress import Advance
from dynsim.engine.scheduler import Results, Task
from dynsim.engine.settings import Settings, SteppedOptions
from dynsim.engine.sources import EnsembleSource
from dynsim.runs.run import Run
from dynsim.runs.work import STATUS, Call, ChunkResult, Column, Note, Work
from dynsim.simulation.bulk import guarded, without_overflow
from dynsim.simulation.crossings import Crossings
from dynsim.simulation.known_orbits import Invariant, start_of_lap
from dynsim.simulation.simulate import DEFAULT_MAX_STEPS

_PATIENCE = 100_000
"""Without `t_max`, the steps that a member may go without a crossing."""
_FIRST_GUESS_AT_COUNT = 16
_ORBIT_RTOL = 1e-11
_TOO_FEW = "too few crossings: check that the orbits meet the section, or raise `t_max` or `max_steps`"


@verb
def poincare(
    model: Model,
    members: MembersLike | Invariant,
    section: Section | None = None,
    count: int | None = None,
    t0: float = 0.0,
    transient: float = 0.0,
    t_max: float | None = None,
    *,
    log: bool = False,
    **options: Unpack[SteppedOptions],
) -> xr.Dataset:
    """Each member's first `count` crossings of `section`, from the time `t0 + transient` up to `t_max`.

    Without `count`, every crossing up to `t_max`. Without `section`, a forced model is recorded once in each
    period. A start on the section is not a crossing. In place of `members`, a periodic orbit or an attracting cycle
    gives its crossings in one period, at times from its first point.

    Returns `time` and `state` along `crossing`, padded with NaN, the number `found`, and `status`, which is
    `UNDECIDED` for a member with fewer than `count`. With `log`, positive states are logarithms.
    """
    if isinstance(members, Invariant):
        if count is not None or t0 or transient or t_max is not None:
            raise DynsimError("An orbit gives the crossings of one period. Leave out count, t0, transient and `t_max`.")
        return _round_orbit(require_model(model), members, section, log, options)
    t0 = real_number(t0, option("t0"))
    window = _window(t0, transient, t_max)
    span = (t0, window["end"])
    ensemble = guarded(Ensemble(model, members), span, options)
    system = ensemble.system
    settings = Settings.of("poincare", system, options, max_steps=DEFAULT_MAX_STEPS, known=SteppedOptions)
    observer, observed = _observer(system, section)
    observed |= window
    if count is None and t_max is None:
        raise DynsimError("ds.poincare needs to know when to stop. Give `count`, `t_max` or both.")
    wanted = math.inf if count is None else whole_number(count, option("count"))
    observed |= {
        "count": wanted,
        "status_at_end": Status.OK if count is None else Status.UNDECIDED,
        "patience": _PATIENCE if t_max is None and not (options.get("max_steps") or settings.dt) else math.inf,
    }
    settings = settings if t_max is None else settings.lasting(t0, t_max, options)

    def work(slots: int, label: str = "Finding crossings") -> Work:
        task = Task(
            equations=Equations(system),
            observer=observer,
            settings=settings,
            params=ensemble.shared_params,
            observed=observed,
            slots=slots,
        )
        along = {"crossing": slots}
        columns = {"time": Column(float, along), "state": Column(float, along | {"variable": system.size})}
        compute = functools.partial(_crossings, ensemble, task, t0, log)
        return Work(label=label, columns=columns | {"found": Column(np.int64), "status": STATUS}, compute=compute)

    arguments = {"section": section, "count": count and int(wanted), "t0": t0, "transient": transient, "t_max": t_max}
    slots = _FIRST_GUESS_AT_COUNT if count is None else int(wanted)
    run = Run(
        Call(
            verb="poincare",
            ensemble=ensemble,
            settings=settings,
            arguments=arguments | {"log": bool(log), "max_steps": options.get("max_steps")},
            span=span,
        ),
        options,
        work(slots).columns,
    )
    if run.is_finished:
        return run.result()["/"]
    ensemble.check_starts(span)
    with run:
        # A store's arrays cannot grow, so their length is found first.
        if count is None and run.path is not None:
            slots = _most(run.draft(work(0, "Counting crossings")))
        notes = run.fill(work(slots))
        if count is None and run.path is None and _most(notes) > slots:
            notes = run.fill(work(_most(notes)))
        description = "once per period" if section is None else describe_section(section)
        attributes = {"section": description, "t0": t0, "transient": float(transient), "log": int(log)}
        rest = xr.Dataset(coords={"variable": list(system.states)}, attrs=run.attributes(notes) | attributes)
        run.finish(rest, [run.trouble(notes, _TOO_FEW)])
    return run.result()["/"].isel(crossing=slice(_most(notes) if count is None else None))


def _round_orbit(
    model: Model, orbit: Invariant, section: Section | None, log: bool, options: SteppedOptions
) -> xr.Dataset:
    """The crossings in one period, at times from the orbit's first point."""
    if not any(options.get(name) for name in ("rtol", "dt", "precision")):
        options["rtol"] = _ORBIT_RTOL
    start, t0, period = start_of_lap(model, orbit, options)
    # An orbit often begins on the section, and that crossing must be counted once.
    lead = 0.00618 * period
    lap = poincare(model, start, section, None, t0, lead, t0 + lead + period, log=log, **options)
    times = lap["time"] % period
    lap = lap.assign(time=times.where(~(times > (1 - 1e-8) * period), 0.0)).assign_attrs(t0=0.0, transient=0.0)
    return lap.isel(crossing=np.argsort(lap["time"].values))


def _crossings(ensemble: Ensemble, task: Task, t0: float, log: bool, members: range, advance: Advance) -> ChunkResult:
    """A member with more crossings than the task has slots is undecided."""
    system = ensemble.system
    slots = task.slots
    count = len(members)
    times = np.empty((count, slots))
    states = np.empty((count, slots, system.size))
    found = np.empty(count, np.int64)
    status = np.empty(count, np.int8)

    def sink(chunk: slice, results: Results) -> None:
        found[chunk] = results.reports["found"]
        status[chunk] = results.reports["status"]
        records = np.where((np.arange(slots) < found[chunk, None])[..., None], results.records, np.nan)
        times[chunk] = records[..., 0]
        values = system.to_values(system.wrapped(records[..., 1:]), log=log)
        states[chunk], status[chunk] = without_overflow(values, status[chunk])

    choice = task.stream(EnsembleSource(ensemble=ensemble, indices=members, t0=t0), sink, advance)
    status[found > slots] = Status.UNDECIDED
    arrays = {"time": times, "state": states, "found": np.minimum(found, slots), "status": status}
    return ChunkResult(arrays=arrays, choice=choice, note={"most": int(found.max())})


def _most(notes: list[Note]) -> int:
    return max(note["most"] for note in notes)


def _observer(system: System, section: Section | None) -> tuple[Observer, dict[str, float]]:
    if system.is_map:
        raise DynsimError(f"{system.owner} is a map, which jumps over sections. ds.simulate gives its iterates.")
    if section is not None:
        surface, level, direction = surface_of(section, system)
        return Crossings(surface), {"level": level, "direction": direction}
    if system.period is None:
        raise DynsimError(
            f"{system.owner} has no forcing period, so it needs a section, such as "
            f"ds.Section.maxima('{system.states[0]}')."
        )
    return Strobe(system), {}


def _window(t0: float, transient: float, t_max: float | None) -> dict[str, float]:
    begin = t0 + transient_length(transient)
    end = math.inf if t_max is None else real_number(t_max, option("t_max"))
    if end <= begin:
        raise DynsimError(f"`t_max` is {end:g}, but crossings count only from t0 + transient = {begin:g}. Raise it.")
    return {"begin": begin, "end": end}
