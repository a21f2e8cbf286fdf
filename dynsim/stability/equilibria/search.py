"""All the equilibria in a box."""

import dataclasses
import itertools
from typing import Unpack

import numpy as np
from scipy.spatial import KDTree

from dynsim.core.errors import DynsimError, warn
from dynsim.core.listing import Listing
from dynsim.core.model import Model, Ranges
from dynsim.core.regions import Region
from dynsim.core.tracing.traits import traits_of
from dynsim.core.verbs import verb
from dynsim.engine.progress import progress_bar
from dynsim.engine.settings import Options, Settings
from dynsim.numerics.multipliers import NEUTRAL
from dynsim.runs.provenance import model_attributes
from dynsim.stability.equilibria.continua import Continua
from dynsim.stability.equilibria.equations import LARGEST_RADIUS, EquilibriumEquations, Roots
from dynsim.stability.equilibria.equilibrium import Eigensystems, Equilibrium, classified, spectra, unit_eigenvectors
from dynsim.stability.orbits.given import refinement_settings
from dynsim.stability.orbits.orbit import analyse
from dynsim.stability.orbits.shooting import ShootingMesh
from dynsim.stability.variational.propagator import Propagator

_FIRST_STARTS, _ROUNDS, _MOST_FACE_STATES = 2048, 8, 16
_MOST_CENTRES, _MOST_DEGENERATE = 256, 32
_DISTANCES = np.geomspace(0.1, 1e-11, 41)
"""From a known root, in widths of the box."""


