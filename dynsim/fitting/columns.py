"""Which columns of a table hold the time, the experiment and each observed quantity."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from dynsim.core.errors import DynsimError, warn
from dynsim.core.tables.cells import is_missing
from dynsim.core.tables.names import key, matches, resembles
from dynsim.core.tables.table import Table

Choices = Mapping[str, str | int | None]
Spellings = Mapping[str, Sequence[str]]
_CLOCKS = "year date datetime timestamp day week month hour minute second generation step iteration yr"
_ROLES = {
    "time": ["time", "t", "times"],
    "experiment": "experiment series replicate rep run trial site treatment group plot".split(),  # noqa: SIM905
    "value": "value count abundance density population number biomass observed n".split(),  # noqa: SIM905
    "variable": [],
}
ROLES = tuple(_ROLES)
HEADER_WORDS = (*_ROLES["time"], *_CLOCKS.split())


class Place(NamedTuple):
    """Where one quantity's values are."""

    column: int
    rows: np.ndarray


class ColumnLayout(NamedTuple):
    time: int
    experiment: int | None
    places: dict[str, Place]
    spare: list[int]
    """The columns that have no part."""


def layout_of(table: Table, spellings: Spellings, choices: Choices) -> ColumnLayout:
    """`spellings` has the names under which each state or observed function may come."""
    given = {role: table.named(c) for role in ROLES if role not in spellings and (c := choices.get(role)) is not None}
    wanted = {name: words for name, words in spellings.items() if choices.get(name, "") is not None}
    labels = given.get("variable", _label_column(table, wanted, choices))
    found = {} if labels is not None else _wide(table, wanted, choices)
    taken = {*found.values(), *given.values(), labels}
    free = [c for c in range(len(table.labels)) if c not in taken and not table.counts_rows(c)]
    unplaced = [word for name in wanted if labels is None and name not in found for word in wanted[name]]
    time = given["time"] if "time" in given else _time_column(table, free, unplaced)
    free = [column for column in free if column != time]
    experiment = given.get("experiment")
    if "experiment" not in choices and (groups := _with_role(table, free, _ROLES["experiment"])):
        experiment = _only(table, groups, "experiment")
    free = [column for column in free if column != experiment]
    everywhere = np.arange(len(table.rows))
    numeric = [column for column in free if table.holds_values(column) and not table.holds_dates(column)]
    if labels is not None:
        named = _with_role(table, numeric, _ROLES["value"])
        value = given["value"] if "value" in given else _only(table, named or numeric, "value")
        places = {name: Place(value, rows) for name, rows in _long(table, labels, wanted, choices).items()}
        return ColumnLayout(
            time=time, experiment=experiment, places=places, spare=[column for column in free if column != value]
        )
    if not any(table.labels) and not found and len(numeric) == len(wanted):
        found = dict(zip(wanted, numeric, strict=True))
    if time in found.values():
        raise DynsimError(f"In {table.name}, {table.title(time)} cannot be both the time and a count. Check `columns`.")
    unused = [table.labels[column] or str(column + 1) for column in numeric if column not in found.values()]
    _check_leftovers(table, wanted, list(found), unused, is_settled=bool(choices.keys() & spellings.keys()))
    places = {name: Place(column, everywhere) for name, column in found.items()}
    return ColumnLayout(
        time=time,
        experiment=experiment,
        places=places,
        spare=[column for column in free if column not in found.values()],
    )


def names_its_time(table: Table, spellings: Spellings, choices: Choices) -> bool:
    """Whether the time is one column beyond doubt, or the user has a part in mind for a year, a month or a day."""
    columns = list(range(len(table.labels)))
    claimed = [*(word for words in spellings.values() for word in words), *map(str, choices.values())]
    clocks = {key(table.labels[column]) for column in _with_role(table, columns, _CLOCKS.split())}
    if "time" in choices or clocks & set(map(key, claimed)) or any(word.isdecimal() for word in claimed):
        return True
    return bool(_with_role(table, columns, _ROLES["time"])) or any(map(table.holds_dates, columns))


def _with_role(table: Table, columns: list[int], words: Sequence[str]) -> list[int]:
    forms = {*words, *(f"{word}s" for word in words)}
    return [column for column in columns if key(table.labels[column]) in forms]


def _only(table: Table, columns: list[int], role: str) -> int:
    if len(columns) != 1:
        options = f"{' and '.join(map(table.title, columns[:4]))} could each hold" if columns else "no column holds"
        raise DynsimError(f'In {table.name}, {options} the {role}. Name it with columns={{"{role}": "..."}}.')
    return columns[0]


def _time_column(table: Table, free: list[int], unplaced: list[str]) -> int:
    """By its name; or else the one with dates; or else the first, if it holds values and is no count.

    `unplaced` has the names of the states that lack a column. `_check_leftovers` asks about a column like one of them.
    """
    dated = [column for column in free if table.holds_dates(column)]
    for candidates in (_with_role(table, free, _ROLES["time"]), dated, _with_role(table, free, _CLOCKS.split())):
        if candidates := [column for column in candidates if table.holds_values(column)] or candidates:
            return _only(table, candidates, "time")
    valued = [column for column in range(len(table.labels)) if table.holds_values(column)]
    first = [column for column in valued if not table.counts_rows(column)][:1]
    candidates = [column for column in first if column in free and _is_ordered(table, column)]
    if candidates and any(table.labels) and (np.diff(table.numbers(candidates[0])) == 1).all():
        # It may only number the samples.
        rising = [c for c in valued if c in free and c not in first and _rises(table, c)]
        candidates += [c for c in rising if not any(resembles(word, table.labels[c]) for word in unplaced)]
    return _only(table, candidates, "time")


