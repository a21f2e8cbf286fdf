"""How each member of an ensemble ended."""

from enum import IntEnum

import numpy as np

from dynsim.core.messages import Message


class Status(IntEnum):
    """How a member ended, as a result's `status` has it. Only `OK` members have a complete result.

    Attributes:
        OK: It finished.
        DIVERGED: The state ran off to infinity.
        UNDECIDED: The budget of time or steps ran out, or a search reached no answer.
        FAILED: The solver could not go on, because the model gave NaN or is singular there.

    Example:
        >>> members = ds.points({"x": [0.5, 1.0], "y": 0.0, "a": [1.2, 1.4]})
        >>> result = ds.simulate(ds.models.henon, members, 1)
        >>> (result.status == ds.Status.OK).values.tolist()
        [True, True]
        >>> ds.Status(1).name
        'DIVERGED'
    """

    OK = 0
    DIVERGED = 1
    UNDECIDED = 2
    FAILED = 3


FAILURE_ADVICE = "the model gave NaN or is singular there; check its domain"


def status_counts(status: np.ndarray) -> np.ndarray:
    """How many members ended in each way."""
    return np.array([np.count_nonzero(status == kind.value) for kind in Status])


def status_attributes() -> dict[str, object]:
    """The CF-convention attributes that let other programs read a status array."""
    return {"flag_values": np.array(list(Status), np.int8), "flag_meanings": " ".join(kind.name for kind in Status)}


def trouble(counts: np.ndarray, undecided_advice: str, shown_by: str = "The result's `status` says") -> str:
    """The warning for so many members of each status. Empty if all ended well.

    Args:
        counts: What `status_counts` gives.
        undecided_advice: Why members are undecided or what to do about it, to go in brackets.
        shown_by: The start of a last sentence, which ends in "which".
    """
    phrases = {
        Status.DIVERGED: "diverged",
        Status.UNDECIDED: Message("undecided (", undecided_advice, ")"),
        Status.FAILED: f"failed ({FAILURE_ADVICE})",
    }
    found = [f"{counts[kind]:,} " + phrase for kind, phrase in phrases.items() if counts[kind]]
    if not found:
        return ""
    members = "member" if counts.sum() == 1 else "members"
    return Message(f"Of {counts.sum():,} {members}: ", Message("; ").join(found), ". ", shown_by, " which.")
