"""Values on a grid, drawn as cells."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable

from dynsim.core.checks import is_even

_INK = 40_000
"""The area of all dots together, in square points: about a quarter of the axes."""
_DOT_AREAS = (0.5, 25)
"""The least that still shows and the most that still looks like a dot, in square points."""


def middle_slice(values: xr.DataArray) -> tuple[xr.DataArray, str]:
    """The first two dimensions of `values`, at the middle of any others, and words that say where."""
    chosen = values.isel({name: values.sizes[name] // 2 for name in values.dims[2:]})
    place = ", ".join(f"{name} = {chosen[name].item():.6g}" for name in values.dims[2:])
    return chosen, f" at {place}" if place else ""


def member_axes(values: xr.DataArray) -> list[str]:
    """The first two names, or fewer, that vary between the members."""
    varying = [name for name in values.coords if values[name].ndim] if values.dims == ("member",) else values.dims
    return [str(name) for name in varying][:2]


def draw_dots(ax: Axes, x: np.ndarray, y: np.ndarray, colours: np.ndarray) -> None:
    """Scattered members, on a grey against which white ones show."""
    area = float(np.clip(_INK / len(x), *_DOT_AREAS))
    ax.scatter(x, y, s=area, c=colours, linewidths=0, rasterized=True)
    ax.set_facecolor("#F0F0F0")


def draw_colours(ax: Axes, members: xr.DataArray, colours: np.ndarray, names: list[str]) -> None:
    """A colour, as four bytes, for each of the `members`: dots for a sample, and cells for a grid."""
    if members.dims == ("member",) and len(names) == 2:
        draw_dots(ax, members[names[0]].values, members[names[1]].values, colours / 255)
        return
    x = members[names[0]].values if names else np.zeros(1)
    y = members[names[1]].values if len(names) == 2 else np.zeros(1)
    draw_cells(ax, x, y, colours.reshape(len(x), -1, 4)[:, : len(y)])
    if len(names) < 2:
        ax.set_yticks([])


def draw_cells(ax: Axes, x: np.ndarray, y: np.ndarray, values: np.ndarray) -> ScalarMappable:
    """`values[i, j]`, a number or a colour, in a cell around (x[i], y[j]). The axes may be uneven or unsorted."""
    x, columns = np.unique(x, return_index=True)
    y, rows = np.unique(y, return_index=True)
    image = values[columns][:, rows].swapaxes(0, 1)
    if is_even(x) and is_even(y):
        left, right = edges(x)[[0, -1]]
        bottom, top = edges(y)[[0, -1]]
        return ax.imshow(
            image, origin="lower", extent=(left, right, bottom, top), aspect="auto", interpolation="nearest"
        )
    if _is_geometric(x):
        ax.set_xscale("log")
    if _is_geometric(y):
        ax.set_yscale("log")
    return ax.pcolormesh(edges(x), edges(y), image, rasterized=True)


def _is_geometric(values: np.ndarray) -> bool:
    return not is_even(values) and values[0] > 0 and is_even(np.log(values))


def edges(centres: np.ndarray) -> np.ndarray:
    """Of the cells around sorted centres."""
    if len(centres) == 1:
        return centres[0] + np.array([-0.5, 0.5])
    if _is_geometric(centres):
        return np.exp(edges(np.log(centres)))
    middles = (centres[1:] + centres[:-1]) / 2
    return np.concatenate([[2 * centres[0] - middles[0]], middles, [2 * centres[-1] - middles[-1]]])
