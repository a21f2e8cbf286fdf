"""Standard errors, what the data cannot determine, and the bootstrap."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.sparse.csgraph import connected_components

from dynsim.core.messages import either
from dynsim.fitting.losses import TINY, Loss
from dynsim.fitting.problem import FitData
from dynsim.fitting.unknowns import LOOSE_ERROR, Transform

_LEAST_SINGULAR_VALUE = 1e-6
"""Of the Jacobian with unit columns. A smaller one is a null direction, blurred by the solver's error."""
_LEAST_NULL_SHARE = 1e-6
"""An unknown is unidentifiable if more than this of its axis, squared, lies in the null directions."""
_STRONG_CORRELATION = 0.9
"""Loose unknowns that correlate more than this are named together, as ones that the data cannot tell apart."""
_LEAST_NULL_CORRELATION = 1e-3
"""The same for unidentifiable unknowns, where any share in a common null direction links them."""
_ERROR_AT_BOUND = 30
"""Towards a bound a coordinate ceases to move its value, so its error grows far beyond that of a loose one."""
_COORDINATE_AT_BOUND = 5
"""A coordinate that has run this far has closed all but e⁻⁵, or 0.7%, of the distance to its bound."""
_LEAST_RESIDUAL = 1e-4
"""In spreads. If no residual is larger, they are the solver's error, which is smooth and so always comes in runs."""
_RUNS_DEVIATIONS = 2
"""The standard deviations by which neighbouring signs must agree more than chance: a test at about 2.5%."""
_LEAST_OVERDISPERSION = 1e-9
"""With less, counts are drawn as plain Poisson ones, since the gamma mixture divides by it."""


class ParameterUncertainty(NamedTuple):
    """Of the unknowns' coordinates, at a minimum."""

    errors: np.ndarray
    """Infinite for one that a change of others can make up for exactly."""
    correlations: np.ndarray
    dispersion: float
    """The residuals' variance; for Poisson counts, as a multiple of the mean. NaN if the loss has no curvature."""


class _ErrorModel(NamedTuple):
    """What a loss implies for each value that was seen."""

    weights: np.ndarray
    dispersion: float
    scores: np.ndarray | None = None
    """The slopes of the user's own loss by the predictions."""


def uncertainty(loss: Loss, data: FitData, predicted: np.ndarray, derivative: np.ndarray) -> ParameterUncertainty:
    """From the curvature that Gauss and Newton's method sees. The user's own loss gets Huber's sandwich.

    Args:
        loss: What was minimised.
        data: The observations.
        predicted: At the minimum, as the loss takes them.
        derivative: Of the predictions, with a last axis of unknowns.
    """
    jacobian = derivative[data.seen]
    value_count, unknown_count = jacobian.shape
    freedom = value_count - unknown_count
    model = _error_model(loss, data, predicted, max(freedom, 1))
    if not model.weights.any():
        return ParameterUncertainty(
            errors=np.full(unknown_count, np.nan),
            correlations=np.full((unknown_count, unknown_count), np.nan),
            dispersion=np.nan,
        )

    weighted = np.sqrt(model.weights)[:, None] * jacobian
    lengths = np.linalg.norm(weighted, axis=0) + TINY
    _, singular_values, directions = np.linalg.svd(weighted / lengths, full_matrices=False)
    is_null = singular_values < _LEAST_SINGULAR_VALUE
    determined = directions[~is_null]
    covariance = model.dispersion * (determined.T / singular_values[~is_null] ** 2) @ determined
    if model.scores is not None:
        influences = covariance @ (model.scores[:, None] * jacobian / lengths).T
        covariance = influences @ influences.T * value_count / max(freedom, 1)

    null_projector = directions[is_null].T @ directions[is_null]
    is_unidentifiable = np.diag(null_projector) > _LEAST_NULL_SHARE
    covariance = np.where(is_unidentifiable[:, None] | is_unidentifiable, null_projector, covariance)
    deviations = np.sqrt(np.diag(covariance))
    with np.errstate(all="ignore"):
        errors = deviations / lengths if freedom > 0 else np.nan
        return ParameterUncertainty(
            errors=np.where(is_unidentifiable, np.inf, errors),
            correlations=covariance / np.outer(deviations, deviations),
            dispersion=float(model.dispersion),
        )


def _error_model(loss: Loss, data: FitData, predicted: np.ndarray, freedom: int) -> _ErrorModel:
    if loss.is_custom:
        slope = jax.grad(lambda values: loss.total(values, jnp.asarray(data.observed), jnp.asarray(data.seen)))
        scores, curvatures = jax.jvp(slope, (predicted,), (np.ones_like(predicted),))
        weights = np.maximum(np.asarray(curvatures)[data.seen], 0)
        return _ErrorModel(weights=weights, dispersion=1.0, scores=np.asarray(scores)[data.seen])

    fitted = predicted[data.seen]
    observed = data.observed[data.seen]
    if loss.is_poisson:
        means = np.exp(fitted)
        pearson_statistic = np.sum((observed - means) ** 2 / np.maximum(means, TINY))
        return _ErrorModel(weights=means, dispersion=max(1.0, pearson_statistic / freedom))
    sum_of_squares = np.sum(np.asarray(loss.terms(fitted, observed)))
    return _ErrorModel(weights=np.ones(len(fitted)), dispersion=sum_of_squares / freedom)


