"""The four-attractor basin map. dynsim finds the attractors itself; the peers are given them."""

import time
from collections.abc import Callable

import numpy as np
from scipy.spatial import KDTree

import dynsim as ds
from benchmarks.problems import plane_axes, plane_rows, soderbacka, thinned
from benchmarks.solvers import Contender, Integrator, heyoka_batches, plain_vmap, reference, scipy_loop
from benchmarks.timing import Row, best_batch, compile_time, report, seconds, settings_text
from dynsim.multistability.attractor import Attractor
from dynsim.multistability.basins.basin_map import Basins

_SIZE, _CHECKED, _AGREEMENT = 1024, 32_768, 0.9995
_END, _STAGE, _NEAR = 1400.0, 200.0, 3e-3
_TOLERANCES = [1e-6, 1e-7, 1e-8, 1e-9, 1e-10]
_POINTS_PER_CYCLE = 100_000
MODEL = ds.models.soderbacka

Labelling = Callable[[Integrator, KDTree, np.ndarray], tuple[np.ndarray, float]]


def run() -> bool:
    cells, compiling = thinned(np.arange(_SIZE**2), _CHECKED), {}
    for engine in ("xla", "simd"):
        compiling[engine] = seconds(_basins, 512, engine) - seconds(_basins, 512, engine)
    tree, rows = _cycles(_basins(32, "simd").attractors), plane_rows(_SIZE)[cells]
    exact, _ = _at_the_end(reference(soderbacka), tree, rows, 3 * _END)

    def dynsim_row(engine: str, rtol: float | None) -> tuple[Row, bool]:
        """Compiled code is reused between calls. Attractors and traps are not: each call discovers them anew."""
        results, is_default = [], rtol is None
        repeats = 3 if engine == "simd" and is_default else 1
        took = seconds(lambda: results.append(_basins(_SIZE, engine, rtol)), repeats=repeats)
        labels, name = results[0].labels.values.ravel()[cells], f"dynsim, {engine}" + ", one pass" * (not is_default)
        settings, preparing = (
            ("defaults", max(compiling[engine], 0)) if is_default else (settings_text(rtol, 1), np.nan)
        )
        return Row(name, settings, _agreement(labels, exact), preparing, took), np.mean(labels == exact) >= _AGREEMENT

    table = [
        _peer(plain_vmap(soderbacka, _CHECKED // 4), _at_the_end, tree, rows, exact),
        _peer(scipy_loop(soderbacka, 24), _at_the_end, tree, rows, exact, [1e-9]),
        _peer(heyoka_batches(soderbacka, _CHECKED), _in_stages, tree, rows, exact),
    ]
    rows_and_verdicts = [dynsim_row("xla", None), dynsim_row("simd", 1e-8), dynsim_row("simd", None)]
    table += [row for row, _ in rows_and_verdicts]
    met = report(f"Basin map, {_SIZE}² cells", "Cells right", table, {"dynsim, simd": 200}, {"dynsim, simd": 4})
    return met and all(is_accurate for _, is_accurate in rows_and_verdicts)


def _agreement(labels: np.ndarray, exact: np.ndarray) -> str:
    return f"{np.mean(labels == exact):.2%} of {len(exact):,}"


def _basins(size: int, engine: str, rtol: float | None = None) -> Basins:
    return ds.basins(MODEL, ds.grid(plane_axes(size), MODEL.plane.chart), engine=engine, rtol=rtol)


def _cycles(attractors: list[Attractor]) -> KDTree:
    def points(attractor: Attractor) -> np.ndarray:
        start = dict(zip(MODEL.states, attractor.points[0], strict=True))
        return ds.simulate(MODEL, start, np.linspace(0, attractor.period, _POINTS_PER_CYCLE), log=True).state.values

    return KDTree(np.vstack([points(attractor) for attractor in attractors]))


def _at_the_end(integrate: Integrator, tree: KDTree, rows: np.ndarray, end: float = _END) -> tuple[np.ndarray, float]:
    """Labels by the cycle nearest to each final state, and the time spent integrating."""
    began = time.perf_counter()
    states = integrate(rows, end)
    took = time.perf_counter() - began
    return tree.query(states)[1] // _POINTS_PER_CYCLE, took


def _in_stages(integrate: Integrator, tree: KDTree, rows: np.ndarray) -> tuple[np.ndarray, float]:
    """The same, with members retired after any stage that leaves them near a cycle."""
    labels, waiting, rows, took = np.full(len(rows), -1), np.arange(len(rows)), rows.copy(), 0.0
    for _ in range(20):
        began = time.perf_counter()
        rows[waiting, :-1] = integrate(rows[waiting], _STAGE)
        took += time.perf_counter() - began
        distances, nearest = tree.query(rows[waiting, :-1], distance_upper_bound=_NEAR)
        labels[waiting[distances < _NEAR]] = nearest[distances < _NEAR] // _POINTS_PER_CYCLE
        if not (waiting := waiting[distances >= _NEAR]).size:
            break
    return labels, took


def _peer(
    contender: Contender,
    label: Labelling,
    tree: KDTree,
    rows: np.ndarray,
    exact: np.ndarray,
    tolerances: list[float] | None = None,
) -> Row:
    """Time the peer at the loosest tolerance that labels enough cells rightly. Labelling is not timed."""
    some = thinned(np.arange(len(rows)), contender.members)
    compiling, batch = compile_time(contender, rows[:32]), best_batch(contender, 1e-8, rows[:2048], _STAGE)
    for tolerance in tolerances or _TOLERANCES:
        integrate = contender.build(tolerance, batch)
        integrate(rows[:1], 0.01)
        labels, took = label(integrate, tree, rows[some])
        if np.mean(labels == exact[some]) >= _AGREEMENT:
            break
    scaled = took * _SIZE**2 / len(some) / contender.credit
    return Row(contender.name, settings_text(tolerance, batch), _agreement(labels, exact[some]), compiling, scaled)
