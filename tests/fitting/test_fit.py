import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares, minimize
from scipy.stats import linregress, t

import dynsim as ds
from dynsim.fitting import exploring, search

TIMES = np.arange(12.0)
NOISE = np.random.default_rng(0).normal(size=(4, 12))


@ds.discrete(["n"], params={"growth": 1.0, "twin": 1.0}, positive=True)
def geometric(t, y, p):
    """Under the log loss, its fit is a straight line's."""
    return p.growth * p.twin * y


def line_fit(**options):
    data = {"time": TIMES, "n": 5 * 1.3**TIMES * np.exp(0.1 * NOISE[0])}
    return ds.fit(geometric, data, ["growth"], loss="log", **options), linregress(TIMES, np.log(data["n"]))


def test_estimates_and_errors_are_those_of_a_regression():
    fit, line = line_fit()
    assert fit.params == pytest.approx({"growth": np.exp(line.slope), "twin": 1}) and fit.converged
    assert fit.start["n"] == pytest.approx(np.exp(line.intercept))
    errors = {"growth": np.exp(line.slope) * line.stderr, "n": np.exp(line.intercept) * line.intercept_stderr}
    assert fit.stderr == pytest.approx(errors, rel=1e-5)
    assert fit.correlations.iloc[0, 1] == pytest.approx(-TIMES.mean() / np.sqrt(np.mean(TIMES**2)))
    assert fit.intervals()["growth"] == pytest.approx(np.exp(t.interval(0.95, 10, line.slope, line.stderr)))
    assert [minimum.reached for minimum in fit.minima] == [64]


def test_the_bootstrap_has_the_regressions_spread():
    fit, line = line_fit(bootstrap=1000)
    assert np.log(fit.table["bootstrap"][:, 0]).std() == pytest.approx(line.stderr, rel=0.08)
    low, high = np.log(fit.intervals()["growth"])
    assert (high - low) / 2 == pytest.approx(1.96 * line.stderr, rel=0.12)


def test_a_bound_holds_and_is_named():
    with pytest.warns(ds.DynsimWarning, match=r"growth ran to its bound 1\.2"):
        fit, _ = line_fit(bounds={"growth": (0.5, 1.2)})
    assert 1.2 - 1e-4 < fit.params["growth"] <= 1.2


def test_a_known_start_stays():
    fit, _ = line_fit(start={"n": 5})
    assert fit.start == pytest.approx({"n": 5}) and list(fit.stderr) == ["growth"]
    assert np.log(fit.params["growth"] / 1.3) == pytest.approx(0.1 * NOISE[0] @ TIMES / (TIMES @ TIMES))


def test_parameters_that_the_data_cannot_tell_apart():
    with pytest.warns(ds.DynsimWarning, match="cannot tell growth and twin apart"):
        fit = ds.fit(geometric, {"time": TIMES, "n": 1.3**TIMES * np.exp(0.1 * NOISE[0])}, loss="log")
    assert np.isinf([fit.stderr["growth"], fit.stderr["twin"]]).all() and np.isfinite(fit.stderr["n"])


@pytest.mark.slow
def test_poisson_counts_with_zeros():
    counts = np.random.default_rng(1).poisson(0.5 * 1.4**TIMES)
    fit = ds.fit(geometric, {"time": TIMES, "n": counts}, ["growth"], loss="poisson")
    misses = counts - fit.start["n"] * fit.params["growth"] ** TIMES
    assert (counts == 0).any() and [misses.sum(), misses @ TIMES] == pytest.approx([0, 0], abs=1e-4)


@pytest.mark.slow
def test_a_loss_and_an_optimiser_of_ones_own():
    def cauchy(predicted, observed):
        return jnp.log1p((predicted - observed) ** 2)

    values = 5 * 1.2**TIMES + 0.3 * NOISE[1] + 60 * (TIMES == 7)
    fit = ds.fit(geometric, {"time": TIMES, "n": values}, ["growth"], loss=cauchy, optimizer=optax.rmsprop(0.01))
    best = minimize(
        lambda x: np.log1p((x[0] * x[1] ** TIMES - values) ** 2).sum(), [5, 1.2], method="Nelder-Mead", tol=1e-10
    )
    assert [fit.start["n"], fit.params["growth"], fit.loss] == pytest.approx([*best.x, best.fun], rel=1e-5)


