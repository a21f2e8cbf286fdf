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

from dynsim.core.ensemble import Ensemble, chart_function
from dynsim.core.members import Grid, Sample
from dynsim.core.model import Chart
from dynsim.core.snapshots import Snapshot
from dynsim.core.system import System
from dynsim.engine.job import Member
from dynsim.engine.program import pack_rows, pack_traced


class MemberSource(Protocol):
    def __len__(self) -> int: ...

    @property
    def whole(self) -> int:
        """The members of the whole call that these are a part of."""

    def members(self, chunk: slice) -> Member: ...

    def rows_on(self, device: jax.Device, chunk: slice, capacity: int) -> Array:
        """The members as `capacity` rows on an accelerator. The last one fills the rest."""


def padded_rows(members: PyTree, count: int, capacity: int) -> np.ndarray:
    return np.pad(pack_rows(members, count), [(0, capacity - count), (0, 0)], mode="edge")


@dataclass(frozen=True)
class ArraySource:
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
    _resident: dict[jax.Device, PyTree] = dataclasses.field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.indices)

    @property
    def whole(self) -> int:
        return self.ensemble.count if isinstance(self.indices, range) else len(self)

    def members(self, chunk: slice = slice(None)) -> Member:
        chosen = self.indices[chunk]
        starts, params = self.ensemble.take(
            np.arange(chosen.start, chosen.stop) if isinstance(chosen, range) else chosen
        )
        own = None if self.end is None else np.full(len(chosen), self.end)
        z = self.ensemble.system.to_coordinates(starts)
        constants = jax.tree.map(lambda v: v[chunk], self.constants)
        return Member(t=np.full(len(chosen), self.t0), z=z, params=params, own=own, constants=constants)

    def rows_on(self, device: jax.Device, chunk: slice, capacity: int) -> Array:
        ensemble = self.ensemble
        chosen = self.indices[chunk]
        if not isinstance(ensemble.members, Grid | Sample):
            return jax.device_put(padded_rows(self.members(chunk), len(chosen), capacity), device)
        if device not in self._resident:
            shared = ensemble.shared_params | ensemble.fixed
            values = ensemble.members.recipe(ensemble.varying), shared, self.t0, self.end
            self._resident[device] = jax.device_put(values, device)
        if isinstance(chosen, range):
            indices = _consecutive(jax.device_put(np.array([chosen.start, chosen.stop - 1]), device), capacity)
        else:
            indices = jax.device_put(np.pad(chosen, (0, capacity - len(chosen)), mode="edge"), device)
        chart = None if ensemble.chart is None else Snapshot.of(ensemble.chart)
        plan = _Generator(
            system=ensemble.system,
            generated=type(ensemble.members).generated,
            varying=tuple(ensemble.varying),
            chart=chart,
            axes=ensemble.axes,
        )
        rows = generated_rows(plan, indices, *self._resident[device])
        if self.constants is None:
            return rows
        constants = padded_rows(jax.tree.map(lambda values: values[chunk], self.constants), len(chosen), capacity)
        return jnp.hstack([rows, jax.device_put(constants, device)])


class _Generator(NamedTuple):
    system: System
    generated: Callable[..., list]
    varying: tuple[str, ...]
    chart: Snapshot[Chart] | None
    axes: tuple[str, ...]


@functools.partial(jax.jit, static_argnums=1)
def _consecutive(ends: Array, capacity: int) -> Array:
    return jnp.minimum(ends[0] + jnp.arange(capacity), ends[1])


@functools.partial(jax.jit, static_argnums=0)
def generated_rows(
    plan: _Generator, indices: Array, recipe: list, shared: PyTree, t0: Array, end: Array | None
) -> Array:
    system = plan.system

    def row(own: dict[str, Array], _: Array) -> Array:
        values = shared | own
        if plan.chart is None:
            y = jnp.stack([values[name] for name in system.states])
        else:
            y = chart_function(plan.chart, plan.axes, system)(values)
        return pack_traced(
            Member(t=t0, z=system.encode(y), params={n: own[n] for n in own if n in system.param_names}, own=end)
        )

    return jax.vmap(row)(dict(zip(plan.varying, plan.generated(recipe, indices), strict=True)), indices)
