"""The members of a scan: the user's cells, each with some starts for the states that the cells leave out."""

import dataclasses
import functools
import math

import numpy as np

from dynsim.bifurcation.scans.context import ScanContext
from dynsim.bifurcation.scans.settling import DEFAULT_MAX_STEPS, SettledMembers, settle
from dynsim.core.checks import whole_number
from dynsim.core.declarations import Ranges
from dynsim.core.ensemble import Ensemble, MembersLike, members_for
from dynsim.core.errors import DynsimError
from dynsim.core.frozen import Frozen
from dynsim.core.members import Columns
from dynsim.core.messages import Message, option
from dynsim.core.model import Model, require_model
from dynsim.core.regions import Region
from dynsim.core.room import require_memory
from dynsim.core.tracing.traits import check_members
from dynsim.core.tracing.zeros import FOR_EVER, sign_keeping, with_signs_kept
from dynsim.engine.job import Member
from dynsim.engine.progress import Advance
from dynsim.engine.settings import BulkOptions, Options, Settings
from dynsim.runs.work import Call
from dynsim.stability.variational.scales import box_widths, lengths_of_starts

DEFAULT_STARTS = 16
"""For each cell. A power of two, at which Sobol's points are evenly spread."""
_CHUNK_COORDINATES = 3 * 2**20
"""The coordinates of all members in the largest chunk, which bounds its working memory."""
_BYTES_PER_COORDINATE = 200
"""The working memory for one coordinate of one member. A cell's members are all worked on at once."""
_FEWEST_IN_CHUNK = 1024
"""The members of the smallest chunk, so that its many short runs still fill the vector lanes."""
_SAMPLE = 1024
"""The members from which the scales and the signs are judged."""
_RAREST_START = 1e-4
"""The share of its range's top down to which a population's starts are spread."""
_ANY_RANGE = (0.5, 1.0)
"""For a state that is not drawn. It is valid for positive states too."""


