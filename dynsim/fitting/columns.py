"""Which columns of a table hold the time, the experiment and each observed quantity.

A wide table has a column for each quantity. A long one has a column that names the quantity, the `variable`, and
another with its `value`.
"""

import itertools
import shlex
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from dynsim.core.errors import DynsimError, warn
from dynsim.core.messages import Message, either, option
from dynsim.core.tables.cells import is_missing
from dynsim.core.tables.names import key, matches, resembles
from dynsim.core.tables.table import Table

Choices = Mapping[str, str | int | None]
"""The argument `columns` of `fit`."""
Spellings = Mapping[str, Sequence[str]]
"""For each quantity, the names under which it may come."""

ROLES = ("time", "experiment", "value", "variable")
"""What `columns` may name besides the quantities."""
_TIME_WORDS = ("time", "t", "times")
_CLOCK_WORDS = (
    *("year", "yr", "month", "week", "day", "hour", "minute", "second"),
    *("date", "datetime", "timestamp", "generation", "step", "iteration"),
)
_EXPERIMENT_WORDS = ("experiment", "series", "replicate", "rep", "run", "trial", "site", "treatment", "group", "plot")
_VALUE_WORDS = ("value", "count", "abundance", "density", "population", "number", "biomass", "observed", "n")
_VARIABLE_WORDS = ("species", "variable", "taxon")
HEADER_WORDS = (*_TIME_WORDS, *_CLOCK_WORDS)
"""Names by which a header can be known, whatever the model."""

_SPACING_TOLERANCE = 0.2
"""A clock's step is regular within this share of the median one, since samples are taken a little early or late."""
_LEAST_REGULAR_SHARE = 0.7
"""Of a clock's steps. The rest may span missed samples."""
_LEAST_ORDERED_SHARE = 0.85
"""Of the rows that follow in order on an irregular clock. The rest may begin another experiment."""
_MOST_CANDIDATES_SHOWN = 4
"""Of the columns that could have one role, which keeps a message to a line or two."""
_MOST_UNUSED_SHOWN = 8
"""The same for the names of those that are left out."""


class Place(NamedTuple):
    """Where one quantity's values are."""

    column: int
    rows: np.ndarray


class ColumnLayout(NamedTuple):
    """The part that each column of a table has in a fit."""

    time: int
    experiment: int | None
    places: dict[str, Place]
    spare: list[int]
    """The columns that have no part."""


def column_choice(name: str, label: str | int | None) -> Message:
    """How a user says that `name` is in the column `label`, or in none."""
    if label is None:
        return either(python=f'columns={{"{name}": None}}', shell="--column " + shlex.quote(f"{name}="))
    return either(python=f'columns={{"{name}": "{label}"}}', shell="--column " + shlex.quote(f"{name}={label}"))


def check_columns() -> Message:
    """The remedy where the user's own choices may be at fault."""
    return "Check " + option("columns") + "."


def layout_of(table: Table, spellings: Spellings, choices: Choices) -> ColumnLayout:
    """Give the table's columns their parts.

    Args:
        table: Wide or long.
        spellings: The quantities that may have been observed.
        choices: What the user has said, with each quantity under its own name.
    """
    given = _chosen_columns(table, [role for role in ROLES if role not in spellings], choices)
    wanted = {name: words for name, words in spellings.items() if choices.get(name, "") is not None}
    variable = given.get("variable", _variable_column(table, wanted, choices))
    found = _wide_columns(table, wanted, choices) if variable is None else {}
    taken = {*found.values(), *given.values(), variable}
    free = [column for column in table.indices if column not in taken and not table.counts_rows(column)]

    if "time" in given:
        time = given["time"]
    else:
        unplaced = [name for name in wanted if name not in found] if variable is None else []
        time = _time_column(table, free, [word for name in unplaced for word in wanted[name]])
    free = _without(free, time)
    experiment = given.get("experiment") if "experiment" in choices else _experiment_column(table, free)
    free = _without(free, experiment)
    numeric = [column for column in free if table.holds_values(column) and not table.holds_dates(column)]

    if variable is None:
        is_settled = bool(choices.keys() & spellings.keys())
        places = _wide_places(table, wanted, found, time, numeric, is_settled=is_settled)
    else:
        value = given["value"] if "value" in given else _value_column(table, numeric)
        rows_of = _long_rows(table, variable, wanted, choices)
        places = {name: Place(column=value, rows=rows) for name, rows in rows_of.items()}
    spare = _without(free, *(place.column for place in places.values()))
    return ColumnLayout(time=time, experiment=experiment, places=places, spare=spare)


def names_its_time(table: Table, spellings: Spellings, choices: Choices) -> bool:
    """Whether the time is one column beyond doubt, or the user has a part in mind for a year, a month or a day."""
    claimed = [word for words in spellings.values() for word in words]
    claimed += map(str, choices.values())
    clocks = {key(table.labels[column]) for column in _named_like(table, table.indices, _CLOCK_WORDS)}
    claims_a_clock = bool(clocks & set(map(key, claimed)))
    # Joining columns would change their numbers.
    numbers_a_column = any(word.isdecimal() for word in claimed)
    if "time" in choices or claims_a_clock or numbers_a_column:
        return True
    return bool(_named_like(table, table.indices, _TIME_WORDS)) or any(map(table.holds_dates, table.indices))


