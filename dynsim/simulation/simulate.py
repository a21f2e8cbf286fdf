"""The states of an ensemble at given times."""

import math
from typing import Unpack

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from dynsim.core.ensemble import Ensemble, MembersLike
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
OUT_OF_STEPS = "out of steps: raise `max_steps`, or try an implicit solver if the model is stiff"


@verb
def simulate(
    model: Model, members: MembersLike, t: ArrayLike, *, log: bool = False, **options: Unpack[SteppedOptions]
) -> xr.Dataset:
    """Integrate every member, to the end time `t` from 0, or through the times `t` from the first of them.

    Returns `state` (the members' dimensions, `time` if `t` is an array, `variable`) and `status`. A member
    that does not finish has NaN at the times it did not reach. With `log`, positive states come back as
    their logarithms, which keeps values too small for a float.
    """
    ensemble = Ensemble(model, members)
    times = checked_times(ensemble.system, t, "`t`")
    t0, end = span_of(times)
    ensemble = guarded(ensemble, (t0, end), options)
    system = ensemble.system
    budget = math.inf if system.is_map else DEFAULT_MAX_STEPS + times.size
    settings = Settings.of("simulate", system, options, max_steps=budget, known=SteppedOptions).lasting(
        t0, end, options
    )
    if times.ndim:
        # Padding lets runs with similar numbers of times share their compiled code.
        padded = np.pad(times, (0, max(1024, 1 << (times.size - 1).bit_length()) - times.size), mode="edge")
        observed = {"times": padded, "count": times.size}
        task = Task(
            equations=Equations(system),
            observer=Samples(),
            settings=settings,
            params=ensemble.shared_params,
            observed=observed,
            slots=times.size,
        )
    else:
        task = Task(equations=Equations(system), observer=Final(), settings=settings, params=ensemble.shared_params)

    def compute(members: range, advance: Advance) -> ChunkResult:
        states = np.empty((len(members), *times.shape, system.size))
        status = np.empty(len(members), np.int8)

        def sink(chunk: slice, results: Results) -> None:
            ended = results.reports["status"]
            values = system.to_values(results.records if times.ndim else results.reports["z"], log=log)
            if not times.ndim:
                values[ended != Status.OK.value] = np.nan
            if times.ndim and not log:
                values[:, 0] = ensemble.take(members.start + np.arange(chunk.start, chunk.stop))[0]
            states[chunk], status[chunk] = without_overflow(values, ended)

        choice = task.stream(
            EnsembleSource(ensemble=ensemble, indices=members, t0=t0, end=None if times.ndim else end), sink, advance
        )
        return ChunkResult({"state": states, "status": status}, choice)

    along = ({"time": times.size} if times.ndim else {}) | {"variable": system.size}
    return run_whole(
        Call(
            verb="simulate",
            ensemble=ensemble,
            settings=settings,
            arguments={"t": times, "log": bool(log)},
            span=(t0, end),
        ),
        options,
        Work(label="Simulating", columns={"state": Column(float, along), "status": STATUS}, compute=compute),
        xr.Dataset(coords={"time": times.copy(), "variable": list(system.states)}, attrs={"log": int(log)}),
        OUT_OF_STEPS,
    )
