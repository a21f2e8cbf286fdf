"""The rule that tells chaos, tori and neutral orbits apart by the growth of their tangents.

`scan` and `attractors` both judge by it. They differ in the evidence that they can afford, and in the tests that a
verdict must survive afterwards. Growth is the rise of a tangent's natural logarithm over a run, so the rule needs no
time scale.
"""

import math
from enum import IntEnum
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from dynsim.core.system import System

SWING_OF_ENDS = 4.0
"""How much a neutral tangent may seem to grow between two moments. No averaging over runs removes that factor."""
SWING_OF_MEANS = 0.3
"""The same between its mean logarithms in two windows, in which most of its swings cancel."""

_CLEAR_GROWTH = 6.0
"""A tangent that changes by less than e⁶ = 400 may do so as a power of time, and not exponentially."""
_STANDARD_ERRORS = 4
"""The mean over several runs is trusted to within this many of its standard errors."""
_LEAST_PAIR_PACE = 7 / 24
"""The share of its mean pace that chaotic growth keeps up in any two successive windows, laminar phases and all."""
_LEAST_FINAL_PACE = 7 / 16
"""The share that it keeps up in the last window. Growth that stops before the end was a transient's."""
_MOST_CHAOTIC_DRIFT = 0.5
"""As a share of the set's width. Chaos reaches its extremes seldom, so its range is known only roughly."""
_MOST_TORUS_DRIFT = 0.005
"""As a share of the set's width. A torus soon shows its whole range, and a slow spiral must not pass for one."""


class Classification(IntEnum):
    """The kind of an orbit that has not been seen to repeat itself, or why it has none."""

    CHAOTIC = 0
    TORUS = 1
    PERIODIC = 2
    """No tangent is neutral but a flow's own, so the orbit approaches a cycle or an equilibrium."""
    NEUTRAL = 3
    """Volumes are conserved, so the orbit attracts nothing."""
    TRANSIENT = 4
    """A tangent grew, but not throughout."""
    DRIFTING = 5
    """The orbit's range is still moving."""
    INCONCLUSIVE = 6
    """A longer run or more tangents might tell."""
    UNMEASURED = 7
    """A run was lost."""


class Evidence(NamedTuple):
    """What was measured on some orbits, each in one run or in several."""

    growth: Float[np.ndarray, "orbit run window tangent"]
    """In two windows or more, for the leading tangents or for all. NaN for a run that was lost."""
    swing: float
    """What the way of measuring leaves in doubt: `SWING_OF_ENDS` or `SWING_OF_MEANS`."""
    drift: Float[np.ndarray, " orbit"]
    """How far the orbit's range has moved, as a share of its width."""
    is_tested_for_leaks: bool = False
    """Whether many copies will show if the set keeps its trajectories. Then growth may pause, as in a laminar phase."""


class _MeanGrowth(NamedTuple):
    """Growth over a whole run, averaged over the runs."""

    value: np.ndarray
    sampling_error: np.ndarray
    """From the scatter between the runs, and so 0 for a single one."""
    margin: np.ndarray
    """Within this it cannot be told from 0."""

    @classmethod
    def of(cls, totals: np.ndarray, swing: float) -> "_MeanGrowth":
        """From each run's growth, along the second axis."""
        # A tangent that a map has wiped out has the growth -inf, which is beyond any margin.
        scatter = np.where(np.isneginf(totals), 0, totals).std(axis=1)
        error = _STANDARD_ERRORS * scatter / math.sqrt(totals.shape[1])
        return cls(value=totals.mean(axis=1), sampling_error=error, margin=swing + error)

    @property
    def is_zero(self) -> np.ndarray:
        return np.abs(self.value) <= self.margin

    @property
    def is_positive(self) -> np.ndarray:
        return self.value > np.maximum(self.margin, _CLEAR_GROWTH)

    @property
    def is_negative(self) -> np.ndarray:
        return self.value < -np.maximum(self.margin, _CLEAR_GROWTH)


