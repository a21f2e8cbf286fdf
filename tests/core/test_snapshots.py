"""Compiled code follows whatever a model reads from outside itself."""

import functools
import os
import subprocess
import sys
import sysconfig
import venv
from pathlib import Path
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from systems import decay

import dynsim as ds
from dynsim.core.snapshots import Snapshot
from dynsim.core.tracing.inspection import traced

OUTER = None


def reads_outer():
    return OUTER


def with_default(scale):
    return lambda x=scale: x


def rate_of(model):
    return -np.log(ds.simulate(model, {"x": 1}, 0.1).state.item()) / 0.1


@pytest.mark.parametrize(
    ("first", "second"),
    [
        (1.0, 2.0),
        (np.True_, np.False_),
        ({"k": 1}, {"k": 2}),
        ([(1, 2)], [(1, 3)]),
        ({"k": jnp.ones(1)}, {"k": jnp.zeros(1)}),
        (jnp.cos, jnp.sin),
        (with_default(1), with_default(2)),
        (jax.jit(with_default(1)), jax.jit(with_default(2))),
        (decay, decay.with_params(tau=2)),
    ],
)
@pytest.mark.parametrize("function", [reads_outer, lambda: reads_outer()])
def test_a_new_global_makes_a_new_snapshot(first, second, function, monkeypatch):
    monkeypatch.setitem(globals(), "OUTER", first)
    before = Snapshot.of(function)
    assert Snapshot.of(function) is before
    monkeypatch.setitem(globals(), "OUTER", second)
    assert Snapshot.of(function) is not before


def test_changes_in_place_reach_the_result():
    settings = SimpleNamespace(table={"k": 1}, rates=np.ones(2), size=1)
    model = ds.flow(["x"])(lambda t, x, p: -settings.table["k"] * settings.rates[0] * settings.size * x)
    rates = [rate_of(model)]
    for change in (
        lambda: settings.table.update(k=2),
        lambda: settings.rates.fill(2),
        lambda: vars(settings).update(size=2),
    ):
        change()
        rates.append(rate_of(model))
    np.testing.assert_allclose(rates, [1, 2, 4, 8], rtol=1e-6)


def test_a_global_behind_a_partial_reaches_the_result(monkeypatch):
    model = ds.flow(["x"])(functools.partial(lambda sign, t, x, p: sign * OUTER * x, -1))
    for rate in (1.0, 2.0):
        monkeypatch.setitem(globals(), "OUTER", rate)
        assert rate_of(model) == pytest.approx(rate, rel=1e-6)


@pytest.mark.slow
def test_a_replaced_column_reaches_every_verb():
    table = pd.DataFrame({"k": [1.0]})
    model = ds.flow(["x"])(lambda t, x, p: -table.loc[0, "k"] * x)
    for rate in (1, 2):
        assert rate_of(model) == pytest.approx(rate, rel=1e-6)
        assert ds.solve(model, [1.0], 1.0)[0] == pytest.approx(np.exp(-rate), rel=1e-6)
        assert ds.eigenvalues(model, {"x": 0.0}).eigenvalues.values[0] == pytest.approx(-rate)
        table["k"] = table["k"] * 2


def test_a_replaced_column_makes_a_new_snapshot():
    table = pd.DataFrame({"k": [1.0]})
    model = ds.flow(["x"])(lambda t, x, p: -table.loc[0, "k"] * x)
    traced(model)
    before = Snapshot.of(model.function)
    table["k"] = table["k"] * 2
    assert Snapshot.of(model.function) is not before


def test_the_environment_and_files_reach_the_result(monkeypatch, tmp_path):
    file = str(tmp_path / "rate.txt")
    models = (
        ds.flow(["x"])(lambda t, x, p: -float(os.environ["DECAY_RATE"]) * x),
        ds.flow(["x"])(lambda t, x, p: -np.loadtxt(file) * x),
    )
    for rate in (1, 3):
        monkeypatch.setenv("DECAY_RATE", str(rate))
        Path(file).write_text(str(rate))
        np.testing.assert_allclose(list(map(rate_of, models)), rate, rtol=1e-6)


def test_an_unchanged_object_compiles_nothing():
    table = pd.DataFrame({"k": [1.0]})
    model = ds.flow(["x"])(lambda t, x, p: -table.loc[0, "k"] * x)
    rate_of(model)
    before = Snapshot.of(model.function)
    table["unread"] = 5
    assert Snapshot.of(model.function) is before


def test_a_functions_own_tally_is_no_change():
    calls, count = [], 0

    def function():
        nonlocal count
        count += 1
        calls.append(object())

    snapshot = Snapshot.of(function)
    with snapshot.calling("It") as call:
        call()
    assert Snapshot.of(function) is snapshot
    calls.clear()
    assert Snapshot.of(function) is snapshot


def test_slots_class_attributes_and_what_methods_read_are_followed():
    gain = 1.0

    class Settings:
        __slots__ = ("rate",)
        scale = 1.0

        @property
        def boost(self):
            return gain

    settings = Settings()
    settings.rate = 1.0
    model = ds.flow(["x"])(lambda t, x, p: -settings.rate * settings.scale * settings.boost * x)
    rates = [rate_of(model)]
    settings.rate = 2.0
    rates.append(rate_of(model))
    Settings.scale = 3.0
    rates.append(rate_of(model))
    gain = 5.0
    rates.append(rate_of(model))
    np.testing.assert_allclose(rates, [1, 2, 6, 30], rtol=1e-7)


@pytest.mark.slow
def test_packages_that_are_reached_through_a_pth_file_are_not_walked(tmp_path):
    venv.create(tmp_path / "bare", symlinks=os.name != "nt")
    paths = sysconfig.get_paths("venv", vars={"base": tmp_path / "bare", "platbase": tmp_path / "bare"})
    folders = [Path(ds.__file__).parent.parent, Path(jax.__file__).parent.parent]
    Path(paths["purelib"], "elsewhere.pth").write_text("\n".join(map(str, folders)))
    code = (
        "import jax, jax.numpy as jnp, scipy.special, dynsim as ds\n"
        "from dynsim.core.snapshots import _VariableDigests\n"
        "model = ds.flow(['x'])(lambda t, x, p: -jax.nn.relu(jnp.abs(x)) * scipy.special.gamma(2))\n"
        "print(len(_VariableDigests(model.function).digests), ds.simulate(model, {'x': 1}, 1.0).state.item())"
    )
    python = Path(paths["scripts"], Path(sys.executable).name)
    watched, end = subprocess.run([python, "-c", code], capture_output=True, check=True, timeout=120).stdout.split()
    assert int(watched) < 10 and float(end) == pytest.approx(np.exp(-1), rel=1e-7)


@pytest.mark.parametrize("engine", ["simd", "xla"])
def test_a_call_without_64_bit_mode_is_refused_and_leaves_nothing_behind(engine):
    model = ds.flow(["x"])(lambda t, x, p: -x)
    with jax.enable_x64(False), pytest.raises(ds.DynsimError, match="64-bit mode"):
        ds.simulate(model, {"x": 1}, 1.0, engine=engine)
    assert ds.simulate(model, {"x": 1}, 1.0, engine=engine).state.item() == pytest.approx(np.exp(-1), rel=1e-7)
