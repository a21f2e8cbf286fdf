"""Whether a species is dying out, from the ranges of its logarithm early and late in a run."""

from typing import Generic, NamedTuple

import numpy as np

from dynsim.core.system import System
from dynsim.numerics.arrays import AnyArray


class Extremes(NamedTuple, Generic[AnyArray]):
    """The range of each coordinate in a part of a run. The coordinates are the last axis."""

    lowest: AnyArray
    highest: AnyArray


def extremes_of(z: np.ndarray) -> Extremes[np.ndarray]:
    """The range of some states, one in each row."""
    return Extremes(lowest=z.min(axis=0), highest=z.max(axis=0))


class Strictness(NamedTuple):
    """How far a species' late peak must have sunk. The numbers are differences of natural logarithms."""

    fall: float
    """Below its early peak, or its early trough."""
    from_trough: bool = False
    """Whether the late range must lie wholly below the early one, which no lasting oscillation's does."""
    depth: float | None = None
    """Below its typical size, if it must be rare too."""


NOT_RISING = Strictness(fall=0.0)
"""For a species that the caller knows to be rare. Its attractor is verified afterwards, with its growth when rare."""
DECLINING = Strictness(fall=0.01)
"""Peaks that fall by a hundredth. Enough for a guess, which Newton's method will judge."""
DECLINING_AND_RARE = Strictness(fall=0.01, depth=20.0)
"""The same below 2e-9 of the typical size, or of 1 without one. A species that settles from above is not so rare."""
COLLAPSING = Strictness(fall=5.0, from_trough=True)
"""A fall by a factor of 150 in a long run. Chaos swings widely, and has no Newton's method to undo a mistake."""
COLLAPSING_AND_RARE = Strictness(fall=3.0, from_trough=True, depth=14.0)
"""For a short run, in which a fall by a factor of 20 counts if it ends below a millionth of the typical size."""


def is_dying(
    system: System,
    early: Extremes[AnyArray],
    late: Extremes[AnyArray],
    strictness: Strictness,
    typical_log_sizes: np.ndarray | float = 0.0,
) -> AnyArray:
    """Which coordinates are the logarithms of species that are dying out, or were absent all along.

    Args:
        system: Says which coordinates are logarithms.
        early: The ranges in an early part of the run, as NumPy or JAX arrays.
        late: Those in a later part.
        strictness: The fall that counts.
        typical_log_sizes: What the strictness's `depth` is measured from.
    """
    level = early.lowest if strictness.from_trough else early.highest
    if strictness.fall:
        level = level - strictness.fall
    has_sunk = late.highest <= level
    if strictness.depth is not None:
        has_sunk = has_sunk & (late.highest < typical_log_sizes - strictness.depth)
    return has_sunk & np.array(system.logarithmic)