def _chosen_columns(table: Table, names: Sequence[str], choices: Choices) -> dict[str, int]:
    """The column that the user has chosen for each of the names that has one."""
    chosen = {}
    for name in names:
        choice = choices.get(name)
        if choice is not None:
            chosen[name] = table.named(choice)
    return chosen


def _without(columns: list[int], *taken: int | None) -> list[int]:
    return [column for column in columns if column not in taken]


def _named_like(table: Table, columns: Sequence[int], words: Sequence[str]) -> list[int]:
    """The columns whose name is one of the words, or its plural."""
    forms = {*words, *(f"{word}s" for word in words)}
    return [column for column in columns if key(table.labels[column]) in forms]


def _the_only(table: Table, candidates: list[int], role: str) -> int:
    if len(candidates) == 1:
        return candidates[0]
    titles = " and ".join(map(table.title, candidates[:_MOST_CANDIDATES_SHOWN]))
    doubt = f"{titles} could each hold" if candidates else "no column holds"
    raise DynsimError(
        f"In {table.name}, {doubt} the {role}.", remedy="Name it with " + column_choice(role, "...") + "."
    )


def _experiment_column(table: Table, free: list[int]) -> int | None:
    candidates = _named_like(table, free, _EXPERIMENT_WORDS)
    return _the_only(table, candidates, "experiment") if candidates else None


def _value_column(table: Table, numeric: list[int]) -> int:
    return _the_only(table, _named_like(table, numeric, _VALUE_WORDS) or numeric, "value")


def _time_column(table: Table, free: list[int], unplaced: list[str]) -> int:
    """The column named as the time; or else the one with dates; or else one named like a clock; or else the first."""
    dated = [column for column in free if table.holds_dates(column)]
    for candidates in (_named_like(table, free, _TIME_WORDS), dated, _named_like(table, free, _CLOCK_WORDS)):
        if candidates:
            with_values = [column for column in candidates if table.holds_values(column)]
            return _the_only(table, with_values or candidates, "time")
    return _the_only(table, _unnamed_clocks(table, free, unplaced), "time")


def _unnamed_clocks(table: Table, free: list[int], unplaced: list[str]) -> list[int]:
    """The first column of values if it looks like a clock, with its rivals if it may only number the samples.

    `unplaced` has the names of the states that lack a column. `_check_leftovers` asks about a column like one of them.
    """
    with_values = [column for column in table.indices if table.holds_values(column)]
    first = next((column for column in with_values if not table.counts_rows(column)), None)
    if first is None or first not in free or not _looks_like_a_clock(table, first):
        return []
    may_number_samples = table.has_header and (np.diff(table.numbers(first)) == 1).all()
    if not may_number_samples:
        return [first]

    def is_rival(column: int) -> bool:
        is_like_a_state = any(resembles(word, table.labels[column]) for word in unplaced)
        return column in with_values and _rises(table, column) and not is_like_a_state

    return [first, *filter(is_rival, _without(free, first))]


def _rises(table: Table, column: int) -> bool:
    try:
        return bool((np.diff(table.numbers(column)) > 0).all())
    except DynsimError:  # a column that may have no part need not be clean
        return False


def _looks_like_a_clock(table: Table, column: int) -> bool:
    """Whether an unfamiliar column is in order, or evenly spaced once sorted, or in a table without a header."""
    values = table.numbers(column)
    if not table.has_header:
        return True
    spacings = np.diff(np.unique(values))
    if len(spacings):
        is_regular = np.isclose(spacings, np.median(spacings), rtol=_SPACING_TOLERANCE)
        if is_regular.mean() > _LEAST_REGULAR_SHARE:
            return True
    steps = np.diff(values)
    return bool(max(np.mean(steps >= 0), np.mean(steps <= 0)) > _LEAST_ORDERED_SHARE)


def _wide_columns(table: Table, wanted: Spellings, choices: Choices) -> dict[str, int]:
    """The column of each quantity that has one by the user's choice or by its name."""
    chosen = _chosen_columns(table, list(wanted), choices)
    roles = _chosen_columns(table, [role for role in ROLES if role not in wanted and choices.get(role)], choices)
    if len(set(chosen.values())) < len(chosen):
        raise DynsimError(
            option("columns") + " gives one column to two states.",
            remedy=either(python="For their sum, pass a function in `observe`.", shell="Give each its own."),
        )

    taken = {*chosen.values(), *roles.values()}
    by_name = table.assign({name: words for name, words in wanted.items() if name not in chosen})
    found = {name: column for name, column in by_name.items() if column not in taken} | chosen
    return {name: found[name] for name in wanted if name in found}


