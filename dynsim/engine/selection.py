"""Choosing an engine for a job, and keeping what has been compiled."""

import functools
import threading
from typing import NamedTuple, Protocol

import numpy as np

from dynsim.core.errors import DynsimError
from dynsim.core.functions import explaining
from dynsim.core.messages import Message, option
from dynsim.engine.devices import devices_for, listing
from dynsim.engine.ir.graph import Unsupported
from dynsim.engine.job import Job
from dynsim.engine.methods.diffrax_solvers import DiffraxMethod
from dynsim.engine.program import ChunkRows, Program, RowLayout
from dynsim.engine.simd import target
from dynsim.engine.simd.backend import SimdBackend, SimdRunner
from dynsim.engine.sources import MemberSource
from dynsim.engine.xla.backend import XlaBackend, XlaRunner

_ALWAYS_WORTH_COMPILING = 8_000
"""Up to this effort, the SIMD engine compiles about as fast as XLA or faster."""

_EFFORT_REPAID_PER_MEMBER = 3
"""Beyond that, the effort of compiling which the quicker run of each member is taken to repay."""

_KEPT_JOBS = 64
"""The jobs whose code stays in memory. One call of a verb may need several."""

_COMPILING = threading.RLock()
"""Threads that meet the same job at once, as a Dask worker's do, compile it once."""


class Runner(Protocol):
    """Compiled code that takes a chunk of members from start to finish.

    Attributes:
        threads: How many chunks it should be given at once.
        smallest_chunk: The members below which a chunk should not be cut.
        largest_chunk: The most members in a chunk.
    """

    threads: int
    smallest_chunk: int
    largest_chunk: int

    def run(
        self, source: MemberSource, chunk: slice, shared: np.ndarray, slots: int, stop: np.ndarray
    ) -> ChunkRows | None:
        """The members' results and records, or nothing once `stop` is set.

        Args:
            source: All the job's members.
            chunk: Those to run.
            shared: The row of values that all of them share.
            slots: The records that each may write.
            stop: One byte, which another thread may set.
        """


class EngineChoice(NamedTuple):
    """The engine that ran a job, and why. A chunk's note stores it as a list, so the fields keep their order."""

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
        """The code that is to run the members, compiled if need be, and how it was chosen.

        Args:
            engine: "auto", "simd" or "xla".
            source: The members. The choice follows the size of the whole run that they are part of.
            slots: The records that each may write.
        """
        devices, passed_over = devices_for(self.job.precision, engine, source.whole)
        system = self.job.equations.system
        with _COMPILING, explaining(f"Compiling model '{system.name}'", system.function.call):
            if engine == "auto" and devices[0].is_accelerator:
                choice = EngineChoice(engine="xla", reason=f"JAX sees {listing(devices)}")
            else:
                choice = self._on_cpu(engine, source.whole)
            if passed_over and engine != "simd":
                choice = choice._replace(reason=f"{passed_over}; {choice.reason}")

            if choice.engine == "xla":
                return XlaRunner(self._xla, devices, len(source), slots), choice
            assert isinstance(self._simd, SimdBackend)
            return SimdRunner(self._simd, len(source), slots), choice

    def _on_cpu(self, engine: str, count: int) -> EngineChoice:
        if engine == "xla":
            return EngineChoice(engine="xla", reason="requested")

        simd = self._simd
        if isinstance(simd, SimdBackend):
            return EngineChoice(engine="simd", reason="requested") if engine == "simd" else _quicker(simd, count)
        if engine == "auto":
            return EngineChoice(engine="xla", reason=f"the simd engine does not support {simd}")
        raise DynsimError(
            f"The simd engine does not support {simd}.",
            remedy=Message(
                "Use ",
                option("engine", "auto"),
                " or ",
                option("engine", "xla"),
                f", which run model '{self.job.equations.system.name}' as it is.",
            ),
        )


def _quicker(simd: SimdBackend, count: int) -> EngineChoice:
    """The engine for `count` members of a job that both can run."""
    if not simd.target.has_fma:
        return EngineChoice(engine="xla", reason="this CPU has no fused multiply-add")

    compiles_slowly = simd.effort > _ALWAYS_WORTH_COMPILING
    if compiles_slowly and count < simd.effort / _EFFORT_REPAID_PER_MEMBER:
        reason = f"too few members to repay compiling a step of {simd.operations:,} scalar operations"
        return EngineChoice(engine="xla", reason=reason)
    reason = f"a CPU with {simd.target.name} vectors, and every primitive is supported"
    return EngineChoice(engine="simd", reason=reason)


_kept = functools.lru_cache(maxsize=_KEPT_JOBS)(Compiled)


def compiled(job: Job, member: RowLayout, shared: RowLayout) -> Compiled:
    """The job traced for rows of these layouts. Equal arguments get the same object, and so share their code."""
    with _COMPILING:
        return _kept(job, member, shared)
