"""The periodic orbits in a region, found without a guess."""

import dataclasses
from typing import Unpack

import numpy as np

from dynsim.core.checks import whole_number
from dynsim.core.declarations import Ranges
from dynsim.core.errors import warn
from dynsim.core.listing import Listing
from dynsim.core.messages import either, option
from dynsim.core.model import Model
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
from dynsim.stability.orbits.identity import is_point, same_orbit
from dynsim.stability.orbits.mesh import ShootingMesh
from dynsim.stability.orbits.orbit import PeriodicOrbit, analyse
from dynsim.stability.orbits.reversal import reversed_flow
from dynsim.stability.orbits.shooting import Unconverged, closed
from dynsim.stability.orbits.single_shooting import ShootingResult, SingleShooting
from dynsim.stability.variational.propagator import Propagator

_PILOTS = 1024
"""The pilot trajectories of the first round. Their number doubles in every second round."""
_GUESSES = 256
"""The nearest returns of the first round that go to Newton's method, with as many others. They double likewise."""
_ROUNDS = 6
"""A search that still finds orbits after so many is reported as incomplete."""
_FURTHER_RETURNS = 16
"""The returns of a pilot beyond those of one orbit. Each gives another chance of a near return."""
_BYTES_PER_VALUE = 32
"""Four floats, for the copies that are made of each recorded value."""
_STEPS_PER_RETURN = 1000
"""By default, a pilot that takes more steps to come back to the section is given up."""
_PILOT_RETURNS = 64
"""A pilot's whole budget of steps, in returns beyond those of one orbit."""
_PILOT_RTOL = 1e-8
"""Enough for guesses."""
_SINGLE_SHOOTING_RTOL = 1e-10
"""Enough to tell orbits apart, before multiple shooting refines each one."""
_FACE_SHARE = 0.25
"""Of the pilots, those that may lack populations. No other can reach an orbit on a face that repels."""
_MISSING_CHANCE = 0.4
"""That such a pilot lacks any one population, so that faces of each dimension get some."""
_CELLS_PER_SCALE = 32
"""In the first round, and twice as many in each later one. Returns in one cell would lead to one orbit."""
_FARTHEST = 1e6
"""In scales. A return that misses by more has run away, and cells end here."""
_LEAST_LOG_MULTIPLIER = 1e-4
"""An orbit with a multiplier nearer to 1 is not isolated, as far as single shooting can tell."""
_SAME_POINT = 1e-4
"""In scales. Section points this close lead to the same orbit."""
_IN_BOX = 1e-9
"""An orbit this near to the box passes through it, as one on its boundary does up to rounding."""
_ARCS = 32
"""The stretches of an orbit that are searched for crossings, each short enough to follow however unstable it is."""
_ARC_OFFSET = 0.382
"""The share of an arc by which they are shifted. A mesh may start on the section, where no crossing counts."""
_PERIOD_DIGITS = 7
"""Orbits whose periods agree to so many digits, as mirror images do, are ordered by their mean states."""
_MEAN_DECIMALS = 6
"""Those are rounded too, so that rounding errors do not decide the order."""

