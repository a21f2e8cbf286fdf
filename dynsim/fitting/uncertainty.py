"""Standard errors, what the data cannot determine, and the bootstrap."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.sparse.csgraph import connected_components

from dynsim.fitting.losses import Loss
from dynsim.fitting.problem import FitData
from dynsim.fitting.unknowns import Scales

_SINGULAR = 1e-6


class ParameterUncertainty(NamedTuple):
    errors: np.ndarray
    """Of the coordinates. Infinite for one that a change of others can make up for exactly."""
    correlations: np.ndarray
    dispersion: float
    """The residuals' variance; for Poisson counts, as a multiple of the mean."""


def uncertainty(loss: Loss, data: FitData, predicted: np.ndarray, derivative: np.ndarray) -> ParameterUncertainty:
    """From the curvature that Gauss and Newton's method sees. The user's own loss gets Huber's sandwich."""
    matrix = derivative[data.seen]
    fitted = predicted[data.seen]
    observed = data.observed[data.seen]
    freedom = len(matrix) - matrix.shape[1]
    scores = None
    if loss.own is not None:
        slope = jax.grad(lambda values: loss.total(values, jnp.asarray(data.observed), jnp.asarray(data.seen)))
        scores, curvature = (
            np.asarray(part)[data.seen] for part in jax.jvp(slope, (predicted,), (np.ones_like(predicted),))
        )
        weights = np.maximum(curvature, 0)
        dispersion = 1.0
    elif loss.name == "poisson":
        weights = np.exp(fitted)
        dispersion = max(1.0, np.sum((observed - weights) ** 2 / np.maximum(weights, 1e-300)) / max(freedom, 1))
    else:
        weights = np.ones(len(matrix))
        dispersion = np.sum(np.asarray(loss.cells(fitted, observed))) / max(freedom, 1)
    if not weights.any():
        return ParameterUncertainty(
            errors=np.full(matrix.shape[1], np.nan),
            correlations=np.full((matrix.shape[1],) * 2, np.nan),
            dispersion=np.nan,
        )
    weighted = np.sqrt(weights)[:, None] * matrix
    lengths = np.linalg.norm(weighted, axis=0) + 1e-300
    _, singular, right = np.linalg.svd(weighted / lengths, full_matrices=False)
    is_flat = singular < _SINGULAR
    covariance = dispersion * (right[~is_flat].T / singular[~is_flat] ** 2) @ right[~is_flat]
    if scores is not None:
        spread = covariance @ (scores[:, None] * matrix / lengths).T
        covariance = spread @ spread.T * len(matrix) / max(freedom, 1)
    flat = right[is_flat].T @ right[is_flat]
    is_lost = np.diag(flat) > 1e-6
    covariance = np.where(is_lost[:, None] | is_lost, flat, covariance)
    deviations = np.sqrt(np.diag(covariance))
    with np.errstate(all="ignore"):
        errors = np.where(is_lost, np.inf, deviations / lengths if freedom > 0 else np.nan)
        return ParameterUncertainty(
            errors=errors, correlations=covariance / np.outer(deviations, deviations), dispersion=float(dispersion)
        )


def has_runs(loss: Loss, data: FitData, predicted: np.ndarray) -> bool:
    """Whether neighbouring residuals are more alike than independent ones would be, and beyond the solver's error."""
    misses = np.asarray(loss.residuals(np.where(data.seen, predicted, 1), data.observed)) / data.spreads
    if not np.abs(misses[data.seen]).max() > 1e-4:
        return False
    series = zip(
        *(np.moveaxis(values, 1, 2).reshape(-1, values.shape[1]) for values in (misses, data.seen)), strict=True
    )
    signs = [np.sign(values[seen]) for values, seen in series]
    agreements = np.concatenate([values[1:] * values[:-1] for values in signs])
    return bool(agreements.sum() > 2 * np.sqrt(len(agreements)))


def doubts(
    labels: list[str], scales: Scales, u: np.ndarray, first: np.ndarray, found: ParameterUncertainty
) -> list[str]:
    """Sentences about the unknowns whose errors exceed a factor of e, or their own size. `first` is the guess."""
    is_loose = found.errors > 1
    sentences = []
    values = scales.values(u)
    is_between = np.isfinite(scales.low) & np.isfinite(scales.high)
    is_bounded = np.isfinite(scales.low) | np.isfinite(scales.high)
    at_bound = (found.errors > 30) & np.isfinite(found.errors) & is_bounded
    at_bound &= (u < np.minimum(first, 0) - 5) | (is_between & (u > 5))
    for index in np.flatnonzero(at_bound):
        bound = min(scales.low[index], scales.high[index], key=lambda end: abs(end - values[index]))
        sentences.append(
            f"{labels[index]} ran to its bound {bound:g}. If it may lie beyond, change `bounds` or `positive`."
        )
    is_loose &= ~at_bound
    linked = (np.abs(found.correlations) > np.where(np.isinf(found.errors), 1e-3, 0.9)) & is_loose & is_loose[:, None]
    groups = connected_components(linked, directed=False)[1]
    for group in dict.fromkeys(groups[is_loose]):
        *others, last = np.array(labels)[groups == group]
        if others:
            sentences.append(
                f"The data cannot tell {', '.join(others)} and {last} apart. Fix one of them, or observe more."
            )
        else:
            sentences.append(f"The data hardly determine {last}. Fix it, or observe more.")
    return sentences


def replicas(
    loss: Loss,
    data: FitData,
    predicted: np.ndarray,
    unknowns: int,
    dispersion: float,
    count: int,
    generator: np.random.Generator,
) -> np.ndarray:
    """Data sets like the real one: each quantity's residuals drawn again, or new counts with the same dispersion."""
    result = np.repeat(data.observed[None], count, axis=0)
    total = data.seen.sum()
    for quantity in range(data.seen.shape[2]):
        seen = data.seen & (np.arange(data.seen.shape[2]) == quantity)
        fitted = predicted[seen]
        shape = (count, seen.sum())
        if loss.is_logarithmic and loss.name == "poisson":
            means = np.broadcast_to(np.exp(fitted), shape)
            excess = dispersion - 1
            result[:, seen] = generator.poisson(generator.gamma(means / excess, excess) if excess > 1e-9 else means)
            continue
        misses = -np.asarray(loss.residuals(fitted, data.observed[seen]))
        # Fitting has shrunk the residuals. The user's own loss says where their centre is.
        misses = (misses - misses.mean() * (loss.own is None)) * np.sqrt(total / max(total - unknowns, 1))
        drawn = fitted + generator.choice(misses, shape)
        result[:, seen] = np.exp(drawn) if loss.is_logarithmic else drawn
    return result
