"""`attractors` and `basins`."""

import dataclasses
import json
from typing import Unpack

import jax
import numpy as np
import xarray as xr

from dynsim.core.ensemble import Ensemble, MembersLike
from dynsim.core.errors import DynsimError
from dynsim.core.model import Model
from dynsim.core.status import Status, trouble
from dynsim.core.verbs import verb
from dynsim.engine.settings import BulkOptions
from dynsim.engine.sources import EnsembleSource
from dynsim.multistability.attractor import APERIODIC, KINDS, Attractor
from dynsim.multistability.basins.audit import AUDITED, Audit
from dynsim.multistability.basins.basin_map import Basins, require_same_members, require_same_starts
from dynsim.multistability.basins.chunked import Surveying, is_audited, joined
from dynsim.multistability.basins.faces import crossed_zero
from dynsim.multistability.basins.known import Given, Known, listed, published
from dynsim.multistability.basins.labelling import BasinLabeller
from dynsim.multistability.basins.marks import marks
from dynsim.multistability.basins.preparation import begun, default_members, nominal, survey_settings, whole_survey
from dynsim.multistability.basins.records import attractor_groups, read_basins
from dynsim.multistability.basins.screening import FEWEST_MEMBERS, SAMPLE
from dynsim.multistability.finding.finder import AttractorFinder
from dynsim.multistability.finding.undecided import UndecidedReason, explained
from dynsim.multistability.finding.verification import VerifiedAttractor
from dynsim.runs.identity import function_digest
from dynsim.runs.provenance import Attributes, model_attributes
from dynsim.runs.run import Run, is_divided, statuses
from dynsim.runs.work import STATUS, Arrays, Call, ChunkResult, Column, Note, Work

_COLUMNS = {"labels": Column(np.int32), "status": STATUS}


@verb
def attractors(model: Model, members: MembersLike | None = None, **options: Unpack[BulkOptions]) -> list[Attractor]:
    """The attractors that `members` reach: by default, 4,096 starts in the model's `box`.

    Equilibria come first, then cycles by rising period, tori and chaos. Starts that reach none are counted in
    a warning.
    """
    ensemble = Ensemble(model, default_members(model) if members is None else members)
    return _Mapping("attractors", ensemble, options, [], None).result().attractors


@verb
def basins(
    model: Model,
    members: MembersLike,
    *,
    attractors: Known | None = None,
    resume: Basins | None = None,
    **options: Unpack[BulkOptions],
) -> Basins:
    """Find the attractors that `members` reach, and label each member with its own.

    Every member is integrated until it enters a trap: a region at an attractor that has been tested to
    converge to it. A member that enters none is never given a label. A sample is then audited: followed all the way
    onto its attractors, without the traps. A large map of a flow is first screened in
    float32, unless you give `solver`, `rtol`, `atol` or `precision`.

    `attractors` that you already have come first in the result, in their order, reached or not. `resume`
    takes an earlier result for the same members and runs only its undecided ones, by default for eight times
    as many steps.
    """
    ensemble = Ensemble(model, members)
    if resume is not None:
        _check_resumable(ensemble, resume, attractors)
        options["max_steps"] = options.get("max_steps") or 8 * int(resume.attrs["max_steps"])
    return _Mapping("basins", ensemble, options, listed(resume or attractors), resume).result()


