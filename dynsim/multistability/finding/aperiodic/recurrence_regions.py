"""Traps for a torus or a chaotic attractor: a few flat ellipsoids on it, which every trajectory there keeps visiting.

They need not cover the attractor, so their number does not grow with its dimension.
"""

import numpy as np

from dynsim.multistability.finding.aperiodic.membership import RARE, MembershipTest
from dynsim.multistability.finding.aperiodic.sampled_set import BRIEF, PATIENT, SampledSet
from dynsim.multistability.finding.traps import Trap

_BEACONS, _SAMPLES, _WITNESSES = 4, 64, 4
_LEVELS = (
    (6, 0.15, 1),
    (24, 0.05, 1),
    (24, 0.05, 1),
    (96, 0.02, 1),
    (96, 0.02, 1),
    (384, 0.01, 2),
    *[(1536, 0.02, 2)] * 3,
)
"""For each round: a beacon holds one in so many of the points, it is at least this thick beside its width, and so many
are tried for each that is wanted. The last are for an attractor that all but touches its basin's boundary."""
_TESTED_SIZE = 1.25


def recurrence_regions(sampled_set: SampledSet, others: np.ndarray) -> list[Trap]:
    """Ellipsoids from which every tested start ends on the cloud, and which hold none of the states `others`.

    There are none if the cloud has no such neighbourhood.
    """
    found = [_for_part(sampled_set, part, others) for part in sampled_set.parts]
    return [trap for traps in found for trap in traps] if len(found[0]) > 1 else []


def holds_any(sampled_set: SampledSet, trap: Trap, z: np.ndarray) -> bool:
    return bool((trap.depth(sampled_set.sampler.system, z) < _TESTED_SIZE).any())


def _for_part(sampled_set: SampledSet, part: MembershipTest, others: np.ndarray) -> list[Trap]:
    generator = np.random.default_rng(0)
    hopeless = 0
    kept: list[Trap] = []
    for depth, (rarity, thickness, tries) in enumerate(_LEVELS):
        count = max(len(part.z) // rarity, 3 * part.neighbours // 2)
        centres = _centres(part, tries * (_BEACONS - len(kept)), generator)
        traps = [_ellipsoid(part, centre, count, thickness, RARE * (1 + depth)) for centre in centres]
        if not (traps := [trap for trap in traps if not holds_any(sampled_set, trap, others)]):
            continue
        starts = np.array([_samples(part, trap, generator) for trap in traps])
        safe, share = _lead_to(sampled_set, starts)
        kept += [trap for trap, passed in zip(traps, safe, strict=True) if passed]
        hopeless += share < 0.1 and depth > 2
        if len(kept) >= _BEACONS or (len(kept) > 2 and depth) or hopeless > 1:
            break
    return kept[:_BEACONS]


def _centres(part: MembershipTest, count: int, generator: np.random.Generator) -> np.ndarray:
    """Pairs of points that a trajectory passes soon after each other, each point far from those before it."""
    chosen: list[int] = []
    for index in range(count):
        options = generator.integers(len(part.z), size=8)
        if index % 2:
            options = (chosen[-1] + options % part.length) % len(part.z)
        offsets = part.system.shortest(part.z[options, None] - part.z[chosen]) / _spread(part)
        chosen.append(options[np.linalg.norm(offsets, axis=2).min(axis=1, initial=np.inf).argmax()])
    return part.z[chosen]


def _spread(part: MembershipTest) -> np.ndarray:
    """The set's width along each coordinate, with a floor for those in which it is flat."""
    widths = (part.system.shortest(part.z[::16] - part.z[0]) / part.scales).std(axis=0)
    return np.maximum(widths, 1e-2 * widths.max()) * part.scales


def _ellipsoid(part: MembershipTest, centre: np.ndarray, count: int, thickness: float, ceiling: float) -> Trap:
    """The ellipsoid of the `count` points nearest to `centre`, of a size that holds four in five of them."""
    present = part.present
    spread = _spread(part)
    offsets = (part.system.shortest(part.z - centre) / spread)[:, present]
    near = offsets[np.argpartition(np.linalg.norm(offsets, axis=1), count)[:count]]
    middle = near.mean(axis=0)
    variances, axes = np.linalg.eigh((near - middle).T @ (near - middle) / count)
    root = (axes / np.sqrt(np.maximum(variances, 0) + thickness**2 * variances[-1] + 1e-24)).T
    root /= np.quantile(np.linalg.norm((near - middle) @ root.T, axis=1), 0.8) + 1e-3
    shape = np.zeros((len(centre),) * 2)
    moved = np.zeros(len(centre))
    shape[np.ix_(present, present)] = np.linalg.qr(root / spread[present]).R
    moved[present] = centre[present] + middle * spread[present]
    return Trap(centre=moved, shape=shape, ceiling=np.where(present, np.inf, ceiling), normal=None)


def _samples(part: MembershipTest, trap: Trap, generator: np.random.Generator) -> np.ndarray:
    """States in a somewhat larger ellipsoid, half of them on its surface."""
    present = part.present
    starts = np.tile(trap.ceiling, (_SAMPLES, 1))
    directions = generator.normal(size=(_SAMPLES, np.count_nonzero(present)))
    radii = _TESTED_SIZE * np.minimum(np.linspace(0.1, 2, _SAMPLES), 1) / np.linalg.norm(directions, axis=1)
    offsets = np.linalg.solve(trap.shape[np.ix_(present, present)], directions.T * radii).T
    starts[:, present] = trap.centre[present] + offsets
    return starts


def _lead_to(sampled_set: SampledSet, starts: np.ndarray) -> tuple[np.ndarray, float]:
    """Whether all the starts in each group end on the cloud, and the share of all starts that were seen to."""
    shape = starts.shape[:2]
    arrived, ends = sampled_set.follow(starts.reshape(-1, starts.shape[2]), BRIEF)
    arrived = arrived.reshape(shape)
    ends = ends.reshape(starts.shape)
    safe = np.isfinite(ends).all(axis=(1, 2))
    # A few witnesses spare the rest of a doomed group the long wait.
    for limit in (_WITNESSES, _SAMPLES):
        if (chosen := ~arrived & safe[:, None] & (np.cumsum(~arrived, axis=1) <= limit)).any():
            arrived[chosen] = sampled_set.follow(ends[chosen], PATIENT)[0]
            safe &= (arrived | ~chosen).all(axis=1)
    return safe, float(arrived.mean())
