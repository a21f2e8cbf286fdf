"""`attractors` and `basins`."""

from typing import Unpack

from dynsim.core.ensemble import Ensemble, MembersLike
from dynsim.core.model import Model
from dynsim.core.verbs import verb
from dynsim.engine.settings import BulkOptions
from dynsim.multistability.attractor import Attractor
from dynsim.multistability.basins.basin_map import Basins
from dynsim.multistability.basins.known import Known, listed
from dynsim.multistability.basins.mapping import BasinRun
from dynsim.multistability.basins.preparation import members_or_default
from dynsim.multistability.basins.resuming import check_resumable

_RESUMED_STEPS = 8
"""A resumed map's default `max_steps` over the earlier one's. Members start afresh, so the rise must be large."""


@verb
def attractors(model: Model, members: MembersLike | None = None, **options: Unpack[BulkOptions]) -> list[Attractor]:
    """The attractors that `members` reach. No guess and no section is needed.

    Starts that reach none are counted in a warning.

    Args:
        model: A flow, a forced flow or a map, at one set of parameters.
        members: The starts: one state, or a `ds.grid`, `ds.sample` or `ds.points`. By default, 4,096 in the
            model's `box`.
        max_steps: The steps that one member may attempt before it is undecided: 131,072.
        **options: The shared options.

    Returns:
        A list of `ds.Attractor`: equilibria first, then cycles by rising period, tori and chaos.

    Example:
        Prey with an Allee effect either die out, or coexist with their predators at x = c.

        >>> model = ds.models.allee.with_params(c=0.7)
        >>> found = ds.attractors(model, ds.grid({"x": [0.05, 0.8], "y": 0.1}))
        >>> [attractor.points[0].round(6).tolist() for attractor in found]
        [[0.0, 0.0], [0.7, 0.12]]
    """
    ensemble = Ensemble(model, members_or_default(model, members))
    return BasinRun("attractors", ensemble, options, given=[], resume=None).result().attractors


@verb
def basins(
    model: Model,
    members: MembersLike,
    *,
    attractors: Known | None = None,
    resume: Basins | None = None,
    **options: Unpack[BulkOptions],
) -> Basins:
    """Find the attractors that `members` reach, and label each member with its own.

    Every member is integrated until it enters a trap: a region at an attractor that has been tested to converge to it.
    A member that enters none is never given a label. A sample is then audited: followed all the way onto its
    attractors, without the traps. A large map of a flow is first screened in float32, unless you give `solver`,
    `rtol`, `atol` or `precision`.

    Args:
        model: A flow, a forced flow or a map, at one set of parameters.
        members: The starts: one state, or a `ds.grid`, `ds.sample` or `ds.points`.
        attractors: Those that you already have: an earlier result, or attractors, equilibria or periodic orbits.
            They come first in the result, in their order, reached or not.
        resume: An earlier result for the same model and members. Only its undecided members are run.
        max_steps: The steps that one member may attempt before it is undecided: 131,072, or with `resume` eight times
            as many as before.
        **options: The shared options.

    Returns:
        A `ds.Basins`, with the `attractors`, and each member's index into them in `labels` beside its `status`.

    Example:
        Prey below the Allee threshold a = 0.1 die out. Well above it, they coexist with their predators.

        >>> model = ds.models.allee.with_params(c=0.7)
        >>> result = ds.basins(model, ds.grid({"x": [0.05, 0.6, 0.7, 0.8], "y": 0.1}))
        >>> result.labels.values.tolist()
        [0, 1, 1, 1]
        >>> result.fractions.tolist()
        [0.25, 0.75]
    """
    ensemble = Ensemble(model, members)
    if resume is not None:
        check_resumable(ensemble, resume, attractors)
        options["max_steps"] = options.get("max_steps") or _RESUMED_STEPS * int(resume.attrs["max_steps"])
    given = listed(resume or attractors)
    return BasinRun("basins", ensemble, options, given=given, resume=resume).result()
