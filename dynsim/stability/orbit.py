"""A periodic orbit as users get it, and its analysis."""

import functools
from dataclasses import dataclass, field

import numpy as np

from dynsim.core.system import ABSENT
from dynsim.stability.floquet import across_flow, log_eigenvalues, multipliers_from
from dynsim.stability.shooting import Loop
from dynsim.stability.variational import Legs, Propagator

_POINTS = 2048
_WORST_CONDITION = 1e4
_MOST_SEGMENTS = 4096
NEUTRAL = 1e-7
"""A multiplier whose modulus is this close to 1 counts as neutral."""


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

    @property
    def multipliers(self) -> np.ndarray:
        """The Floquet multipliers, largest modulus first. An autonomous flow's trivial one is left out."""
        return multipliers_from(self.log_multipliers)

    @property
    def stable(self) -> bool:
        """Whether every multiplier lies inside the unit circle by more than its error."""
        return bool(self.log_multipliers.real.max(initial=-np.inf) < -max(NEUTRAL, 10 * self.trivial_error))

    def __repr__(self) -> str:
        neutral = self.log_multipliers.real.max(initial=-np.inf) <= max(NEUTRAL, 10 * self.trivial_error)
        verdict = "Stable" if self.stable else "Neutral" if neutral else "Unstable"
        return f"{verdict} periodic orbit: period {self.period:.9g}, multipliers {format_numbers(self.multipliers)}"


def format_numbers(values: np.ndarray) -> str:
    """Real and complex numbers for reading, each conjugate pair once."""
    texts = [
        f"{value.real:.7g}" + (f" ± {value.imag:.7g}i" if value.imag else "")
        for value in np.asarray(values, complex)
        if not value.imag < 0
    ]
    return ", ".join(texts) or "none"


def analyse(propagator: Propagator, loop: Loop) -> PeriodicOrbit | None:
    """The points, monodromy matrix and multipliers of a converged loop, unless its derivative is not finite."""
    system, units = propagator.system, propagator.units
    loop, legs = _well_conditioned(propagator, loop)
    if not np.isfinite(legs.matrices).all():
        return None
    scaled, trivial_error = legs.matrices * units / units[:, None], 0.0
    if system.is_autonomous_flow:
        scaled, trivial_error = across_flow(scaled, legs.slopes / units)
    logs = log_eigenvalues(scaled, resolution=0.0 if system.is_map else 1e-10)

    if system.is_map:
        times = np.arange(loop.period)
    else:
        # Every multiple of a forcing period is among the times.
        laps = 1 if system.is_autonomous_flow else round(loop.period / propagator.traits.period)
        times = np.linspace(0, loop.period, laps * -(-_POINTS // laps), endpoint=False)
    points = system.to_values(system.wrapped(loop.at(propagator, times)[0]))
    logs_at_start = np.where(np.array(system.logarithmic) & (loop.nodes[0] > ABSENT / 2), loop.nodes[0], 0)
    with np.errstate(over="ignore", invalid="ignore"):
        product = functools.reduce(lambda total, matrix: matrix @ total, legs.matrices)
        monodromy = np.where(product == 0, 0, product * np.exp(logs_at_start[:, None] - logs_at_start))
    period = round(loop.period) if system.is_map else float(loop.period)
    return PeriodicOrbit(system.states, period, points, times, monodromy, logs, trivial_error)


def _well_conditioned(propagator: Propagator, loop: Loop) -> tuple[Loop, Legs]:
    """The loop in segments short enough that none of their matrices loses a direction to rounding."""
    while True:
        legs, lengths = loop.legs(propagator), loop.end_times - loop.times
        scaled = np.nan_to_num(legs.matrices * propagator.units / propagator.units[:, None], posinf=0, neginf=0)
        singular = np.linalg.svd(scaled, compute_uv=False)
        poor = ~(singular[:, -1] * _WORST_CONDITION > np.maximum(singular[:, 0], 1e-3))
        poor &= lengths > (1 if propagator.system.is_map else 0)
        if not poor.any() or not np.isfinite(legs.ends).all() or len(loop.times) + 2 * poor.sum() > _MOST_SEGMENTS:
            return loop, legs
        thirds = (loop.times[poor, None] + lengths[poor, None] * np.array([1 / 3, 2 / 3])).ravel()
        times = np.union1d(loop.times, np.floor(thirds) if propagator.system.is_map else thirds)
        loop = Loop(loop.at(propagator, times)[0], times, loop.period)
