"""One attempted step of one member, by a diffrax solver or by iterating a map."""

from dataclasses import dataclass
from typing import NamedTuple, Protocol, get_args, get_origin

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optimistix
from jax import Array
from jaxtyping import PyTree

from dynsim.core.errors import DynsimError
from dynsim.core.params import State, Time
from dynsim.core.system import Field, System
from dynsim.numerics.hermite import hermite

_PROBE_FRACTIONS = (0.5, 0.2, 0.8)


class Point(NamedTuple):
    t: Time
    z: State
    slope: State


class TrialStep(NamedTuple):
    z: State
    slope: State
    error: State
    probes: list[tuple[float, State]]
    """Rough states inside the step, each with its fraction of the step. The most central comes first."""
    change: State | None = None
    """A flow's `z` less the state before, free of the rounding in their sum."""


class Method(Protocol):
    @property
    def error_order(self) -> float: ...

    def attempt(self, field: Field, point: Point, h: Time, tolerance: State) -> TrialStep: ...


@dataclass(frozen=True)
class ExplicitRungeKutta:
    """An explicit Runge-Kutta pair, written out stage by stage from its diffrax tableau."""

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
        probes = [(float(tableau.c[stage]), stages[stage]) for stage in _probe_stages(tableau)]
        change = change if tableau.fsal else _combination(length, tableau.b_sol, slopes)
        z = stages[-1] if tableau.fsal else point.z + change
        slope = slopes[-1] if tableau.fsal else field(point.t + h, z)
        if len(probes) < len(_PROBE_FRACTIONS):
            path = hermite(point.z, z - point.z, length * point.slope, length * slope)
            probes += [(fraction, path.at(fraction)) for fraction in _PROBE_FRACTIONS[len(probes) :]]
        return TrialStep(z=z, slope=slope, error=error, probes=probes, change=change)


def _combination(length: Array, weights: np.ndarray, slopes: list[State]) -> State:
    """The first weight goes with the step's length, which saves a multiplication for each state."""
    terms = [(float(weight), slope) for weight, slope in zip(weights, slopes, strict=True) if weight]
    if not terms:
        return jnp.zeros_like(slopes[0])
    (first, total), *rest = terms
    return (length * first) * sum((weight / first * slope for weight, slope in rest), total)


def _probe_stages(tableau: diffrax.ButcherTableau) -> list[int]:
    """The most accurate interior stages, spread over the step."""
    nodes = np.concatenate([[0.0], tableau.c])

    def order(stage: int) -> int:
        weights = tableau.a_lower[stage]
        exact = (
            abs(weights @ nodes[: len(weights)] ** k - nodes[stage + 1] ** (k + 1) / (k + 1)) < 1e-10 for k in range(4)
        )
        return [*exact, False].index(False)

    orders = {stage: order(stage) for stage, fraction in enumerate(tableau.c) if 0.05 < fraction < 0.95}
    best = [stage for stage in orders if orders[stage] == max(orders.values())]
    nearest = (best[np.abs(tableau.c[best] - fraction).argmin()] for fraction in _PROBE_FRACTIONS if best)
    return list(dict.fromkeys(nearest))


@dataclass(frozen=True)
class DiffraxMethod:
    """Any other diffrax solver, through its own `step`. It starts afresh each time, so it needs no memory."""

    solver: diffrax.AbstractSolver
    error_order: float

    def attempt(self, field: Field, point: Point, h: Time, tolerance: State) -> TrialStep:
        dtype = point.z.dtype
        zero = jnp.zeros((), dtype)
        length = h.astype(dtype)
        # In units of the tolerance, an implicit solver's iteration needs no settings of its own.
        weights = jnp.maximum(tolerance, 10 * jnp.finfo(dtype).eps * jnp.minimum(jnp.abs(point.z), 1e4))
        terms = terms_for(self.solver, lambda s, u: field(point.t + s, point.z + weights * u) / weights)
        solver = with_iteration_tolerance(self.solver)
        origin = jnp.zeros_like(point.z)
        memory = solver.init(terms, zero, length, origin, None)
        moved, error, dense, _, result = solver.step(terms, zero, length, origin, None, memory, False)
        inside = solver.interpolation_cls(t0=zero, t1=length, **dense)
        z = jnp.where(result == diffrax.RESULTS.successful, point.z + weights * moved, jnp.nan)
        probes = [(c, point.z + weights * inside.evaluate(c * length)) for c in _PROBE_FRACTIONS]
        return TrialStep(
            z=z,
            slope=field(point.t + h, z),
            error=weights * (origin if error is None else error),
            probes=probes,
            change=weights * moved,
        )


