"""What users start a branch from, as a solution of a family."""

import json
from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from dynsim.bifurcation.continuation.charts import LocalChart
from dynsim.bifurcation.continuation.departures import NotIsolated, orbit_through
from dynsim.bifurcation.continuation.family import Family, Solution, Tangent
from dynsim.bifurcation.continuation.mesh import evaluated, remeshed
from dynsim.bifurcation.continuation.one_parameter import Solutions
from dynsim.bifurcation.continuation.parameters import ContinuationParameter
from dynsim.bifurcation.continuation.problem import ContinuationPoint
from dynsim.bifurcation.continuation.results import SpecialPoint
from dynsim.bifurcation.continuation.step import DetectedPoint
from dynsim.core.ensemble import single_state
from dynsim.core.entries import assigned
from dynsim.core.errors import DynsimError
from dynsim.core.model import Model
from dynsim.core.system import ABSENT, System
from dynsim.core.tracing.traits import traits_of
from dynsim.engine.settings import Options, Settings
from dynsim.multistability.attractor import APERIODIC, Attractor
from dynsim.stability.equilibria.equilibrium import Equilibrium
from dynsim.stability.orbits.given import nodes_of
from dynsim.stability.orbits.orbit import PeriodicOrbit
from dynsim.stability.orbits.periodic_orbit import periodic_orbit
from dynsim.stability.orbits.shooting import Unconverged

Finding = Equilibrium | PeriodicOrbit | Attractor | SpecialPoint
Start = Finding | Mapping[str, float] | ArrayLike


def check_range(model: Model, parameters: tuple[ContinuationParameter, ...]) -> None:
    """Refuse a model that has no long-run behaviour inside the ranges, or a map whose period changes there."""
    periods = set()
    for share in (0.382, 0.618):
        values = np.array([parameter.low + share * (parameter.high - parameter.low) for parameter in parameters])
        periods.add(
            traits_of(model.with_params(**assigned(model.params, [k.entry for k in parameters], values))).period
        )
    if model.is_map and len(periods) > 1:
        raise DynsimError(
            f"The period of the map '{model.name}' is a whole number, and cannot vary. Choose another parameter."
        )


def solution_of(
    model: Model, start: Start, parameters: tuple[ContinuationParameter, ...], settings: Settings, options: Options
) -> Solution:
    """`start`, at its own values of the knobs if it has any in their ranges, and otherwise at the model's."""
    check_range(model, parameters)
    own = _own_params(start)
    values = _values(model, own, parameters)
    model = model.with_params(**assigned(model.params, [parameter.entry for parameter in parameters], values))
    system = System.of(model)
    x = np.array([parameter.coordinate(value) for parameter, value in zip(parameters, values, strict=True)])
    if isinstance(start, list) and any(isinstance(item, Finding) for item in start):
        raise DynsimError("The start is a list of results. Pick one from it, as in equilibria[0].")
    if isinstance(start, Attractor) and start.kind in APERIODIC:
        raise DynsimError(
            f"Only equilibria and cycles can be continued, and this attractor is {start.kind}. Use ds.track_attractors."
        )
    if isinstance(start, Finding):
        nodes = nodes_of(system, start)[0]
    else:
        nodes = system.to_coordinates(single_state(system, start, "The start")[None])
    is_moved = any(not np.array_equal(value, own.get(name, np.nan)) for name, value in model.params.items())
    if len(nodes) > 1 or (model.period is not None and not isinstance(start, Finding)):
        if is_moved or not isinstance(start, PeriodicOrbit | SpecialPoint) or start.log_points is None:
            start = periodic_orbit(model, start, **options)
        assert start.log_points is not None
        nodes = np.maximum(start.log_points, ABSENT)
    return solution_through(
        Family.of(model, parameters, settings, system.to_values(nodes)), nodes, getattr(start, "period", None), x
    )


