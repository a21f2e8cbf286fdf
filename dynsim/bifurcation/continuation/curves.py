"""`bifurcation_curve`, and all the curves that some special points lead to."""

from collections import deque
from collections.abc import Mapping, Sequence
from typing import Unpack

from dynsim.bifurcation.continuation.departures import Maker, first_point, off_double_zero, off_hopf_point
from dynsim.bifurcation.continuation.parameters import ContinuationParameter
from dynsim.bifurcation.continuation.publishing import attributes_of, branch, distinct, special_point, warn_of_failures
from dynsim.bifurcation.continuation.results import Branch, Diagram, SpecialPoint
from dynsim.bifurcation.continuation.starts import event_of, no_start, solution_of
from dynsim.bifurcation.continuation.step import DetectedPoint
from dynsim.bifurcation.continuation.tracing import Trace, is_same_special
from dynsim.bifurcation.continuation.two_parameters import Doublings, Folds, HopfPoints
from dynsim.core.errors import DynsimError, warn
from dynsim.core.model import Model, Ranges
from dynsim.core.verbs import verb
from dynsim.engine.progress import progress_bar
from dynsim.engine.settings import Options
from dynsim.runs.provenance import model_attributes
from dynsim.stability.orbits.given import refinement_settings
from dynsim.stability.orbits.shooting import Unconverged

_PROBLEMS: dict[str, Maker] = {"fold": Folds, "cycle_fold": Folds, "hopf": HopfPoints, "period_doubling": Doublings}
_BORN_AT = {"bogdanov_takens": "hopf", "bautin": "cycle_fold"}


@verb
def bifurcation_curve(model: Model, point: SpecialPoint, ranges: Ranges, **options: Unpack[Options]) -> Branch:
    """Follow a fold, a Hopf point, a fold of cycles or a period doubling as the two parameters in `ranges` vary.

    From a Bogdanov-Takens point it is the curve of Hopf points that is followed, and from a Bautin point the
    curve of folds of cycles.
    """
    special = _start(model, point, ranges, options)
    family = special.point.solution.family
    with progress_bar("Continuing", None, shown=family.settings.progress):
        try:
            trace = _curve(special, special.kind, [])
        except Unconverged as failure:
            raise no_start(family, point, failure) from None
    assert trace is not None
    result = branch(trace, attributes_of("bifurcation_curve", family, [trace]), _BORN_AT.get(point.kind, point.kind))
    warn_of_failures([result])
    return result


def _start(model: Model, point: SpecialPoint, ranges: Ranges, options: Options) -> DetectedPoint:
    settings = refinement_settings("bifurcation_curve", model, options)
    if not isinstance(ranges, Mapping) or len(ranges) != 2:
        raise DynsimError('A curve needs the ranges of two parameters, as in {"a": (0, 1), "b": (0, 2)}.')
    if not isinstance(point, SpecialPoint):
        raise DynsimError(f"A curve starts at one entry of a branch's `special`, but got a {type(point).__name__}.")
    if point.kind not in _PROBLEMS.keys() | _BORN_AT.keys():
        kinds = ", ".join([*_PROBLEMS, *_BORN_AT])
        raise DynsimError(f"Curves of {point.kind} points cannot be followed. Start at one of: {kinds}.")
    parameters = tuple(ContinuationParameter.of(model, name, limits) for name, limits in ranges.items())
    return event_of(point, solution_of(model, point, parameters, settings, options))


def _curve(special: DetectedPoint, kind: str, known: Sequence[Trace]) -> Trace | None:
    """The curve from a special point that is taken as of that `kind`, unless it is among the `known`."""
    evaluated = special.point.evaluated
    if kind in _BORN_AT:
        if any(
            is_same_special(special, end)
            for trace in known
            for end in (trace.events[0], trace.events[-1], *trace.junctions)
        ):
            return None
        return Trace.born(
            special, [off_hopf_point(evaluated, Folds, 0.03) if kind == "bautin" else off_double_zero(evaluated)]
        )
    point = first_point(evaluated.solution, _PROBLEMS[kind])
    return None if any(trace.passes(point) for trace in known) else Trace.through(point)


def curves_from(model: Model, points: Sequence[SpecialPoint], ranges: Ranges, options: Options) -> Diagram:
    """Each curve through the points once, and the other curves through the special points on those."""
    starts = [_start(model, point, ranges, options) for point in points if point.kind in _PROBLEMS]
    queue = deque((start, start.kind) for start in starts)
    traces: dict[str, list[Trace]] = {kind: [] for kind in _PROBLEMS}
    special: list[DetectedPoint] = []
    attributes = model_attributes("bifurcation_curve", model, list(ranges))
    with progress_bar("Following curves", None, shown=bool(options.get("progress"))):
        while queue:
            start, kind = queue.popleft()
            known = traces[_BORN_AT.get(kind, kind)]
            try:
                trace = _curve(start, kind, known)
            except Unconverged:
                warn(f"No curve was found that leaves the {special_point(start, attributes)!r}. It may be degenerate.")
                continue
            if trace is not None:
                known.append(trace)
                attributes = attributes_of("bifurcation_curve", start.point.solution.family, [trace])
                new = distinct([*special, *trace.events, *trace.junctions])[len(special) :]
                special += new
                queue += [(event, event.kind) for event in new if event.kind in _BORN_AT]
                queue += [(event, "fold") for event in new if event.kind == "bogdanov_takens"]
                queue += [(event, "hopf") for event in new if event.kind == "bautin"]
    attributes["parameter"] = " and ".join(ranges)
    curves = [branch(trace, attributes, kind) for kind, found in traces.items() for trace in found]
    warn_of_failures(curves)
    return Diagram(branches=curves, special=[special_point(event, attributes) for event in special], attrs=attributes)
