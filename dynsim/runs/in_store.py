"""A run's result in a store."""

import io
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import xarray as xr

from dynsim.core.errors import DynsimError
from dynsim.core.members import Grid
from dynsim.core.storable import unescaped_names
from dynsim.core.tiling import Tiling
from dynsim.runs.arrays import METADATA, Files, StoredArray, axis_files, group_file, key_of, variable_files
from dynsim.runs.store import OWN, Store
from dynsim.runs.work import CHUNKS, DRAFTS, Arrays, Call, Column, Groups, Note


@dataclass(frozen=True)
class InStore:
    """Workers call `keep` for themselves."""

    call: Call
    store: Store
    is_shared = True

    @property
    def tiling(self) -> Tiling:
        return self.store.tiling

    def receipt(self, stage: str, number: int) -> Note | None:
        return self.store.receipt(stage, number)

    def keep(self, stage: str, number: int, columns: dict[str, Column], arrays: Arrays, note: Note) -> None:
        if stage == DRAFTS:
            content = io.BytesIO()
            np.savez_compressed(content, allow_pickle=False, **arrays)
            self.store.put(stage, number, [{f"{OWN}/{DRAFTS}/{number}.npz": content.getvalue()}], note)
            return
        members = self.tiling.members(number)
        arrays = arrays | self._own_values(np.arange(members.start, members.stop))
        files = (array.chunk(number, arrays[name]) for name, array in self._stored(columns).items())
        self.store.put(CHUNKS, number, files, note)

    def draft(self, number: int) -> Arrays:
        with np.load(self.store.folder / OWN / DRAFTS / f"{number}.npz", allow_pickle=False) as file:
            return dict(file)

    def finish(self, columns: dict[str, Column], rest: xr.Dataset, groups: Groups, note: Note) -> None:
        loose = [*self._own_values(np.arange(1)), *(name for name in rest.coords if name not in rest.dims)]
        attributes = rest.attrs | {"dynsim_result": note["layout"]}
        attributes |= {"coordinates": " ".join(map(key_of, loose))} if loose else {}
        order = [key_of(name) for name in (*columns, *rest.data_vars)]
        self.store.finish(
            self._rest(columns, rest, groups), attributes, note | {"order": order, "chunked": bool(columns)}
        )

    def groups(self) -> Groups:
        groups = self.store.groups()
        del groups["/"].attrs["dynsim_result"], groups["/"].attrs["format_version"]
        return groups | {"/": unescaped_names(groups["/"])}

    def _rest(self, columns: dict[str, Column], rest: xr.Dataset, groups: Groups) -> Iterator[Files]:
        ensemble = self.call.ensemble
        yield from (array.metadata for array in self._stored(columns).values())
        if self.call.axis is not None:
            yield from axis_files(*self.call.axis)
        elif isinstance(ensemble.members, Grid):
            for name in ensemble.varying:
                yield from axis_files(name, ensemble.axis(name))
        yield from (variable_files(key_of(name), variable) for name, variable in rest.variables.items())
        for path, group in groups.items():
            yield {f"{path[1:]}/{METADATA}": group_file(group.attrs)}
            yield from (variable_files(f"{path[1:]}/{key_of(name)}", v) for name, v in group.variables.items())

    def _own_values(self, indices: np.ndarray) -> Arrays:
        """The coordinates that have a value for each member."""
        return {} if self.call.axis is not None else self.call.ensemble.member_coordinates(indices)

    def _stored(self, columns: dict[str, Column]) -> dict[str, StoredArray]:
        columns = columns | dict.fromkeys(self._own_values(np.arange(1)), Column(float))
        names = {*columns, *self.call.sizes}
        if len({name.lower() for name in names}) < len(names) and (self.store.folder / OWN.upper()).exists():
            raise DynsimError(
                f"Two of the names {', '.join(sorted(names))} differ only in case, which this file system ignores. "
                "Rename one."
            )
        return {name: StoredArray(key_of(name), list(self.call.sizes), self.tiling, c) for name, c in columns.items()}
