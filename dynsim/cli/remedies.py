"""The library's messages, with options in place of Python's names."""

import re

_OPTIONS = "atol attractors count engine max_dt max_steps period precision resume rtol section solver transient"
_PHRASES = {
    "`t`": "--time",
    "`crossings`": "--search",
    "its rough `period`, or give states all along it": "its rough --period",
    "ds.periodic_orbits searches": "--search 1 searches",
    "ds.periodic_orbit gives": "`dynsim orbit` with --set gives",
    "call ds.basins again with resume=result": "save the result with -o FILE.nc and run again with --resume FILE.nc",
    "solver=diffrax.Kvaerno5()": "--solver Kvaerno5",
    "use ds.simulate": "use `dynsim simulate`",
    "Use `equilibria`, and plot trajectories from `simulate`": "Use `dynsim equilibria` and `dynsim simulate --plot`",
}


def for_the_shell(message: object) -> str:
    text = str(message)
    for phrase, replacement in _PHRASES.items():
        text = text.replace(phrase, replacement)
    # A model has a `period` of its own, which no option sets.
    names = [name for name in _OPTIONS.split() if name != "period" or not text.startswith("Model ")]
    return re.sub(f"`({'|'.join(names)})`", lambda match: f"--{match[1].replace('_', '-')}", text)
