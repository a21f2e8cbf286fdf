"""Following pilot trajectories, and sorting them into guesses, runaways and those that still move."""

import itertools
from typing import NamedTuple

import numpy as np

from dynsim.core.state_space import is_present
from dynsim.engine.job import Member
from dynsim.engine.settings import Settings
from dynsim.multistability.finding.candidates import Candidate, candidates, is_heteroclinic
from dynsim.multistability.finding.escapes import Escape
from dynsim.multistability.finding.runaways import FAR, RunawayTest
from dynsim.multistability.finding.variety import most_varied
from dynsim.stability.orbits.recurrence import Path, paths
from dynsim.stability.variational.propagator import Propagator

_STEPS_PER_POINT = 2
"""A flow's path has a point for every so many steps of the wait before it."""
_STEPS_PER_FORCED_POINT = 32
"""The same for a map or a forced flow, whose points are whole periods."""
_SHORTEST_PATH = 32
"""In points: enough to show a short period several times."""
_LONGEST_PATH = 2**16
"""In points. It leaves room for eight pilots."""
_MOST_PATH_POINTS = 2**19
"""Of all pilots together, which bounds their memory."""
_STEP_ALLOWANCE = 4
"""A pilot may take this many times the steps of its wait, for the path itself and for rejected steps."""
_SPARE_STEPS = 1000
"""On top of those, so that a short run can finish its forcing periods."""
_AT_REST = 1e-7
"""In scales. A path that stays this near to its end has stopped moving."""
_RUNAWAY_STEPS = 2**20
"""What the test for runaways may cost in a round, in steps of the suspects' waits."""
_FEWEST_SUSPECTS = 64
"""So many are tested whatever that costs."""
_BLOWN_UP = 1e20
"""A pilot that gets this far, in scales, is about to diverge in the ordinary way."""


class PilotFindings(NamedTuple):
    """What a round of pilot trajectories has shown."""

    candidates: list[Candidate]
    """Each pilot's best guess before any pilot's second best."""
    unsettled: np.ndarray
    """The ends of those that still move, in the order in which to examine them."""
    are_heteroclinic: bool
    """Whether some approach a heteroclinic cycle."""
    escape: Escape
    """With what the runaways have taught: the sizes from which other members need not be followed either."""


def follow_pilots(
    propagator: Propagator, settings: Settings, runaways: RunawayTest, escape: Escape, starts: np.ndarray, steps: int
) -> PilotFindings:
    """Follow as many of the starts as memory allows.

    Args:
        propagator: The model, in the scales of the starts.
        settings: For the pilots' runs.
        runaways: The test for those that may be leaving for infinity.
        escape: The sizes that are known to mean divergence.
        starts: Coordinates, one start in each row.
        steps: The wait before each path is recorded.
    """
    system = propagator.system
    steps_per_point = _STEPS_PER_POINT if system.is_autonomous_flow else _STEPS_PER_FORCED_POINT
    length = int(np.clip(steps // steps_per_point, _SHORTEST_PATH, _LONGEST_PATH))
    starts = starts[: _MOST_PATH_POINTS // length]
    settings = settings.with_steps(_STEP_ALLOWANCE * steps + _SPARE_STEPS)
    followed = paths(system, settings, propagator.params, starts, steps, length)

    runs_away = np.zeros(len(starts), bool)
    suspects = np.flatnonzero([_may_run_away(runaways, path) for path in followed])
    if len(suspects) and not system.is_map:
        suspects = suspects[: max(_FEWEST_SUSPECTS, _RUNAWAY_STEPS // steps)]
        tested = runaways.of(Member(t=np.zeros(len(suspects)), z=starts[suspects]), 2 * steps)
        runs_away[suspects] = tested.escapes
        escape = escape.taught_by(tested)

    heteroclinic = np.array([is_heteroclinic(system, path) for path in followed], bool)
    followed = list(itertools.compress(followed, ~heteroclinic & ~runs_away))
    moving = [path for path in followed if (propagator.distance(path.z, path.z[-1:]) > _AT_REST).any()]
    return PilotFindings(
        candidates=_best_first(propagator, followed),
        unsettled=_ends_in_turn(propagator, moving),
        are_heteroclinic=bool(heteroclinic.any()),
        escape=escape,
    )


def _may_run_away(runaways: RunawayTest, path: Path) -> bool:
    if not len(path.t):
        # A forced runaway does not even finish a period.
        return True
    sizes = runaways.sizes(path.z).max(axis=1)
    peaks_late = sizes.argmax() >= len(sizes) // 2
    return bool(FAR < sizes.max() < _BLOWN_UP and peaks_late)


def _best_first(propagator: Propagator, followed: list[Path]) -> list[Candidate]:
    by_rank: dict[int, list[Candidate]] = {}
    for path in followed:
        for rank, guess in enumerate(_by_doubt(candidates(propagator, path))):
            by_rank.setdefault(rank, []).append(guess)
    return [guess for guesses in by_rank.values() for guess in _by_doubt(guesses)]


def _by_doubt(guesses: list[Candidate]) -> list[Candidate]:
    return sorted(guesses, key=lambda guess: guess.doubt)


def _ends_in_turn(propagator: Propagator, moving: list[Path]) -> np.ndarray:
    """The paths' ends: unlike ones first, and those that drift last."""
    system = propagator.system
    if not moving:
        return np.empty((0, system.size))
    drifts = []
    ranges = []
    for path in moving:
        places = system.embedded(np.where(is_present(path.z), path.z - propagator.origin, 0), propagator.scales)
        early, late = np.array_split(places, 2)
        late_mean = late.mean(axis=0)
        has_left_early_range = (early.max(axis=0) < late_mean) | (early.min(axis=0) > late_mean)
        drifts.append(has_left_early_range.any())
        ranges.append(np.append(late.min(axis=0), late.max(axis=0)))

    order = most_varied(np.array(ranges), len(moving))
    order = order[np.argsort(np.array(drifts)[order], kind="stable")]
    return np.array([moving[index].z[-1] for index in order])
