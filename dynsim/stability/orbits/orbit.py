"""A periodic orbit as users get it, and its analysis."""

import dataclasses
import functools
import math
from dataclasses import dataclass, field

import numpy as np

from dynsim.core.errors import warn
from dynsim.core.state_space import is_present
from dynsim.core.system import System
from dynsim.numerics.multipliers import DOUBTFUL, across_flow, log_eigenvalues, margin, multipliers_from
from dynsim.stability.orbits.mesh import ShootingMesh
from dynsim.stability.orbits.shooting import Unconverged, closed
from dynsim.stability.variational.propagator import Propagator, Segments
from dynsim.stability.wording import format_multipliers

_POINTS = 2048
"""The states that a flow's orbit is given with: enough to draw it, and to serve as a guess all along it."""
_WORST_CONDITION = 1e4
"""Of one segment's matrix. Its least direction then loses at most four of the solver's digits."""
_LEAST_NORM = 1e-3
"""In scales. A matrix is judged as if it had at least this norm, so that one that shrinks everything is split too."""
_MOST_SEGMENTS = 4096
"""Splitting ends here, as it must where a flow loses a direction altogether."""
_FLOW_RESOLUTION = 1e-10
"""What one segment of a flow shrinks below this share of its norm is the solver's error, and has the multiplier 0."""

_LEAST_PEAK = 1e-6
"""In scales. A state that stays below this is missing, and not a population that falls low."""
_DEEP_FALL = 1e-4
"""A population that falls below this share of its peak has lost that many digits to the absolute tolerance."""
_LEAST_POPULATION = 1e-30
"""In scales: the guess for a population that came out as 0, so that it has a logarithm."""
_FACE_STRIDE = 64
"""One point in so many is moved to a face, to see whether the flow keeps to it."""


@dataclass(frozen=True, eq=False, repr=False)
class PeriodicOrbit:
    """A closed orbit of a flow or a map, with its linear stability.

    Attributes:
        states: The names of the states.
        period: The least period. For a map, a number of iterates.
        points: States along the orbit, one in each row. The first is not repeated at the end.
        times: The time of each point.
        monodromy: The derivative of the state after one period by the state `points[0]`, in ordinary values.
        log_multipliers: The complex logarithms of `multipliers`, which hold sizes beyond a float's range.
        trivial_error: How far the multiplier along the flow came out from 1: a measure of the others' relative error.
        attrs: The model, its parameters and the solver settings.
        log_points: `points` with the positive states as logarithms, which hold populations too small for a float.
        multipliers: The Floquet multipliers, largest modulus first. An autonomous flow's trivial one is left out.
        stable: Whether the orbit attracts, or `None` if the multipliers are too inaccurate to say.

    Example:
        Each iterate of the Hénon map multiplies areas by -0.3.

        >>> orbit = ds.periodic_orbit(ds.models.henon, {"x": 0.98, "y": -0.14}, period=2)
        >>> orbit.points.shape, orbit.stable
        ((2, 2), False)
        >>> round(float(orbit.multipliers.prod().real), 6)
        0.09
    """

    states: tuple[str, ...]
    period: float
    points: np.ndarray
    times: np.ndarray
    monodromy: np.ndarray
    log_multipliers: np.ndarray
    trivial_error: float
    attrs: dict[str, str | float] = field(default_factory=dict)
    log_points: np.ndarray | None = None

    @property
    def multipliers(self) -> np.ndarray:
        """The Floquet multipliers, largest modulus first. An autonomous flow's trivial one is left out."""
        return multipliers_from(self.log_multipliers)

    @property
    def stable(self) -> bool | None:
        """Whether every multiplier lies inside the unit circle by more than its error. `None` if that is large."""
        if not self.trivial_error < DOUBTFUL:
            return None
        return bool(self.log_multipliers.real.max(initial=-np.inf) < -margin(self.trivial_error))

    def __repr__(self) -> str:
        facts = f"period {self.period:.9g}, multipliers {format_multipliers(self.log_multipliers)}"
        if self.stable is None:
            return (
                f"Periodic orbit: {facts}; no verdict, since the trivial multiplier is off by {self.trivial_error:.2g}"
            )
        return f"{verdict(self).capitalize()} periodic orbit: {facts}"


def verdict(orbit: PeriodicOrbit) -> str:
    """One word for the orbit's stability."""
    if orbit.stable is None:
        return "unjudged"
    if orbit.stable:
        return "stable"
    return "unstable" if orbit.log_multipliers.real.max() > margin(orbit.trivial_error) else "neutral"


def analyse(propagator: Propagator, mesh: ShootingMesh) -> PeriodicOrbit | None:
    """The points, monodromy matrix and multipliers of a closed mesh, unless its derivative is not finite."""
    orbit = _analysed(propagator, mesh)
    if orbit is None:
        return None
    low = _low_populations(propagator, orbit)
    if not low.any():
        return orbit

    accurate = _in_logarithms(propagator, mesh, low)
    if accurate is not None:
        return accurate
    name = orbit.states[low.argmax()]
    warn(f"'{name}' comes so close to 0 on an orbit that the orbit may be inaccurate. Declare it `positive`.")
    return orbit


