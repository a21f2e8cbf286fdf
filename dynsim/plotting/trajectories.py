"""The results of `simulate`, `solve` and `poincare`."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from dynsim.plotting.cells import draw_cells, middle_slice
from dynsim.plotting.style import DARK_BLUE, colour, label, label_space, legend, marker_for
from dynsim.runs.provenance import model_options

_MOST_CURVES = 50
"""Of a larger ensemble, this many members are drawn, evenly spread over it."""
_FEW_CURVES = 8
"""More curves than this are thin and translucent."""
_PINNED = 1e-6
"""A state that the section fixes varies by less than this share of the one that varies most."""
_MOST_VECTOR_DOTS = 10_000
"""More dots are drawn as an image, to keep a PDF small."""


def draw_dataset(ax: Axes, result: xr.Dataset, *, paths: bool = False) -> None:
    """With `paths`, trajectories are drawn in the space of the states and not against time."""
    state = result["state"] if "variable" in result["state"].dims else result["state"].expand_dims("variable", -1)
    options = model_options(result.attrs)
    logarithms = options.get("positive", []) if result.attrs.get("log") else []
    names = [f"ln {name}" if name in logarithms else str(name) for name in state["variable"].values]
    members = [name for name in state.dims if name not in ("time", "crossing", "variable")]
    title = str(result.attrs.get("model", ""))
    if "crossing" in state.dims:
        _draw_crossings(ax, result, state, names, f"{title}: {result.attrs.get('section', '')}")
    elif "time" in state.dims:
        values = state.transpose(..., "time", "variable").values.reshape(-1, state.sizes["time"], len(names))
        if paths:
            draw_paths(ax, values, names, title, joined=options.get("kind") != "map")
        else:
            draw_series(ax, "time", state["time"].values, values, names, title)
    else:
        when = f" at t = {state['time'].item():g}" if "time" in state.coords and not state["time"].ndim else ""
        _draw_final(ax, state.transpose(*members, "variable"), names, title + when)


def draw_series(ax: Axes, along: str, x: np.ndarray, values: np.ndarray, names: list[str], title: str) -> None:
    """A curve for each variable of each member. `values` is indexed by member, place along `x`, and variable."""
    shown, title = _thinned(len(values), title)
    are_few = len(shown) <= _FEW_CURVES
    width = 1.5 if are_few else 0.9
    alpha = 1.0 if are_few else 0.7
    handles = []
    for index in range(len(names)):
        lines = ax.plot(
            x, values[shown, :, index].T, color=colour(index), marker=marker_for(len(x)), lw=width, alpha=alpha
        )
        handles.append(lines[0])
    label(ax, along, names[0] if len(names) == 1 else "state", title)
    if len(names) > 1:
        legend(ax, handles, names)


def draw_paths(ax: Axes, values: np.ndarray, names: list[str], title: str, *, joined: bool = True) -> None:
    """A curve for each member through its first two states, or three on axes in three dimensions."""
    shown, title = _thinned(len(values), title)
    dimensions = 3 if ax.name == "3d" else 2
    for index, rows in enumerate(values[shown, :, :dimensions]):
        shade = colour(DARK_BLUE if len(shown) == 1 else index)
        ax.plot(*rows.T, "-" if joined else ".", color=shade, lw=0.7, ms=2)
    label_space(ax, names, title)


def _thinned(members: int, title: str) -> tuple[np.ndarray, str]:
    """The members to draw, and the title, which says so if they are not all."""
    shown = np.unique(np.linspace(0, members - 1, _MOST_CURVES).astype(int))
    if len(shown) < members:
        title += f" ({len(shown)} of {members:,} members)"
    return shown, title


def _draw_final(ax: Axes, state: xr.DataArray, names: list[str], title: str) -> None:
    members = [str(name) for name in state.dims[:-1]]
    if not members:
        ax.bar(np.arange(len(names)), state.values, color=list(map(colour, range(len(names)))))
        ax.set_xticks(np.arange(len(names)), names, parse_math=False)
        label(ax, "", "state", title)
    elif members == ["member"] and len(names) > 1:
        _draw_cloud(ax, state.values[:, 0], state.values[:, 1])
        label(ax, names[0], names[1], title)
    elif len(members) == 1:
        draw_series(ax, members[0], state[members[0]].values, state.values[None], names, title)
    else:
        plane, note = middle_slice(state.isel(variable=0))
        image = draw_cells(ax, plane[members[0]].values, plane[members[1]].values, plane.values)
        ax.figure.colorbar(image, ax=ax).set_label(names[0], parse_math=False)
        label(ax, members[0], members[1], title + note)


def _draw_crossings(ax: Axes, result: xr.Dataset, state: xr.DataArray, names: list[str], title: str) -> None:
    """Against a parameter if one varies; otherwise in the plane of two states that the section leaves free."""
    values = state.transpose(..., "variable").values.reshape(-1, len(names))
    reached = values[np.isfinite(values).all(axis=1)]
    spreads = np.ptp(reached, axis=0) if len(reached) else np.ones(len(names))
    free = [index for index, spread in enumerate(spreads) if spread > _PINNED * spreads.max()] or [0]
    states = model_options(result.attrs).get("states", [])
    parameters = [str(name) for name in state.coords if name not in (*states, "variable") and state[name].ndim]
    if len(free) > 1 and not parameters:
        _draw_cloud(ax, values[:, free[0]], values[:, free[1]])
        label(ax, names[free[0]], names[free[1]], title)
    else:
        along = parameters[0] if parameters else "time"
        _draw_cloud(ax, result[along].broadcast_like(state.isel(variable=0)).values.ravel(), values[:, free[0]])
        label(ax, along, names[free[0]], title)


def _draw_cloud(ax: Axes, x: np.ndarray, y: np.ndarray) -> None:
    size = float(np.clip(150 / np.sqrt(len(x) + 1), 0.5, 7))
    ax.plot(
        x, y, ".", color=colour(DARK_BLUE), markersize=size, markeredgewidth=0, rasterized=len(x) > _MOST_VECTOR_DOTS
    )
