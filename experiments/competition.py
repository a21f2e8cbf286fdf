"""Competing species

The text gives no numbers, so its formulas are tested on one example of each of the four outcomes.
"""

import numpy as np

import dynsim as ds
from dynsim import models
from experiments.report import Report, expecting_trouble, share_legend

MODEL = models.competition
EXAMPLES = {
    "coexistence": MODEL,
    "bistability": MODEL.with_params(eps2=0.5, sigma2=0.25, alpha2=0.75),
    "x wins": MODEL.with_params(eps2=0.5, alpha1=0.5, alpha2=1.0),
    "y wins": MODEL.with_params(eps1=0.5, eps2=1.0),
}


def run(report: Report) -> None:
    for part in (formulas, portraits, separatrix, outcomes):
        part(report)


def formulas(report: Report) -> None:
    e1, e2, s1, s2, a1, a2 = (MODEL.params[name] for name in ("eps1", "eps2", "sigma1", "sigma2", "alpha1", "alpha2"))
    origin, only_y, both, only_x = ds.equilibria(MODEL)
    x, y = np.array([e1 * s2 - e2 * a1, s1 * e2 - e1 * a2]) / (s1 * s2 - a1 * a2)
    report.printed("The fourth critical point", [x, y], both.state)
    report.printed("Eigenvalues at the origin", [e1, e2], origin.eigenvalues)
    report.printed("At (0, ε2/σ2)", [e1 - a1 * e2 / s2, -e2], only_y.eigenvalues)
    report.printed("At (ε1/σ1, 0)", [e2 - a2 * e1 / s1, -e1], only_x.eigenvalues)
    why = "the Jacobian is triangular, not diagonal"
    right = -a2 * e2 / (e1 * s2 - a1 * e2 + e2 * s2)
    report.misprinted(
        "y/x of the first eigenvector at (0, ε2/σ2)", 0, np.divide(*only_y.eigenvectors[::-1, 0]), right, why
    )
    right = -a1 * e1 / (e2 * s1 - a2 * e1 + e1 * s1)
    report.misprinted(
        "x/y of the first eigenvector at (ε1/σ1, 0)", 0, np.divide(*only_x.eigenvectors[:, 0]), right, why
    )
    # At the defaults σ1σ2 = 2α1α2, where the printed discriminant happens to be right.
    model = MODEL.with_params(alpha1=0.5)
    (point,) = [point for point in ds.equilibria(model) if point.stable]
    (x, y), why = point.state, "its last term has σ1σ2 − α1α2 for α1α2"
    printed, right = (x + y) ** 2 - 4 * 0.5 * a2 * x * y, (x - y) ** 2 + 4 * 0.5 * a2 * x * y
    report.misprinted(
        "Discriminant at the fourth point, α1 = 0.5", printed, np.ptp(point.eigenvalues.real) ** 2, right, why
    )


def portraits(report: Report) -> None:
    survivors = {"coexistence": ["xy"], "bistability": ["y", "x"], "x wins": ["x"], "y wins": ["y"]}
    with report.figure("portraits", 2, 2) as axes:
        for ax, (name, model) in zip(axes, EXAMPLES.items(), strict=True):
            portrait = ds.portrait(model, {"x": (0, 1.3), "y": (0, 2.2 if name == "bistability" else 1.3)})
            ds.plot(portrait, ax).set_title(name)
            stable = [point.state for point in portrait.equilibria if point.stable]
            found = ["x" * bool(x > 0) + "y" * bool(y > 0) for x, y in stable]
            if "wins" in name:
                report.derived(f"Survivors where {name}", found, survivors[name], "algebra")
            else:
                report.printed(f"Survivors in the case of {name}", survivors[name], found)
        share_legend(axes)


def separatrix(report: Report) -> None:
    model, axis = EXAMPLES["bistability"], np.linspace(0.005, 2.2, report.size(512, 64))
    saddles = [point for point in ds.equilibria(model) if point.kind == "saddle"]
    report.misprinted("Saddles in that case", 2, len(saddles), 1, "two eigenvalues belong to one saddle")
    basins = ds.basins(model, ds.grid({"x": axis, "y": axis}))
    manifolds = ds.manifolds(model, saddles[0], {"x": (0, 2.2), "y": (0, 2.2)})
    curve = manifolds.stable.stack(row=["branch", "point"]).dropna("row")
    height = np.interp(axis, *curve.values[:, np.argsort(curve.values[0])], right=np.inf)
    above = basins.labels["y"].values > height[:, None]
    report.printed("The saddle's stable manifold divides the basins", 1, np.mean(above == (basins.labels == 0)), 1e-3)
    with report.figure("separatrix") as ax:
        ds.plot(basins, ax).set_title("The basins of two competitors, and the separatrix")
        ax.plot(*manifolds.stable.transpose("variable", "point", "branch"), color="black")
        ax.plot(*saddles[0].state, "X", color="black", markersize=9)


def outcomes(report: Report) -> None:
    size = report.size(128, 16)
    axes = {"alpha1": np.linspace(0.02, 2.6, size), "alpha2": np.linspace(0.02, 1.52, size)}
    with expecting_trouble():
        scan = ds.scan(MODEL, ds.grid(axes | {"x": [1e-3, 1], "y": [1e-3, 1]}))
    x, y = (scan.persists.sel(species=name) for name in "xy")
    x_alone, y_alone = (x & ~y).any(["x", "y"]), (y & ~x).any(["x", "y"])
    names = ["coexistence", "x wins", "y wins", "bistability"]
    codes = (x_alone + 2 * y_alone).values
    expected = models.competition_outcome(MODEL, alpha1=axes["alpha1"][:, None], alpha2=axes["alpha2"])
    report.derived(
        "Share of outcomes that the invasion signs predict",
        np.mean(np.take(names, codes) == expected),
        1,
        "algebra",
        0.01,
    )
    with report.figure("outcomes") as ax:
        ax.pcolormesh(*axes.values(), codes.T, cmap="Pastel1", vmin=0, vmax=9)
        for code, name in enumerate(names):
            cells = np.nonzero(codes == code)
            ax.text(*(axis[at].mean() for axis, at in zip(axes.values(), cells, strict=True)), name, ha="center")
        ax.axvline(4 / 3, color="black")
        ax.axhline(3 / 4, color="black")
        ax.set(xlabel="α1", ylabel="α2", title="Simulated outcomes. The lines are ε1σ2 = α1ε2 and ε2σ1 = α2ε1")