def classify(system: System, evidence: Evidence) -> np.ndarray:
    """The `Classification` of each orbit.

    Chaos has a tangent that grows throughout. A torus has a neutral tangent beside a flow's own, and all others shrink.
    Neither is an attractor if it conserves volume, which shows only where every tangent was measured.

    Args:
        system: The equations that the orbits follow.
        evidence: What was measured.
    """
    totals = evidence.growth.sum(axis=2)
    tangents = _MeanGrowth.of(totals, evidence.swing)
    volume = _MeanGrowth.of(totals.sum(axis=2), evidence.swing)
    is_whole_spectrum = totals.shape[2] == system.size
    conserves_volume = volume.is_zero & is_whole_spectrum

    is_steady = _is_steady(evidence.growth[..., 0], tangents.sampling_error[:, 0])
    if_growing = _first_that_holds(
        (conserves_volume, Classification.NEUTRAL),
        (~(is_steady | evidence.is_tested_for_leaks), Classification.TRANSIENT),
        (evidence.drift < _MOST_CHAOTIC_DRIFT, Classification.CHAOTIC),
        otherwise=Classification.DRIFTING,
    )

    may_grow = np.any(tangents.value > tangents.margin, axis=1)
    has_all_zeros = is_whole_spectrum | ~tangents.is_zero[:, -1]
    has_further_zero = tangents.is_zero.sum(axis=1) > system.is_autonomous_flow
    is_resolved = (tangents.is_zero | tangents.is_negative).all(axis=1)
    # Where every state is an angle, a torus can fill the whole space, and has nothing to attract.
    may_fill_space = all(system.turns)
    attracts = tangents.is_negative.any(axis=1) | may_fill_space
    if_bounded = _first_that_holds(
        (may_grow, Classification.INCONCLUSIVE),
        (has_all_zeros & ~has_further_zero, Classification.PERIODIC),
        (conserves_volume & (not may_fill_space), Classification.NEUTRAL),
        (~(has_further_zero & is_resolved & attracts), Classification.INCONCLUSIVE),
        (evidence.drift < _MOST_TORUS_DRIFT, Classification.TORUS),
        otherwise=Classification.DRIFTING,
    )

    verdicts = np.where(tangents.is_positive[:, 0], if_growing, if_bounded)
    return np.where(np.isnan(volume.value), Classification.UNMEASURED, verdicts)


def zero_exponents(evidence: Evidence) -> Bool[np.ndarray, "orbit tangent"]:
    """Which tangents neither grow nor shrink."""
    return _MeanGrowth.of(evidence.growth.sum(axis=2), evidence.swing).is_zero


def may_be_torus(evidence: Evidence) -> Bool[np.ndarray, " orbit"]:
    """From the leading tangent alone: for which orbits the others are worth measuring."""
    return zero_exponents(evidence)[:, 0] & (evidence.drift < _MOST_TORUS_DRIFT)


def _is_steady(growth: Float[np.ndarray, "orbit run window"], sampling_error: np.ndarray) -> np.ndarray:
    """Whether a tangent's growth never pauses for long and lasts to the end, as far as the runs agree."""
    by_window = growth.mean(axis=1)
    pace = by_window.mean(axis=1)
    weakest_pair = (by_window[:, 1:] + by_window[:, :-1]).min(axis=1)
    never_pauses = weakest_pair + sampling_error > _LEAST_PAIR_PACE * 2 * pace
    lasts = by_window[:, -1] + sampling_error > _LEAST_FINAL_PACE * pace
    return never_pauses & lasts


def _first_that_holds(*cases: tuple[np.ndarray, Classification], otherwise: Classification) -> np.ndarray:
    conditions = [condition for condition, _ in cases]
    verdicts = [verdict for _, verdict in cases]
    return np.select(conditions, verdicts, otherwise)
