"""Cutting an array of members into chunks that are both boxes and runs of consecutive members."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
import xarray as xr

Labelled = TypeVar("Labelled", xr.Dataset, xr.DataArray)
_SLAB = 2**21
"""The members that are read from a store at once: 17 MB for each float that a member has."""


@dataclass(frozen=True)
class Tiling:
    """A chunk spans the last axes whole, a part of one more, and one place on the others."""

    shape: tuple[int, ...]
    chunk: tuple[int, ...]

    @classmethod
    def of(cls, shape: tuple[int, ...], most: int) -> "Tiling":
        """Chunks of up to `most` members, as even as may be."""
        lengths = []
        for size in reversed(shape):
            parts = math.ceil(size / max(most, 1))
            lengths.append(math.ceil(size / parts))
            most = most // size if parts == 1 else 1
        return cls(shape=shape, chunk=tuple(reversed(lengths)))

    @property
    def _counts(self) -> list[int]:
        """The number of chunks along each axis."""
        return [math.ceil(size / length) for size, length in zip(self.shape, self.chunk, strict=True)]

    def __len__(self) -> int:
        return math.prod(self._counts)

    def box(self, number: int) -> tuple[slice, ...]:
        """Where a chunk lies along each axis."""
        places = np.unravel_index(number, self._counts)
        sides = []
        for place, length, size in zip(places, self.chunk, self.shape, strict=True):
            start = int(place) * length
            sides.append(slice(start, min(start + length, size)))
        return tuple(sides)

    def members(self, number: int) -> range:
        """The indices of a chunk's members."""
        first = 0
        count = 1
        for side, size in zip(self.box(number), self.shape, strict=True):
            first = first * size + side.start
            count = count * (side.stop - side.start)
        return range(first, first + count)


def slabs(result: Labelled) -> Iterator[Labelled]:
    """A result a few members at a time, so that one in a store need not fit in memory."""
    members = result["status"] if isinstance(result, xr.Dataset) else result
    tiling = Tiling.of(members.shape, _SLAB)
    for number in range(len(tiling)):
        yield result.isel(dict(zip(members.dims, tiling.box(number), strict=True)))


def tally(values: xr.DataArray, count: int, first: int = 0) -> np.ndarray:
    """How often each of `count` whole numbers from `first` occurs."""
    return np.sum([np.bincount(slab.values.ravel() - first, minlength=count) for slab in slabs(values)], axis=0)
