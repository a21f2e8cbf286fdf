"""Where a job's members come from: arrays on the host, or an ensemble that an accelerator can generate for itself."""

import dataclasses
import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from dynsim.core.charts import chart_function
from dynsim.core.declarations import Chart
from dynsim.core.ensemble import Ensemble
from dynsim.core.members import Grid, Sample
from dynsim.core.snapshots import Snapshot
from dynsim.core.system import System
from dynsim.engine.job import Member
from dynsim.engine.program import pack_rows, pack_traced


class MemberSource(Protocol):
    """The members of one task, a chunk at a time."""

    def __len__(self) -> int: ...

    @property
    def whole(self) -> int:
        """The members of the whole call that these are a part of."""

    def members(self, chunk: slice) -> Member:
        """The members as arrays on the host."""

    def rows_on(self, device: jax.Device, chunk: slice, capacity: int) -> Array:
        """The members as `capacity` rows on an accelerator. The last one fills the rest."""


def padded_rows(members: PyTree, count: int, capacity: int) -> np.ndarray:
    """`count` members as rows, with the last repeated up to `capacity`."""
    return np.pad(pack_rows(members, count), [(0, capacity - count), (0, 0)], mode="edge")


@dataclass(frozen=True)
class ArraySource:
    """Members that are already in memory."""

    table: Member

    def __len__(self) -> int:
        return len(np.asarray(self.table.t))

    @property
    def whole(self) -> int:
        return len(self)

    def members(self, chunk: slice) -> Member:
        return jax.tree.map(lambda values: values[chunk], self.table)

    def rows_on(self, device: jax.Device, chunk: slice, capacity: int) -> Array:
        return jax.device_put(padded_rows(self.members(chunk), chunk.stop - chunk.start, capacity), device)


class _GeneratorCode(NamedTuple):
    """What is compiled into the code that generates members."""

    system: System
    generated: Callable[..., list]
    varying: tuple[str, ...]
    chart: Snapshot[Chart] | None
    axes: tuple[str, ...]


class _GeneratorArguments(NamedTuple):
    """What that code is given, beside the members' indices."""

    recipe: list
    shared: PyTree
    t0: float
    end: float | None


@dataclass(frozen=True, eq=False)
class EnsembleSource:
    """Some of an ensemble's members, at the time `t0`."""

    ensemble: Ensemble
    indices: range | np.ndarray
    t0: float = 0.0
    end: float | None = None
    """For an observer that takes each member's own end time."""
    constants: PyTree = None
    """With a row for each of the `indices`."""
    _resident: dict[jax.Device, _GeneratorArguments] = dataclasses.field(default_factory=dict)
    """A cache of what each device has been sent."""

    def __len__(self) -> int:
        return len(self.indices)

    @property
    def whole(self) -> int:
        return self.ensemble.count if isinstance(self.indices, range) else len(self)

    def members(self, chunk: slice = slice(None)) -> Member:
        chosen = self.indices[chunk]
        indices = np.arange(chosen.start, chosen.stop) if isinstance(chosen, range) else chosen
        starts, params = self.ensemble.take(indices)
        return Member(
            t=np.full(len(indices), self.t0),
            z=self.ensemble.system.to_coordinates(starts),
            params=params,
            own=None if self.end is None else np.full(len(indices), self.end),
            constants=self._constants_of(chunk),
        )

    def rows_on(self, device: jax.Device, chunk: slice, capacity: int) -> Array:
        ensemble = self.ensemble
        chosen = self.indices[chunk]
        if not isinstance(ensemble.members, Grid | Sample):
            return jax.device_put(padded_rows(self.members(chunk), len(chosen), capacity), device)

        code = _GeneratorCode(
            system=ensemble.system,
            generated=type(ensemble.members).generated,
            varying=tuple(ensemble.varying),
            chart=None if ensemble.chart is None else Snapshot.of(ensemble.chart),
            axes=ensemble.axes,
        )
        arguments = self._arguments_on(device, ensemble.members)
        rows = generated_rows(code, _indices_on(device, chosen, capacity), *arguments)
        if self.constants is None:
            return rows
        constants = padded_rows(self._constants_of(chunk), len(chosen), capacity)
        return jnp.hstack([rows, jax.device_put(constants, device)])

    def _constants_of(self, chunk: slice) -> PyTree:
        return jax.tree.map(lambda values: values[chunk], self.constants)

    def _arguments_on(self, device: jax.Device, members: Grid | Sample) -> _GeneratorArguments:
        if device not in self._resident:
            arguments = _GeneratorArguments(
                recipe=members.recipe(self.ensemble.varying),
                shared=self.ensemble.shared_params | self.ensemble.fixed,
                t0=self.t0,
                end=self.end,
            )
            self._resident[device] = jax.device_put(arguments, device)
        return self._resident[device]


def _indices_on(device: jax.Device, indices: range | np.ndarray, capacity: int) -> Array:
    """The indices, with the last repeated up to `capacity`. Of a range, only the ends are sent."""
    if isinstance(indices, range):
        ends = np.array([indices.start, indices.stop - 1])
        return _consecutive(jax.device_put(ends, device), capacity)
    return jax.device_put(np.pad(indices, (0, capacity - len(indices)), mode="edge"), device)


@functools.partial(jax.jit, static_argnums=1)
def _consecutive(ends: Array, capacity: int) -> Array:
    first, last = ends
    return jnp.minimum(first + jnp.arange(capacity), last)


@functools.partial(jax.jit, static_argnums=0)
def generated_rows(
    code: _GeneratorCode, indices: Array, recipe: list, shared: PyTree, t0: Array, end: Array | None
) -> Array:
    """The members of a grid or a sample, made on the device that holds the arguments.

    Args:
        code: How they are made.
        indices: Their places in the ensemble.
        recipe: From the grid or the sample.
        shared: The values, by name, that do not vary.
        t0: Their start time.
        end: Their end time, if the observer takes one.
    """
    system = code.system

    def row(own: dict[str, Array], _: Array) -> Array:
        values = shared | own
        if code.chart is None:
            y = jnp.stack([values[name] for name in system.states])
        else:
            y = chart_function(code.chart, code.axes, system)(values)
        params = {name: value for name, value in own.items() if name in system.param_names}
        return pack_traced(Member(t=t0, z=system.encode(y), params=params, own=end))

    varying = dict(zip(code.varying, code.generated(recipe, indices), strict=True))
    # The indices give the number of rows even if nothing varies.
    return jax.vmap(row)(varying, indices)
