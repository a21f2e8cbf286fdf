"""`dynsim scan`."""

import contextlib
import sys
from collections.abc import Sized
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Annotated

from typer import Option

from dynsim.cli import options
from dynsim.cli.solving import in_bulk
from dynsim.core.errors import DynsimError

if TYPE_CHECKING:
    import xarray as xr

    from dynsim.engine.settings import BulkOptions

_MOST_LINES = 20
"""Of behaviours in the printed summary, which should fit on a screen. The JSON has all."""
_TRACKING_STARTS = 1024
"""With so many, a basin of 1% is all but sure to be met."""


@dataclass
class _Occurrence:
    """How many members have a behaviour, and between which values of each axis."""

    members: int = 0
    ranges: dict[str, tuple[float, float]] = field(default_factory=dict)


@in_bulk
def scan(
    reference: options.ModelName,
    axis_ranges: options.AxisRanges = None,
    assignments: options.Assignments = None,
    starts: Annotated[
        int | None, Option("--starts", help="Starts for each cell. Default: 16; 8 with --show; 1,024 with --track.")
    ] = None,
    box_ranges: options.BoxRanges = None,
    section: options.SectionText = None,
    show: Annotated[
        str | None, Option("--show", metavar="STATE", help="Make an orbit diagram of this state along one --axis.")
    ] = None,
    sweep: Annotated[bool, Option("--sweep", help="Make an orbit diagram by sweeping up and down.")] = False,
    track: Annotated[bool, Option("--track", help="Track the attractors and their basins along one --axis.")] = False,
    output: options.BulkOutputPath = None,
    picture: options.PicturePath = None,
    as_json: options.AsJson = False,
    *,
    settings: "BulkOptions",
) -> None:
    """Find the long-run behaviour over one or more parameter axes, from several starts in each cell."""
    import dynsim as ds
    from dynsim.cli import parsing
    from dynsim.cli.model_files import find_model, require_starts, with_assignments
    from dynsim.cli.outputs import Outputs
    from dynsim.core.regions import Region

    outputs = Outputs(file=output, picture=picture, as_json=as_json)
    axes = parsing.axes(axis_ranges)
    box = parsing.boxes(box_ranges)
    is_diagram = sweep or bool(show)
    _check_flags(axes, track=track, is_diagram=is_diagram, section=section)

    with contextlib.redirect_stdout(sys.stderr):
        model, fixed = with_assignments(find_model(reference), parsing.assignments(assignments), axes)
        name, values = next(iter(axes.items()))
        surface = parsing.section(section)
        if track:
            # A state that is set needs no range, and any will do to complete the box.
            ranges = Region.of(model, dict.fromkeys(fixed, (0.5, 1.0)) | box).ranges() | fixed
            members = ds.sample(ranges, _TRACKING_STARTS if starts is None else starts)
            result = ds.track_attractors(model, name, values, members, **settings)
        elif is_diagram:
            if fixed:
                require_starts(model, model.states, fixed, "or set no state, to draw starts from the box")
            start = {state: float(value) for state, value in fixed.items()} or None
            result = ds.orbit_diagram(
                model, name, values, show, section=surface, sweep=sweep, start=start, starts=starts, box=box, **settings
            )
        else:
            result = ds.scan(model, ds.grid(axes | fixed), starts=starts, box=box, section=surface, **settings)
    text, summary = _tracks(result) if track else _behaviours(result, list(axes))
    outputs.deliver(result, text, summary)


def _check_flags(axes: Sized, *, track: bool, is_diagram: bool, section: str | None) -> None:
    if not axes:
        raise DynsimError("A scan needs a parameter to vary.", remedy="Add one or two, as in --axis K=1:15:200.")
    if (track or is_diagram) and len(axes) > 1:
        raise DynsimError(
            "--show, --sweep and --track follow one parameter.", remedy="Keep one --axis, and --set the others."
        )
    if track and (is_diagram or section):
        raise DynsimError("--track takes no --show, --sweep or --section.", remedy="Run them separately.")


def _behaviours(result: "xr.Dataset", axes: list[str]) -> tuple[str, dict[str, object]]:
    """Each behaviour with its share of the members, and the range of each axis in which it turns up."""
    from dynsim.cli.summaries import run_summary
    from dynsim.multistability.basins.basin_map import percentage

    total = result["status"].size
    occurrences = _occurrences(result, axes)
    # Cycles, whose names begin with their number of crossings, are the first to be left out.
    by_importance = sorted(occurrences, key=lambda name: (name[0].isdigit(), -occurrences[name].members))
    shown = set(by_importance[:_MOST_LINES])

    found = []
    lines = [f"Model '{result.attrs['model']}': {total:,} members"]
    for behaviour, occurrence in occurrences.items():
        share = occurrence.members / total
        found.append({"behaviour": behaviour, "share": share, "ranges": occurrence.ranges})
        if behaviour in shown:
            where = ", ".join(f"{axis} from {low:.6g} to {high:.6g}" for axis, (low, high) in occurrence.ranges.items())
            lines.append(f"  {percentage(share):>7}  {behaviour}; {where}")
    if len(shown) < len(occurrences):
        lines.append(f"  and {len(occurrences) - len(shown)} rarer behaviours")
    summary = run_summary(result.attrs, result["status"]) | {"section": result.attrs["section"], "behaviours": found}
    return "\n".join(lines), summary


def _occurrences(result: "xr.Dataset", axes: list[str]) -> dict[str, _Occurrence]:
    """By behaviour. The result is read a slab at a time, since it may be a store that is larger than the memory."""
    import numpy as np

    from dynsim.bifurcation.scans.behaviours import behaviours
    from dynsim.core.tiling import slabs

    occurrences: dict[str, _Occurrence] = {}
    for slab in slabs(result):
        if "crossings" in slab:
            codes, names = behaviours(slab)
        else:
            kinds, indices = np.unique(slab["kind"].values, return_inverse=True)
            codes = slab["kind"].copy(data=indices)
            names = kinds.tolist()
        for code, behaviour in enumerate(names):
            here = codes == code
            occurrence = occurrences.setdefault(behaviour, _Occurrence())
            occurrence.members += int(here.sum())
            for axis in axes:
                along_axis = here.any([other for other in here.dims if other != axis])
                values = np.append(slab[axis].values[along_axis.values], occurrence.ranges.get(axis, ()))
                occurrence.ranges[axis] = (values.min(), values.max())
    return occurrences


def _tracks(result: "xr.Dataset") -> tuple[str, dict[str, object]]:
    """Each attractor with its largest basin, its birth and its death."""
    from dynsim.multistability.basins.basin_map import percentage

    name = result.attrs["parameter"]
    found = []
    lines = [f"Model '{result.attrs['model']}': attractors along {name}, from {result.attrs['members']:,} starts"]
    for index in range(result.sizes["attractor"]):
        track = result.isel(attractor=index)
        facts = {key: track[key].item() for key in ("kind", "born", "birth", "dies", "death")}
        found.append(facts | {key: track[key].values for key in ("fraction", "period")})
        line = f"{index:3}  {facts['kind']}, up to {percentage(float(track['fraction'].max()))}"
        for verb, cause in (("born", facts["birth"]), ("dies", facts["death"])):
            if cause:
                where = "near" if cause == "unlocated" else f"({cause}) at"
                line += f"; {verb} {where} {name} = {facts[verb]:.8g}"
        lines.append(line)
    along = {key: result[key].values for key in ("diverged", "undecided")} | {"values": result[name].values}
    return "\n".join(lines), {"model": result.attrs["model"], "parameter": name, **along, "attractors": found}
