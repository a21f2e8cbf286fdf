"""The sizes beyond which a member counts as diverged, lowered where scouts have been seen to run away."""

from dataclasses import dataclass, replace

import numpy as np

from dynsim.core.system import System
from dynsim.multistability.finding.runaways import FAR, Runaways

_CLEARANCE = 16
"""How many times larger than any attractor a lowered limit stays, and how it rises if an audit contradicts it."""


@dataclass(frozen=True, eq=False)
class Escape:
    """Sizes are in the units of a `RunawayTest`, one for each state."""

    seen: np.ndarray
    """The size from which runaways were seen to be on their way, or infinity."""
    floor: np.ndarray
    """What is known to be too small."""

    @classmethod
    def unknown(cls, size: int) -> "Escape":
        return cls(np.full(size, np.inf), np.full(size, 2 * FAR))

    @property
    def limits(self) -> np.ndarray:
        return np.maximum(self.seen, self.floor)

    @property
    def is_lowered(self) -> bool:
        return bool(np.isfinite(self.limits).any())

    def taught_by(self, runaways: Runaways) -> "Escape":
        seen = self.seen.copy()
        is_measured = runaways.escapes & np.isfinite(runaways.early_size)
        for leader in np.unique(runaways.leader[is_measured]):
            seen[leader] = min(seen[leader], np.median(runaways.early_size[is_measured & (runaways.leader == leader)]))
        return replace(self, seen=seen)

    def clear_of(self, sizes: np.ndarray) -> "Escape":
        """With the limits well above these sizes, one state in each row, from which members did not escape."""
        return replace(self, floor=np.maximum(self.floor, _CLEARANCE * sizes.max(axis=0)))

    def coordinates(self, system: System, scales: np.ndarray) -> np.ndarray:
        sizes = self.limits * scales
        return np.minimum(np.where(system.logarithmic, np.log(sizes), sizes), system.escape_sizes(scales))
