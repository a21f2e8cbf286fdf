"""The library's messages, with options in place of Python's names."""

import re
import shlex

_OPTIONS = (
    "atol attractors bootstrap bounds chunk_size count dates decimal doublings dt engine free loss max_dt max_steps "
    "period precision resume rtol section seed sheet show solver starts time_unit transient"
)
_PHRASES = {
    "`t`": "--time",
    'store="run.zarr"': "-o run.zarr",
    "as by ds.simulate with `store`": "by simulate, lyapunov, basins and scan",
    "Make the same call": "Run the same command",
    "repeat the call": "repeat the command",
    "made by another call": "made by another command",
    "`columns`": "--column",
    "`free`, `fixed` or `start`": "--free, --fix or --set",
    "`fixed`": "--fix",
    "`bounds` or `positive`": "--bounds",
    " It may also be a function.": "",
    " None leaves a side open.": "",
    " For their sum, pass a function in `observe`.": " Give each its own.",
    ", in ds.read_table": "",
    "or lower `doublings` or `crossings`": "or lower --doublings",
    "`crossings`": "--search",
    "Start from a result of ds.equilibria, ds.periodic_orbit or ds.attractors": (
        "Find one with `dynsim equilibria`, or give a --period"
    ),
    "its rough `period`, or give states all along it": "its rough --period",
    "ds.periodic_orbits searches": "--search 1 searches",
    "ds.periodic_orbit gives": "`dynsim orbit` with --set gives",
    "call ds.basins again with resume=result": "save the result with -o FILE.nc and run again with --resume FILE.nc",
    "solver=diffrax.Kvaerno5()": "--solver Kvaerno5",
    "ds.portrait works": "`dynsim portrait` works",
    "or use ds.scan": "or use `dynsim scan`",
    "use ds.simulate": "use `dynsim simulate`",
    "Use ds.equilibria, and plot the result of ds.simulate": "Use `dynsim equilibria` and `dynsim simulate --plot`",
}


def for_the_shell(message: object) -> str:
    text = str(message)
    for phrase, replacement in _PHRASES.items():
        text = text.replace(phrase, replacement)
    text = re.sub(
        r"Call ds\.(\w+) once for each value, with model\.with_params\((.+?)\)",
        r"Run `dynsim \1` once for each value, with --set \2",
        text,
    )
    text = re.sub(r'columns=\{"(.*?)": (?:"(.*?)"|None)\}', _column_option, text)
    text = re.sub(r'(loss|engine)="(\w+)"', r"--\1 \2", text)
    text = re.sub(
        r"Attractors must come from .*", "The file holds no attractors. Give one that `dynsim basins` saved.", text
    )
    # A model has a `period` of its own, which no option sets.
    names = [name for name in _OPTIONS.split() if name != "period" or not text.startswith("Model ")]
    return re.sub(f"`({'|'.join(names)})`", lambda match: f"--{match[1].replace('_', '-')}", text)


def _column_option(match: re.Match[str]) -> str:
    return "--column " + shlex.quote(f"{match[1]}={match[2] or ''}")
