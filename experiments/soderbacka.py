"""Söderbacka's model map and four attractors

G. J. Söderbacka, "Model map and multistability for a two predator–one prey system", Differential Equations and
Control Processes, no. 1 (2023). Orbits are named by their minima of s, and v = ln(y/x), u = ln s.
"""

import jax.numpy as jnp
import numpy as np
import xarray as xr

import dynsim as ds
from dynsim import models
from experiments.report import Report, expecting_trouble

MODEL, MINIMA = models.soderbacka, ds.Section.minima("s")
FALLING = ds.Section(lambda t, y, p: y[2] - p.lambda2, "down")
ORBITS = [
    # minima, (v, u), multipliers, their last digit; and SciPy's multipliers where those are off
    (1, (-3.302, -2.727), [-0.56 + 0.35j, -0.56 - 0.35j], 0.01, None),
    (3, (-2.523, -2.47), [-0.22 + 0.28j, -0.22 - 0.28j], 0.011, None),
    (4, (-1.9788, -2.54457), [-0.2 + 0.2j, -0.2 - 0.2j], 0.05, None),
    (5, (-4.266, -1.4125), [-0.76, -0.08], 0.01, ([-0.74355653, -0.05600072], "each is off by 0.02")),
    (3, (-3.517, -2.07916), [2.25, 0.05], 0.011, None),
    (4, (-2.1, -2.69), [2.4, 0.025], 0.05, None),
    (5, (-3.524, -4.138), [7.2, -0.005], 0.1, ([7.12222082, 0.00910574], "by Liouville the product is positive")),
]


def run(report: Report) -> None:
    for part in (model_map, bistable_map, stiff_example, regions, seven_orbits, four_attractors):
        part(report)


def model_map(report: Report) -> None:
    model, v = MODEL.with_params(a1=0.1, a2=0.012, lambda1=0.1, lambda2=0.016), np.linspace(-6, 6, 49)
    starts = ds.points({"x": 1.2 / (1 + np.exp(v)), "y": 1.2 / (1 + np.exp(-v)), "s": 0.016})
    true = _plane(ds.poincare(model, starts, FALLING, count=1, log=True))[0, :, 0]
    sketch = models.map_from_flow(model, eps_s=0.016)
    image = ds.simulate(sketch, ds.grid({"x": v}), 1).state.values[:, 0]
    best = sketch.params["b"] + np.mean(true - image)
    why = "the last term of b has the wrong sign, and ε_s is not given"
    report.misprinted("b of Figure 1 (computed: the best fit)", 16.07, best, -5.691985, why, 1e-5)
    report.derived("Largest error of the corrected map", np.abs(true - image).max(), 0.444004, "SciPy", 1e-5)
    with report.figure("map") as ax:
        ax.plot(v, true, v, image, v, v, ":k")
        ax.legend(["return map", "model map, with b corrected"])
        ax.set(xlabel="v", ylabel="v at the next outbreak", title="Figure 1: the model map")


def bistable_map(report: Report) -> None:
    """Every attractor draws a critical point, so the two show whether there are two."""
    size = report.size(600, 60)
    k, share = np.meshgrid(np.linspace(-40, -11, size), np.linspace(0.001, 1, size))
    low, high = models.map_bimodal_range(models.soderbacka_map, k=k)
    b, critical = low + share * (high - low), models.map_critical_points(models.soderbacka_map, k=k)
    with expecting_trouble():
        first, second = (
            ds.scan(models.soderbacka_map, ds.points({"k": k.ravel(), "b": b.ravel(), "x": x.ravel()}))
            for x in critical
        )
    cycles = (first.kind == "cycle") & (second.kind == "cycle")
    two = cycles & ((first.period != second.period) | (abs(first.exponent - second.exponent) > 1e-5))
    two |= np.logical_or(*((p.kind == "cycle") & (q.kind == "chaotic") for p, q in ((first, second), (second, first))))
    report.printed("The map's two attractors coexist only in narrow regions", True, 0 < two.mean() < 0.1)
    report.found("Their share of the region P0, for k > −40", two.mean().round(3))
    report.printed("Pairs with both periods below 4", 0, (two & (first.period < 4) & (second.period < 4)).sum())
    with report.figure("bistability") as ax:
        ax.pcolormesh(
            k, b - high, np.where(two, 2, cycles).reshape(k.shape), cmap="Greys", vmin=-0.3, shading="gouraud"
        )
        ax.set(
            xlabel="k", ylabel="b − k/2", title="The model map in P0: two attractors black, one cycle grey, else pale"
        )


def stiff_example(report: Report) -> None:
    model = MODEL.with_params(a1=0.08798, a2=0.001038, lambda1=0.1, lambda2=0.0014532)
    v = np.linspace(-12, 6, 32)
    cycles = ds.attractors(model, ds.points({"x": 1 / (1 + np.exp(v)), "y": 1 / (1 + np.exp(-v)), "s": 0.0014532}))
    report.printed("Outbreaks in the periods of the example", [3, 4], [len(_lap(model, c, FALLING).T) for c in cycles])
    report.derived("Those periods", [cycle.period for cycle in cycles], [2760.984303, 3678.630738], "SciPy", 1e-5)


