"""Attractors, equilibria and periodic orbits: in the space of their first states, or against time."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patheffects import withStroke

from dynsim.io.layout import Finding
from dynsim.multistability.attractor import Attractor
from dynsim.plotting.style import colour, label, label_space, legend, model_options
from dynsim.plotting.trajectories import draw_series
from dynsim.stability.equilibrium import Equilibrium, title
from dynsim.stability.orbit import PeriodicOrbit, verdict

_MARKERS = {"node": "o", "focus": "D", "saddle": "X", "centre": "P", "non-hyperbolic": "^", "singular": "*"}
_MOST_LEGEND_ENTRIES = 12


def is_curve(orbit: Finding) -> bool:
    """Whether the points follow a flow's orbit, as opposed to standing apart."""
    return len(orbit.points) > 1 and model_options(orbit.attrs)["kind"] == "flow"


def caption(found: Finding) -> str:
    if isinstance(found, PeriodicOrbit):
        return f"{verdict(found)} orbit, period {found.period:.7g}"
    return found.title() if isinstance(found, Attractor) else title(found)


def draw_points(ax: Axes, points: np.ndarray, shade: str, *, joined: bool, outline: bool = False) -> Line2D:
    """Points, or the closed curve through them. An `outline` lets it show on a basin of its own colour."""
    if not joined:
        return ax.plot(*points.T, "o", color=shade, markeredgecolor="black", markeredgewidth=1.4, markersize=8)[0]
    closed = np.vstack([points, points[:1]])
    # An angle leaps by a whole turn where it wraps round, and the line breaks there.
    leaps = np.flatnonzero((np.abs(np.diff(closed, axis=0)) > 0.9 * np.ptp(closed, axis=0)).any(axis=1))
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
    return ax.plot(*points.T, _MARKERS[equilibrium.kind], color="black", mfc=face, ms=size, zorder=5, clip_on=False)[0]


def draw_orbits(ax: Axes, orbits: Sequence[Finding]) -> None:
    if not orbits:
        label(ax, "", "", "Nothing was found")
        return
    states, shown = orbits[0].states, 3 if ax.name == "3d" else 2
    entries: list[tuple[Line2D, str]] = []
    for index, orbit in enumerate(orbits):
        phases = np.arange(len(orbit.points)) / len(orbit.points)
        points = orbit.points[:, :shown] if len(states) > 1 else np.column_stack([phases, orbit.points])
        if isinstance(orbit, Equilibrium):
            handle = draw_equilibrium(ax, orbit, points if len(states) > 1 else points[:, ::-1] * [1, 0])
            entries += [(handle, caption(orbit))] * all(text != caption(orbit) for _, text in entries)
            continue
        entries.append((draw_points(ax, points, colour(index), joined=is_curve(orbit)), caption(orbit)))
        if isinstance(orbit, PeriodicOrbit) and not orbit.stable:
            entries[-1][0].set(**{"linestyle": "--"} if is_curve(orbit) else {"marker": "X"})
    names = {
        Attractor: "Attractors",
        Equilibrium: "Equilibria",
        PeriodicOrbit: "Periodic orbit" + "s" * (len(orbits) > 1),
    }
    lone = (states[0], "") if isinstance(orbits[0], Equilibrium) else ("share of the period", states[0])
    label_space(ax, states if len(states) > 1 else lone, f"{names[type(orbits[0])]} of {orbits[0].attrs['model']}")
    legend(ax, *zip(*entries[:_MOST_LEGEND_ENTRIES], strict=True))


def draw_orbit_series(ax: Axes, orbits: Sequence[Finding]) -> None:
    """Each state over one period, and for several orbits over the longest."""
    if not orbits:
        draw_orbits(ax, orbits)
        return
    longest = max(orbits, key=lambda orbit: orbit.period or 0)
    times = np.arange(len(longest.points) + 1) * ((longest.period or 1) / len(longest.points))
    values = [
        orbit.points[np.round(times / orbit.period * len(orbit.points)).astype(int) % len(orbit.points)]
        if orbit.period
        else np.tile(orbit.points[0], (len(times), 1))
        for orbit in orbits
    ]
    heading = f"{longest.attrs['model']}: {caption(longest) if len(orbits) == 1 else f'{len(orbits)} orbits'}"
    draw_series(ax, "time", times, np.array(values), list(longest.states), heading)
