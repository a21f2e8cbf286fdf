"""Fitting a job's loop to a device. Each shape is compiled anew, so there are few, and similar calls share one."""

import numpy as np

from dynsim.core.mending.factorisations import safe_batch
from dynsim.engine.devices import Device
from dynsim.engine.program import Program
from dynsim.engine.xla.loop import LoopShape

CHUNKS_IN_FLIGHT = 2
"""The chunks that an accelerator holds: one is sent or fetched while the other runs."""

SMALLEST_CAPACITY = 8
"""Members. A job of one or a few does not pay for many idle lanes."""

_FEWEST_SLOTS = 16
"""Slots for records are rounded up to a power of two and to at least this, so that short outputs share their code."""

_VALUE_BYTES = np.dtype(np.float64).itemsize

_CPU_LANES = 128
"""Enough for XLA to vectorise each operation, and few enough for a step's values to stay in the cache."""

_CPU_CAPACITY = 2**12
"""Members. A chunk refills its lanes many times, so that they stand idle for little of its time."""

_LARGE_CPU_CAPACITY = 2**14
"""The same for a job that fills at least two such chunks."""

_CPU_CHUNK_BYTES = 2**25
"""The records of one chunk. It bounds the memory that a thread needs beside the result."""

_ACCELERATOR_CAPACITIES = (SMALLEST_CAPACITY, 2**12, 2**16, 2**20, 2**22)
"""Members. A job gets the first that holds it."""

_ACCELERATOR_CHUNK_BYTES = 2**29
"""The members of one chunk, however large the device. Their results must fit the host's memory too."""

_MOST_LANES = 2**18
"""Of an accelerator. They are meant to fill its threads, and more would only stand idle at the end of a chunk."""

_COPIES_IN_A_STEP = 32
"""An allowance for a step's stages and other temporary values, as a multiple of the carry."""


def shape_for(program: Program, device: Device, count: int, slots: int) -> LoopShape:
    """The shape in which a device runs its part of a job.

    Args:
        program: The job's functions.
        device: The device.
        count: The members that it is to run.
        slots: The records that each may write.
    """
    padded_slots = max(_FEWEST_SLOTS, _power_of_two_from(slots)) if slots else 0
    record_bytes = _VALUE_BYTES * padded_slots * program.record_width
    if device.is_accelerator:
        lanes, capacity = _accelerator_sizes(program, device.memory, count, record_bytes)
    else:
        lanes, capacity = _cpu_sizes(program, count, record_bytes)
    return LoopShape(lanes=lanes, capacity=capacity, slots=padded_slots)


def _cpu_sizes(program: Program, count: int, record_bytes: int) -> tuple[int, int]:
    """The lanes and the capacity."""
    if count <= SMALLEST_CAPACITY:
        wanted = SMALLEST_CAPACITY
    elif count < 2 * _LARGE_CPU_CAPACITY:
        wanted = _CPU_CAPACITY
    else:
        wanted = _LARGE_CPU_CAPACITY
    fitting = max(1, _CPU_CHUNK_BYTES // max(1, record_bytes))
    capacity = min(wanted, fitting)
    return safe_batch(program.step, min(_CPU_LANES, capacity)), capacity


def _accelerator_sizes(program: Program, memory: int, count: int, record_bytes: int) -> tuple[int, int]:
    """The same. Half of the memory is left alone, and lanes and members get equal parts of the other half."""
    allowance = memory // (4 * CHUNKS_IN_FLIGHT)

    row_values = program.member.width + 2 * program.carry.width + program.results.width
    member_bytes = 2 * record_bytes + _VALUE_BYTES * row_values
    wanted = next((size for size in _ACCELERATOR_CAPACITIES if size >= count), max(_ACCELERATOR_CAPACITIES))
    capacity = min(wanted, _power_of_two_up_to(min(allowance, _ACCELERATOR_CHUNK_BYTES) // member_bytes))

    lane_bytes = _VALUE_BYTES * _COPIES_IN_A_STEP * program.carry.width
    return min(_power_of_two_up_to(allowance // lane_bytes), capacity, _MOST_LANES), capacity


def _power_of_two_from(least: int) -> int:
    return 1 << (least - 1).bit_length()


def _power_of_two_up_to(limit: int) -> int:
    """The largest, and at least 1."""
    return 1 << max(0, limit.bit_length() - 1)
