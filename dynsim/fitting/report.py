"""From the minima to the dataset of a `Fit`, with its warnings."""

import json
import warnings
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr

from dynsim.core.errors import DynsimWarning, warn
from dynsim.core.messages import option
from dynsim.core.model import Model
from dynsim.engine.settings import Options
from dynsim.fitting.observations import Observations
from dynsim.fitting.polishing import Polished, derivative_at, polished
from dynsim.fitting.preparation import Setup
from dynsim.fitting.search import Minima
from dynsim.fitting.uncertainty import ParameterUncertainty, has_runs, identifiability_warnings, replicas, uncertainty
from dynsim.fitting.unknowns import Transform, label_of
from dynsim.simulation.simulate import simulate

_FEWEST_CURVE_POINTS = 1000
"""Along a fitted curve: about one for each pixel of a plot."""
_CURVE_POINTS_PER_ROW = 4
"""For long data, so that the curve still shows what happens between two rows."""
_MOST_UNCONVERGED_SHARE = 0.02
"""Of the bootstrap's fits. More could make up most of a 95% interval's tail."""


class ReportedUnknowns(NamedTuple):
    """The unknowns that users see: `x` without the starts that are known."""

    is_free: np.ndarray
    """For each entry of `x`, whether it is one of them. The other fields have an entry for each that is."""
    is_linear: np.ndarray
    """Whether `x` has the value itself, in multiples of its scale."""
    transform: Transform
    labels: list[str]
    places: list[tuple[str, tuple[int, ...]]]
    """The name of the parameter or state, and the index within it."""

    @classmethod
    def of(cls, setup: Setup, experiment_names: list[str]) -> "ReportedUnknowns":
        problem = setup.problem
        data = setup.data
        parameter_count = len(problem.entries)
        experiments, states = np.nonzero(~data.is_known)
        in_logs = (np.array(problem.populations) | np.array(problem.system.logarithmic))[states]
        transform = Transform(
            low=np.append(data.transform.low, np.where(in_logs, 0, -np.inf)),
            high=np.append(data.transform.high, np.full(len(states), np.inf)),
            size=np.append(data.transform.size, data.scales[states]),
        )

        labels = [label_of(entry) for entry in problem.entries]
        places = [(entry.name, entry.place) for entry in problem.entries]
        for experiment, state in zip(experiments.tolist(), states.tolist(), strict=True):
            name = problem.system.states[state]
            if len(experiment_names) == 1:
                labels.append(f"{name} at the start")
                places.append((name, ()))
            else:
                labels.append(f"{name} at the start of {experiment_names[experiment]}")
                places.append((name, (experiment,)))

        return cls(
            is_free=np.append(np.ones(parameter_count, bool), ~data.is_known),
            is_linear=np.append(np.zeros(parameter_count, bool), ~in_logs),
            transform=transform,
            labels=labels,
            places=places,
        )

    def coordinates(self, x: np.ndarray) -> np.ndarray:
        """Those to which the `transform` applies."""
        free = x[..., self.is_free]
        return np.where(self.is_linear, np.arcsinh(free), free)

    def values(self, x: np.ndarray) -> np.ndarray:
        return self.transform.values(self.coordinates(x))


def estimates(
    setup: Setup, unknowns: ReportedUnknowns, minima: Minima, replica_count: int, generator: np.random.Generator
) -> xr.Dataset:
    """The minima and the uncertainty of the best, with warnings about whatever is in doubt.

    Args:
        setup: The fit.
        unknowns: What is reported.
        minima: What the search found.
        replica_count: How many data sets the bootstrap refits.
        generator: Draws them.
    """
    best = minima.best
    coordinates = unknowns.coordinates(best.x)
    derivative = derivative_at(setup.problem, setup.data, best.x)[..., unknowns.is_free]
    by_coordinates = derivative * np.where(unknowns.is_linear, np.cosh(coordinates), 1)
    found = uncertainty(setup.problem.loss, setup.data, best.predicted, by_coordinates)

    _warn_of_doubts(setup, unknowns, best, found)
    if replica_count:
        samples = unknowns.values(_bootstrap(setup, best, found, replica_count, generator))
    else:
        samples = np.empty((0, len(coordinates)))
        if np.isnan(found.dispersion):
            remedy = "Use " + option("bootstrap") + " for intervals."
            warn("The loss has no curvature, and so gives no standard errors.", remedy)

    slopes = unknowns.transform.slopes(coordinates)
    variables = {
        "loss": ("minimum", minima.found.loss),
        "reached": ("minimum", minima.counts),
        "estimate": (("minimum", "unknown"), unknowns.values(minima.found.x)),
        "stderr": ("unknown", found.errors * np.abs(slopes)),
        "correlation": (("unknown", "other"), found.correlations * np.outer(np.sign(slopes), np.sign(slopes))),
        "bootstrap": (("replica", "unknown"), samples),
        "coordinate": ("unknown", coordinates),
        "coordinate_error": ("unknown", found.errors),
        **{name: ("unknown", values) for name, values in unknowns.transform._asdict().items()},
    }
    attributes = {
        "unknowns": json.dumps(unknowns.places, ensure_ascii=False),
        "start": json.dumps(_known_starts(setup), ensure_ascii=False),
        "converged": int(best.converged),
        "runs": int(has_runs(setup.problem.loss, setup.data, best.predicted)),
        "dropped": minima.dropped,
        "freedom": int(setup.data.seen.sum()) - len(coordinates),
        "dispersion": found.dispersion,
    }
    return xr.Dataset(variables, {"unknown": unknowns.labels}, attributes)


