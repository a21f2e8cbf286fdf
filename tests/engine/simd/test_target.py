import platform
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from llvmlite import binding as llvm
from vectorised import flattened

import dynsim as ds
from dynsim.engine import selection
from dynsim.engine.ir.body import body_of
from dynsim.engine.simd import kernel, target


@pytest.mark.parametrize(
    ("triple", "features", "name", "width"),
    [
        ("x86_64-linux-gnu", ["avx512f", "avx512dq", "avx2", "fma"], "AVX-512", 8),
        ("x86_64-linux-gnu", ["avx2", "fma"], "AVX2", 4),
        ("x86_64-linux-gnu", ["sse2"], "baseline", 2),
        ("arm64-apple-darwin", [], "NEON", 2),
    ],
)
def test_width_follows_the_host(monkeypatch, triple, features, name, width):
    monkeypatch.setattr(llvm, "get_process_triple", lambda: triple)
    monkeypatch.setattr(llvm, "get_host_cpu_features", lambda: llvm.FeatureMap(dict.fromkeys(features, True)))
    found = target.host.__wrapped__()
    assert (found.name, found.width, found.has_fma) == (name, width, name != "baseline")


@pytest.mark.skipif(platform.machine() not in ("x86_64", "AMD64"), reason="needs LLVM's x86 code generator")
def test_avx512_code_is_generated_on_any_x86_host():
    def function(y, p):
        return jnp.exp(y), jnp.sin(y), y ** p[0], y % p[1], jnp.interp(y, p, p), jnp.cosh(y.astype("float32"))

    wide = target.Target("AVX-512", 8, "skylake-avx512", "")
    body = body_of(jax.make_jaxpr(flattened(function))(np.zeros(1), np.zeros(32)), wide)
    assert kernel.Kernel(body, wide, 4).lanes == 32


SYSTEMS = {
    "x86_64-pc-windows-msvc-elf": target.Target("AVX2", 4, "haswell", ""),
    "x86_64-apple-darwin": target.Target("AVX2", 4, "haswell", ""),
    "arm64-apple-darwin": target.Target("NEON", 2, "apple-m1", ""),
    "aarch64-unknown-linux-gnu": target.Target("NEON", 2, "neoverse-n1", ""),
}
"""llvmlite adds -elf on Windows."""


def outside_symbols(assembly):
    """Those that are called, jumped to or have their address taken, and are not defined."""
    defined = set(re.findall(r'^"?([\w.$-]+)"?:', assembly, re.M))
    uses = (
        r'^\s+(?:(?:callq?|jmpq?|bl|b)\s+|movabsq\s+\$|adrp\s+\w+, (?::got:)?|movz\s+\w+, #:\w+:)"?([A-Za-z_][\w.$-]*)'
    )
    return set(re.findall(uses, assembly, re.M)) - defined


@pytest.fixture(scope="module")
def program():
    """One with every kind of function that could need the C library."""

    @ds.flow(["x", "y", "z"], wrap={"x": 2 * np.pi})
    def model(t, u, p):
        x, y, z = u
        return y % 3 + jnp.floor(z), jnp.exp(-y) * jnp.sin(x), jnp.tanh(z) ** 1.5 + jnp.log(2 + jnp.cos(t))

    programs, original = [], selection.Program
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(selection, "Program", lambda *parts: programs.append(original(*parts)) or programs[-1])
        ds.lyapunov(model, {"x": 1, "y": 1, "z": 1}, 0.1, engine="simd")
    return programs[-1]


@pytest.mark.parametrize("triple", SYSTEMS)
def test_kernels_for_other_systems_refer_to_no_missing_symbol(program, triple, monkeypatch):
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    monkeypatch.setattr(llvm, "get_process_triple", lambda: triple)
    sources = []

    def note(source, processor, reorder):
        sources.append(source)
        raise InterruptedError

    monkeypatch.setattr(kernel, "machine_code", note)
    processor = SYSTEMS[triple]
    machine = llvm.Target.from_triple(triple).create_target_machine(cpu=processor.cpu, opt=2, jit=True)
    for part in (program.start, program.step, program.finish):
        with pytest.raises(InterruptedError):
            kernel.Kernel(body_of(part, processor), processor, 1)
        module = llvm.parse_assembly(sources[-1])
        module.triple = triple
        # The C library is in every Python process. On Windows, so is the stack probe.
        present = {"sin", "cos", "fmod"} | ({"__chkstk"} if "windows" in triple else set())
        prefix = "_" if "apple" in triple else ""
        assert outside_symbols(machine.emit_assembly(module)) <= {prefix + name for name in present}


def test_the_search_for_symbols_sees_the_one_that_windows_lacks():
    assert outside_symbols('kernel:\n\tmovabsq\t$"inline-asm", %r11\n\tcallq\tkernel\n\tbl\tfmod') == {
        "inline-asm",
        "fmod",
    }
