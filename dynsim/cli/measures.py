"""A basin map's measures, in words and for JSON."""

import functools
from collections.abc import Callable

import numpy as np
import xarray as xr

from dynsim.cli.wording import in_shell_words
from dynsim.core.errors import DynsimError
from dynsim.core.status import Status
from dynsim.multistability.basins.basin_map import Basins, percentage

Measured = tuple[str, object]
"""A sentence, and the figures for JSON."""


def measured(result: Basins, wada: Callable[[], xr.Dataset]) -> tuple[list[str], dict[str, object]]:
    """A measure that does not apply to this map is `None`, and its line says why."""
    ranges = [
        f"{index}: {percentage(low)} to {percentage(high)}" for index, (low, high) in enumerate(result.intervals())
    ]
    lines = [f"Shares with 95% confidence: {'; '.join(ranges)}"] if ranges else []
    lines.append(f"A basin that was missed has a share of at most {100 * result.largest_missed():.2g}%.")
    figures: dict[str, object] = {"confidence": 0.95, "largest_missed": result.largest_missed()}
    measures: dict[str, Callable[[Basins], Measured]] = {
        "entropy": _entropy,
        "uncertainty": _uncertainty,
        "wada": functools.partial(_wada, test=wada),
    }
    for name, measure in measures.items():
        try:
            text, figures[name] = measure(result)
        except DynsimError as error:
            text = f"No {name} measure: {in_shell_words(error.message)}"
            figures[name] = None
        lines.append(text)
    return lines, figures


def _entropy(result: Basins) -> Measured:
    entropy = result.entropy()
    boundary = "no boundary" if np.isnan(entropy.boundary) else f"boundary entropy {entropy.boundary:.3f}"
    fractal = ", which is above ln 2, so the boundary is fractal" if entropy.boundary > np.log(2) else ""
    return f"In boxes of 5 cells a side: basin entropy {entropy.basin:.3f}, {boundary}{fractal}.", entropy._asdict()


def _uncertainty(result: Basins) -> Measured:
    uncertainty = result.uncertainty()
    exponent, error = uncertainty
    if np.isnan(exponent):
        return "No uncertainty exponent: the map has no boundary.", None
    return f"Uncertainty exponent {exponent:.3f} ± {error:.3f} (1 for a smooth boundary).", uncertainty._asdict()


def _wada(result: Basins, test: Callable[[], xr.Dataset]) -> Measured:
    has_escapes = bool((result.status == Status.DIVERGED).any())
    if np.count_nonzero(result.fractions) + has_escapes < 3:
        return "No Wada test: it takes three basins.", None
    found = test()
    figures = {name: found[name].item() for name in ("is_wada", "share", "basins")}
    meeting = f"all {figures['basins']} basins meet at {figures['share']:.1%} of {found.sizes['point']} boundary points"
    return f"{'Wada' if figures['is_wada'] else 'Not Wada'}: {meeting}.", figures
