import math
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from systems import lake

import dynsim as ds


def still(t, y, p):
    return 0 * y


def test_with_params_leaves_the_original():
    assert lake.with_params(K=3).params == {"r": 0.8, "K": 3.0}
    assert lake.params["K"] == 15
    assert pickle.loads(pickle.dumps(lake.params)) == lake.params


def test_models_are_immutable():
    rates = np.ones(2)
    model = ds.flow(states=["x"], params={"rates": rates})(still)
    rates[0] = 5
    assert model.params["rates"][0] == 1
    with pytest.raises(TypeError, match="with_params"):
        model.params["rates"] = 0
    with pytest.raises(AttributeError):
        model.name = "other"
    with pytest.raises(ValueError, match="read-only"):
        model.params["rates"][0] = 2


def test_a_model_is_still_callable():
    np.testing.assert_allclose(lake(0, [1.0, 2.0]), [0.8 * 14 / 15 - 2.5, 1.25 - 0.8])


def test_unknown_parameter_suggests_the_nearest():
    with pytest.raises(ds.DynsimError) as error:
        lake.with_params(k=3)
    assert str(error.value) == "Model 'lake' has no parameter 'k'. Did you mean 'K'? Its parameters are r, K."


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"states": "xy"}, "list of names"),
        ({"states": []}, "list of names"),
        ({"states": ["x", "x"]}, "named twice"),
        ({"params": {"x": 1}}, "both a state and a parameter"),
        ({"params": {"a": "one"}}, "real numbers"),
        ({"params": {"a": np.nan}}, "NaN"),
        ({"positive": ["X"]}, "Did you mean 'x'"),
        ({"positive": True, "wrap": {"x": 1}}, "both an angle and positive"),
        ({"positive": True, "box": {"x": (-1, 1)}}, "below zero"),
        ({"positive": False, "per_capita": True}, "no positive state"),
        ({"wrap": {"x": 0}}, "above zero"),
        ({"period": -1}, "above zero"),
        ({"box": {"x": (1, 0)}}, "low < high"),
        ({"plane": {"x": (0, 1)}}, "two named ranges"),
        ({"plane": {"x": (0, 1), "u": (0, 1)}}, "need a chart"),
        ({"postive": True}, "Did you mean 'positive'"),
    ],
)
def test_bad_declarations(options, message):
    with pytest.raises(ds.DynsimError, match=message):
        ds.flow(**{"states": ["x", "y"]} | options)(still)


def chart(c, p):
    return c.u, c.v


RANGES = {"u": (0.0, 1.0), "v": (2.0, 3.0)}


@pytest.mark.parametrize("plane", [(RANGES, chart), [RANGES, chart], RANGES | {"chart": chart}])
def test_a_planes_chart_comes_beside_its_ranges_or_among_them(plane):
    assert ds.flow(["x", "y"], plane=plane)(still).plane == (RANGES, chart)


def assigns_into_numpy(t, y, p):
    out = np.zeros(2)
    out[0] = y[1]
    return out


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda t, y, p: [y[0]], r"returns 1 value\. Return one number for each of its 2 states \(x, y\)"),
        (lambda t, y, p: jnp.zeros((2, 1)), r"shape \(2, 1\)"),
        (lambda t, y, p: [y, y[0]], "items of shapes"),
        (lambda t, y, p: None, "returns nothing"),
        (lambda t, y, p: y * 1j, "complex"),
        (lambda t, y, p: y if y[0] > 0 else -y, r"jnp\.where(.|\n)*test_model.py, line \d+"),
        (lambda t, y, p: y * max(y[0], 0), r"jnp\.maximum"),
        (lambda t, y, p: np.exp(y), r"jnp\.exp for np\.exp"),
        (lambda t, y, p: np.array([y[0], y[1]]), r"jnp\.array for np\.array"),
        (lambda t, y, p: y * math.exp(t), r"jnp\.exp for math\.exp"),
        (assigns_into_numpy, r"jnp\.array"),
        (lambda t, y, p: y * p.rte, "no parameter 'rte'. Did you mean 'rate'"),
        (lambda t, y, p: [y[1], y[2]], "index 2"),
        (lambda t, y, p: y.at[2].set(0), "index 2"),
        (lambda t, y, p: y[np.array([1, 2])], "index 2"),
        (lambda t, y, p: jax.jit(lambda x: x * x[-3])(y), "index -3"),
        (lambda t, y, p: jax.pure_callback(np.sin, jax.ShapeDtypeStruct((2,), float), y), "vmap_method"),
        (lambda y, p: y, r"three arguments, \(t, y, p\)"),
    ],
)
def test_bad_functions(function, message):
    with pytest.raises(ds.DynsimError, match=message):
        ds.simulate(ds.flow(states=["x", "y"], params={"rate": 1})(function), {"x": 1, "y": 1}, 1.0)


def test_undecorated_function():
    with pytest.raises(ds.DynsimError, match=r"@ds\.flow"):
        ds.simulate(still, {"x": 1}, 1.0)
