"""Tables as spreadsheets save them give the clean file's values, or name the cause."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dss_opf import size_limits
from dss_opf.errors import InputError
from dss_opf.report.csv_text import csv_bytes
from dss_opf.tables.reader import read_table
from dss_opf.tables.time_columns import find_time_columns
from dss_opf.tables.timeline import read_timeline
from dss_opf.tables.toml import read_toml
from dss_opf.tables.written_times import Hints

CLEAN = "element,kw,kvar\npvsystem.café,1234.5,-0.25\nload.b,7,\n"
SEMICOLONS = CLEAN.replace(",", ";").replace(".5", ",5").replace(".25", ",25")
EXPECTED = ("element", "kw", "kvar", "time", "price")


@pytest.fixture
def table(tmp_path):
    def read(content, **options):
        path = tmp_path / "table.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_table(path, expected=EXPECTED, **options)

    return read


FORMS = {
    "clean": CLEAN,
    "semicolons": SEMICOLONS,
    "separator line": "sep=;\n" + SEMICOLONS,
    "tabs": CLEAN.replace(",", "\t"),
    "tabs and decimal commas": SEMICOLONS.replace(";", "\t"),
    "quoted decimal commas": CLEAN.replace("1234.5,-0.25", '"1234,5","-0,25"'),
    "thousands": CLEAN.replace("1234.5", '"1,234.5"'),
    "thousands by point": SEMICOLONS.replace("1234", "1.234"),
    "thousands by space": SEMICOLONS.replace("1234", "1\u202f234"),
    "typeset minus": CLEAN.replace("-", "−"),
    "exponent": CLEAN.replace("1234.5", "1.2345E+03"),
    "headers": CLEAN.replace("element,kw,kvar", " Element , kW,KVAR (kvar) "),
    "title": "Setpoints, kW and kvar,,\n,,\n" + CLEAN,
    "empty rows": CLEAN.replace("\n", "\n\n,,\n"),
    "empty columns": "".join(f",{line},,\n" for line in CLEAN.splitlines()),
    "row numbers": ",element,kw,kvar\n0,pvsystem.café,1234.5,-0.25\n1,load.b,7,\n",
    "comment": CLEAN.replace("load", "# made by hand\nload"),
    "old Mac": CLEAN.replace("\n", "\r"),
    **{
        encoding: CLEAN.replace("\n", "\r\n").encode(encoding)
        for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
    },
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_clean_values(table, form):
    read = table(FORMS[form])
    assert read.columns == ("element", "kw", "kvar")
    assert read.text("element") == ["pvsystem.café", "load.b"]
    np.testing.assert_array_equal(read.numbers("kw"), [1234.5, 7])
    np.testing.assert_array_equal(read.numbers("kvar"), [-0.25, np.nan])


@pytest.mark.parametrize(
    ("content", "decimal", "values"),
    [
        ("Price\nprice\n0,25\n1,125\n", None, [0.25, 1.125]),
        ("price\n1.125\n", None, [1.125]),
        ("kw;price\n0,5;1,125\n", None, [1.125]),
        ("kw;price\n1;1,125\n", "comma", [1.125]),
        ("kw;price\n1;1,125\n", "point", [1125]),
        ("kw;price\n1;1.125\n", "comma", [1125]),
        ("kw,Price ($/kWh)\n1,$0.25\n2,($0.50)\n3,50%\n", None, [0.25, -0.5, 0.5]),
    ],
)
def test_decimal_marks(table, content, decimal, values):
    assert table(content, decimal=decimal).numbers("price").tolist() == values


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("element;kw\n\na;1,234\n", "line 3: '1,234'.*--decimal point or --decimal comma"),
        ("element;kw\na;1.234\n", "--decimal point"),
        ('element,kw\na,"1,234"\n', "--decimal point"),
        ("element;leg;kw\na;1.2;1,234\n", "--decimal point"),
        ("element;kw\na;1.5\nb;2,5\n", "line 3: '2,5'.*another decimal mark"),
        ("element,kw\na,1,5\n", "line 2: has a cell with no header"),
        ("element,kw\na,nan\n", "not a finite number"),
        ("element,kw\na,1e999\n", "not a finite number"),
        ("element,kw\na,1_0\n", "not a finite number"),
        ("kw\n1\n#N/A\n", "line 3.*not a finite number"),
        ("element,kw\na,\n", "line 2: 'kw' is empty"),
        ("element,kw,KW\n", "two columns"),
        ("element,kvar\n", "no column 'kw'"),
        ("elemnt,p\na,1\n", "no header.*Did you mean 'element'"),
        ("\n", "is empty"),
        (b"PK\x03\x04\x14\x00\x06\x00\x08abcdef", "workbook.*CSV"),
    ],
)
def test_a_doubtful_table_names_the_cause(table, content, message):
    with pytest.raises(InputError, match=message):
        table(content).numbers("kw", required=True)


def timestamps(read, dates=None):
    """The rows' beginnings on the clock of the first."""
    columns = find_time_columns(read, ())
    line = read_timeline(read, columns, Hints(dates), np.zeros(len(read), bool))
    elapsed_s = np.arange(len(line.rows)) * (line.interval_s or 0)
    return pd.to_datetime(line.wall_s[0] + elapsed_s, unit="s")