class _Mapping:
    """One call's basin map. It is surveyed whole, unless a store or a cluster calls for chunks."""

    def __init__(
        self, verb: str, ensemble: Ensemble, options: BulkOptions, given: list[Given], resume: Basins | None
    ) -> None:
        self.verb = verb
        self.options = options
        self.given = given
        self.ensemble = ensemble.keeping_signs()
        self.settings = survey_settings(verb, ensemble, options, known=BulkOptions)
        earlier = None if resume is None else (resume.labels.values.ravel(), resume.status.values.ravel())
        self.earlier = earlier if resume is not None and _labels_hold(resume) else None
        """The labels and statuses that are kept."""
        self._is_resumed = resume is not None
        self._is_chosen = any(options.get(name) is not None for name in ("solver", "rtol", "atol", "precision"))
        """A user who chooses the accuracy gets just that, for every member."""
        self.is_map = verb == "basins" or is_divided(options)
        """Whether more than the attractors is wanted or kept."""
        arguments = {"attractors": [item.points for item in given], "resume": earlier} | (
            {"rtol": "automatic"} if self._may_screen() else {}
        )
        call = Call(
            verb=verb,
            ensemble=self.ensemble,
            settings=nominal(ensemble, self.settings),
            arguments=arguments,
            fewest=4096,
            divisible=is_divided(options),
        )
        self.run = Run(call, options, _COLUMNS)

    def result(self) -> Basins:
        found = None
        if not self.run.is_finished:
            found = self._in_chunks() if is_divided(self.options) else self._whole()
        result = read_basins(self.run.result())
        return result if found is None else dataclasses.replace(result, attractors=found)

    def _whole(self) -> list[Attractor]:
        labeller = whole_survey(self.ensemble, self.settings, self.given)
        if self.earlier is not None:
            labeller.labels[:], labeller.status[:] = self.earlier
            labeller.choice = labeller.finder.propagator.choice
        if self._may_screen():
            pilots = self._pilots(labeller.finder)
            labeller.needed = pilots.needed
            labeller.screen = pilots.screen
            labeller.choice = pilots.choice
        if screened := labeller.prescreen():
            labeller.sweep()
        (labeller.run if self._is_chosen else labeller.run_accurately)(AUDITED)
        note = {
            "audit": labeller.audit,
            "rtol": labeller.settings.rtol,
            "screened": screened if labeller.screen else 0,
            "crossed_zero": crossed_zero(labeller),
            "rechecked": labeller.recheck() if self.is_map else (0, 0),
        }
        finds, order = _in_order(labeller.finder.finds, labeller.counts(), len(self.given))
        piece = ChunkResult(
            arrays={"labels": order[labeller.labels], "status": labeller.status}, choice=labeller.choice, note=note
        )
        notes = self.run.fill(Work(label="", columns=_COLUMNS, compute=lambda members, advance: piece))
        return self._finish(labeller.finder, finds, notes, notes, labeller.open_gaps())

    def _in_chunks(self) -> list[Attractor]:
        ensemble = self.ensemble
        finder = begun(self.ensemble, self.settings, self.given)
        with self.run as run:
            pilots = self._pilots(finder)
            notes = run.draft(
                Work(
                    label="Mapping basins",
                    columns=_COLUMNS,
                    compute=Surveying(
                        ensemble=ensemble, pilots=pilots, earlier=self.earlier, may_tighten=not self._is_chosen
                    ),
                ),
                is_audited,
            )
            whole = joined(pilots, notes, len(self.given))
            finds, order = _in_order(whole.labeller.finder.finds, whole.counts, len(self.given))

            def relabelled(number: int, arrays: Arrays) -> Arrays:
                first = run.tiling.members(number).start
                return whole.relabelled(number, arrays, order, lambda at: EnsembleSource(ensemble, first + at))

            return self._finish(finder, finds, notes, run.revise(_COLUMNS, relabelled), whole.gaps)

    def _may_screen(self) -> bool:
        return self.ensemble.count >= FEWEST_MEMBERS and not (
            self._is_chosen or self._is_resumed or self.ensemble.system.is_map
        )

    def _pilots(self, finder: AttractorFinder) -> BasinLabeller:
        ensemble = self.ensemble
        among = ensemble.count if self.earlier is None else np.flatnonzero(self.earlier[1] == Status.UNDECIDED)
        pilots = BasinLabeller.of_pilots(finder, ensemble, among)
        if self._may_screen():
            pilots.calibrate(
                EnsembleSource(ensemble, np.random.default_rng(1).choice(ensemble.count, SAMPLE, replace=False))
            )
        return pilots

    def _finish(
        self,
        finder: AttractorFinder,
        finds: list[VerifiedAttractor],
        notes: list[Note],
        final: list[Note],
        gaps: set[UndecidedReason],
    ) -> list[Attractor]:
        """`notes` are those of the surveys, and `final` those of the result's chunks."""
        counts = statuses(final)
        reason = explained(gaps) if counts[Status.UNDECIDED] else ""
        settings = finder.member_settings
        loosest = max(note["rtol"] for note in notes)
        settings = settings.tightened(settings.rtol / loosest) if loosest < settings.rtol else settings
        attributes = self.run.attributes(notes, settings=settings)
        if self.is_map:
            audit = Audit(*np.sum([note["audit"] for note in notes], axis=0).tolist())
            attributes |= {"labels_audited": audit.confirmed, "labels_contradicted": audit.contradicted}
            attributes |= _function(self.ensemble)
            rechecked, changed = np.sum([note["rechecked"] for note in notes], axis=0).tolist()
            attributes |= {"labels_rechecked": rechecked, "labels_changed": changed} | _starts(self.ensemble)
            attributes["labels_screened"] = sum(note["screened"] for note in notes)
        found = [published(f, attributes, n) for f, n in zip(finds, _numbers(self.given, len(finds)), strict=True)]
        places = [marks(self.ensemble, find) if self.is_map else np.empty((0, 0)) for find in finds]
        advice = ". To give them more time, call ds.basins again with resume=result"
        advice *= self.verb == "basins" and not (gaps and gaps <= {UndecidedReason.INVADABLE, UndecidedReason.SADDLE})
        shown_by = {"shown_by": "ds.basins shows"} if self.verb == "attractors" else {}
        summary = f"{trouble(counts, reason + advice, **shown_by)} {self.run.failure(final)}".strip()
        warnings = [summary, *dict.fromkeys(note["crossed_zero"] for note in notes)]
        rest = xr.Dataset(attrs=attributes | {"undecided_reason": reason})
        self.run.finish(rest, warnings, "basins", attractor_groups(found, places))
        return found


