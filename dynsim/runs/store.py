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
from dynsim.core.paths import PathLike, as_path
from dynsim.core.tiling import Tiling
from dynsim.core.version import FORMAT_VERSION, require_readable_version
from dynsim.runs.arrays import METADATA, Files, group_file, read_groups
from dynsim.runs.identity import Facts, differences
from dynsim.runs.locks import locked
from dynsim.runs.work import CHUNKS, DRAFTS, Note

OWN = "_dynsim"
_REST = "rest"
_CALL = f"{OWN}/call.json"
_UNFINISHED = {
    "dynsim_result": "unfinished",
    "note": "This run has not finished. Make the same call again to resume it.",
}
_AFRESH = "Choose another name, or delete the store to start afresh."


@dataclass(frozen=True)
class Store:
    """It holds no open file, and so can be sent to a worker."""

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
            if not (folder / _CALL).exists():
                if folder.exists() and not (folder.is_dir() and {entry.name for entry in folder.iterdir()} <= {OWN}):
                    raise DynsimError(f"'{path}' exists, and is no store that dynsim made. Choose another name.")
                return None
            call = json.loads((folder / _CALL).read_bytes())
            require_readable_version(path, call["format_version"])
            if facts is not None and (difference := differences(call["facts"], facts, call["jax"])):
                raise DynsimError(
                    f"'{path}' was made by another call, and is left as it was: " + difference + ".", remedy=_AFRESH
                )
            return cls(
                folder=folder,
                name=str(path),
                stamp=call["stamp"],
                tiling=Tiling(tuple(call["shape"]), tuple(call["chunk"])),
            )

    @classmethod
    def at(cls, path: PathLike) -> "Store":
        if not (_folder(path) / _CALL).exists() or (store := cls.found(path)) is None:
            raise DynsimError(
                f"There is no file '{path}', but a folder that is no store of dynsim's. If it holds other Zarr data, "
                "open it with xarray.open_zarr."
            )
        return store

    def receipt(self, stage: str, number: int = 0) -> Note | None:
        """A chunk's note, if all its files are there and whole."""
        try:
            receipt = json.loads((self.folder / OWN / stage / f"{number}.json").read_bytes())
            whole = all((self.folder / key).stat().st_size == size for key, size in receipt["files"].items())
            whole = whole and all(
                zipfile.ZipFile(io.BytesIO((self.folder / key).read_bytes())).testzip() is None
                for key in receipt["files"]
                if stage == DRAFTS
            )
        except (FileNotFoundError, ValueError, zipfile.BadZipFile, zlib.error):
            return None
        return receipt["note"] if whole and receipt["stamp"] == self.stamp else None

    def put(self, stage: str, number: int, parts: Iterable[Files], note: Note) -> None:
        sizes = {}
        for files in parts:
            self._require_same(writing=True)
            for key, content in files.items():
                self.write(key, content)
                sizes[key] = len(content)
        receipt = {"stamp": self.stamp, "files": sizes, "note": note}
        self.write(f"{OWN}/{stage}/{number}.json", json.dumps(receipt).encode())

    def finish(self, parts: Iterable[Files], attributes: Mapping[str, object], note: Note) -> None:
        """Add what belongs to no chunk, and then show it all."""
        metadata: Files = {}

        def watched() -> Iterator[Files]:
            for files in parts:
                metadata.update({key: content for key, content in files.items() if key.endswith(f"/{METADATA}")})
                yield files

        self.put(_REST, 0, watched(), note)
        self.write(METADATA, group_file({**attributes, "format_version": FORMAT_VERSION}, metadata))

    def final_note(self) -> Note | None:
        """What `finish` noted, if nothing is missing."""
        with _reading(self.name):
            try:
                kind = json.loads((self.folder / METADATA).read_bytes())["attributes"]["dynsim_result"]
            except (FileNotFoundError, ValueError):
                return None
            note = None if kind == _UNFINISHED["dynsim_result"] else self.receipt(_REST)
            is_whole = note is not None and (not note["chunked"] or self._done(CHUNKS) == len(self.tiling))
            return note if is_whole else None

    def groups(self) -> dict[str, xr.Dataset]:
        if (note := self.final_note()) is None:
            raise DynsimError(
                f"'{self.name}' is unfinished: {max(self._done(CHUNKS), self._done(DRAFTS)):,} of its "
                f"{len(self.tiling):,} chunks are done. Make the same call again to resume it."
            )
        with _reading(self.name):
            return read_groups(self.folder, note["order"], self._require_same)

    def write(self, key: str, content: bytes) -> None:
        draft = self.folder / OWN / f"{secrets.token_hex(8)}.part"
        target = self.folder / key
        with _writing(self.name):
            try:
                with draft.open("wb") as file:
                    file.write(content)
                    file.flush()
                    os.fsync(file.fileno())
                target.parent.mkdir(parents=True, exist_ok=True)
                draft.replace(target)
            finally:
                draft.unlink(missing_ok=True)

    def _done(self, stage: str) -> int:
        return sum(self.receipt(stage, number) is not None for number in range(len(self.tiling)))

    def _require_same(self, *, writing: bool = False) -> None:
        with suppress(OSError, ValueError):
            if json.loads((self.folder / _CALL).read_bytes())["stamp"] == self.stamp:
                return
        raise DynsimError(
            f"The store '{self.folder}' has been moved, deleted or replaced. Open it again where it is now."
            + " On a cluster, all machines must see it under the same path." * writing
        )


