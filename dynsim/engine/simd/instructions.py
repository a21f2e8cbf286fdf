"""Writing nodes as LLVM vector instructions."""

import struct
from collections.abc import Sequence

import numpy as np

from dynsim.engine.ir.graph import BOOL, INT64, Node

ALIGNMENT = 64
"""Of the lanes, in bytes: a cache line, which is also the widest vector."""

_MOST_PASSES = "1.0e18"
"""Of an inner loop. Any count below it fits an i64, and any above it stands for infinity."""

_INFINITY = "0x7FF0000000000000"

# LLVM's names for the graph's operations.
_INTRINSICS = {
    "abs": "fabs",
    "sqrt": "sqrt",
    "fma": "fma",
    "floor": "floor",
    "ceil": "ceil",
    "round_to_even": "rint",
    "round_away": "round",
    "copysign": "copysign",
}
_BITWISE_OPCODES = {
    "and": "and",
    "or": "or",
    "xor": "xor",
    "shift_left": "shl",
    "shift_right_logical": "lshr",
    "shift_right_arithmetic": "ashr",
}
_FLOAT_OPCODES = {
    # `contract` lets a product be fused with a sum.
    "add": "fadd contract",
    "sub": "fsub contract",
    "mul": "fmul contract",
    "exact_mul": "fmul",
    "div": "fdiv",
    "lt": "fcmp olt",
    "le": "fcmp ole",
    "eq": "fcmp oeq",
    "ne": "fcmp une",
}
_INTEGER_OPCODES = _BITWISE_OPCODES | {"add": "add", "sub": "sub", "mul": "mul", "eq": "icmp eq", "ne": "icmp ne"}
_UNSIGNED_OPCODES = _INTEGER_OPCODES | {"div": "udiv", "rem": "urem", "lt": "icmp ult", "le": "icmp ule"}
_SIGNED_OPCODES = _INTEGER_OPCODES | {"div": "sdiv", "rem": "srem", "lt": "icmp slt", "le": "icmp sle"}
_OPCODES = {"f": _FLOAT_OPCODES, "i": _SIGNED_OPCODES, "u": _UNSIGNED_OPCODES, "b": _UNSIGNED_OPCODES}
"""Those with two operands, by NumPy's letter for their kind."""


def scalar_type(dtype: np.dtype) -> str:
    if dtype.kind == "f":
        return "double" if dtype.itemsize == 8 else "float"
    return "i1" if dtype == BOOL else f"i{8 * dtype.itemsize}"


def _literal(value: np.generic) -> str:
    if value.dtype.kind == "f":
        number = np.nan if np.isnan(value) else value.item()
        return f"{scalar_type(value.dtype)} 0x{struct.pack('>d', number).hex()}"
    return f"{scalar_type(value.dtype)} {int(value.item())}"


