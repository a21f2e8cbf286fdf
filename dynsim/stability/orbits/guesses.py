"""Guesses at periodic orbits, from where members come back to a section."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dynsim.core.errors import DynsimError
from dynsim.core.messages import option
from dynsim.core.section import Section, surface_of
from dynsim.core.status import Status
from dynsim.core.system import System
from dynsim.engine.equations import Equations
from dynsim.engine.job import Member, Observer
from dynsim.engine.observers import Strobe
from dynsim.engine.scheduler import Task
from dynsim.engine.settings import Settings
from dynsim.simulation.crossings import Crossings

_PERIOD_SLACK = 0.1
"""In forcing periods: how far a given period may lie from a whole multiple, as when it was typed with few digits."""


def section_for(system: System, section: Section | None) -> Section | None:
    """The section that an unforced flow's returns are counted on: by default the maxima of its first state."""
    if not system.is_autonomous_flow:
        if section is not None:
            what = "iterates" if system.is_map else "forcing periods"
            raise DynsimError(
                f"The orbits of model '{system.name}' are counted in {what}.",
                remedy="Leave " + option("section") + " out.",
            )
        return None
    if section is not None:
        surface_of(section, system)
        return section
    # An angle that goes round has no maxima.
    others = [name for name, turn in zip(system.states, system.turns, strict=True) if not turn]
    return Section.maxima(others[0]) if others else Section.level(system.states[0], 0.0, "both")


class ReturnPoints(NamedTuple):
    """By member and return. Those that did not come about are NaN."""

    times: np.ndarray
    z: np.ndarray
    status: np.ndarray
    """One for each member."""


@dataclass(frozen=True)
class SectionReturns:
    """Members' returns to a section, or without one their states at whole forcing periods."""

    system: System
    settings: Settings
    params: dict[str, np.ndarray]
    section: Section | None
    patience: float
    """The steps that a member may go without a crossing."""

    def of(self, members: Member, count: int, begin: float = 0.0) -> ReturnPoints:
        """Each member's first `count` returns after the time `begin`."""
        observed = {
            "begin": begin,
            "end": math.inf,
            "count": count,
            "status_at_end": Status.UNDECIDED,
            "patience": self.patience,
        }
        observer: Observer = Strobe(self.system)
        if self.section is not None:
            surface, level, direction = surface_of(self.section, self.system)
            observer = Crossings(surface)
            observed |= {"level": level, "direction": direction}
        task = Task(
            equations=Equations(self.system),
            observer=observer,
            settings=self.settings,
            params=self.params,
            observed=observed,
            slots=count,
        )

        reports, records, _ = task.collect(members)
        was_found = np.arange(count) < reports["found"][:, None]
        records = np.where(was_found[..., None], records, np.nan)
        return ReturnPoints(times=records[..., 0], z=self.system.wrapped(records[..., 1:]), status=reports["status"])


def whole_periods(system: System, period: float, forcing: np.ndarray | float) -> np.ndarray:
    """The multiple of each forcing period that `period` stands for."""
    ratios = period / np.asarray(forcing)
    multiples = np.round(ratios)
    misfits = np.asarray(forcing)[(multiples < 1) | (np.abs(ratios - multiples) > _PERIOD_SLACK)]
    if len(misfits):
        raise DynsimError(
            f"An orbit of model '{system.name}' has a whole multiple of {misfits[0]:.9g} as its period, "
            f"not {period:g}.",
            remedy="Give such a multiple, or leave out " + option("period") + ".",
        )
    return multiples * forcing
