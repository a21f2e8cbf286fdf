"""Mistakes that cut across the verbs, and how results print."""

import numpy as np
import pytest
from results import result

import dynsim as ds


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ds.average(ds.models.henon, result("chaos")[0]), "chaotic attractor has no period"),
        (lambda: ds.poincare(ds.models.henon, result("chaos")[0]), "no cycle of model 'henon'"),
        (lambda: ds.simulate(ds.flow(["x"])(lambda y, t, p: [-y[0]]), {"x": 1}, 1.0), "with the time first"),
        (lambda: ds.simulate(ds.flow(["x"])(lambda t, y, p: [-y.x]), {"x": 1}, 1.0), "unpack it"),
        (lambda: ds.simulate(ds.models.allee, [0.5, 0.1], 1.0), "Name the states"),
        (lambda: ds.simulate(ds.models.allee, {"x": 1, "y": 1}, 1.0, params={}), "use model.with_params"),
        (lambda: ds.portrait(ds.models.allee, rtoll=1), "ds.portrait has no option 'rtoll'"),
        (lambda: ds.scan(ds.models.allee, {}, strats=4), "Did you mean 'starts'.*starts, box, section, solver, rtol"),
        (lambda: ds.fit(ds.models.allee, {}, fixed=5), "`fixed` is 5. Give a list of names"),
        (lambda: ds.flow(["x"], positve=True), "Did you mean 'positive'"),
        (lambda: ds.save(result("final states on a line")["mu"], "mu.nc"), "'mu' is a coordinate"),
        (lambda: ds.save(result("final state"), "state.parquet"), "not saved as .parquet"),
    ],
)
def test_the_cause_is_named(call, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(ds.DynsimError, match=message):
        call()
    assert not list(tmp_path.iterdir())


def test_a_whole_float_is_a_count():
    np.testing.assert_equal(result("basins with chaos").entropy(5.0), result("basins with chaos").entropy(5))


def test_lists_print_one_item_on_each_line_also_after_loading(tmp_path):
    found = ds.equilibria(ds.models.competition)
    ds.save(found, tmp_path / "found.nc")
    for items in (found, ds.load(tmp_path / "found.nc"), result("chaos")):
        assert repr(items).splitlines() == [f"  {index}  {item!r}" for index, item in enumerate(items)]
    assert repr(ds.Section.maxima("x")) == "<section: maxima of x>"
