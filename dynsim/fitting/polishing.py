"""Minimising the true loss of whole trajectories with optimistix, over a horizon that grows."""

from collections.abc import Callable
from dataclasses import dataclass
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

_TILE = 4
"""The starts that are polished at once. Few, since all of them wait for the slowest."""
_LEVENBERG_STEPS = 20
"""In one round. Between rounds, starts that are done or hopeless drop out."""
_BFGS_STEPS = 400
"""In one round. BFGS has to learn the curvature, and so needs many more."""
_MOST_ROUNDS = 32
"""After the first. It bounds the time spent creeping along a flat valley."""
_STEP_TOLERANCE = 1e-7
"""optimistix's relative and absolute tolerance: ten times the solver's default, whose error it cannot get below."""
_LEAST_IMPROVEMENT = 1e-9
"""A round that lowers the loss by less than this share has stalled."""
_CONVERGED_DECREMENT = 1e-3
"""A start has converged below this `decrement`, which puts it about 3% of a standard error from the minimum."""
_LEAST_VARIANCE = 1e-9
"""Of the residuals, in squared spreads. It lets a fit to exact data converge, whose residuals are only rounding."""

_FEWEST_ROWS = 8
"""In the first horizon. Fewer would hardly constrain the unknowns."""
_MOST_HALVINGS = 6
"""The first horizon has at least a 64th of the rows, since each doubling costs a round."""
_RIDGE = 0.1
"""The weight, beside residuals in spreads, that holds the unknowns which a short horizon cannot determine."""

_FAILED_RESIDUAL = 1e8
"""Stands in for what a failed solve should have given: finite, and so large that the step is rejected."""
_LARGEST_DERIVATIVE = 1e100
"""A solve with a larger one counts as failed, since products of such derivatives would overflow."""
_OUTLIERS_PER_SPREAD = 3
"""The stand-in for the user's loss grows only logarithmically in residuals beyond a spread divided by this."""

_least_squares: Callable[..., optimistix.Solution] = optimistix.least_squares
"""Its own annotations do not let mypy infer the type of the residuals."""


class Polished(NamedTuple):
    """The outcome of polishing, with a row for each start."""

    x: np.ndarray
    loss: np.ndarray
    """Infinite if the solve failed."""
    decrement: np.ndarray
    """How much a further step could lower the loss, in units of what one standard error is worth."""
    predicted: np.ndarray
    """As the loss takes them."""

    @property
    def converged(self) -> np.ndarray:
        return np.isfinite(self.loss) & (self.decrement < _CONVERGED_DECREMENT)

    def rows(self, chosen: np.ndarray | int) -> "Polished":
        return jax.tree.map(lambda values: values[chosen], self)

    def joined(self, other: "Polished") -> "Polished":
        return jax.tree.map(lambda first, second: np.concatenate([first, second]), self, other)


class _Round(NamedTuple):
    """What one round of minimisation is given for each start."""

    x: np.ndarray
    observed: np.ndarray
    horizon: np.ndarray
    """How many rows count."""


class _Linearisation(NamedTuple):
    x: Array
    predicted: Array
    """NaN if the solve failed."""
    derivative: Array


