import datetime

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rsr_pyomo.data import files
from rsr_pyomo.data.read import read_data
from rsr_pyomo.errors import InputError

CLEAN = "time [h],T [°C],recycle.flow[A]\n0,80.5,1200.5\n0.5,-81.25,1300\n2,82,990.75\n"
EXPECTED = pd.DataFrame(
    {"T": [80.5, -81.25, 82], "recycle.flow[A]": [1200.5, 1300, 990.75]},
    index=pd.Index([0, 0.5, 2], name="time"),
)
HEADER, *ROWS = CLEAN.splitlines()


def stamped(*stamps, heading="Timestamp"):
    rows = [f"{stamp},{row.split(',', 1)[1]}" for stamp, row in zip(stamps, ROWS, strict=True)]
    return "\n".join([HEADER.replace("time [h]", heading), *rows])


SPELLINGS = {
    "clean": CLEAN,
    "tabs": CLEAN.replace(",", "\t"),
    "decimal commas": CLEAN.replace(",", ";").replace("0.", "0,").replace("1.", "1,"),
    "thousands points": HEADER.replace(",", ";")
    + "\n0;80,5;1.200,5\n0,5;−81,25;1.300\n2;82;990,75",
    "thousands commas": CLEAN.replace("1200.5", '"1,200.5"').replace("1300", '"1,300"'),
    "separator line": "sep=;\n" + CLEAN.replace(",", ";"),
    "titles": "Plant 2, daily report\nInterval,30\n\n# Exported 2025-01-31\n" + CLEAN,
    "units row": "\n".join(["time,T,recycle.flow[A]", "h,°C,-", *ROWS]),
    "descriptions": "\n".join(
        ["time,T,recycle.flow[A]", "Age,Reactor,Recycle", "[h],[°C],", *ROWS]
    ),
    "other headings": "\n".join(['Time_h,"T, °C",recycle.flow[A]', *ROWS]),
    "blank rows and totals": CLEAN.replace("\n", "\r\n,,\r\n\r\n") + "Total,81.25,3491.25\nEnd",
    "unsorted and repeated": "\n".join([HEADER, ROWS[2], ROWS[0], HEADER, ROWS[1], ROWS[0]]),
    "partly filled rows": CLEAN.replace("0,80.5,1200.5", "0,80.5,\n0,,1200.5"),
    "long format": "time [h],Tag,Value,Unit,Quality\n2,T,0,°C,Bad\n"
    + "".join(
        f"{t},T,{T},°C,Good\n{t},recycle.flow[A],{F},,\n" for t, T, F in EXPECTED.to_records()
    ),
    "row numbers": "\n".join(["," + HEADER, *(f"{i},{row}" for i, row in enumerate(ROWS))]),
    "iso": stamped("2025-01-12T23:00:00", "2025-01-12 23:30", "2025-01-13T01:00:00.000"),
    "summer time": stamped(
        "2025-03-30T01:00+01:00", "2025-03-30T01:30+01:00", "2025-03-30T04:00+02:00"
    ),
    "day first": stamped("12/01/2025 23:00", "12/01/2025 23:30", "13/01/2025 01:00"),
    "month first": stamped("1/12/25 11:00 PM", "1/12/25 11:30 PM", "1/13/25 1:00 AM"),
    "dots": stamped("01.02.2025 23:00", "01.02.2025 23:30", "02.02.2025 01:00"),
    "month names": stamped("12-Jan-25 23:00:00", "12-Jan-25 23:30:00", "13-Jan-25 01:00:00"),
    "date and time": stamped(
        "2025-01-12,23:00", "2025-01-12,23:30", "2025-01-13,1:00", heading="Date,Time"
    ),
    "clock": stamped("8:00", "8:30", "10:00:00", heading="When"),
    "epoch": stamped(1736722800, 1736724600, 1736730000),
    "serial": stamped(45669.958333333, 45669.979166667, 45670.041666667),
}


@pytest.fixture
def read(tmp_path):
    def read(text, written="utf-8", **options):
        (tmp_path / "data.csv").write_bytes(text.encode(written))
        return read_data(tmp_path / "data.csv", **options)

    return read


def assert_clean(data):
    pd.testing.assert_frame_equal(data, EXPECTED, check_column_type=False)
    assert data.attrs["units"] == {"time": "h", "T": "°C"}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_every_spelling_gives_the_clean_table(read, spelling):
    assert_clean(read(SPELLINGS[spelling]))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"])
def test_encodings(read, encoding):
    assert_clean(read(CLEAN, encoding))


def test_bad_cells_are_gaps(read):
    data = read("time,a,b\n0,Bad,Bad\n1,#N/A,2\n2,3,I/O Timeout\n3,inf,\n4,5\n")
    np.testing.assert_equal(data["a"].to_numpy(), [np.nan, np.nan, 3, np.nan, 5])
    np.testing.assert_equal(data["b"].to_numpy(), [np.nan, 2, np.nan, np.nan, np.nan])


