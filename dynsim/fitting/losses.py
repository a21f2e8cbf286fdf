"""The losses: three sums of squared residuals, and the user's own."""

from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from dynsim.core.errors import DynsimError, no_such
from dynsim.core.messages import Message, either, option
from dynsim.core.snapshots import Snapshot
from dynsim.fitting.observations import Observations

LossFunction = Callable[[Array, Array], ArrayLike]

TINY = 1e-300
"""Keeps a logarithm or a quotient finite where a value is 0, and is lost in rounding beside any other value."""
_NAMES = ("squares", "log", "poisson")
_SERIES_RADIUS = 1e-3
"""Within this log ratio, a series replaces the Poisson residual's closed form, which is 0/0 at a perfect fit."""
_PROBE_OFFSET = 0.1
"""The user's loss is tried on predictions that are off by this share, since at a perfect fit any loss may be 0."""


@dataclass(frozen=True)
class Loss:
    """What a fit minimises. Predictions come as logarithms if it `is_logarithmic`. Observations never do."""

    name: str
    custom: Snapshot[LossFunction] | None = None
    """The user's own function."""
    is_summed: bool = False
    """Whether that function adds up its values itself."""

    @classmethod
    def of(cls, loss: str | LossFunction, observations: Observations) -> "Loss":
        """The loss that the argument of `fit` stands for, if the observations suit it."""
        if callable(loss):
            return _custom_loss(loss, np.nan_to_num(observations.values[0], nan=1.0))
        if not isinstance(loss, str) or loss.lower() not in _NAMES:
            advice = either(python="It may also be a function.", shell="")
            raise no_such(option("loss"), "choice", loss, _NAMES, advice=advice)

        name = loss.lower()
        values = observations.records["value"]
        squares = option("loss", "squares")
        if name == "log":
            others = Message("Use ", option("loss", "poisson"), " for whole counts or ", squares)
            remedy = others + "; or, if nothing was counted there, leave the cell empty."
            observations.refuse_values(values <= 0, "has no logarithm.", remedy=remedy)
        if name == "poisson":
            remedy = Message("Give the raw counts, or use ", option("loss", "log"), " or ", squares, ".")
            observations.refuse_values((values < 0) | (values % 1 != 0), "is no whole count.", remedy=remedy)
        return cls(name=name)

    @property
    def is_custom(self) -> bool:
        return self.custom is not None

    @property
    def is_logarithmic(self) -> bool:
        return self.name in ("log", "poisson") and not self.is_custom

    @property
    def is_poisson(self) -> bool:
        return self.name == "poisson" and not self.is_custom

    def residuals(self, predicted: ArrayLike, observed: ArrayLike) -> Array:
        """Numbers whose squares add up to the loss. For the user's own loss, plain differences."""
        predicted = jnp.asarray(predicted)
        observed = jnp.asarray(observed)
        if not self.is_logarithmic:
            return predicted - observed
        if self.is_poisson:
            return _deviance_residuals(predicted, observed)
        return _log_ratio(predicted, observed)

    def terms(self, predicted: ArrayLike, observed: ArrayLike) -> Array:
        """The loss of each value in one experiment's table."""
        if self.custom is None:
            return self.residuals(predicted, observed) ** 2
        with self.custom.calling("The loss") as function:
            elementwise = _for_each_value(function) if self.is_summed else function
            return jnp.asarray(elementwise(jnp.asarray(predicted), jnp.asarray(observed)), float)

    def total(self, predicted: ArrayLike, observed: ArrayLike, seen: ArrayLike) -> Array:
        """The sum over all experiments. Where nothing was `seen`, both arrays are made harmless first."""
        terms = jax.vmap(self.terms)(jnp.where(seen, predicted, 1), jnp.where(seen, observed, 1))
        return jnp.sum(jnp.where(seen, terms, 0))


def _log_ratio(log_predicted: Array, observed: Array) -> Array:
    return log_predicted - jnp.log(jnp.where(observed > 0, observed, 1))


def _deviance_residuals(log_mean: Array, count: Array) -> Array:
    """With r = ln(mean / count), the Poisson deviance is 2 count (e^r - 1 - r), and 2 mean for a count of 0."""
    r = _log_ratio(log_mean, count)
    is_near = jnp.abs(r) < _SERIES_RADIUS
    far = jnp.where(is_near | (count == 0), 1, r)
    beyond_square = jnp.where(is_near, 1 + r / 3 + r**2 / 12, 2 * (jnp.expm1(far) - far) / far**2)
    return jnp.where(count > 0, r * jnp.sqrt(beyond_square) * jnp.sqrt(count), np.sqrt(2) * jnp.exp(log_mean / 2))


def _for_each_value(summed: LossFunction) -> LossFunction:
    """The terms of a loss that returns their sum, found by giving it tables of one value."""
    return jnp.vectorize(lambda predicted, observed: jnp.sum(summed(predicted[None, None], observed[None, None])))


def _custom_loss(function: LossFunction, observed: np.ndarray) -> Loss:
    """The user's loss, once a trial on one experiment has shown it to be a sum over the values."""
    snapshot = Snapshot.of(function)
    predicted = (1 + _PROBE_OFFSET) * observed + _PROBE_OFFSET * np.abs(observed).mean()
    with snapshot.calling("The loss"):
        result = np.asarray(jax.jit(function)(predicted, observed), float)

    name = getattr(function, "__name__", "own").strip("<>")
    loss = Loss(name=name, custom=snapshot, is_summed=result.shape != observed.shape)
    if not loss.is_summed:
        return loss
    if result.size != 1 or not np.allclose(result, np.sum(loss.terms(predicted, observed))):
        raise DynsimError(
            "The loss must return one number for each value, in an array like its arguments (predicted, observed).",
            remedy="Leave out any mean or maximum: the fit adds them up.",
        )
    return loss
