"""`orbit_diagram`."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Unpack

import jax.numpy as jnp
import numpy as np
import xarray as xr
from jax import Array
from numpy.typing import ArrayLike

from dynsim.bifurcation.scans.cells import Cells
from dynsim.bifurcation.scans.context import ScanContext, ScanOutcomes, rows_of
from dynsim.bifurcation.scans.counting import section_points, sections_for
from dynsim.bifurcation.scans.recurrence import RecurrenceCriteria
from dynsim.bifurcation.scans.scan import UNSETTLED, kind_names
from dynsim.bifurcation.scans.settling import FIRST_WINDOW, Settling
from dynsim.bifurcation.scans.verification import EQUILIBRIUM
from dynsim.core.batches import Batched, batched, in_blocks
from dynsim.core.checks import whole_number
from dynsim.core.ensemble import single_state
from dynsim.core.entries import ParameterEntry, assigned, checked_values
from dynsim.core.errors import DynsimError, no_such
from dynsim.core.members import Columns, grid
from dynsim.core.messages import option
from dynsim.core.model import Model, Ranges
from dynsim.core.section import Section, SectionFunction, describe_section
from dynsim.core.snapshots import Snapshot
from dynsim.core.status import Status
from dynsim.core.system import ParamValues, System, is_present
from dynsim.core.verbs import verb
from dynsim.engine.progress import Advance
from dynsim.engine.settings import BulkOptions
from dynsim.runs.run import run_whole
from dynsim.runs.work import STATUS, ChunkResult, Column, Work

_STARTS, _SWEEP_STEPS, _KICK = 8, 8192, 1e-4
Observable = Callable[[np.ndarray, np.ndarray, Columns], np.ndarray]


@verb
def orbit_diagram(
    model: Model,
    name: str,
    values: ArrayLike,
    show: str | SectionFunction | None = None,
    *,
    section: Section | None = None,
    count: int = 64,
    sweep: bool = False,
    start: dict[str, float] | ArrayLike | None = None,
    starts: int | None = None,
    box: Ranges | None = None,
    **options: Unpack[BulkOptions],
) -> xr.Dataset:
    """`count` section points of each attractor that is reached, at each of the `values` of the parameter `name`.

    `show` is a state, by default the first, or a function of (t, y, p). Without a `section`, an unforced flow has
    that state's maxima, and any other model its whole periods. An equilibrium shows as itself.

    At each value the members begin afresh: at `start`, or at `starts` states in the box, 8 by default. A `sweep`
    takes one start up through the values and down again, each from where the last ended, which shows hysteresis.

    Returns `value` along (`name`, `start` or `direction`, `crossing`), with `kind` and `status` as for `scan`.
    """
    entry = ParameterEntry.of(model, name)
    axis = checked_values(name, values)
    count = whole_number(count, option("count"))
    system = System.of(model)
    if sweep and starts is not None:
        raise DynsimError("A sweep follows a single start. Leave out `starts`, and give a `start` if you wish.")
    given = {} if start is None else dict(zip(model.states, single_state(system, start, "`start`"), strict=True))
    column = np.array(
        [assigned({entry.name: model.params[entry.name]}, [entry], [value])[entry.name] for value in axis]
    )
    starts = starts if given or starts is not None else 1 if sweep else _STARTS
    cells = Cells("orbit_diagram", model, grid({entry.name: column} | given), starts, box, options)
    cells.ensemble.reserve("value", "kind", "direction")
    shown = system.states[0] if show is None else show
    _observable(cells, shown)  # a faulty one is refused before the work starts
    sections = sections_for(system, section, shown if isinstance(shown, str) else None)
    words = {
        "parameter": name,
        "shown": shown if isinstance(shown, str) else getattr(shown, "__name__", "value").strip("<>"),
        "section": describe_section(sections[0]) if sections else "once per period",
    }

    def compute(chosen: range, advance: Advance) -> ChunkResult:
        field, fates, params = _swept(cells, axis, advance) if sweep else cells.settled(chosen, advance)
        seen = _seen(cells, sections, _observable(cells, shown), fates, params, count)
        return ChunkResult({"value": seen, "kind": kind_names(fates), "status": fates.status}, field.choice)

    within = {"direction": 2} if sweep else {"start": cells.starts}
    columns = {"value": Column(float, within | {"crossing": count}), "kind": Column(object, within)}
    call = cells.call(
        "orbit_diagram", {"show": shown, "section": section, "count": count, "sweep": bool(sweep)}, 2 * count
    )
    return run_whole(
        dataclasses.replace(call, axis=(name, axis), divisible=not sweep),
        options,
        Work(
            label="Sweeping" if sweep else "Settling",
            columns=columns | {"status": STATUS._replace(further=within)},
            compute=compute,
        ),
        xr.Dataset(coords={"direction": ["up", "down"]} if sweep else {}, attrs=words),
        UNSETTLED,
    )


def _swept(cells: Cells, axis: np.ndarray, advance: Advance) -> tuple[ScanContext, ScanOutcomes, Columns]:
    """Where the sweep has got to at each value, on the way up and on the way down.

    A small kick at each value takes it off an attractor that has lost its stability, and brings back lost species.
    """
    field = cells.field
    order = np.argsort(axis)
    generator = np.random.default_rng(0)
    (first, params) = cells.take(np.arange(len(axis)))
    ends = np.empty((len(axis), 2, cells.field.system.size))
    z = first[:1]
    wish = RecurrenceCriteria(tolerance=max(_KICK / 100, 30 * field.settings.rtol), window=FIRST_WINDOW, miss=np.inf)
    for direction, index in [(0, i) for i in order] + [(1, i) for i in order[::-1]]:
        reports = field.observer_state(
            z, rows_of(params, np.array([index])), wish, min(_SWEEP_STEPS, field.settings.max_steps), 1e-6
        )
        is_ok = reports["status"][0] == Status.OK
        ends[index, direction] = (reports["z"] if is_ok else z)[0]
        kicked = reports["z"] + _KICK * field.scales * generator.uniform(-1, 1, z.shape)
        # A state that is 0, or on its way there, stays on its side.
        kicked = np.where(
            field.system.plain & (np.abs(reports["z"]) < _KICK * field.scales), np.copysign(kicked, first[0]), kicked
        )
        revived = np.where(reports["dying"] & is_present(first[0]), field.typical_log_sizes + np.log(_KICK), kicked)
        z = revived if is_ok else first[:1]
        advance(direction ^ int(index) % 2)  # half of the values on the way up, and the others on the way down
    params = rows_of(params, np.repeat(np.arange(len(axis)), 2))
    return field, Settling(field, ends.reshape(2 * len(axis), -1), params, np.arange(2 * len(axis)) // 2).run(), params


def _seen(
    cells: Cells, sections: list[Section], observable: Observable, fates: ScanOutcomes, params: Columns, count: int
) -> np.ndarray:
    system = cells.field.system
    rests = fates.kind == EQUILIBRIUM
    times = np.zeros((len(rests), count))
    z = np.where(rests[:, None, None], fates.z[:, None], np.full((count, 1), np.nan))
    # An undecided member far outside the box is most likely escaping, and would flatten the picture.
    is_near = (
        np.abs((fates.z - cells.field.origin) / cells.field.scales).max(axis=1, where=system.plain, initial=0) < 1e3
    )
    is_shown = (fates.status == Status.OK) | ((fates.status == Status.UNDECIDED) & is_near)
    if len(rows := np.flatnonzero(~rests & is_shown)):
        times[rows], z[rows] = section_points(cells.field, sections, fates.z[rows], rows_of(params, rows), count)
    y = system.to_values(system.wrapped(z)).reshape(-1, system.size)
    values = observable(times.ravel(), y, rows_of(params, np.repeat(np.arange(len(rests)), count)))
    return np.where(np.isnan(y[:, 0]), np.nan, values).reshape(-1, count)


def _observable(cells: Cells, show: object) -> Observable:
    system = cells.field.system
    if isinstance(show, str):
        if show not in system.states:
            raise no_such(system.owner, "state", show, system.states)
        return lambda t, y, params: y[:, system.states.index(show)]
    if not callable(show):
        raise DynsimError(f"`show` must be a state's name or a function of (t, y, p), but is {show!r}.")
    compiled = _compiled(system, Snapshot.of(show))

    def observable(t: np.ndarray, y: np.ndarray, params: Columns) -> np.ndarray:
        return in_blocks(compiled, {"": y, " ": t} | params, cells.field.shared, len(y))

    z, params = cells.take(np.zeros(1, int))
    observable(np.zeros(1), system.to_values(z), params)
    return observable


@functools.lru_cache(maxsize=32)
def _compiled(system: System, show: Snapshot[SectionFunction]) -> Batched:
    """The state goes by the name "" and the time by " ", which no parameter has."""

    def value(values: ParamValues) -> Array:
        with show.calling("`show`") as function:
            result = jnp.asarray(function(values[" "], values[""], system.named(values)))
        if result.size != 1 or jnp.iscomplexobj(result):
            raise DynsimError(f"`show` returns {result.dtype} of shape {result.shape}. Return one real number.")
        return result.reshape(()).astype(jnp.float64)

    return batched(value)
