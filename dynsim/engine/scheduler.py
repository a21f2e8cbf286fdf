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
from dynsim.engine.methods.choosing import method_for
from dynsim.engine.program import RowLayout, pack_rows
from dynsim.engine.progress import Advance, ignore
from dynsim.engine.selection import EngineChoice, compiled
from dynsim.engine.settings import ATOL_SHARE, Settings
from dynsim.engine.sources import ArraySource, MemberSource

_INTERRUPT_DELAY = 0.1
"""The seconds that the calling thread waits at a time. On some systems Ctrl-C cannot break a wait."""
_KEPT_POOLS = 4
"""There is a pool for each number of threads, which differs only between kinds of device."""


class Results(NamedTuple):
    """What some members reported, and their records by member, slot and value. Unwritten slots are NaN."""

    reports: dict[str, np.ndarray]
    records: np.ndarray


class TaskResults(NamedTuple):
    """The `Results` of all of a task's members, and the engine that ran them."""

    reports: dict[str, np.ndarray]
    records: np.ndarray
    choice: EngineChoice


Sink = Callable[[slice, Results], None]


@dataclass(frozen=True)
class Task:
    """A job, with the values that its members share.

    Args:
        equations: What is integrated.
        observer: What is recorded, and when a member is done.
        settings: The solver, its tolerances and the engine.
        params: The parameters. A member's own replace them.
        observed: The observer's arguments, which it finds in `context.observed`.
        slots: The records that each member may write.
    """

    equations: Equations
    observer: Observer
    settings: Settings
    params: PyTree
    observed: PyTree = None
    slots: int = 0

    def stream(self, source: MemberSource, sink: Sink, advance: Advance = ignore) -> EngineChoice:
        """Run the members, and return the engine that did so.

        Compiled code stops when a flag is set. Ordinarily that flag is this call's own, and Ctrl-C sets it. On a Dask
        worker no Ctrl-C arrives, and the flag belongs to the whole call, which may run many tasks deep inside a verb.
        So the worker leaves it in the context variable `SINGLE_CORE`, and no function between need pass it on.

        Args:
            source: The members.
            sink: It gets their results in chunks, in any order and from worker threads.
            advance: It gets the size of each chunk that is done.
        """
        shared = self._shared()
        member_layout = RowLayout.of(source.members(slice(0, 1)), batched=True)
        code = compiled(self._job, member_layout, RowLayout.of(shared))
        runner, choice = code.runner(self.settings.engine, source, self.slots)
        (shared_row,) = pack_rows(shared, 1)

        dask_stop = SINGLE_CORE.get()
        stop = np.zeros(1, np.uint8) if dask_stop is None else dask_stop

        def work(chunk: slice) -> None:
            with numerical_context():
                outcome = runner.run(source, chunk, shared_row, self.slots, stop)
                if outcome is None:
                    raise CancelledError
                rows, records = outcome
                sink(chunk, Results(reports=code.program.results.unpack(rows), records=records))
            advance(chunk.stop - chunk.start)

        chunks = _chunks(len(source), runner.smallest_chunk, runner.largest_chunk, runner.threads)
        if dask_stop is None:
            _run_interruptibly(work, chunks, runner.threads, stop)
        else:
            _run_on_dask_worker(work, chunks, runner.threads)
        return choice

    def collect(self, members: Member) -> TaskResults:
        """Run members that are already in memory, and keep all their results."""
        parts: dict[int, Results] = {}

        def keep(chunk: slice, results: Results) -> None:
            parts[chunk.start] = results

        choice = self.stream(ArraySource(members), keep)
        in_order = [parts[first] for first in sorted(parts)]
        joined = jax.tree.map(lambda *pieces: np.concatenate(pieces), *in_order)
        return TaskResults(reports=joined.reports, records=joined.records, choice=choice)

    @functools.cached_property
    def _job(self) -> Job:
        fixed = self.settings.dt is not None
        return Job(
            equations=self.equations,
            method=method_for(self.equations.system, self.settings.solver, fixed=fixed),
            observer=self.observer,
            precision=self.settings.precision,
            fixed=fixed,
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
        half_share = (count - first) // (2 * threads)
        wanted = max(half_share, smallest) if threads > 1 else count
        size = min(wanted, largest)
        yield slice(first, min(first + size, count))
        first += size


def _run_interruptibly(work: Callable[[slice], None], chunks: Iterator[slice], threads: int, stop: np.ndarray) -> None:
    """Compiled code runs only on other threads. The calling one waits, so Ctrl-C reaches it and stops them."""
    running: set[Future[None]] = set()

    def wait_until(most: int) -> None:
        while len(running) > most:
            for future in wait(running, timeout=_INTERRUPT_DELAY, return_when=FIRST_COMPLETED).done:
                running.remove(future)
                future.result()

    try:
        for chunk in chunks:
            wait_until(threads)
            running.add(_pool(threads, os.getpid()).submit(work, chunk))
        wait_until(0)
    except BaseException:
        stop[0] = 1
        wait([future for future in running if not future.cancel()])
        raise


def _run_on_dask_worker(work: Callable[[slice], None], chunks: Iterator[slice], threads: int) -> None:
    """A worker's threads each run a task at the same time, so they must not queue for one kept pool."""
    if threads == 1:
        for chunk in chunks:
            work(chunk)
        return
    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(work, chunks))


@functools.lru_cache(maxsize=_KEPT_POOLS)
def _pool(threads: int, process: int) -> ThreadPoolExecutor:
    """Starting threads costs more than a small job, so they are kept. A forked process gets its own."""
    return ThreadPoolExecutor(threads, thread_name_prefix="dynsim")
