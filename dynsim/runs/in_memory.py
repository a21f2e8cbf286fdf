"""A run's result in memory."""

import math

import numpy as np
import xarray as xr

from dynsim.core.tiling import Tiling
from dynsim.runs.work import DRAFTS, Arrays, Call, Column, Groups, Note


class InMemory:
    is_shared = False

    def __init__(self, call: Call, tiling: Tiling) -> None:
        self.call = call
        self.tiling = tiling
        self._arrays: Arrays = {}
        self._drafts: dict[int, Arrays] = {}

    def receipt(self, stage: str, number: int) -> Note | None:
        return None

    def keep(self, stage: str, number: int, columns: dict[str, Column], arrays: Arrays, note: Note) -> None:
        members = self.tiling.members(number)
        if stage == DRAFTS:
            self._drafts[number] = arrays
            return
        self._drafts.pop(number, None)
        for name, column in columns.items():
            values = arrays[name].reshape(len(members), *column.shape)
            shape = (math.prod(self.tiling.shape), *column.shape)
            if len(self.tiling) == 1:
                self._arrays[name] = values.astype(column.dtype, copy=False)
                continue
            if name not in self._arrays or self._arrays[name].shape != shape:
                self._arrays[name] = np.empty(shape, column.dtype)
            self._arrays[name][members.start : members.stop] = values

    def draft(self, number: int) -> Arrays:
        return self._drafts[number]

    def finish(self, columns: dict[str, Column], rest: xr.Dataset, groups: Groups, note: Note) -> None:
        call = self.call
        shape = self.tiling.shape
        variables = {
            name: xr.Variable(
                (*call.sizes, *column.further), self._arrays[name].reshape(shape + column.shape), dict(column.attrs)
            )
            for name, column in columns.items()
        }
        own = call.ensemble.coordinates() if call.axis is None else {call.axis[0]: call.axis}
        coordinates = own | {name: values.variable for name, values in rest.coords.items()}
        self._groups = {"/": xr.Dataset(variables | dict(rest.data_vars), coordinates, rest.attrs), **groups}

    def groups(self) -> Groups:
        return self._groups
