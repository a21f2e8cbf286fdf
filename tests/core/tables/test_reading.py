import datetime
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import dynsim as ds
from dynsim.core.tables import sources

NUMBERS = st.floats(-1e6, 1e6, allow_subnormal=False).filter(lambda x: not -1e5 < x < -98 or x % 1 > 0.2)
ROWS = st.lists(st.tuples(NUMBERS, NUMBERS | st.none()), min_size=3, max_size=9)


def read(tmp_path, content, **reading):
    (tmp_path / "table").write_bytes(content if isinstance(content, bytes) else content.encode())
    return ds.read_table(tmp_path / "table", **reading)


@settings(max_examples=200)
@given(
    ROWS,
    st.sampled_from(
        [(",", "."), (";", ","), (";", "."), ("\t", "."), ("\t", ","), ("   ", "."), (", ", "."), ("|", ".")]
    ),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"]),
    st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    st.lists(st.sampled_from(["# counted in 1999, twice", "Survey of the north shore", ""]), max_size=3),
    st.booleans(),
)
def test_any_dialect_gives_the_same_numbers(tmp_path, rows, marks, encoding, newline, above, quoted):
    (delimiter, decimal), names = marks, ["Year", "Lièvre", "Lynx (1000s)"]
    expected = np.array([(1900.5 + index, *row) for index, row in enumerate([(1.0, 2.0), *rows])], float)
    missing = "NA" if delimiter.isspace() else ""
    cells = [[missing if np.isnan(x) else repr(x).replace(".", decimal) for x in row] for row in expected.tolist()]
    lines = [delimiter.join(f'"{cell}"' if quoted else cell for cell in row) for row in [names, *cells]]
    table = read(tmp_path, newline.join([*above, *lines]).encode(encoding))
    assert list(table.columns) == names
    np.testing.assert_array_equal(table.to_numpy(float), expected)


@settings(max_examples=300)
@given(st.binary(max_size=60) | st.text('0123456789,;.\t\n\r "#-/:eNAx', max_size=60).map(str.encode))
def test_anything_is_read_or_refused_in_words(tmp_path, content):
    try:
        assert len(read(tmp_path, content))
    except ds.DynsimError as error:
        assert "table" in str(error) or "columns" in str(error)


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ('t,x\n1,"1,234.5"\n2,7', [1234.5, 7]),
        ("t;x\n1;1.234,5\n2;7", [1234.5, 7]),
        ("t;x\n1;1\u202f234\n2;−7", [1234, -7]),
        ("sep=;\nt;x\n1;2,5\n;\n2;7\nTotal;9,5", [2.5, 7]),
        ("# t x\n1 1.5D2\n2 7  # repeated", [150, 7]),
        ("t,x\nyears,counts\n1,2,,\n2,7,,\nSource: a survey", [2, 7]),
    ],
)
def test_numbers_as_people_write_them(tmp_path, content, expected):
    assert read(tmp_path, content)["x"].tolist() == expected


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("t,x\n1,2\n2,<5\n3,4", r"row 3, column 'x': '<5' is not a finite number"),
        ("t,x\n1,2\n2,1e999\n3,4", "row 3, column 'x'"),
        ("t,x\n1,2\n2,10³\n3,4", "row 3, column 'x'"),
        ("t,x\n1,2\n2,-999\n3,4", "row 3, column 'x': -999 looks like a code"),
        ("t;x\n1;1,234\n2;5,678", "row 2, column 'x': '1,234' could be 1234 or 1.234"),
        ("t,x\n1,2\n2,3,5\n3,4", "row 3 has 3 cells"),
        ("t,x\n01/02/2024,1\n01/03/2024,2", "row 2, column 't'.*01 February or 02 January"),
        ("t,x\n2024-02-28,1\n2024-02-30,2", "row 3, column 't'.*not a date"),
        ('t,x\n1,"2\n2,3\n3,4', "never closed"),
        ("#DIV/0!\t2\t3\n1\t4\t5\n2\t6\t7", "row 1, column 1.*not a finite number"),
        ("t,x\n1,2\n########,3\n3,4\n4,5", "row 3, column 't'"),
        ("t,x\n", "no rows of numbers"),
        (b"\x89PNG\r\n\x1a\n\x01\x02\x03", "not a table"),
        (b"PK\x03\x04 and so on", "damaged"),
    ],
)
def test_what_is_in_doubt_is_named(tmp_path, content, message):
    with pytest.raises(ds.DynsimError, match=message):
        read(tmp_path, content)


