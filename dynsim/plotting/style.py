"""Colours, and labels in which users' text is never read as mathematics."""

from collections.abc import Sequence

from matplotlib import colormaps
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import to_hex
from matplotlib.patches import Patch
from mpl_toolkits.mplot3d import Axes3D

from dynsim.core.status import Status

# Okabe and Ito's palette and then five of Tol's colours, which readers with the common deficiencies can tell apart.
_PALETTE = (
    *("#56B4E9", "#E69F00", "#CC79A7", "#009E73", "#F0E442", "#0072B2", "#D55E00"),
    *("#332288", "#882255", "#CCDDAA", "#665500", "#BBCCEE"),
)
MOST_LEGEND_ENTRIES = 12
STATUS_SHADES = {Status.DIVERGED: "#FFFFFF", Status.UNDECIDED: "#B0B0B0", Status.FAILED: "#303030"}


def colour(index: int) -> str:
    return _PALETTE[index] if index < len(_PALETTE) else to_hex(colormaps["turbo"](index * 0.618034 % 1))


def label(ax: Axes, x: object, y: object, title: str) -> None:
    ax.set_xlabel(str(x), parse_math=False, usetex=False)
    ax.set_ylabel(str(y), parse_math=False, usetex=False)
    ax.set_title(title, parse_math=False, usetex=False)


def label_space(ax: Axes, names: Sequence[str], title: str) -> None:
    """Name two axes, or three."""
    label(ax, names[0], names[1], title)
    if isinstance(ax, Axes3D):
        ax.set_zlabel(names[2], parse_math=False, usetex=False)
        ax.set_box_aspect(None, zoom=0.9)


def colour_legend(ax: Axes, colours: Sequence[str], texts: Sequence[str]) -> None:
    """A legend of filled squares. The colour "none" leaves a square out."""
    legend(ax, [Patch(facecolor=c, edgecolor="black", linewidth=0.5, visible=c != "none") for c in colours], texts)


def legend(ax: Axes, handles: Sequence[Artist], texts: Sequence[str]) -> None:
    """A legend below the axes. The texts go in afterwards, since matplotlib drops any that start with `_`."""
    if not handles:
        return
    columns = max(1, min(4, 80 // (max(map(len, texts)) + 6)))
    box = ax.legend(
        handles, ["."] * len(handles), loc="upper center", bbox_to_anchor=(0.5, -0.11), ncols=columns, frameon=False
    )
    for entry, text in zip(box.get_texts(), texts, strict=True):
        entry.set(text=text, parse_math=False, usetex=False)
