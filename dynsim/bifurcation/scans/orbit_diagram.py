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
from dynsim.bifurcation.scans.context import ScanContext, rows_of
from dynsim.bifurcation.scans.counting import section_points, sections_for
from dynsim.bifurcation.scans.outcomes import EQUILIBRIUM
from dynsim.bifurcation.scans.scan import UNSETTLED
from dynsim.bifurcation.scans.settling import SettledMembers
from dynsim.bifurcation.scans.sweep import DIRECTIONS, swept
from dynsim.core.batches import STATE_KEY, TIME_KEY, Batched, batched, in_blocks
from dynsim.core.checks import whole_number
from dynsim.core.declarations import Ranges
from dynsim.core.entries import ParameterEntry, assigned, checked_values
from dynsim.core.errors import DynsimError, no_such
from dynsim.core.members import Columns, Members, grid
from dynsim.core.messages import Message, option
from dynsim.core.model import Model
from dynsim.core.section import Section, SectionFunction, describe_section
from dynsim.core.snapshots import Snapshot
from dynsim.core.states import single_state
from dynsim.core.status import Status
from dynsim.core.system import ParamValues, System
from dynsim.core.verbs import verb
from dynsim.engine.progress import Advance
from dynsim.engine.settings import BulkOptions
from dynsim.runs.run import run_whole
from dynsim.runs.work import STATUS, ChunkResult, Column, Work

_DEFAULT_STARTS = 8
"""At each value. Fewer than a scan's, since each adds all its points to the picture."""
_FARTHEST_SHOWN = 1e3
"""In scales. An undecided member further out is most likely escaping, and would flatten the picture."""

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
    """Section points of each attractor that is reached, at each value of a parameter. An equilibrium shows as itself.

    Args:
        model: A flow or a map.
        name: The parameter.
        values: Its values.
        show: A state, by default the first, or a function of (t, y, p).
        section: Where the points are taken. Without it an unforced flow has the shown state's maxima, and any other
            model its whole periods.
        count: The points of each member.
        sweep: Whether to take one start up through the values and down again, each from where the last ended, which
            shows hysteresis. Otherwise the members begin afresh at each value.
        start: One state to begin at, as a dict or in the model's order.
        starts: Without a `start`, how many states to draw from the box, 8 by default.
        box: Ranges to draw from, by state, in place of the model's own.
        max_steps: For one member to settle, 131,072 by default.
        **options: The shared options.

    Returns:
        A Dataset with `value` along the parameter, `start` (for a sweep, `direction`) and `crossing`. Its `kind` and
        `status` are as for `ds.scan`.

    Example:
        At a = 0.5 the Hénon map's 2-cycle has x = 0.7 ± √0.53.

        >>> result = ds.orbit_diagram(ds.models.henon, "a", [0.2, 0.5], "x", start=[0.1, 0.1], count=2)
        >>> np.sort(result["value"].sel(a=0.5).values.ravel()).round(3).tolist()
        [-0.028, 1.428]
    """
    entry = ParameterEntry.of(model, name)
    axis = checked_values(name, values)
    count = whole_number(count, option("count"))
    system = System.of(model)
    starts = _starts_to_draw(starts, has_start=start is not None, sweep=sweep)
    cells = Cells("orbit_diagram", model, _grid(model, entry, axis, start), starts, box, options)
    cells.ensemble.reserve("value", "kind", "direction")
    shown = system.states[0] if show is None else show
    _observable(cells, shown)  # a faulty one is refused before the work starts
    sections = sections_for(system, section, shown if isinstance(shown, str) else None)

    def compute(chosen: range, advance: Advance) -> ChunkResult:
        settled = swept(cells, axis, advance) if sweep else cells.settled(chosen, advance)
        seen = _seen(cells.context, sections, _observable(cells, shown), settled, count)
        arrays = {"value": seen, "kind": settled.outcomes.kind_names(), "status": settled.outcomes.status}
        return ChunkResult(arrays=arrays, choice=settled.choice)

    within = {"direction": len(DIRECTIONS)} if sweep else {"start": cells.starts}
    columns = {
        "value": Column(float, within | {"crossing": count}),
        "kind": Column(object, within),
        "status": STATUS._replace(further=within),
    }
    arguments: dict[str, object] = {"show": shown, "section": section, "count": count, "sweep": bool(sweep)}
    call = cells.call("orbit_diagram", arguments, weight=2 * count)
    call = dataclasses.replace(call, axis=(name, axis), divisible=not sweep)
    work = Work(label="Sweeping" if sweep else "Settling", columns=columns, compute=compute)
    return run_whole(call, options, work, _labels(name, shown, sections, sweep=sweep), UNSETTLED)


