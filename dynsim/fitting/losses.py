"""The losses: three sums of squared residuals, and the user's own."""

from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from dynsim.core.errors import DynsimError, no_such
from dynsim.core.messages import either, option
from dynsim.core.snapshots import Snapshot
from dynsim.fitting.observations import Observations

LossFunction = Callable[[Array, Array], ArrayLike]
_NAMES = ("squares", "log", "poisson")


@dataclass(frozen=True)
class Loss:
    """Predictions come as logarithms if it `is_logarithmic`. Observations never do."""

    name: str
    own: Snapshot[LossFunction] | None = None
    is_summed: bool = False
    """Whether the user's function adds up its values itself."""

    @classmethod
    def of(cls, loss: str | LossFunction, observations: Observations) -> "Loss":
        values = observations.records["value"]
        if callable(loss):
            return _own(loss, np.nan_to_num(observations.values[0], nan=1.0))
        if not isinstance(loss, str) or loss.lower() not in _NAMES:
            raise no_such(
                option("loss"), "choice", loss, _NAMES, advice=either(python="It may also be a function.", shell="")
            )
        if loss.lower() == "log":
            observations.refuse(
                values <= 0,
                'has no logarithm. Use loss="poisson" for whole counts or loss="squares"; or, if nothing was '
                "counted there, leave the cell empty.",
            )
        if loss.lower() == "poisson":
            wrong = (values < 0) | (values % 1 != 0)
            observations.refuse(wrong, 'is no whole count. Give the raw counts, or use loss="log" or loss="squares".')
        return cls(loss.lower())

    @property
    def is_logarithmic(self) -> bool:
        return self.name in ("log", "poisson") and self.own is None

    def residuals(self, predicted: ArrayLike, observed: ArrayLike) -> Array:
        """For Poisson counts, their squares add up to the deviance. For the user's own loss, plain differences."""
        predicted = jnp.asarray(predicted)
        observed = jnp.asarray(observed)
        if not self.is_logarithmic:
            return predicted - observed
        gap = predicted - jnp.log(jnp.where(observed > 0, observed, 1))
        if self.name == "log":
            return gap
        is_near = jnp.abs(gap) < 1e-3
        far = jnp.where(is_near | (observed == 0), 1, gap)
        shape = jnp.where(is_near, 1 + gap / 3 + gap**2 / 12, 2 * (jnp.expm1(far) - far) / far**2)
        return jnp.where(observed > 0, gap * jnp.sqrt(shape) * jnp.sqrt(observed), np.sqrt(2) * jnp.exp(predicted / 2))

    def cells(self, predicted: ArrayLike, observed: ArrayLike) -> Array:
        """The loss of each value in one experiment's table."""
        if self.own is None:
            return self.residuals(predicted, observed) ** 2
        with self.own.calling("The loss") as function:
            whole = (
                jnp.vectorize(lambda a, b: jnp.sum(function(a[None, None], b[None, None])))
                if self.is_summed
                else function
            )
            return jnp.asarray(whole(jnp.asarray(predicted), jnp.asarray(observed)), float)

    def total(self, predicted: ArrayLike, observed: ArrayLike, seen: ArrayLike) -> Array:
        """Over all experiments. Where nothing was seen, both arrays are made harmless first."""
        cells = jax.vmap(self.cells)(jnp.where(seen, predicted, 1), jnp.where(seen, observed, 1))
        return jnp.sum(jnp.where(seen, cells, 0))


def _own(function: LossFunction, observed: np.ndarray) -> Loss:
    snapshot = Snapshot.of(function)
    predicted = 1.1 * observed + 0.1 * np.abs(observed).mean()
    name = getattr(function, "__name__", "own").strip("<>")
    with snapshot.calling("The loss"):
        result = np.asarray(jax.jit(function)(predicted, observed), float)
    loss = Loss(name, snapshot, is_summed=result.shape != observed.shape)
    if loss.is_summed and not (result.size == 1 and np.allclose(result, np.sum(loss.cells(predicted, observed)))):
        raise DynsimError(
            "The loss must return one number for each value, in an array like its arguments (predicted, observed). "
            "Leave out any mean or maximum: the fit adds them up."
        )
    return loss
