"""From computed branches to the results that users get."""

import math
from collections.abc import Sequence
from typing import NamedTuple, cast

import numpy as np

from dynsim.bifurcation.continuation.charts import DefiningSystem
from dynsim.bifurcation.continuation.cycle_system import CycleSystem
from dynsim.bifurcation.continuation.equilibrium_system import EquilibriumSystem
from dynsim.bifurcation.continuation.family import Family, Solution
from dynsim.bifurcation.continuation.follow import is_at
from dynsim.bifurcation.continuation.normal_forms import critical_eigenvalue, first_lyapunov_coefficient
from dynsim.bifurcation.continuation.problem import DetectedPoint
from dynsim.bifurcation.continuation.results import Branch, End, SpecialKind, SpecialPoint, describe_end
from dynsim.bifurcation.continuation.sensitivity import states_at
from dynsim.bifurcation.continuation.whole_branch import WholeBranch, distinct_special
from dynsim.core.errors import warn
from dynsim.core.messages import Message
from dynsim.engine.selection import EngineChoice
from dynsim.numerics.multipliers import multipliers_from
from dynsim.runs.provenance import Attributes, provenance

_FEWEST_SAMPLES = 256
"""Along a special point's orbit: enough to draw it, and to serve as a mesh when a branch starts from it."""
_SAMPLES_PER_SEGMENT = 4
"""They are evenly spaced and the mesh is not, so an orbit with many segments gets more."""
_ROUNDED_ZERO = 1e-12
"""In scales. What is left of a coordinate that is zero is rounding error."""
_ZERO_FREQUENCY = 1e-6
"""Of the typical rate. At a Bogdanov-Takens point, the frequency is known only to the root of the error."""
_NEUTRAL_RATE = 1e-8
"""Of the typical rate. A real part this small is zero, as nearly as special points are located."""
_HALVED_PERIOD = 0.7
"""A junction's period is that of the branch's end, or half of it. This share lies between."""


class _Row(NamedTuple):
    """One point's entry in each of the arrays of a `Branch`."""

    points: np.ndarray
    period: float
    minimum: np.ndarray
    maximum: np.ndarray
    strobe: np.ndarray
    eigenvalues: np.ndarray
    unstable: int


def attributes_of(verb: str, family: Family, branches: Sequence[WholeBranch]) -> Attributes:
    """The provenance of a result. An array parameter stays among the fixed ones, though an entry of it varies."""
    varying = [parameter.entry.name for parameter in family.parameters if not parameter.entry.place]
    systems = (detected.system for branch in branches for detected in branch.points)
    choices = (system.segments.choice for system in systems if isinstance(system, CycleSystem))
    choice = next(choices, EngineChoice("xla", "equilibria need no integration"))
    return provenance(verb, family.own.model, family.settings, choice, varying)


def to_special_point(special: DetectedPoint, attributes: Attributes) -> SpecialPoint:
    system = special.system
    solution = special.solution
    family = solution.family
    period = solution.period or None
    coefficient = None
    if special.kind in ("hopf", "bautin") and isinstance(system, EquilibriumSystem):
        period = _hopf_period(system)
        coefficient = _lyapunov_coefficient(system)

    z = _samples(solution)
    tangent = special.point.unscaled_tangent
    state_change = tangent.nodes[0] * np.where(family.added_logarithms, family.own_coordinates(z[0]), 1)
    z = family.system.wrapped(z)
    return SpecialPoint(
        kind=cast(SpecialKind, special.kind),
        states=family.system.states,
        params=dict(family.at(solution.x).params),
        place=_place(solution),
        period=round(period or 0) if family.system.is_map else period,
        points=_values(family, z),
        log_points=_values(family, z, log=True),
        eigenvalues=_eigenvalues(system),
        tangent=np.append(state_change, tangent.x * family.value_derivatives(solution.x)),
        lyapunov_coefficient=coefficient,
        attrs=attributes,
    )


def to_branch(
    branch: WholeBranch, attributes: Attributes, *, curve_kind: str | None = None, requested: Sequence[float] = ()
) -> Branch:
    """The branch as arrays, with a row for each junction at its ends too.

    Args:
        branch: As it was computed.
        attributes: Its provenance.
        curve_kind: The bifurcation, if it is a curve in two parameters.
        requested: Values of the first parameter. Rows within rounding of one get just that value.
    """
    first_stop, last_stop = branch.stops
    points = list(branch.points)
    rows = [_row(detected, detected.solution, curve_kind) for detected in points]
    if first_stop.junction:
        points.insert(0, first_stop.junction)
        rows.insert(0, _row(first_stop.junction, branch.points[0].solution, curve_kind))
    if last_stop.junction:
        points.append(last_stop.junction)
        rows.append(_row(last_stop.junction, branch.points[-1].solution, curve_kind))
    columns = {name: np.array([getattr(row, name) for row in rows]) for name in _Row._fields}

    first = branch.points[0].solution
    return Branch(
        kind=curve_kind or ("cycle" if first.is_cycle else "equilibrium"),
        states=first.family.system.states,
        params=_parameter_columns([detected.solution for detected in points], requested),
        special=[to_special_point(special, attributes) for special in distinct_special(points)],
        ends=(
            End(reason=first_stop.reason, params=_place(points[0].solution), detail=first_stop.detail),
            End(reason=last_stop.reason, params=_place(points[-1].solution), detail=last_stop.detail),
        ),
        attrs=attributes,
        **columns,
    )


