"""Members joined to a model: checked against its names, and turned into starts and parameters."""

import copy
import functools
import math
import os
from collections.abc import Iterator, Mapping

import numpy as np

from dynsim.core.axes import Even
from dynsim.core.batches import BLOCK, Batched, batched, in_blocks
from dynsim.core.charts import chart_function
from dynsim.core.declarations import Chart
from dynsim.core.errors import DynsimError, no_such
from dynsim.core.forcing import check_period, forcing_periods
from dynsim.core.members import Columns, Grid, Members, as_members, points
from dynsim.core.model import Model, require_model
from dynsim.core.snapshots import Snapshot
from dynsim.core.states import require_every_state
from dynsim.core.system import System
from dynsim.core.tracing.inspection import traced
from dynsim.core.tracing.probes import Span
from dynsim.core.tracing.rarity import warn_of_lost_growth
from dynsim.core.tracing.zeros import (
    FOR_EVER,
    Purpose,
    at_equilibrium,
    sign_keeping,
    warn_of_held_zeros,
    with_signs_kept,
)

MembersLike = Members | Mapping[str, float | np.ndarray] | str | os.PathLike[str]

_RESULT_NAMES = ("time", "variable", "crossing", "member", "state", "status", "found", "labels")
"""The names of variables and dimensions that results have in common."""
_PROBED_MEMBERS = 1024
"""The members from whose starts the equations are probed for states that keep their sign. They fit in one block."""
_MOST_CHARTED = 2**26
"""The members whose starts are worth computing before the size of the result has been checked."""
_MEMBERS_AT_ONCE = 8 * BLOCK
"""The members generated together in a pass over all of them: whole blocks, and few enough to take little memory."""
_MOST_DRAWN_FROM = 2**62
"""NumPy draws indices as 64-bit integers, and a grid can have more members than those can count."""


