"""Two predators on one prey

Predator 1 can live on less prey, yet predator 2 invades its cycle, and the two coexist on another.
"""

import numpy as np

import dynsim as ds
from dynsim import models
from experiments.report import Report, expecting_trouble

MODEL = models.two_predators
ALONE = ({"u": 0.4, "v1": 0.36, "v2": 0.0}, {"u": 0.4, "v1": 0.0, "v2": 0.4})


def run(report: Report) -> None:
    for part in (misprints, boundary_cycle, coexistence, invasion, persistence):
        part(report)


def misprints(report: Report) -> None:
    lake = models.two_predators_dimensional.with_params(K=2.0)
    prey = [point.state[0] for point in ds.equilibria(lake) if point.state[1] > 0]
    beta1 = lake.params["a1"] * lake.params["T1"] * 2 + 2 / prey[0]
    report.misprinted("β1 at K = 2, from the prey level of E1", 62.4, beta1, 31.2, "β has K where K² is printed")
    rest = models.two_predators_equilibria(MODEL)[1]
    (hopf,) = [p for p in ds.continuation(MODEL, rest, "beta1", (14.5, 15.6)).special if p.kind == "hopf"]
    report.printed("Hopf point, β1 = α1(α1 + 1)/(α1 − 1)", 13 * 14 / 12, hopf.params["beta1"])
    side = "above" if ds.continuation(MODEL, hopf, "beta1", (14.5, 15.6)).params["beta1"].mean() > 91 / 6 else "below"
    report.misprinted("Γ1 exists for β1", "below", side, "above", "the first inequality is reversed")


def boundary_cycle(report: Report) -> None:
    cycle, levels = ds.periodic_orbit(MODEL, ALONE[0]), models.two_predators_equilibria(MODEL)[1]
    above = ds.average(MODEL, cycle, lambda t, y, p: y[:2] > levels[:2])
    report.derived("Period of Γ1", cycle.period, 31.0534486, "SciPy", 1e-6)
    report.printed("u is mostly above u1*, and v1 below v1*", True, above[0] > 0.5 > above[1])
    report.derived("Shares of the period above those levels", above, [0.72882, 0.25395], "SciPy", 1e-4)
    with report.figure("boundary") as ax:
        ds.plot(cycle, ax, view="series", states=["u", "v1"])
        for level, line in zip(levels[:2], list(ax.lines), strict=False):
            ax.axhline(level, color=line.get_color(), linestyle="--")
        ax.set_title("Figure 1: the cycle Γ1 without predator 2, and the levels of its equilibrium")


def coexistence(report: Report) -> None:
    (attractor,) = ds.attractors(MODEL, ds.sample(MODEL.box, n=64))
    report.printed("Both predators persist on a cycle", True, attractor.kind == "cycle" and not attractor.lost)
    report.derived("Its period", attractor.period, 24.1725671, "SciPy", 1e-6)
    report.derived("Its multipliers", attractor.multipliers, [0.917648674, 0.006405245], "SciPy")
    with report.figure("coexistence", 2) as (series, planes):
        ds.plot(attractor, series, view="series").set_title("Figure 2: the coexistence cycle")
        planes.plot(attractor.points[:, 0], attractor.points[:, 1:], label=["v1", "v2"])
        planes.set(xlabel="u", ylabel="predators", title="Figure 3: its phase planes")
        planes.legend()


