"""The states of an ensemble at given times."""

import math
from typing import Unpack

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from dynsim.core.checks import require_memory
from dynsim.core.ensemble import Ensemble, MembersLike
from dynsim.core.model import Model
from dynsim.core.status import Status, warn_of_trouble
from dynsim.engine.equations import Equations
from dynsim.engine.job import Member
from dynsim.engine.observers import Final, Samples
from dynsim.engine.provenance import provenance
from dynsim.engine.scheduler import Results, Task
from dynsim.engine.settings import Options, Settings
from dynsim.simulation.bulk import checked_times, labelled, labelled_status, members_at, without_overflow

DEFAULT_MAX_STEPS = 10_000_000
OUT_OF_STEPS = "out of steps: raise max_steps, or try an implicit solver if the model is stiff"


def simulate(
    model: Model, members: MembersLike, t: ArrayLike, *, log: bool = False, **options: Unpack[Options]
) -> xr.Dataset:
    """Integrate every member, to the end time `t` from 0, or through the times `t` from the first of them.

    Returns `state` (the members' dimensions, `time` if `t` is an array, `variable`) and `status`. A member
    that does not finish has NaN at the times it did not reach. With `log`, positive states come back as
    their logarithms, which keeps values too small for a float.
    """
    ensemble = Ensemble(model, members)
    system, times = ensemble.system, checked_times(ensemble.system, t, "`t`")
    budget = math.inf if system.is_map else DEFAULT_MAX_STEPS + times.size
    settings = Settings.of("simulate", system, options, max_steps=budget)
    require_memory(
        ensemble.count * (8.0 * times.size * system.size + 1) + ensemble.coordinate_bytes,
        "Ask for fewer members or fewer times, or simulate the ensemble in parts.",
    )
    t0 = float(times[0]) if times.ndim else 0.0
    ensemble.check_starts(t0)
    states = np.empty((ensemble.count, *times.shape, system.size))
    status = np.empty(ensemble.count, np.int8)

    def source(chunk: slice) -> Member:
        chosen = members_at(ensemble, chunk, t0)
        return chosen if times.ndim else chosen._replace(own=np.full(chunk.stop - chunk.start, times))

    def sink(chunk: slice, results: Results) -> None:
        ended = results.reports["status"]
        z = results.records if times.ndim else np.where(ended[:, None] == Status.OK, results.reports["z"], np.nan)
        values = system.to_values(z, log=log)
        if times.ndim and not log:
            values[:, 0] = ensemble.take(np.arange(chunk.start, chunk.stop))[0]
        states[chunk], status[chunk] = without_overflow(values, ended)

    if times.ndim:
        # Padding lets runs with similar numbers of times share their compiled code.
        padded = np.pad(times, (0, max(1024, 1 << (times.size - 1).bit_length()) - times.size), mode="edge")
        observed = {"times": padded, "count": times.size}
        task = Task(Equations(system), Samples(), settings, ensemble.shared_params, observed, times.size)
    else:
        task = Task(Equations(system), Final(), settings, ensemble.shared_params)
    choice = task.stream(ensemble.count, source, sink, "Simulating")
    warn_of_trouble(status, OUT_OF_STEPS)

    along = ["time"] if times.ndim else []
    attributes = provenance("simulate", ensemble.model, settings, choice, ensemble.varying)
    return xr.Dataset(
        {"state": labelled(ensemble, states, *along, "variable"), "status": labelled_status(ensemble, status)},
        coords={**ensemble.coordinates(), "time": times.copy(), "variable": list(system.states)},
        attrs=attributes | {"log": int(log)},
    )
