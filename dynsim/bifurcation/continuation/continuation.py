"""`continuation`: one branch along one parameter."""

from typing import Unpack

from numpy.typing import ArrayLike

from dynsim.bifurcation.continuation.conversion import attributes_of, to_branch, warn_of_failures
from dynsim.bifurcation.continuation.first_point import first_point
from dynsim.bifurcation.continuation.parameters import ContinuationParameter
from dynsim.bifurcation.continuation.results import Branch, SpecialPoint
from dynsim.bifurcation.continuation.starts import Start, restored, solution_of, start_error
from dynsim.bifurcation.continuation.switching import SWITCHING_KINDS, switch_branch
from dynsim.bifurcation.continuation.whole_branch import WholeBranch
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
    """Follow an equilibrium or a periodic orbit, stable or not, both ways as one parameter varies.

    The method is pseudo-arclength continuation, with multiple shooting for orbits. Steps and meshes adapt themselves.

    Args:
        model: A flow or a map, forced or not.
        start: An equilibrium, an orbit or an attractor, or a state near an equilibrium; for a forced model, near a
            periodic orbit at t = 0. From a Hopf point, a branch point or a period doubling of an earlier branch, it
            is the other branch that is followed.
        name: The parameter, or one entry of an array, as in "A[0,1]".
        limits: Its range, as (low, high). A positive one that spans a factor of 100 is followed in the logarithm.
        at: Values of the parameter. The result has a row at each passage of one.
        rtol: The relative error allowed in a step of an orbit. The default is 1e-12.
        **options: The shared options.

    Returns:
        The branch from end to end, with its stability, its special points and the reason for each end.

    Example:
        Where prey and predators coexist, x = c and y = (c - a)(1 - c) / b. The Hopf point is at c = (1 + a) / 2.

        >>> branch = ds.continuation(ds.models.allee, [0.5, 0.13], "c", (0.4, 0.7), at=[0.6])
        >>> branch.points[branch.params["c"] == 0.6].round(4).tolist()
        [[0.6, 0.1333]]
        >>> [(point.kind, round(point.place["c"], 6)) for point in branch.special]
        [('hopf', 0.55)]
    """
    settings = refinement_settings("continuation", model, options)
    parameter = ContinuationParameter.of(model, name, limits)
    values = [value for value in real_array(at, option("at")).ravel().tolist() if parameter.contains(value)]
    coordinates = [parameter.coordinate(value) for value in values]
    solution = solution_of(model, start, (parameter,), settings, options)

    with progress_bar("Continuing", None, shown=settings.progress):
        try:
            if isinstance(start, SpecialPoint) and start.kind in SWITCHING_KINDS:
                special = restored(start, solution)
                branch = WholeBranch.born_at(special, switch_branch(special), coordinates)
            else:
                branch = WholeBranch.through(first_point(solution), coordinates)
        except Unconverged as failure:
            raise start_error(solution.family, start, failure) from None

    result = to_branch(branch, attributes_of("continuation", solution.family, [branch]), requested=values)
    warn_of_failures([result])
    return result
