"""What the members of a scan share, and the runs that take them on, each with parameters of its own."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np

from dynsim.bifurcation.scans.recurrence import Recurrence, RecurrenceCriteria, RecurrenceDetector
from dynsim.core.forcing import forcing_periods
from dynsim.core.members import Columns
from dynsim.core.model import Model
from dynsim.core.state_space import is_absent
from dynsim.core.status import Status
from dynsim.core.system import System
from dynsim.engine.equations import Equations
from dynsim.engine.job import Member
from dynsim.engine.scheduler import Task
from dynsim.engine.selection import EngineChoice
from dynsim.engine.settings import Settings
from dynsim.stability.orbits.signature import signature

SPARE_STEPS = 1000
"""What any run may take beyond its allowance, so that a short one can finish a forcing period."""
_STEP_ALLOWANCE = 4
"""A run may take this many times its budget of accepted steps, since rejected ones come on top."""
_NEVER_RARE = 1e-300
"""A share of its typical size at which a species is all but 0 as a float, so that no living one is ignored."""
_ANGLE_WEIGHT = 0.02
"""Of a flow's angles in a signature. Their moments are too rough to compare where they turn over."""


class RecurrenceReport(NamedTuple):
    """Where some members stopped, with a row for each, and what their last laps were like."""

    z: np.ndarray
    slope: np.ndarray
    status: np.ndarray
    outcome: np.ndarray
    """A `Recurrence`."""
    period: np.ndarray
    extent: np.ndarray
    """The lap's farthest distance from its anchor, in scales."""
    dying: np.ndarray
    """The species that are absent, or rare and not rising."""
    mean: np.ndarray
    square: np.ndarray
    """The mean square over the lap. Both means are of coordinates that are measured from the origin."""
    window: np.ndarray
    """The steps for which the last anchor would have waited."""
    lap_steps: np.ndarray
    choice: EngineChoice

    @property
    def repeats(self) -> np.ndarray:
        """Which members returned or stood still."""
        return (self.status == Status.OK) & (self.outcome != Recurrence.MOVING)


@dataclass(frozen=True, eq=False)
class ScanContext:
    """What the members of a scan share. Each call takes some states with the parameters of their own."""

    model: Model
    system: System
    settings: Settings
    shared: dict[str, np.ndarray]
    scales: np.ndarray
    typical_log_sizes: np.ndarray
    """For each logarithm, that of a typical population."""

    @property
    def origin(self) -> np.ndarray:
        return self.settings.origin_of(self.system)

    @property
    def sizes(self) -> np.ndarray:
        """A length for each state in ordinary values."""
        return np.where(self.system.logarithmic, np.exp(self.typical_log_sizes), self.scales)

    def remoteness(self, z: np.ndarray) -> np.ndarray:
        """How far each state's plain coordinates are from the origin at most, in scales."""
        return np.abs((z - self.origin) / self.scales).max(axis=1, where=self.system.plain, initial=0)

    def signature(self, middle: np.ndarray, spread: np.ndarray, missing: np.ndarray) -> np.ndarray:
        """That of some attractors, from coordinates that are measured from the origin."""
        is_damped = (np.array(self.system.turns) > 0) & (not self.system.is_map)
        weights = np.where(is_damped, _ANGLE_WEIGHT, 1)

        def scaled(moment: np.ndarray) -> np.ndarray:
            return np.where(missing, 0, moment) / self.scales * weights

        return signature(scaled(middle), scaled(spread), missing)

    def lap_signature(self, report: RecurrenceReport) -> np.ndarray:
        """From each coordinate's mean and standard deviation over a lap, whatever its phase."""
        deviation = np.sqrt(np.maximum(report.square - report.mean**2, 0))
        return self.signature(report.mean, deviation, report.dying)

    def forcing_periods(self, params: Columns, count: int) -> np.ndarray:
        return forcing_periods(self.system, params, self.shared, count)

    def members(self, z: np.ndarray, params: Columns) -> Member:
        return Member(t=np.zeros(len(z)), z=z, params=params)

    def moved_on(self, z: np.ndarray, params: Columns, steps: int) -> RecurrenceReport:
        """Where the members are after about so many steps."""
        never = RecurrenceCriteria(tolerance=0.0, window=np.inf, miss=np.inf, budget=steps)
        return self.run_to_recurrence(z, params, never)

    def run_to_recurrence(
        self, z: np.ndarray, params: Columns, criteria: RecurrenceCriteria, *, rarity: float = _NEVER_RARE
    ) -> RecurrenceReport:
        """Run until each member repeats itself, stands still, or has used its budget.

        Args:
            z: The members' coordinates.
            params: Their own parameters.
            criteria: For all members, or with an entry for each.
            rarity: A species below this share of its typical size is ignored while it falls.
        """
        system = self.system
        observed = {
            "weights": 1 / self.scales,
            "rare": self.typical_log_sizes + np.log(rarity),
            "escape": system.escape_sizes(self.scales),
        }
        task = Task(
            equations=Equations(system),
            observer=RecurrenceDetector(system),
            settings=self.settings.with_steps(_STEP_ALLOWANCE * float(np.max(criteria.budget)) + SPARE_STEPS),
            params=self.shared,
            observed=observed,
        )
        own = RecurrenceCriteria._make(np.broadcast_to(values, len(z)) for values in criteria)
        reports, _, choice = task.collect(self.members(z, params)._replace(own=own))
        return RecurrenceReport(
            z=reports["z"],
            slope=reports["slope"],
            status=reports["status"],
            outcome=reports["outcome"],
            period=reports["period"],
            extent=reports["extent"],
            dying=(reports["dying"] > 0) | is_absent(reports["z"]),
            mean=reports["mean"],
            square=reports["square"],
            window=reports["window"],
            lap_steps=reports["lap_steps"],
            choice=choice,
        )


def rows_of(columns: Columns, chosen: np.ndarray) -> Columns:
    """The parameters of some of the members."""
    return jax.tree.map(lambda values: values[chosen], columns)


def blocks_of(rows: np.ndarray, size: int) -> Iterator[np.ndarray]:
    """The rows, at most `size` at a time."""
    for first in range(0, len(rows), size):
        yield rows[first : first + size]
