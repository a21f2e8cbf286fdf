"""The data of a fit: each experiment's times and values, from one table or several."""

import dataclasses
import typing
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from dynsim.core.errors import DynsimError, no_such, warn
from dynsim.core.messages import option
from dynsim.core.tables.cells import is_missing, is_value
from dynsim.core.tables.names import key
from dynsim.core.tables.split_dates import YEAR_AND_MONTH, with_joined_date
from dynsim.core.tables.table import Table
from dynsim.fitting.columns import (
    HEADER_WORDS,
    ROLES,
    Choices,
    ColumnLayout,
    Spellings,
    check_columns,
    column_choice,
    layout_of,
    names_its_time,
)
from dynsim.fitting.times import TimeUnit, elapsed, elapsed_steps

MOST_VALUES = 200_000
"""In one fit. Each is a row of a dense Jacobian, which every step of polishing factorises."""
_FEWEST_TRANSPOSED_TIMES = 3
"""For a table to be read with its times along the top. A narrower one may as well be a list of labelled values."""
_FEWEST_GROUP_TIMES = 3
"""For the rows that share a word to look like an experiment, and not like a remark that was made twice."""


class Observations(NamedTuple):
    """The values that were seen. A short experiment repeats its last time, with no values."""

    quantities: list[str]
    experiments: list[str]
    times: np.ndarray
    """Along (experiment, row)."""
    values: np.ndarray
    """Along (experiment, row, quantity), NaN where there is none."""
    time_label: str
    unused: list[str]
    """The columns that have no part."""
    records: pd.DataFrame
    """A row for each value, with the `table`, `row`, `column` and `time_column` that it came from."""

    def refuse_values(self, is_wrong: pd.Series, problem: str, *, remedy: str) -> None:
        """Raise if any of the records `is_wrong`, with the first one's place and value before the `problem`."""
        count = is_wrong.sum()
        if count:
            record = self.records[is_wrong].iloc[0]
            place = record["table"].place(record["row"], record["column"])
            others = f" (and {count - 1} more)" if count > 1 else ""
            raise DynsimError(f"{place}{others}: {record['value']:g} {problem}", remedy=remedy)

    def refuse_times(self, is_wrong: pd.Series, problem: str, *, remedy: str) -> None:
        """The same for the records' times."""
        if is_wrong.any():
            record = self.records[is_wrong].iloc[0]
            place = record["table"].place(record["row"], record["time_column"])
            raise DynsimError(f"{place}: {record['time']:g} {problem}", remedy=remedy)


class _TableRecords(NamedTuple):
    """What one table gives."""

    records: pd.DataFrame
    quantities: list[str]
    """Those that have a place, even if it is empty."""
    time_label: str
    unused: list[str]
    joined_label: str | None
    """That of the time, if it was put together from several columns."""


def observations_of(
    data: object, spellings: Spellings, choices: Choices, unit: TimeUnit | None, *, in_steps: bool = False
) -> Observations:
    """Read the data of a fit.

    Args:
        data: A table; or a list or a dict of tables, which are experiments.
        spellings: The quantities that may have been observed.
        choices: The argument `columns` of `fit`.
        unit: The model's unit of time, for dates.
        in_steps: Whether the model is a map, whose times are whole.
    """
    choices = _checked_choices(choices, spellings)
    units = typing.get_args(TimeUnit)
    if unit is not None and unit not in units:
        raise no_such(option("time_unit"), "choice", unit, units)

    parts = [_read(source, name, spellings, choices) for name, source in _sources(data).items()]
    records = _joined(parts)
    time_label = parts[0].time_label
    if records["time"].dtype.kind == "M":
        if unit is None and _are_monthly(parts):
            unit = "month" if in_steps else "year"
        convert = elapsed_steps if in_steps else elapsed
        records["time"], time_label = convert(pd.DatetimeIndex(records["time"]), unit)
    elif unit is not None:
        cause = option("time_unit") + " applies to dates, and these times are numbers."
        raise DynsimError(cause, remedy="Leave it out.")

    observed = set(records["quantity"])
    quantities = [name for name in spellings if name in observed]
    unused = dict.fromkeys(label for part in parts for label in part.unused)
    return _arranged(records, quantities, time_label, list(unused))


