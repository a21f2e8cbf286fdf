"""A fit against its data."""

from collections.abc import Sequence
from typing import cast

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter

from dynsim.fitting.result import Fit
from dynsim.plotting.style import colour, label, legend
from dynsim.runs.provenance import model_options

_MARKERS = "os^Dv<>p"
"""One for each experiment. With more experiments they repeat, and the legend names none."""
_MOST_NAMES_ON_AN_AXIS = 4
_PLAIN_TICKS_RATIO = 1e3
"""A logarithmic axis that spans less than this is numbered 1, 2, 5, 10, since it has few powers of ten."""
_PLAIN_TICKS_LIMIT = 1e6
"""Unless its numbers are too long to be written out."""
_SHARED_AXIS_RATIO = 10
"""States that were not observed share a logarithmic axis with the data while they stay within this factor of it."""
_RESIDUALS = {
    "squares": ("observed − fitted", lambda observed, fitted: observed - fitted),
    "log": ("ln(observed / fitted)", lambda observed, fitted: np.log(observed / fitted)),
    "poisson": (
        "(observed − fitted) / √fitted",
        lambda observed, fitted: (observed - fitted) / np.sqrt(fitted + 1e-300),
    ),
}


def draw_fit(ax: Axes, fit: Fit, *, residuals: bool = False) -> None:
    """Points are data and lines the model; dashed, a state that was not observed. Experiments differ by marker."""
    table = fit.table
    names = table["quantity"].values.tolist()
    unobserved: list[str] = []
    if residuals:
        upwards, residual = _RESIDUALS.get(str(fit.attrs["loss"]), _RESIDUALS["squares"])
        _draw_data(ax, table, residual(table["observed"], table["fitted"]))
        ax.axhline(0, color="black", lw=0.8)
    else:
        upwards = ", ".join(names[:_MOST_NAMES_ON_AN_AXIS])
        unobserved = [name for name in table["variable"].values.tolist() if name not in names]
        _draw_data(ax, table, table["observed"])
        _draw_fitted_curves(ax, fit)
        if fit.attrs["loss"] == "log":
            ax.set_yscale("log")
        if unobserved:
            _draw_unobserved(ax, table, unobserved, len(names))

    _set_ticks(ax, has_whole_times=bool((table["time"] % 1 == 0).all()))
    label(ax, fit.attrs["time"], upwards, f"{fit.attrs['model']}: {fit.attrs['loss']} loss {fit.loss:.6g}")
    _draw_legend(ax, names, unobserved, fit.experiments)


def _draw_data(ax: Axes, table: xr.Dataset, values: xr.DataArray) -> None:
    """`values` lie along the experiments, the rows and the quantities."""
    size = float(np.clip(60 / np.sqrt(table.sizes["row"]), 2, 6))
    for number, (times, rows) in enumerate(zip(table["time"].values, values.values, strict=True)):
        marker = _MARKERS[number % len(_MARKERS)]
        for index, column in enumerate(rows.T):
            ax.plot(times, column, marker, color=colour(index), markersize=size, mec="black", mew=size / 12, zorder=3)


def _draw_fitted_curves(ax: Axes, fit: Fit) -> None:
    width = 1 if model_options(fit.attrs)["kind"] == "map" else 1.6
    for times, rows in zip(fit.table["curve_time"].values, fit.table["curve"].values, strict=True):
        for index, column in enumerate(rows.T):
            ax.plot(times, column, color=colour(index), lw=width)


def _draw_unobserved(ax: Axes, table: xr.Dataset, names: list[str], first_colour: int) -> None:
    """States of another size than the data get an axis of their own, so that they do not flatten them."""
    values = table["trajectory"].sel(variable=names)
    low, high = ax.get_ylim()
    scale = ax.get_yscale()
    if scale == "log":
        fits = values.min() >= low / _SHARED_AXIS_RATIO and values.max() <= high * _SHARED_AXIS_RATIO
    else:
        fits = values.min() >= low - (high - low) and values.max() <= high + (high - low)
    if not fits:
        ax = cast(Axes, ax.twinx())
        ax.set_yscale(scale if values.min() > 0 else "linear")
        ax.set_ylabel(f"{', '.join(names[:_MOST_NAMES_ON_AN_AXIS])} (dashed)", parse_math=False)
    for index, name in enumerate(names, first_colour):
        ax.plot(table["curve_time"].T, values.sel(variable=name).T, "--", color=colour(index), lw=1)


def _set_ticks(ax: Axes, *, has_whole_times: bool) -> None:
    low, high = ax.get_ylim()
    if ax.get_yscale() == "log" and high < min(_PLAIN_TICKS_RATIO * low, _PLAIN_TICKS_LIMIT):
        ax.yaxis.set(major_locator=LogLocator(subs=(1, 2, 5)), major_formatter="{x:g}", minor_formatter=NullFormatter())
    ax.xaxis.set_major_locator(MaxNLocator(steps=[1, 2, 5, 10], integer=has_whole_times))
    ax.ticklabel_format(axis="x", useOffset=False)


def _draw_legend(ax: Axes, observed: list[str], unobserved: list[str], experiments: Sequence[str]) -> None:
    texts = list(observed)
    handles = [Line2D([], [], color=colour(index), marker="o") for index in range(len(observed))]
    for index, name in enumerate(unobserved, len(observed)):
        texts.append(f"{name}, not observed")
        handles.append(Line2D([], [], color=colour(index), ls="--"))
    if 1 < len(experiments) <= len(_MARKERS):
        texts += experiments
        handles += [Line2D([], [], color="grey", marker=marker, ls="") for marker in _MARKERS[: len(experiments)]]
    legend(ax, handles, texts)
