"""Variables as the files of Zarr arrays, format 3, and back again."""

import json
import math
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import google_crc32c
import numpy as np
import xarray as xr
import zarr
from zarr.abc.buffer import Buffer, BufferPrototype
from zarr.abc.store import ByteRequest
from zarr.codecs import BloscCodec, Crc32cCodec
from zarr.storage import LocalStore, MemoryStore

from dynsim.core.axes import LONG, Even
from dynsim.core.errors import DynsimError
from dynsim.core.messages import either
from dynsim.core.storable import escaped
from dynsim.core.tiling import Tiling
from dynsim.runs.wording import MAKE_THE_SAME_CALL
from dynsim.runs.work import Column

Files = dict[str, bytes]
"""The contents of files, by their paths within a store."""

METADATA = "zarr.json"

_CODECS = {"bytes", "vlen-utf8", "blosc", "crc32c"}
"""Zarr has codecs that unpickle, and so run code. Only those that dynsim writes are read."""

_COMPRESSION_LEVEL = 5
"""Blosc's default, midway between speed and size."""

_CHECKSUM_BYTES = 4
"""The CRC-32C at the end of each chunk's file, least significant byte first."""

_FILL_VALUES = {"f": np.nan, "c": complex(np.nan, np.nan), "i": -1}
"""By NumPy's letter for the kind of number. They stand for what is missing."""

_LONGEST_INDEX = 2**24
"""The values of an axis that are read and indexed on opening. A longer axis stays on the disk, as the results do."""

_UNBOUNDED = ("max_dt", "max_steps")
"""The attributes that may be infinite, and are then stored as text."""


def key_of(name: object) -> str:
    """A name as a folder, clear of those that Zarr, Windows and the store itself keep."""
    pattern = r'[\\:*?"<>|]|^(?=__|_dynsim$|zarr\.json$|attractor_\d+$).|\.$'
    return re.sub(pattern, lambda found: f"%{ord(found[0]):02X}", escaped(name))


class StoredArray:
    """Encodes in memory, so that the store decides when and how each file appears.

    Args:
        key: The array's folder within the store.
        dims: The names of the members' dimensions.
        tiling: The sizes of those, and their chunks.
        column: The array's type and its further dimensions.
    """

    def __init__(self, key: str, dims: Sequence[object], tiling: Tiling, column: Column) -> None:
        self.key = key
        self.tiling = tiling
        self.column = column
        self._files = dict[str, Any]()
        is_text = np.dtype(column.dtype).kind in "OUT"
        self._array = zarr.create_array(
            MemoryStore(self._files),
            shape=(*tiling.shape, *column.shape),
            chunks=tuple(max(length, 1) for length in (*tiling.chunk, *column.shape)),
            dtype=str if is_text else np.dtype(column.dtype),
            fill_value=_FILL_VALUES.get(np.dtype(column.dtype).kind),
            compressors=[BloscCodec(cname="lz4", clevel=_COMPRESSION_LEVEL), Crc32cCodec()],
            dimension_names=[key_of(name) for name in (*dims, *column.further)],
            attributes=plain_attributes(column.attrs),
            config={"write_empty_chunks": True},
            zarr_format=3,
        )
        self.metadata = self._taken()

    def chunk(self, number: int, values: np.ndarray) -> Files:
        """The file of one chunk."""
        box = self.tiling.box(number)
        if values.size:
            shape = (*(side.stop - side.start for side in box), *self.column.shape)
            self._array[box or ...] = values.reshape(shape).astype(self._array.dtype, copy=False)
        return self._taken()

    def _taken(self) -> Files:
        """Remove and return what Zarr has written since the last time."""
        return {f"{self.key}/{name}": self._files.pop(name).to_bytes() for name in list(self._files)}


def variable_files(key: str, variable: xr.Variable) -> Files:
    """A variable as one chunk, with its metadata."""
    sizes = {str(name): size for name, size in variable.sizes.items()}
    column = Column(dtype=variable.dtype, further=sizes, attrs=variable.attrs)
    array = StoredArray(key, (), Tiling((), ()), column)
    return array.metadata | array.chunk(0, variable.values)


def axis_files(name: str, values: np.ndarray | Even) -> Iterator[Files]:
    """An axis may be as long as the ensemble, so it comes in parts."""
    tiling = Tiling.of(values.shape, LONG)
    array = StoredArray(key_of(name), [name], tiling, Column(values[:1].dtype))
    yield array.metadata
    for number in range(len(tiling)):
        (part,) = tiling.box(number)
        yield array.chunk(number, values[part])


