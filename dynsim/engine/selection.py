"""Choosing an engine for a job, and keeping what has been compiled."""

import functools
import threading
from typing import NamedTuple, Protocol

import numpy as np

from dynsim.core.errors import DynsimError
from dynsim.core.functions import explaining
from dynsim.engine.devices import devices_for, listing
from dynsim.engine.ir.graph import Unsupported
from dynsim.engine.job import Job
from dynsim.engine.methods.method import DiffraxMethod
from dynsim.engine.program import Program, RowLayout
from dynsim.engine.simd import target
from dynsim.engine.simd.backend import SimdBackend, SimdRunner
from dynsim.engine.sources import MemberSource
from dynsim.engine.xla.backend import XlaBackend, XlaRunner

_ALWAYS_WORTH_COMPILING = 8_000
"""Up to this effort, the SIMD engine compiles about as fast as XLA or faster."""
_COMPILING = threading.RLock()
"""Threads that meet the same job at once, as a Dask worker's do, compile it once."""


class Runner(Protocol):
    """Compiled code that takes a chunk of members from start to finish."""

    threads: int
    smallest_chunk: int
    largest_chunk: int

    def run(
        self, source: MemberSource, chunk: slice, shared: np.ndarray, slots: int, stop: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray] | None:
        """The members' results and records, or nothing once `stop` is set."""


class EngineChoice(NamedTuple):
    engine: str
    reason: str


class Compiled:
    """One traced job, and its code for each engine that has been asked for."""

    def __init__(self, job: Job, member: RowLayout, shared: RowLayout) -> None:
        self.job = job
        self.program = Program(job, member, shared)
        self._xla = XlaBackend(self.program)

    @functools.cached_property
    def _simd(self) -> SimdBackend | str:
        """The SIMD back end, or what stands in its way."""
        try:
            return SimdBackend(self.program, target.host().for_precision(self.job.precision))
        except Unsupported as obstacle:
            if isinstance(self.job.method, DiffraxMethod):
                return f"{obstacle}, with the solver {type(self.job.method.solver).__name__}"
            return str(obstacle)

    def runner(self, engine: str, source: MemberSource, slots: int) -> tuple[Runner, EngineChoice]:
        """The code that is to run the members, compiled if need be, and how it was chosen."""
        devices, passed_over = devices_for(self.job.precision, engine, source.whole)
        system = self.job.equations.system
        with _COMPILING, explaining(f"Compiling model '{system.name}'", system.function.call):
            if engine == "auto" and devices[0].is_accelerator:
                choice = EngineChoice("xla", f"JAX sees {listing(devices)}")
            else:
                choice = self._on_cpu(engine, source.whole)
            if passed_over and engine != "simd":
                choice = choice._replace(reason=f"{passed_over}; {choice.reason}")
            if choice.engine == "xla":
                return XlaRunner(self._xla, devices, len(source), slots), choice
            assert not isinstance(self._simd, str)
            return SimdRunner(self._simd, len(source), slots), choice

    def _on_cpu(self, engine: str, count: int) -> EngineChoice:
        if engine == "xla":
            return EngineChoice("xla", "requested")
        if isinstance(self._simd, str):
            if engine == "auto":
                return EngineChoice("xla", f"the simd engine does not support {self._simd}")
            raise DynsimError(
                f'The simd engine does not support {self._simd}. Use engine="auto" or engine="xla", '
                f"which run model '{self.job.equations.system.name}' as it is."
            )
        if engine == "simd":
            return EngineChoice("simd", "requested")
        if not self._simd.target.has_fma:
            return EngineChoice("xla", "this CPU has no fused multiply-add")
        operations = self._simd.operations
        effort = self._simd.effort
        if effort > _ALWAYS_WORTH_COMPILING and count < effort / 3:
            return EngineChoice("xla", f"too few members to repay compiling a step of {operations:,} scalar operations")
        return EngineChoice("simd", f"a CPU with {self._simd.target.name} vectors, and every primitive is supported")


_kept = functools.lru_cache(maxsize=64)(Compiled)


def compiled(job: Job, member: RowLayout, shared: RowLayout) -> Compiled:
    with _COMPILING:
        return _kept(job, member, shared)
