"""`plot`, which picks the picture for a result."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Literal, cast

import jax
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dynsim.core.errors import DynsimError, no_such, suggestion
from dynsim.fitting.result import Fit
from dynsim.io.branches import Continued
from dynsim.io.layout import Finding, Result
from dynsim.multistability.attractor import Attractor
from dynsim.multistability.basins.basin_map import Basins
from dynsim.plotting.basin_maps import draw_basins
from dynsim.plotting.branches import draw_continued
from dynsim.plotting.charts import draw_exponents, draw_stability
from dynsim.plotting.fits import draw_fit
from dynsim.plotting.orbits import draw_orbit_series, draw_orbits
from dynsim.plotting.portraits import draw_curves, draw_portrait
from dynsim.plotting.resilience import RESILIENCE_PICTURES
from dynsim.plotting.scans import SCAN_PICTURES
from dynsim.plotting.spectra import draw_dataset_spectra, draw_spectra
from dynsim.plotting.trajectories import draw_dataset, draw_paths, draw_series
from dynsim.stability.planar.portrait import Portrait

FIGURE_SIZE = (8.0, 7.5)
View = Literal["series", "plane", "3d", "multipliers", "residuals"]
Drawing = Callable[[Axes], None]


def plot(
    result: Result,
    ax: Axes | None = None,
    *,
    view: View | None = None,
    states: Sequence[str] | None = None,
    inset: Basins | Sequence[Basins] | None = None,
) -> Axes:
    """Draw a result on `ax`, or on a new pyplot figure, and return the axes.

    Orbits and trajectories can be seen as a time `"series"`, in the `"plane"` of their first two states or in
    `"3d"`. The view `"multipliers"` puts multipliers or eigenvalues in the complex plane. `states` picks the
    states to show, in their order. A basin map takes one or more magnifications as an `inset`. Branches and curves
    can be drawn over a scan, by passing its axes. A fit also has the view `"residuals"`.
    """
    items = result if isinstance(result, list) else [result]
    if (continued := [item for item in items if isinstance(item, Continued)]) and len(continued) == len(items):
        draw = _chosen(lambda ax: draw_continued(ax, continued, states), {}, view)
    else:
        draw = _chosen(*_views(result if states is None else _selected(result, states)), view)
    if inset is not None:
        if not isinstance(result, Basins):
            raise DynsimError("Only a basin map takes an `inset`. Leave it out.")
        draw = functools.partial(draw_basins, result=result, insets=inset if isinstance(inset, Sequence) else [inset])
    if ax is None:
        from matplotlib import pyplot  # importing it picks a window system, which the command line does without

        ax = axes_for(pyplot.figure(figsize=FIGURE_SIZE, layout="constrained"), view)
    if not isinstance(ax, Axes):
        raise DynsimError("`ax` must be matplotlib axes. To write a file, call ds.plot(result).figure.savefig(path).")
    if (ax.name == "3d") != (view == "3d"):
        raise DynsimError('The view "3d" and axes from figure.add_subplot(projection="3d") go together. Give both.')
    draw(ax)
    return ax


def axes_for(figure: Figure, view: str | None) -> Axes:
    return figure.add_subplot(projection="3d" if view == "3d" else None)


def _selected(result: Result, states: Sequence[str]) -> Result:
    """The result with only these states."""
    if isinstance(result, list):
        return [cast(Attractor, _selected(item, states)) for item in result]
    names = [states] if isinstance(states, str) else list(states)
    if isinstance(result, xr.Dataset) and "variable" in result.dims and "box" not in result.attrs:
        known = result["variable"].values.tolist()
    elif isinstance(result, Finding):
        known = list(result.states)
    else:
        raise DynsimError("This result has no states to choose from. Leave `states` out.")
    for name in names or [""]:
        if name not in known:
            raise no_such("The result", "state", name, known)
    if isinstance(result, xr.Dataset):
        return result.sel(variable=names)
    return dataclasses.replace(result, states=tuple(names), points=result.points[:, list(map(known.index, names))])


def _chosen(default: Drawing, others: dict[str, Drawing], view: str | None) -> Drawing:
    if view is None:
        return default
    if not isinstance(view, str) or view not in others:
        choices = f"Choose from {', '.join(others)}." if others else "It has only one picture: leave `view` out."
        raise DynsimError(f"This result has no view {view!r}.{suggestion(view, others)} {choices}")
    return others[view]


def _views(result: Result) -> tuple[Drawing, dict[str, Drawing]]:
    """The result's usual picture, and those that can be asked for by name."""
    if isinstance(result, Basins):
        return lambda ax: draw_basins(ax, result), {}
    if isinstance(result, Fit):
        fitted = functools.partial(draw_fit, fit=result)
        return fitted, {"series": fitted, "residuals": functools.partial(fitted, residuals=True)}
    if isinstance(result, Portrait):
        return lambda ax: draw_portrait(ax, result), {}
    found = result if isinstance(result, list) else [result]
    if len(findings := [item for item in found if isinstance(item, Finding)]) == len(found):
        views: dict[str, Drawing] = {
            "plane": lambda ax: draw_orbits(ax, findings),
            "series": lambda ax: draw_orbit_series(ax, findings),
            "multipliers": lambda ax: draw_spectra(ax, findings),
        }
        return views["plane"], views | ({"3d": views["plane"]} if all(len(f.states) > 2 for f in findings) else {})
    if isinstance(result, xr.Dataset) and (pictures := _dataset_views(result)):
        return pictures
    if isinstance(result, jax.Array | np.ndarray) and result.ndim in (1, 2):
        values = np.atleast_2d(result)[None]
        names = [f"state {index}" for index in range(values.shape[2])]

        def series(ax: Axes) -> None:
            draw_series(ax, "index of the time", np.arange(values.shape[1]), values, names, "")

        return series, {"series": series} | _path_views(len(names), lambda ax: draw_paths(ax, values, names, ""))
    raise DynsimError(f"ds.plot draws the whole result of a dynsim verb, but got a {type(result).__name__}.")


def _dataset_views(result: xr.Dataset) -> tuple[Drawing, dict[str, Drawing]] | None:
    if drawing := (RESILIENCE_PICTURES | SCAN_PICTURES).get(result.attrs.get("verb", "")):
        return lambda ax: drawing(ax, result), {}
    if "exponents" in result:
        return lambda ax: draw_exponents(ax, result), {}
    if "log_multipliers" in result or "eigenvalues" in result:
        views: dict[str, Drawing] = {"multipliers": lambda ax: draw_dataset_spectra(ax, result)}
        return (lambda ax: draw_stability(ax, result)) if result["status"].ndim else views["multipliers"], views
    if "curves" in result or "saddle" in result:
        return lambda ax: draw_curves(ax, result), {}
    if "state" not in result or "variable" not in result.coords:
        return None
    views = {"series": lambda ax: draw_dataset(ax, result)}
    if "time" not in result["state"].dims:
        return views["series"], {}
    return views["series"], views | _path_views(
        result["variable"].size, lambda ax: draw_dataset(ax, result, paths=True)
    )


def _path_views(states: int, drawing: Drawing) -> dict[str, Drawing]:
    return dict.fromkeys(["plane", "3d"][: states - 1], drawing)
