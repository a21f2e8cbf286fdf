"""`python -m benchmarks [NAME ...]`. The exit status is 1 if a target is missed."""

import argparse
import platform
import sys
from importlib.metadata import version

from benchmarks import basin_map, bifurcations, ensembles, fitting, pendulum, problems, stability
from benchmarks.solvers import CORES
from dynsim.engine.simd.target import host

# Memory comes first: a child process's peak counts what it shares with its parent until it starts.
BENCHMARKS = {
    "memory": basin_map.memory,
    "scan": bifurcations.scan,
    "diagram": bifurcations.diagram,
    "soderbacka": lambda: ensembles.run(problems.soderbacka_ensemble()),
    "lorenz": lambda: ensembles.run(problems.lorenz_sweep()),
    "basins": basin_map.run,
    "pendulum": pendulum.run,
    "mathieu": stability.mathieu,
    "spectra": stability.spectra,
    "fit": fitting.run,
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description="Time dynsim beside its peers.")
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"any of {', '.join(BENCHMARKS)}; all by default")
    names = parser.parse_args().names or list(BENCHMARKS)
    if unknown := set(names) - BENCHMARKS.keys():
        parser.error(f"there is no benchmark {min(unknown)!r}; choose from {', '.join(BENCHMARKS)}")
    libraries = ", ".join(
        f"{name} {version(name)}" for name in ("jax", "diffrax", "llvmlite", "heyoka", "scipy", "pynamicalsys")
    )
    print(f"{CORES} cores, {host().cpu} with {host().name}; Python {platform.python_version()}, {libraries}")
    sys.exit(not all([run() for name, run in BENCHMARKS.items() if name in names]))  # noqa: C419


if __name__ == "__main__":
    main()