class Cells:
    """Member i is start i % `starts` of cell i // `starts`. Every cell has the same starts.

    Args:
        verb: The caller's name, for messages.
        model: The model.
        members: The cells.
        starts: How many to draw in each cell, or `None` for the default.
        box: Ranges to draw from, in place of the model's.
        options: The caller's shared options.
    """

    def __init__(
        self, verb: str, model: Model, members: MembersLike, starts: int | None, box: Ranges | None, options: Options
    ) -> None:
        members = members_for(model, members)
        model = require_model(model)
        is_charted = getattr(members, "chart", None) is not None
        self.drawn = np.array([not is_charted and name not in members.given for name in model.states])
        """The states that the cells leave out."""
        self.starts = _checked_starts(starts, box, any_drawn=bool(self.drawn.any()))
        size = _BYTES_PER_COORDINATE * float(self.starts) * len(model.states)
        require_memory(size, Message("Lower ", option("starts"), "."))

        self.points = np.zeros((1, len(model.states)))
        """The starts in ordinary values. The states that are not drawn mean nothing."""
        self.within: dict[str, int] = {}
        """The dimension that follows the cells' own."""
        self._box: Ranges = {}
        if self.drawn.any():
            region = Region.of(_with_any_box(model, self.drawn), box)
            self.points = _spread(region, self.starts)
            self.within = {"start": self.starts}
            self._box = region.ranges()

        first = {name: np.asarray(self.points[0, i]) for i, name in enumerate(model.states) if self.drawn[i]}
        self.ensemble = Ensemble(model, dataclasses.replace(members, given=members.given | first))
        self.ensemble.reserve("start")
        system = self.ensemble.system
        self._settings = Settings.of(verb, system, options, max_steps=DEFAULT_MAX_STEPS, known=BulkOptions)
        check_members(self.ensemble)
        self._nominal = self._settings.with_scales(system.scales(self._sizes()))
        """As a store records them, with a default `atol` that needs no run to find."""
        self.ensemble = self._keeping_signs()

    @functools.cached_property
    def context(self) -> ScanContext:
        """What the members share. Finding their scales may take a short run."""
        ensemble = self.ensemble
        system = ensemble.system
        ranges = {name: limits for name, limits in self._box.items() if self.drawn[system.states.index(name)]}
        boxed = dataclasses.replace(ensemble.model, box=Frozen(dict(ensemble.model.box) | ranges))
        z, params = self.take(self._sample())
        sample = Member(t=np.zeros(len(z)), z=z, params=params)
        origin, scales = lengths_of_starts(boxed, self._settings, ensemble.shared_params, sample)
        scales = np.where(system.plain, np.fmin(scales, box_widths(ensemble.model) / 2), scales)

        settings = self._settings.with_origin(origin).with_scales(scales)
        if not system.is_map:
            settings = settings.within_rounding(system, scales)
        sizes = self._sizes()
        typical = np.where(sizes > 0, sizes, sizes.max() or 1.0)
        return ScanContext(
            model=ensemble.model,
            system=system,
            settings=settings,
            shared=ensemble.shared_params,
            scales=scales,
            typical_log_sizes=np.log(typical),
        )

    def take(self, indices: np.ndarray) -> tuple[np.ndarray, Columns]:
        """The coordinates and the varying parameters of some members."""
        y, params = self.ensemble.take(indices // self.starts)
        y = np.where(self.drawn, self.points[indices % self.starts], y)
        return self.ensemble.system.to_coordinates(y), params

    def call(self, verb: str, arguments: dict[str, object], weight: int = 1) -> Call:
        """A chunk holds whole cells. Members `weight` times as large come in smaller ones."""
        cell_coordinates = self.ensemble.system.size * weight * self.starts
        return Call(
            verb=verb,
            ensemble=self.ensemble,
            settings=self._nominal,
            arguments={"starts": self.starts, "box": self.points[:, self.drawn]} | arguments,
            fewest=math.ceil(_FEWEST_IN_CHUNK / self.starts),
            most=max(_CHUNK_COORDINATES // cell_coordinates, 1),
            take=self.take,
        )

    def settled(self, cells: range, advance: Advance) -> SettledMembers:
        """Take the members of some cells to their attractors. `advance` counts cells."""
        done = 0

        def report(members: int) -> None:
            nonlocal done
            advance((done + members) // self.starts - done // self.starts)
            done += members

        z, params = self.take(np.arange(cells.start * self.starts, cells.stop * self.starts))
        settled = settle(self.context, z, params, np.arange(len(z)) // self.starts, report)
        report(len(z) - done)
        return settled

    def _sample(self) -> np.ndarray:
        """The indices of some members, each in a cell of its own if there are enough."""
        cells = np.random.default_rng(0).integers(self.ensemble.count, size=min(self.ensemble.count, _SAMPLE))
        cells = np.resize(cells, max(len(cells), min(self.starts, _SAMPLE)))
        return cells * self.starts + np.arange(len(cells)) % self.starts

    def _sizes(self) -> np.ndarray:
        """Half the width of the model's box, or else the largest start."""
        given, _ = self.ensemble.take(self._sample() // self.starts)
        sizes = np.where(self.drawn, np.abs(self.points).max(axis=0), np.abs(given).max(axis=0))
        widths = box_widths(self.ensemble.model)
        return np.where(np.isnan(widths), sizes, widths / 2)

    def _keeping_signs(self) -> Ensemble:
        """The ensemble with logarithms for the undeclared states that cannot cross 0."""
        ensemble = self.ensemble
        z, params = self.take(self._sample())
        kept = sign_keeping(ensemble.model, ensemble.system.to_values(z), params, FOR_EVER)
        if not kept.any():
            return ensemble
        least = np.where(self.drawn, self.points.min(axis=0), ensemble.least_starts())
        return ensemble.with_model(with_signs_kept(ensemble.model, kept, least, "attractors"))


def _checked_starts(starts: int | None, box: Ranges | None, *, any_drawn: bool) -> int:
    if any_drawn:
        return whole_number(DEFAULT_STARTS if starts is None else starts, option("starts"))
    if starts is not None or box:
        raise DynsimError(
            "The members give every state, so there are no starts to draw.",
            remedy=Message("Leave out ", option("starts"), " and ", option("box"), "."),
        )
    return 1


def _with_any_box(model: Model, drawn: np.ndarray) -> Model:
    """States that are not `drawn` need no range of their own."""
    given = {name: _ANY_RANGE for name, is_drawn in zip(model.states, drawn, strict=True) if not is_drawn}
    return dataclasses.replace(model, box=given | dict(model.box))


def _spread(region: Region, count: int) -> np.ndarray:
    """Quasi-random states in a region."""
    from scipy.stats import qmc  # slow to import, and only searches need it

    shares = qmc.Sobol(len(region.low), rng=0).random_base2((count - 1).bit_length())[:count]
    evenly = region.low + shares * region.widths
    # Basins where a species is rare are thin in ordinary values, so every other start is spread over decades.
    by_decades = region.high * _RAREST_START**shares
    is_odd = np.arange(count) % 2 == 1
    return np.where(region.reaches_zero & is_odd[:, None], by_decades, evenly)
