"""The classical Runge-Kutta method, which diffrax lacks."""

from typing import ClassVar

import diffrax
import numpy as np
from jaxtyping import PyTree

_WEIGHTS = np.array([1, 2, 2, 1, 0]) / 6
_EMBEDDED = np.array([-3, 14, 14, 13, -32]) / 6


class RK4(diffrax.AbstractERK):
    """Kutta's method of order four, for fixed steps.

    Without `dt`, a fifth stage at three quarters of the step estimates its error (Zonneveld, 1964).
    """

    tableau: ClassVar[diffrax.ButcherTableau] = diffrax.ButcherTableau(
        c=np.array([0.5, 0.5, 1, 0.75, 1]),
        a_lower=(np.array([0.5]), np.array([0, 0.5]), np.array([0, 0, 1.0]), np.array([5, 7, 13, -1]) / 32, _WEIGHTS),
        b_sol=np.append(_WEIGHTS, 0),
        b_error=np.append(_WEIGHTS - _EMBEDDED, 0),
    )
    interpolation_cls: ClassVar = diffrax.ThirdOrderHermitePolynomialInterpolation.from_k

    def order(self, terms: PyTree) -> int:
        return 4
