"""Branches against their parameter, and curves of bifurcations in the plane of two."""

import itertools
import json
from collections.abc import Sequence
from typing import Literal

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patheffects import withStroke

from dynsim.bifurcation.continuation.results import Branch, Diagram, SpecialPoint
from dynsim.core.errors import DynsimError, no_such
from dynsim.io.branches import Continued
from dynsim.plotting.style import label, legend
from dynsim.runs.provenance import model_options

_COLOURS = {
    "equilibrium": "#000000",
    "cycle": "#0072B2",
    "fold": "#000000",
    "hopf": "#D55E00",
    "cycle_fold": "#0072B2",
    "period_doubling": "#882255",
}
_MARKS = {
    "fold": ("F", "o"),
    "hopf": ("H", "s"),
    "branch": ("B", "D"),
    "cycle_fold": ("FC", "o"),
    "cycle_branch": ("BC", "D"),
    "period_doubling": ("PD", "^"),
    "torus": ("T", "p"),
    "cusp": ("CP", "v"),
    "bogdanov_takens": ("BT", "X"),
    "bautin": ("GH", "*"),
}
_STYLES: dict[str, Literal["-", "--", ":"]] = {"stable": "-", "unstable": "--", "neutral": ":"}
_HALO = [withStroke(linewidth=3, foreground="white")]
_MARK_COLOUR = "#F0E442"
_MOST_LABELS = 40
"""The letters of more special points than this would hide the branches."""
_LOGARITHMIC_RATIO = 100
"""A parameter that spans this factor gets a logarithmic axis."""
_BULK = (0.03, 0.97)
"""The quantiles, over the parameter's range, between which most of the branches' heights lie."""
_OUTLYING = 3
"""A branch runs off if it leaves that bulk by this many times the bulk's height."""


def draw_continued(ax: Axes, results: Sequence[Continued], states: Sequence[str] | None) -> None:
    """On axes that hold a picture already, in its orientation and within its limits."""
    branches = [branch for result in results for branch in _branches_of(result)]
    special = [point for result in results for point in _special_points_of(result)]
    attributes = results[0].attrs
    if not (branches or special):
        label(ax, attributes["parameter"], "", f"{attributes['model']}: no branches")
        return

    is_over = ax.has_data()
    limits = {"xlim": ax.get_xlim(), "ylim": ax.get_ylim()}
    across, up = _sides(ax, branches, special, states)
    for branch in branches:
        _draw_branch(ax, branch, across, up, is_over=is_over)
    for point in special:
        _draw_point(ax, point, across, up, is_named=len(special) <= _MOST_LABELS)
    if not is_over or ax.get_legend() is None:
        _draw_legend(ax, branches, special, is_over=is_over)

    if not is_over:
        label(ax, across, up, str(attributes["model"]))
        _frame(ax, branches, across, up)
    elif ax.images or ax.collections:
        ax.set(**limits)


def _branches_of(result: Continued) -> list[Branch]:
    if isinstance(result, Diagram):
        return result.branches
    return [result] if isinstance(result, Branch) else []


def _special_points_of(result: Continued) -> list[SpecialPoint]:
    return [result] if isinstance(result, SpecialPoint) else result.special


def _sides(
    ax: Axes, branches: list[Branch], special: list[SpecialPoint], states: Sequence[str] | None
) -> tuple[str, str]:
    """The names along the two axes."""
    orders = [list(branch.params) for branch in branches] or [list(point.place) for point in special]
    if len(set(map(frozenset, orders))) > 1:
        raise DynsimError("These branches vary different parameters.", remedy="Draw each on axes of its own.")
    names = orders[-1]
    first = (branches or special)[0]
    if len(names) == 1:
        across = names[0]
        up = _shown_state(ax, first.states, states)
    elif states is None:
        across, up = names[::-1] if ax.get_xlabel() == names[1] else names
    else:
        raise DynsimError("A curve is drawn in the plane of its parameters.", remedy="Leave `states` out.")

    if ax.has_data() and ax.get_xlabel() not in ("", across):
        raise DynsimError(
            f"The axes show '{ax.get_xlabel()}', and this result varies {', '.join(names)}.", remedy="Use other axes."
        )
    fixed_params = json.loads(str(first.attrs["params"]))
    if ax.get_ylabel() != up and ax.get_ylabel() in fixed_params:
        raise DynsimError(
            f"The axes show the parameter '{ax.get_ylabel()}' upwards, where this result has '{up}'.",
            remedy="Draw it over an orbit diagram, or draw a curve in both parameters.",
        )
    return across, up


def _shown_state(ax: Axes, known: tuple[str, ...], states: Sequence[str] | None) -> str:
    """The one that was asked for, or that the axes show already, or the first."""
    chosen = [states] if isinstance(states, str) else list(states or ())
    if not chosen:
        return ax.get_ylabel() if ax.get_ylabel() in known else known[0]
    if len(chosen) > 1:
        raise DynsimError("A branch is drawn for one state.", remedy="Give `states` a single name.")
    if chosen[0] not in known:
        raise no_such("The result", "state", chosen[0], known)
    return chosen[0]


