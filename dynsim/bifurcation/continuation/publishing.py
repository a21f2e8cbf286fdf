"""From traces to the results that users get."""

from collections.abc import Sequence
from typing import cast

import numpy as np

from dynsim.bifurcation.continuation.charts import DefiningSystem
from dynsim.bifurcation.continuation.cycle_system import CycleSystem
from dynsim.bifurcation.continuation.equilibrium_system import EquilibriumSystem
from dynsim.bifurcation.continuation.family import Family, Solution
from dynsim.bifurcation.continuation.follow import is_at
from dynsim.bifurcation.continuation.normal_forms import critical_pair, first_lyapunov_coefficient
from dynsim.bifurcation.continuation.one_parameter import is_cycle
from dynsim.bifurcation.continuation.results import Branch, End, SpecialKind, SpecialPoint
from dynsim.bifurcation.continuation.sensitivity import states_at
from dynsim.bifurcation.continuation.step import DetectedPoint
from dynsim.bifurcation.continuation.tracing import Trace, is_same_special
from dynsim.core.errors import warn
from dynsim.engine.selection import EngineChoice
from dynsim.numerics.multipliers import multipliers_from
from dynsim.runs.provenance import Attributes, provenance

_POINTS = 256


def attributes_of(verb: str, family: Family, traces: Sequence[Trace]) -> Attributes:
    """An array parameter stays among the fixed ones, though an entry of it varies."""
    varying = [parameter.entry.name for parameter in family.parameters if not parameter.entry.place]
    systems = (event.point.evaluated for trace in traces for event in trace.events)
    choices = (system.pieces.choice for system in systems if isinstance(system, CycleSystem))
    choice = next(choices, EngineChoice("xla", "equilibria need no integration"))
    return provenance(verb, family.own.model, family.settings, choice, varying)


def _values(family: Family, z: np.ndarray, *, log: bool = False) -> np.ndarray:
    """Ordinary values. What is left of a coordinate that is zero is rounding error."""
    z = np.where(family.system.plain & (np.abs(z) < 1e-12 * family.scales), 0, z)
    return family.own.system.to_values(family.own_coordinates(z), log=log)


def _place(solution: Solution) -> dict[str, float]:
    labels = (parameter.label for parameter in solution.family.parameters)
    return dict(zip(labels, solution.family.values(solution.x).tolist(), strict=True))


def _hopf_period(rest: DefiningSystem) -> float:
    assert isinstance(rest, EquilibriumSystem)
    omega = critical_pair(rest).imag
    return 2 * np.pi / omega if omega > 1e-6 * rest.pace else np.inf


def _eigenvalues(evaluated: DefiningSystem) -> np.ndarray:
    values = evaluated.spectrum.values
    return values if evaluated.solution.is_equilibrium else multipliers_from(values)


