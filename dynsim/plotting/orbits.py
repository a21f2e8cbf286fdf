"""Attractors, equilibria and periodic orbits: in the space of their first states, or against time."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patheffects import withStroke

from dynsim.core.errors import DynsimError
from dynsim.core.messages import call_of
from dynsim.io.layout import Finding
from dynsim.multistability.attractor import APERIODIC, Attractor, place
from dynsim.plotting.style import MOST_LEGEND_ENTRIES, colour, label, label_space, legend, marker_for
from dynsim.plotting.trajectories import draw_series
from dynsim.runs.provenance import model_options
from dynsim.stability.equilibria.equilibrium import Equilibrium, title
from dynsim.stability.orbits.orbit import PeriodicOrbit, verdict

_MARKERS = {"node": "o", "focus": "D", "saddle": "X", "centre": "P", "non-hyperbolic": "^", "singular": "*"}
_LEAP = 0.9
"""Between neighbouring points, only an angle that wraps round moves by this share of its whole range."""


def is_curve(orbit: Finding) -> bool:
    """Whether the points follow a flow's orbit, as opposed to standing apart."""
    return len(orbit.points) > 1 and not is_cloud(orbit) and model_options(orbit.attrs)["kind"] == "flow"


def is_cloud(found: Finding) -> bool:
    return isinstance(found, Attractor) and found.kind in APERIODIC


def colour_of(found: Finding, index: int) -> str:
    """An attractor has a colour of its own, whatever its `index` in a list."""
    return colour(found.number if isinstance(found, Attractor) else index)


def distinct_captions(found: Sequence[Finding]) -> list[str]:
    """Captions, with the place of each attractor that has a namesake."""
    texts = list(map(caption, found))
    return [
        f"{text} {place(item)}" if isinstance(item, Attractor) and texts.count(text) > 1 else text
        for item, text in zip(found, texts, strict=True)
    ]


def draw_cloud(ax: Axes, points: np.ndarray, shade: str, *, outline: bool = False) -> Line2D:
    """A torus or a chaotic attractor. Returns a handle that is large enough for a legend."""
    if outline:
        ax.plot(*points.T, ".", color="black", markersize=3.4, markeredgewidth=0, rasterized=True)
    ax.plot(*points.T, ".", color=shade, markersize=1.4 if outline else 2, markeredgewidth=0, rasterized=True)
    return Line2D([], [], linestyle="", marker="o", color=shade)


def caption(found: Finding) -> str:
    if isinstance(found, PeriodicOrbit):
        return f"{verdict(found)} orbit, period {found.period:.7g}"
    return found.title() if isinstance(found, Attractor) else title(found)


def draw_points(ax: Axes, points: np.ndarray, shade: str, *, joined: bool, outline: bool = False) -> Line2D:
    """Points, or the closed curve through them. An `outline` lets it show on a basin of its own colour."""
    if not joined:
        return ax.plot(*points.T, "o", color=shade, markeredgecolor="black", markeredgewidth=1.4, markersize=8)[0]
    closed = np.vstack([points, points[:1]])
    moves = np.abs(np.diff(closed, axis=0))
    leaps = np.flatnonzero((moves > _LEAP * np.ptp(closed, axis=0)).any(axis=1))
    broken = np.insert(closed, leaps + 1, np.nan, axis=0)
    (line,) = ax.plot(*broken.T, color=shade, linewidth=1.5)
    if outline:
        line.set_path_effects([withStroke(linewidth=3, foreground="black")])
    return line


def draw_equilibrium(ax: Axes, equilibrium: Equilibrium, points: np.ndarray) -> Line2D:
    """A marker for the kind: filled if stable, empty if unstable, and grey where that is not decided."""
    if equilibrium.kind not in _MARKERS:
        return ax.plot(*points.T, "s", color="#606060", markersize=3.5, zorder=4)[0]
    face = {True: "black", False: "white", None: "#A0A0A0"}[equilibrium.stable]
    size = 8 if equilibrium.kind == "focus" else 10
    return ax.plot(
        *points.T,
        _MARKERS[equilibrium.kind],
        color="black",
        mfc=face,
        ms=size,
        zorder=5,
        clip_on=False,
        in_layout=False,
    )[0]


