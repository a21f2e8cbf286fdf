"""Traps for a torus or a chaotic attractor: a few flat ellipsoids on it, which every trajectory there keeps visiting.

They need not cover the attractor, so their number does not grow with its dimension.
"""

import itertools
from typing import NamedTuple

import numpy as np

from dynsim.multistability.finding.aperiodic.membership import RARE, MembershipTest
from dynsim.multistability.finding.aperiodic.sampled_set import BRIEF, PATIENT, SampledSet
from dynsim.multistability.finding.traps import Trap

_MOST_REGIONS = 4
"""On each part. Every step of every member is tested against each, so more would cost more than they save."""
_FEWEST_REGIONS = 2
"""On the first part. A set with fewer is taken to have no neighbourhood that it attracts."""
_SAMPLES = 64
"""The starts by which an ellipsoid is tested."""
_INNERMOST = 0.1
"""The radius of the first of them, as a share of the last."""
_WITNESSES = 4
"""Of the starts that are slow to arrive, so many are waited for first, which spares the rest of a doomed group."""
_TESTED_SIZE = 1.25
"""The starts fill an ellipsoid that is so many times as large as the trap."""
_CANDIDATE_CENTRES = 8
"""Of so many random points, the one furthest from the centres before it is taken."""
_THINNEST = 1e-2
"""A coordinate counts as at least this share as wide as the widest."""
_THINNING = 16
"""One point in so many is enough to measure the set's width."""
_SHARE_HELD = 0.8
"""Of the points that shape an ellipsoid, it holds this share. The rest are stragglers."""
_LEAST_VARIANCE = 1e-24
"""Keeps the shape finite where the points coincide."""
_RIM = 1e-3
"""In standard deviations: added to an ellipsoid's radius, which is then never 0."""
_HOPELESS_SHARE = 0.1
"""A round of small ellipsoids is hopeless if a smaller share of its starts arrives. Two such end the search."""
_FIRST_SMALL_ROUND = 3


class _EllipsoidRound(NamedTuple):
    """The ellipsoids of one attempt."""

    rarity: int
    """Each holds one in so many of the set's points."""
    thickness: float
    """Its least axis, as a share of its greatest."""
    tries: int
    """So many are tested for each that is wanted."""


_ROUNDS = (
    _EllipsoidRound(rarity=6, thickness=0.15, tries=1),
    *[_EllipsoidRound(rarity=24, thickness=0.05, tries=1)] * 2,
    *[_EllipsoidRound(rarity=96, thickness=0.02, tries=1)] * 2,
    _EllipsoidRound(rarity=384, thickness=0.01, tries=2),
    *[_EllipsoidRound(rarity=1536, thickness=0.02, tries=2)] * 3,
)
"""Ever smaller. The last are for an attractor that all but touches its basin's boundary."""


def recurrence_regions(sampled_set: SampledSet, others: np.ndarray) -> list[Trap]:
    """Ellipsoids from which every tested start ends on the set, and which hold none of the states `others`.

    There are none if the set has no such neighbourhood.
    """
    by_part = [_for_part(sampled_set, part, others) for part in sampled_set.parts]
    if len(by_part[0]) < _FEWEST_REGIONS:
        return []
    return [trap for traps in by_part for trap in traps]


def holds_any(sampled_set: SampledSet, trap: Trap, z: np.ndarray) -> bool:
    """Whether any of the states lies in the ellipsoid from which the trap was tested."""
    return bool((trap.depth(sampled_set.sampler.system, z) < _TESTED_SIZE).any())


