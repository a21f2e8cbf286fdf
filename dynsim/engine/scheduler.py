"""Running a job over many members, a chunk at a time, on every core."""

import functools
import math
import os
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from dynsim.engine.equations import Equations
from dynsim.engine.job import Job, Member, Observer, Shared
from dynsim.engine.program import Layout, pack_rows
from dynsim.engine.progress import progress_bar
from dynsim.engine.selection import Choice, compiled
from dynsim.engine.settings import Settings
from dynsim.engine.steppers import stepper_for

_CHUNK_BYTES = 2**25


class Results(NamedTuple):
    """What some members reported, and their records by member, slot and value. Unwritten slots are NaN."""

    reports: dict[str, np.ndarray]
    records: np.ndarray


Source = Callable[[slice], Member]
Sink = Callable[[slice, Results], None]


def thread_count() -> int:
    """The cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@dataclass(frozen=True)
class Task:
    """A job, with the values that its members share."""

    equations: Equations
    observer: Observer
    settings: Settings
    params: PyTree
    observed: PyTree = None
    slots: int = 0
    """The records that each member may write."""

    def stream(self, count: int, source: Source, sink: Sink, label: str | None = None) -> Choice:
        """Take `count` members from `source` and hand their results to `sink`, in chunks and in any order.

        Both are called from worker threads. A task with a `label` may show a progress bar.
        """
        settings, shared, job = self.settings, self._shared(), self._job
        with progress_bar(label or "", count, shown=settings.progress and label is not None) as advance:
            code = compiled(job, Layout.of(source(slice(0, 1)), batched=True), Layout.of(shared))
            choice = code.choose(settings.engine, count)
            runner = code.runner(choice, count, self.slots)
            common, stop = pack_rows(shared, 1)[0], np.zeros(1, np.uint8)

            def work(chunk: slice) -> None:
                size = chunk.stop - chunk.start
                rows, records = runner.run(pack_rows(source(chunk), size), common, self.slots, stop)
                if not stop:
                    sink(chunk, Results(code.program.results.unpack(rows), records))
                    advance(size)

            threads = thread_count() if choice.engine == "simd" or jax.default_backend() == "cpu" else 1
            member_bytes = 8 * (self.slots * code.program.record_width + code.program.carry.width)
            largest = max(1, min(runner.largest_chunk, _CHUNK_BYTES // member_bytes))
            _run_all(work, _chunks(count, largest, threads), threads, stop)
        return choice

    def collect(self, members: Member) -> tuple[dict[str, np.ndarray], np.ndarray, Choice]:
        """The reports and records of members that are already in memory, and the engine that ran them."""
        parts: dict[int, Results] = {}
        choice = self.stream(
            len(np.asarray(members.t)),
            lambda chunk: jax.tree.map(lambda values: values[chunk], members),
            lambda chunk, results: parts.update({chunk.start: results}),
        )
        joined = jax.tree.map(lambda *pieces: np.concatenate(pieces), *(parts[first] for first in sorted(parts)))
        return joined.reports, joined.records, choice

    @functools.cached_property
    def _job(self) -> Job:
        stepper = stepper_for(self.equations.system, self.settings.solver)
        return Job(self.equations, stepper, self.observer, self.settings.precision)

    def _shared(self) -> Shared:
        settings = self.settings
        default_atol = np.full(self.equations.system.size, 0.01 * settings.rtol)
        return Shared(
            params=dict(self.params),
            rtol=settings.rtol,
            atol=default_atol if settings.atol is None else settings.atol,
            atol_is_default=settings.atol is None,
            max_steps=float(settings.max_steps),
            max_dt=settings.max_dt,
            observed=self.observed,
        )


def _chunks(count: int, largest: int, threads: int) -> Iterator[slice]:
    """Chunks that shrink towards the end, so that the threads finish together."""
    smallest, first = min(max(math.ceil(count / threads), 32), 1024), 0
    while first < count:
        size = min(max((count - first) // (2 * threads), smallest), largest)
        yield slice(first, min(first + size, count))
        first += size


def _run_all(work: Callable[[slice], None], chunks: Iterator[slice], threads: int, stop: np.ndarray) -> None:
    """Compiled code runs only on workers. The calling thread waits, so Ctrl-C reaches it and stops them."""
    running: set[Future[None]] = set()

    def wait_until(most: int) -> None:
        while len(running) > most:
            for future in wait(running, timeout=0.1, return_when=FIRST_COMPLETED).done:
                running.remove(future)
                future.result()

    try:
        for chunk in chunks:
            wait_until(threads)
            running.add(_workers(threads, os.getpid()).submit(work, chunk))
        wait_until(0)
    except BaseException:
        stop[0] = 1
        wait([future for future in running if not future.cancel()])
        raise


@functools.lru_cache(maxsize=1)
def _workers(threads: int, process: int) -> ThreadPoolExecutor:
    """Starting threads costs more than a small job, so they are kept. A forked process gets its own."""
    return ThreadPoolExecutor(threads, thread_name_prefix="dynsim")
