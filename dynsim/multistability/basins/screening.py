"""A cheap first pass over a large basin map, which keeps only the labels that are not in doubt.

An error matters to a label only near a basin boundary, and a start near one lingers on the way to its attractor. So a
member that arrives promptly in float32, at a loose tolerance, keeps its label. All others are run again in full. What
counts as prompt is measured on a sample that is run both ways.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from dynsim.engine.settings import Settings
from dynsim.multistability.basins.capture import Reports

FEWEST_MEMBERS = 2**18
"""A smaller map would not repay compiling a second kernel."""
SAMPLE = 8192
"""The members that are run both ways: a thirty-second of the smallest map that is screened."""
_RTOL = 1e-5
"""Of the cheap pass: the default for float32."""
_PROMPT_SHARE = 0.95
"""The share of an attractor's members that can count as prompt. The slowest are doubted even if none was wrong."""
_MARGIN = 0.9
"""The latest deadline, as a share of the earliest wrong arrival in the sample. The map may have a still earlier one."""
_FEWEST_ARRIVALS = 64
"""With fewer in the sample, an attractor's deadline would rest on two or three members, so it gets none."""
_MOST_REPEATED = 0.5
"""The share of the integration time that may have to be run again, for the cheap pass to be worth its own cost."""


class Screen(NamedTuple):
    """Which labels of the cheap pass are kept."""

    deadlines: np.ndarray
    """For each attractor, the time by which a member must arrive."""

    def kept(self, reports: Reports) -> np.ndarray:
        """Attractors that were found after the sample was run have no deadline, and keep no member."""
        labels = reports["label"].astype(int)
        has_deadline = (labels >= 0) & (labels < len(self.deadlines))
        return has_deadline & (reports["t"] <= self.deadlines[np.where(has_deadline, labels, 0)])


def cheapened(settings: Settings) -> Settings:
    """The settings of the cheap pass."""
    return dataclasses.replace(settings.tightened(settings.rtol / _RTOL), precision="float32")


def calibrated(cheap: Reports, accurate: Reports) -> Screen | None:
    """The screen from a sample's reports, unless it would save too little."""
    has_arrived = cheap["label"] >= 0
    if not has_arrived.any():
        return None

    is_wrong = has_arrived & (cheap["label"] != accurate["label"])
    earliest_error = cheap["t"][is_wrong].min(initial=np.inf)
    labels = range(int(cheap["label"].max()) + 1)
    prompt_times = [_prompt_time(cheap["t"][cheap["label"] == label]) for label in labels]
    screen = Screen(deadlines=np.minimum(prompt_times, _MARGIN * earliest_error))

    # A member without a label counts as much as the slowest with one.
    has_label = accurate["label"] >= 0
    durations = np.where(has_label, accurate["t"], accurate["t"].max(where=has_label, initial=0))
    repeated = durations[~screen.kept(cheap)].sum()
    return screen if repeated < _MOST_REPEATED * durations.sum() else None


def _prompt_time(arrival_times: np.ndarray) -> float:
    if len(arrival_times) < _FEWEST_ARRIVALS:
        return -np.inf
    return np.quantile(arrival_times, _PROMPT_SHARE)
