"""A table as members: one for each row."""

import numpy as np

from dynsim.core.errors import DynsimError, no_such, warn
from dynsim.core.members import Columns
from dynsim.core.model import Model
from dynsim.core.tables.names import key, resembles
from dynsim.core.tables.table import Table


def member_columns(model: Model, source: object) -> Columns:
    """The states and scalar parameters that the table has. Without a header it must have just the states."""
    names = [*model.states, *(name for name, value in model.params.items() if not np.ndim(value))]
    table = Table.of(source, names)
    if any(table.labels):
        found = table.assign({name: (name, *model.aliases.get(name, ())) for name in names})
    elif len(table.columns) == len(model.states):
        found = {name: column for column, name in enumerate(model.states)}
    else:
        raise DynsimError(
            f"{table.name} has {len(table.columns)} columns and no header. Name them in a first row, or give just "
            f"the states {', '.join(model.states)} in that order."
        )
    spare = [c for c in range(len(table.labels)) if c not in found.values() and table.holds_values(c)]
    spare = [c for c in spare if not table.counts_rows(c) and key(table.labels[c]) not in ("id", "member")]
    for label in (table.labels[column] for column in spare):
        if not found or any(resembles(name, label) for name in names if name not in found):
            raise no_such(f"In {table.name}: Model '{model.name}'", "state or parameter", label, names)
    if spare:
        warn(f"In {table.name}, {', '.join(map(table.title, spare))} names no state or parameter, and is left out.")
    columns = {name: table.numbers(column) for name, column in found.items()}
    for name, values in columns.items():
        for row in np.flatnonzero(np.isnan(values))[:1]:
            raise DynsimError(f"{table.place(row, found[name])} is empty. Every member needs a value there.")
    return columns
