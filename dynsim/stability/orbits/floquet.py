"""Floquet multipliers of every member of an ensemble."""

import math
from typing import NamedTuple, Unpack

import numpy as np
import xarray as xr

from dynsim.core.checks import real_number, transient_length, whole_number
from dynsim.core.ensemble import Ensemble, MembersLike
from dynsim.core.errors import DynsimError
from dynsim.core.messages import Message, option
from dynsim.core.model import Model
from dynsim.core.section import Section
from dynsim.core.status import Status
from dynsim.core.system import System
from dynsim.core.tracing.traits import check_members
from dynsim.core.verbs import verb
from dynsim.engine.equations import Equations
from dynsim.engine.job import Member
from dynsim.engine.observers import Final
from dynsim.engine.progress import Advance
from dynsim.engine.scheduler import Task
from dynsim.engine.settings import BulkOptions, Settings
from dynsim.engine.sources import EnsembleSource
from dynsim.numerics.multipliers import DOUBTFUL, graded_log_eigenvalues, margin, multipliers_from
from dynsim.runs.run import run_whole
from dynsim.runs.work import STATUS, Call, ChunkResult, Column, Work
from dynsim.simulation.simulate import DEFAULT_MAX_STEPS
from dynsim.stability.orbits.guesses import SectionReturns, section_for, whole_periods
from dynsim.stability.orbits.single_shooting import ShootingResult, SingleShooting
from dynsim.stability.variational.frames import switches
from dynsim.stability.variational.propagator import require_float64

_RTOL = 1e-10
"""The default. It leaves the multipliers' error far below the margin within which they count as neutral."""
_STEPS_PER_CROSSING = 20_000
"""The default budget. It limits what a member costs that never comes back."""
_NOISE_PER_RTOL = 3
"""The least relative error that is assumed of a smooth model's multipliers, as a multiple of `rtol`."""
_SHIFT_OFF_JUMP = 0.0618
"""The share of a period by which a start is moved on, since a section or a round number often lies on a jump itself.
It is no simple fraction, lest it lead to another."""
_SMALLEST_CHUNK = 256
"""Members. Each round of Newton's method has a fixed cost, which they share."""
_LARGEST_CHUNK = 2**15
"""Members. Newton's method keeps several matrices for each."""
_NAMES = ("multipliers", "log_multipliers", "multiplier", "period", "stable", "unstable", "trivial_error")
"""The result's own variables and dimensions, which no axis of the members may be called."""


@verb
def floquet(
    model: Model,
    members: MembersLike,
    period: float | None = None,
    *,
    section: Section | None = None,
    crossings: int = 1,
    transient: float = 0.0,
    **options: Unpack[BulkOptions],
) -> xr.Dataset:
    """The periodic orbit near each member's start, stable or not, and its Floquet multipliers.

    Args:
        model: A flow, forced or not, or a map.
        members: The starts and parameters: a dict for one member, or a grid, points or a sample.
        period: The rough period of the orbits, in place of `section` and `crossings`.
        section: Where an unforced flow's returns are counted. By default at the maxima of its first state.
        crossings: After how many forcing periods, iterates of a map, or returns to `section` the orbit closes.
        transient: A time that first lets each start approach a stable orbit.
        rtol: The relative error allowed in a step: 1e-10.
        precision: Only 'float64', which Newton's method needs.
        **options: The shared options.

    Returns:
        A Dataset over the members' dimensions. `multipliers` and `log_multipliers` have the further dimension
        `multiplier`, largest modulus first and without an unforced flow's trivial one. `state`, a point of the
        orbit, has the dimension `variable`. The others are `period`, `stable` and `unstable` (a neutral orbit is
        neither), `trivial_error` (how far the trivial multiplier came out from 1) and `status`. A member whose
        orbit did not close is undecided, and its numbers are NaN.

    Example:
        The multipliers of the Hénon map's fixed point have the product -b.

        >>> members = ds.grid({"b": [0.2, 0.3], "x": 0.6, "y": 0.2})
        >>> result = ds.floquet(ds.models.henon, members)
        >>> result.multipliers.prod("multiplier").real.values.round(6).tolist()
        [-0.2, -0.3]
        >>> result.unstable.values.tolist()
        [True, True]
    """
    ensemble = Ensemble(model, members)
    ensemble.reserve(*_NAMES)
    system = ensemble.system
    crossings = whole_number(crossings, option("crossings"))
    settings = Settings.of(
        "floquet", system, options, max_steps=_STEPS_PER_CROSSING * crossings, rtol=_RTOL, known=BulkOptions
    )
    require_float64(settings)
    period = _checked_period(period, section, crossings)
    transient = transient_length(transient)
    check_members(ensemble)

    guesser = _Guesser(ensemble, settings, section_for(system, section), options.get("max_steps") or DEFAULT_MAX_STEPS)
    noise = math.sqrt(settings.rtol) if switches(model) else _NOISE_PER_RTOL * settings.rtol

    def compute(members: range, advance: Advance) -> ChunkResult:
        guesses = guesser.guesses(EnsembleSource(ensemble, members).members(), period, crossings, transient)
        shooting = SingleShooting(ensemble.model, settings, ensemble.shared_params, guesses.members, guesses.periods)
        orbits = shooting.closed()
        status = np.where(guesses.status == Status.OK, orbits.status, guesses.status).astype(np.int8)
        arrays = _arrays(system, orbits._replace(status=status), noise)
        advance(len(members))
        return ChunkResult(arrays=arrays, choice=orbits.choice)

    call = Call(
        verb="floquet",
        ensemble=ensemble,
        settings=settings,
        arguments={"period": period, "section": section, "crossings": crossings, "transient": transient},
        fewest=_SMALLEST_CHUNK,
        most=_LARGEST_CHUNK,
    )
    return run_whole(
        call,
        options,
        Work(label="Closing orbits", columns=_columns(system), compute=compute),
        xr.Dataset(coords={"variable": list(system.states)}, attrs={"transient": transient}),
        Message("no periodic orbit was closed: start nearer to one, or let a ", option("transient"), " pass"),
    )


