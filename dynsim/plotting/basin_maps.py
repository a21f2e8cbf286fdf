"""Basin maps."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba_array

from dynsim.core.errors import DynsimError
from dynsim.core.status import Status, status_counts
from dynsim.multistability.attractor import Attractor
from dynsim.multistability.basins.basin_map import Basins, percentage
from dynsim.plotting.cells import draw_colours, member_axes, middle_slice
from dynsim.plotting.orbits import distinct_captions, draw_cloud, draw_points, is_cloud, is_curve
from dynsim.plotting.style import MOST_LEGEND_ENTRIES, STATUS_SHADES, colour, colour_legend, label

_CORNERS = np.array([(0.59, 0.59), (0.03, 0.59), (0.59, 0.03), (0.03, 0.03)])
_INSET_SIZE = 0.38


def draw_basins(ax: Axes, result: Basins, insets: Sequence[Basins] = ()) -> None:
    _check_insets(result, insets)
    names, note = _draw_map(ax, result)
    x, y = [*names, "", ""][:2]
    label(ax, x, y, f"Basins of {result.attrs['model']}{note}")
    _draw_legend(ax, result, insets)
    _draw_insets(ax, insets, names)


def _draw_map(ax: Axes, result: Basins) -> tuple[list[str], str]:
    """The cells and the attractors. Returns the names of the axes, and words on any further ones."""
    shades = [colour(attractor.number) for attractor in result.attractors]
    palette = to_rgba_array([*shades, *STATUS_SHADES.values()])
    codes, note = middle_slice(result.labels.where(result.labels >= 0, result.status.astype(int) + len(shades) - 1))
    names = member_axes(codes)
    draw_colours(ax, codes, (palette * 255).round().astype(np.uint8)[codes.values], names)

    ax.set(xlim=ax.get_xlim(), ylim=ax.get_ylim())
    for attractor, marks, shade in zip(result.attractors, result.marks, shades, strict=True):
        if len(marks) and names:
            points = np.column_stack([marks, np.zeros(len(marks))])[:, :2]
            # A projection of the whole cycle is repeated for each turn that an angle's axis spans.
            joined = is_curve(attractor) and len(marks) % len(attractor.points) == 0
            for piece in np.split(points, len(marks) // len(attractor.points) if joined else 1):
                if is_cloud(attractor):
                    draw_cloud(ax, piece, shade, outline=True)
                else:
                    draw_points(ax, piece, shade, joined=joined, outline=True)
    return names, note


def _check_insets(result: Basins, insets: Sequence[Basins]) -> None:
    if len(insets) > len(_CORNERS):
        raise DynsimError(f"A map has room for {len(_CORNERS)} insets. Draw the others on axes of their own.")
    names = member_axes(result.labels)
    known = {attractor.number: attractor for attractor in result.attractors}
    for inset in insets:
        if not isinstance(inset, Basins) or member_axes(inset.labels) != names or len(names) < 2:
            raise DynsimError("An inset must be a result of ds.basins along the same two axes as the map.")
        for attractor in inset.attractors:
            if not _are_alike(known.setdefault(attractor.number, attractor), attractor):
                raise DynsimError(
                    "The inset would use the map's colours for other attractors. "
                    "Make it with ds.basins(model, members, attractors=result), and pass each inset on to the next."
                )


def _are_alike(first: Attractor, second: Attractor) -> bool:
    low, high = (np.abs(f(first.points, axis=0) - f(second.points, axis=0)) for f in (np.min, np.max))
    room = (0.2 if is_cloud(first) else 0.01) * np.ptp(first.points, axis=0) + 1e-6 * np.abs(first.points).max()
    return first.kind == second.kind and bool((np.maximum(low, high) <= room).all())


def _draw_insets(ax: Axes, insets: Sequence[Basins], names: list[str]) -> None:
    """Each in the free corner that is farthest from the magnified regions."""
    middles = [[float(inset.labels[name].mean()) for name in names] for inset in insets]
    places = (ax.transScale + ax.transLimits).transform(np.reshape(middles, (-1, 2)))
    room = np.linalg.norm(_CORNERS[:, None] + _INSET_SIZE / 2 - places, axis=2).min(axis=1, initial=np.inf)
    for inset, (left, bottom) in zip(insets, _CORNERS[np.argsort(-room)], strict=False):
        inner = ax.inset_axes((left, bottom, _INSET_SIZE, _INSET_SIZE))
        _draw_map(inner, inset)
        inner.set(xticks=[], yticks=[])
        inner.minorticks_off()
        inner.spines[:].set_linewidth(1.6)
        ax.indicate_inset_zoom(inner, edgecolor="black", alpha=1, linewidth=1.2)


def _draw_legend(ax: Axes, result: Basins, insets: Sequence[Basins]) -> None:
    shares = result.fractions
    texts = distinct_captions(result.attractors)
    largest = sorted(np.argsort(-shares, kind="stable")[:MOST_LEGEND_ENTRIES])
    entries = [(colour(result.attractors[i].number), f"{i}: {texts[i]} ({percentage(shares[i])})") for i in largest]
    if len(shares) > len(largest):
        entries.append(("none", f"and {len(shares) - len(largest)} smaller basins"))
    further = {attractor.number: attractor for inset in insets for attractor in inset.attractors}
    for number in sorted(further.keys() - {attractor.number for attractor in result.attractors}):
        entries.append((colour(number), f"{further[number].title()} (in an inset)"))
    for status, number in zip(Status, status_counts(result.status.values), strict=True):
        if status in STATUS_SHADES and (number or any((inset.status == status).any() for inset in insets)):
            share = percentage(number / result.status.size) if number else "in an inset"
            entries.append((STATUS_SHADES[status], f"{status.name.lower()} ({share})"))
    colour_legend(ax, [shade for shade, _ in entries], [text for _, text in entries])
