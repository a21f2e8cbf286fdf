"""The package's error and warning, and the wording that its messages share."""

import difflib
import inspect
import warnings
from collections.abc import Iterable


class DynsimError(Exception):
    """A mistake in a call. The message names the cause and the remedy."""


class DynsimWarning(UserWarning):
    """Part of a result is missing or needs care."""


def suggestion(name: object, known: Iterable[str]) -> str:
    """A sentence that offers the known name nearest to `name`, or nothing if none is near."""
    by_lower_case = {candidate.lower(): candidate for candidate in known}
    nearest = difflib.get_close_matches(str(name).lower(), by_lower_case, n=1, cutoff=0.5)
    return f" Did you mean '{by_lower_case[nearest[0]]}'?" if nearest else ""


def no_such(owner: str, kind: str, name: object, known: Iterable[str]) -> str:
    """The message for a name that `owner` does not have."""
    names = list(known)
    kinds = " and ".join(f"{word}s" for word in kind.split(" or "))
    listing = f"Its {kinds} are {', '.join(names)}." if names else f"It has no {kinds}."
    return f"{owner} has no {kind} {name!r}.{suggestion(name, names)} {listing}"


def warn(message: str) -> None:
    """Warn at the line of the caller's own code, however deep the call went."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("dynsim."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, DynsimWarning, stacklevel=level)
