"""What users start a branch from, as a solution of a family."""

import json
from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from dynsim.bifurcation.continuation.charts import LocalChart
from dynsim.bifurcation.continuation.family import Family, Solution, Tangent
from dynsim.bifurcation.continuation.first_point import NotIsolated
from dynsim.bifurcation.continuation.mesh import adapted, defining_system, first_mesh
from dynsim.bifurcation.continuation.one_parameter import OneParameterProblem
from dynsim.bifurcation.continuation.parameters import ContinuationParameter
from dynsim.bifurcation.continuation.problem import ContinuationPoint, DetectedPoint
from dynsim.bifurcation.continuation.results import SpecialPoint
from dynsim.core.entries import assigned
from dynsim.core.errors import DynsimError
from dynsim.core.messages import Message, call_of, either
from dynsim.core.model import Model
from dynsim.core.state_space import ABSENT
from dynsim.core.states import single_state
from dynsim.core.system import System
from dynsim.core.tracing.traits import traits_of
from dynsim.engine.settings import Options, Settings
from dynsim.multistability.attractor import APERIODIC, Attractor
from dynsim.stability.equilibria.equilibrium import Equilibrium
from dynsim.stability.orbits.given import nodes_of
from dynsim.stability.orbits.orbit import PeriodicOrbit
from dynsim.stability.orbits.periodic_orbit import periodic_orbit
from dynsim.stability.orbits.shooting import Unconverged

EarlierResult = Equilibrium | PeriodicOrbit | Attractor | SpecialPoint
Start = EarlierResult | Mapping[str, float] | ArrayLike
Parameters = tuple[ContinuationParameter, ...]

_PROBED_SHARES = (0.382, 0.618)
"""Of the ranges. The golden sections avoid the ends and the round numbers, at which a model may be degenerate."""
_SAME_PARAMETER = 1e-12
"""Relative. It allows for the rounding of a value's way through its logarithm."""
_LARGEST_RESIDUAL = 1e-4
"""Of the equations at a special point that a user passes. It is loose, as the point may come from other settings."""


def check_ranges(model: Model, parameters: Parameters) -> None:
    """Refuse a model that has no long-run behaviour inside the ranges, or a map whose period changes there."""
    periods = set()
    for share in _PROBED_SHARES:
        values = np.array([parameter.low + share * (parameter.high - parameter.low) for parameter in parameters])
        periods.add(traits_of(_with_values(model, parameters, values)).period)
    if model.is_map and len(periods) > 1:
        raise DynsimError(
            f"The period of the map '{model.name}' is a whole number, and cannot vary.",
            remedy="Choose another parameter.",
        )


def solution_of(model: Model, start: Start, parameters: Parameters, settings: Settings, options: Options) -> Solution:
    """A guess from the user's start.

    Args:
        model: The user's.
        start: It is taken at its own values of the `parameters` if it has any in their ranges, or else at the model's.
        parameters: Those that vary.
        settings: For the continuation.
        options: The user's, for refining an orbit first.
    """
    check_ranges(model, parameters)
    found_at = _params_of(start)
    values = np.array([_starting_value(model, found_at, parameter) for parameter in parameters])
    x = np.array([parameter.coordinate(value) for parameter, value in zip(parameters, values, strict=True)])
    model = _with_values(model, parameters, values)
    system = System.of(model)

    nodes = _coordinates_of(system, start)
    is_forced_guess = model.period is not None and not isinstance(start, EarlierResult)
    if len(nodes) > 1 or is_forced_guess:
        start = _as_orbit(model, start, options)
        assert start.log_points is not None
        nodes = np.maximum(start.log_points, ABSENT)

    family = Family.of(model, parameters, settings, system.to_values(nodes))
    if len(nodes) == 1:
        return stationary_solution(family, nodes[0], x)
    return _orbit_solution(family, nodes, getattr(start, "period", None) or 0, x)


def stationary_solution(family: Family, z: np.ndarray, x: np.ndarray) -> Solution:
    """The solution that stands still at `z`. For a map or a forced flow it is an orbit of one period."""
    if family.system.is_autonomous_flow:
        return Solution.equilibrium(family, z, x)
    duration = family.forcing_period(x) if family.system.is_map else 1.0
    orbit = first_mesh(Solution(family=family, nodes=z[None], durations=np.array([duration]), x=x))
    return orbit._replace(nodes=np.tile(z, (len(orbit.nodes), 1)))


def restored(point: SpecialPoint, solution: Solution) -> DetectedPoint:
    """A user's special point as it was detected, once it is sure that the model has it.

    Args:
        point: From an earlier branch.
        solution: The same point, from `solution_of`.
    """
    family = solution.family
    _check_params(point, solution)
    system, tangent = adapted(defining_system(solution), _tangent_of(point, solution))
    chart = LocalChart(system)
    residual, _ = system.equations(chart)
    if not np.abs(residual).max(initial=0) < _LARGEST_RESIDUAL:
        raise DynsimError(
            f"Model '{family.model.name}' does not have this {point.kind} point.",
            remedy="Pass the model that it was found for.",
        )
    singular = ContinuationPoint.singular(OneParameterProblem(chart), chart.origin, chart.to_vector(tangent), system)
    return DetectedPoint(singular, point.kind)


