"""Fitting the Lotka-Volterra model from many random starts, beside SciPy's `least_squares` over `solve_ivp`."""

import itertools
import math
import time
import warnings

import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares

import dynsim as ds
from benchmarks.solvers import CORES
from benchmarks.timing import Row, report, seconds

_STARTS, _TIMED, _MOST_EVALUATIONS = 256, 48, 20_000
_TRUTH, _TIMES = np.log([0.54, 0.027, 0.8, 0.024, 35, 6]), np.arange(21.0)


class _TooLong(Exception):
    """A wild guess would otherwise hold the peer up for minutes."""


def _logs(x: np.ndarray, method: str, tolerance: float) -> np.ndarray:
    """The logarithms of the two populations, with their derivatives by `x`: an exact Jacobian for the peer."""
    (alpha, beta, gamma, delta), calls = np.exp(x[:4]).tolist(), itertools.count()

    def rates(t: float, joint: np.ndarray) -> np.ndarray:
        if next(calls) > _MOST_EVALUATIONS:
            raise _TooLong
        eaten, fed = beta * math.exp(joint[7]), delta * math.exp(joint[0])
        change = np.concatenate([-eaten * joint[7:], fed * joint[:7]])
        change[0], change[7] = alpha - eaten, fed - gamma
        change[[1, 2, 10, 11]] += alpha, -eaten, -gamma, fed
        return change

    start = np.column_stack([x[4:], np.zeros((2, 4)), np.eye(2)]).ravel()
    try:
        path = solve_ivp(rates, _TIMES[[0, -1]], start, method, _TIMES, rtol=tolerance, atol=tolerance).y
        return path.reshape(2, 7, len(_TIMES)).transpose(2, 0, 1).reshape(-1, 7)
    except (_TooLong, OverflowError, ValueError, AttributeError):
        return np.full((2 * len(_TIMES), 7), 1e3)


def _peer_loss(x: np.ndarray, logs: np.ndarray, method: str, tolerance: float, optimiser: str) -> float:
    last: dict[bytes, np.ndarray] = {}

    def solved(x: np.ndarray) -> np.ndarray:
        if x.tobytes() not in last:
            last.clear()
            last[x.tobytes()] = _logs(x, method, tolerance)
        return last[x.tobytes()]

    options = {"method": optimiser, "ftol": 1e-5, "max_nfev": 50}
    return 2 * least_squares(lambda x: solved(x)[:, 0] - logs, x, lambda x: solved(x)[:, 1:], **options).cost


def run() -> bool:
    generator = np.random.default_rng(0)
    logs = _logs(_TRUTH, "DOP853", 1e-11)[:, 0] + 0.25 * generator.normal(size=2 * len(_TIMES))
    data = {"time": _TIMES, "prey": np.exp(logs[::2]), "predator": np.exp(logs[1::2])}
    best, rows = _peer_loss(_TRUTH, logs, "DOP853", 1e-10, "lm"), []
    # As in `ds.fit`: around 1, ever further, with the start at the first counts.
    guesses = np.geomspace(0.5, 3, _TIMED)[:, None] * generator.normal(size=(_TIMED, 4))

    def row(name: str, settings: str, reached: int, count: int, compiling: float, took: float) -> Row:
        each = f"one in {took / (_STARTS * reached / count):.3g} s" if reached else "none"
        return Row(name, settings, f"{reached} of {count}; {each}", compiling, took)

    for method, optimiser in itertools.product(("LSODA", "DOP853"), ("lm", "trf")):
        began = time.perf_counter()
        with warnings.catch_warnings(action="ignore"):
            losses = np.array([_peer_loss(np.append(u, logs[:2]), logs, method, 1e-5, optimiser) for u in guesses])
        took, reached = (time.perf_counter() - began) * _STARTS / _TIMED / CORES, np.sum(losses < 1.001 * best)
        rows.append(row("SciPy loop", f"{optimiser} over {method}, tol 1e-05", reached, _TIMED, 0, took))

    def ours() -> object:
        return ds.fit(ds.models.lotka_volterra, data, loss="log", starts=_STARTS)

    cold, warm = seconds(ours), seconds(ours, repeats=3)
    reached = sum(minimum.reached for minimum in ours().minima if minimum.loss < 1.001 * best)
    rows = [min(rows, key=lambda row: row.seconds), row("dynsim", "defaults", reached, _STARTS, cold - warm, warm)]
    return report(
        f"Fit of 6 unknowns to 42 counts, {_STARTS} starts", "Starts that reach the best", rows, {"dynsim": 10}
    )
