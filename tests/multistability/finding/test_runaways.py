"""Members that escape ever faster, and undecided members that must not hide the others' attractors."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import dynsim as ds


@ds.flow(states=["x", "v"], params={"far": 0.0, "drive": 0.0})
def hardening(t, u, p):
    """Damped below the energy 1 and pumped above it, up to the energy 1 / `far`. It quickens as it grows."""
    x, v = u
    energy = v**2 / 2 + x**2 / 2 + x**4 / 4
    return v, -x - x**3 + 0.2 * (energy - 1) / (energy + 1) * jnp.tanh(1 - p.far * energy) * v


def energies(members):
    x, v = np.meshgrid(members.given["x"], members.given["v"], indexing="ij")
    return v**2 / 2 + x**2 / 2 + x**4 / 4


PLANE = ds.grid({"x": np.linspace(-3, 3, 40), "v": np.linspace(-4, 4, 40)})
FATES = np.where(energies(PLANE) > 1, ds.Status.DIVERGED, ds.Status.OK)


@pytest.mark.parametrize("options", [{}, {"chunk_size": 400}, {"max_steps": 4096}])
def test_starts_above_the_unstable_cycle_diverge(options):
    with pytest.warns(ds.DynsimWarning, match="diverged"):
        result = ds.basins(hardening, PLANE, **options)
    np.testing.assert_array_equal(result.status, FATES)


def test_a_scan_says_the_same():
    with pytest.warns(ds.DynsimWarning, match="diverged"):
        np.testing.assert_array_equal(ds.scan(hardening, PLANE).status, FATES)


@pytest.mark.parametrize("energy", [1e7, pytest.param(1e12, marks=pytest.mark.slow)])
def test_growth_towards_a_distant_cycle_is_no_escape(energy, recwarn):
    result = ds.basins(hardening.with_params(far=1 / energy), ds.grid({"x": [0.1, 2, 3], "v": [0, 0.5]}))
    assert not (result.status == ds.Status.DIVERGED).any()
    if energy < 1e8:
        assert result.attractors[1].points[:, 1].max() == pytest.approx(np.sqrt(2 * energy), rel=1e-3)


def test_a_forced_runaway_that_finishes_no_more_periods_diverges():
    forced = ds.flow(["x", "v"], params=hardening.params, period=2 * np.pi)(
        lambda t, u, p: jnp.array(hardening.function(t, u, p)) + jnp.array([0, 0.01]) * jnp.cos(t)
    )
    with pytest.warns(ds.DynsimWarning, match="2 diverged"):
        result = ds.basins(forced, ds.grid({"x": [0, 0.3, 2, 3], "v": 0}))
    assert result.status.values.tolist() == [ds.Status.OK] * 2 + [ds.Status.DIVERGED] * 2


def test_overharvested_predators_turn_negative_and_blow_up_stiffly():
    model, start = ds.models.allee.with_params(c=0.5, d=0.05), [0.8, 0.05]
    event = lambda t, y: y[1] + 1e9  # noqa: E731
    event.terminal = True
    path = solve_ivp(lambda t, y: np.asarray(model(t, y)), (0, 100), start, "Radau", events=event, rtol=1e-4)
    assert path.status == 1
    for verb in (ds.basins, ds.scan):
        with pytest.warns(ds.DynsimWarning, match="1 diverged"):
            verb(model, dict(zip("xy", start, strict=True)), max_steps=2**13)


@pytest.mark.slow
def test_a_small_attractor_is_found_among_many_neutral_orbits():
    @ds.flow(states=["x", "y"])
    def island(t, u, p):
        x, y = u
        decay = jnp.maximum(0.06**2 - x**2 - y**2, 0) / 0.06**2
        return -y - decay * x, x - decay * y

    side = np.linspace(-1, 1, 60)
    with pytest.warns(ds.DynsimWarning, match="neutral"):
        result = ds.basins(island, ds.grid({"x": side, "y": side}), max_steps=4096)
    np.testing.assert_array_equal(result.labels == 0, np.hypot(side[:, None], side) < 0.06)


@pytest.mark.slow
def test_the_broken_butterfly():
    """Li and Sprott (2014); the shares are those of Stender and Hoffmann (2022), within their sampling error."""
    model = ds.models.lorenz.with_params(sigma=0.12, rho=0.0, beta=-0.6)
    with pytest.warns(ds.DynsimWarning, match="diverged"):
        result = ds.basins(model, ds.sample({"x": (-10, 10), "y": (-20, 20), "z": 0.0}, n=20_000))
    assert [attractor.kind for attractor in result.attractors] == ["chaotic"] * 2
    np.testing.assert_allclose(result.fractions, 0.088, atol=0.007)
    assert not (result.status == ds.Status.UNDECIDED).any()


@pytest.mark.parametrize(("rho", "kinds"), [(24.0, []), pytest.param(24.3, ["chaotic"], marks=pytest.mark.slow)])
def test_lorenzs_chaos_attracts_only_beyond_the_crisis(rho, kinds, recwarn):
    """Kaplan and Yorke (1979) put the crisis at 24.06."""
    found = ds.attractors(ds.models.lorenz.with_params(rho=rho), ds.sample(ds.models.lorenz.box, n=200), max_steps=8192)
    assert [attractor.kind for attractor in found] == ["equilibrium"] * 2 + kinds
    assert any("transient" in str(warning.message) for warning in recwarn) == (not kinds)
