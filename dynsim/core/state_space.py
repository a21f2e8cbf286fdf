"""The coordinates in which a model is integrated: logarithms for its positive states, and angles with their turns.

Throughout the package, `y` is a state in ordinary values and `z` is one in these coordinates.
"""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dynsim.core.compiler_names import EXP_OF_STATE, jit_as
from dynsim.core.params import State
from dynsim.numerics.arrays import AnyArray

ABSENT = -1e30
"""The logarithm that stands for an exact zero. It is finite so that differences of it are not NaN."""

_ESCAPE = 1e30
"""A plain state that is this many scales from the origin has diverged, whatever the model."""
_LOG_ESCAPE = 230.0
"""The same for a logarithm: e^230 is 1e100, whose cube is still a float."""
_OFFSET = 16
"""A range is offset if it reaches more than this many of its own widths from 0."""
_NEGLIGIBLE_SIZE = 1e-12
"""A share of the largest state's size. One below it could be that state's rounding error, a few thousand times over."""


def is_absent(z: AnyArray) -> AnyArray:
    """Which coordinates are the logarithm of an exact zero."""
    return z <= ABSENT / 2


def is_present(z: AnyArray) -> AnyArray:
    """Which coordinates are not the logarithm of an exact zero. NaN is neither present nor absent."""
    return z > ABSENT / 2


def is_offset(low: np.ndarray | float, high: np.ndarray | float) -> np.ndarray:
    """Whether a range lies so far from 0 that the size of its values says nothing about its own."""
    return np.asarray(_OFFSET * (high - low) < np.maximum(np.abs(low), np.abs(high)))


@jit_as(EXP_OF_STATE)
def exp_of_state(z: State) -> State:
    """The exponential of a logarithmic state, for which the `simd` engine has a quicker routine."""
    return jax.lax.exp(z)


@dataclass(frozen=True)
class StateSpace:
    """What kind of coordinate each state has, and the conversions, distances and scales that follow from that."""

    states: tuple[str, ...]
    logarithmic: tuple[bool, ...]
    inferred: tuple[bool, ...]
    """The logarithms that the user did not ask for, and never sees."""
    origin: tuple[float, ...]
    """What each state's size is measured from: 0, unless its box lies far from there."""
    turns: tuple[float, ...]
    """The length of a full turn for each angle, and 0 for other states."""
    turn_starts: tuple[float, ...]
    """Where each angle's first turn begins."""

    @property
    def size(self) -> int:
        return len(self.states)

    @property
    def plain(self) -> np.ndarray:
        """Which states are neither logarithms nor angles, and so have a scale of the user's choosing."""
        return ~np.array(self.logarithmic) & (np.array(self.turns) == 0)

    def encode(self, y: State) -> State:
        """Ordinary values to coordinates."""
        is_zero = y == 0
        has_logarithm = np.array(self.logarithmic) & (y != 0)
        logs = jnp.where(is_zero, ABSENT, jnp.log(jnp.where(has_logarithm, y, 1)))
        return self._where_logarithmic(logs, y)

    def decode(self, z: State) -> State:
        """Coordinates to ordinary values."""
        logs = self._where_logarithmic(z, jnp.zeros_like(z))
        return self._where_logarithmic(exp_of_state(logs), z)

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
        chosen = y[..., logs]
        with np.errstate(over="ignore"):
            if not log:
                y[..., logs] = np.exp(chosen)
                return y
            y[..., logs] = np.where(is_absent(chosen), -np.inf, chosen)
            return self.declared_coordinates(y) if any(self.inferred) else y

    def declared_coordinates(self, z: np.ndarray) -> np.ndarray:
        """Rows of coordinates, with the inferred logarithms as the plain values that the user's own model has."""
        return np.where(self.inferred, np.exp(np.where(self.inferred, z, 0)), z)

    def shortest(self, difference: AnyArray) -> AnyArray:
        """A difference of states, each angle taken the short way round."""
        if not any(self.turns):
            return difference
        turns = np.array(self.turns, difference.dtype)
        whole_turns = (difference / np.where(turns > 0, turns, np.inf)).round()
        return difference - turns * whole_turns

    def wrapped(self, z: AnyArray) -> AnyArray:
        """States with each angle in its first turn."""
        if not any(self.turns):
            return z
        turns = np.array(self.turns, z.dtype)
        starts = np.array(self.turn_starts, z.dtype)
        whole_turns = z.__array_namespace__().floor((z - starts) / np.where(turns > 0, turns, np.inf))
        return z - turns * whole_turns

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
        noise = np.where(trusted, 0, _NEGLIGIBLE_SIZE * largest)
        fallback = np.where(largest > 0, largest, 1.0)
        plain = np.where(sizes > noise, sizes, fallback)
        radians = np.array(self.turns) / (2 * np.pi)
        return np.where(self.plain, plain, np.where(self.logarithmic, 1.0, radians))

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

    @property
    def _logarithms(self) -> np.ndarray | slice:
        """An index of the logarithms. A slice is much quicker than a mask."""
        return slice(None) if all(self.logarithmic) else np.array(self.logarithmic)

    def _where_logarithmic(self, chosen: State, other: State) -> State:
        """`jnp.where`, left out of the trace if all states are of one kind."""
        if all(self.logarithmic):
            return chosen
        if not any(self.logarithmic):
            return other
        return jnp.where(np.array(self.logarithmic), chosen, other)
