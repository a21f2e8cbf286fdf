"""Choosing an engine for a job, and keeping what has been compiled."""

import functools
from typing import NamedTuple, Protocol

import jax
import numpy as np

from dynsim.core.errors import DynsimError
from dynsim.core.functions import explaining
from dynsim.engine.job import Job
from dynsim.engine.program import Layout, Program
from dynsim.engine.simd import target
from dynsim.engine.simd.backend import SimdBackend
from dynsim.engine.simd.graph import Unsupported
from dynsim.engine.steppers import Delegated
from dynsim.engine.xla import XlaBackend

_ALWAYS_WORTH_COMPILING = 40_000
"""Up to this effort, the SIMD engine compiles about as fast as XLA or faster."""


class Runner(Protocol):
    """Compiled code that takes a chunk of members from start to finish."""

    largest_chunk: int

    def run(self, rows: np.ndarray, shared: np.ndarray, slots: int, stop: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The members' results and records. It may return early, with nothing of use, once `stop` is set."""


class Choice(NamedTuple):
    engine: str
    reason: str


class Compiled:
    """One traced job, and its code for each engine that has been asked for."""

    def __init__(self, job: Job, member: Layout, shared: Layout) -> None:
        self.job, self.program = job, Program(job, member, shared)
        self._xla = XlaBackend(self.program)

    @functools.cached_property
    def _simd(self) -> SimdBackend | str:
        """The SIMD back end, or what stands in its way."""
        try:
            return SimdBackend(self.program, target.host())
        except Unsupported as obstacle:
            if isinstance(self.job.stepper, Delegated):
                return f"{obstacle}, with the solver {type(self.job.stepper.solver).__name__}"
            return str(obstacle)

    def choose(self, engine: str, count: int) -> Choice:
        if engine == "xla":
            return Choice("xla", "requested")
        if engine == "auto" and jax.default_backend() != "cpu":
            return Choice("xla", f"JAX's default device is a {jax.default_backend().upper()}")
        if isinstance(self._simd, str):
            if engine == "auto":
                return Choice("xla", f"the simd engine does not support {self._simd}")
            raise DynsimError(
                f'The simd engine does not support {self._simd}. Use engine="auto" or engine="xla", '
                f"which run model '{self.job.equations.system.name}' as it is."
            )
        if engine == "simd":
            return Choice("simd", "requested")
        if not self._simd.target.has_fma:
            return Choice("xla", "this CPU has no fused multiply-add")
        operations, effort = self._simd.operations, self._simd.effort
        if effort > _ALWAYS_WORTH_COMPILING and count < effort / 10:
            return Choice("xla", f"too few members to repay compiling a step of {operations:,} scalar operations")
        return Choice("simd", f"a CPU with {self._simd.target.name} vectors, and every primitive is supported")

    def runner(self, choice: Choice, count: int, slots: int) -> Runner:
        backend = self._simd if choice.engine == "simd" else self._xla
        assert not isinstance(backend, str)
        system = self.job.equations.system
        with explaining(f"Compiling model '{system.name}'", system.function.call):
            return backend.runner(count, slots)


compiled = functools.lru_cache(maxsize=64)(Compiled)
