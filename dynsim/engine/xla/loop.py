"""A chunk's loop: lanes that advance members, and take new ones without leaving the device."""

import threading
from typing import NamedTuple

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
"""They make a round. A refill moves every lane's row, so it is not worth making after each step."""

NARROW_LANES = 16
"""Those of the loop to which a CPU hands a chunk's last few members."""

_KEEP_BARRIERS: dict[str, str | bool] = {"xla_disable_hlo_passes": "cse_barrier_expander,optimization-barrier-expander"}
"""On a CPU, XLA drops the barriers between stages before it fuses, which can cost exponential time."""


class LoopShape(NamedTuple):
    """The sizes for which a loop is compiled."""

    lanes: int
    """The members that step side by side."""
    capacity: int
    """The most members in a chunk."""
    slots: int
    """The records that each may write."""


class _Pool(NamedTuple):
    """A chunk in progress."""

    table: Float[Array, "member field"]
    """Each member's carry, from before it had a lane or after."""
    records: Float[Array, "member slot value"]
    lanes: Float[Array, "field lane"]
    owners: Int[Array, " lane"]
    """The member in each lane. An idle lane's lies beyond the table."""
    running: Bool[Array, " lane"]
    waiting: Int[Array, ""]
    """The first member that has not had a lane yet."""


class TracedLoop(NamedTuple):
    """The functions of a `LaneLoop`, ready to be lowered for any platform."""

    begin: jax.stages.Traced
    advance: jax.stages.Traced
    finish: jax.stages.Traced


class LoopFunctions:
    """The functions that run a program on chunks of one shape."""

    def __init__(self, program: Program, shape: LoopShape, *, on_cpu: bool) -> None:
        self.program = program
        self.shape = shape
        self.on_cpu = on_cpu

    def traced(self, sharding: jax.sharding.Sharding | None = None) -> TracedLoop:
        """For arrays on the device that `sharding` names."""

        def placed(array: jax.ShapeDtypeStruct) -> jax.ShapeDtypeStruct:
            return jax.ShapeDtypeStruct(array.shape, array.dtype, sharding=sharding)

        rows = jax.ShapeDtypeStruct((self.shape.capacity, self.program.member.width), jnp.float64, sharding=sharding)
        shared = jax.ShapeDtypeStruct((self.program.shared.width,), jnp.float64, sharding=sharding)
        begin = jax.jit(self._filled).trace(rows, shared)
        pool = jax.tree.map(placed, begin.out_info)
        return TracedLoop(
            begin=begin,
            advance=jax.jit(self._advanced, donate_argnums=0).trace(pool, shared, 0, 0, 0),
            finish=jax.jit(self._finished).trace(pool.table, shared),
        )

    def compiled(self, device: jax.Device) -> "LaneLoop":
        return LaneLoop(self, device)

    def _for_each(self, code: ClosedJaxpr, rows: Array, shared: Array) -> Array:
        batch = safe_batch(code, len(rows)) if self.on_cpu else len(rows)
        if batch == len(rows):
            (results,) = jax.vmap(jaxpr_as_fun(code), (0, None))(rows, shared)
        else:
            (results,) = jax.lax.map(lambda row: jaxpr_as_fun(code)(row, shared), rows, batch_size=batch)
        return results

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
            pool, rounds_done = state
            pool = jax.lax.fori_loop(0, _STEPS_BETWEEN_REFILLS, lambda _, pool: self._stepped(pool, shared), pool)
            return self._exchanged(pool, count), rounds_done + 1

        def unfinished(state: tuple[_Pool, Array]) -> Array:
            pool, rounds_done = state
            return (jnp.sum(pool.running, dtype=jnp.int32) > fewest) & (rounds_done < rounds)

        pool, _ = jax.lax.while_loop(unfinished, one_round, (self._exchanged(pool, count), jnp.asarray(0)))
        return pool, jnp.sum(pool.running, dtype=jnp.int32)

    def _stepped(self, pool: _Pool, shared: Array) -> _Pool:
        lanes, done, write, record = Lanes(self.shape.lanes, self.on_cpu)(self.program.step, pool.lanes, shared)
        records = pool.records
        if records.size:
            writers = jnp.where(write & pool.running, pool.owners, self.shape.capacity)
            slots = record[0].astype(jnp.int32)
            records = records.at[writers, slots].set(record[1:].T, mode="drop")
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


class LaneLoop:
    """The code of some `LoopFunctions` for one device.

    Attributes:
        shape: The sizes that it was compiled for.
        begin: A pool, from the members' rows and the shared row.
        advance: The pool after some rounds of steps, and how many lanes still run. It takes the pool, which it uses
            up, the shared row, the number of members, the most rounds, and the running lanes at which to return early.
        finish: The members' results, from the pool's table and the shared row.
    """

    def __init__(self, functions: LoopFunctions, device: jax.Device) -> None:
        traced = functions.traced(jax.device_put(0, device).sharding)
        self.shape = functions.shape
        self.begin = traced.begin.lower().compile()
        self.advance = traced.advance.lower().compile(_KEEP_BARRIERS if device.platform == "cpu" else None)
        self.finish = traced.finish.lower().compile()
        self._program = functions.program
        self._narrow_advance: jax.stages.Compiled | None = None
        self._compiling = threading.Lock()

    @property
    def has_narrow_code(self) -> bool:
        """Whether `narrowed` has nothing left to compile."""
        return self._narrow_advance is not None

    def narrowed(self, pool: _Pool) -> tuple[jax.stages.Compiled, _Pool]:
        """`advance` for the last few members, without the cost of the idle lanes; and the pool that it takes."""
        sharding = pool.table.sharding
        with self._compiling:
            if self._narrow_advance is None:
                narrow = LoopFunctions(self._program, self.shape._replace(lanes=NARROW_LANES), on_cpu=True)
                self._narrow_advance = narrow.traced(sharding).advance.lower().compile(_KEEP_BARRIERS)

        kept = np.argsort(~np.asarray(pool.running), kind="stable")[:NARROW_LANES]
        few = {name: np.asarray(getattr(pool, name))[..., kept] for name in ("lanes", "owners", "running")}
        return self._narrow_advance, pool._replace(**jax.device_put(few, sharding))
