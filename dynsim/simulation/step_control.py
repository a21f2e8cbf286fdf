"""The engines' automatic `atol`, for diffrax: it follows each state's own size for as long as that is small."""

from collections.abc import Callable

import diffrax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient
from jaxtyping import PyTree

from dynsim.core.params import State
from dynsim.core.system import System
from dynsim.engine.equations import AtolScale
from dynsim.engine.tolerances import ROUNDING_NOISE

Scalar = float | Array | np.ndarray

_SHORTEST_FOLLOWED_STEP = 1e-12
"""As a share of the span. A state that a jump moves off 0 has no size that any step could be accurate against."""
_LEAST_UNIT_POWER = 0.25
"""No unit is below this power of the smallest float, so that an error in that unit can be squared."""


class FollowingSizes(diffrax.AbstractAdaptiveStepSizeController):
    """Shows an `inner` controller each state in a smaller unit, which grows with the state until it is 1.

    Args:
        rtol: The inner one's, which diffrax asks every adaptive controller for.
        atol: Likewise. It is 1.
        norm: Likewise.
        inner: The controller that decides.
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
        size_before = self._size(y0)
        size_after = self._size(y1)
        earned = jnp.maximum(earned, self.gains * size_before)

        least = jnp.finfo(size_before.dtype).tiny ** _LEAST_UNIT_POWER
        units = jnp.minimum(earned + self.noise @ size_after + least, 1)
        units = jnp.where(t1 - t0 < _SHORTEST_FOLLOWED_STEP, 1, jnp.nan_to_num(units, nan=1))
        *outcome, inner_state, result = self.inner.adapt_step_size(
            t0, t1, size_before / units, size_after / units, args, stop_gradient(error) / units, order, inner_state
        )
        return *outcome, (inner_state, earned), result

    def _size(self, y: Array) -> Array:
        y = stop_gradient(y)
        return jnp.minimum(jnp.abs(y), jnp.abs(y - self.zero))


def following_sizes(
    inner: diffrax.PIDController, system: System, scales: AtolScale, units: State, appended: int
) -> FollowingSizes:
    """The controller for one trajectory.

    Args:
        inner: The controller that decides.
        system: The one that is integrated.
        scales: Those of the trajectory's start.
        units: What the integrated states are measured in.
        appended: The number of further coordinates after the states. Their units stay 1.
    """
    follows = system.plain & ~np.array(system.relative)
    first = jnp.where(follows, scales.reached / scales.limit, ~system.plain)
    gains = jnp.where(follows, units / scales.limit, 0)
    upstream = np.array(system.upstream or np.ones((system.size, system.size), bool))
    noise = ROUNDING_NOISE * jnp.finfo(units.dtype).eps * (upstream & system.plain & follows[:, None])
    return FollowingSizes(
        rtol=inner.rtol,
        atol=inner.atol,
        norm=inner.norm,
        inner=inner,
        zero=jnp.pad(-np.array(system.origin, units.dtype) / units, (0, appended)),
        first=jnp.pad(first.astype(units.dtype), (0, appended), constant_values=1),
        gains=jnp.pad(gains.astype(units.dtype), (0, appended)),
        noise=jnp.asarray(np.pad(noise, (0, appended)), units.dtype),
    )