def _rises(table: Table, column: int) -> bool:
    try:
        return bool((np.diff(table.numbers(column)) > 0).all())
    except DynsimError:  # a column that may have no part need not be clean
        return False


def _is_ordered(table: Table, column: int) -> bool:
    """Whether an unfamiliar column looks like a clock: in order, or evenly spaced once sorted, or without a header."""
    values = table.numbers(column)
    steps = np.diff(values)
    gaps = np.diff(np.unique(values))
    is_even = len(gaps) > 0 and np.mean(np.isclose(gaps, np.median(gaps), rtol=0.2)) > 0.7
    return bool(not any(table.labels) or is_even or max(np.mean(steps >= 0), np.mean(steps <= 0)) > 0.85)


def _wide(table: Table, wanted: Spellings, choices: Choices) -> dict[str, int]:
    chosen = {name: table.named(choice) for name in wanted if (choice := choices.get(name)) is not None}
    taken = [*chosen.values(), *(table.named(c) for role in ROLES if (c := choices.get(role)) and role not in wanted)]
    if len(set(chosen.values())) < len(chosen):
        raise DynsimError("`columns` gives one column to two states. For their sum, pass a function in `observe`.")
    found = table.assign({name: words for name, words in wanted.items() if name not in chosen})
    found = {name: column for name, column in found.items() if column not in taken} | chosen
    return {name: found[name] for name in wanted if name in found}


def _words(name: str, wanted: Spellings, choices: Choices) -> Sequence[str]:
    return [str(choices[name])] if name in choices else wanted[name]


def _label_column(table: Table, wanted: Spellings, choices: Choices) -> int | None:
    """In a long table, the column that says which quantity each row holds."""
    words = {key(word) for name in wanted for word in _words(name, wanted, choices)}
    if words & set(map(key, table.labels)):
        return None
    texts = [column for column in range(len(table.labels)) if not table.holds_values(column)]
    named = [column for column in texts if words & set(map(key, set(table.columns[column])))]
    return next(iter(named or _with_role(table, texts, ["species", "variable", "taxon"])), None)


def _long(table: Table, column: int, wanted: Spellings, choices: Choices) -> dict[str, np.ndarray]:
    cells = np.array(table.columns[column], object)
    labels = list(dict.fromkeys(cells))
    found = {}
    for row in (table.columns[column].index(label) for label in labels if is_missing(label)):
        raise DynsimError(f"{table.place(row, column)} is empty. Say in every row what was counted.")
    for name in wanted:
        own = {key(word) for word in _words(name, wanted, choices)}
        is_shared = sum(key(other) in own for other in wanted) > 1
        chosen = [labels[i] for i in matches(name, labels)] if is_shared else [x for x in labels if key(x) in own]
        if chosen:
            found[name] = chosen
        elif name in choices:
            raise DynsimError(f"In {table.name}, {table.title(column)} has no {choices[name]!r}. Check `columns`.")
    unused = [label for label in labels if not any(label in chosen for chosen in found.values())]
    for label in unused:
        for name in (name for name in found if resembles(found[name][0], label) and name not in choices):
            place = table.place(table.columns[column].index(label), column)
            raise DynsimError(f"{place}: is {label!r} the same as '{name}'? Correct it, or name '{name}' in `columns`.")
    _check_leftovers(table, wanted, list(found), unused, is_settled=bool(choices.keys() & wanted.keys()))
    return {name: np.flatnonzero(np.isin(cells, chosen)) for name, chosen in found.items()}


def _check_leftovers(table: Table, wanted: Spellings, found: list[str], unused: list[str], *, is_settled: bool) -> None:
    """A state must not count as unobserved only because its column has another name."""
    missing = [name for name in wanted if name not in found]
    for name in missing:
        for label in (label for label in unused if any(resembles(word, label) for word in wanted[name])):
            raise DynsimError(
                f"In {table.name}, is {label!r} the state '{name}'? "
                f'If so, pass columns={{"{name}": "{label}"}}; if it was not observed, columns={{"{name}": None}}.'
            )
    if not found:
        name = next(iter(wanted), "x")
        label = next(iter(unused), "...")
        raise DynsimError(
            f"Nothing in {table.name} is named like the states {', '.join(wanted)}. {table.listing()} "
            f'Say which is which, as in columns={{"{name}": "{label}"}}.'
        )
    if missing and unused and not is_settled:
        warn(
            f"{table.name} has no {', '.join(missing)}, which is fitted as unobserved, and its {', '.join(unused[:8])} "
            f'is left out. Join them with columns={{"{missing[0]}": "{unused[0]}"}}, or confirm it with '
            f'columns={{"{missing[0]}": None}}.'
        )
