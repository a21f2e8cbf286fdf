"""The smallest sudden change of state that takes an attractor out of its basin."""

from collections.abc import Mapping
from typing import Unpack

import numpy as np
import xarray as xr

from dynsim.core.checks import real_number
from dynsim.core.errors import DynsimError, no_such, warn
from dynsim.core.messages import either, option
from dynsim.core.model import Model
from dynsim.core.verbs import verb
from dynsim.engine.progress import progress_bar
from dynsim.engine.settings import Options
from dynsim.multistability.attractor import Attractor
from dynsim.multistability.basins.known import Known, listed
from dynsim.multistability.resilience.basin_mapper import ESCAPE, UNKNOWN, BasinMapper
from dynsim.multistability.resilience.shock_search import Shock, ShockSearch

_CLEARLY_SMALLER = 0.99
"""An undecided shock is reported if it is below this share of the result. Those on the boundary itself are not."""


@verb
def smallest_shock(
    model: Model, attractors: Known, *, scales: Mapping[str, float] | None = None, **options: Unpack[Options]
) -> xr.Dataset:
    """For each attractor, the smallest shock that was found to take it into another basin, or to escape.

    The shock may come anywhere on the attractor, and for a forced model comes at t = 0. See Halekotte and Feudel
    (2020). A random search gives an upper bound, and no proof.

    Args:
        model: A flow, a forced flow or a map, at one set of parameters.
        attractors: Those to shock: a result of `ds.basins`, or attractors, equilibria or periodic orbits.
        scales: A shock's size is its Euclidean length after each state is divided by its entry here, by default 1.
            A state with the scale 0 is not shocked.
        max_steps: The steps that one member may attempt before it is undecided: 131,072.
        **options: The shared options.

    Returns:
        A Dataset. Along `attractor` it has `size` (infinite if no shock was found), whether the shocked state
        `escapes`, and the attractor that it goes `into`, or -1 for none of those given. Along (`attractor`,
        `variable`) it has the `shock` and the `state` that it hits.

    Example:
        Prey that have died out recover only if they are restocked beyond the Allee threshold, a = 0.1.

        >>> model = ds.models.allee.with_params(c=0.7)
        >>> extinction = ds.attractors(model, {"x": 0.05, "y": 0.1})
        >>> result = ds.smallest_shock(model, extinction)
        >>> result["size"].values.round(3).tolist()
        [0.1]
    """
    given = listed(attractors)
    mapper = BasinMapper.around("smallest_shock", model, given, options)
    lengths = _lengths(model, scales)
    shocks = []
    with progress_bar("Shocking attractors", len(given), shown=mapper.settings.progress) as advance:
        for index in range(len(given)):
            shocks.append(_smallest(mapper, index, lengths))
            advance(1)

    basins = np.array([shock.basin for shock in shocks], int)
    is_into_given = (basins >= 0) & (basins < len(given))
    numbers = [item.number if isinstance(item, Attractor) else index for index, item in enumerate(given)]
    return xr.Dataset(
        {
            "size": ("attractor", np.array([shock.size for shock in shocks])),
            "shock": (("attractor", "variable"), np.array([shock.change for shock in shocks])),
            "state": (("attractor", "variable"), np.array([shock.state for shock in shocks])),
            "into": ("attractor", np.where(is_into_given, basins, -1)),
            "escapes": ("attractor", basins == ESCAPE),
        },
        coords={"attractor": np.arange(len(given)), "number": ("attractor", numbers), "variable": list(model.states)},
        attrs=mapper.attributes("smallest_shock"),
    )


def _smallest(mapper: BasinMapper, index: int, lengths: np.ndarray) -> Shock:
    """The smallest shock to one attractor. It is infinite if none was found."""
    shock, least_unknown = ShockSearch(mapper, index, lengths).run()
    if shock is None:
        nowhere = np.full(len(lengths), np.nan)
        shock = Shock(state=nowhere, change=nowhere, size=np.inf, basin=UNKNOWN)
    if least_unknown < _CLEARLY_SMALLER * shock.size:
        warn(
            f"Attractor {index} did not come back from a shock of {least_unknown:.3g} within",
            either(python="max_steps", shell="--max-steps") + ", nor reach another.",
            "Its smallest shock may be as low as that.",
        )
    return shock


def _lengths(model: Model, scales: Mapping[str, float] | None) -> np.ndarray:
    """The checked scale of each state."""
    if not isinstance(scales, Mapping | None):
        raise DynsimError(option("scales") + f' must be a dict of lengths, such as {{"{model.states[0]}": 10}}.')
    scales = scales or {}
    for name in scales.keys() - set(model.states):
        raise no_such(f"Model '{model.name}'", "state", name, model.states)

    lengths = np.array([real_number(scales.get(name, 1), f"The scale of '{name}'") for name in model.states])
    if (lengths < 0).any() or not lengths.any():
        raise DynsimError(
            option("scales") + " must not be negative, nor all 0.",
            remedy="Give a length for each state that may be shocked.",
        )
    return lengths
