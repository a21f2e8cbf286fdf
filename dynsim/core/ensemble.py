"""Members joined to a model: checked against its names, and turned into starts and parameters."""

import copy
import functools
import math
import os
from collections.abc import Callable, Iterator, Mapping

import jax.numpy as jnp
import numpy as np
from jax import Array

from dynsim.core.axes import Even
from dynsim.core.batches import BLOCK, Batched, batched, in_blocks
from dynsim.core.checks import real_array
from dynsim.core.errors import DynsimError, no_such
from dynsim.core.members import Columns, Grid, Members, as_members, points
from dynsim.core.model import Chart, Model, require_model
from dynsim.core.params import Params, unread
from dynsim.core.snapshots import Snapshot
from dynsim.core.system import ParamValues, System, state_vector
from dynsim.core.tracing.inspection import traced
from dynsim.core.tracing.rarity import warn_of_lost_growth
from dynsim.core.tracing.zeros import (
    FOR_EVER,
    Purpose,
    Span,
    at_rest,
    sign_keeping,
    warn_of_held_zeros,
    with_signs_kept,
)

MembersLike = Members | Mapping[str, float | np.ndarray] | str | os.PathLike[str]

_RESULT_NAMES = ("time", "variable", "crossing", "member", "state", "status", "found", "labels")
_SAMPLE = 1024
_MOST_CHARTED = 2**26
"""The members whose starts are worth computing before the size of the result has been checked."""


