"""The shape of the package: its layers, its names and what importing it loads."""

import ast
import graphlib
import subprocess
import sys
from collections import defaultdict
from pathlib import Path

import pytest

import dynsim as ds

SOURCE = Path(__file__).parent.parent / "dynsim"
LAYERS = {
    "dynsim": "numerics core models engine runs simulation stability multistability bifurcation fitting io "
    "plotting cli",
    "dynsim.core": "mending tracing tables",
    "dynsim.engine": "methods ir simd xla",
    "dynsim.stability": "variational orbits equilibria planar",
    "dynsim.multistability": "finding basins resilience",
    "dynsim.multistability.finding": "aperiodic",
    "dynsim.bifurcation": "continuation scans",
    "dynsim.cli": "commands",
}
"""The folders in each folder. One may import only from those before it."""
NEVER = [
    ("dynsim.engine.methods", "dynsim.engine.job"),
    ("dynsim.engine.ir", "llvmlite"),
    ("dynsim.engine.xla", "dynsim.engine.simd"),
    ("dynsim.bifurcation.scans", "dynsim.bifurcation.continuation"),
    ("dynsim.fitting", "dynsim.bifurcation"),
    ("dynsim.fitting", "dynsim.multistability"),
]
TREES = {
    ".".join(path.relative_to(SOURCE.parent).with_suffix("").parts).removesuffix(".__init__"): ast.parse(
        path.read_text(encoding="utf-8")
    )
    for path in SOURCE.rglob("*.py")
}


def imported_by(tree):
    """Every module named in an import, inside functions and under TYPE_CHECKING too."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, "imports are absolute"
            for alias in node.names:
                submodule = f"{node.module}.{alias.name}"
                yield submodule if submodule in TREES else node.module


IMPORTS = {name: set(imported_by(tree)) for name, tree in TREES.items() if name != "dynsim"}


def is_within(module, package):
    return f"{module}.".startswith(f"{package}.")


def imports_between(importer, imported):
    return [
        (module, name)
        for module, names in IMPORTS.items()
        for name in names
        if is_within(module, importer) and is_within(name, imported)
    ]


def test_every_public_name_resolves():
    assert all(getattr(ds, name) is not None for name in ds.__all__)
    assert set(ds.__all__) & set(LAYERS["dynsim"].split()) == {"models"}


def test_importing_turns_on_64_bits_and_loads_nothing_heavy():
    code = "import sys, jax, dynsim.cli.main; print(jax.numpy.ones(1).dtype, *sys.modules)"
    dtype, *modules = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout.split()
    assert dtype == "float64" and not {"diffrax", "xarray", "matplotlib", "llvmlite"} & set(modules)


def test_every_folder_has_its_place_among_the_layers():
    folders = {".".join(path.parent.relative_to(SOURCE.parent).parts) for path in SOURCE.rglob("*.py")}
    assert folders - {"dynsim"} == {f"{parent}.{name}" for parent, names in LAYERS.items() for name in names.split()}


@pytest.mark.parametrize("parent", LAYERS)
def test_imports_point_down(parent):
    layers = [f"{parent}.{name}" for name in LAYERS[parent].split()]
    for index, lower in enumerate(layers):
        for higher in layers[index + 1 :]:
            assert not imports_between(lower, higher)


@pytest.mark.parametrize(("importer", "imported"), NEVER)
def test_independent_parts_stay_apart(importer, imported):
    assert not imports_between(importer, imported)


def test_no_imports_run_in_a_circle():
    order = graphlib.TopologicalSorter(IMPORTS).static_order()  # which raises an error that names any circle
    assert set(order) >= set(IMPORTS)


def test_a_class_name_has_one_meaning():
    homes = defaultdict(list)
    for module, tree in TREES.items():
        for node in ast.walk(tree):
            if isinstance(node, ast.ClassDef):
                homes[node.name.lstrip("_")].append(module)
    assert not {name: modules for name, modules in homes.items() if len(modules) > 1}
