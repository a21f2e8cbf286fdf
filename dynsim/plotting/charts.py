"""Stability and Lyapunov exponents across an ensemble's members."""

import functools

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LinearSegmentedColormap, Normalize, TwoSlopeNorm, to_rgba

from dynsim.core.status import Status
from dynsim.plotting.cells import draw_colours, member_axes, middle_slice
from dynsim.plotting.style import STATUS_SHADES, colour, colour_legend, label, legend
from dynsim.runs.provenance import model_options

_VERDICT_SHADES = {"stable": "#56B4E9", "neutral": "#F2E8B8", "unstable": "#D55E00"}
_EXPONENTS = LinearSegmentedColormap.from_list(
    "exponents", ["#053061", "#56B4E9", _VERDICT_SHADES["neutral"], "#E8803A", "#67001F"]
)


def draw_exponents(ax: Axes, result: xr.Dataset) -> None:
    exponents, errors = (
        result[name] if "exponent" in result.dims else result[name].expand_dims("exponent", -1)
        for name in ("exponents", "error")
    )
    title = f"Lyapunov exponents of {result.attrs['model']}"
    names = member_axes(result["status"])
    if not names:
        numbers = np.arange(exponents.sizes["exponent"])
        values = exponents.values.reshape(-1, exponents.sizes["exponent"])[0]
        ax.bar(
            numbers + 1,
            np.where(np.isinf(values), np.nan, values),
            yerr=np.nan_to_num(errors.values.ravel()[numbers], posinf=0),
            color=colour(0),
        )
        ax.set_xticks(numbers + 1)
        ax.axhline(0, color="black", linewidth=0.8)
        ending = Status(result["status"].values.ravel()[0])
        label(ax, "number", "exponent", title + f" (none: {ending.name.lower()})" * (ending != Status.OK))
    elif len(names) == 1:
        _draw_curves(ax, exponents, result["status"], names[0], "exponent", title)
    else:
        (values, note) = middle_slice(exponents.isel(exponent=0))
        (status, _) = middle_slice(result["status"])
        # An exponent within its error of 0 is drawn as 0, lest the scale stretch noise into chaos.
        doubts = 2 * middle_slice(errors.isel(exponent=0))[0].values
        shown = np.where(np.abs(values.values) <= doubts, 0, values.values)
        finite = shown[np.isfinite(shown)]
        least = float(np.abs(finite).max(initial=0)) / 100 or 1.0
        low = finite.min(initial=-least)
        high = finite.max(initial=least)
        scale = ScalarMappable(TwoSlopeNorm(0, low, high), _EXPONENTS)
        _draw_map(ax, status, scale.to_rgba(np.nan_to_num(shown, neginf=low).ravel()), names, {})
        ax.figure.colorbar(
            scale, ax=ax, label="largest exponent", ticks=[low, low / 2, 0, high / 2, high], format="%.2g"
        )
        label(ax, names[0], names[1], title + note)


def draw_stability(ax: Axes, result: xr.Dataset) -> None:
    """Verdicts over two axes, with instability shaded by its strength. Along one axis, the growth of each mode."""
    if "log_multipliers" in result:
        growth = result["log_multipliers"].real
        quantity = "ln |multiplier|"
    elif model_options(result.attrs)["kind"] == "map":
        growth = abs(result["eigenvalues"]) - 1
        quantity = "|eigenvalue| − 1"
    else:
        growth = result["eigenvalues"].real
        quantity = "real part of the eigenvalue"
    title = f"Stability of {result.attrs['model']}"
    names = member_axes(result["status"])
    if len(names) < 2:
        _draw_curves(ax, growth, result["status"], [*names, "member"][0], quantity, title)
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


def _draw_curves(ax: Axes, values: xr.DataArray, status: xr.DataArray, along: str, quantity: str, title: str) -> None:
    x = values[along].values
    order = np.argsort(x)
    rows = values.values.reshape(len(x), -1)
    ax.axhline(0, color="black", linewidth=0.8)
    for index, column in enumerate(rows[order].T):
        ax.plot(x[order], column, color=colour(index), marker="." if len(x) < 30 else "", linewidth=1.2)
    troubled = {kind: x[status.values.ravel() == kind] for kind in STATUS_SHADES if (status == kind).any()}
    foot = functools.partial(ax.plot, marker="s", ls="", mec="black", mew=0.3, ms=4, transform=ax.get_xaxis_transform())
    ticks = [foot(at, np.full(len(at), 0.015), mfc=STATUS_SHADES[kind])[0] for kind, at in troubled.items()]
    legend(ax, ticks, [kind.name.lower() for kind in troubled])
    label(ax, along, quantity, title)


def _draw_map(ax: Axes, status: xr.DataArray, shades: np.ndarray, names: list[str], entries: dict[str, str]) -> None:
    """A colour for each member, or its status's shade, with a legend."""
    for kind, shade in STATUS_SHADES.items():
        if (troubled := status.values.ravel() == kind).any():
            shades[troubled] = to_rgba(shade)
            entries = entries | {kind.name.lower(): shade}
    draw_colours(ax, status, (255 * shades).round().astype(np.uint8).reshape(*status.shape, 4), names)
    colour_legend(ax, list(entries.values()), list(entries))
