"""Verner's pair of orders 8 and 7, which diffrax lacks."""

from typing import ClassVar

import diffrax
import numpy as np
from jaxtyping import PyTree

_STAGES = """
    0.05
    -0.0069931640625 0.1135556640625
    0.0399609375 0 0.1198828125
    0.36139756280045751 0 -1.3415240667004928 1.3701265039000353
    0.049047202797202797 0 0 0.23509720422144047 0.18085559298135673
    0.061692890442890443 0 0 0.11236568314640277 -0.038850460714513668 0.019791887125220459
    -1.7676302402223269 0 0 -62.5 -6.0618893773766691 5.6508231982227631 65.621696419376233
    -1.1809450665549708 0 0 -41.504734411143208 -4.434438319103725 4.260408188586133 43.753640224461716
        0.0078714254899123107
    -1.2814059994414884 0 0 -45.047139960139866 -4.7313620694495765 4.5149670165938078 47.449095571729851
        0.010592282971116611 -0.0057468422638446163
    -1.7244701342624852 0 0 -60.92349008483054 -5.9515183762223925 5.5565237306984562 63.983011980333053
        0.014642028250414962 0.064604087723582036 -0.07930323169008879
    -3.301622667747079 0 0 -118.01127235975251 -10.141422388456112 9.1393113322320579 123.37594282840427
        4.6232443788745805 -3.3832777380682019 4.5275921003246182 -5.828495485811623
    -3.039515033766309 0 0 -109.26086808941763 -9.2906424974002934 8.4305049817649111 114.20100103783313
        -0.96372713421454794 -5.0348840888021898 5.9581308240029232 0 0
    0.044279894190079511 0 0 0 0 0.35410493917244487 0.24796921549564378 -15.694202038838084 25.084064965558563
        -31.738367786260276 22.938283273988784 -0.23613246330715421 0
"""
"""The rows of the tableau, each one longer than the last. The final row is the solution of order 8."""
_EMBEDDED = """
    0.044312615229089792 0 0 0 0 0.35460956423432264 0.24784804313666531 4.4481347324757845 19.846886366118734
        -23.581623377465618 0 0 -0.36016794372897752 0
"""
"""The weights of the solution of order 7."""
_ROWS = np.split(np.array(_STAGES.split(), float), np.cumsum(np.arange(1, 13)))
_WEIGHTS = np.append(_ROWS[-1], 0)


class Verner8(diffrax.AbstractERK):
    """For gentle models: at equal error it takes a fifth fewer steps than Dopri8, at the same cost for each.

    Its error estimate hardly sees the early part of a step, so a steep switch or a pulse can cause an error far above
    the tolerance. Its large weights magnify rounding, which rules out float32.

    J. H. Verner (2010), Numerically optimal Runge-Kutta pairs with interpolants, Numerical Algorithms 53, 383-396.

    Attributes:
        tableau: Butcher's tableau, as diffrax holds it.
        scan_kind: diffrax's own setting for its loop over the stages. Leave it at its default.

    Example:
        On the z axis, Lorenz's system is z' = -8z/3.

        >>> result = ds.simulate(ds.models.lorenz, {"x": 0, "y": 0, "z": np.e}, 3 / 8, solver=ds.Verner8())
        >>> round(result.state.sel(variable="z").item(), 6)
        1.0
    """

    tableau: ClassVar[diffrax.ButcherTableau] = diffrax.ButcherTableau(
        c=np.array([*(row.sum() for row in _ROWS[:-3]), 1, 1, 1]),
        a_lower=tuple(_ROWS),
        b_sol=_WEIGHTS,
        b_error=_WEIGHTS - np.array(_EMBEDDED.split(), float),
    )
    interpolation_cls: ClassVar = diffrax.ThirdOrderHermitePolynomialInterpolation.from_k

    def order(self, terms: PyTree) -> int:
        """The order of the solution."""
        return 8
