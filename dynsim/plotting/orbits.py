"""Attractors and periodic orbits in the plane of their first two states."""

import json
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patheffects import withStroke

from dynsim.multistability.attractor import Attractor
from dynsim.plotting.style import colour, label, legend
from dynsim.stability.orbit import PeriodicOrbit


def is_curve(orbit: Attractor | PeriodicOrbit) -> bool:
    """Whether the points follow a flow's orbit, as opposed to standing apart."""
    return len(orbit.points) > 1 and json.loads(str(orbit.attrs["model_options"]))["kind"] == "flow"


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


def draw_orbits(ax: Axes, orbits: Sequence[Attractor | PeriodicOrbit]) -> None:
    if not orbits:
        label(ax, "", "", "No attractors")
        return
    states, handles, texts = orbits[0].states, [], []
    for index, orbit in enumerate(orbits):
        phases = np.arange(len(orbit.points)) / len(orbit.points)
        points = orbit.points[:, :2] if len(states) > 1 else np.column_stack([phases, orbit.points])
        handles.append(draw_points(ax, points, colour(index), joined=is_curve(orbit)))
        texts.append(orbit.title() if isinstance(orbit, Attractor) else f"period {orbit.period:.9g}")
    what = "Attractors" if isinstance(orbits[0], Attractor) else "Periodic orbit"
    x, y = states[:2] if len(states) > 1 else ("share of the period", states[0])
    label(ax, x, y, f"{what} of {orbits[0].attrs['model']}")
    legend(ax, handles, texts)
