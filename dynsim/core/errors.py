"""The package's error and warning, and the wording that its messages share."""

import difflib
import inspect
import warnings
from collections.abc import Iterable

from dynsim.core.messages import Message, sentences

_LEAST_SIMILARITY = 0.5
"""Of difflib's measure, from 0 to 1: half the letters in common catches a slip without offering a stranger."""


class DynsimError(Exception):
    """A mistake in a call. Its text is the cause followed by the remedy.

    Args:
        args: The cause: what is wrong.
        remedy: What to do about it, if the cause does not say so itself.

    Attributes:
        cause: What is wrong.
        remedy: What to do about it.

    Example:
        >>> try:
        ...     ds.models.lorenz.with_params(rho=float("nan"))
        ... except ds.DynsimError as error:
        ...     print(error.remedy)
        Give finite numbers.
    """

    def __init__(self, *args: object, remedy: str = "") -> None:
        cause = args[0] if args else ""
        self.cause = Message(cause if isinstance(cause, str) else str(cause))
        self.remedy = Message(remedy)
        super().__init__(*((self.message, *args[1:]) if remedy else args))

    @property
    def message(self) -> Message:
        """The cause and the remedy."""
        return sentences(self.cause, self.remedy)


class DynsimWarning(UserWarning):
    """Part of a result is missing or needs care.

    Args:
        args: The message, which says what to do about it.

    Example:
        >>> import warnings
        >>> with warnings.catch_warnings(record=True) as caught:
        ...     warnings.simplefilter("always", ds.DynsimWarning)
        ...     result = ds.simulate(ds.models.lorenz, {"x": 1, "y": 1, "z": 1}, 10.0, max_steps=5)
        >>> "undecided" in str(caught[0].message)
        True
    """


def suggestion(name: object, known: Iterable[str]) -> str:
    """A sentence that offers the known name nearest to `name`, or nothing if none is near."""
    by_lower_case = {candidate.lower(): candidate for candidate in known}
    nearest = difflib.get_close_matches(str(name).lower(), by_lower_case, n=1, cutoff=_LEAST_SIMILARITY)
    return f" Did you mean '{by_lower_case[nearest[0]]}'?" if nearest else ""


def no_such(owner: str, kind: str, name: object, known: Iterable[str], *, advice: str = "") -> DynsimError:
    """The error for a name that `owner` does not have. Its remedy lists the names, and ends with any `advice`."""
    names = list(known)
    kinds = " and ".join(f"{word}s" for word in kind.split(" or "))
    listing = f"Its {kinds} are {', '.join(names)}." if names else f"It has no {kinds}."
    remedy = sentences(suggestion(name, names).strip(), listing, advice)
    return DynsimError(Message(owner, f" has no {kind} {name!r}."), remedy=remedy)


def warn(*texts: str) -> None:
    """Give the texts as one warning, at the line of the caller's own code, however deep the call went."""
    frame = inspect.currentframe()
    level = 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("dynsim."):
        frame = frame.f_back
        level += 1
    warnings.warn(DynsimWarning(sentences(*texts)), stacklevel=level)