def test_options_settle_the_doubt(tmp_path):
    assert read(tmp_path, "t;x\n1;1,234\n2;5,678", decimal=",")["x"].tolist() == [1.234, 5.678]
    assert read(tmp_path, "t,x\n01/02/2024,1\n01/03/2024,2", dates="dmy")["t"].dt.month.tolist() == [2, 3]
    assert read(tmp_path, "t,x\n01/02/2024,1\n01/13/2024,2")["t"].dt.day.tolist() == [2, 13]


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def test_workbooks(tmp_path):
    rows = [["Counts"], [], [None, "date", "x"], *([None, datetime.date(2024, 1, day), 1.234] for day in (1, 2, 3))]
    table = ds.read_table(workbook(tmp_path / "a.xlsx", notes=[["By hand"]], data=rows))
    assert table.index.tolist() == [4, 5, 6] and table["x"].tolist() == [1.234] * 3
    assert table["date"].tolist() == list(pd.date_range("2024-01-01", periods=3))
    path = workbook(tmp_path / "b.xlsx", north=rows, south=[["t", "x"], [1, 2], [2, "=B2*2"], [3, 4]])
    with pytest.raises(ds.DynsimError, match="'north', 'south'"):
        ds.read_table(path)
    with pytest.raises(ds.DynsimError, match=r"row 3, column 'x'.*formula"):
        ds.read_table(path, sheet="south")


def test_sizes_are_refused_before_reading(tmp_path):
    with (tmp_path / "long.csv").open("wb") as file:
        file.truncate(sources.MOST_BYTES + 1)
    with zipfile.ZipFile(tmp_path / "packed.xlsx", "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.write(tmp_path / "long.csv", "xl/sharedStrings.xml")
    (tmp_path / "wide.csv").write_text("1," * (sources.MOST_CELLS + 1))
    for name in ("long.csv", "packed.xlsx", "wide.csv"):
        with pytest.raises(ds.DynsimError, match="larger than a table may be: 100 MB"):
            ds.read_table(tmp_path / name)


def test_members_come_from_a_table(tmp_path):
    decay = ds.flow(["x"], params={"rate": 1.0})(lambda t, y, p: -p.rate * y)
    (tmp_path / "members.csv").write_text("id;X (kg);Rate\n1;2,5;1\n2;4;0,5\n")
    for members in (tmp_path / "members.csv", pd.DataFrame({"x": [2.5, 4], "rate": [1, 0.5]})):
        np.testing.assert_allclose(
            ds.simulate(decay, members, 2.0).state[:, 0], [2.5 * np.exp(-2), 4 / np.e], rtol=1e-7
        )
    with pytest.raises(ds.DynsimError, match="Did you mean 'rate'"):
        ds.simulate(decay, pd.DataFrame({"x": [1, 2], "rates": [1, 2]}), 1.0)
    with pytest.raises(ds.DynsimError, match="row 2, column 'x' is empty"):
        ds.simulate(decay, pd.DataFrame({"x": [1, None, 3], "rate": [1, 2, 3]}), 1.0)


@pytest.mark.parametrize(
    "text",
    [
        "sample,t,prey\n#1,0,5\n#2,1,6\n3,2,7\n",
        "flask;t;prey\n#1;0;5\n#2;1;6\n#3;2;7\n",
        "No t prey\n#1 0 5\n2 1 6\n#3 2 7",
    ],
)
def test_rows_that_begin_with_a_samples_number_are_data(tmp_path, text):
    assert read(tmp_path, text).values.tolist() == [[1, 0, 5], [2, 1, 6], [3, 2, 7]]


def test_a_row_that_may_have_been_commented_out_is_left_out_aloud(tmp_path):
    with pytest.warns(ds.DynsimWarning, match="left out as comments: 3"):
        assert read(tmp_path, "t,prey\n0,5\n#1,6\n# 2,7\n3,8\n")["t"].tolist() == [0, 3]
