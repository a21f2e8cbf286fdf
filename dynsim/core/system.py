"""A model's equations in the coordinates that are integrated: logarithms for the positive states."""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import jaxpr_as_fun
from jax.tree_util import PyTreeDef
from jax.typing import ArrayLike

from dynsim.core.errors import DynsimError
from dynsim.core.mending.cancellation import cancellation_rule
from dynsim.core.mending.rewriting import rewritten
from dynsim.core.mending.singularities import Factorisation
from dynsim.core.model import Model, Rule
from dynsim.core.params import Params, State, Time
from dynsim.core.platforms import full_precision
from dynsim.core.snapshots import Snapshot
from dynsim.numerics.arrays import AnyArray

ABSENT = -1e30
"""The logarithm that stands for an exact zero. It is finite so that differences of it are not NaN."""

_TINY, _LIFTED, _FLOOR = 0.195, 0.325, 0.65
"""Powers of the smallest float, 1e-60, 1e-100 and 1e-200 in float64: states below the first are lifted until
the largest of them is at the second, and none is left below the third."""

_ESCAPE = 1e30
"""A plain state that is this many scales from the origin has diverged, whatever the model."""
_LOG_ESCAPE = 230.0
"""The same for a logarithm: e^230 is 1e100, whose cube is still a float."""

_OFFSET = 16
"""A range is offset if it reaches more than this many of its own widths from 0."""

Field = Callable[[Time, State], State]
TangentField = Callable[[Time, State, State], tuple[State, State]]
ParamValues = Mapping[str, Array]


def is_absent(z: AnyArray) -> AnyArray:
    """Which coordinates are the logarithm of an exact zero."""
    return z <= ABSENT / 2


def is_present(z: AnyArray) -> AnyArray:
    """Which coordinates are not the logarithm of an exact zero. NaN is neither present nor absent."""
    return z > ABSENT / 2


@jax.jit
def exp_of_state(z: State) -> State:
    """The `simd` engine knows this by its name, and does without the ends of a float's range."""
    return jax.lax.exp(z)


