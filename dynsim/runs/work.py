"""What a bulk verb tells its run: who asks, which variables come out, and how to compute some members."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import numpy as np
import xarray as xr
from numpy.typing import DTypeLike

from dynsim.core.ensemble import Ensemble
from dynsim.core.members import Columns
from dynsim.core.status import status_attributes
from dynsim.core.tiling import Tiling
from dynsim.core.tracing.probes import Span
from dynsim.core.tracing.zeros import FOR_EVER
from dynsim.engine.progress import Advance
from dynsim.engine.selection import EngineChoice
from dynsim.engine.settings import Settings

CHUNKS = "chunks"
"""The stage of a run that makes the result. A stage's name is that of its folder in a store."""

DRAFTS = "drafts"
"""A stage before that, which some verbs need."""

Arrays = dict[str, np.ndarray]
Groups = Mapping[str, xr.Dataset]
Note = dict[str, Any]
"""What a chunk has to say beside its arrays. It is stored as JSON, so read a new key with a default."""


@dataclass(frozen=True)
class Call:
    """Everything that a result depends on, and how its work may be divided."""

    verb: str
    ensemble: Ensemble
    settings: Settings | None
    """None for a verb that integrates nothing."""
    arguments: Mapping[str, object] = field(default_factory=dict)
    """The verb's own. A store keeps their names, and leaves out those that are None."""
    axis: tuple[str, np.ndarray] | None = None
    """A parameter's name and values, if the work is divided along those and not along the ensemble."""
    fewest: int = 64
    """The members that repay the cost of starting a chunk."""
    most: int | None = None
    """The members whose working arrays fit in memory at once, for a verb that does not stream them."""
    divisible: bool = True
    """False if the members depend on each other, and so must form one chunk."""
    span: Span = FOR_EVER
    """The first and the last time of a member's run."""
    take: Callable[[np.ndarray], tuple[np.ndarray, Columns]] | None = None
    """The coordinates and parameters of members by index, if there are more of them than the ensemble has."""

    @property
    def sizes(self) -> dict[str, int]:
        """The dimensions along which the work is divided."""
        if self.axis is None:
            return self.ensemble.sizes
        parameter, values = self.axis
        return {parameter: len(values)}


class Column(NamedTuple):
    """A variable of the result. The `further` dimensions follow the members' own."""

    dtype: DTypeLike
    further: Mapping[str, int] = {}
    attrs: Mapping[str, object] = {}

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.further.values())

    @property
    def nbytes(self) -> int:
        """For one member."""
        return np.dtype(self.dtype).itemsize * math.prod(self.shape)


STATUS = Column(np.int8, attrs=status_attributes())


class ChunkResult(NamedTuple):
    """Some members' results, one after another along the first axis of each array."""

    arrays: Arrays
    choice: EngineChoice | None = None
    note: Note = {}  # noqa: RUF012


class Work(NamedTuple):
    """`compute` is a pure function of a range of members, and may be sent to another machine."""

    label: str
    """Of the progress bar. Without one there is no bar."""
    columns: dict[str, Column]
    compute: Callable[[range, Advance], ChunkResult]


class ResultSink(Protocol):
    """Where a run's chunks end up."""

    @property
    def tiling(self) -> Tiling: ...

    @property
    def is_shared(self) -> bool:
        """Whether a worker can call `keep` for itself."""

    def receipt(self, stage: str, number: int) -> Note | None:
        """The note of a chunk that is done already."""

    def keep(self, stage: str, number: int, columns: dict[str, Column], arrays: Arrays, note: Note) -> None:
        """Take one chunk of a stage."""

    def draft(self, number: int) -> Arrays:
        """The arrays that were kept for one chunk of the stage `DRAFTS`."""

    def finish(self, columns: dict[str, Column], rest: xr.Dataset, groups: Groups, note: Note) -> None:
        """Take what belongs to no chunk, as `Run.finish` describes it."""

    def groups(self) -> Groups:
        """The finished result."""
