"""The scheduler that the bulk verbs share."""

import functools
import logging
import math
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from typing import Self

import numpy as np
import xarray as xr

from dynsim.core.checks import whole_number
from dynsim.core.errors import DynsimError, warn
from dynsim.core.messages import option
from dynsim.core.room import require_disk, require_memory, require_memory_or_store
from dynsim.core.status import Status, status_counts, trouble
from dynsim.core.tiling import Tiling
from dynsim.engine.devices import visible
from dynsim.engine.progress import Advance, ignore, progress_bar
from dynsim.engine.selection import EngineChoice
from dynsim.engine.settings import Placement, Settings
from dynsim.runs.failures import failure_place
from dynsim.runs.identity import Facts, facts_of, require_same_functions
from dynsim.runs.in_memory import InMemory
from dynsim.runs.provenance import Attributes, model_attributes, provenance
from dynsim.runs.work import CHUNKS, DRAFTS, Arrays, Call, Column, Groups, Note, ResultSink, Work

_LOG = logging.getLogger("dynsim")
_CHUNKS_IN_A_RUN = 64
_CHUNK_BYTES = 2**24
_MEMBERS_PER_ACCELERATOR = 2**18
_SMALLER = "Ask for fewer members, or for less of each"


def is_divided(options: Placement) -> bool:
    """Whether the user has asked for chunks."""
    return any(options.get(name) is not None for name in Placement.__annotations__)


