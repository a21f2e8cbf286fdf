"""A run's result in memory."""

import math

import numpy as np
import xarray as xr

from dynsim.core.tiling import Tiling
from dynsim.runs.work import DRAFTS, Arrays, Call, Column, Groups, Note


class InMemory:
    """A `ResultSink` of NumPy arrays. Those of a run of one chunk are taken over without a copy."""

    is_shared = False

    def __init__(self, call: Call, tiling: Tiling) -> None:
        self.call = call
        self.tiling = tiling
        self._arrays: Arrays = {}
        self._drafts: dict[int, Arrays] = {}
        self._groups: Groups = {}

    def receipt(self, stage: str, number: int) -> Note | None:
        return None

    def keep(self, stage: str, number: int, columns: dict[str, Column], arrays: Arrays, note: Note) -> None:
        if stage == DRAFTS:
            self._drafts[number] = arrays
            return

        self._drafts.pop(number, None)
        members = self.tiling.members(number)
        for name, column in columns.items():
            values = arrays[name].reshape(len(members), *column.shape)
            if len(self.tiling) == 1:
                self._arrays[name] = values.astype(column.dtype, copy=False)
            else:
                self._allocate(name, column)
                self._arrays[name][members.start : members.stop] = values

    def draft(self, number: int) -> Arrays:
        return self._drafts[number]

    def finish(self, columns: dict[str, Column], rest: xr.Dataset, groups: Groups, note: Note) -> None:
        call = self.call
        variables = {name: self._variable(name, column) for name, column in columns.items()}
        own = call.ensemble.coordinates() if call.axis is None else dict.fromkeys(call.sizes, call.axis)
        coordinates = own | {name: values.variable for name, values in rest.coords.items()}
        self._groups = {"/": xr.Dataset(variables | dict(rest.data_vars), coordinates, rest.attrs), **groups}

    def groups(self) -> Groups:
        return self._groups

    def _allocate(self, name: str, column: Column) -> None:
        """A verb may fill its run a second time with wider columns."""
        shape = (math.prod(self.tiling.shape), *column.shape)
        if name not in self._arrays or self._arrays[name].shape != shape:
            self._arrays[name] = np.empty(shape, column.dtype)

    def _variable(self, name: str, column: Column) -> xr.Variable:
        values = self._arrays[name].reshape(self.tiling.shape + column.shape)
        return xr.Variable((*self.call.sizes, *column.further), values, dict(column.attrs))
