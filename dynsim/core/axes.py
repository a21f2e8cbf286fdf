"""A long, evenly spaced axis, which takes no memory."""

from dataclasses import dataclass
from typing import ClassVar

import jax
import numpy as np
from numpy.typing import DTypeLike

from dynsim.core.room import require_memory

LONG = 2**20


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
        if not (type(values) is np.ndarray and values.dtype == float and values.ndim == 1 and values.size >= LONG):
            return None
        axis = cls(first=float(values[0]), last=float(values[-1]), size=values.size)
        parts = (slice(first, first + LONG) for first in range(0, values.size, LONG))
        return axis if np.isfinite(axis.step) and all(np.array_equal(axis[p], values[p]) for p in parts) else None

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
        return indices.__array_namespace__().where(
            indices == self.size - 1, self.last, indices * self.step + self.first
        )

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        require_memory(24.0 * self.size, "Ask for fewer values.")
        return np.linspace(self.first, self.last, self.size, dtype=dtype)

    def min(self) -> float:
        return min(self.first, self.last)

    def max(self) -> float:
        return max(self.first, self.last)