class Run:
    """Making one checks the options and any existing store, and writes nothing. Enter it to do the work."""

    def __init__(self, call: Call, options: Placement, columns: Mapping[str, Column]) -> None:
        self.call = call
        self.path = options.get("store")
        self.client = options.get("client")
        if self.client is not None:
            from dynsim.runs import cluster

            cluster.checked_client(self.client)
        self.sink: ResultSink = InMemory(call, self._tiling(options, _bytes(columns)))
        self._exits = ExitStack()
        self._columns = dict[str, Column]()
        self._final: Note | None = None
        self._require_room(columns)
        if self.path is None:
            return
        from dynsim.runs.in_store import InStore  # Zarr is slow to import
        from dynsim.runs.store import Store

        if (store := Store.found(self.path, self._facts)) is None:
            require_disk(self.path, self._size(columns), f"{_SMALLER}, or put the store on a larger disk.")
        else:
            if options.get("chunk_size") is not None and store.tiling != self.tiling:
                raise DynsimError(
                    f"'{self.path}' has chunks of {math.prod(store.tiling.chunk):,} members, and is left as it was. "
                    "Leave out `chunk_size` to resume it, or delete it to start afresh with the new size."
                )
            self.sink = InStore(call, store)
            self._final = store.final_note()
            if self.is_finished:
                _LOG.info("'%s' is finished, so nothing is computed.", self.path)

    def __enter__(self) -> Self:
        if self.path is not None and not self.is_finished:
            from dynsim.runs.in_store import InStore
            from dynsim.runs.store import claimed

            store = self._exits.enter_context(claimed(self.path, self._facts, self.tiling))
            self.sink = InStore(self.call, store)
            self._final = store.final_note()
        return self

    def __exit__(self, *failure: object) -> None:
        self._exits.__exit__(*failure)  # type: ignore[arg-type]

    @functools.cached_property
    def _facts(self) -> Facts:
        return facts_of(self.call)

    @property
    def tiling(self) -> Tiling:
        return self.sink.tiling

    @property
    def is_finished(self) -> bool:
        return self._final is not None

    def fill(self, work: Work) -> list[Note]:
        """Compute the chunks of the result that are missing, and return the notes of all."""
        self._require_room(work.columns)
        self._columns = work.columns
        return self._stage(CHUNKS, work)

    def draft(self, work: Work, is_current: Callable[[Note], bool] = bool) -> list[Note]:
        """The same for a first stage, whose arrays are no part of the result. Only drafts that are current are kept."""
        return self._stage(DRAFTS, work, is_current)

    def drafted(self, number: int) -> Arrays:
        return self.sink.draft(number)

    def revise(self, columns: dict[str, Column], revised: Callable[[int, Arrays], Arrays]) -> list[Note]:
        """Make every chunk of the result from its draft."""
        self._columns = columns
        notes = []
        for number in range(len(self.tiling)):
            arrays = revised(number, self.sink.draft(number))
            notes.append(_counted(arrays, self.tiling.members(number)))
            self.sink.keep(CHUNKS, number, columns, arrays, notes[-1])
        return notes

    def attributes(
        self, notes: list[Note], varying: list[str] | None = None, settings: Settings | None = None
    ) -> Attributes:
        """`settings` are those that the members ran with, if the call's left something open."""
        call = self.call
        varying = call.ensemble.varying if varying is None else varying
        if call.settings is None:
            return model_attributes(call.verb, call.ensemble.model, varying)
        engines, reasons = (dict.fromkeys(words) for words in zip(*(note["choice"] for note in notes), strict=True))
        choice = EngineChoice(" and ".join(sorted(engines)), "; ".join(reasons))
        return provenance(call.verb, call.ensemble.model, settings or call.settings, choice, varying)

    def finish(
        self, rest: xr.Dataset, warnings: list[str], layout: str = "dataset", groups: Groups | None = None
    ) -> None:
        """`rest` has the attributes, and whatever does not lie along the members."""
        note = {"layout": layout, "warnings": [message for message in warnings if message]}
        self.sink.finish(self._columns, rest, groups or {}, note)
        self._final = note

    def trouble(self, notes: list[Note], advice: str) -> str:
        """The warning about the members' statuses. `advice` is for the undecided."""
        counts = statuses(notes)
        may_be_dt = self.call.settings and self.call.settings.dt and counts[[Status.DIVERGED, Status.FAILED]].any()
        hint = "A `dt` that is too long can cause that." if may_be_dt else ""
        return " ".join(filter(None, [trouble(counts, advice), self.failure(notes), hint]))

    def failure(self, notes: list[Note]) -> str:
        """Where the first member that failed did so."""
        call = self.call
        failed = [note["first_failed"] for note in notes if "first_failed" in note]
        if not failed or call.settings is None:
            return ""
        if call.take is None:
            starts, params = call.ensemble.take(np.array(failed[:1]))
            z = call.ensemble.system.to_coordinates(starts)
        else:
            z, params = call.take(np.array(failed[:1]))
        return failure_place(call.ensemble, call.settings, z, params, call.span)

    def result(self) -> Groups:
        """The datasets by group. A finished store gives its warnings again."""
        assert self._final is not None
        for message in self._final["warnings"]:
            warn(message)
        return self.sink.groups()

    def _size(self, columns: Mapping[str, Column]) -> float:
        """Of the whole result, in bytes."""
        return _bytes(columns) * float(math.prod(self.tiling.shape)) + self.call.ensemble.coordinate_bytes

    def _require_room(self, columns: Mapping[str, Column]) -> None:
        if self.path is None:
            require_memory_or_store(self._size(columns), _SMALLER)
        else:
            require_memory(3 * _bytes(columns) * math.prod(self.tiling.chunk), f"{_SMALLER}, or lower `chunk_size`.")

    def _tiling(self, options: Placement, member_bytes: int) -> Tiling:
        """A store remembers its chunks, and they do not follow the number of workers, so that results do not either."""
        call = self.call
        shape = tuple(self.call.sizes.values())
        most = call.most or math.prod(shape)
        if not call.divisible:
            return Tiling(shape, shape)
        if (given := options.get("chunk_size")) is not None:
            return Tiling.of(shape, whole_number(given, option("chunk_size")))
        if not is_divided(options):
            return Tiling.of(shape, most)
        wanted = max(math.ceil(math.prod(shape) / _CHUNKS_IN_A_RUN), call.fewest)
        room = _CHUNK_BYTES
        if self.client is None and (accelerators := sum(device.is_accelerator for device in visible())):
            wanted = max(wanted, _MEMBERS_PER_ACCELERATOR * accelerators)
            room = 16 * _CHUNK_BYTES
        return Tiling.of(shape, min(wanted, most, room // max(member_bytes, 1)))

    def _stage(self, stage: str, work: Work, is_current: Callable[[Note], bool] = bool) -> list[Note]:
        sink = self.sink
        tiling = self.tiling
        notes = {number: note for number in range(len(tiling)) if (note := sink.receipt(stage, number)) is not None}
        notes = {number: note for number, note in notes.items() if is_current(note)}
        missing = [number for number in range(len(tiling)) if number not in notes]
        if notes:
            _LOG.info("Resuming '%s': %d of %d chunks are done.", self.path, len(notes), len(tiling))
        shown = bool(work.label and self.call.settings and self.call.settings.progress)
        with progress_bar(work.label, math.prod(tiling.shape), shown=shown) as advance:
            advance(sum(len(tiling.members(number)) for number in notes))
            if self.client is None:
                with _behind() as later:
                    for number in missing:
                        arrays, notes[number] = _computed(work, tiling.members(number), advance)
                        later(functools.partial(sink.keep, stage, number, work.columns, arrays, notes[number]))
            elif missing:
                from dynsim.runs import cluster

                def keep(number: int, outcome: tuple[Arrays | None, Note]) -> None:
                    arrays, notes[number] = outcome
                    if arrays is not None:
                        sink.keep(stage, number, work.columns, arrays, notes[number])
                    advance(len(tiling.members(number)))

                writer = sink if sink.is_shared else None
                check = functools.partial(require_same_functions, self.call, self._facts)
                task = functools.partial(_on_worker, stage, work, tiling, writer)
                cluster.spread(self.client, task, check, missing, keep)
        return [notes[number] for number in range(len(tiling))]


def run_whole(call: Call, options: Placement, work: Work, rest: xr.Dataset, advice: str) -> xr.Dataset:
    """The result of a verb with one stage. `advice` is for undecided members."""
    run = Run(call, options, work.columns)
    if not run.is_finished:
        call.ensemble.check_starts(call.span)
    with run:
        if not run.is_finished:
            notes = run.fill(work)
            attributes = run.attributes(notes, None if call.axis is None else [call.axis[0]]) | rest.attrs
            run.finish(rest.drop_attrs(deep=False).assign_attrs(attributes), [run.trouble(notes, advice)])
    return run.result()["/"]


def statuses(notes: list[Note]) -> np.ndarray:
    """How many members have each status."""
    return np.sum([note["statuses"] for note in notes], axis=0)


def _bytes(columns: Mapping[str, Column]) -> int:
    return sum(column.nbytes for column in columns.values())


def _counted(arrays: Arrays, members: range) -> Note:
    if not arrays:
        return {}
    status = arrays["status"].ravel()
    counts = status_counts(status)
    if not counts[Status.FAILED]:
        return {"statuses": counts.tolist()}
    before = members.start * (len(status) // len(members))
    return {"statuses": counts.tolist(), "first_failed": before + int(np.argmax(status == Status.FAILED))}


def _computed(work: Work, members: range, advance: Advance) -> tuple[Arrays, Note]:
    piece = work.compute(members, advance)
    return piece.arrays, _counted(piece.arrays, members) | {"choice": piece.choice} | piece.note


def _on_worker(
    stage: str, work: Work, tiling: Tiling, writer: ResultSink | None, number: int
) -> tuple[Arrays | None, Note]:
    arrays, note = _computed(work, tiling.members(number), ignore)
    if writer is None:
        return arrays, note
    writer.keep(stage, number, work.columns, arrays, note)
    return None, note


@contextmanager
def _behind() -> Iterator[Callable[[Callable[[], None]], None]]:
    """Lets one chunk be put away while the next is computed. After Ctrl-C, that one is still finished."""
    pending: list[Future[None]] = []

    def later(job: Callable[[], None]) -> None:
        while pending:
            pending.pop().result()
        pending.append(thread.submit(job))

    with ThreadPoolExecutor(1, thread_name_prefix="dynsim-keeper") as thread:
        yield later
        while pending:
            pending.pop().result()
