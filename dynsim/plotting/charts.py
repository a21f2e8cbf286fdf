"""Stability and Lyapunov exponents across an ensemble's members."""

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize, TwoSlopeNorm, to_rgba
from matplotlib.patches import Patch

from dynsim.core.status import Status
from dynsim.plotting.cells import draw_colours, member_axes, middle_slice
from dynsim.plotting.style import STATUS_SHADES, colour, label, legend, model_options

_VERDICT_SHADES = {"stable": "#56B4E9", "neutral": "#F4F1DE", "unstable": "#D55E00"}


def draw_exponents(ax: Axes, result: xr.Dataset) -> None:
    exponents, errors = (
        result[name] if "exponent" in result.dims else result[name].expand_dims("exponent", -1)
        for name in ("exponents", "error")
    )
    title, names = f"Lyapunov exponents of {result.attrs['model']}", member_axes(result["status"])
    if not names:
        numbers, values = (
            np.arange(exponents.sizes["exponent"]),
            exponents.values.reshape(-1, exponents.sizes["exponent"])[0],
        )
        ax.bar(
            numbers + 1,
            np.where(np.isinf(values), np.nan, values),
            yerr=np.nan_to_num(errors.values.ravel()[numbers], posinf=0),
            color=colour(0),
        )
        ax.set_xticks(numbers + 1)
        ax.axhline(0, color="black", linewidth=0.8)
        label(ax, "number", "exponent", title)
    elif len(names) == 1:
        _draw_curves(ax, exponents, names[0], "exponent", title)
    else:
        (values, note), (status, _) = middle_slice(exponents.isel(exponent=0)), middle_slice(result["status"])
        finite = values.values[np.isfinite(values.values)]
        scale = ScalarMappable(TwoSlopeNorm(0, finite.min(initial=-1e-3), finite.max(initial=1e-3)), "RdBu_r")
        shades = scale.to_rgba(np.nan_to_num(values.values, neginf=finite.min(initial=-1e-3)).ravel())
        _draw_map(ax, status, shades, names, {})
        ax.figure.colorbar(scale, ax=ax, label="largest exponent")
        label(ax, names[0], names[1], title + note)


def draw_stability(ax: Axes, result: xr.Dataset) -> None:
    """Verdicts over two axes, with instability shaded by its strength. Along one axis, the growth of each mode."""
    if "log_multipliers" in result:
        growth, quantity = result["log_multipliers"].real, "ln |multiplier|"
    elif model_options(result.attrs)["kind"] == "map":
        growth, quantity = abs(result["eigenvalues"]) - 1, "|eigenvalue| − 1"
    else:
        growth, quantity = result["eigenvalues"].real, "real part of the eigenvalue"
    title, names = f"Stability of {result.attrs['model']}", member_axes(result["status"])
    if len(names) < 2:
        _draw_curves(ax, growth, [*names, "member"][0], quantity, title)
        return
    (status, note), (stable, _), (unstable, _) = (
        middle_slice(result[name]) for name in ("status", "stable", "unstable")
    )
    verdicts = np.where(stable, 0, np.where(unstable, 2, 1)).ravel()
    shades = np.array(list(map(to_rgba, _VERDICT_SHADES.values())))[verdicts]
    if unstable.any():
        strength = middle_slice(growth[..., 0])[0].values.ravel()[verdicts == 2]
        oranges = colormaps["Oranges"].from_list("unstable", colormaps["Oranges"](np.linspace(0.4, 1, 32)))  # type: ignore[attr-defined]
        scale = ScalarMappable(Normalize(0, strength.max()), oranges)
        shades[verdicts == 2] = scale.to_rgba(strength)
        ax.figure.colorbar(scale, ax=ax, label=f"largest {quantity}")
    present = verdicts[status.values.ravel() == Status.OK]
    _draw_map(ax, status, shades, names, {k: v for i, (k, v) in enumerate(_VERDICT_SHADES.items()) if i in present})
    label(ax, names[0], names[1], title + note)


def _draw_curves(ax: Axes, values: xr.DataArray, along: str, quantity: str, title: str) -> None:
    x = values[along].values
    order, rows = np.argsort(x), values.values.reshape(len(x), -1)
    ax.axhline(0, color="black", linewidth=0.8)
    for index, column in enumerate(rows[order].T):
        ax.plot(x[order], column, color=colour(index), marker="." if len(x) < 30 else "", linewidth=1.2)
    label(ax, along, quantity, title)


def _draw_map(ax: Axes, status: xr.DataArray, shades: np.ndarray, names: list[str], entries: dict[str, str]) -> None:
    """A colour for each member, or its status's shade, with a legend."""
    for kind, shade in STATUS_SHADES.items():
        if (troubled := status.values.ravel() == kind).any():
            shades[troubled], entries = to_rgba(shade), entries | {kind.name.lower(): shade}
    draw_colours(ax, status, (255 * shades).round().astype(np.uint8).reshape(*status.shape, 4), names)
    legend(ax, [Patch(facecolor=shade, edgecolor="black", linewidth=0.5) for shade in entries.values()], list(entries))
