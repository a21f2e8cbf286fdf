import errno
import json
import os
import shutil
import warnings
from pathlib import Path

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from bulk import CALLS, double_well, rare_wells, washboard
from hypothesis import given, settings
from hypothesis import strategies as st
from released import unfinished_store
from sameness import assert_same
from systems import blow_up, cubic, decay, oscillator

import dynsim as ds
from dynsim.runs import stages
from dynsim.runs.store import Store

SCALE = 1.0
YS = ds.grid({"y": np.linspace(1, 2, 12)})


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.zarr"


@pytest.fixture
def computed(monkeypatch):
    """The ranges of members that have been computed."""
    ranges, original = [], stages._computed
    monkeypatch.setattr(stages, "_computed", lambda w, members, a: ranges.append(members) or original(w, members, a))
    return ranges


def contents(folder):
    return {p: (p.stat().st_mtime_ns, p.is_file() and p.read_bytes()) for p in folder.rglob("*")}


def failing_after(writes, patch, error):
    """Let so many files reach the disk, and then raise `error` in the middle of each."""
    left, original = iter(range(writes)), os.fsync

    def fsync(descriptor):
        if next(left, None) is None:
            raise error
        original(descriptor)

    patch.setattr(os, "fsync", fsync)


@pytest.mark.parametrize("verb", CALLS)
def test_every_bulk_verb_streams_and_is_not_computed_twice(verb, path, computed):
    in_memory = CALLS[verb](chunk_size=4)
    assert_same(CALLS[verb](store=path, chunk_size=4), in_memory)
    computed.clear()
    before = contents(path)
    assert_same(CALLS[verb](store=path), in_memory)
    assert not computed and contents(path) == before
    assert_same(ds.load(path).attractors if verb == "attractors" else ds.load(path), in_memory)


@pytest.mark.parametrize("verb", ["simulate", "sampled", "poincare", "lyapunov", "floquet", "eigenvalues", "tracks"])
def test_chunks_change_nothing(verb):
    xr.testing.assert_allclose(CALLS[verb](chunk_size=2), CALLS[verb](), rtol=1e-13, atol=1e-13)


@pytest.mark.parametrize("verb", ["simulate", "poincare", pytest.param("basins", marks=pytest.mark.slow)])
def test_a_disk_that_fills_at_any_write_loses_nothing(verb, path):
    """Every attempt gets one file further than the last, so each write in turn is the one that fails."""
    expected = CALLS[verb](chunk_size=6)
    for writes in range(1000):
        with pytest.MonkeyPatch.context() as patch:
            failing_after(writes, patch, OSError(errno.ENOSPC, "No space left on device"))
            try:
                result = CALLS[verb](store=path, chunk_size=6)
                break
            except ds.DynsimError as error:
                assert "No space left" in str(error) and "Free some space" in str(error)
        if path.exists():
            assert not xr.open_zarr(path).variables and not list(path.rglob("*.part"))
            with pytest.raises(ds.DynsimError, match="is unfinished"):
                ds.load(path)
    assert writes > 5
    assert_same(result, expected)


def test_resuming_does_only_the_missing_chunks(path, computed):
    with pytest.MonkeyPatch.context() as patch, pytest.raises(KeyboardInterrupt):
        failing_after(3 + 2 * 3, patch, KeyboardInterrupt())  # a new store has three files, and so has a chunk
        ds.simulate(decay, YS, 1.0, store=path, chunk_size=3)
    with pytest.raises(ds.DynsimError, match="2 of its 4 chunks are done"):
        ds.load(path)
    computed.clear()
    result = ds.simulate(decay, YS, 1.0, store=path)
    assert computed == [range(6, 9), range(9, 12)]
    np.testing.assert_allclose(result.state[:, 0], result["y"] / np.e)


@pytest.mark.parametrize("damage", [Path.unlink, lambda file: file.write_bytes(file.read_bytes()[:-5])])
@pytest.mark.parametrize(("key", "again"), [("state/c/1/0", [range(3, 6)]), ("y/c/0", []), ("zarr.json", [])])
def test_a_lost_file_is_noticed_and_made_again(path, computed, damage, key, again):
    whole = ds.simulate(decay, YS, 1.0, store=path, chunk_size=3).load()
    damage(path / key)
    with pytest.raises(ds.DynsimError, match="is unfinished"):
        ds.load(path)
    computed.clear()
    assert_same(ds.simulate(decay, YS, 1.0, store=path), whole)
    assert computed == again


