"""Surfaces of section."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from dynsim.core.checks import real_number
from dynsim.core.errors import DynsimError, no_such
from dynsim.core.messages import option
from dynsim.core.params import Params, State, Time
from dynsim.core.snapshots import Snapshot
from dynsim.core.system import ParamValues, System

Direction = Literal["up", "down", "both"]
SectionFunction = Callable[[Time, State, Params], ArrayLike]

_SIGNS = {"up": 1.0, "down": -1.0, "both": 0.0}


@dataclass(frozen=True)
class _Level:
    """The surface on which a state has a value."""

    name: str
    value: float


@dataclass(frozen=True)
class _Turning:
    """The surface on which a state's rate of change is zero."""

    name: str


@dataclass(frozen=True, repr=False)
class Section:
    """A Poincaré section: the surface `fn(t, y, p) = 0`, with the direction in which a crossing counts.

    `Section.level`, `Section.minima` and `Section.maxima` make the usual ones. `ds.poincare` finds the crossings.

    Args:
        fn: A smooth JAX function that returns one number, which changes sign on the surface. Its arguments are those
            of a model, with the state in ordinary values.
        direction: "up" where `fn` rises through 0, "down" where it falls, or "both".

    Example:
        >>> def diagonal(t, y, p):
        ...     return y[0] - y[1]
        >>> ds.Section(diagonal, "both")
        <section: diagonal, both>
    """

    fn: SectionFunction | _Level | _Turning
    direction: Direction = "up"

    def __post_init__(self) -> None:
        if not isinstance(self.direction, str) or self.direction not in _SIGNS:
            raise no_such("A section", "direction", self.direction, _SIGNS)
        if not (callable(self.fn) or isinstance(self.fn, _Level | _Turning)):
            raise DynsimError(
                "A section needs a function fn(t, y, p).", remedy="For a state's level, use Section.level."
            )

    def __repr__(self) -> str:
        return f"<section: {describe_section(self)}>"

    @classmethod
    def level(cls, name: str, value: float, direction: Direction = "up") -> "Section":
        """Where a state passes a value. An angle passes it once in every turn.

        Args:
            name: The state.
            value: Its value on the section. For a positive state it must be above 0.
            direction: "up" where the state rises through the value, "down" where it falls, or "both".

        Returns:
            The section.

        Example:
            >>> ds.Section.level("z", 27, "down")
            <section: z = 27.0, down>
        """
        return cls(fn=_Level(name=name, value=real_number(value, "A section's level")), direction=direction)

    @classmethod
    def minima(cls, name: str) -> "Section":
        """Where a state has a local minimum in time.

        Args:
            name: The state.

        Returns:
            The section on which its rate of change rises through 0.

        Example:
            >>> ds.Section.minima("prey")
            <section: minima of prey>
        """
        return cls(fn=_Turning(name), direction="up")

    @classmethod
    def maxima(cls, name: str) -> "Section":
        """Where a state has a local maximum in time.

        Args:
            name: The state.

        Returns:
            The section on which its rate of change falls through 0.

        Example:
            >>> ds.Section.maxima("z")
            <section: maxima of z>
        """
        return cls(fn=_Turning(name), direction="down")


@dataclass(frozen=True)
class Surface:
    """The part of a section that is compiled in. Its level and direction are arguments, and so compile nothing."""

    system: System
    kind: Literal["function", "level", "angle", "turning"]
    index: int = 0
    """The state that the surface is about, unless it has a function."""
    function: Snapshot[SectionFunction] | None = None

    def height(self, t: Time, z: State, params: ParamValues, level: Array) -> Array:
        """A smooth function of the coordinates that changes sign on the surface."""
        if self.function is not None:
            with self.function.calling("The section") as function:
                value = jnp.asarray(function(t, self.system.decode(z), self.system.named(params)))
            if value.size != 1 or not jnp.issubdtype(value.dtype, jnp.floating):
                raise DynsimError(
                    f"The section returns {value.dtype} of shape {value.shape}.",
                    remedy="Return one real number that changes sign on the surface, such as y[0] - 1.",
                )
            return value.reshape(())
        if self.kind == "turning":
            return self.system.field(z, params)(t, z)[self.index]
        if self.kind == "angle":
            return jnp.sin((z[self.index] - level) * (jnp.pi / self.system.turns[self.index]))
        return z[self.index] - level


class OrientedSurface(NamedTuple):
    """A section in a system's coordinates."""

    surface: Surface
    level: float
    direction: float
    """1 for upward crossings, -1 for downward ones, and 0 for both."""


def surface_of(section: Section, system: System) -> OrientedSurface:
    """The section in the system's coordinates. One that does not suit the system is refused."""
    if not isinstance(section, Section):
        raise DynsimError(option("section") + " must be a ds.Section, such as ds.Section.level('x', 0.0, 'up').")
    shape = section.fn
    direction = _SIGNS[section.direction]
    if not isinstance(shape, _Level | _Turning):
        surface = Surface(system=system, kind="function", function=Snapshot.of(shape))
        return OrientedSurface(surface=surface, level=0.0, direction=direction)

    if shape.name not in system.states:
        raise no_such(system.owner, "state", shape.name, system.states)
    index = system.states.index(shape.name)
    if isinstance(shape, _Turning):
        surface = Surface(system=system, kind="turning", index=index)
        return OrientedSurface(surface=surface, level=0.0, direction=direction)

    level = shape.value
    if system.logarithmic[index]:
        if level <= 0:
            raise DynsimError(
                f"The positive state '{shape.name}' never crosses {level:g}.", remedy="Choose a level above 0."
            )
        level = math.log(level)
    surface = Surface(system=system, kind="angle" if system.turns[index] else "level", index=index)
    return OrientedSurface(surface=surface, level=level, direction=direction)


def describe_section(section: Section) -> str:
    """The section in a few words, for a result's attributes."""
    shape = section.fn
    if isinstance(shape, _Turning):
        extrema = "minima" if section.direction == "up" else "maxima"
        return f"{extrema} of {shape.name}"
    if isinstance(shape, _Level):
        return f"{shape.name} = {shape.value!r}, {section.direction}"
    return f"{getattr(shape, '__name__', 'fn')}, {section.direction}"
