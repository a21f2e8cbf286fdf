"""The compiled loop: lanes that advance members, and take a new member as soon as theirs is done."""

import ctypes

import numpy as np

from dynsim.engine.ir.body import Body
from dynsim.engine.ir.graph import FLOAT64, Node
from dynsim.engine.ir.routines import routines_in
from dynsim.engine.simd.bookkeeping import bookkeeping
from dynsim.engine.simd.emission import Emitter
from dynsim.engine.simd.instructions import ALIGNMENT, Writer
from dynsim.engine.simd.target import Target, machine_code

_POINTERS = ("rows", "results", "shared", "records", "stop", "lanes", "book", "scratch")
"""The kernel's first arguments. The number of members and that of each one's slots for records follow."""

_SIGNATURE = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * len(_POINTERS), ctypes.c_int64, ctypes.c_int64)


class Kernel:
    """A `Body` compiled for a `target`, to run on `copies` vectors at once.

    Its working memory has a row of lanes for each field: first those of a member's row, then those of a record, and
    then those that the emitter reserves.
    """

    def __init__(self, body: Body, target: Target, copies: int) -> None:
        self.inputs = body.inputs
        self.outputs = len(body.outputs)
        self.lanes = target.width * copies
        self._copies = copies
        self._record_field = max(self.inputs, self.outputs)
        self._emitter = Emitter(
            width=target.width,
            copies=copies,
            interleaved_elements=target.interleaved_elements(copies),
            fields=self._record_field + len(body.record),
        )

        has_inner_loop = any(node.operation == "repeat" for node in body.nodes())
        self._engine = machine_code(self._source(body, Writer(target.width)), target, reorder=has_inner_loop)
        self._function = _SIGNATURE(self._engine.get_function_address("kernel"))

    def __call__(self, rows: np.ndarray, shared: np.ndarray, records: np.ndarray, stop: np.ndarray) -> np.ndarray:
        """Run each member until it is done, and return their last rows. The GIL is released meanwhile.

        Args:
            rows: One for each member.
            shared: The values that all of them share.
            records: By member, slot and value. It is written to.
            stop: One byte. Setting it ends the call early, and leaves the results undefined.
        """
        rows = np.ascontiguousarray(rows, FLOAT64)
        shared = np.ascontiguousarray(shared, FLOAT64)
        assert rows.shape[1] == self.inputs
        assert records.flags.c_contiguous

        results = np.empty((len(rows), self.outputs))
        lanes = _aligned_zeros(self._emitter.fields, self.lanes)
        # Idle lanes compute too. A real member keeps them off the slow paths that odd numbers take.
        lanes[: self.inputs] = rows[0][:, None]
        book = np.zeros(self.lanes + 1, np.int64)
        scratch = np.zeros(len(self._emitter.scratch))

        arrays = (rows, results, shared, records, stop, lanes, book, scratch)
        self._function(*(array.ctypes.data for array in arrays), len(rows), records.shape[1])
        return results

    def _source(self, body: Body, writer: Writer) -> str:
        """The module, as LLVM assembly."""
        nodes = [node for node in body.nodes() if not node.is_constant]
        every_lane = 2**self.lanes - 1
        writer.begin("entry")
        self._emitter.hoist([node for node in nodes if node.uniform], writer)
        writer.lines += [f"%first = {_exchange(live=0, ended=every_lane)}", "br label %loop"]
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
            f"%refilled = {_exchange(live='%live', ended='%ended')}",
            "%idle = icmp eq i64 %refilled, 0",
            "br i1 %idle, label %exit, label %loop",
            "exit:",
            "ret void",
        ]

        parameters = ", ".join(f"ptr %{name}" for name in _POINTERS)
        header = f"define void @kernel({parameters}, i64 %count, i64 %slots) #1 {{"
        helpers = bookkeeping(lanes=self.lanes, inputs=self.inputs, outputs=self.outputs, recorded=len(body.record[1:]))
        return "\n".join([*writer.definitions, header, *writer.lines, "}", helpers])

    def _pass(self, body: Body, varying: list[Node], writer: Writer) -> None:
        """One pass in every lane. It leaves a bit in `%done` for each lane whose member is done."""
        emitter = self._emitter
        emitter.compute(varying, writer)

        fields = [*enumerate(body.outputs), *enumerate(body.record, self._record_field)]
        changed = {field: node for field, node in fields if not (node.operation == "input" and node.detail == field)}
        # Everything is read before anything is overwritten.
        emitter.fetch([*changed.values(), *body.conditions], writer)
        for field, node in changed.items():
            emitter.store(node, field, writer)

        writer.lines.append(f"%done = or i64 0, {writer.mask(body.done, self._copies)}")
        if body.write is not None:
            writing = writer.emit(f"and i64 %live, {writer.mask(body.write, self._copies)}")
            record = writer.address("%lanes", self._record_field * self.lanes)
            writer.lines.append(f"call void @record(ptr {record}, ptr %book, i64 {writing}, ptr %records, i64 %slots)")


def _exchange(*, live: int | str, ended: int | str) -> str:
    """The call that gives new members to the lanes that have `ended`. It returns the lanes that are then live."""
    return f"call i64 @exchange(ptr %lanes, ptr %book, i64 {live}, i64 {ended}, ptr %rows, ptr %results, i64 %count)"


def _aligned_zeros(rows: int, columns: int) -> np.ndarray:
    size = rows * columns
    unaligned = np.zeros(size + ALIGNMENT // FLOAT64.itemsize)
    first = (-unaligned.ctypes.data % ALIGNMENT) // FLOAT64.itemsize
    return unaligned[first : first + size].reshape(rows, columns)
