"""The options that every integrating verb takes."""

import dataclasses
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, Literal, TypedDict

import diffrax
import jax
import numpy as np
from numpy.typing import ArrayLike

from dynsim.core.checks import real_array, real_number, whole_number
from dynsim.core.errors import DynsimError, suggestion
from dynsim.core.messages import either, option, sentences
from dynsim.core.options import check_option_names
from dynsim.core.paths import PathLike
from dynsim.core.system import System
from dynsim.engine.methods.diffrax_solvers import terms_for

if TYPE_CHECKING:
    from distributed import Client

Engine = Literal["auto", "simd", "xla"]
Precision = Literal["float64", "float32"]

ATOL_SHARE = 0.01
"""The automatic `atol` as a share of `rtol`, for states of size 1."""
_DEFAULT_RTOL = {"float64": 1e-8, "float32": 1e-5}
_LEAST_RTOL = {"float64": 1e-15, "float32": 1e-6}
"""A few units in the last place. No step can be more accurate."""
_LEAST_STEP = 1e-12
"""As a share of the time. A shorter fixed step would keep under four digits when it is added to the time."""
_ROUNDING_ULPS = 4
"""The error, in units in the last place, that a step's own arithmetic leaves in a state."""


class Options(TypedDict, total=False):
    """Keyword arguments of every verb that integrates. `None` stands for the default."""

    solver: Annotated[
        diffrax.AbstractSolver | None, "A diffrax solver. The default is Dopri8(); try Kvaerno5() for a stiff model."
    ]
    rtol: Annotated[float | None, "The relative error allowed in a step: 1e-8, or 1e-5 in float32."]
    atol: Annotated[
        ArrayLike | None,
        "The absolute error allowed in a step, for all states or for each. Positive states do not need it.",
    ]
    engine: Annotated[Engine | None, "What runs the step: 'simd' on a CPU, 'xla' on any device, or by default 'auto'."]
    precision: Annotated[Precision | None, "'float64', the default, or 'float32'."]
    progress: Annotated[bool | None, "Show a progress bar on standard error."]
    max_steps: Annotated[int | None, "The steps that one member may attempt before it is undecided."]
    max_dt: Annotated[
        float | None, "The longest step. Set it below the length of any pulse that a step could jump over."
    ]


class Placement(TypedDict, total=False):
    """Keyword arguments of every verb that takes many members."""

    store: Annotated[PathLike | None, "A Zarr folder that the result streams to, and from which the same call resumes."]
    client: Annotated["Client | None", "The Dask cluster to run on."]
    chunk_size: Annotated[int | None, "The most members in one piece of work for a store or a cluster."]


class BulkOptions(Options, Placement, total=False):
    """Of the verbs that take many members."""


class SteppedOptions(BulkOptions, total=False):
    """Of the verbs that only integrate, and verify nothing."""

    dt: Annotated[float | None, "Take steps of this length, with no error control."]


