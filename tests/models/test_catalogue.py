"""Expected values are from algebra, from SciPy's DOP853 at tight tolerance, or from the papers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import quad
from systems import COMPETITIONS

import dynsim as ds
from dynsim import models

close = np.testing.assert_allclose
CATALOGUE = [model for name in models.__all__ if isinstance(model := getattr(models, name), ds.Model)]


def rate(model, state, t=0.0):
    return model(t, jnp.asarray(state, float)) * (jnp.asarray(state) if model.per_capita else 1)


@pytest.mark.parametrize("model", CATALOGUE, ids=lambda model: model.name)
def test_every_model_has_its_name_a_description_and_a_box(model):
    assert getattr(models, model.name) is model and model.function.__doc__ and tuple(model.box) == model.states


@pytest.mark.parametrize(
    ("model", "expected"),
    [
        (models.lotka_volterra.with_params(alpha=2, beta=3, gamma=5, delta=7), [2 * (2 - 9), 3 * (14 - 5)]),
        (models.rosenzweig_macarthur.with_params(K=15), [1.6 * 13 / 15 - 5, 2.5 - 1.2]),
        (models.duffing, [3, 0.2 * np.cos(1) + 2 - 8 - 0.45]),
        (models.pendulum, [3, 0.2 - np.sin(2)]),
        (models.driven_pendulum, [3, 1.2 * np.cos(2 / 3) - 1.5 - np.sin(2)]),
        (models.henon, [1 - 5.6 + 3, 0.6]),
        (models.allee.with_params(d=0.25), [-3.8 - 9, 6 - 1.5 - 0.25]),
    ],
    ids=lambda value: getattr(value, "name", ""),
)
def test_equations(model, expected):
    close(rate(model, [2.0, 3.0], t=1.0), expected)


def test_scaling_keeps_the_dynamics_and_can_be_undone():
    values = {"K": 7.0, "d1": 0.3, "gamma1": 0.4, "gamma2": 0.6}
    dimensional = models.two_predators_dimensional.with_params(r=2, a1=1.1, a2=0.9, T1=0.5, T2=0.7, d2=0.2, **values)
    scaled, states, time = models.scale_two_predators(dimensional)
    point = np.array([0.3, 0.2, 0.1])
    close(rate(scaled, point) * states / time, rate(dimensional, point * states))
    close(models.break_even_prey(dimensional), 7 * models.break_even_prey(scaled))
    restored = models.unscale_two_predators(scaled, **values).model
    assert dict(restored.params) == pytest.approx(dict(dimensional.params)) and restored.box["H"][1] > 7
    default = models.scale_two_predators(models.two_predators_dimensional).model
    assert dict(default.params) == pytest.approx(dict(models.two_predators.params))


def test_two_predators_thresholds():
    model = models.two_predators
    close(models.break_even_prey(model), [0.384615384615, 0.403117441548])
    close(models.hopf_thresholds(model), [15.1666666667, 8.7720768179])
    close(models.hopf_thresholds(model, alpha1=[0.5, 1, 3])[0], [np.inf, np.inf, 6])
    expected = [[1, 0, 0], [0.384615384615, 0.284023668639, 0], [0.403117441548, 0, 0.320818359824]]
    close(models.two_predators_equilibria(model), expected)
    starving = model.with_params(beta1=12)
    assert (
        models.break_even_prey(starving)[0] == np.inf and np.isnan(models.two_predators_equilibria(starving)[1]).all()
    )


def test_two_of_n_predators_are_soderbackas():
    general = models.soderbacka_n([1, 0.0155], [0.3, 0.2])
    close(rate(general, [0.5, 0.2, 0.3]), rate(models.soderbacka, [0.5, 0.2, 0.3]))
    close([models.absorbing_set(general).q, models.absorbing_set(models.soderbacka).q], [[2.7, 1.8155]] * 2)


@given(st.integers(1, 5), st.integers(0, 1000))
def test_the_flow_enters_the_absorbing_set(count, seed):
    generator = np.random.default_rng(seed)
    model = models.soderbacka_n(*generator.uniform(0.01, 1, (3, count)))
    region, state = models.absorbing_set(model), generator.uniform(0.01, 1, count + 1)
    assert region.level(rate(model, state / region.level(state))) < 0


@pytest.mark.parametrize(
    ("k", "minimum", "b1"), [(-5, 0.962423650119, -1.69318668851), (-30, 3.33092655264, -22.3023869385)]
)
def test_model_map_critical_points(k, minimum, b1):
    close(models.map_critical_points(models.soderbacka_map, k=k), [-minimum, minimum])
    close(models.map_bimodal_range(models.soderbacka_map, k=k), [b1, k / 2])
    close(models.soderbacka_map.with_params(b=b1, k=k)(0, [-minimum]), [minimum])


def test_model_map_symbols():
    cycle = [-9.74643370965, 0.052089177771, -3.10164943021, 5.61160903227]
    assert models.map_symbols(models.soderbacka_map, cycle) == "m00p"
    assert models.map_symbols(models.soderbacka_map, -11.2194874325, 7) == "m0pm0pm"


@pytest.mark.parametrize(("eps_s", "b"), [(0.1, -5.97540361218), (0.016, -5.66615938767)])
def test_model_map_from_the_flow(eps_s, b):
    flow = models.soderbacka.with_params(a1=0.1, a2=0.012, lambda1=0.1, lambda2=0.016)
    assert dict(models.map_from_flow(flow, eps_s).params) == pytest.approx({"b": b, "k": -9.13043478261})


def test_the_recovery_term_of_the_model_map_is_an_integral_for_any_m():
    flow = models.soderbacka.with_params(a1=0.1, a2=0.012, lambda1=0.1, lambda2=0.016, m1=2, m2=3)
    change = quad(lambda s: np.diff(flow(0, [0, 0, s])[:2])[0] / (s * (1 - s)), 0.8, 0.9)[0]
    assert models.map_from_flow(flow, 0.1).params["b"] - models.map_from_flow(flow, 0.2).params["b"] == pytest.approx(
        change
    )


def test_ortegas_criterion():
    close(models.averaged_equilibrium(models.ortega), [1, 1])
    criterion = models.ortega_criterion(models.ortega_seasonal, T=[1, 2], a0=[[1.5], [0.1]])
    close(criterion.value, [[1.5, 3], [np.nan, np.nan]])
    assert criterion.holds.tolist() == [[True, False], [False, False]]
    violated = models.ortega_criterion(models.ortega_seasonal.with_params(a0=1.1, d0=-0.9, b=0.1, f=0.1, T=np.pi))
    assert violated.value == pytest.approx(3.45575191895) and not violated


def test_ortegas_coefficients_may_be_any_periodic_functions():
    summer = models.ortega_periodic(2.0, a=lambda t, p: jnp.where(t % 2 < 0.6, p.peak, 0), params={"peak": 5.0}, b=0.5)
    close(models.averaged_equilibrium(summer), [1, 1])
    assert models.ortega_criterion(summer).value == pytest.approx(3)
    hunting = models.ortega_periodic(2 * np.pi, c=lambda t: 1 + 0.5 * jnp.sin(t), d=jnp.cos)
    close(rate(hunting, [1, 2], t=1.0), [1 - 2 * (1 + 0.5 * np.sin(1)), 2 * np.cos(1)])
    close(models.averaged_equilibrium(hunting), [0.6, 1.2])
    with pytest.raises(ds.DynsimError, match="only a and d"):
        models.ortega_criterion(hunting)


def test_lyapunovs_criterion_needs_a_stiffness_that_is_not_negative():
    criterion = models.lyapunov_criterion(models.mathieu, a=[0.4, 0.7, 0.2])
    close(criterion.value, np.pi**2 * np.array([0.4, 0.7, 0.2]))
    assert criterion.holds.tolist() == [True, False, False]
    pulse = models.hill(lambda t: jnp.where((t - 0.37) % 1 < 0.001, 3900, 0), 1.0)
    assert models.lyapunov_criterion(pulse).value == pytest.approx(3.9) and models.lyapunov_criterion(pulse)


def test_allee_formulas():
    model = models.allee.with_params(c=0.3)
    jacobian = jax.jacfwd(lambda state: model(0, state))
    for state, eigenvalues, lean in zip(*models.allee_axis_equilibria(model), strict=True):
        vectors = np.array([[1, lean], [0, 1]])
        close(jacobian(state) @ vectors, vectors * eigenvalues, atol=1e-14)
    state, trace, determinant = models.allee_coexistence(model)
    close(rate(model, state), 0, atol=1e-15)
    close([trace, determinant], [np.trace(jacobian(state)), np.linalg.det(jacobian(state))])
    close(models.allee_thresholds(model), [0.125906819512, 0.55, 0.878341123816])


@pytest.mark.parametrize("outcome", COMPETITIONS)
def test_the_four_outcomes_of_competition(outcome):
    model, limits = COMPETITIONS[outcome]
    assert models.competition_outcome(model) == outcome
    close(ds.simulate(model, ds.points({"x": [1, 0.1], "y": [0.1, 1]}), 500).state, limits, atol=1e-7)


def test_n_competitors():
    matrix = np.array([[1, 0.2, 0.1], [0.3, 2, 0.2], [0.1, 0.4, 1]])
    model = models.competition_n(matrix @ [1, 2, 3], matrix)
    close(models.competition_equilibrium(model), [1, 2, 3])
    close(ds.simulate(model, dict.fromkeys(model.states, 1), 100).state, [1, 2, 3], rtol=1e-7)
    close(models.competition_equilibrium(models.competition), [0.5, 0.5])
    assert models.competition_outcome(models.competition, alpha2=[0.75, 0.5]).tolist() == ["borderline", "coexistence"]


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: models.hopf_thresholds(models.lorenz), "belongs to ds.models.two_predators"),
        (lambda: models.hopf_thresholds(models.two_predators, alfa1=2), "Did you mean 'alpha1'"),
        (lambda: models.hopf_thresholds(models.two_predators, alpha1=[1, 2], delta=[1, 2, 3]), "broadcast"),
        (lambda: models.soderbacka_n([1, 2], [1, 2, 3]), "one entry for each predator"),
        (lambda: models.absorbing_set(models.soderbacka.with_params(lambda1=9)), "above 0"),
        (lambda: models.map_critical_points(models.soderbacka_map, k=-3), "no critical point"),
        (lambda: models.ortega_criterion(models.rosenzweig_macarthur), "linear in both"),
        (lambda: models.ortega_criterion(models.ortega_periodic(1.0, a=jnp.sin)), "does not repeat"),
        (lambda: models.ortega_periodic(1.0, g=1), "a to f"),
        (lambda: models.lyapunov_criterion(models.duffing.with_params(beta=0)), "not Hill's"),
        (lambda: models.allee_coexistence(models.allee, d=0.1), "without harvesting"),
        (lambda: models.competition_n([1, 1], [1, 1]), "matrix"),
    ],
)
def test_a_formula_refuses_what_it_does_not_cover(call, words):
    with pytest.raises(ds.DynsimError, match=words):
        call()
