"""The compiled loop: lanes that advance members, and take a new member as soon as theirs is done."""

import ctypes
from collections.abc import Sequence
from dataclasses import dataclass
from typing import cast

import numpy as np

from dynsim.engine.simd.bookkeeping import BOOKKEEPING
from dynsim.engine.simd.graph import FLOAT64, Node
from dynsim.engine.simd.instructions import Writer, scalar_type
from dynsim.engine.simd.ordering import braided, reachable
from dynsim.engine.simd.routines import Routine, routines_in
from dynsim.engine.simd.target import Target, machine_code

_POINTERS = ("rows", "results", "shared", "records", "stop", "lanes", "book", "scratch")
_ROUTINE_POINTERS = ("ptr %lanes", "ptr %shared", "ptr %scratch")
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
        self._stored: set[Node] = set()
        self._homes: dict[Node, int] = {}
        """The field of each value that passes between the loop and a routine."""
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
        for routine in routines_in(nodes):
            self._define(routine, writer, braid)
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
            [*writer.definitions, header, *writer.lines, "}", BOOKKEEPING.format(lanes=self.lanes, **sizes)]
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
            if node.operation == "shared":
                writer.names[node] = [writer.broadcast("%shared", cast(int, node.detail), node.dtype)]
            else:
                writer.names[node] = [
                    writer.load(node.dtype, at) for at in self._addresses(self._field_of(node), writer)
                ]

    def _field_of(self, node: Node) -> int:
        if node.operation == "result":
            return self._homes[node.arguments[0]] + cast(int, node.detail)
        return cast(int, node.detail) if node.operation == "input" else self._homes[node]

    def _addresses(self, field: int, writer: Writer, base: str = "%lanes") -> list[str]:
        return [writer.address(base, field * self.lanes + copy * writer.width) for copy in range(self._copies)]

    def _store(self, node: Node, field: int, writer: Writer, base: str = "%lanes") -> None:
        for copy, address in enumerate(self._addresses(field, writer, base)):
            writer.store(node, copy, address)

    def _is_in_memory(self, node: Node) -> bool:
        return node.uniform or node.operation in ("input", "result")

    def _define(self, routine: Routine, outer: Writer, braid: int) -> None:
        """Its parameters come in registers. It reads what it captures from the lanes, and writes its results there."""
        for node in routine.captured:
            if not self._is_in_memory(node) and node not in self._homes:
                self._homes[node], self._fields = self._fields, self._fields + 1
        writer = outer.for_another_function()
        writer.names = {
            node: [f"%p{node.number}.{copy}" for copy in range(self._copies)] for node in routine.parameters
        }
        parameters = [writer.typed(node, copy) for node in routine.parameters for copy in range(self._copies)]
        writer.begin("entry")
        for node in braided(routine.nodes, braid):
            self._fetch(node.arguments, writer)
            writer.compute(node, self._copies)
            if node in routine.results:
                self._store(node, routine.results.index(node), writer, "%out")
        signature = ", ".join(["ptr %out", *_ROUTINE_POINTERS, *parameters])
        header = f"define private fastcc void @routine{routine.nodes[-1].number}({signature}) #0 {{"
        outer.definitions["\n".join([header, *writer.lines, "ret void", "}"])] = None

    def _call(self, call: Node, writer: Writer) -> None:
        routine = cast(Routine, call.detail)
        arguments = call.arguments[: len(routine.parameters)]
        for node in routine.captured:
            if not self._is_in_memory(node) and node not in self._stored:
                self._store(node, self._homes[node], writer)
                self._stored.add(node)
        self._fetch(arguments, writer)
        self._homes[call], self._fields = self._fields, self._fields + len(routine.results)
        out = writer.address("%lanes", self._homes[call] * self.lanes)
        values = [writer.typed(node, copy) for node in arguments for copy in range(self._copies)]
        signature = ", ".join([f"ptr {out}", *_ROUTINE_POINTERS, *values])
        writer.lines.append(f"call fastcc void @routine{routine.nodes[-1].number}({signature})")
        # No register survives a call, and reading a value again is cheaper than saving it.
        writer.names = {node: names for node, names in writer.names.items() if not self._is_in_memory(node)}

    def _pass(self, body: Body, varying: list[Node], writer: Writer) -> None:
        for node in varying:
            if node.operation == "call":
                self._call(node, writer)
            elif node.operation not in ("input", "result"):
                self._fetch(node.arguments, writer)
                writer.compute(node, self._copies)
        stored = {
            field: node
            for field, node in (*enumerate(body.outputs), *enumerate(body.record, self._record_field))
            if not (node.operation == "input" and node.detail == field)
        }
        self._fetch([*stored.values(), body.done, *([body.write] if body.write else [])], writer)
        for field, node in stored.items():
            self._store(node, field, writer)
        writer.lines.append(f"%done = or i64 0, {writer.mask(body.done, self._copies)}")
        if body.write:
            writing = writer.emit(f"and i64 %live, {writer.mask(body.write, self._copies)}")
            fields = writer.address("%lanes", self._record_field * self.lanes)
            writer.lines.append(f"call void @record(ptr {fields}, ptr %book, i64 {writing}, ptr %records, i64 %slots)")
