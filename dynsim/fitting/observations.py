"""The data of a fit: each experiment's times and values, from one table or several."""

import dataclasses
from collections.abc import Mapping
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from dynsim.core.errors import DynsimError, no_such, warn
from dynsim.core.tables.cells import is_missing, is_value
from dynsim.core.tables.names import key
from dynsim.core.tables.split_dates import YEAR_AND_MONTH, with_joined_date
from dynsim.core.tables.table import Table
from dynsim.fitting.columns import HEADER_WORDS, ROLES, Choices, ColumnLayout, Spellings, layout_of, names_its_time

TimeUnit = Literal["second", "minute", "hour", "day", "week", "month", "year"]
_SECONDS = {"second": 1, "minute": 60, "hour": 3600, "day": 86_400, "week": 604_800, "month": 0, "year": 0}
MOST_VALUES = 200_000


class Observations(NamedTuple):
    """Along (experiment, row, quantity). A short experiment repeats its last time, with no values."""

    quantities: list[str]
    experiments: list[str]
    times: np.ndarray
    values: np.ndarray
    """NaN where there is none."""
    time_label: str
    unused: list[str]
    """The columns that have no part."""
    records: pd.DataFrame
    """A row for each value, with the `table`, `row` and `column` that it came from."""

    def refuse(self, wrong: pd.Series, problem: str, *, field: str = "value") -> None:
        """Raise for the first of the records that are `wrong`."""
        for record in self.records[wrong].head(1).to_dict("records"):
            place = record["table"].place(record["row"], record["column" if field == "value" else "time_column"])
            others = f" (and {wrong.sum() - 1} more)" * bool(field == "value" and wrong.sum() > 1)
            raise DynsimError(f"{place}{others}: {record[field]:g} {problem}")


def observations_of(
    data: object, spellings: Spellings, choices: Choices, unit: TimeUnit | None, *, in_steps: bool = False
) -> Observations:
    """`data` is a table, or a list or a dict of tables, which are experiments. A map's time goes `in_steps`."""
    if not isinstance(choices, Mapping):
        raise DynsimError('`columns` must be a dict, such as {"hare": "Hares", "time": "Year"}.')
    owners = {word: name for name, words in spellings.items() for word in words} | {name: name for name in spellings}
    for name in choices.keys() - {*owners, *ROLES}:
        raise no_such("`columns`", "key", name, [*spellings, *ROLES])
    if unit is not None and unit not in _SECONDS:
        raise no_such("`time_unit`", "choice", unit, _SECONDS)
    choices = {owners.get(name, name): choice for name, choice in choices.items()}
    expected = [*owners, *HEADER_WORDS, *(str(choice) for choice in choices.values())]
    parts = []
    label = ""
    placed = set[str]()
    unused = list[str]()
    is_monthly = False
    for name, source in _sources(data).items():
        table = _upright(Table.of(source, expected), expected)
        if not names_its_time(table, spellings, choices) and (joined := with_joined_date(table)) is not table:
            table = joined
            is_monthly = joined.labels[-1] == YEAR_AND_MONTH
        layout = layout_of(table, spellings, choices)
        parts.append(_records(table, layout, name))
        if layout.experiment is None and "experiment" not in choices:
            _warn_of_groups(table, layout, parts[-1])
        unused += (table.labels[column] or f"column {column + 1}" for column in layout.spare)
        placed |= layout.places.keys()
        label = label or table.labels[layout.time] or "time"
    if len({part["time"].dtype.kind for part in parts}) > 1:
        raise DynsimError("Some of the tables have dates and others have numbers as their times. Use one kind in all.")
    records = pd.concat(parts, ignore_index=True)
    if records.empty or len(records) > MOST_VALUES:
        remedy = "Check `columns`." if records.empty else "Thin the rows."
        raise DynsimError(f"The data have {len(records):,} values, and a fit takes from 1 to {MOST_VALUES:,}. {remedy}")
    for name in sorted(placed - set(records["quantity"])):
        warn(
            f"The data have no values for '{name}', so it is unobserved. Confirm it with columns={{\"{name}\": None}}."
        )
    if records["time"].dtype.kind == "M":
        unit = unit or (("month" if in_steps else "year") if is_monthly else None)
        records["time"], label = (_steps if in_steps else _elapsed)(pd.DatetimeIndex(records["time"]), unit)
    elif unit is not None:
        raise DynsimError("`time_unit` applies to dates, and these times are numbers. Leave it out.")
    quantities = [name for name in spellings if name in set(records["quantity"])]
    return _arranged(records, quantities, label, list(dict.fromkeys(unused)))


