"""Where an ensemble crosses a section."""

import dataclasses
import math
from dataclasses import dataclass
from typing import Unpack

import numpy as np
import xarray as xr

from dynsim.core.checks import real_number, transient_length, whole_number
from dynsim.core.ensemble import Ensemble, MembersLike
from dynsim.core.errors import DynsimError
from dynsim.core.messages import Message, call_of, option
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
"""The steps that a member may go without a crossing if the call sets no limit, so that a missed section ends soon."""
_FIRST_GUESS_AT_COUNT = 16
"""The slots for each member when `count` is not given. If some member needs more, the run is repeated."""
_ORBIT_RTOL = 1e-11
"""The default for a known orbit. One period is cheap, and an unstable orbit magnifies the error."""
_ORBIT_LEAD = 0.00618
"""In periods, the delay before an orbit's crossings count. It is no simple fraction, where a crossing might lie."""
_WHOLE_PERIOD_RTOL = 1e-8
"""A crossing within this share of a period before the orbit's first point lies on it, up to the solver's error."""
_TOO_FEW = Message(
    "too few crossings: check that the orbits meet the section, or raise ", option("t_max"), " or ", option("max_steps")
)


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
    """When and where each member crosses a section. A start on the section is not a crossing.

    Args:
        model: A flow.
        members: The starts, with any parameters that vary: from `ds.grid`, `ds.sample` or `ds.points`, or a dict for
            one member. A periodic orbit or an attracting cycle gives its crossings in one period, at times from its
            first point.
        section: A `ds.Section`. Without one, a forced model is recorded once in each period.
        count: The crossings wanted of each member. Without it, every crossing up to `t_max`.
        t0: The time of the start.
        transient: The time after the start for which crossings do not count.
        t_max: The time at which to stop.
        log: Give positive states as their logarithms, which keeps values too small for a float.
        **options: The shared options.

    Returns:
        A Dataset along the members' dimensions. It has `time` along `crossing` and `state` along `crossing` and
        `variable`, both padded with NaN; the number `found`; and `status`, which is `UNDECIDED` for a member with
        fewer than `count`.

    Example:
        On the z axis, Lorenz's system is z' = -8z/3, so z falls from e to 1 in the time 3/8.

        >>> section = ds.Section.level("z", 1, "down")
        >>> result = ds.poincare(ds.models.lorenz, {"x": 0, "y": 0, "z": np.e}, section, count=1)
        >>> result.time.values.round(6)
        array([0.375])
    """
    if isinstance(members, Invariant):
        if count is not None or t0 or transient or t_max is not None:
            raise DynsimError(
                "An orbit gives the crossings of one period.",
                remedy=Message("Leave out count, t0, transient and ", option("t_max"), "."),
            )
        return _round_orbit(require_model(model), members, section, log, options)

    t0 = real_number(t0, option("t0"))
    window = _window(t0, transient, t_max)
    span = (t0, window["end"])
    ensemble = guarded(Ensemble(model, members), span, options)
    settings = Settings.of("poincare", ensemble.system, options, max_steps=DEFAULT_MAX_STEPS, known=SteppedOptions)
    observer, surface_arguments = _observer(ensemble.system, section)
    count = _checked_count(count, t_max)
    if t_max is not None:
        settings = settings.lasting(t0, t_max, options)

    is_limited = t_max is not None or bool(options.get("max_steps") or settings.dt)
    task = Task(
        equations=Equations(ensemble.system),
        observer=observer,
        settings=settings,
        params=ensemble.shared_params,
        observed=surface_arguments | window | _stopping_rule(count, is_limited=is_limited),
        slots=_FIRST_GUESS_AT_COUNT if count is None else count,
    )
    arguments = {"section": section, "count": count, "t0": t0, "transient": transient, "t_max": t_max}
    arguments |= {"log": bool(log), "max_steps": options.get("max_steps")}
    description = "once per period" if section is None else describe_section(section)
    return _run(
        Call(verb="poincare", ensemble=ensemble, settings=settings, arguments=arguments, span=span),
        _CrossingSearch(ensemble=ensemble, task=task, t0=t0, log=log),
        options,
        attributes={"section": description, "t0": t0, "transient": float(transient), "log": int(log)},
        is_count_known=count is not None,
    )