class Ensemble:
    """A model with its members."""

    def __init__(self, model: Model, members: MembersLike) -> None:
        self.members = members_for(model, members)
        self.system = System.of(require_model(model))
        given = self.members.given
        self.chart = self.members.chart if isinstance(self.members, Grid) else None
        self._check_names(model)
        self.varying = self.members.varying({name: np.ndim(value) for name, value in model.params.items()})
        self._check_shapes(model)
        self.reserve(*_RESULT_NAMES)
        self.sizes = self.members.sizes(self.varying)
        self.shape = tuple(self.sizes.values())
        self.count = math.prod(self.shape)
        self.varying_params = [name for name in self.varying if name in model.params]
        self.fixed = {name: np.asarray(value) for name, value in given.items() if name not in self.varying}
        self.axes = tuple(name for name in given if name not in model.params)
        """The names that a chart reads as its coordinates."""
        self.model = model.with_params(**{k: v for k, v in self.fixed.items() if k in model.params})
        traced(self.model)
        self.shared_params = {
            name: np.asarray(value) for name, value in self.model.params.items() if name not in self.varying
        }

    def reserve(self, *names: str) -> None:
        """Refuse members that vary a name which the result needs for itself."""
        for name in set(self.varying) & set(names):
            raise DynsimError(f"Results use the name '{name}' themselves, so it cannot vary. Rename it.")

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
        return np.stack([np.broadcast_to(values[n], len(indices)) for n in self.system.states], axis=1), params

    def charted(self, columns: Columns, count: int) -> np.ndarray:
        """The chart's states at `count` rows of the varying names' values."""
        assert self.chart is not None
        compiled = _compiled_chart(Snapshot.of(self.chart), self.axes, self.system)
        return in_blocks(compiled, columns, self.shared_params | self.fixed, count)

    def check_starts(self, span: Span = FOR_EVER) -> None:
        """Refuse starts and forcing periods that cannot be integrated over the times `span`."""
        warn_of_lost_growth(self.model)
        logs = np.array(self.system.logarithmic)
        generated = self.chart is not None or callable(self.model.period)
        for name in self.model.positive if self.chart is None else ():
            least = self.members.given[name].min()
            if least < 0:
                self._refuse_start(0, name, least)
            generated |= least == 0 and not self.system.per_capita
        with_zeros = np.zeros(0, int)
        for indices in self.blocks() if generated else ():
            starts, params = self.take(indices)
            for row, column in np.argwhere(~np.isfinite(starts) | (logs & (starts < 0)))[:1]:
                self._refuse_start(indices[row], self.system.states[column], starts[row, column])
            if callable(self.model.period):
                check_period(self.system, self.forcing_periods(params, len(indices)))
            with_zeros = np.append(with_zeros, indices[(logs & (starts == 0)).any(axis=1)])
            if len(with_zeros) > BLOCK:
                with_zeros = np.random.default_rng(0).choice(with_zeros, BLOCK, replace=False)
        if len(with_zeros):
            warn_of_held_zeros(self.model, *self.take(with_zeros), span)

    def keeping_signs(self, span: Span = FOR_EVER, purpose: Purpose = "attractors") -> "Ensemble":
        """The ensemble with a model whose states cannot be taken through 0 where its equations forbid it.

        Such states become logarithms where the `purpose` allows. Otherwise they only lose their absolute tolerance.
        """
        starts, params = self.take(self.some(_SAMPLE))
        kept = sign_keeping(self.model, starts, params, span)
        if not kept.any():
            return self
        # A start exactly on an unstable equilibrium stays there, but its logarithm is rounded and would not.
        resting = at_rest(self.model, starts, params, span[0]) & starts[:, kept].any(axis=1)
        purpose = "tangents" if purpose == "trajectories" and resting.any() else purpose
        return self.with_model(with_signs_kept(self.model, kept, self.least_starts(), purpose))

    def with_model(self, model: Model) -> "Ensemble":
        """The same members with a model that differs only in how it is integrated."""
        other = copy.copy(self)
        other.model = model
        other.system = System.of(model)
        return other

    def some(self, count: int) -> np.ndarray:
        """The indices of at most `count` members, always the same."""
        return np.random.default_rng(0).choice(min(self.count, 2**62), min(self.count, count), replace=False)

    def least_starts(self) -> np.ndarray:
        """A lower bound on each state's starts."""
        if self.chart is None:
            return np.array([self.members.given[name].min() for name in self.system.states])
        if self.count > _MOST_CHARTED:
            return np.full(self.system.size, -np.inf)
        return np.min([self.take(indices)[0].min(axis=0) for indices in self.blocks()], axis=0)

    def blocks(self) -> Iterator[np.ndarray]:
        """All members' indices, a few at a time."""
        for first in range(0, self.count, 8 * BLOCK):
            yield np.arange(first, min(first + 8 * BLOCK, self.count))

    def coordinates(self) -> dict[str, tuple[str, np.ndarray]]:
        """The varying values, as coordinates of a result. An array parameter's values are numbered."""
        if isinstance(self.members, Grid):
            return {name: (name, np.array(self.axis(name))) for name in self.varying}
        return {name: ("member", values) for name, values in self.member_coordinates(np.arange(self.count)).items()}

    def axis(self, name: str) -> np.ndarray | Even:
        values = self.members.given[name]
        return values if values.ndim == 1 else np.arange(len(values))

    def member_coordinates(self, indices: np.ndarray) -> Columns:
        """Those with a value for each member, which a grid does without."""
        columns = {} if isinstance(self.members, Grid) else self.members.columns(self.varying, indices)
        return {name: values for name, values in columns.items() if values.ndim == 1}

    @property
    def coordinate_bytes(self) -> int:
        return 0 if isinstance(self.members, Grid) else 8 * self.count * (len(self.varying) + 2)

    def _refuse_start(self, index: int, name: str, value: float) -> None:
        if self.chart is None:
            source = f"A start has {name} = {value:g}"
        else:
            columns = self.members.columns(self.varying, np.array([index]))
            place = ", ".join(f"{key} = {values[0]}" for key, values in columns.items())
            source = f"The chart gives {name} = {value:g} at {place}"
        if np.isfinite(value):
            raise DynsimError(
                f"{source}, but '{name}' is a positive state. Keep it at 0 or above, or leave it out of `positive`."
            )
        raise DynsimError(f"{source}. Keep the axes where the chart is finite.")

    def _check_names(self, model: Model) -> None:
        if self.chart is not None:
            return
        for name in self.members.given:
            if name not in model.states and name not in model.params:
                known = [*model.states, *model.params]
                raise no_such(self.system.owner, "state or parameter", name, known)
        _require_every_state(self.system, self.members.given)

    def _check_shapes(self, model: Model) -> None:
        for name, values in self.members.given.items():
            one = np.shape(model.params.get(name, 0.0))
            if (values.shape[1:] if name in self.varying else values.shape) != one:
                each = f"of shape {one}" if one else "a number"
                raise DynsimError(
                    f"'{name}' has shape {values.shape}. Give one value, {each}, or a sequence of such values."
                )


