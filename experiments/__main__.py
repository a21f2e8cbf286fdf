"""Run the experiments. Each draws its figures, and prints a table of printed and computed values."""

import argparse
import importlib
import sys
import time
from pathlib import Path

from experiments.report import Report

NAMES = ("two_predators", "soderbacka", "ortega", "allee", "competition", "ortega_question", "five_attractors")


def main(arguments: list[str] | None = None) -> int:
    """The exit status is 1 if any value disagrees without an explanation."""
    parser = argparse.ArgumentParser("python -m experiments", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"any of {', '.join(NAMES)}; by default all")
    parser.add_argument("--quick", action="store_true", help="use coarse grids and small samples")
    parser.add_argument("--output", type=Path, default=Path("figures"), help="the folder for the figures: %(default)s")
    options = parser.parse_args(arguments)
    for name in set(options.names) - set(NAMES):
        parser.error(f"there is no experiment '{name}'. Choose from {', '.join(NAMES)}.")
    try:
        options.output.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        parser.error(f"cannot make the folder '{options.output}' ({error.strerror}). Give another --output.")
    agreed = True
    for name in options.names or NAMES:
        script, began = importlib.import_module(f"experiments.{name}"), time.perf_counter()
        print(f"\n## {script.__doc__.splitlines()[0]}\n", flush=True)
        report = Report(options.output / name, options.quick)
        script.run(report)
        print(f"{report.table()}\n\nDrew {report.stem}-*.png in {time.perf_counter() - began:.0f} s.", flush=True)
        agreed &= report.agrees
    return 0 if agreed else 1


if __name__ == "__main__":
    sys.exit(main())
