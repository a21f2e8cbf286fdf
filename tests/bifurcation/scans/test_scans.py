"""The kinds, periods and exponents that a scan reports."""

import numpy as np
import pytest
from branching import bautin, delayed, two_circles
from hypothesis import given
from hypothesis import strategies as st
from systems import ORTEGA_STATES, STABLE_CYCLES, lake, logistic

import dynsim as ds

XLA_IS_SLOW = pytest.mark.parametrize("engine", ["simd", pytest.param("xla", marks=pytest.mark.slow)])


def test_coexisting_cycles_show_in_one_cell():
    result = ds.scan(ds.models.soderbacka, ds.grid({"a1": [1.0]}), starts=512, section=ds.Section.minima("s"))
    assert set(result.crossings.values.ravel()) == set(STABLE_CYCLES) and result.persists.all()
    for minima, (period, _, _) in STABLE_CYCLES.items():
        np.testing.assert_allclose(result.period.values[result.crossings == minima], period, rtol=1e-7)


@XLA_IS_SLOW
def test_each_member_reaches_its_own_attractor(engine):
    """The unstable circle has r² = (1 - √(1 + 4a))/2."""
    result = ds.scan(bautin, ds.grid({"a": [-0.4, -0.21, -0.09, 0.2], "x": [0.2, 0.4, 1.5], "y": 0}), engine=engine)
    np.testing.assert_array_equal(result.kind == "cycle", [[0, 0, 0], [0, 0, 1], [0, 1, 1], [1, 1, 1]])
    np.testing.assert_allclose(result.period.values[result.kind == "cycle"], 2 * np.pi, rtol=1e-7)
    np.testing.assert_allclose(result.exponent, np.where(result.kind == "cycle", 0, result.a.values[:, None]))


@given(st.floats(0.05, 3.54).filter(lambda r: min(abs(r - edge) for edge in (1, 2, 3, 1 + 5**0.5, 1 + 6**0.5)) > 1e-3))
def test_the_logistic_map(r):
    result = ds.scan(logistic, ds.grid({"r": [r]}), starts=2)
    period = 0 if r < 3 else 2 if r < 1 + 6**0.5 else 4
    assert (result.crossings == period).all()
    if period < 4:
        exponent = np.log(abs(4 + 2 * r - r**2)) / 2 if period else np.log(r if r < 1 else abs(2 - r))
        np.testing.assert_allclose(result.exponent, exponent, atol=1e-8)


def test_two_laps_of_an_orbit_that_is_about_to_double_are_one():
    result = ds.scan(ds.models.henon, ds.grid({"a": np.linspace(0.3, 0.367, 400), "x": 0.1, "y": 0}))
    assert (result.kind == "equilibrium").all()


@pytest.mark.filterwarnings("ignore::dynsim.DynsimWarning")
@pytest.mark.slow
def test_the_slow_approach_to_a_doubling_is_neither_a_torus_nor_the_wrong_cycle():
    cells = ds.grid({"rho": np.linspace(229.2, 229.6, 200)})
    result = ds.scan(ds.models.lorenz, cells, starts=2, section=ds.Section.maxima("z"))
    is_right = result.crossings == 2 + 2 * (result.rho < 229.4067)
    assert (is_right | (result.kind == "undecided")).all() and is_right.mean() > 0.9


def test_chaos_and_its_transients():
    """Below ρ = 24.06 the Lorenz system's chaos is transient."""
    result = ds.scan(ds.models.lorenz, ds.grid({"rho": [21.0, 21.5, 22.0, 28.0]}))
    assert (result.kind[:3] == "equilibrium").all() and (result.kind[3] == "chaotic").all()
    assert result.exponent[3].mean() == pytest.approx(0.9056, abs=0.05)


@pytest.mark.slow
def test_a_torus_of_a_flow():
    result = ds.scan(two_circles, ds.grid({"a": [0.1, 0.6, 0.9]}), starts=2)
    assert result.kind.values.tolist() == [["cycle"] * 2, ["torus"] * 2, ["torus"] * 2]


def test_an_invariant_circle_of_a_map():
    result = ds.scan(delayed, ds.grid({"r": [1.9, 2.1], "x": 0.4, "y": 0.4}))
    assert result.kind.values.tolist() == ["equilibrium", "torus"]


def test_the_result_names_the_engine():
    assert ds.scan(logistic, ds.grid({"r": [3.2]}), starts=2, engine="simd").attrs["engine"] == "simd"


@pytest.mark.slow
def test_the_species_that_persist():
    result = ds.scan(lake, ds.grid({"K": [0.3, 1.0, 15.0]}), starts=4)
    assert (result.kind.T == ["equilibrium", "equilibrium", "cycle"]).all()
    assert (result.persists.sel(species="predator").T == [False, True, True]).all()
    assert result.persists.sel(species="prey").all()


def test_a_forced_flow_counts_its_periods():
    model = ORTEGA_STATES["doubled"][0]
    result = ds.scan(model, ds.grid({"a1": [0.5, 0.8]}), starts=4)
    np.testing.assert_allclose(result.period.T, np.tile([np.pi, 2 * np.pi], (4, 1)))
    np.testing.assert_allclose(result.state[0], [ORTEGA_STATES["criterion violated"][2]] * 4, atol=1e-6)
    assert (result.crossings.T == [1, 2]).all()


def test_neutral_orbits_are_undecided():
    with pytest.warns(ds.DynsimWarning, match="neutral"):
        result = ds.scan(ds.models.lotka_volterra, ds.grid({"alpha": [0.5, 1.0]}), starts=2)
    assert (result.kind == "undecided").all() and result.exponent.isnull().all()


def test_an_escape_that_turns_stiff_has_diverged():
    with pytest.warns(ds.DynsimWarning, match="diverged"):
        result = ds.scan(ds.models.allee, {"c": 0.4, "d": 0.02, "x": 0.5, "y": 0.01})
    assert result.kind == "diverged"


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ds.scan(logistic, {"x": 0.3}, starts=4), "no starts to draw"),
        (lambda: ds.scan(logistic, ds.grid({"r": [3.0]}), starts=0), "`starts`"),
        (lambda: ds.scan(logistic, ds.grid({"r": [3.0]}), section=ds.Section.maxima("x")), "is a map"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ds.DynsimError, match=message):
        call()


@XLA_IS_SLOW
def test_creeping_to_a_degenerate_equilibrium_is_no_failure(engine):
    cubic = ds.flow(["x"], box={"x": (-2, 2)})(lambda t, y, p: -(y**3))
    with pytest.warns(ds.DynsimWarning, match="undecided"):
        result = ds.scan(cubic, ds.grid({"x": np.linspace(-2, 2, 40)}), engine=engine)
    assert (result.status == ds.Status.UNDECIDED).all()
