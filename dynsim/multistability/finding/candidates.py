"""What a pilot trajectory seems to be heading for."""

import math
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from dynsim.core.state_space import ABSENT, is_absent, is_present
from dynsim.core.system import System
from dynsim.stability.extinction import DECLINING, DECLINING_AND_RARE, extremes_of, is_dying
from dynsim.stability.orbits.recurrence import Path, returns
from dynsim.stability.orbits.signature import distance_in_scales, signature
from dynsim.stability.variational.propagator import Propagator

SCALE_FACTOR = 16
"""Scales grow in steps of this factor, so that the guesses at one attractor mostly get the same ones."""

_FEWEST_POINTS = 4
"""A shorter path has no two halves with ranges to compare."""
_WORST_MISS = 0.1
"""As a share of the path's extent: the widest miss of a return that suggests a period."""
_RETURNS = 3
"""The likeliest periods of a path that become guesses."""
_RANK_DOUBT = _WORST_MISS
"""What each place further down that list adds to a guess's doubt: as much as any miss, so that the order holds."""
_LAST_RESORT_DOUBT = 1
"""That of the guess at a path's centre, which thus comes after all the returns."""
_SETTLED = 1e-4
"""In scales. A flow whose path stays this near to its end suggests an equilibrium."""
_CONTRACTION = 0.9
"""So does one whose second half stays within this share of the whole path's distance from its end."""
_MOTIONLESS = 1e-6
"""In scales. The returns of a flow that moves less are the solver's noise."""
_SAME_SIGNATURE = 0.02
"""Guesses whose signatures are this near share one refinement. What that hides, the next round's pilots reach again."""
_SAME_PERIOD = 0.01
"""The same for the ratio of their periods, which come from near returns and are no better than that."""
_UNFATHOMABLE = 1e6
"""No population on an attractor falls by this much in its logarithm and comes back."""


class Candidate(NamedTuple):
    """A guess at an equilibrium, or with a `period` at a periodic orbit."""

    z: np.ndarray
    period: float | None
    doubt: float
    """Lower for a guess that is likelier to be right."""
    signature: np.ndarray
    """Nearly equal for guesses at the same thing, whatever their phase."""
    scales: np.ndarray
    reach: float = _SAME_SIGNATURE
    """How far the signature of another guess may differ and still be taken for the same."""

    def resembles(self, other: "Candidate") -> bool:
        """Whether this guess is within the other's reach, so that refining both would be wasted."""
        if (self.scales != other.scales).any():
            return False
        if self.period is None or other.period is None:
            has_same_period = self.period is other.period
        else:
            has_same_period = abs(self.period / other.period - 1) < _SAME_PERIOD
        return has_same_period and bool(distance_in_scales(self.signature, other.signature) < other.reach)


def most_unlike(waiting: list[Candidate], tried: list[Candidate]) -> int:
    """The position of the guess, among the likely ones, that differs most from all that have been tried."""
    waiting_signatures = [candidate.signature for candidate in waiting]
    tried_signatures = [candidate.signature for candidate in tried]
    distances = cdist(waiting_signatures, tried_signatures, "chebyshev").min(axis=1)
    is_likely = np.array([candidate.doubt for candidate in waiting]) < _WORST_MISS
    return int(np.where(is_likely, np.nan_to_num(distances), -1).argmax())


def grown_scales(propagator: Propagator, scales: np.ndarray, z: np.ndarray) -> np.ndarray:
    """`scales`, raised by powers of `SCALE_FACTOR` where the states `z` are far larger than the starts."""
    sizes = np.where(propagator.system.plain, np.abs(z - propagator.origin).max(axis=0), 0)
    doublings = np.log2(np.maximum(sizes / scales, 1))
    return scales * SCALE_FACTOR ** np.floor(doublings / math.log2(SCALE_FACTOR))


def candidates(propagator: Propagator, path: Path) -> list[Candidate]:
    """Guesses from the end of `path`: without the species that are surely lost, with all, and without any that fall."""
    if len(path.t) < _FEWEST_POINTS:
        return []
    system = propagator.system
    first_half, second_half = np.array_split(path.z, 2)
    early = extremes_of(first_half)
    late = extremes_of(second_half)
    absent = is_absent(path.z[-1])
    faces = [
        absent | is_dying(system, early, late, DECLINING_AND_RARE),
        absent,
        absent | is_dying(system, early, late, DECLINING),
    ]
    distinct = {missing.tobytes(): missing for missing in faces}

    scales = grown_scales(propagator, propagator.scales, path.z)
    return [guess for missing in distinct.values() for guess in _on_face(propagator, path, scales, missing)]


def _on_face(propagator: Propagator, path: Path, scales: np.ndarray, missing: np.ndarray) -> list[Candidate]:
    """The guesses at which the `missing` species are absent."""
    system = propagator.system
    is_flow = system.is_autonomous_flow
    weights = ~missing / scales
    offsets = system.shortest(path.z - path.z[-1]) * weights
    spread = float(np.abs(offsets[len(offsets) // 2 :]).max())
    places = system.embedded(np.where(missing, 0, path.z - propagator.origin), scales).T

    def guess(z: np.ndarray, *, period: float | None, doubt: float, duration: float) -> Candidate:
        """Its signature comes from the ranges in the path's last `duration`."""
        recent = places[:, path.t >= path.t[-1] - duration]
        lowest = recent.min(axis=1)
        half_range = (recent.max(axis=1) - lowest) / 2
        return Candidate(
            z=np.where(missing, ABSENT, z),
            period=period,
            doubt=doubt,
            signature=signature(lowest + half_range, half_range, missing),
            scales=scales,
        )

    found = []
    is_settling = spread < _SETTLED or spread < _CONTRACTION * np.abs(offsets).max()
    if is_flow and is_settling:
        found.append(guess(path.z[-1], period=None, doubt=spread, duration=0.0))

    if spread > _MOTIONLESS or not is_flow:
        for rank, near in enumerate(returns(system, path.reversed(), weights)[:_RETURNS]):
            if near.miss < _WORST_MISS:
                doubt = near.miss + _RANK_DOUBT * rank
                found.append(guess(path.z[-1], period=near.time, doubt=doubt, duration=near.time))

    # A slow spiral or oscillation shows no return and hardly any shrinking, but surrounds its fixed point.
    centre = path.z[-1] + offsets.mean(axis=0) * scales
    period = None if is_flow else float(path.t[-1] - path.t[-2])
    found.append(guess(centre, period=period, doubt=_LAST_RESORT_DOUBT + spread, duration=np.inf))
    return found


def is_heteroclinic(system: System, path: Path) -> bool:
    """Whether several populations keep coming back from depths that no cycle reaches."""
    if len(path.t) < _FEWEST_POINTS:
        return False
    logs = path.z[:, np.array(system.logarithmic) & is_present(path.z[-1])]
    recoveries = (logs - np.minimum.accumulate(logs)).max(axis=0)
    return bool(np.count_nonzero(recoveries > _UNFATHOMABLE) > 1)