def _heights(branch: Branch, up: str) -> np.ndarray:
    """A column for each line: a forced model's states at whole periods, and otherwise a cycle's extremes."""
    if up in branch.params:
        return branch.params[up][:, None]
    index = branch.states.index(up)
    if branch.strobe.size:
        return branch.strobe[:, :, index]
    if branch.kind == "cycle":
        return np.column_stack([branch.maximum[:, index], branch.minimum[:, index]])
    return branch.maximum[:, [index]]


def _verdicts(branch: Branch) -> list[str]:
    """For each line segment. A special point is neutral, so the other end decides."""
    if len(branch.params) > 1:
        return ["stable"] * (len(branch.points) - 1)
    counts = np.maximum(branch.unstable[:-1], branch.unstable[1:])
    by_sign = {0: "stable", 1: "unstable", -1: "neutral"}
    return [by_sign[np.sign(count)] for count in counts]


def _colour(branch: Branch, is_over: bool) -> str:
    """An orbit diagram's own dots are black."""
    return "#D55E00" if is_over and branch.kind == "equilibrium" else _COLOURS[branch.kind]


def _draw_branch(ax: Axes, branch: Branch, across: str, up: str, *, is_over: bool) -> None:
    x = branch.params[across]
    heights = _heights(branch, up)
    first = 0
    turn = model_options(branch.attrs).get("wrap", {}).get(up, np.inf)
    for verdict, run in itertools.groupby(_verdicts(branch)):
        last = first + len(list(run))
        rows = slice(first, last + 1)
        first = last
        for y in heights[rows].T:
            wraps = np.flatnonzero(np.abs(np.diff(y)) > turn / 2) + 1
            ax.plot(
                np.insert(x[rows], wraps, np.nan),
                np.insert(y, wraps, np.nan),
                _STYLES[verdict],
                color=_colour(branch, is_over),
                linewidth=1.6 if verdict == "stable" else 1.1,
                path_effects=_HALO if is_over and verdict == "stable" else [],
            )


def _draw_point(ax: Axes, point: SpecialPoint, across: str, up: str, *, is_named: bool) -> None:
    if across not in point.place or (up not in point.place and up not in point.states):
        return
    if up in point.place:
        y = point.place[up]
    else:
        options = model_options(point.attrs)
        values = point.points[:, point.states.index(up)]
        is_forced_flow = options["kind"] == "flow" and options["period"] is not None
        y = values[0] if is_forced_flow else values.max()
    name, marker = _MARKS[point.kind]
    ax.plot(point.place[across], y, marker, color=_MARK_COLOUR, markeredgecolor="black", markersize=6.5, zorder=4)
    if is_named:
        place = (point.place[across], y)
        letters = ax.annotate(name, place, (4, 5), textcoords="offset points", fontsize=9, path_effects=_HALO, zorder=5)
        # Snapped to a small picture's pixels, the strokes of an H can shrink to nothing.
        letters.set_snap(False)


def _draw_legend(ax: Axes, branches: list[Branch], special: list[SpecialPoint], *, is_over: bool) -> None:
    entries = {}
    for branch in branches:
        for verdict in sorted(set(_verdicts(branch))):
            text = f"{verdict} {branch.kind}" if len(branch.params) == 1 else branch.kind.replace("_", " ")
            entries[text] = Line2D([], [], color=_colour(branch, is_over), linestyle=_STYLES[verdict])
    kinds = {point.kind for point in special}
    for kind, (name, marker) in _MARKS.items():
        if kind in kinds:
            handle = Line2D([], [], marker=marker, color=_MARK_COLOUR, markeredgecolor="black", linestyle="")
            entries[f"{name}: {kind.replace('_', ' ')}"] = handle
    legend(ax, list(entries.values()), list(entries))


def _frame(ax: Axes, branches: list[Branch], across: str, up: str) -> None:
    """Keep a branch that runs off to infinity from flattening the others."""
    if not branches:
        return
    x = np.concatenate([branch.params[across] for branch in branches])
    if x.min() > 0 and x.max() >= _LOGARITHMIC_RATIO * x.min():
        ax.set_xscale("log")
    if up in branches[0].params:
        return

    # Each height counts by the stretch of the parameter that leads to it.
    heights = [_heights(branch, up)[1:] for branch in branches]
    stretches = [np.abs(np.diff(branch.params[across])) for branch in branches]
    y = np.concatenate([lines.ravel() for lines in heights])
    weights = np.concatenate([np.repeat(own, lines.shape[1]) for own, lines in zip(stretches, heights, strict=True)])
    if not weights.sum() > 0:
        return
    low, high = np.quantile(y, _BULK, weights=weights, method="inverted_cdf")
    reach = high - low
    runs_off = y.min() < low - _OUTLYING * reach or y.max() > high + _OUTLYING * reach
    if reach > 0 and runs_off:
        margin = reach / 20
        ax.set_ylim(max(y.min(), low - reach) - margin, min(y.max(), high + reach) + margin)
