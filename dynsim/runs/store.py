"""A folder that a run fills chunk by chunk, and that survives the run's death at any moment.

A file appears only once it is whole and on the disk. A chunk's receipt, which lists its files, comes after them. The
metadata that lets Zarr see the arrays comes last of all.
"""

import errno
import io
import json
import os
import secrets
import shutil
import zipfile
import zlib
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import jax
import xarray as xr

from dynsim.core.errors import DynsimError
from dynsim.core.messages import Message
from dynsim.core.paths import PathLike, as_path
from dynsim.core.tiling import Tiling
from dynsim.core.version import FORMAT_VERSION, require_readable_version
from dynsim.runs.arrays import METADATA, Files, group_file, read_groups
from dynsim.runs.identity import Facts, differences
from dynsim.runs.locks import locked
from dynsim.runs.wording import CALL, MAKE_THE_SAME_CALL
from dynsim.runs.work import CHUNKS, DRAFTS, Note

OWN = "_dynsim"
"""The folder, within a store, of all that is not Zarr's: the call, the receipts, the drafts and the lock."""

_UNCHUNKED = "rest"
"""The stage, by its stored name, that writes what belongs to no chunk."""

_CALL_FILE = f"{OWN}/call.json"
_UNFINISHED = {
    "dynsim_result": "unfinished",
    "note": "This run has not finished. Make the same call again to resume it.",
}
"""The attributes that any reader of Zarr sees until the run ends."""

_OUT_OF_SPACE = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


@dataclass(frozen=True)
class Store:
    """A run's folder. The object holds no open file, and so can be sent to a worker."""

    folder: Path
    name: str
    """As the user wrote it."""
    stamp: str
    """Tells this store from a later one in the same place, which a forgotten worker must not write to."""
    tiling: Tiling

    @classmethod
    def found(cls, path: PathLike, facts: Facts | None = None) -> "Store | None":
        """The store at `path`, if there is one. Anything else there is refused, as is a store with other `facts`."""
        folder = _folder(path)
        with _reading(path):
            if not (folder / _CALL_FILE).exists():
                if not _is_vacant(folder):
                    raise DynsimError(
                        f"'{path}' exists, and is no store that dynsim made.", remedy="Choose another name."
                    )
                return None

            call = json.loads((folder / _CALL_FILE).read_bytes())
            require_readable_version(path, call["format_version"])
            difference = "" if facts is None else differences(call["facts"], facts, call["jax"])
            if difference:
                raise DynsimError(
                    Message(f"'{path}' was made by another ", CALL, ", and is left as it was: ", difference, "."),
                    remedy="Choose another name, or delete the store to start afresh.",
                )
            return cls(
                folder=folder,
                name=str(path),
                stamp=call["stamp"],
                tiling=Tiling(tuple(call["shape"]), tuple(call["chunk"])),
            )

    @classmethod
    def at(cls, path: PathLike) -> "Store":
        """The store at `path`, which must be one."""
        store = cls.found(path) if (_folder(path) / _CALL_FILE).exists() else None
        if store is None:
            raise DynsimError(
                f"There is no file '{path}', but a folder that is no store of dynsim's.",
                remedy="If it holds other Zarr data, open it with xarray.open_zarr.",
            )
        return store

    def receipt(self, stage: str, number: int = 0) -> Note | None:
        """A chunk's note, if all its files are there and whole."""
        try:
            receipt = json.loads((self.folder / _receipt_key(stage, number)).read_bytes())
            is_whole = self._are_whole(stage, receipt["files"])
        except (FileNotFoundError, ValueError, zipfile.BadZipFile, zlib.error):
            return None
        return receipt["note"] if is_whole and receipt["stamp"] == self.stamp else None

    def put(self, stage: str, number: int, parts: Iterable[Files], note: Note) -> None:
        """Write a chunk's files, and then its receipt.

        Args:
            stage: The stage that made the chunk.
            number: Its place among the chunks.
            parts: Its files, in groups that need not all be in memory at once.
            note: What `receipt` is to return.
        """
        sizes = {}
        for files in parts:
            self._require_same(writing=True)
            for key, content in files.items():
                self.write(key, content)
                sizes[key] = len(content)

        receipt = {"stamp": self.stamp, "files": sizes, "note": note}
        self.write(_receipt_key(stage, number), json.dumps(receipt).encode())

    def finish(self, parts: Iterable[Files], attributes: Mapping[str, object], note: Note) -> None:
        """Add what belongs to no chunk, and then show it all."""
        metadata: Files = {}

        def noting_metadata() -> Iterator[Files]:
            for files in parts:
                metadata.update({key: content for key, content in files.items() if key.endswith(f"/{METADATA}")})
                yield files

        self.put(_UNCHUNKED, 0, noting_metadata(), note)
        self.write(METADATA, group_file({**attributes, "format_version": FORMAT_VERSION}, metadata))

    def final_note(self) -> Note | None:
        """What `finish` noted, if nothing is missing."""
        with _reading(self.name):
            try:
                kind = json.loads((self.folder / METADATA).read_bytes())["attributes"]["dynsim_result"]
            except (FileNotFoundError, ValueError):
                return None
            note = None if kind == _UNFINISHED["dynsim_result"] else self.receipt(_UNCHUNKED)
            if note is None:
                return None
            lacks_chunks = note["chunked"] and self._done(CHUNKS) < len(self.tiling)
            return None if lacks_chunks else note

    def groups(self) -> dict[str, xr.Dataset]:
        """The finished result, by group."""
        note = self.final_note()
        if note is None:
            done = max(self._done(CHUNKS), self._done(DRAFTS))
            raise DynsimError(
                f"'{self.name}' is unfinished: {done:,} of its {len(self.tiling):,} chunks are done.",
                remedy=MAKE_THE_SAME_CALL + " again to resume it.",
            )
        with _reading(self.name):
            return read_groups(self.folder, note["order"], self._require_same)

    def write(self, key: str, content: bytes) -> None:
        """Write one file, which appears whole or not at all."""
        partial = self.folder / OWN / f"{secrets.token_hex(8)}.part"
        target = self.folder / key
        with _writing(self.name):
            try:
                with partial.open("wb") as file:
                    file.write(content)
                    file.flush()
                    os.fsync(file.fileno())
                target.parent.mkdir(parents=True, exist_ok=True)
                partial.replace(target)
            finally:
                partial.unlink(missing_ok=True)

    def _are_whole(self, stage: str, sizes: dict[str, int]) -> bool:
        """A draft's contents are tested too. The checksums of other files are tested when they are read."""
        if not all((self.folder / key).stat().st_size == size for key, size in sizes.items()):
            return False
        return stage != DRAFTS or all(_is_sound_archive(self.folder / key) for key in sizes)

    def _done(self, stage: str) -> int:
        return sum(self.receipt(stage, number) is not None for number in range(len(self.tiling)))

    def _require_same(self, *, writing: bool = False) -> None:
        with suppress(OSError, ValueError):
            if json.loads((self.folder / _CALL_FILE).read_bytes())["stamp"] == self.stamp:
                return

        remedy = "Open it again where it is now."
        if writing:
            remedy += " On a cluster, all machines must see it under the same path."
        raise DynsimError(f"The store '{self.folder}' has been moved, deleted or replaced.", remedy=remedy)


