import platform

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from llvmlite import binding as llvm
from vectorised import flattened

from dynsim.engine.simd import kernel, target
from dynsim.engine.simd.backend import body_of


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
