"""A fit against its data."""

from typing import cast

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter

from dynsim.fitting.result import Fit
from dynsim.plotting.style import colour, label, legend
from dynsim.runs.provenance import model_options

_MARKERS, _MOST_NAMED = "os^Dv<>p", 8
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
    names = fit.table["quantity"].values.tolist()
    in_logs = fit.attrs["loss"] == "log"
    is_map = model_options(fit.attrs)["kind"] == "map"
    hidden = [] if residuals else [name for name in table["variable"].values.tolist() if name not in names]
    formula, residual = _RESIDUALS.get(str(fit.attrs["loss"]), _RESIDUALS["squares"])
    size = float(np.clip(60 / np.sqrt(table.sizes["row"]), 2, 6))
    for number in range(table.sizes["experiment"]):
        own = table.isel(experiment=number)
        marker = _MARKERS[number % len(_MARKERS)]
        for index in range(len(names)):
            observed = own["observed"].values[:, index]
            fitted = own["fitted"].values[:, index]
            shown = residual(observed, fitted) if residuals else observed
            ax.plot(
                own["time"], shown, marker, color=colour(index), markersize=size, mec="black", mew=size / 12, zorder=3
            )
            if not residuals:
                ax.plot(own["curve_time"], own["curve"][:, index], color=colour(index), lw=1 if is_map else 1.6)
    if in_logs and not residuals:
        ax.set_yscale("log")
    if hidden:
        _draw_hidden(ax, table, hidden, len(names))
    if ax.get_yscale() == "log" and ax.get_ylim()[1] < min(1e3 * ax.get_ylim()[0], 1e6):
        ax.yaxis.set(major_locator=LogLocator(subs=(1, 2, 5)), major_formatter="{x:g}", minor_formatter=NullFormatter())
    ax.xaxis.set_major_locator(MaxNLocator(steps=[1, 2, 5, 10], integer=bool((table["time"] % 1 == 0).all())))
    ax.ticklabel_format(axis="x", useOffset=False)
    if residuals:
        ax.axhline(0, color="black", lw=0.8)
    up = formula if residuals else ", ".join(names[:4])
    label(ax, fit.attrs["time"], up, f"{fit.attrs['model']}: {fit.attrs['loss']} loss {fit.loss:.6g}")
    entries = [(name, Line2D([], [], color=colour(i), marker="o")) for i, name in enumerate(names)]
    entries += [
        (f"{name}, not observed", Line2D([], [], color=colour(i), ls="--")) for i, name in enumerate(hidden, len(names))
    ]
    if 1 < len(fit.experiments) <= _MOST_NAMED:
        entries += [
            (name, Line2D([], [], color="grey", marker=m, ls=""))
            for name, m in zip(fit.experiments, _MARKERS, strict=False)
        ]
    legend(ax, [handle for _, handle in entries], [text for text, _ in entries])


def _draw_hidden(ax: Axes, table: xr.Dataset, names: list[str], first_colour: int) -> None:
    """States of another size than the data get an axis of their own, so that they do not flatten them."""
    values = table["trajectory"].sel(variable=names)
    (low, high) = ax.get_ylim()
    widest = (low / 10, high * 10) if ax.get_yscale() == "log" else (2 * low - high, 2 * high - low)
    if values.min() < widest[0] or values.max() > widest[1]:
        scale = ax.get_yscale()
        ax = cast(Axes, ax.twinx())
        ax.set_yscale(scale if values.min() > 0 else "linear")
        ax.set_ylabel(f"{', '.join(names[:4])} (dashed)", parse_math=False)
    for index, name in enumerate(names, first_colour):
        ax.plot(table["curve_time"].T, values.sel(variable=name).T, "--", color=colour(index), lw=1)
