"""The classical Runge-Kutta method, which diffrax lacks."""

from typing import ClassVar

import diffrax
import numpy as np
from jaxtyping import PyTree

_WEIGHTS = np.array([1, 2, 2, 1]) / 6


class RK4(diffrax.AbstractERK):
    """Kutta's method of order four, for fixed steps. Without `dt`, the slope at a step's end estimates its error."""

    tableau: ClassVar[diffrax.ButcherTableau] = diffrax.ButcherTableau(
        c=np.array([0.5, 0.5, 1, 1]),
        a_lower=(np.array([0.5]), np.array([0, 0.5]), np.array([0, 0, 1.0]), _WEIGHTS),
        b_sol=np.append(_WEIGHTS, 0),
        b_error=np.array([0, 0, 0, 1, -1]) / 6,
    )
    interpolation_cls: ClassVar = diffrax.ThirdOrderHermitePolynomialInterpolation.from_k

    def order(self, terms: PyTree) -> int:
        return 4