def test_results_stay_on_the_disk_and_know_their_store(path):
    first = ds.simulate(decay, YS, 1.0, store=path, chunk_size=3)
    (path / "state/c/3/0").unlink()
    assert first.state[0, 0].item() == pytest.approx(1 / np.e)
    with pytest.raises(ds.DynsimError, match="has lost its file"):
        first.state.load()
    shutil.rmtree(path)
    ds.simulate(decay, YS, 2.0, store=path, chunk_size=3)
    with pytest.raises(ds.DynsimError, match="deleted or replaced"):
        first.state[1].load()


def _scaled(t, y, p):
    return -SCALE * y / p.tau


def _call(model=None, members=None, t=1.0, verb=ds.simulate, **options):
    model = model or ds.flow(["y"], params={"tau": 1.0})(_scaled)
    return verb(model, members or ds.sample({"y": (1, 2)}, n=8), t, **options)


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"model": decay}, "model's name is _scaled there and decay here"),
        ({"model": ds.flow(["y"], params={"tau": 1 + 1e-15})(_scaled)}, "'tau' is 1 there and 1.000000000000001 here"),
        ({"model": ds.flow(["y"], params={"tau": 1.0}, positive=True)(_scaled)}, r"positive is \[\] there"),
        ({"members": ds.sample({"y": (1, 2)}, n=8, seed=1)}, "seed is 0 there and 1 here"),
        ({"members": ds.sample({"y": (1, 2)}, n=9)}, "number of members is 8 there and 9 here"),
        ({"members": ds.sample({"y": (1, 3)}, n=8)}, r"'y' is \[1, 2\] there and \[1, 3\] here"),
        ({"members": ds.grid({"y": (1, 2)})}, "sample over y there and grid over y here"),
        ({"t": [0, 1]}, "`t` is 1 there"),
        ({"verb": ds.lyapunov}, "verb is simulate there and lyapunov here"),
        ({"log": True}, "`log`"),
        ({"rtol": 1e-6}, "`rtol` is 1e-08 there and 1e-06 here"),
        ({"atol": 1e-6}, "`atol` is not given there"),
        ({"dt": 0.1}, "`dt`"),
        ({"solver": diffrax.Tsit5()}, "`solver` is Dopri8 there and Tsit5 here"),
        ({"precision": "float32"}, "`precision`"),
        ({"chunk_size": 2}, "chunks of 8 members"),
    ],
)
def test_another_call_is_refused_and_touches_nothing(path, change, named):
    _call(store=path)
    before = contents(path)
    with pytest.raises(ds.DynsimError, match=named):
        _call(store=path, **change)
    assert contents(path) == before


def test_functions_count_by_what_they_compute(path, monkeypatch):
    def reworded(time, amount, p):
        return -SCALE * amount / p["tau"]

    reworded.__name__ = "_scaled"
    _call(store=path)
    _call(ds.flow(["y"], params={"tau": 1.0})(reworded), store=path, progress=False)
    monkeypatch.setitem(globals(), "SCALE", 1 + 1e-12)
    with pytest.raises(ds.DynsimError, match="function, or a value that it reads, has changed"):
        _call(store=path)


def test_tables_charts_and_sections_are_seen_through(path):
    def call(table=None, shift=0.0, level=0.0, axis=None):
        table = np.ones(2000) if table is None else table
        model = ds.flow(["x", "v"])(lambda t, y, p: (y[1], -y[0] * jnp.interp(t, np.arange(2000.0), table)))
        members = ds.grid({"a": np.linspace(1, 2, 9) if axis is None else axis}, lambda c, p: (c.a + shift, 0.0))
        return ds.poincare(model, members, ds.Section(lambda t, y, p: y[0] - level), count=1, store=path)

    np.testing.assert_allclose(call().time, 1.5 * np.pi)
    changes = {
        "function": {"table": np.ones(2000) + (np.arange(2000) == 1000)},
        "chart": {"shift": 0.1},
        "section": {"level": 0.1},
        "'a'": {"axis": np.linspace(1, 2, 9) + 1e-15 * (np.arange(9) == 4)},
    }
    for named, change in changes.items():
        with pytest.raises(ds.DynsimError, match=f"as it was: [^;]*{named}[^;]*$"):
            call(**change)


def test_modules_derivatives_and_solvers_of_ones_own_are_seen_through(path):
    def call(slope=-1.0, base=diffrax.Heun):
        rate = jax.custom_jvp(lambda y: -y)
        rate.defjvp(lambda primals, tangents: (-primals[0], slope * tangents[0]))
        return _call(ds.flow(["y"])(lambda t, y, p: rate(y)), solver=type("Mine", (base,), {})(), store=path)

    call()
    for named, change in {"function": {"slope": -2.0}, "`solver` is Mine": {"base": diffrax.Midpoint}}.items():
        with pytest.raises(ds.DynsimError, match=named):
            call(**change)


