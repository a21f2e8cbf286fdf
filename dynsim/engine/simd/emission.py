"""Writing a graph's nodes in order, and keeping track of which values are in registers and which in memory."""

from collections.abc import Sequence
from typing import cast

from dynsim.engine.ir.graph import FLOAT64, Node
from dynsim.engine.ir.ordering import interleaved
from dynsim.engine.ir.routines import Routine
from dynsim.engine.simd.instructions import Writer, scalar_type

_POINTERS = ("ptr %lanes", "ptr %shared", "ptr %scratch")


class Emitter:
    """Decides where each value of one kernel lives, and has a `Writer` compute, load and store it.

    Args:
        width: The values in a vector.
        copies: The vectors that are computed side by side.
        interleaved_elements: The elements of an array that are computed side by side.
        fields: The rows of lanes that are in use already. They gain one for each value that a routine reads or writes.
    """

    def __init__(self, *, width: int, copies: int, interleaved_elements: int, fields: int) -> None:
        self.lanes = width * copies
        self.copies = copies
        self.interleaved_elements = interleaved_elements
        self.fields = fields
        self.scratch: dict[Node, int] = {}
        """The place in the scratch space of each value that is the same for all members."""
        self._homes: dict[Node, int] = {}
        """The field of each value that a routine captures, and the first field of each call's results."""
        self._stored: set[Node] = set()
        """The captured values that have been written to their homes."""

    def hoist(self, uniform: list[Node], writer: Writer) -> None:
        """Compute once what is the same for all members, and leave it in the scratch space."""
        for node in uniform:
            if node.operation == "shared":
                continue
            self.fetch(node.arguments, writer)
            writer.compute(node, 1)
            self.scratch[node] = len(self.scratch)
            value = writer.emit(f"extractelement {writer.typed(node, 0)}, i32 0")
            address = writer.address("%scratch", self.scratch[node])
            writer.lines.append(f"store {scalar_type(node.dtype)} {value}, ptr {address}")
        writer.names.clear()

    def compute(self, varying: list[Node], writer: Writer, results: Sequence[Node] = ()) -> None:
        """Compute the nodes that differ between members.

        Any `results` are stored to `%out` as soon as they are known, which frees their registers.
        """
        for node in interleaved(varying, self.interleaved_elements):
            if node.operation == "call":
                self._call(node, writer)
            elif node.operation == "repeat":
                self._repeat(node, writer)
            elif node.operation == "outcome":
                (repeat,) = node.arguments
                writer.names[node] = writer.outcomes[repeat][cast(int, node.detail)]
            elif not _is_in_memory(node):
                self.fetch(node.arguments, writer)
                writer.compute(node, self.copies)
            if node in results:
                self.store(node, results.index(node), writer, "%out")

    def fetch(self, nodes: Sequence[Node], writer: Writer) -> None:
        """Load those of `nodes` that are in memory, just before their first use."""
        for node in nodes:
            if node.is_constant or node in writer.names:
                continue
            if node in self.scratch:
                writer.names[node] = [writer.broadcast("%scratch", self.scratch[node], node.dtype)]
            elif node.operation == "shared":
                writer.names[node] = [writer.broadcast("%shared", cast(int, node.detail), node.dtype)]
            else:
                addresses = self._addresses(self._field_of(node), writer)
                writer.names[node] = [writer.load(node.dtype, address) for address in addresses]

    def store(self, node: Node, field: int, writer: Writer, base: str = "%lanes") -> None:
        """Write a node to a row of lanes, counted from `base`."""
        for copy, address in enumerate(self._addresses(field, writer, base)):
            writer.store(node, copy, address)

    def define(self, routine: Routine, outer: Writer) -> None:
        """Its parameters come in registers. It reads what it captures from the lanes, and writes its results there."""
        for node in routine.captured:
            if not _is_in_memory(node) and node not in self._homes:
                self._homes[node] = self._reserved(1)

        writer = outer.for_another_function()
        writer.names = self._parameter_names(routine.parameters)
        signature = ", ".join(["ptr %out", *_POINTERS, *self._typed(routine.parameters, writer)])
        writer.begin("entry")
        self.compute(routine.nodes, writer, routine.results)
        header = f"define private fastcc void {_name(routine)}({signature}) #0 {{"
        outer.definitions["\n".join([header, *writer.lines, "ret void", "}"])] = None

    def _call(self, call: Node, writer: Writer) -> None:
        routine = cast(Routine, call.detail)
        for node in routine.captured:
            if not _is_in_memory(node) and node not in self._stored:
                self.store(node, self._homes[node], writer)
                self._stored.add(node)

        arguments = call.arguments[: len(routine.parameters)]
        self.fetch(arguments, writer)
        self._homes[call] = self._reserved(len(routine.results))
        out = writer.address("%lanes", self._homes[call] * self.lanes)
        signature = ", ".join([f"ptr {out}", *_POINTERS, *self._typed(arguments, writer)])
        writer.lines.append(f"call fastcc void {_name(routine)}({signature})")
        # No register survives a call, and reading a value again is cheaper than saving it.
        writer.names = {node: names for node, names in writer.names.items() if not _is_in_memory(node)}

    def _repeat(self, repeat: Node, writer: Writer) -> None:
        """An inner loop, run as often as the least of the lanes' counts that are above zero, and at least once."""
        routine = cast(Routine, repeat.detail)
        carried = routine.all_parameters
        label = f"repeat{repeat.number}"
        count, *firsts = repeat.arguments[: 1 + len(carried)]
        self.fetch(repeat.arguments, writer)
        times = writer.least(count, self.copies)
        before = writer.block
        starts = self._names(firsts, writer)
        writer.lines.append(f"br label %{label}")

        writer.begin(label)
        phi_line = len(writer.lines)
        writer.lines.append("")  # for the phi nodes, which need the names that follow
        writer.names |= self._parameter_names(carried)
        self.compute(routine.nodes, writer)
        self.fetch(routine.all_results, writer)
        ends = self._names(routine.all_results, writer)
        left = writer.emit(f"sub i64 %{label}.left, 1")
        more = writer.emit(f"icmp sgt i64 {left}, 0")
        writer.lines.append(f"br i1 {more}, label %{label}, label %{label}.end")

        phis = [f"%{label}.left = phi i64 [{times}, %{before}], [{left}, %{writer.block}]"]
        for node, start, end in zip(carried, starts, ends, strict=True):
            for name, first, last in zip(writer.names[node], start, end, strict=True):
                phis.append(f"{name} = phi {writer.type(node.dtype)} [{first}, %{before}], [{last}, %{writer.block}]")
        writer.lines[phi_line] = "\n".join(phis)

        writer.begin(f"{label}.end")
        passes = writer.splat(writer.emit(f"sitofp i64 {times} to double"), FLOAT64)
        writer.outcomes[repeat] = [[passes] * self.copies, *ends]

    def _parameter_names(self, parameters: Sequence[Node]) -> dict[Node, list[str]]:
        return {node: [f"%p{node.number}.{copy}" for copy in range(self.copies)] for node in parameters}

    def _reserved(self, count: int) -> int:
        """Add so many fields, and return the first."""
        first = self.fields
        self.fields += count
        return first

    def _field_of(self, node: Node) -> int:
        if node.operation == "result":
            (call,) = node.arguments
            return self._homes[call] + cast(int, node.detail)
        return cast(int, node.detail) if node.operation == "input" else self._homes[node]

    def _addresses(self, field: int, writer: Writer, base: str = "%lanes") -> list[str]:
        return [writer.address(base, field * self.lanes + copy * writer.width) for copy in range(self.copies)]

    def _names(self, nodes: Sequence[Node], writer: Writer) -> list[list[str]]:
        return [[writer.name(node, copy) for copy in range(self.copies)] for node in nodes]

    def _typed(self, nodes: Sequence[Node], writer: Writer) -> list[str]:
        return [writer.typed(node, copy) for node in nodes for copy in range(self.copies)]


def _is_in_memory(node: Node) -> bool:
    return node.uniform or node.operation in ("input", "result")


def _name(routine: Routine) -> str:
    return f"@routine{routine.nodes[-1].number}"
