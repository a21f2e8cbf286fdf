"""The periodic orbits in a region, found without a guess."""

import dataclasses
from typing import Unpack

import numpy as np

from dynsim.core.checks import whole_number
from dynsim.core.errors import warn
from dynsim.core.listing import Listing
from dynsim.core.messages import option
from dynsim.core.model import Model, Ranges
from dynsim.core.regions import Region
from dynsim.core.room import require_memory
from dynsim.core.section import Section, describe_section
from dynsim.core.status import Status
from dynsim.core.system import System
from dynsim.core.verbs import verb
from dynsim.engine.job import Member
from dynsim.engine.progress import progress_bar
from dynsim.engine.settings import Options, Settings
from dynsim.numerics.multipliers import graded_log_eigenvalues
from dynsim.runs.provenance import provenance
from dynsim.stability.orbits.given import refinement_settings
from dynsim.stability.orbits.guesses import SectionReturns, section_for
from dynsim.stability.orbits.orbit import PeriodicOrbit, analyse
from dynsim.stability.orbits.reversal import reversed_flow
from dynsim.stability.orbits.shooting import ShootingMesh, Unconverged, closed, is_point, same_orbit
from dynsim.stability.orbits.single_shooting import SingleShooting
from dynsim.stability.variational.propagator import Propagator

_SCOUTS, _FURTHER_RETURNS, _GUESSES, _ROUNDS = 1024, 16, 256, 6
_STEPS_PER_RETURN = 1000
_SAME = 1e-4


@verb
def periodic_orbits(
    model: Model,
    section: Section | None = None,
    crossings: int = 1,
    *,
    box: Ranges | None = None,
    **options: Unpack[Options],
) -> list[PeriodicOrbit]:
    """The periodic orbits, stable or not, that pass through `box` and close within `crossings` returns to `section`.

    The section is by default the maxima of the first state that is present. A forced model counts its periods
    instead, and a map its iterates. Each orbit comes once, by rising period, with its own number in
    `attrs["crossings"]`.

    Near returns of trajectories from all over the box go to Newton's method, in rounds until one finds nothing
    new. That is a search, not a proof that no other orbit exists.
    """
    region = Region.of(model, box)
    system = region.system
    surveys = [OrbitSearch(model, region, section, crossings, options)]
    orbits = surveys[0].run()
    # The default section is blind where its own state is missing or has no maxima, and the next state's takes over.
    for index in range(1, system.size - 1) if section is None and system.is_autonomous_flow else ():
        met = any(survey.met_section and not survey.missing for survey in surveys)
        if not system.turns[index] and (not met or region.reaches_zero[:index].all()):
            surveys.append(
                OrbitSearch(model, region, Section.maxima(model.states[index]), crossings, options, index * met)
            )
            orbits = _in_order(orbits + surveys[-1].run())
    if section is not None and not surveys[0].met_section:
        warn(f"No trajectory came back to the section ({describe_section(section)}). Choose another `section`.")
    if any(survey.met_family for survey in surveys):
        warn(
            f"Model '{model.name}' has orbits with a multiplier of 1, which are left out: they form a family, or "
            "lie at a bifurcation. ds.periodic_orbit gives the one through a state."
        )
    return Listing(orbits)


def _in_order(orbits: list[PeriodicOrbit]) -> list[PeriodicOrbit]:
    return sorted(orbits, key=lambda orbit: (float(f"{orbit.period:.7g}"), *orbit.points.mean(axis=0).round(6)))


