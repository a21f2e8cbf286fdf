"""The curves on which one state of a planar model does not change."""

from collections.abc import Callable

import contourpy
import numpy as np
import xarray as xr

from dynsim.core.errors import DynsimError
from dynsim.core.model import Model, Ranges
from dynsim.core.regions import Region
from dynsim.core.tracing.traits import traits_of
from dynsim.core.verbs import verb
from dynsim.runs.provenance import model_attributes
from dynsim.stability.equilibria.equations import EquilibriumEquations
from dynsim.stability.planar.curves import padded, planar_region, without_idle_breaks

_NODES = 384
_BISECTIONS = 45


@verb
def nullclines(model: Model, box: Ranges | None = None) -> xr.Dataset:
    """Where each state of an unforced planar model neither rises nor falls, within `box` or the model's own.

    Returns `curves` along (`nullcline`, `point`, `variable`), with a row of NaN between separate pieces. They
    are the places where a rate changes sign between the nodes of a 384² grid, located by bisection.
    """
    region = planar_region("nullclines", model, box)
    if model.period is not None:
        raise DynsimError(f"Model '{model.name}' is forced, so its nullclines move. Write the unforced model for them.")
    traits_of(model)
    equations = EquilibriumEquations(
        system=region.system, shared={name: np.asarray(v) for name, v in model.params.items()}, scales=region.widths
    )
    curves = []
    for index in range(2):
        pieces = _zero_curves(region, lambda y, index=index: equations.residuals(y)[0][:, index])  # type: ignore[misc]
        curves.append(without_idle_breaks(np.vstack([pieces, *_edges_at_rest(equations, region, index)])))
    return xr.Dataset(
        {"curves": (("nullcline", "point", "variable"), padded(curves))},
        coords={"nullcline": list(model.states), "variable": list(model.states)},
        attrs=model_attributes("nullclines", model) | region.attributes(),
    )


def _zero_curves(region: Region, rate: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    # The grid keeps just inside the box, on whose edges a rate may vanish throughout.
    low = region.low + 1e-9 * region.widths
    spacing = (1 - 2e-9) * region.widths / (_NODES - 1)
    nodes = np.stack(np.meshgrid(np.arange(_NODES), np.arange(_NODES)), axis=-1).reshape(-1, 2)
    values = rate(low + spacing * nodes).reshape(_NODES, _NODES)
    generator = contourpy.contour_generator(
        z=np.ma.masked_invalid(values), line_type="ChunkCombinedNan", corner_mask=False
    )
    (joined,) = generator.lines(0)[0]
    if joined is None:
        return np.empty((0, 2))
    lines = np.asarray(joined)
    points = lines.copy()
    filled = ~np.isnan(lines[:, 0])
    first = low + spacing * np.floor(lines[filled] + 1e-9)
    second = low + spacing * np.ceil(lines[filled] - 1e-9)
    at_first = rate(first)
    at_second = rate(second)
    for _ in range(_BISECTIONS):
        middle = (first + second) / 2
        at_middle = rate(middle)
        onwards = (np.sign(at_middle) == np.sign(at_first))[:, None]
        first = np.where(onwards, middle, first)
        second = np.where(onwards, second, middle)
    # The sign also changes across a pole or a jump, where the rate does not vanish.
    vanishes = np.abs(at_middle) <= 1e-4 * np.maximum(np.abs(at_first), np.abs(at_second)) + 1e-12 * np.median(
        np.abs(np.nan_to_num(values))
    )
    points[filled] = np.where(vanishes[:, None], middle, np.nan)
    return points


def _edges_at_rest(equations: EquilibriumEquations, region: Region, index: int) -> list[np.ndarray]:
    """The edges of the box along which the state `index` is at rest, as a population is at 0."""
    shares = np.linspace(0, 1, 65)
    found = []
    for fixed, end in np.ndindex(2, 2):
        edge = region.low + region.widths * np.insert(shares[:, None], fixed, end, axis=1)
        inside = edge + (0.01 - 0.02 * end) * region.widths * np.eye(2)[fixed]
        on, beside = (np.abs(equations.residuals(y)[0][1:-1, index]) for y in (edge, inside))
        if (on <= 1e-12 * np.median(beside)).all():
            found.append(np.pad(edge, [(1, 1), (0, 0)], constant_values=np.nan))
    return found
