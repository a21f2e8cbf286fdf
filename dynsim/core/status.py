"""How each member of an ensemble ended."""

from enum import IntEnum

import numpy as np

from dynsim.core.messages import Message


class Status(IntEnum):
    """How a member ended. Only `OK` members have a complete result."""

    OK = 0
    DIVERGED = 1
    """The state ran off to infinity."""
    UNDECIDED = 2
    """The time or step budget ran out."""
    FAILED = 3
    """The solver could not go on."""


FAILURE_ADVICE = "the model gave NaN or is singular there; check its domain"


def status_counts(status: np.ndarray) -> np.ndarray:
    """How many members ended in each way."""
    return np.array([np.count_nonzero(status == kind.value) for kind in Status])


def status_attributes() -> dict[str, object]:
    """The CF-convention attributes that let other programs read a status array."""
    return {"flag_values": np.array(list(Status), np.int8), "flag_meanings": " ".join(kind.name for kind in Status)}


def trouble(counts: np.ndarray, undecided_advice: str, shown_by: str = "The result's `status` says") -> str:
    """The warning for so many members of each status. Empty if all ended well."""
    phrases = {
        Status.DIVERGED: "diverged",
        Status.UNDECIDED: Message("undecided (", undecided_advice, ")"),
        Status.FAILED: f"failed ({FAILURE_ADVICE})",
    }
    found = [f"{counts[kind]:,} " + phrase for kind, phrase in phrases.items() if counts[kind]]
    members = "member" if counts.sum() == 1 else "members"
    if not found:
        return ""
    return Message(f"Of {counts.sum():,} {members}: ", Message("; ").join(found), ". ", shown_by, " which.")
