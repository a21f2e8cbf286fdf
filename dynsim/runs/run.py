"""A call of a bulk verb, run chunk by chunk in memory or into a store."""

import functools
import logging
import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from types import TracebackType
from typing import Self

import numpy as np
import xarray as xr

from dynsim.core.errors import DynsimError, warn
from dynsim.core.messages import Message, from_json, option, sentences, to_json
from dynsim.core.paths import PathLike
from dynsim.core.room import require_disk, require_memory, require_memory_or_store
from dynsim.core.status import Status, trouble
from dynsim.core.tiling import Tiling
from dynsim.engine.progress import progress_bar
from dynsim.engine.selection import EngineChoice
from dynsim.engine.settings import Placement, Settings
from dynsim.runs.chunking import tiling_for
from dynsim.runs.failures import failure_place
from dynsim.runs.identity import Facts, facts_of, require_same_functions
from dynsim.runs.in_memory import InMemory
from dynsim.runs.provenance import Attributes, model_attributes, provenance
from dynsim.runs.stages import RunStage, status_note
from dynsim.runs.work import CHUNKS, DRAFTS, Arrays, Call, Column, Groups, Note, ResultSink, Work

_LOG = logging.getLogger("dynsim")
_ASK_FOR_LESS = "Ask for fewer members, or for less of each"

_COPIES_OF_A_CHUNK = 3
"""In memory on the way to a store: the chunk that is being computed, the one before it, and that one's encoding."""


