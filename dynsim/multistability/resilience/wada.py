"""Whether every point of a basin boundary borders on all the basins."""

from typing import Unpack

import numpy as np
import xarray as xr

from dynsim.core.ensemble import Ensemble, MembersLike
from dynsim.core.errors import DynsimError, warn
from dynsim.core.model import Model
from dynsim.core.system import is_absent
from dynsim.core.verbs import verb
from dynsim.engine.progress import progress_bar
from dynsim.engine.settings import Options
from dynsim.engine.sources import EnsembleSource
from dynsim.multistability.basins.known import Known, listed
from dynsim.multistability.basins.labelling import BasinLabeller
from dynsim.multistability.basins.preparation import begun, default_members, survey_settings
from dynsim.multistability.resilience.basin_mapper import UNKNOWN, BasinMapper, between, fates_in

_POINTS, _CUTS, _LEVELS, _COARSE_LEVELS = 200, 32, 8, 2
_CLOSER_LOOKS = (256, 2048)
_MOST_MEMBERS = 4096
_VERDICT = 0.99


@verb
def wada(
    model: Model, members: MembersLike | None = None, *, attractors: Known | None = None, **options: Unpack[Options]
) -> xr.Dataset:
    """Test whether the boundaries among `members`, by default in the model's box, have the Wada property.

    Segments between starts with different fates are cut ever finer around a boundary point, in the manner of
    Daza, Wagemakers, Sanjuán and Yorke (2015). A basin meets the point if it turns up within a thousandth of
    the first length. Escape counts as a basin.

    Returns the points' `state`, the `basins_met` at each, the number of `basins`, the `share` of points that all
    of them meet, and `is_wada`: there are three or more, and that share is at least 0.99.
    """
    ensemble = Ensemble(model, default_members(model) if members is None else members)
    settings = survey_settings("wada", ensemble, options)
    generator = np.random.default_rng(0)
    finder = begun(ensemble, settings, listed(attractors))
    some = generator.choice(ensemble.count, min(ensemble.count, _MOST_MEMBERS), replace=False)
    z = np.asarray(EnsembleSource(ensemble, some).members().z)
    labeller = BasinLabeller.of_states(finder, z)
    labeller.run()
    fates = BasinMapper(labeller)
    labels = fates_in(labeller)
    ends = _straddling(z, labels, generator)

    # The fates at each point's levels, and the segment from which on they count.
    seen = []
    kept = ends
    with progress_bar("Magnifying the boundary", _LEVELS, shown=fates.settings.progress) as advance:
        for level in range(_LEVELS):
            kept = ends if level == _COARSE_LEVELS else kept
            cuts = between(ends[:, 0], ends[:, 1], _CUTS)
            seen.append(fates.of(cuts))
            ends = _narrowed(cuts, seen[-1], generator)
            advance(1)
        rows = [set(row) - {UNKNOWN} for row in np.hstack(seen[_COARSE_LEVELS:]).tolist()]
        basins = set(labels.tolist()).union(*rows) - {UNKNOWN}
        for count in _CLOSER_LOOKS if len(basins) > 2 else ():
            # A thin basin takes more samples to find. They are spent only while the verdict could still be yes.
            lacking = [index for index, row in enumerate(rows) if row != basins]
            if 0 < len(lacking) * count <= _POINTS * _CLOSER_LOOKS[0]:
                for index, row in zip(lacking, _closer(fates, kept[lacking], ends[lacking, 0], count), strict=True):
                    rows[index] |= set(row.tolist()) - {UNKNOWN}
    if (unknown := np.mean(np.hstack(seen) == UNKNOWN)) > 0.05:
        warn(f"{unknown:.0%} of the states near the boundary were undecided, and may hide a basin. Raise `max_steps`.")

    met = np.array(list(map(len, rows)))
    total = len(basins.union(*rows))
    system = fates.system
    share = float(np.mean(met == total))
    return xr.Dataset(
        {
            "is_wada": total > 2 and share >= _VERDICT,
            "share": share,
            "basins": total,
            "basins_met": ("point", met),
            "state": (("point", "variable"), system.to_values(ends[:, 0])),
        },
        coords={"variable": list(system.states)},
        attrs=fates.attributes("wada"),
    )


def _straddling(z: np.ndarray, labels: np.ndarray, generator: np.random.Generator) -> np.ndarray:
    """Random pairs of starts that have different fates and the same species."""
    chosen = []
    known = labels != UNKNOWN
    for index in generator.permutation(np.tile(np.flatnonzero(known), 1 + _POINTS // max(known.sum(), 1))):
        others = known & (labels != labels[index]) & (is_absent(z) == is_absent(z[index])).all(axis=1)
        if others.any():
            chosen.append([index, generator.choice(np.flatnonzero(others))])
        if len(chosen) == _POINTS:
            break
    if not chosen:
        raise DynsimError(
            "No two of these members have different fates, so no boundary lies among them. Widen the region."
        )
    return z[np.array(chosen)]


def _narrowed(cuts: np.ndarray, labels: np.ndarray, generator: np.random.Generator) -> np.ndarray:
    """On each segment, one of the pairs of neighbours that differ, and if possible one with both fates known."""
    differ = labels[:, 1:] != labels[:, :-1]
    known = (labels[:, 1:] != UNKNOWN) & (labels[:, :-1] != UNKNOWN)
    first = (differ * (1 + known) + generator.random(differ.shape)).argmax(axis=1)
    return cuts[np.arange(len(cuts))[:, None], first[:, None] + [0, 1]]


def _closer(fates: BasinMapper, segments: np.ndarray, points: np.ndarray, count: int) -> np.ndarray:
    """The fates along each segment at distances from its point that are spread over nine decades."""
    offsets = np.geomspace(1e-9, 1, count) * (-1) ** np.arange(count)
    return fates.of(points[:, None] + offsets[:, None] * (segments[:, 1:] - segments[:, :1]))
