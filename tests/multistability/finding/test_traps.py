"""No trap swallows another basin, and the audit sees it if one does."""

import jax.numpy as jnp
import numpy as np
import pytest
from released import FORMAT_1, unfinished_store

import dynsim as ds
from dynsim.multistability.finding import traps, verification
from dynsim.multistability.finding.ellipsoids import lyapunov_form
from dynsim.multistability.finding.finder import AttractorFinder

X = np.linspace(0.013, 10, 200)
STARTS = ds.grid({"x": X, "y": 1.0})


@ds.flow(states=["x", "y"], params={"a": 0.7})
def allee(t, u, p):
    return -u[0] * (u[0] - p.a) * (u[0] - 1), -u[1]


@ds.discrete(states=["x", "y"], params={"a": 0.7})
def allee_map(t, u, p):
    return u[0] - 0.8 * u[0] * (u[0] - p.a) * (u[0] - 1) / (1 + u[0] ** 2), u[1] / 2


def ends(result):
    return np.array([attractor.points[0, 0] for attractor in result.attractors])[result.labels.values]


@pytest.mark.parametrize("model", [allee, allee_map])
@pytest.mark.parametrize("a", [0.05, 0.5, 0.7, 0.9])
def test_every_start_above_the_threshold_survives(model, a):
    result = ds.basins(model.with_params(a=a), STARTS)
    np.testing.assert_allclose(ends(result), a < X, atol=1e-9)
    assert (result.attrs["labels_audited"], result.attrs["labels_contradicted"]) == (200, 0)
    assert "Audit: 200 followed" in repr(result)


def test_the_lyapunov_form_solves_its_equation():
    matrix = np.array([[0.9, 5.0], [0.0, -0.5]])
    form = lyapunov_form(matrix)
    np.testing.assert_allclose(form - matrix.T @ form @ matrix, np.eye(2), atol=1e-12)


def test_tracking_finds_both_attractors_at_every_value():
    values = np.array([0.5, 0.7, 0.9])
    tracks = ds.track_attractors(allee, "a", values, STARTS)
    survivors = (values[:, None] < X).mean(axis=1)
    np.testing.assert_allclose(tracks.fraction, np.column_stack([1 - survivors, survivors]))


@pytest.fixture
def reckless(monkeypatch):
    """Every equilibrium gets a trap that covers the whole map, as if its tests had seen nothing."""

    def untested(*arguments):
        trap = traps.equilibrium_trap(*arguments)
        return trap.scaled(2 / trap.radius)

    monkeypatch.setattr(verification, "equilibrium_trap", untested)


@pytest.mark.parametrize("options", [{}, {"chunk_size": 25}])
def test_a_trap_that_holds_another_attractor_is_shrunk(reckless, options):
    np.testing.assert_allclose(ends(ds.basins(allee, STARTS, **options)), X > 0.7, atol=1e-9)


@pytest.mark.parametrize("options", [{}, {"chunk_size": 25}])
def test_the_audit_alone_mends_a_trap_that_hides_an_attractor(reckless, monkeypatch, options):
    monkeypatch.setattr(AttractorFinder, "exclude", lambda *arguments: None)
    origin = ds.equilibria(allee, {"x": (-0.1, 0.1), "y": (-1, 1)})
    result = ds.basins(allee, STARTS, attractors=origin, **options)
    np.testing.assert_allclose(ends(result), X > 0.7, atol=1e-9)
    assert result.attrs["labels_contradicted"] > 0 and "went elsewhere" in repr(result)


def test_the_audit_corrects_labels_that_no_trap_gave():
    before = ds.basins(allee, STARTS)
    before.labels.values[50:60] = 0
    after = ds.basins(allee, STARTS, resume=before)
    np.testing.assert_allclose(ends(after), X > 0.7, atol=1e-9)
    assert after.attrs["labels_contradicted"] == 10


