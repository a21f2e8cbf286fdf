"""All the equilibria in a box."""

import dataclasses
from typing import Unpack

import numpy as np

from dynsim.core.declarations import Ranges
from dynsim.core.listing import Listing
from dynsim.core.model import Model
from dynsim.core.regions import Region
from dynsim.core.system import System
from dynsim.core.tracing.traits import traits_of
from dynsim.core.verbs import verb
from dynsim.engine.progress import progress_bar
from dynsim.engine.settings import Options, Settings
from dynsim.numerics.multipliers import NEUTRAL
from dynsim.runs.provenance import model_attributes
from dynsim.stability.equilibria.continua import Continua, Continuum
from dynsim.stability.equilibria.equations import EquilibriumEquations, Roots
from dynsim.stability.equilibria.equilibrium import Equilibrium
from dynsim.stability.equilibria.linearisation import Eigensystems, classified, spectra, unit_eigenvectors
from dynsim.stability.equilibria.roots import EDGE_ROUNDING, all_roots, are_ghosts, distinct, joined
from dynsim.stability.orbits.given import refinement_settings
from dynsim.stability.orbits.mesh import ShootingMesh
from dynsim.stability.orbits.orbit import analyse
from dynsim.stability.variational.propagator import Propagator

_SEARCH_PHASES = 3
"""The times at which a forced model must stand still during the search. Few, since each adds to every Newton step."""
_CHECK_PHASES = 64
"""The times at which the roots are then checked. A pulse that falls between these shows when they are integrated."""
_MOST_DRIFT = 1e-7
"""In half widths of the box. A root that moves further in a part of the period does so by more than the solver errs."""
_MULTIPLIER_ERROR = 100
"""The error allowed for in a multiplier's logarithm, in units of `rtol`, since the errors of many steps add up."""
_LEAST_SINE = 1e-5
"""A multiplier is complex if the sine of its argument is above this. The solver's error can split a double one."""
_SORTED_DIGITS = 8
"""Results are sorted by so many digits of their states, so that rounding does not decide between equal ones."""


@verb
def equilibria(model: Model, box: Ranges | None = None, **options: Unpack[Options]) -> list[Equilibrium]:
    """Every equilibrium in a box, with its eigenvalues, its kind and its stability.

    Newton's method starts all over the box, and on every face where populations are zero, in growing rounds until one
    finds nothing new. An equilibrium where the rates jump or have no derivative may be missed.

    A map's equilibria are its fixed points. A forced model's are the states that stand still at all times, and only
    its multipliers need the solver's options.

    Args:
        model: A flow or a map.
        box: Ranges to search, as {name: (low, high)}, in place of the model's own. An angle needs none.
        **options: The shared options.

    Returns:
        A list with each `Equilibrium` once, in the order of their states. A line or a surface of them is one item.

    Example:
        The Lorenz system has the origin, and x = y = ±√(β(ρ - 1)) with z = ρ - 1.

        >>> found = ds.equilibria(ds.models.lorenz.with_params(rho=7))
        >>> for point in found:
        ...     print(point.state.round(6).tolist(), point.kind, point.stable)
        [-4.0, -4.0, 6.0] focus True
        [0.0, 0.0, 0.0] saddle False
        [4.0, 4.0, 6.0] focus True
    """
    region = Region.of(model, box)
    settings = refinement_settings("equilibria", model, options).with_origin(region.origin)
    period = traits_of(model).period
    equations = EquilibriumEquations(
        system=region.system,
        shared={name: np.asarray(value) for name, value in model.params.items()},
        scales=region.widths,
        times=_phases(model, period, _SEARCH_PHASES),
        origin=region.origin,
    )

    with progress_bar("Searching for equilibria", None, shown=settings.progress):
        roots = all_roots(equations, region)
        if model.period is not None:
            _, checked = dataclasses.replace(equations, times=_phases(model, period, _CHECK_PHASES)).solve(roots.y)
            roots = checked.rows(region.distance(checked.y) < EDGE_ROUNDING)
        continua = Continua(equations, region, roots.y[roots.singular])
        roots, sets = _one_root_each(equations, region, roots, continua)
        if model.period is None:
            found = spectra(equations, roots)
            moves = np.zeros(len(roots.y), bool)
        else:
            found, moves = _multipliers(model, settings, region, roots.y)

    # The end of a line on a face is a regular root within that face.
    on_a_set = continua.touches(roots.y) & ((found.signs == 0) & ~found.is_complex).any(axis=1)
    attributes = model_attributes("equilibria", model) | region.attributes()
    results = []
    for row, (state, continuum) in enumerate(zip(roots.y, sets, strict=True)):
        if moves[row] or (continuum is None and on_a_set[row]):
            continue
        point = _isolated(region.system, state, found, row, attributes)
        results.append(point if continuum is None else _spread_over(continuum, point))
    return Listing(sorted(results, key=_rounded_state))


