"""Any diffrax solver as a method, and the changes that one needs before it can be used."""

from dataclasses import dataclass
from typing import get_args, get_origin

import diffrax
import equinox as eqx
import jax.numpy as jnp
import optimistix
from jax import Array
from jaxtyping import PyTree

from dynsim.core.errors import DynsimError
from dynsim.core.params import State, Time
from dynsim.core.system import Field
from dynsim.engine.methods.base import PROBE_FRACTIONS, Method, Point, TrialStep

_LEAST_UNIT = 10
"""In last digits of a state. An iteration cannot converge to a tolerance that the state's rounding exceeds."""
_LARGEST_ROUNDED = 1e4
"""That rule counts no coordinate as larger than this, since the logarithm that stands for 0 is enormous."""
_ITERATION_RTOL = 1e-7
"""Of the change in a step. It is slight, so that the iteration is ruled by its `atol`, which is one tolerance."""
_NEGLIGIBLE_CHANGE = 1e-3
"""In tolerances. An iteration that moves the state by less has converged."""


@dataclass(frozen=True)
class DiffraxMethod(Method):
    """A diffrax solver, through its own `step`. It starts afresh each time, so it needs no memory."""

    solver: diffrax.AbstractSolver
    error_order: float

    def attempt(self, field: Field, point: Point, h: Time, tolerance: State) -> TrialStep:
        dtype = point.z.dtype
        zero = jnp.zeros((), dtype)
        length = h.astype(dtype)
        # In units of the tolerance, an implicit solver's iteration needs no settings of its own.
        rounding = _LEAST_UNIT * jnp.finfo(dtype).eps * jnp.minimum(jnp.abs(point.z), _LARGEST_ROUNDED)
        units = jnp.maximum(tolerance, rounding)
        terms = terms_for(self.solver, lambda s, u: field(point.t + s, point.z + units * u) / units)

        solver = with_iteration_tolerance(self.solver)
        origin = jnp.zeros_like(point.z)
        memory = solver.init(terms, zero, length, origin, None)
        moved, error, dense, _, result = solver.step(terms, zero, length, origin, None, memory, False)

        interpolant = solver.interpolation_cls(t0=zero, t1=length, **dense)
        z = jnp.where(result == diffrax.RESULTS.successful, point.z + units * moved, jnp.nan)
        probes = [(fraction, point.z + units * interpolant.evaluate(fraction * length)) for fraction in PROBE_FRACTIONS]
        return TrialStep(
            z=z,
            slope=field(point.t + h, z),
            error=units * (origin if error is None else error),
            probes=probes,
            change=units * moved,
        )


def with_full_newton(solver: diffrax.AbstractSolver) -> diffrax.AbstractSolver:
    """diffrax's own iteration gives up after two rounds and asks for a shorter step. A fixed step cannot oblige."""
    if isinstance(solver, diffrax.AbstractImplicitSolver) and isinstance(solver.root_finder, diffrax.VeryChord):
        newton: optimistix.Newton = optimistix.Newton(rtol=_ITERATION_RTOL, atol=1.0)
        return eqx.tree_at(lambda implicit: implicit.root_finder, solver, newton)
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
        (_ITERATION_RTOL, 1.0, _iteration_norm),
    )


def _iteration_norm(change: PyTree) -> Array:
    """A negligible change counts as none, or the ratio of two rounding errors would pass for divergence."""
    size = optimistix.rms_norm(change)
    return jnp.where(size < _NEGLIGIBLE_CHANGE, 0, size)


def terms_for(solver: diffrax.AbstractSolver, field: Field) -> diffrax.AbstractTerm:
    """`field` in the form that `solver` takes. A solver with an explicit and an implicit part gets it as the latter."""
    while isinstance(solver, diffrax.AbstractWrappedSolver):
        solver = solver.solver
    kind = get_origin(solver.term_structure) or solver.term_structure
    term = diffrax.ODETerm(lambda t, z, _: field(jnp.asarray(t), z))
    if kind in (diffrax.AbstractTerm, diffrax.ODETerm):
        return term
    if _is_implicit_explicit(solver):
        return diffrax.MultiTerm(diffrax.ODETerm(lambda t, z, _: jnp.zeros_like(z)), term)
    raise DynsimError(
        f"diffrax.{type(solver).__name__} needs a model split into parts, or noise.",
        remedy="Choose a solver for a plain differential equation, such as Dopri8, Tsit5 or Kvaerno5.",
    )


def _is_implicit_explicit(solver: diffrax.AbstractSolver) -> bool:
    structure = solver.term_structure
    if not isinstance(solver, diffrax.AbstractRungeKutta) or get_origin(structure) is not diffrax.MultiTerm:
        return False
    (parts,) = get_args(structure)
    return len(get_args(parts)) == 2
