"""Wada points, smallest shocks, edge states and tipping probabilities."""

from collections.abc import Callable

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from dynsim.plotting.style import colour, label, legend


def _plane(ax: Axes, result: xr.Dataset, title: str) -> Callable[[xr.DataArray], np.ndarray]:
    """Label the plane of the first two states, and return what takes states to their two rows of coordinates."""
    names = [*result["variable"].values, ""]
    label(ax, names[0], names[1], f"{title} of {result.attrs['model']}")
    if len(names) == 2:
        ax.set_yticks([])
    return lambda states: np.pad(states.values, [(0, 0), (0, 1)])[:, :2].T


def _draw_wada(ax: Axes, result: xr.Dataset) -> None:
    places = _plane(ax, result, "Boundary points")(result["state"])
    met = result["basins_met"].values
    counts = np.unique(met)
    total = result["basins"].item()
    handles = [ax.plot(*places[:, met == count], "o", ms=4, color=colour(5 + total - count))[0] for count in counts]
    legend(ax, handles, [f"{count} of {total} basins meet ({np.mean(met == count):.0%})" for count in counts])


def _draw_shocks(ax: Axes, result: xr.Dataset) -> None:
    sizes = result["size"].values
    places = np.arange(result.sizes["attractor"])
    bars = ax.bar(places, np.nan_to_num(sizes, posinf=0), color=list(map(colour, result["number"].values)))
    ax.bar_label(bars, [f"{size:.4g}" if np.isfinite(size) else "none found" for size in sizes])
    ax.set_xticks(places, result["attractor"].values)
    label(ax, "attractor", "smallest shock", f"Resilience of {result.attrs['model']}")


def _draw_edge(ax: Axes, result: xr.Dataset) -> None:
    places = _plane(ax, result, "Edge state")
    kind = result.attrs["kind"]
    (track,) = ax.plot(*places(result["track"]), ".", color="#909090", ms=4)
    marker, size, face = ("X", 10, "white") if result.sizes["point"] < 64 else (".", 3, "black")
    (edge,) = ax.plot(*places(result["state"]), marker, color="black", ms=size, mfc=face)
    legend(ax, [track, edge], ["track along the boundary", f"edge state: {kind}"])


def _draw_tipping(ax: Axes, result: xr.Dataset) -> None:
    further = [name for name in ("diverged", "undecided") if (result[name] > 0).any()]
    table = np.column_stack([result["probability"], *(result[name] for name in further)])
    if table.size:
        ax.figure.colorbar(ax.imshow(table, cmap="Blues", vmin=0, vmax=1), ax=ax, label="probability")
    for (row, column), share in np.ndenumerate(table if table.size <= 200 else table[:0]):
        text = "" if np.isnan(share) else f"{share:.2f}"
        ax.text(column, row, text, ha="center", va="center", color="white" if share > 0.6 else "black")
    ax.set_xticks(range(table.shape[1]), [*map(str, result["after"].values), *further])
    ax.set_yticks(range(len(table)), result["before"].values)
    label(ax, "attractor after", "attractor before", f"Tipping probabilities of {result.attrs['model']}")


RESILIENCE_PICTURES = {
    "wada": _draw_wada,
    "smallest_shock": _draw_shocks,
    "edge_state": _draw_edge,
    "tipping_probabilities": _draw_tipping,
}
