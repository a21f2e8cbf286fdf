"""Matching the names in a table to those of a model."""

import difflib
import re
import unicodedata
from collections.abc import Sequence

_UNIT = re.compile(r"\s*(?:\(.*\)|\[.*\]|\{.*\})\W*$")


def bare(name: str) -> str:
    """A name without its unit in brackets."""
    return _UNIT.sub("", name) or name


def key(name: str) -> str:
    """A name without its case, its spaces and its unit."""
    return re.sub(r"[\s_.\-*:]", "", bare(unicodedata.normalize("NFKC", name)).casefold())


def matches(name: str, labels: Sequence[str]) -> list[int]:
    """The labels that equal `name`; or else those that do but for a unit; or else those with the same `key`."""
    for wanted, forms in ((name, labels), (name, map(bare, labels)), (key(name), map(key, labels))):
        if found := [index for index, form in enumerate(forms) if form == wanted]:
            return found
    return []


def resembles(name: str, label: str) -> bool:
    """Whether `label` could be meant for `name`, as a plural, a slip of the hand or a longer phrase."""
    first = key(name)
    second = key(label)
    return len(first) > 2 and (first in second or difflib.SequenceMatcher(None, first, second).ratio() > 0.8)
