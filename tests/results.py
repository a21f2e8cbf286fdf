"""One small result of every kind, from a model whose names are awkward on purpose."""

import functools
import warnings

import numpy as np
from systems import logistic

import dynsim as ds

COST, RATIO = "cost in $ (_$\\frac{", "_größe / 100%"


@ds.flow(states=[COST, RATIO], params={"mu": 0.5, "weights": [1.0, 1.0]})
def awkward(t, state, p):
    """A stable rest inside an unstable circle inside a stable one, and escape beyond radius 3."""
    x, y = state * p.weights
    square = x**2 + y**2
    growth = p.mu * (square - 1) * (square - 4) * (square - 9) / (1 + square**2.5)
    return [growth * x - y, growth * y + x]


AXIS = np.linspace(-2.5, 2.5, 12)
GRID = ds.grid({COST: AXIS, RATIO: AXIS[:9]})
CLOUD = ds.sample({COST: (-2, 2), RATIO: (-2, 2)}, n=60)
ONE = {COST: 2.0, RATIO: 0.0}
MAKERS = {
    "basins": lambda: ds.basins(awkward, GRID),
    "basins of a sample": lambda: ds.basins(awkward, CLOUD),
    "basins on a line": lambda: ds.basins(awkward, ds.grid({COST: np.geomspace(0.1, 2.5, 9), RATIO: 0})),
    "basins of one start": lambda: ds.basins(awkward, ONE),
    "basins without attractors": lambda: ds.basins(awkward, ds.grid({COST: [4, 5], RATIO: [4, 5]})),
    "basins of a map": lambda: ds.basins(logistic, ds.grid({"x": np.linspace(-0.2, 1.2, 30)})),
    "attractors": lambda: result("basins").attractors,
    "attractor": lambda: result("basins").attractors[1],
    "no attractors": list,
    "orbit": lambda: ds.periodic_orbit(awkward, ONE),
    "orbit of a map": lambda: ds.periodic_orbit(logistic, [0.51]),
    "final state": lambda: ds.simulate(awkward, ONE, 1.0),
    "final states on a grid": lambda: ds.simulate(awkward, GRID, 5.0),
    "final states on a line": lambda: ds.simulate(awkward, ds.grid({"mu": AXIS[6:], **ONE}), 1.0),
    "final states of a sample": lambda: ds.simulate(awkward, CLOUD, 1.0),
    "trajectories": lambda: ds.simulate(awkward, CLOUD, np.linspace(0, 9, 50)),
    "crossings": lambda: ds.poincare(awkward, CLOUD, ds.Section.level(RATIO, 0), count=3),
    "crossings by parameter": lambda: ds.poincare(
        awkward, ds.grid({"mu": AXIS[6:], **ONE}), ds.Section.maxima(COST), count=2
    ),
    "no crossings": lambda: ds.poincare(awkward, ONE, ds.Section.level(RATIO, 9), t_max=1),
    "array": lambda: ds.solve(logistic, [0.1], np.arange(9)),
}


@functools.cache
def result(kind):
    with warnings.catch_warnings(action="ignore", category=ds.DynsimWarning):
        return MAKERS[kind]()
