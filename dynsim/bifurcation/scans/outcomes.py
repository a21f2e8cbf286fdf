"""What is known of where a scan's members end."""

from typing import NamedTuple

import numpy as np

from dynsim.core.status import Status
from dynsim.multistability.attractor import KINDS

EQUILIBRIUM = KINDS.index("equilibrium")
CYCLE = KINDS.index("cycle")
TORUS = KINDS.index("torus")
CHAOTIC = KINDS.index("chaotic")
NO_KIND = -1
KIND_NAMES = [*KINDS, *(status.name.lower() for status in Status)]
"""A result's `kind` is that of the member's attractor, or else the member's status."""


class ScanOutcomes(NamedTuple):
    """A row for each member. The drafts in a store have these fields, by name."""

    z: np.ndarray
    """A state on the attractor, or the last one reached. For a forced model it belongs to t = 0."""
    kind: np.ndarray
    """An index into the kinds of attractor, and `NO_KIND` where the status is not OK."""
    period: np.ndarray
    crossings: np.ndarray
    exponent: np.ndarray
    status: np.ndarray
    orbit: np.ndarray
    """Equal for the members that share one verified orbit."""
    signature: np.ndarray
    """The attractor's middle and its spread along each coordinate, and the species that it lacks."""

    @classmethod
    def unknown(cls, z: np.ndarray) -> "ScanOutcomes":
        """For undecided members at the states `z`."""
        count, size = z.shape
        return cls(
            z=z.copy(),
            kind=np.full(count, NO_KIND, np.int8),
            period=np.full(count, np.nan),
            crossings=np.zeros(count, np.int32),
            exponent=np.full(count, np.nan),
            status=np.full(count, Status.UNDECIDED, np.int8),
            orbit=np.arange(count),
            signature=np.zeros((count, 3 * size), np.float32),
        )

    @classmethod
    def joined(cls, parts: list["ScanOutcomes"]) -> "ScanOutcomes":
        return cls._make(np.concatenate(values) for values in zip(*parts, strict=True))

    @property
    def is_decided(self) -> np.ndarray:
        """Which members are on an attractor."""
        return self.kind != NO_KIND

    @property
    def is_periodic(self) -> np.ndarray:
        """Which are on an equilibrium or a cycle."""
        return np.isin(self.kind, (EQUILIBRIUM, CYCLE))

    def kind_names(self) -> np.ndarray:
        """The attractors' kinds, and for the other members their statuses, as strings that the members share."""
        names = np.array(KIND_NAMES, object)
        return names[np.where(self.is_decided, self.kind, len(KINDS) + self.status)]

    def rows(self, chosen: np.ndarray | slice) -> "ScanOutcomes":
        return ScanOutcomes._make(values[chosen] for values in self)

    def put(self, chosen: np.ndarray | slice, others: "ScanOutcomes") -> None:
        for values, new in zip(self, others, strict=True):
            values[chosen] = new

    def withdraw(self, chosen: np.ndarray) -> None:
        """Make some members undecided again."""
        self.kind[chosen] = NO_KIND
        self.status[chosen] = Status.UNDECIDED