def test_a_file_without_times_is_indexed_by_row(read):
    data = read("T,101FI,note\n350,1,run 1\n\n360,2,\n")
    assert data.index.name == "row"
    assert data[["T", "101FI"]].to_dict("index") == {
        2: {"T": 350, "101FI": 1},
        4: {"T": 360, "101FI": 2},
    }


@pytest.mark.parametrize(
    ("text", "message", "options", "last"),
    [
        ("time,a\n01/02/2025,1\n02/02/2025,2", "row 3.*day_first", {"day_first": True}, (24, 2)),
        ("time,a\n01/02/2025,1\n02/02/2025,2", "row 3.*day_first", {"day_first": False}, (744, 2)),
        ("time;a\n0;1,234\n1;2,345", "row 2, column 'a'.*decimal=", {"decimal": ","}, (1, 2.345)),
        ("time;a\n0;1,234\n1;2,345", "row 2, column 'a'.*decimal=", {"decimal": "."}, (1, 2345)),
        ("time,a\n0,1\n1,2\n1,4", "rows 3 and 4.*'a'.*repeats=", {"repeats": "mean"}, (1, 3)),
        ("time,elapsed,a\n0,0,1\n1,7,2", "both hold times", {"time": "Elapsed"}, (7, 2)),
    ],
)
def test_an_ambiguous_file_names_the_option_that_settles_it(read, text, message, options, last):
    with pytest.raises(InputError, match=message):
        read(text)
    data = read(text, **options)
    assert (data.index[-1], data["a"].iloc[-1]) == last


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("time,a\n0,1\n1,about 2", "row 3, column 'a'.*not a number"),
        ("time,a\n0,1\n1,2O", "row 3, column 'a'.*not a number"),
        ("time,a\n0,1 bar\n1,2 kPa", "row 3, column 'a'.*not in bar"),
        ("time,a\n0,1\n,2", "row 3, column 'time'.*not a time"),
        ("time,a\n0,1,5\n1,2,5", "row 2.*decimal commas"),
        ("time,a,a\n0,1,2", "two columns are named 'a'"),
        ("time,a\n23:50,1\n00:10,2", "row 3.*next day"),
        ("time,a\n13/01/2025,1\n01/14/2025,2", "row 3.*not a date"),
        ("time,a\n2025-01-01 10:00Z,1\n2025-01-01 11:00,2", "row 3.*time zone"),
        ("time,a\n45000.1,1\n45000.2,2", "row 2.*spreadsheet date"),
        ('time,a\n0,"1\n1,2', "quote"),
        ("time,a\n0,Bad", "no measurements"),
        ("time,a\n", "no row of column names"),
        ("0,1\n1,2\n", "no row of column names"),
        ("", "no row of column names"),
    ],
)
def test_a_damaged_file_is_refused_with_the_cause(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


def test_excel(tmp_path):
    start = datetime.datetime(2025, 1, 12, 23)
    rows = [["Report"], [], ["Time", "T", "recycle.flow[A]"], [None, "°C", None]]
    rows += [[start + datetime.timedelta(hours=t), *row] for t, *row in EXPECTED.itertuples()]
    path = tmp_path / "data.xlsx"

    def write(**sheets):
        with pd.ExcelWriter(path) as book:
            for name, cells in sheets.items():
                pd.DataFrame(map(pd.Series, cells)).to_excel(
                    book, sheet_name=name, header=False, index=False
                )

    write(notes=[["Exported by the night shift"]], data=rows)
    assert_clean(read_data(path))
    write(monday=rows[:-1], tuesday=rows)
    assert_clean(read_data(path, sheet="tuesday"))
    with pytest.raises(InputError, match="monday, tuesday.*sheet="):
        read_data(path)
    path.write_bytes(path.read_bytes()[:500])
    with pytest.raises(InputError, match="not a readable Excel"):
        read_data(path)


def test_a_file_past_the_limit_is_refused(tmp_path):
    with (tmp_path / "big.csv").open("wb") as file:
        file.truncate(files.MOST_BYTES + 1_000_000)
    with pytest.raises(InputError, match="201 MB.*limit is 200 MB"):
        read_data(tmp_path / "big.csv")


@settings(max_examples=40, deadline=None, derandomize=True)
@given(
    st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=1, max_size=5),
    st.sampled_from([(",", "."), (";", ","), ("\t", ","), ("\t", ".")]),
)
def test_what_pandas_writes_is_read_exactly(tmp_path_factory, values, marks):
    path = tmp_path_factory.mktemp("data") / "data.csv"
    table = pd.DataFrame({"a": values}, index=pd.Index(np.arange(len(values)) / 2, name="time"))
    table.to_csv(path, sep=marks[0], decimal=marks[1])
    assert read_data(path)["a"].tolist() == values
