"""Files as loggers write them. The numbers are invented."""

import datetime
from pathlib import Path

import numpy as np
import openpyxl
import pytest

import gibbspde as gp

FILES = Path(__file__).with_name("files")
HOBO = """"Plot Title: well 3"
"#","Date Time, GMT+01:00","Temp, °C (LGR S/N: 1)","Coupler Attached (LGR S/N: 1)"
1,03/13/20 11:50:00 AM,4.25,Logged
2,03/13/20 12:00:00 PM,4.31,
3,03/13/20 01:00:00 PM,4.5,
"""


def table(path, **options):
    found = gp.read_measurements(path, **options)
    return found.locations[:, 0].tolist(), found.values.tolist()


@pytest.fixture
def saved(tmp_path):
    def save(text):
        (tmp_path / "log.csv").write_text(text, "utf-8")
        return tmp_path / "log.csv"

    return save


@pytest.mark.parametrize(
    ("name", "coordinates", "value", "places", "readings"),
    [
        ("timestamps.csv", None, None, [0, 600, 1200], [1.52, 1.47, 1.44]),
        ("toa5.dat", "TIMESTAMP", "Soil_C", [0, 600], [4.25, 4.31]),
        ("labview.lvm", "X_Value", "T1", [0, 0.5, 1], [20.5, 21.5, 22.4]),
        ("borehole.las", 0, 1, [10, 20, 30], [8.1, 8.5, 8.9]),
        ("tecplot.dat", "x", "T", [0.1, 0.2, 0.3], [300.5, 301.5, 303.5]),
    ],
)
def test_the_table_is_found_below_any_preamble(name, coordinates, value, places, readings):
    assert table(FILES / name, coordinates=coordinates, value=value) == (places, readings)


def test_a_hobo_file(saved):
    found = table(saved(HOBO), coordinates="Date Time", value="Temp")
    assert found == ([0, 600, 4200], [4.25, 4.31, 4.5])


@pytest.mark.parametrize(
    ("name", "column"), [("wide.csv", "T2"), ("error_column.csv", "Temp_error")]
)
def test_ambiguous_columns_are_listed_with_the_call_to_make(name, column):
    with pytest.raises(ValueError, match=f"columns are .*{column}.*coordinates='Time', value="):
        gp.read_measurements(FILES / name)


def test_several_channels_go_row_by_row_and_a_gap_drops_only_itself(saved):
    wide = gp.read_measurements(FILES / "wide.csv", coordinates="Time", value=["T1", "T2", "T3"])
    assert wide.values[:4].tolist() == [300.1, 295.2, 293.1, 305.3]
    assert wide.locations.tolist() == np.repeat([[0.5], [1], [1.5]], 3, axis=0).tolist()
    assert wide.channels.tolist() == ["T1", "T2", "T3"] * 3
    with pytest.warns(gp.TrustWarning, match="row 2"):
        gappy = gp.read_measurements(
            saved("t,A,B\n1,,5\n2,3,6\n"), coordinates="t", value=["A", "B"]
        )
    assert (gappy.values.tolist(), gappy.channels.tolist()) == ([5, 3, 6], ["B", "A", "B"])


def test_fill_values_are_named_with_the_option_that_drops_them():
    with pytest.warns(gp.TrustWarning, match=r"missing=\[-9999, -999.25\]"):
        gp.read_measurements(FILES / "fill_values.csv")
    assert table(FILES / "fill_values.csv", missing=[-9999, -999.25]) == ([10, 30], [8.1, 8.9])


@pytest.mark.parametrize(
    ("first", "second", "options"),
    [
        ("2020-03-29T01:30:00+01:00", "2020-03-30T02:40:00+02:00", {}),
        ("2020-02-28T23:55:00Z", "2020-03-01T00:05:00Z", {}),
        ("13.03.2020 10:00", "14.03.2020 10:10", {}),
        ("01/03/2020 10:00", "02/03/2020 10:10", {"dayfirst": True}),
        ("03/01/2020 10:00", "03/02/2020 10:10", {"dayfirst": False}),
    ],
)
def test_timestamps_become_seconds(saved, first, second, options):
    assert table(saved(f"time,h\n{first},1.5\n{second},2.5\n"), **options)[0] == [0, 87000]


def test_dates_in_two_columns_in_a_workbook_and_in_doubt(saved, tmp_path):
    split = "Date,Time,h\n2020-03-01,23:55:00,1.5\n2020-03-02,00:05:00,2.5\n"
    assert table(saved(split)) == ([0, 600], [1.5, 2.5])
    book = openpyxl.Workbook()
    for row in ["time", "h"], *([datetime.datetime(2020, 3, 1, 0, m), 1.5] for m in (0, 10)):
        book.active.append(row)
    book.save(tmp_path / "log.xlsx")
    assert table(tmp_path / "log.xlsx")[0] == [0, 600]
    with pytest.raises(ValueError, match="dayfirst=True or dayfirst=False"):
        table(saved("time,h\n01/03/2020 10:00,1.5\n02/03/2020 10:10,2.5\n"))


def test_plain_coordinates_need_no_options(saved):
    assert gp.read_measurements(saved("x,y,z,u\n0.5,2,3,4\n")).locations.tolist() == [[0.5, 2, 3]]


def test_a_spreadsheets_day_numbers_are_pointed_out(saved):
    with pytest.warns(gp.TrustWarning, match="day numbers"):
        assert table(saved("time,h\n43891.5,1.5\n43891.75,2.5\n"))[0] == [43891.5, 43891.75]
    assert table(saved("time (s),h\n43891.5,1.5\n43891.75,2.5\n"))[0] == [43891.5, 43891.75]
