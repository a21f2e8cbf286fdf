"""From the minima to the dataset of a `Fit`, with its warnings."""

import json
import warnings

import jax
import numpy as np
import xarray as xr

from dynsim.core.errors import DynsimWarning, warn
from dynsim.core.model import Model
from dynsim.engine.settings import Options
from dynsim.fitting.observations import Observations
from dynsim.fitting.polishing import derivative_at, polished
from dynsim.fitting.preparation import Setup
from dynsim.fitting.search import Minima
from dynsim.fitting.uncertainty import doubts, has_runs, replicas, uncertainty
from dynsim.fitting.unknowns import Scales, label_of
from dynsim.simulation.simulate import simulate

_CURVE = 1000


class Report:
    """The unknowns that users see: `x` without the starts that are known."""

    def __init__(self, setup: Setup, observations: Observations) -> None:
        self.setup = setup
        self.observations = observations
        (problem, data) = setup[:2]
        self.is_free = np.append(np.ones(len(problem.entries), bool), ~data.is_known)
        experiments, states = np.nonzero(~data.is_known)
        is_log = (np.array(problem.populations) | np.array(problem.system.logarithmic))[states]
        self._is_linear = np.append(np.zeros(len(problem.entries), bool), ~is_log)
        own = np.where(is_log, 0, -np.inf), np.full(len(states), np.inf), data.units[states]
        self.scales = Scales(*map(np.append, data.scales, own))
        self.labels = list(map(label_of, problem.entries))
        self.places = [tuple(entry) for entry in problem.entries]
        for experiment, name in zip(
            experiments.tolist(), np.array(problem.system.states)[states].tolist(), strict=True
        ):
            is_one = len(observations.experiments) == 1
            self.labels.append(
                f"{name} at the start" + ("" if is_one else f" of {observations.experiments[experiment]}")
            )
            self.places.append((name, () if is_one else (experiment,)))

    def _coordinates(self, x: np.ndarray) -> np.ndarray:
        """In which `scales` applies."""
        return np.where(self._is_linear, np.arcsinh(x[..., self.is_free]), x[..., self.is_free])

    def estimates(
        self, minima: Minima, guess: np.ndarray, bootstrap: int, generator: np.random.Generator
    ) -> xr.Dataset:
        (problem, data, nodes, _) = self.setup
        best = minima.found.rows(0)
        u = self._coordinates(best.x)
        derivative = derivative_at(problem, data, best.x)[..., self.is_free]
        found = uncertainty(problem.loss, data, best.predicted, derivative * np.where(self._is_linear, np.cosh(u), 1))
        if not best.converged:
            warn(
                "The best fit had not converged when the search ended, so its estimates and errors are provisional. "
                "The model may be chaotic or stiff there: fit shorter experiments, fix some parameters or raise "
                "`max_steps`."
            )
        for sentence in doubts(self.labels, self.scales, u, self._coordinates(np.append(guess, nodes[:, 0])), found):
            warn(sentence)
        if np.isnan(found.dispersion) and not bootstrap:
            warn("The loss has no curvature, and so gives no standard errors. Use `bootstrap` for intervals.")
        samples = np.empty((0, len(u)))
        if bootstrap:
            observed = replicas(problem.loss, data, best.predicted, len(u), found.dispersion, bootstrap, generator)
            again = polished(problem, data, np.tile(best.x, (bootstrap, 1)), observed)
            samples = self.scales.values(self._coordinates(again.x[np.isfinite(again.loss)]))
            if (poor := np.count_nonzero(~again.converged)) > 0.02 * bootstrap:
                warn(f"{poor} of the {bootstrap} bootstrap fits did not converge, so the intervals may be too narrow.")
        slopes = self.scales.slopes(u)
        variables = {
            "loss": ("minimum", minima.found.loss),
            "reached": ("minimum", minima.counts),
            "estimate": (("minimum", "unknown"), self.scales.values(self._coordinates(minima.found.x))),
            "stderr": ("unknown", found.errors * np.abs(slopes)),
            "correlation": (("unknown", "other"), found.correlations * np.outer(np.sign(slopes), np.sign(slopes))),
            "bootstrap": (("replica", "unknown"), samples),
            "coordinate": ("unknown", u),
            "coordinate_error": ("unknown", found.errors),
            **{name: ("unknown", values) for name, values in self.scales._asdict().items()},
        }
        starts = np.where(data.is_known, problem.system.to_values(data.known), 0).T
        attributes = {
            "unknowns": json.dumps(self.places, ensure_ascii=False),
            "start": json.dumps(
                {
                    name: row.tolist() if len(row) > 1 else row[0]
                    for name, row in zip(problem.system.states, starts, strict=True)
                },
                ensure_ascii=False,
            ),
            "converged": int(best.converged),
            "runs": int(has_runs(problem.loss, data, best.predicted)),
            "dropped": minima.dropped,
            "freedom": int(data.seen.sum()) - len(u),
            "dispersion": found.dispersion,
        }
        return xr.Dataset(variables, {"unknown": self.labels}, attributes)

    def curves(self, model: Model, x: np.ndarray, predicted: np.ndarray, options: Options) -> xr.Dataset:
        """The data, the model's values beside them, and the model's values at many times in between."""
        (problem, data, _, _) = self.setup
        observations = self.observations
        count = len(self.setup.problem.entries)
        times = np.linspace(data.times[:, 0], data.times[:, -1], max(_CURVE, 4 * data.times.shape[1])).T
        times = times.round() if model.is_map else times
        states = []
        curves = []
        for index, w in enumerate(x[count:].reshape(len(times), -1)):
            own = {name: jax.numpy.asarray(values[index]) for name, values in data.params.items()}
            params = problem.params(jax.numpy.asarray(x[:count]), own, data)
            start = problem.system.to_values(np.where(data.is_known[index], data.known[index], problem.state(w, data)))
            distinct, inverse = np.unique(times[index], return_inverse=True)
            with warnings.catch_warnings(action="ignore", category=DynsimWarning):
                member = dict(zip(model.states, start, strict=True))
                states.append(simulate(model.with_params(**params), member, distinct, **options).state.values[inverse])
            quantities = jax.vmap(lambda t, z, params=params: problem.predicted(t, z, params, log=False))
            curves.append(jax.jit(quantities)(times[index], problem.system.to_coordinates(states[-1])))
        rows = ("experiment", "row")
        points = ("experiment", "point")
        variables = {
            "time": (rows, observations.times),
            "observed": ((*rows, "quantity"), observations.values),
            "fitted": ((*rows, "quantity"), np.exp(predicted) if problem.loss.is_logarithmic else predicted),
            "curve_time": (points, times),
            "curve": ((*points, "quantity"), np.array(curves)),
            "trajectory": ((*points, "variable"), np.array(states)),
        }
        names = {
            "experiment": observations.experiments,
            "quantity": observations.quantities,
            "variable": list(model.states),
        }
        return xr.Dataset(variables, names)
