"""The sizes beyond which a member counts as diverged, lowered where pilot trajectories have been seen to run away."""

from dataclasses import dataclass, replace

import numpy as np

from dynsim.core.system import System
from dynsim.multistability.finding.runaways import FAR, Runaways

_CLEARANCE = 16
"""How many times larger than any attractor a lowered limit stays, and how it rises if an audit contradicts it."""
_FIRST_FLOOR = 2 * FAR
"""No limit is lower, so that a member which it stops is well past the size from which runaways are recognised."""


@dataclass(frozen=True, eq=False)
class Escape:
    """The limits for divergence, and the evidence for them. Sizes are in a `RunawayTest`'s units, one for each state.

    Attributes:
        seen: The size from which runaways were seen to be on their way, or infinity.
        floor: What is known to be too small.
    """

    seen: np.ndarray
    floor: np.ndarray

    @classmethod
    def unknown(cls, size: int) -> "Escape":
        """For a model with `size` states, before any runaway has been seen."""
        return cls(seen=np.full(size, np.inf), floor=np.full(size, _FIRST_FLOOR))

    @property
    def limits(self) -> np.ndarray:
        return np.maximum(self.seen, self.floor)

    @property
    def is_lowered(self) -> bool:
        return bool(np.isfinite(self.limits).any())

    def taught_by(self, runaways: Runaways) -> "Escape":
        """With each state's limit lowered to the typical size at which the runaways that it leads were under way."""
        seen = self.seen.copy()
        is_measured = runaways.escapes & np.isfinite(runaways.early_size)
        for leader in np.unique(runaways.leader[is_measured]):
            sizes = runaways.early_size[is_measured & (runaways.leader == leader)]
            seen[leader] = min(seen[leader], np.median(sizes))
        return replace(self, seen=seen)

    def clear_of(self, sizes: np.ndarray) -> "Escape":
        """With the limits well above these sizes, one state in each row, from which members did not escape."""
        return replace(self, floor=np.maximum(self.floor, _CLEARANCE * sizes.max(axis=0)))

    def coordinates(self, system: System, scales: np.ndarray) -> np.ndarray:
        """The limits as coordinates, given the units' `scales`. None lies beyond the system's own."""
        sizes = self.limits * scales
        lowered = np.where(system.logarithmic, np.log(sizes), sizes)
        return np.minimum(lowered, system.escape_sizes(scales))
