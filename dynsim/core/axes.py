"""A long, evenly spaced axis, which takes no memory."""

from dataclasses import dataclass
from typing import ClassVar

import jax
import numpy as np
from numpy.typing import DTypeLike

from dynsim.core.room import require_memory

LONG = 2**20
"""From so many values on, an axis is worth keeping as its two ends. As an array it would take 8 MB or more."""
_BYTES_PER_VALUE = 24.0
"""The memory that an axis is allowed when it is written out: a float for each value, and two copies."""


@jax.tree_util.register_static
@dataclass(frozen=True)
class Even:
    """The values of `np.linspace(first, last, size)`, bit for bit, with the few parts of an array that members use."""

    first: float
    last: float
    size: int
    ndim: ClassVar[int] = 1

    @classmethod
    def standing_for(cls, values: object) -> "Even | None":
        """The axis that equals `values`, if those are many and evenly spaced."""
        if isinstance(values, Even):
            return values
        if type(values) is not np.ndarray:
            return None
        if values.dtype != float or values.ndim != 1 or values.size < LONG:
            return None

        axis = cls(first=float(values[0]), last=float(values[-1]), size=values.size)
        parts = (slice(first, first + LONG) for first in range(0, values.size, LONG))
        is_equal = np.isfinite(axis.step) and all(np.array_equal(axis[part], values[part]) for part in parts)
        return axis if is_equal else None

    @property
    def step(self) -> float:
        return (self.last - self.first) / (self.size - 1)

    @property
    def shape(self) -> tuple[int]:
        return (self.size,)

    def __len__(self) -> int:
        return self.size

    def __getitem__(self, at: slice | np.ndarray) -> np.ndarray:
        """The values at a slice, or at an array of NumPy's or JAX's."""
        indices = np.arange(*at.indices(self.size)) if isinstance(at, slice) else at
        is_last = indices == self.size - 1
        return indices.__array_namespace__().where(is_last, self.last, indices * self.step + self.first)

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        require_memory(_BYTES_PER_VALUE * self.size, "Ask for fewer values.")
        return np.linspace(self.first, self.last, self.size, dtype=dtype)

    def min(self) -> float:
        return min(self.first, self.last)

    def max(self) -> float:
        return max(self.first, self.last)