@dataclass(frozen=True, eq=False)
class Settings:
    """`Options`, checked and with their defaults."""

    solver: diffrax.AbstractSolver
    rtol: float
    atol: np.ndarray | None
    engine: str
    precision: str
    progress: bool
    max_steps: float
    max_dt: float
    dt: float | None = None
    origin: np.ndarray | None = None
    """What the states' sizes are measured from, if a verb has found that out. Otherwise it is the system's."""

    @classmethod
    def of(
        cls,
        verb: str,
        system: System,
        options: Options,
        *,
        max_steps: float,
        rtol: float | None = None,
        known: type = Options,
    ) -> "Settings":
        """Check a verb's options, and fill in the defaults.

        Args:
            verb: Its name, for errors.
            system: The model's.
            options: What the user gave.
            max_steps: The verb's own default.
            rtol: The verb's own default in float64, if it has one.
            known: The `TypedDict` of the options that the verb takes.
        """
        check_option_names(verb, options, known.__annotations__, system.param_names)
        given = {name: value for name, value in options.items() if value is not None}
        precision = _choice("precision", given.get("precision", "float64"), list(_DEFAULT_RTOL))
        default_rtol = rtol if rtol is not None and precision == "float64" else _DEFAULT_RTOL[precision]
        rtol = real_number(given.get("rtol", default_rtol), option("rtol"))
        if not _LEAST_RTOL[precision] <= rtol < 1:
            raise DynsimError(
                option("rtol") + f" is {rtol:g}.",
                remedy=f"In {precision}, choose it between {_LEAST_RTOL[precision]:g} and 1.",
            )
        return cls(
            solver=_solver(given.get("solver", diffrax.Dopri8())),
            rtol=rtol,
            atol=_atol(given["atol"], system) if "atol" in given else None,
            engine=_choice("engine", given.get("engine", "auto"), ["auto", "simd", "xla"]),
            precision=precision,
            progress=bool(given.get("progress")),
            max_steps=whole_number(given["max_steps"], option("max_steps")) if "max_steps" in given else max_steps,
            max_dt=real_number(given["max_dt"], option("max_dt"), positive=True) if "max_dt" in given else math.inf,
            dt=_fixed_step(given, system) if "dt" in given else None,
        )

    def lasting(self, start: float, end: float, options: Options) -> "Settings":
        """These settings for a run between two times. Fixed steps get as many as that takes."""
        if self.dt is None:
            return self
        furthest = max(start, end, key=abs)
        if self.dt < _LEAST_STEP * abs(furthest):
            raise DynsimError(
                option("dt") + f" is {self.dt:g}, too short to move the time on from {furthest:g}.", remedy="Raise it."
            )
        if options.get("max_steps"):
            return self
        return self.with_steps(self.max_steps + math.ceil(abs(end - start) / self.dt))

    def with_steps(self, max_steps: float) -> "Settings":
        return dataclasses.replace(self, max_steps=max_steps)

    def without_progress(self) -> "Settings":
        return dataclasses.replace(self, progress=False)

    def tightened(self, factor: float) -> "Settings":
        """Tolerances smaller by `factor`, as far as the precision allows."""
        rtol = max(self.rtol / factor, _LEAST_RTOL[self.precision])
        return dataclasses.replace(self, rtol=rtol, atol=None if self.atol is None else self.atol * rtol / self.rtol)

    def with_scales(self, scales: np.ndarray) -> "Settings":
        """These settings with `atol`, unless the user gave one, following the states' natural lengths."""
        return self if self.atol is not None else dataclasses.replace(self, atol=ATOL_SHARE * self.rtol * scales)

    def with_origin(self, origin: np.ndarray) -> "Settings":
        return dataclasses.replace(self, origin=origin)

    def origin_of(self, system: System) -> np.ndarray:
        return np.array(system.origin) if self.origin is None else self.origin

    def within_rounding(self, system: System, scales: np.ndarray) -> "Settings":
        """These settings with `rtol` no finer than floats resolve the `scales` at the origin's distance from 0."""
        distance = float(np.max(np.abs(self.origin_of(system)) / scales))
        rounding = _ROUNDING_ULPS * np.finfo(self.precision).eps * distance
        return self.tightened(self.rtol / rounding) if rounding > self.rtol else self


def _fixed_step(given: Mapping[str, object], system: System) -> float:
    if system.is_map:
        raise DynsimError(
            f"{system.owner} is a map, whose steps are its iterates.", remedy="Leave out " + option("dt") + "."
        )
    for name in ("rtol", "atol", "max_dt"):
        if name in given:
            raise DynsimError(
                option("dt") + " fixes the steps, so " + option(name) + " would have no effect.",
                remedy="Keep one of them.",
            )
    return real_number(given["dt"], option("dt"), positive=True)


def _choice(name: str, value: object, choices: list[str]) -> str:
    """The value as one of the `choices`. A type such as `np.float32` counts by its name."""
    chosen = getattr(value, "__name__", None) or str(value)
    if chosen not in choices:
        remedy = sentences(suggestion(chosen, choices).strip(), f"Choose from {', '.join(choices)}.")
        raise DynsimError(option(name) + f" is {chosen!r}.", remedy=remedy)
    return chosen


def _atol(value: object, system: System) -> np.ndarray:
    atol = real_array(value, option("atol"))
    if atol.shape not in ((), (system.size,)) or (atol < 0).any():
        raise DynsimError(
            option("atol") + f" must be one number, or one for each of the {system.size} states, and not negative."
        )
    return np.broadcast_to(atol, system.size)


def _solver(solver: object) -> diffrax.AbstractSolver:
    if isinstance(solver, type) and issubclass(solver, diffrax.AbstractSolver):
        raise DynsimError(option("solver") + " is a class.", remedy=f"Call it: solver=diffrax.{solver.__name__}().")
    if not isinstance(solver, diffrax.AbstractSolver):
        raise DynsimError(option("solver") + f" must be a diffrax solver, such as diffrax.Tsit5(), but is {solver!r}.")
    if _needs_earlier_steps(solver):
        examples = either(python="diffrax.Midpoint() or diffrax.Dopri8()", shell="Midpoint or Dopri8")
        raise DynsimError(
            f"{type(solver).__name__} builds each step on earlier ones, but dynsim cuts steps short and takes them "
            "back.",
            remedy="Choose a one-step solver, such as " + examples + ".",
        )
    return solver


def _needs_earlier_steps(solver: diffrax.AbstractSolver) -> bool:
    """A Runge-Kutta method remembers only a slope, and the reversible Heun method starts afresh at its full order."""
    while isinstance(solver, diffrax.AbstractWrappedSolver):
        solver = solver.solver
    if isinstance(solver, diffrax.AbstractRungeKutta | diffrax.ReversibleHeun):
        return False
    terms = terms_for(solver, lambda t, z: z)
    return bool(jax.tree.leaves(jax.eval_shape(lambda z: solver.init(terms, 0.0, 1.0, z, None), np.zeros(1))))