def forcing_periods(system: System, own: Columns, shared: Columns, count: int) -> np.ndarray:
    """For `count` members, from their `own` parameters and those that are `shared`."""
    if not isinstance(system.period, Snapshot):
        return np.full(count, system.period or (1.0 if system.is_map else np.inf))
    return in_blocks(_compiled_period(system), own, shared, count)


def members_for(model: Model, members: MembersLike) -> Members:
    """`members`, with a path or a DataFrame taken as one member for each row."""
    if not isinstance(members, str | os.PathLike) and not hasattr(members, "itertuples"):
        return as_members(members)
    from dynsim.core.tables.members import member_columns  # pandas is slow to import

    return points(member_columns(require_model(model), members))


def single_state(system: System, state: object, what: str) -> np.ndarray:
    """One state, given as a dict or in the order of the model's states, as a checked array."""
    vector = np.atleast_1d(real_array(ordered_state(system, state), what))
    check_state_shape(system, vector.shape, what)
    for name, is_positive, value in zip(system.states, system.logarithmic, vector, strict=True):
        if is_positive and value < 0:
            raise DynsimError(
                f"{what} has {name} = {value:g}, but '{name}' is a positive state. Keep it at 0 or above."
            )
    return vector


def ordered_state(system: System, state: object) -> object:
    """A state's values in the model's order, if they came as a dict."""
    if not isinstance(state, Mapping):
        return state
    for name in state:
        if name not in system.states:
            raise no_such(system.owner, "state", name, system.states)
    _require_every_state(system, state)
    return [state[name] for name in system.states]


def check_state_shape(system: System, shape: tuple[int, ...], what: str) -> None:
    if shape != (system.size,):
        names = ", ".join(system.states)
        raise DynsimError(f"{what} has shape {shape}. Give one number for each of the states {names}.")


def check_period(system: System, periods: np.ndarray) -> None:
    for period in periods[~(np.isfinite(periods) & (periods > 0))][:1]:
        raise DynsimError(
            f"The forcing period of model '{system.name}' comes out as {period:g}. "
            "Choose parameters that make it positive and finite."
        )


def _require_every_state(system: System, given: Mapping[str, object]) -> None:
    if missing := [f"'{name}'" for name in system.states if name not in given]:
        raise DynsimError(
            f"{system.owner} needs a start for {', '.join(missing)}. "
            f"Give a value for each of its states: {', '.join(system.states)}."
        )


def chart_function(chart: Snapshot[Chart], axes: tuple[str, ...], system: System) -> Callable[[ParamValues], Array]:
    """The chart's state, from one member's coordinates and parameters."""

    def state(values: ParamValues) -> Array:
        coordinates = Params({name: values[name] for name in axes}, "The grid", "coordinate")
        with chart.calling("The chart") as function:
            result = function(coordinates, system.named(values))
            passed_on = []
            if isinstance(result, Mapping):
                passed_on = [name for name in axes if name in system.states and name not in result]
                ordered = ordered_state(system, {name: values[name] for name in passed_on} | dict(result))
            else:
                ordered = result
            vector = state_vector(ordered, system.states, "The chart")
        for name in unread(coordinates):
            if name not in passed_on:
                unknown = no_such(system.owner, "parameter", name, system.param_names)
                raise DynsimError(f"The chart never reads '{name}', so it would have no effect. {unknown}")
        return vector.astype(jnp.float64)

    return state


@functools.lru_cache(maxsize=32)
def _compiled_chart(chart: Snapshot[Chart], axes: tuple[str, ...], system: System) -> Batched:
    return batched(chart_function(chart, axes, system))


@functools.lru_cache(maxsize=32)
def _compiled_period(system: System) -> Batched:
    return batched(system.forcing_period)