class OrbitSearch:
    """A search for one model's orbits, among those that lack its first `missing` states."""

    def __init__(
        self, model: Model, region: Region, section: Section | None, crossings: int, options: Options, missing: int = 0
    ) -> None:
        self.model = model
        self.region = region
        self.crossings = whole_number(crossings, option("crossings"))
        points = float(_SCOUTS) * (self.crossings + _FURTHER_RETURNS)
        require_memory(points * 32 * (region.system.size + 1), "Lower `crossings`.")
        self.section = section_for(region.system, section)
        self.settings = refinement_settings("periodic_orbits", model, options).with_origin(region.origin)
        self.patience = self.settings.max_steps if options.get("max_steps") else _STEPS_PER_RETURN
        self.scales = region.system.scales(region.widths / 2, trusted=True)
        self.forwards = _Direction(self, model)
        self.known: list[ShootingMesh] = []
        self.orbits: list[PeriodicOrbit] = []
        self.missing = missing
        self.met_family = False
        self.met_section = False

    def run(self) -> list[PeriodicOrbit]:
        system = self.region.system
        directions = [self.forwards]
        # In the plane an unstable cycle attracts when time runs backwards.
        if system.is_autonomous_flow and system.size == 2:
            directions.append(_Direction(self, reversed_flow(self.model)))
        with progress_bar("Searching for orbits", None, shown=self.settings.progress):
            for number in range(_ROUNDS):
                count = len(self.orbits)
                for direction in directions:
                    for mesh in direction.new_loops(self._starts(number), number):
                        self._keep(mesh if direction is self.forwards else mesh.reversed())
                if number and len(self.orbits) == count:
                    break
            else:
                warn("The search was still finding orbits when it ended. Lower `crossings`, or search smaller boxes.")
        return _in_order(self.orbits)

    def _starts(self, seed: int) -> np.ndarray:
        """Scouts' coordinates. A quarter of them lack some populations."""
        y = self.region.scattered(_SCOUTS << seed // 2, seed)
        generator = np.random.default_rng(seed)
        missing = self.region.reaches_zero & (generator.random((len(y), 1)) < 0.25) & (generator.random(y.shape) < 0.4)
        missing[:, : self.missing] = True
        return self.region.system.to_coordinates(np.where(missing, 0, y))

    def _keep(self, mesh: ShootingMesh) -> None:
        propagator = self.forwards.propagator
        if any(same_orbit(propagator, known, mesh) for known in self.known):
            return
        self.known.append(mesh)
        crossings = len(self.forwards.section_points(mesh))
        orbit = analyse(propagator, mesh) if 1 <= crossings <= self.crossings else None
        if orbit is not None and self.region.distance(orbit.points).min() < 1e-9:
            attributes = provenance("periodic_orbits", self.model, self.settings, propagator.choice)
            attributes |= {"crossings": crossings} | (
                {"section": describe_section(self.section)} if self.section else {}
            )
            self.orbits.append(dataclasses.replace(orbit, attrs=attributes))


class _Direction:
    """The search in one direction of time."""

    def __init__(self, survey: OrbitSearch, model: Model) -> None:
        self.survey = survey
        self.model = model
        self.system = System.of(model)
        self.propagator = Propagator(model, survey.settings, survey.scales)
        self.returns = SectionReturns(
            system=self.system,
            settings=self._settings(1e-8, 64),
            params=self.propagator.params,
            section=survey.section,
            patience=survey.patience,
        )
        self.visited = np.empty((0, self.system.size))
        """Section points that lead to nothing new."""

    def _settings(self, rtol: float, returns: int) -> Settings:
        """The survey's settings at a tolerance that is enough for guesses."""
        settings = self.survey.settings
        budget = self.survey.patience * (returns + self.survey.crossings)
        return dataclasses.replace(settings, rtol=max(settings.rtol, rtol), max_steps=budget).with_scales(
            self.survey.scales
        )

    def new_loops(self, starts: np.ndarray, number: int) -> list[ShootingMesh]:
        z, periods = self._guesses(starts, number)
        if not len(z):
            return []
        self.survey.met_section = True
        members = Member(np.zeros(len(z)), z)
        found = SingleShooting(self.model, self._settings(1e-10, 1), self.propagator.params, members, periods).closed()
        rows = np.flatnonzero(found.status == Status.OK)
        isolated = (np.abs(graded_log_eigenvalues(found.growth[rows], found.mixing[rows])) > 1e-4).all(axis=1)
        self.survey.met_family |= not isolated.all()
        rows = rows[isolated][np.argsort(found.period[rows[isolated]])]
        if not len(rows):
            return []
        z = found.z[rows]
        periods = found.period[rows]
        loops = []
        points = self.returns.of(Member(np.zeros(len(z)), z), 1)[1][:, 0] if self.survey.section else z
        for start, period, point in zip(z, periods, points, strict=True):
            if np.isnan(point).any() or (self.propagator.distance(self.visited, point) < _SAME).any():
                continue
            self.visited = np.vstack([self.visited, point])
            try:
                mesh = closed(self.propagator, ShootingMesh.along(self.propagator, start, period))
            except Unconverged:
                continue
            if not (self.system.is_autonomous_flow and is_point(self.propagator, mesh)):
                self.visited = np.vstack([self.visited, self.section_points(mesh)])
                loops.append(mesh)
        return loops

    def _guesses(self, starts: np.ndarray, number: int) -> tuple[np.ndarray, np.ndarray]:
        """For each number of crossings, the nearest returns and some others, each from a different small cell."""
        times, z, _ = self.returns.of(Member(np.zeros(len(starts)), starts), self.survey.crossings + _FURTHER_RETURNS)
        if self.survey.section is None:
            times = np.pad(times, [(0, 0), (1, 0)])
            z = np.concatenate([starts[:, None], z], axis=1)
        generator = np.random.default_rng(number)
        states = []
        periods = []
        quota = _GUESSES << number // 2
        for laps in range(1, self.survey.crossings + 1):
            points = z[:, :-laps].reshape(-1, self.system.size)
            durations = (times[:, laps:] - times[:, :-laps]).ravel()
            misses = self.propagator.distance(z[:, laps:], z[:, :-laps]).ravel()
            near = np.flatnonzero(misses < 1e6)
            near = near[np.argsort(misses[near])]
            cells = np.floor(
                np.clip(points[near] / self.survey.scales, -1e6, 1e6) * (32 << number) + generator.random()
            )
            distinct = near[np.sort(np.unique(cells, axis=0, return_index=True)[1])]
            chosen = np.append(distinct[:quota], generator.permutation(distinct[quota:])[:quota])
            states.append(points[chosen])
            periods.append(durations[chosen])
        return np.concatenate(states), np.concatenate(periods)

    def section_points(self, mesh: ShootingMesh) -> np.ndarray:
        """Where the loop meets the section. Each crossing is approached over a short stretch of it."""
        propagator = self.propagator
        if self.survey.section is None:
            return mesh.at(
                propagator, propagator.traits.period * np.arange(round(mesh.period / propagator.traits.period))
            )[0]
        # The loop may start on the section, where a crossing would not count.
        begins = (np.arange(32) + 0.382) * (mesh.period / 32)
        times, z, _ = self.returns.of(Member(np.zeros(32), mesh.at(propagator, begins)[0]), self.survey.crossings + 1)
        return z[times <= mesh.period / 32]