def _checked_choices(choices: Choices, spellings: Spellings) -> Choices:
    """The choices, with a quantity's own name in place of an alias."""
    if not isinstance(choices, Mapping):
        raise DynsimError(option("columns") + ' must be a dict, such as {"hare": "Hares", "time": "Year"}.')
    quantity_of = {word: name for name, words in spellings.items() for word in words}
    quantity_of |= {name: name for name in spellings}
    for name in choices:
        if name not in quantity_of and name not in ROLES:
            raise no_such(option("columns"), "key", name, [*spellings, *ROLES])
    return {quantity_of.get(name, name): choice for name, choice in choices.items()}


def _sources(data: object) -> dict[str, object]:
    """The tables by the names of their experiments. A single table has none, unless a dict gives it one."""

    def is_table(item: object) -> bool:
        return isinstance(item, str | pd.DataFrame | Mapping) or hasattr(item, "__fspath__")

    if isinstance(data, list | tuple) and data and all(map(is_table, data)):
        if len(data) == 1:
            return {"": data[0]}
        return {str(number): item for number, item in enumerate(data, 1)}
    if isinstance(data, Mapping) and data and all(map(is_table, data.values())):
        return {str(name): item for name, item in data.items()}
    return {"": data}


def _read(source: object, name: str, spellings: Spellings, choices: Choices) -> _TableRecords:
    aliases = [word for words in spellings.values() for word in words]
    expected = [*aliases, *spellings, *HEADER_WORDS, *map(str, choices.values())]
    original = _upright(Table.of(source, expected), expected)
    table = original if names_its_time(original, spellings, choices) else with_joined_date(original)

    layout = layout_of(table, spellings, choices)
    records = _records(table, layout, name)
    _check_repeats(table, layout, records)
    if layout.experiment is None and "experiment" not in choices:
        _warn_of_groups(table, layout, records)
    return _TableRecords(
        records=records.assign(table=[table] * len(records)),
        quantities=list(layout.places),
        time_label=table.labels[layout.time] or "time",
        unused=[table.labels[column] or table.title(column) for column in layout.spare],
        joined_label=None if table is original else table.labels[-1],
    )


def _upright(table: Table, expected: list[str]) -> Table:
    """The table, transposed if it has a row for each quantity with the times in its first."""
    names = table.columns[0]
    by_time = table.columns[1:]
    are_names = len(set(names)) == len(names) > 1 and not any(map(is_value, names))
    if table.has_header or not are_names or len(by_time) < _FEWEST_TRANSPOSED_TIMES:
        return table
    if not set(map(key, expected)) & set(map(key, names)):
        return table
    return dataclasses.replace(
        table,
        name=f"{table.name} (with rows and columns exchanged)",
        labels=[names[0] or "time", *names[1:]],
        columns=[list(row) for row in zip(*by_time, strict=True)],
        rows=list(range(2, len(table.columns) + 1)),
    )


def _records(table: Table, layout: ColumnLayout, name: str) -> pd.DataFrame:
    """A row for each value in a table. Its experiment is the table's `name`, followed by any that the row gives."""
    times = table.dates(layout.time) if table.holds_dates(layout.time) else table.numbers(layout.time)
    parts = []
    for quantity, (column, rows) in layout.places.items():
        values = table.numbers(column)
        rows = rows[~np.isnan(values[rows])]
        timeless = rows[pd.isna(times[rows])]
        if len(timeless):
            place = table.place(timeless[0], layout.time)
            raise DynsimError(f"{place} is empty, but the row has values.", remedy="Give it a time.")

        experiments = [" ".join(filter(None, (name, group))) for group in _groups(table, layout.experiment, rows)]
        part = pd.DataFrame({"experiment": experiments, "time": times[rows], "value": values[rows], "row": rows})
        parts.append(part.assign(quantity=quantity, column=column, time_column=layout.time))
    return pd.concat(parts, ignore_index=True)


def _groups(table: Table, column: int | None, rows: np.ndarray) -> list[str]:
    """What the column of experiments says in each of the rows."""
    if column is None:
        return [""] * len(rows)
    cells = table.columns[column]
    for row in rows:
        if is_missing(cells[row]):
            raise DynsimError(f"{table.place(row, column)} is empty.", remedy="Name the experiment in every row.")
    return [cells[row] for row in rows]


def _cells_beside(records: pd.DataFrame, table: Table, column: int) -> np.ndarray:
    """What a column has in the row of each record."""
    return np.array(table.columns[column], object)[records["row"]]


