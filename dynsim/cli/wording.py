"""Errors and warnings in the shell's words: flags for options, and commands for verbs."""

import shlex
from collections.abc import Container

from dynsim.core.messages import Alternatives, Message, OptionName, Part, VerbName

_RENAMED_OPTIONS = {
    "t": "--time",
    "store": "-o",
    "client": "--scheduler",
    "columns": "--column",
    "fixed": "--fix",
    "start": "--set",
    "crossings": "--search",
}
"""Any other option's flag is its own name."""
_COMMANDS = {
    "simulate": "simulate",
    "equilibria": "equilibria",
    "periodic_orbit": "orbit",
    "periodic_orbits": "orbit --search 1",
    "lyapunov": "lyapunov",
    "portrait": "portrait",
    "attractors": "basins",
    "basins": "basins",
    "scan": "scan",
    "orbit_diagram": "scan --show STATE",
    "track_attractors": "scan --track",
    "continuation": "continue",
    "bifurcation_diagram": "continue",
    "fit": "fit",
}


def in_shell_words(text: str, flags: Container[str] = ()) -> str:
    """A message for the user of a command with these `flags`. What the shell has no word for keeps Python's."""
    return "".join(_worded(part, flags) for part in Message(text).parts)


def _worded(part: Part, flags: Container[str]) -> str:
    match part:
        case OptionName(name, value):
            flag = _RENAMED_OPTIONS.get(name, f"--{name.replace('_', '-')}")
            if flag in flags:
                return flag if value is None else f"{flag} {shlex.quote(value)}"
        case VerbName(name) if name in _COMMANDS:
            return f"`dynsim {_COMMANDS[name]}`"
        case Alternatives():
            return part.shell
    return str(part)
