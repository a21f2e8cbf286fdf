"""Giving every device chunks of its own, and driving the loop that runs each."""

import math
import queue
import threading
import time

import jax
import numpy as np

from dynsim.core.errors import DynsimError
from dynsim.engine.devices import Device, thread_count
from dynsim.engine.program import ChunkRows, Program
from dynsim.engine.sources import MemberSource, padded_rows
from dynsim.engine.xla.loop import NARROW_LANES, LaneLoop, LoopFunctions, LoopShape
from dynsim.engine.xla.shapes import CHUNKS_IN_FLIGHT, SMALLEST_CAPACITY, shape_for

_SECONDS_PER_CALL = 0.1
"""The loop returns this often, so that it can be interrupted."""

_FIRST_ROUNDS = 4
"""Those of a chunk's first call: few, since nothing is known yet of how long one takes."""

_MOST_GROWTH = 8
"""Of the rounds from one call to the next. The time of a very short call says little about a long one."""

_SHORTEST_SECONDS = 1e-6
"""What a call is taken to have lasted if the clock shows less, to avoid a division by 0."""

_STRAGGLING_ROUNDS = 1024
"""A few members that run on for this long repay compiling a narrow loop."""

_FEWEST_PER_THREAD = 32
"""Members. Fewer are not worth another of a CPU's threads, which would run a whole loop of mostly idle lanes."""

_FEWEST_PER_LANE = 4
"""Members, in an accelerator's chunk. Lanes stand idle at the end of a chunk, which matters less after some refills."""