def times(table, cells, dates=None):
    read = table("time;price\n" + "".join(f"{cell};1\n" for cell in cells))
    return timestamps(read, dates), read.notes


@pytest.mark.parametrize(
    "cell",
    [
        "2024-03-14 13:30",
        "2024-03-14T13:30:00.000+01:00",
        "2024/3/14 13:30:00",
        "20240314T133000Z",
        "14.03.2024 13:30",
        "14/03/24 13:30",
        "3/14/2024 1:30 PM",
        "14-Mar-24 13:30",
        "Thursday, March 14th, 2024 1:30 p.m.",
        "45365,5625",
        "1710423000",
        "1710423000000",
        "20240314:1330",
        "14.03.2024 13:30 Uhr",
        "2024-03-14T13:30+01:00[Europe/Berlin]",
        "14/03/2024 13:30:00 (CET) - 14/03/2024 13:45:00 (CET)",
        "2024-03-14T13:30Z/2024-03-14T14:00Z",
        "[2024-03-14 13:30:00, 2024-03-14 14:00:00)",
    ],
)
def test_date_spellings(table, cell):
    assert times(table, [cell])[0][0] == pd.Timestamp(2024, 3, 14, 13, 30)


def test_day_or_month_first_is_asked_unless_a_row_settles_it(table):
    with pytest.raises(InputError, match=r"line 2: '01/02/2024'.*--dates day-first"):
        times(table, ["01/02/2024"])
    assert times(table, ["01/02/2024"], dates="day-first")[0][0].month == 2
    assert times(table, ["01/02/2024"], dates="month-first")[0][0].month == 1
    assert times(table, ["01/02/2024", "13/02/2024"])[0][0].month == 2
    with pytest.raises(InputError, match="another order"):
        times(table, ["13/02/2024", "02/14/2024"])
    with pytest.raises(InputError, match=r"line 3.*not a date"):
        times(table, ["2024-02-28", "2024-02-30"])


@pytest.mark.parametrize("step", ["15min", "1h"])
@pytest.mark.parametrize("spelling", ["%d.%m.%Y %H:%M", "%Y-%m-%dT%H:%M%z"])
@pytest.mark.parametrize("zone", ["Europe/Berlin", "America/Santiago", "Asia/Jerusalem"])
def test_a_year_with_changes_of_clock_is_evenly_spaced(table, zone, spelling, step):
    local = pd.date_range("2024-03-01", "2024-11-10", freq=step, tz=zone)
    read, notes = times(table, local.strftime(spelling))
    assert list(read) == list(pd.date_range("2024-03-01", periods=len(local), freq=step))
    assert len(notes) == (0 if "%z" in spelling else 2)


