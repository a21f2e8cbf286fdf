"""`continuation`."""

from typing import Unpack

from numpy.typing import ArrayLike

from dynsim.bifurcation.continuation.departures import (
    SWITCHES,
    first_point,
    leave,
)
from dynsim.bifurcation.continuation.parameters import ContinuationParameter
from dynsim.bifurcation.continuation.publishing import attributes_of, branch, warn_of_failures
from dynsim.bifurcation.continuation.results import Branch, SpecialPoint
from dynsim.bifurcation.continuation.starts import Start, event_of, no_start, solution_of
from dynsim.bifurcation.continuation.tracing import Trace
from dynsim.core.checks import real_array
from dynsim.core.messages import option
from dynsim.core.model import Model
from dynsim.core.verbs import verb
from dynsim.engine.progress import progress_bar
from dynsim.engine.settings import Options
from dynsim.stability.orbits.given import refinement_settings
from dynsim.stability.orbits.shooting import Unconverged


@verb
def continuation(
    model: Model,
    start: Start,
    name: str,
    limits: tuple[float, float],
    *,
    at: ArrayLike = (),
    **options: Unpack[Options],
) -> Branch:
    """Follow an equilibrium or a periodic orbit, stable or not, both ways as the parameter `name` varies.

    `start` is an equilibrium, an orbit or an attractor, or a state near an equilibrium; for a forced model, near
    a periodic orbit at t = 0. From a Hopf point, a branch point or a period doubling of an earlier branch, it is
    the other branch that is followed. The result has a row at each passage of the values `at`.
    """
    settings = refinement_settings("continuation", model, options)
    parameter = ContinuationParameter.of(model, name, limits)
    values = [
        value for value in real_array(at, option("at")).ravel().tolist() if parameter.low <= value <= parameter.high
    ]
    solution = solution_of(model, start, (parameter,), settings, options)
    marks = list(map(parameter.coordinate, values))
    with progress_bar("Continuing", None, shown=settings.progress):
        try:
            if isinstance(start, SpecialPoint) and start.kind in SWITCHES:
                special = event_of(start, solution)
                trace = Trace.born(special, leave(special.point.evaluated, start.kind, special.point.heading), marks)
            else:
                trace = Trace.through(first_point(solution), marks)
        except Unconverged as failure:
            raise no_start(solution.family, start, failure) from None
    result = branch(trace, attributes_of("continuation", solution.family, [trace]), marks=values)
    warn_of_failures([result])
    return result
