"""A stability chart and a sweep of Lyapunov spectra, with every contender at the same error."""

import functools

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from pynamicalsys import ContinuousDynamicalSystem
from scipy.integrate import solve_ivp

import dynsim as ds
from benchmarks.solvers import CORES, Contender, Integrator, in_batches
from benchmarks.timing import report
from benchmarks.tuning import race

_TRANSIENT = 20.0


def mathieu() -> bool:
    """Each row is (a, q), and each result the inverse hyperbolic sine of the monodromy matrix's trace."""
    axes = np.meshgrid(np.linspace(-2, 10, 256), np.linspace(0, 5, 256), indexing="ij")
    rows = np.column_stack([axis.ravel() for axis in axes])
    peers = [_differentiated(solver, 16_384) for solver in (diffrax.Tsit5(), diffrax.Dopri8())]
    timed = race([*peers, _floquet("xla", len(rows)), _floquet("simd", len(rows))], rows, np.pi, 1e-8, _exact_traces)
    timed[:2] = sorted(timed[:2], key=lambda row: row.seconds)
    return report("Mathieu chart, 256² cells, error 1e-08", "Median error", timed, {"dynsim, simd": 20})


def _exact_traces(rows: np.ndarray, end: float) -> np.ndarray:
    def field(t: float, flat: np.ndarray) -> np.ndarray:
        y, v = flat.reshape(2, 2, -1)
        return np.ravel([v, (2 * rows[:, 1] * np.cos(2 * t) - rows[:, 0]) * y])

    start = np.repeat(np.eye(2).ravel(), len(rows))
    final = solve_ivp(field, (0, end), start, "DOP853", rtol=1e-13, atol=1e-14, max_step=0.01).y[:, -1]
    return np.arcsinh(np.trace(final.reshape(2, 2, -1)))[:, None]


def _differentiated(solver: diffrax.AbstractSolver, members: int) -> Contender:
    def final(start: jax.Array, row: jax.Array, end: float, tolerance: float) -> jax.Array:
        term = diffrax.ODETerm(lambda t, y, p: jnp.stack([y[1], (2 * p[1] * jnp.cos(2 * t) - p[0]) * y[0]]))
        options = {"stepsize_controller": diffrax.PIDController(rtol=tolerance, atol=tolerance), "max_steps": None}
        return diffrax.diffeqsolve(term, solver, 0, end, 0.1, start, row, adjoint=diffrax.ForwardMode(), **options).ys[
            0
        ]

    @jax.jit
    @functools.partial(jax.vmap, in_axes=(0, None, None))
    def trace(row: jax.Array, end: float, tolerance: float) -> jax.Array:
        # The step control sees the state alone, which therefore must not be at rest.
        return jnp.arcsinh(jnp.trace(jax.jacfwd(final)(jnp.ones(2), row, end, tolerance)))

    def build(tolerance: float, batch: int) -> Integrator:
        return lambda rows, end: in_batches(
            rows, batch, lambda tiles: np.array([trace(tile, end, tolerance) for tile in tiles]), len(rows)
        )

    return Contender(f"vmap(jacfwd(diffeqsolve)), {type(solver).__name__}", build, (128, 64, 256, 1024), members)


def _floquet(engine: str, members: int) -> Contender:
    def build(tolerance: float, batch: int) -> Integrator:
        def run(rows: np.ndarray, end: float) -> np.ndarray:
            cells = ds.points({"a": rows[:, 0], "q": rows[:, 1], "y": 0, "v": 0})
            multipliers = ds.floquet(ds.models.mathieu, cells, rtol=tolerance, engine=engine).multipliers.values
            return np.arcsinh(multipliers.real[:, :1] + multipliers.real[:, 1:])

        return run

    return Contender(f"dynsim, {engine}", build, (1,), members)


def spectra() -> bool:
    """Each row is a ρ, and each result the sum of the three exponents, which is exactly -41/3."""
    rows = np.linspace(20, 100, 1000)[:, None]
    contenders = [_pynamicalsys("rk4"), _pynamicalsys("rk45"), _lyapunov("xla"), _lyapunov("simd")]
    timed = race(contenders, rows, 200.0, 1e-4, lambda rows, end: np.full_like(rows, -41 / 3))
    timed[:2] = sorted(timed[:2], key=lambda row: row.seconds)
    title = "Lorenz spectra for 1,000 values of ρ in [20, 100], over t = 200, error 1e-04"
    return report(title, "Median error", timed, {"dynsim, simd": 5})


def _pynamicalsys(method: str) -> Contender:
    def build(tolerance: float, batch: int) -> Integrator:
        system = ContinuousDynamicalSystem(model="lorenz system")
        if method == "rk4":
            system.integrator(method, time_step=tolerance**0.25 / 10)
        else:
            system.integrator(method, atol=tolerance, rtol=tolerance)

        def total(rho: float, end: float) -> float:
            return system.lyapunov([1.0, 1.0, 1.0], _TRANSIENT + end, [10.0, rho, 8 / 3], _TRANSIENT).sum()

        return lambda rows, end: np.array([[total(rho, end)] for (rho,) in rows])

    step = (lambda tolerance, batch: f"step {tolerance**0.25 / 10:.2g}") if method == "rk4" else None
    return Contender(f"pynamicalsys, {method}", build, (1,), 24, credit=CORES, wording=step)


def _lyapunov(engine: str) -> Contender:
    def build(tolerance: float, batch: int) -> Integrator:
        def run(rows: np.ndarray, end: float) -> np.ndarray:
            members = ds.points({"rho": rows[:, 0], "x": 1, "y": 1, "z": 1})
            result = ds.lyapunov(ds.models.lorenz, members, end, _TRANSIENT, rtol=tolerance, engine=engine)
            return result.exponents.values.sum(axis=1, keepdims=True)

        return run

    return Contender(f"dynsim, {engine}", build, (1,), 1000)