def _warn_of_doubts(setup: Setup, unknowns: ReportedUnknowns, best: Polished, found: ParameterUncertainty) -> None:
    if not best.converged:
        warn(
            "The best fit had not converged when the search ended, so its estimates and errors are provisional.",
            "The model may be chaotic or stiff there: fit shorter experiments, fix some parameters or raise",
            option("max_steps") + ".",
        )
    estimate = unknowns.coordinates(best.x)
    guess = unknowns.coordinates(setup.guess)
    for message in identifiability_warnings(unknowns.labels, unknowns.transform, estimate, guess, found):
        warn(message)


def _bootstrap(
    setup: Setup, best: Polished, found: ParameterUncertainty, count: int, generator: np.random.Generator
) -> np.ndarray:
    """The `x` that fits each resampled data set, without those whose solve failed."""
    observed = replicas(setup.problem.loss, setup.data, best.predicted, found, count, generator)
    refits = polished(setup.problem, setup.data, np.tile(best.x, (count, 1)), observed)
    unconverged = np.count_nonzero(~refits.converged)
    if unconverged > _MOST_UNCONVERGED_SHARE * count:
        warn(f"{unconverged} of the {count} bootstrap fits did not converge, so the intervals may be too narrow.")
    return refits.x[np.isfinite(refits.loss)]


def _known_starts(setup: Setup) -> dict[str, float | list[float]]:
    """Each state's start, or its starts in several experiments, with 0 where it is estimated."""
    system = setup.problem.system
    starts = np.where(setup.data.is_known, system.to_values(setup.data.known_start), 0)
    return {name: values.squeeze().tolist() for name, values in zip(system.states, starts.T, strict=True)}


def curves(model: Model, setup: Setup, observations: Observations, best: Polished, options: Options) -> xr.Dataset:
    """The data, the model's values beside them, and the model's values at many times in between.

    Args:
        model: The model that was fitted.
        setup: The fit.
        observations: The data.
        best: The best minimum.
        options: The user's options for the solver.
    """
    data = setup.data
    point_count = max(_FEWEST_CURVE_POINTS, _CURVE_POINTS_PER_ROW * data.row_count)
    times = np.linspace(data.times[:, 0], data.times[:, -1], point_count).T
    if model.is_map:
        times = times.round()

    trajectories = []
    quantities = []
    for experiment, curve_times in enumerate(times):
        trajectory, curve = _simulated(model, setup, best.x, experiment, curve_times, options)
        trajectories.append(trajectory)
        quantities.append(curve)

    fitted = np.exp(best.predicted) if setup.problem.loss.is_logarithmic else best.predicted
    rows = ("experiment", "row")
    points = ("experiment", "point")
    variables = {
        "time": (rows, observations.times),
        "observed": ((*rows, "quantity"), observations.values),
        "fitted": ((*rows, "quantity"), fitted),
        "curve_time": (points, times),
        "curve": ((*points, "quantity"), np.array(quantities)),
        "trajectory": ((*points, "variable"), np.array(trajectories)),
    }
    names = {
        "experiment": observations.experiments,
        "quantity": observations.quantities,
        "variable": list(model.states),
    }
    return xr.Dataset(variables, names)


def _simulated(
    model: Model, setup: Setup, x: np.ndarray, experiment: int, times: np.ndarray, options: Options
) -> tuple[np.ndarray, np.ndarray]:
    """One experiment's states and quantities at `times`, under the estimates `x`."""
    problem = setup.problem
    data = setup.data
    u, starts = np.split(x, [len(problem.entries)])
    given = {name: jnp.asarray(values[experiment]) for name, values in data.params.items()}
    params = problem.params(u, given, data)
    estimated_start = problem.state(starts.reshape(data.is_known.shape)[experiment], data)
    z = np.where(data.is_known[experiment], data.known_start[experiment], estimated_start)
    start = dict(zip(model.states, problem.system.to_values(z), strict=True))

    distinct_times, places = np.unique(times, return_inverse=True)
    quiet: Options = options | {"progress": False}
    with warnings.catch_warnings(action="ignore", category=DynsimWarning):
        states = simulate(model.with_params(**params), start, distinct_times, **quiet).state.values[places]

    quantities = jax.jit(lambda times, z: problem.predicted(times, z, params, log=False))
    return states, np.asarray(quantities(times, problem.system.to_coordinates(states)))