def _wide_places(
    table: Table, wanted: Spellings, found: dict[str, int], time: int, numeric: list[int], *, is_settled: bool
) -> dict[str, Place]:
    """The quantities' places: those `found` by name or, without a header, the `numeric` columns in order."""
    if not table.has_header and not found and len(numeric) == len(wanted):
        found = dict(zip(wanted, numeric, strict=True))
    if time in found.values():
        raise DynsimError(
            f"In {table.name}, {table.title(time)} cannot be both the time and a count.", remedy=check_columns()
        )

    unused = [table.reference(column) for column in _without(numeric, *found.values())]
    _check_leftovers(table, wanted, list(found), unused, is_settled=is_settled)
    all_rows = np.arange(len(table.rows))
    return {name: Place(column=column, rows=all_rows) for name, column in found.items()}


def _keys_of(name: str, wanted: Spellings, choices: Choices) -> set[str]:
    """The labels that a quantity may have in a long table, without their case."""
    words = [str(choices[name])] if name in choices else wanted[name]
    return set(map(key, words))


def _variable_column(table: Table, wanted: Spellings, choices: Choices) -> int | None:
    """The column that says which quantity each row holds, if the table is long."""
    keys = {word for name in wanted for word in _keys_of(name, wanted, choices)}
    if keys & set(map(key, table.labels)):
        return None
    with_text = [column for column in table.indices if not table.holds_values(column)]
    with_names = [column for column in with_text if keys & set(map(key, set(table.columns[column])))]
    candidates = with_names or _named_like(table, with_text, _VARIABLE_WORDS)
    return candidates[0] if candidates else None


def _long_rows(table: Table, variable: int, wanted: Spellings, choices: Choices) -> dict[str, np.ndarray]:
    """The rows of each quantity that the column `variable` names."""
    cells = table.columns[variable]
    labels = list(dict.fromkeys(cells))
    for label in filter(is_missing, labels):
        place = table.place(cells.index(label), variable)
        raise DynsimError(f"{place} is empty.", remedy="Say in every row what was counted.")

    found = {}
    for name in wanted:
        own_labels = _labels_of(name, labels, wanted, choices)
        if own_labels:
            found[name] = own_labels
        elif name in choices:
            cause = f"In {table.name}, {table.title(variable)} has no {choices[name]!r}."
            raise DynsimError(cause, remedy=check_columns())

    used = {label for own_labels in found.values() for label in own_labels}
    unused = [label for label in labels if label not in used]
    unchosen = {name: own_labels[0] for name, own_labels in found.items() if name not in choices}
    _check_misspellings(table, variable, unchosen, unused)
    _check_leftovers(table, wanted, list(found), unused, is_settled=bool(choices.keys() & wanted.keys()))
    return {name: np.flatnonzero(np.isin(np.array(cells, object), own_labels)) for name, own_labels in found.items()}


def _labels_of(name: str, labels: list[str], wanted: Spellings, choices: Choices) -> list[str]:
    """Those of a long table's labels that mean a quantity. Case counts only between quantities such as N and n."""
    keys = _keys_of(name, wanted, choices)
    is_ambiguous = sum(key(other) in keys for other in wanted) > 1
    if is_ambiguous:
        return [labels[index] for index in matches(name, labels)]
    return [label for label in labels if key(label) in keys]


def _check_misspellings(table: Table, variable: int, found: dict[str, str], unused: list[str]) -> None:
    """Rows of a long table must not be lost because their label is a slip for one that was `found`."""
    for label in unused:
        for name, own_label in found.items():
            if resembles(own_label, label):
                place = table.place(table.columns[variable].index(label), variable)
                raise DynsimError(
                    f"{place}: is {label!r} the same as '{name}'?",
                    remedy=f"Correct it, or name '{name}' in " + option("columns") + ".",
                )


def _check_leftovers(table: Table, wanted: Spellings, found: list[str], unused: list[str], *, is_settled: bool) -> None:
    """A state must not count as unobserved only because its column has another name.

    It `is_settled` once the user has made a choice for any quantity, and so has seen the columns.
    """
    missing = [name for name in wanted if name not in found]
    for name, label in itertools.product(missing, unused):
        if any(resembles(word, label) for word in wanted[name]):
            if_so = "If so, pass " + column_choice(name, label)
            raise DynsimError(
                f"In {table.name}, is {label!r} the state '{name}'?",
                remedy=if_so + "; if it was not observed, " + column_choice(name, None) + ".",
            )
    if not found:
        example = column_choice(next(iter(wanted), "x"), next(iter(unused), "..."))
        raise DynsimError(
            f"Nothing in {table.name} is named like the states {', '.join(wanted)}. {table.listing()}",
            remedy="Say which is which, as in " + example + ".",
        )
    if missing and unused and not is_settled:
        left_out = ", ".join(unused[:_MOST_UNUSED_SHOWN])
        warn(
            f"{table.name} has no {', '.join(missing)}, which is fitted as unobserved, and its {left_out} is left out.",
            "Join them with " + column_choice(missing[0], unused[0]) + ",",
            "or confirm it with " + column_choice(missing[0], None) + ".",
        )
