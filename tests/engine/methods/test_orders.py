"""Every diffrax solver is refused or has its order, on a problem that depends on the time."""

import inspect

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import dynsim as ds

ORDERS = {
    "Euler": 1, "ImplicitEuler": 1, "Heun": 2, "Midpoint": 2, "Ralston": 2, "ReversibleHeun": 2, "Sil3": 2, "Bosh3": 3,
    "Kvaerno3": 3, "KenCarp3": 3, "RK4": 4, "Kvaerno4": 4, "KenCarp4": 4, "Tsit5": 5, "Dopri5": 5, "Kvaerno5": 5,
    "KenCarp5": 5, "Dopri8": 8, "Verner8": 8,
}  # fmt: skip
"""From their papers."""


def solver_named(name):
    return getattr(ds if name in ("RK4", "Verner8") else diffrax, name)()


@ds.flow(states=["x"])
def pulsing(t, x, p):
    """x = 1 / (2 - sin t)."""
    return jnp.cos(t) * x**2


@ds.flow(states=["x"])
def inflow(t, x, p):
    return jnp.cos(t)


def test_every_other_solver_is_refused():
    kinds = [
        kind for _, kind in inspect.getmembers(diffrax, inspect.isclass) if issubclass(kind, diffrax.AbstractSolver)
    ]
    others = [
        kind for kind in kinds if not kind.__name__.startswith(("Abstract", "Half")) and kind.__name__ not in ORDERS
    ]
    assert diffrax.LeapfrogMidpoint in others
    for solver in (*(kind() for kind in others), diffrax.HalfSolver(diffrax.LeapfrogMidpoint())):
        for call in (ds.simulate, ds.solve):
            with pytest.raises(ds.DynsimError, match="Choose a"):
                call(pulsing, {"x": 0.5}, 1.0, solver=solver)


QUICK = ("RK4", "Dopri8", "Verner8", "Heun")


@pytest.mark.parametrize("name", [pytest.param(n, marks=() if n in QUICK else pytest.mark.slow) for n in ORDERS])
def test_the_order_on_fixed_steps_and_the_error_under_control(name):
    solver = solver_named(name)
    order = ORDERS[name]
    times = np.arange(5.0)
    longest = {1: 1 / 128, 2: 1 / 64, 3: 1 / 32, 4: 1 / 16, 5: 1 / 8, 8: 1 / 2}[order]
    errors = [
        np.abs(
            ds.simulate(pulsing, {"x": 0.5}, times, solver=solver, dt=dt).state[:, 0] - 1 / (2 - np.sin(times))
        ).max()
        for dt in (longest, longest / 2)
    ]
    assert np.log2(errors[0] / errors[1]) > order - 0.35
    end = ds.simulate(inflow, {"x": 0.0}, 30.0, solver=solver, rtol=1e-7).state.item()
    assert end == pytest.approx(np.sin(30), abs=3e-3 if order == 1 else 1e-4)


@pytest.mark.parametrize("name", ["Verner8", "Dopri8", pytest.param("Kvaerno5", marks=pytest.mark.slow)])
def test_solve_is_as_accurate_between_its_steps_as_at_their_ends(name):
    times = np.linspace(0, 6, 201)
    states = ds.solve(pulsing, [0.5], times, solver=solver_named(name), rtol=1e-10)
    np.testing.assert_allclose(states[:, 0], 1 / (2 - np.sin(times)), atol=3e-8)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["Verner8", "Dopri8"])
@pytest.mark.parametrize("end", [0.0, 1.0, -1.0])
def test_the_derivative_by_the_end_time_is_the_rate(name, end):
    slope = jax.grad(lambda end: ds.solve(pulsing, [0.5], end, solver=solver_named(name))[0])(end)
    assert slope == pytest.approx(np.cos(end) / (2 - np.sin(end)) ** 2, rel=1e-5)
