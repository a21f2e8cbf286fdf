"""Guesses at periodic orbits, from where members come back to a section."""

import math
from dataclasses import dataclass

import numpy as np

from dynsim.core.errors import DynsimError
from dynsim.core.section import Section, surface_of
from dynsim.core.status import Status
from dynsim.core.system import System
from dynsim.engine.equations import Equations
from dynsim.engine.job import Member
from dynsim.engine.observers import Strobe
from dynsim.engine.scheduler import Task
from dynsim.engine.settings import Settings
from dynsim.simulation.crossings import Crossings


def section_for(system: System, section: Section | None) -> Section | None:
    """The section that an unforced flow's laps are counted on: by default the maxima of its first state."""
    if not system.is_autonomous_flow:
        if section is not None:
            what = "iterates" if system.is_map else "forcing periods"
            raise DynsimError(f"The orbits of model '{system.name}' are counted in {what}. Leave `section` out.")
        return None
    if section is not None:
        surface_of(section, system)
        return section
    # An angle that goes round has no maxima.
    others = [name for name, turn in zip(system.states, system.turns, strict=True) if not turn]
    return Section.maxima(others[0]) if others else Section.level(system.states[0], 0.0, "both")


@dataclass(frozen=True)
class SectionReturns:
    """Members' returns to a section, or without one their states at whole forcing periods."""

    system: System
    settings: Settings
    params: dict[str, np.ndarray]
    section: Section | None
    patience: float
    """The steps that a member may go without a crossing."""

    def of(self, members: Member, count: int, begin: float = 0.0) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The times and states of `count` returns after the time `begin`, NaN where missing, and the statuses."""
        observed = {"begin": begin, "end": math.inf, "count": count, "status_at_end": Status.UNDECIDED}
        observed["patience"] = self.patience
        if self.section is None:
            task = Task(
                equations=Equations(self.system),
                observer=Strobe(self.system),
                settings=self.settings,
                params=self.params,
                observed=observed,
                slots=count,
            )
        else:
            surface, observed["level"], observed["direction"] = surface_of(self.section, self.system)
            task = Task(
                equations=Equations(self.system),
                observer=Crossings(surface),
                settings=self.settings,
                params=self.params,
                observed=observed,
                slots=count,
            )
        reports, records, _ = task.collect(members)
        records = np.where((np.arange(count) < reports["found"][:, None])[..., None], records, np.nan)
        return records[..., 0], self.system.wrapped(records[..., 1:]), reports["status"]


def whole_periods(system: System, period: float, forcing: np.ndarray | float) -> np.ndarray:
    """The multiple of each forcing period that `period` stands for."""
    laps = np.round(period / np.asarray(forcing))
    for misfit in np.asarray(forcing)[(laps < 1) | (np.abs(period / forcing - laps) > 0.1)][:1]:
        raise DynsimError(
            f"An orbit of model '{system.name}' has a whole multiple of {misfit:.9g} as its period, not {period:g}. "
            "Give such a multiple, or leave out `period`."
        )
    return laps * forcing