@dataclass(frozen=True)
class _CrossingSearch:
    """The crossings of any range of an ensemble's members."""

    ensemble: Ensemble
    task: Task
    t0: float
    log: bool

    def with_slots(self, slots: int) -> "_CrossingSearch":
        return dataclasses.replace(self, task=dataclasses.replace(self.task, slots=slots))

    def work(self, label: str = "Finding crossings") -> Work:
        along = {"crossing": self.task.slots}
        columns = {
            "time": Column(float, along),
            "state": Column(float, along | {"variable": self.ensemble.system.size}),
            "found": Column(np.int64),
            "status": STATUS,
        }
        return Work(label=label, columns=columns, compute=self.compute)

    def compute(self, members: range, advance: Advance) -> ChunkResult:
        """A member with more crossings than the task has slots is undecided."""
        system = self.ensemble.system
        slots = self.task.slots
        times = np.empty((len(members), slots))
        states = np.empty((len(members), slots, system.size))
        found = np.empty(len(members), np.int64)
        status = np.empty(len(members), np.int8)

        def sink(chunk: slice, results: Results) -> None:
            found[chunk] = results.reports["found"]
            is_confirmed = np.arange(slots) < found[chunk, None]
            records = np.where(is_confirmed[..., None], results.records, np.nan)
            times[chunk] = records[..., 0]
            values = system.to_values(system.wrapped(records[..., 1:]), log=self.log)
            states[chunk], status[chunk] = without_overflow(values, results.reports["status"])

        choice = self.task.stream(EnsembleSource(ensemble=self.ensemble, indices=members, t0=self.t0), sink, advance)
        status[found > slots] = Status.UNDECIDED
        arrays = {"time": times, "state": states, "found": np.minimum(found, slots), "status": status}
        return ChunkResult(arrays=arrays, choice=choice, note={"most": int(found.max())})


def _run(
    call: Call,
    search: _CrossingSearch,
    options: SteppedOptions,
    *,
    attributes: dict[str, str | float],
    is_count_known: bool,
) -> xr.Dataset:
    """The verb's result. Unless the count is known, `crossing` is as long as any member needs."""
    run = Run(call, options, search.work().columns)
    if run.is_finished:
        return run.result()["/"]
    search.ensemble.check_starts(call.span)

    with run:
        notes = run.fill(search.work()) if is_count_known else _fill_with_all(run, search)
        coordinates = {"variable": list(search.ensemble.system.states)}
        description = xr.Dataset(coords=coordinates, attrs=run.attributes(notes) | attributes)
        run.finish(description, [run.trouble(notes, _TOO_FEW)])
    length = None if is_count_known else _most_found(notes)
    return run.result()["/"].isel(crossing=slice(length))


def _fill_with_all(run: Run, search: _CrossingSearch) -> list[Note]:
    """Fill the result with a slot for every crossing of each member."""
    if run.path is not None:
        # A store's arrays cannot grow, so their length is found first.
        notes = run.draft(search.with_slots(0).work("Counting crossings"))
    else:
        notes = run.fill(search.work())
        if _most_found(notes) <= search.task.slots:
            return notes
    return run.fill(search.with_slots(_most_found(notes)).work())


def _most_found(notes: list[Note]) -> int:
    return max(note["most"] for note in notes)


def _round_orbit(
    model: Model, orbit: Invariant, section: Section | None, log: bool, options: SteppedOptions
) -> xr.Dataset:
    """The crossings in one period, at times from the orbit's first point."""
    if not any(options.get(name) for name in ("rtol", "dt", "precision")):
        options = options | {"rtol": _ORBIT_RTOL}
    start = start_of_lap(model, orbit, options)

    # An orbit often begins on the section, and that crossing must be counted once.
    lead = _ORBIT_LEAD * start.period
    t_max = start.t0 + lead + start.period
    crossings = poincare(model, start.state, section, t0=start.t0, transient=lead, t_max=t_max, log=log, **options)

    times = crossings["time"] % start.period
    is_at_first_point = times > (1 - _WHOLE_PERIOD_RTOL) * start.period
    crossings = crossings.assign(time=times.where(~is_at_first_point, 0.0)).assign_attrs(t0=0.0, transient=0.0)
    return crossings.isel(crossing=np.argsort(crossings["time"].values))


def _observer(system: System, section: Section | None) -> tuple[Observer, dict[str, float]]:
    """The observer, and those of its arguments that describe the section."""
    if system.is_map:
        raise DynsimError(
            f"{system.owner} is a map, which jumps over sections.", remedy=call_of("simulate") + " gives its iterates."
        )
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
    """The times between which crossings count."""
    begin = t0 + transient_length(transient)
    end = math.inf if t_max is None else real_number(t_max, option("t_max"))
    if end <= begin:
        raise DynsimError(
            option("t_max") + f" is {end:g}, but crossings count only from t0 + transient = {begin:g}.",
            remedy="Raise it.",
        )
    return {"begin": begin, "end": end}


def _checked_count(count: int | None, t_max: float | None) -> int | None:
    if count is not None:
        return whole_number(count, option("count"))
    if t_max is None:
        raise DynsimError(
            "ds.poincare needs to know when to stop.",
            remedy=Message("Give ", option("count"), ", ", option("t_max"), " or both."),
        )
    return None


def _stopping_rule(count: int | None, *, is_limited: bool) -> dict[str, float]:
    """The observer's arguments that end a member. A call `is_limited` if it bounds the time or the steps itself."""
    return {
        "count": math.inf if count is None else count,
        "status_at_end": Status.OK if count is None else Status.UNDECIDED,
        "patience": math.inf if is_limited else _PATIENCE,
    }