def warn_of_failures(branches: Sequence[Branch]) -> None:
    ends = [end for branch in branches for end in branch.ends if end.reason in ("did not converge", "too many points")]
    if not ends:
        return
    others = f", and so did {len(ends) - 1} more" if len(ends) > 1 else ""
    warn(Message(f"A branch stopped early{others}: ", describe_end(ends[0]), ". It keeps the points that it had."))


def _row(detected: DetectedPoint, neighbour: Solution, curve_kind: str | None) -> _Row:
    """A row of the branch that `neighbour` is on. A junction is seen as that branch's limit."""
    system = detected.system
    solution = detected.solution
    family = solution.family
    period = solution.period or np.nan
    eigenvalues = _eigenvalues(system)
    strobe = solution.nodes[solution.at_whole_periods & (not family.system.is_autonomous_flow)]
    strobe = _values(family, family.system.wrapped(strobe))

    if solution.is_equilibrium and not neighbour.is_equilibrium:
        # A cycle of amplitude 0. One of the critical pair becomes the trivial multiplier, which is left out.
        period = _hopf_period(system)
        trivial = np.abs(eigenvalues - 2j * np.pi / period).argmin()
        eigenvalues = multipliers_from(np.delete(eigenvalues, trivial) * period)
    elif solution.is_equilibrium and curve_kind == "hopf":
        period = _hopf_period(system)
    elif solution.durations.sum() < _HALVED_PERIOD * neighbour.durations.sum():
        # The parent orbit, taken twice.
        period = 2 * period
        eigenvalues = eigenvalues**2
        strobe = np.tile(strobe, (2, 1))

    # At a special point a direction is neutral, whatever rounding says.
    is_special = bool(detected.kind or curve_kind)
    unstable = -1 if is_special and system.spectrum.unstable == 0 else system.spectrum.unstable
    whole_turns = family.system.wrapped(system.low) - system.low
    return _Row(
        points=_values(family, family.system.wrapped(solution.nodes[0])),
        period=period,
        minimum=_values(family, system.low + whole_turns),
        maximum=_values(family, system.high + whole_turns),
        strobe=strobe,
        eigenvalues=eigenvalues,
        unstable=unstable,
    )


def _parameter_columns(solutions: list[Solution], requested: Sequence[float]) -> dict[str, np.ndarray]:
    places = [_place(solution) for solution in solutions]
    columns = {label: np.array([place[label] for place in places]) for label in places[0]}
    parameter = solutions[0].family.parameters[0]
    for value in requested:
        is_at_value = [is_at(solution, parameter.coordinate(value)) for solution in solutions]
        columns[parameter.label][is_at_value] = value
    return columns


def _samples(solution: Solution) -> np.ndarray:
    """States that are evenly spaced in time, with one at each whole forcing period."""
    if solution.is_equilibrium or solution.family.system.is_map:
        return solution.nodes
    total = solution.durations.sum()
    periods = 1 if solution.has_free_period else round(total)
    wanted = max(_FEWEST_SAMPLES, _SAMPLES_PER_SEGMENT * len(solution.nodes))
    count = periods * math.ceil(wanted / periods)
    return states_at(solution, np.arange(count) * (total / count))


def _values(family: Family, z: np.ndarray, *, log: bool = False) -> np.ndarray:
    """Ordinary values, or with `log` the positive states as logarithms."""
    z = np.where(family.system.plain & (np.abs(z) < _ROUNDED_ZERO * family.scales), 0, z)
    return family.own.system.to_values(family.own_coordinates(z), log=log)


def _place(solution: Solution) -> dict[str, float]:
    labels = [parameter.label for parameter in solution.family.parameters]
    return dict(zip(labels, solution.family.values(solution.x).tolist(), strict=True))


def _eigenvalues(system: DefiningSystem) -> np.ndarray:
    """For a map or an orbit, the multipliers."""
    values = system.spectrum.values
    return values if system.solution.is_equilibrium else multipliers_from(values)


def _hopf_period(hopf: DefiningSystem) -> float:
    assert isinstance(hopf, EquilibriumSystem)
    omega = critical_eigenvalue(hopf).imag
    return 2 * np.pi / omega if omega > _ZERO_FREQUENCY * hopf.typical_rate else np.inf


def _lyapunov_coefficient(hopf: EquilibriumSystem) -> float:
    """NaN if more than one pair of eigenvalues is neutral, since the centre manifold is then no plane."""
    neutral = np.count_nonzero(np.abs(hopf.spectrum.inner.real) < _NEUTRAL_RATE * hopf.typical_rate)
    return np.nan if neutral > 2 else first_lyapunov_coefficient(hopf, critical_eigenvalue(hopf))