@contextmanager
def claimed(path: PathLike, facts: Facts, tiling: Tiling) -> Iterator[Store]:
    """The store, locked against other runs.

    Args:
        path: Where it is, or is to be made.
        facts: Those of the call, which an existing store must share.
        tiling: Its chunks, if it is new.
    """
    folder = _folder(path)
    if not folder.parent.is_dir():
        raise DynsimError(
            f"Cannot write '{path}': there is no folder '{as_path(path).parent}'.", remedy="Create it first."
        )
    made = folder / OWN if folder.exists() else folder
    with _writing(path):
        (folder / OWN).mkdir(parents=True, exist_ok=True)
        release = locked(folder / OWN / "lock", str(path))

    is_new = False
    try:
        store = Store.found(path, facts)
        if store is None:
            is_new = True
            store = Store(folder=folder, name=str(path), stamp=secrets.token_hex(8), tiling=tiling)
            _write_call(store, facts)
        if store.final_note() is None:
            _mark_unfinished(store)
        yield store
    except BaseException:
        # A store with nothing in it would only stand in the way of the corrected call.
        if is_new and _is_empty(folder):
            (folder / METADATA).unlink(missing_ok=True)
            shutil.rmtree(made, ignore_errors=True)
        raise
    finally:
        release()


def _write_call(store: Store, facts: Facts) -> None:
    call = {
        "format_version": FORMAT_VERSION,
        "stamp": store.stamp,
        "jax": jax.__version__,
        "facts": facts,
        "shape": store.tiling.shape,
        "chunk": store.tiling.chunk,
    }
    store.write(_CALL_FILE, json.dumps(call, indent=1).encode())


def _mark_unfinished(store: Store) -> None:
    """Hide the arrays from Zarr, and clear away the files that a killed run left half written."""
    for partial in (store.folder / OWN).glob("*.part"):
        partial.unlink(missing_ok=True)
    store.write(METADATA, group_file(_UNFINISHED | {"format_version": FORMAT_VERSION}, {}))
    store.write(f"{OWN}/{METADATA}", group_file({}))


def _receipt_key(stage: str, number: int) -> str:
    return f"{OWN}/{stage}/{number}.json"


def _is_sound_archive(file: Path) -> bool:
    return zipfile.ZipFile(io.BytesIO(file.read_bytes())).testzip() is None


def _is_vacant(folder: Path) -> bool:
    """Whether a store may be made there without touching anything of the user's."""
    if not folder.exists():
        return True
    return folder.is_dir() and {entry.name for entry in folder.iterdir()} <= {OWN}


def _is_empty(folder: Path) -> bool:
    """Whether a store has neither arrays nor receipts."""
    has_arrays = any(entry.name not in (OWN, METADATA) for entry in folder.glob("*"))
    return not has_arrays and not any((folder / OWN).glob("*/*.json"))


def _folder(path: PathLike) -> Path:
    folder = as_path(path)
    if "://" in os.fspath(path):
        raise DynsimError(
            f"A store is a folder, but '{path}' is an address.", remedy="Give a path on a mounted file system."
        )
    return folder.resolve()


@contextmanager
def _writing(name: PathLike) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        remedy = "Free some space" if error.errno in _OUT_OF_SPACE else "Mend that"
        raise DynsimError(
            f"Cannot write '{name}': {error.strerror or error}.",
            remedy=f"{remedy} and run again: finished chunks are kept.",
        ) from error


@contextmanager
def _reading(name: PathLike) -> Iterator[None]:
    try:
        yield
    except PermissionError as error:
        raise DynsimError(
            f"Cannot read '{name}': permission denied.", remedy="Check the folder's permissions."
        ) from error
    except (OSError, KeyError, ValueError, TypeError, AttributeError, RuntimeError) as error:
        raise DynsimError(
            f"'{name}' is damaged ({error}).", remedy="Copy it again, or delete it to start afresh."
        ) from error
