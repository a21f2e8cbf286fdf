"""`dynsim scan`."""

import contextlib
import sys
from typing import TYPE_CHECKING, Annotated

from typer import Option

from dynsim.cli import options
from dynsim.cli.solving import in_bulk
from dynsim.core.errors import DynsimError

if TYPE_CHECKING:
    import xarray as xr

    from dynsim.engine.settings import BulkOptions

_MOST_LINES = 20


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
    if not axes:
        raise DynsimError("A scan needs a parameter to vary. Add one or two, as in --axis K=1:15:200.")
    if (track or sweep or show) and len(axes) > 1:
        raise DynsimError("--show, --sweep and --track follow one parameter. Keep one --axis, and --set the others.")
    if track and (sweep or show or section):
        raise DynsimError("--track takes no --show, --sweep or --section. Run them separately.")
    with contextlib.redirect_stdout(sys.stderr):
        model, fixed = with_assignments(find_model(reference), parsing.assignments(assignments), axes)
        (name, values) = next(iter(axes.items()))
        surface = parsing.section(section)
        if track:
            ranges = Region.of(model, dict.fromkeys(fixed, (0.5, 1.0)) | box).ranges() | fixed
            result = ds.track_attractors(
                model, name, values, ds.sample(ranges, 1024 if starts is None else starts), **settings
            )
        elif sweep or show:
            if fixed:
                require_starts(model, model.states, fixed, "or set no state, to draw starts from the box")
            start = {state: float(value) for state, value in fixed.items()} or None
            result = ds.orbit_diagram(
                model, name, values, show, section=surface, sweep=sweep, start=start, starts=starts, box=box, **settings
            )
        else:
            result = ds.scan(model, ds.grid(axes | fixed), starts=starts, box=box, section=surface, **settings)
    outputs.deliver(result, *(_tracks(result) if track else _behaviours(result, list(axes))))


def _behaviours(result: "xr.Dataset", axes: list[str]) -> tuple[str, dict[str, object]]:
    """Each behaviour with its share of the members, and the range of each axis in which it turns up."""
    from dynsim.cli.summaries import run_summary
    from dynsim.multistability.basins.basin_map import percentage

    found = []
    lines = []
    total = result["status"].size
    places = _places(result, axes)
    for behaviour, (count, ranges) in places.items():
        found.append({"behaviour": behaviour, "share": count / total, "ranges": ranges})
        where = ", ".join(f"{axis} from {low:.6g} to {high:.6g}" for axis, (low, high) in ranges.items())
        lines.append((count, f"  {percentage(count / total):>7}  {behaviour}; {where}"))
    names = list(places)
    commonest = sorted(range(len(lines)), key=lambda index: (names[index][0].isdigit(), -lines[index][0]))
    shown = [lines[index][1] for index in sorted(commonest[:_MOST_LINES])]
    text = [f"Model '{result.attrs['model']}': {total:,} members", *shown]
    text += [f"  and {len(lines) - len(shown)} rarer behaviours"] * (len(lines) > len(shown))
    summary = run_summary(result.attrs, result["status"]) | {"section": result.attrs["section"]}
    return "\n".join(text), summary | {"behaviours": found}


def _places(result: "xr.Dataset", axes: list[str]) -> dict[str, tuple[int, dict[str, tuple[float, float]]]]:
    """How many members have each behaviour, and between which values of each axis."""
    import numpy as np

    from dynsim.bifurcation.scans.behaviours import behaviours
    from dynsim.core.tiling import slabs

    places: dict[str, tuple[int, dict[str, tuple[float, float]]]] = {}
    for slab in slabs(result):
        if "crossings" in slab:
            codes, names = behaviours(slab)
        else:
            kinds, indices = np.unique(slab["kind"].values, return_inverse=True)
            codes = slab["kind"].copy(data=indices)
            names = kinds.tolist()
        for code, behaviour in enumerate(names):
            here = codes == code
            (count, ranges) = places.get(behaviour, (0, {}))
            for axis in axes:
                values = slab[axis].values[here.any([d for d in here.dims if d != axis]).values]
                values = np.append(values, ranges.get(axis, ()))
                ranges[axis] = values.min(), values.max()
            places[behaviour] = count + int(here.sum()), ranges
    return places


def _tracks(result: "xr.Dataset") -> tuple[str, dict[str, object]]:
    from dynsim.multistability.basins.basin_map import percentage

    name = result.attrs["parameter"]
    found = []
    lines = [f"Model '{result.attrs['model']}': attractors along {name}, from {result.attrs['members']:,} starts"]
    for index in range(result.sizes["attractor"]):
        track = result.isel(attractor=index)
        facts = {key: track[key].item() for key in ("kind", "born", "birth", "dies", "death")}
        found.append(facts | {key: track[key].values for key in ("fraction", "period")})
        events = [
            f"; {verb} {'near' if facts[cause] == 'unlocated' else f'({facts[cause]}) at'} {name} = {facts[verb]:.8g}"
            for verb, cause in (("born", "birth"), ("dies", "death"))
            if facts[cause]
        ]
        lines.append(f"{index:3}  {facts['kind']}, up to {percentage(float(track['fraction'].max()))}{''.join(events)}")
    along = {key: result[key].values for key in ("diverged", "undecided")} | {"values": result[name].values}
    return "\n".join(lines), {"model": result.attrs["model"], "parameter": name, **along, "attractors": found}
