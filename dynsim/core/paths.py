"""The paths that users give."""

import os
from pathlib import Path

from dynsim.core.errors import DynsimError

PathLike = str | os.PathLike[str]


def as_path(path: PathLike) -> Path:
    """The path with `~` expanded. Anything that cannot name a file is refused."""
    text = os.fspath(path) if isinstance(path, str | os.PathLike) else ""
    if not text or "\0" in text:
        raise DynsimError(f"Expected the path of a file, but got {path!r:.80}.")
    return Path(os.path.expanduser(path))


def names_store(path: PathLike) -> bool:
    """Whether the path is that of a Zarr store, going by its suffix."""
    return as_path(path).suffix.lower() == ".zarr"
