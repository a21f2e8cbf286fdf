"""One small result of every kind, from a model whose names are awkward on purpose."""

import functools
import warnings

import numpy as np
from systems import bistable, driven, hopf, logistic, square

import dynsim as ds

COST, RATIO = "cost in $ (_$\\frac{", "_größe / 100%"


@ds.flow(states=[COST, RATIO], params={"mu": 0.5, "weights": [1.0, 1.0]})
def awkward(t, state, p):
    """A stable rest inside an unstable circle inside a stable one, and escape beyond radius 3."""
    x, y = state * p.weights
    squared = x**2 + y**2
    growth = p.mu * (squared - 1) * (squared - 4) * (squared - 9) / (1 + squared**2.5)
    return [growth * x - y, growth * y + x]


@ds.flow(states=["x", "y", COST])
def spatial(t, state, p):
    x, y, z = state
    growth = 0.25 - x**2 - y**2
    return [growth * x - y, growth * y + x, x - z]


@ds.discrete(states=[COST, RATIO], params={"rate": 1.0, "weights": [1.0, 1.0]})
def halving(t, state, p):
    return p.rate * state[0] + state[1], state[1]


COUNTS = {"time": range(6), COST: [8, 5.1, 3.4, 2.8, 2.3, 2.2]}
BOX = dict.fromkeys(awkward.states, (-2.5, 2.5))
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
    "basins with chaos": lambda: ds.basins(ds.models.henon, square(ds.models.henon, 20, -2, 2)),
    "chaos": lambda: result("basins with chaos").attractors,
    "basins with extinction": lambda: ds.basins(ds.models.allee, square(ds.models.allee, 6, 0.05, 1)),
    "wada": lambda: ds.wada(awkward, GRID),
    "shocks": lambda: ds.smallest_shock(awkward, result("basins")),
    "edge": lambda: ds.edge_state(awkward, *result("attractors")),
    "tipping": lambda: ds.tipping_probabilities(result("basins"), ds.basins(awkward.with_params(mu=-0.5), GRID)),
    "orbit": lambda: ds.periodic_orbit(awkward, ONE),
    "orbit of a map": lambda: ds.periodic_orbit(logistic, [0.51]),
    "orbits": lambda: ds.periodic_orbits(awkward, box=BOX),
    "orbit in space": lambda: ds.periodic_orbit(spatial, [0.5, 0, 0]),
    "equilibria": lambda: ds.equilibria(awkward, BOX),
    "equilibrium": lambda: ds.equilibria(spatial, dict.fromkeys(spatial.states, (-1, 1)))[0],
    "equilibria of a map": lambda: ds.equilibria(logistic),
    "line of equilibria": lambda: ds.equilibria(ds.models.competition.with_params(eps2=1, alpha2=1)),
    "eigenvalues": lambda: ds.eigenvalues(awkward, ds.grid({"mu": AXIS, COST: [0, 0.1], RATIO: 0})),
    "eigenvalues of one": lambda: ds.eigenvalues(logistic, {"x": 0.6}),
    "exponents": lambda: ds.lyapunov(awkward, ONE, 10),
    "exponents on a line": lambda: ds.lyapunov(logistic, ds.grid({"r": np.linspace(2, 4.2, 12), "x": 0.3}), 100),
    "exponents on a grid": lambda: ds.lyapunov(awkward, GRID, 10),
    "exponents of a sample": lambda: ds.lyapunov(awkward, CLOUD, 10),
    "multipliers": lambda: ds.floquet(driven, {"x": 0}),
    "multipliers on a line": lambda: ds.floquet(driven, ds.grid({"omega": AXIS[6:], "x": 0})),
    "multipliers on a grid": lambda: ds.floquet(awkward, GRID, 2 * np.pi),
    "nullclines": lambda: ds.nullclines(awkward, BOX),
    "manifolds": lambda: result("portrait with a saddle").manifolds[0],
    "portrait": lambda: ds.portrait(awkward, BOX),
    "portrait with a saddle": lambda: ds.portrait(bistable),
    "portrait of a map": lambda: ds.portrait(ds.models.henon),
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
    "scan": lambda: ds.scan(awkward, ds.grid({"mu": [-0.5, 0.5, 1.0]}), starts=4, box=BOX),
    "scan of a plane": lambda: ds.scan(ds.models.allee, ds.grid({"c": [0.5, 0.6, 1.1], "a": [0.1, 0.2]})),
    "scan of a sample": lambda: ds.scan(awkward, CLOUD),
    "scan of one": lambda: ds.scan(logistic, {"x": 0.3}),
    "orbit diagram": lambda: ds.orbit_diagram(awkward, "mu", [0.5, 1.0], COST, starts=4, box=BOX),
    "dense orbit diagram": lambda: ds.orbit_diagram(logistic, "r", np.linspace(2.8, 4, 200)),
    "sweep": lambda: ds.orbit_diagram(logistic, "r", np.linspace(2.8, 3.5, 9), sweep=True),
    "tracks": lambda: ds.track_attractors(logistic, "r", [2.5, 2.9, 3.3]),
    "branch": lambda: ds.continuation(awkward, result("orbit"), "weights[1]", (0.9, 1.1)),
    "diagram": lambda: ds.bifurcation_diagram(logistic, "r", (0.5, 3.5)),
    "diagram of a flow": lambda: ds.bifurcation_diagram(hopf, "mu", (-1, 1)),
    "branches": lambda: result("diagram").branches,
    "special points": lambda: result("diagram").special,
    "special point": lambda: result("diagram of a flow").special[0],
    "fit": lambda: ds.fit(halving, dict.fromkeys(["$a$", "=b"], COUNTS), ["rate"], bootstrap=40, starts=4),
    "array": lambda: ds.solve(logistic, [0.1], np.arange(9)),
}


@functools.cache
def result(kind):
    with warnings.catch_warnings(action="ignore", category=ds.DynsimWarning):
        return MAKERS[kind]()