def test_the_audit_sees_members_that_leave_for_infinity(reckless):
    model = ds.flow(["x"])(lambda t, x, p: x * (x - 1))
    x = np.linspace(-2.95, 3, 60)
    with pytest.warns(ds.DynsimWarning, match="diverged"):
        result = ds.basins(model, ds.grid({"x": x}))
    np.testing.assert_array_equal(result.status, np.where(x > 1, ds.Status.DIVERGED, ds.Status.OK))


def test_a_round_pocket_of_a_millionth_of_the_area_is_found_by_its_one_member():
    @ds.flow(states=["x", "y"])
    def dented(t, u, p):
        offset = u - jnp.array([0.6, 0.4])
        inside = jnp.exp(-((offset @ offset / 1e-3**2) ** 2))
        return -inside * offset - (1 - inside) * u

    side = np.linspace(-1, 1, 101)
    result = ds.basins(dented, ds.grid({"x": side, "y": side}))
    assert len(result.attractors) == 2 and result.labels.sel(x=0.6, y=0.4, method="nearest") == 1


@ds.flow(states=["x", "y"], params={"d": 1e-7}, box={"x": (0, 2), "y": (-1, 1)})
def twins(t, u, p):
    x = u[0] - 1
    return -x * (x * x - p.d**2) / (x * x + p.d**2), -u[1]


def test_attractors_closer_than_the_tolerance_are_named_as_that_and_a_lower_one_parts_them():
    starts = ds.grid({"x": np.linspace(0, 2, 20), "y": [0.5, 1]})
    with pytest.warns(ds.DynsimWarning, match="40 undecided.*lower `rtol`"):
        ds.basins(twins, starts)
    assert ds.basins(twins, starts, rtol=1e-13).fractions.tolist() == [0.5, 0.5]


@pytest.mark.parametrize("d", [1e-5, 1e-6, 1e-8])
def test_equilibria_that_crowd_together_are_all_found(d):
    found = ds.equilibria(twins.with_params(d=d))
    np.testing.assert_allclose([(point.state[0] - 1) / d for point in found], [-1, 0, 1], atol=1e-6)
    assert [point.stable for point in found] == [True, False, True]


def test_equilibria_closer_than_floats_resolve_get_no_verdict():
    assert {point.stable for point in ds.equilibria(twins.with_params(d=1e-13))} == {None}


EDGE = 0.0


def test_resuming_is_refused_after_a_global_has_changed(monkeypatch):
    model = ds.flow(["x"])(lambda t, x, p: (x - EDGE) * (1 - x**2))
    starts = ds.grid({"x": np.linspace(-0.9, 0.9, 10)})
    before = ds.basins(model, starts)
    monkeypatch.setitem(globals(), "EDGE", 0.6)
    with pytest.raises(ds.DynsimError, match="in a value that it reads"):
        ds.basins(model, starts, resume=before)


@pytest.mark.parametrize("name", ["basins.nc", "basins.zarr"])
def test_a_map_from_before_the_audit_says_so(name):
    assert "had no audit" in repr(ds.load(FORMAT_1 / name))


def test_resuming_a_map_from_before_the_audit_corrects_its_labels():
    old = ds.load(FORMAT_1 / "unfinished" / "unaudited.nc")
    assert len(old.attractors) == 1
    np.testing.assert_allclose(ends(ds.basins(allee, STARTS, resume=old)), X > 0.7, atol=1e-9)


def test_a_store_from_before_the_audit_resumes_and_its_drafts_are_made_again(tmp_path):
    store = unfinished_store("basins.zarr", tmp_path)
    assert list(store.glob("_dynsim/drafts/*.json"))
    np.testing.assert_allclose(ends(ds.basins(allee, STARTS, store=store)), X > 0.7, atol=1e-9)


def test_tracks_from_before_the_audit_resume_likewise(tmp_path):
    store = unfinished_store("tracks.zarr", tmp_path)
    tracks = ds.track_attractors(allee, "a", [0.7, 0.9], STARTS, store=store)
    np.testing.assert_allclose(tracks.fraction[:, 1], [np.mean(X > 0.7), np.mean(X > 0.9)])
