"""The paths that users give."""

import os
from pathlib import Path

from dynsim.core.errors import DynsimError

PathLike = str | os.PathLike[str]


def as_path(path: PathLike) -> Path:
    if not isinstance(path, str | os.PathLike) or not os.fspath(path) or "\0" in os.fspath(path):
        raise DynsimError(f"Expected the path of a file, but got {path!r:.80}.")
    return Path(os.path.expanduser(path))


def names_store(path: PathLike) -> bool:
    return as_path(path).suffix.lower() == ".zarr"
