"""Stability and Lyapunov exponents across an ensemble's members."""

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LinearSegmentedColormap, Normalize, TwoSlopeNorm, to_rgba, to_rgba_array

from dynsim.core.status import Status
from dynsim.plotting.cells import draw_colours, member_axes, middle_slice
from dynsim.plotting.style import STATUS_SHADES, as_bytes, colour, colour_legend, label, legend, marker_for
from dynsim.runs.provenance import model_options

_VERDICT_SHADES = {"stable": "#56B4E9", "neutral": "#F2E8B8", "unstable": "#D55E00"}
_EXPONENTS = LinearSegmentedColormap.from_list(
    "exponents", ["#053061", "#56B4E9", _VERDICT_SHADES["neutral"], "#E8803A", "#67001F"]
)
_NOISE_MARGIN = 2
"""An exponent within this many of its errors of 0 is drawn as 0, lest the scale stretch noise into chaos."""
_LEAST_SIDE = 0.01
"""Each side of the colour scale spans at least this share of the other, as it needs values on both sides of 0."""
_STABLE, _NEUTRAL, _UNSTABLE = range(3)
_UNSTABLE_SCALE = LinearSegmentedColormap.from_list("unstable", colormaps["Oranges"](np.linspace(0.4, 1, 32)))
"""Without the palest oranges, which would pass for neutral."""


def draw_exponents(ax: Axes, result: xr.Dataset) -> None:
    """Bars for one member, curves along one axis, and a map of the largest exponent over two."""
    if "exponent" not in result.dims:
        result = result.assign({name: result[name].expand_dims("exponent", -1) for name in ("exponents", "error")})
    title = f"Lyapunov exponents of {result.attrs['model']}"
    names = member_axes(result["status"])
    if not names:
        _draw_bars(ax, result, title)
    elif len(names) == 1:
        _draw_curves(ax, result["exponents"], result["status"], names[0], "exponent", title)
    else:
        _draw_largest_exponent(ax, result, names, title)


def _draw_bars(ax: Axes, result: xr.Dataset, title: str) -> None:
    count = result.sizes["exponent"]
    numbers = np.arange(count) + 1
    values = result["exponents"].values.ravel()[:count]
    errors = result["error"].values.ravel()[:count]
    ax.bar(numbers, np.where(np.isinf(values), np.nan, values), yerr=np.nan_to_num(errors, posinf=0), color=colour(0))
    ax.set_xticks(numbers)
    ax.axhline(0, color="black", linewidth=0.8)
    status = Status(result["status"].values.ravel()[0])
    if status != Status.OK:
        title += f" (none: {status.name.lower()})"
    label(ax, "number", "exponent", title)


def _draw_largest_exponent(ax: Axes, result: xr.Dataset, names: list[str], title: str) -> None:
    values, note = middle_slice(result["exponents"].isel(exponent=0))
    errors, _ = middle_slice(result["error"].isel(exponent=0))
    status, _ = middle_slice(result["status"])
    shown = np.where(np.abs(values.values) <= _NOISE_MARGIN * errors.values, 0, values.values)

    finite = shown[np.isfinite(shown)]
    least = _LEAST_SIDE * float(np.abs(finite).max(initial=0)) or 1.0
    low = finite.min(initial=-least)
    high = finite.max(initial=least)
    scale = ScalarMappable(TwoSlopeNorm(0, low, high), _EXPONENTS)
    _draw_map(ax, status, scale.to_rgba(np.nan_to_num(shown, neginf=low).ravel()), names, {})
    ax.figure.colorbar(scale, ax=ax, label="largest exponent", ticks=[low, low / 2, 0, high / 2, high], format="%.2g")
    label(ax, names[0], names[1], title + note)


def draw_stability(ax: Axes, result: xr.Dataset) -> None:
    """Verdicts over two axes, with instability shaded by its strength. Along one axis, the growth of each mode."""
    growth, quantity = _growth(result)
    title = f"Stability of {result.attrs['model']}"
    names = member_axes(result["status"])
    if len(names) < 2:
        _draw_curves(ax, growth, result["status"], names[0] if names else "member", quantity, title)
        return

    status, note = middle_slice(result["status"])
    stable, _ = middle_slice(result["stable"])
    unstable, _ = middle_slice(result["unstable"])
    verdicts = np.select([stable.values, unstable.values], [_STABLE, _UNSTABLE], _NEUTRAL).ravel()
    shades = to_rgba_array(list(_VERDICT_SHADES.values()))[verdicts]
    if unstable.any():
        fastest, _ = middle_slice(growth[..., 0])
        strength = fastest.values.ravel()[verdicts == _UNSTABLE]
        scale = ScalarMappable(Normalize(0, strength.max()), _UNSTABLE_SCALE)
        shades[verdicts == _UNSTABLE] = scale.to_rgba(strength)
        ax.figure.colorbar(scale, ax=ax, label=f"largest {quantity}")

    present = verdicts[status.values.ravel() == Status.OK]
    entries = {name: shade for verdict, (name, shade) in enumerate(_VERDICT_SHADES.items()) if verdict in present}
    _draw_map(ax, status, shades, names, entries)
    label(ax, names[0], names[1], title + note)


def _growth(result: xr.Dataset) -> tuple[xr.DataArray, str]:
    """For each mode, a number that is positive if it grows; and that number's name."""
    if "log_multipliers" in result:
        return result["log_multipliers"].real, "ln |multiplier|"
    if model_options(result.attrs)["kind"] == "map":
        return abs(result["eigenvalues"]) - 1, "|eigenvalue| − 1"
    return result["eigenvalues"].real, "real part of the eigenvalue"


def _draw_curves(ax: Axes, values: xr.DataArray, status: xr.DataArray, along: str, quantity: str, title: str) -> None:
    """A curve for each entry of the last dimension, and a square at the foot for each member that has no result."""
    x = values[along].values
    order = np.argsort(x)
    rows = values.values.reshape(len(x), -1)
    ax.axhline(0, color="black", linewidth=0.8)
    for index, column in enumerate(rows[order].T):
        ax.plot(x[order], column, color=colour(index), marker=marker_for(len(x)), linewidth=1.2)

    squares = {}
    for kind, shade in STATUS_SHADES.items():
        troubled = x[status.values.ravel() == kind]
        if troubled.size:
            foot = np.full(len(troubled), 0.015)
            (squares[kind.name.lower()],) = ax.plot(
                troubled, foot, "s", mfc=shade, mec="black", mew=0.3, ms=4, transform=ax.get_xaxis_transform()
            )
    legend(ax, list(squares.values()), list(squares))
    label(ax, along, quantity, title)


def _draw_map(ax: Axes, status: xr.DataArray, shades: np.ndarray, names: list[str], entries: dict[str, str]) -> None:
    """A colour for each member, or its status's shade, with a legend."""
    for kind, shade in STATUS_SHADES.items():
        troubled = status.values.ravel() == kind
        if troubled.any():
            shades[troubled] = to_rgba(shade)
            entries = entries | {kind.name.lower(): shade}
    draw_colours(ax, status, as_bytes(shades).reshape(*status.shape, 4), names)
    colour_legend(ax, list(entries.values()), list(entries))
