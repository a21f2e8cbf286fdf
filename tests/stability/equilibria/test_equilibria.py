import itertools

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from systems import COMPETITIONS, driven, lake, logistic

import dynsim as ds
from dynsim import models


def close(actual, expected, atol=1e-9):
    np.testing.assert_allclose(actual, expected, rtol=1e-9, atol=atol)


def flow(function, states="x", limits=(-2, 2), **options):
    return ds.flow(list(states), box=dict.fromkeys(states, limits), **options)(lambda t, y, p: function(y))


def kinds(found):
    return [equilibrium.kind for equilibrium in found]


def test_two_predators():
    origin, first, second, prey = ds.equilibria(models.two_predators)
    close([origin.state, prey.state], [[0, 0, 0], [1, 0, 0]])
    close([first.state, second.state], [[0.384615384615, 0.284023668639, 0], [0.403117441548, 0, 0.320818359824]])
    close(prey.eigenvalues, [0.157965860597, 0.114285714286, -1.2])
    close(first.eigenvalues, [0.0769230769231 + 0.34228608402j, 0.0769230769231 - 0.34228608402j, -0.0107014746911])
    close(second.eigenvalues, [0.0266725155206 + 0.400679891229j, 0.0266725155206 - 0.400679891229j, 0.00770853968391])
    assert kinds([origin, first, second, prey]) == ["saddle", "saddle", "focus", "saddle"] and second.stable is False


@pytest.mark.parametrize("outcome", COMPETITIONS)
def test_competition(outcome):
    model, limits = COMPETITIONS[outcome]
    (e1, e2, s1, s2, a1, a2), found = model.params.values(), ds.equilibria(model)
    interior = [[0.5, 0.5]] * (outcome in ("coexistence", "bistability"))
    close([equilibrium.state for equilibrium in found], sorted([[0, 0], [0, e2 / s2], [e1 / s1, 0], *interior]))
    close([equilibrium.state for equilibrium in found if equilibrium.stable], np.unique(limits, axis=0))
    for equilibrium in found:
        (x, y), vectors = equilibrium.state, equilibrium.eigenvectors
        jacobian = np.array([[e1 - 2 * s1 * x - a1 * y, -a1 * x], [-a2 * y, e2 - 2 * s2 * y - a2 * x]])
        close(jacobian @ vectors, vectors * equilibrium.eigenvalues)
        close(
            [np.linalg.norm(vectors, axis=0), np.sort(equilibrium.eigenvalues)],
            [[1, 1], np.sort(np.linalg.eigvals(jacobian))],
        )


@pytest.mark.parametrize(
    ("c", "kind", "stable"),
    [
        (0.05, "saddle", False),
        (0.12, "node", False),
        (0.13, "focus", False),
        (0.55, "centre", None),
        (0.87, "focus", True),
        (0.88, "node", True),
        (1.1, "saddle", False),
    ],
)
def test_the_allee_models_fourth_point(c, kind, stable):
    found = ds.equilibria(models.allee.with_params(c=c), {"x": (-0.5, 1.5), "y": (-0.5, 0.5)})
    (fourth,) = [equilibrium for equilibrium in found if equilibrium.state[1]]
    close(fourth.state, [c, (c - 0.1) * (1 - c) / 1.5])
    assert len(found) == 4 and (fourth.kind, fourth.stable) == (kind, stable)


@given(st.integers(0, 10_000))
def test_every_face_of_a_random_community(seed):
    generator = np.random.default_rng(seed)
    rates, matrix = generator.uniform(0.5, 1, 4), np.eye(4) + generator.uniform(0, 0.9, (4, 4))
    expected = []
    for present in map(np.array, itertools.product([False, True], repeat=4)):
        state = np.zeros(4)
        state[present] = np.linalg.solve(matrix[np.ix_(present, present)], rates[present])
        expected += [state.tolist()] * bool((state[present] > 0).all())
    close([equilibrium.state for equilibrium in ds.equilibria(models.competition_n(rates, matrix))], sorted(expected))


def test_hundreds_of_equilibria_come_once_each():
    states = [equilibrium.state for equilibrium in ds.equilibria(flow(lambda y: jnp.sin(20 * y), "xy"))]
    close(states, list(itertools.product(np.arange(-12, 13) * np.pi / 20, repeat=2)))


