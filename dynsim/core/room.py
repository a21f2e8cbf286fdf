"""Refusing a job that cannot fit the memory or the disk, before it starts. Sizes are in bytes."""

import math
import shutil
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil

from dynsim.core.errors import DynsimError
from dynsim.core.messages import Message, either
from dynsim.core.paths import PathLike, as_path

_CGROUPS = Path("/sys/fs/cgroup")
_MEMBERSHIP = Path("/proc/self/cgroup")
_SMALL = 2**24
"""A result of so many bytes is not worth asking the system about."""
_UNITS = ("B", "kB", "MB", "GB", "TB", "PB")


def available_memory() -> float:
    """The bytes that this process may still take: what is free, within the limit of its container or its job."""
    limits = [float(psutil.virtual_memory().available)]
    for file in _limit_files():
        with suppress(OSError, ValueError):  # the file is missing, or says "max"
            limits.append(float(file.read_text()))
    return min(limits)


def _limit_files() -> Iterator[Path]:
    """Those of this process's control group and of all above it, in both versions of Linux's layout."""
    lines = ["0::/", "0:memory:/"]
    with suppress(OSError):
        lines += _MEMBERSHIP.read_text().splitlines()

    for line in lines:
        _, controllers, group = line.split(":", 2)
        own = Path(group.lstrip("/"))
        for folder in (own, *own.parents):
            if not controllers:
                yield _CGROUPS / folder / "memory.max"
            elif "memory" in controllers.split(","):
                yield _CGROUPS / "memory" / folder / "memory.limit_in_bytes"


def require_memory(size: float, remedy: str) -> None:
    """Refuse a result of `size` bytes if it would not fit. `remedy` is one or more whole sentences."""
    if size <= _SMALL:
        return
    available = available_memory()
    if size > available:
        raise DynsimError(
            f"The result would take {_in_units(size)} of memory, and {_in_units(available)} is available.",
            remedy=remedy,
        )


def require_memory_or_store(size: float, remedy: str) -> None:
    """The same for a result that could go to a store. `remedy` begins a sentence, which ends by offering one."""
    if size <= _SMALL:
        return
    free = _free_disk(Path.cwd())
    disk = "the disk" if size < free else f"a disk with more than this one's {_in_units(free)} free,"
    store = either(python='store="run.zarr"', shell="-o run.zarr")
    require_memory(size, Message(remedy, f", or stream the result to {disk} with ", store, "."))


def require_disk(path: PathLike, size: float, remedy: str) -> None:
    """Refuse a store of `size` bytes at `path` if it would not fit. Computed floats hardly compress."""
    if size <= _SMALL:
        return
    free = _free_disk(as_path(path).resolve().parent)
    if size > free:
        raise DynsimError(
            f"'{path}' could take {_in_units(size)}, and its disk has {_in_units(free)} free.", remedy=remedy
        )


def _free_disk(folder: Path) -> float:
    """Infinite if the system does not say."""
    with suppress(OSError):
        return float(shutil.disk_usage(folder).free)
    return math.inf


def _in_units(size: float) -> str:
    power = min(int(math.log10(max(size, 1)) // 3), len(_UNITS) - 1)
    return f"{size / 1000**power:.3g} {_UNITS[power]}"
