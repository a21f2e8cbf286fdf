"""Colours, and labels in which users' text is never read as mathematics."""

from collections.abc import Sequence

from matplotlib import colormaps
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import to_hex

from dynsim.core.status import Status

# Okabe and Ito's palette, which readers with the common colour deficiencies can tell apart.
_PALETTE = ("#56B4E9", "#E69F00", "#CC79A7", "#009E73", "#F0E442", "#0072B2", "#D55E00")
STATUS_SHADES = {Status.DIVERGED: "#FFFFFF", Status.UNDECIDED: "#B0B0B0", Status.FAILED: "#303030"}


def colour(index: int) -> str:
    return _PALETTE[index] if index < len(_PALETTE) else to_hex(colormaps["turbo"](index * 0.618034 % 1))


def label(ax: Axes, x: object, y: object, title: str) -> None:
    ax.set_xlabel(str(x), parse_math=False, usetex=False)
    ax.set_ylabel(str(y), parse_math=False, usetex=False)
    ax.set_title(title, parse_math=False, usetex=False)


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
