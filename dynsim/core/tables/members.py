"""A table as members: one for each row."""

import numpy as np

from dynsim.core.errors import DynsimError, no_such, warn
from dynsim.core.members import Columns
from dynsim.core.model import Model
from dynsim.core.tables.names import key, resembles
from dynsim.core.tables.table import Table

_IDENTIFIERS = ("id", "member")
"""Names of a column that only labels the members."""


def member_columns(model: Model, source: object) -> Columns:
    """The states and scalar parameters that a table has. Without a header it must have just the states."""
    scalar_params = [name for name, value in model.params.items() if not np.ndim(value)]
    names = [*model.states, *scalar_params]
    table = Table.of(source, names)
    found = _columns_by_name(table, model, names)
    _check_spare_columns(table, model, names, found)

    columns = {name: table.numbers(column) for name, column in found.items()}
    for name, values in columns.items():
        empty_rows = np.flatnonzero(np.isnan(values))
        if len(empty_rows):
            place = table.place(empty_rows[0], found[name])
            raise DynsimError(f"{place} is empty.", remedy="Every member needs a value there.")
    return columns


def _columns_by_name(table: Table, model: Model, names: list[str]) -> dict[str, int]:
    if table.has_header:
        return table.assign({name: (name, *model.aliases.get(name, ())) for name in names})
    if len(table.columns) != len(model.states):
        raise DynsimError(
            f"{table.name} has {len(table.columns)} columns and no header.",
            remedy=f"Name them in a first row, or give just the states {', '.join(model.states)} in that order.",
        )
    return {name: column for column, name in enumerate(model.states)}


def _check_spare_columns(table: Table, model: Model, names: list[str], found: dict[str, int]) -> None:
    """Numbers are not left out in silence, nor at all if their column looks meant for a name that lacks one."""

    def is_spare(column: int) -> bool:
        is_identifier = table.counts_rows(column) or key(table.labels[column]) in _IDENTIFIERS
        return column not in found.values() and table.holds_values(column) and not is_identifier

    spare = list(filter(is_spare, table.indices))
    lacking = [name for name in names if name not in found]
    for column in spare:
        label = table.labels[column]
        if not found or any(resembles(name, label) for name in lacking):
            raise no_such(f"In {table.name}: Model '{model.name}'", "state or parameter", label, names)
    if spare:
        warn(f"In {table.name}, {', '.join(map(table.title, spare))} names no state or parameter, and is left out.")