class Run:
    """The chunks of one call, from their computation to the finished result.

    Making one checks the options and any existing store, and writes nothing. Unless it `is_finished`, enter it, make
    the chunks with `fill`, or with `draft` and then `revise`, and `finish` it. Then ask for its `result`.

    In memory, a run of one chunk starts no thread of its own, and its result holds the very arrays that were computed
    if they have their columns' types.

    Args:
        call: Everything that the result depends on.
        options: Where to compute it and to keep it.
        columns: The result's variables, as far as they are known, for sizing the chunks.
    """

    def __init__(self, call: Call, options: Placement, columns: Mapping[str, Column]) -> None:
        self.call = call
        self.path = options.get("store")
        self.client = options.get("client")
        if self.client is not None:
            from dynsim.runs import cluster

            cluster.checked_client(self.client)

        self.sink: ResultSink = InMemory(call, tiling_for(call, options, _member_bytes(columns)))
        self._exits = ExitStack()
        self._columns = dict[str, Column]()
        self._final_note: Note | None = None
        self._require_room(columns)
        if self.path is not None:
            self._look_for_store(self.path, columns, has_chunk_size=options.get("chunk_size") is not None)

    def __enter__(self) -> Self:
        if self.path is not None and not self.is_finished:
            from dynsim.runs.in_store import InStore
            from dynsim.runs.store import claimed

            store = self._exits.enter_context(claimed(self.path, self._facts, self.tiling))
            self.sink = InStore(self.call, store)
            self._final_note = store.final_note()
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, traceback: TracebackType | None
    ) -> None:
        self._exits.__exit__(kind, error, traceback)

    @property
    def tiling(self) -> Tiling:
        """The chunks. A store keeps those that it began with."""
        return self.sink.tiling

    @property
    def is_finished(self) -> bool:
        return self._final_note is not None

    def fill(self, work: Work) -> list[Note]:
        """Compute the chunks of the result that are missing, and return the notes of all."""
        self._require_room(work.columns)
        self._columns = work.columns
        return self._stage(CHUNKS, work)

    def draft(self, work: Work, is_current: Callable[[Note], bool] = bool) -> list[Note]:
        """The same for a first stage, whose arrays are no part of the result.

        Args:
            work: How to compute a draft.
            is_current: Whether a stored draft, known by its note, may be kept. Otherwise it is computed again.
        """
        return self._stage(DRAFTS, work, is_current)

    def drafted(self, number: int) -> Arrays:
        """The arrays of one chunk's draft, until that chunk is revised."""
        return self.sink.draft(number)

    def revise(self, columns: dict[str, Column], revised: Callable[[int, Arrays], Arrays]) -> list[Note]:
        """Make every chunk of the result from its draft, and return their notes.

        Args:
            columns: The result's variables.
            revised: A chunk's arrays, from its number and its draft.
        """
        self._columns = columns
        notes = []
        for number in range(len(self.tiling)):
            arrays = revised(number, self.sink.draft(number))
            note = status_note(arrays, self.tiling.members(number))
            self.sink.keep(CHUNKS, number, columns, arrays, note)
            notes.append(note)
        return notes

    def attributes(
        self, notes: list[Note], varying: list[str] | None = None, settings: Settings | None = None
    ) -> Attributes:
        """How the result was made.

        Args:
            notes: Those of the chunks, which name the engines.
            varying: The parameters that have no one value. By default, those that vary among the members.
            settings: Those that the members ran with, if the call's left something open.
        """
        call = self.call
        varying = call.ensemble.varying if varying is None else varying
        if call.settings is None:
            return model_attributes(call.verb, call.ensemble.model, varying)
        return provenance(call.verb, call.ensemble.model, settings or call.settings, _joint_choice(notes), varying)

    def finish(
        self, rest: xr.Dataset, warnings: Sequence[str], layout: str = "dataset", groups: Groups | None = None
    ) -> None:
        """Complete the result.

        Args:
            rest: The attributes, and whatever does not lie along the members.
            warnings: What `result` is to warn of. Messages keep their parts, and empty ones are left out.
            layout: The kind of result, as docs/format.md names it.
            groups: Further datasets, by their paths.
        """
        given = [message for message in warnings if message]
        note = {
            "layout": layout,
            "warnings": [str(message) for message in given],
            "warning_parts": [to_json(message) for message in given],
        }
        self.sink.finish(self._columns, rest, groups or {}, note)
        self._final_note = note

    def trouble(self, notes: list[Note], advice: str) -> Message:
        """The warning about the members' statuses, or an empty one. `advice` is for the undecided."""
        counts = statuses(notes)
        has_fixed_steps = self.call.settings is not None and self.call.settings.dt is not None
        went_wrong = counts[[Status.DIVERGED, Status.FAILED]].any()
        hint = (
            Message("A ", option("dt"), " that is too long can cause that.") if has_fixed_steps and went_wrong else ""
        )
        return sentences(trouble(counts, advice), self.failure(notes), hint)

    def failure(self, notes: list[Note]) -> str:
        """A sentence on where the first member that failed did so. Empty if none did."""
        call = self.call
        failed = [note["first_failed"] for note in notes if "first_failed" in note]
        if not failed or call.settings is None:
            return ""

        first = np.array(failed[:1])
        if call.take is None:
            starts, params = call.ensemble.take(first)
            z = call.ensemble.system.to_coordinates(starts)
        else:
            z, params = call.take(first)
        return failure_place(call.ensemble, call.settings, z, params, call.span)

    def result(self) -> Groups:
        """The datasets by group, with the run's warnings. A finished store gives those again."""
        note = self._final_note
        assert note is not None
        # The first release stored only the plain texts.
        warnings = note.get("warning_parts") or note["warnings"]
        for parts in warnings:
            warn(from_json(parts))
        return self.sink.groups()

    @functools.cached_property
    def _facts(self) -> Facts:
        return facts_of(self.call)

    def _look_for_store(self, path: PathLike, columns: Mapping[str, Column], *, has_chunk_size: bool) -> None:
        """Take up the store that this call has begun, or else check that there is room for a new one."""
        from dynsim.runs.in_store import InStore  # Zarr is slow to import
        from dynsim.runs.store import Store

        store = Store.found(path, self._facts)
        if store is None:
            require_disk(path, self._result_bytes(columns), f"{_ASK_FOR_LESS}, or put the store on a larger disk.")
            return
        if has_chunk_size and store.tiling != self.tiling:
            raise DynsimError(
                f"'{path}' has chunks of {math.prod(store.tiling.chunk):,} members, and is left as it was.",
                remedy=Message(
                    "Leave out ", option("chunk_size"), " to resume it, or delete it to start afresh with the new size."
                ),
            )

        self.sink = InStore(self.call, store)
        self._final_note = store.final_note()
        if self.is_finished:
            _LOG.info("'%s' is finished, so nothing is computed.", path)

    def _result_bytes(self, columns: Mapping[str, Column]) -> float:
        return _member_bytes(columns) * float(math.prod(self.tiling.shape)) + self.call.ensemble.coordinate_bytes

    def _require_room(self, columns: Mapping[str, Column]) -> None:
        if self.path is None:
            require_memory_or_store(self._result_bytes(columns), _ASK_FOR_LESS)
        else:
            chunk_bytes = _member_bytes(columns) * math.prod(self.tiling.chunk)
            remedy = Message(_ASK_FOR_LESS, ", or lower ", option("chunk_size"), ".")
            require_memory(_COPIES_OF_A_CHUNK * chunk_bytes, remedy)

    def _stage(self, name: str, work: Work, is_current: Callable[[Note], bool] = bool) -> list[Note]:
        tiling = self.tiling
        numbers = range(len(tiling))
        receipts = {number: self.sink.receipt(name, number) for number in numbers}
        notes = {number: note for number, note in receipts.items() if note is not None and is_current(note)}
        missing = [number for number in numbers if number not in notes]
        if notes:
            _LOG.info("Resuming '%s': %d of %d chunks are done.", self.path, len(notes), len(tiling))

        shown = bool(work.label and self.call.settings and self.call.settings.progress)
        with progress_bar(work.label, math.prod(tiling.shape), shown=shown) as advance:
            advance(sum(len(tiling.members(number)) for number in notes))
            notes |= self._computed(RunStage(name=name, work=work, sink=self.sink, advance=advance), missing)
        return [notes[number] for number in numbers]

    def _computed(self, stage: RunStage, numbers: list[int]) -> dict[int, Note]:
        if not numbers:
            return {}
        if self.client is not None:
            check = functools.partial(require_same_functions, self.call, self._facts)
            return stage.on_cluster(numbers, self.client, check)
        if self.path is None and len(numbers) == 1:
            return stage.in_turn(numbers)
        return stage.overlapped(numbers)


