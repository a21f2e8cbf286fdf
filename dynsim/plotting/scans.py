"""Pictures of scans, orbit diagrams and tracked attractors."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, to_rgba_array
from matplotlib.lines import Line2D

from dynsim.bifurcation.scans.behaviours import behaviours
from dynsim.core.checks import is_even
from dynsim.core.status import Status
from dynsim.plotting.cells import draw_cells, draw_dots, edges
from dynsim.plotting.style import STATUS_SHADES, colour, colour_legend, label, legend

_MOST_COLOURS, _PIXELS, _MOST_DOTS = 11, 900, 60_000
_SHADES = {status.name.lower(): shade for status, shade in STATUS_SHADES.items()} | {"chaotic": "#000000"}
_OTHERS = "#777711"


def _classes(result: xr.Dataset) -> tuple[xr.DataArray, list[str], list[str]]:
    """Each member's class, and the classes' names and colours. The rarest behaviours share one."""
    codes, names = behaviours(result)
    counts = np.bincount(codes.values.ravel(), minlength=len(names))
    coloured = [code for code, name in enumerate(names) if name not in _SHADES]
    common = sorted(sorted(coloured, key=lambda code: -counts[code])[:_MOST_COLOURS])
    shaded = [code for code, name in enumerate(names) if name in _SHADES]
    renumbered = np.full(len(names), len(common) + len(shaded))
    renumbered[common + shaded] = np.arange(len(common) + len(shaded))
    rest = len(coloured) > len(common)
    colours = [*map(colour, range(len(common))), *(_SHADES[names[code]] for code in shaded), *[_OTHERS] * rest]
    return (
        codes.copy(data=renumbered[codes.values]),
        [names[code] for code in common + shaded] + ["other"] * rest,
        colours,
    )


def draw_scan(ax: Axes, result: xr.Dataset) -> None:
    """Over the first two parameter axes. Starts, and any further axes, are pooled in each cell."""
    classes, names, colours = _classes(result)
    states = [*result["variable"].values, "start"]
    varying = [str(name) for name in classes.coords if classes[name].ndim and name != "start"]
    varying = sorted(varying, key=lambda name: classes.dims.index(classes[name].dims[0]))
    sides = ([name for name in varying if name not in states] or varying)[:2]
    kept = list(dict.fromkeys(classes[name].dims[0] for name in sides))
    pooled = classes.transpose(*kept, ...).values.reshape(*(classes.sizes[name] for name in kept), -1)
    shares = np.stack([(pooled == code).mean(axis=-1) for code in range(len(names))], axis=-1)
    values = [classes[name].values for name in sides]
    title = str(result.attrs["model"])
    if not sides:
        ax.bar(np.arange(len(names)), shares, color=colours, edgecolor="black", linewidth=0.5)
        ax.set_xticks([])
    elif len(sides) == 1:
        _draw_shares(ax, values[0], shares, colours)
    elif len(kept) == 1:
        rarest = np.where(shares > 0, shares.mean(axis=0), np.inf).argmin(axis=1)
        draw_dots(ax, values[0], values[1], to_rgba_array(colours)[rarest])
    else:
        _draw_stripes(ax, values[0], values[1], shares > 0, colours)
        title += "; striped where behaviours coexist" * bool(((shares > 0).sum(axis=-1) > 1).any())
    label(ax, sides[0] if sides else "", sides[1] if len(sides) == 2 else "share of the starts", title)
    colour_legend(ax, colours, names)


def _draw_shares(ax: Axes, x: np.ndarray, shares: np.ndarray, colours: list[str]) -> None:
    x, rows = np.unique(x, return_index=True)
    tops = np.cumsum(shares[rows], axis=1)
    for top, share, shade in zip(tops.T, shares[rows].T, colours, strict=True):
        ax.stairs(top, edges(x), baseline=top - share, fill=True, color=shade, linewidth=0)
    ax.set(xlim=edges(x)[[0, -1]], ylim=(0, 1))


def _draw_stripes(ax: Axes, x: np.ndarray, y: np.ndarray, present: np.ndarray, colours: list[str]) -> None:
    """Each cell is divided into pixels, and diagonal stripes take its classes in turn."""
    (x, columns) = np.unique(x, return_index=True)
    (y, rows) = np.unique(y, return_index=True)
    present = present[columns][:, rows]
    fine = []
    owners = []
    for values in (x, y):
        count = max(_PIXELS // len(values), 1)
        places = (np.arange(len(values) * count) + 0.5) / count
        limits = edges(values)
        is_log = limits[0] > 0 and len(values) > 2 and not is_even(values)
        fine.append(
            (np.exp if is_log else np.asarray)(
                np.interp(places, np.arange(len(limits)), np.log(limits) if is_log else limits)
            )
        )
        owners.append(places.astype(int))
    order = np.argsort(~present, axis=-1, kind="stable")
    counts = present.sum(axis=-1)
    cells = np.ix_(*owners)
    stripe = np.clip(_PIXELS // (3 * max(len(x), len(y))), 4, 12)
    turns = np.add.outer(np.arange(len(fine[0])), np.arange(len(fine[1]))) // stripe % counts[cells]
    draw_cells(ax, fine[0], fine[1], (255 * to_rgba_array(colours)).round().astype(np.uint8)[order[(*cells, turns)]])


def draw_orbit_diagram(ax: Axes, result: xr.Dataset) -> None:
    name = result.attrs["parameter"]
    value = result["value"]
    x = result[name].broadcast_like(value).transpose(*value.dims)
    size = float(np.clip(30_000 / max(int(value.count()), 1), 0.3, 6))
    if "direction" in value.dims:
        shades = {"up": "#0072B2", "down": "#E69F00"}
        for (direction, shade), scale in zip(shades.items(), (5, 1), strict=True):
            ax.scatter(
                x.sel(direction=direction),
                value.sel(direction=direction),
                s=scale * size,
                c=shade,
                linewidths=0,
                rasterized=True,
            )
        dots = [Line2D([], [], color=shade, marker="o", linestyle="") for shade in shades.values()]
        legend(ax, dots, [f"swept {direction}" for direction in shades])
    elif value.count() <= _MOST_DOTS:
        ax.scatter(x, value, s=size, c="black", linewidths=0, rasterized=True)
    else:
        _draw_density(ax, np.unique(result[name].values), x.values.ravel(), value.values.ravel())
    label(ax, name, result.attrs["shown"], f"{result.attrs['model']}: {result.attrs['section']}")


def _draw_density(ax: Axes, axis: np.ndarray, x: np.ndarray, y: np.ndarray) -> None:
    """Each column's share of its points, on a logarithmic scale, so that chaos shows beside a cycle's few dots."""
    finite = np.isfinite(y)
    limits = edges(axis)
    # A bin smaller than a pixel could fall between two, and take a branch with it. The layout may yet shrink the axes.
    columns, rows = (max(int(0.7 * side), 16) for side in ax.bbox.size)
    limits = np.append(limits[: -1 : -(-len(axis) // columns)], limits[-1])
    low = y[finite].min()
    high = y[finite].max()
    margin = 0.03 * (high - low) or 0.5
    counts, _, levels = np.histogram2d(
        x[finite], y[finite], (limits, np.linspace(low - margin, high + margin, rows + 1))
    )
    shares = np.ma.masked_equal(counts / np.maximum(counts.sum(axis=1, keepdims=True), 1), 0)
    norm = LogNorm(shares.min() / 4, max(np.quantile(shares.compressed(), 0.98), shares.min()), clip=True)
    ax.pcolormesh(limits, levels, shares.T, cmap="Greys", norm=norm, rasterized=True)


def draw_tracks(ax: Axes, result: xr.Dataset) -> None:
    """The basins' shares on top of each other, with a line at each birth and death that was located."""
    name = result.attrs["parameter"]
    count = result.sizes["attractor"]
    shares = [*result["fraction"].fillna(0).transpose("attractor", name).values]
    colours = [colour(int(number)) for number in result["attractor"]]
    texts = []
    for track in (result.isel(attractor=index) for index in range(count)):
        period = track["period"].dropna(name).values
        texts.append(
            f"{track['attractor'].item()}: {track['kind'].item()}"
            + (f", period {np.median(period):.4g}" if period.size else "")
        )
        for value, cause in ((track["born"], track["birth"]), (track["dies"], track["death"])):
            if cause.item() not in ("", "unlocated"):
                ax.axvline(value.item(), color="black", linewidth=0.7, linestyle=":")
    for status in (Status.DIVERGED, Status.UNDECIDED):
        if result[status.name.lower()].any():
            shares = [*shares, result[status.name.lower()].values]
            colours = [*colours, STATUS_SHADES[status]]
            texts.append(status.name.lower())
    _draw_shares(ax, result[name].values, np.column_stack(shares), colours)
    label(ax, name, "share of the starts", str(result.attrs["model"]))
    colour_legend(ax, colours[:24], texts[:24])


SCAN_PICTURES = {"scan": draw_scan, "orbit_diagram": draw_orbit_diagram, "track_attractors": draw_tracks}
