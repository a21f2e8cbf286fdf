"""Taking one trajectory up through a parameter's values and down again, which shows hysteresis."""

import numpy as np

from dynsim.bifurcation.scans.cells import Cells
from dynsim.bifurcation.scans.context import RecurrenceReport, ScanContext, rows_of
from dynsim.bifurcation.scans.recurrence import RecurrenceCriteria
from dynsim.bifurcation.scans.settling import FIRST_WINDOW, SettledMembers, least_tolerance, settle
from dynsim.core.state_space import is_present
from dynsim.core.status import Status
from dynsim.engine.progress import Advance

DIRECTIONS = ("up", "down")
_STEPS = 8192
"""The most at one value. The values come one after another, so what is slower settles afterwards, all at once."""
_KICK = 1e-4
"""In scales: the nudge at each value. A lost species comes back at this share of its typical size."""
_TOLERANCE = _KICK / 100
"""For a return. It is well below the kick, so that a member which is slowly leaving does not seem to have settled."""
_RARITY = 1e-6
"""The share of its typical size below which a falling species counts as lost."""


def swept(cells: Cells, axis: np.ndarray, advance: Advance) -> SettledMembers:
    """Where the sweep ends at each of the values `axis`: one member for the way up, and one for the way down.

    A small kick at each value takes it off an attractor that has lost its stability, and brings back lost species.
    """
    context = cells.context
    starts, params = cells.take(np.arange(len(axis)))
    start = starts[:1]
    criteria = RecurrenceCriteria(
        tolerance=max(_TOLERANCE, least_tolerance(context)),
        window=FIRST_WINDOW,
        miss=np.inf,
        budget=min(_STEPS, context.settings.max_steps),
    )
    generator = np.random.default_rng(0)
    rising = np.argsort(axis)

    ends = np.empty((len(axis), len(DIRECTIONS), context.system.size))
    z = start
    for direction, order in enumerate([rising, rising[::-1]]):
        for index in order:
            report = context.run_to_recurrence(z, rows_of(params, np.array([index])), criteria, rarity=_RARITY)
            is_ok = report.status.item() == Status.OK
            ends[index, direction] = report.z if is_ok else z
            kicked = _kicked(context, report, start, generator)
            z = kicked if is_ok else start
            # Half of the values count on the way up, and the others on the way down.
            advance(int(index % 2 != direction))

    values = np.repeat(np.arange(len(axis)), len(DIRECTIONS))
    return settle(context, ends.reshape(len(values), -1), rows_of(params, values), values)


def _kicked(
    context: ScanContext, report: RecurrenceReport, start: np.ndarray, generator: np.random.Generator
) -> np.ndarray:
    size = _KICK * context.scales
    kicked = report.z + size * generator.uniform(-1, 1, report.z.shape)
    # A state that is 0, or on its way there, stays on its side.
    is_near_zero = context.system.plain & (np.abs(report.z) < size)
    kicked = np.where(is_near_zero, np.copysign(kicked, start), kicked)
    return np.where(report.dying & is_present(start), context.typical_log_sizes + np.log(_KICK), kicked)
