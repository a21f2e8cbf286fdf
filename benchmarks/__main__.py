"""`python -m benchmarks [NAME ...]`. The exit status is 1 if a target is missed."""

import argparse
import pkgutil
import platform
import sys
from importlib.metadata import distributions

from dynsim.engine.devices import thread_count
from dynsim.engine.simd.target import host

# Each is imported when it runs, so that it needs only its own peers. Memory comes first: a child process's peak counts
# what it shares with its parent until it starts.
BENCHMARKS = {
    "memory": "processes:memory",
    "start": "processes:start",
    "store": "scale:stores",
    "workers": "scale:workers",
    "scan": "bifurcations:scan",
    "diagram": "bifurcations:diagram",
    "soderbacka": "ensembles:soderbacka",
    "lorenz": "ensembles:lorenz",
    "uneven": "ensembles:uneven",
    "species": "ensembles:species",
    "cores": "ensembles:cores",
    "precision": "work_precision:run",
    "rk4": "fixed_steps:run",
    "basins": "basin_map:run",
    "pendulum": "pendulum:run",
    "mathieu": "stability:mathieu",
    "spectra": "stability:spectra",
    "fit": "fitting:run",
    "accelerator": "accelerator:run",
}
LIBRARIES = ("jax", "diffrax", "llvmlite", "heyoka", "scipy", "pynamicalsys", "zarr", "distributed")


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description="Time dynsim beside its peers.")
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"any of {', '.join(BENCHMARKS)}; all by default")
    names = parser.parse_args().names or list(BENCHMARKS)
    if unknown := set(names) - BENCHMARKS.keys():
        parser.error(f"there is no benchmark {min(unknown)!r}; choose from {', '.join(BENCHMARKS)}")
    versions = {package.name: package.version for package in distributions()}
    libraries = ", ".join(f"{name} {versions[name]}" for name in LIBRARIES if name in versions)
    print(f"{thread_count()} cores, {host().cpu} with {host().name}; Python {platform.python_version()}, {libraries}")
    met = [pkgutil.resolve_name(f"benchmarks.{run}")() for name, run in BENCHMARKS.items() if name in names]
    sys.exit(not all(met))


if __name__ == "__main__":
    main()