def _sources(data: object) -> dict[str, object]:
    def is_table(item: object) -> bool:
        return isinstance(item, str | pd.DataFrame | Mapping) or hasattr(item, "__fspath__")

    if isinstance(data, list | tuple) and data and all(map(is_table, data)):
        return {str(index + 1) * (len(data) > 1): item for index, item in enumerate(data)}
    if isinstance(data, Mapping) and data and all(map(is_table, data.values())):
        return {str(name): item for name, item in data.items()}
    return {"": data}


def _upright(table: Table, expected: list[str]) -> Table:
    """A table that has a row for each quantity, with the times in its first, is turned."""
    names = table.columns[0]
    wanted = set(map(key, expected))
    is_turned = not any(table.labels) and len(set(names)) == len(names) > 1 and not any(map(is_value, names))
    if not (is_turned and wanted & set(map(key, names)) and len(table.columns) > 3):
        return table
    columns = [list(row) for row in zip(*table.columns[1:], strict=True)]
    places = range(2, len(table.columns) + 1)
    name = f"{table.name} (with rows and columns exchanged)"
    return dataclasses.replace(
        table, name=name, labels=[names[0] or "time", *names[1:]], columns=columns, rows=[*places]
    )


def _records(table: Table, layout: ColumnLayout, name: str) -> pd.DataFrame:
    times = table.dates(layout.time) if table.holds_dates(layout.time) else table.numbers(layout.time)
    groups = np.array([""] * len(table.rows) if layout.experiment is None else table.columns[layout.experiment], object)
    parts = []
    for quantity, (column, rows) in layout.places.items():
        values = table.numbers(column)
        rows = rows[~np.isnan(values[rows])]
        for row in rows[pd.isna(times[rows])][:1]:
            raise DynsimError(f"{table.place(row, layout.time)} is empty, but the row has values. Give it a time.")
        for row in (row for row in rows if layout.experiment is not None and is_missing(groups[row])):
            raise DynsimError(f"{table.place(row, layout.experiment or 0)} is empty. Name the experiment in every row.")
        experiments = [" ".join(filter(None, (name, group))) for group in groups[rows]]
        columns = {"experiment": experiments, "time": times[rows], "value": values[rows], "row": rows}
        parts.append(pd.DataFrame(columns).assign(quantity=quantity, column=column, time_column=layout.time))
    records = pd.concat(parts, ignore_index=True)
    _check_repeats(table, layout, records)
    return records.assign(table=[table] * len(records))


def _check_repeats(table: Table, layout: ColumnLayout, records: pd.DataFrame) -> None:
    """Two values for one time may be repeated counts, or belong to experiments that were not told apart."""
    keys = ["experiment", "quantity", "time"]
    if not records.duplicated(keys).any():
        return
    first, second = next(rows for _, rows in records.groupby(keys)["row"] if len(rows) > 1).iloc[:2]
    twice = f"In {table.name}, rows {table.rows[first]} and {table.rows[second]} have the same time"
    for column in layout.spare if layout.experiment is None else ():
        split = records.assign(experiment=np.array(table.columns[column], object)[records["row"]])
        if not split.duplicated(keys).any() and 2 * split["experiment"].nunique() <= split["row"].nunique():
            raise DynsimError(
                f"{twice}, and {table.title(column)} tells them apart. If it names experiments, pass "
                f'columns={{"experiment": "{table.labels[column] or column + 1}"}}. Otherwise remove it.'
            )
    warn(f"{twice}. Such rows are fitted as repeated counts of one population.")