@verb
def equilibria(model: Model, box: Ranges | None = None, **options: Unpack[Options]) -> list[Equilibrium]:
    """Every equilibrium in `box`, or in the model's own, once each and in the order of their states.

    Newton's method starts all over the box, and on every face where populations are zero, in growing rounds
    until one finds nothing new. A map's equilibria are its fixed points. A forced model's are the states that
    stand still at all times, and only its multipliers need the solver `options`.
    """
    region = Region.of(model, box)
    settings = refinement_settings("equilibria", model, options)
    settings = settings.with_origin(region.origin)
    system = region.system
    period = traits_of(model).period
    params = {name: np.asarray(value) for name, value in model.params.items()}
    equations = EquilibriumEquations(
        system=system, shared=params, scales=region.widths, times=_phases(model, period, 3), origin=region.origin
    )
    with progress_bar("Searching for equilibria", None, shown=settings.progress):
        roots = _all_roots(equations, region)
        if model.period is not None:
            checked = dataclasses.replace(equations, times=_phases(model, period, 64)).solve(roots.y)[1]
            roots = checked.rows(region.distance(checked.y) < 1e-9)
        continua = Continua(equations, region, roots.y[roots.singular])
        isolated = ~roots.singular
        isolated[roots.singular] = continua.isolated
        points = _distinct(region, roots.rows(isolated & ~_are_ghosts(equations, roots)))
        sets = continua.sets()
        middles = np.array([rows[len(rows) // 2] for _, rows in sets]).reshape(-1, system.size)
        y = np.vstack([points.y, middles])
        radii = np.vstack([points.radii, 0 * middles])
        singular = np.append(points.singular, np.ones(len(sets), bool))
        if model.period is None:
            found = spectra(equations, Roots(y, radii, singular))
            moves = np.zeros(len(y), bool)
        else:
            found, moves = _forced(model, settings, region, y)

    attributes = model_attributes("equilibria", model) | region.attributes()
    results = []
    # The end of a line on a face is a regular root within that face.
    on_a_set = continua.touches(y) & ((found.signs == 0) & ~found.turning).any(axis=1)
    for index, (state, values, signs, turning, matrix) in enumerate(zip(y, *found, strict=True)):
        if moves[index]:
            continue
        (kind, stable) = classified(signs, turning)
        rows = state[None]
        if np.isnan(values).any():
            kind = "singular"
            stable = None
            matrix = matrix * np.nan
        if index >= len(points.y):
            dimension, rows = sets[index - len(points.y)]
            kind = "line" if dimension == 1 else "surface"
            stable = None
        elif on_a_set[index]:
            continue
        vectors = unit_eigenvectors(matrix, not system.is_autonomous_flow)
        results.append(
            Equilibrium(
                states=system.states,
                state=state,
                eigenvalues=values,
                eigenvectors=vectors,
                kind=kind,
                stable=stable,
                points=rows,
                attrs=attributes,
            )
        )
    return Listing(sorted(results, key=lambda result: [float(f"{value:.8g}") for value in result.state]))


def _phases(model: Model, period: float, count: int) -> tuple[float, ...]:
    """Times that are spread unevenly over the forcing's period."""
    if model.period is None:
        return (0.0,)
    times = (np.arange(1, count + 1) * (np.sqrt(5) - 1) / 2 % 1) * period
    return tuple(np.unique(np.floor(times)) if model.is_map else times)


def _all_roots(equations: EquilibriumEquations, region: Region) -> Roots:
    """The distinct regular roots in the region, followed by the singular ones as they came."""
    faces = _faces(region)
    regular: list[Roots] = []
    singular: list[Roots] = []
    known = centres = np.empty((0, region.system.size))
    for number in range(_ROUNDS):
        count = max(_FIRST_STARTS << max(number - 1, 0), 8 * len(faces))
        starts = np.where(_shared_out(faces, count), 0, region.scattered(count, number))
        roots = equations.solve(np.vstack([starts, _midpoints(known, region), _around(centres, region, number)]))[1]
        roots = roots._replace(y=_tidied(equations, region, roots)).rows(region.distance(roots.y) < 1e-9)
        regular = [_distinct(region, _joined([*regular, roots.rows(~roots.singular)]))]
        singular.append(roots.rows(roots.singular))
        degenerate = _distinct(region, _joined(singular)).y
        # Roots that crowd together are nearly singular. So are those of a line, of which there is no end.
        found = np.vstack([regular[0].y, degenerate[: len(degenerate) * (len(degenerate) <= _MOST_DEGENERATE)]])
        if number and len(found) <= len(known):
            break
        centres = found[:_MOST_CENTRES]
        known = found
    else:
        warn("The search was still finding equilibria when it ended, so some are missing. Search smaller boxes.")
    return _joined([*regular, *singular])


def _joined(parts: list[Roots]) -> Roots:
    return Roots(*map(np.concatenate, zip(*parts, strict=True)))


def _faces(region: Region) -> np.ndarray:
    """Every set of populations that can be missing, as rows of flags."""
    free = np.flatnonzero(region.reaches_zero)
    if len(free) > _MOST_FACE_STATES:
        raise DynsimError(
            f"With {len(free)} populations that can be zero, the box has too many faces to search. "
            f"Start the ranges of all but {_MOST_FACE_STATES} above 0, or use ds.eigenvalues on chosen faces."
        )
    faces = np.zeros((2 ** len(free), region.system.size), bool)
    faces[:, free] = list(itertools.product([False, True], repeat=len(free)))
    return faces


def _shared_out(faces: np.ndarray, count: int) -> np.ndarray:
    """A face for each of `count` starts: at least two for each face, and more for those with more dimensions."""
    weights = 2.0 ** np.minimum((~faces).sum(axis=1), 4)
    edges = np.cumsum(2 + weights / weights.sum() * (count - 2 * len(faces)))
    return faces[np.minimum(np.searchsorted(edges, np.arange(count) + 0.5), len(faces) - 1)]


def _midpoints(y: np.ndarray, region: Region) -> np.ndarray:
    """Starts between neighbouring roots, where a third may hide with a tiny basin."""
    if len(y) < 2:
        return y[:0]
    nearest = KDTree(y / region.widths).query(y / region.widths, k=list(range(2, min(len(y), 4) + 1)))[1]
    return ((y[:, None] + y[nearest]) / 2).reshape(-1, y.shape[1])


def _around(y: np.ndarray, region: Region, seed: int) -> np.ndarray:
    """Starts at ever smaller distances from roots, and on their faces. From afar, a cluster of roots looks like one."""
    offsets = np.random.default_rng(seed).normal(size=(len(y), len(_DISTANCES), y.shape[1])) * _DISTANCES[:, None]
    lengths = np.where(region.system.logarithmic, y, region.widths)[:, None]
    starts = np.concatenate([y[:, None] + side * offsets * lengths for side in (1, -1)]).reshape(-1, y.shape[1])
    return np.where(region.system.logarithmic, np.abs(starts), starts)


def _tidied(equations: EquilibriumEquations, region: Region, roots: Roots) -> np.ndarray:
    """The roots with angles in the region's turn, and with 0 for what is left of a coordinate that is zero."""
    y = region.wrapped(roots.y)
    doubts = np.minimum(roots.radii, 1e-7) * equations.local_scales(y)
    return np.where(~np.array(region.system.logarithmic) & (np.abs(y) <= doubts), 0, y)


def _are_ghosts(equations: EquilibriumEquations, roots: Roots) -> np.ndarray:
    """Which roots have a population that cannot be told from zero. The face has the same root."""
    tiny = np.array(equations.system.logarithmic) & (roots.y > 0) & (roots.y < 1e-6 * equations.scales)
    return (tiny & (roots.radii > 0.5)).any(axis=1)


def _distinct(region: Region, roots: Roots) -> Roots:
    """One root of each cluster, the surest. A root joins a cluster that lies within its own radius."""
    roots = roots.rows(np.argsort(roots.radii.max(axis=1, initial=0), kind="stable"))
    logarithms = np.log(np.maximum(np.abs(roots.y), 1e-300))
    places = region.system.embedded(
        np.where(region.system.logarithmic, logarithms, roots.y - region.origin),
        region.system.scales(region.widths, trusted=True),
    )
    reach = np.clip(8 * roots.radii.max(axis=1, initial=0), 1e-11, 8 * LARGEST_RADIUS) * (
        1 + 1e-3 * np.abs(places).max(axis=1, initial=0)
    )
    candidates = np.sort(np.unique(np.round(places * 1e11), axis=0, return_index=True)[1])
    tree = KDTree(places[candidates])
    kept = np.zeros(len(candidates), bool)
    for number, index in enumerate(candidates):
        kept[number] = not kept[tree.query_ball_point(places[index], reach[index], p=np.inf)].any()
    return roots.rows(candidates[kept])


def _forced(model: Model, settings: Settings, region: Region, y: np.ndarray) -> tuple[Eigensystems, np.ndarray]:
    """The multipliers of a forced model's constant solutions, and which of them a brief pulse moves after all."""
    system = region.system
    size = region.system.size
    values = np.full(y.shape, complex(np.nan, 0))
    matrices = np.full((len(y), size, size), np.nan)
    logs = values.copy()
    propagator = Propagator(model, settings, system.scales(region.widths / 2, trusted=True))
    moves = np.zeros(len(y), bool)
    for index, z in enumerate(system.to_coordinates(y)):
        mesh = ShootingMesh.standing(propagator, z)
        moves[index] = (
            propagator.distance(propagator.advance(mesh.nodes, mesh.times, mesh.end_times)[0], z) > 1e-7
        ).any()
        if not moves[index] and (orbit := analyse(propagator, mesh)) is not None:
            values[index] = orbit.multipliers
            logs[index] = orbit.log_multipliers
            matrices[index] = orbit.monodromy
    signs = np.where(np.abs(logs.real) > max(NEUTRAL, 100 * settings.rtol), np.sign(logs.real), 0)
    return Eigensystems(values=values, signs=signs, turning=np.abs(np.sin(logs.imag)) > 1e-5, jacobians=matrices), moves
