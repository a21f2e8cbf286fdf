"""`plot`, which picks the picture for a result."""

from collections.abc import Callable

import jax
import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from dynsim.core.errors import DynsimError
from dynsim.io.layout import Result
from dynsim.multistability.attractor import Attractor, Basins
from dynsim.plotting.basin_maps import draw_basins
from dynsim.plotting.orbits import draw_orbits
from dynsim.plotting.trajectories import draw_dataset, draw_series
from dynsim.stability.orbit import PeriodicOrbit

FIGURE_SIZE = (8.0, 7.5)


def plot(result: Result, ax: Axes | None = None) -> Axes:
    """Draw a result on `ax`, or on a new pyplot figure, and return the axes."""
    draw = _drawing(result)
    if ax is None:
        from matplotlib import pyplot  # importing it picks a window system, which the command line does without

        ax = pyplot.figure(figsize=FIGURE_SIZE, layout="constrained").add_subplot()
    if not isinstance(ax, Axes):
        raise DynsimError("`ax` must be matplotlib axes. To write a file, call ds.plot(result).figure.savefig(path).")
    draw(ax)
    return ax


def _drawing(result: Result) -> Callable[[Axes], None]:
    if isinstance(result, Basins):
        return lambda ax: draw_basins(ax, result)
    if isinstance(result, Attractor | PeriodicOrbit):
        return lambda ax: draw_orbits(ax, [result])
    if isinstance(result, list) and all(isinstance(item, Attractor | PeriodicOrbit) for item in result):
        return lambda ax: draw_orbits(ax, result)
    if isinstance(result, xr.Dataset) and "state" in result and "variable" in result.coords:
        return lambda ax: draw_dataset(ax, result)
    if isinstance(result, jax.Array | np.ndarray) and result.ndim in (1, 2):
        values = np.atleast_2d(result)
        names = [f"state {index}" for index in range(values.shape[1])]
        return lambda ax: draw_series(ax, "index of the time", np.arange(len(values)), values[None], names, "")
    raise DynsimError(f"ds.plot draws the whole result of a dynsim verb, but got a {type(result).__name__}.")
