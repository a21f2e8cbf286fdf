"""Writing nodes as LLVM vector instructions."""

import struct
from collections.abc import Sequence

import numpy as np

from dynsim.engine.ir.graph import BOOL, COMPARISONS, INT64, Node

_INTRINSICS = {"abs": "fabs"} | {n: n for n in ("sqrt", "fma", "floor", "ceil", "rint", "round", "copysign")}
_FLOAT_PREDICATES = {"lt": "olt", "le": "ole", "eq": "oeq", "ne": "une"}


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
        self.outcomes: dict[Node, list[list[str]]] = {}
        """What each inner loop has left behind."""
        self.block = "entry"
        self._tables: dict[bytes, str] = {}
        self._constants: dict[Node, str] = {}

    def for_another_function(self) -> "Writer":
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
        if isinstance(node.detail, np.generic):
            if node not in self._constants:
                self._constants[node] = f"splat ({_literal(node.detail)})"
            return self._constants[node]
        return self.names[node][0 if node.uniform else copy]

    def typed(self, node: Node, copy: int) -> str:
        return f"{self.type(node.dtype)} {self.name(node, copy)}"

    def address(self, base: str, word: int) -> str:
        return self.emit(f"getelementptr i64, ptr {base}, i64 {word}")

    def load(self, dtype: np.dtype, address: str) -> str:
        if dtype != BOOL:
            return self.emit(f"load {self.type(dtype)}, ptr {address}, align {min(self.width * dtype.itemsize, 64)}")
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
        self.lines.append(
            f"store volatile {self.type(dtype)} {value}, ptr {address}, align {min(self.width * dtype.itemsize, 64)}"
        )

    def broadcast(self, base: str, word: int, dtype: np.dtype) -> str:
        """Load one value into every lane."""
        return self.splat(self.emit(f"load {scalar_type(dtype)}, ptr {self.address(base, word)}"), dtype)

    def least(self, node: Node, copies: int) -> str:
        """The least value in any lane, as an i64, or 1 if all are infinite."""
        function = f"llvm.vector.reduce.fmin.{self._suffix(node.dtype)}"
        least = "0x7FF0000000000000"
        self.definitions[f"declare double @{function}({self.type(node.dtype)})"] = None
        for copy in range(copies):
            own = self.emit(f"call nnan double @{function}({self.typed(node, copy)})")
            least = self.emit(f"select i1 {self.emit(f'fcmp olt double {own}, {least}')}, double {own}, double {least}")
        finite = self.emit(f"fcmp olt double {least}, 1.0e18")
        return self.emit(f"fptosi double {self.emit(f'select i1 {finite}, double {least}, double 1.0')} to i64")

    def splat(self, value: str, dtype: np.dtype) -> str:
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
            total = self.emit(f"or i64 {total}, {self.emit(f'shl i64 {wide}, {copy * self.width}')}")
        return total

    def compute(self, node: Node, copies: int) -> None:
        if node.operation == "rarely":
            self.names[node] = self._rarely(node, copies)
        else:
            self.names[node] = [self.emit(self._instruction(node, copy)) for copy in range(copies)]

    def _instruction(self, node: Node, copy: int) -> str:
        operation = node.operation
        first = node.arguments[0]
        typed = [self.typed(argument, copy) for argument in node.arguments]
        real = first.dtype.kind == "f"
        sign = "s" if first.dtype.kind == "i" else "u"
        if operation in _INTRINSICS:
            return self._call(f"llvm.{_INTRINSICS[operation]}.{self._suffix(node.dtype)}", node.dtype, typed)
        match operation:
            case "select":
                return f"select {', '.join(typed)}"
            case "neg":
                return f"fneg {typed[0]}"
            case "bitcast":
                return f"bitcast {typed[0]} to {self.type(node.dtype)}"
            case "convert":
                return self._conversion(first.dtype, node.dtype, typed[0])
            case "lookup":
                return self._lookup(node, typed[0])
            case "scale":
                unmasked = [typed[0], "i8 -1", "i32 4"]
                return self._call("llvm.x86.avx512.mask.scalef.pd.512", node.dtype, typed + unmasked)
            case "exact_mul":  # never fused with an addition
                opcode = "fmul"
            case "add" | "sub" | "mul":
                opcode = f"f{operation} contract" if real else operation
            case "div" | "rem":
                opcode = ("f" if real else sign) + operation
            case _ if operation in COMPARISONS and real:
                opcode = f"fcmp {_FLOAT_PREDICATES[operation]}"
            case _ if operation in COMPARISONS:
                opcode = f"icmp {sign * (operation in ('lt', 'le'))}{operation}"
            case _:
                opcode = operation
        return f"{opcode} {typed[0]}, {self.name(node.arguments[1], copy)}"

    def _suffix(self, dtype: np.dtype) -> str:
        return f"v{self.width}{'f' if dtype.kind == 'f' else 'i'}{8 * dtype.itemsize}"

    def _call(self, function: str, dtype: np.dtype, typed: Sequence[str]) -> str:
        types = (text[: text.index(">") + 1] if text[0] == "<" else text.split()[0] for text in typed)
        self.definitions[f"declare {self.type(dtype)} @{function}({', '.join(types)})"] = None
        return f"call {self.type(dtype)} @{function}({', '.join(typed)})"

    def _conversion(self, source: np.dtype, target: np.dtype, typed: str) -> str:
        if source.kind == "f" and target.kind != "f":
            function = f"llvm.fpto{'s' if target.kind == 'i' else 'u'}i.sat"
            return self._call(f"{function}.{self._suffix(target)}.{self._suffix(source)}", target, [typed])
        if source.kind == "f":
            opcode = "fpext" if target.itemsize > source.itemsize else "fptrunc"
        elif target.kind == "f":
            opcode = "sitofp" if source.kind == "i" else "uitofp"
        elif source == BOOL or target.itemsize > source.itemsize:
            opcode = "sext" if source.kind == "i" else "zext"
        else:
            opcode = "trunc" if target.itemsize < source.itemsize else "bitcast"
        return f"{opcode} {typed} to {self.type(target)}"

    def _lookup(self, node: Node, index: str) -> str:
        scalar = scalar_type(node.dtype)
        if isinstance(node.detail, bytes):
            if node.detail not in self._tables:
                self._tables[node.detail] = name = f"@table{len(self._tables)}"
                contents = "".join(f"\\{byte:02x}" for byte in node.detail)
                self.definitions[f'{name} = private constant [{len(node.detail)} x i8] c"{contents}", align 8'] = None
            base = self._tables[node.detail]
        else:
            assert isinstance(node.detail, int)
            base = self.address("%shared", node.detail)
        pointers = f"<{self.width} x ptr> " + self.emit(f"getelementptr {scalar}, ptr {base}, {index}")
        rest = [f"i32 {node.dtype.itemsize}", f"{self.type(BOOL)} splat (i1 1)", f"{self.type(node.dtype)} poison"]
        function = f"llvm.masked.gather.{self._suffix(node.dtype)}.v{self.width}p0"
        return self._call(function, node.dtype, [pointers, *rest])

    def _rarely(self, node: Node, copies: int) -> list[str]:
        condition, otherwise, *arguments = node.arguments
        vector = self.type(node.dtype)
        function = f"@library_{node.detail}"
        if node.detail == "fmod":
            signature = f"{vector} %x, {vector} %y"
            body = f"frem {vector} %x, %y"
        else:
            signature = f"{vector} %x"
            body = self._call(f"llvm.{node.detail}.{self._suffix(node.dtype)}", node.dtype, [signature])
        self.definitions[f"define private {vector} {function}({signature}) #0 {{\n%r = {body}\nret {vector} %r\n}}"] = (
            None
        )

        needed = self.emit(f"icmp ne i64 {self.mask(condition, copies)}, 0")
        before = self.block
        slow = f"slow{len(self.lines)}"
        after = f"after{len(self.lines)}"
        self.lines.append(f"br i1 {needed}, label %{slow}, label %{after}, !prof !0")
        self.begin(slow)
        patched = []
        for copy in range(copies):
            exact = self.emit(f"call {vector} {function}({', '.join(self.typed(x, copy) for x in arguments)})")
            patched.append(
                self.emit(f"select {self.typed(condition, copy)}, {vector} {exact}, {self.typed(otherwise, copy)}")
            )
        self.lines.append(f"br label %{after}")
        self.begin(after)
        return [
            self.emit(f"phi {vector} [{self.name(otherwise, copy)}, %{before}], [{patched[copy]}, %{slow}]")
            for copy in range(copies)
        ]
