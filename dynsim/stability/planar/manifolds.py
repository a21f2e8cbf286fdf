"""The stable and unstable manifolds of a saddle in the plane."""

from typing import NamedTuple, Unpack

import numpy as np
import xarray as xr

from dynsim.core.checks import real_number
from dynsim.core.declarations import Ranges
from dynsim.core.errors import DynsimError, warn
from dynsim.core.messages import option
from dynsim.core.model import Model
from dynsim.core.regions import Region
from dynsim.core.system import System
from dynsim.core.verbs import verb
from dynsim.engine.settings import Options
from dynsim.runs.provenance import provenance
from dynsim.simulation.known_orbits import Invariant
from dynsim.stability.equilibria.equilibrium import Equilibrium
from dynsim.stability.equilibria.linearisation import unit_eigenvectors
from dynsim.stability.orbits.given import mesh_of, refinement_settings
from dynsim.stability.orbits.mesh import ShootingMesh
from dynsim.stability.orbits.orbit import PeriodicOrbit, analyse
from dynsim.stability.orbits.reversal import reversed_flow
from dynsim.stability.planar.branches import by_integration, by_iteration, trimmed
from dynsim.stability.planar.curves import no_curve, padded, planar_region, within_one_turn, without_idle_breaks
from dynsim.stability.planar.images import Images
from dynsim.stability.variational.propagator import Propagator

_OFFSET = 1e-6
"""How far from the saddle a branch starts, in widths of the box. The eigenvector's error there is its square."""
_OFFSETS_IN_POPULATION = 1e3
"""The offset is shortened until it fits this often into each population, on whose own scale the model may bend."""
_NEGLIGIBLE_COMPONENT = 1e-10
"""As a share of an eigenvector's largest. A smaller one is noise, which would take a branch off an invariant axis."""
_LEAST_LOG_MULTIPLIER = 1e-6
"""A multiplier whose logarithm is nearer to 0 may be neutral, up to the solver's error, and so makes no saddle."""
_WEAKEST_LOG_STRETCH = 0.01
"""With a multiplier nearer to 1, a branch would take over a thousand iterates just to leave the saddle."""
_STRONGEST_LOG_STRETCH = 25
"""With a stronger one, a branch would start within rounding of the saddle: e^-25 offsets are 1e-17 widths."""


class _SaddleManifolds(NamedTuple):
    states: np.ndarray
    """The saddle's points. Each has two branches of each manifold."""
    stable: list[np.ndarray]
    unstable: list[np.ndarray]


@verb
def manifolds(
    model: Model, saddle: Invariant, box: Ranges | None = None, *, length: float = 10.0, **options: Unpack[Options]
) -> xr.Dataset:
    """The stable and the unstable manifold of a saddle in the plane.

    Args:
        model: A flow or a map with two states.
        saddle: An equilibrium or, for a map or a forced flow, a periodic orbit. A forced flow's manifolds are those of
            its state at whole periods.
        box: The range of each state, by name. The default is the model's own.
        length: How far to follow each branch within the box, in widths of the box.
        rtol: The relative error allowed in a step. The default is 1e-12.
        **options: The shared options.

    Returns:
        A Dataset with `stable` and `unstable` along (`branch`, `point`, `variable`). Each branch runs away from its
        `saddle`, which is along (`branch`, `variable`). A row of NaN is a break, as where a curve is outside the box.

    Example:
        Without predators the prey settle at x = 1, so that saddle's stable manifold is the x axis.

        >>> saddle = ds.equilibria(ds.models.allee)[-1]
        >>> result = ds.manifolds(ds.models.allee, saddle, length=0.5)
        >>> round(float(abs(result.stable.sel(variable="y")).max()), 6)
        0.0
    """
    region = planar_region("manifolds", model, box)
    settings = refinement_settings("manifolds", model, options)
    length = real_number(length, option("length"), positive=True)
    propagator, mesh = mesh_of(model, settings, saddle)
    is_unforced_flow = region.system.is_autonomous_flow
    if not is_saddle(saddle) or (mesh.period and is_unforced_flow):
        raise DynsimError(
            f"Only a saddle has both manifolds, and this is none: {saddle!r}.", remedy="Pick one of kind 'saddle'."
        )

    with np.errstate(over="ignore", invalid="ignore"):  # branches may run off to infinity
        if is_unforced_flow:
            assert isinstance(saddle, Equilibrium)
            grown = _of_flow(model, propagator, region, saddle, length)
        else:
            grown = _of_map(propagator, region, mesh, length)
        table = padded([_finished(region, branch, length) for branch in (*grown.stable, *grown.unstable)])

    dimensions = ("branch", "point", "variable")
    return xr.Dataset(
        {
            "stable": (dimensions, table[: len(grown.stable)]),
            "unstable": (dimensions, table[len(grown.stable) :]),
            "saddle": (("branch", "variable"), np.repeat(region.wrapped(grown.states), 2, axis=0)),
        },
        coords={"variable": list(model.states)},
        attrs=provenance("manifolds", model, settings, propagator.choice) | region.attributes(),
    )