def solution_through(family: Family, nodes: np.ndarray, period: float | None, x: np.ndarray) -> Solution:
    """From states that are evenly spaced over `period`. One state alone stands still."""
    system = family.system
    forcing = family.forcing_period(x)
    if len(nodes) > 1:
        total = period if system.is_autonomous_flow or system.is_map else round((period or 0) / forcing)
        return Solution(family=family, nodes=nodes, durations=np.full(len(nodes), (total or 0) / len(nodes)), x=x)
    if system.is_autonomous_flow:
        return Solution.at_rest(family, nodes[0], x)
    standing = orbit_through(
        Solution(family=family, nodes=nodes, durations=np.array([forcing if system.is_map else 1.0]), x=x)
    )
    return standing._replace(nodes=np.repeat(nodes, len(standing.nodes), axis=0))


def _own_params(start: Start) -> Mapping[str, ArrayLike]:
    if isinstance(start, SpecialPoint):
        return start.params
    return json.loads(str(start.attrs.get("params", "{}"))) if isinstance(start, Finding) else {}


def _values(model: Model, own: Mapping[str, ArrayLike], parameters: tuple[ContinuationParameter, ...]) -> np.ndarray:
    values = []
    for parameter in parameters:
        name = parameter.entry.name
        sources = [own] * (name in own and np.shape(own[name]) == np.shape(model.params[name])) + [model.params]
        candidates = [parameter.entry.read(source) for source in sources]
        if not (inside := [value for value in candidates if parameter.low <= value <= parameter.high]):
            raise DynsimError(
                f"The start is at {parameter.label} = {candidates[0]:g}, outside the range from {parameter.low:g} to "
                f"{parameter.high:g}. Widen the range, or find the start at a value inside it."
            )
        values.append(inside[0])
    return np.array(values)


def event_of(point: SpecialPoint, solution: Solution) -> DetectedPoint:
    """The special point as it was found, once it is sure that the model has it."""
    family = solution.family
    size = solution.family.system.size
    for name, value in family.params(solution.x).items():
        if name not in point.params or not np.allclose(value, point.params[name], rtol=1e-12, atol=0):
            raise DynsimError(
                f"This {point.kind} point was found at {name} = {point.params.get(name)}, but the model and the "
                f"range have {name} = {value}. Pass model.with_params(**point.params), and a range that holds it."
            )
    rates = dict(zip(point.place, point.tangent[size:], strict=True))
    turns = np.array([rates.get(parameter.label, 0.0) for parameter in family.parameters]) / family.gearing(solution.x)
    moves = np.vstack([point.tangent[:size], 0 * solution.nodes[1:]])
    special, heading = remeshed(evaluated(solution), Tangent(nodes=moves, stretches=np.zeros(len(moves)), x=turns))
    chart = LocalChart(special)
    if not np.abs(special.equations(chart)[0]).max(initial=0) < 1e-4:
        raise DynsimError(
            f"Model '{family.model.name}' does not have this {point.kind} point. Pass the model that it was found for."
        )
    return DetectedPoint(
        ContinuationPoint(
            problem=Solutions(chart),
            u=chart.origin,
            tangent=chart.vector(heading),
            evaluated=special,
            determinant=(0.0, 0.0),
            regularity=0.0,
        ),
        point.kind,
    )


def no_start(family: Family, start: Start, failure: Unconverged) -> DynsimError:
    owner = family.system.owner
    if isinstance(failure, NotIsolated):
        return DynsimError(
            f"{owner} has a continuum of such solutions at the start's parameters, as when it conserves a quantity, so "
            "there is no single branch. Remove a state by means of the conserved quantity, or start elsewhere."
        )
    if isinstance(start, SpecialPoint):
        return DynsimError(
            f"No branch was found that leaves this {start.kind} point within the range. It may be degenerate, or the "
            "branch may lie on the other side: widen the range."
        )
    return DynsimError(
        f"Newton's method found no solution of model '{family.model.name}' near the start, and left a residual of "
        f"{failure.residual:.2g}. Start from a result of ds.equilibria, ds.periodic_orbit or ds.attractors."
    )
