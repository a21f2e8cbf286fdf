"""Choosing the method for a system and a solver."""

import diffrax

from dynsim.core.system import System
from dynsim.engine.methods.base import Method
from dynsim.engine.methods.diffrax_solvers import (
    DiffraxMethod,
    terms_for,
    with_error_estimate,
    with_full_newton,
)
from dynsim.engine.methods.maps import MapIteration
from dynsim.engine.methods.runge_kutta import ExplicitRungeKutta


def method_for(system: System, solver: diffrax.AbstractSolver, *, fixed: bool = False) -> Method:
    """The fastest way to take the solver's steps.

    Args:
        system: A map is iterated, whatever the solver.
        solver: A one-step solver.
        fixed: Whether the steps are fixed, and so need no error estimate.
    """
    if system.is_map:
        return MapIteration(system)

    if fixed:
        solver = with_full_newton(solver)
        error_order = 1.0
    else:
        solver = with_error_estimate(solver)
        order = solver.error_order(terms_for(solver, lambda t, z: z))
        assert order is not None
        error_order = float(order)

    if isinstance(solver, diffrax.AbstractERK) and _is_just_its_tableau(type(solver)):
        return ExplicitRungeKutta(solver=type(solver), error_order=error_order)
    return DiffraxMethod(solver=solver, error_order=error_order)


def _is_just_its_tableau(solver: type[diffrax.AbstractERK]) -> bool:
    has_one_tableau = isinstance(getattr(solver, "tableau", None), diffrax.ButcherTableau)
    return has_one_tableau and solver.step is diffrax.AbstractERK.step
