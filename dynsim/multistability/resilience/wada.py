"""Whether every point of a basin boundary borders on all the basins."""

from typing import NamedTuple, Unpack

import numpy as np
import xarray as xr

from dynsim.core.ensemble import Ensemble, MembersLike
from dynsim.core.errors import DynsimError, warn
from dynsim.core.messages import Message, option
from dynsim.core.model import Model
from dynsim.core.state_space import is_absent
from dynsim.core.verbs import verb
from dynsim.engine.progress import Advance, progress_bar
from dynsim.engine.settings import Options
from dynsim.engine.sources import EnsembleSource
from dynsim.multistability.basins.audit import label_and_audit
from dynsim.multistability.basins.known import Known, listed
from dynsim.multistability.basins.labelling import BasinLabeller
from dynsim.multistability.basins.preparation import finder_for, labelling_settings, members_or_default
from dynsim.multistability.resilience.basin_mapper import UNKNOWN, BasinMapper, basins_in, between

_MOST_MEMBERS = 4096
"""The members that are labelled. They only have to show the basins, and supply the ends of segments."""
_POINTS = 200
"""The boundary points that are tested, so that the verdict's share allows for two exceptions."""
_CUTS = 32
"""The states along a segment at each level, which makes the next one 31 times shorter."""
_LEVELS = 8
"""They take a segment to about 1e-12 of its first length, which floats still resolve."""
_COARSE_LEVELS = 2
"""The first levels, whose basins do not count as meeting the point. They end at a thousandth of the first length."""
_CLOSER_LOOKS = (256, 2048)
"""The further states, in turn, at a point that still lacks a basin. A thin basin takes more to find."""
_MOST_IN_A_LOOK = _POINTS * min(_CLOSER_LOOKS)
"""The states at all points together. If more points lack a basin than this pays for, the verdict will be no."""
_NEAREST_LOOK = 1e-9
"""The least distance of those states from the point, as a share of its segment: that of the last level."""
_WADA_SHARE = 0.99
"""The share of the points that all basins must meet. Sampling can miss a thin basin at a few."""
_TOLERABLE_UNKNOWN = 0.05
"""The share of undecided states above which a warning is given. States on the boundary itself make a few."""


class _Magnification(NamedTuple):
    """Of the boundary around some points. A segment is a pair of states, and each point has one in each array."""

    finest: np.ndarray
    """The segments after the last level. The first state of each stands for its point."""
    first_counted: np.ndarray
    """The segments after the coarse levels."""
    basins: list[np.ndarray]
    """For each level, the basins of the states along each segment."""


@verb
def wada(
    model: Model, members: MembersLike | None = None, *, attractors: Known | None = None, **options: Unpack[Options]
) -> xr.Dataset:
    """Test whether the basin boundaries among `members` have the Wada property: all basins meet at every point.

    Segments between starts in different basins are cut ever finer around a boundary point, in the manner of
    Daza, Wagemakers, Sanjuán and Yorke (2015). A basin meets the point if it turns up within a thousandth of
    the first length. Escape counts as a basin.

    Args:
        model: A flow, a forced flow or a map, at one set of parameters.
        members: The starts between which boundaries are looked for. By default, 4,096 in the model's `box`.
        attractors: Those that you already have, as for `ds.basins`.
        max_steps: The steps that one member may attempt before it is undecided: 131,072.
        **options: The shared options.

    Returns:
        A Dataset with the points' `state` along (`point`, `variable`), the number of `basins_met` along `point`, the
        number of `basins`, the `share` of the points that all of them meet, and `is_wada`: there are three or more,
        and that share is at least 0.99.

    Example:
        Two basins share their whole boundary, but it takes three to be Wada.

        >>> model = ds.models.allee.with_params(c=1.2)
        >>> result = ds.wada(model, ds.grid({"x": [0.05, 0.8], "y": 0.1}))
        >>> result.basins.item(), result.share.item(), result.is_wada.item()
        (2, 1.0, False)
    """
    ensemble = Ensemble(model, members_or_default(model, members)).keeping_signs()
    finder = finder_for(ensemble, labelling_settings("wada", ensemble, options), listed(attractors))
    generator = np.random.default_rng(0)
    sample = generator.choice(ensemble.count, min(ensemble.count, _MOST_MEMBERS), replace=False)
    z = np.asarray(EnsembleSource(ensemble, sample).members().z)
    labeller = BasinLabeller.of_states(finder, z)
    label_and_audit(labeller)
    basins = basins_in(labeller)
    segments = _straddling(z, basins, generator)

    mapper = BasinMapper(labeller)
    with progress_bar("Magnifying the boundary", _LEVELS, shown=mapper.settings.progress) as advance:
        magnification = _magnify(mapper, segments, generator, advance)
        basins_met = _basins_met(mapper, magnification, _known(basins))

    unknown = np.mean(np.hstack(magnification.basins) == UNKNOWN)
    if unknown > _TOLERABLE_UNKNOWN:
        warn(
            f"{unknown:.0%} of the states near the boundary were undecided, and may hide a basin.",
            Message("Raise ", option("max_steps"), "."),
        )
    return _dataset(mapper, magnification.finest[:, 0], basins_met, total=len(_known(basins).union(*basins_met)))


