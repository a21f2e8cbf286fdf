"""The processor to compile for, and machine code for it."""

import functools
import threading
from dataclasses import dataclass, replace

from llvmlite import binding as llvm

_COMPILING = threading.Lock()

_OPERATIONS_FOR_ONE_VECTOR = 125
"""For each register. A longer step has so many states that the processor has enough to do at once."""

_OPERATIONS_FOR_TWO_VECTORS = 90
"""For each register. More vectors of a longer step run out of registers or outgrow the instruction cache."""

_FLOAT32_OPERATIONS_FOR_TWO_VECTORS = 1000
"""The same in float32, and in all. There each value that stays in float64 takes two registers."""

_WIDEST_FOR_MANY_VECTORS = 8
"""Values. Wider vectors come at most in pairs, since a kernel keeps its lanes within 32."""


@dataclass(frozen=True)
class Target:
    """A processor. It has the `Capabilities` that a graph asks about.

    Attributes:
        name: That of its vectors: "AVX-512", "AVX2", "NEON" or "baseline".
        width: The number of values in one of them.
        cpu: LLVM's name for the processor.
        features: LLVM's list of what it has.
        has_fma: Whether it multiplies and adds in one instruction.
        precision: That of the values which `width` counts.
    """

    name: str
    width: int
    cpu: str
    features: str
    has_fma: bool = True
    precision: str = "float64"

    @property
    def platform(self) -> str:
        return "cpu"

    @property
    def has_scale(self) -> bool:
        """AVX-512 has an instruction for that, which takes exactly eight float64 values."""
        return self.name == "AVX-512" and self.width == 8

    @property
    def divides_fast(self) -> bool:
        """AMD's Zen does, on vectors of AVX2."""
        return self.name == "AVX2" and self.cpu.startswith("znver")

    def for_precision(self, precision: str) -> "Target":
        """A vector holds twice as many float32 values. LLVM splits the few that stay in float64."""
        return replace(self, width=2 * self.width, precision=precision) if precision == "float32" else self

    def copies(self, operations: int) -> int:
        """How many vectors to interleave in a loop of so many operations.

        More hide more latency, until they run out of registers or outgrow the instruction cache.
        """
        registers = 32 if self.name in ("AVX-512", "NEON") else 16
        if operations > _OPERATIONS_FOR_ONE_VECTOR * registers:
            return 1
        if operations > _OPERATIONS_FOR_TWO_VECTORS * registers:
            return 2

        is_crowded = operations > _FLOAT32_OPERATIONS_FOR_TWO_VECTORS or self.width > _WIDEST_FOR_MANY_VECTORS
        if self.precision == "float32" and is_crowded:
            return 2
        return 3 if registers == 16 else 4

    def interleaved_elements(self, copies: int) -> int:
        """How many elements of an array to compute side by side, where few vectors leave latency unhidden."""
        return {1: 4, 2: 3}.get(copies, 1)


@functools.cache
def host() -> Target:
    """This machine's processor, at its widest vectors."""
    cpu = llvm.get_host_cpu_name()
    triple = llvm.get_process_triple()
    try:
        found = llvm.get_host_cpu_features()
    except RuntimeError:  # LLVM cannot list them on every system
        found = llvm.FeatureMap()
    features = found.flatten()

    if triple.startswith(("aarch64", "arm64")):
        return Target(name="NEON", width=2, cpu=cpu, features=features)
    if found.get("avx512f") and found.get("avx512dq"):
        return Target(name="AVX-512", width=8, cpu=cpu, features=features)
    if found.get("avx2") and found.get("fma"):
        return Target(name="AVX2", width=4, cpu=cpu, features=features)
    return Target(name="baseline", width=2, cpu=cpu, features=features, has_fma=bool(found.get("fma")))


def stack_probes() -> str:
    """The attribute that makes a large frame touch each of its pages, so that it cannot jump over the stack's guard.

    On Windows LLVM calls the system's routine for that unasked, and would take the attribute's value for its name.
    """
    return "" if "windows" in llvm.get_process_triple() else '"probe-stack"="inline-asm"'


def machine_code(source: str, target: Target, *, reorder: bool = False) -> llvm.ExecutionEngine:
    """Compile LLVM assembly. The code lives as long as the returned object.

    The graph has already shared, folded and hoisted what it can, so only code generation runs.

    Args:
        source: A module.
        target: The processor to compile for.
        reorder: Whether LLVM may schedule the instructions. It would undo the interleaving of vectors to save
            registers, which costs a third of the speed, except in a short inner loop.
    """
    with _COMPILING:
        llvm.initialize_native_target()
        llvm.initialize_native_asmprinter()
        machine = llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine(
            cpu=target.cpu, features=target.features, opt=2, jit=True
        )
        module = llvm.parse_assembly(source)
        module.triple = llvm.get_process_triple()
        module.verify()

        # The option belongs to the whole process, so it is put back for llvmlite's other users.
        llvm.set_option("dynsim", f"-enable-misched={str(reorder).lower()}")
        try:
            engine = llvm.create_mcjit_compiler(module, machine)
            engine.finalize_object()
        finally:
            llvm.set_option("dynsim", "-enable-misched=true")
        return engine
