"""Lyapunov exponents of every member of an ensemble."""

import math
from typing import NamedTuple, Unpack

import jax
import numpy as np
import xarray as xr

from dynsim.core.checks import real_number, transient_length, whole_number
from dynsim.core.ensemble import Ensemble, MembersLike
from dynsim.core.errors import DynsimError
from dynsim.core.messages import Message, call_of, option
from dynsim.core.model import Model
from dynsim.core.status import Status
from dynsim.core.system import System
from dynsim.core.verbs import verb
from dynsim.engine.progress import Advance, ignore
from dynsim.engine.scheduler import Results
from dynsim.engine.selection import EngineChoice
from dynsim.engine.settings import Settings, SteppedOptions
from dynsim.engine.sources import EnsembleSource
from dynsim.runs.run import run_whole
from dynsim.runs.work import STATUS, Arrays, Call, ChunkResult, Column, Work
from dynsim.simulation.bulk import checked_times
from dynsim.simulation.simulate import DEFAULT_MAX_STEPS, OUT_OF_STEPS
from dynsim.stability.variational.frames import SWITCHING_RTOL, Frame, Metric, switches
from dynsim.stability.variational.growth import TangentGrowth, TimedWindows, WindowRecords
from dynsim.stability.variational.scales import metrics

WINDOWS = 16
"""The windows of a run: enough for their scatter to give an error, and few enough to be nearly independent."""
_LARGEST_CHUNK = 2**20
"""In members. It bounds the memory of their metrics and exponents."""
_METRIC_BLOCK = 2**16
"""The members whose scales are found at once, which bounds the memory of the runs that this may take."""
_LEAST_GROWTH_ERROR = 1
"""In a tangent's logarithm. However steady the windows are, its length is in doubt by a bounded factor."""
_COHORT_FALL = 20
"""A map's logarithm whose troughs fall by this much belongs to a lost cohort, whose stages sink only at times."""
_DRIFT_SHARE = 1 / 16
"""A logarithm drifts if both ends of its range move by this share of its width, which sampling alone seldom does."""
_LEAST_DRIFT = 1e-3
"""In a logarithm. A smaller move is the end of a transient, however narrow the range."""
_SURE_DRIFT = 0.5
"""In a logarithm. A larger move counts however wide the range, so that large swings hide no slow decline."""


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
    """Each member's Lyapunov exponents: the mean rates at which its neighbours move away or approach.

    The tangents are made orthonormal after every step, as in Benettin, Galgani, Giorgilli and Strelcyn (1980).
    A species that is missing or dies out contributes its rate of growth when rare.

    Args:
        model: A flow or a map.
        members: The starts and any parameters that vary: a dict, `ds.grid`, `ds.points` or `ds.sample`.
        t: The time to average over, some hundreds of the model's oscillations. For a map it counts iterates.
        transient: The time that passes first, by default a tenth of `t`.
        count: How many exponents to measure, from the largest down. By default there is one for each state.
        **options: The shared options.

    Returns:
        A Dataset over the members' dimensions. It has `exponents`, largest first along the dimension `exponent`; their
        standard `error`, from the scatter between 16 windows of the run; and `status`.

    Example:
        The Hénon map shrinks areas by the factor b = 0.3, so its exponents add up to ln 0.3.

        >>> result = ds.lyapunov(ds.models.henon, {"x": 0.1, "y": 0.1}, t=100_000)
        >>> round(float(result.exponents[0]), 1), round(float(np.exp(result.exponents.sum())), 6)
        (0.4, 0.3)
    """
    ensemble = Ensemble(model, members).keeping_signs(purpose="tangents")
    ensemble.reserve("exponents", "exponent", "error")
    system = ensemble.system
    switching = switches(ensemble.model)
    edges = _edges(system, t, transient)
    count = _checked_count(system, count)
    settings = _settings(system, options, switching=switching).lasting(0, edges[-1], options)
    observer = timed_growth(Frame(system, count, switching))

    def compute(members: range, advance: Advance) -> ChunkResult:
        found = _RunningExponents(ensemble, members, observer, settings, edges)
        choice = found.measure(np.arange(len(members)), advance)
        # A species that dies out has the exponent 0 as a logarithm, and its rate of decline as a size.
        again = np.flatnonzero(found.drifting.any(axis=1))
        if len(again):
            found.measure(again, ignore)
        arrays: Arrays = {"exponents": found.exponents, "error": found.errors, "status": found.status}
        return ChunkResult(arrays=arrays, choice=choice)

    spectrum = Column(float, {"exponent": count})
    columns = {"exponents": spectrum, "error": spectrum, "status": STATUS}
    times = {"t": float(edges[-1] - edges[0]), "transient": float(edges[0])}
    arguments = times | {"count": count}
    call = Call(verb="lyapunov", ensemble=ensemble, settings=settings, arguments=arguments, most=_LARGEST_CHUNK)
    work = Work(label="Measuring exponents", columns=columns, compute=compute)
    return run_whole(call, options, work, xr.Dataset(attrs=times), OUT_OF_STEPS)


def timed_growth(frame: Frame) -> TangentGrowth:
    """The observer of `WINDOWS` windows between given times, with the ranges of the positive states."""
    return TangentGrowth(frame=frame, windows=TimedWindows(WINDOWS), ranged=frame.system.logarithmic)


def _checked_count(system: System, count: int | None) -> int:
    if count is None:
        return system.size
    count = whole_number(count, option("count"))
    if count > system.size:
        raise DynsimError(
            f"{system.owner} has {system.size} exponents, one for each state.",
            remedy=Message("Lower ", option("count"), "."),
        )
    return count