@pytest.mark.slow
def test_experiments_share_parameters_and_have_conditions_of_their_own():
    tables = {
        "cold": pd.DataFrame({"time": TIMES, "traps": 0.5 * 3 * 1.3**TIMES}),
        "warm": pd.DataFrame({"time": [2, 3, 7, 8], "traps": 0.5 * 7 * 2.6 ** np.array([0, np.nan, 5, 6])}),
    }
    conditions = {"cold": {"twin": 1}, "warm": {"twin": 2}}
    seen = {"traps": lambda t, y, p: 0.5 * y[0]}
    fit = ds.fit(geometric, tables, loss="log", experiments=conditions, observe=seen)
    assert [fit.params["growth"], *fit.start["n"]] == pytest.approx([1.3, 3, 7])


@pytest.mark.slow
def test_false_minima_are_listed():
    """Seen once in each unit of time, the frequencies w and 2π - w look alike but for the phase."""
    model = ds.discrete(["x"], params={"w": 1.0})(lambda t, y, p: jnp.cos(p.w * (t + 1)) + 0 * y)
    data = {"time": TIMES, "x": np.cos(2 * TIMES)}
    fit = ds.fit(model, data, start={"x": 1}, bounds={"w": (0.1, 3)})
    assert fit.params["w"] == pytest.approx(2) and len(fit.minima) > 2
    for minimum in fit.minima:
        w = minimum.params["w"] + np.array([[-1e-3], [0], [1e-3]])
        losses = np.sum((np.cos(w * TIMES) - data["x"]) ** 2, axis=1)
        assert minimum.loss == pytest.approx(losses[1], abs=1e-9) and (losses.argmin() == 1 or not 0.11 < w[1] < 2.99)
    assert sum(minimum.reached for minimum in fit.minima) <= 64


@pytest.mark.slow
def test_starts_that_fail_are_counted_and_harm_no_other():
    model = ds.discrete(["n"], params={"a": 0.9})(lambda t, y, p: jnp.sqrt(1 - p.a) * y)
    fit = ds.fit(model, {"time": TIMES, "n": 4 * 0.8**TIMES})
    assert fit.params["a"] == pytest.approx(0.36) and 10 < fit.dropped == 64 - fit.minima[0].reached


@pytest.mark.slow
def test_lynx_and_hare(reference_dir):
    """The reference values are SciPy's, and agree with Carpenter's case study in Stan."""
    fit = ds.fit(ds.models.lotka_volterra, reference_dir / "data/hudson-bay-lynx-hare.csv", loss="log")
    assert list(fit.params.values()) == pytest.approx([0.54016, 0.027165, 0.79639, 0.023695], rel=3e-5)
    assert [*fit.start.values(), fit.loss] == pytest.approx([34.602, 5.8445, 2.01866], rel=2e-5)


@pytest.mark.slow
def test_veilleuxs_ciliates(reference_dir):
    """The data drift in phase. A fit must keep oscillating, and SciPy must confirm that it is a minimum."""
    data = np.loadtxt(reference_dir / "data/veilleux.txt")
    data = data[data[:, 0].argsort()]
    with pytest.warns(ds.DynsimWarning, match="cannot tell K and h apart|hardly determine K"):
        fit = ds.fit(ds.models.rosenzweig_macarthur, reference_dir / "data/veilleux.txt", loss="log")

    def residuals(x):
        r, K, a, h, e, m = np.exp(x[:6])

        def rates(t, z):
            prey, predator = np.exp(z)
            return r * (1 - prey / K) - a * predator / (1 + a * h * prey), e * a * prey / (1 + a * h * prey) - m

        path = solve_ivp(rates, data[[0, -1], 0], x[6:], "DOP853", data[:, 0], rtol=1e-10, atol=1e-10)
        return (path.y.T - np.log(data[:, 1:])).ravel()

    x = np.log([*fit.params.values(), *fit.start.values()])
    assert [residuals(x) @ residuals(x), 2 * least_squares(residuals, x).cost] == pytest.approx(
        [fit.loss] * 2, rel=1e-4
    )
    assert (np.ptp(np.log(fit.table["fitted"].values[0, -20:]), axis=0) > 1).all()


def two_predator_counts(seed, noise):
    def rates(t, z):
        u, v1, v2 = np.exp(z)
        first, second = 15.6 / (1 + 13 * u), 8.925 / (1 + 7.436 * u)
        return 1.2 * (1 - u) - first * v1 - second * v2, first * u - 1, second * u - 0.9

    times = np.linspace(0, 60, 90)
    logs = solve_ivp(rates, (0, 60), np.log([0.5, 0.1, 0.15]), "DOP853", times, rtol=1e-11, atol=1e-11).y
    u, v1, _ = np.exp(logs + noise * np.random.default_rng(seed).normal(size=logs.shape))
    return {"time": times, "u": u, "v1": v1}


