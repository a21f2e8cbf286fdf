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
_MOST_LABELS = 40


def draw_continued(ax: Axes, results: Sequence[Continued], states: Sequence[str] | None) -> None:
    """On axes that hold a picture already, in its orientation and within its limits."""
    branches = [b for r in results for b in (r.branches if isinstance(r, Diagram) else [r]) if isinstance(b, Branch)]
    special = [point for r in results for point in ([r] if isinstance(r, SpecialPoint) else r.special)]
    is_over = ax.has_data()
    limits = (ax.get_xlim(), ax.get_ylim())
    if not (branches or special):
        label(ax, results[0].attrs["parameter"], "", f"{results[0].attrs['model']}: no branches")
        return
    across, up = _sides(ax, branches, special, states)
    for branch in branches:
        _draw_branch(ax, branch, across, up, is_over=is_over)
    for point in special:
        _draw_point(ax, point, across, up, is_named=len(special) <= _MOST_LABELS)
    if not is_over or ax.get_legend() is None:
        _draw_legend(ax, branches, special, is_over=is_over)
    if is_over and (ax.images or ax.collections):
        ax.set(xlim=limits[0], ylim=limits[1])
    elif not is_over:
        label(ax, across, up, str(results[0].attrs["model"]))
        _frame(ax, branches, across, up)


def _sides(
    ax: Axes, branches: list[Branch], special: list[SpecialPoint], states: Sequence[str] | None
) -> tuple[str, str]:
    """The names along the two axes."""
    orders = [list(branch.params) for branch in branches] or [list(point.place) for point in special]
    varied = {frozenset(names): names for names in orders}
    (names, *others) = varied.values()
    known = (branches or special)[0].states
    params = json.loads(str((branches or special)[0].attrs["params"]))
    if others:
        raise DynsimError("These branches vary different parameters. Draw each on axes of its own.")
    if len(names) == 2:
        if states is not None:
            raise DynsimError("A curve is drawn in the plane of its parameters. Leave `states` out.")
        sides = names[::-1] if ax.get_xlabel() == names[1] else names
    else:
        chosen = [states] if isinstance(states, str) else list(states or [ax.get_ylabel()] * (ax.get_ylabel() in known))
        if len(chosen) > 1:
            raise DynsimError("A branch is drawn for one state. Give `states` a single name.")
        if chosen and chosen[0] not in known:
            raise no_such("The result", "state", chosen[0], known)
        sides = [names[0], (chosen or known)[0]]
    if ax.has_data() and ax.get_xlabel() not in ("", sides[0]):
        raise DynsimError(
            f"The axes show '{ax.get_xlabel()}', and this result varies {', '.join(names)}. Use other axes."
        )
    if ax.get_ylabel() in params.keys() - {sides[1]}:
        raise DynsimError(
            f"The axes show the parameter '{ax.get_ylabel()}' upwards, where this result has '{sides[1]}'. Draw it "
            "over an orbit diagram, or draw a curve in both parameters."
        )
    return sides[0], sides[1]


def _heights(branch: Branch, up: str) -> np.ndarray:
    """A column for each line: a forced model's states at whole periods, and otherwise a cycle's extremes."""
    if up in branch.params:
        return branch.params[up][:, None]
    index = branch.states.index(up)
    if branch.strobe.size:
        return branch.strobe[:, :, index]
    return np.column_stack([branch.maximum[:, index], branch.minimum[:, index]])[:, : 1 + (branch.kind == "cycle")]


def _verdicts(branch: Branch) -> list[str]:
    """For each line segment. A special point is neutral, so the other end decides."""
    if len(branch.params) > 1:
        return ["stable"] * (len(branch.points) - 1)
    counts = np.maximum(branch.unstable[:-1], branch.unstable[1:])
    return [("stable", "unstable", "neutral")[min(count, 1)] for count in counts]


def _colour(branch: Branch, is_over: bool) -> str:
    """An orbit diagram's own dots are black."""
    return "#D55E00" if is_over and branch.kind == "equilibrium" else _COLOURS[branch.kind]


def _draw_branch(ax: Axes, branch: Branch, across: str, up: str, *, is_over: bool) -> None:
    x = branch.params[across]
    heights = _heights(branch, up)
    first = 0
    turn = model_options(branch.attrs).get("wrap", {}).get(up, np.inf)
    for verdict, run in itertools.groupby(_verdicts(branch)):
        rows = slice(first, (first := first + len(list(run))) + 1)
        for y in heights[rows].T:
            breaks = np.flatnonzero(np.abs(np.diff(y)) > turn / 2) + 1
            line = np.insert(x[rows], breaks, np.nan), np.insert(y, breaks, np.nan)
            ax.plot(
                *line,
                _STYLES[verdict],
                color=_colour(branch, is_over),
                linewidth=1.6 if verdict == "stable" else 1.1,
                path_effects=_HALO * (is_over and verdict == "stable"),
            )


def _draw_point(ax: Axes, point: SpecialPoint, across: str, up: str, *, is_named: bool) -> None:
    if across not in point.place or (up not in point.place and up not in point.states):
        return
    if up in point.place:
        y = point.place[up]
    else:
        options = model_options(point.attrs)
        values = point.points[:, point.states.index(up)]
        y = values[0] if options["kind"] == "flow" and options["period"] is not None else values.max()
    name, marker = _MARKS[point.kind]
    ax.plot(point.place[across], y, marker, color="#F0E442", markeredgecolor="black", markersize=6.5, zorder=4)
    if is_named:
        ax.annotate(
            name, (point.place[across], y), (4, 5), textcoords="offset points", fontsize=9, path_effects=_HALO, zorder=5
        )


def _draw_legend(ax: Axes, branches: list[Branch], special: list[SpecialPoint], *, is_over: bool) -> None:
    entries = {}
    for branch in branches:
        for verdict in sorted(set(_verdicts(branch))):
            text = f"{verdict} {branch.kind}" if len(branch.params) == 1 else branch.kind.replace("_", " ")
            entries[text] = Line2D([], [], color=_colour(branch, is_over), linestyle=_STYLES[verdict])
    for kind in (kind for kind in _MARKS if any(point.kind == kind for point in special)):
        name, marker = _MARKS[kind]
        entries[f"{name}: {kind.replace('_', ' ')}"] = Line2D(
            [], [], marker=marker, color="#F0E442", markeredgecolor="black", linestyle=""
        )
    legend(ax, list(entries.values()), list(entries))


def _frame(ax: Axes, branches: list[Branch], across: str, up: str) -> None:
    """Keep a branch that runs off to infinity from flattening the others."""
    if not branches:
        return
    x = np.concatenate([branch.params[across] for branch in branches])
    if x.min() > 0 and x.max() >= 100 * x.min():
        ax.set_xscale("log")
    heights = [_heights(branch, up) for branch in branches]
    y = np.concatenate([values[1:].ravel() for values in heights])
    weights = np.concatenate(
        [np.repeat(np.abs(np.diff(b.params[across])), h.shape[1]) for b, h in zip(branches, heights, strict=True)]
    )
    if up not in branches[0].params and weights.sum() > 0:
        low, high = np.quantile(y, [0.03, 0.97], weights=weights, method="inverted_cdf")
        reach = high - low
        if reach > 0 and (y.min() < low - 3 * reach or y.max() > high + 3 * reach):
            ax.set_ylim(max(y.min(), low - reach) - reach / 20, min(y.max(), high + reach) + reach / 20)