def has_runs(loss: Loss, data: FitData, predicted: np.ndarray) -> bool:
    """The runs test: whether neighbouring residuals have the same sign more often than independent ones would."""
    residuals = np.asarray(loss.residuals(np.where(data.seen, predicted, 1), data.observed)) / data.spreads
    if not np.abs(residuals[data.seen]).max() > _LEAST_RESIDUAL:
        return False

    experiment_count, _, quantity_count = residuals.shape
    agreements = []
    for experiment, quantity in np.ndindex(experiment_count, quantity_count):
        signs = np.sign(residuals[experiment, data.seen[experiment, :, quantity], quantity])
        agreements.append(signs[1:] * signs[:-1])
    pairs = np.concatenate(agreements)
    return bool(pairs.sum() > _RUNS_DEVIATIONS * np.sqrt(len(pairs)))


def identifiability_warnings(
    labels: list[str], transform: Transform, estimate: np.ndarray, guess: np.ndarray, found: ParameterUncertainty
) -> list[str]:
    """A message for each unknown that ran to a bound, and for each group that the data hardly determine.

    Args:
        labels: The unknowns' names.
        transform: From their coordinates to their values.
        estimate: Their coordinates at the minimum.
        guess: Their coordinates as the user gave them.
        found: Their uncertainty.
    """
    has_lost_its_effect = (found.errors > _ERROR_AT_BOUND) & np.isfinite(found.errors) & transform.has_a_bound
    ran_down = estimate < np.minimum(guess, 0) - _COORDINATE_AT_BOUND
    ran_up = transform.has_both_bounds & (estimate > _COORDINATE_AT_BOUND)
    is_at_bound = has_lost_its_effect & (ran_down | ran_up)

    messages: list[str] = []
    values = transform.values(estimate)
    remedy = "If it may lie beyond, change " + either(python="`bounds` or `positive`", shell="--bounds") + "."
    for index in np.flatnonzero(is_at_bound):
        bound = min(transform.low[index], transform.high[index], key=lambda end: abs(end - values[index]))
        messages.append(f"{labels[index]} ran to its bound {bound:g}. " + remedy)

    is_loose = (found.errors > LOOSE_ERROR) & ~is_at_bound
    return messages + [_loose_group_warning(np.array(labels)[group]) for group in _linked_groups(found, is_loose)]


def _linked_groups(found: ParameterUncertainty, is_loose: np.ndarray) -> list[np.ndarray]:
    """A mask for each set of loose unknowns that correlations link."""
    least_correlation = np.where(np.isinf(found.errors), _LEAST_NULL_CORRELATION, _STRONG_CORRELATION)
    are_linked = (np.abs(found.correlations) > least_correlation) & is_loose & is_loose[:, None]
    _, groups = connected_components(are_linked, directed=False)
    return [groups == group for group in dict.fromkeys(groups[is_loose])]


def _loose_group_warning(labels: np.ndarray) -> str:
    *others, last = labels
    if others:
        return f"The data cannot tell {', '.join(others)} and {last} apart. Fix one of them, or observe more."
    return f"The data hardly determine {last}. Fix it, or observe more."


def replicas(
    loss: Loss,
    data: FitData,
    predicted: np.ndarray,
    found: ParameterUncertainty,
    count: int,
    generator: np.random.Generator,
) -> np.ndarray:
    """Data sets like the real one: each quantity's residuals drawn again, or new counts with the same dispersion.

    Args:
        loss: What was minimised.
        data: The observations.
        predicted: At the minimum, as the loss takes them.
        found: The uncertainty there.
        count: How many data sets to make.
        generator: Draws them.

    Returns:
        The values along (replica, experiment, row, quantity).
    """
    result = np.repeat(data.observed[None], count, axis=0)
    value_count = data.seen.sum()
    quantity_count = data.seen.shape[2]
    # Fitting has shrunk the residuals.
    inflation = np.sqrt(value_count / max(value_count - len(found.errors), 1))

    for quantity in range(quantity_count):
        seen = data.seen & (np.arange(quantity_count) == quantity)
        fitted = predicted[seen]
        shape = (count, seen.sum())
        if loss.is_poisson:
            result[:, seen] = _counts(np.broadcast_to(np.exp(fitted), shape), found.dispersion, generator)
            continue
        errors = -np.asarray(loss.residuals(fitted, data.observed[seen]))
        if not loss.is_custom:  # the user's own loss says where their centre is
            errors = errors - errors.mean()
        drawn = fitted + generator.choice(errors * inflation, shape)
        result[:, seen] = np.exp(drawn) if loss.is_logarithmic else drawn
    return result


def _counts(means: np.ndarray, dispersion: float, generator: np.random.Generator) -> np.ndarray:
    """Poisson counts, or negative binomial ones whose variance is `dispersion` times their mean."""
    excess = dispersion - 1
    if excess > _LEAST_OVERDISPERSION:
        means = generator.gamma(means / excess, excess)
    return generator.poisson(means)