def test_a_change_that_compiled_code_has_missed_is_not_stored(path):
    model = ds.flow(["y"])(lambda t, y, p: -np.random.uniform(1, 2) * y)
    _call(model)
    with pytest.raises(ds.DynsimError, match="computes something else now"):
        _call(model, store=path)


def test_damage_inside_a_file_is_named_or_mended(path):
    whole = CALLS["basins"](store=path, chunk_size=4).labels.load()
    for key in ("labels/c/0", "_dynsim/drafts/0.npz"):
        (path / key).write_bytes(bytes((path / key).stat().st_size))
    with pytest.raises(ds.DynsimError, match="is damaged"):
        ds.load(path).labels.load()
    (path / "labels/c/0").unlink()
    assert_same(CALLS["basins"](store=path).labels, whole)


def test_what_is_no_store_is_left_alone(tmp_path):
    (tmp_path / "thesis.tex").write_text("nearly done")
    before = contents(tmp_path)
    for store, message in [
        (tmp_path, "no store that dynsim made"),
        (tmp_path / "thesis.tex", "no store that dynsim made"),
        (tmp_path / "absent" / "run.zarr", "there is no folder"),
        ("s3://bucket/run.zarr", "mounted file system"),
        (7, "Expected the path"),
    ]:
        with pytest.raises(ds.DynsimError, match=message):
            _call(store=store)
    assert contents(tmp_path) == before


def test_a_call_that_fails_at_once_leaves_no_store(path):
    with pytest.raises(ds.DynsimError, match="does not support"):
        _call(store=path, solver=diffrax.Kvaerno3(), engine="simd")
    assert not path.exists()


def test_a_finished_store_warns_again(path):
    for _ in range(2):
        with pytest.warns(ds.DynsimWarning, match="Of 4 members: 2 diverged"):
            result = ds.simulate(blow_up, ds.grid({"y": [-2, 2, -3, 3]}), 1.0, store=path, chunk_size=2)
        np.testing.assert_array_equal(result.status, [0, 1, 0, 1])


@pytest.mark.parametrize("place", ["top", "nested"])
def test_loading_never_unpickles(path, place):
    _call(store=path)
    root = json.loads((path / "zarr.json").read_text())
    pickled = {"zarr_format": 2, "shape": [1], "chunks": [1], "dtype": "|O", "filters": [{"id": "pickle"}]}
    group = {"zarr_format": 3, "node_type": "group", "consolidated_metadata": {"metadata": {"inner": pickled}}}
    root["consolidated_metadata"]["metadata"]["variable"] = pickled if place == "top" else group
    (path / "zarr.json").write_text(json.dumps(root))
    with pytest.raises(ds.DynsimError, match="encoding that dynsim does not write"):
        ds.load(path)


def test_a_forgotten_worker_cannot_write_to_a_later_store(path):
    _call(store=path)
    earlier = Store.at(path)
    shutil.rmtree(path)
    _call(t=2.0, store=path)
    with pytest.raises(ds.DynsimError, match="deleted or replaced"):
        earlier.put("chunks", 0, [{"state/c/0/0": b"stale"}], {})


@settings(max_examples=15)
@given(
    st.sampled_from(["zarr.json", "_dynsim", "__a", "..", "a/b", "%2F", "c", "attractor_0", "a b", "x:y"])
    | st.text(st.characters(exclude_categories=["Cs"], exclude_characters="\0"), min_size=1, max_size=8),
    st.booleans(),
)
def test_any_name_survives(tmp_path_factory, name, is_grid):
    model, path = ds.discrete([name])(_halved), tmp_path_factory.mktemp("named") / "run.zarr"
    members = (ds.grid if is_grid else ds.points)({name: [2.0, 4.0, 6.0]})
    expected = ds.simulate(model, members, 1)
    assert_same(ds.simulate(model, members, 1, store=path, chunk_size=2), expected)
    assert_same(ds.load(path), expected)


def _halved(t, x, p):
    return x / 2


def test_one_member_no_crossings_and_strict_json(path):
    result = ds.poincare(oscillator, {"x": 1, "v": 0}, ds.Section.level("x", 5), t_max=3.0, store=path)
    assert result.time.shape == (0,) and result.found == 0 and result.attrs["max_dt"] == np.inf
    for file in path.rglob("zarr.json"):
        json.loads(file.read_text(), parse_constant=pytest.fail)


