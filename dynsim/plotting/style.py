"""Colours, and labels in which users' text is never read as mathematics."""

from collections.abc import Sequence

import numpy as np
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
DARK_BLUE = _PALETTE.index("#0072B2")
"""The number of the colour for a picture that needs only one."""
_GOLDEN_RATIO = 0.618034
"""Steps of this share round a colour map keep any number of successive colours apart."""
_LEGEND_WIDTH = 80
"""The characters that fit across a figure."""
_HANDLE_WIDTH = 6
"""The characters that a legend's symbol and its margins take."""
_MOST_LEGEND_COLUMNS = 4
MOST_LEGEND_ENTRIES = len(_PALETTE)
FEW_POINTS = 30
"""A line through fewer points than this shows them, since it would suggest more than is known."""
STATUS_SHADES = {Status.DIVERGED: "#FFFFFF", Status.UNDECIDED: "#B0B0B0", Status.FAILED: "#303030"}


def colour(index: int) -> str:
    if index < len(_PALETTE):
        return _PALETTE[index]
    return to_hex(colormaps["turbo"](index * _GOLDEN_RATIO % 1))


def as_bytes(colours: np.ndarray) -> np.ndarray:
    """Red, green, blue and alpha from 0 to 255, which takes an eighth of the memory in a large picture."""
    return (255 * colours).round().astype(np.uint8)


def marker_for(points: int) -> str:
    return "." if points < FEW_POINTS else ""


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
    squares = [Patch(facecolor=shade, edgecolor="black", linewidth=0.5, visible=shade != "none") for shade in colours]
    legend(ax, squares, texts)


def legend(ax: Axes, handles: Sequence[Artist], texts: Sequence[str]) -> None:
    """A legend below the axes. The texts go in afterwards, since matplotlib drops any that start with `_`."""
    if not handles:
        return
    entry_width = max(map(len, texts)) + _HANDLE_WIDTH
    columns = max(1, min(_MOST_LEGEND_COLUMNS, _LEGEND_WIDTH // entry_width))
    box = ax.legend(
        handles, ["."] * len(handles), loc="upper center", bbox_to_anchor=(0.5, -0.11), ncols=columns, frameon=False
    )
    for entry, text in zip(box.get_texts(), texts, strict=True):
        entry.set(text=text, parse_math=False, usetex=False)
