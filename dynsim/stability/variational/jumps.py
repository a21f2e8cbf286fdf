"""Derivatives of trajectories through a jump of the field.

The variational equations miss the shift in the moment at which a discontinuous field switches. Differences of whole
trajectories include it.
"""

from collections.abc import Callable

import numpy as np
from jaxtyping import Bool, Float

from dynsim.core.system import System

Derivatives = Float[np.ndarray, "segment direction state"]

NUDGE = 1e-5
"""A share of a direction's natural length: about the cube root of a float's precision, as suits central differences."""
_CONTRADICTION = 1e-4
"""The relative disagreement that shows a jump. It lies well above the error of the differences themselves."""


def across_jumps(
    smooth: Derivatives,
    ends_after: Callable[[np.ndarray], np.ndarray],
    *,
    nudges: Float[np.ndarray, " direction"],
    comparable: Bool[np.ndarray, "*segment direction state"],
    system: System,
    scales: np.ndarray,
) -> Derivatives:
    """The derivatives of segments' ends, by central differences wherever those contradict the variational equations.

    Args:
        smooth: What the variational equations give, along directions of natural length.
        ends_after: The ends of trajectories whose starts are moved by multiples of the directions. It takes the
            multiples by side, segment and direction, and returns a row for each, in that order.
        nudges: The multiple for each direction.
        comparable: The entries that differences can give, which those of a missing species are not.
        system: The equations.
        scales: A natural length for each coordinate.
    """
    multiples = np.broadcast_to(nudges, smooth.shape[:2])
    forward, backward = ends_after(np.stack([multiples, -multiples])).reshape(2, *smooth.shape)
    differenced = np.where(comparable, system.shortest(forward - backward) / (2 * nudges[:, None]), smooth)

    disagreement = np.abs((differenced - smooth) / scales).max(axis=2, keepdims=True)
    length = np.abs(smooth / scales).max(axis=2, keepdims=True)
    return np.where(disagreement > _CONTRADICTION * (1 + length), differenced, smooth)
