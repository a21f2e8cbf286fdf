"""Computing the chunks of one stage of a run, here or on a cluster, and handing each to the run's sink."""

import functools
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from dynsim.core.status import Status, status_counts
from dynsim.core.tiling import Tiling
from dynsim.engine.progress import Advance, ignore
from dynsim.runs.work import Arrays, Note, ResultSink, Work

if TYPE_CHECKING:
    import distributed


@dataclass(frozen=True)
class RunStage:
    """One pass over a run's chunks. Each method takes the numbers of some, and returns their notes by number.

    Attributes:
        name: `CHUNKS` or `DRAFTS`.
        work: How to compute a chunk.
        sink: Where it goes.
        advance: Is told how many more members are done.
    """

    name: str
    work: Work
    sink: ResultSink
    advance: Advance

    def in_turn(self, numbers: list[int]) -> dict[int, Note]:
        """Compute each chunk here and put it away, without the cost of a thread."""
        return self._locally(numbers, lambda keep: keep())

    def overlapped(self, numbers: list[int]) -> dict[int, Note]:
        """Compute each chunk here while the one before it is put away."""
        with _in_the_background() as submit:
            return self._locally(numbers, submit)

    def on_cluster(
        self, numbers: list[int], client: "distributed.Client", check: Callable[[], None]
    ) -> dict[int, Note]:
        """Have the workers compute the chunks. Each worker first calls `check`."""
        from dynsim.runs import cluster

        notes = {}

        def receive(number: int, outcome: tuple[Arrays | None, Note]) -> None:
            arrays, note = outcome
            notes[number] = note
            if arrays is not None:
                self.sink.keep(self.name, number, self.work.columns, arrays, note)
            self.advance(len(self.sink.tiling.members(number)))

        shared_sink = self.sink if self.sink.is_shared else None
        task = functools.partial(_on_worker, self.name, self.work, self.sink.tiling, shared_sink)
        cluster.spread(client, task, check, numbers, receive)
        return notes

    def _locally(self, numbers: list[int], submit: Callable[[Callable[[], None]], None]) -> dict[int, Note]:
        notes = {}
        for number in numbers:
            arrays, note = _computed(self.work, self.sink.tiling.members(number), self.advance)
            notes[number] = note
            submit(functools.partial(self.sink.keep, self.name, number, self.work.columns, arrays, note))
        return notes


def status_note(arrays: Arrays, members: range) -> Note:
    """How many of a chunk's trajectories ended in each way, and the index in the whole run of the first that failed."""
    if not arrays:
        return {}
    status = arrays["status"].ravel()
    counts = status_counts(status)
    note: Note = {"statuses": counts.tolist()}
    if counts[Status.FAILED]:
        trajectories_per_member = len(status) // len(members)
        note["first_failed"] = members.start * trajectories_per_member + int(np.argmax(status == Status.FAILED))
    return note


def _computed(work: Work, members: range, advance: Advance) -> tuple[Arrays, Note]:
    chunk = work.compute(members, advance)
    note = status_note(chunk.arrays, members) | {"choice": chunk.choice} | chunk.note
    return chunk.arrays, note


def _on_worker(
    stage: str, work: Work, tiling: Tiling, shared_sink: ResultSink | None, number: int
) -> tuple[Arrays | None, Note]:
    """A chunk's note, and its arrays unless the worker can put them away itself."""
    arrays, note = _computed(work, tiling.members(number), ignore)
    if shared_sink is None:
        return arrays, note
    shared_sink.keep(stage, number, work.columns, arrays, note)
    return None, note


@contextmanager
def _in_the_background() -> Iterator[Callable[[Callable[[], None]], None]]:
    """Runs one function at a time on another thread. After Ctrl-C, the one that has begun is still finished."""
    pending: list[Future[None]] = []

    def wait() -> None:
        while pending:
            pending.pop().result()

    def submit(function: Callable[[], None]) -> None:
        wait()
        pending.append(thread.submit(function))

    with ThreadPoolExecutor(1, thread_name_prefix="dynsim-sink") as thread:
        yield submit
        wait()
