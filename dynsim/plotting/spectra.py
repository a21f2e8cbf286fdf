"""Multipliers against the unit circle, and eigenvalues against the imaginary axis."""

from collections.abc import Sequence

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from dynsim.io.layout import Finding
from dynsim.multistability.attractor import APERIODIC, Attractor
from dynsim.plotting.orbits import caption, colour_of, draw_orbits
from dynsim.plotting.style import MOST_LEGEND_ENTRIES, colour, label, legend
from dynsim.runs.provenance import model_options
from dynsim.stability.equilibria.equilibrium import Equilibrium

_FARTHEST = 8.0
"""A multiplier beyond this modulus is drawn at it, with its value written beside it."""


def _are_multipliers(attributes: dict) -> bool:
    options = model_options(attributes)
    return options["kind"] == "map" or options["period"] is not None


def _spectrum(item: Finding) -> tuple[np.ndarray, bool]:
    """The values, and whether they are multipliers. A torus or chaos has those of its exponents."""
    circular = item.period is not None or _are_multipliers(item.attrs)
    if isinstance(item, Attractor) and item.kind in APERIODIC:
        return np.exp(item.exponents) if circular else item.exponents, circular
    return np.asarray(item.eigenvalues if isinstance(item, Equilibrium) or not circular else item.multipliers), circular  # type: ignore[union-attr]


def draw_spectra(ax: Axes, found: Sequence[Finding]) -> None:
    if not found:
        draw_orbits(ax, found)
        return
    spectra, circular = map(list, zip(*map(_spectrum, found), strict=True))
    # Beside cycles, an equilibrium of a flow shows the multipliers of one unit of time.
    mixed = any(circular) and not all(circular)
    spectra = [np.exp(v) if mixed and not on_circle else v for v, on_circle in zip(spectra, circular, strict=True)]
    texts = [caption(item) + ", per unit of time" * (mixed and not c) for item, c in zip(found, circular, strict=True)]
    texts = [f"{index}: {text}" for index, text in enumerate(texts)] if len(texts) > 1 else texts
    _draw(
        ax,
        spectra,
        texts,
        [colour_of(item, index) for index, item in enumerate(found)],
        str(found[0].attrs["model"]),
        circle=any(circular),
    )


def draw_dataset_spectra(ax: Axes, result: xr.Dataset) -> None:
    values = result["multipliers" if "multipliers" in result else "eigenvalues"].values.ravel()
    circle = "multipliers" in result or _are_multipliers(result.attrs)
    _draw(ax, [values], [], [colour(0)], str(result.attrs["model"]), circle=circle)


def _draw(
    ax: Axes, spectra: list[np.ndarray], texts: list[str], shades: list[str], model: str, *, circle: bool
) -> None:
    ax.axhline(0, color="#B0B0B0", linewidth=0.8)
    ax.axvline(0, color="#B0B0B0" if circle else "black", linewidth=0.8 if circle else 1.2)
    if circle:
        turn = np.exp(2j * np.pi * np.linspace(0, 1, 361))
        ax.plot(turn.real, turn.imag, color="black", linewidth=1.2)
        ax.set_aspect("equal", adjustable="datalim")
    handles = []
    for index, values in enumerate(spectra):
        far = circle & (np.abs(values) > _FARTHEST)
        few = len(values) < 100
        shown = np.where(far, _FARTHEST * np.exp(1j * np.angle(values)), values)
        style = {"mec": "black", "ms": 8} if few else {"mew": 0, "ms": 3, "rasterized": True}
        handles.append(ax.plot(shown.real, shown.imag, "o", color=shades[index], **style)[0])
        for value, place in zip(values[far & few], shown[far & few], strict=True):
            offset = (0, 9 + 11 * (index % 6))
            ax.annotate(
                f"modulus {abs(value):.3g}", (place.real, place.imag), offset, textcoords="offset points", ha="center"
            )
    label(ax, "real part", "imaginary part", f"{'Multipliers' if circle else 'Eigenvalues'} of {model}")
    legend(ax, handles[: len(texts)][:MOST_LEGEND_ENTRIES], texts[:MOST_LEGEND_ENTRIES])
