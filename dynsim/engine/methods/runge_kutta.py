"""Explicit Runge-Kutta pairs, written out stage by stage."""

from dataclasses import dataclass

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dynsim.core.params import State, Time
from dynsim.core.system import Field
from dynsim.engine.methods.base import PROBE_FRACTIONS, Method, Point, TrialStep
from dynsim.numerics.hermite import hermite

_INTERIOR = (0.05, 0.95)
"""The fractions of a step between which a stage may be a probe. Nearer an end, it says little that the end does not."""
_HIGHEST_STAGE_ORDER = 4
"""Stages are told apart up to this order, which is one more than that of the cubic that they check."""
_TABLEAU_ROUNDING = 1e-10
"""An order condition that is met this closely is met, allowing for rounding in large coefficients."""


@dataclass(frozen=True)
class ExplicitRungeKutta(Method):
    """An explicit pair, unrolled from the tableau of a diffrax solver."""

    solver: type[diffrax.AbstractERK]
    error_order: float

    @property
    def tableau(self) -> diffrax.ButcherTableau:
        assert isinstance(self.solver.tableau, diffrax.ButcherTableau)
        return self.solver.tableau

    def attempt(self, field: Field, point: Point, h: Time, tolerance: State) -> TrialStep:
        tableau = self.tableau
        length = h.astype(point.z.dtype)
        slopes = [point.slope]
        stages = []
        for fraction, weights in zip(tableau.c, tableau.a_lower, strict=True):
            change = _combination(length, weights, slopes)
            stages.append(point.z + change)
            # Without the barrier XLA fuses stages, and recomputes each of them in all that follow.
            slopes.append(jax.lax.optimization_barrier(field(point.t + float(fraction) * h, stages[-1])))

        error = _combination(length, tableau.b_error, slopes)
        if tableau.fsal:  # the last stage is the step's end
            z = stages[-1]
            slope = slopes[-1]
        else:
            change = _combination(length, tableau.b_sol, slopes)
            z = point.z + change
            slope = field(point.t + h, z)

        probes = [(float(tableau.c[stage]), stages[stage]) for stage in _probe_stages(tableau)]
        if len(probes) < len(PROBE_FRACTIONS):
            path = hermite(point.z, z - point.z, length * point.slope, length * slope)
            probes += [(fraction, path.at(fraction)) for fraction in PROBE_FRACTIONS[len(probes) :]]
        return TrialStep(z=z, slope=slope, error=error, probes=probes, change=change)


def _combination(length: Array, weights: np.ndarray, slopes: list[State]) -> State:
    """The first weight goes with the step's length, which saves a multiplication for each state."""
    terms = [(float(weight), slope) for weight, slope in zip(weights, slopes, strict=True) if weight]
    if not terms:
        return jnp.zeros_like(slopes[0])
    first_weight, total = terms[0]
    factor = length * first_weight
    for weight, slope in terms[1:]:
        total = total + weight / first_weight * slope
    return factor * total


def _probe_stages(tableau: diffrax.ButcherTableau) -> list[int]:
    """The most accurate interior stages, spread over the step."""
    low, high = _INTERIOR
    orders = {stage: _stage_order(tableau, stage) for stage, fraction in enumerate(tableau.c) if low < fraction < high}
    if not orders:
        return []
    highest = max(orders.values())
    best = [stage for stage, order in orders.items() if order == highest]
    nearest = [best[np.abs(tableau.c[best] - fraction).argmin()] for fraction in PROBE_FRACTIONS]
    return list(dict.fromkeys(nearest))


def _stage_order(tableau: diffrax.ButcherTableau, stage: int) -> int:
    """How many powers of the time, from the zeroth, a stage integrates exactly."""
    weights = tableau.a_lower[stage]
    nodes = np.append(0.0, tableau.c[:stage])
    for power in range(_HIGHEST_STAGE_ORDER):
        integral = tableau.c[stage] ** (power + 1) / (power + 1)
        if abs(weights @ nodes**power - integral) >= _TABLEAU_ROUNDING:
            return power
    return _HIGHEST_STAGE_ORDER
