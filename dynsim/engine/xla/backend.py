"""Fitting a job to each device's memory, and giving every device chunks of its own."""

import math
import queue
import threading
import time

import jax
import numpy as np

from dynsim.core.errors import DynsimError
from dynsim.core.mending.factorisations import safe_batch
from dynsim.engine.devices import Device, thread_count
from dynsim.engine.program import Program
from dynsim.engine.sources import MemberSource, padded_rows
from dynsim.engine.xla.loop import NARROW, LaneLoop, LoopShape

_SECONDS_PER_CALL = 0.1
"""The loop returns this often, so that it can be interrupted."""
_FIRST_ROUNDS = 4
_STRAGGLING_ROUNDS = 1024
"""A few members that run on for this long repay compiling a narrow loop."""
_IN_FLIGHT = 2
"""The chunks that an accelerator holds: one is sent or fetched while the other runs."""
_CAPACITIES = (8, 2**12, 2**16, 2**20, 2**22)
_MOST_LANES, _COPIES_IN_A_STEP = 2**18, 32
_CPU_CHUNK_BYTES, _ACCELERATOR_CHUNK_BYTES = 2**25, 2**29

Outcome = tuple[np.ndarray, np.ndarray]


def shape_for(program: Program, device: Device, count: int, slots: int) -> LoopShape:
    """The shape in which `device` runs its `count` members. There are few sizes, so that similar calls share code."""
    slots = slots and max(16, 1 << (slots - 1).bit_length())
    record_bytes = 8 * slots * program.record_width
    if not device.is_accelerator:
        capacity = min(
            8 if count <= 8 else 2**12 if count < 2**15 else 2**14, max(1, _CPU_CHUNK_BYTES // max(1, record_bytes))
        )
        return LoopShape(lanes=safe_batch(program.step, min(128, capacity)), capacity=capacity, slots=slots)
    # Half of the memory is left alone. Lanes and members get equal parts of the rest.
    allowance = device.memory // (4 * _IN_FLIGHT)
    member_bytes = 2 * record_bytes + 8 * (program.member.width + 2 * program.carry.width + program.results.width)
    wanted = next((size for size in _CAPACITIES if size >= count), _CAPACITIES[-1])
    capacity = min(wanted, _power_of_two(min(allowance, _ACCELERATOR_CHUNK_BYTES) // member_bytes))
    lanes = _power_of_two(allowance // (8 * _COPIES_IN_A_STEP * program.carry.width))
    return LoopShape(lanes=min(lanes, capacity, _MOST_LANES), capacity=capacity, slots=slots)


def _power_of_two(limit: int) -> int:
    return 1 << max(0, limit.bit_length() - 1)


class XlaBackend:
    """One program's code for each device and shape, and what each device has turned out to hold."""

    def __init__(self, program: Program) -> None:
        self.program = program
        self._loops: dict[tuple[Device, LoopShape], LaneLoop] = {}
        self._fitting: dict[tuple[Device, LoopShape], LoopShape] = {}
        self._compiling: dict[Device, threading.Lock] = {}

    def loop(self, device: Device, wanted: LoopShape) -> LaneLoop:
        """The code for `wanted`, or for the half or quarter of it that fits."""
        with self._compiling.setdefault(device, threading.Lock()):
            while (key := (device, self._fitting.get((device, wanted), wanted))) not in self._loops:
                try:
                    self._loops[key] = LaneLoop(self.program, key[1], on_cpu=not device.is_accelerator).compiled(
                        device.handle
                    )
                except jax.errors.JaxRuntimeError as error:
                    self.halve(device, wanted, key[1], error)
            return self._loops[key]

    def halve(self, device: Device, wanted: LoopShape, failed: LoopShape, error: Exception) -> None:
        """Note that `failed` was too large, or raise `error` if it says something else."""
        if "RESOURCE_EXHAUSTED" not in str(error) and "out of memory" not in str(error).lower():
            raise error
        if failed.capacity == 1:
            raise DynsimError(
                f"The {device.kind} is out of memory even for one member. Free it, or record fewer times or crossings."
            ) from error
        if self._fitting.get((device, wanted), wanted) == failed:
            self._fitting[device, wanted] = LoopShape(
                lanes=max(failed.lanes // 2, 1), capacity=failed.capacity // 2, slots=failed.slots
            )


class XlaRunner:
    """The devices of one job. A thread takes whichever has room, so a faster one gets more chunks."""

    def __init__(self, backend: XlaBackend, devices: list[Device], count: int, slots: int) -> None:
        self.backend = backend
        each = math.ceil(count / len(devices))
        devices = devices[: math.ceil(count / 8)]
        self._shapes = {
            device: shape_for(backend.program, device, max(each, min(count, 9)), slots) for device in devices
        }
        first = backend.loop(devices[0], self._shapes[devices[0]]).shape
        self.largest_chunk = first.capacity
        if devices[0].is_accelerator:
            self.threads = _IN_FLIGHT * len(devices)
            self.smallest_chunk = min(each, 4 * first.lanes)
        else:
            self.threads = max(thread_count(), len(devices))
            self.smallest_chunk = min(max(math.ceil(count / self.threads), 32), first.capacity)
        self._free: queue.SimpleQueue[Device] = queue.SimpleQueue()
        for index in range(self.threads):
            self._free.put(devices[index % len(devices)])

    def run(
        self, source: MemberSource, chunk: slice, shared: np.ndarray, slots: int, stop: np.ndarray
    ) -> Outcome | None:
        device = self._free.get()
        parts = []
        first = chunk.start
        try:
            while first < chunk.stop:
                loop = self.backend.loop(device, self._shapes[device])
                part = slice(first, min(first + loop.shape.capacity, chunk.stop))
                try:
                    outcome = (_unattended if device.is_accelerator else _attended)(
                        loop, device, source, part, shared, stop
                    )
                except jax.errors.JaxRuntimeError as error:
                    self.backend.halve(device, self._shapes[device], loop.shape, error)
                    continue
                if outcome is None:
                    return None
                parts.append((outcome[0][: part.stop - first], outcome[1][: part.stop - first, :slots]))
                first = part.stop
        finally:
            self._free.put(device)
        return parts[0] if len(parts) == 1 else (np.vstack([p[0] for p in parts]), np.vstack([p[1] for p in parts]))


def _attended(
    loop: LaneLoop, device: Device, source: MemberSource, chunk: slice, shared: np.ndarray, stop: np.ndarray
) -> Outcome | None:
    count = chunk.stop - chunk.start
    common = jax.device_put(shared, device.handle)
    pool = loop.begin(padded_rows(source.members(chunk), count, loop.shape.capacity), common)
    advance = loop.advance
    rounds = _FIRST_ROUNDS
    running = count
    straggled = 0
    while running:
        if stop:
            return None
        may_narrow = advance is loop.advance and loop.shape.lanes > 2 * NARROW
        is_few = may_narrow and running <= NARROW and int(pool.waiting) == count
        if is_few and (loop.narrow is not None or straggled > _STRAGGLING_ROUNDS):
            (advance, pool) = loop.narrowed(pool)
            may_narrow = False
        began = time.perf_counter()
        pool, left = advance(pool, common, count, rounds, NARROW if may_narrow and running > NARROW else 0)
        running = int(left)
        straggled = straggled + rounds * is_few
        rounds = _paced(rounds, time.perf_counter() - began)
    return np.asarray(loop.finish(pool.table, common)), np.asarray(pool.records)


def _unattended(
    loop: LaneLoop, device: Device, source: MemberSource, chunk: slice, shared: np.ndarray, stop: np.ndarray
) -> Outcome | None:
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
    return jax.device_get((loop.finish(pool.table, common), pool.records))


def _paced(rounds: int, seconds: float) -> int:
    """The rounds for the next call, after so many took `seconds`."""
    return max(1, int(rounds * min(8, _SECONDS_PER_CALL / max(seconds, 1e-6))))
