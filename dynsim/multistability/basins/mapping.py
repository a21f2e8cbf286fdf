"""The run that makes a basin map: pilots, then chunks, then joining those. A map in memory is a run of one chunk."""

import dataclasses

import numpy as np
import xarray as xr

from dynsim.core.ensemble import Ensemble
from dynsim.core.messages import call_of, either, sentences
from dynsim.core.status import Status, trouble
from dynsim.engine.settings import BulkOptions
from dynsim.engine.sources import EnsembleSource
from dynsim.multistability.attractor import Attractor
from dynsim.multistability.basins import screening
from dynsim.multistability.basins.audit import Audit
from dynsim.multistability.basins.basin_map import Basins
from dynsim.multistability.basins.chunked import ChunkLabelling, chunk_source, is_audited
from dynsim.multistability.basins.joining import Joined, handed_over, joined
from dynsim.multistability.basins.known import Given, published
from dynsim.multistability.basins.labelling import BasinLabeller
from dynsim.multistability.basins.marks import marks
from dynsim.multistability.basins.ordering import colour_numbers, labels_in_order, result_order
from dynsim.multistability.basins.preparation import (
    finder_for,
    labelling_settings,
    recorded_settings,
    require_memory_for_labels,
)
from dynsim.multistability.basins.records import attractor_groups, read_basins
from dynsim.multistability.basins.resuming import EarlierLabels, function_attributes, labels_hold, start_attributes
from dynsim.multistability.basins.tolerance import Recheck
from dynsim.multistability.finding.finder import AttractorFinder
from dynsim.multistability.finding.undecided import UndecidedReason, explained
from dynsim.runs.chunking import is_divided
from dynsim.runs.provenance import Attributes
from dynsim.runs.run import Run, statuses
from dynsim.runs.work import STATUS, Arrays, Call, Column, Note, Work

_COLUMNS = {"labels": Column(np.int32), "status": STATUS}
_ACCURACY_OPTIONS = ("solver", "rtol", "atol", "precision")
"""A user who gives any of these gets just that accuracy, for every member."""
_FEWEST_IN_A_CHUNK = 4096
"""Each chunk has pilots, an audit and a comparison of tolerances of its own, which fewer members would not repay."""
_BEYOND_HELP = frozenset({UndecidedReason.INVADABLE, UndecidedReason.SADDLE})
"""Members that are undecided for these reasons gain nothing from more time."""
_HOW_TO_RESUME = either(
    python="call ds.basins again with resume=result",
    shell="save the result with -o FILE.nc and run again with --resume FILE.nc",
)