def _warn_of_groups(table: Table, layout: ColumnLayout, records: pd.DataFrame) -> None:
    """A column of a few words, each of which recurs through the same time, may name experiments."""
    for column in (column for column in layout.spare if not table.holds_values(column)):
        words = np.array(table.columns[column], object)[records["row"]]
        spans = records.groupby(words)["time"].agg(["min", "max", "nunique"])
        overlap = len(spans) > 1 and spans["nunique"].min() > 2 and spans["min"].max() < spans["max"].min()
        if overlap and not any(map(is_missing, spans.index)):
            warn(
                f"In {table.name}, the groups in {table.title(column)} are fitted as one population. If they are "
                f'experiments, pass columns={{"experiment": "{table.labels[column] or column + 1}"}}; '
                'if not, columns={"experiment": None}.'
            )


def _steps(dates: pd.DatetimeIndex, unit: TimeUnit | None) -> tuple[np.ndarray, str]:
    """A survey that is a little early or late still falls on its step."""
    times, label = _elapsed(dates, unit)
    if unit is None and label != "year" and (gap := np.diff(np.unique(times)).min(initial=np.inf)) > 1.5:
        raise DynsimError(
            f"The dates are at least {gap:g} days apart. Say how long one step of the map is, as in "
            'time_unit="year", or number the rows by generation.'
        )
    whole = np.round(times - times.min())
    return (whole + np.floor(times.min()) if np.abs(times - times.min() - whole).max() < 0.25 else times), label


def _elapsed(dates: pd.DatetimeIndex, unit: TimeUnit | None) -> tuple[np.ndarray, str]:
    """Calendar years, or else the time since the first date."""
    first = dates.min()
    if unit is None:
        unit = "year" if len(set(dates.strftime("%m-%d %X"))) == 1 else "day"
    if _SECONDS[unit]:
        return ((dates - first).total_seconds() / _SECONDS[unit]).to_numpy(), f"{unit}s since {first:%Y-%m-%d}"
    days = dates.day - 1 + (dates - dates.normalize()).total_seconds() / 86_400
    is_regular = dates.is_month_end.all() or days.nunique() == 1
    months = (12 * dates.year + dates.month - 1 + (0 if is_regular else days / dates.days_in_month)).to_numpy(float)
    if unit == "month":
        return months - months.min(), f"months since {first:%Y-%m-%d}"
    return (months // 12 if is_regular and dates.month.nunique() == 1 else months / 12), "year"


def _arranged(records: pd.DataFrame, quantities: list[str], label: str, unused: list[str]) -> Observations:
    records = records.sort_values(["time", "value"], kind="stable")
    records["repeat"] = records.groupby(["experiment", "quantity", "time"]).cumcount()
    experiments = list(records.sort_index()["experiment"].unique())
    grids = [
        rows.pivot(index=["time", "repeat"], columns="quantity", values="value")
        .reindex(columns=quantities)
        .sort_index()
        for rows in (records[records["experiment"] == name] for name in experiments)
    ]
    length = max(map(len, grids))
    times = np.array([np.pad(g.index.get_level_values("time"), (0, length - len(g)), "edge") for g in grids], float)
    values = np.array(
        [np.pad(g.to_numpy(float), [(0, length - len(g)), (0, 0)], constant_values=np.nan) for g in grids]
    )
    for name in np.array(experiments)[times[:, 0] == times[:, -1]][:1]:
        raise DynsimError(
            f"{f'Experiment {str(name)!r}' if name else 'The table'} has only one time. A fit needs at least two."
        )
    return Observations(
        quantities=quantities,
        experiments=experiments,
        times=times,
        values=values,
        time_label=label,
        unused=unused,
        records=records.sort_index(),
    )
