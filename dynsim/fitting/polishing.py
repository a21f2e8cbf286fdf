"""Minimising the true loss of whole trajectories with optimistix, over a horizon that grows."""

from collections.abc import Callable
from typing import NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optimistix
from jax import Array

from dynsim.core.mending.factorisations import in_safe_batches
from dynsim.fitting.problem import FitData, FitProblem
from dynsim.fitting.tiles import in_tiles

_TILE, _STEPS, _ROUNDS, _FIRST_ROWS = 4, 20, 8, 8
_TETHER, _HUGE = 0.1, 1e8


class Polished(NamedTuple):
    """A row for each start. `predicted` is as the loss takes it."""

    x: np.ndarray
    loss: np.ndarray
    """Infinite if the solve failed."""
    gain: np.ndarray
    """How much a further step could lower the loss, in units of what one standard error is worth."""
    predicted: np.ndarray

    @property
    def converged(self) -> np.ndarray:
        return np.isfinite(self.loss) & (self.gain < 1e-3)

    def rows(self, chosen: np.ndarray | int) -> "Polished":
        return Polished(*(values[chosen] for values in self))


class _Stage(NamedTuple):
    """What differs between the starts of a tile."""

    x: np.ndarray
    observed: np.ndarray
    rows: np.ndarray
    """How many rows count. Short of all, a weak tether holds what they cannot determine."""


@eqx.filter_jit
def _minimise(problem: FitProblem, by_loss: bool, data: FitData, stages: _Stage) -> tuple[Polished, Array]:
    """Levenberg-Marquardt on the residuals or, `by_loss`, BFGS on the user's own loss. Also gives the derivatives."""
    loss = problem.loss
    size = jnp.sqrt(jnp.mean(data.spreads**2))

    def run(stage: _Stage) -> tuple[Polished, Array]:
        ends = jnp.take(data.times, stage.rows - 1, axis=1, mode="clip")[:, None]
        seen = data.seen & (data.times <= ends)[..., None]
        tether = _TETHER * (stage.rows < data.times.shape[1])
        off, exact = (loss.total(stage.observed + shift, stage.observed, seen) for shift in (size, 0))
        unit = jnp.abs(off - exact)
        shortened = data._replace(times=cast(np.ndarray, jnp.minimum(data.times, ends)))

        def residuals(predicted: Array) -> Array:
            values = jnp.where(seen, loss.residuals(jnp.where(seen, predicted, 1), stage.observed), 0).ravel() / size
            # The user's loss may be meant to ignore outliers, so its stand-in must too.
            return values if loss.own is None else jnp.arcsinh(3 * values) / 3

        def objective(x: Array, _: None) -> tuple[Array, tuple[Array, Array, Array]]:
            # optimistix sees the solve only through its value and its forward derivative, which makes it linear.
            fixed = jax.lax.stop_gradient(x)
            values, derivative = problem.linearised(fixed, shortened)
            derivative = jnp.where(seen[..., None], derivative, 0)
            is_finite = jnp.isfinite(residuals(values)).all() & (jnp.abs(derivative) < 1e100).all()
            predicted = jnp.where(is_finite, values, 1) + jnp.where(is_finite, derivative, 0) @ (x - fixed)
            if by_loss:
                result = loss.total(predicted, stage.observed, seen) / jnp.where(unit > 0, unit, 1) * seen.sum()
            else:
                result = jnp.append(residuals(predicted), tether * (x - stage.x))
            is_finite &= jnp.isfinite(result).all()
            return jnp.where(is_finite, result, _HUGE), (fixed, jnp.where(is_finite, values, jnp.nan), derivative)

        solve: Callable[..., optimistix.Solution] = optimistix.least_squares
        if by_loss:
            solve = optimistix.minimise
        solver = optimistix.BFGS if by_loss else optimistix.LevenbergMarquardt
        steps = _STEPS * (20 if by_loss else 1)
        solution = solve(objective, solver(1e-7, 1e-7), stage.x, has_aux=True, max_steps=steps, throw=False)
        # The auxiliary values can be a step older than `solution.value`, so they bring their own point.
        x, predicted, derivative = solution.aux
        total = loss.total(predicted, stage.observed, seen)
        misses, slopes = jax.jvp(residuals, (predicted,), (jnp.ones_like(predicted),))
        gain = _gain(misses, slopes[:, None] * derivative.reshape(len(slopes), -1), seen.sum())
        gain = jnp.where(solution.result == optimistix.RESULTS.successful, 0, jnp.inf) if by_loss else gain
        total = jnp.where(jnp.isfinite(total), total, jnp.inf)
        return Polished._make((x, total, gain, predicted)), derivative

    return in_safe_batches(jax.vmap(run))(stages)


def _gain(residuals: Array, matrix: Array, count: Array) -> Array:
    """What a Gauss-Newton step of at most 1 in each direction promises, against the residuals' variance."""
    left, singular, _ = jnp.linalg.svd(jnp.nan_to_num(matrix), full_matrices=False)
    along = jnp.abs(residuals @ left)
    return jnp.sum(jnp.minimum(along**2, 2 * singular * along)) / (residuals @ residuals / count + 1e-9)


def _staged(problem: FitProblem, data: FitData, stages: _Stage, *, by_loss: bool = False) -> Polished:
    return in_tiles(lambda tile: _minimise(problem, by_loss, data, tile)[0], stages, _TILE)


def grown(problem: FitProblem, data: FitData, x: np.ndarray) -> np.ndarray:
    """The unknowns after fitting the first few rows, then twice as many, and so on up to half of them."""
    length = data.times.shape[1]
    observed = np.broadcast_to(data.observed, (len(x), *data.observed.shape))
    for halvings in range(min(int(np.log2(max(length / _FIRST_ROWS, 1))), 6), 0, -1):
        x = _staged(problem, data, _Stage(x=x, observed=observed, rows=np.full(len(x), length >> halvings))).x
    return x


def polished(problem: FitProblem, data: FitData, x: np.ndarray, observed: np.ndarray | None = None) -> Polished:
    """From each row of `x`. With `observed`, each has data of its own, and all are taken to the end.

    Otherwise a start is given up when it has no prospect of catching up with the best.
    """
    each = np.broadcast_to(data.observed, (len(x), *data.observed.shape)) if observed is None else observed
    stages = _Stage(x=x, observed=each, rows=np.full(len(x), data.times.shape[1]))
    result = _staged(problem, data, stages)
    if by_loss := problem.loss.own is not None:
        result = _staged(problem, data, stages._replace(x=result.x), by_loss=True)
    is_open = np.isfinite(result.loss)
    for remaining in range(_ROUNDS * 4, 0, -1):
        if not len(rows := np.flatnonzero(is_open & ~result.converged)):
            break
        before = result.loss[rows]
        later = _staged(
            problem, data, _Stage(x=result.x[rows], observed=each[rows], rows=stages.rows[rows]), by_loss=by_loss
        )
        for values, new in zip(result, later, strict=True):
            values[rows] = new
        is_open[rows] = later.loss < before - 1e-9 * np.abs(before)
        if observed is None and remaining < 4 * _ROUNDS:
            is_open[rows] &= later.loss - remaining * (before - later.loss) <= result.loss.min()
    return result


def derivative_at(problem: FitProblem, data: FitData, x: np.ndarray) -> np.ndarray:
    """Of the predictions, at a minimum."""
    stage = _Stage(x=x[None], observed=data.observed[None], rows=np.full(1, data.times.shape[1]))
    by_loss = problem.loss.own is not None
    return in_tiles(lambda tile: _minimise(problem, by_loss, data, tile)[1], stage, _TILE)[0]
