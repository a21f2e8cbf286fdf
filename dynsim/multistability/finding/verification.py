"""Turning a guess into a verified attractor with its traps."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dynsim.core.model import Model
from dynsim.core.state_space import is_absent
from dynsim.multistability.attractor import Attractor, Kind
from dynsim.multistability.finding.aperiodic.examination import AperiodicAttractor
from dynsim.multistability.finding.aperiodic.recurrence_regions import recurrence_regions
from dynsim.multistability.finding.aperiodic.sampled_set import SampledSet
from dynsim.multistability.finding.candidates import SCALE_FACTOR, grown_scales
from dynsim.multistability.finding.traps import Trap, cycle_trap, equilibrium_trap
from dynsim.multistability.finding.undecided import UndecidedReason
from dynsim.numerics.multipliers import margin
from dynsim.stability.equilibria.linearisation import stability_order
from dynsim.stability.orbits.equilibrium_refinement import refine_equilibrium
from dynsim.stability.orbits.identity import is_point, same_orbit
from dynsim.stability.orbits.mesh import ShootingMesh
from dynsim.stability.orbits.orbit import analyse
from dynsim.stability.orbits.shooting import Unconverged, closed
from dynsim.stability.variational.propagator import Propagator

_REACHED = 1e-4
"""In scales. A pilot trajectory this close to what its guess was refined to has ended there."""
_EIGENVALUE_ERROR = 1e-12
"""As a share of the largest eigenvalue: what rounding may leave of a real part that is 0."""
_IMAGINARY_NOISE = 1e-13
"""As a share of its own modulus: what rounding may leave of a real eigenvalue's imaginary part."""
_COORDINATE_NOISE = 1e-14
"""In scales: what Newton's method leaves of a coordinate that is 0. It is reported as 0."""
_EXTINCT = 1e-13
"""In scales. A population that is no logarithm is lost if it stays below this, a little above that noise."""


