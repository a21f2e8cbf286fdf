"""The cheap first pass over large maps."""

import jax.numpy as jnp
import numpy as np
import pytest
from systems import wells

import dynsim as ds
from dynsim.multistability.basins import screening


@pytest.fixture
def small(monkeypatch):
    monkeypatch.setattr(screening, "FEWEST_MEMBERS", screening.SAMPLE)


def near_the_boundary():
    """The boundary is at 0.3, and float32 cannot tell on which side the last starts are."""
    offsets = np.geomspace(1e-12, 1e-5, 30)
    return np.concatenate([np.linspace(-3, 3, 20_000), 0.3 + offsets, 0.3 - offsets])


@pytest.mark.parametrize("options", [{}, {"chunk_size": 7000}])
def test_starts_too_near_a_boundary_for_float32_are_run_again(small, options):
    x = near_the_boundary()
    result = ds.basins(wells.with_params(low=0.3), ds.points({"x": x}), **options)
    np.testing.assert_array_equal(result.labels, x > 0.3)
    assert 0.8 * len(x) < result.attrs["labels_screened"] < 0.96 * len(x)


@pytest.mark.parametrize("options", [{"rtol": 1e-8}, {"precision": "float64"}])
def test_a_chosen_accuracy_holds_for_every_member(small, options):
    assert ds.basins(wells, ds.points({"x": near_the_boundary()}), **options).attrs["labels_screened"] == 0


def test_a_map_that_is_finer_than_float32_is_not_screened(small):
    x = 0.3 + np.linspace(-1e-8, 1e-8, 10_000)
    result = ds.basins(wells.with_params(low=0.3), ds.points({"x": x}))
    np.testing.assert_array_equal(result.labels, x > 0.3)
    assert result.attrs["labels_screened"] == 0


@pytest.mark.slow
def test_starts_that_approach_a_saddle_slowly_are_run_again_from_the_beginning(small):
    @ds.flow(states=["x", "s"])
    def gate(t, y, p):
        """The boundary is u = 0, and u changes only once s has decayed."""
        u, v = y[0] - 0.3 - 0.5 * jnp.sin(y[1]), -0.1 * y[1]
        return [u * (1 - u * u) / (1 + y[1] ** 4) + 0.5 * jnp.cos(y[1]) * v, v]

    offsets = np.geomspace(1e-7, 1e-3, 200)
    u = np.concatenate([np.linspace(-1.3, 1.3, 20_000), offsets, -offsets])
    result = ds.basins(gate, ds.points({"x": u + 0.3 + 0.5 * np.sin(100), "s": 100.0}))
    np.testing.assert_array_equal(result.labels, u > 0)
    assert result.attrs["labels_screened"] > 10_000


def test_deadlines_come_before_the_first_error_and_need_enough_arrivals():
    t, labels = np.append(np.linspace(1, 100, 1000), 1.0), np.append(np.zeros(1000), 1)
    accurate = {"label": np.where(np.abs(t - 91) < 0.1, 1, labels), "t": t}
    screen = screening.calibrated({"label": labels, "t": t}, accurate)
    late = {"label": np.array([0, 0, 1, 2, -1]), "t": np.array([80, 85, 1, 1, 1])}
    assert screen.kept(late).tolist() == [True, False, False, False, False]


@pytest.mark.slow
def test_a_screened_fractal_map_agrees_with_an_accurate_one():
    model = ds.models.soderbacka
    cells = ds.grid({"v": np.linspace(-10, 0, 512), "u": np.linspace(-5, -1.3, 512)}, model.plane.chart)
    screened, accurate = ds.basins(model, cells), ds.basins(model, cells, rtol=1e-11)
    assert screened.attrs["labels_screened"] > 2**17 and (screened.labels == accurate.labels).mean() > 0.9998
