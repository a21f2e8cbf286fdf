"""Surfaces of section."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from dynsim.core.checks import real_number
from dynsim.core.errors import DynsimError, no_such
from dynsim.core.params import Params, State, Time
from dynsim.core.snapshots import Snapshot
from dynsim.core.system import ParamValues, System

Direction = Literal["up", "down", "both"]
SectionFunction = Callable[[Time, State, Params], ArrayLike]

_SIGNS = {"up": 1.0, "down": -1.0, "both": 0.0}


@dataclass(frozen=True)
class _Level:
    name: str
    value: float


@dataclass(frozen=True)
class _Turning:
    name: str


@dataclass(frozen=True, repr=False)
class Section:
    """The surface `fn(t, y, p) = 0`, crossed as `fn` goes `"up"`, `"down"` or `"both"` ways."""

    fn: SectionFunction | _Level | _Turning
    direction: Direction = "up"

    def __post_init__(self) -> None:
        if not isinstance(self.direction, str) or self.direction not in _SIGNS:
            raise no_such("A section", "direction", self.direction, _SIGNS)
        if not (callable(self.fn) or isinstance(self.fn, _Level | _Turning)):
            raise DynsimError("A section needs a function fn(t, y, p). For a state's level, use Section.level.")

    def __repr__(self) -> str:
        return f"<section: {describe_section(self)}>"

    @classmethod
    def level(cls, name: str, value: float, direction: Direction = "up") -> "Section":
        """Where the state `name` passes `value`. An angle passes it once in every turn."""
        return cls(_Level(name, real_number(value, "A section's level")), direction)

    @classmethod
    def minima(cls, name: str) -> "Section":
        """Where the state `name` has a local minimum."""
        return cls(_Turning(name), "up")

    @classmethod
    def maxima(cls, name: str) -> "Section":
        """Where the state `name` has a local maximum."""
        return cls(_Turning(name), "down")


@dataclass(frozen=True)
class Surface:
    """A section as a function of a system's coordinates. Its level and direction are arguments."""

    system: System
    kind: Literal["function", "level", "angle", "turning"]
    index: int = 0
    function: Snapshot[SectionFunction] | None = None

    def height(self, t: Time, z: State, params: ParamValues, level: Array) -> Array:
        """A smooth function that changes sign on the surface."""
        if self.function is not None:
            with self.function.calling("The section") as function:
                value = jnp.asarray(function(t, self.system.decode(z), self.system.named(params)))
            if value.size != 1 or not jnp.issubdtype(value.dtype, jnp.floating):
                raise DynsimError(
                    f"The section returns {value.dtype} of shape {value.shape}. Return one real number that "
                    "changes sign on the surface, such as y[0] - 1."
                )
            return value.reshape(())
        if self.kind == "turning":
            return self.system.field(z, params)(t, z)[self.index]
        if self.kind == "angle":
            return jnp.sin((z[self.index] - level) * (jnp.pi / self.system.turns[self.index]))
        return z[self.index] - level


def surface_of(section: Section, system: System) -> tuple[Surface, float, float]:
    """The surface of `section`, its level in coordinates, and the sign of its direction (0 for both)."""
    if not isinstance(section, Section):
        raise DynsimError("`section` must be a ds.Section, such as ds.Section.level('x', 0.0, 'up').")
    shape = section.fn
    sign = _SIGNS[section.direction]
    if not isinstance(shape, _Level | _Turning):
        return Surface(system, "function", function=Snapshot.of(shape)), 0.0, sign
    if shape.name not in system.states:
        raise no_such(system.owner, "state", shape.name, system.states)
    index = system.states.index(shape.name)
    if isinstance(shape, _Turning):
        return Surface(system=system, kind="turning", index=index), 0.0, sign
    if not system.logarithmic[index]:
        return Surface(system=system, kind="angle" if system.turns[index] else "level", index=index), shape.value, sign
    if shape.value <= 0:
        raise DynsimError(f"The positive state '{shape.name}' never crosses {shape.value:g}. Choose a level above 0.")
    return Surface(system=system, kind="level", index=index), math.log(shape.value), sign


def describe_section(section: Section) -> str:
    shape = section.fn
    if isinstance(shape, _Turning):
        return f"{'minima' if section.direction == 'up' else 'maxima'} of {shape.name}"
    name = f"{shape.name} = {shape.value!r}" if isinstance(shape, _Level) else getattr(shape, "__name__", "fn")
    return f"{name}, {section.direction}"