def _phases(model: Model, period: float, count: int) -> tuple[float, ...]:
    """Times that the golden ratio spreads over the forcing's period. No harmonic vanishes at all of them."""
    if model.period is None:
        return (0.0,)
    times = (np.arange(1, count + 1) * (np.sqrt(5) - 1) / 2 % 1) * period
    return tuple(np.unique(np.floor(times)) if model.is_map else times)


def _one_root_each(
    equations: EquilibriumEquations, region: Region, roots: Roots, continua: Continua
) -> tuple[Roots, list[Continuum | None]]:
    """The distinct isolated roots and the middle of each continuum, and for each the continuum that it stands for."""
    isolated = ~roots.singular
    isolated[roots.singular] = continua.isolated
    points = distinct(region, roots.rows(isolated & ~are_ghosts(equations, roots)))

    sets = continua.sets()
    y = np.array([continuum.middle for continuum in sets]).reshape(-1, region.system.size)
    middles = Roots(y=y, radii=np.zeros_like(y), singular=np.ones(len(y), bool))
    return joined(points, middles), [None for _ in points.y] + sets


def _multipliers(model: Model, settings: Settings, region: Region, y: np.ndarray) -> tuple[Eigensystems, np.ndarray]:
    """The multipliers of a forced model's constant solutions, and which of them a brief pulse moves after all."""
    system = region.system
    propagator = Propagator(model, settings, system.scales(region.widths / 2, trusted=True))
    values = np.full(y.shape, complex(np.nan, 0))
    logs = values.copy()
    monodromies = np.full((len(y), system.size, system.size), np.nan)
    moves = np.zeros(len(y), bool)
    for row, z in enumerate(system.to_coordinates(y)):
        mesh = ShootingMesh.standing(propagator, z)
        ends, _ = propagator.advance(mesh.nodes, mesh.times, mesh.end_times)
        moves[row] = (propagator.distance(ends, z) > _MOST_DRIFT).any()
        orbit = None if moves[row] else analyse(propagator, mesh)
        if orbit is not None:
            values[row] = orbit.multipliers
            logs[row] = orbit.log_multipliers
            monodromies[row] = orbit.monodromy

    error = max(NEUTRAL, _MULTIPLIER_ERROR * settings.rtol)
    found = Eigensystems(
        values=values,
        signs=np.where(np.abs(logs.real) > error, np.sign(logs.real), 0),
        is_complex=np.abs(np.sin(logs.imag)) > _LEAST_SINE,
        jacobians=monodromies,
    )
    return found, moves


def _isolated(
    system: System, state: np.ndarray, found: Eigensystems, row: int, attributes: dict[str, str | float]
) -> Equilibrium:
    """The equilibrium at `state`, whose eigenvalues are in this `row` of those `found`."""
    kind, stable = classified(found.signs[row], found.is_complex[row])
    jacobian = found.jacobians[row]
    if np.isnan(found.values[row]).any():
        kind = "singular"
        stable = None
        jacobian = np.full_like(jacobian, np.nan)
    return Equilibrium(
        states=system.states,
        state=state,
        eigenvalues=found.values[row],
        eigenvectors=unit_eigenvectors(jacobian, is_map=not system.is_autonomous_flow),
        kind=kind,
        stable=stable,
        points=state[None],
        attrs=attributes,
    )


def _spread_over(continuum: Continuum, middle: Equilibrium) -> Equilibrium:
    return dataclasses.replace(
        middle, kind="line" if continuum.dimension == 1 else "surface", stable=None, points=continuum.points
    )


def _rounded_state(equilibrium: Equilibrium) -> list[float]:
    return [float(f"{value:.{_SORTED_DIGITS}g}") for value in equilibrium.state]