def run_whole(call: Call, options: Placement, work: Work, rest: xr.Dataset, advice: str) -> xr.Dataset:
    """The result of a verb with one stage.

    Args:
        call: Everything that the result depends on.
        options: Where to compute it and to keep it.
        work: How to compute a chunk.
        rest: The verb's own attributes, and whatever does not lie along the members.
        advice: What to do about undecided members.
    """
    run = Run(call, options, work.columns)
    if not run.is_finished:
        call.ensemble.check_starts(call.span)

    with run:
        # Another process may have finished the store before this one claimed it.
        if not run.is_finished:
            notes = run.fill(work)
            varying = None if call.axis is None else list(call.sizes)
            attributes = run.attributes(notes, varying) | rest.attrs
            run.finish(rest.drop_attrs(deep=False).assign_attrs(attributes), [run.trouble(notes, advice)])
    return run.result()["/"]


def statuses(notes: list[Note]) -> np.ndarray:
    """How many members have each status."""
    return np.sum([note["statuses"] for note in notes], axis=0)


def _joint_choice(notes: list[Note]) -> EngineChoice:
    """The chunks of a run may have gone to different engines, as on a cluster of unlike machines."""
    choices = [EngineChoice(*note["choice"]) for note in notes]
    engines = sorted({choice.engine for choice in choices})
    reasons = dict.fromkeys(choice.reason for choice in choices)
    return EngineChoice(engine=" and ".join(engines), reason="; ".join(reasons))


def _member_bytes(columns: Mapping[str, Column]) -> int:
    return sum(column.nbytes for column in columns.values())
