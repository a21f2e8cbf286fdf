"""Turning a guess into a verified attractor with its traps."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dynsim.core.model import Model
from dynsim.core.system import is_absent
from dynsim.multistability.attractor import Attractor, Kind
from dynsim.multistability.finding.aperiodic.examination import AperiodicAttractor
from dynsim.multistability.finding.aperiodic.recurrence_regions import recurrence_regions
from dynsim.multistability.finding.aperiodic.sampled_set import SampledSet
from dynsim.multistability.finding.candidates import grown_scales
from dynsim.multistability.finding.traps import Trap, equilibrium_trap, loop_trap
from dynsim.multistability.finding.undecided import UndecidedReason
from dynsim.numerics.multipliers import margin
from dynsim.stability.equilibria.equilibrium import stability_order
from dynsim.stability.orbits.orbit import analyse
from dynsim.stability.orbits.shooting import ShootingMesh, Unconverged, closed, is_point, refine_equilibrium, same_orbit
from dynsim.stability.variational.propagator import Propagator

_REACHED = 1e-4
"""A scout this close to what its guess was refined to has ended there."""


class VerifiedAttractor(NamedTuple):
    """A verified attractor. An equilibrium of an autonomous flow has a loop of one node and period 0."""

    attractor: Attractor
    limit: ShootingMesh | SampledSet
    traps: list[Trap]
    propagator: Propagator
    """In units that suit the attractor's size."""

    def snapshots(self) -> np.ndarray:
        """The attractor's states in ordinary values; for a forced model, those at whole periods."""
        points = self.attractor.points
        period = self.attractor.period
        if period and not self.propagator.system.is_autonomous_flow:
            return points[:: len(points) // round(period / self.propagator.traits.period)]
        return points


class Refinement(NamedTuple):
    """Newton's method from a guess. A method returns a gap only for a guess that had ended on no usable attractor."""

    scales: np.ndarray
    """Those of the starts, which a propagator's own may exceed."""
    resolution: float
    """The least radius of a trap that members can be told to have entered."""
    is_known: Callable[[ShootingMesh], bool]

    def of(
        self, propagator: Propagator, guess: np.ndarray, period: float | None
    ) -> VerifiedAttractor | UndecidedReason | None:
        return self._equilibrium(propagator, guess) if period is None else self._cycle(propagator, guess, period)

    def _rescaled(self, propagator: Propagator, z: np.ndarray) -> Propagator | None:
        """A propagator for the refined states `z`, if the guess's units were far too large for them."""
        scales = grown_scales(propagator, self.scales, z)
        if not (propagator.scales > 16 * scales).any():
            return None
        return propagator.adjusted(np.minimum(scales, propagator.scales), propagator.settings.max_steps)

    def _equilibrium(self, propagator: Propagator, guess: np.ndarray) -> VerifiedAttractor | UndecidedReason | None:
        if (refined := refine_equilibrium(propagator, guess)) is None:
            return None
        z, jacobian = refined
        if finer := self._rescaled(propagator, z[None]):
            return self._equilibrium(finer, z)
        mesh = ShootingMesh(nodes=z[None], times=np.zeros(1), period=0.0)
        eigenvalues = np.linalg.eigvals(jacobian * propagator.scales / propagator.scales[:, None]).astype(complex)
        eigenvalues.imag[np.abs(eigenvalues.imag) < 1e-13 * np.abs(eigenvalues)] = 0
        eigenvalues = eigenvalues[stability_order(eigenvalues, False)]
        if not eigenvalues[0].real < -(error := 1e-12 * np.abs(eigenvalues).max()):
            return _gap(propagator, guess, z, eigenvalues[0].real > error)
        if self.is_known(mesh):
            return None
        if (trap := equilibrium_trap(propagator, z, jacobian, self.resolution)) is None:
            return UndecidedReason.UNRESOLVED
        attractor = _attractor(propagator, "equilibrium", z[None], eigenvalues.real, eigenvalues=eigenvalues)
        return VerifiedAttractor(attractor=attractor, limit=mesh, traps=[trap], propagator=propagator)

    def _cycle(
        self, propagator: Propagator, guess: np.ndarray, period: float
    ) -> VerifiedAttractor | UndecidedReason | None:
        try:
            mesh = closed(propagator, ShootingMesh.along(propagator, guess, period))
        except Unconverged:
            return None
        if finer := self._rescaled(propagator, mesh.nodes):
            return self._cycle(finer, mesh.nodes[0], mesh.period)
        at_rest = is_point(propagator, mesh)
        is_flow = propagator.system.is_autonomous_flow
        if at_rest and is_flow:
            return self._equilibrium(propagator, guess)
        if self.is_known(mesh) or (orbit := analyse(propagator, mesh)) is None:
            return None
        logs = orbit.log_multipliers
        error = float(margin(orbit.trivial_error))
        if not (growth := logs.real.max(initial=-np.inf)) < -error:
            return _gap(propagator, guess, mesh.nodes[0], growth > error)
        if (trap := loop_trap(propagator, mesh, self.resolution)) is None:
            return UndecidedReason.UNRESOLVED
        exponents = np.concatenate([[0.0] * is_flow, logs.real / orbit.period])
        if at_rest:
            return VerifiedAttractor(
                attractor=_attractor(propagator, "equilibrium", mesh.nodes[:1], exponents, logs),
                limit=mesh,
                traps=[trap],
                propagator=propagator,
            )
        lost = _lost(propagator, mesh.nodes)
        attractor = Attractor(
            kind="cycle",
            states=orbit.states,
            points=orbit.points,
            period=orbit.period,
            exponents=exponents,
            log_multipliers=logs,
            lost=lost,
        )
        return VerifiedAttractor(attractor=attractor, limit=mesh, traps=[trap], propagator=propagator)


def is_same(find: VerifiedAttractor, mesh: ShootingMesh) -> bool:
    """Whether a converged loop is the find's. A point outside its trap is not, however near."""
    if not (isinstance(find.limit, ShootingMesh) and same_orbit(find.propagator, find.limit, mesh)):
        return False
    if mesh.period > find.propagator.traits.period or (mesh.period and find.propagator.system.is_autonomous_flow):
        return True
    return all(trap.depth(find.propagator.system, mesh.nodes[:1])[0] < 1 for trap in find.traps)


def aperiodic_find(lasting: AperiodicAttractor, others: np.ndarray) -> VerifiedAttractor | UndecidedReason:
    """The attractor, if the set attracts its neighbours. `others` are the states of other attractors."""
    sampled_set, spectrum, z = lasting
    propagator = sampled_set.sampler.propagator
    if not (traps := recurrence_regions(sampled_set, others)):
        return (
            UndecidedReason.NEUTRAL
            if spectrum.zeros > propagator.system.is_autonomous_flow
            else UndecidedReason.RIDDLED
        )
    kind: Kind = "chaotic" if spectrum.is_chaotic else "torus"
    return VerifiedAttractor(
        attractor=_attractor(propagator, kind, z, spectrum.exponents),
        limit=sampled_set,
        traps=traps,
        propagator=propagator,
    )


def _gap(propagator: Propagator, guess: np.ndarray, refined: np.ndarray, repels: bool) -> UndecidedReason | None:
    if not propagator.distance(guess, refined) < _REACHED:
        return None
    if not repels:
        return UndecidedReason.NEUTRAL
    if is_absent(refined).any():
        return UndecidedReason.INVADABLE
    return UndecidedReason.SADDLE


def _attractor(
    propagator: Propagator,
    kind: Kind,
    z: np.ndarray,
    exponents: np.ndarray,
    logs: np.ndarray | None = None,
    eigenvalues: np.ndarray | None = None,
) -> Attractor:
    """An attractor without a period. What is left of a coordinate that is zero is rounding error."""
    system = propagator.system
    points = system.to_values(system.wrapped(np.where(np.abs(system.shortest(z)) < 1e-14 * propagator.scales, 0, z)))
    return Attractor(
        kind=kind,
        states=system.states,
        points=points,
        period=None,
        exponents=exponents,
        log_multipliers=logs,
        eigenvalues=eigenvalues,
        lost=_lost(propagator, z),
    )


def populations(model: Model) -> np.ndarray:
    """Which states count as populations: the positive ones, and those whose box starts at 0."""
    from_zero = [name for name, (low, _) in model.box.items() if low == 0 and name not in model.wrap]
    return np.isin(model.states, [*model.positive, *from_zero])


def _lost(propagator: Propagator, z: np.ndarray) -> tuple[str, ...]:
    """The populations that are zero throughout."""
    system = propagator.system
    zero = np.where(system.logarithmic, is_absent(z), np.abs(z) < 1e-13 * propagator.scales).all(axis=0)
    return tuple(np.array(system.states)[zero & populations(propagator.model)].tolist())