def invasion(report: Report) -> None:
    """With x = ω1(u), predator 2 gains G(x). The mean of x is 1, so a convex G has a mean above G(1)."""
    first, second = (ds.periodic_orbit(MODEL, guess) for guess in ALONE)
    z = [ds.invasion_exponents(MODEL, first)["v2"], ds.invasion_exponents(MODEL, second)["v1"]]
    report.printed("Both boundary cycles can be invaded", True, min(z) > 0)
    report.derived("Their invasion exponents z", z, [0.00695044654, 0.00529470008], "SciPy")
    report.printed("Γ1 has the multiplier exp(zT)", np.exp(z[0] * first.period), first.multipliers[0])

    def gains(u: np.ndarray) -> list[np.ndarray]:
        return [MODEL.params[f"beta{i}"] * u / (1 + MODEL.params[f"alpha{i}"] * u) for i in (1, 2)]

    mean_x, mean_gain = (ds.average(MODEL, first, lambda t, y, p, i=i: gains(y[0])[i]) for i in (0, 1))
    level = models.break_even_prey(MODEL)[0]
    report.printed("Mean of ω1 on Γ1", 1, mean_x)
    report.printed("Jensen: G(1) < δ < mean of G", True, gains(level)[1] < 0.9 < mean_gain)
    x, gain = gains(level + np.array([-1e-4, 0, 1e-4]))
    bend, gap = 2 * np.diff(np.diff(gain) / np.diff(x))[0] / (x[2] - x[0]), 13 - 7.436
    printed, right = 8.925 * gap / (15.6 - gap) ** 2, 2 * 15.6 * 8.925 * gap / (15.6 - gap) ** 3
    report.misprinted("G''(1)", printed, bend, right, "a factor 2β1/(β1 + x(α2 − α1)) is missing", 1e-3)

    branches = [ds.continuation(MODEL, cycle, "beta2", (8.8, 9.05)) for cycle in (first, second)]
    ends = [branch.special[0].params["beta2"] for branch in branches]
    report.derived("Range of β2 with mutual invasion", ends, [8.85660295, 8.98227554], "SciPy", 1e-7)
    with report.figure("invasion", 2) as (jensen, exponents):
        jensen.plot(*gains(np.sort(first.points[:, 0])), label="G, over the range of Γ1")
        jensen.axline((x[0], gain[0]), (x[2], gain[2]), color="black", linewidth=0.6, label="its tangent at 1")
        jensen.axhline(0.9, color="grey", linestyle="--", label="δ")
        jensen.plot(1, mean_gain, "^", label="mean of G on Γ1")
        jensen.plot(1, gain[1], "v", label="G(1)")
        jensen.set(xlabel="x = ω1(u)", ylabel="ω2(u)", title="Jensen's argument")
        jensen.legend()
        values = np.linspace(8.8, 9.05, report.size(11, 2))
        for cycle, invader, name in ((first, "v2", "v2 into Γ1"), (second, "v1", "v1 into Γ2")):
            changed = [MODEL.with_params(beta2=value) for value in values]
            z = [ds.invasion_exponents(model, ds.periodic_orbit(model, cycle))[invader] for model in changed]
            exponents.plot(values, z, label=name)
        exponents.axvspan(*ends, color="0.9", label="mutual invasion")
        exponents.axhline(0, color="grey")
        exponents.set(xlabel="β2", ylabel="z", title="Invasion exponents")
        exponents.legend()


def persistence(report: Report) -> None:
    size = report.size(96, 10)
    axes = {"beta1": np.linspace(15.2, 17, size), "beta2": np.linspace(8.8, 9.7, size)}
    with expecting_trouble():
        scan = ds.scan(MODEL, ds.grid(axes), starts=4)
    both = scan.persists.all("species").any("start")
    cycles = [
        ds.floquet(MODEL, ds.grid(axes | guess), section=ds.Section.maxima("u"), transient=500) for guess in ALONE
    ]
    invaded = [cycle.multipliers.real.max("multiplier") for cycle in cycles]
    mutual, decided = (invaded[0] > 1) & (invaded[1] > 1), (scan.status == ds.Status.OK).all("start")
    report.printed("Both persist wherever each invades the other", True, both.where(mutual & decided, True).all())
    report.found("Cells with mutual invasion; with both persisting; in all", [mutual.sum(), both.sum(), both.size])
    with report.figure("persistence") as ax:
        ds.plot(scan, ax).set_title("Who persists. On the black lines an invasion exponent is 0")
        for multiplier in invaded:
            ax.contour(*axes.values(), multiplier.T, [1], colors="black")
