"""The `xla` engine: the step vmapped over lanes, which take new members without leaving the device."""

import functools
import time
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun
from jaxtyping import Bool, Float, Int

from dynsim.core.inspection import factorising_work
from dynsim.engine.program import Program

_STEPS_BETWEEN_REFILLS = 8
_SECONDS_PER_CALL = 0.1
"""The loop returns to the host this often, so that it can be interrupted."""
_RECORD_BYTES = 2**25
_UNSHARED_WORK = 199_999
"""XLA does a batch of factorisations up to this cost on one thread, and so cannot deadlock."""
_KEEP_BARRIERS: dict[str, str | bool] = {"xla_disable_hlo_passes": "cse_barrier_expander,optimization-barrier-expander"}
"""On a CPU, XLA drops the barriers between stages before it fuses, which can cost exponential time."""


class _Shape(NamedTuple):
    lanes: int
    capacity: int
    slots: int


class _Pool(NamedTuple):
    """A chunk in progress. An idle lane's owner lies beyond the table."""

    table: Float[Array, "member field"]
    records: Float[Array, "member slot value"]
    lanes: Float[Array, "field lane"]
    owners: Int[Array, " lane"]
    running: Bool[Array, " lane"]
    waiting: Int[Array, ""]


class XlaBackend:
    def __init__(self, program: Program) -> None:
        self.program = program
        self._loops: dict[_Shape, _Loop] = {}

    def runner(self, count: int, slots: int) -> "_Loop":
        """Compiled code for a job of `count` members. Shapes come in few sizes, so that similar calls share it."""
        slots = slots and max(16, 1 << (slots - 1).bit_length())
        lanes, capacity = (128, 4096) if jax.default_backend() == "cpu" else (2**16, 2**20)
        fitting = max(1, _RECORD_BYTES * (lanes // 128) // max(1, 8 * slots * self.program.record_width))
        limit = min(fitting, 8) if count <= 8 else fitting
        shape = _Shape(_safe_batch(self.program.step, min(lanes, limit)), min(capacity, limit), slots)
        if shape not in self._loops:
            self._loops[shape] = _Loop(self.program, shape)
        return self._loops[shape]


def _safe_batch(code: ClosedJaxpr, wanted: int) -> int:
    work = factorising_work(code.jaxpr) if jax.default_backend() == "cpu" else 0
    return wanted if wanted * work <= _UNSHARED_WORK else 1 << max(0, (_UNSHARED_WORK // work).bit_length() - 1)


def _for_each(code: ClosedJaxpr, rows: Array, shared: Array) -> list[Array]:
    if (batch := _safe_batch(code, len(rows))) == len(rows):
        return jax.vmap(jaxpr_as_fun(code), (0, None))(rows, shared)
    return jax.lax.map(lambda row: jaxpr_as_fun(code)(row, shared), rows, batch_size=batch)


class _Loop:
    """The compiled code for chunks of one shape."""

    def __init__(self, program: Program, shape: _Shape) -> None:
        self.program, self.shape, self.largest_chunk = program, shape, shape.capacity
        rows, shared = np.zeros((shape.capacity, program.member.width)), np.zeros(program.shared.width)
        self._begin = jax.jit(self._filled).lower(rows, shared).compile()
        pool, options = self._begin(rows, shared), _KEEP_BARRIERS if jax.default_backend() == "cpu" else None
        self._advance = jax.jit(self._advanced, donate_argnums=0).lower(pool, shared, 0, 0).compile(options)
        self._finish = jax.jit(functools.partial(_for_each, program.finish)).lower(pool.table, shared).compile()

    def run(self, rows: np.ndarray, shared: np.ndarray, slots: int, stop: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        count, common = len(rows), jnp.asarray(shared)
        pool = self._begin(np.pad(rows, [(0, self.shape.capacity - count), (0, 0)], mode="edge"), common)
        rounds, unfinished = 4, True
        while unfinished and not stop:
            began = time.perf_counter()
            pool, flag = self._advance(pool, common, count, rounds)
            unfinished = bool(flag)
            rounds = max(1, int(rounds * min(8, _SECONDS_PER_CALL / (time.perf_counter() - began))))
        (results,) = self._finish(pool.table, common)
        return np.asarray(results)[:count], np.asarray(pool.records)[:count, :slots]

    def _filled(self, rows: Array, shared: Array) -> _Pool:
        lanes, capacity, slots = self.shape
        (table,) = _for_each(self.program.start, rows, shared)
        records = jnp.full((capacity, slots, self.program.record_width), jnp.nan, jnp.float64)
        owners = jnp.full(lanes, capacity, jnp.int32)
        return _Pool(table, records, table[:lanes].T, owners, jnp.zeros(lanes, bool), jnp.zeros((), jnp.int32))

    def _advanced(self, pool: _Pool, shared: Array, count: Array, rounds: Array) -> tuple[_Pool, Array]:
        def one_round(state: tuple[_Pool, Array]) -> tuple[_Pool, Array]:
            pool = jax.lax.fori_loop(0, _STEPS_BETWEEN_REFILLS, lambda _, pool: self._stepped(pool, shared), state[0])
            return self._exchanged(pool, count), state[1] + 1

        def unfinished(state: tuple[_Pool, Array]) -> Array:
            return jnp.any(state[0].running) & (state[1] < rounds)

        pool, _ = jax.lax.while_loop(unfinished, one_round, (self._exchanged(pool, count), jnp.asarray(0)))
        return pool, jnp.any(pool.running)

    def _stepped(self, pool: _Pool, shared: Array) -> _Pool:
        step = jax.vmap(jaxpr_as_fun(self.program.step), (-1, None), -1)
        lanes, done, write, record = step(pool.lanes, shared)
        records = pool.records
        if records.size:
            writers = jnp.where(write & pool.running, pool.owners, self.shape.capacity)
            records = records.at[writers, record[0].astype(jnp.int32)].set(record[1:].T, mode="drop")
        lanes = jnp.where(pool.running, lanes, pool.lanes)
        return pool._replace(records=records, lanes=lanes, running=pool.running & ~done)

    def _exchanged(self, pool: _Pool, count: Array) -> _Pool:
        """Put finished members back in the table, and give their lanes to waiting ones."""
        free, nobody = ~pool.running, self.shape.capacity
        table = pool.table.at[jnp.where(free, pool.owners, nobody)].set(pool.lanes.T, mode="drop")
        following = pool.waiting + jnp.cumsum(free, dtype=jnp.int32) - 1
        taken = free & (following < count)
        owners = jnp.where(taken, following, jnp.where(free, nobody, pool.owners))
        lanes = jnp.where(taken, table.at[owners].get(mode="clip").T, pool.lanes)
        waiting = pool.waiting + jnp.sum(taken, dtype=jnp.int32)
        return _Pool(table, pool.records, lanes, owners, pool.running | taken, waiting)