class BasinRun:
    """One call's basin map. Making it checks the options and any store, and `result` does the work.

    Args:
        verb: "basins", or "attractors" if the caller wants only those.
        ensemble: The members.
        options: As the user gave them.
        given: Attractors that come first in the result.
        resume: An earlier map of the same members, whose labels are kept if they hold.
    """

    def __init__(
        self, verb: str, ensemble: Ensemble, options: BulkOptions, *, given: list[Given], resume: Basins | None
    ) -> None:
        self.verb = verb
        self.given = given
        self.ensemble = ensemble.keeping_signs()
        self.settings = labelling_settings(verb, ensemble, options, known=BulkOptions)
        self.is_whole = not is_divided(options)
        """Whether the map is one chunk, which stays in this process's memory."""
        self.keeps_labels = verb == "basins" or not self.is_whole
        """Whether more than the attractors is wanted or stored."""

        self.may_tighten = all(options.get(name) is None for name in _ACCURACY_OPTIONS)
        is_large_flow = self.ensemble.count >= screening.FEWEST_MEMBERS and not self.ensemble.system.is_map
        self.may_screen = is_large_flow and self.may_tighten and resume is None
        earlier = None if resume is None else EarlierLabels.of(resume)
        self.earlier = earlier if resume is not None and labels_hold(resume) else None

        arguments: dict[str, object] = {"attractors": [item.points for item in given], "resume": earlier}
        if self.may_screen:
            arguments["rtol"] = "automatic"
        call = Call(
            verb=verb,
            ensemble=self.ensemble,
            settings=recorded_settings(ensemble, self.settings),
            arguments=arguments,
            fewest=_FEWEST_IN_A_CHUNK,
            divisible=not self.is_whole,
        )
        self.run = Run(call, options, _COLUMNS)

    def result(self) -> Basins:
        if self.run.is_finished:
            return read_basins(self.run.result())
        attractors = self._compute()
        # These carry their traps, which those that are read back do not.
        return dataclasses.replace(read_basins(self.run.result()), attractors=attractors)

    def _compute(self) -> list[Attractor]:
        if self.is_whole:
            require_memory_for_labels(self.ensemble)
        finder = finder_for(self.ensemble, self.settings, self.given)
        with self.run as run:
            pilots = self._pilots(finder)
            drafts = run.draft(self._work(pilots), is_audited)
            found = handed_over(drafts) or joined(pilots, drafts, len(self.given))
            order = result_order(found.labeller.finder.attractors, found.counts, len(self.given))
            final_labels = labels_in_order(order, len(found.counts))

            def relabelled(number: int, arrays: Arrays) -> Arrays:
                source = chunk_source(self.ensemble, run.tiling.members(number))
                return found.relabelled(number, arrays, final_labels, source)

            revised = run.revise(_COLUMNS, relabelled)
            return self._finish(found, order, drafts, revised)

    def _pilots(self, finder: AttractorFinder) -> BasinLabeller:
        """What every chunk starts from. A sole chunk needs pilots beforehand only to calibrate a screen."""
        ensemble = self.ensemble
        if self.is_whole and not self.may_screen:
            return BasinLabeller.without_members(finder)

        among = ensemble.count if self.earlier is None else np.flatnonzero(self.earlier.status == Status.UNDECIDED)
        pilots = BasinLabeller.of_pilots(finder, ensemble, among)
        if self.may_screen:
            sample = np.random.default_rng(1).choice(ensemble.count, screening.SAMPLE, replace=False)
            pilots.calibrate_screen(EnsembleSource(ensemble, sample))
        return pilots

    def _work(self, pilots: BasinLabeller) -> Work:
        labelling = ChunkLabelling(
            ensemble=self.ensemble,
            pilots=pilots,
            earlier=self.earlier,
            may_tighten=self.may_tighten,
            rechecks=self.keeps_labels,
            is_whole=self.is_whole,
        )
        return Work(label="" if self.is_whole else "Mapping basins", columns=_COLUMNS, compute=labelling)

    def _finish(self, found: Joined, order: list[int], drafts: list[Note], revised: list[Note]) -> list[Attractor]:
        """Complete the run's result, and return its attractors.

        Args:
            found: What the chunks have found together.
            order: The indices of the attractors that the result shows.
            drafts: The notes of the chunks as they were labelled.
            revised: Those of the result's chunks.
        """
        finder = found.labeller.finder
        attributes = self._attributes(finder, drafts)
        attractors = []
        all_marks = []
        for index, number in zip(order, colour_numbers(self.given, len(order)), strict=True):
            verified = finder.attractors[index]
            attractors.append(published(verified, attributes, number))
            all_marks.append(marks(self.ensemble, verified) if self.keeps_labels else np.empty((0, 0)))

        counts = statuses(revised)
        reason = explained(found.undecided_reasons) if counts[Status.UNDECIDED] else ""
        summary = sentences(self._trouble(counts, reason, found.undecided_reasons), self.run.failure(revised))
        warnings = [summary, *dict.fromkeys(note["crossed_zero"] for note in drafts)]
        root = xr.Dataset(attrs=attributes | {"undecided_reason": str(reason)})
        self.run.finish(root, warnings, "basins", attractor_groups(attractors, all_marks))
        return attractors

    def _attributes(self, finder: AttractorFinder, drafts: list[Note]) -> Attributes:
        settings = finder.member_settings
        loosest = max(note["rtol"] for note in drafts)
        if loosest < settings.rtol:
            settings = settings.tightened(settings.rtol / loosest)
        attributes = self.run.attributes(drafts, settings=settings)
        if not self.keeps_labels:
            return attributes

        audit = Audit._make(_totals(drafts, "audit"))
        recheck = Recheck._make(_totals(drafts, "rechecked"))
        return {
            **attributes,
            "labels_audited": audit.confirmed,
            "labels_contradicted": audit.contradicted,
            **function_attributes(self.ensemble),
            "labels_rechecked": recheck.rechecked,
            "labels_changed": recheck.changed,
            **start_attributes(self.ensemble),
            "labels_screened": sum(note["screened"] for note in drafts),
        }

    def _trouble(self, counts: np.ndarray, reason: str, reasons: set[UndecidedReason]) -> str:
        """The warning for so many members of each status. `reason` puts the undecided ones' `reasons` in words."""
        if self.verb == "attractors":
            return trouble(counts, reason, shown_by=call_of("basins") + " shows")
        if reasons and reasons <= _BEYOND_HELP:
            return trouble(counts, reason)
        return trouble(counts, reason + ". To give them more time, " + _HOW_TO_RESUME)


def _totals(notes: list[Note], key: str) -> list[int]:
    return np.sum([note[key] for note in notes], axis=0).tolist()