def regions(report: Report) -> None:
    size = report.size(192, 8)
    wide = {"a1": np.linspace(0.4, 2, size), "a2": np.linspace(0.004, 0.03, size)}
    near = {"a1": np.linspace(0.7, 1.45, size), "a2": np.linspace(0.011, 0.021, size)}
    with expecting_trouble():
        periods, minima = (ds.scan(MODEL, ds.grid(a), section=s) for a, s in ((wide, FALLING), (near, MINIMA)))
    report.found(
        "Share of Figure 2 where a start finds the simple cycle", (periods.crossings == 1).any("start").mean().round(3)
    )
    with report.figure("regions", 2) as (left, right):
        ds.plot(periods, left).set_title("Figure 2: periods on s = λ2")
        for number, count in enumerate((3, 4, 5, 6)):
            exists = (minima.crossings == count).any("start").T
            right.contourf(*near.values(), exists, [0.5, 1.5], colors=f"C{number}", alpha=0.45)
            right.plot([], "s", color=f"C{number}", alpha=0.45, label=f"{count} minima")
        right.plot(1, 0.0155, "k+", markersize=12, label="Figure 3")
        right.set(
            xlabel="a1", ylabel="a2", xlim=(0.7, 1.45), ylim=(0.011, 0.021), title="Figure 4: overlapping regions"
        )
        right.legend()


def seven_orbits(report: Report) -> None:
    for count, (v, u), multipliers, digit, correction in ORBITS:
        lap = ds.poincare(MODEL, ds.grid({"v": v, "u": u}, MODEL.plane.chart), MINIMA, count=count)
        orbit = ds.periodic_orbit(MODEL, lap.state.values[-1], period=lap.time.values[-1])
        name, points = f"{'Stable' if orbit.stable else 'Unstable'} {count}", _lap(MODEL, orbit, MINIMA).T
        report.printed(f"{name}: (v, u)", (v, u), min(points, key=lambda point: np.hypot(*(point - (v, u)))), 1e-3)
        if correction:
            report.misprinted(f"{name}: multipliers", multipliers, orbit.multipliers, *correction, 1e-7)
        else:
            report.printed(f"{name}: multipliers", multipliers, orbit.multipliers, digit)
        if count == 3 and not orbit.stable:
            kind = "saddle" if abs(orbit.multipliers[1]) < 1 else "node"
            report.misprinted(f"{name}: kind", "node", kind, "saddle", "one multiplier lies inside the unit circle")


def four_attractors(report: Report) -> None:
    def cells(v: tuple[float, float], u: tuple[float, float]) -> object:
        size = report.size(512, 32)
        return ds.grid({"v": np.linspace(*v, size), "u": np.linspace(*u, size)}, MODEL.plane.chart)

    basins = ds.basins(MODEL, cells((-10, 0), (-5, -1.3)))
    cycles = basins.attractors
    laps = [_lap(MODEL, cycle, MINIMA) for cycle in cycles]
    report.printed("The attractors' minima of s", [1, 3, 4, 5], [len(lap.T) for lap in laps])
    report.printed("Their crossings of s = λ2", [1, 3, 4, 4], [len(_lap(MODEL, c, FALLING).T) for c in cycles])
    with report.figure("attractors", projection="3d") as ax:
        ds.plot(cycles, ax, view="3d").set_title("Figure 3: the four attractors")
    with report.figure("basins") as ax:
        ds.plot(basins, ax).set_title("Figure 5: the basins on s' = 0")
    with report.figure("magnified", 2) as axes:
        for ax, window in zip(axes, [((-4, -1), (-2, -1.4)), ((-2.2, -1.4), (-1.58, -1.48))], strict=True):
            ds.plot(ds.basins(MODEL, cells(*window), attractors=basins), ax).set_title("Figure 6: magnified")
    with report.figure("order") as ax:
        for number, lap in enumerate(laps):
            ax.plot(*lap, "o", color=f"C{number}", label=f"orbit {len(lap.T)}")
            for point, image in zip(lap.T, np.roll(lap.T, -1, axis=0), strict=True):
                ax.annotate("", image, point, arrowprops={"arrowstyle": "->", "color": f"C{number}"})
        ax.set(xlabel="v", ylabel="u", title="Figure 7: the order in which the return map visits each orbit's points")
        ax.legend()
    _diagram(report, cycles[1:])


def _diagram(report: Report, cycles: list) -> None:
    values = np.linspace(0.72, 1.42, report.size(1400, 15))
    with expecting_trouble():
        tree = ds.orbit_diagram(MODEL, "a1", values, lambda t, y, p: jnp.log(y[1] / y[0]), section=FALLING, starts=32)
    right = {3: [0.76722233, 1.37743354], 4: [0.97551716, 1.02409562], 5: [0.96767792, 1.01635477]}
    with report.figure("diagram") as ax:
        ds.plot(tree, ax).set(
            ylabel="ln(y/x) on s = λ2", title="Figure 8, with the range in which each orbit is stable"
        )
        for number, (cycle, (count, ends)) in enumerate(zip(cycles, right.items(), strict=True)):
            special = [
                point.params["a1"]
                for point in ds.continuation(MODEL, cycle, "a1", (ends[0] - 0.01, ends[1] + 0.01)).special
            ]
            found = [max(a1 for a1 in special if a1 < 1), min(a1 for a1 in special if a1 > 1)]
            report.derived(f"Orbit {count} is stable for a1 between", found, ends, "SciPy", 1e-7)
            ax.plot(found, [1 + 0.25 * number] * 2, linewidth=3, color=f"C{number + 1}", label=f"{count} minima")
        ax.set_ylim(top=1.8)
        ax.legend(loc="lower right")


def _lap(model: ds.Model, orbit: object, section: ds.Section) -> np.ndarray:
    return _plane(ds.poincare(model, orbit, section, log=True))


def _plane(crossings: xr.Dataset) -> np.ndarray:
    """v and u at the crossings."""
    x, y, s = np.moveaxis(crossings.state.values, -1, 0)
    return np.array([y - x, s])
