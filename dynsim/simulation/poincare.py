"""Where an ensemble crosses a section."""

import math
from typing import Unpack

import numpy as np
import xarray as xr

from dynsim.core.checks import real_number, require_memory, whole_number
from dynsim.core.ensemble import Ensemble, MembersLike
from dynsim.core.errors import DynsimError
from dynsim.core.model import Model
from dynsim.core.section import Section, describe_section, surface_of
from dynsim.core.status import Status, warn_of_trouble
from dynsim.core.system import System
from dynsim.engine.equations import Equations
from dynsim.engine.job import Observer
from dynsim.engine.observers import Strobe
from dynsim.engine.provenance import provenance
from dynsim.engine.scheduler import Results, Task
from dynsim.engine.selection import Choice
from dynsim.engine.settings import Options, Settings
from dynsim.simulation.bulk import labelled, labelled_status, members_at, without_overflow
from dynsim.simulation.crossings import Crossings
from dynsim.simulation.simulate import DEFAULT_MAX_STEPS

_PATIENCE = 100_000
"""Without `t_max`, the steps that a member may go without a crossing."""
_FIRST_GUESS_AT_COUNT = 16


def poincare(
    model: Model,
    members: MembersLike,
    section: Section | None = None,
    count: int | None = None,
    t0: float = 0.0,
    transient: float = 0.0,
    t_max: float | None = None,
    *,
    log: bool = False,
    **options: Unpack[Options],
) -> xr.Dataset:
    """Each member's first `count` crossings of `section`, from the time `t0 + transient` up to `t_max`.

    Without `count`, every crossing up to `t_max`. Without `section`, a forced model is recorded once in each
    period. A start on the section is not a crossing.

    Returns `time` and `state` along `crossing`, padded with NaN, the number `found`, and `status`, which is
    `UNDECIDED` for a member with fewer than `count`. With `log`, positive states are logarithms.
    """
    ensemble = Ensemble(model, members)
    system = ensemble.system
    settings = Settings.of("poincare", system, options, max_steps=DEFAULT_MAX_STEPS)
    observer, observed = _observer(system, section)
    t0 = real_number(t0, "`t0`")
    observed |= _window(t0, transient, t_max)
    if count is None and t_max is None:
        raise DynsimError("ds.poincare needs to know when to stop. Give `count`, `t_max` or both.")
    wanted = math.inf if count is None else whole_number(count, "`count`")
    observed |= {
        "count": wanted,
        "status_at_end": Status.OK if count is None else Status.UNDECIDED,
        "patience": _PATIENCE if t_max is None and options.get("max_steps") is None else math.inf,
    }

    def attempt(slots: int) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, Choice]:
        require_memory(
            ensemble.count * (8.0 * slots * (system.size + 1) + 9) + ensemble.coordinate_bytes,
            "Ask for fewer members or fewer crossings, or run the ensemble in parts.",
        )
        ensemble.check_starts(t0)
        times, states = np.empty((ensemble.count, slots)), np.empty((ensemble.count, slots, system.size))
        found, status = np.empty(ensemble.count, np.int64), np.empty(ensemble.count, np.int8)

        def sink(chunk: slice, results: Results) -> None:
            found[chunk], status[chunk] = results.reports["found"], results.reports["status"]
            records = np.where((np.arange(slots) < found[chunk, None])[..., None], results.records, np.nan)
            times[chunk], values = records[..., 0], system.to_values(system.wrapped(records[..., 1:]), log=log)
            states[chunk], status[chunk] = without_overflow(values, status[chunk])

        task = Task(Equations(system), observer, settings, ensemble.shared_params, observed, slots)
        choice = task.stream(ensemble.count, lambda chunk: members_at(ensemble, chunk, t0), sink, "Finding crossings")
        return times, states, found, status, choice

    times, states, found, status, choice = attempt(_FIRST_GUESS_AT_COUNT if count is None else int(wanted))
    if count is None:
        most = int(found.max())
        if most > _FIRST_GUESS_AT_COUNT:
            times, states, found, status, choice = attempt(most)
        times, states = times[:, :most], states[:, :most]
    warn_of_trouble(status, "too few crossings: check that the orbits meet the section, or raise t_max or max_steps")

    description = "once per period" if section is None else describe_section(section)
    return xr.Dataset(
        {
            "time": labelled(ensemble, times, "crossing"),
            "state": labelled(ensemble, states, "crossing", "variable"),
            "found": labelled(ensemble, found),
            "status": labelled_status(ensemble, status),
        },
        coords={**ensemble.coordinates(), "variable": list(system.states)},
        attrs=provenance("poincare", ensemble.model, settings, choice, ensemble.varying)
        | {"section": description, "t0": t0, "transient": float(transient), "log": int(log)},
    )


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
    begin = t0 + real_number(transient, "`transient`")
    end = math.inf if t_max is None else real_number(t_max, "`t_max`")
    if begin < t0:
        raise DynsimError(f"`transient` is {transient:g}. It is a length of time to skip: make it 0 or more.")
    if end <= begin:
        raise DynsimError(f"`t_max` is {end:g}, but crossings count only from t0 + transient = {begin:g}. Raise it.")
    return {"begin": begin, "end": end}
