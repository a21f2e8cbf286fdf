"""The classical Runge-Kutta method, which diffrax lacks."""

from typing import ClassVar

import diffrax
import numpy as np
from jaxtyping import PyTree

_WEIGHTS = np.array([1, 2, 2, 1, 0]) / 6
"""Of the solution of order 4."""
_EMBEDDED = np.array([-3, 14, 14, 13, -32]) / 6
"""Of the solution of order 3."""


class RK4(diffrax.AbstractERK):
    """Kutta's method of order four, for fixed steps.

    Without `dt`, a fifth stage at three quarters of the step estimates its error (Zonneveld, 1964).

    Attributes:
        tableau: Butcher's tableau, as diffrax holds it.
        scan_kind: diffrax's own setting for its loop over the stages. Leave it at its default.

    Example:
        On the z axis, Lorenz's system is z' = -8z/3. A step of 3/8 multiplies z by 1 - 1 + 1/2 - 1/6 + 1/24.

        >>> result = ds.simulate(ds.models.lorenz, {"x": 0, "y": 0, "z": 1}, 3 / 8, solver=ds.RK4(), dt=3 / 8)
        >>> round(result.state.sel(variable="z").item(), 9)
        0.375
    """

    tableau: ClassVar[diffrax.ButcherTableau] = diffrax.ButcherTableau(
        c=np.array([0.5, 0.5, 1, 0.75, 1]),
        a_lower=(np.array([0.5]), np.array([0, 0.5]), np.array([0, 0, 1.0]), np.array([5, 7, 13, -1]) / 32, _WEIGHTS),
        b_sol=np.append(_WEIGHTS, 0),
        b_error=np.append(_WEIGHTS - _EMBEDDED, 0),
    )
    interpolation_cls: ClassVar = diffrax.ThirdOrderHermitePolynomialInterpolation.from_k

    def order(self, terms: PyTree) -> int:
        """The order of the solution."""
        return 4
