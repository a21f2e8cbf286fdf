import types

import diffrax
import jax
import numpy as np
import pytest
import scipy.special
from systems import decay

import dynsim as ds
from dynsim.engine.simd import kernel

RATE = 1.0


@ds.flow(states=["y"])
def exotic(t, y, p):
    return jax.scipy.special.digamma(t + 1)


def test_auto_takes_simd_and_says_why():
    attributes = ds.simulate(decay, {"y": 1}, 1.0).attrs
    assert attributes["engine"] == "simd" and "every primitive is supported" in attributes["engine_reason"]


def test_auto_falls_back_and_says_why():
    result = ds.simulate(exotic, {"y": 0}, 4.0)
    assert result.attrs["engine"] == "xla" and "digamma" in result.attrs["engine_reason"]
    assert result.state.item() == pytest.approx(scipy.special.gammaln(5), rel=1e-7)


def test_auto_leaves_a_huge_step_to_xla_for_one_member():
    names = [f"phase{i}" for i in range(10)]
    kuramoto = ds.flow(states=names)(lambda t, y, p: 1 + jax.numpy.sin(y - y[:, None]).mean(axis=1))
    result = ds.simulate(kuramoto, dict.fromkeys(names, 0), 2.0)
    assert result.attrs["engine"] == "xla" and "too few members" in result.attrs["engine_reason"]
    np.testing.assert_allclose(result.state, 2)


def test_simd_names_the_primitive():
    with pytest.raises(ds.DynsimError, match=r"primitive 'digamma'.*engine=\"xla\""):
        ds.simulate(exotic, {"y": 0}, 4.0, engine="simd")


def test_new_values_compile_nothing(engine, monkeypatch, caplog):
    traces = []
    solver = diffrax.Tsit5()  # which compiles sooner than the default

    @ds.flow(states=["x", "v"], params={"k": 1.0})
    def counted(t, y, p):
        traces.append(1)
        return y[1], -p.k * y[0]

    def run(k, count, end, rtol, level):
        model, members = counted.with_params(k=k), ds.sample({"x": (1, 2), "v": 0}, n=count)
        ds.simulate(model, members, end, rtol=rtol, engine=engine, solver=solver)
        ds.simulate(model, members, np.linspace(0, end, count // 10), atol=rtol, engine=engine, solver=solver)
        ds.poincare(model, members, ds.Section.level("x", level), count=count // 20, engine=engine, solver=solver)

    run(1.0, 50, 1.0, 1e-8, 0.0)
    before = len(traces)
    monkeypatch.setattr(kernel, "machine_code", None)
    with jax.log_compiles():
        run(2.0, 90, 3.0, 1e-6, 0.5)
    assert len(traces) == before
    assert "Compiling" not in caplog.text


def test_changed_global_is_not_served_from_the_cache(monkeypatch):
    model = ds.flow(states=["y"])(lambda t, y, p: -RATE * y)
    assert ds.simulate(model, {"y": 1}, 1.0).state.item() == pytest.approx(np.exp(-1))
    monkeypatch.setitem(globals(), "RATE", 2.0)
    assert ds.simulate(model, {"y": 1}, 1.0).state.item() == pytest.approx(np.exp(-2))


@pytest.mark.parametrize("holder", [types.ModuleType("settings"), type("Settings", (), {})])
def test_changed_attribute_of_a_module_or_class_is_not_served_from_the_cache(holder):
    model = ds.flow(states=["y"])(lambda t, y, p: -holder.rate * y)
    for rate in (1.0, 2.0):
        holder.rate = rate
        assert ds.simulate(model, {"y": 1}, 1.0).state.item() == pytest.approx(np.exp(-holder.rate))


def test_changed_enclosed_array_is_not_served_from_the_cache():
    rates = np.ones(1)
    model = ds.flow(states=["y"])(lambda t, y, p: -rates * y)
    ds.simulate(model, {"y": 1}, 1.0)
    rates[0] = 3
    assert ds.simulate(model, {"y": 1}, 1.0).state.item() == pytest.approx(np.exp(-3))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rtoll": 1e-3}, "no option 'rtoll'. Did you mean 'rtol'"),
        ({"tau": 2}, r"with_params\(tau="),
        ({"engine": "smid"}, "Did you mean 'simd'"),
        ({"rtol": 0}, "between 1e-15 and 1"),
        ({"rtol": 1e-9, "precision": "float32"}, "In float32"),
        ({"atol": -1}, "not negative"),
        ({"solver": "Tsit5"}, "must be a diffrax solver"),
        ({"solver": diffrax.Tsit5}, r"diffrax.Tsit5\(\)"),
        ({"max_steps": 0.5}, "whole number"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ds.DynsimError, match=message):
        ds.simulate(decay, {"y": 1}, 1.0, **options)
