"""The curves on which one state of a planar model does not change."""

import functools
from collections.abc import Callable
from typing import cast

import contourpy
import numpy as np
import xarray as xr

from dynsim.core.declarations import Ranges
from dynsim.core.errors import DynsimError
from dynsim.core.model import Model
from dynsim.core.regions import Region
from dynsim.core.tracing.traits import traits_of
from dynsim.core.verbs import verb
from dynsim.runs.provenance import model_attributes
from dynsim.stability.equilibria.equations import EquilibriumEquations
from dynsim.stability.planar.curves import padded, planar_region, without_idle_breaks

Rate = Callable[[np.ndarray], np.ndarray]
"""One state's rate at each row of states."""

_NODES = 384
"""Along each side of the grid. A cell is then a pixel or two of an ordinary picture."""
_INSET = 1e-9
"""In widths of the box. The grid keeps this far inside, since a rate may vanish all along an edge."""
_INDEX_ROUNDING = 1e-9
"""In cells. A contour's point that is this near a line of the grid lies on it."""
_BISECTIONS = 45
"""They take a cell down to a float's resolution of the box, since 384 × 2⁴⁵ exceeds 2⁵³."""
_VANISHING_SHARE = 1e-4
"""At a root, the rate is below this share of its size at the cell's nodes. At a pole or a jump it is not."""
_ROUNDING_SHARE = 1e-12
"""A rate below this share of a typical one is 0, up to rounding."""
_EDGE_POINTS = 65
"""At so many points an edge of the box is tested and drawn."""
_BESIDE_EDGE = 0.01
"""In widths of the box. The rates this far inside an edge are the typical ones for it."""


@verb
def nullclines(model: Model, box: Ranges | None = None) -> xr.Dataset:
    """Where each state of a planar model neither rises nor falls.

    These are the places where a rate changes sign between the nodes of a 384² grid, located by bisection.

    Args:
        model: An unforced model with two states.
        box: The range of each state, by name. The default is the model's own.

    Returns:
        A Dataset with `curves` along (`nullcline`, `point`, `variable`). A row of NaN lies between separate pieces.

    Example:
        The predators' rate y(x - 0.5) vanishes on two lines.

        >>> curves = ds.nullclines(ds.models.allee).curves
        >>> x, y = curves.sel(nullcline="y").dropna("point").values.T
        >>> bool((np.isclose(x, 0.5) | np.isclose(y, 0)).all())
        True
    """
    region = planar_region("nullclines", model, box)
    if model.period is not None:
        raise DynsimError(
            f"Model '{model.name}' is forced, so its nullclines move.", remedy="Write the unforced model for them."
        )
    traits_of(model)  # it refuses a model that depends on the time without declaring a period

    params = {name: np.asarray(value) for name, value in model.params.items()}
    equations = EquilibriumEquations(system=region.system, shared=params, scales=region.widths)
    curves = []
    for index in range(2):
        rate = functools.partial(_rate, equations, index)
        curves.append(without_idle_breaks(np.vstack([_zero_contours(region, rate), *_zero_edges(region, rate)])))
    return xr.Dataset(
        {"curves": (("nullcline", "point", "variable"), padded(curves))},
        coords={"nullcline": list(model.states), "variable": list(model.states)},
        attrs=model_attributes("nullclines", model) | region.attributes(),
    )


def _rate(equations: EquilibriumEquations, index: int, states: np.ndarray) -> np.ndarray:
    residuals, _ = equations.residuals(states)
    return residuals[:, index]


def _zero_contours(region: Region, rate: Rate) -> np.ndarray:
    """The curves inside the box on which the rate vanishes."""
    low = region.low + _INSET * region.widths
    spacing = (1 - 2 * _INSET) * region.widths / (_NODES - 1)
    nodes = np.stack(np.meshgrid(np.arange(_NODES), np.arange(_NODES)), axis=-1).reshape(-1, 2)
    values = rate(low + spacing * nodes).reshape(_NODES, _NODES)

    generator = contourpy.contour_generator(
        z=np.ma.masked_invalid(values), line_type="ChunkCombinedNan", corner_mask=False
    )
    (chunks,) = cast(tuple[list[np.ndarray | None]], generator.lines(0))
    (joined,) = chunks
    if joined is None:
        return np.empty((0, 2))

    # Each point of a contour lies between two neighbouring nodes.
    points = np.array(joined)
    is_point = ~np.isnan(points[:, 0])
    first = low + spacing * np.floor(points[is_point] + _INDEX_ROUNDING)
    second = low + spacing * np.ceil(points[is_point] - _INDEX_ROUNDING)
    points[is_point] = _bisected(rate, first, second, typical=np.median(np.abs(np.nan_to_num(values))))
    return points


def _bisected(rate: Rate, first: np.ndarray, second: np.ndarray, typical: float) -> np.ndarray:
    """The roots between pairs of states. They are NaN where the sign changes across a pole or a jump."""
    at_first = rate(first)
    at_second = rate(second)
    for _ in range(_BISECTIONS):
        middle = (first + second) / 2
        at_middle = rate(middle)
        is_beyond = (np.sign(at_middle) == np.sign(at_first))[:, None]
        first = np.where(is_beyond, middle, first)
        second = np.where(is_beyond, second, middle)

    at_nodes = np.maximum(np.abs(at_first), np.abs(at_second))
    vanishes = np.abs(at_middle) <= _VANISHING_SHARE * at_nodes + _ROUNDING_SHARE * typical
    return np.where(vanishes[:, None], middle, np.nan)


def _zero_edges(region: Region, rate: Rate) -> list[np.ndarray]:
    """The edges of the box along which the rate vanishes, as a population's does at 0."""
    shares = np.linspace(0, 1, _EDGE_POINTS)
    edges = []
    for fixed_state, end in np.ndindex(2, 2):
        edge = region.low + region.widths * np.insert(shares[:, None], fixed_state, end, axis=1)
        inwards = -_BESIDE_EDGE if end else _BESIDE_EDGE
        beside = edge + inwards * region.widths * np.eye(2)[fixed_state]
        # The corners belong to other edges too.
        on_edge = np.abs(rate(edge)[1:-1])
        typical = np.median(np.abs(rate(beside)[1:-1]))
        if (on_edge <= _ROUNDING_SHARE * typical).all():
            edges.append(np.pad(edge, [(1, 1), (0, 0)], constant_values=np.nan))
    return edges
