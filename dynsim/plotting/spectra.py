"""Multipliers against the unit circle, and eigenvalues against the imaginary axis."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from dynsim.io.layout import Finding
from dynsim.multistability.attractor import APERIODIC, Attractor
from dynsim.plotting.orbits import caption, colour_of, draw_orbits
from dynsim.plotting.style import MOST_LEGEND_ENTRIES, colour, label, legend
from dynsim.runs.provenance import model_options
from dynsim.stability.equilibria.equilibrium import Equilibrium

_FARTHEST = 8.0
"""A multiplier beyond this modulus is drawn at it, with its value written beside it."""
_FEW_VALUES = 100
"""Fewer values than this get large markers and, if they are far out, a note."""
_NOTE_ROWS = 6
"""The notes of different spectra take this many heights in turn, so that they do not cover each other."""


class _DrawnSpectrum(NamedTuple):
    values: np.ndarray
    are_multipliers: bool
    """Or else eigenvalues of a flow."""
    shade: str
    caption: str = ""

    @classmethod
    def of(cls, item: Finding, index: int) -> "_DrawnSpectrum":
        """A torus or chaos has the values that its exponents amount to."""
        are_multipliers = item.period is not None or _has_multipliers(item.attrs)
        if isinstance(item, Attractor) and item.kind in APERIODIC:
            values = np.exp(item.exponents) if are_multipliers else item.exponents
        elif isinstance(item, Equilibrium) or (isinstance(item, Attractor) and not are_multipliers):
            values = np.asarray(item.eigenvalues)
        else:
            values = np.asarray(item.multipliers)
        return cls(values=values, are_multipliers=are_multipliers, shade=colour_of(item, index), caption=caption(item))

    def as_multipliers(self) -> "_DrawnSpectrum":
        """Beside cycles, an equilibrium of a flow shows the multipliers of one unit of time."""
        if self.are_multipliers:
            return self
        return self._replace(
            values=np.exp(self.values), are_multipliers=True, caption=f"{self.caption}, per unit of time"
        )


def _has_multipliers(attributes: dict) -> bool:
    """Whether the model is a map or is forced, so that even its equilibria have multipliers."""
    options = model_options(attributes)
    return options["kind"] == "map" or options["period"] is not None


def draw_spectra(ax: Axes, found: Sequence[Finding]) -> None:
    if not found:
        draw_orbits(ax, found)
        return
    spectra = [_DrawnSpectrum.of(item, index) for index, item in enumerate(found)]
    if any(spectrum.are_multipliers for spectrum in spectra):
        spectra = [spectrum.as_multipliers() for spectrum in spectra]
    handles = _draw(ax, spectra, str(found[0].attrs["model"]))
    texts = [spectrum.caption for spectrum in spectra]
    if len(texts) > 1:
        texts = [f"{index}: {text}" for index, text in enumerate(texts)]
    legend(ax, handles[:MOST_LEGEND_ENTRIES], texts[:MOST_LEGEND_ENTRIES])


def draw_dataset_spectra(ax: Axes, result: xr.Dataset) -> None:
    spectrum = _DrawnSpectrum(
        values=result["multipliers" if "multipliers" in result else "eigenvalues"].values.ravel(),
        are_multipliers="multipliers" in result or _has_multipliers(result.attrs),
        shade=colour(0),
    )
    _draw(ax, [spectrum], str(result.attrs["model"]))


def _draw(ax: Axes, spectra: list[_DrawnSpectrum], model: str) -> list[Line2D]:
    """The boundary of stability in black, and the spectra, which are all of one sort."""
    ax.axhline(0, color="#B0B0B0", linewidth=0.8)
    if spectra[0].are_multipliers:
        ax.axvline(0, color="#B0B0B0", linewidth=0.8)
        circle = np.exp(2j * np.pi * np.linspace(0, 1, 361))
        ax.plot(circle.real, circle.imag, color="black", linewidth=1.2)
        ax.set_aspect("equal", adjustable="datalim")
        title = f"Multipliers of {model}"
    else:
        ax.axvline(0, color="black", linewidth=1.2)
        title = f"Eigenvalues of {model}"
    label(ax, "real part", "imaginary part", title)
    return [_draw_values(ax, spectrum, index % _NOTE_ROWS) for index, spectrum in enumerate(spectra)]


def _draw_values(ax: Axes, spectrum: _DrawnSpectrum, note_row: int) -> Line2D:
    values = spectrum.values
    is_far = spectrum.are_multipliers & (np.abs(values) > _FARTHEST)
    shown = np.where(is_far, _FARTHEST * np.exp(1j * np.angle(values)), values)
    if len(values) >= _FEW_VALUES:
        (dots,) = ax.plot(shown.real, shown.imag, "o", color=spectrum.shade, mew=0, ms=3, rasterized=True)
        return dots
    (dots,) = ax.plot(shown.real, shown.imag, "o", color=spectrum.shade, mec="black", ms=8)
    offset = (0, 9 + 11 * note_row)
    for value, place in zip(values[is_far], shown[is_far], strict=True):
        note = f"modulus {abs(value):.3g}"
        ax.annotate(note, (place.real, place.imag), offset, textcoords="offset points", ha="center")
    return dots
