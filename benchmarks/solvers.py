"""Each contender as a function from (rows, end time) to final states, using every core."""

import copy
import functools
import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import diffrax
import heyoka
import jax
import jax.numpy as jnp
import numpy as np
from scipy.integrate import solve_ivp

import dynsim as ds
from benchmarks.problems import Field, Problem
from dynsim.engine.devices import thread_count

Integrator = Callable[[np.ndarray, float], np.ndarray]
CORES = thread_count()


class Contender(NamedTuple):
    name: str
    build: Callable[[float, int], Integrator]
    """From a tolerance and a batch size."""
    batches: tuple[int, ...]
    """The batch sizes to try. The fastest counts."""
    members: int
    """How many members are timed. The time is scaled from them."""
    credit: int = 1
    """What the time is divided by: a serial loop is credited with perfect use of the cores."""
    wording: Callable[[float, int], str] | None = None
    """The settings in words, where the tolerance stands for something else."""


def in_batches(rows: np.ndarray, batch: int, work: Callable[[np.ndarray], np.ndarray], pieces: int) -> np.ndarray:
    padded = np.pad(rows, [(0, -len(rows) % batch), (0, 0)], mode="edge").reshape(-1, batch, rows.shape[1])
    with ThreadPoolExecutor(CORES) as pool:
        results = list(pool.map(work, np.array_split(padded, min(len(padded), pieces))))
    return np.concatenate(results).reshape(len(padded) * batch, -1)[: len(rows)]


def plain_vmap(field: Field, members: int, parameters: int = 1) -> Contender:
    """With several `parameters`, each row ends in that many, and the field gets them as a sequence."""

    @jax.jit
    @functools.partial(jax.vmap, in_axes=(0, None, None))
    def final(row: jax.Array, end: float, tolerance: float) -> jax.Array:
        term = diffrax.ODETerm(lambda t, y, parameter: jnp.stack(field(y, parameter, jnp)))
        controller = diffrax.PIDController(rtol=tolerance, atol=tolerance)
        start, values = row[:-parameters], row[-parameters:].squeeze()
        return diffrax.diffeqsolve(
            term, diffrax.Tsit5(), 0, end, 0.01, start, values, stepsize_controller=controller, max_steps=None
        ).ys[0]

    def build(tolerance: float, batch: int) -> Integrator:
        return lambda rows, end: in_batches(
            rows, batch, lambda tiles: np.array([final(tile, end, tolerance) for tile in tiles]), len(rows)
        )

    return Contender("vmap(diffeqsolve), Tsit5", build, (128, 64, 256, 1024), members)


def heyoka_batches(field: Field, members: int, size: int = 3) -> Contender:
    variables = heyoka.make_vars(*(f"v{index}" for index in range(size)))
    equations = list(zip(variables, field(variables, heyoka.par[0], heyoka), strict=True))

    @functools.cache
    def build(tolerance: float, batch: int) -> Integrator:
        template = heyoka.taylor_adaptive_batch(equations, np.zeros((size, batch)), tol=tolerance, fast_math=True)
        spare = [copy.copy(template) for _ in range(CORES)]

        def work(batches: np.ndarray, end: float) -> np.ndarray:
            integrator, finals = spare.pop(), np.empty((len(batches), size, batch))
            state, parameters = integrator.state, integrator.pars
            for rows, final in zip(batches.transpose(0, 2, 1), finals, strict=True):
                integrator.set_time(0.0)
                state[:], parameters[:] = rows[:-1], rows[-1]
                integrator.propagate_until(end)
                final[:] = state
            spare.append(integrator)
            return finals.transpose(0, 2, 1)

        return lambda rows, end: in_batches(rows, batch, functools.partial(work, end=end), 8 * CORES)

    width = heyoka.recommended_simd_size()
    return Contender("heyoka, batch mode", build, (width, 2 * width, 4 * width, 8 * width), members)


def scipy_loop(field: Field, members: int) -> Contender:
    def final(row: np.ndarray, end: float, tolerance: float) -> np.ndarray:
        def rate(t: float, y: np.ndarray) -> list[float]:
            return field(np.minimum(y, 300).tolist(), float(row[-1]), math)  # a wild trial step must not overflow

        return solve_ivp(rate, (0, end), row[:-1], "DOP853", rtol=tolerance, atol=tolerance).y[:, -1]

    def build(tolerance: float, batch: int) -> Integrator:
        return lambda rows, end: np.array([final(row, end, tolerance) for row in rows])

    return Contender("SciPy loop, DOP853", build, (1,), members, credit=CORES)


def dynsim_engine(problem: Problem, engine: str, members: int, *, verner: bool = True) -> Contender:
    solver = ds.Verner8() if verner else diffrax.Dopri8()

    def build(tolerance: float, batch: int) -> Integrator:
        def run(rows: np.ndarray, end: float) -> np.ndarray:
            options = {"rtol": tolerance, "atol": tolerance, "engine": engine, "log": True, "solver": solver}
            return ds.simulate(problem.model, problem.members(rows), end, **options).state.values

        return run

    return Contender(f"dynsim, {engine}, {type(solver).__name__}", build, (1,), members)


def reference(field: Field, size: int = 3) -> Integrator:
    """A Taylor method at machine precision."""
    return heyoka_batches(field, 0, size).build(np.finfo(float).eps, heyoka.recommended_simd_size())
