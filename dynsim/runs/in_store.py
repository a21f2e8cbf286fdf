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
    """A `ResultSink` of Zarr arrays. Workers call `keep` for themselves."""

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
            self.store.put(stage, number, [{_draft_key(number): content.getvalue()}], note)
            return

        members = self.tiling.members(number)
        arrays = arrays | self._member_coordinates(np.arange(members.start, members.stop))
        files = (array.chunk(number, arrays[name]) for name, array in self._stored(columns).items())
        self.store.put(CHUNKS, number, files, note)

    def draft(self, number: int) -> Arrays:
        with np.load(self.store.folder / _draft_key(number), allow_pickle=False) as file:
            return dict(file)

    def finish(self, columns: dict[str, Column], rest: xr.Dataset, groups: Groups, note: Note) -> None:
        auxiliary = [*self._member_coordinate_names(), *(name for name in rest.coords if name not in rest.dims)]
        attributes = rest.attrs | {"dynsim_result": note["layout"]}
        if auxiliary:  # xarray reads from this attribute which variables are coordinates
            attributes["coordinates"] = " ".join(map(key_of, auxiliary))

        order = [key_of(name) for name in (*columns, *rest.data_vars)]
        final_note = note | {"order": order, "chunked": bool(columns)}
        self.store.finish(self._unchunked_files(columns, rest, groups), attributes, final_note)

    def groups(self) -> Groups:
        groups = self.store.groups()
        root = groups["/"]
        del root.attrs["dynsim_result"]
        del root.attrs["format_version"]
        return groups | {"/": unescaped_names(root)}

    def _unchunked_files(self, columns: dict[str, Column], rest: xr.Dataset, groups: Groups) -> Iterator[Files]:
        ensemble = self.call.ensemble
        yield from (array.metadata for array in self._stored(columns).values())
        if self.call.axis is not None:
            yield from axis_files(*self.call.axis)
        elif isinstance(ensemble.members, Grid):
            for axis in ensemble.varying:
                yield from axis_files(axis, ensemble.axis(axis))
        for name, variable in rest.variables.items():
            yield variable_files(key_of(name), variable)

        for path, group in groups.items():
            folder = path.removeprefix("/")
            yield {f"{folder}/{METADATA}": group_file(group.attrs)}
            for name, variable in group.variables.items():
                yield variable_files(f"{folder}/{key_of(name)}", variable)

    def _member_coordinates(self, indices: np.ndarray) -> Arrays:
        """The coordinates that have a value for each member."""
        return {} if self.call.axis is not None else self.call.ensemble.member_coordinates(indices)

    def _member_coordinate_names(self) -> list[str]:
        return list(self._member_coordinates(np.arange(1)))

    def _stored(self, columns: dict[str, Column]) -> dict[str, StoredArray]:
        columns = columns | dict.fromkeys(self._member_coordinate_names(), Column(float))
        dims = list(self.call.sizes)
        self._require_distinct({*columns, *dims})
        return {name: StoredArray(key_of(name), dims, self.tiling, column) for name, column in columns.items()}

    def _require_distinct(self, names: set[str]) -> None:
        differ_only_in_case = len({name.lower() for name in names}) < len(names)
        # The store's own folder is found under its name in capitals only where case is ignored.
        if differ_only_in_case and (self.store.folder / OWN.upper()).exists():
            raise DynsimError(
                f"Two of the names {', '.join(sorted(names))} differ only in case, which this file system ignores.",
                remedy="Rename one.",
            )


def _draft_key(number: int) -> str:
    return f"{OWN}/{DRAFTS}/{number}.npz"