@dataclass(frozen=True, eq=False)
class _Misfit:
    """One start's objective in one round."""

    problem: FitProblem
    by_loss: bool
    """Whether it is the user's own loss, and not a vector of residuals."""
    data: FitData
    """With the times cut off at the horizon."""
    start: _Round
    seen: Array
    """The values within the horizon."""
    spread: Array
    """The unit of the residuals."""
    loss_unit: Array
    """The loss of being one `spread` off everywhere."""
    ridge: Array

    @classmethod
    def of(cls, problem: FitProblem, by_loss: bool, data: FitData, spread: Array, start: _Round) -> "_Misfit":
        last_times = jnp.take(data.times, start.horizon - 1, axis=1, mode="clip")[:, None]
        seen = data.seen & (data.times <= last_times)[..., None]
        loss_when_off = problem.loss.total(start.observed + spread, start.observed, seen)
        loss_when_exact = problem.loss.total(start.observed, start.observed, seen)
        return cls(
            problem=problem,
            by_loss=by_loss,
            data=data._replace(times=cast(np.ndarray, jnp.minimum(data.times, last_times))),
            start=start,
            seen=seen,
            spread=spread,
            loss_unit=jnp.abs(loss_when_off - loss_when_exact),
            ridge=_RIDGE * jnp.asarray(start.horizon < data.row_count),
        )

    def total(self, predicted: Array) -> Array:
        return self.problem.loss.total(predicted, self.start.observed, self.seen)

    def residuals(self, predicted: Array) -> Array:
        loss = self.problem.loss
        residuals = loss.residuals(jnp.where(self.seen, predicted, 1), self.start.observed)
        residuals = jnp.where(self.seen, residuals, 0).ravel() / self.spread
        if not loss.is_custom:
            return residuals
        # The user's loss may be meant to ignore outliers, so its stand-in must too.
        return jnp.arcsinh(_OUTLIERS_PER_SPREAD * residuals) / _OUTLIERS_PER_SPREAD

    def objective(self, x: Array, _: None) -> tuple[Array, _Linearisation]:
        """optimistix sees the solve only through its value and its forward derivative, which makes it linear."""
        point = jax.lax.stop_gradient(x)
        values, derivative = self.problem.linearised(point, self.data)
        derivative = jnp.where(self.seen[..., None], derivative, 0)
        is_finite = jnp.isfinite(self.residuals(values)).all() & (jnp.abs(derivative) < _LARGEST_DERIVATIVE).all()
        predicted = jnp.where(is_finite, values, 1) + jnp.where(is_finite, derivative, 0) @ (x - point)

        if self.by_loss:
            result = self.total(predicted) / jnp.where(self.loss_unit > 0, self.loss_unit, 1) * self.seen.sum()
        else:
            result = jnp.append(self.residuals(predicted), self.ridge * (x - self.start.x))
        is_finite &= jnp.isfinite(result).all()

        result = jnp.where(is_finite, result, _FAILED_RESIDUAL)
        return result, _Linearisation(x=point, predicted=jnp.where(is_finite, values, jnp.nan), derivative=derivative)

    def decrement(self, at: _Linearisation) -> Array:
        """What a Gauss-Newton step of at most 1 in each direction promises, against the residuals' variance."""
        residuals, slopes = jax.jvp(self.residuals, (at.predicted,), (jnp.ones_like(at.predicted),))
        jacobian = slopes[:, None] * at.derivative.reshape(len(slopes), -1)
        directions, singular_values, _ = jnp.linalg.svd(jnp.nan_to_num(jacobian), full_matrices=False)
        along = jnp.abs(residuals @ directions)
        promised = jnp.sum(jnp.minimum(along**2, 2 * singular_values * along))
        return promised / (residuals @ residuals / self.seen.sum() + _LEAST_VARIANCE)


@eqx.filter_jit
def _minimise(problem: FitProblem, by_loss: bool, data: FitData, starts: _Round) -> tuple[Polished, Array]:
    """Levenberg-Marquardt on the residuals or, `by_loss`, BFGS on the user's own loss. Also gives the derivatives."""
    spread = jnp.sqrt(jnp.mean(data.spreads**2))

    def minimise_one(start: _Round) -> tuple[Polished, Array]:
        misfit = _Misfit.of(problem, by_loss, data, spread, start)
        solution: optimistix.Solution
        if by_loss:
            bfgs: optimistix.BFGS = optimistix.BFGS(rtol=_STEP_TOLERANCE, atol=_STEP_TOLERANCE)
            solution = optimistix.minimise(
                misfit.objective, bfgs, start.x, has_aux=True, max_steps=_BFGS_STEPS, throw=False
            )
            decrement = jnp.where(solution.result == optimistix.RESULTS.successful, 0, jnp.inf)
        else:
            levenberg: optimistix.LevenbergMarquardt = optimistix.LevenbergMarquardt(
                rtol=_STEP_TOLERANCE, atol=_STEP_TOLERANCE
            )
            solution = _least_squares(
                misfit.objective, levenberg, start.x, has_aux=True, max_steps=_LEVENBERG_STEPS, throw=False
            )
            decrement = misfit.decrement(solution.aux)

        # The auxiliary values can be a step older than `solution.value`, so they bring their own point.
        last: _Linearisation = solution.aux
        total = misfit.total(last.predicted)
        total = jnp.where(jnp.isfinite(total), total, jnp.inf)
        return Polished._make((last.x, total, decrement, last.predicted)), last.derivative

    return in_safe_batches(jax.vmap(minimise_one))(starts)


