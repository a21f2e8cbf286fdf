"""Keeping a second run out of a store, with a lock that does not outlive the run that holds it.

That is the system's own lock where there is one. Some network file systems have none. There the holder keeps touching a
lease, and a lease that nobody touches may be taken over.
"""

import errno
import secrets
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import filelock

from dynsim.core.errors import DynsimError

_NO_LOCKS = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP)
"""How a file system says that it has no locks."""

_SECONDS_BETWEEN_RENEWALS = 0.5
"""A small part of the silence allowed, so that a holder may be late many times over."""

_POLLS_PER_RENEWAL = 5
"""Several, so that a run that is turned away learns it soon after the holder's next renewal."""

_SECONDS_OF_SILENCE = 10.0
"""After which a lease's holder is taken for dead. Only changes count, so the machines' clocks need not agree."""


def locked(file: Path, store: str) -> Callable[[], None]:
    """Take the lock `file`, or refuse if another run has it. Returns what releases it."""
    refusal = DynsimError(f"Another run is writing to '{store}'.", remedy="Wait for it to end, or stop it.")
    if not _has_locks(file):
        return _leased(file.with_name("lease"), refusal)
    lock = filelock.FileLock(file)
    try:
        lock.acquire(timeout=0)
    except filelock.Timeout:
        raise refusal from None
    return lock.release


def _has_locks(file: Path) -> bool:
    if sys.platform == "win32":
        return True
    import fcntl

    with file.open("a") as opened:
        try:
            fcntl.flock(opened, fcntl.LOCK_UN)
        except OSError as error:
            return error.errno not in _NO_LOCKS
    return True


def _leased(file: Path, refusal: DynsimError) -> Callable[[], None]:
    if _is_renewed(file):
        raise refusal

    holder = secrets.token_hex(8)
    file.write_text(holder)
    # Of two runs that come at the same moment, the later to write stays.
    time.sleep(_SECONDS_BETWEEN_RENEWALS)
    if _content(file) != holder:
        raise refusal

    ended = threading.Event()

    def renew() -> None:
        while not ended.wait(_SECONDS_BETWEEN_RENEWALS):
            with suppress(OSError):
                file.write_text(f"{holder} {time.time_ns()}")

    def release() -> None:
        ended.set()
        renewing.join()
        file.unlink(missing_ok=True)

    renewing = threading.Thread(target=renew, name="dynsim-lease", daemon=True)
    renewing.start()
    return release


def _is_renewed(file: Path) -> bool:
    """Read the lease until it changes, is given up, or has been silent for too long."""
    first = _content(file)
    deadline = time.monotonic() + _SECONDS_OF_SILENCE
    while True:
        now = _content(file)
        if now is None or time.monotonic() >= deadline:
            return False
        if now != first:
            return True
        time.sleep(_SECONDS_BETWEEN_RENEWALS / _POLLS_PER_RENEWAL)


def _content(file: Path) -> str | None:
    with suppress(FileNotFoundError):
        return file.read_text()
    return None
