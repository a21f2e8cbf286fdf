import ast
import subprocess
import sys
from pathlib import Path

import pytest

import dynsim as ds

ROOT = Path(__file__).parent.parent
LAYERS = [
    "core",
    "models",
    "engine",
    "simulation",
    "stability",
    "multistability",
    "bifurcation",
    "fitting",
    "io",
    "plotting",
    "cli",
]


def test_every_public_name_resolves():
    assert all(getattr(ds, name) is not None for name in ds.__all__)
    assert not set(ds.__all__) & set(LAYERS) - {"models"}


def test_importing_turns_on_64_bits_and_loads_nothing_heavy():
    code = "import sys, jax, dynsim.cli.main; print(jax.numpy.ones(1).dtype, *sys.modules)"
    dtype, *modules = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout.split()
    assert dtype == "float64" and not {"diffrax", "xarray", "matplotlib", "llvmlite"} & set(modules)


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_point_down(layer):
    for path in (ROOT / "dynsim" / layer).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("dynsim."):
                assert LAYERS.index(node.module.split(".")[1]) <= LAYERS.index(layer), path
