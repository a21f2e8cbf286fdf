"""A chunk's loop: lanes that advance members, and take new ones without leaving the device."""

import threading
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun
from jaxtyping import Bool, Float, Int

from dynsim.core.mending.factorisations import safe_batch
from dynsim.engine.program import Program
from dynsim.engine.xla.lanes import Lanes

_STEPS_BETWEEN_REFILLS = 8
NARROW = 16
_KEEP_BARRIERS: dict[str, str | bool] = {"xla_disable_hlo_passes": "cse_barrier_expander,optimization-barrier-expander"}
"""On a CPU, XLA drops the barriers between stages before it fuses, which can cost exponential time."""


class LoopShape(NamedTuple):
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


class LaneLoop:
    """The code for chunks of one shape: `begin`, then `advance` by some rounds of steps, then `finish`."""

    def __init__(self, program: Program, shape: LoopShape, *, on_cpu: bool) -> None:
        self.program = program
        self.shape = shape
        self.on_cpu = on_cpu
        self.narrow: jax.stages.Compiled | None = None
        self._compiling = threading.Lock()

    def traced(self, sharding: jax.sharding.Sharding | None = None) -> list[jax.stages.Traced]:
        def placed(array: jax.ShapeDtypeStruct) -> jax.ShapeDtypeStruct:
            return jax.ShapeDtypeStruct(array.shape, array.dtype, sharding=sharding)

        sizes = (self.shape.capacity, self.program.member.width), (self.program.shared.width,)
        rows, shared = (jax.ShapeDtypeStruct(size, jnp.float64, sharding=sharding) for size in sizes)
        begin = jax.jit(self._filled).trace(rows, shared)
        pool = jax.tree.map(placed, begin.out_info)
        advance = jax.jit(self._advanced, donate_argnums=0).trace(pool, shared, 0, 0, 0)
        return [begin, advance, jax.jit(self._finished).trace(pool.table, shared)]

    def compiled(self, device: jax.Device) -> Self:
        begin, advance, finish = (code.lower() for code in self.traced(jax.device_put(0, device).sharding))
        self.begin = begin.compile()
        self.finish = finish.compile()
        self.advance = advance.compile(_KEEP_BARRIERS if device.platform == "cpu" else None)
        return self

    def narrowed(self, pool: _Pool) -> tuple[jax.stages.Compiled, _Pool]:
        """`advance` for the last few members, without the cost of the idle lanes; and the pool that it takes."""
        kept = np.argsort(~np.asarray(pool.running), kind="stable")[:NARROW]
        few = {name: np.asarray(getattr(pool, name))[..., kept] for name in ("lanes", "owners", "running")}
        with self._compiling:
            if self.narrow is None:
                loop = LaneLoop(self.program, self.shape._replace(lanes=NARROW), on_cpu=True)
                self.narrow = loop.traced(pool.table.sharding)[1].lower().compile(_KEEP_BARRIERS)
        return self.narrow, pool._replace(**jax.device_put(few, pool.table.sharding))

    def _for_each(self, code: ClosedJaxpr, rows: Array, shared: Array) -> Array:
        if not self.on_cpu or (batch := safe_batch(code, len(rows))) == len(rows):
            return jax.vmap(jaxpr_as_fun(code), (0, None))(rows, shared)[0]
        return jax.lax.map(lambda row: jaxpr_as_fun(code)(row, shared), rows, batch_size=batch)[0]

    def _finished(self, table: Array, shared: Array) -> Array:
        return self._for_each(self.program.finish, table, shared)

    def _filled(self, rows: Array, shared: Array) -> _Pool:
        lanes, capacity, slots = self.shape
        table = self._for_each(self.program.start, rows, shared)
        records = jnp.full((capacity, slots, self.program.record_width), jnp.nan, jnp.float64)
        owners = jnp.full(lanes, capacity, jnp.int32)
        return _Pool(
            table=table,
            records=records,
            lanes=table[:lanes].T,
            owners=owners,
            running=jnp.zeros(lanes, bool),
            waiting=jnp.zeros((), jnp.int32),
        )

    def _advanced(self, pool: _Pool, shared: Array, count: Array, rounds: Array, fewest: Array) -> tuple[_Pool, Array]:
        """The pool after so many `rounds`, or once only the `fewest` lanes are running; and how many are."""

        def one_round(state: tuple[_Pool, Array]) -> tuple[_Pool, Array]:
            pool = jax.lax.fori_loop(0, _STEPS_BETWEEN_REFILLS, lambda _, pool: self._stepped(pool, shared), state[0])
            return self._exchanged(pool, count), state[1] + 1

        def unfinished(state: tuple[_Pool, Array]) -> Array:
            return (jnp.sum(state[0].running, dtype=jnp.int32) > fewest) & (state[1] < rounds)

        pool, _ = jax.lax.while_loop(unfinished, one_round, (self._exchanged(pool, count), jnp.asarray(0)))
        return pool, jnp.sum(pool.running, dtype=jnp.int32)

    def _stepped(self, pool: _Pool, shared: Array) -> _Pool:
        lanes, done, write, record = Lanes(self.shape.lanes, self.on_cpu)(self.program.step, pool.lanes, shared)
        records = pool.records
        if records.size:
            writers = jnp.where(write & pool.running, pool.owners, self.shape.capacity)
            records = records.at[writers, record[0].astype(jnp.int32)].set(record[1:].T, mode="drop")
        lanes = jnp.where(pool.running, lanes, pool.lanes)
        return pool._replace(records=records, lanes=lanes, running=pool.running & ~done)

    def _exchanged(self, pool: _Pool, count: Array) -> _Pool:
        """Put finished members back in the table, and give their lanes to waiting ones."""
        free = ~pool.running
        nobody = self.shape.capacity
        table = pool.table.at[jnp.where(free, pool.owners, nobody)].set(pool.lanes.T, mode="drop")
        following = pool.waiting + jnp.cumsum(free, dtype=jnp.int32) - 1
        taken = free & (following < count)
        owners = jnp.where(taken, following, jnp.where(free, nobody, pool.owners))
        lanes = jnp.where(taken, table.at[owners].get(mode="clip").T, pool.lanes)
        waiting = pool.waiting + jnp.sum(taken, dtype=jnp.int32)
        return _Pool(
            table=table, records=pool.records, lanes=lanes, owners=owners, running=pool.running | taken, waiting=waiting
        )
