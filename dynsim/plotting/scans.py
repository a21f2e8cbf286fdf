"""Pictures of scans, orbit diagrams and tracked attractors."""

import math
from typing import NamedTuple

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, to_rgba_array
from matplotlib.lines import Line2D

from dynsim.bifurcation.scans.behaviours import behaviours
from dynsim.core.checks import is_even
from dynsim.core.status import Status
from dynsim.plotting.cells import draw_cells, draw_dots, edges
from dynsim.plotting.style import STATUS_SHADES, as_bytes, colour, colour_legend, label, legend

_MOST_COLOURS = 11
"""With one for all rarer behaviours, these use up the colours that every reader can tell apart."""
_OTHERS = "#777711"
_SHADES = {status.name.lower(): shade for status, shade in STATUS_SHADES.items()} | {"chaotic": "#000000"}
_PIXELS = 900
"""Along each side of a striped map: about as many as a saved figure has."""
_STRIPE_WIDTHS = (4, 12)
"""In those pixels. Between these limits, a cell has three stripes."""
_MOST_DOTS = 60_000
"""More dots in an orbit diagram would run together, so their density is drawn."""
_BINS_PER_PIXEL = 0.7
"""A bin smaller than a pixel could fall between two and take a branch with it, and the layout may shrink the axes."""
_FEWEST_BINS = 16
_MOST_TRACKS_NAMED = 24


class _Classes(NamedTuple):
    """A scan's behaviours as they are drawn."""

    codes: xr.DataArray
    """Each member's class, as an index into the names and the colours."""
    names: list[str]
    colours: list[str]

    @classmethod
    def of(cls, result: xr.Dataset) -> "_Classes":
        """The rarest behaviours share one class."""
        codes, names = behaviours(result)
        counts = np.bincount(codes.values.ravel(), minlength=len(names))
        shaded = [code for code, name in enumerate(names) if name in _SHADES]
        coloured = [code for code, name in enumerate(names) if name not in _SHADES]
        commonest_first = sorted(coloured, key=lambda code: -counts[code])
        common = sorted(commonest_first[:_MOST_COLOURS])

        kept = common + shaded
        renumbered = np.full(len(names), len(kept))
        renumbered[kept] = np.arange(len(kept))
        kept_names = [names[code] for code in kept]
        colours = [colour(index) for index in range(len(common))] + [_SHADES[names[code]] for code in shaded]
        if len(coloured) > len(common):
            kept_names.append("other")
            colours.append(_OTHERS)
        return cls(codes=codes.copy(data=renumbered[codes.values]), names=kept_names, colours=colours)


def draw_scan(ax: Axes, result: xr.Dataset) -> None:
    """Over the first two parameter axes. Starts, and any further axes, are pooled in each cell."""
    codes, names, colours = _Classes.of(result)
    sides = _sides(codes, states=result["variable"].values.tolist())
    values = [codes[name].values for name in sides]
    dimensions = list(dict.fromkeys(codes[name].dims[0] for name in sides))
    shape = [codes.sizes[name] for name in dimensions]
    pooled = codes.transpose(*dimensions, ...).values.reshape(*shape, -1)
    shares = np.stack([(pooled == code).mean(axis=-1) for code in range(len(names))], axis=-1)

    title = str(result.attrs["model"])
    if not sides:
        ax.bar(np.arange(len(names)), shares, color=colours, edgecolor="black", linewidth=0.5)
        ax.set_xticks([])
    elif len(sides) == 1:
        _draw_shares(ax, values[0], shares, colours)
    elif len(dimensions) == 1:
        rarest = np.where(shares > 0, shares.mean(axis=0), np.inf).argmin(axis=1)
        draw_dots(ax, values[0], values[1], to_rgba_array(colours)[rarest])
    else:
        _draw_stripes(ax, values[0], values[1], shares > 0, colours)
        if (np.count_nonzero(shares, axis=-1) > 1).any():
            title += "; striped where behaviours coexist"
    label(ax, sides[0] if sides else "", sides[1] if len(sides) == 2 else "share of the starts", title)
    colour_legend(ax, colours, names)


def _sides(members: xr.DataArray, states: list[str]) -> list[str]:
    """The first two parameters that vary, or states if none does."""
    varying = [str(name) for name in members.coords if members[name].ndim and name != "start"]
    varying.sort(key=lambda name: members.dims.index(members[name].dims[0]))
    parameters = [name for name in varying if name not in states]
    return (parameters or varying)[:2]


def _draw_shares(ax: Axes, x: np.ndarray, shares: np.ndarray, colours: list[str]) -> None:
    x, rows = np.unique(x, return_index=True)
    tops = np.cumsum(shares[rows], axis=1)
    for top, share, shade in zip(tops.T, shares[rows].T, colours, strict=True):
        ax.stairs(top, edges(x), baseline=top - share, fill=True, color=shade, linewidth=0)
    ax.set(xlim=edges(x)[[0, -1]], ylim=(0, 1))


