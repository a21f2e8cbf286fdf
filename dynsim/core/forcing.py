"""The forcing periods of many members."""

import functools

import numpy as np

from dynsim.core.batches import Batched, batched, in_blocks
from dynsim.core.errors import DynsimError
from dynsim.core.members import Columns
from dynsim.core.snapshots import Snapshot
from dynsim.core.system import System


def forcing_periods(system: System, own: Columns, shared: Columns, count: int) -> np.ndarray:
    """Each member's forcing period: 1 for an unforced map, infinite for an unforced flow.

    Args:
        system: The model.
        own: The parameters that differ between the members, with a row for each.
        shared: The other parameters.
        count: The number of members.
    """
    if not isinstance(system.period, Snapshot):
        return np.full(count, system.period or system.unforced_period)
    return in_blocks(_compiled_period(system), own, shared, count)


def check_period(system: System, periods: np.ndarray) -> None:
    """Refuse forcing periods that are not positive and finite."""
    faulty = periods[~(np.isfinite(periods) & (periods > 0))]
    if len(faulty):
        raise DynsimError(
            f"The forcing period of model '{system.name}' comes out as {faulty[0]:g}.",
            remedy="Choose parameters that make it positive and finite.",
        )


@functools.lru_cache(maxsize=32)
def _compiled_period(system: System) -> Batched:
    return batched(system.forcing_period)
