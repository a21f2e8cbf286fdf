"""The `simd` engine: a program's three functions as vector kernels."""

import functools
import math
from typing import NamedTuple

import numpy as np

from dynsim.engine.devices import thread_count
from dynsim.engine.ir.body import body_of
from dynsim.engine.ir.graph import FLOAT64
from dynsim.engine.ir.routines import expanded
from dynsim.engine.program import ChunkRows, Program, pack_rows
from dynsim.engine.simd.kernel import Kernel
from dynsim.engine.simd.target import Target
from dynsim.engine.sources import MemberSource

_EFFORT_OF_A_BRANCH = 30
"""In plain operations. A branch, as in a sine, troubles the register allocator far more than a sum."""

_LARGEST_CHUNK = 16_384
"""Members. It bounds the memory that a thread needs beside the result."""

_CHUNK_BYTES = 2**25
"""The same bound for members with long rows or many records."""

_FEWEST_PER_THREAD = 32
"""Members. Fewer would not fill the lanes of the widest kernel, so they are not worth another thread."""

_TAIL_CHUNK = 1024
"""Members. Chunks shrink towards the end of a large job, but no further, since lanes stand idle at the end of each."""


class Kernels(NamedTuple):
    """The machine code of a `Program`'s functions, in the order in which they run."""

    start: Kernel
    step: Kernel
    finish: Kernel


class SimdBackend:
    """One program's graphs for a processor, and their machine code once that is asked for.

    Attributes:
        operations: The scalar operations in one member's step, with a routine counted once.
        effort: A measure of the time that the step takes to compile, in plain operations.

    Raises:
        Unsupported: If the program cannot be compiled.
    """

    def __init__(self, program: Program, target: Target) -> None:
        self.program = program
        self.target = target
        self._start = body_of(program.start, target)
        self._step = body_of(program.step, target)
        self._finish = body_of(program.finish, target)

        varying = [node for node in expanded(self._step.nodes()) if not node.uniform and node.operation != "result"]
        branches = sum(node.operation == "rarely" for node in varying)
        self.operations = len(varying)
        self.effort = self.operations + _EFFORT_OF_A_BRANCH * branches

    @functools.cached_property
    def kernels(self) -> Kernels:
        return Kernels(
            start=Kernel(self._start, self.target, copies=1),
            step=Kernel(self._step, self.target, copies=self.target.copies(self.operations)),
            finish=Kernel(self._finish, self.target, copies=1),
        )


class SimdRunner:
    """The cores of one job of `count` members, each of which has so many `slots` for records. It is a `Runner`."""

    def __init__(self, backend: SimdBackend, count: int, slots: int) -> None:
        self.program = backend.program
        self._kernels = backend.kernels
        self.threads = thread_count()

        member_bytes = FLOAT64.itemsize * (slots * self.program.record_width + self.program.carry.width)
        per_thread = math.ceil(count / self.threads)
        self.largest_chunk = max(1, min(_LARGEST_CHUNK, _CHUNK_BYTES // member_bytes))
        self.smallest_chunk = min(max(per_thread, _FEWEST_PER_THREAD), _TAIL_CHUNK)

    def run(
        self, source: MemberSource, chunk: slice, shared: np.ndarray, slots: int, stop: np.ndarray
    ) -> ChunkRows | None:
        rows = pack_rows(source.members(chunk), chunk.stop - chunk.start)
        records = np.full((len(rows), slots, self.program.record_width), np.nan)
        for kernel in self._kernels:
            rows = kernel(rows, shared, records, stop)
        return None if stop else ChunkRows(results=rows, records=records)
