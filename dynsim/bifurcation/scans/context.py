"""Members with parameters of their own, the lengths that they share, and what is known of their fates."""

from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import numpy as np

from dynsim.bifurcation.scans.recurrence import RecurrenceCriteria, RecurrenceDetector
from dynsim.core.ensemble import forcing_periods
from dynsim.core.members import Columns
from dynsim.core.model import Model
from dynsim.core.status import Status
from dynsim.core.system import System, is_absent
from dynsim.engine.equations import Equations
from dynsim.engine.job import Member
from dynsim.engine.scheduler import Task
from dynsim.engine.selection import EngineChoice
from dynsim.engine.settings import Settings

Reports = dict[str, np.ndarray]


class ScanOutcomes(NamedTuple):
    """A row for each member. `kind` indexes the kinds of attractor, and is -1 where the status is not OK."""

    z: np.ndarray
    """A state on the attractor, or the last one reached. For a forced model it belongs to t = 0."""
    kind: np.ndarray
    period: np.ndarray
    crossings: np.ndarray
    exponent: np.ndarray
    status: np.ndarray
    orbit: np.ndarray
    """Equal for the members that share one verified orbit."""
    signature: np.ndarray
    """The attractor's middle and its spread along each coordinate, and the species that it lacks."""

    @classmethod
    def unknown(cls, z: np.ndarray) -> "ScanOutcomes":
        count = len(z)
        numbers = np.full(count, np.nan), np.zeros(count, np.int32), np.full(count, np.nan)
        status = np.full(count, Status.UNDECIDED, np.int8)
        signature = np.zeros((count, 3 * z.shape[1]), np.float32)
        return cls(z.copy(), np.full(count, -1, np.int8), *numbers, status, np.arange(count), signature)

    def rows(self, chosen: np.ndarray | slice) -> "ScanOutcomes":
        return ScanOutcomes(*(values[chosen] for values in self))

    def put(self, chosen: np.ndarray | slice, others: "ScanOutcomes") -> None:
        for values, new in zip(self, others, strict=True):
            values[chosen] = new


@dataclass(eq=False)
class ScanContext:
    """What the members of a scan share. Each call takes some states with the parameters of their own."""

    model: Model
    system: System
    settings: Settings
    shared: dict[str, np.ndarray]
    scales: np.ndarray
    typical_log_sizes: np.ndarray
    """For each logarithm, that of a typical population."""
    choice: EngineChoice = field(default_factory=lambda: EngineChoice("", ""))

    @property
    def origin(self) -> np.ndarray:
        return self.settings.origin_of(self.system)

    @property
    def sizes(self) -> np.ndarray:
        """A length for each state in ordinary values."""
        return np.where(self.system.logarithmic, np.exp(self.typical_log_sizes), self.scales)

    def signature(self, middle: np.ndarray, spread: np.ndarray, missing: np.ndarray) -> np.ndarray:
        """Of attractors, from coordinates that are measured from the origin. Deep logarithms count by their ratios."""
        moments = np.where(np.tile(missing, 2), 0, np.hstack([middle, spread])) / np.tile(self.scales, 2)
        # An angle's moments are too rough to compare where it turns over.
        moments[:, np.tile(np.array(self.system.turns) > 0, 2)] *= 1 if self.system.is_map else 0.02
        return np.hstack([np.arcsinh(moments), missing])

    def forcing_periods(self, params: Columns, count: int) -> np.ndarray:
        return forcing_periods(self.system, params, self.shared, count)

    def moved_on(self, z: np.ndarray, params: Columns, steps: int) -> np.ndarray:
        """The states after about so many steps."""
        return self.observer_state(
            z, params, RecurrenceCriteria(tolerance=0.0, window=np.inf, miss=np.inf), steps, 1e-300
        )["z"]

    def members(self, z: np.ndarray, params: Columns) -> Member:
        return Member(t=np.zeros(len(z)), z=z, params=params)

    def observer_state(
        self, z: np.ndarray, params: Columns, wish: RecurrenceCriteria, budget: np.ndarray | float, rarity: float
    ) -> Reports:
        """Run until each member repeats itself. A species below `rarity` times its typical size may be ignored."""
        system = self.system
        escape = system.escape_sizes(self.scales)
        observed = {
            "weights": 1 / self.scales,
            "rare": self.typical_log_sizes + np.log(rarity),
            "escape": escape,
        }
        # Rejected steps, and those that finish a forcing period, come on top.
        task = Task(
            equations=Equations(system),
            observer=RecurrenceDetector(system),
            settings=self.settings.with_steps(4 * float(np.max(budget)) + 1000),
            params=self.shared,
            observed=observed,
        )
        own = RecurrenceCriteria(*(np.broadcast_to(values, len(z)) for values in wish._replace(budget=budget)))
        reports, _, self.choice = task.collect(self.members(z, params)._replace(own=own))
        reports["dying"] = (reports["dying"] > 0) | is_absent(reports["z"])
        return reports


def rows_of(columns: Columns, chosen: np.ndarray) -> Columns:
    return jax.tree.map(lambda values: values[chosen], columns)