def test_plain_xarray_plot_and_save_take_a_store(path, tmp_path):
    result = CALLS["scan"](store=path)
    with warnings.catch_warnings(action="error"):
        assert xr.open_zarr(path).kind.values.tolist() == result.kind.values.tolist()
    assert ds.plot(ds.load(path)).has_data()
    ds.save(ds.load(path), tmp_path / "copy.nc")
    assert_same(ds.load(tmp_path / "copy.nc"), result)
    ds.save(ds.load(path), tmp_path / "copy.csv")
    assert (tmp_path / "copy.csv").read_text().count("equilibrium") == 6


def test_attractors_that_chunks_find_for_themselves_get_one_label(path):
    x = rare_wells()
    result = ds.basins(washboard, ds.points({"x": x}), store=path, chunk_size=10_000)
    np.testing.assert_allclose([attractor.points.item() for attractor in result.attractors], [-1, 0, 1, 2], atol=1e-9)
    np.testing.assert_array_equal(result.labels, np.round(x) + 1)


def test_chaotic_attractors_that_chunks_find_for_themselves_get_one_label():
    """Below r = 3√3/2, the cubic map keeps the sign of x."""
    x = np.random.default_rng(1).uniform(0.1, 0.9, 9000)
    x[[10, 8000]] = -0.3, -0.6
    result = ds.basins(cubic, ds.points({"x": x}), chunk_size=3000)
    assert [attractor.kind for attractor in result.attractors] == ["chaotic"] * 2
    np.testing.assert_array_equal(result.labels, x > 0)


def test_given_attractors_and_more_time_in_chunks(path):
    members = ds.grid({"x": [-1.5, -1e-200, 1e-200, 1.5]})
    right = ds.attractors(double_well, {"x": 2.0})
    with pytest.warns(ds.DynsimWarning, match="2 undecided"):
        hasty = ds.basins(double_well, members, attractors=right, max_steps=200, max_dt=1, chunk_size=2)
    np.testing.assert_array_equal(hasty.labels, [1, -1, -1, 0])
    patient = ds.basins(double_well, members, resume=hasty, max_dt=1, store=path, chunk_size=1)
    np.testing.assert_array_equal(patient.labels, [1, 1, 0, 0])


def test_an_unfinished_simulation_of_format_1_resumes_without_running_its_chunk_again(tmp_path):
    store, model = unfinished_store("simulate.zarr", tmp_path), ds.models.soderbacka
    members, first = ds.sample(model.box, n=4), (store / "state" / "c" / "0" / "0").stat().st_mtime_ns
    resumed = ds.simulate(model, members, 1.0, store=store)
    np.testing.assert_allclose(resumed.state, ds.simulate(model, members, 1.0).state, rtol=1e-7)
    assert (store / "state" / "c" / "0" / "0").stat().st_mtime_ns == first


def test_an_unfinished_scan_of_format_1_resumes(tmp_path):
    c, box = np.array([0.6, 0.7, 0.8, 0.9]), {"x": (0.2, 1), "y": (0.02, 0.25)}
    result = ds.scan(
        ds.models.allee, ds.grid({"c": c}), starts=4, box=box, store=unfinished_store("scan.zarr", tmp_path)
    )
    np.testing.assert_allclose(result.state.sel(variable="x").max("start"), c)


def test_stores_of_format_1_open():
    """These stay as they are: every later release has to read them."""
    basins, sampled = map(ds.load, sorted((Path(__file__).parents[1] / "io" / "format_1").glob("*.zarr")))
    np.testing.assert_array_equal(basins.labels, basins.labels["x"] > 0)
    np.testing.assert_allclose([attractor.eigenvalues for attractor in basins.attractors], -2)
    np.testing.assert_allclose(sampled.state[:, 0], sampled["y"] * np.exp(-1 / sampled["tau"]), rtol=1e-7)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: _call(chunk_size=0), "whole number"),
        (lambda: _call(client="tcp://host:8786"), "must be a distributed.Client"),
        (lambda: _call(stor="a.zarr"), "Did you mean 'store'"),
        (lambda: ds.equilibria(double_well, store="a.zarr"), "one piece, so it takes no `store`"),
        (lambda: _call(members=ds.sample({"y": (1, 2)}, n=1e13)), 'store="run.zarr"'),
    ],
)
def test_bad_placement(call, message):
    with pytest.raises(ds.DynsimError, match=message):
        call()
