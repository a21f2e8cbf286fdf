"""From a model, observations and what is known, to a problem with its data and its first guesses."""

from collections.abc import Mapping
from typing import NamedTuple

import diffrax
import numpy as np

from dynsim.core.checks import real_number
from dynsim.core.entries import ParameterEntry
from dynsim.core.errors import DynsimError, no_such
from dynsim.core.mending.factorisations import factorising_work
from dynsim.core.model import Model
from dynsim.core.snapshots import Snapshot
from dynsim.core.system import System
from dynsim.core.tracing.inspection import traced
from dynsim.engine.settings import ATOL_SHARE, Settings
from dynsim.fitting.exploring import Guess
from dynsim.fitting.losses import Loss
from dynsim.fitting.observations import Observations
from dynsim.fitting.problem import FitData, FitProblem, Observable
from dynsim.fitting.unknowns import Scales
from dynsim.simulation.differentiable import Limits

Known = Mapping[str, float | np.ndarray]
_LONGEST_GAP = 10_000


def known_values(
    model: Model, names: list[str], start: Known | None, experiments: Mapping[str, Known] | None
) -> list[Known]:
    """For each experiment, the states at its start and the parameters that are given."""
    if not isinstance(start, Mapping | None) or not isinstance(experiments, Mapping | None):
        raise DynsimError('`start` is a dict such as {"prey": 30}, and `experiments` has one such for each experiment.')
    own = {str(name): values for name, values in (experiments or {}).items()}
    for name in own.keys() - set(names):
        raise no_such("The data set", "experiment", name, filter(None, names))
    for name in (start or {}).keys() - set(model.states):
        raise no_such(f"Model '{model.name}'", "state", name, model.states)
    for experiment, values in own.items():
        if not isinstance(values, Mapping):
            raise DynsimError(f"Give experiment '{experiment}' a dict of the states and parameters that are known.")
        for name in values.keys() - {*model.states, *model.params}:
            raise no_such(f"Model '{model.name}'", "state or parameter", name, [*model.states, *model.params])
    for name in (name for name in model.params if any(name in values for values in own.values())):
        for experiment in (experiment for experiment in names if name not in own.get(experiment, {})):
            raise DynsimError(
                f"`experiments` gives '{name}', but not for '{experiment}'. Give it for each experiment, "
                "or for none to estimate one value for all."
            )
    return [{**(start or {}), **own.get(name, {})} for name in names]


class Setup(NamedTuple):
    problem: FitProblem
    data: FitData
    nodes: np.ndarray
    """The states' coordinates at each row: from the data where a state was observed, and otherwise a typical size."""
    is_observed: np.ndarray
    """For each experiment and state."""

    @classmethod
    def of(
        cls,
        model: Model,
        observations: Observations,
        loss: Loss,
        observe: Mapping[str, Observable],
        free: tuple[list[ParameterEntry], Scales],
        known: list[Known],
        settings: Settings,
    ) -> "Setup":
        system = System.of(model)
        seen = np.isfinite(observations.values)
        outputs = tuple(
            Snapshot.of(observe[q]) if q in observe else model.states.index(q) for q in observations.quantities
        )
        states = np.full((*observations.times.shape, system.size), np.nan)
        for output, values in zip(outputs, np.moveaxis(observations.values, 2, 0), strict=True):
            if isinstance(output, int):
                states[..., output] = values
        is_observed = np.isfinite(states).any(axis=1)
        from_zero = np.array([model.box.get(name, (-1,))[0] == 0 for name in model.states])
        populations = system.plain & np.where(is_observed.any(axis=0), loss.is_logarithmic, from_zero)
        gap = _longest_gap(observations) if model.is_map else 0
        is_explicit = isinstance(settings.solver, diffrax.AbstractERK) and not factorising_work(traced(model))
        problem = FitProblem(
            system=system,
            entries=tuple(free[0]),
            outputs=outputs,
            populations=tuple(populations.tolist()),
            loss=loss,
            solver=settings.solver,
            longest_gap=gap,
            is_explicit=is_explicit,
        )
        nodes, units = _nodes(model, observations, states, populations | np.array(system.logarithmic))
        starts = np.array([[_start(model, name, values) for name in model.states] for values in known])
        for _, index in np.argwhere((starts == 0) & np.array(system.logarithmic) & (states > 0).any(axis=1))[:1]:
            raise DynsimError(
                f"The positive state '{model.states[index]}' stays at 0 if it starts there, but the data have some. "
                "Give it a start above 0, or none."
            )
        models = [model.with_params(**{k: v for k, v in values.items() if k in model.params}) for values in known]
        observed = np.where(seen, observations.values, 1)
        units = np.where(system.plain, units, system.scales(units))
        atol = ATOL_SHARE * settings.rtol * units if settings.atol is None else settings.atol
        limits = Limits(
            rtol=np.asarray(settings.rtol),
            atol=atol,
            max_dt=np.asarray(settings.max_dt),
            max_steps=int(settings.max_steps),
            first_step=1e-3,
        )
        data = FitData(
            times=observations.times,
            observed=observed,
            seen=seen,
            params={name: np.array([own.params[name] for own in models], float) for name in model.params},
            known=system.to_coordinates(np.nan_to_num(starts, nan=1.0)),
            is_known=np.isfinite(starts),
            scales=free[1],
            units=units,
            spreads=_spreads(loss, observed, seen),
            limits=limits,
        )
        return cls(problem=problem, data=data, nodes=nodes / np.where(populations, 1, units), is_observed=is_observed)

    @property
    def widths(self) -> np.ndarray:
        """How much each state's coordinate varies."""
        return np.where(self.is_observed.any(axis=0), np.maximum(self.nodes.std(axis=(0, 1)), 1e-3), 1.0)

    def guesses(self, u: np.ndarray, rows: np.ndarray, count: int, generator: np.random.Generator) -> Guess:
        """The first is the user's own. The others lie ever further from it, up to a few decades."""
        reach = np.append(0, np.geomspace(0.5, 3, count - 1))
        scales = self.data.scales
        drawn = u + reach[:, None] * generator.normal(size=(count, len(u)))
        is_between = np.isfinite(scales.low) & np.isfinite(scales.high) & (np.arange(count) % 2 == 1)[:, None]
        levels = np.minimum(reach, 1.5)[:, None, None, None] * generator.normal(size=(count, 1, 1, self.nodes.shape[2]))
        nodes = self.nodes[:, rows] + levels * ~self.is_observed[:, None]
        return Guess(np.where(is_between, generator.logistic(size=drawn.shape), drawn), nodes)


