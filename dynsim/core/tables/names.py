"""Matching the names in a table to those of a model."""

import difflib
import re
import unicodedata
from collections.abc import Sequence

_UNIT = re.compile(r"\s*(?:\(.*\)|\[.*\]|\{.*\})\W*$")
_SHORTEST_TELLING_NAME = 3
"""In letters. A shorter name, such as x, turns up in unrelated labels."""
_LEAST_LIKENESS = 0.8
"""Of difflib's measure, from 0 to 1: it allows for one wrong letter in six."""


def bare(name: str) -> str:
    """A name without its unit in brackets."""
    return _UNIT.sub("", name) or name


def key(name: str) -> str:
    """A name without its case, its spaces and its unit."""
    return re.sub(r"[\s_.\-*:]", "", bare(unicodedata.normalize("NFKC", name)).casefold())


def matches(name: str, labels: Sequence[str]) -> list[int]:
    """The labels that equal `name`; or else those that do but for a unit; or else those with the same `key`."""
    for wanted, forms in ((name, labels), (name, map(bare, labels)), (key(name), map(key, labels))):
        found = [index for index, form in enumerate(forms) if form == wanted]
        if found:
            return found
    return []


def resembles(name: str, label: str) -> bool:
    """Whether `label` could be meant for `name`, as a plural, a slip of the hand or a longer phrase."""
    name_key = key(name)
    label_key = key(label)
    if len(name_key) < _SHORTEST_TELLING_NAME:
        return False
    return name_key in label_key or difflib.SequenceMatcher(None, name_key, label_key).ratio() > _LEAST_LIKENESS
