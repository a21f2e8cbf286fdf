import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import dynsim as ds
from dynsim.core.messages import Alternatives, OptionName
from dynsim.fitting.observations import observations_of

NAMES = {"hare": ("hare",), "lynx": ("lynx",)}
CLEAN = pd.DataFrame({"time": [1900, 1901, 1903, 1904], "hare": [30, 47.2, np.nan, 36.3], "lynx": [4, 6.1, 35.2, 59.4]})
LONG = CLEAN.melt("time", var_name="Species", value_name="Count")


def observed(table, columns=None, unit=None):
    return observations_of(table, NAMES, columns or {}, unit)


def assert_clean(found):
    assert found.quantities == ["hare", "lynx"]
    np.testing.assert_array_equal(found.times, [CLEAN["time"]])
    np.testing.assert_array_equal(found.values, [CLEAN[["hare", "lynx"]]])


@given(st.permutations(range(4)), st.permutations(range(3)), st.sampled_from(["{}", " {} ", "{} (1000s)", "{} [n]"]))
def test_order_case_and_units_do_not_matter(tmp_path, rows, columns, form):
    table = CLEAN.iloc[rows, columns].rename(columns=lambda name: form.format(name.title()))
    table.to_csv(tmp_path / "counts.csv")
    assert_clean(observed(table))
    assert_clean(observed(tmp_path / "counts.csv"))


@given(st.permutations(range(8)))
def test_a_long_table(rows):
    assert_clean(observed(LONG.iloc[rows]))


@pytest.mark.parametrize(
    "write",
    [
        lambda path: CLEAN.to_csv(path, header=False, index=False),
        lambda path: CLEAN.T.to_csv(path, header=False),
        lambda path: CLEAN.assign(time=[f"{year}-06-01" for year in CLEAN["time"]]).to_csv(path, index=False),
        lambda path: CLEAN.assign(notes=["snow, deep", "", "", "late"]).to_excel(path, engine="openpyxl", startrow=2),
    ],
    ids=["no header", "turned", "dates", "workbook"],
)
def test_other_shapes(tmp_path, write):
    write(tmp_path / "counts.xlsx")
    assert_clean(observed(tmp_path / "counts.xlsx"))


def test_columns_settle_names_that_differ():
    table = CLEAN.rename(columns={"hare": "Hares"})
    with pytest.raises(ds.DynsimError, match="is 'Hares' the state 'hare'"):
        observed(table)
    assert_clean(observed(table, {"hare": "Hares"}))
    assert observed(table, {"hare": None}).quantities == ["lynx"]
    with pytest.warns(ds.DynsimWarning, match="no hare, which is fitted as unobserved, and its Lepus is left out"):
        observed(CLEAN.rename(columns={"hare": "Lepus"}))


def test_the_remedy_for_a_column_has_words_for_the_shell():
    with pytest.raises(ds.DynsimError) as caught:
        observed(CLEAN.rename(columns={"hare": "Snowshoe hares"}))
    assert [part for part in caught.value.remedy.parts if not isinstance(part, str)] == [
        Alternatives(python='columns={"hare": "Snowshoe hares"}', shell="--column 'hare=Snowshoe hares'"),
        Alternatives(python='columns={"hare": None}', shell="--column hare="),
    ]


def test_the_remedy_for_a_value_keeps_its_options():
    with pytest.raises(ds.DynsimError) as caught:
        ds.fit(ds.models.lotka_volterra, CLEAN, loss="poisson")
    assert OptionName("loss", "log") in caught.value.remedy.parts


def test_dates_count_in_the_unit():
    table = CLEAN.assign(time=pd.to_datetime(["2024-02-26", "2024-03-04", "2024-03-11", "2024-03-25"]))
    assert observed(table).times.tolist() == [[0, 7, 14, 28]]
    assert observed(table, unit="week").times.tolist() == [[0, 1, 2, 4]]


def test_experiments():
    both = pd.concat([CLEAN.assign(site="north"), CLEAN[:3].assign(site="south")])
    for found in (observed(both), observed({"north": CLEAN, "south": CLEAN[:3]})):
        assert found.experiments == ["north", "south"] and np.isfinite(found.values).sum(axis=(1, 2)).tolist() == [7, 5]
    with pytest.raises(ds.DynsimError, match="column 'pond' tells them apart"):
        observed(both.rename(columns={"site": "pond"}))


@pytest.mark.parametrize(
    ("value", "options", "message"),
    [
        (0, {"loss": "log"}, r"row 2, column 'hare': 0 has no logarithm.*poisson.*squares"),
        (-1, {"loss": "poisson"}, "is no whole count"),
        (1, {"loss": "logs"}, "Did you mean 'log'"),
        (1, {"free": ["alhpa"]}, "Did you mean 'alpha'"),
        (1, {"free": ["alpha"], "fixed": ["alpha"]}, "both"),
        (1, {"bounds": {"alpha": (2, 1)}}, "low < high"),
        (1, {"start": {"prey": -1}}, "positive state"),
        (1, {"loss": lambda predicted, observed: (predicted - observed).max()}, "one number for each value"),
        (1, {"start": {"prey": 0}}, "stays at 0"),
        (1, {"bootstrap": True}, "40 or more"),
        (1, {"observe": {"hare": lambda t, y, p: y[2]}}, "index 2 of an array of length 2"),
        (1, {"observe": {"hare": lambda y: y[0]}}, "lambda t, y, p"),
        (1, {"optimizer": "adam"}, "optax"),
        (1, {"columns": {"lynx": None}}, "6 unknowns.*3 values"),
    ],
)
def test_refusals(value, options, message):
    with pytest.raises(ds.DynsimError, match=message):
        ds.fit(ds.models.lotka_volterra, CLEAN.assign(hare=[30, value, np.nan, 36]), **options)