def draw_orbits(ax: Axes, orbits: Sequence[Finding]) -> None:
    if not orbits:
        label(ax, "", "", "Nothing was found")
        return
    handles: list[Line2D] = []
    texts: list[str] = []
    for index, (orbit, text) in enumerate(zip(orbits, distinct_captions(orbits), strict=True)):
        handle = _draw_orbit(ax, orbit, colour_of(orbit, index))
        shares_its_marker = isinstance(orbit, Equilibrium) and text in texts
        if not shares_its_marker:
            handles.append(handle)
            texts.append(text)

    first = orbits[0]
    if len(first.states) > 1:
        names = first.states
    elif isinstance(first, Equilibrium):
        names = (first.states[0], "")
        ax.set_yticks([])
    else:
        names = ("share of the period", first.states[0])
    subjects = {
        Attractor: "Attractors",
        Equilibrium: "Equilibria",
        PeriodicOrbit: "Periodic orbits" if len(orbits) > 1 else "Periodic orbit",
    }
    label_space(ax, names, f"{subjects[type(first)]} of {first.attrs['model']}")
    legend(ax, handles[:MOST_LEGEND_ENTRIES], texts[:MOST_LEGEND_ENTRIES])


def _draw_orbit(ax: Axes, orbit: Finding, shade: str) -> Line2D:
    """With one state only, an equilibrium lies on a line, and anything else is drawn against its phase."""
    count = len(orbit.points)
    if len(orbit.states) > 1:
        points = orbit.points[:, : 3 if ax.name == "3d" else 2]
    elif isinstance(orbit, Equilibrium):
        points = np.column_stack([orbit.points, np.zeros(count)])
    else:
        points = np.column_stack([np.arange(count) / count, orbit.points])

    if isinstance(orbit, Equilibrium):
        return draw_equilibrium(ax, orbit, points)
    if is_cloud(orbit):
        return draw_cloud(ax, points, shade)
    line = draw_points(ax, points, shade, joined=is_curve(orbit))
    if isinstance(orbit, PeriodicOrbit) and not orbit.stable:
        if is_curve(orbit):
            line.set_linestyle("--")
        else:
            line.set_marker("X")
    return line


def draw_orbit_series(ax: Axes, orbits: Sequence[Finding]) -> None:
    """Each state over one period, or for several orbits the first state of each."""
    if not orbits:
        draw_orbits(ax, orbits)
        return
    if any(map(is_cloud, orbits)):
        raise DynsimError(
            "A torus or a chaotic attractor is a set of points, with no series.",
            remedy="Plot " + call_of("simulate") + " from one.",
        )
    longest = max(orbit.period or 0 for orbit in orbits) or 1
    model = orbits[0].attrs["model"]
    names = orbits[0].states
    if len(orbits) == 1:
        times, rows = _one_period(orbits[0], longest)
        draw_series(ax, "time", times, rows[None], list(names), f"{model}: {caption(orbits[0])}")
        return

    handles = []
    for index, orbit in enumerate(orbits):
        times, rows = _one_period(orbit, longest)
        handles += ax.plot(times, rows[:, 0], color=colour_of(orbit, index), marker=marker_for(len(times)))
    label(ax, "time", names[0], f"{model}: one period of each")
    legend(ax, handles[:MOST_LEGEND_ENTRIES], distinct_captions(orbits)[:MOST_LEGEND_ENTRIES])


def _one_period(orbit: Finding, longest: float) -> tuple[np.ndarray, np.ndarray]:
    """Times and states, back to the start. An equilibrium lasts as long as the `longest` period."""
    rows = np.vstack([orbit.points, orbit.points[:1]]) if orbit.period else orbit.points[[0, 0]]
    return np.linspace(0, orbit.period or longest, len(rows)), rows
