"""The members of a scan: the user's cells, each with some starts for the states that the cells leave out."""

import dataclasses
import functools

import numpy as np

from dynsim.bifurcation.scans.context import ScanContext, ScanOutcomes
from dynsim.bifurcation.scans.settling import DEFAULT_MAX_STEPS, Settling
from dynsim.core.checks import whole_number
from dynsim.core.ensemble import Ensemble, MembersLike, members_for
from dynsim.core.errors import DynsimError
from dynsim.core.members import Columns
from dynsim.core.messages import option
from dynsim.core.model import Frozen, Model, Ranges, require_model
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
_BLOCK = 3 * 2**20
"""The coordinates in one block of members."""
_FEWEST = _SAMPLE = 1024
_BYTES = 200
"""The working memory for one coordinate of one member. A cell's members are all worked on at once."""


class Cells:
    """Member i is start i % `starts` of cell i // `starts`. Every cell has the same starts."""

    def __init__(
        self, verb: str, model: Model, members: MembersLike, starts: int | None, box: Ranges | None, options: Options
    ) -> None:
        members = members_for(model, members)
        model = require_model(model)
        is_charted = getattr(members, "chart", None) is not None
        self.drawn = np.array([not is_charted and name not in members.given for name in model.states])
        if not self.drawn.any() and (starts is not None or box):
            raise DynsimError(
                "The members give every state, so there are no starts to draw. Leave out `starts` and `box`."
            )
        self.starts = (
            whole_number(DEFAULT_STARTS if starts is None else starts, option("starts")) if self.drawn.any() else 1
        )
        require_memory(_BYTES * float(self.starts) * len(model.states), "Lower `starts`.")
        self.points = _spread(model, box, self.drawn, self.starts)
        first = {name: np.asarray(self.points[0, i]) for i, name in enumerate(model.states) if self.drawn[i]}
        self.ensemble = Ensemble(model, dataclasses.replace(members, given=members.given | first))
        self.ensemble.reserve("start")
        self.within = {"start": self.starts} if self.drawn.any() else {}
        """The dimension that follows the cells' own."""
        self._box = Region.of(_with_any_box(model, self.drawn), box).ranges() if self.drawn.any() else {}
        self._settings = Settings.of(
            verb, self.ensemble.system, options, max_steps=DEFAULT_MAX_STEPS, known=BulkOptions
        )
        check_members(self.ensemble)
        self._nominal = self._settings.with_scales(self.ensemble.system.scales(self._sizes()))
        """As a store records them, with a default `atol` that needs no run to find."""
        self.ensemble = self._keeping_signs()

    def _some(self) -> np.ndarray:
        """The indices of some members, each in a cell of its own if there are enough."""
        cells = np.random.default_rng(0).integers(self.ensemble.count, size=min(self.ensemble.count, _SAMPLE))
        cells = np.resize(cells, max(len(cells), min(self.starts, _SAMPLE)))
        return cells * self.starts + np.arange(len(cells)) % self.starts

    def _sizes(self) -> np.ndarray:
        """Half the width of the model's box, or else the largest start."""
        starts = self.ensemble.take(self._some() // self.starts)[0]
        sizes = np.abs(np.where(self.drawn, np.abs(self.points).max(axis=0), starts)).max(axis=0)
        widths = box_widths(self.ensemble.model)
        return np.where(np.isnan(widths), sizes, widths / 2)

    def _keeping_signs(self) -> Ensemble:
        ensemble = self.ensemble
        z, params = self.take(self._some())
        kept = sign_keeping(ensemble.model, ensemble.system.to_values(z), params, FOR_EVER)
        if not kept.any():
            return ensemble
        least = np.where(self.drawn, self.points.min(axis=0), ensemble.least_starts())
        return ensemble.with_model(with_signs_kept(ensemble.model, kept, least, "attractors"))

    @functools.cached_property
    def field(self) -> ScanContext:
        ensemble = self.ensemble
        system = self.ensemble.system
        ranges = {name: limits for name, limits in self._box.items() if self.drawn[system.states.index(name)]}
        boxed = dataclasses.replace(ensemble.model, box=Frozen(dict(ensemble.model.box) | ranges))
        z, params = self.take(self._some())
        origin, scales = lengths_of_starts(
            boxed, self._settings, ensemble.shared_params, Member(t=np.zeros(len(z)), z=z, params=params)
        )
        scales = np.where(system.plain, np.fmin(scales, box_widths(ensemble.model) / 2), scales)
        sizes = self._sizes()
        typical = np.where(sizes > 0, sizes, sizes.max() or 1.0)
        settings = self._settings.with_origin(origin).with_scales(scales)
        settings = settings if system.is_map else settings.within_rounding(system, scales)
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
        return self.ensemble.system.to_coordinates(np.where(self.drawn, self.points[indices % self.starts], y)), params

    def call(self, verb: str, arguments: dict[str, object], weight: int = 1) -> Call:
        """A chunk holds whole cells. Members `weight` times as large come in smaller ones."""
        most = max(_BLOCK // (self.ensemble.system.size * weight * self.starts), 1)
        arguments = {"starts": self.starts, "box": self.points[:, self.drawn]} | arguments
        fewest = -(-_FEWEST // self.starts)
        return Call(
            verb=verb,
            ensemble=self.ensemble,
            settings=self._nominal,
            arguments=arguments,
            fewest=fewest,
            most=most,
            take=self.take,
        )

    def settled(self, cells: range, advance: Advance) -> tuple[ScanContext, ScanOutcomes, Columns]:
        """The fates of some cells' members, and the field that has run them."""
        field = dataclasses.replace(self.field)
        done = 0

        def report(members: int) -> None:
            nonlocal done
            advance((done + members) // self.starts - done // self.starts)
            done += members

        z, params = self.take(np.arange(cells.start * self.starts, cells.stop * self.starts))
        fates = Settling(field, z, params, np.arange(len(z)) // self.starts, report).run()
        report(len(z) - done)
        return field, fates, params


def _with_any_box(model: Model, drawn: np.ndarray) -> Model:
    """States that are not `drawn` need no range of their own."""
    given = {name: (0.5, 1.0) for name, is_drawn in zip(model.states, drawn, strict=True) if not is_drawn}
    return dataclasses.replace(model, box=given | dict(model.box))


def _spread(model: Model, box: Ranges | None, drawn: np.ndarray, count: int) -> np.ndarray:
    """Quasi-random states in the box. Those that are not `drawn` mean nothing."""
    from scipy.stats import qmc  # slow to import, and only searches need it

    if not drawn.any():
        return np.zeros((1, len(drawn)))
    region = Region.of(_with_any_box(model, drawn), box)
    shares = qmc.Sobol(len(drawn), rng=0).random_base2((count - 1).bit_length())[:count]
    y = region.low + shares * region.widths
    # Basins where a species is rare are thin in ordinary values, so every other start is spread over decades.
    return np.where(region.reaches_zero & (np.arange(count) % 2 == 1)[:, None], region.high * 1e-4**shares, y)