@dataclass(frozen=True)
class System:
    """What is fixed about a model once it is compiled. Equal systems share their compiled code."""

    name: str
    function: Snapshot[Rule]
    is_map: bool
    states: tuple[str, ...]
    param_names: tuple[str, ...]
    logarithmic: tuple[bool, ...]
    inferred: tuple[bool, ...]
    """The logarithms that the user did not ask for, and never sees."""
    relative: tuple[bool, ...]
    """The plain states that get no absolute tolerance."""
    upstream: tuple[tuple[bool, ...], ...]
    """For each state, those whose rounding errors can reach it. Empty if all can."""
    origin: tuple[float, ...]
    """What each state's size is measured from: 0, unless its box lies far from there."""
    per_capita: bool
    turns: tuple[float, ...]
    """The length of a full turn for each angle, and 0 for other states."""
    turn_starts: tuple[float, ...]
    period: float | Snapshot[Callable[[Params], ArrayLike]] | None

    @classmethod
    def of(cls, model: Model) -> "System":
        return cls(
            name=model.name,
            function=Snapshot.of(model.function),
            is_map=model.is_map,
            states=model.states,
            param_names=tuple(model.params),
            logarithmic=tuple(name in (*model.positive, *model.inferred_positive) for name in model.states),
            inferred=tuple(name in model.inferred_positive and name not in model.positive for name in model.states),
            relative=tuple(name in model.relative for name in model.states),
            upstream=model.upstream,
            origin=tuple(_box_origin(model, name) for name in model.states),
            per_capita=model.per_capita,
            turns=tuple(model.wrap.get(name, 0.0) for name in model.states),
            turn_starts=tuple(model.box[n][0] if n in model.wrap and n in model.box else 0.0 for n in model.states),
            period=Snapshot.of(model.period) if callable(model.period) else model.period,
        )

    @property
    def size(self) -> int:
        return len(self.states)

    @property
    def plain(self) -> np.ndarray:
        """Which states are neither logarithms nor angles, and so have a scale of the user's choosing."""
        return ~np.array(self.logarithmic) & (np.array(self.turns) == 0)

    @property
    def _logarithms(self) -> np.ndarray | slice:
        """An index of the logarithms. A slice is much quicker than a mask."""
        return slice(None) if all(self.logarithmic) else np.array(self.logarithmic)

    @property
    def owner(self) -> str:
        return f"Model '{self.name}'"

    @property
    def is_autonomous_flow(self) -> bool:
        return not self.is_map and self.period is None

    def named(self, params: ParamValues) -> Params:
        return Params({name: params[name] for name in self.param_names}, self.owner)

    def call(self, t: Time, y: State, params: ParamValues) -> State:
        """The user's function, with its result checked and its arithmetic mended."""
        values = {name: jnp.asarray(params[name]) for name in self.param_names}
        leaves, tree = jax.tree.flatten((jnp.asarray(t, jnp.float64), jnp.asarray(y), values))
        if exact := _mended(self, tree, tuple((leaf.shape, leaf.dtype) for leaf in leaves)):
            return exact(*leaves)[0]
        return self.as_written(t, y, params)

    def as_written(self, t: Time, y: State, params: ParamValues) -> State:
        with self.function.calling(self.owner) as function:
            result = function(jnp.asarray(t, jnp.float64), y, self.named(params))
            return state_vector(result, self.states, self.owner).astype(y.dtype)

    def forcing_period(self, params: ParamValues) -> Array:
        """The period of the forcing. An unforced map repeats itself with each iterate."""
        if not isinstance(self.period, Snapshot):
            return jnp.asarray(self.period or (1.0 if self.is_map else math.inf), jnp.float64)
        with self.period.calling(f"The period of model '{self.name}'") as period:
            return jnp.asarray(period(self.named(params)), jnp.float64).reshape(())

    def encode(self, y: State) -> State:
        """Ordinary values to coordinates."""
        logs = jnp.where(y == 0, ABSENT, jnp.log(jnp.where(np.array(self.logarithmic) & (y != 0), y, 1)))
        return self._where_logarithmic(logs, y)

    def decode(self, z: State) -> State:
        """Coordinates to ordinary values."""
        return self._where_logarithmic(exp_of_state(self._where_logarithmic(z, jnp.zeros_like(z))), z)

    def field(self, start: State, params: ParamValues) -> Field:
        """The coordinates' rate of change, or a map's next coordinates, on the face that `start` lies on."""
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
        """`field` with its derivative along a tangent.

        For a missing species, and for those in `by_size`, the tangent is a size and not a logarithm. It is NaN
        if the species that are present would bring back one that is missing.
        """
        own = self.field(start, params)
        absent = is_absent(start)
        lift = self._lift(start)
        rare = float(jnp.finfo(start.dtype).tiny) ** _LIFTED
        sized = absent | by_size

        def rates(t: Time, z: State, added: State) -> tuple[State, State]:
            if self.is_map and not self.per_capita:
                result, following = self._iterated(t, z, lift, params, lambda y: jnp.where(absent, rare, y) + added)
                value = self._where_logarithmic(following, result)
                return jnp.where(sized, result, value), value
            y = jnp.where(absent, rare, self.decode(z) if self.per_capita else self._lifted_values(z, lift)) + added
            result = self.call(t, y, params)
            growth, change = (result, result * y) if self.per_capita else (result / self._divisors(y), result)
            value = self._where_logarithmic(z + jnp.log(self._divisors(growth)) if self.is_map else growth, result)
            return jnp.where(sized, change, value), value

        def evaluate(t: Time, z: State, tangent: State) -> tuple[State, State]:
            if not any(self.logarithmic):
                return jax.jvp(lambda state: own(t, state), (z,), (tangent,))
            parts = jnp.where(sized, 0, tangent), jnp.where(sized, tangent, 0)
            rate, change, value = jax.jvp(functools.partial(rates, t), (z, jnp.zeros_like(z)), parts, has_aux=True)
            returning = absent & (jnp.abs(rate) > rare**0.3)
            gone = absent | (np.array(self.logarithmic) & (value < ABSENT)) if self.is_map else absent
            return jnp.where(gone, ABSENT if self.is_map else 0, value), jnp.where(returning, jnp.nan, change)

        return evaluate

    def _lifted(self, z: State, lift: State) -> State:
        floor = _FLOOR * math.log(jnp.finfo(z.dtype).tiny)
        lifted = z + lift
        return self._where_logarithmic(jnp.where(lifted < floor, floor, lifted), z)

    def _lifted_values(self, z: State, lift: State) -> State:
        return self.decode(self._lifted(z, lift))

    def _iterated(
        self, t: Time, z: State, lift: State, params: ParamValues, masked: Callable[[State], State]
    ) -> tuple[State, State]:
        """A map's result at the lifted states, and the logarithms of its true result.

        A result may be proportional to its own tiny state, to another, or to none, as when stages feed each other.
        Its derivative along the lift says which.
        """
        fixed = jax.lax.stop_gradient(z)
        lifted = self._lifted(fixed, lift)
        back = jnp.where(is_present(fixed), fixed - lifted, 0)
        result, change = jax.jvp(
            lambda z: self.call(t, masked(self.decode(z)), params), (lifted + (z - fixed),), (back,)
        )
        drop = jax.lax.stop_gradient(change / self._divisors(result))
        return result, jnp.log(self._divisors(result)) + jnp.where(jnp.isfinite(drop), drop, back)

    def _divisors(self, y: State) -> State:
        return self._where_logarithmic(y, jnp.ones_like(y))

    def _lift(self, z: State) -> State:
        """What to add to the logarithms of tiny states so that f/y can be computed without underflow.

        At such sizes f/y depends only on the ratios between them, which one common factor keeps.
        """
        smallest = math.log(jnp.finfo(z.dtype).tiny)
        tiny = np.array(self.logarithmic) & (z < _TINY * smallest)
        largest = jnp.max(jnp.where(tiny, z, ABSENT))
        return jax.lax.stop_gradient(jnp.where(tiny, jnp.maximum(_LIFTED * smallest - largest, 0), 0))

    def _growth(self, t: Time, z: State, absent: Array, lift: State, params: ParamValues) -> tuple[State, State]:
        """The function's result, and that result per capita."""
        if self.per_capita:
            result = self.call(t, self.decode(z), params)
            return result, result
        y = self._lifted_values(z, lift)
        result = self.call(t, self._where_logarithmic(jnp.where(absent, 0, y), y), params)
        return result, result / self._divisors(y)

    def _where_logarithmic(self, chosen: State, other: State) -> State:
        if all(self.logarithmic):
            return chosen
        return jnp.where(np.array(self.logarithmic), chosen, other) if any(self.logarithmic) else other

    def upstream_totals(self, values: State) -> Array:
        """For each state, the sum of the `values` of those upstream. One number if that is all of them."""
        if not self.upstream:
            return jnp.sum(values)
        totals = {row: jnp.sum(jnp.where(np.array(row), values, 0)) for row in dict.fromkeys(self.upstream)}
        return jnp.stack([totals[row] for row in self.upstream])

    def shortest(self, difference: AnyArray) -> AnyArray:
        """A difference of states, each angle taken the short way round."""
        if not any(self.turns):
            return difference
        turns = np.array(self.turns, difference.dtype)
        return difference - turns * (difference / np.where(turns > 0, turns, np.inf)).round()

    def wrapped(self, z: AnyArray) -> AnyArray:
        """States with each angle in its first turn."""
        if not any(self.turns):
            return z
        turns = np.array(self.turns, z.dtype)
        starts = np.array(self.turn_starts, z.dtype)
        return z - turns * z.__array_namespace__().floor((z - starts) / np.where(turns > 0, turns, np.inf))

    def escape_sizes(self, scales: np.ndarray) -> np.ndarray:
        """The coordinates, measured from the origin, beyond which a member has diverged. An angle has none."""
        plain = np.where(self.plain, _ESCAPE * np.maximum(scales, 1), np.inf)
        return np.where(self.logarithmic, _LOG_ESCAPE, plain)

    def has_escaped(self, z: State, origin: State, limits: State) -> Array:
        """Whether a state is further than `limits` from `origin`. A logarithm may fall as far as it likes."""
        return jnp.any(jnp.where(np.array(self.logarithmic), z, jnp.abs(z - origin)) > limits)

    def is_extinct(self, z: np.ndarray, negligible: np.ndarray) -> np.ndarray:
        """Which states are zero: a logarithm exactly, and any other state if it is smaller than `negligible`."""
        return np.where(self.logarithmic, is_absent(z), np.abs(z) < negligible)

    def to_coordinates(self, y: np.ndarray) -> np.ndarray:
        """`encode` for rows of states on the host."""
        z = np.array(y, np.float64)
        logs = self._logarithms
        with np.errstate(divide="ignore"):
            z[..., logs] = np.maximum(np.log(z[..., logs]), ABSENT)
        return z

    def to_values(self, z: np.ndarray, *, log: bool = False) -> np.ndarray:
        """`decode` for rows of states on the host. With `log`, the declared logarithms stay and zero is -inf."""
        y = np.array(z, np.float64)
        logs = self._logarithms
        with np.errstate(over="ignore"):
            chosen = y[..., logs]
            y[..., logs] = np.where(is_absent(chosen), -np.inf, chosen) if log else np.exp(chosen)
            return self.declared_coordinates(y) if log and any(self.inferred) else y

    def declared_coordinates(self, z: np.ndarray) -> np.ndarray:
        """Rows of coordinates, with the inferred logarithms as the plain values that the user's own model has."""
        return np.where(self.inferred, np.exp(np.where(self.inferred, z, 0)), z)

    def embedded(self, z: np.ndarray, scales: np.ndarray) -> np.ndarray:
        """States in `scales`, with each angle as a cosine and a sine, so that plain distances apply."""
        scaled = z / scales
        angles = np.array(self.turns) > 0
        return np.hstack([scaled[:, ~angles], np.cos(scaled[:, angles]), np.sin(scaled[:, angles])])

    def scales(self, sizes: np.ndarray, trusted: np.ndarray | bool = False) -> np.ndarray:
        """Natural lengths for one row of `sizes` or many: 1 for logarithms, a radian for angles, else the size.

        A size that is negligible beside the largest is taken for rounding noise, unless it is `trusted`.
        """
        largest = np.max(sizes, axis=-1, where=self.plain, initial=0.0, keepdims=True)
        plain = np.where(sizes > np.where(trusted, 0, 1e-12 * largest), sizes, np.where(largest > 0, largest, 1.0))
        return np.where(self.plain, plain, np.where(self.logarithmic, 1.0, np.array(self.turns) / (2 * np.pi)))


