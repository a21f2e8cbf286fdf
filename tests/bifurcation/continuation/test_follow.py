"""The continuation loop, on models and parameters of unusual kinds."""

import jax
import jax.numpy as jnp
import numpy as np
from branching import bautin
from systems import driven, logistic

import dynsim as ds
from dynsim.engine.simd import kernel


def test_the_forcing_period_can_vary():
    branch = ds.continuation(driven, [0.2], "omega", (0.5, 4))
    omega = branch.params["omega"]
    np.testing.assert_allclose(branch.points[:, 0], 1 / (1 + omega**2), atol=1e-9)
    np.testing.assert_allclose(branch.eigenvalues[:, 0], np.exp(-branch.period), atol=1e-8)
    np.testing.assert_allclose(branch.period, 2 * np.pi / omega)


def test_a_flow_that_switches():
    clock = ds.flow(["x", "v"], params={"g": 0.5})(lambda t, s, p: (s[1], jnp.sign(s[1]) - s[0] - p.g * s[1]))
    branch = ds.continuation(clock, ds.periodic_orbit(clock, [2.5, 0.1]), "g", (0.3, 1.5))
    g = branch.params["g"]
    np.testing.assert_allclose(branch.maximum[:, 0], 1 / np.tanh(np.pi * g / np.sqrt(16 - 4 * g**2)), atol=1e-7)


def test_each_passage_of_a_value_has_one_row():
    branch = ds.continuation(logistic.with_params(r=2.5), [0.6], "r", (1.5, 3.5), at=[2, 2, 2.5, 3, 3.5])
    assert [np.count_nonzero(branch.params["r"] == r) for r in (2, 2.5, 3, 3.5)] == [1, 1, 1, 1]


def test_another_branch_compiles_nothing(monkeypatch, caplog):
    def run(b, limits):
        model = bautin.with_params(b=b)
        return ds.continuation(model, ds.continuation(model, [0, 0], "a", limits).special[0], "a", limits)

    run(-1.0, (-0.1, 0.6))
    monkeypatch.setattr(kernel, "machine_code", None)
    with jax.log_compiles():
        assert len(run(1.5, (-1, 2)).points) > 30
    assert "Compiling" not in caplog.text
