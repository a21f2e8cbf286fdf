"""What a scout's path seems to be heading for."""

from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from dynsim.core.system import ABSENT, System, is_absent, is_present
from dynsim.stability.orbits.recurrence import Path, returns
from dynsim.stability.variational.propagator import Propagator

_WORST_MISS = 0.1
UNFATHOMABLE = 1e6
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
    reach: float = 0.02
    """How far the signature of another guess may differ and still be taken for the same."""

    def resembles(self, other: "Candidate") -> bool:
        if (self.period is None) != (other.period is None) or (self.scales != other.scales).any():
            return False
        same_period = self.period is None or other.period is None or abs(self.period / other.period - 1) < 0.01
        return same_period and bool(np.abs(self.signature - other.signature).max() < other.reach)


def most_unlike(waiting: list[Candidate], tried: list[Candidate]) -> int:
    """The position of the guess, among the likely ones, that differs most from all that have been tried."""
    signatures = np.arcsinh([candidate.signature for candidate in waiting])
    distances = cdist(signatures, np.arcsinh([candidate.signature for candidate in tried]), "chebyshev").min(axis=1)
    is_likely = np.array([candidate.doubt for candidate in waiting]) < _WORST_MISS
    return int(np.where(is_likely, np.nan_to_num(distances), -1).argmax())


def grown_scales(propagator: Propagator, scales: np.ndarray, z: np.ndarray) -> np.ndarray:
    """`scales`, raised by powers of 16 where the states `z` are far larger than the starts that set them."""
    sizes = np.where(propagator.system.plain, np.abs(z - propagator.origin).max(axis=0), 0)
    return scales * 16 ** np.floor(np.log2(np.maximum(sizes / scales, 1)) / 4)


def candidates(propagator: Propagator, path: Path) -> list[Candidate]:
    """Guesses from the end of `path`, without the species that seem to be dying out and then with them."""
    if len(path.t) < 4:
        return []
    system = propagator.system
    absent = is_absent(path.z[-1])
    scales = grown_scales(propagator, propagator.scales, path.z)
    early, late = np.array_split(path.z, 2)
    falling = np.array(system.logarithmic) & (late.max(axis=0) < early.max(axis=0) - 0.01)
    found = []
    for missing in {
        mask.tobytes(): mask for mask in (absent | falling & (late.max(axis=0) < -20), absent, absent | falling)
    }.values():
        found += _on_face(system, path, scales, missing)
    return found


def _on_face(system: System, path: Path, scales: np.ndarray, missing: np.ndarray) -> list[Candidate]:
    weights = ~missing / scales
    offsets = system.shortest(path.z - path.z[-1]) * weights
    last = np.where(missing, ABSENT, path.z[-1])
    spread = float(np.abs(offsets[len(offsets) // 2 :]).max())

    features = system.embedded(np.where(missing, 0, path.z), scales).T

    def signature(duration: float) -> np.ndarray:
        """The range of each coordinate in the last `duration`."""
        recent = features[:, path.t >= path.t[-1] - duration]
        return np.concatenate([recent.min(axis=1), recent.max(axis=1), missing])

    found = []
    if system.is_autonomous_flow and (spread < 1e-4 or spread < 0.9 * np.abs(offsets).max()):
        found.append(Candidate(z=last, period=None, doubt=spread, signature=signature(0.0), scales=scales))
    if spread > 1e-6 or not system.is_autonomous_flow:
        for rank, guess in enumerate(returns(system, path.reversed(), weights)[:3]):
            if guess.miss < _WORST_MISS:
                found.append(
                    Candidate(
                        z=last,
                        period=guess.time,
                        doubt=guess.miss + 0.1 * rank,
                        signature=signature(guess.time),
                        scales=scales,
                    )
                )
    # A slow spiral or oscillation shows no return and hardly any shrinking, but surrounds its fixed point.
    centre = np.where(missing, ABSENT, path.z[-1] + offsets.mean(axis=0) * scales)
    period = None if system.is_autonomous_flow else float(path.t[-1] - path.t[-2])
    return [*found, Candidate(z=centre, period=period, doubt=1 + spread, signature=signature(np.inf), scales=scales)]


def is_heteroclinic(system: System, path: Path) -> bool:
    """Whether several populations keep coming back from depths that no cycle reaches."""
    if len(path.t) < 4:
        return False
    logs = path.z[:, np.array(system.logarithmic) & is_present(path.z[-1])]
    return bool(np.count_nonzero((logs - np.minimum.accumulate(logs)).max(axis=0) > UNFATHOMABLE) > 1)