def _checked_period(period: float | None, section: Section | None, crossings: int) -> float | None:
    if period is None:
        return None
    if section is not None or crossings > 1:
        raise DynsimError(
            option("period") + " already says where the orbit closes.",
            remedy=Message("Leave out ", option("section"), " and ", option("crossings"), "."),
        )
    return real_number(period, option("period"), positive=True)


def _columns(system: System) -> dict[str, Column]:
    multipliers = Column(complex, {"multiplier": system.size - system.is_autonomous_flow})
    return {
        "multipliers": multipliers,
        "log_multipliers": multipliers,
        "state": Column(float, {"variable": system.size}),
        "period": Column(float),
        "stable": Column(bool),
        "unstable": Column(bool),
        "trivial_error": Column(float),
        "status": STATUS,
    }


def _arrays(system: System, orbits: ShootingResult, noise: float) -> dict[str, np.ndarray]:
    """The values of the `_columns`. `noise` is the least relative error of a multiplier."""
    is_closed = orbits.status == Status.OK
    rows = slice(None) if is_closed.all() else is_closed  # a slice copies nothing
    logs = np.full(orbits.growth.shape, complex(np.nan, np.nan))
    logs[rows] = graded_log_eigenvalues(orbits.growth[rows], orbits.mixing[rows])
    states = np.full(orbits.z.shape, np.nan)
    states[rows] = system.to_values(system.wrapped(orbits.z[rows]))
    errors = np.where(is_closed, orbits.trivial_error, np.nan)

    leading = logs.real[:, :1].max(axis=1, initial=-np.inf)
    has_verdict = errors < DOUBTFUL
    margins = margin(np.maximum(errors, noise))
    return {
        "multipliers": multipliers_from(logs),
        "log_multipliers": logs,
        "state": states,
        "period": np.where(is_closed, orbits.period, np.nan),
        "stable": has_verdict & (leading < -margins),
        "unstable": has_verdict & (leading > margins),
        "trivial_error": errors,
        "status": orbits.status,
    }


class _Guesses(NamedTuple):
    """Members' starts for Newton's method."""

    members: Member
    periods: np.ndarray
    """A member without a guess has the period 0."""
    status: np.ndarray


class _Guesser:
    """Takes members through their transient, within `budget` steps, and finds their periods."""

    def __init__(self, ensemble: Ensemble, settings: Settings, section: Section | None, budget: float) -> None:
        self.ensemble = ensemble
        system = ensemble.system
        params = ensemble.shared_params
        self.returns = SectionReturns(
            system=system,
            settings=settings.with_steps(budget),
            params=params,
            section=section,
            patience=settings.max_steps,
        )
        self.task = Task(equations=Equations(system), observer=Final(), settings=self.returns.settings, params=params)

    def guesses(self, members: Member, period: float | None, crossings: int, transient: float) -> _Guesses:
        system = self.ensemble.system
        count = len(np.asarray(members.t))
        status = np.full(count, Status.OK.value)
        if not system.is_autonomous_flow:
            forcing = self.ensemble.forcing_periods(members.params, count)
            periods = crossings * forcing if period is None else whole_periods(system, period, forcing)
            waits = np.ceil(transient / forcing) * forcing
        elif period is None:
            returns = self.returns.of(members, crossings + 1, transient)
            status = returns.status
            members = members._replace(z=np.where(status[:, None] == Status.OK, returns.z[:, 0], members.z))
            periods = np.nan_to_num(returns.times[:, -1] - returns.times[:, 0])
            waits = np.zeros(count)
        else:
            periods = np.full(count, period)
            waits = np.full(count, transient)

        if system.is_autonomous_flow and switches(self.ensemble.model):
            waits = waits + _SHIFT_OFF_JUMP * periods
        if waits.any():
            reports, _, _ = self.task.collect(members._replace(own=waits))
            members = members._replace(z=reports["z"])
            status = np.where(status == Status.OK, reports["status"], status)
        return _Guesses(members=members, periods=np.where(status == Status.OK, periods, 0), status=status)