def is_offset(low: np.ndarray | float, high: np.ndarray | float) -> np.ndarray:
    """Whether a range lies so far from 0 that the size of its values says nothing about its own."""
    return np.asarray(_OFFSET * (high - low) < np.maximum(np.abs(low), np.abs(high)))


def _box_origin(model: Model, name: str) -> float:
    low, high = model.box.get(name, (0.0, 0.0))
    is_special = name in (*model.positive, *model.inferred_positive, *model.relative, *model.wrap)
    return (low + high) / 2 if is_offset(low, high) and not is_special else 0.0


@functools.lru_cache(maxsize=64)
def _mended(system: System, tree: PyTreeDef, types: tuple) -> Callable[..., list[Array]] | None:
    """The function of its arguments' leaves with any 0/0 or cancellation mended, or `None` if it has none."""
    arguments = jax.tree.unflatten(tree, [jax.ShapeDtypeStruct(*kind) for kind in types])
    with full_precision():
        traced = jax.make_jaxpr(system.as_written)(*arguments)
    mended = rewritten(traced, Factorisation)
    if any(system.logarithmic):
        mended = rewritten(mended, cancellation_rule)
    return None if mended is traced else jaxpr_as_fun(mended)


def state_vector(result: object, states: Sequence[str], owner: str) -> State:
    """What a user's function returned, as one array with an entry for each state."""
    expected = f"Return one number for each of its {len(states)} states ({', '.join(states)}), in that order."
    if result is None or isinstance(result, Mapping):
        raise DynsimError(f"{owner} returns {'nothing' if result is None else 'a dict'}. {expected}")
    if isinstance(result, tuple | list) and any(jnp.size(item) != 1 for item in result):
        shapes = ", ".join(str(jnp.shape(item)) for item in result)
        raise DynsimError(f"{owner} returns items of shapes {shapes}. {expected}")
    if isinstance(result, tuple | list):
        result = [jnp.reshape(item, ()) for item in result]
    vector = jnp.atleast_1d(jnp.asarray(result))
    if vector.shape != (len(states),):
        came = f"{len(vector)} value{'s' * (len(vector) != 1)}" if vector.ndim == 1 else f"shape {vector.shape}"
        raise DynsimError(f"{owner} returns {came}. {expected}")
    if jnp.iscomplexobj(vector):
        raise DynsimError(f"{owner} returns complex numbers. Make the real and imaginary parts two states.")
    return vector
