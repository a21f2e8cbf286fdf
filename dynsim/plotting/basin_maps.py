"""Basin maps."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba_array

from dynsim.core.errors import DynsimError
from dynsim.core.status import status_counts
from dynsim.multistability.attractor import Attractor
from dynsim.multistability.basins.basin_map import Basins, percentage
from dynsim.plotting.cells import draw_colours, member_axes, middle_slice
from dynsim.plotting.orbits import distinct_captions, draw_cloud, draw_points, is_cloud, is_curve
from dynsim.plotting.style import MOST_LEGEND_ENTRIES, STATUS_SHADES, as_bytes, colour, colour_legend, label

_INSET_SIZE = 0.38
"""As a share of the axes' sides, so that four fit with gaps between them."""
_CORNERS = np.array([(0.59, 0.59), (0.03, 0.59), (0.59, 0.03), (0.03, 0.03)])
"""Where an inset's lower left corner may lie."""
_SAME_CYCLE = 0.01
"""The share of its extent by which a cycle's range may differ between two maps, which sample other phases of it."""
_SAME_SAMPLED_SET = 0.2
"""The same for a torus or chaos, whose sampled points seldom reach its extremes."""
_SAME_POINT = 1e-6
"""The same for an equilibrium, as a share of its size."""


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
    palette = as_bytes(to_rgba_array([*shades, *STATUS_SHADES.values()]))
    status_codes = result.status.astype(int) + len(shades) - 1
    codes, note = middle_slice(result.labels.where(result.labels >= 0, status_codes))
    names = member_axes(codes)
    draw_colours(ax, codes, palette[codes.values], names)

    ax.set(xlim=ax.get_xlim(), ylim=ax.get_ylim())
    for attractor, marks in zip(result.attractors, result.marks, strict=True):
        if len(marks) and names:
            _draw_marks(ax, attractor, marks)
    return names, note


def _draw_marks(ax: Axes, attractor: Attractor, marks: np.ndarray) -> None:
    """An attractor where it lies in the map's plane."""
    shade = colour(attractor.number)
    points = np.column_stack([marks, np.zeros(len(marks))])[:, :2]
    if is_cloud(attractor):
        draw_cloud(ax, points, shade, outline=True)
        return
    # A projection of the whole cycle is repeated for each turn that an angle's axis spans.
    copies, left_over = divmod(len(marks), len(attractor.points))
    joined = is_curve(attractor) and not left_over
    for piece in np.split(points, copies if joined else 1):
        draw_points(ax, piece, shade, joined=joined, outline=True)


def _check_insets(result: Basins, insets: Sequence[Basins]) -> None:
    if len(insets) > len(_CORNERS):
        raise DynsimError(f"A map has room for {len(_CORNERS)} insets.", remedy="Draw the others on axes of their own.")
    names = member_axes(result.labels)
    known = {attractor.number: attractor for attractor in result.attractors}
    for inset in insets:
        if not isinstance(inset, Basins) or member_axes(inset.labels) != names or len(names) < 2:
            raise DynsimError("An inset must be a result of ds.basins along the same two axes as the map.")
        for attractor in inset.attractors:
            if not _are_alike(known.setdefault(attractor.number, attractor), attractor):
                raise DynsimError(
                    "The inset would use the map's colours for other attractors.",
                    remedy="Make it with ds.basins(model, members, attractors=result), and pass each inset on to the "
                    "next.",
                )


def _are_alike(first: Attractor, second: Attractor) -> bool:
    low_shift = np.abs(first.points.min(axis=0) - second.points.min(axis=0))
    high_shift = np.abs(first.points.max(axis=0) - second.points.max(axis=0))
    share = _SAME_SAMPLED_SET if is_cloud(first) else _SAME_CYCLE
    allowed = share * np.ptp(first.points, axis=0) + _SAME_POINT * np.abs(first.points).max()
    return first.kind == second.kind and bool((np.maximum(low_shift, high_shift) <= allowed).all())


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
    entries = _attractor_entries(result, insets) + _status_entries(result, insets)
    colour_legend(ax, [shade for shade, _ in entries], [text for _, text in entries])


def _attractor_entries(result: Basins, insets: Sequence[Basins]) -> list[tuple[str, str]]:
    """A colour and a text for each of the largest basins, and for those that only an inset has."""
    shares = result.fractions
    texts = distinct_captions(result.attractors)
    largest = sorted(np.argsort(-shares, kind="stable")[:MOST_LEGEND_ENTRIES])
    entries = [(colour(result.attractors[i].number), f"{i}: {texts[i]} ({percentage(shares[i])})") for i in largest]
    if len(shares) > len(largest):
        entries.append(("none", f"and {len(shares) - len(largest)} smaller basins"))

    in_insets = {attractor.number: attractor for inset in insets for attractor in inset.attractors}
    in_map = {attractor.number for attractor in result.attractors}
    for number in sorted(in_insets.keys() - in_map):
        entries.append((colour(number), f"{in_insets[number].title()} (in an inset)"))
    return entries


def _status_entries(result: Basins, insets: Sequence[Basins]) -> list[tuple[str, str]]:
    counts = status_counts(result.status.values)
    entries = []
    for status, shade in STATUS_SHADES.items():
        if counts[status]:
            entries.append((shade, f"{status.name.lower()} ({percentage(counts[status] / result.status.size)})"))
        elif any((inset.status == status).any() for inset in insets):
            entries.append((shade, f"{status.name.lower()} (in an inset)"))
    return entries
