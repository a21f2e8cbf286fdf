"""A model's equations in the coordinates that are integrated: logarithms for the positive states.

The rate of a logarithm is f/y, which underflows to 0/0 for a tiny state. So such states are lifted to a size at which
the quotient can be computed, and at which it is the same.
"""

import functools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import jaxpr_as_fun
from jax.tree_util import PyTreeDef
from jax.typing import ArrayLike

from dynsim.core.functions import state_vector
from dynsim.core.mending.cancellation import Cancellation
from dynsim.core.mending.rewriting import rewritten
from dynsim.core.mending.singularities import Factorisation
from dynsim.core.model import Model, Rule
from dynsim.core.params import Params, State, Time
from dynsim.core.platforms import full_precision
from dynsim.core.snapshots import Snapshot
from dynsim.core.state_space import ABSENT, StateSpace, is_absent, is_offset, is_present

_TINY_POWER = 0.195
"""States below this power of the smallest float are lifted: 1e-60 in float64, where only linear terms are left."""
_LIFTED_POWER = 0.325
"""The largest tiny state is lifted to at least this power of it: 1e-100 in float64, whose cube is still a float."""
_FLOOR_POWER = 0.65
"""No state is left below this power of it: 1e-200 in float64, whose product with a lifted state is still a float."""
_INFLOW_POWER = 0.3
"""A missing species is tried at the lifted size. A rate above this power of that, 1e-30 in float64, is an inflow."""

Field = Callable[[Time, State], State]
TangentField = Callable[[Time, State, State], tuple[State, State]]
ParamValues = Mapping[str, Array]