def _dataset(mapper: BasinMapper, points: np.ndarray, basins_met: list[set[int]], total: int) -> xr.Dataset:
    counts = np.array([len(basins) for basins in basins_met])
    share = float(np.mean(counts == total))
    return xr.Dataset(
        {
            "is_wada": total > 2 and share >= _WADA_SHARE,
            "share": share,
            "basins": total,
            "basins_met": ("point", counts),
            "state": (("point", "variable"), mapper.system.to_values(points)),
        },
        coords={"variable": list(mapper.system.states)},
        attrs=mapper.attributes("wada"),
    )


def _known(basins: np.ndarray) -> set[int]:
    return set(basins.tolist()) - {UNKNOWN}


def _straddling(z: np.ndarray, basins: np.ndarray, generator: np.random.Generator) -> np.ndarray:
    """Random pairs of starts that lie in different basins and have the same species."""
    pairs = []
    is_known = basins != UNKNOWN
    repeats = 1 + _POINTS // max(is_known.sum(), 1)
    for index in generator.permutation(np.tile(np.flatnonzero(is_known), repeats)):
        has_same_species = (is_absent(z) == is_absent(z[index])).all(axis=1)
        partners = np.flatnonzero(is_known & (basins != basins[index]) & has_same_species)
        if partners.size:
            pairs.append([index, generator.choice(partners)])
        if len(pairs) == _POINTS:
            break
    if not pairs:
        raise DynsimError(
            "No two of these members have different fates, so no boundary lies among them.", remedy="Widen the region."
        )
    return z[np.array(pairs)]


def _magnify(
    mapper: BasinMapper, segments: np.ndarray, generator: np.random.Generator, advance: Advance
) -> _Magnification:
    basins = []
    first_counted = segments
    for level in range(_LEVELS):
        if level == _COARSE_LEVELS:
            first_counted = segments
        cuts = between(segments[:, 0], segments[:, 1], _CUTS)
        basins.append(mapper.label(cuts))
        segments = _narrowed(cuts, basins[-1], generator)
        advance(1)
    return _Magnification(finest=segments, first_counted=first_counted, basins=basins)


def _narrowed(cuts: np.ndarray, basins: np.ndarray, generator: np.random.Generator) -> np.ndarray:
    """On each segment, one of the pairs of neighbours that differ, and if possible one with both basins known."""
    differ = basins[:, 1:] != basins[:, :-1]
    are_known = (basins[:, 1:] != UNKNOWN) & (basins[:, :-1] != UNKNOWN)
    preference = differ * (1 + are_known) + generator.random(differ.shape)
    first = preference.argmax(axis=1)
    return cuts[np.arange(len(cuts))[:, None], first[:, None] + [0, 1]]


def _basins_met(mapper: BasinMapper, magnification: _Magnification, among_members: set[int]) -> list[set[int]]:
    """The basins that meet each point, after closer looks for as long as the verdict could still be yes."""
    basins_met = [_known(row) for row in np.hstack(magnification.basins[_COARSE_LEVELS:])]
    all_basins = among_members.union(*basins_met)
    if len(all_basins) <= 2:
        return basins_met
    for count in _CLOSER_LOOKS:
        lacking = [index for index, basins in enumerate(basins_met) if basins != all_basins]
        if 0 < len(lacking) * count <= _MOST_IN_A_LOOK:
            z = _closer(magnification.first_counted[lacking], magnification.finest[lacking, 0], count)
            for index, row in zip(lacking, mapper.label(z), strict=True):
                basins_met[index] |= _known(row)
    return basins_met


def _closer(segments: np.ndarray, points: np.ndarray, count: int) -> np.ndarray:
    """States along each segment, on either side of its point in turn, at distances that are even in the logarithm."""
    offsets = np.geomspace(_NEAREST_LOOK, 1, count) * (-1) ** np.arange(count)
    return points[:, None] + offsets[:, None] * (segments[:, 1:] - segments[:, :1])