@pytest.mark.parametrize(
    ("function", "roots", "kind"),
    [
        (lambda x: x**2, [0], "non-hyperbolic"),
        (lambda x: -(x**3), [0], "non-hyperbolic"),
        (lambda x: x * x - 0.6 * x + 0.09, [0.3], "non-hyperbolic"),
        (lambda x: x**3 - 0.9 * x * x + 0.27 * x - 0.027, [0.3], "non-hyperbolic"),
        (lambda x: 1 - jnp.cos(x), [0], "non-hyperbolic"),
        (lambda x: (x - 0.3) ** 2 - 1e-12, [0.3 - 1e-6, 0.3 + 1e-6], "node"),
        (lambda x: 1e-8 * (x - 0.3) - (x - 0.3) ** 3, [0.2999, 0.3, 0.3001], "node"),
        (lambda x: jnp.abs(x - 0.1), [0.1], "singular"),
        (lambda x: -jnp.sqrt(x), [0], "singular"),
        (lambda x: x**2 + 1e-12, [], None),
        (lambda x: jnp.where(x > 0.1, -1.0, 1.0), [], None),
        (lambda x: 1 / x, [], None),
        (lambda x: x - 2.001, [], None),
    ],
)
def test_degenerate_roots_and_near_misses(function, roots, kind):
    found = ds.equilibria(flow(function))
    assert kinds(found) == [kind] * len(roots) and all((e.stable is None) == (kind != "node") for e in found)
    close([equilibrium.state[0] for equilibrium in found], roots, atol=1e-9 if kind == "node" else 1e-5)


def test_bifurcation_points_are_not_hyperbolic():
    assert kinds(ds.equilibria(models.lorenz.with_params(rho=1))) == ["non-hyperbolic"]
    assert kinds(ds.equilibria(lake.with_params(K=8 / 17))) == ["saddle", "non-hyperbolic"]
    assert kinds(ds.equilibria(lake.with_params(K=33 / 17))) == ["saddle", "centre", "saddle"]
    assert kinds(ds.equilibria(flow(lambda y: [y[1], y[0] ** 2 + y[0] * y[1]], "xy"))) == ["non-hyperbolic"]


def test_a_line_of_equilibria_is_one_result_with_its_ends():
    origin, line = ds.equilibria(models.competition.with_params(eps2=1, alpha2=1))
    assert (origin.kind, line.kind, line.stable) == ("node", "line", None) and "x from 0 to 1" in repr(line)
    close(line.points.sum(axis=1), 1)
    close(line.eigenvalues, [0, -1])
    assert np.abs(np.diff(line.points, axis=0)).max() < 0.05


def test_two_rings_and_the_point_between():
    found = ds.equilibria(flow(lambda y: y * (1 - y @ y) * (2 - y @ y), "xy"))
    assert sorted(kinds(found)) == ["line", "line", "node"]
    radii = sorted((np.square(equilibrium.points).sum(axis=1) for equilibrium in found), key=np.mean)
    for squares, expected in zip(radii, (0, 1, 2), strict=True):
        close(squares, expected)


def test_an_epidemic_ends_anywhere_on_a_surface():
    sir = flow(lambda y: [-y[0] * y[1], y[0] * y[1] - 0.3 * y[1], 0.3 * y[1]], "SIR", (0, 1), positive=True)
    (surface,) = ds.equilibria(sir)
    assert surface.kind == "surface" and not surface.points[:, 1].any() and np.ptp(surface.points[:, 2]) > 0.95


def test_faces_that_the_model_leaves_or_is_singular_on():
    close([e.state for e in ds.equilibria(flow(lambda x: 1 - x, limits=(0, 2), positive=True))], [[1]])

    def ratio_dependent(y):
        eaten = y[0] * y[1] / (y[0] + y[1])
        return y[0] * (1 - y[0]) - eaten, eaten - y[1] / 2

    assert kinds(ds.equilibria(flow(ratio_dependent, "xy", (0, 2), positive=True))) == ["singular", "focus", "saddle"]


def test_a_tiny_population_is_not_a_missing_one():
    found = ds.equilibria(flow(lambda x: 1 - x / 1e-12, limits=(0, 2), per_capita=True))
    close([equilibrium.state[0] for equilibrium in found], [0, 1e-12], atol=0)