def _check_repeats(table: Table, layout: ColumnLayout, records: pd.DataFrame) -> None:
    """Two values for one time may be repeated counts, or belong to experiments that were not told apart."""
    keys = ["experiment", "quantity", "time"]
    if not records.duplicated(keys).any():
        return
    repeated = next(rows for _, rows in records.groupby(keys)["row"] if len(rows) > 1)
    first, second = repeated.iloc[:2]
    repetition = f"In {table.name}, rows {table.rows[first]} and {table.rows[second]} have the same time"

    candidates = layout.spare if layout.experiment is None else []
    for column in candidates:
        split = records.assign(experiment=_cells_beside(records, table, column))
        has_two_rows_each = 2 * split["experiment"].nunique() <= split["row"].nunique()
        if has_two_rows_each and not split.duplicated(keys).any():
            choice = column_choice("experiment", table.reference(column))
            raise DynsimError(
                f"{repetition}, and {table.title(column)} tells them apart.",
                remedy="If it names experiments, pass " + choice + ". Otherwise remove it.",
            )
    warn(f"{repetition}. Such rows are fitted as repeated counts of one population.")


def _warn_of_groups(table: Table, layout: ColumnLayout, records: pd.DataFrame) -> None:
    """A column of a few words, each of which recurs through the same time, may name experiments."""
    for column in layout.spare:
        if table.holds_values(column):
            continue
        spans = records.groupby(_cells_beside(records, table, column))["time"].agg(["min", "max", "nunique"])
        are_series = len(spans) > 1 and spans["nunique"].min() >= _FEWEST_GROUP_TIMES
        overlap = are_series and spans["min"].max() < spans["max"].min()
        if overlap and not any(map(is_missing, spans.index)):
            warn(
                f"In {table.name}, the groups in {table.title(column)} are fitted as one population.",
                "If they are experiments, pass " + column_choice("experiment", table.reference(column)) + ";",
                "if not, " + column_choice("experiment", None) + ".",
            )


def _joined(parts: list[_TableRecords]) -> pd.DataFrame:
    """The records of all tables, if they suit one fit."""
    if len({part.records["time"].dtype.kind for part in parts}) > 1:
        raise DynsimError(
            "Some of the tables have dates and others have numbers as their times.", remedy="Use one kind in all."
        )
    records = pd.concat([part.records for part in parts], ignore_index=True)
    if not 1 <= len(records) <= MOST_VALUES:
        raise DynsimError(
            f"The data have {len(records):,} values, and a fit takes from 1 to {MOST_VALUES:,}.",
            remedy=check_columns() if records.empty else "Thin the rows.",
        )

    placed = {name for part in parts for name in part.quantities}
    for name in sorted(placed - set(records["quantity"])):
        remedy = "Confirm it with " + column_choice(name, None) + "."
        warn(f"The data have no values for '{name}', so it is unobserved.", remedy)
    return records


def _are_monthly(parts: list[_TableRecords]) -> bool:
    """Whether the tables whose dates were put together all had only years and months."""
    return {part.joined_label for part in parts} - {None} == {YEAR_AND_MONTH}


def _arranged(records: pd.DataFrame, quantities: list[str], time_label: str, unused: list[str]) -> Observations:
    """The records as arrays, with a row for each time, and a further one for each repeated count."""
    experiments = list(records["experiment"].unique())
    records = records.sort_values(["time", "value"], kind="stable")
    records["repeat"] = records.groupby(["experiment", "quantity", "time"]).cumcount()
    grids = []
    for name in experiments:
        own = records[records["experiment"] == name]
        grid = own.pivot(index=["time", "repeat"], columns="quantity", values="value")
        grids.append(grid.reindex(columns=quantities).sort_index())

    row_count = max(map(len, grids))
    times = np.empty((len(experiments), row_count))
    values = np.full((len(experiments), row_count, len(quantities)), np.nan)
    for index, (name, grid) in enumerate(zip(experiments, grids, strict=True)):
        times[index] = np.pad(grid.index.get_level_values("time"), (0, row_count - len(grid)), "edge")
        values[index, : len(grid)] = grid.to_numpy(float)
        if times[index, 0] == times[index, -1]:
            subject = f"Experiment {name!r}" if name else "The table"
            raise DynsimError(f"{subject} has only one time.", remedy="A fit needs at least two.")

    return Observations(
        quantities=quantities,
        experiments=experiments,
        times=times,
        values=values,
        time_label=time_label,
        unused=unused,
        records=records.sort_index(),
    )
