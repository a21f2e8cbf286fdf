"""Oscillators with a periodic stiffness: Hill's equation, and Mathieu's case of it."""

from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from dynsim.core.errors import DynsimError
from dynsim.core.model import Model, Period, flow
from dynsim.core.params import Params, State, Time
from dynsim.models.coefficients import Coefficient, affine_parts, as_function
from dynsim.models.formulas import Criterion

_BOX = {"y": (-1, 1), "v": (-1, 1)}


@flow(states=["y", "v"], params={"a": 0.4, "q": 0.15}, period=np.pi, box=_BOX)
def mathieu(t: Time, state: State, p: Params) -> State:
    """Mathieu's equation, y'' + (a - 2q cos 2t) y = 0, with v = y'."""
    y, v = state
    return jnp.array([v, (2 * p.q * jnp.cos(2 * t) - p.a) * y])


def hill(alpha: Coefficient, period: Period, *, params: Mapping[str, ArrayLike] | None = None) -> Model:
    """Hill's equation, y'' + alpha y = 0, for a function `alpha` of t, or of (t, p) where `p` has your `params`."""
    stiffness = as_function("alpha", alpha)
    constants = {} if callable(alpha) else {"alpha": alpha}

    def hill(t: Time, state: State, p: Params) -> State:
        """Hill's equation, with v = y'."""
        y, v = state
        return jnp.array([v, -y * stiffness(t, p)])

    return flow(["y", "v"], params=constants | dict(params or {}), period=period, box=_BOX)(hill)


def lyapunov_criterion(model: Model, **params: ArrayLike) -> Criterion:
    """T ∫ alpha dt <= 4, under which Hill's equation has only bounded solutions if alpha is nowhere negative."""
    expected = "y' = v and v' = -alpha(t) y with a `period`, as in ds.models.mathieu"
    parts = affine_parts(model, params, expected, per_capita=False)
    fixed = np.array([[1, 1, 1], [1, 0, 1]], bool)
    form = [0, 0, 1, 0, 0]
    if model.period is None or (parts.least[..., fixed] != form).any() or (parts.greatest[..., fixed] != form).any():
        raise DynsimError(f"Model '{model.name}' is not Hill's equation. Lyapunov's criterion needs {expected}.")
    value = -(parts.period**2) * parts.mean[..., 1, 1]
    return Criterion(value=value, bound=4.0, holds=(value > 0) & (value <= 4) & (parts.greatest[..., 1, 1] <= 0))
