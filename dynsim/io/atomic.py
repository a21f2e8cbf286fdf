"""Writing a file so that it replaces its predecessor only when it is complete."""

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from dynsim.core.errors import DynsimError
from dynsim.core.paths import PathLike, as_path


def require_writable(path: PathLike) -> None:
    """Refuse a path that `replacing` could not write. Nothing is left behind."""
    with _draft(path):
        pass


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """A draft beside `path` to write to. It takes the place of `path` if the block ends without an error."""
    with _draft(path) as (draft, target):
        yield draft
        with draft.open("rb+") as written:
            os.fsync(written.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        draft.replace(target)


@contextmanager
def _draft(path: PathLike) -> Iterator[tuple[Path, Path]]:
    try:
        target = as_path(path).resolve()
        if not target.parent.is_dir():
            raise DynsimError(
                f"Cannot write '{path}': there is no folder '{as_path(path).parent}'.", remedy="Create it first."
            )
        if (target.exists() and not target.is_file()) or os.fspath(path).endswith(("/", os.sep)):
            raise DynsimError(f"Cannot write '{path}': it is a folder or a device.", remedy="Give the name of a file.")
        if target.exists() and not os.access(target, os.W_OK):
            raise DynsimError(f"Cannot write '{path}': it is read-only.", remedy="Choose another name.")
        draft = target.with_name(f".dynsim-{secrets.token_hex(8)}.part")
        draft.touch(exist_ok=False)
        try:
            yield draft, target
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno else error
        raise DynsimError(f"Cannot write '{path}': {cause}.", remedy="Choose another place.") from error