def _starts_to_draw(starts: int | None, *, has_start: bool, sweep: bool) -> int | None:
    if sweep and starts is not None:
        raise DynsimError(
            "A sweep follows a single start.",
            remedy=Message("Leave out ", option("starts"), ", and give a ", option("start"), " if you wish."),
        )
    if has_start or starts is not None:
        return starts
    return 1 if sweep else _DEFAULT_STARTS


def _grid(model: Model, entry: ParameterEntry, axis: np.ndarray, start: object) -> Members:
    """A cell for each value. Where the value is one entry of an array, a cell holds the whole array."""
    given = {}
    if start is not None:
        given = dict(zip(model.states, single_state(System.of(model), start, option("start")), strict=True))
    default = {entry.name: model.params[entry.name]}
    column = np.array([assigned(default, [entry], [value])[entry.name] for value in axis])
    return grid({entry.name: column} | given)


def _labels(name: str, shown: str | SectionFunction, sections: list[Section], *, sweep: bool) -> xr.Dataset:
    """The result's coordinates and attributes, beside those of every run."""
    words = {
        "parameter": name,
        "shown": shown if isinstance(shown, str) else getattr(shown, "__name__", "value").strip("<>"),
        "section": describe_section(sections[0]) if sections else "once per period",
    }
    return xr.Dataset(coords={"direction": list(DIRECTIONS)} if sweep else {}, attrs=words)


def _seen(
    context: ScanContext, sections: list[Section], observable: Observable, settled: SettledMembers, count: int
) -> np.ndarray:
    """The observable at each member's next `count` section points. NaN where it has none."""
    system = context.system
    outcomes = settled.outcomes
    members = len(outcomes.z)
    is_equilibrium = outcomes.kind == EQUILIBRIUM
    times = np.zeros((members, count))
    z = np.full((members, count, system.size), np.nan)
    z[is_equilibrium] = outcomes.z[is_equilibrium, None]

    is_near = context.remoteness(outcomes.z) < _FARTHEST_SHOWN
    is_shown = (outcomes.status == Status.OK) | ((outcomes.status == Status.UNDECIDED) & is_near)
    rows = np.flatnonzero(is_shown & ~is_equilibrium)
    if len(rows):
        params = rows_of(settled.params, rows)
        times[rows], z[rows] = section_points(context, sections, outcomes.z[rows], params, count)

    y = system.to_values(system.wrapped(z)).reshape(-1, system.size)
    values = observable(times.ravel(), y, rows_of(settled.params, np.repeat(np.arange(members), count)))
    return np.where(np.isnan(y[:, 0]), np.nan, values).reshape(-1, count)


def _observable(cells: Cells, show: object) -> Observable:
    """What is shown, as a function of rows of times, states and parameters."""
    system = cells.context.system
    if isinstance(show, str):
        if show not in system.states:
            raise no_such(system.owner, "state", show, system.states)
        return lambda t, y, params: y[:, system.states.index(show)]
    if not callable(show):
        raise DynsimError(
            Message(option("show"), f" must be a state's name or a function of (t, y, p), but is {show!r}.")
        )
    compiled = _compiled(system, Snapshot.of(show))

    def observable(t: np.ndarray, y: np.ndarray, params: Columns) -> np.ndarray:
        return in_blocks(compiled, {STATE_KEY: y, TIME_KEY: t} | params, cells.context.shared, len(y))

    z, params = cells.take(np.zeros(1, int))
    observable(np.zeros(1), system.to_values(z), params)
    return observable


@functools.lru_cache(maxsize=32)
def _compiled(system: System, show: Snapshot[SectionFunction]) -> Batched:
    def value(values: ParamValues) -> Array:
        with show.calling(option("show")) as function:
            result = jnp.asarray(function(values[TIME_KEY], values[STATE_KEY], system.named(values)))
        if result.size != 1 or jnp.iscomplexobj(result):
            raise DynsimError(
                Message(option("show"), f" returns {result.dtype} of shape {result.shape}."),
                remedy="Return one real number.",
            )
        return result.reshape(()).astype(jnp.float64)

    return batched(value)
