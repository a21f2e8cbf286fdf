"""Whether a map's labels depend on the solver's tolerance, and labelling more accurately where that helps.

A step can jump a narrow well, which a tighter tolerance mends. Chaotic transients and fractal boundaries make a label
depend on errors within any tolerance, which can only be reported. One sample, run again, serves for both.
"""

from typing import NamedTuple

import numpy as np

from dynsim.multistability.basins.audit import MOST_CORRECTED, Audit, label_and_audit
from dynsim.multistability.basins.labelling import BasinLabeller

RECHECKED = 1000
"""The members of a map whose changes of label are reported: enough to show a share of a few in a thousand."""
_TIGHTER = 100
"""The factor between two tolerances that are compared. The printed result calls it a hundredth."""
_MOST_TIGHTENINGS = 2
"""Each runs the whole map again. Two take the default `rtol` to 1e-12, which leaves little room to compare."""
_FEWEST_COMPARED = 512
"""However small a chunk's share of the audit, since a handful of changed labels has to decide."""
_COMPARISON_BUDGET = 8
"""The multiple of the map's steps that a compared member gets, so that shorter steps do not leave it undecided."""
_TIGHTENED_BUDGET = 2
"""The factor on the steps of a tightened map. At the default solver's order, 100^(1/8) is 1.8."""
_LEAST_REPEATED = 0.8
"""The share of the changed labels that a still tighter run must repeat. By chance, about half would be, or fewer."""


class Recheck(NamedTuple):
    """Of a sample at a hundredth of the map's final tolerance. Stores keep the fields in this order."""

    rechecked: int
    changed: int


class _Comparison(NamedTuple):
    """Labelled members, in random order, that have run again more accurately."""

    members: np.ndarray
    tighter_labels: np.ndarray
    has_changed: np.ndarray

    def of_first(self, count: int) -> Recheck:
        has_changed = self.has_changed[:count]
        return Recheck(rechecked=len(has_changed), changed=int(np.count_nonzero(has_changed)))


def label_and_recheck(
    labeller: BasinLabeller, *, audited: int, rechecked: int, may_tighten: bool
) -> tuple[Audit, Recheck]:
    """Label and audit every waiting member, and see how many labels change at a tighter tolerance.

    Args:
        labeller: Its settings become the tighter ones if those mend labels.
        audited: About how many members to audit.
        rechecked: How many to report on. No more than `audited`.
        may_tighten: Whether to label all members again for as long as a tighter tolerance mends labels.
    """
    audit = label_and_audit(labeller, audited)
    for _ in range(_MOST_TIGHTENINGS if may_tighten else 0):
        comparison = _compare(labeller, max(audited, _FEWEST_COMPARED))
        if not _accuracy_mends(labeller, comparison):
            return audit, comparison.of_first(rechecked)
        _start_again_tighter(labeller)
        latest = label_and_audit(labeller, audited)
        audit = Audit(confirmed=latest.confirmed, contradicted=audit.contradicted + latest.contradicted)
    return audit, _compare(labeller, rechecked).of_first(rechecked)


def _compare(labeller: BasinLabeller, count: int) -> _Comparison:
    """A map's iterates have no tolerance, so none of its members is compared."""
    has_tolerance = not labeller.finder.system.is_map
    members = labeller.draw(labeller.labels >= 0, count) if has_tolerance and count else np.zeros(0, int)
    labels = labeller.labels[members]
    tighter_labels = _tighter_labels(labeller, members, _TIGHTER) if members.size else labels
    has_changed = (tighter_labels != labels) & (tighter_labels >= 0)
    return _Comparison(members=members, tighter_labels=tighter_labels, has_changed=has_changed)


def _accuracy_mends(labeller: BasinLabeller, comparison: _Comparison) -> bool:
    """Whether labels have changed, and mostly stay so at a tolerance that is as much tighter again.

    After a chaotic transient they change at random each time, and no tolerance would settle them.
    """
    has_changed = comparison.has_changed
    if np.count_nonzero(has_changed) <= MOST_CORRECTED:
        return False
    tightest_labels = _tighter_labels(labeller, comparison.members[has_changed], _TIGHTER**2)
    return bool(np.mean(tightest_labels == comparison.tighter_labels[has_changed]) > _LEAST_REPEATED)


def _tighter_labels(labeller: BasinLabeller, members: np.ndarray, factor: float) -> np.ndarray:
    settings = labeller.settings.tightened(factor).with_steps(_COMPARISON_BUDGET * labeller.step_budget)
    return labeller.reports(members, settings)["label"]


def _start_again_tighter(labeller: BasinLabeller) -> None:
    labeller.settings = labeller.settings.tightened(_TIGHTER)
    labeller.screen = None
    labeller.step_budget = int(min(_TIGHTENED_BUDGET * labeller.step_budget, labeller.settings.max_steps))
    labeller.forget(labeller.labels >= 0)