def test_the_published_series_load(reference_dir):
    assert ds.read_table(reference_dir / "data/veilleux.txt").iloc[1].tolist() == [0.52, 53.57, 9.05]
    found = observations_of(reference_dir / "data/blasius-C1.csv", {n: (n,) for n in ("algae", "rotifers")}, {}, None)
    np.testing.assert_array_equal(found.values[0, :2], [[1.5, np.nan], [0.83, 5.42]])


def test_an_empty_column_is_not_passed_over():
    with pytest.warns(ds.DynsimWarning, match="no values for 'hare'"):
        assert observed(CLEAN.assign(hare=np.nan)).quantities == ["lynx"]
    assert observed(CLEAN.assign(hare=np.nan), {"hare": None}).quantities == ["lynx"]


def test_an_experiment_keeps_its_spelling_however_its_accents_are_stored(tmp_path):
    sites = ["\u00c5sele", "A\u030asele", *["\u0645\u06cc\u200c\u0631\u0648\u062f"] * 2]
    CLEAN.assign(site=sites).to_csv(tmp_path / "sites.csv", index=False)
    assert observed(tmp_path / "sites.csv").experiments == sites[::2]


def test_a_condition_is_given_for_every_experiment():
    with pytest.raises(ds.DynsimError, match="gives 'alpha', but not for 'b'"):
        ds.fit(ds.models.lotka_volterra, {"a": CLEAN, "b": CLEAN}, experiments={"a": {"alpha": 2}})


def test_groups_at_staggered_times_are_not_pooled_silently():
    ponds = pd.concat([CLEAN.assign(pond="A"), CLEAN.assign(pond="B", time=CLEAN["time"] + 0.1)])
    with pytest.warns(ds.DynsimWarning, match="groups in column 'pond'"):
        observed(ponds)
    assert observed(ponds, {"experiment": None}).unused == ["pond"]


def test_a_running_number_is_not_taken_for_the_time():
    table = pd.DataFrame({"sample": [1, 2, 3, 4], "age": [0, 5, 10, 15], "hare": [4, 3, 5, 2], "lynx": 1})
    with pytest.raises(ds.DynsimError, match="'sample' and column 'age' could each hold the time"):
        observed(table)
    assert observed(table.drop(columns="age")).times.tolist() == [[1, 2, 3, 4]]


def test_a_rising_column_named_after_a_state_is_asked_about():
    table = pd.DataFrame({"sample": [1, 2, 3, 4], "hare age": [0, 5, 10, 15], "hare": [4, 3, 5, 2], "lynx": 1})
    long = table.drop(columns="lynx").melt(["sample", "hare age"], var_name="species")
    for shape in (table, long):
        with pytest.raises(ds.DynsimError, match="'sample' and column 'hare age' could each hold the time"):
            observed(shape)
    with pytest.raises(ds.DynsimError, match="is 'hare age' the state 'hare'"):
        observed(table.drop(columns="hare"))


@pytest.mark.parametrize(
    "dates",
    [
        ["1990-06-03", "1991-06-20", "1993-05-29", "1994-06-11"],
        ["1990-12-28", "1992-01-04", "1993-12-30", "1995-01-02"],
    ],
)
def test_a_maps_yearly_surveys_fall_on_its_steps(dates):
    with pytest.raises(ds.DynsimError, match="how long one step"):
        observations_of(CLEAN.assign(time=dates), NAMES, {}, None, in_steps=True)
    found = observations_of(CLEAN.assign(time=dates), NAMES, {}, "year", in_steps=True)
    assert found.times.tolist() == [[1990, 1991, 1993, 1994]]


MONTHLY = pd.DataFrame({"hare": [30, 47, 36], "Month": [11, 12, 2], "Year": [1900, 1900, 1901], "lynx": [4, 6, 59]})


@pytest.mark.parametrize(
    ("changes", "unit", "times"),
    [
        ({}, None, 1900 + np.array([10, 11, 13]) / 12),
        ({"Month": ["Nov", "december", "Feb."]}, None, 1900 + np.array([10, 11, 13]) / 12),
        ({}, "month", [0, 1, 3]),
        ({"Day": [30, 1, 2]}, None, [0, 1, 64]),
        ({"Year": [1, 1, 2]}, None, 1 + np.array([10, 11, 13]) / 12),
    ],
)
def test_year_and_month_make_a_time(changes, unit, times):
    found = observed(MONTHLY.assign(**changes), unit=unit)
    np.testing.assert_allclose(found.times, [times], rtol=1e-14)
    assert not found.unused


def test_the_unit_of_time_does_not_depend_on_the_order_of_the_tables():
    daily = MONTHLY.assign(Day=1)
    for tables in ([MONTHLY, daily], [daily, MONTHLY]):
        np.testing.assert_array_equal(observed(tables).times, [[0, 30, 92]] * 2)


def test_a_month_that_does_not_exist_is_named():
    table = pd.DataFrame({"year": 1900, "month": [1, 2, 3, 4, 5, 31], "hare": 1, "lynx": 2})
    with pytest.raises(ds.DynsimError, match=r"column 'month': '31' is not a month"):
        observed(table)