def is_saddle(invariant: object) -> bool:
    """Whether it is an equilibrium or an orbit with both a stable and an unstable direction."""
    if not isinstance(invariant, PeriodicOrbit):
        return isinstance(invariant, Equilibrium) and invariant.kind == "saddle"
    if invariant.stable is not False:
        return False
    growth = invariant.log_multipliers.real
    return bool(growth[0] > _LEAST_LOG_MULTIPLIER and growth[-1] < -_LEAST_LOG_MULTIPLIER)


def _finished(region: Region, branch: np.ndarray, length: float) -> np.ndarray:
    return without_idle_breaks(within_one_turn(region, trimmed(region, branch, length)))


def _offsets(region: Region, state: np.ndarray, vector: np.ndarray) -> list[np.ndarray | None]:
    """The two ways to leave `state` along `vector`. `None` is one that would make a population negative."""
    heading = vector.real / region.widths
    is_negligible = np.abs(heading) < _NEGLIGIBLE_COMPONENT * np.abs(heading).max()
    heading = np.where(is_negligible, 0, heading) / np.linalg.norm(heading)
    offset = _OFFSET * heading * region.widths

    positive = np.array(region.system.logarithmic)
    populations = np.where(positive & (state > 0), state, np.inf)
    offset /= max(1, _OFFSETS_IN_POPULATION * (np.abs(offset) / populations).max())
    return [None if (positive & (state + way < 0)).any() else way for way in (offset, -offset)]


def _of_flow(
    model: Model, propagator: Propagator, region: Region, saddle: Equilibrium, length: float
) -> _SaddleManifolds:
    """The manifolds of an unforced flow."""

    def branches(flow: Model, vector: np.ndarray, direction: int) -> list[np.ndarray]:
        curves = []
        for offset in _offsets(region, saddle.state, vector):
            if offset is None:
                curves.append(no_curve())
                continue
            start = saddle.state + offset
            curve = by_integration(region, propagator, System.of(flow), start, direction=direction, length=length)
            curves.append(np.vstack([saddle.state, curve]))
        return curves

    unstable_vector, stable_vector = saddle.eigenvectors.T
    return _SaddleManifolds(
        states=saddle.state[None],
        unstable=branches(model, unstable_vector, direction=1),
        stable=branches(reversed_flow(model), stable_vector, direction=-1),
    )


def _of_map(propagator: Propagator, region: Region, mesh: ShootingMesh, length: float) -> _SaddleManifolds:
    """The manifolds of a map, or of a forced flow, at whole periods of any forcing."""
    system = region.system
    orbit = analyse(propagator, mesh)
    if orbit is None:
        raise DynsimError(f"{system.owner} has no finite derivative along this orbit, so it has no manifolds.")

    # A map is followed from iterate to iterate, and a flow from period to period.
    forcing_period = propagator.traits.period
    iterate_time = 1.0 if system.is_map else forcing_period
    iterates_per_period = round(forcing_period / iterate_time)
    periods = round(mesh.period / forcing_period)
    times = iterate_time * np.arange(round(mesh.period / iterate_time))
    z, _ = mesh.at(propagator, times)
    states = system.to_values(z)

    def branches(log_multiplier: complex, vector: np.ndarray, direction: int) -> list[np.ndarray]:
        if not _WEAKEST_LOG_STRETCH < abs(log_multiplier.real) < _STRONGEST_LOG_STRETCH:
            _warn_of_omission(log_multiplier.real, direction)
            return [no_curve()] * (2 * periods)

        # With a negative multiplier, a branch maps to itself only every second time round.
        rounds = 2 if log_multiplier.imag else 1
        log_stretch = rounds * abs(log_multiplier.real)
        curves = []
        for phase in range(periods):
            images = Images(
                propagator=propagator,
                region=region,
                saddle=states,
                direction=direction,
                per_level=rounds * len(states),
                lead=(direction * phase % periods) * iterates_per_period,
            )
            for offset in _offsets(region, states[0], vector):
                if offset is None:
                    curves.append(no_curve())
                    continue
                curves.append(by_iteration(region, images, states[0], offset, log_stretch=log_stretch, length=length))
        return curves

    unstable_log, stable_log = orbit.log_multipliers
    unstable_vector, stable_vector = unit_eigenvectors(orbit.monodromy, True).T
    return _SaddleManifolds(
        states=states[::iterates_per_period],
        unstable=branches(unstable_log, unstable_vector, direction=1),
        stable=branches(stable_log, stable_vector, direction=-1),
    )


def _warn_of_omission(log_modulus: float, direction: int) -> None:
    name = "unstable" if direction > 0 else "stable"
    limit = "1" if abs(log_modulus) < 1 else "0 or infinity"
    warn(f"The {name} manifold is left out: its multiplier, exp({log_modulus:.3g}), is too near {limit}.")
