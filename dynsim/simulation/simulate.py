"""The states of an ensemble at given times."""

import functools
import math
from typing import Unpack

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from dynsim.core.ensemble import Ensemble, MembersLike
from dynsim.core.messages import Message, option
from dynsim.core.model import Model
from dynsim.core.status import Status
from dynsim.core.verbs import verb
from dynsim.engine.equations import Equations
from dynsim.engine.observers import Final, Samples
from dynsim.engine.progress import Advance
from dynsim.engine.scheduler import Results, Task
from dynsim.engine.settings import Settings, SteppedOptions
from dynsim.engine.sources import EnsembleSource
from dynsim.runs.run import run_whole
from dynsim.runs.work import STATUS, Call, ChunkResult, Column, Work
from dynsim.simulation.bulk import checked_times, guarded, span_of, without_overflow

DEFAULT_MAX_STEPS = 10_000_000
"""For each member of a flow. It allows a very long run, but ends one that a stiff model has all but stopped."""
OUT_OF_STEPS = Message("out of steps: raise ", option("max_steps"), ", or try an implicit solver if the model is stiff")
_LEAST_PADDED_TIMES = 1024
"""Times are padded to a power of two, and at least to this, so that most runs share their compiled code."""


@verb
def simulate(
    model: Model, members: MembersLike, t: ArrayLike, *, log: bool = False, **options: Unpack[SteppedOptions]
) -> xr.Dataset:
    """Where each member is at the given times.

    Args:
        model: A flow or a map.
        members: The starts, with any parameters that vary: from `ds.grid`, `ds.sample` or `ds.points`, or a dict for
            one member.
        t: An end time, for a run from 0, or times that run forwards or backwards from the first of them. For a map
            they count iterates.
        log: Give positive states as their logarithms, which keeps values too small for a float.
        **options: The shared options.

    Returns:
        A Dataset with `status` along the members' dimensions, and `state` along those, `time` if `t` is an array, and
        `variable`. A member that does not finish has NaN at the times that it did not reach.

    Example:
        On the z axis, Lorenz's system is z' = -8z/3.

        >>> members = ds.grid({"x": 0, "y": 0, "z": [1, 2]})
        >>> result = ds.simulate(ds.models.lorenz, members, 3 / 8)
        >>> (result.state.sel(variable="z").values * np.e).round(6)
        array([1., 2.])
    """
    ensemble = Ensemble(model, members)
    times = checked_times(ensemble.system, t, option("t"))
    t0, end = span_of(times)
    ensemble = guarded(ensemble, (t0, end), options)
    system = ensemble.system

    budget = math.inf if system.is_map else DEFAULT_MAX_STEPS + times.size
    settings = Settings.of("simulate", system, options, max_steps=budget, known=SteppedOptions)
    settings = settings.lasting(t0, end, options)

    along = {"time": times.size} if times.ndim else {}
    columns = {"state": Column(float, along | {"variable": system.size}), "status": STATUS}
    compute = functools.partial(_trajectories if times.ndim else _final_states, ensemble, settings, times, log)
    call = Call(
        verb="simulate", ensemble=ensemble, settings=settings, arguments={"t": times, "log": bool(log)}, span=(t0, end)
    )
    coordinates = xr.Dataset(coords={"time": times.copy(), "variable": list(system.states)}, attrs={"log": int(log)})
    work = Work(label="Simulating", columns=columns, compute=compute)
    return run_whole(call, options, work, coordinates, OUT_OF_STEPS)


def _final_states(
    ensemble: Ensemble, settings: Settings, end: np.ndarray, log: bool, members: range, advance: Advance
) -> ChunkResult:
    system = ensemble.system
    states = np.empty((len(members), system.size))
    status = np.empty(len(members), np.int8)

    def sink(chunk: slice, results: Results) -> None:
        values = system.to_values(results.reports["z"], log=log)
        values[results.reports["status"] != Status.OK.value] = np.nan
        states[chunk], status[chunk] = without_overflow(values, results.reports["status"])

    task = Task(equations=Equations(system), observer=Final(), settings=settings, params=ensemble.shared_params)
    choice = task.stream(EnsembleSource(ensemble=ensemble, indices=members, t0=0.0, end=float(end)), sink, advance)
    return ChunkResult(arrays={"state": states, "status": status}, choice=choice)


def _trajectories(
    ensemble: Ensemble, settings: Settings, times: np.ndarray, log: bool, members: range, advance: Advance
) -> ChunkResult:
    system = ensemble.system
    states = np.empty((len(members), times.size, system.size))
    status = np.empty(len(members), np.int8)

    def sink(chunk: slice, results: Results) -> None:
        values = system.to_values(results.records, log=log)
        if not log:  # the starts as they were given, free of the rounding in a logarithm and back
            starts, _ = ensemble.take(members.start + np.arange(chunk.start, chunk.stop))
            values[:, 0] = starts
        states[chunk], status[chunk] = without_overflow(values, results.reports["status"])

    task = Task(
        equations=Equations(system),
        observer=Samples(),
        settings=settings,
        params=ensemble.shared_params,
        observed={"times": _padded(times), "count": times.size},
        slots=times.size,
    )
    choice = task.stream(EnsembleSource(ensemble=ensemble, indices=members, t0=float(times[0])), sink, advance)
    return ChunkResult(arrays={"state": states, "status": status}, choice=choice)


def _padded(times: np.ndarray) -> np.ndarray:
    power_of_two = 1 << (times.size - 1).bit_length()
    return np.pad(times, (0, max(_LEAST_PADDED_TIMES, power_of_two) - times.size), mode="edge")
