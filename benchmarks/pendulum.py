"""Basin fractions of a pendulum under constant torque. dynsim finds the attractors; the peers are told of them."""

import time
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numba
import numpy as np
from pynamicalsys import ContinuousDynamicalSystem
from scipy.integrate import solve_ivp

import dynsim as ds
from benchmarks.solvers import Contender, Integrator, plain_vmap
from benchmarks.timing import Row, best_batch, compile_time, report, seconds, settings_text
from dynsim.core.params import Params

_SAMPLES, _CHECKED, _AGREEMENT = 100_000, 8192, 0.9995
_TORQUE, _END = 0.5, 1000.0
_TOLERANCES = [1e-3, 1e-4, 1e-5, 1e-6, 1e-7, 1e-8, 1e-9]


def _field(state: Sequence[Any], torque: object, lib: ModuleType) -> list[Any]:
    return [state[1], torque - 0.1 * state[1] - lib.sin(state[0])]


@ds.flow(states=["theta", "omega"], params={"torque": _TORQUE}, wrap={"theta": 2 * np.pi})
def pendulum(t: jax.Array, y: jax.Array, p: Params) -> list[jax.Array]:
    return _field(y, p.torque, jnp)


def run() -> bool:
    rows = np.random.default_rng(0).uniform([-np.pi, -10, _TORQUE], [np.pi, 10, _TORQUE], (_SAMPLES, 3))
    exact = _rotates(_exact(rows[:_CHECKED]))
    table = [
        _peer(plain_vmap(_field, _CHECKED), rows, exact, [_END]),
        _peer(_pynamicalsys(), rows, exact, [30, 40, 50, 100, 200, _END]),
        *(_dynsim(engine, rows, exact) for engine in ("xla", "simd")),
    ]
    return report(f"Pendulum's basin fractions, {_SAMPLES:,} samples", "Labels right", table, {"dynsim, simd": 50})


def _rotates(states: np.ndarray) -> np.ndarray:
    """The rotation's speed is about 5, and no swing reaches 2."""
    return states[:, 1] > 2.5


def _exact(rows: np.ndarray) -> np.ndarray:
    def rate(t: float, flat: np.ndarray) -> np.ndarray:
        return np.ravel(_field(flat.reshape(2, -1), _TORQUE, np))

    solved = solve_ivp(rate, (0, 300), rows[:, :2].T.ravel(), "DOP853", [300], rtol=1e-12, atol=1e-12)
    return solved.y.reshape(2, -1).T


def _agreement(labels: np.ndarray, exact: np.ndarray) -> str:
    return f"{np.mean(labels == exact):.2%} of {len(exact):,}"


def _dynsim(engine: str, rows: np.ndarray, exact: np.ndarray) -> Row:
    members = ds.points({"theta": rows[:, 0], "omega": rows[:, 1]})
    results = []
    first, *later = (seconds(lambda: results.append(ds.basins(pendulum, members, engine=engine))) for _ in range(3))
    accuracy = _agreement(results[0].labels.values[:_CHECKED], exact)
    return Row(f"dynsim, {engine}", "defaults", accuracy, max(first - min(later), 0), min(later))


def _peer(contender: Contender, rows: np.ndarray, exact: np.ndarray, ends: list[float]) -> Row:
    """The shortest end time, and then the loosest tolerance, that label enough starts rightly."""
    compiling, batch = compile_time(contender, rows[:32]), best_batch(contender, 1e-6, rows[:2048], 200.0)
    wording: Callable[[float, int], str] = contender.wording or settings_text
    for end in ends:
        for tolerance in _TOLERANCES:
            integrate = contender.build(tolerance, batch)
            integrate(rows[:1], 0.01)
            began = time.perf_counter()
            labels = _rotates(integrate(rows[:_CHECKED], end))
            took = (time.perf_counter() - began) * _SAMPLES / _CHECKED
            if np.mean(labels == exact) >= _AGREEMENT:
                settings = f"{wording(tolerance, batch)}, to t = {end:g}"
                return Row(contender.name, settings, _agreement(labels, exact), compiling, took)
    raise RuntimeError(f"{contender.name} does not reach the accuracy.")


def _pynamicalsys() -> Contender:
    """The parallel part of its `basin_of_attraction`, without the clustering. Its "rk45" is slower."""

    @numba.njit
    def equations(t: float, u: np.ndarray, parameters: np.ndarray) -> np.ndarray:
        rate = np.empty(2)
        rate[0], rate[1] = u[1], parameters[0] - 0.1 * u[1] - np.sin(u[0])
        return rate

    def step(tolerance: float) -> float:
        return 2 * tolerance**0.25

    def build(tolerance: float, batch: int) -> Integrator:
        system = ContinuousDynamicalSystem(equations_of_motion=equations, system_dimension=2, parameters=[_TORQUE])
        system.integrator("rk4", time_step=step(tolerance))
        return lambda rows, end: system.stroboscopic_map(rows[:, :2].copy(), 1, end).reshape(-1, 3)[:, 1:]

    return Contender("pynamicalsys, rk4", build, (1,), _CHECKED, wording=lambda tol, batch: f"step {step(tol):.2g}")
