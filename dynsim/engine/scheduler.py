"""Running a job over many members, a chunk at a time, on every core or device."""

import functools
import os
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_COMPLETED, CancelledError, Future, ThreadPoolExecutor, wait
from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from dynsim.core.verbs import numerical_context
from dynsim.engine.devices import SINGLE_CORE
from dynsim.engine.equations import Equations, Shared
from dynsim.engine.job import Job, Member, Observer
from dynsim.engine.methods.method import method_for
from dynsim.engine.program import RowLayout, pack_rows
from dynsim.engine.progress import Advance, ignore
from dynsim.engine.selection import EngineChoice, compiled
from dynsim.engine.settings import ATOL_SHARE, Settings
from dynsim.engine.sources import ArraySource, MemberSource


class Results(NamedTuple):
    """What some members reported, and their records by member, slot and value. Unwritten slots are NaN."""

    reports: dict[str, np.ndarray]
    records: np.ndarray


Sink = Callable[[slice, Results], None]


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

    def stream(self, source: MemberSource, sink: Sink, advance: Advance = ignore) -> EngineChoice:
        """Hand the members' results to `sink`, in chunks, in any order and from worker threads."""
        shared = self._shared()
        code = compiled(self._job, RowLayout.of(source.members(slice(0, 1)), batched=True), RowLayout.of(shared))
        runner, choice = code.runner(self.settings.engine, source, self.slots)
        common = pack_rows(shared, 1)[0]
        given = SINGLE_CORE.get()
        stop = np.zeros(1, np.uint8) if given is None else given

        def work(chunk: slice) -> None:
            with numerical_context():
                if (outcome := runner.run(source, chunk, common, self.slots, stop)) is None:
                    raise CancelledError
                sink(chunk, Results(code.program.results.unpack(outcome[0]), outcome[1]))
            advance(chunk.stop - chunk.start)

        chunks = _chunks(len(source), runner.smallest_chunk, runner.largest_chunk, runner.threads)
        if given is None:
            _run_all(work, chunks, runner.threads, stop)
        elif runner.threads == 1:
            for chunk in chunks:
                work(chunk)
        else:
            with ThreadPoolExecutor(runner.threads) as pool:
                list(pool.map(work, chunks))
        return choice

    def collect(self, members: Member) -> tuple[dict[str, np.ndarray], np.ndarray, EngineChoice]:
        """The reports and records of members that are already in memory, and the engine that ran them."""
        parts: dict[int, Results] = {}
        choice = self.stream(ArraySource(members), lambda chunk, results: parts.update({chunk.start: results}))
        joined = jax.tree.map(lambda *pieces: np.concatenate(pieces), *(parts[first] for first in sorted(parts)))
        return joined.reports, joined.records, choice

    @functools.cached_property
    def _job(self) -> Job:
        method = method_for(self.equations.system, self.settings.solver, fixed=self.settings.dt is not None)
        return Job(
            equations=self.equations,
            method=method,
            observer=self.observer,
            precision=self.settings.precision,
            fixed=self.settings.dt is not None,
        )

    def _shared(self) -> Shared:
        settings = self.settings
        default_atol = np.full(self.equations.system.size, ATOL_SHARE * settings.rtol)
        return Shared(
            params=dict(self.params),
            rtol=settings.rtol,
            atol=default_atol if settings.atol is None else settings.atol,
            atol_is_default=settings.atol is None,
            origin=settings.origin_of(self.equations.system),
            max_steps=float(settings.max_steps),
            max_dt=settings.dt or settings.max_dt,
            observed=self.observed,
        )


def _chunks(count: int, smallest: int, largest: int, threads: int) -> Iterator[slice]:
    """Chunks that shrink towards the end, so that the threads finish together."""
    first = 0
    while first < count:
        size = min(max((count - first) // (2 * threads), smallest) if threads > 1 else count, largest)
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


@functools.lru_cache(maxsize=4)
def _workers(threads: int, process: int) -> ThreadPoolExecutor:
    """Starting threads costs more than a small job, so they are kept. A forked process gets its own."""
    return ThreadPoolExecutor(threads, thread_name_prefix="dynsim")