def _after_round(problem: FitProblem, data: FitData, starts: _Round, *, by_loss: bool = False) -> Polished:
    def minimise_tile(tile: _Round) -> Polished:
        result, _ = _minimise(problem, by_loss, data, tile)
        return result

    return in_tiles(minimise_tile, starts, _TILE)


def _observed_by_each(data: FitData, start_count: int) -> np.ndarray:
    return np.broadcast_to(data.observed, (start_count, *data.observed.shape))


def over_growing_horizon(problem: FitProblem, data: FitData, x: np.ndarray) -> np.ndarray:
    """Each row of `x` after fitting the first few rows of data, then twice as many, and so on up to half of them."""
    observed = _observed_by_each(data, len(x))
    most_halvings = min(int(np.log2(max(data.row_count / _FEWEST_ROWS, 1))), _MOST_HALVINGS)
    for halvings in range(most_halvings, 0, -1):
        horizon = np.full(len(x), data.row_count // 2**halvings)
        x = _after_round(problem, data, _Round(x=x, observed=observed, horizon=horizon)).x
    return x


def polished(problem: FitProblem, data: FitData, x: np.ndarray, replicas: np.ndarray | None = None) -> Polished:
    """The minimum that each start leads to.

    Args:
        problem: The fit.
        data: All of the rows.
        x: A start in each row.
        replicas: Observations for each start, all of which are then taken to the end. Otherwise the starts compete,
            and one is given up when it has no prospect of catching up with the best.
    """
    observed = _observed_by_each(data, len(x)) if replicas is None else replicas
    horizon = np.full(len(x), data.row_count)
    by_loss = problem.loss.is_custom
    result = _after_round(problem, data, _Round(x=x, observed=observed, horizon=horizon))
    if by_loss:
        result = _after_round(problem, data, _Round(x=result.x, observed=observed, horizon=horizon), by_loss=True)

    is_active = np.isfinite(result.loss)
    for rounds_left in range(_MOST_ROUNDS, 0, -1):
        rows = np.flatnonzero(is_active & ~result.converged)
        if not len(rows):
            break
        loss_before = result.loss[rows]
        starts = _Round(x=result.x[rows], observed=observed[rows], horizon=horizon[rows])
        later = _after_round(problem, data, starts, by_loss=by_loss)
        for values, later_values in zip(result, later, strict=True):
            values[rows] = later_values

        is_active[rows] = later.loss < loss_before - _LEAST_IMPROVEMENT * np.abs(loss_before)
        if replicas is None and rounds_left < _MOST_ROUNDS:
            prospect = later.loss - rounds_left * (loss_before - later.loss)
            is_active[rows] &= prospect <= result.loss.min()
    return result


def derivative_at(problem: FitProblem, data: FitData, x: np.ndarray) -> np.ndarray:
    """The derivative of the predictions at a minimum `x`. It comes from a further round, which is compiled already."""

    def differentiate_tile(tile: _Round) -> Array:
        _, derivatives = _minimise(problem, problem.loss.is_custom, data, tile)
        return derivatives

    start = _Round(x=x[None], observed=data.observed[None], horizon=np.full(1, data.row_count))
    (derivative,) = in_tiles(differentiate_tile, start, _TILE)
    return derivative