class Writer:
    """The instructions of one function, with each node computed for several vectors side by side.

    Neighbouring instructions then do not depend on each other, which hides their latency.
    """

    def __init__(self, width: int) -> None:
        self.width = width
        self.lines: list[str] = []
        self.definitions: dict[str, None] = {}
        """What the module needs outside the function, in order and each once."""
        self.names: dict[Node, list[str]] = {}
        """The register of each node that is in one, for each of the vectors."""
        self.outcomes: dict[Node, list[list[str]]] = {}
        """What each inner loop has left behind."""
        self.block = "entry"
        self._tables: dict[bytes, str] = {}
        self._constants: dict[Node, str] = {}

    def for_another_function(self) -> "Writer":
        """A writer that adds to the same module."""
        other = Writer(self.width)
        other.definitions = self.definitions
        other._tables = self._tables
        return other

    def type(self, dtype: np.dtype) -> str:
        return f"<{self.width} x {scalar_type(dtype)}>"

    def emit(self, instruction: str) -> str:
        """Append an instruction, and return the name of its result."""
        name = f"%v{len(self.lines)}"
        self.lines.append(f"{name} = {instruction}")
        return name

    def begin(self, block: str) -> None:
        self.lines.append(f"{block}:")
        self.block = block

    def name(self, node: Node, copy: int) -> str:
        """A node as an operand, in one of the vectors."""
        if isinstance(node.detail, np.generic):
            if node not in self._constants:
                self._constants[node] = f"splat ({_literal(node.detail)})"
            return self._constants[node]
        return self.names[node][0 if node.uniform else copy]

    def typed(self, node: Node, copy: int) -> str:
        return f"{self.type(node.dtype)} {self.name(node, copy)}"

    def address(self, base: str, word: int) -> str:
        """A pointer to the 8-byte word so many after `base`."""
        return self.emit(f"getelementptr i64, ptr {base}, i64 {word}")

    def load(self, dtype: np.dtype, address: str) -> str:
        if dtype != BOOL:
            return self.emit(f"load {self.type(dtype)}, ptr {address}, align {self._alignment(dtype)}")
        return self.emit(f"icmp slt {self.type(INT64)} {self.load(INT64, address)}, zeroinitializer")

    def store(self, node: Node, copy: int, address: str) -> None:
        """A truth value fills its lane, as it does in a register.

        Unless it is volatile, LLVM turns the store of a selection into a masked one, which is many times slower.
        """
        dtype = node.dtype
        value = self.name(node, copy)
        if dtype == BOOL:
            dtype = INT64
            value = self.emit(f"sext {self.typed(node, copy)} to {self.type(INT64)}")
        self.lines.append(f"store volatile {self.type(dtype)} {value}, ptr {address}, align {self._alignment(dtype)}")

    def broadcast(self, base: str, word: int, dtype: np.dtype) -> str:
        """Load one value into every lane."""
        return self.splat(self.emit(f"load {scalar_type(dtype)}, ptr {self.address(base, word)}"), dtype)

    def least(self, node: Node, copies: int) -> str:
        """The least value in any lane, as an i64, or 1 if all are infinite."""
        function = f"llvm.vector.reduce.fmin.{self._suffix(node.dtype)}"
        self.definitions[f"declare double @{function}({self.type(node.dtype)})"] = None
        least = _INFINITY
        for copy in range(copies):
            own = self.emit(f"call nnan double @{function}({self.typed(node, copy)})")
            is_less = self.emit(f"fcmp olt double {own}, {least}")
            least = self.emit(f"select i1 {is_less}, double {own}, double {least}")

        is_finite = self.emit(f"fcmp olt double {least}, {_MOST_PASSES}")
        count = self.emit(f"select i1 {is_finite}, double {least}, double 1.0")
        return self.emit(f"fptosi double {count} to i64")

    def splat(self, value: str, dtype: np.dtype) -> str:
        """A vector with one value in every lane."""
        scalar = scalar_type(dtype)
        vector = self.type(dtype)
        first = self.emit(f"insertelement {vector} poison, {scalar} {value}, i32 0")
        return self.emit(f"shufflevector {vector} {first}, {vector} poison, <{self.width} x i32> zeroinitializer")

    def mask(self, condition: Node, copies: int) -> str:
        """The lanes in which `condition` holds, as the bits of an i64."""
        total = "0"
        for copy in range(copies):
            bits = self.emit(f"bitcast {self.typed(condition, copy)} to i{self.width}")
            wide = self.emit(f"zext i{self.width} {bits} to i64")
            shifted = self.emit(f"shl i64 {wide}, {copy * self.width}")
            total = self.emit(f"or i64 {total}, {shifted}")
        return total

    def compute(self, node: Node, copies: int) -> None:
        """Write a node whose arguments are in registers."""
        if node.operation == "rarely":
            self.names[node] = self._rarely(node, copies)
        else:
            self.names[node] = [self.emit(self._instruction(node, copy)) for copy in range(copies)]

    def _instruction(self, node: Node, copy: int) -> str:
        typed = [self.typed(argument, copy) for argument in node.arguments]
        first = typed[0]
        source = node.arguments[0].dtype
        if node.operation in _INTRINSICS:
            return self._call(f"llvm.{_INTRINSICS[node.operation]}.{self._suffix(node.dtype)}", node.dtype, typed)

        match node.operation:
            case "select":
                return f"select {', '.join(typed)}"
            case "neg":
                return f"fneg {first}"
            case "reinterpret":
                return f"bitcast {first} to {self.type(node.dtype)}"
            case "convert":
                return self._conversion(source, node.dtype, first)
            case "lookup":
                return self._lookup(node, first)
            case "scale":
                unmasked = [first, "i8 -1", "i32 4"]  # every lane, in the current mode of rounding
                return self._call("llvm.x86.avx512.mask.scalef.pd.512", node.dtype, typed + unmasked)
        _, second = node.arguments
        return f"{_OPCODES[source.kind][node.operation]} {first}, {self.name(second, copy)}"

    def _alignment(self, dtype: np.dtype) -> int:
        return min(self.width * dtype.itemsize, ALIGNMENT)

    def _suffix(self, dtype: np.dtype) -> str:
        """A vector's type as the name of an intrinsic spells it."""
        kind = "f" if dtype.kind == "f" else "i"
        return f"v{self.width}{kind}{8 * dtype.itemsize}"

    def _call(self, function: str, dtype: np.dtype, typed: Sequence[str]) -> str:
        """The instruction that calls an intrinsic, which is declared too."""
        self.definitions[f"declare {self.type(dtype)} @{function}({', '.join(map(_type_of, typed))})"] = None
        return f"call {self.type(dtype)} @{function}({', '.join(typed)})"

    def _conversion(self, source: np.dtype, target: np.dtype, typed: str) -> str:
        if source.kind == "f" and target.kind != "f":
            saturating = "llvm.fptosi.sat" if target.kind == "i" else "llvm.fptoui.sat"
            return self._call(f"{saturating}.{self._suffix(target)}.{self._suffix(source)}", target, [typed])
        return f"{_conversion_opcode(source, target)} {typed} to {self.type(target)}"

    def _lookup(self, node: Node, index: str) -> str:
        if isinstance(node.detail, bytes):
            base = self._table(node.detail)
        else:
            assert isinstance(node.detail, int)
            base = self.address("%shared", node.detail)

        pointers = self.emit(f"getelementptr {scalar_type(node.dtype)}, ptr {base}, {index}")
        alignment = f"i32 {node.dtype.itemsize}"
        every_lane = f"{self.type(BOOL)} splat (i1 1)"
        typed = [f"<{self.width} x ptr> {pointers}", alignment, every_lane, f"{self.type(node.dtype)} poison"]
        return self._call(f"llvm.masked.gather.{self._suffix(node.dtype)}.v{self.width}p0", node.dtype, typed)

    def _table(self, contents: bytes) -> str:
        """The name of a constant with these contents."""
        if contents not in self._tables:
            name = f"@table{len(self._tables)}"
            escaped = "".join(f"\\{byte:02x}" for byte in contents)
            self.definitions[f'{name} = private constant [{len(contents)} x i8] c"{escaped}", align 8'] = None
            self._tables[contents] = name
        return self._tables[contents]

    def _rarely(self, node: Node, copies: int) -> list[str]:
        """A branch round the slow function, which is taken if any lane needs it."""
        condition, otherwise, *arguments = node.arguments
        vector = self.type(node.dtype)
        function = self._library_function(node)

        needed = self.emit(f"icmp ne i64 {self.mask(condition, copies)}, 0")
        before = self.block
        slow = f"slow{len(self.lines)}"
        after = f"after{len(self.lines)}"
        self.lines.append(f"br i1 {needed}, label %{slow}, label %{after}, !prof !0")

        self.begin(slow)
        patched = []
        for copy in range(copies):
            exact = self.emit(f"call {vector} {function}({', '.join(self.typed(x, copy) for x in arguments)})")
            selection = f"select {self.typed(condition, copy)}, {vector} {exact}, {self.typed(otherwise, copy)}"
            patched.append(self.emit(selection))
        self.lines.append(f"br label %{after}")

        self.begin(after)
        return [
            self.emit(f"phi {vector} [{self.name(otherwise, copy)}, %{before}], [{patched[copy]}, %{slow}]")
            for copy in range(copies)
        ]

    def _library_function(self, node: Node) -> str:
        """The name of a function that applies the C library's to each lane of a vector."""
        vector = self.type(node.dtype)
        name = f"@library_{node.detail}"
        if node.detail == "fmod":
            signature = f"{vector} %x, {vector} %y"
            body = f"frem {vector} %x, %y"
        else:
            signature = f"{vector} %x"
            body = self._call(f"llvm.{node.detail}.{self._suffix(node.dtype)}", node.dtype, [signature])
        definition = f"define private {vector} {name}({signature}) #0 {{\n%r = {body}\nret {vector} %r\n}}"
        self.definitions[definition] = None
        return name


def _type_of(typed: str) -> str:
    """The type that a typed value begins with."""
    end = typed.index(">") + 1 if typed.startswith("<") else typed.index(" ")
    return typed[:end]


def _conversion_opcode(source: np.dtype, target: np.dtype) -> str:
    """For all but those from a float to an integer."""
    is_wider = target.itemsize > source.itemsize
    if source.kind == "f":
        return "fpext" if is_wider else "fptrunc"
    if target.kind == "f":
        return "sitofp" if source.kind == "i" else "uitofp"
    if source == BOOL or is_wider:
        return "sext" if source.kind == "i" else "zext"
    return "trunc" if target.itemsize < source.itemsize else "bitcast"
