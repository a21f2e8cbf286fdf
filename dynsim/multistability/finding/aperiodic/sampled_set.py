"""An invariant set, held as long trajectories, and the test of whether other trajectories end on it."""

import numpy as np

from dynsim.multistability.finding.aperiodic.membership import MembershipTest, Pieces
from dynsim.multistability.finding.aperiodic.sampler import Sampler

_COPIES = 128
_MOST_PARTS = 6
BRIEF = (1 / 256, 1 / 256, 1 / 64, 1 / 32)
PATIENT = (1 / 8, 1 / 4, 1 / 2, 1)
"""The waits before each of several looks at a trajectory, as shares of the horizon."""


class SampledSet:
    """A set has several `parts` if trajectories pass between them too seldom for one run to show them all."""

    def __init__(self, sampler: Sampler, reference: np.ndarray) -> None:
        self.sampler = sampler
        self.parts = [likeness(sampler, reference)]
        self.present = self.parts[0].present

    def look(self, z: np.ndarray, wait: float) -> tuple[Pieces, np.ndarray]:
        """A piece of each trajectory after `wait` horizons, and whether it is on this set."""
        pieces = self.sampler.run(z, wait * self.sampler.horizon, self.parts[0].length)
        return pieces, self._holds(pieces)

    def follow(self, z: np.ndarray, waits: tuple[float, ...]) -> tuple[np.ndarray, np.ndarray]:
        """Whether each trajectory is on this set at one of the looks, and where it was last seen."""
        arrived = np.zeros(len(z), bool)
        ends = z.copy()
        for wait in waits:
            if (going := ~arrived & np.isfinite(ends).all(axis=1)).any():
                pieces, arrived[going] = self.look(ends[going], wait)
                ends[going] = pieces[:, -1]
        return arrived, ends

    def leak(self) -> tuple[Pieces, np.ndarray]:
        """Run many copies for a horizon: their last pieces on the set, and the ends of any that left it for good.

        A copy that is elsewhere has not left if some of its own neighbours come back. Where it is then
        becomes another part.
        """
        sampler = self.sampler
        reference = self.parts[0].z
        starts = reference[np.linspace(0, len(reference) - 1, _COPIES).astype(int)]
        pieces, stayed = self.look(sampler.kicked(starts, 0), 1)
        away = np.flatnonzero(~stayed)
        if np.isnan(pieces).any() or not stayed.any():
            return pieces[stayed], pieces[away, -1]
        for wait in (1 / 32, 1):
            if len(away):
                each = max(4, min(16, _COPIES // len(away)))
                followers = sampler.kicked(np.repeat(pieces[away, -1], each, axis=0), 1)
                away = away[~self.look(followers, wait)[1].reshape(-1, each).any(axis=1)]
        while len(away) and len(self.parts) < _MOST_PARTS:
            end = pieces[away[0], -1:]
            if not self.look(sampler.kicked(np.repeat(end, _COPIES, axis=0), 2), 1)[1].any():
                break
            (further,) = sampler.run(sampler.kicked(end, 3), 1, sampler.points)
            if np.isnan(further).any():
                break
            self.parts.append(likeness(sampler, further))
            stayed = self._holds(pieces)
            away = away[1:][~stayed[away[1:]]]
        kept = np.ones(len(pieces), bool)
        kept[away] = False
        # A copy that rounding has left on an unstable point is no leak, but no part of the set's picture either.
        return pieces[kept & (np.ptp(pieces, axis=1) > 0).any(axis=1)], pieces[away, -1]

    def _holds(self, pieces: Pieces) -> np.ndarray:
        held = np.zeros(len(pieces), bool)
        for part in self.parts:
            held[~held] = part.holds(pieces[~held])
        return held


def likeness(sampler: Sampler, reference: np.ndarray) -> MembershipTest:
    return MembershipTest(sampler.system, reference, sampler.propagator.scales, 100 * sampler.settings.rtol)