def _check_resumable(ensemble: Ensemble, earlier: object, attractors: object) -> None:
    if not isinstance(earlier, Basins):
        raise DynsimError(f"`resume` takes an earlier result of ds.basins, but is a {type(earlier).__name__}.")
    if attractors is not None:
        raise DynsimError("`resume` brings its own attractors. Leave out `attractors`.")
    now = model_attributes("basins", ensemble.model) | _starts(ensemble) | _function(ensemble)
    # Only the trace shows a changed global, and only the same JAX traces alike.
    function = "model_digest" if _labels_hold(earlier) else "model_source"
    words = {"model": "name", "model_options": "options", "params": "parameters", "fixed": "fixed starts"}
    for name, what in (words | {function: "function, or in a value that it reads"}).items():
        if earlier.attrs.get(name, now[name]) != now[name] and "unavailable" not in (earlier.attrs[name], now[name]):
            raise DynsimError(f"The result to resume differs from this model in its {what}. Leave out `resume`.")
    members = xr.DataArray(np.empty(ensemble.shape, np.int8), ensemble.coordinates(), tuple(ensemble.sizes))
    require_same_members(earlier.labels, members, "The result to resume and this call")
    require_same_starts(earlier.attrs, now, "The result to resume and this call")


def _labels_hold(earlier: Basins) -> bool:
    """Whether the labels were audited, and are sure to be this function's if its digest is the same."""
    return "labels_audited" in earlier.attrs and earlier.attrs.get("jax_version") == jax.__version__


def _function(ensemble: Ensemble) -> Attributes:
    return {"model_digest": function_digest(ensemble), "jax_version": jax.__version__}


def _starts(ensemble: Ensemble) -> Attributes:
    """As JSON: the coordinates that all starts share, and a few whole starts, which tell one chart from another."""
    shared = {name: value.tolist() for name, value in ensemble.fixed.items() if name not in ensemble.model.params}
    some = ensemble.take((np.arange(1, 9) * 0.618034 % 1 * ensemble.count).astype(int))[0]
    return {"fixed": json.dumps(shared, ensure_ascii=False, sort_keys=True), "some_starts": json.dumps(some.tolist())}


def _in_order(
    finds: list[VerifiedAttractor], counts: np.ndarray, given: int
) -> tuple[list[VerifiedAttractor], np.ndarray]:
    """The `given` finds and then those that were reached; and each find's place among them, followed by -1."""
    reached = [index for index in range(given, len(finds)) if counts[index]]
    order = [*range(given), *sorted(reached, key=lambda index: rank(finds[index].attractor))]
    places = np.full(len(finds) + 1, -1, np.int32)
    places[order] = np.arange(len(order))
    return [finds[index] for index in order], places


def _numbers(given: list[Given], count: int) -> list[int]:
    """Given attractors keep their numbers, and so their colours. The others get unused ones."""
    own = [item.number if isinstance(item, Attractor) else None for item in given]
    own = [None if number in own[:index] else number for index, number in enumerate(own)]
    unused = iter(range(max((number + 1 for number in own if number is not None), default=0), 2**31))
    return [next(unused) if number is None else number for number in own + [None] * (count - len(own))]


def rank(attractor: Attractor) -> list[float]:
    """An order that depends on the attractors alone, not on which was found first."""
    mean = attractor.points.mean(axis=0)
    kind = KINDS.index(attractor.kind)
    if attractor.kind in APERIODIC:
        # A mean over a sample is rough, and its noise must not decide between mirror images.
        grain = 2 ** np.ceil(np.log2(np.ptp(attractor.points, axis=0) / 16 + 1e-6 * np.abs(attractor.points).max()))
        return [kind, *(np.round(mean / grain) * grain), *mean]
    mean = np.where(np.abs(mean) < 1e-6 * np.abs(attractor.points).max(), 0, mean)
    return [kind, float(f"{attractor.period or 0:.6g}"), *(float(f"{value:.3g}") for value in mean), *mean]