def test_units_change_nothing():
    scale, box = np.array([1e6, 1, 1e-6]), {"x": (-2e7, 2e7), "y": (-30, 30), "z": (0, 5e-5)}
    found = ds.equilibria(flow(lambda y: 1e-9 * scale * models.lorenz(0, y / scale), "xyz"), box)
    close([e.state / scale for e in found], [[-(72**0.5), -(72**0.5), 27], [0, 0, 0], [72**0.5, 72**0.5, 27]])
    close(found[1].eigenvalues * 1e9, [(1201**0.5 - 11) / 2, -8 / 3, -(1201**0.5 + 11) / 2])


def test_an_angle_has_each_equilibrium_once():
    top, bottom = ds.equilibria(models.pendulum.with_params(torque=0))
    close([top.state, bottom.state], [[-np.pi, 0], [0, 0]])
    assert kinds([top, bottom]) == ["saddle", "focus"]


def test_fixed_points_of_maps():
    x = (np.array([-1, 1]) * np.sqrt(0.49 + 5.6) - 0.7) / 2.8
    found = ds.equilibria(models.henon)
    close([equilibrium.state for equilibrium in found], np.outer(x, [1, 0.3]))
    close([equilibrium.eigenvalues.sum() for equilibrium in found], -2.8 * x)
    assert kinds(found) == ["saddle"] * 2
    verdicts = [ds.equilibria(logistic.with_params(r=r))[0].stable for r in (2.5, 3, 3.2)]
    assert verdicts == [True, None, False]


def test_a_forced_models_equilibria_stand_still_at_all_times():
    (origin,) = ds.equilibria(models.ortega_seasonal)
    close([origin.state, origin.eigenvalues], [[0, 0], np.exp([1.5, -0.5])])
    assert kinds(ds.equilibria(models.mathieu)) == ["centre"] and ds.equilibria(driven) == []
    assert kinds(ds.equilibria(models.mathieu.with_params(a=1))) == ["saddle"]


@pytest.mark.parametrize(
    ("model", "box", "words"),
    [
        (ds.flow(["x"])(lambda t, y, p: y), None, "no `box` for x"),
        (lake, {"pray": (0, 1)}, "Did you mean 'prey'"),
        (lake, {"prey": (2, 1)}, "low < high"),
        (lake, [(0, 1), (0, 1)], "dict of ranges"),
        (ds.flow(["x"])(lambda t, y, p: t - y), {"x": (0, 1)}, "depends on the time"),
        (models.competition_n(np.ones(17), np.eye(17)), None, "too many faces"),
    ],
)
def test_mistakes(model, box, words):
    with pytest.raises(ds.DynsimError, match=words):
        ds.equilibria(model, box)


def test_a_state_that_a_brief_pulse_moves_is_no_equilibrium():
    kicked = ds.flow(["x"], period=1, box={"x": (-1, 1)})(lambda t, x, p: -x + ((t % 1 > 0.5) & (t % 1 < 0.505)))
    assert ds.equilibria(kicked) == []


@pytest.mark.parametrize("size", [2, 3, 6])
def test_a_diagonal_line_is_one_line(size):
    names = list("abcdef"[:size])
    consensus = ds.flow(names, box=dict.fromkeys(names, (-1, 1)))(lambda t, y, p: y.mean() - y)
    assert [found.kind for found in ds.equilibria(consensus)] == ["line"]


def test_a_dead_zone_is_one_line():
    slack = ds.flow(["x"], box={"x": (-2, 2)})(lambda t, x, p: jnp.clip(x, -1, 1) - x)
    assert [found.kind for found in ds.equilibria(slack)] == ["line"]


def test_a_centre_beside_a_line_is_kept():
    @ds.flow(["x", "y"], box={"x": (-1, 1), "y": (-1, 1)})
    def beside(t, s, p):
        return [-(s[0] - 0.008) * s[1], (s[0] - 0.008) * s[0]]

    assert [found.kind for found in ds.equilibria(beside)] == ["centre", "line"]


def test_empty_tanks_have_no_jacobian():
    tanks = ds.flow(["a", "b"], positive=True, box={"a": (0, 1), "b": (0, 1)})(
        lambda t, y, p: [-jnp.sqrt(y[0]), jnp.sqrt(y[0]) - jnp.sqrt(y[1])]
    )
    assert [found.kind for found in ds.equilibria(tanks)] == ["singular"]
