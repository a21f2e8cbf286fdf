"""A periodic orbit as users get it, and its analysis."""

import contextlib
import dataclasses
import functools
from dataclasses import dataclass, field

import numpy as np

from dynsim.core.errors import warn
from dynsim.core.system import is_present
from dynsim.numerics.multipliers import DOUBTFUL, across_flow, log_eigenvalues, margin, multipliers_from
from dynsim.stability.orbits.shooting import ShootingMesh, Unconverged, closed
from dynsim.stability.variational.propagator import Propagator, Segments
from dynsim.stability.wording import format_multipliers

_POINTS = 2048
_WORST_CONDITION = 1e4
_MOST_SEGMENTS = 4096


@dataclass(frozen=True, eq=False, repr=False)
class PeriodicOrbit:
    """A closed orbit of a flow or a map, with its linear stability."""

    states: tuple[str, ...]
    period: float
    """The least period. For a map, a number of iterates."""
    points: np.ndarray
    """States along the orbit, one in each row, at `times`. The first is not repeated at the end."""
    times: np.ndarray
    monodromy: np.ndarray
    """The derivative of the state after one period by the state `points[0]`, in ordinary values."""
    log_multipliers: np.ndarray
    """The complex logarithms of `multipliers`, which hold sizes beyond a float's range."""
    trivial_error: float
    """How far the multiplier along the flow came out from 1: a measure of the others' relative error."""
    attrs: dict[str, str | float] = field(default_factory=dict)
    """The model, its parameters and the solver settings."""
    log_points: np.ndarray | None = None
    """`points` with the positive states as logarithms, which hold populations too small for a float."""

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
    if orbit.stable is not False:
        return "stable" if orbit.stable else "unjudged"
    return "unstable" if orbit.log_multipliers.real.max() > margin(orbit.trivial_error) else "neutral"


def analyse(propagator: Propagator, mesh: ShootingMesh) -> PeriodicOrbit | None:
    """The points, monodromy matrix and multipliers of a converged loop, unless its derivative is not finite."""
    orbit = _analysed(propagator, mesh)
    if orbit is None or not (thin := _thin_states(propagator, orbit)).any():
        return orbit
    model = propagator.model
    names = np.array(orbit.states)[thin].tolist()
    positive = tuple(name for name in model.states if name in (*model.positive, *names))
    finer = Propagator(
        dataclasses.replace(model, positive=positive), propagator.settings, np.where(thin, 1, propagator.scales)
    )
    nodes = np.where(thin, np.log(np.maximum(np.abs(mesh.nodes), 1e-30 * propagator.scales)), mesh.nodes)
    with contextlib.suppress(Unconverged):
        if (exact := _analysed(finer, closed(finer, mesh._replace(nodes=nodes)))) and exact.log_points is not None:
            return dataclasses.replace(exact, log_points=np.where(thin, exact.points, exact.log_points))
    warn(f"'{names[0]}' comes so close to 0 on an orbit that the orbit may be inaccurate. Declare it `positive`.")
    return orbit


def _thin_states(propagator: Propagator, orbit: PeriodicOrbit) -> np.ndarray:
    """Undeclared populations that fall so low that only their logarithms keep the orbit accurate."""
    system = propagator.system
    least = orbit.points.min(axis=0)
    greatest = orbit.points.max(axis=0)
    thin = system.plain & (greatest > 1e-6 * propagator.scales) & (np.abs(least) < 1e-4 * greatest)
    thin &= not (system.is_map or system.per_capita)
    for index in np.flatnonzero(thin):
        on_face = np.where(np.arange(system.size) == index, 0, orbit.points[::64])
        slopes = propagator.advance(system.to_coordinates(on_face), orbit.times[::64], orbit.times[::64])[1]
        thin[index] = not slopes[:, index].any()
    return thin


def _analysed(propagator: Propagator, mesh: ShootingMesh) -> PeriodicOrbit | None:
    system = propagator.system
    scales = propagator.scales
    mesh, segments = well_conditioned(propagator, mesh)
    if not np.isfinite(segments.matrices).all():
        return None
    scaled = segments.matrices * scales / scales[:, None]
    trivial_error = 0.0
    if system.is_autonomous_flow:
        scaled, trivial_error = across_flow(scaled, segments.slopes / scales)
    logs = log_eigenvalues(scaled, resolution=0.0 if system.is_map else 1e-10)

    if system.is_map:
        times = np.arange(mesh.period)
    else:
        # Every multiple of a forcing period is among the times.
        laps = 1 if system.is_autonomous_flow else round(mesh.period / propagator.traits.period)
        times = np.linspace(0, mesh.period, laps * -(-_POINTS // laps), endpoint=False)
    z = system.wrapped(mesh.at(propagator, times)[0])
    logs_at_start = np.where(np.array(system.logarithmic) & is_present(mesh.nodes[0]), mesh.nodes[0], 0)
    with np.errstate(over="ignore", invalid="ignore"):
        product = functools.reduce(lambda total, matrix: matrix @ total, segments.matrices)
        monodromy = np.where(product == 0, 0, product * np.exp(logs_at_start[:, None] - logs_at_start))
    period = round(mesh.period) if system.is_map else float(mesh.period)
    points = system.to_values(z)
    log_points = system.to_values(z, log=True)
    return PeriodicOrbit(
        states=system.states,
        period=period,
        points=points,
        times=times,
        monodromy=monodromy,
        log_multipliers=logs,
        trivial_error=trivial_error,
        attrs={},
        log_points=log_points,
    )


def well_conditioned(propagator: Propagator, mesh: ShootingMesh) -> tuple[ShootingMesh, Segments]:
    """The loop in segments short enough that none of their matrices loses a direction to rounding."""
    while True:
        segments = mesh.segments(propagator)
        lengths = mesh.end_times - mesh.times
        scaled = np.nan_to_num(segments.matrices * propagator.scales / propagator.scales[:, None], posinf=0, neginf=0)
        singular = np.linalg.svd(scaled, compute_uv=False)
        poor = ~(singular[:, -1] * _WORST_CONDITION > np.maximum(singular[:, 0], 1e-3))
        poor &= lengths > (1 if propagator.system.is_map else 0)
        if not poor.any() or not np.isfinite(segments.ends).all() or len(mesh.times) + 2 * poor.sum() > _MOST_SEGMENTS:
            return mesh, segments
        thirds = (mesh.times[poor, None] + lengths[poor, None] * np.array([1 / 3, 2 / 3])).ravel()
        times = np.union1d(mesh.times, np.floor(thirds) if propagator.system.is_map else thirds)
        mesh = ShootingMesh(nodes=mesh.at(propagator, times)[0], times=times, period=mesh.period)
