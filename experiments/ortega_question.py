"""Ortega's question: does a unique, stable coexistence state attract everything?

Numerically it need not. With weak self-limitation, stable orbits of several seasons exist where his criterion holds.
This is numerical evidence, not a proof.
"""

import jax.numpy as jnp
import numpy as np
import xarray as xr
from jax import Array
from matplotlib.axes import Axes

import dynsim as ds
from dynsim import models
from experiments.report import Report, expecting_trouble


@ds.flow(
    states=["u", "v"],
    params={"T": 1.9, "season": 1.0, "limitation": 0.005},
    per_capita=True,
    period=lambda p: p.T,
    box={"u": (0.05, 5), "v": (0.05, 5)},
)
def seasonal(t: Array, state: Array, p: object) -> list[Array]:
    """Ortega's system with c = e = 1, b = f = `limitation`, and the averaged equilibrium (1, 1)."""
    u, v = state - 1
    return [p.season * jnp.sin(2 * jnp.pi * t / p.T) - p.limitation * u - v, u - p.limitation * v]


def run(report: Report) -> None:
    for part in (search, example, limitation):
        part(report)


def search(report: Report) -> None:
    with report.figure("scan") as ax:
        seasons = _subharmonics(report, seasonal, {"T": (1.5, 1.98), "season": (0.1, 3)}, ax)
        ax.set_title("At the self-limitation 0.005. The criterion holds throughout")
    report.found(
        "Share of the cells that have a stable orbit of several seasons", (seasons > 0).any("start").mean().round(3)
    )
    report.found("The commonest periods, in seasons", np.argsort(-np.bincount(seasons.values.ravel())[1:])[:3] + 1)


def example(report: Report) -> None:
    axis = np.linspace(0.01, 5, report.size(512, 24))
    basins = ds.basins(seasonal, ds.grid({"u": axis, "v": axis}))
    orbits = {round(attractor.period / 1.9): attractor for attractor in basins.attractors}
    report.derived("Left side at T = 1.9, season 1", models.ortega_criterion(seasonal).value, 1.9095, "algebra")
    for seasons, right in {1: -0.32776683 + 0.93474503j, 4: -0.37004926 + 0.88875179j}.items():
        multiplier = max(orbits[seasons].multipliers, key=np.imag)
        report.derived(f"A multiplier of the {seasons}T orbit", multiplier, right, "SciPy", 1e-7)
    report.found(f"Shares of the basins of {', '.join(f'{n}T' for n in orbits)}", basins.fractions.round(3))
    with report.figure("basins") as ax:
        ds.plot(basins, ax).set_title("Basins at t = 0, for T = 1.9, season 1 and self-limitation 0.005")


def limitation(report: Report) -> None:
    """The 4T orbit meets a saddle in a fold, which moves to stronger self-limitation as the seasons grow harsher."""
    orbit = ds.periodic_orbit(seasonal, [0.28, 0.15], period=4 * 1.9)
    fold = ds.continuation(seasonal, orbit, "limitation", (0.004, 0.05)).special[0]
    report.found(f"The 4T orbit ends in a {fold.kind.replace('_', ' ')} at the limitation", fold.params["limitation"])
    with report.figure("limitation", 2) as (left, right):
        ranges = {"season": (0.1, 6), "limitation": (0.002, 0.2)}
        _subharmonics(report, seasonal, ranges, left)
        curve = ds.bifurcation_curve(seasonal, fold, ranges)
        left.plot(curve.params["season"], curve.params["limitation"], "k", label="fold of the 4T orbit")
        left.axhline(2 / 1.9 - 1, color="red", label="the criterion holds below")
        left.set_title("T = 1.9")
        left.legend()

        seasons = _subharmonics(
            report, seasonal.with_params(season=4.0), {"T": (1.5, 1.98), "limitation": (0.002, 0.2)}, right
        )
        right.plot(seasons["T"], 2 / seasons["T"] - 1, color="red")
        right.set(title="season = 4", ylim=left.get_ylim())
    holds = models.ortega_criterion(seasonal, T=seasons["T"].values[:, None], limitation=seasons["limitation"]).holds
    strongest = seasons["limitation"].where((seasons > 0).any("start") & holds).max()
    report.found("At season 4, the strongest limitation with such an orbit under the criterion", strongest.round(3))


def _subharmonics(report: Report, model: ds.Model, ranges: dict[str, tuple[float, float]], ax: Axes) -> xr.DataArray:
    """For each start, the seasons in the period of the cycle that it reaches, or 0 unless there are several."""
    axes = {name: np.linspace(*span, report.size(56, 3)) for name, span in ranges.items()}
    with expecting_trouble():
        scan = ds.scan(model, ds.grid(axes), starts=report.size(32, 8), max_steps=2**16)
    seasons = scan.crossings.where(scan.crossings > 1, 0)
    shares = (seasons > 0).mean("start")
    cells = ax.pcolormesh(*axes.values(), shares.where(shares > 0).T, cmap="viridis_r", vmin=0, vmax=1)
    ax.figure.colorbar(cells, label="share of starts that reach a cycle of several seasons")
    ax.set(**dict(zip(("xlabel", "ylabel"), axes, strict=True)))
    return seasons
