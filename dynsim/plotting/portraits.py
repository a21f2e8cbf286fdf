"""Phase portraits, and the curves in them."""

import json
from collections.abc import Mapping

import numpy as np
import xarray as xr
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from dynsim.plotting.orbits import caption, draw_equilibrium, draw_points
from dynsim.plotting.style import label, legend
from dynsim.runs.provenance import model_options
from dynsim.stability.orbits.orbit import PeriodicOrbit, verdict
from dynsim.stability.planar.portrait import Portrait

Entries = dict[str, Artist]
_NULLCLINES = ("#009E73", "#CC79A7")
_MANIFOLDS = {"stable": "#0072B2", "unstable": "#D55E00"}
_MARGINS = np.array([-0.015, 0.015])
"""As shares of the box. They keep a curve along an edge, such as an axis, clear of the frame."""


def draw_portrait(ax: Axes, portrait: Portrait) -> None:
    entries = _draw_motion(ax, portrait.motion)
    if portrait.nullclines is not None:
        entries |= _draw_nullclines(ax, portrait.nullclines)
    for curves in portrait.manifolds:
        entries |= _draw_manifolds(ax, curves)
    for cycle in portrait.cycles:
        entries[f"{verdict(cycle)} cycle"] = _draw_cycle(ax, cycle, strobed=portrait.nullclines is None)
    for equilibrium in portrait.equilibria:
        entries[caption(equilibrium)] = draw_equilibrium(ax, equilibrium, equilibrium.points)
    title = f"Phase portrait of {portrait.attrs['model']}"
    if model_options(portrait.attrs)["period"] is not None:
        title += ", at whole periods"
    _finish(ax, portrait.attrs, title, entries)


def draw_curves(ax: Axes, result: xr.Dataset) -> None:
    """The result of `nullclines` or of `manifolds`."""
    if "curves" in result:
        _finish(ax, result.attrs, f"Nullclines of {result.attrs['model']}", _draw_nullclines(ax, result))
        return
    entries = _draw_manifolds(ax, result)
    entries["saddle"] = ax.plot(*result["saddle"].values.T, "X", color="black", mfc="white", ms=10, clip_on=False)[0]
    _finish(ax, result.attrs, f"Manifolds of {result.attrs['model']}", entries)


def _draw_motion(ax: Axes, motion: xr.Dataset) -> Entries:
    states = motion["state"].values
    if "rate" not in motion:
        ax.plot(*states.reshape(-1, 2).T, ".", color="#808080", markersize=2, markeredgewidth=0, rasterized=True)
        return {"iterates of sample starts": Line2D([], [], linestyle="", marker=".", color="#808080")}
    rates = np.ma.masked_invalid(motion["rate"].values)
    x = states[0, :, 0]
    y = states[:, 0, 1]
    ax.streamplot(
        x, y, rates[..., 0], rates[..., 1], color="#B8B8B8", linewidth=0.6, arrowsize=0.8, density=1.2, zorder=1
    )
    return {}


def _draw_nullclines(ax: Axes, result: xr.Dataset) -> Entries:
    names = np.atleast_1d(result["nullcline"])
    curves = result["curves"].values.reshape(len(names), -1, 2)
    entries: Entries = {}
    for name, curve, shade in zip(names, curves, _NULLCLINES, strict=False):
        (entries[f"nullcline of {name}"],) = ax.plot(*curve.T, ":", color=shade, lw=2)
    return entries


def _draw_manifolds(ax: Axes, result: xr.Dataset) -> Entries:
    entries: Entries = {}
    for name, shade in _MANIFOLDS.items():
        for curve in result[name].values.reshape(-1, result.sizes["point"], 2):
            if np.isfinite(curve).any():
                entries[f"{name} manifold"] = ax.plot(*curve.T, color=shade, linewidth=1.2, zorder=3)[0]
    return entries


def _draw_cycle(ax: Axes, cycle: PeriodicOrbit, *, strobed: bool) -> Artist:
    if not strobed:
        line = draw_points(ax, cycle.points, "black", joined=True)
        line.set(linewidth=2.4, linestyle="-" if cycle.stable else "--", zorder=4)
        return line
    points = cycle.points[:: len(cycle.points) // int(cycle.attrs["crossings"])]
    face = "black" if cycle.stable else "white"
    (squares,) = ax.plot(*points.T, "s", color="black", mfc=face, ms=7, zorder=5, clip_on=False)
    return squares


def _finish(ax: Axes, attributes: Mapping[str, object], title: str, entries: Entries) -> None:
    (x, x_range), (y, y_range) = json.loads(str(attributes["box"])).items()
    ax.set_xlim(x_range + np.ptp(x_range) * _MARGINS)
    ax.set_ylim(y_range + np.ptp(y_range) * _MARGINS)
    label(ax, x, y, title)
    legend(ax, list(entries.values()), list(entries))
