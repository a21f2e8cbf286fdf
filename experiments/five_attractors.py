"""A search for five or more attractors in Söderbacka's system

The (a1, a2) plane is scanned at his λ = (0.3, 0.2) and m = 1, and then the surroundings of its richest cell. Only
cycles in which both predators persist are counted, each verified by its multipliers.
"""

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes

import dynsim as ds
from experiments.report import Report, expecting_trouble

MODEL, MINIMA = ds.models.soderbacka, ds.Section.minima("s")


def run(report: Report) -> None:
    size = report.size(160, 4)
    axes = {"a1": np.geomspace(0.3, 4, size), "a2": np.geomspace(0.002, 0.04, size)}
    with report.figure("search", 2) as (whole, part):
        best = _search(report, "Whole plane", axes, 32, whole)
        closer = {name: value * np.linspace(0.95, 1.05, size // 2 + 1) for name, value in best.items()}
        best = _search(report, "Round its richest cell", closer, 96, part)

    model, size = MODEL.with_params(**best), report.size(512, 48)
    cells = ds.grid({"v": np.linspace(-14, 0, size), "u": np.linspace(-6, -1.3, size)}, MODEL.plane.chart)
    basins = ds.basins(model, cells)
    report.found("Parameters a1, a2", list(best.values()))
    for attractor, share in zip(basins.attractors, basins.fractions, strict=True):
        if attractor.kind == "cycle":
            orbit = ds.periodic_orbit(model, attractor.points[0], period=attractor.period)
            report.found(f"Multipliers of the cycle of period {orbit.period:.5f}, share {share:.1%}", orbit.multipliers)
        else:
            report.found(
                f"Exponents of a set that is {attractor.kind}, share {share:.1%}", attractor.exponents.round(4)
            )
    with report.figure("basins") as ax:
        ds.plot(basins, ax).set_title(f"a1 = {best['a1']:g}, a2 = {best['a2']:g}")


def _search(report: Report, title: str, axes: dict[str, np.ndarray], starts: int, ax: Axes) -> dict[str, float]:
    """The parameters with the most cycles. Among equals, the one whose rarest cycle draws the most starts."""
    axes = {name: np.array([float(f"{value:.4g}") for value in values]) for name, values in axes.items()}
    with expecting_trouble():
        scan = ds.scan(MODEL, ds.grid(axes), section=MINIMA, starts=starts)
    counts, rarest = _distinct_cycles(scan)
    report.found(f"{title}: cells with 0, 1, 2, ... cycles", np.bincount(counts.ravel()))
    report.found("Share of its starts that stayed undecided", (scan.kind == "undecided").mean().round(4))
    cells = ax.pcolormesh(*axes.values(), counts.T, cmap=colormaps["magma_r"].resampled(7), vmin=-0.5, vmax=6.5)
    ax.figure.colorbar(cells, label="stable cycles")
    ax.set(xlabel="a1", ylabel="a2", title=title)
    cell = np.unravel_index(np.argmax(counts + rarest / (starts + 1)), counts.shape)
    return {name: float(values[index]) for (name, values), index in zip(axes.items(), cell, strict=True)}


def _distinct_cycles(scan: xr.Dataset) -> tuple[np.ndarray, np.ndarray]:
    """In each cell, the number of different periods, and the fewest starts that any has."""
    periods = scan.period.where((scan.kind == "cycle") & scan.persists.all("species")).values
    counts, rarest = np.zeros((2, *periods.shape[:2]), int)
    for cell in np.ndindex(counts.shape):
        own = np.sort(periods[cell][np.isfinite(periods[cell])])
        firsts = np.flatnonzero(np.diff(own, prepend=0) > 1e-4 * own)
        counts[cell], rarest[cell] = len(firsts), np.diff(firsts, append=len(own)).min(initial=len(own))
    return counts, rarest
