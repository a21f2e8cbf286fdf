"""A scan's verdicts: transients, the second pass among neighbours, and independence of the chunks."""

import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr

import dynsim as ds


@pytest.mark.slow
def test_lorenzs_transients_are_not_called_chaos():
    """Kaplan and Yorke (1979) put the crisis at 24.06."""
    rho = np.array([23.3, 23.5, 23.7, 23.9, 24.0, 24.1, 24.4, 28])
    with pytest.warns(ds.DynsimWarning, match="transient"):
        result = ds.scan(ds.models.lorenz, ds.grid({"rho": rho}))
    np.testing.assert_array_equal((result.kind == "chaotic").any("start"), rho > 24.06)


@pytest.mark.filterwarnings("ignore::dynsim.DynsimWarning")
@pytest.mark.parametrize("starts", [{}, pytest.param({"x": [-5, 1, 3, 9], "y": 1, "z": 20}, marks=pytest.mark.slow)])
def test_verdicts_do_not_depend_on_the_chunks(starts):
    members = ds.grid({"rho": [21, 22, 22.5, 23, 23.5, 25]} | starts)
    whole = ds.scan(ds.models.lorenz, members)
    for size in (1, 3):
        xr.testing.assert_equal(ds.scan(ds.models.lorenz, members, chunk_size=size).kind, whole.kind)


@ds.flow(states=["x"], params={"a": 0.0, "b": 0.0}, box={"x": (-1, 1)})
def pocket(t, x, p):
    """Wells at -1 and 1, and one at `a` + 0.01 whose basin is 0.04 wide."""
    roots = jnp.array([-1, p.a - 0.01, p.a + 0.01, p.a + 0.03, 1])
    return -jnp.prod(jnp.tanh((x - roots) / 0.01))


@pytest.mark.parametrize("options", [{}, {"chunk_size": 7}])
def test_a_small_basin_that_one_cell_meets_is_followed_into_all(options):
    a = np.random.default_rng(0).permutation(np.linspace(0, 0.2, 41))
    result = ds.scan(pocket, ds.grid({"a": a, "b": [0, 1]}), **options)
    in_pocket = np.abs(result.state.sel(variable="x") - result["a"] - 0.01) < 1e-8
    assert in_pocket.any("start").all() and result.sizes["start"] == 16
    assert 0 < result.borrowed.sum() < 82 and not (result.borrowed & ~in_pocket).any()
    assert (np.abs(result.state + 1) < 1e-8).any("start").all() and (np.abs(result.state - 1) < 1e-8).any("start").all()


def test_nothing_is_borrowed_where_the_members_give_a_state():
    model = ds.flow(["x", "y"], box={"y": (-1, 1)})(lambda t, u, p: (u[0] - u[0] ** 3, -u[1]))
    result = ds.scan(model, ds.grid({"x": [-1.5, -0.5, 0.5, 1.5]}), starts=4)
    np.testing.assert_allclose(result.state[..., 0].T, [[-1, -1, 1, 1]] * 4)


def test_an_attractor_is_not_borrowed_beyond_its_fold():
    model = ds.flow(["x"], params={"a": 0.0}, box={"x": (-2, 2)})(lambda t, x, p: p.a + x - x**3)
    a = np.linspace(-0.5, 0.5, 50)
    result = ds.scan(model, ds.grid({"a": a}), starts=4)
    is_bistable = (result.state.max("start") - result.state.min("start"))[:, 0] > 0.1
    np.testing.assert_array_equal(is_bistable, np.abs(a) < 2 / 27**0.5)


@pytest.mark.slow
def test_a_tank_reactor_has_one_branch_of_cycles():
    """Uppal, Ray and Poore (1974). The Hopf point is where the trace vanishes: B x² - (B + 1 + b) x + 2 + b = 0."""

    @ds.flow(states=["x", "y"], params={"Da": 0.15, "B": 14.0, "b": 3.0}, box={"x": (0, 1), "y": (0, 8)})
    def tank(t, u, p):
        rate = p.Da * (1 - u[0]) * jnp.exp(u[1])
        return rate - u[0], p.B * rate - (1 + p.b) * u[1]

    diagram = ds.bifurcation_diagram(tank, "Da", (0, 0.3))
    x = np.roots([14, -18, 5]).min()
    (cycles,) = [branch for branch in diagram.branches if branch.kind == "cycle"]
    assert [end.reason for end in cycles.ends] == ["joined another", "left the range"]
    assert cycles.ends[0].params["Da"] == pytest.approx(x / (1 - x) * np.exp(-14 * x / 4), rel=1e-8)
    backwards = ds.continuation(
        tank, ds.periodic_orbit(tank.with_params(Da=0.27133875), [0.97955, 5.92574]), "Da", (0, 0.3)
    )
    assert sorted(end.reason for end in backwards.ends) == ["joined another", "left the range"]
    assert sorted(point.kind for point in backwards.special) == ["cycle_fold", "hopf"]


def test_an_attractor_is_followed_into_cells_whose_starts_all_diverge():
    """The well at -a attracts everything below a, so it leaves the box's reach at a = 1."""
    fold = ds.flow(states=["x"], params={"a": 1.0}, box={"x": (1, 2)})(lambda t, x, p: x**2 - p.a**2)
    with pytest.warns(ds.DynsimWarning, match="diverged"):
        result = ds.scan(fold, ds.grid({"a": np.linspace(0.3, 1.5, 13)}))
    np.testing.assert_allclose(result.state.sel(variable="x").min("start"), -result["a"])
    assert (result.kind == "diverged").any("start").all()


@ds.flow(states=["x", "y", "w"], params={"turning": 1.0})
def repelling_plane(t, y, p):
    x, y, w = y
    growth = 2 * p.turning - 1 - x**2 - y**2
    return jnp.array([growth * (x - 0.3) - y, growth * y + x, 0.01 * w * (1 - w**2)])


def test_a_start_that_stays_on_an_unstable_orbit_is_not_called_chaotic():
    members = ds.grid({"turning": [0, 1], "x": 0.5, "y": 0.2, "w": 0})
    with pytest.warns(ds.DynsimWarning, match="undecided"):
        assert (ds.scan(repelling_plane, members).kind == "undecided").all()


def test_borrowed_starts_keep_the_prey_on_their_side_of_zero():
    """Without prey, y = -d / c is stable for d < a c / b. Beyond that, the stable equilibrium has negative prey."""
    d = np.linspace(-0.0195, 0.0595, 40)
    with pytest.warns(ds.DynsimWarning):
        result = ds.scan(ds.models.allee.with_params(c=0.3), ds.grid({"d": d}), box={"x": (0.2, 1), "y": (0.02, 0.25)})
    np.testing.assert_array_equal((result.kind == "equilibrium").any("start"), d < 0.02)
    assert not (result.kind == "chaotic").any() and not (result.state.sel(variable="x") < 0).any()
