"""The compiled loop: lanes that advance members, and take a new member as soon as theirs is done."""

import ctypes
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dynsim.engine.simd.graph import FLOAT64, Node
from dynsim.engine.simd.instructions import Writer, scalar_type
from dynsim.engine.simd.ordering import braided, reachable
from dynsim.engine.simd.target import Target, machine_code

# %lanes holds a row of {lanes} values for each field. %book holds the next waiting member, and then the
# member in each lane. %ended, %live and %writing have a bit for each lane.
_BOOKKEEPING = """
declare i64 @llvm.cttz.i64(i64, i1)

define private void @copy(ptr %from, i64 %from_stride, ptr %to, i64 %to_stride, i64 %count) #0 {{
entry:
  br label %test
test:
  %i = phi i64 [0, %entry], [%next, %move]
  %more = icmp slt i64 %i, %count
  br i1 %more, label %move, label %exit
move:
  %from_at = mul i64 %i, %from_stride
  %to_at = mul i64 %i, %to_stride
  %source = getelementptr i64, ptr %from, i64 %from_at
  %target = getelementptr i64, ptr %to, i64 %to_at
  %word = load i64, ptr %source
  store i64 %word, ptr %target
  %next = add i64 %i, 1
  br label %test
exit:
  ret void
}}

define private i64 @exchange(ptr %lanes, ptr %book, i64 %live0, i64 %ended0, ptr %rows, ptr %results, i64 %count) #0 {{
entry:
  br label %test
test:
  %ended = phi i64 [%ended0, %entry], [%rest, %refill], [%rest, %take]
  %live = phi i64 [%live0, %entry], [%without, %refill], [%with, %take]
  %any = icmp ne i64 %ended, 0
  br i1 %any, label %pick, label %exit
pick:
  %lane = call i64 @llvm.cttz.i64(i64 %ended, i1 1)
  %bit = shl i64 1, %lane
  %rest = xor i64 %ended, %bit
  %with = or i64 %live, %bit
  %without = xor i64 %with, %bit
  %column = getelementptr i64, ptr %lanes, i64 %lane
  %owner = getelementptr [1 x i64], ptr %book, i64 1, i64 %lane
  %occupied = icmp eq i64 %with, %live
  br i1 %occupied, label %retire, label %refill
retire:
  %old = load i64, ptr %owner
  %result = getelementptr [{outputs} x i64], ptr %results, i64 %old
  call void @copy(ptr %column, i64 {lanes}, ptr %result, i64 1, i64 {outputs})
  br label %refill
refill:
  %new = load i64, ptr %book
  %waiting = icmp slt i64 %new, %count
  br i1 %waiting, label %take, label %test
take:
  %row = getelementptr [{inputs} x i64], ptr %rows, i64 %new
  call void @copy(ptr %row, i64 1, ptr %column, i64 {lanes}, i64 {inputs})
  store i64 %new, ptr %owner
  %following = add i64 %new, 1
  store i64 %following, ptr %book
  br label %test
exit:
  ret i64 %live
}}

define private void @record(ptr %fields, ptr %book, i64 %writing0, ptr %records, i64 %slots) #0 {{
entry:
  br label %test
test:
  %writing = phi i64 [%writing0, %entry], [%rest, %pick], [%rest, %write]
  %any = icmp ne i64 %writing, 0
  br i1 %any, label %pick, label %exit
pick:
  %lane = call i64 @llvm.cttz.i64(i64 %writing, i1 1)
  %bit = shl i64 1, %lane
  %rest = xor i64 %writing, %bit
  %column = getelementptr i64, ptr %fields, i64 %lane
  %wanted = load double, ptr %column
  %slot = fptosi double %wanted to i64
  %fits = icmp ult i64 %slot, %slots
  br i1 %fits, label %write, label %test
write:
  %owner = getelementptr [1 x i64], ptr %book, i64 1, i64 %lane
  %member = load i64, ptr %owner
  %first = mul i64 %member, %slots
  %at = add i64 %first, %slot
  %target = getelementptr [{recorded} x i64], ptr %records, i64 %at
  %values = getelementptr i64, ptr %column, i64 {lanes}
  call void @copy(ptr %values, i64 {lanes}, ptr %target, i64 1, i64 {recorded})
  br label %test
exit:
  ret void
}}

attributes #0 = {{ noinline nounwind "min-legal-vector-width"="512" "probe-stack"="inline-asm" }}
; An aligned stack keeps spilled vectors within one cache line.
attributes #1 = {{ nounwind "min-legal-vector-width"="512" "probe-stack"="inline-asm" "stackrealign" alignstack=64 }}
!0 = !{{!"branch_weights", i32 1, i32 100000}}
"""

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
        self.inputs, self.outputs = body.inputs, len(body.outputs)
        self.lanes, self._copies = target.width * copies, copies
        self._record_field = max(self.inputs, self.outputs)
        self._fields = self._record_field + len(body.record)
        self._scratch: dict[Node, int] = {}
        self._engine = machine_code(self._source(body, Writer(target.width), target.braid(copies)), target)
        self._function = _SIGNATURE(self._engine.get_function_address("kernel"))

    def __call__(self, rows: np.ndarray, shared: np.ndarray, records: np.ndarray, stop: np.ndarray) -> np.ndarray:
        """Run each row until it is done, or until the byte `stop` is set. The GIL is released meanwhile."""
        rows, shared = np.ascontiguousarray(rows, FLOAT64), np.ascontiguousarray(shared, FLOAT64)
        assert rows.shape[1] == self.inputs and records.flags.c_contiguous
        results = np.empty((len(rows), self.outputs))
        unaligned = np.zeros(self._fields * self.lanes + 8)
        lanes = unaligned[-unaligned.ctypes.data % 64 // 8 :][: self._fields * self.lanes].reshape(-1, self.lanes)
        # Idle lanes compute too. A real member keeps them off the slow paths that odd numbers take.
        lanes[: self.inputs] = rows[0][:, None]
        book, scratch = np.zeros(self.lanes + 1, np.int64), np.zeros(len(self._scratch))
        arrays = (rows, results, shared, records, stop, lanes, book, scratch)
        self._function(*(array.ctypes.data for array in arrays), len(rows), records.shape[1])
        return results

    def _source(self, body: Body, writer: Writer, braid: int) -> str:
        nodes = [node for node in body.nodes() if not node.is_constant]
        exchange = "call i64 @exchange(ptr %lanes, ptr %book, i64 {}, i64 {}, ptr %rows, ptr %results, i64 %count)"
        writer.begin("entry")
        self._hoist([node for node in nodes if node.uniform], writer)
        writer.lines += [f"%first = {exchange.format(0, 2**self.lanes - 1)}", "br label %loop"]
        entry = writer.block
        writer.begin("loop")
        writer.lines.append(f"%live = phi i64 [%first, %{entry}], [%live, %check], [%refilled, %exchange]")
        self._pass(body, braided([node for node in nodes if not node.uniform], braid), writer)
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
        sizes = {"inputs": self.inputs, "outputs": self.outputs, "recorded": max(len(body.record) - 1, 0)}
        header = f"define void @kernel({parameters}, i64 %count, i64 %slots) #1 {{"
        return "\n".join(
            [*writer.definitions, header, *writer.lines, "}", _BOOKKEEPING.format(lanes=self.lanes, **sizes)]
        )

    def _hoist(self, uniform: list[Node], writer: Writer) -> None:
        """Compute once what is the same for all members, and leave it in the scratch space."""
        for node in uniform:
            if node.operation == "shared":
                continue
            self._fetch(node.arguments, writer)
            writer.compute(node, 1)
            self._scratch[node] = len(self._scratch)
            value = writer.emit(f"extractelement {writer.typed(node, 0)}, i32 0")
            address = writer.address("%scratch", self._scratch[node])
            writer.lines.append(f"store {scalar_type(node.dtype)} {value}, ptr {address}")
        writer.names.clear()

    def _fetch(self, nodes: Sequence[Node], writer: Writer) -> None:
        """Load those of `nodes` that are in memory, just before their first use."""
        for node in nodes:
            if node.is_constant or node in writer.names:
                continue
            if node in self._scratch:
                writer.names[node] = [writer.broadcast("%scratch", self._scratch[node], node.dtype)]
                continue
            assert isinstance(node.detail, int)
            if node.operation == "shared":
                writer.names[node] = [writer.broadcast("%shared", node.detail, node.dtype)]
            else:
                addresses = self._addresses(node.detail, writer)
                writer.names[node] = [writer.emit(f"load {writer.type(FLOAT64)}, ptr {at}") for at in addresses]

    def _addresses(self, field: int, writer: Writer) -> list[str]:
        return [writer.address("%lanes", field * self.lanes + copy * writer.width) for copy in range(self._copies)]

    def _pass(self, body: Body, varying: list[Node], writer: Writer) -> None:
        for node in varying:
            if node.operation != "input":
                self._fetch(node.arguments, writer)
                writer.compute(node, self._copies)
        stored = {
            field: node
            for field, node in (*enumerate(body.outputs), *enumerate(body.record, self._record_field))
            if not (node.operation == "input" and node.detail == field)
        }
        self._fetch([*stored.values(), body.done, *([body.write] if body.write else [])], writer)
        for field, node in stored.items():
            for copy, address in enumerate(self._addresses(field, writer)):
                writer.lines.append(f"store {writer.typed(node, copy)}, ptr {address}")
        writer.lines.append(f"%done = or i64 0, {writer.mask(body.done, self._copies)}")
        if body.write:
            writing = writer.emit(f"and i64 %live, {writer.mask(body.write, self._copies)}")
            fields = writer.address("%lanes", self._record_field * self.lanes)
            writer.lines.append(f"call void @record(ptr {fields}, ptr %book, i64 {writing}, ptr %records, i64 %slots)")