class Ensemble:
    """A model with its members.

    Attributes:
        model: The model, with the parameter values that all members share.
        system: Its equations.
        members: The description from which each member is generated.
        chart: The grid's chart, or `None` if the members give the states themselves.
        axes: The members' names that are not parameters. A chart reads them as its coordinates.
        varying: The names whose values differ between members.
        varying_params: Those of them that are parameters.
        fixed: The values of the members' other names.
        shared_params: The values of all parameters that do not vary.
        sizes: The result's dimensions, with their lengths.
        shape: Those lengths.
        count: The number of members.
    """

    def __init__(self, model: Model, members: MembersLike) -> None:
        self.members = members_for(model, members)
        self.system = System.of(require_model(model))
        given = self.members.given
        self.chart = self.members.chart if isinstance(self.members, Grid) else None
        self.axes = tuple(name for name in given if name not in model.params)
        self._check_names(model)

        self.varying = self.members.varying({name: np.ndim(value) for name, value in model.params.items()})
        self._check_shapes(model)
        self.reserve(*_RESULT_NAMES)
        self.sizes = self.members.sizes(self.varying)
        self.shape = tuple(self.sizes.values())
        self.count = math.prod(self.shape)

        self.varying_params = [name for name in self.varying if name in model.params]
        self.fixed = {name: np.asarray(value) for name, value in given.items() if name not in self.varying}
        self.model = model.with_params(**{name: value for name, value in self.fixed.items() if name in model.params})
        self.shared_params = {
            name: np.asarray(value) for name, value in self.model.params.items() if name not in self.varying
        }
        traced(self.model)  # refuses a faulty function

    def reserve(self, *names: str) -> None:
        """Refuse members that vary a name which the result needs for itself."""
        for name in self.varying:
            if name in names:
                raise DynsimError(f"Results use the name '{name}' themselves, so it cannot vary.", remedy="Rename it.")

    def forcing_periods(self, params: Columns, count: int) -> np.ndarray:
        """The forcing period of `count` members, whose varying parameters are `params`."""
        return forcing_periods(self.system, params, self.shared_params, count)

    def take(self, indices: np.ndarray) -> tuple[np.ndarray, Columns]:
        """The starts, in ordinary values, and the varying parameters of the members at `indices`."""
        columns = self.members.columns(self.varying, indices)
        params = {name: columns[name] for name in self.varying_params}
        if self.chart is not None:
            return self.charted(columns, len(indices)), params
        values = self.fixed | columns
        starts = np.stack([np.broadcast_to(values[name], len(indices)) for name in self.system.states], axis=1)
        return starts, params

    def charted(self, columns: Columns, count: int) -> np.ndarray:
        """The chart's states at `count` rows of the varying names' values."""
        assert self.chart is not None
        compiled = _compiled_chart(Snapshot.of(self.chart), self.axes, self.system)
        return in_blocks(compiled, columns, self.shared_params | self.fixed, count)

    def check_starts(self, span: Span = FOR_EVER) -> None:
        """Refuse starts and forcing periods that cannot be integrated over the times `span`."""
        warn_of_lost_growth(self.model)
        may_hold_zeros = False
        if self.chart is None:
            least = {name: self.members.given[name].min() for name in self.model.positive}
            for name, value in least.items():
                if value < 0:
                    raise _bad_start(f"A start has {name} = {value:g}", name, value)
            may_hold_zeros = 0 in least.values() and not self.system.per_capita

        if may_hold_zeros or self.chart is not None or callable(self.model.period):
            self._check_each_member(span)

    def keeping_signs(self, span: Span = FOR_EVER, purpose: Purpose = "attractors") -> "Ensemble":
        """The ensemble with a model whose states cannot be taken through 0 where its equations forbid it.

        Such states become logarithms where the `purpose` allows. Otherwise they only lose their absolute tolerance.
        """
        starts, params = self.take(self.some(_PROBED_MEMBERS))
        kept = sign_keeping(self.model, starts, params, span)
        if not kept.any():
            return self

        # A start exactly on an unstable equilibrium stays there, but its logarithm is rounded and would not.
        first_time, _ = span
        would_drift = at_equilibrium(self.model, starts, params, first_time) & starts[:, kept].any(axis=1)
        if purpose == "trajectories" and would_drift.any():
            purpose = "tangents"
        return self.with_model(with_signs_kept(self.model, kept, self.least_starts(), purpose))

    def with_model(self, model: Model) -> "Ensemble":
        """The same members with a model that differs only in how it is integrated."""
        other = copy.copy(self)
        other.model = model
        other.system = System.of(model)
        return other

    def some(self, count: int) -> np.ndarray:
        """The indices of at most `count` members, always the same."""
        generator = np.random.default_rng(0)
        return generator.choice(min(self.count, _MOST_DRAWN_FROM), min(self.count, count), replace=False)

    def least_starts(self) -> np.ndarray:
        """A lower bound on each state's starts."""
        if self.chart is None:
            return np.array([self.members.given[name].min() for name in self.system.states])
        if self.count > _MOST_CHARTED:
            return np.full(self.system.size, -np.inf)
        return np.min([starts.min(axis=0) for starts, _ in map(self.take, self.blocks())], axis=0)

    def blocks(self) -> Iterator[np.ndarray]:
        """All members' indices, a few at a time."""
        for first in range(0, self.count, _MEMBERS_AT_ONCE):
            yield np.arange(first, min(first + _MEMBERS_AT_ONCE, self.count))

    def coordinates(self) -> dict[str, tuple[str, np.ndarray]]:
        """The varying values, as coordinates of a result."""
        if isinstance(self.members, Grid):
            return {name: (name, np.array(self.axis(name))) for name in self.varying}
        return {name: ("member", values) for name, values in self.member_coordinates(np.arange(self.count)).items()}

    def axis(self, name: str) -> np.ndarray | Even:
        """The coordinate along one of a grid's dimensions. An array parameter's values are numbered."""
        values = self.members.given[name]
        return values if values.ndim == 1 else np.arange(len(values))

    def member_coordinates(self, indices: np.ndarray) -> Columns:
        """The coordinates that have a value for each member, which a grid does without."""
        if isinstance(self.members, Grid):
            return {}
        columns = self.members.columns(self.varying, indices)
        return {name: values for name, values in columns.items() if values.ndim == 1}

    @property
    def coordinate_bytes(self) -> int:
        """The memory that `coordinates` takes: a column for each varying name, and two more while they are made."""
        if isinstance(self.members, Grid):
            return 0
        return np.dtype(float).itemsize * self.count * (len(self.varying) + 2)

    def _check_each_member(self, span: Span) -> None:
        """The checks for which the members must be generated."""
        logarithmic = np.array(self.system.logarithmic)
        with_zeros = np.zeros(0, int)
        for indices in self.blocks():
            starts, params = self.take(indices)
            faults = np.argwhere(~np.isfinite(starts) | (logarithmic & (starts < 0)))
            if len(faults):
                row, column = faults[0]
                raise self._bad_member(indices[row], self.system.states[column], starts[row, column])
            if callable(self.model.period):
                check_period(self.system, self.forcing_periods(params, len(indices)))

            with_zeros = np.append(with_zeros, indices[(logarithmic & (starts == 0)).any(axis=1)])
            if len(with_zeros) > BLOCK:
                with_zeros = np.random.default_rng(0).choice(with_zeros, BLOCK, replace=False)

        if len(with_zeros):
            starts, params = self.take(with_zeros)
            warn_of_held_zeros(self.model, starts, params, span)

    def _bad_member(self, index: int, name: str, value: float) -> DynsimError:
        if self.chart is None:
            return _bad_start(f"A start has {name} = {value:g}", name, value)
        columns = self.members.columns(self.varying, np.array([index]))
        place = ", ".join(f"{axis} = {values[0]}" for axis, values in columns.items())
        return _bad_start(f"The chart gives {name} = {value:g} at {place}", name, value)

    def _check_names(self, model: Model) -> None:
        if self.chart is not None:
            return
        known = [*model.states, *model.params]
        for name in self.members.given:
            if name not in known:
                raise no_such(self.system.owner, "state or parameter", name, known)
        require_every_state(self.system, self.members.given)

    def _check_shapes(self, model: Model) -> None:
        for name, values in self.members.given.items():
            expected = np.shape(model.params.get(name, 0.0))
            shape_of_one = values.shape[1:] if name in self.varying else values.shape
            if shape_of_one != expected:
                each = f"of shape {expected}" if expected else "a number"
                raise DynsimError(
                    f"'{name}' has shape {values.shape}.",
                    remedy=f"Give one value, {each}, or a sequence of such values.",
                )


def members_for(model: Model, members: MembersLike) -> Members:
    """`members`, with a path or a DataFrame taken as one member for each row."""
    is_table = isinstance(members, str | os.PathLike) or hasattr(members, "itertuples")
    if not is_table:
        return as_members(members)
    from dynsim.core.tables.members import member_columns  # pandas is slow to import

    return points(member_columns(require_model(model), members))


def _bad_start(finding: str, name: str, value: float) -> DynsimError:
    """The error for a start that is negative or not finite. `finding` begins its sentence."""
    if np.isfinite(value):
        return DynsimError(
            f"{finding}, but '{name}' is a positive state.",
            remedy="Keep it at 0 or above, or leave it out of `positive`.",
        )
    return DynsimError(f"{finding}.", remedy="Keep the axes where the chart is finite.")


@functools.lru_cache(maxsize=32)
def _compiled_chart(chart: Snapshot[Chart], axes: tuple[str, ...], system: System) -> Batched:
    return batched(chart_function(chart, axes, system))
