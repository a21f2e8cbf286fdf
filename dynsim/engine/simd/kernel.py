"""The compiled loop: lanes that advance members, and take a new member as soon as theirs is done."""

import ctypes
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dynsim.engine.ir.graph import FLOAT64, Node
from dynsim.engine.ir.ordering import reachable
from dynsim.engine.ir.routines import routines_in
from dynsim.engine.simd.bookkeeping import bookkeeping
from dynsim.engine.simd.emission import Emitter
from dynsim.engine.simd.instructions import Writer
from dynsim.engine.simd.target import Target, machine_code

_POINTERS = ("rows", "results", "shared", "records", "stop", "lanes", "book", "scratch")
_SIGNATURE = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * len(_POINTERS), ctypes.c_int64, ctypes.c_int64)


@dataclass(frozen=True)
class Body:
    """One pass of the loop for one member."""

    inputs: int
    outputs: Sequence[Node]
    done: Node
    write: Node | None = None
    record: Sequence[Node] = ()
    """The slot to write to, then the values."""

    def nodes(self) -> list[Node]:
        return reachable([*self.outputs, self.done, *([self.write] if self.write else []), *self.record])


class Kernel:
    """A `Body` compiled to run on `copies` vectors at once."""

    def __init__(self, body: Body, target: Target, copies: int) -> None:
        self.inputs = body.inputs
        self.outputs = len(body.outputs)
        self.lanes = target.width * copies
        self._copies = copies
        self._record_field = max(self.inputs, self.outputs)
        self._emitter = Emitter(target.width, copies, target.braid(copies), self._record_field + len(body.record))
        has_loop = any(node.operation == "repeat" for node in body.nodes())
        self._engine = machine_code(self._source(body, Writer(target.width)), target, has_loop)
        self._function = _SIGNATURE(self._engine.get_function_address("kernel"))

    def __call__(self, rows: np.ndarray, shared: np.ndarray, records: np.ndarray, stop: np.ndarray) -> np.ndarray:
        """Run each row until it is done, or until the byte `stop` is set. The GIL is released meanwhile."""
        rows = np.ascontiguousarray(rows, FLOAT64)
        shared = np.ascontiguousarray(shared, FLOAT64)
        assert rows.shape[1] == self.inputs and records.flags.c_contiguous
        results = np.empty((len(rows), self.outputs))
        unaligned = np.zeros(self._emitter.fields * self.lanes + 8)
        lanes = unaligned[-unaligned.ctypes.data % 64 // 8 :][: self._emitter.fields * self.lanes].reshape(
            -1, self.lanes
        )
        # Idle lanes compute too. A real member keeps them off the slow paths that odd numbers take.
        lanes[: self.inputs] = rows[0][:, None]
        book = np.zeros(self.lanes + 1, np.int64)
        scratch = np.zeros(len(self._emitter.scratch))
        arrays = (rows, results, shared, records, stop, lanes, book, scratch)
        self._function(*(array.ctypes.data for array in arrays), len(rows), records.shape[1])
        return results

    def _source(self, body: Body, writer: Writer) -> str:
        nodes = [node for node in body.nodes() if not node.is_constant]
        exchange = "call i64 @exchange(ptr %lanes, ptr %book, i64 {}, i64 {}, ptr %rows, ptr %results, i64 %count)"
        writer.begin("entry")
        self._emitter.hoist([node for node in nodes if node.uniform], writer)
        writer.lines += [f"%first = {exchange.format(0, 2**self.lanes - 1)}", "br label %loop"]
        entry = writer.block
        for routine in routines_in(nodes):
            self._emitter.define(routine, writer)
        writer.begin("loop")
        writer.lines.append(f"%live = phi i64 [%first, %{entry}], [%live, %check], [%refilled, %exchange]")
        self._pass(body, [node for node in nodes if not node.uniform], writer)
        writer.lines += [
            "%stopping = load volatile i8, ptr %stop",
            "%stopped = icmp ne i8 %stopping, 0",
            "br i1 %stopped, label %exit, label %check",
            "check:",
            "%ended = and i64 %done, %live",
            "%any = icmp ne i64 %ended, 0",
            "br i1 %any, label %exchange, label %loop",
            "exchange:",
            f"%refilled = {exchange.format('%live', '%ended')}",
            "%idle = icmp eq i64 %refilled, 0",
            "br i1 %idle, label %exit, label %loop",
            "exit:",
            "ret void",
        ]
        parameters = ", ".join(f"ptr %{name}" for name in _POINTERS)
        books = bookkeeping(self.lanes, self.inputs, self.outputs, max(len(body.record) - 1, 0))
        header = f"define void @kernel({parameters}, i64 %count, i64 %slots) #1 {{"
        return "\n".join([*writer.definitions, header, *writer.lines, "}", books])

    def _pass(self, body: Body, varying: list[Node], writer: Writer) -> None:
        emitter = self._emitter
        emitter.compute(varying, writer)
        stored = {
            field: node
            for field, node in (*enumerate(body.outputs), *enumerate(body.record, self._record_field))
            if not (node.operation == "input" and node.detail == field)
        }
        emitter.fetch([*stored.values(), body.done, *([body.write] if body.write else [])], writer)
        for field, node in stored.items():
            emitter.store(node, field, writer)
        writer.lines.append(f"%done = or i64 0, {writer.mask(body.done, self._copies)}")
        if body.write:
            writing = writer.emit(f"and i64 %live, {writer.mask(body.write, self._copies)}")
            fields = writer.address("%lanes", self._record_field * self.lanes)
            writer.lines.append(f"call void @record(ptr {fields}, ptr %book, i64 {writing}, ptr %records, i64 %slots)")