@dataclass(frozen=True)
class MapIteration:
    """A map, whose steps have length 1 (or 0, for a member that is where it should be)."""

    system: System
    error_order: float = 1.0

    def attempt(self, field: Field, point: Point, h: Time, tolerance: State) -> TrialStep:
        state, rest = jnp.split(field(point.t, point.z), [self.system.size])
        z = jnp.where(h == 0, point.z, jnp.concatenate([self.system.wrapped(state), rest]))
        return TrialStep(z=z, slope=point.slope, error=jnp.zeros_like(z), probes=[])


def method_for(system: System, solver: diffrax.AbstractSolver, *, fixed: bool = False) -> Method:
    """On `fixed` steps, a solver needs no error estimate."""
    if system.is_map:
        return MapIteration(system)
    solver = _persistent(solver) if fixed else with_error_estimate(solver)
    order = 1 if fixed else solver.error_order(terms_for(solver, lambda t, z: z))
    assert order is not None
    tableau = getattr(type(solver), "tableau", None)
    plain = type(solver).step is diffrax.AbstractERK.step
    if isinstance(solver, diffrax.AbstractERK) and isinstance(tableau, diffrax.ButcherTableau) and plain:
        return ExplicitRungeKutta(type(solver), float(order))
    return DiffraxMethod(solver, float(order))


def _persistent(solver: diffrax.AbstractSolver) -> diffrax.AbstractSolver:
    """diffrax's own iteration gives up after two rounds and asks for a shorter step. A fixed step cannot oblige."""
    if isinstance(solver, diffrax.AbstractImplicitSolver) and isinstance(solver.root_finder, diffrax.VeryChord):
        return eqx.tree_at(lambda implicit: implicit.root_finder, solver, optimistix.Newton(rtol=1e-7, atol=1.0))
    return solver


def with_error_estimate(solver: diffrax.AbstractSolver) -> diffrax.AbstractSolver:
    """`solver`, compared with two half steps of itself if it has no error estimate."""
    return solver if isinstance(solver, diffrax.AbstractAdaptiveSolver) else diffrax.HalfSolver(solver)


def with_iteration_tolerance(solver: diffrax.AbstractSolver) -> diffrax.AbstractSolver:
    """Fill in what an implicit solver expects from a step size controller, for states in units of their tolerance."""
    if isinstance(solver, diffrax.AbstractWrappedSolver):
        return eqx.tree_at(lambda outer: outer.solver, solver, with_iteration_tolerance(solver.solver))
    if not isinstance(solver, diffrax.AbstractImplicitSolver):
        return solver
    return eqx.tree_at(
        lambda implicit: (implicit.root_finder.rtol, implicit.root_finder.atol, implicit.root_finder.norm),
        solver,
        (1e-7, 1.0, _iteration_norm),
    )


def _iteration_norm(change: PyTree) -> Array:
    """A negligible change counts as none, or the ratio of two rounding errors would pass for divergence."""
    size = optimistix.rms_norm(change)
    return jnp.where(size < 1e-3, 0, size)


def terms_for(solver: diffrax.AbstractSolver, field: Field) -> diffrax.AbstractTerm:
    """`field` in the form that `solver` takes. A solver with an explicit and an implicit part gets it as the latter."""
    while isinstance(solver, diffrax.AbstractWrappedSolver):
        solver = solver.solver
    structure = solver.term_structure
    term = diffrax.ODETerm(lambda t, z, _: field(jnp.asarray(t), z))
    if isinstance(solver, diffrax.AbstractRungeKutta) and get_origin(structure) is diffrax.MultiTerm:
        if len(get_args(get_args(structure)[0])) == 2:
            return diffrax.MultiTerm(diffrax.ODETerm(lambda t, z, _: jnp.zeros_like(z)), term)
    elif (get_origin(structure) or structure) in (diffrax.AbstractTerm, diffrax.ODETerm):
        return term
    raise DynsimError(
        f"diffrax.{type(solver).__name__} needs a model split into parts, or noise. Choose a solver for a plain "
        "differential equation, such as Dopri8, Tsit5 or Kvaerno5."
    )
