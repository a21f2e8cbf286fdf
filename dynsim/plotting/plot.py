"""`plot`, which picks the picture for a result."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Literal, NamedTuple, cast

import jax
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dynsim.core.errors import DynsimError, no_such, suggestion
from dynsim.core.messages import option, sentences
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
"""In inches: a square picture with room for a legend below it."""
View = Literal["series", "plane", "3d", "multipliers", "residuals"]
Drawing = Callable[[Axes], None]


class _Pictures(NamedTuple):
    """The ways to draw one result."""

    usual: Drawing
    by_view: Mapping[str, Drawing] = {}

    def chosen(self, view: str | None) -> Drawing:
        if view is None:
            return self.usual
        if isinstance(view, str) and view in self.by_view:
            return self.by_view[view]
        if self.by_view:
            remedy = sentences(suggestion(view, self.by_view).strip(), f"Choose from {', '.join(self.by_view)}.")
        else:
            remedy = "It has only one picture: leave " + option("view") + " out."
        raise DynsimError(f"This result has no view {view!r}.", remedy=remedy)


def plot(
    result: Result,
    ax: Axes | None = None,
    *,
    view: View | None = None,
    states: Sequence[str] | None = None,
    inset: Basins | Sequence[Basins] | None = None,
) -> Axes:
    """Draw the result of any verb.

    Args:
        result: A whole result, or a list of orbits, equilibria, attractors or branches.
        ax: The matplotlib axes to draw on, by default those of a new pyplot figure. Branches and curves can be
            drawn over a scan, by passing its axes.
        view: For orbits and trajectories, a time "series", the "plane" of the first two states, or "3d".
            "multipliers" puts multipliers or eigenvalues in the complex plane. A fit also has "residuals".
        states: The states to show, in their order.
        inset: For a basin map, up to four maps of parts of it, to be shown as magnifications.

    Returns:
        The axes. `.figure.savefig(path)` writes the picture to a file.

    Example:
        >>> run = ds.simulate(ds.models.lorenz, {"x": 1, "y": 1, "z": 1}, np.linspace(0, 20, 2000))
        >>> ax = ds.plot(run, view="plane", states=["x", "z"])
        >>> ax.get_xlabel(), ax.get_ylabel()
        ('x', 'z')
    """
    draw = _pictures(result, states).chosen(view)
    if inset is not None:
        if not isinstance(result, Basins):
            raise DynsimError("Only a basin map takes an " + option("inset") + ".", remedy="Leave it out.")
        insets = inset if isinstance(inset, Sequence) else [inset]
        draw = partial(draw_basins, result=result, insets=insets)

    if ax is None:
        from matplotlib import pyplot  # importing it picks a window system, which the command line does without

        ax = axes_for(pyplot.figure(figsize=FIGURE_SIZE, layout="constrained"), view)
    if not isinstance(ax, Axes):
        raise DynsimError(
            "`ax` must be matplotlib axes.", remedy="To write a file, call ds.plot(result).figure.savefig(path)."
        )
    if (ax.name == "3d") != (view == "3d"):
        raise DynsimError(
            'The view "3d" and axes from figure.add_subplot(projection="3d") go together.', remedy="Give both."
        )
    draw(ax)
    return ax


def axes_for(figure: Figure, view: str | None) -> Axes:
    return figure.add_subplot(projection="3d" if view == "3d" else None)


def _items(result: Result) -> list:
    return result if isinstance(result, list) else [result]


def _pictures(result: Result, states: Sequence[str] | None) -> _Pictures:
    items = _items(result)
    if items and all(isinstance(item, Continued) for item in items):
        return _Pictures(partial(draw_continued, results=items, states=states))
    if states is not None:
        result = _selected(result, states)
    if all(isinstance(item, Finding) for item in items):
        return _finding_pictures(_items(result))

    match result:
        case Basins():
            return _Pictures(partial(draw_basins, result=result))
        case Fit():
            series = partial(draw_fit, fit=result)
            return _Pictures(series, {"series": series, "residuals": partial(series, residuals=True)})
        case Portrait():
            return _Pictures(partial(draw_portrait, portrait=result))
        case xr.Dataset() if pictures := _dataset_pictures(result):
            return pictures
        case jax.Array() | np.ndarray() if result.ndim in (1, 2):
            return _array_pictures(np.atleast_2d(result))
    raise DynsimError(f"ds.plot draws the whole result of a dynsim verb, but got a {type(result).__name__}.")


def _selected(result: Result, states: Sequence[str]) -> Result:
    """The result with only these states."""
    if isinstance(result, list):
        return [cast(Attractor, _selected(item, states)) for item in result]
    if isinstance(result, xr.Dataset) and "variable" in result.dims and "box" not in result.attrs:
        known = result["variable"].values.tolist()
    elif isinstance(result, Finding):
        known = list(result.states)
    else:
        raise DynsimError("This result has no states to choose from.", remedy="Leave `states` out.")

    names = [states] if isinstance(states, str) else list(states)
    for name in names or [""]:
        if name not in known:
            raise no_such("The result", "state", name, known)
    if isinstance(result, xr.Dataset):
        return result.sel(variable=names)
    columns = [known.index(name) for name in names]
    return dataclasses.replace(result, states=tuple(names), points=result.points[:, columns])


def _finding_pictures(findings: list[Finding]) -> _Pictures:
    in_space = partial(draw_orbits, orbits=findings)
    by_view = {
        "plane": in_space,
        "series": partial(draw_orbit_series, orbits=findings),
        "multipliers": partial(draw_spectra, found=findings),
    }
    if all(len(finding.states) > 2 for finding in findings):
        by_view["3d"] = in_space
    return _Pictures(in_space, by_view)


def _array_pictures(rows: np.ndarray) -> _Pictures:
    """Of what `solve` returns, which has neither times nor names."""
    times, size = rows.shape
    names = [f"state {index}" for index in range(size)]
    series = partial(
        draw_series, along="index of the time", x=np.arange(times), values=rows[None], names=names, title=""
    )
    paths = partial(draw_paths, values=rows[None], names=names, title="")
    return _Pictures(series, {"series": series} | _path_views(size, paths))


def _dataset_pictures(result: xr.Dataset) -> _Pictures | None:
    by_verb = RESILIENCE_PICTURES | SCAN_PICTURES
    verb = result.attrs.get("verb", "")
    if verb in by_verb:
        return _Pictures(partial(by_verb[verb], result=result))
    if "exponents" in result:
        return _Pictures(partial(draw_exponents, result=result))
    if "log_multipliers" in result or "eigenvalues" in result:
        spectra = partial(draw_dataset_spectra, result=result)
        chart = partial(draw_stability, result=result)
        return _Pictures(chart if result["status"].ndim else spectra, {"multipliers": spectra})
    if "curves" in result or "saddle" in result:
        return _Pictures(partial(draw_curves, result=result))
    if "state" not in result or "variable" not in result.coords:
        return None

    usual = partial(draw_dataset, result=result)
    if "time" not in result["state"].dims:
        return _Pictures(usual)
    return _Pictures(usual, {"series": usual} | _path_views(result["variable"].size, partial(usual, paths=True)))


def _path_views(states: int, drawing: Drawing) -> dict[str, Drawing]:
    """The plane takes two states, and space three."""
    return dict.fromkeys(["plane", "3d"][: states - 1], drawing)
