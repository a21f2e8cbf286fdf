"""Ortega's criterion for seasonal prey and predators

R. Ortega, "Stability of coexistence states in a periodic prey-predator system".
"""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import i0e

import dynsim as ds
from dynsim import models
from experiments.report import Report, expecting_trouble

MODEL = models.ortega_seasonal
WEAK = 1e-3


def run(report: Report) -> None:
    for part in (random_systems, sharpness, averages):
        part(report)


def random_systems(report: Report) -> None:
    """Each system is built round a random averaged equilibrium, with the period that gives a random left side."""
    count, random = report.size(200_000, 2000), np.random.default_rng(0)
    u, v, c, e = 10 ** random.uniform(-0.5, 0.5, (4, count))
    b, f = 10 ** random.uniform(-3, 0, (2, count))
    period = random.uniform(0.2, 5, count) / (np.sqrt(c * e * u * v) + (b * u + f * v) / 2)
    a1, d1 = random.uniform(-8, 8, (2, count)) / period
    params = {"a0": b * u + c * v, "d0": f * v - e * u, "a1": a1, "d1": d1, "b": b, "c": c, "e": e, "f": f, "T": period}
    criterion = models.ortega_criterion(MODEL, **params)
    with expecting_trouble():
        orbits = ds.floquet(MODEL, ds.points(params | {"u": u * np.exp(-a1 * period / (2 * np.pi)), "v": v}))
    holds, unstable = criterion.holds, orbits.unstable.values
    report.found("Random systems; those that meet the criterion", [count, holds.sum()])
    report.printed("Of those, not shown to be stable", 0, np.sum(holds & ~orbits.stable.values))
    others = [np.sum(~holds & case) for case in (orbits.stable.values, unstable, orbits.status.values != ds.Status.OK)]
    report.found("Of the others: stable, unstable, not found", others)
    report.found("The least left side of an unstable one", criterion.value[unstable].min())
    with report.figure("criterion") as ax:
        ax.hexbin(criterion.value, abs(orbits.multipliers[:, 0]), gridsize=150, bins="log", extent=(0.2, 5, 0, 2.5))
        ax.axvline(2, color="red")
        ax.axhline(1, color="red")
        ax.set(xlabel="left side of the criterion", ylabel="largest modulus of a multiplier", ylim=(0, 2.5))
        ax.set_title(f"{count:,} random seasonal systems. The theorem says that the upper left is empty")


def _pulse(phase: Array, sharpness: Array) -> Array:
    """A peak at the phase 0, with the mean 1."""
    return jnp.exp(sharpness * (jnp.cos(phase) - 1)) / i0e(sharpness)


@ds.flow(["u", "v"], params={"T": 2.0, "sharpness": 1.0}, per_capita=True, period=lambda p: p.T)
def outbreaks(t: Array, state: Array, p: object) -> list[Array]:
    """Ortega's system with the a(t) and d(t) for which prey and predators peak half a season apart."""
    phase = 2 * jnp.pi * t / p.T
    u, v = state - jnp.array([_pulse(phase, p.sharpness), _pulse(phase + jnp.pi, p.sharpness)])
    swing = 2 * jnp.pi / p.T * p.sharpness * jnp.sin(phase)
    return [-swing - WEAK * u - v, swing + u - WEAK * v]


def sharpness(report: Report) -> None:
    """Both constants are approached as the coefficients become pulses."""
    axes = {"sharpness": np.geomspace(0.1, 8, report.size(60, 6)), "T": np.arange(1.95, 3.2, report.size(1e-3, 5e-3))}
    cells = ds.grid(axes, chart=lambda _, p: [_pulse(0.0, p.sharpness), _pulse(jnp.pi, p.sharpness)])
    least = (1 + WEAK) * ds.floquet(outbreaks, cells).unstable.idxmax("T")
    report.printed("No unstable state has a left side of 2 or less", True, (least > 2).all())
    report.printed("The 2 is optimal: the least left side found", 2, least.min(), 0.01)

    hill = models.hill(lambda t, p: jnp.where(t % 1 < p.w, p.area / p.w, 0), 1.0, params={"w": 0.1, "area": 4.0})
    widths, areas = np.geomspace(1e-3, 10**-0.25, 12), np.linspace(3.9, 8, report.size(800, 200))
    chart = ds.floquet(hill, ds.grid({"w": widths, "area": areas, "y": 0, "v": 0}), max_dt=5e-4)
    limits = np.array([np.interp(2, -traces, areas) for traces in chart.multipliers.sum("multiplier").real.values])
    report.printed("Lyapunov's 4 is optimal: T∫α at the first instability", 4, limits.min(), 0.003)
    report.derived(
        "That for pulses of width 0.001, 0.01, 0.1", limits[:9:4], [4.002668, 4.026837, 4.28461], "algebra", 1e-5
    )
    with report.figure("constants", 2) as (two, four):
        two.semilogx(least["sharpness"], least)
        two.axhline(2, color="red")
        two.set(xlabel="sharpness of the outbreaks", ylabel="least left side with instability", title="Ortega's 2")
        four.semilogx(widths, limits)
        four.axhline(4, color="red")
        four.set(xlabel="width of the pulse in α", ylabel="least T∫α with instability", title="Lyapunov's 4")


def averages(report: Report) -> None:
    slow = MODEL.with_params(a0=1.1, a1=0.8, d0=-0.9, d1=0.0, b=0.1, f=0.1, T=np.pi)
    with report.figure("averages", 2) as axes:
        for ax, (name, model) in zip(axes, {"a stable": MODEL, "an unstable": slow}.items(), strict=True):
            orbit, levels = (
                ds.periodic_orbit(model, [0.6, 1], period=model.params["T"]),
                models.averaged_equilibrium(model),
            )
            report.printed(f"Means of {name} coexistence state", levels, ds.average(model, orbit))
            ds.plot(orbit, ax, view="series").axhline(levels[0], color="grey", linestyle="--")
            ax.set_title(f"{name.capitalize()} coexistence state, and the averaged equilibrium")
    (doubling,) = ds.continuation(slow, orbit, "a1", (0.3, 0.8)).special
    report.derived("The second loses its stability at a1", doubling.params["a1"], 0.561813805, "SciPy", 1e-7)
