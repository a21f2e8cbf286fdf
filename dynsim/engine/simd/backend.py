"""The `simd` engine: a program's three functions as vector kernels."""

import math

import numpy as np
from jax.extend.core import ClosedJaxpr

from dynsim.engine.devices import thread_count
from dynsim.engine.ir.graph import BOOL, Graph
from dynsim.engine.ir.lowering import lower_rows
from dynsim.engine.ir.routines import expanded
from dynsim.engine.program import Program, pack_rows
from dynsim.engine.simd.kernel import Body, Kernel
from dynsim.engine.simd.target import Target
from dynsim.engine.sources import MemberSource

_LARGEST_CHUNK, _CHUNK_BYTES = 16_384, 2**25


def body_of(traced: ClosedJaxpr, target: Target) -> Body:
    """The loop body for a function of (row, shared). One that returns only a row is done at once."""
    graph = Graph(has_scale=target.name == "AVX-512" and target.width == 8, divides_fast=target.divides_fast)
    inputs = traced.in_avals[0].size
    row, *rest = lower_rows(graph, traced)
    if not rest:
        return Body(inputs=inputs, outputs=list(row), done=graph.constant(True, BOOL))
    done, write, record = rest
    if len(record) == 1:
        return Body(inputs=inputs, outputs=list(row), done=done.item())
    return Body(inputs=inputs, outputs=list(row), done=done.item(), write=write.item(), record=list(record))


class SimdBackend:
    """Building one raises `Unsupported` if the program cannot be compiled. `kernels` makes the machine code."""

    def __init__(self, program: Program, target: Target) -> None:
        self.program = program
        self.target = target
        self._bodies = [body_of(traced, target) for traced in (program.start, program.step, program.finish)]
        varying = [
            node for node in expanded(self._bodies[1].nodes()) if not node.uniform and node.operation != "result"
        ]
        self.operations = len(varying)
        self.effort = self.operations + 30 * sum(node.operation == "rarely" for node in varying)
        """A measure of compile time. A branch, as in a sine, troubles the register allocator far more than a sum."""
        self._kernels: list[Kernel] = []

    def kernels(self) -> list[Kernel]:
        if not self._kernels:
            copies = self.target.copies(self.operations)
            self._kernels = [Kernel(body, self.target, n) for body, n in zip(self._bodies, (1, copies, 1), strict=True)]
        return self._kernels


class SimdRunner:
    """The cores of one job."""

    def __init__(self, backend: SimdBackend, count: int, slots: int) -> None:
        self.program = backend.program
        self._kernels = backend.kernels()
        self.threads = thread_count()
        member_bytes = 8 * (slots * self.program.record_width + self.program.carry.width)
        self.largest_chunk = max(1, min(_LARGEST_CHUNK, _CHUNK_BYTES // member_bytes))
        self.smallest_chunk = min(max(math.ceil(count / self.threads), 32), 1024)

    def run(
        self, source: MemberSource, chunk: slice, shared: np.ndarray, slots: int, stop: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray] | None:
        rows = pack_rows(source.members(chunk), chunk.stop - chunk.start)
        records = np.full((len(rows), slots, self.program.record_width), np.nan)
        for kernel in self._kernels:
            rows = kernel(rows, shared, records, stop)
        return None if stop else (rows, records)
