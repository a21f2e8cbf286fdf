"""Lyapunov exponents of every member of an ensemble."""

import math
from dataclasses import dataclass
from typing import NamedTuple, Unpack

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jax import Array

from dynsim.core.checks import real_number, transient_length, whole_number
from dynsim.core.ensemble import Ensemble, MembersLike
from dynsim.core.errors import DynsimError
from dynsim.core.messages import option
from dynsim.core.model import Model
from dynsim.core.params import Time
from dynsim.core.status import Status
from dynsim.core.system import System
from dynsim.core.verbs import verb
from dynsim.engine.equations import Context
from dynsim.engine.job import Member, Observation, Observer
from dynsim.engine.methods.method import Point
from dynsim.engine.progress import Advance, ignore
from dynsim.engine.scheduler import Results, Task
from dynsim.engine.selection import EngineChoice
from dynsim.engine.settings import Settings, SteppedOptions
from dynsim.engine.sources import EnsembleSource
from dynsim.engine.step import Step
from dynsim.runs.run import run_whole
from dynsim.runs.work import STATUS, Call, ChunkResult, Column, Work
from dynsim.simulation.bulk import checked_times
from dynsim.simulation.simulate import DEFAULT_MAX_STEPS, OUT_OF_STEPS
from dynsim.stability.variational.frames import SWITCHING_RTOL, Frame, switches
from dynsim.stability.variational.scales import metrics

_STRETCHES = 16


class _GrowthState(NamedTuple):
    stretch: Array
    growth: Array
    highest: Array
    lowest: Array


@dataclass(frozen=True)
class _Growth(Observer):
    """Up to each of the times `edges`: how much each tangent grew, and the range of each positive state."""

    frame: Frame

    def _logarithms(self, point: Point) -> Array:
        return point.z[np.flatnonzero(self.frame.system.logarithmic)]

    def start(self, point: Point, own: None, context: Context) -> _GrowthState:
        return _GrowthState(
            stretch=jnp.asarray(0.0),
            growth=jnp.zeros(self.frame.count),
            highest=self._logarithms(point),
            lowest=self._logarithms(point),
        )

    def target(self, t: Time, observer_state: _GrowthState, context: Context) -> Time:
        return context.observed.at[observer_state.stretch.astype(jnp.int32)].get(
            mode="clip", wrap_negative_indices=False
        )

    def duration(self, t: Time, observer_state: _GrowthState, context: Context) -> Time:
        return context.observed[-1] - t

    def observe(self, step: Step, observer_state: _GrowthState, context: Context) -> Observation:
        renewal = self.frame.reorthonormalised(step.after, context)
        now = self._logarithms(step.after)
        growth = observer_state.growth + jnp.where(renewal.collapsed, -jnp.inf, jnp.log(jnp.diagonal(renewal.triangle)))
        so_far = _GrowthState(
            stretch=observer_state.stretch,
            growth=growth,
            highest=jnp.maximum(observer_state.highest, now),
            lowest=jnp.minimum(observer_state.lowest, now),
        )
        fresh = _GrowthState(stretch=observer_state.stretch + 1, growth=jnp.zeros_like(growth), highest=now, lowest=now)
        return Observation(
            observer_state=jax.tree.map(lambda new, old: jnp.where(step.landed, new, old), fresh, so_far),
            done=step.landed & (observer_state.stretch >= _STRETCHES),
            write=step.landed,
            slot=observer_state.stretch,
            record=jnp.concatenate(so_far[1:]),
            after=renewal.point,
        )


def growth_rates(
    frame: Frame, settings: Settings, params: dict[str, np.ndarray], members: Member, edges: np.ndarray
) -> np.ndarray:
    """Each tangent's mean rate of growth over the stretches between 17 `edges`. NaN for a member that is lost."""
    records = Task(
        equations=frame, observer=_Growth(frame), settings=settings, params=params, observed=edges, slots=len(edges)
    ).collect(members)[1]
    return records[:, 1:, : frame.count].sum(axis=1) / (edges[-1] - edges[0])


@verb
def lyapunov(
    model: Model,
    members: MembersLike,
    t: float | None = None,
    transient: float | None = None,
    *,
    count: int | None = None,
    **options: Unpack[SteppedOptions],
) -> xr.Dataset:
    """Each member's Lyapunov exponents, averaged over the time `t` that follows a `transient` (by default t/10).

    Returns `exponents`, largest first and all of them unless `count` asks for fewer, their standard `error`
    from the scatter between 16 stretches of the run, and `status`. The tangents are made orthonormal after
    every step, as in Benettin, Galgani, Giorgilli and Strelcyn (1980).
    """
    ensemble = Ensemble(model, members).keeping_signs(purpose="tangents")
    ensemble.reserve("exponents", "exponent", "error")
    system = ensemble.system
    switching = switches(ensemble.model)
    edges = _edges(system, t, transient)
    count = system.size if count is None else whole_number(count, option("count"))
    if count > system.size:
        raise DynsimError(f"{system.owner} has {system.size} exponents, one for each state. Lower `count`.")
    budget = math.inf if system.is_map else DEFAULT_MAX_STEPS
    rtol = SWITCHING_RTOL if switching else None
    settings = Settings.of("lyapunov", system, options, max_steps=budget, rtol=rtol, known=SteppedOptions)
    if switching and settings.dt is not None:
        raise DynsimError(
            f"{system.owner} may jump, and only error control finds the moment of a jump. Leave out `dt`."
        )
    settings = settings.lasting(0, edges[-1], options)
    frame = Frame(system, count, switching)

    def compute(members: range, advance: Advance) -> ChunkResult:
        found = _RunningExponents(ensemble, members, frame, settings, edges)
        choice = found.measure(np.arange(len(members)), advance)
        # A species that dies out has the exponent 0 as a logarithm, and its rate of decline as a size.
        if len(again := np.flatnonzero(found.drifting.any(axis=1))):
            found.measure(again, ignore)
        return ChunkResult({"exponents": found.exponents, "error": found.errors, "status": found.status}, choice)

    spectrum = Column(float, {"exponent": count})
    times = {"t": float(edges[-1] - edges[0]), "transient": float(edges[0])}
    return run_whole(
        Call(verb="lyapunov", ensemble=ensemble, settings=settings, arguments=times | {"count": count}, most=2**20),
        options,
        Work(
            label="Measuring exponents",
            columns={"exponents": spectrum, "error": spectrum, "status": STATUS},
            compute=compute,
        ),
        xr.Dataset(attrs=times),
        OUT_OF_STEPS,
    )


