"""The engines' automatic `atol`, for diffrax: it follows each state's own size for as long as that is small."""

from collections.abc import Callable

import diffrax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient
from jaxtyping import PyTree

Scalar = float | Array | np.ndarray

_SHORTEST = 1e-12
"""As a share of the span. A state that a jump moves off 0 has no size that any step could be accurate against."""


class FollowingSizes(diffrax.AbstractAdaptiveStepSizeController):
    """Shows an `inner` controller each state in a smaller unit, which grows with the state until it is 1.

    Args:
        rtol, atol, norm: The inner one's, which diffrax asks every adaptive controller for.
        inner: Its `atol` is 1.
        zero: Where each state's own zero is. Its size counts from there if that is nearer.
        first: The units at the start.
        gains: The unit that a state of size 1 earns for itself.
        noise: In each column, the units that it earns for the others, since its rounding errors may reach them.
    """

    rtol: Scalar
    atol: Scalar
    norm: Callable[[PyTree], Scalar]
    inner: diffrax.PIDController
    zero: Array
    first: Array
    gains: Array
    noise: Array

    def wrap(self, direction: PyTree) -> "FollowingSizes":
        return self

    def init(self, *arguments: PyTree) -> tuple[PyTree, PyTree]:
        end, state = self.inner.init(*arguments)
        return end, (state, self.first)

    def adapt_step_size(  # type: ignore[override]
        self, t0: Array, t1: Array, y0: Array, y1: Array, args: None, error: Array, order: float, state: PyTree
    ) -> tuple[PyTree, ...]:
        inner_state, earned = state
        y0, y1, error = stop_gradient((y0, y1, error))
        y0, y1 = (jnp.minimum(jnp.abs(y), jnp.abs(y - self.zero)) for y in (y0, y1))
        earned = jnp.maximum(earned, self.gains * y0)
        least = jnp.finfo(y0.dtype).tiny ** 0.25
        scales = jnp.minimum(earned + self.noise @ y1 + least, 1)
        scales = jnp.where(t1 - t0 < _SHORTEST, 1, jnp.nan_to_num(scales, nan=1))
        *outcome, inner_state, result = self.inner.adapt_step_size(
            t0, t1, y0 / scales, y1 / scales, args, error / scales, order, inner_state
        )
        return *outcome, (inner_state, earned), result
