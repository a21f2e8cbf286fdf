"""What an emitter for another target may rely on."""

import re
from pathlib import Path
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from dynsim.engine.ir import operations
from dynsim.engine.ir.body import body_of


def body(function, **capabilities):
    plain = {"has_scale": False, "divides_fast": False, "platform": "cpu"}
    return body_of(jax.make_jaxpr(function)(np.zeros(2), np.zeros(1)), SimpleNamespace(**plain | capabilities))


def operations_in(function, **capabilities):
    return {node.operation for node in body(function, **capabilities).nodes()}


def test_no_word_of_a_target_is_used():
    for file in Path(operations.__file__).parent.glob("*.py"):
        assert not re.findall(r"(?i)\b(llvm|simd|avx\w*|neon|lanes?|shl|lshr|ashr)\b", file.read_text(encoding="utf-8"))


def test_every_operation_is_documented():
    def function(y, p):
        whole = y.astype(int)
        return jnp.hstack([jnp.sin(y), y**p, jnp.round(y), whole >> whole, whole % 3, jnp.arange(20.0)[whole] ** 2])

    assert operations_in(function, has_scale=True) <= set(re.findall(r"\w+", operations.__doc__))


@pytest.mark.parametrize("has_scale", [False, True])
def test_only_a_target_that_can_scale_is_asked_to(has_scale):
    assert ("scale" in operations_in(lambda y, p: jnp.exp(y), has_scale=has_scale)) == has_scale


@pytest.mark.parametrize(("platform", "operation"), [("cpu", "add"), ("cuda", "mul")])
def test_the_targets_platform_picks_its_branch(platform, operation):
    def function(y, p):
        return jax.lax.platform_dependent(y, cpu=lambda y: y + 2, default=lambda y: y * 3)

    assert operations_in(function, platform=platform) & {"add", "mul"} == {operation}


def test_equal_expressions_are_one_node_and_constants_fold():
    def function(y, p):
        first, second = y
        return jnp.stack([first * second, second * first, (first + 0) * 1, jnp.sqrt(jnp.arange(10.0)[9]), 2 * p[0]])

    product, commuted, unchanged, root, common = body(function).outputs
    assert product is commuted and not product.uniform
    assert (unchanged.operation, unchanged.detail) == ("input", 0)
    assert root.value == 3
    assert common.uniform
