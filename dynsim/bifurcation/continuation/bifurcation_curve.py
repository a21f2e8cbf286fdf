"""`bifurcation_curve`, and all the curves that some special points lead to."""

from collections import deque
from collections.abc import Mapping, Sequence
from typing import NamedTuple, Unpack

from dynsim.bifurcation.continuation.conversion import attributes_of, to_branch, to_special_point, warn_of_failures
from dynsim.bifurcation.continuation.first_point import first_point
from dynsim.bifurcation.continuation.parameters import ContinuationParameter
from dynsim.bifurcation.continuation.problem import DetectedPoint, ProblemFactory
from dynsim.bifurcation.continuation.results import Branch, Diagram, SpecialPoint
from dynsim.bifurcation.continuation.starts import restored, solution_of, start_error
from dynsim.bifurcation.continuation.switching import switch_curve
from dynsim.bifurcation.continuation.two_parameters import DoublingCurveProblem, FoldCurveProblem, HopfCurveProblem
from dynsim.bifurcation.continuation.whole_branch import WholeBranch, distinct_special, is_same_special
from dynsim.core.declarations import Ranges
from dynsim.core.errors import DynsimError, warn
from dynsim.core.model import Model
from dynsim.core.verbs import verb
from dynsim.engine.progress import progress_bar
from dynsim.engine.settings import Options
from dynsim.runs.provenance import model_attributes
from dynsim.stability.orbits.given import refinement_settings
from dynsim.stability.orbits.shooting import Unconverged

_PROBLEMS: dict[str, ProblemFactory] = {
    "fold": FoldCurveProblem,
    "cycle_fold": FoldCurveProblem,
    "hopf": HopfCurveProblem,
    "period_doubling": DoublingCurveProblem,
}
"""The equations of each kind of curve."""
_BORN_AT = {"bogdanov_takens": "hopf", "bautin": "cycle_fold"}
"""The kind of curve that ends at each point of codimension two."""
_PASSING_THROUGH = {"bogdanov_takens": "fold", "bautin": "hopf"}
"""The kind of curve that goes on through it."""


class _CurveStart(NamedTuple):
    special: DetectedPoint
    kind: str
    """Of the curve that is wanted."""


@verb
def bifurcation_curve(model: Model, point: SpecialPoint, ranges: Ranges, **options: Unpack[Options]) -> Branch:
    """Follow a fold, a Hopf point, a fold of cycles or a period doubling as two parameters vary.

    Args:
        model: The model that the point was found for.
        point: One of a branch's or a diagram's `special`. From a Bogdanov-Takens point it is the curve of Hopf points
            that is followed, and from a Bautin point the curve of folds of cycles.
        ranges: The two parameters with their ranges, as in {"a": (0, 1), "b": (0, 2)}.
        rtol: The relative error allowed in a step of an orbit. The default is 1e-12.
        **options: The shared options.

    Returns:
        The curve from end to end. Its `params` has both parameters, and its `special` has any cusps,
        Bogdanov-Takens points and Bautin points.

    Example:
        The Hopf points of the Allee model lie on the line c = (1 + a) / 2.

        >>> (hopf,) = ds.continuation(ds.models.allee, [0.5, 0.13], "c", (0.4, 0.7)).special
        >>> curve = ds.bifurcation_curve(ds.models.allee, hopf, {"c": (0.4, 0.7), "a": (0.05, 0.3)})
        >>> np.allclose(curve.params["c"], (1 + curve.params["a"]) / 2)
        True
    """
    special = _checked_start(model, point, ranges, options)
    kind = _BORN_AT.get(point.kind, point.kind)
    family = special.solution.family
    with progress_bar("Continuing", None, shown=family.settings.progress):
        try:
            curve = _new_curve(_CurveStart(special, kind), [])
        except Unconverged as failure:
            raise start_error(family, point, failure) from None
    assert curve is not None

    result = to_branch(curve, attributes_of("bifurcation_curve", family, [curve]), curve_kind=kind)
    warn_of_failures([result])
    return result


def curves_from(model: Model, points: Sequence[SpecialPoint], ranges: Ranges, options: Options) -> Diagram:
    """Each curve through the points once, and the other curves through the special points on those.

    Args:
        model: The model that the points were found for.
        points: Those of a kind that has no curve are passed over.
        ranges: The two parameters with their ranges.
        options: The shared options.
    """
    usable = [point for point in points if point.kind in _PROBLEMS]
    queue = deque(_CurveStart(_checked_start(model, point, ranges, options), point.kind) for point in usable)
    curves: dict[str, list[WholeBranch]] = {kind: [] for kind in _PROBLEMS}
    special: list[DetectedPoint] = []
    attributes = model_attributes("bifurcation_curve", model, list(ranges))

    with progress_bar("Following curves", None, shown=bool(options.get("progress"))):
        while queue:
            start = queue.popleft()
            try:
                curve = _new_curve(start, curves[start.kind])
            except Unconverged:
                point = to_special_point(start.special, attributes)
                warn(f"No curve was found that leaves the {point!r}. It may be degenerate.")
                continue
            if curve is None:
                continue
            curves[start.kind].append(curve)
            attributes = attributes_of("bifurcation_curve", start.special.solution.family, [curve])
            new = distinct_special([*special, *curve.points, *curve.junctions])[len(special) :]
            special += new
            queue += _starts_at(new)

    attributes["parameter"] = " and ".join(ranges)
    branches = [to_branch(curve, attributes, curve_kind=kind) for kind, found in curves.items() for curve in found]
    warn_of_failures(branches)
    return Diagram(
        branches=branches, special=[to_special_point(point, attributes) for point in special], attrs=attributes
    )


def _checked_start(model: Model, point: SpecialPoint, ranges: Ranges, options: Options) -> DetectedPoint:
    settings = refinement_settings("bifurcation_curve", model, options)
    if not isinstance(ranges, Mapping) or len(ranges) != 2:
        raise DynsimError('A curve needs the ranges of two parameters, as in {"a": (0, 1), "b": (0, 2)}.')
    if not isinstance(point, SpecialPoint):
        raise DynsimError(f"A curve starts at one entry of a branch's `special`, but got a {type(point).__name__}.")
    kinds = [*_PROBLEMS, *_BORN_AT]
    if point.kind not in kinds:
        raise DynsimError(
            f"Curves of {point.kind} points cannot be followed.", remedy=f"Start at one of: {', '.join(kinds)}."
        )

    parameters = tuple(ContinuationParameter.of(model, name, limits) for name, limits in ranges.items())
    return restored(point, solution_of(model, point, parameters, settings, options))


def _starts_at(special: list[DetectedPoint]) -> list[_CurveStart]:
    """The curves that are born at these points, and then those that pass through them."""
    starts = [_CurveStart(point, _BORN_AT[point.kind]) for point in special if point.kind in _BORN_AT]
    for point_kind, curve_kind in _PASSING_THROUGH.items():
        starts += [_CurveStart(point, curve_kind) for point in special if point.kind == point_kind]
    return starts


def _new_curve(start: _CurveStart, known: Sequence[WholeBranch]) -> WholeBranch | None:
    """The curve from that start, unless it is among the `known`."""
    special = start.special
    if _BORN_AT.get(special.kind) == start.kind:
        ends = [end for curve in known for end in (curve.points[0], curve.points[-1], *curve.junctions)]
        if any(is_same_special(special, end) for end in ends):
            return None
        return WholeBranch.born_at(special, [switch_curve(special)])

    point = first_point(special.solution, _PROBLEMS[start.kind])
    if any(curve.passes_through(point) for curve in known):
        return None
    return WholeBranch.through(point)
