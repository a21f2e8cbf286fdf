import functools
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from systems import decay

import dynsim as ds
from dynsim.core.snapshots import Snapshot

OUTER = None


def reads_outer():
    return OUTER


def with_default(scale):
    return lambda x=scale: x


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
@pytest.mark.parametrize("function", [reads_outer, functools.partial(reads_outer), lambda: reads_outer()])
def test_a_new_global_makes_a_new_snapshot(first, second, function, monkeypatch):
    monkeypatch.setitem(globals(), "OUTER", first)
    before = Snapshot.of(function)
    assert Snapshot.of(function) is before
    monkeypatch.setitem(globals(), "OUTER", second)
    assert Snapshot.of(function) is not before


def test_changes_in_place_make_a_new_snapshot():
    settings = SimpleNamespace(table={"k": 1}, rates=np.ones(2), size=1)

    def function():
        return settings

    snapshots = [Snapshot.of(function)]
    for change in (
        lambda: settings.table.update(k=2),
        lambda: settings.rates.fill(2),
        lambda: vars(settings).update(size=2),
    ):
        change()
        snapshots.append(Snapshot.of(function))
    assert len(set(snapshots)) == 4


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


def test_slots_class_attributes_and_what_methods_read_are_watched():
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
    rates = [-np.log(ds.simulate(model, {"x": 1}, 0.1).state.item())]
    settings.rate = 2.0
    rates.append(-np.log(ds.simulate(model, {"x": 1}, 0.1).state.item()))
    Settings.scale = 3.0
    rates.append(-np.log(ds.simulate(model, {"x": 1}, 0.1).state.item()))
    gain = 5.0
    rates.append(-np.log(ds.simulate(model, {"x": 1}, 0.1).state.item()))
    np.testing.assert_allclose(rates, [0.1, 0.2, 0.6, 3], rtol=1e-7)
