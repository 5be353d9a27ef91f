"""Measurement tables with a time column."""

import pandas as pd
import pytest
from support.tables import ENDS, feeder, problems, read, rows, saved

from rdm_pyomo.errors import InputError
from rdm_pyomo.formats.table import add_measurements


def timed(*times):
    return f"time,{ENDS}", *(f'"{time}",load.shop,,a,p,{k},{k}' for k, time in enumerate(times))


def values(scenario):
    return {time: [row.lower for row in scenario.at(time).measurements] for time in scenario.series.times}


@pytest.mark.parametrize(
    ("spellings", "label"),
    [
        ("2025-03-14 21:30|2025-03-14T21:30:00.000|2025/3/14 9:30 PM|20250314T2130", "2025-03-14T21:30:00"),
        ("14.03.2025 21:30|14/03/25 21:30:00|14-Mar-2025 21:30", "2025-03-14T21:30:00"),
        ("3/14/2025 9:30 pm|Fri, March 14th, 2025 at 21:30", "2025-03-14T21:30:00"),
        ("2025-03-14|14 March 2025|2025-03-13 24:00|2025-03-14 12:00 AM", "2025-03-14T00:00:00"),
        ("04/04/2025", "2025-04-04T00:00:00"),
        ("2025-03-14 21:30+01:00|2025-03-14T20:30Z|2025-03-14 15:30 -0500", "2025-03-14T21:30:00+01:00"),
        ("2025-03-14 21:30:15.25", "2025-03-14T21:30:15.250000"),
        ("9:30|09:30:00|9:30 am", "09:30:00"),
        ("24:00", "24:00:00"),
        ("45730.395833|45730,3958333|14. März 2025 9.30 Uhr|202503140930", "2025-03-14T09:30:00"),
        ("1741944600|1741944600000|2025-03-14 10:30 CET|14 mars 2025 09h30 UTC", "2025-03-14T09:30:00+00:00"),
        ("2025-07-14 09:30 Europe/Paris|2025-07-14 09:30 (MESZ)", "2025-07-14T09:30:00+02:00"),
    ],
)
def test_spellings_of_one_time_share_a_label_that_reads_back(tmp_path, spellings, label):
    times = spellings.split("|")
    assert values(read(tmp_path, *timed(*times))) == {label: list(range(len(times)))}
    assert read(tmp_path, *timed(label)).series.times == (label,)


@pytest.mark.parametrize(("witness", "first"), [("13/02/2025", "2025-02-01"), ("02/13/2025", "2025-01-02")])
def test_one_plain_date_settles_day_and_month_for_all(tmp_path, witness, first):
    assert read(tmp_path, *timed("01/02/2025", witness)).series.times[0] == f"{first}T00:00:00"


@pytest.mark.parametrize(
    ("times", "cause"),
    [
        (("01/02/2025", "02/02/2025"), "line 2: time '01/02/2025' is ambiguous"),
        (("2025-02-13", "01.02.2025"), "line 3: time '01.02.2025' is ambiguous"),
        (("13/02/2025", "02/14/2025"), "line 3: time '02/14/2025' has the month first"),
        (("2025-03-14 09:00", "2025-03-14 10:00Z"), "line 3: time '2025-03-14 10:00Z' is a date with a"),
        (("2025-03-14 09:00", "10:00"), "line 3: time '10:00' is a time of day"),
        (("2025-02-30",), "line 2: time '2025-02-30' is not a date"),
        (("2025-03-14 09:00 CST",), "as an offset"),
        (("457.5",), "not a date"),
        (("2025-11-02 00:45", "2025-11-02 01:00", "2025-11-02 01:00"), "line 4: load.shop phase a p comes"),
    ],
)
def test_doubtful_times_are_refused(tmp_path, times, cause):
    (problem,) = problems(tmp_path, *timed(*times))
    assert cause in problem


def test_offsets_tell_apart_the_hours_when_clocks_go_back(tmp_path):
    winter, summer = "2025-10-26T02:00:00+01:00", "2025-10-26T02:00:00+02:00"
    assert read(tmp_path, *timed(winter, summer)).series.times == (summer, winter)


def test_times_are_sorted_and_rows_without_one_hold_throughout(tmp_path):
    scenario = read(tmp_path, *timed("10:00", "", "9:00", "10:00"))
    assert list(values(scenario).items()) == [("09:00:00", [1, 2]), ("10:00:00", [1, 0, 3])]
    assert [row.place.line for row in scenario.series.at("10:00:00")] == [2, 5]
    with pytest.raises(InputError, match="has no time '11:00:00'"):
        scenario.at("11:00:00")


def test_a_time_whose_readings_are_all_blank_stays_in_the_series(tmp_path):
    scenario = read(tmp_path, *timed("9:00"), "10:00,load.shop,,a,p,,")
    assert {time: len(scenario.series.at(time)) for time in scenario.series.times} == {
        "09:00:00": 1,
        "10:00:00": 0,
    }


def test_an_empty_time_column_makes_no_series(tmp_path):
    scenario = read(tmp_path, *timed(""))
    assert (scenario.series, len(rows(scenario))) == (None, 1)


def test_date_and_time_in_two_columns(tmp_path):
    scenario = read(tmp_path, f"Date,Time,{ENDS}", "14.03.2025,9:30,load.shop,,a,p,1,2")
    assert scenario.series.times == ("2025-03-14T09:30:00",)


def test_a_dataframe_indexed_by_time():
    index = pd.date_range("2025-03-04", periods=2, freq="15min", tz="UTC", name="timestamp")
    frame = pd.DataFrame({"element": "load.shop", "phase": "a", "quantity": "p", "lower": [1, 2]}, index)
    assert values(add_measurements(feeder(), frame.assign(upper=3))) == {
        "2025-03-04T00:00:00+00:00": [1],
        "2025-03-04T00:15:00+00:00": [2],
    }


def test_two_series_join_and_the_first_is_left_alone(tmp_path):
    first = read(tmp_path, *timed("9:00", "10:00"))
    both = add_measurements(first, saved(tmp_path, *timed("10:00", "8:00")))
    assert values(both) == {"08:00:00": [1], "09:00:00": [0], "10:00:00": [1, 0]}
    assert values(first) == {"09:00:00": [0], "10:00:00": [1]}
    with pytest.raises(InputError, match="is a date, but '09:00:00'"):
        add_measurements(first, saved(tmp_path, *timed("2025-03-14")))