def _for_part(sampled_set: SampledSet, part: MembershipTest, others: np.ndarray) -> list[Trap]:
    generator = np.random.default_rng(0)
    hopeless_rounds = 0
    kept: list[Trap] = []
    for number, attempt in enumerate(_ROUNDS):
        points = max(len(part.z) // attempt.rarity, 3 * part.neighbours // 2)
        centres = _centres(part, attempt.tries * (_MOST_REGIONS - len(kept)), generator)
        ceiling = RARE * (1 + number)
        traps = [_ellipsoid(part, centre, points, attempt.thickness, ceiling) for centre in centres]
        traps = [trap for trap in traps if not holds_any(sampled_set, trap, others)]
        if not traps:
            continue

        starts = np.array([_samples(part, trap, generator) for trap in traps])
        is_safe, share_arrived = _lead_to(sampled_set, starts)
        kept += itertools.compress(traps, is_safe)
        if number >= _FIRST_SMALL_ROUND and share_arrived < _HOPELESS_SHARE:
            hopeless_rounds += 1
        # After the first round, one region less will do.
        wanted = _MOST_REGIONS - 1 if number else _MOST_REGIONS
        if len(kept) >= wanted or hopeless_rounds > 1:
            break
    return kept[:_MOST_REGIONS]


def _centres(part: MembershipTest, count: int, generator: np.random.Generator) -> np.ndarray:
    """Pairs of points that a trajectory passes soon after each other, each point far from those before it."""
    chosen: list[int] = []
    widths = _widths(part)
    for index in range(count):
        candidates = generator.integers(len(part.z), size=_CANDIDATE_CENTRES)
        if index % 2:
            candidates = (chosen[-1] + candidates % part.length) % len(part.z)
        offsets = part.system.shortest(part.z[candidates, None] - part.z[chosen]) / widths
        clearances = np.linalg.norm(offsets, axis=2).min(axis=1, initial=np.inf)
        chosen.append(candidates[clearances.argmax()])
    return part.z[chosen]


def _widths(part: MembershipTest) -> np.ndarray:
    """The set's width along each coordinate, with a floor for those in which it is flat."""
    widths = (part.system.shortest(part.z[::_THINNING] - part.z[0]) / part.scales).std(axis=0)
    return np.maximum(widths, _THINNEST * widths.max()) * part.scales


def _ellipsoid(part: MembershipTest, centre: np.ndarray, count: int, thickness: float, ceiling: float) -> Trap:
    """The ellipsoid of the `count` points nearest to `centre`, with a `ceiling` for each missing species."""
    present = part.present
    widths = _widths(part)
    offsets = (part.system.shortest(part.z - centre) / widths)[:, present]
    near = offsets[np.argpartition(np.linalg.norm(offsets, axis=1), count)[:count]]
    middle = near.mean(axis=0)
    near = near - middle

    variances, axes = np.linalg.eigh(near.T @ near / count)
    variances = np.maximum(variances, 0) + thickness**2 * variances[-1] + _LEAST_VARIANCE
    whitening = (axes / np.sqrt(variances)).T
    whitening /= np.quantile(np.linalg.norm(near @ whitening.T, axis=1), _SHARE_HELD) + _RIM

    shape = np.zeros((len(centre), len(centre)))
    shape[np.ix_(present, present)] = np.linalg.qr(whitening / widths[present]).R
    moved = np.zeros(len(centre))
    moved[present] = centre[present] + middle * widths[present]
    return Trap(centre=moved, shape=shape, ceiling=np.where(present, np.inf, ceiling), normal=None)


def _samples(part: MembershipTest, trap: Trap, generator: np.random.Generator) -> np.ndarray:
    """States in a somewhat larger ellipsoid, half of them on its surface."""
    present = part.present
    directions = generator.normal(size=(_SAMPLES, np.count_nonzero(present)))
    depths = np.minimum(np.linspace(_INNERMOST, 2, _SAMPLES), 1)
    radii = _TESTED_SIZE * depths / np.linalg.norm(directions, axis=1)
    offsets = np.linalg.solve(trap.shape[np.ix_(present, present)], directions.T * radii).T
    starts = np.tile(trap.ceiling, (_SAMPLES, 1))
    starts[:, present] = trap.centre[present] + offsets
    return starts


def _lead_to(sampled_set: SampledSet, starts: np.ndarray) -> tuple[np.ndarray, float]:
    """Whether all the starts in each group end on the set, and the share of all starts that were seen to."""
    arrived, ends = sampled_set.follow(starts.reshape(-1, starts.shape[2]), BRIEF)
    arrived = arrived.reshape(starts.shape[:2])
    ends = ends.reshape(starts.shape)
    is_safe = np.isfinite(ends).all(axis=(1, 2))
    for most in (_WITNESSES, _SAMPLES):
        awaited = ~arrived & is_safe[:, None] & (np.cumsum(~arrived, axis=1) <= most)
        if awaited.any():
            arrived[awaited], _ = sampled_set.follow(ends[awaited], PATIENT)
            is_safe &= (arrived | ~awaited).all(axis=1)
    return is_safe, float(arrived.mean())