@contextmanager
def claimed(path: PathLike, facts: Facts, tiling: Tiling) -> Iterator[Store]:
    """The store, made with `tiling` if it is new, and locked against other runs."""
    folder = _folder(path)
    if not folder.parent.is_dir():
        raise DynsimError(f"Cannot write '{path}': there is no folder '{as_path(path).parent}'. Create it first.")
    made = folder / OWN if folder.exists() else folder
    with _writing(path):
        (folder / OWN).mkdir(parents=True, exist_ok=True)
        release = locked(folder / OWN / "lock", str(path))
    new = None
    try:
        if (store := Store.found(path, facts)) is None:
            store = new = Store(folder=folder, name=str(path), stamp=secrets.token_hex(8), tiling=tiling)
            call = {"format_version": FORMAT_VERSION, "stamp": store.stamp, "jax": jax.__version__, "facts": facts}
            store.write(_CALL, json.dumps(call | {"shape": tiling.shape, "chunk": tiling.chunk}, indent=1).encode())
        if store.final_note() is None:
            for draft in (folder / OWN).glob("*.part"):
                draft.unlink(missing_ok=True)
            store.write(METADATA, group_file(_UNFINISHED | {"format_version": FORMAT_VERSION}, {}))
            store.write(f"{OWN}/{METADATA}", group_file({}))
        yield store
    except BaseException:
        # A store with nothing in it would only stand in the way of the corrected call.
        if new is not None and _is_empty(folder):
            (folder / METADATA).unlink(missing_ok=True)
            shutil.rmtree(made, ignore_errors=True)
        raise
    finally:
        release()


def _is_empty(folder: Path) -> bool:
    return {entry.name for entry in folder.glob("*")} <= {OWN, METADATA} and not any((folder / OWN).glob("*/*.json"))


def _folder(path: PathLike) -> Path:
    folder = as_path(path)
    if "://" in os.fspath(path):
        raise DynsimError(f"A store is a folder, but '{path}' is an address. Give a path on a mounted file system.")
    return folder.resolve()


@contextmanager
def _writing(name: PathLike) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        remedy = "Free some space" if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG) else "Mend that"
        raise DynsimError(
            f"Cannot write '{name}': {error.strerror or error}. {remedy} and run again: finished chunks are kept."
        ) from error


@contextmanager
def _reading(name: PathLike) -> Iterator[None]:
    try:
        yield
    except PermissionError as error:
        raise DynsimError(f"Cannot read '{name}': permission denied. Check the folder's permissions.") from error
    except (OSError, KeyError, ValueError, TypeError, AttributeError, RuntimeError) as error:
        raise DynsimError(f"'{name}' is damaged ({error}). Copy it again, or delete it to start afresh.") from error