def _low_populations(propagator: Propagator, orbit: PeriodicOrbit) -> np.ndarray:
    """Undeclared populations that fall so low that only their logarithms keep the orbit accurate."""
    system = propagator.system
    if system.is_map or system.per_capita:
        return np.zeros(system.size, bool)
    least = orbit.points.min(axis=0)
    greatest = orbit.points.max(axis=0)
    low = system.plain & (greatest > _LEAST_PEAK * propagator.scales) & (np.abs(least) < _DEEP_FALL * greatest)

    # A population that is 0 stays so.
    for index in np.flatnonzero(low):
        on_face = np.where(np.arange(system.size) == index, 0, orbit.points[::_FACE_STRIDE])
        slopes = propagator.field_at(system.to_coordinates(on_face), orbit.times[::_FACE_STRIDE])
        low[index] = not slopes[:, index].any()
    return low


def _in_logarithms(propagator: Propagator, mesh: ShootingMesh, chosen: np.ndarray) -> PeriodicOrbit | None:
    """The orbit closed again, with the `chosen` states as logarithms too."""
    model = propagator.model
    positive = tuple(name for index, name in enumerate(model.states) if chosen[index] or name in model.positive)
    scales = np.where(chosen, 1, propagator.scales)
    finer = Propagator(dataclasses.replace(model, positive=positive), propagator.settings, scales)
    logs = np.log(np.maximum(np.abs(mesh.nodes), _LEAST_POPULATION * propagator.scales))
    try:
        orbit = _analysed(finer, closed(finer, mesh._replace(nodes=np.where(chosen, logs, mesh.nodes))))
    except Unconverged:
        return None
    if orbit is None or orbit.log_points is None:
        return None
    return dataclasses.replace(orbit, log_points=np.where(chosen, orbit.points, orbit.log_points))


def _analysed(propagator: Propagator, mesh: ShootingMesh) -> PeriodicOrbit | None:
    system = propagator.system
    mesh, segments = well_conditioned(propagator, mesh)
    if not np.isfinite(segments.matrices).all():
        return None

    factors = propagator.in_scales(segments.matrices)
    trivial_error = 0.0
    if system.is_autonomous_flow:
        factors, trivial_error = across_flow(factors, segments.slopes / propagator.scales)

    times = _point_times(propagator, mesh)
    z = system.wrapped(mesh.states_at(propagator, times))
    return PeriodicOrbit(
        states=system.states,
        period=round(mesh.period) if system.is_map else float(mesh.period),
        points=system.to_values(z),
        times=times,
        monodromy=_monodromy(system, mesh.nodes[0], segments.matrices),
        log_multipliers=log_eigenvalues(factors, resolution=0.0 if system.is_map else _FLOW_RESOLUTION),
        trivial_error=trivial_error,
        log_points=system.to_values(z, log=True),
    )


def _point_times(propagator: Propagator, mesh: ShootingMesh) -> np.ndarray:
    """Evenly spaced times, among which is every multiple of a forcing period."""
    if propagator.system.is_map:
        return np.arange(mesh.period)
    periods = 1 if propagator.system.is_autonomous_flow else mesh.forcing_periods(propagator)
    return np.linspace(0, mesh.period, periods * math.ceil(_POINTS / periods), endpoint=False)


def _monodromy(system: System, start: np.ndarray, matrices: np.ndarray) -> np.ndarray:
    """The product of the segments' matrices, in ordinary values at the coordinates `start`."""
    logs = np.where(np.array(system.logarithmic) & is_present(start), start, 0)
    with np.errstate(over="ignore", invalid="ignore"):
        product = functools.reduce(lambda total, matrix: matrix @ total, matrices)
        return np.where(product == 0, 0, product * np.exp(logs[:, None] - logs))


def well_conditioned(propagator: Propagator, mesh: ShootingMesh) -> tuple[ShootingMesh, Segments]:
    """The orbit in segments short enough that none of their matrices loses a direction to rounding."""
    is_map = propagator.system.is_map
    shortest = 1 if is_map else 0
    while True:
        segments = mesh.segments(propagator)
        matrices = np.nan_to_num(propagator.in_scales(segments.matrices), posinf=0, neginf=0)
        singular_values = np.linalg.svd(matrices, compute_uv=False)
        is_sound = singular_values[:, -1] * _WORST_CONDITION > np.maximum(singular_values[:, 0], _LEAST_NORM)
        poor = ~is_sound & (mesh.durations > shortest)
        can_split = np.isfinite(segments.ends).all() and len(mesh.times) + 2 * poor.sum() <= _MOST_SEGMENTS
        if not (poor.any() and can_split):
            return mesh, segments

        thirds = (mesh.times[poor, None] + mesh.durations[poor, None] * np.array([1 / 3, 2 / 3])).ravel()
        times = np.union1d(mesh.times, np.floor(thirds) if is_map else thirds)
        mesh = ShootingMesh(nodes=mesh.states_at(propagator, times), times=times, period=mesh.period)