@pytest.mark.slow
def test_two_predators_with_one_unobserved_and_the_intervals_coverage():
    """Of 60 intervals at 95%, fewer than 52 cover the truth with a chance of 0.3%."""
    truth = {"rho": 1.2, "beta1": 15.6, "beta2": 8.925, "delta": 0.9, "v2": 0.15}
    model = ds.models.two_predators.with_params(rho=1, beta1=10, beta2=10, delta=1)
    covered = []
    for seed in range(60):
        fit = ds.fit(
            model, two_predator_counts(seed, 0.05), list(truth), loss="log", seed=seed, bootstrap=100 * (seed < 20)
        )
        found = fit.params | fit.start
        assert all(abs(found[name] - value) < 4.5 * fit.stderr[name] < value for name, value in truth.items())
        covered.append([low < truth[name] < high for name in truth for low, high in [fit.intervals()[name]]])
    assert np.sum(covered, axis=0).min() >= 52 and 0.9 < np.mean(covered) < 0.99


@pytest.mark.slow
@pytest.mark.parametrize("tangents", [24, 0], ids=["forward", "reverse"])
def test_the_explorations_gradient_agrees_with_differences(monkeypatch, tangents):
    def check(problem, data, guesses, widths, *_):
        guess = exploring.Guess(*(jnp.asarray(part[0]) for part in guesses))
        objective = jax.jit(lambda u: exploring._objective(problem, data, widths, False, guess._replace(u=u), 3.0))
        differences = [(objective(guess.u + step) - objective(guess.u - step)) / 2e-4 for step in 1e-4 * np.eye(6)]
        np.testing.assert_allclose(jax.grad(objective)(guess.u), differences, rtol=1e-3)
        raise StopIteration

    monkeypatch.setattr(exploring, "_MOST_TANGENTS", tangents)
    monkeypatch.setattr(search, "explored", check)
    with pytest.raises(StopIteration):
        ds.fit(ds.models.two_predators, two_predator_counts(0, 0.05), loss="log")


@pytest.mark.slow
def test_fixed_values_are_used_and_shown_and_a_column_sets_none():
    model = ds.discrete(["n"], params={"r": 1.0, "supply": 0.0})(lambda t, y, p: p.r * y + p.supply)
    data = {"time": np.arange(8), "n": 6 - 5 * 0.5 ** np.arange(8), "supply": np.full(8, 9)}
    with pytest.warns(ds.DynsimWarning, match="'supply' does not set the parameter"):
        fit = ds.fit(model, data, fixed={"supply": 3}, starts=4)
    assert fit.params == pytest.approx({"r": 0.5, "supply": 3})
    assert "Held: supply = 3\nColumns not used: supply" in repr(fit)


@pytest.mark.slow
def test_one_entry_of_an_array_can_be_fixed():
    model = ds.discrete(["n"], params={"r": 1.0, "supply": [1.0, 0.0]})(lambda t, y, p: p.r * y + p.supply.sum())
    fit = ds.fit(
        model, {"time": np.arange(8), "n": 6 - 5 * 0.5 ** np.arange(8)}, ["r"], fixed={"supply[1]": 2}, starts=4
    )
    assert [fit.params["r"], *fit.params["supply"]] == pytest.approx([0.5, 1, 2])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*switches on a state")  # pivoting counts as a switch
def test_a_model_with_several_linear_solves_does_not_deadlock_the_cores():
    """Each solve only divides by 1 + k, so the rate is k / (1 + k)."""
    size = 24
    turns = [np.linalg.qr(np.random.default_rng(seed).normal(size=(size, size)))[0] for seed in range(3)]

    @ds.flow(["x"], params={"k": 1.0})
    def model(t, x, p):
        return -p.k * sum(jnp.linalg.solve(turn * (1 + p.k + 0 * x[0]), turn[:, 0] * x[0])[0] for turn in turns) / 3

    t = np.linspace(0, 2, 12)
    fit = ds.fit(model, {"t": t, "x": np.exp(-0.6 * t) * (1 + 1e-5 * np.cos(40 * t))}, ["k"], starts=4)
    assert fit.params["k"] == pytest.approx(1.5, rel=1e-3)
