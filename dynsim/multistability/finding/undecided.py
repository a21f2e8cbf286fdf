"""Why members end undecided."""

from collections.abc import Collection
from enum import Enum

from dynsim.core.messages import Message, option


class UndecidedReason(Enum):
    """What pilot trajectories were seen to do in place of reaching an attractor. Stores record the members' names."""

    NEUTRAL = "some lie on neutral orbits, which neither attract nor repel, or creep towards one at a bifurcation"
    SADDLE = Message(
        "some end on a saddle, as a start exactly on a basin boundary can, or nearer to one than ",
        option("rtol"),
        " resolves",
    )
    INVADABLE = "some lack a species, and end on a saddle where it could invade; start with a little of it"
    HETEROCLINIC = "some approach a heteroclinic cycle, and linger ever longer at its saddles"
    COHORT = "some lose a cohort, so that a state is 0 only at times; leave it out of `positive`"
    TRANSIENT = "some are in a long chaotic transient, which trajectories leave in the end"
    DRIFT = "some are still drifting, as near a bifurcation, or as an angle does that is not declared in `wrap`"
    UNCLOSED = "some seem to approach a periodic orbit on which Newton's method does not converge"
    UNMEASURED = "some never repeat themselves, but their Lyapunov exponents could not be measured"
    RIDDLED = "some are on a chaotic set that does not attract all its neighbours, as when its basin is riddled"
    UNRESOLVED = Message(
        "some end where attractors lie closer to each other, or to their basins' edges, than the tolerance resolves; ",
        "lower ",
        option("rtol"),
        ", or map a smaller region",
    )
    UNCONFIRMED = "some reach an attractor that one chunk verified, but that could not be verified a second time"


_OUT_OF_STEPS = Message("they reached no attractor within ", option("max_steps"))
_SLOW = "they may converge slowly, as near a bifurcation; if the model is stiff, try an implicit solver"


def explained(reasons: Collection[UndecidedReason]) -> Message:
    """The part of a warning that says why members are undecided. A netCDF attribute needs `str` of it."""
    shown = set(reasons)
    if UndecidedReason.NEUTRAL in shown:
        # The solver's errors make a neutral orbit drift.
        shown.discard(UndecidedReason.DRIFT)
    causes = [reason.value for reason in UndecidedReason if reason in shown]
    return Message("; ").join([_OUT_OF_STEPS, *(causes or [_SLOW])])
