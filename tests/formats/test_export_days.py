"""Exports with a row for each meter and day."""

import pytest
from support.exports import MAP, middles, read, refusal

ENERGY = "x,,load.farm,,b,p,kWh,1,0,0"
QUARTERS = [f"{k // 4:02}:{k % 4 * 15:02}" for k in range(97)]


def test_a_row_for_each_meter_and_day(tmp_path):
    table = "Zähler;Datum;06:00;12:00;18:00;00:00|x;14.03.2025;600;660,6;-;540|x;15.03.2025;630;600;600;600"
    series = read(tmp_path, table, tags=ENERGY).series
    assert [[round(row.lower, 6) for row in series.at(time)] for time in series.times[:5]] == [
        [100],
        [110.1],
        [],
        [90],
        [105],
    ]
    assert (series.times[3], series.at(series.times[4])[0].place.line) == ("2025-03-15T00:00:00", 3)


@pytest.mark.parametrize(
    ("headings", "cells"),
    [
        ("08:00,16:00,24:00", "800,880,720"),
        ("00:00,16:00,08:00", "720,880,800"),
        ("8:00 AM,4:00 PM,12:00 AM", "800,880,720"),
        ("00:00-08:00,08:00-16:00,16:00-00:00", "800,880,720"),
        ("kWh 08:00,kWh 16:00,kWh 24:00,Total kWh", "800,880,720,2400"),
    ],
)
@pytest.mark.parametrize("date", ["2025-03-14", "2025-03-14 00:00:00"])
def test_headings(tmp_path, headings, cells, date):
    found = read(tmp_path, f"meter,date,{headings}|x,{date},{cells}", tags=ENERGY)
    assert middles(found) == {"08:00": [100], "16:00": [110], "00:00": [90]}
    assert found.series.times[-1] == "2025-03-15T00:00:00"


@pytest.mark.parametrize(
    ("headings", "cells"),
    [
        ("08:00,Status,16:00,Status,24:00,Status", "800,Good,0,Bad,720,Good"),
        ("08:00,Flag1,16:00,Flag2,24:00,Flag3", "800,A,0,E,720,A"),
        ("08:00,16:00,24:00,Status 08:00,Status 16:00,Status 24:00", "800,0,720,Good,Bad,Good"),
    ],
)
def test_each_time_has_its_own_quality(tmp_path, headings, cells):
    table = f"meter,date,{headings}|# a note|x,2025-03-14,{cells}|Total,,{cells}"
    assert middles(read(tmp_path, table, tags=ENERGY)) == {"08:00": [100], "16:00": [], "00:00": [90]}


@pytest.mark.parametrize(
    ("first", "stamp", "clock", "is_said"),
    [
        (0, "", "00:00", True),
        (0, "start", "00:15", False),
        (0, "end", "00:00", False),
        (1, "", "00:15", False),
    ],
)
def test_stamps_from_midnight_move_only_when_the_map_says_so(tmp_path, first, stamp, clock, is_said):
    table = f"meter,date,{','.join(QUARTERS[first : first + 96])}|x,2025-03-14,31{',30,29' * 47},30"
    found = read(tmp_path, table, tags=f"{MAP},stamp|{ENERGY},{stamp}")
    assert (found.series.times[0], middles(found)[clock]) == (f"2025-03-14T{clock}:00", [124])
    assert any("seem to start their intervals" in each for each in found.assumptions) == is_said


def test_a_row_that_runs_past_midnight_is_refused(tmp_path):
    table = "meter,date,12:00,18:00,00:00,06:00|x,2025-03-14,600,660,720,540"
    assert "00:00 comes after 18:00" in refusal(tmp_path, table, tags=ENERGY)


def test_the_days_when_clocks_change(tmp_path):
    head = "meter,date,01:30,02:00,02:30,02:00,02:30,03:00"
    spring = read(
        tmp_path, f"{head}|x,2025-03-30,60,,,,,59", tags=ENERGY, zone="Europe/Berlin", interval="30min"
    )
    assert middles(spring) == {"01:30+01:00": [120], "03:00+02:00": [118]}
    autumn = middles(read(tmp_path, f"{head}|x,2025-10-26,60,61,62,58,59,60", tags=ENERGY))
    assert (autumn["02:30+02:00"], autumn["02:30+01:00"]) == ([124], [118])