def _settings(system: System, options: SteppedOptions, *, switching: bool) -> Settings:
    budget = math.inf if system.is_map else DEFAULT_MAX_STEPS
    rtol = SWITCHING_RTOL if switching else None
    settings = Settings.of("lyapunov", system, options, max_steps=budget, rtol=rtol, known=SteppedOptions)
    if switching and settings.dt is not None:
        raise DynsimError(
            f"{system.owner} may jump, and only error control finds the moment of a jump.",
            remedy=Message("Leave out ", option("dt"), "."),
        )
    return settings


def _edges(system: System, t: float | None, transient: float | None) -> np.ndarray:
    """The end of the transient, and of each window after it."""
    if t is None:
        raise DynsimError(
            Message(call_of("lyapunov"), " needs the time to average over."),
            remedy=Message("Give ", option("t"), ", some hundreds of the model's oscillations."),
        )
    span = real_number(t, option("t"), positive=True)
    default = span // 10 if system.is_map else span / 10
    begin = default if transient is None else transient_length(transient)
    checked_times(system, span, option("t"))
    checked_times(system, begin, option("transient"))
    edges = begin + span * np.arange(WINDOWS + 1) / WINDOWS
    return np.floor(edges) if system.is_map else edges


class _RunningExponents:
    """Some members' exponents, as far as they have been measured."""

    def __init__(
        self, ensemble: Ensemble, members: range, observer: TangentGrowth, settings: Settings, edges: np.ndarray
    ) -> None:
        self.ensemble = ensemble
        self.members = members
        self.observer = observer
        self.edges = edges
        self.task = observer.task(settings, ensemble.shared_params, edges)
        self.exponents = np.empty((len(members), observer.frame.count))
        self.errors = np.empty_like(self.exponents)
        self.status = np.empty(len(members), np.int8)
        self.drifting = np.zeros((len(members), ensemble.system.size), bool)
        """The positive states whose tangents are to be measured as sizes, and not as logarithms."""

    def measure(self, rows: np.ndarray, advance: Advance) -> EngineChoice:
        """Run some of the members, and keep their exponents."""
        blocks = np.array_split(rows, math.ceil(len(rows) / _METRIC_BLOCK))
        metric = jax.tree.map(lambda *pieces: np.concatenate(pieces), *map(self._metric, blocks))
        indices = self.members if len(rows) == len(self.members) else self.members.start + rows
        source = EnsembleSource(self.ensemble, indices, constants=metric)
        return self.task.stream(source, lambda chunk, results: self._keep(rows[chunk], results), advance)

    def _metric(self, rows: np.ndarray) -> Metric:
        ensemble = self.ensemble
        members = EnsembleSource(ensemble, self.members.start + rows).members()
        ends = np.full(len(rows), self.edges[-1])
        return metrics(ensemble.model, self.task.settings, ensemble.shared_params, members, ends, self.drifting[rows])

    def _keep(self, rows: np.ndarray, results: Results) -> None:
        self.status[rows] = results.reports["status"]
        is_ok = self.status[rows] == Status.OK
        records = self.observer.unpacked(np.where(is_ok[:, None, None], results.records, np.nan))

        rates = _mean_rates(records.growth, np.diff(self.edges))
        order = np.argsort(-rates.exponents, axis=1)
        self.exponents[rows] = np.take_along_axis(rates.exponents, order, axis=1)
        self.errors[rows] = np.take_along_axis(rates.errors, order, axis=1)

        system = self.ensemble.system
        drifting = _is_drifting(records)
        if system.is_map:
            # A map may round a dying species to exactly 0, where its logarithm has no tangent.
            drifting |= ~is_ok[:, None]
            drifting |= records.lowest[:, -1] < records.lowest[:, 0] - _COHORT_FALL
        self.drifting[np.ix_(rows, np.array(system.logarithmic))] = drifting


class _MeanRates(NamedTuple):
    exponents: np.ndarray
    errors: np.ndarray


def _mean_rates(growth: np.ndarray, lengths: np.ndarray) -> _MeanRates:
    """From the growth by member, window and tangent. A short run of a map has windows of length 0."""
    exponents = growth.sum(axis=1) / lengths.sum()
    windows = np.count_nonzero(lengths)
    with np.errstate(invalid="ignore", divide="ignore"):
        scatter = np.square(growth - exponents[:, None] * lengths[:, None]).sum(axis=1)
        growth_errors = np.sqrt(scatter * windows / (windows - 1))
        errors = np.maximum(growth_errors, _LEAST_GROWTH_ERROR) / lengths.sum()
    errors[exponents == -np.inf] = 0
    return _MeanRates(exponents=exponents, errors=errors)


def _is_drifting(records: WindowRecords) -> np.ndarray:
    """Whether a logarithm's range moved one way, up or down, from the first half of the windows to the second."""
    half = WINDOWS // 2
    early_top = records.highest[:, :half].max(axis=1)
    late_top = records.highest[:, half:].max(axis=1)
    early_bottom = records.lowest[:, :half].min(axis=1)
    late_bottom = records.lowest[:, half:].min(axis=1)

    width = np.minimum(early_top - early_bottom, late_top - late_bottom)
    least = np.clip(_DRIFT_SHARE * width, _LEAST_DRIFT, _SURE_DRIFT)
    rise = late_top - early_top
    return (np.abs(rise) > least) & (np.sign(rise) * (late_bottom - early_bottom) > least)
