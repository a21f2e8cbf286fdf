"""The stable and unstable manifolds of a saddle in the plane."""

import functools
from typing import Unpack

import numpy as np
import xarray as xr

from dynsim.core.checks import real_number
from dynsim.core.errors import DynsimError, warn
from dynsim.core.messages import option
from dynsim.core.model import Model, Ranges
from dynsim.core.regions import Region
from dynsim.core.system import System
from dynsim.core.verbs import verb
from dynsim.engine.settings import Options
from dynsim.runs.provenance import provenance
from dynsim.simulation.known_orbits import Invariant
from dynsim.stability.equilibria.equilibrium import Equilibrium, unit_eigenvectors
from dynsim.stability.orbits.given import mesh_of, refinement_settings
from dynsim.stability.orbits.orbit import PeriodicOrbit, analyse
from dynsim.stability.orbits.recurrence import paths
from dynsim.stability.orbits.reversal import reversed_flow
from dynsim.stability.orbits.shooting import ShootingMesh
from dynsim.stability.planar.curves import padded, planar_region, within_one_turn, without_idle_breaks
from dynsim.stability.planar.strands import UNFINISHED, Preimages, along_path, by_iteration, is_complete, trimmed
from dynsim.stability.variational.propagator import Propagator

_OFFSET = 1e-6
"""How far from the saddle a branch starts, in widths of the box. The eigenvector's error there is its square."""
_STEPS = (8192, 131_072)
_FARTHEST = 3
"""A forced flow's branch is followed this many widths outside the box, in case it comes back."""
_WEAKEST_STRETCH = 0.01


@verb
def manifolds(
    model: Model, saddle: Invariant, box: Ranges | None = None, *, length: float = 10.0, **options: Unpack[Options]
) -> xr.Dataset:
    """The stable and the unstable manifold of a planar saddle, each branch for up to `length` widths of the box.

    `saddle` is an equilibrium or, for a map or a forced flow, a periodic orbit. A forced flow's manifolds are
    those of its state at whole periods. Returns `stable` and `unstable` along (`branch`, `point`, `variable`),
    each running away from its `saddle` point. A row of NaN is a break, as where a curve is outside the box.
    """
    region = planar_region("manifolds", model, box)
    settings = refinement_settings("manifolds", model, options)
    length = real_number(length, option("length"), positive=True)
    propagator, mesh = mesh_of(model, settings, saddle)
    if not is_saddle(saddle) or (mesh.period and region.system.is_autonomous_flow):
        raise DynsimError(f"Only a saddle has both manifolds, and this is none: {saddle!r}. Pick one of kind 'saddle'.")
    # Branches may run off to infinity.
    with np.errstate(over="ignore", invalid="ignore"):
        if region.system.is_autonomous_flow:
            assert isinstance(saddle, Equilibrium)
            states = saddle.state[None]
            (unstable, stable) = _trajectories(model, propagator, region, saddle, length)
        else:
            states, (unstable, stable) = _iterates(propagator, region, mesh, length)
        curves = [
            without_idle_breaks(within_one_turn(region, trimmed(region, c, length))) for c in (*stable, *unstable)
        ]
    table = padded(curves)
    dimensions = ("branch", "point", "variable")
    return xr.Dataset(
        {
            "stable": (dimensions, table[: len(stable)]),
            "unstable": (dimensions, table[len(stable) :]),
            "saddle": (("branch", "variable"), np.repeat(region.wrapped(states), 2, axis=0)),
        },
        coords={"variable": list(model.states)},
        attrs=provenance("manifolds", model, settings, propagator.choice) | region.attributes(),
    )


def is_saddle(found: object) -> bool:
    if isinstance(found, PeriodicOrbit):
        return found.stable is False and found.log_multipliers[0].real > 1e-6 and found.log_multipliers[-1].real < -1e-6
    return isinstance(found, Equilibrium) and found.kind == "saddle"


def _offsets(region: Region, state: np.ndarray, vector: np.ndarray) -> list[np.ndarray | None]:
    """The two ways to leave `state` along `vector`. `None` is one that would make a population negative."""
    positive = np.array(region.system.logarithmic)
    heading = vector.real / region.widths
    heading = np.where(np.abs(heading) < 1e-10 * np.abs(heading).max(), 0, heading) / np.linalg.norm(heading)
    offset = _OFFSET * heading * region.widths
    offset /= max(1, 1e3 * (np.abs(offset) / np.where(positive & (state > 0), state, np.inf)).max())
    return [None if (positive & (state + way < 0)).any() else way for way in (offset, -offset)]


