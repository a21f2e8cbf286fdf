"""The variational equations for one tangent, which may also change some parameters and the speed of time.

A `setting` is the logarithm of that speed, followed by the values of the free parameters.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from dynsim.core.entries import ParameterEntry
from dynsim.core.params import State, Time
from dynsim.core.system import Field, ParamValues, System
from dynsim.engine.equations import Context, Equations

Linearised = Callable[[Time, State, Array, State, Array], tuple[State, State]]

_TANGENT_SLACK = 10.0
"""The relative error allowed in a tangent, as a multiple of the state's."""
_SECOND_DERIVATIVE_SLACK = 1e3
"""The same for what a second direction adds. That only steers Newton's method, and needs less accuracy."""


def linearised(system: System, entries: tuple[ParameterEntry, ...], params: ParamValues, start: State) -> Linearised:
    """The field at (t, z, setting), and its derivative along a change of z and one of the setting.

    Time runs as it does for `params`, so a change of the forcing period is a change of speed.

    Args:
        system: The equations.
        entries: The free parameters.
        params: The values of all parameters. The setting overrides the free ones.
        start: A state on the face that the trajectory lies on.
    """

    def params_and_speed(setting: Array) -> tuple[ParamValues, Array | float]:
        changed = dict(params)
        for (name, place), value in zip(entries, setting[1:], strict=True):
            changed[name] = changed[name].at[place].set(value) if place else value
        if system.is_map:
            return changed, 1.0
        ratio = 1.0 if system.period is None else system.forcing_period(changed) / system.forcing_period(params)
        return changed, jnp.exp(setting[0]) * ratio

    def evaluate(t: Time, z: State, setting: Array, tangent: State, setting_change: Array) -> tuple[State, State]:
        def field(setting: Array) -> State:
            changed, speed = params_and_speed(setting)
            return speed * system.field(start, changed)(speed * t, z)

        changed, speed = params_and_speed(setting)
        value, by_state = system.tangent_field(start, changed)(speed * t, z, tangent)
        rate = speed * value
        by_state = speed * by_state
        _, by_setting = jax.jvp(field, (setting,), (setting_change,))
        return rate, by_state + by_setting

    return evaluate


class Variation(NamedTuple):
    """A member's constants where there are free parameters."""

    setting: ArrayLike
    first: ArrayLike
    """The change of the setting that goes with the tangent."""
    second: ArrayLike | None = None
    """The one that goes with the second direction."""


@dataclass(frozen=True)
class Variational(Equations):
    """A state followed by one tangent, which is under error control too. The task's `observed` are the scales."""

    floor: float
    """The length, in scales, below which a tangent's error is no longer relative to it."""
    entries: tuple[ParameterEntry, ...] = ()
    """The free parameters. If there are any, each member's constants are a `Variation`."""
    mixed: bool = False
    """Whether the derivatives of the state and the tangent along a second direction follow. It needs `entries`."""

    def field(self, start: State, context: Context) -> Field:
        size = self.system.size
        if not self.entries:
            tangent_field = self.system.tangent_field(start[:size], context.params)
            return lambda t, joint: jnp.concatenate(tangent_field(t, *jnp.split(joint, 2)))

        both = linearised(self.system, self.entries, context.params, start[:size])
        variation = context.constants

        def evaluate(t: Time, joint: State) -> State:
            def first_order(pair: State, setting: Array) -> State:
                return jnp.concatenate(both(t, pair[:size], setting, pair[size:], variation.first))

            if not self.mixed:
                return first_order(joint, variation.setting)
            pair, change = jnp.split(joint, 2)
            return jnp.concatenate(jax.jvp(first_order, (pair, variation.setting), (change, variation.second)))

        return evaluate

    def tolerance(self, before: State, after: State, context: Context) -> State:
        size = self.system.size
        scales = context.observed
        tangents = jnp.maximum(jnp.abs(before), jnp.abs(after))[size:].reshape(-1, size)
        lengths = jnp.max(tangents / scales, axis=1)

        slacks = np.full(len(lengths), _SECOND_DERIVATIVE_SLACK)
        slacks[0] = _TANGENT_SLACK
        allowed = slacks * context.rtol * (lengths + self.floor)
        return jnp.append(super().tolerance(before[:size], after[:size], context), allowed[:, None] * scales)
