"""Prey with an Allee effect, and harvested predators"""

import numpy as np

import dynsim as ds
from dynsim import models
from experiments.report import Report, expecting_trouble, share_legend

MODEL = models.allee
A, B, C = 0.1, 1.5, 0.5


def run(report: Report) -> None:
    for part in (growth, fixed_points, coexistence_point, portraits, bifurcations):
        part(report)


def growth(report: Report) -> None:
    starts = ds.grid({"x": [1.5, 1.1, 1.0, 0.9, 0.5, 0.13, 0.1, 0.07, 0], "y": 0})
    ends = ds.simulate(MODEL, starts, 400.0).state.sel(variable="x")
    report.printed("Limits of the nine starts without predators", [1] * 6 + [A, 0, 0], ends.round(6))
    with report.figure("growth") as ax:
        ds.plot(ds.simulate(MODEL, starts, np.linspace(0, 40, 400)), ax, states=["x"])
        for line in ax.lines:
            line.set(linewidth=1.5, alpha=1)
        ax.set_title("Figure 9: the prey without predators")


def fixed_points(report: Report) -> None:
    """Table 1, at c = 0.5. An eigenvector off the axis is (lean, 1)."""
    table = {
        "(0, 0)": ([-A, -C], 0),
        "(a, 0)": ([A - A**2, A - C], A * B / (C - A**2)),
        "(1, 0)": ([A - 1, 1 - C], -B / (2 - C - A)),
    }
    on_axis = [point for point in ds.equilibria(MODEL) if abs(point.state[1]) < 1e-9]
    for (name, (eigenvalues, lean)), point in zip(table.items(), on_axis, strict=True):
        order = np.argsort(np.abs(point.eigenvectors[1]))
        report.printed(f"Eigenvalues of {name}, along the axis and off it", eigenvalues, point.eigenvalues[order])
        report.printed(f"Lean of the second eigenvector of {name}", lean, np.divide(*point.eigenvectors[:, order[1]]))
    along = on_axis[1].eigenvalues[np.abs(on_axis[1].eigenvectors[1]).argmin()]
    manifold = "unstable" if along.real > 0 else "stable"
    report.misprinted("At (a, 0), the x-axis is", "stable", manifold, "unstable", "the two manifolds are swapped")


def coexistence_point(report: Report) -> None:
    c = np.arange(1e-5, 1.5, report.size(2e-5, 1e-4))
    found = ds.eigenvalues(MODEL, ds.points({"c": c, "x": c, "y": (c - A) * (1 - c) / B})).eigenvalues.values
    trace, determinant = found.sum(axis=1).real, found.prod(axis=1).real
    report.printed("Largest misfit of the trace c(1 + a − 2c)", 0, np.abs(trace - c * (1 + A - 2 * c)).max())
    report.printed("Of the determinant c(c − a)(1 − c)", 0, np.abs(determinant - c * (c - A) * (1 - c)).max())
    spiral = c[found[:, 0].imag != 0]
    report.printed("It is a spiral from c_u to c_s", [0.1259, 0.8783], spiral[[0, -1]], 2e-4)
    report.printed("It is stable from (a + 1)/2 to 1", [0.55, 1], c[found[:, 0].real < 0][[0, -1]], 2e-4)
    with report.figure("eigenvalues", 2) as (plane, curve):
        dots = plane.scatter(found[::10].real, found[::10].imag, 4, np.repeat(c[::10], 2))
        plane.set(xlabel="real part", ylabel="imaginary part", xlim=(-1.2, 0.4), title="Figure 10: the eigenvalues")
        curve.scatter(determinant[c < 1.04], trace[c < 1.04], 4, c[c < 1.04], norm=dots.norm)
        traces = np.linspace(-0.7, 0.7, 100)
        curve.plot(traces**2 / 4, traces, "--", color="grey")
        curve.set(xlabel="determinant", ylabel="trace", title="Spirals lie inside the dashed parabola")
        curve.figure.colorbar(dots, label="c")
        for ax in (plane, curve):
            ax.axhline(0, color="black", linewidth=0.5)
            ax.axvline(0, color="black", linewidth=0.5)


def portraits(report: Report) -> None:
    kinds = {0.05: "saddle", 0.115: "unstable node", 0.4: "unstable focus", 0.5: "unstable focus"}
    kinds |= {0.7: "stable focus", 0.93: "stable node"}
    with report.figure("portraits", 3, 2) as axes:
        for ax, (c, kind) in zip(axes, kinds.items(), strict=True):
            portrait = ds.portrait(MODEL.with_params(c=c), {"x": (-0.05, 1.1), "y": (-0.05, 0.4)})
            (point,) = [point for point in portrait.equilibria if abs(point.state[1]) > 1e-9]
            stability = "" if point.kind == "saddle" else "stable " if point.stable else "unstable "
            report.printed(f"The fourth point at c = {c}", kind, stability + point.kind)
            ds.plot(portrait, ax).set_title(f"c = {c}")
        share_legend(axes)


def bifurcations(report: Report) -> None:
    diagram = ds.bifurcation_diagram(MODEL, "c", (0.05, 1.1))
    (hopf,) = [point for point in diagram.special if point.kind == "hopf"]
    report.derived("First Lyapunov coefficient at c = 0.55", hopf.lyapunov_coefficient, -2.57506892, "algebra", 1e-6)
    ends = [end for branch in diagram.branches for end in branch.ends if end.reason == "period grew without bound"]
    report.derived("The cycle ends in a heteroclinic loop at c", ends[0].params["c"], 0.445598621, "SciPy", 1e-6)

    ranges = {"c": (0.2, 0.8), "d": (-0.02, 0.06)}
    curve = ds.bifurcation_curve(MODEL, hopf, ranges)
    places = sorted([point.params["c"], point.params["d"]] for point in curve.special)
    right = [[0.3685578545, -0.0092741026], [0.4287279647, 0.0350633153]]
    report.derived("Bogdanov-Takens points (c, d)", places, right, "algebra")
    harvests = ds.continuation(MODEL.with_params(d=0.01), [0.55, 0.14], "d", ranges["d"])
    folds = [ds.bifurcation_curve(MODEL, point, ranges) for point in harvests.special if point.kind == "fold"]
    with expecting_trouble():  # where the harvest outlasts the predators, they turn negative and diverge
        cells = ds.grid({name: np.linspace(*span, report.size(120, 12)) for name, span in ranges.items()})
        scan = ds.scan(MODEL, cells, box={"x": (0.2, 1), "y": (0.02, 0.25)}, max_steps=2**13)
    with report.figure("bifurcations", 2) as (line, plane):
        ds.plot(diagram, line, states=["y"]).set(title="Without harvest", ylim=(-0.05, 0.32))
        ds.plot([curve, *folds], ds.plot(scan, plane)).set_title("With harvest")
