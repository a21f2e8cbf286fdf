"""An invariant set, held as long trajectories, and the test of whether other trajectories end on it."""

import numpy as np

from dynsim.multistability.finding.aperiodic.membership import MembershipTest, Pieces
from dynsim.multistability.finding.aperiodic.sampler import Sampler

_COPIES = 128
"""The trajectories that look for a leak."""
_FOLLOWERS = (4, 16)
"""The fewest and the most neighbours that are followed from the end of a copy that is elsewhere."""
_RETURN_WAITS = (1 / 32, 1)
"""After which those are looked at, as shares of the horizon. Most that come back do so soon."""
_MOST_PARTS = 6
_NOISE_IN_TOLERANCES = 100
"""The error that a state has gathered within a few turns, as a multiple of `rtol`."""
BRIEF = (1 / 256, 1 / 256, 1 / 64, 1 / 32)
"""The waits before each of several looks at a trajectory, as shares of the horizon."""
PATIENT = (1 / 8, 1 / 4, 1 / 2, 1)
"""The same for a trajectory that has not arrived after those."""


class SampledSet:
    """A set has several `parts` if trajectories pass between them too seldom for one run to show them all."""

    def __init__(self, sampler: Sampler, reference: np.ndarray) -> None:
        self.sampler = sampler
        self.parts = [membership_test(sampler, reference)]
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
            going = ~arrived & np.isfinite(ends).all(axis=1)
            if going.any():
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

        for wait in _RETURN_WAITS:
            if len(away):
                away = away[~self._neighbours_return(pieces[away, -1], wait)]
        while len(away) and len(self.parts) < _MOST_PARTS:
            part = self._part_at(pieces[away[0], -1:])
            if part is None:
                break
            self.parts.append(part)
            stayed = self._holds(pieces)
            others = away[1:]
            away = others[~stayed[others]]

        # A copy that rounding has left on an unstable point is no leak, but no part of the set's picture either.
        is_pictured = (np.ptp(pieces, axis=1) > 0).any(axis=1)
        is_pictured[away] = False
        return pieces[is_pictured], pieces[away, -1]

    def _neighbours_return(self, ends: np.ndarray, wait: float) -> np.ndarray:
        """For each state, whether any of a few beside it is on the set after `wait` horizons."""
        each = int(np.clip(_COPIES // len(ends), *_FOLLOWERS))
        followers = self.sampler.kicked(np.repeat(ends, each, axis=0), 1)
        _, returned = self.look(followers, wait)
        return np.count_nonzero(returned.reshape(-1, each), axis=1) > 0

    def _part_at(self, end: np.ndarray) -> MembershipTest | None:
        """The further part that one state lies on, if any of many neighbours leads from there back to the set."""
        sampler = self.sampler
        _, returned = self.look(sampler.kicked(np.repeat(end, _COPIES, axis=0), 2), 1)
        if not returned.any():
            return None
        (reference,) = sampler.run(sampler.kicked(end, 3), 1, sampler.points)
        return None if np.isnan(reference).any() else membership_test(sampler, reference)

    def _holds(self, pieces: Pieces) -> np.ndarray:
        held = np.zeros(len(pieces), bool)
        for part in self.parts:
            held[~held] = part.holds(pieces[~held])
        return held


def membership_test(sampler: Sampler, reference: np.ndarray) -> MembershipTest:
    noise = _NOISE_IN_TOLERANCES * sampler.settings.rtol
    return MembershipTest(sampler.system, reference, sampler.propagator.scales, noise)
