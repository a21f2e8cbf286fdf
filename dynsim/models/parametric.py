"""Oscillators with a periodic stiffness: Hill's equation, and Mathieu's case of it."""

from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from dynsim.core.declarations import Period
from dynsim.core.errors import DynsimError
from dynsim.core.model import Model, flow
from dynsim.core.params import Params, State, Time
from dynsim.models.coefficients import Coefficient, affine_parts, as_function
from dynsim.models.formulas import Criterion

_BOX = {"y": (-1, 1), "v": (-1, 1)}
_LYAPUNOVS_BOUND = 4.0
"""The constant of his theorem, which is sharp: a narrow pulse just beyond it is unstable."""


@flow(states=["y", "v"], params={"a": 0.4, "q": 0.15}, period=np.pi, box=_BOX)
def mathieu(t: Time, state: State, p: Params) -> State:
    """Mathieu's equation, y'' + (a - 2q cos 2t) y = 0, with v = y'."""
    y, v = state
    return jnp.array([v, (2 * p.q * jnp.cos(2 * t) - p.a) * y])


def hill(alpha: Coefficient, period: Period, *, params: Mapping[str, ArrayLike] | None = None) -> Model:
    """Hill's equation, y'' + alpha y = 0, with a stiffness of your own.

    Args:
        alpha: A JAX function of t, or of (t, p) where `p` has your `params`. A number becomes the parameter "alpha".
        period: That of `alpha`: a number, or a function of the parameters.
        params: The default values of the parameters that `alpha` uses.

    Returns:
        A flow with the states y and v = y'.

    Example:
        >>> model = ds.models.hill(lambda t: 1 + jnp.cos(t), 2 * np.pi)
        >>> model(0.0, [1.0, 3.0]).tolist()
        [3.0, -2.0]
    """
    stiffness = as_function("alpha", alpha)
    constants = {} if callable(alpha) else {"alpha": alpha}

    def hill(t: Time, state: State, p: Params) -> State:
        """Hill's equation, with v = y'."""
        y, v = state
        return jnp.array([v, -y * stiffness(t, p)])

    return flow(["y", "v"], params=constants | dict(params or {}), period=period, box=_BOX)(hill)


def lyapunov_criterion(model: Model, **params: ArrayLike) -> Criterion:
    """Lyapunov's criterion for Hill's equation: its solutions are bounded if T ∫ alpha dt <= 4 and alpha >= 0.

    Args:
        model: `mathieu`, a model from `hill`, or any other with y' = v and v' = -alpha(t) y, and a period T.
        **params: Parameters that differ from the model's. Arrays of them broadcast.

    Returns:
        The `value` T ∫ alpha dt over one period, its `bound` 4, and whether the criterion `holds`.

    Example:
        For Mathieu's equation the value is π² a.

        >>> criterion = ds.models.lyapunov_criterion(ds.models.mathieu, a=[0.4, 0.5])
        >>> criterion.value.round(3).tolist(), criterion.holds.tolist()
        ([3.948, 4.935], [True, False])
    """
    expected = "y' = v and v' = -alpha(t) y with a `period`, as in ds.models.mathieu"
    parts = affine_parts(model, params, expected, per_capita=False)
    if model.period is None or not _has_hills_form(parts.least) or not _has_hills_form(parts.greatest):
        raise DynsimError(
            f"Model '{model.name}' is not Hill's equation.", remedy=f"Lyapunov's criterion needs {expected}."
        )

    mean_alpha = -parts.mean[..., 1, 1]
    least_alpha = -parts.greatest[..., 1, 1]
    value = parts.period**2 * mean_alpha
    holds = (value > 0) & (value <= _LYAPUNOVS_BOUND) & (least_alpha >= 0)
    return Criterion(value=value, bound=_LYAPUNOVS_BOUND, holds=holds)


def _has_hills_form(coefficients: np.ndarray) -> bool:
    """Whether each [c | A] is [[0, 0, 1], [0, -alpha, 0]]."""
    without_alpha = coefficients.copy()
    without_alpha[..., 1, 1] = 0
    return bool((without_alpha == [[0, 0, 1], [0, 0, 0]]).all())