def group_file(attributes: Mapping[Any, object], inner: Files | None = None) -> bytes:
    """A group's metadata, with that of everything `inner` consolidated in it."""
    group: dict[str, object] = {"zarr_format": 3, "node_type": "group", "attributes": plain_attributes(attributes)}
    if inner is not None:
        entries = {key.removesuffix(f"/{METADATA}"): json.loads(text) for key, text in inner.items()}
        group["consolidated_metadata"] = {"kind": "inline", "must_understand": False, "metadata": entries}
    return json.dumps(group, indent=1, allow_nan=False).encode()


def plain_attributes(attributes: Mapping[Any, object]) -> dict[str, Any]:
    """JSON has neither arrays of NumPy's nor infinities."""
    return {name: _plain(value) for name, value in attributes.items()}


def _plain(value: object) -> object:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    return "Infinity" if value == math.inf else value


class _CheckedFiles(LocalStore):
    """Zarr takes a missing file for one of fill values. A result that outlives its store must not read those."""

    check: Callable[[], None]

    async def get(
        self, key: str, prototype: BufferPrototype | None = None, byte_range: ByteRequest | None = None
    ) -> Buffer | None:
        content = await super().get(key, prototype, byte_range)
        self.check()
        is_chunk = "c" in key.split("/")[1:]
        if not is_chunk:
            return content

        if content is None:
            raise DynsimError(
                f"'{self.root}' has lost its file '{key}'.", remedy=MAKE_THE_SAME_CALL + " again to restore it."
            )
        if byte_range is None and not _matches_checksum(content.to_bytes()):
            repeat = either(python="make the same call", shell="run the same command")
            raise DynsimError(f"'{self.root / key}' is damaged.", remedy="Delete that file, and " + repeat + " again.")
        return content


def _matches_checksum(content: bytes) -> bool:
    checksum = int.from_bytes(content[-_CHECKSUM_BYTES:], "little")
    return bool(google_crc32c.value(content[:-_CHECKSUM_BYTES]) == checksum)


def read_groups(folder: Path, order: list[str], check: Callable[[], None]) -> dict[str, xr.Dataset]:
    """A finished store's root with its variables left on the disk, and its other groups in memory.

    Args:
        folder: The store.
        order: The root's variables, in the order that they are to have.
        check: Is called at each read, and raises an error if the folder is no longer this store.
    """
    entries = json.loads((folder / METADATA).read_bytes())["consolidated_metadata"]["metadata"]
    for key, entry in entries.items():
        if not _is_safe_to_read(entry):
            raise ValueError(f"'{key}' has an encoding that dynsim does not write")

    files = _CheckedFiles(folder, read_only=True)
    files.check = check
    groups = {f"/{key}": _opened(files, key).load() for key, entry in entries.items() if entry["node_type"] == "group"}
    root = _opened(files, None)
    variables = {name: root[name].variable for name in order if name in root.data_vars}
    return {"/": xr.Dataset(variables, root.coords, root.attrs)} | groups


def _is_safe_to_read(entry: dict[str, Any]) -> bool:
    """Whether the metadata of an array or a group names only known codecs, and hides no further entries."""
    codecs = {codec["name"] for codec in entry.get("codecs", ())}
    if entry["zarr_format"] != 3 or codecs - _CODECS:
        return False
    return not entry.get("consolidated_metadata", {}).get("metadata")


def _opened(files: LocalStore, group: str | None) -> xr.Dataset:
    dataset = xr.open_zarr(
        files,
        group,
        chunks=None,
        consolidated=True,
        zarr_format=3,
        decode_timedelta=False,
        create_default_indexes=False,
    )
    for variable in dataset.variables.values():
        if "flag_values" in variable.attrs:
            variable.attrs["flag_values"] = np.array(variable.attrs["flag_values"], np.int8)
    dataset.attrs |= {name: float(dataset.attrs[name]) for name in _UNBOUNDED if name in dataset.attrs}

    axes = {
        name: _with_fixed_width_text(dataset[name].values)
        for name, size in dataset.sizes.items()
        if name in dataset.coords and size <= _LONGEST_INDEX
    }
    return dataset.assign_coords(axes)


def _with_fixed_width_text(values: np.ndarray) -> np.ndarray:
    """Zarr gives texts of varying length, and a result in memory has those of one width."""
    return np.array(values.tolist(), str) if values.dtype.kind in "OT" else values