def _start(model: Model, name: str, known: Known) -> float:
    if name not in known:
        return np.nan
    if (value := real_number(known[name], f"The start of '{name}'")) < 0 and name in model.positive:
        raise DynsimError(f"The start has {name} = {value:g}, but '{name}' is a positive state. Keep it at 0 or above.")
    return value


def _longest_gap(observations: Observations) -> int:
    advice = "A map advances in whole steps: number the rows by generation, or give dates whole `time_unit`s apart."
    times = observations.records["time"]
    observations.refuse((times - times.round()).abs() > 0, f"is no whole number. {advice}", field="time")
    if (gap := int(np.diff(observations.times).max())) > _LONGEST_GAP:
        raise DynsimError(f"Two rows are {gap:,} iterates apart, and the most is {_LONGEST_GAP:,}. {advice}")
    return gap


def _nodes(
    model: Model, observations: Observations, states: np.ndarray, in_logs: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each state at each row, as a logarithm or a value, and its typical size."""
    nodes = np.empty_like(states)
    units = np.ones(len(model.states))
    for index, name in enumerate(model.states):
        values = states[..., index]
        sizes = np.abs(values[np.abs(values) > 0])
        overall = np.nanmean(np.abs(observations.values)) or 1.0
        low, high = model.box.get(name, (0, 2 * overall) if in_logs[index] else (-overall, overall))
        units[index] = sizes.mean() if sizes.size else (high - low) / 2
        typical = units[index] if in_logs[index] else np.nanmean(values) if sizes.size else (low + high) / 2
        if in_logs[index]:
            values = np.log(np.maximum(values, sizes.min(initial=typical) / 2))
            typical = np.log(typical)
        for times, own, row in zip(observations.times, values, nodes[..., index], strict=True):
            seen = np.isfinite(own)
            row[:] = np.interp(times, times[seen], own[seen]) if seen.any() else typical
    return nodes, units


def _spreads(loss: Loss, observed: np.ndarray, seen: np.ndarray) -> np.ndarray:
    means = np.mean(observed, axis=(0, 1), where=seen)
    constant = np.log(np.maximum(means, 1e-300)) if loss.is_logarithmic else means
    spreads = np.sqrt(np.mean(np.square(np.asarray(loss.residuals(constant, observed))), axis=(0, 1), where=seen))
    return np.where(spreads > 1e-9 * np.abs(constant), spreads, np.where(constant != 0, 0.1 * np.abs(constant), 1.0))
