"""The audit of a basin map: some labels are checked without traps, and whatever gave a wrong one is mended."""

import math
from typing import NamedTuple

import numpy as np

from dynsim.core.status import Status
from dynsim.engine.job import Member
from dynsim.multistability.basins.labelling import FIRST_BUDGET, PILOTS, BasinLabeller
from dynsim.multistability.basins.verdicts import Verdict, aperiodic_verdict, periodic_verdict
from dynsim.multistability.finding.aperiodic.sampled_set import SampledSet
from dynsim.multistability.finding.undecided import UndecidedReason
from dynsim.stability.orbits.mesh import ShootingMesh

AUDITED = 4096
"""The members of a map that are audited. If all agree, under 3 in 4,096 labels are wrong, with 95% confidence."""
MOST_CORRECTED = 2
"""If more of a sample's labels prove wrong, all members run again: without the screen, or more accurately."""
_FEWEST_AUDITED = 32
"""Of each attractor's members, so that the trap of a small basin is tested too."""
_MOST_APERIODIC = 256
"""Of the members of a torus or a chaotic attractor, each of which takes a long run."""
_MOST_DIVERGED = 256
"""Of the diverged members, each of which takes a test for running away."""
_STRICTER = 4
"""A trap that has caught a stray has its radius divided by this, or the visits that it asks for multiplied."""
_MOST_VISITS = 3072
"""An aperiodic set that members still leave after so many visits does not attract all its neighbours."""
_AT_LIMIT = 0.99
"""A member that has this share of the limit for divergence was stopped by it. The rest allows for rounding."""
_RUNAWAY_BUDGETS = (FIRST_BUDGET, 8 * FIRST_BUDGET)
"""The steps in which a member may show itself a runaway. Only those that fail the short test get the long one."""


class Audit(NamedTuple):
    """What the audits of a map have come to. Stores keep the fields in this order."""

    confirmed: int
    """The members that were followed all the way onto the attractor of their final label."""
    contradicted: int
    """Those that went elsewhere, so that their labels were corrected, and any trap at fault was shrunk."""


def label_and_audit(labeller: BasinLabeller, audited: int = PILOTS) -> Audit:
    """Label every waiting member and audit about so many, until an audit finds nothing to object to."""
    contradicted = 0
    while True:
        labeller.label_waiting()
        auditor = _Auditor(labeller)
        auditor.check_escapes()
        auditor.check_attractors(audited)
        has_withdrawn = auditor.withdraw_labels()
        contradicted += auditor.strays + auditor.corrected
        if not (auditor.strays or has_withdrawn):
            return Audit(confirmed=auditor.confirmed, contradicted=contradicted)


class _Auditor:
    """One audit, which mends what it finds and keeps count.

    Attributes:
        confirmed: The members that arrived.
        strays: Those that a trap, or the limit for divergence, had caught wrongly.
        corrected: Those whose label a full run did not repeat, as may happen to one from the screen.
    """

    def __init__(self, labeller: BasinLabeller) -> None:
        self.labeller = labeller
        self.finder = labeller.finder
        self.budget = max(labeller.step_budget, FIRST_BUDGET)
        self.confirmed = 0
        self.strays = 0
        self.corrected = 0

    def check_escapes(self) -> None:
        """Raise a lowered limit for divergence if some of the members that passed it do not run away."""
        labeller = self.labeller
        finder = self.finder
        if not finder.escape.is_lowered:
            return
        diverged = labeller.draw(labeller.status == Status.DIVERGED, _MOST_DIVERGED)
        if not diverged.size:
            return

        reports = labeller.reports(diverged, labeller.settings.with_steps(labeller.step_budget))
        z = reports["z"].astype(float)
        sizes = finder.runaways.sizes(z)
        is_at_limit = sizes >= _AT_LIMIT * finder.escape.limits
        suspects = np.flatnonzero(is_at_limit.any(axis=1))
        for steps in _RUNAWAY_BUDGETS:
            if len(suspects):
                members = Member(t=reports["t"][suspects], z=z[suspects])
                suspects = suspects[~finder.runaways.of(members, steps).escapes]

        if len(suspects):
            finder.escape = finder.escape.clear_of(np.where(is_at_limit[suspects], sizes[suspects], 0))
        self.strays += len(suspects)

    def check_attractors(self, audited: int) -> None:
        """Follow about so many members, shared among the attractors as all members are."""
        labeller = self.labeller
        counts = labeller.counts()
        for label in np.flatnonzero(counts).tolist():
            quota = math.ceil(audited * counts[label] / counts.sum())
            members = labeller.draw(labeller.labels == label, max(quota, _FEWEST_AUDITED))
            verdict = self._verdict(label, members)
            self.confirmed += verdict.confirmed
            self.strays += len(verdict.strays)

            if len(verdict.strays):
                self._tighten_traps(label)
            if len(verdict.ends):
                found = self.finder.explore(verdict.ends, FIRST_BUDGET)
                if not found and len(verdict.strays):
                    self.finder.explore_aperiodic(FIRST_BUDGET)

    def withdraw_labels(self) -> bool:
        """Take back the labels of a screen or of traps that have proved wrong. True if there were any."""
        labeller = self.labeller
        decided = np.count_nonzero(labeller.status != Status.UNDECIDED)
        if labeller.screen is not None and self.corrected > MOST_CORRECTED:
            labeller.screen = None
            labeller.forget(labeller.labels >= 0)
        labeller.forget_void_labels()
        return bool(np.count_nonzero(labeller.status != Status.UNDECIDED) < decided)

    def _verdict(self, label: int, members: np.ndarray) -> Verdict:
        verified = self.finder.attractors[label]
        if isinstance(verified.limit, SampledSet):
            return aperiodic_verdict(verified.limit, self._run_to_trap(label, members[:_MOST_APERIODIC]))
        if not verified.traps:
            return Verdict.without_strays(0, self.finder.system.size)
        return periodic_verdict(
            verified,
            self.finder.settings,
            starts=self.labeller.starts(members),
            entries=lambda rows: self._run_to_trap(label, members[rows]),
            budget=self.budget,
        )

    def _run_to_trap(self, label: int, members: np.ndarray) -> np.ndarray:
        """Run members in full, correct the labels that differ, and return where the others enter their trap."""
        labeller = self.labeller
        reports = labeller.reports(members, labeller.settings.with_steps(self.budget))
        differs = (reports["status"] != Status.UNDECIDED) & (reports["label"] != labeller.labels[members])
        labeller.labels[members[differs]] = reports["label"][differs]
        labeller.status[members[differs]] = reports["status"][differs]
        self.corrected += int(np.count_nonzero(differs))

        z = reports["z"].astype(float)
        return z[(reports["label"] == label) & np.isfinite(z).all(axis=1)]

    def _tighten_traps(self, label: int) -> None:
        """Make an attractor's traps harder to enter, since one of them has caught a stray."""
        labeller = self.labeller
        verified = self.finder.attractors[label]
        if isinstance(verified.limit, ShootingMesh):
            self.finder.shrink(label, verified.traps[0].radius / _STRICTER)
        elif labeller.visits < _MOST_VISITS:
            labeller.visits *= _STRICTER
            labeller.forget(labeller.labels == label)
        else:
            self.finder.revise(label, [], UndecidedReason.RIDDLED)
