"""Wada points, smallest shocks, edge states and tipping probabilities."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from dynsim.plotting.style import DARK_BLUE, colour, label, legend

_FEW_POINTS = 64
"""An edge state with fewer points is an equilibrium or a map's cycle, whose points get a saddle's marker."""
_MOST_WRITTEN = 200
"""A larger table has no room for its numbers."""
_DARK = 0.6
"""The probability above which a cell is too dark for black text."""


def _label_plane(ax: Axes, result: xr.Dataset, title: str) -> None:
    """As the plane of the first two states, or the line of the only one."""
    names = [*result["variable"].values, ""]
    label(ax, names[0], names[1], f"{title} of {result.attrs['model']}")
    if result["variable"].size == 1:
        ax.set_yticks([])


def _in_plane(states: xr.DataArray) -> np.ndarray:
    """The rows x and y, from a row for each state."""
    return np.pad(states.values, [(0, 0), (0, 1)])[:, :2].T


def _draw_wada(ax: Axes, result: xr.Dataset) -> None:
    _label_plane(ax, result, "Boundary points")
    places = _in_plane(result["state"])
    met = result["basins_met"].values
    total = result["basins"].item()
    handles = []
    texts = []
    for count in np.unique(met):
        handles += ax.plot(*places[:, met == count], "o", ms=4, color=colour(DARK_BLUE + total - count))
        texts.append(f"{count} of {total} basins meet ({np.mean(met == count):.0%})")
    legend(ax, handles, texts)


def _draw_shocks(ax: Axes, result: xr.Dataset) -> None:
    sizes = result["size"].values
    places = np.arange(result.sizes["attractor"])
    bars = ax.bar(places, np.nan_to_num(sizes, posinf=0), color=list(map(colour, result["number"].values)))
    ax.bar_label(bars, [f"{size:.4g}" if np.isfinite(size) else "none found" for size in sizes])
    ax.set_xticks(places, result["attractor"].values)
    label(ax, "attractor", "smallest shock", f"Resilience of {result.attrs['model']}")


def _draw_edge(ax: Axes, result: xr.Dataset) -> None:
    _label_plane(ax, result, "Edge state")
    kind = result.attrs["kind"]
    (track,) = ax.plot(*_in_plane(result["track"]), ".", color="#909090", ms=4)
    if result.sizes["point"] < _FEW_POINTS:
        (edge,) = ax.plot(*_in_plane(result["state"]), "X", color="black", ms=10, mfc="white")
    else:
        (edge,) = ax.plot(*_in_plane(result["state"]), ".", color="black", ms=3)
    legend(ax, [track, edge], ["track along the boundary", f"edge state: {kind}"])


def _draw_tipping(ax: Axes, result: xr.Dataset) -> None:
    further = [name for name in ("diverged", "undecided") if (result[name] > 0).any()]
    table = np.column_stack([result["probability"], *(result[name] for name in further)])
    if table.size:
        ax.figure.colorbar(ax.imshow(table, cmap="Blues", vmin=0, vmax=1), ax=ax, label="probability")
    if table.size <= _MOST_WRITTEN:
        for (row, column), share in np.ndenumerate(table):
            text = "" if np.isnan(share) else f"{share:.2f}"
            ax.text(column, row, text, ha="center", va="center", color="white" if share > _DARK else "black")
    ax.set_xticks(range(table.shape[1]), [*map(str, result["after"].values), *further])
    ax.set_yticks(range(len(table)), result["before"].values)
    label(ax, "attractor after", "attractor before", f"Tipping probabilities of {result.attrs['model']}")


RESILIENCE_PICTURES = {
    "wada": _draw_wada,
    "smallest_shock": _draw_shocks,
    "edge_state": _draw_edge,
    "tipping_probabilities": _draw_tipping,
}
