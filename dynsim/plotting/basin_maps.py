"""Basin maps."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba_array
from matplotlib.patches import Patch

from dynsim.core.status import status_counts
from dynsim.multistability.attractor import Basins, percentage
from dynsim.plotting.cells import draw_colours, member_axes, middle_slice
from dynsim.plotting.orbits import draw_points, is_curve
from dynsim.plotting.style import STATUS_SHADES, colour, label, legend

_MOST_LEGEND_ENTRIES = 12


def draw_basins(ax: Axes, result: Basins) -> None:
    count = len(result.attractors)
    palette = to_rgba_array([*map(colour, range(count)), *STATUS_SHADES.values()])
    codes, note = middle_slice(result.labels.where(result.labels >= 0, result.status.astype(int) + count - 1))
    names = member_axes(codes)
    draw_colours(ax, codes, (palette * 255).round().astype(np.uint8)[codes.values], names)

    ax.set(xlim=ax.get_xlim(), ylim=ax.get_ylim())
    for index, (attractor, marks) in enumerate(zip(result.attractors, result.marks, strict=True)):
        if len(marks) and names:
            points = np.column_stack([marks, np.zeros(len(marks))])[:, :2]
            # A projection of the whole cycle is repeated for each turn that an angle's axis spans.
            joined = is_curve(attractor) and len(marks) % len(attractor.points) == 0
            for piece in np.split(points, len(marks) // len(attractor.points) if joined else 1):
                draw_points(ax, piece, colour(index), joined=joined, outline=True)
    x, y = [*names, "", ""][:2]
    label(ax, x, y, f"Basins of {result.attrs['model']}{note}")
    _draw_legend(ax, result)


def _draw_legend(ax: Axes, result: Basins) -> None:
    shares = result.fractions
    largest = sorted(np.argsort(-shares, kind="stable")[:_MOST_LEGEND_ENTRIES])
    entries = [(colour(i), f"{i}: {result.attractors[i].title()} ({percentage(shares[i])})") for i in largest]
    if len(shares) > len(largest):
        entries.append(("none", f"and {len(shares) - len(largest)} smaller basins"))
    for status, number in status_counts(result.status.values).items():
        if number and status in STATUS_SHADES:
            entries.append(
                (STATUS_SHADES[status], f"{status.name.lower()} ({percentage(number / result.status.size)})")
            )
    patches = [
        Patch(facecolor=shade, edgecolor="black", linewidth=0.5, visible=shade != "none") for shade, _ in entries
    ]
    legend(ax, patches, [text for _, text in entries])