def _draw_stripes(ax: Axes, x: np.ndarray, y: np.ndarray, present: np.ndarray, colours: list[str]) -> None:
    """Each cell is divided into pixels, and diagonal stripes take its classes in turn."""
    x, columns = np.unique(x, return_index=True)
    y, rows = np.unique(y, return_index=True)
    present = present[columns][:, rows]
    fine_x, column_of_pixel = _subdivided(x)
    fine_y, row_of_pixel = _subdivided(y)
    cells = np.ix_(column_of_pixel, row_of_pixel)

    width = np.clip(_PIXELS // (3 * max(len(x), len(y))), *_STRIPE_WIDTHS)
    stripes = np.add.outer(np.arange(len(fine_x)), np.arange(len(fine_y))) // width
    turns = stripes % present.sum(axis=-1)[cells]
    present_first = np.argsort(~present, axis=-1, kind="stable")
    draw_cells(ax, fine_x, fine_y, as_bytes(to_rgba_array(colours))[present_first[(*cells, turns)]])


def _subdivided(centres: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The centres of the pixels along an axis of cells, and the cell that each lies in."""
    per_cell = max(_PIXELS // len(centres), 1)
    places = (np.arange(len(centres) * per_cell) + 0.5) / per_cell
    limits = edges(centres)
    numbers = np.arange(len(limits))
    is_logarithmic = limits[0] > 0 and not is_even(centres)
    if is_logarithmic:
        return np.exp(np.interp(places, numbers, np.log(limits))), places.astype(int)
    return np.interp(places, numbers, limits), places.astype(int)


def draw_orbit_diagram(ax: Axes, result: xr.Dataset) -> None:
    name = result.attrs["parameter"]
    value = result["value"]
    x = result[name].broadcast_like(value).transpose(*value.dims)
    area = float(np.clip(30_000 / max(int(value.count()), 1), 0.3, 6))
    if "direction" in value.dims:
        _draw_sweeps(ax, x, value, area)
    elif value.count() <= _MOST_DOTS:
        ax.scatter(x, value, s=area, c="black", linewidths=0, rasterized=True)
    else:
        _draw_density(ax, np.unique(result[name].values), x.values.ravel(), value.values.ravel())
    label(ax, name, result.attrs["shown"], f"{result.attrs['model']}: {result.attrs['section']}")


def _draw_sweeps(ax: Axes, x: xr.DataArray, y: xr.DataArray, area: float) -> None:
    """The way up gets larger dots, which show behind those of the way down."""
    handles = []
    for direction, shade, own_area in (("up", "#0072B2", 5 * area), ("down", "#E69F00", area)):
        ax.scatter(
            x.sel(direction=direction), y.sel(direction=direction), s=own_area, c=shade, linewidths=0, rasterized=True
        )
        handles.append(Line2D([], [], color=shade, marker="o", linestyle=""))
    legend(ax, handles, ["swept up", "swept down"])


def _draw_density(ax: Axes, axis: np.ndarray, x: np.ndarray, y: np.ndarray) -> None:
    """Each column's share of its points, on a logarithmic scale, so that chaos shows beside a cycle's few dots."""
    finite = np.isfinite(y)
    columns, rows = np.maximum((_BINS_PER_PIXEL * np.array(ax.bbox.size)).astype(int), _FEWEST_BINS)
    values_per_column = math.ceil(len(axis) / columns)
    limits = edges(axis)
    limits = np.append(limits[:-1:values_per_column], limits[-1])
    low = y[finite].min()
    high = y[finite].max()
    margin = 0.03 * (high - low) or 0.5
    levels = np.linspace(low - margin, high + margin, rows + 1)

    counts, _, _ = np.histogram2d(x[finite], y[finite], (limits, levels))
    shares = np.ma.masked_equal(counts / np.maximum(counts.sum(axis=1, keepdims=True), 1), 0)
    # The rarest bin is a visible grey, and the densest fiftieth is black.
    white = shares.min() / 4
    black = max(np.quantile(shares.compressed(), 0.98), shares.min())
    ax.pcolormesh(limits, levels, shares.T, cmap="Greys", norm=LogNorm(white, black, clip=True), rasterized=True)


def draw_tracks(ax: Axes, result: xr.Dataset) -> None:
    """The basins' shares on top of each other, with a line at each birth and death that was located."""
    name = result.attrs["parameter"]
    shares = []
    colours = []
    texts = []
    for index in range(result.sizes["attractor"]):
        track = result.isel(attractor=index)
        shares.append(track["fraction"].fillna(0).values)
        colours.append(colour(int(track["attractor"])))
        texts.append(_track_caption(track))
        for value, cause in (("born", "birth"), ("dies", "death")):
            if track[cause].item() not in ("", "unlocated"):
                ax.axvline(track[value].item(), color="black", linewidth=0.7, linestyle=":")
    for status in (Status.DIVERGED, Status.UNDECIDED):
        if result[status.name.lower()].any():
            shares.append(result[status.name.lower()].values)
            colours.append(STATUS_SHADES[status])
            texts.append(status.name.lower())

    _draw_shares(ax, result[name].values, np.column_stack(shares), colours)
    label(ax, name, "share of the starts", str(result.attrs["model"]))
    colour_legend(ax, colours[:_MOST_TRACKS_NAMED], texts[:_MOST_TRACKS_NAMED])


def _track_caption(track: xr.Dataset) -> str:
    text = f"{track['attractor'].item()}: {track['kind'].item()}"
    periods = track["period"].values[track["period"].notnull().values]
    return f"{text}, period {np.median(periods):.4g}" if periods.size else text


SCAN_PICTURES = {"scan": draw_scan, "orbit_diagram": draw_orbit_diagram, "track_attractors": draw_tracks}
