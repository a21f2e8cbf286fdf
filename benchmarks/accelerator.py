"""DiffEqGPU's Lorenz problem (Utkarsh and others, 2024), on whatever accelerator is present, or else on the CPU."""

import functools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr

import dynsim as ds
from benchmarks import problems
from benchmarks.timing import Row, report, seconds
from dynsim.core.platforms import host_device
from dynsim.engine.devices import listing, thread_count, visible

FIXED_STEP = 0.001
TOLERANCES = {"float64": 1e-8, "float32": 1e-5}
CHECKED = 512


def run() -> bool:
    """Both sides take Tsit5. There is no target."""
    devices = visible()
    rho = np.linspace(0, 21, 2**22 if devices[0].is_accelerator else 2**18)
    checked = np.linspace(0, len(rho) - 1, CHECKED).astype(int)
    exact = _peer("float64", 1e-14, diffrax.Dopri8(), [host_device()])(rho[checked], CHECKED)

    def error(states: np.ndarray) -> float:
        return float(np.median(np.abs(states - exact).max(axis=1)))

    for precision in ["float32"] if devices[0].platform == "tpu" else TOLERANCES:
        for tolerance in (TOLERANCES[precision], None):
            steps = {"dt": FIXED_STEP} if tolerance is None else {"rtol": tolerance, "atol": tolerance}
            rows = []
            for engine in ("auto",) if devices[0].is_accelerator else ("xla", "auto"):
                work = functools.partial(_dynsim, rho, precision=precision, engine=engine, **steps)
                first, result, best = seconds(work), work(), seconds(work, repeats=3)
                reached, name = error(result.state.values[checked]), f"dynsim, {result.attrs['engine']}"
                rows.append(Row(name, _words(tolerance), f"{reached:.1e}", max(first - best, 0), best))
            peer = _peer_row(rho, checked, precision, tolerance, error, reached)
            where = listing(devices) if devices[0].is_accelerator else "the CPU"
            title = f"DiffEqGPU's Lorenz problem, {len(rho):,} members in {precision} on {where}"
            report(title, "Median error", [peer, *rows], {})
    return True


def _peer_row(
    rho: np.ndarray,
    checked: np.ndarray,
    precision: str,
    tolerance: float | None,
    error: Callable[[np.ndarray], float],
    allowed: float,
) -> Row:
    """At the loosest tolerance that is as accurate as dynsim, and the fastest batch size."""
    devices = visible()
    for own in [None] if tolerance is None else tolerance * 2 ** np.arange(2, -4, -0.5):
        peer = _peer(precision, own and float(own), diffrax.Tsit5(), [device.handle for device in devices])
        compiling = seconds(peer, rho[checked], CHECKED)
        if (reached := error(peer(rho[checked], CHECKED))) <= 1.1 * allowed:
            break
    part, batches = (rho, (2**16, 2**18, 2**20)) if devices[0].is_accelerator else (rho[::8], (128, 512, 2048))
    best, batch = min((seconds(peer, part, batch, repeats=3), batch) for batch in batches)
    settings = f"{_words(own)}, batch {batch}"
    return Row("vmap(diffeqsolve)", settings, f"{reached:.1e}", compiling, best * len(rho) / len(part))


def _words(tolerance: float | None) -> str:
    return f"step {FIXED_STEP}" if tolerance is None else f"tol {tolerance:.2g}"


def _dynsim(rho: np.ndarray, **options: object) -> xr.Dataset:
    members = ds.grid({"rho": rho, "x": 1.0, "y": 0.0, "z": 0.0})
    return ds.simulate(ds.models.lorenz, members, 1.0, solver=diffrax.Tsit5(), **options)


def _peer(
    precision: str, tolerance: float | None, solver: diffrax.AbstractSolver, devices: list[jax.Device]
) -> Callable[[np.ndarray, int], np.ndarray]:
    """Final states from (values of ρ, batch size), with batches shared among the cores or the devices."""
    controller = diffrax.ConstantStepSize() if tolerance is None else diffrax.PIDController(tolerance, tolerance)

    @jax.jit
    @jax.vmap
    def final(rho: jax.Array) -> jax.Array:
        term = diffrax.ODETerm(lambda t, y, _: jnp.stack(problems.lorenz(y, rho, jnp)))
        start, times = jnp.array([1, 0, 0], precision), jnp.array([0, 1, FIXED_STEP], precision)
        options = {"stepsize_controller": controller, "max_steps": None, "throw": False}
        return diffrax.diffeqsolve(term, solver, *times, start, **options).ys[0]

    def finals(rho: np.ndarray, batch: int) -> np.ndarray:
        tiles = list(enumerate(rho.astype(precision).reshape(-1, batch)))
        with ThreadPoolExecutor(max(thread_count(), len(devices))) as pool:
            done = pool.map(lambda n: np.asarray(final(jax.device_put(n[1], devices[n[0] % len(devices)]))), tiles)
            return np.concatenate(list(done))

    return finals
