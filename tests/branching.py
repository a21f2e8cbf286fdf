"""Reading branches and diagrams, and models with known bifurcations."""

import jax.numpy as jnp

import dynsim as ds


def of_kind(result, kind):
    return [point for point in result.special if point.kind == kind]


def places(result, kind):
    return sorted(next(iter(point.place.values())) for point in of_kind(result, kind))


def reasons(branch):
    return [end.reason for end in branch.ends]


def radial(growth, turning=lambda x, y, p: 1.0, **params):
    """r' = r growth(r², p), theta' = turning."""

    @ds.flow(["x", "y"], params=params, box={"x": (-2, 2), "y": (-2, 2)})
    def circling(t, state, p):
        x, y = state
        rate = growth(x**2 + y**2, p)
        speed = turning(x, y, p)
        return rate * x - speed * y, rate * y + speed * x

    return circling


bautin = radial(lambda square, p: p.a + p.b * square - square**2, a=0.5, b=1.0)


@ds.flow(["x"], params={"a": 0.0, "b": 1.0, "size": 1.0, "time": 1.0}, box={"x": (-2, 2)})
def cusp(t, state, p):
    """Folds where 27a² = 4b³."""
    x = state / p.size
    return (p.a + p.b * x - x**3) * p.size / p.time


@ds.flow(list("xyuv"), params={"a": 0.0}, box=dict.fromkeys("xyuv", (-2, 2)))
def two_circles(t, state, p):
    """The unit circle in (x, y) gives birth to a torus at a = 0.3."""
    x, y, u, v = state
    first = 1 - x**2 - y**2
    second = p.a * (x**2 + y**2) - 0.3 - u**2 - v**2
    speed = (1 + jnp.sqrt(5)) / 2
    return first * x - y, first * y + x, second * u - speed * v, second * v + speed * u


@ds.discrete(["x", "y"], params={"r": 1.5}, box={"x": (0.1, 0.6), "y": (0.1, 0.6)})
def delayed(t, state, p):
    """The delayed logistic map, whose fixed point 1 - 1/r gives way to a circle at r = 2."""
    return p.r * state[0] * (1 - state[1]), state[0]