class XlaBackend:
    """One program's code for each device and shape, and what each device has turned out to hold."""

    def __init__(self, program: Program) -> None:
        self.program = program
        self._loops: dict[tuple[Device, LoopShape], LaneLoop] = {}
        self._reduced: dict[tuple[Device, LoopShape], LoopShape] = {}
        self._compiling: dict[Device, threading.Lock] = {}

    def loop(self, device: Device, wanted: LoopShape) -> LaneLoop:
        """The code for `wanted`, or for the half or quarter of it that fits."""
        with self._compiling.setdefault(device, threading.Lock()):
            while True:
                shape = self._fitting(device, wanted)
                if (device, shape) in self._loops:
                    return self._loops[device, shape]
                functions = LoopFunctions(self.program, shape, on_cpu=not device.is_accelerator)
                try:
                    self._loops[device, shape] = functions.compiled(device.handle)
                except jax.errors.JaxRuntimeError as error:
                    self.halve(device, wanted, shape, error)

    def halve(self, device: Device, wanted: LoopShape, failed: LoopShape, error: Exception) -> None:
        """Note that a shape was too large for a device.

        Args:
            device: The device.
            wanted: The shape that its runner asks for.
            failed: The shape that was tried for that.
            error: What JAX raised. It is raised again if it is not about memory.
        """
        is_out_of_memory = "RESOURCE_EXHAUSTED" in str(error) or "out of memory" in str(error).lower()
        if not is_out_of_memory:
            raise error
        if failed.capacity == 1:
            raise DynsimError(
                f"The {device.kind} is out of memory even for one member.",
                remedy="Free it, or record fewer times or crossings.",
            ) from error

        # Another thread may have halved it already.
        if self._fitting(device, wanted) == failed:
            halved = failed._replace(lanes=max(failed.lanes // 2, 1), capacity=failed.capacity // 2)
            self._reduced[device, wanted] = halved

    def _fitting(self, device: Device, wanted: LoopShape) -> LoopShape:
        return self._reduced.get((device, wanted), wanted)


class XlaRunner:
    """The devices of one job, as a `Runner`. A thread takes whichever has room, so a faster one gets more chunks.

    Args:
        backend: The job's code.
        devices: Those that it may use, all of one platform.
        count: Its members.
        slots: The records that each may write.
    """

    def __init__(self, backend: XlaBackend, devices: list[Device], count: int, slots: int) -> None:
        self.backend = backend
        per_device = math.ceil(count / len(devices))
        devices = devices[: math.ceil(count / SMALLEST_CAPACITY)]
        # Only a job that fits the smallest loop as a whole gets that loop.
        sized_for = max(per_device, min(count, SMALLEST_CAPACITY + 1))
        self._shapes = {device: shape_for(backend.program, device, sized_for, slots) for device in devices}

        first = devices[0]
        shape = backend.loop(first, self._shapes[first]).shape
        self.largest_chunk = shape.capacity
        if first.is_accelerator:
            self.threads = CHUNKS_IN_FLIGHT * len(devices)
            self.smallest_chunk = min(per_device, _FEWEST_PER_LANE * shape.lanes)
        else:
            self.threads = max(thread_count(), len(devices))
            self.smallest_chunk = min(max(math.ceil(count / self.threads), _FEWEST_PER_THREAD), shape.capacity)

        self._free: queue.SimpleQueue[Device] = queue.SimpleQueue()
        for index in range(self.threads):
            self._free.put(devices[index % len(devices)])

    def run(
        self, source: MemberSource, chunk: slice, shared: np.ndarray, slots: int, stop: np.ndarray
    ) -> ChunkRows | None:
        device = self._free.get()
        try:
            return self._run_on(device, source, chunk, shared, slots, stop)
        finally:
            self._free.put(device)

    def _run_on(
        self, device: Device, source: MemberSource, chunk: slice, shared: np.ndarray, slots: int, stop: np.ndarray
    ) -> ChunkRows | None:
        """The chunk runs in parts if the device turns out to hold less of it."""
        drive = _on_accelerator if device.is_accelerator else _on_cpu
        parts = []
        first = chunk.start
        while first < chunk.stop:
            loop = self.backend.loop(device, self._shapes[device])
            count = min(loop.shape.capacity, chunk.stop - first)
            try:
                padded = drive(loop, device, source, slice(first, first + count), shared, stop)
            except jax.errors.JaxRuntimeError as error:
                self.backend.halve(device, self._shapes[device], loop.shape, error)
                continue
            if padded is None:
                return None
            parts.append(ChunkRows(results=padded.results[:count], records=padded.records[:count, :slots]))
            first += count
        return _joined(parts)


def _joined(parts: list[ChunkRows]) -> ChunkRows:
    if len(parts) == 1:
        return parts[0]
    return ChunkRows(
        results=np.vstack([part.results for part in parts]), records=np.vstack([part.records for part in parts])
    )


def _on_cpu(
    loop: LaneLoop, device: Device, source: MemberSource, chunk: slice, shared: np.ndarray, stop: np.ndarray
) -> ChunkRows | None:
    """The last few members, if they are slow, move to a loop that does not pay for the idle lanes."""
    count = chunk.stop - chunk.start
    common = jax.device_put(shared, device.handle)
    pool = loop.begin(padded_rows(source.members(chunk), count, loop.shape.capacity), common)

    advance = loop.advance
    may_narrow = loop.shape.lanes > 2 * NARROW_LANES
    rounds = _FIRST_ROUNDS
    running = count
    straggled = 0
    while running:
        if stop:
            return None
        only_stragglers = may_narrow and running <= NARROW_LANES and int(pool.waiting) == count
        if only_stragglers and (loop.has_narrow_code or straggled > _STRAGGLING_ROUNDS):
            advance, pool = loop.narrowed(pool)
            may_narrow = False

        fewest = NARROW_LANES if may_narrow and running > NARROW_LANES else 0
        began = time.perf_counter()
        pool, left = advance(pool, common, count, rounds, fewest)
        running = int(left)
        if only_stragglers:
            straggled += rounds
        rounds = _paced(rounds, time.perf_counter() - began)
    return ChunkRows(results=np.asarray(loop.finish(pool.table, common)), records=np.asarray(pool.records))


def _on_accelerator(
    loop: LaneLoop, device: Device, source: MemberSource, chunk: slice, shared: np.ndarray, stop: np.ndarray
) -> ChunkRows | None:
    """Members are made on the device and stay there. Only the number that still run comes back, to allow a stop."""
    count = chunk.stop - chunk.start
    common = jax.device_put(shared, device.handle)
    pool = loop.begin(source.rows_on(device.handle, chunk, loop.shape.capacity), common)

    rounds = _FIRST_ROUNDS
    running = count
    while running:
        if stop:
            return None
        began = time.perf_counter()
        pool, left = loop.advance(pool, common, count, rounds, 0)
        running = int(jax.device_get(left))
        rounds = _paced(rounds, time.perf_counter() - began)

    results, records = jax.device_get((loop.finish(pool.table, common), pool.records))
    return ChunkRows(results=results, records=records)


def _paced(rounds: int, seconds: float) -> int:
    """The rounds for the next call, after so many took `seconds`."""
    growth = min(_MOST_GROWTH, _SECONDS_PER_CALL / max(seconds, _SHORTEST_SECONDS))
    return max(1, int(rounds * growth))
