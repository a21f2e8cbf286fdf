"""The README's command as a process of its own: its memory, and how long it takes to start."""

import functools
import resource
import subprocess
import sys
import tempfile

from benchmarks.timing import in_turns, seconds, verdict

COMMAND = "basins soderbacka --size {} -o basins.nc --plot basins.png"
IMPORTS = "import diffrax, xarray, matplotlib.pyplot"


def _timed(*arguments: str) -> float:
    with tempfile.TemporaryDirectory() as folder:
        return seconds(
            lambda: subprocess.run([sys.executable, *arguments], cwd=folder, check=True, capture_output=True)
        )


def memory() -> bool:
    took = _timed("-m", "dynsim", *COMMAND.format(1024).split())
    peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    print(f"\n`dynsim {COMMAND.format(1024)}`: {took:.0f} s, {peak / 1e6:.0f} MB (under 1 GB: {verdict(peak < 1e9)}).")
    return peak < 1e9


def start() -> bool:
    lines = (["-c", IMPORTS], ["-m", "dynsim", *COMMAND.format(256).split()], ["-m", "dynsim", "--help"])
    imports, command, usage = in_turns([functools.partial(_timed, *line) for line in lines], 3)
    print(f"\n`{IMPORTS}` takes {imports:.1f} s.", end=" ")
    print(
        f"--size 256 takes {command / imports:.1f} times that (6: {verdict(command <= 6 * imports)}),",
        end=" ",
    )
    print(f"and --help {usage / imports:.2f} times (1: {verdict(usage < imports)}).")
    return command <= 6 * imports and usage < imports