def start_error(family: Family, start: Start, failure: Unconverged) -> DynsimError:
    """The error for a start from which no first point was found."""
    if isinstance(failure, NotIsolated):
        return DynsimError(
            f"{family.system.owner} has a continuum of such solutions at the start's parameters, as when it conserves "
            "a quantity, so there is no single branch.",
            remedy="Remove a state by means of the conserved quantity, or start elsewhere.",
        )
    if isinstance(start, SpecialPoint):
        return DynsimError(
            f"No branch was found that leaves this {start.kind} point within the range.",
            remedy="It may be degenerate, or the branch may lie on the other side: widen the range.",
        )
    return DynsimError(
        f"Newton's method found no solution of model '{family.model.name}' near the start, and left a residual of "
        f"{failure.residual:.2g}.",
        remedy=either(
            python="Start from a result of ds.equilibria, ds.periodic_orbit or ds.attractors.",
            shell="Find one with `dynsim equilibria`, or give a --period.",
        ),
    )


def _with_values(model: Model, parameters: Parameters, values: np.ndarray) -> Model:
    return model.with_params(**assigned(model.params, [parameter.entry for parameter in parameters], values))


def _params_of(start: Start) -> Mapping[str, ArrayLike]:
    """The parameters at which an earlier result was found. A bare state has none."""
    if isinstance(start, SpecialPoint):
        return start.params
    return json.loads(str(start.attrs.get("params", "{}"))) if isinstance(start, EarlierResult) else {}


def _starting_value(model: Model, found_at: Mapping[str, ArrayLike], parameter: ContinuationParameter) -> float:
    name = parameter.entry.name
    candidates = [parameter.entry.read(model.params)]
    if name in found_at and np.shape(found_at[name]) == np.shape(model.params[name]):
        candidates.insert(0, parameter.entry.read(found_at))

    for value in candidates:
        if parameter.contains(value):
            return value
    raise DynsimError(
        f"The start is at {parameter.label} = {candidates[0]:g}, outside the range from {parameter.low:g} to "
        f"{parameter.high:g}.",
        remedy="Widen the range, or find the start at a value inside it.",
    )


def _coordinates_of(system: System, start: Start) -> np.ndarray:
    """The start's states, in rows."""
    if isinstance(start, list) and any(isinstance(item, EarlierResult) for item in start):
        raise DynsimError("The start is a list of results.", remedy="Pick one from it, as in equilibria[0].")
    if isinstance(start, Attractor) and start.kind in APERIODIC:
        raise DynsimError(
            f"Only equilibria and cycles can be continued, and this attractor is {start.kind}.",
            remedy=Message("Use ", call_of("track_attractors"), "."),
        )
    if isinstance(start, EarlierResult):
        nodes, _ = nodes_of(system, start)
        return nodes
    return system.to_coordinates(single_state(system, start, "The start")[None])


def _as_orbit(model: Model, start: Start, options: Options) -> PeriodicOrbit | SpecialPoint:
    """The start itself if it is an accurate orbit at just the model's parameters, and otherwise the orbit near it."""
    found_at = _params_of(start)
    is_at_params = all(np.array_equal(value, found_at.get(name, np.nan)) for name, value in model.params.items())
    if is_at_params and isinstance(start, PeriodicOrbit | SpecialPoint) and start.log_points is not None:
        return start
    return periodic_orbit(model, start, **options)


def _orbit_solution(family: Family, nodes: np.ndarray, period: float, x: np.ndarray) -> Solution:
    """From states that are evenly spaced over `period`."""
    is_forced_flow = not (family.system.is_autonomous_flow or family.system.is_map)
    total = round(period / family.forcing_period(x)) if is_forced_flow else period
    return Solution(family=family, nodes=nodes, durations=np.full(len(nodes), total / len(nodes)), x=x)


def _check_params(point: SpecialPoint, solution: Solution) -> None:
    for name, value in solution.family.params(solution.x).items():
        if name not in point.params or not np.allclose(value, point.params[name], rtol=_SAME_PARAMETER, atol=0):
            raise DynsimError(
                f"This {point.kind} point was found at {name} = {point.params.get(name)}, but the model and the "
                f"range have {name} = {value}.",
                remedy="Pass model.with_params(**point.params), and a range that holds it.",
            )


def _tangent_of(point: SpecialPoint, solution: Solution) -> Tangent:
    """As much of the old branch's tangent as the point has kept: the first node's change, and the parameters'."""
    family = solution.family
    size = family.system.size
    nodes = np.zeros_like(solution.nodes)
    nodes[0] = point.tangent[:size]
    by_label = dict(zip(point.place, point.tangent[size:], strict=True))
    value_changes = np.array([by_label.get(parameter.label, 0.0) for parameter in family.parameters])
    x = value_changes / family.value_derivatives(solution.x)
    return Tangent(nodes=nodes, log_durations=np.zeros(len(nodes)), x=x)