class VerifiedAttractor(NamedTuple):
    """A verified attractor. An equilibrium of an autonomous flow has a mesh of one node and period 0."""

    attractor: Attractor
    limit: ShootingMesh | SampledSet
    traps: list[Trap]
    propagator: Propagator
    """In scales that suit the attractor's size."""

    def snapshots(self) -> np.ndarray:
        """The attractor's states in ordinary values; for a forced model, those at whole periods."""
        points = self.attractor.points
        period = self.attractor.period
        if not period or self.propagator.system.is_autonomous_flow:
            return points
        forcing_periods = round(period / self.propagator.traits.period)
        return points[:: len(points) // forcing_periods]


RefinementOutcome = VerifiedAttractor | UndecidedReason | None
"""A new attractor; or why there is none, if the guess had ended on something else; or nothing new."""


class Refinement(NamedTuple):
    """Newton's method from a guess, and the tests that its result must pass to be a new attractor."""

    scales: np.ndarray
    """Those of the starts, which a propagator's own may exceed."""
    resolution: float
    """The least radius of a trap that members can be told to have entered."""
    is_known: Callable[[ShootingMesh], bool]

    def of(self, propagator: Propagator, guess: np.ndarray, period: float | None) -> RefinementOutcome:
        """Refine one guess.

        Args:
            propagator: The model, in scales that suit the guess.
            guess: A state near the attractor.
            period: A cycle's rough period, or `None` for an equilibrium of an unforced flow.
        """
        if period is None:
            return self._equilibrium(propagator, guess)
        return self._cycle(propagator, guess, period)

    def _rescaled(self, propagator: Propagator, z: np.ndarray) -> Propagator | None:
        """A propagator for the refined states `z`, if the guess's scales were far too large for them."""
        scales = grown_scales(propagator, self.scales, z)
        if not (propagator.scales > SCALE_FACTOR * scales).any():
            return None
        return propagator.adjusted(np.minimum(scales, propagator.scales), propagator.settings.max_steps)

    def _equilibrium(self, propagator: Propagator, guess: np.ndarray) -> RefinementOutcome:
        refined = refine_equilibrium(propagator, guess)
        if refined is None:
            return None
        z, jacobian = refined
        finer = self._rescaled(propagator, z[None])
        if finer is not None:
            return self._equilibrium(finer, z)

        eigenvalues = _eigenvalues(jacobian, propagator.scales)
        growth = eigenvalues[0].real
        error = _EIGENVALUE_ERROR * np.abs(eigenvalues).max()
        if not growth < -error:
            return _why_not_attracting(propagator, guess, z, repels=growth > error)

        mesh = ShootingMesh(nodes=z[None], times=np.zeros(1), period=0.0)
        if self.is_known(mesh):
            return None
        trap = equilibrium_trap(propagator, z, jacobian, self.resolution)
        if trap is None:
            return UndecidedReason.UNRESOLVED
        attractor = _without_period(propagator, "equilibrium", z[None], eigenvalues.real, eigenvalues=eigenvalues)
        return VerifiedAttractor(attractor=attractor, limit=mesh, traps=[trap], propagator=propagator)

    def _cycle(self, propagator: Propagator, guess: np.ndarray, period: float) -> RefinementOutcome:
        try:
            mesh = closed(propagator, ShootingMesh.along(propagator, guess, period))
        except Unconverged:
            return None
        finer = self._rescaled(propagator, mesh.nodes)
        if finer is not None:
            return self._cycle(finer, mesh.nodes[0], mesh.period)
        if propagator.system.is_autonomous_flow and is_point(propagator, mesh):
            return self._equilibrium(propagator, guess)
        if self.is_known(mesh):
            return None
        return self._closed_orbit(propagator, guess, mesh)

    def _closed_orbit(self, propagator: Propagator, guess: np.ndarray, mesh: ShootingMesh) -> RefinementOutcome:
        """A cycle, or the fixed point of a map or a forced flow, if its multipliers say that it attracts."""
        orbit = analyse(propagator, mesh)
        if orbit is None:
            return None
        logs = orbit.log_multipliers
        growth = logs.real.max(initial=-np.inf)
        error = float(margin(orbit.trivial_error))
        if not growth < -error:
            return _why_not_attracting(propagator, guess, mesh.nodes[0], repels=growth > error)
        trap = cycle_trap(propagator, mesh, self.resolution)
        if trap is None:
            return UndecidedReason.UNRESOLVED

        is_flow = propagator.system.is_autonomous_flow
        exponents = logs.real / orbit.period
        if is_flow:
            exponents = np.append(0.0, exponents)
        if not is_flow and is_point(propagator, mesh):
            attractor = _without_period(propagator, "equilibrium", mesh.nodes[:1], exponents, log_multipliers=logs)
        else:
            attractor = Attractor(
                kind="cycle",
                states=orbit.states,
                points=orbit.points,
                period=orbit.period,
                exponents=exponents,
                log_multipliers=logs,
                lost=_lost(propagator, mesh.nodes),
            )
        return VerifiedAttractor(attractor=attractor, limit=mesh, traps=[trap], propagator=propagator)


def is_same(known: VerifiedAttractor, mesh: ShootingMesh) -> bool:
    """Whether a converged mesh is that of a known attractor. A point outside its trap is not, however near."""
    propagator = known.propagator
    if not (isinstance(known.limit, ShootingMesh) and same_orbit(propagator, known.limit, mesh)):
        return False
    is_cycle_of_flow = mesh.period > 0 and propagator.system.is_autonomous_flow
    if is_cycle_of_flow or mesh.period > propagator.traits.period:
        return True
    return all(trap.depth(propagator.system, mesh.nodes[:1])[0] < 1 for trap in known.traps)


def verified_aperiodic(found: AperiodicAttractor, others: np.ndarray) -> VerifiedAttractor | UndecidedReason:
    """The attractor, if the set attracts its neighbours. `others` are the states of other attractors."""
    spectrum = found.spectrum
    propagator = found.sampled_set.sampler.propagator
    traps = recurrence_regions(found.sampled_set, others)
    if not traps:
        has_neutral_direction = spectrum.zeros > propagator.system.is_autonomous_flow
        return UndecidedReason.NEUTRAL if has_neutral_direction else UndecidedReason.RIDDLED
    kind: Kind = "chaotic" if spectrum.is_chaotic else "torus"
    attractor = _without_period(propagator, kind, found.z, spectrum.exponents)
    return VerifiedAttractor(attractor=attractor, limit=found.sampled_set, traps=traps, propagator=propagator)


def populations(model: Model) -> np.ndarray:
    """Which states count as populations: the positive ones, and those whose box starts at 0."""
    from_zero = [name for name, (low, _) in model.box.items() if low == 0 and name not in model.wrap]
    return np.isin(model.states, [*model.positive, *from_zero])


def _eigenvalues(jacobian: np.ndarray, scales: np.ndarray) -> np.ndarray:
    """Those of a flow's Jacobian, least stable first."""
    eigenvalues = np.linalg.eigvals(jacobian * scales / scales[:, None]).astype(complex)
    eigenvalues.imag[np.abs(eigenvalues.imag) < _IMAGINARY_NOISE * np.abs(eigenvalues)] = 0
    return eigenvalues[stability_order(eigenvalues, False)]


def _why_not_attracting(
    propagator: Propagator, guess: np.ndarray, refined: np.ndarray, *, repels: bool
) -> UndecidedReason | None:
    """Nothing, unless the guess had ended on the state that it was refined to."""
    if not propagator.distance(guess, refined) < _REACHED:
        return None
    if not repels:
        return UndecidedReason.NEUTRAL
    if is_absent(refined).any():
        return UndecidedReason.INVADABLE
    return UndecidedReason.SADDLE


def _without_period(
    propagator: Propagator,
    kind: Kind,
    z: np.ndarray,
    exponents: np.ndarray,
    *,
    log_multipliers: np.ndarray | None = None,
    eigenvalues: np.ndarray | None = None,
) -> Attractor:
    """An equilibrium, a torus or a chaotic attractor through the states `z`."""
    system = propagator.system
    is_zero = np.abs(system.shortest(z)) < _COORDINATE_NOISE * propagator.scales
    return Attractor(
        kind=kind,
        states=system.states,
        points=system.to_values(system.wrapped(np.where(is_zero, 0, z))),
        period=None,
        exponents=exponents,
        log_multipliers=log_multipliers,
        eigenvalues=eigenvalues,
        lost=_lost(propagator, z),
    )


def _lost(propagator: Propagator, z: np.ndarray) -> tuple[str, ...]:
    """The populations that are zero throughout."""
    system = propagator.system
    is_lost = system.is_extinct(z, _EXTINCT * propagator.scales).all(axis=0) & populations(propagator.model)
    return tuple(np.array(system.states)[is_lost].tolist())