def test_a_missing_hour_on_another_night_stays_a_gap(table):
    with pytest.raises(InputError, match="line 4: there is a gap"):
        times(table, [f"2024-03-17 {hour}:00" for hour in (0, 1, 3, 4)])


def test_midnight(table):
    assert times(table, ["2024-01-31 24:00"])[0][0] == pd.Timestamp(2024, 2, 1)
    read = times(table, ["11:30 PM", "12:00 AM"])[0]
    assert read[1] - read[0] == pd.Timedelta("30min")


def test_a_data_frame_with_times_as_its_index():
    index = pd.date_range("2024-03-31", periods=4, freq="h", tz="Europe/Berlin")
    frame = pd.DataFrame({"Price": [1.234, 1e-7, np.nan, 4]}, index=index)
    read = read_table(frame, expected=EXPECTED, decimal="comma")
    np.testing.assert_array_equal(read.numbers("price"), frame["Price"])
    assert list(timestamps(read).hour) == [0, 1, 2, 3]
    with pytest.raises(InputError, match="row 3: 'price' is empty"):
        read.numbers("price", required=True)


@settings(max_examples=100)
@given(
    name=st.text("=+-@'\";,é a1", min_size=1).filter(lambda name: name == name.strip()),
    kw=st.floats(allow_nan=False, allow_infinity=False),
)
def test_what_we_write_comes_back_exactly(tmp_path_factory, name, kw):
    path = tmp_path_factory.getbasetemp() / "round_trip.csv"
    path.write_bytes(csv_bytes(pd.DataFrame({"element": [name], "kw": [kw]})))
    read = read_table(path, expected=EXPECTED)
    assert (read.text("element"), read.numbers("kw").tolist()) == ([name], [kw])
    assert pd.read_csv(path, dtype=str)["element"][0][0] not in "=+-@"


@settings(max_examples=300)
@given(
    st.lists(st.tuples(st.integers(0, 70), st.integers(0, 3), st.binary(max_size=2)), max_size=4)
)
def test_a_mangled_table_gives_values_or_a_clear_error(tmp_path_factory, edits):
    content = bytearray(b'time,kw\n2024-03-14 13:30,"1,234.5"\n14 Mar 2024 2:00 PM,-2e3\n')
    for at, removed, added in edits:
        content[at : at + removed] = added
    path = tmp_path_factory.getbasetemp() / "mangled.csv"
    path.write_bytes(content)
    try:
        read = read_table(path, expected=EXPECTED, timed=True)
        assert np.isfinite(read.numbers("kw", required=True)).all()
        assert len(timestamps(read)) >= len(read)
    except InputError as error:
        assert "mangled.csv" in str(error)


def test_too_many_rows(table):
    with pytest.raises(InputError, match="rows, which is the limit"):
        table("kw\n" + "1\n" * size_limits.MAX_TABLE_ROWS)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_a_study_file_in_any_encoding(tmp_path, encoding):
    path = tmp_path / "study.toml"
    path.write_bytes('vmin = 0.9\r\nname = "café"\r\n'.encode(encoding))
    assert read_toml(path) == {"vmin": 0.9, "name": "café"}


@pytest.mark.parametrize(
    ("line", "remedy"),
    [
        ("vmax = 1,05", "decimal point"),
        ("objective = “losses”", "straight quotes"),
        ('prices = "C:\\Users\\prices.csv"', "single quotes"),
        ("objective = losses", "in quotes"),
        ("vmin = 0.8", "each key once"),
    ],
)
def test_a_broken_study_file_names_line_and_remedy(write, line, remedy):
    with pytest.raises(InputError, match=f"study.toml, line 2.*{remedy}"):
        read_toml(write(f"vmin = 0.9\n{line}\n", "study.toml"))