def _edges(system: System, t: float | None, transient: float | None) -> np.ndarray:
    """The end of the transient, and of each stretch after it."""
    if t is None:
        raise DynsimError(
            "ds.lyapunov needs the time to average over. Give `t`, some hundreds of the model's oscillations."
        )
    span = real_number(t, option("t"), positive=True)
    default = span // 10 if system.is_map else span / 10
    begin = default if transient is None else transient_length(transient)
    checked_times(system, span, "`t`")
    checked_times(system, begin, "`transient`")
    edges = begin + span * np.arange(_STRETCHES + 1) / _STRETCHES
    return np.floor(edges) if system.is_map else edges


class _RunningExponents:
    """Some members' exponents, as far as they have been measured."""

    def __init__(self, ensemble: Ensemble, members: range, frame: Frame, settings: Settings, edges: np.ndarray) -> None:
        self.ensemble = ensemble
        self.members = members
        self.edges = edges
        self.task = Task(
            equations=frame,
            observer=_Growth(frame),
            settings=settings,
            params=ensemble.shared_params,
            observed=edges,
            slots=len(edges),
        )
        self.exponents, self.errors = np.empty((2, len(members), frame.count))
        self.status = np.empty(len(members), np.int8)
        self.drifting = np.zeros((len(members), ensemble.system.size), bool)

    def measure(self, rows: np.ndarray, advance: Advance) -> EngineChoice:
        ensemble = self.ensemble
        parts = []
        for block in np.array_split(rows, -(-len(rows) // 2**16)):
            members = EnsembleSource(ensemble, self.members.start + block).members()
            ends = np.full(len(block), self.edges[-1])
            parts.append(
                metrics(ensemble.model, self.task.settings, ensemble.shared_params, members, ends, self.drifting[block])
            )
        metric = jax.tree.map(lambda *pieces: np.concatenate(pieces), *parts)
        indices = self.members if len(rows) == len(self.members) else self.members.start + rows
        source = EnsembleSource(ensemble, indices, constants=metric)
        return self.task.stream(source, lambda chunk, results: self._keep(rows[chunk], results), advance)

    def _keep(self, rows: np.ndarray, results: Results) -> None:
        self.status[rows], count = results.reports["status"], self.exponents.shape[1]
        records = np.where(self.status[rows, None, None] == Status.OK, results.records[:, 1:], np.nan)
        growth = records[..., :count]
        lengths = np.diff(self.edges)
        exponents = growth.sum(axis=1) / lengths.sum()
        stretches = np.count_nonzero(lengths)
        with np.errstate(invalid="ignore", divide="ignore"):
            scatter = np.square(growth - exponents[:, None] * lengths[:, None]).sum(axis=1)
            # However steady the stretches are, a tangent's length is in doubt by a bounded factor.
            errors = np.maximum(np.sqrt(scatter * stretches / (stretches - 1)), 1) / lengths.sum()
        errors[exponents == -np.inf] = 0
        order = np.argsort(-exponents, axis=1)
        self.exponents[rows], self.errors[rows] = (np.take_along_axis(v, order, 1) for v in (exponents, errors))
        # A map may round a dying species to exactly 0, where its logarithm has no tangent.
        system = self.ensemble.system
        stopped = system.is_map & (self.status[rows, None] != Status.OK)
        highest, lowest = np.split(records[..., count:], 2, axis=2)
        # The stages of a lost cohort sink only at times.
        stopped = stopped | system.is_map & (lowest[:, -1] < lowest[:, 0] - 20)
        self.drifting[np.ix_(rows, np.array(system.logarithmic))] = stopped | _drifting(highest, lowest)


def _drifting(highest: np.ndarray, lowest: np.ndarray) -> np.ndarray:
    """Whether a logarithm's range moved one way from the first half of the stretches to the second."""
    tops = [half.max(axis=1) for half in np.split(highest, 2, axis=1)]
    bottoms = [half.min(axis=1) for half in np.split(lowest, 2, axis=1)]
    rise = tops[1] - tops[0]
    width = np.minimum(tops[0] - bottoms[0], tops[1] - bottoms[1])
    least = np.clip(width / 16, 1e-3, 0.5)
    return (np.abs(rise) > least) & (np.sign(rise) * (bottoms[1] - bottoms[0]) > least)
