"""`help()` is enough to use each public function and class, and its example runs."""

import dataclasses
import doctest
import enum
import inspect
import re

import jax.numpy as jnp
import numpy as np
import pytest

import dynsim as ds

PUBLIC = {name: getattr(ds, name) for name in ds.__all__ if name != "models"}
PUBLIC |= {f"models.{name}": getattr(ds.models, name) for name in ds.models.__all__}
FUNCTIONS = {name: value for name, value in PUBLIC.items() if inspect.isfunction(value)}
CLASSES = {name: value for name, value in PUBLIC.items() if inspect.isclass(value)}
METHODS = {
    f"{name}.{method}": getattr(kind, method)
    for name, kind in CLASSES.items()
    for method in vars(kind)
    if not method.startswith("_") and inspect.isroutine(getattr(kind, method)) and name not in ("RK4", "Verner8")
}


def listed(value, *headings):
    """The names that the docstring explains under these headings."""
    sections = re.findall(rf"(?m)^(?:{'|'.join(headings)}):\n((?: +.*\n)+)", inspect.getdoc(value) + "\n")
    return set(re.findall(r"(?m)^    \**(\w+): \S", "".join(sections)))


@pytest.mark.parametrize("name", FUNCTIONS | METHODS)
def test_a_function_explains_its_arguments_and_its_result(name):
    function = (FUNCTIONS | METHODS)[name]
    assert listed(function, "Args") == set(inspect.signature(function).parameters) - {"self"}
    assert "\nReturns:\n" in inspect.getdoc(function)


@pytest.mark.parametrize("name", CLASSES)
def test_a_class_explains_its_fields(name):
    kind = CLASSES[name]
    if issubclass(kind, enum.Enum):
        fields = list(kind.__members__)
    elif dataclasses.is_dataclass(kind):
        fields = [field.name for field in dataclasses.fields(kind) if field.init]
    else:
        fields = getattr(kind, "_fields", [])
    explained = listed(kind, "Args", "Attributes")
    assert explained and explained >= {field for field in fields if not field.startswith("_")}


@pytest.mark.parametrize("name", FUNCTIONS | CLASSES | METHODS)
def test_the_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    docstring = inspect.getdoc((FUNCTIONS | CLASSES | METHODS)[name])
    example = doctest.DocTestParser().get_doctest(docstring, {"ds": ds, "np": np, "jnp": jnp}, name, None, None)
    outcome = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE).run(example)
    assert outcome.attempted and not outcome.failed