def special_point(event: DetectedPoint, attributes: Attributes) -> SpecialPoint:
    evaluated = event.point.evaluated
    solution = event.point.solution
    heading = event.point.heading
    family = solution.family
    z = solution.nodes
    coefficient = None
    period = solution.period or None
    if not (solution.is_equilibrium or family.system.is_map):
        laps = 1 if solution.has_free_period else round(solution.durations.sum())
        count = laps * -(-max(_POINTS, 4 * len(z)) // laps)
        z = states_at(solution, np.arange(count) * (solution.durations.sum() / count))
    if event.kind in ("hopf", "bautin") and isinstance(evaluated, EquilibriumSystem):
        period = _hopf_period(evaluated)
        coefficient = first_lyapunov_coefficient(evaluated, critical_pair(evaluated))
        if np.count_nonzero(np.abs(evaluated.spectrum.inner.real) < 1e-8 * evaluated.pace) > 2:
            coefficient = np.nan
    z, sizes = family.system.wrapped(z), np.where(family.promoted, family.own_coordinates(z[0]), 1)
    return SpecialPoint(
        kind=cast(SpecialKind, event.kind),
        states=family.system.states,
        params=dict(family.at(solution.x).params),
        place=_place(solution),
        period=round(period or 0) if family.system.is_map else period,
        points=_values(family, z),
        log_points=_values(family, z, log=True),
        eigenvalues=_eigenvalues(evaluated),
        tangent=np.append(heading.nodes[0] * sizes, heading.x * family.gearing(solution.x)),
        lyapunov_coefficient=coefficient,
        attrs=attributes,
    )


def _row(evaluated: DefiningSystem, like: Solution, kind: str) -> dict[str, np.ndarray | float]:
    """A row of the branch that `like` is on. A junction is seen as that branch's limit."""
    solution = evaluated.solution
    family = evaluated.solution.family
    period = solution.period or np.nan
    values = _eigenvalues(evaluated)
    repeats = 1
    if solution.is_equilibrium and (kind == "hopf" or not like.is_equilibrium):
        period = _hopf_period(evaluated)
    if solution.is_equilibrium and not like.is_equilibrium:
        values = multipliers_from(np.delete(values, np.abs(values - 2j * np.pi / period).argmin()) * period)
    elif solution.durations.sum() < 0.7 * like.durations.sum():
        period = 2 * period
        values = values**2
        repeats = 2
    shift = family.system.wrapped(evaluated.low) - evaluated.low
    strobe = solution.nodes[solution.laps & (not family.system.is_autonomous_flow)]
    return {
        "points": _values(family, family.system.wrapped(solution.nodes[0])),
        "period": period,
        "minimum": _values(family, evaluated.low + shift),
        "maximum": _values(family, evaluated.high + shift),
        "strobe": np.tile(_values(family, family.system.wrapped(strobe)), (repeats, 1)),
        "eigenvalues": values,
        "unstable": evaluated.spectrum.unstable,
    }


def distinct(events: Sequence[DetectedPoint]) -> list[DetectedPoint]:
    """The special points among `events`, each once."""
    kept: list[DetectedPoint] = []
    for event in events:
        if event.kind and not any(is_same_special(event, other) for other in kept):
            kept.append(event)
    return kept


def branch(trace: Trace, attributes: Attributes, kind: str | None = None, marks: Sequence[float] = ()) -> Branch:
    """`kind` is that of a curve. Rows within rounding of one of the first knob's `marks` get just that value."""
    before, after = ([stop.junction] if stop.junction else [] for stop in trace.stops)
    events = [*before, *trace.events, *after]
    solutions = [event.point.solution for event in trace.events]
    likes = [solutions[0]] * len(before) + solutions + [solutions[-1]] * len(after)
    rows = [_row(event.point.evaluated, like, kind or "") for event, like in zip(events, likes, strict=True)]
    columns = {name: np.array([row[name] for row in rows]) for name in rows[0]}
    # At a special point a direction is neutral, whatever rounding says.
    columns["unstable"][np.array([bool(event.kind or kind) for event in events]) & (columns["unstable"] == 0)] = -1
    places = [_place(event.point.solution) for event in events]
    params = {label: np.array([place[label] for place in places]) for label in places[0]}
    parameter = solutions[0].family.parameters[0]
    for mark in marks:
        params[parameter.label][[is_at(event.point.solution, parameter.coordinate(mark)) for event in events]] = mark
    first, last = (
        End(reason=stop.reason, params=places[i], detail=stop.detail)
        for stop, i in zip(trace.stops, (0, -1), strict=True)
    )
    return Branch(
        kind=kind or ("cycle" if is_cycle(solutions[0]) else "equilibrium"),
        states=solutions[0].family.system.states,
        params=params,
        special=[special_point(event, attributes) for event in distinct(events)],
        ends=(first, last),
        attrs=attributes,
        **columns,
    )


def warn_of_failures(branches: Sequence[Branch]) -> None:
    ends = [end for branch in branches for end in branch.ends if end.reason in ("did not converge", "too many points")]
    if ends:
        others = f", and so did {len(ends) - 1} more" * (len(ends) > 1)
        warn(f"A branch stopped early{others}: {ends[0]}. It keeps the points that it had.")