@dataclass(frozen=True)
class System(StateSpace):
    """What is fixed about a model once it is compiled. Equal systems share their compiled code."""

    name: str
    function: Snapshot[Rule]
    is_map: bool
    param_names: tuple[str, ...]
    relative: tuple[bool, ...]
    """The plain states that get no absolute tolerance."""
    upstream: tuple[tuple[bool, ...], ...]
    """For each state, those whose rounding errors can reach it. Empty if all can."""
    per_capita: bool
    period: float | Snapshot[Callable[[Params], ArrayLike]] | None

    @classmethod
    def of(cls, model: Model) -> "System":
        """The system of a model, with whatever its function reads from outside itself as it stands at this call."""
        states = model.states
        return cls(
            states=states,
            logarithmic=tuple(name in model.positive or name in model.inferred_positive for name in states),
            inferred=tuple(name in model.inferred_positive and name not in model.positive for name in states),
            origin=tuple(_box_origin(model, name) for name in states),
            turns=tuple(model.wrap.get(name, 0.0) for name in states),
            turn_starts=tuple(_turn_start(model, name) for name in states),
            name=model.name,
            function=Snapshot.of(model.function),
            is_map=model.is_map,
            param_names=tuple(model.params),
            relative=tuple(name in model.relative for name in states),
            upstream=model.upstream,
            per_capita=model.per_capita,
            period=Snapshot.of(model.period) if callable(model.period) else model.period,
        )

    @property
    def owner(self) -> str:
        """The model, as an error names it."""
        return f"Model '{self.name}'"

    @property
    def is_autonomous_flow(self) -> bool:
        return not self.is_map and self.period is None

    @property
    def unforced_period(self) -> float:
        """What stands for the period without forcing. A map repeats itself with each iterate."""
        return 1.0 if self.is_map else math.inf

    def named(self, params: ParamValues) -> Params:
        """The `p` that the user's functions get. Any other names in `params` are left out."""
        return Params({name: params[name] for name in self.param_names}, self.owner)

    def call(self, t: Time, y: State, params: ParamValues) -> State:
        """The user's function, with its result checked and its arithmetic mended."""
        values = {name: jnp.asarray(params[name]) for name in self.param_names}
        leaves, tree = jax.tree.flatten((jnp.asarray(t, jnp.float64), jnp.asarray(y), values))
        mended = _mended(self, tree, tuple((leaf.shape, leaf.dtype) for leaf in leaves))
        if mended is None:
            return self.as_written(t, y, params)
        (result,) = mended(*leaves)
        return result

    def as_written(self, t: Time, y: State, params: ParamValues) -> State:
        """The user's function, with its result checked. Stores keep a digest of this trace, so it must not change."""
        with self.function.calling(self.owner) as function:
            result = function(jnp.asarray(t, jnp.float64), y, self.named(params))
            return state_vector(result, self.states, self.owner).astype(y.dtype)

    def forcing_period(self, params: ParamValues) -> Array:
        """The period of the forcing. Stores keep a digest of this trace too."""
        if not isinstance(self.period, Snapshot):
            return jnp.asarray(self.period or self.unforced_period, jnp.float64)
        with self.period.calling(f"The period of model '{self.name}'") as period:
            return jnp.asarray(period(self.named(params)), jnp.float64).reshape(())

    def field(self, start: State, params: ParamValues) -> Field:
        """The function `(t, z)` that gives the coordinates' rate of change, or a map's next coordinates.

        Args:
            start: Coordinates near those at which it will be called. They say which species are missing or tiny.
            params: The parameters' values.
        """
        absent = is_absent(start)
        lift = self._lift(start)

        def evaluate(t: Time, z: State) -> State:
            if not any(self.logarithmic):
                return self.call(t, z, params)
            if self.is_map and not self.per_capita:
                result, following = self._iterated(t, z, lift, params, lambda y: jnp.where(absent, 0, y))
                return self._where_logarithmic(jnp.where(absent | (result == 0), ABSENT, following), result)

            result, growth = self._growth(t, z, absent, lift, params)
            if self.is_map:
                following = z + jnp.log(growth)
                return self._where_logarithmic(jnp.where(absent | (growth == 0), ABSENT, following), result)
            return self._where_logarithmic(jnp.where(absent, 0, growth), result)

        return evaluate

    def tangent_field(self, start: State, params: ParamValues, by_size: Array | bool = False) -> TangentField:
        """The function `(t, z, tangent)` that gives `field` and its derivative along the tangent.

        For a missing species the tangent is a size and not a logarithm. Its derivative is NaN if the species that are
        present would bring that one back.

        Args:
            start: As for `field`.
            params: The parameters' values.
            by_size: Further species whose tangent is a size.
        """
        field = self.field(start, params)
        absent = is_absent(start)
        lift = self._lift(start)
        rare = float(jnp.finfo(start.dtype).tiny) ** _LIFTED_POWER
        sized = absent | by_size

        def rates(t: Time, z: State, added: State) -> tuple[State, State]:
            """With sizes `added` to the state: the rates that the tangent follows, and those of the coordinates."""
            if self.is_map and not self.per_capita:
                result, following = self._iterated(t, z, lift, params, lambda y: jnp.where(absent, rare, y) + added)
                value = self._where_logarithmic(following, result)
                return jnp.where(sized, result, value), value

            sizes = self.decode(z) if self.per_capita else self._lifted_values(z, lift)
            y = jnp.where(absent, rare, sizes) + added
            result = self.call(t, y, params)
            growth = result if self.per_capita else result / self._divisors(y)
            change = result * y if self.per_capita else result
            of_logarithms = z + jnp.log(self._divisors(growth)) if self.is_map else growth
            value = self._where_logarithmic(of_logarithms, result)
            return jnp.where(sized, change, value), value

        def evaluate(t: Time, z: State, tangent: State) -> tuple[State, State]:
            if not any(self.logarithmic):
                return jax.jvp(lambda state: field(t, state), (z,), (tangent,))

            along_coordinates = jnp.where(sized, 0, tangent)
            along_sizes = jnp.where(sized, tangent, 0)
            rate, derivative, value = jax.jvp(
                functools.partial(rates, t), (z, jnp.zeros_like(z)), (along_coordinates, along_sizes), has_aux=True
            )
            has_inflow = absent & (jnp.abs(rate) > rare**_INFLOW_POWER)
            if self.is_map:
                gone = absent | (np.array(self.logarithmic) & (value < ABSENT))
                value = jnp.where(gone, ABSENT, value)
            else:
                value = jnp.where(absent, 0, value)
            return value, jnp.where(has_inflow, jnp.nan, derivative)

        return evaluate

    def upstream_totals(self, values: State) -> Array:
        """For each state, the sum of the `values` of those upstream. One number if that is all of them."""
        if not self.upstream:
            return jnp.sum(values)
        totals = {row: jnp.sum(jnp.where(np.array(row), values, 0)) for row in dict.fromkeys(self.upstream)}
        return jnp.stack([totals[row] for row in self.upstream])

    def _lift(self, z: State) -> State:
        """What to add to the logarithms of tiny states so that f/y can be computed without underflow.

        At such sizes f/y depends only on the ratios between them, which one common factor keeps.
        """
        log_smallest = math.log(jnp.finfo(z.dtype).tiny)
        tiny = np.array(self.logarithmic) & (z < _TINY_POWER * log_smallest)
        largest = jnp.max(jnp.where(tiny, z, ABSENT))
        shortfall = jnp.maximum(_LIFTED_POWER * log_smallest - largest, 0)
        return jax.lax.stop_gradient(jnp.where(tiny, shortfall, 0))

    def _lifted(self, z: State, lift: State) -> State:
        floor = _FLOOR_POWER * math.log(jnp.finfo(z.dtype).tiny)
        lifted = z + lift
        return self._where_logarithmic(jnp.where(lifted < floor, floor, lifted), z)

    def _lifted_values(self, z: State, lift: State) -> State:
        return self.decode(self._lifted(z, lift))

    def _growth(self, t: Time, z: State, absent: Array, lift: State, params: ParamValues) -> tuple[State, State]:
        """The function's result, and that result per capita."""
        if self.per_capita:
            result = self.call(t, self.decode(z), params)
            return result, result
        y = self._lifted_values(z, lift)
        result = self.call(t, self._where_logarithmic(jnp.where(absent, 0, y), y), params)
        return result, result / self._divisors(y)

    def _iterated(
        self, t: Time, z: State, lift: State, params: ParamValues, masked: Callable[[State], State]
    ) -> tuple[State, State]:
        """A map's result at the lifted states, and the logarithms of its true result.

        A result may be proportional to its own tiny state, to another, or to none, as when stages feed each other.
        Its derivative along the lift says which. `masked` sets the values of the missing species.
        """

        def iterate(coordinates: State) -> State:
            return self.call(t, masked(self.decode(coordinates)), params)

        fixed = jax.lax.stop_gradient(z)
        lifted = self._lifted(fixed, lift)
        back = jnp.where(is_present(fixed), fixed - lifted, 0)
        # z - fixed is 0, but carries z's derivative past the floor.
        result, change = jax.jvp(iterate, (lifted + (z - fixed),), (back,))
        drop = jax.lax.stop_gradient(change / self._divisors(result))
        return result, jnp.log(self._divisors(result)) + jnp.where(jnp.isfinite(drop), drop, back)

    def _divisors(self, y: State) -> State:
        """The positive states' values, and 1 for the others, which are safe to divide by or take logarithms of."""
        return self._where_logarithmic(y, jnp.ones_like(y))


def _box_origin(model: Model, name: str) -> float:
    low, high = model.box.get(name, (0.0, 0.0))
    is_special = name in (*model.positive, *model.inferred_positive, *model.relative, *model.wrap)
    return (low + high) / 2 if is_offset(low, high) and not is_special else 0.0


def _turn_start(model: Model, name: str) -> float:
    if name not in model.wrap or name not in model.box:
        return 0.0
    low, _ = model.box[name]
    return low


@functools.lru_cache(maxsize=64)
def _mended(system: System, tree: PyTreeDef, types: tuple) -> Callable[..., list[Array]] | None:
    """The function of its arguments' leaves with any 0/0 or cancellation mended, or `None` if it has none."""
    arguments = jax.tree.unflatten(tree, [jax.ShapeDtypeStruct(shape, dtype) for shape, dtype in types])
    with full_precision():
        traced = jax.make_jaxpr(system.as_written)(*arguments)
    mended = rewritten(traced, Factorisation)
    if any(system.logarithmic):
        mended = rewritten(mended, Cancellation)
    return None if mended is traced else jaxpr_as_fun(mended)