def _trajectories(
    model: Model, propagator: Propagator, region: Region, saddle: Equilibrium, length: float
) -> list[list[np.ndarray]]:
    """The unstable and then the stable branches of an unforced flow."""
    branches = []
    for way, flow, vector in zip((1, -1), (model, reversed_flow(model)), saddle.eigenvectors.T, strict=True):
        system = System.of(flow)
        curves = []
        for offset in _offsets(region, saddle.state, vector):
            curves.append(np.full((1, 2), np.nan) if offset is None else saddle.state[None])
            if offset is not None:
                start = system.to_coordinates(saddle.state + offset)[None]
                for steps in _STEPS:
                    (path,) = paths(
                        system, propagator.settings.with_steps(4 * steps), propagator.params, start, 0, steps
                    )
                    if len(path.t) < steps or is_complete(region, system.to_values(path.z), 3 * steps // 4, length):
                        break
                else:
                    warn(f"{UNFINISHED} If the model is stiff, try solver=diffrax.Kvaerno5().")
                curves[-1] = np.vstack([saddle.state, along_path(propagator, region, path, way)])
        branches.append(curves)
    return branches


def _iterates(
    propagator: Propagator, region: Region, mesh: ShootingMesh, length: float
) -> tuple[np.ndarray, list[list[np.ndarray]]]:
    """The saddle's points under a map, or at whole forcing periods, and their unstable and stable branches."""
    system = region.system
    forcing = propagator.traits.period
    if (orbit := analyse(propagator, mesh)) is None:
        raise DynsimError(f"{system.owner} has no finite derivative along this orbit, so it has no manifolds.")
    # A map is followed from iterate to iterate, and a flow from period to period.
    stride = 1.0 if system.is_map else forcing
    laps = round(mesh.period / forcing)
    states = system.to_values(mesh.at(propagator, stride * np.arange(round(mesh.period / stride)))[0])
    branches = []
    vectors = unit_eigenvectors(orbit.monodromy, True).T
    for way, log, vector in zip((1, -1), orbit.log_multipliers, vectors, strict=True):
        # With a negative multiplier, a branch maps to itself only every second time round.
        rounds = 2 if log.imag else 1
        curves = []
        if not (followable := _WEAKEST_STRETCH < abs(log.real) < 25):
            name = "unstable" if way > 0 else "stable"
            limit = "1" if abs(log.real) < 1 else "0 or infinity"
            warn(f"The {name} manifold is left out: its multiplier, exp({log.real:.3g}), is too near {limit}.")
        for phase in range(laps):
            lead = (way * phase % laps) * round(forcing / stride)
            image = functools.partial(_images, propagator, region, states, way, rounds * len(states), lead)
            for offset in _offsets(region, states[0], vector):
                if offset is None or not followable:
                    curves.append(np.full((1, 2), np.nan))
                else:
                    curves.append(by_iteration(region, image, states[0], offset, rounds * abs(log.real), length))
        branches.append(curves)
    return states[:: round(forcing / stride)], branches


def _images(
    propagator: Propagator,
    region: Region,
    saddle: np.ndarray,
    way: int,
    per_level: int,
    lead: int,
    points: np.ndarray,
    levels: np.ndarray,
) -> np.ndarray:
    """`points` beside the first state of `saddle`, after `lead` strides and those of their `levels`, either way."""
    system = region.system
    strides = lead + per_level * levels
    if way > 0 and system.is_map:
        return system.to_values(propagator.advance(system.to_coordinates(points), 0.0, strides)[0])
    points = points.copy()
    reach = 1e12 if system.is_map else _FARTHEST
    for done in range(strides.max()):
        # Far outside, a flow that runs backwards gets ever faster and costlier.
        going = (strides > done) & (region.distance(points) < reach)
        t = (-1 - done) % len(saddle)
        points[(strides > done) & ~going] = np.nan
        if not going.any():
            break
        if system.is_map:
            points[going] = Preimages(
                system=system, params=propagator.params, scales=region.widths, t=t, targets=points[going]
            ).near(saddle[t])
        else:
            ends = propagator.advance(system.to_coordinates(points[going]), 0.0, way * propagator.traits.period)[0]
            points[going] = system.to_values(system.wrapped(ends))
    return points
