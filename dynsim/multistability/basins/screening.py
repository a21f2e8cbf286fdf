"""A cheap first pass over a large basin map, which keeps only the labels that are not in doubt.

An error matters to a label only near a basin boundary, and a start near one lingers on the way to its attractor. So a
member that arrives promptly in float32, at a loose tolerance, keeps its label. All others are run again in full. What
counts as prompt is measured on a sample that is run both ways.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from dynsim.engine.settings import Settings

FEWEST_MEMBERS = 2**18
"""A smaller map would not repay compiling a second kernel."""
SAMPLE = 8192
_RTOL = 1e-5
_PROMPT_SHARE, _MARGIN, _FEWEST_ARRIVALS = 0.95, 0.9, 64
_MOST_REPEATED = 0.5

Reports = dict[str, np.ndarray]


class Screen(NamedTuple):
    deadlines: np.ndarray
    """For each attractor, the time by which a member must arrive."""

    def kept(self, reports: Reports) -> np.ndarray:
        """Attractors that were found after the sample was run have no deadline, and keep no member."""
        labels = reports["label"].astype(int)
        known = (labels >= 0) & (labels < len(self.deadlines))
        return known & (reports["t"] <= self.deadlines[np.where(known, labels, 0)])


def cheapened(settings: Settings) -> Settings:
    return dataclasses.replace(settings.tightened(settings.rtol / _RTOL), precision="float32")


def calibrated(cheap: Reports, accurate: Reports) -> Screen | None:
    """The screen from a sample's reports, unless it would save too little."""
    arrived = cheap["label"] >= 0
    if not arrived.any():
        return None
    earliest_error = cheap["t"][arrived & (cheap["label"] != accurate["label"])].min(initial=np.inf)
    times = [cheap["t"][cheap["label"] == label] for label in range(int(cheap["label"].max()) + 1)]
    usual = [np.quantile(own, _PROMPT_SHARE) if len(own) >= _FEWEST_ARRIVALS else -np.inf for own in times]
    screen = Screen(np.minimum(usual, _MARGIN * earliest_error))
    flights = np.where(
        accurate["label"] >= 0, accurate["t"], accurate["t"].max(where=accurate["label"] >= 0, initial=0)
    )
    return screen if flights[~screen.kept(cheap)].sum() < _MOST_REPEATED * flights.sum() else None