_CROSSINGS = either(python="`crossings`", shell="--search")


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

    Near returns of trajectories from all over the box go to Newton's method, in rounds until one finds nothing
    new. That is a search, not a proof that no other orbit exists.

    Args:
        model: A flow, forced or not, or a map.
        section: Where an unforced flow's returns are counted. By default at the maxima of the first state that is
            present.
        crossings: The most returns that an orbit may take to close. A forced model counts its periods instead,
            and a map its iterates.
        box: The range (low, high) of each state, where it differs from the model's own box.
        rtol: The relative error allowed in a step: 1e-12.
        precision: Only 'float64', which Newton's method needs.
        **options: The shared options.

    Returns:
        A `PeriodicOrbit` for each orbit, by rising period, with its own number of returns in `attrs["crossings"]`.

    Example:
        The Hénon map has two fixed points and one orbit of period 2.

        >>> orbits = ds.periodic_orbits(ds.models.henon, crossings=2, box={"x": (-2, 2), "y": (-1, 1)})
        >>> [orbit.period for orbit in orbits]
        [1, 1, 2]
    """
    region = Region.of(model, box)
    system = region.system
    searches = [OrbitSearch(model, region, section, crossings, options)]
    orbits = searches[0].run()

    # The default section is blind where its own state is missing or has no maxima, and the next state's takes over.
    has_default_section = section is None and system.is_autonomous_flow
    for index in range(1, system.size - 1) if has_default_section else ():
        has_searched_interior = any(search.met_section and not search.missing for search in searches)
        if system.turns[index] or (has_searched_interior and not region.reaches_zero[:index].all()):
            continue
        missing = index if has_searched_interior else 0
        searches.append(OrbitSearch(model, region, Section.maxima(model.states[index]), crossings, options, missing))
        orbits = _in_order(orbits + searches[-1].run())

    if section is not None and not searches[0].met_section:
        warn(
            f"No trajectory came back to the section ({describe_section(section)}).",
            "Choose another " + option("section") + ".",
        )
    if any(search.met_family for search in searches):
        warn(
            f"Model '{model.name}' has orbits with a multiplier of 1, which are left out: they form a family, or "
            "lie at a bifurcation.",
            either(python="ds.periodic_orbit", shell="`dynsim orbit` with --set") + " gives the one through a state.",
        )
    return Listing(orbits)


def _in_order(orbits: list[PeriodicOrbit]) -> list[PeriodicOrbit]:
    def rank(orbit: PeriodicOrbit) -> tuple[float, ...]:
        return float(f"{orbit.period:.{_PERIOD_DIGITS}g}"), *orbit.points.mean(axis=0).round(_MEAN_DECIMALS)

    return sorted(orbits, key=rank)


class OrbitSearch:
    """A search for one model's orbits. `run` collects them, and notes what it met on the way.

    Args:
        model: The model.
        region: Where the pilot trajectories start, and what an orbit must pass through.
        section: Where an unforced flow's returns are counted, or `None` for the default.
        crossings: The most returns that an orbit may take to close.
        options: The user's.
        missing: Only orbits that lack so many of the first states are looked for.
    """

    def __init__(
        self, model: Model, region: Region, section: Section | None, crossings: int, options: Options, missing: int = 0
    ) -> None:
        self.model = model
        self.region = region
        self.missing = missing
        self.crossings = whole_number(crossings, _CROSSINGS)
        points = float(_PILOTS) * (self.crossings + _FURTHER_RETURNS)
        require_memory(points * _BYTES_PER_VALUE * (region.system.size + 1), "Lower " + _CROSSINGS + ".")

        self.section = section_for(region.system, section)
        self.settings = refinement_settings("periodic_orbits", model, options).with_origin(region.origin)
        self.patience = self.settings.max_steps if options.get("max_steps") else _STEPS_PER_RETURN
        self.scales = region.system.scales(region.widths / 2, trusted=True)
        self.forwards = _TimeDirection(self, model)

        self.known: list[ShootingMesh] = []
        self.orbits: list[PeriodicOrbit] = []
        self.met_family = False
        self.met_section = False

    def run(self) -> list[PeriodicOrbit]:
        system = self.region.system
        directions = [self.forwards]
        # In the plane an unstable cycle attracts when time runs backwards.
        if system.is_autonomous_flow and system.size == 2:
            directions.append(_TimeDirection(self, reversed_flow(self.model)))

        with progress_bar("Searching for orbits", None, shown=self.settings.progress):
            for number in range(_ROUNDS):
                count = len(self.orbits)
                for direction in directions:
                    self._run_round(direction, number)
                if number and len(self.orbits) == count:
                    break
            else:
                advice = "Lower " + _CROSSINGS + ", or search smaller boxes."
                warn("The search was still finding orbits when it ended.", advice)
        return _in_order(self.orbits)

    def _run_round(self, direction: "_TimeDirection", number: int) -> None:
        z, periods = direction.near_returns(self._starts(number), number)
        if not len(z):
            return
        self.met_section = True

        found = direction.roughly_closed(z, periods)
        rows = np.flatnonzero(found.status == Status.OK)
        logs = graded_log_eigenvalues(found.growth[rows], found.mixing[rows])
        is_isolated = (np.abs(logs) > _LEAST_LOG_MULTIPLIER).all(axis=1)
        self.met_family |= not is_isolated.all()

        rows = rows[is_isolated]
        rows = rows[np.argsort(found.period[rows])]
        for mesh in direction.refine_new(found.z[rows], found.period[rows]):
            self._keep(mesh if direction is self.forwards else mesh.reversed())

    def _starts(self, number: int) -> np.ndarray:
        """The coordinates of the pilots of one round."""
        y = self.region.scattered(_PILOTS * 2 ** (number // 2), number)
        generator = np.random.default_rng(number)
        on_face = generator.random((len(y), 1)) < _FACE_SHARE
        missing = self.region.reaches_zero & on_face & (generator.random(y.shape) < _MISSING_CHANCE)
        missing[:, : self.missing] = True
        return self.region.system.to_coordinates(np.where(missing, 0, y))

    def _keep(self, mesh: ShootingMesh) -> None:
        """Add the orbit to those found, if it is new and is one of those asked for."""
        propagator = self.forwards.propagator
        if any(same_orbit(propagator, known, mesh) for known in self.known):
            return
        self.known.append(mesh)

        crossings = len(self.forwards.section_points(mesh))
        orbit = analyse(propagator, mesh) if 1 <= crossings <= self.crossings else None
        if orbit is None or not self.region.distance(orbit.points).min() < _IN_BOX:
            return
        attributes = provenance("periodic_orbits", self.model, self.settings, propagator.choice)
        attributes["crossings"] = crossings
        if self.section is not None:
            attributes["section"] = describe_section(self.section)
        self.orbits.append(dataclasses.replace(orbit, attrs=attributes))


class _TimeDirection:
    """The stages of a search with time running one way: that of `model`."""

    def __init__(self, search: OrbitSearch, model: Model) -> None:
        self.search = search
        self.model = model
        self.system = System.of(model)
        self.propagator = Propagator(model, search.settings, search.scales)
        self.returns = SectionReturns(
            system=self.system,
            settings=self._settings(_PILOT_RTOL, _PILOT_RETURNS),
            params=self.propagator.params,
            section=search.section,
            patience=search.patience,
        )
        self.visited = np.empty((0, self.system.size))
        """Section points that lead to nothing new."""

    def _settings(self, rtol: float, further_returns: int) -> Settings:
        """The search's settings, no finer than `rtol`, with the steps for one orbit and some further returns."""
        search = self.search
        budget = search.patience * (further_returns + search.crossings)
        settings = dataclasses.replace(search.settings, rtol=max(search.settings.rtol, rtol), max_steps=budget)
        return settings.with_scales(search.scales)

    def near_returns(self, starts: np.ndarray, number: int) -> tuple[np.ndarray, np.ndarray]:
        """The states and the periods that pilots from `starts` suggest in the round of this `number`.

        For each count of crossings they are the nearest returns and some others, each from a different small cell.
        """
        times, z, _ = self.returns.of(_members(starts), self.search.crossings + _FURTHER_RETURNS)
        if self.search.section is None:
            times = np.pad(times, [(0, 0), (1, 0)])
            z = np.concatenate([starts[:, None], z], axis=1)

        generator = np.random.default_rng(number)
        quota = _GUESSES * 2 ** (number // 2)
        states = []
        periods = []
        for crossings in range(1, self.search.crossings + 1):
            points = z[:, :-crossings].reshape(-1, self.system.size)
            durations = (times[:, crossings:] - times[:, :-crossings]).ravel()
            misses = self.propagator.distance(z[:, crossings:], z[:, :-crossings]).ravel()
            near = np.flatnonzero(misses < _FARTHEST)
            near = near[np.argsort(misses[near])]

            places = np.clip(points[near] / self.search.scales, -_FARTHEST, _FARTHEST)
            cells = np.floor(places * (_CELLS_PER_SCALE * 2**number) + generator.random())
            _, first_in_cell = np.unique(cells, axis=0, return_index=True)
            distinct = near[np.sort(first_in_cell)]
            chosen = np.append(distinct[:quota], generator.permutation(distinct[quota:])[:quota])
            states.append(points[chosen])
            periods.append(durations[chosen])
        return np.concatenate(states), np.concatenate(periods)

    def roughly_closed(self, z: np.ndarray, periods: np.ndarray) -> ShootingResult:
        settings = self._settings(_SINGLE_SHOOTING_RTOL, further_returns=1)
        return SingleShooting(self.model, settings, self.propagator.params, _members(z), periods).closed()

    def refine_new(self, z: np.ndarray, periods: np.ndarray) -> list[ShootingMesh]:
        """The orbits through those of the states `z` that have not been visited yet. All then count as visited."""
        if not len(z):
            return []
        points = z if self.search.section is None else self.returns.of(_members(z), 1).z[:, 0]
        meshes = []
        for start, period, point in zip(z, periods, points, strict=True):
            if np.isnan(point).any() or (self.propagator.distance(self.visited, point) < _SAME_POINT).any():
                continue
            self.visited = np.vstack([self.visited, point])
            try:
                mesh = closed(self.propagator, ShootingMesh.along(self.propagator, start, period))
            except Unconverged:
                continue
            if not (self.system.is_autonomous_flow and is_point(self.propagator, mesh)):
                self.visited = np.vstack([self.visited, self.section_points(mesh)])
                meshes.append(mesh)
        return meshes

    def section_points(self, mesh: ShootingMesh) -> np.ndarray:
        """Where the orbit meets the section. Each crossing is approached over a short arc of it."""
        if self.search.section is None:
            return mesh.stroboscopic_states(self.propagator)
        arc = mesh.period / _ARCS
        starts = mesh.states_at(self.propagator, (np.arange(_ARCS) + _ARC_OFFSET) * arc)
        returns = self.returns.of(_members(starts), self.search.crossings + 1)
        return returns.z[returns.times <= arc]


def _members(z: np.ndarray) -> Member:
    return Member(t=np.zeros(len(z)), z=z)
