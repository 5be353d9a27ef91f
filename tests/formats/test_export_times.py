"""Stamps on different clocks, the repeated hour, and energy over intervals."""

import pytest
from support.exports import MAP, middles, read, refusal

POWER, ENERGY = "x,,load.farm,,,p,kW,,,0", "x,,load.farm,,,p,kWh,,,0"
NIGHT = [("01:30", 1), ("02:00", 2), ("02:30", 3), ("02:00", 4), ("02:30", 5), ("03:00", 6)]
UNFOLDED = {"01:30+02:00": [1], "02:00+02:00": [2], "02:30+02:00": [3]}
UNFOLDED |= {"02:00+01:00": [4], "02:30+01:00": [5], "03:00+01:00": [6]}


def export(rows, date="14.03.2025", header="t,x"):
    return "|".join([header, *(f"{date} {clock},{value}" for clock, value in rows)])


def quarters(*values, header="t,x"):
    """From 09:00. None leaves a row out."""
    clocks = (f"{9 + k // 4:02}:{15 * (k % 4):02}" for k in range(len(values)))
    return export([row for row in zip(clocks, values, strict=True) if row[1] is not None], header=header)


def powers(scenario):
    return [found[0] if found else None for found in middles(scenario).values()]


@pytest.mark.parametrize("zone", [None, "Europe/Vienna"])
@pytest.mark.parametrize("order", [NIGHT, NIGHT[::-1], sorted(NIGHT), [*NIGHT[:3], *NIGHT[2:]]])
def test_the_order_of_rows_tells_the_repeated_hours_apart(tmp_path, order, zone):
    found = middles(read(tmp_path, export(order, "26.10.2025"), tags=POWER, zone=zone))
    assert list(found.items()) == list(UNFOLDED.items())


def test_the_end_of_the_repeated_hour_may_be_written_twice(tmp_path):
    rows = [("02:00", 1), ("02:30", 2), ("03:00", 3), ("02:30", 4), ("03:00", 5)]
    assert powers(read(tmp_path, export(rows, "26.10.2025"), tags=ENERGY)) == [2, 4, 6, 8, 10]


def test_a_reading_that_could_be_of_either_hour_is_skipped(tmp_path):
    scenario = read(
        tmp_path, export([NIGHT[k] for k in (0, 2, 5)], "26.10.2025"), tags=POWER, zone="Europe/Rome"
    )
    assert powers(scenario) == [1, 6]
    assert "in the repeated hour" in scenario.warnings[0]


def test_an_hour_that_does_not_tell_its_zone_needs_the_flag(tmp_path):
    table = export([("01:30", 1), ("01:30", 2)], "2025-11-02")
    assert "--zone America/New_York" in refusal(tmp_path, table, tags=POWER)
    found = middles(read(tmp_path, table, tags=POWER, zone="America/Chicago"))
    assert found == {"01:30-05:00": [1], "01:30-06:00": [2]}


def test_a_time_that_the_zone_leaves_out_is_refused(tmp_path):
    table = export([("02:30", 1)], "30.03.2025")
    assert "there is no 2025-03-30T02:30:00" in refusal(tmp_path, table, tags=POWER, zone="Europe/Berlin")


@pytest.mark.parametrize(
    "utc", ["t,y|1741939198,2", "Time (UTC),y|2025-03-14 08:00:02,2", "t,tz,y|2025-03-14 10:00,+02:00,2"]
)
def test_local_times_meet_others_once_their_zone_is_named(tmp_path, utc):
    tables, tags = (export([("09:00", 1)]), utc), f"{POWER}|y,,load.village,,a,p,,,,0"
    assert "--zone" in refusal(tmp_path, *tables, tags=tags)
    assert middles(read(tmp_path, *tables, tags=tags, zone="Europe/Oslo", every="15min")) == {
        "09:00+01:00": [1, 2]
    }


def test_day_and_month_are_settled_by_evidence_or_by_the_user(tmp_path):
    def day(*tables, **options):
        return read(tmp_path, *tables, tags=POWER, **options).series.times[0][:10]

    slashed = export([("09:00", 1)], "05/03/2025")
    assert "--dates" in refusal(tmp_path, slashed, tags=POWER)
    assert (
        day(slashed, dates="month-first")
        == day(slashed, export([("10:00", 1)], "2025-05-03"))
        == "2025-05-03"
    )
    assert day(export([("09:00", 1)], "05.03.2025")) == day(slashed.replace(",", ";")) == "2025-03-05"
    assert day("t,x|05/03/2025 23:45,1|05/04/2025 00:00,2") == "2025-05-03"


def test_readings_of_different_moments_are_never_intersected(tmp_path):
    rows = [("08:55", 10), ("09:05", 14), ("09:15", 20), ("09:15", 22)]
    scenario = read(tmp_path, export(rows), tags=POWER, every="15min")
    found = [(row.lower, row.upper) for time in scenario.series.times for row in scenario.series.at(time)]
    assert found == [pytest.approx((10, 14)), pytest.approx((20, 22))]
    assert "differ" in scenario.warnings[0]


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        ((30, 31, 29), [120, 124, 116]),
        ((30, 31, 32, 33), [120, 124, 128, 132]),  # rising, but the size of the load
        ((30, None, 31, 29), [120, 124, 116]),
        ((30, "Bad", 29), [120, None, 116]),
        ((50_000, 50_030, 50_061), [120, 124]),
        ((50_000, 50_030, None, 50_090, 50_121), [120, None, 124]),
        ((50_000, 50_030, 0, 50_090, 50_121, 50_151), [120, None, None, 124, 120]),
        ((99_940, 99_970, 0.5, 30.5, 61.5), [120, None, None, 124]),
        ((50_000, 50_000, 50_000), [0, 0]),
        ((90_000, 89_990, 89_995, 89_985), [-40, 20, -40]),  # a net register
    ],
)
def test_energy_of_intervals_and_of_registers(tmp_path, values, expected):
    scenario = read(tmp_path, quarters(*values), tags=ENERGY)
    assert powers(scenario) == expected
    assert "steady" in scenario.assumptions[0]
    assert any("register" in sentence for sentence in scenario.assumptions) == (values[0] > 100)


def test_energy_in_the_wrong_unit_is_not_taken_for_a_register(tmp_path):
    assert powers(read(tmp_path, quarters(30_000, 29_000, 31_000, 30_500), tags=ENERGY))[0] == 120_000


def test_a_registers_percentage_is_of_its_rise(tmp_path):
    scenario = read(tmp_path, quarters(50_000, 50_030), tags=ENERGY[:-1] + "1%+0.1")
    (row,) = scenario.series.at("2025-03-14T09:15:00")
    assert (row.lower, row.upper) == pytest.approx((4 * 29.8 / 1.01, 4 * 30.2 / 0.99))


def test_a_register_from_zero_is_told_by_its_name_or_by_the_map(tmp_path):
    values = [2 * k for k in range(1, 20)]
    assert "may be a register" in refusal(tmp_path, quarters(*values), tags=ENERGY)
    by_name = read(tmp_path, quarters(*values, header="t,Zählerstand"), tags=f"Zählerstand{ENERGY[1:]}")
    by_map = read(tmp_path, quarters(*values), tags=f"{MAP},energy|{ENERGY},register")
    assert powers(by_name) == powers(by_map) == [8] * 18


def test_a_register_goes_on_from_one_file_to_the_next(tmp_path):
    assert powers(read(tmp_path, quarters(None, None, 50_061), quarters(50_000, 50_030), tags=ENERGY)) == [
        120,
        124,
    ]


@pytest.mark.parametrize(
    ("table", "tags", "options", "clock"),
    [
        (quarters(30), ENERGY, {"interval": "15min"}, "09:00"),
        (quarters(30), f"{MAP},interval,stamp|{ENERGY},15min,start", {}, "09:15"),
        ("t,duration,x|2025-03-14 09:00,900,30", ENERGY, {}, "09:00"),
        ("DATE,START TIME,END TIME,x|2025-03-14,09:00,09:14,30", ENERGY, {}, "09:15"),
        ("Datum;von;bis;x|13.03.2025;23:45;00:00;30", ENERGY, {}, "00:00"),
    ],
)
def test_an_interval_may_be_given(tmp_path, table, tags, options, clock):
    assert middles(read(tmp_path, table, tags=tags, **options)) == {clock: [120]}


def test_one_stamp_gives_no_interval(tmp_path):
    assert "--interval 15min" in refusal(tmp_path, quarters(30), tags=ENERGY, every="15min")


def test_a_wandering_clock_does_not_change_the_interval(tmp_path):
    rows = [("08:59:57", 30), ("09:15:04", 31), ("09:29:59", 29)]
    assert middles(read(tmp_path, export(rows), tags=ENERGY, every="15min")) == {
        "09:00": [120],
        "09:15": [124],
        "09:30": [116],
    }


def test_swing_widens_a_mean(tmp_path):
    (row,) = read(tmp_path, quarters(30, 29), tags=ENERGY, swing="20%+1").series.at("2025-03-14T09:00:00")
    assert (row.lower, row.upper) == pytest.approx((95, 145))


@pytest.mark.parametrize(("names", "scale"), [(("a", "b"), "-1"), (("Bezug", "Einspeisung"), "")])
def test_import_and_export_are_netted(tmp_path, names, scale):
    tags = f"{names[0]},,load.farm,,,p,kWh,,,0|{names[1]},,load.farm,,,p,kWh,{scale},,0"
    table = quarters("30,0", "2,5", "4,", "0,10", header="t,{},{}".format(*names))
    assert powers(read(tmp_path, table, tags=tags)) == [120, -12, None, -40]


def test_two_meters_of_opposite_sign_both_hold(tmp_path):
    tags = "a,,load.farm,,,p,kW,,,1|b,,load.farm,,,p,kW,-1,,1"
    assert sorted(middles(read(tmp_path, quarters("120,-121", header="t,a,b"), tags=tags))["09:00"]) == [
        120,
        121,
    ]


@pytest.mark.parametrize(
    "table",
    [
        "id;Datum;Zeitraum;Wert|x;14.03.2025;09:00 - 09:15;30|x;14.03.2025;09:15 - 09:30;31",
        "id;Datum;Zeitraum;Wert|x;14.03.2025;09:00-09:15;30|x;14.03.2025;09:15-09:30;31",
        "id;MTU;Wert|x;14.03.2025 09:00 - 14.03.2025 09:15;30|x;14.03.2025 09:15 - 14.03.2025 09:30;31",
        "id,interval,value|x,2025-03-14 09:00-09:15,30|x,2025-03-14 09:15-09:30,31",
        "id;Zeit;Wert|x;Fr 14.03.2025 09:15;30|x;Fr 14.03.2025 09:30;31",
        "PRM;Date de début;Date de fin;Horodate;Valeur|x;01/03/2025;31/03/2025;14/03/2025 09:15;30|"
        "x;01/03/2025;31/03/2025;14/03/2025 09:30;31",
        "id,from,to,time,value|x,2025-03-01 06:00,2025-04-01 06:00,2025-03-14 09:15,30|"
        "x,2025-03-01 06:00,2025-04-01 06:00,2025-03-14 09:30,31",
    ],
)
def test_a_range_ends_its_interval_and_the_exports_own_period_is_no_stamp(tmp_path, table):
    assert middles(read(tmp_path, table, tags=ENERGY)) == {"09:15": [120], "09:30": [124]}


def test_offsets_west_of_greenwich_are_no_ranges(tmp_path):
    rows = "x,2025-03-14 04:45-05:00,30|x,2025-03-14 04:00-06:00,31|x,2025-03-14 03:15-07:00,29"
    found = middles(read(tmp_path, f"id,time,value|{rows}", tags=ENERGY))
    assert found == {"04:45-05:00": [120], "04:00-06:00": [124], "03:15-07:00": [116]}


def test_a_repeated_hour_may_be_lettered(tmp_path):
    table = "id;Zeit;Wert|" + "|".join(
        f"x;26.10.2025 {clock};{value}"
        for clock, value in [("2A:00", 60), ("2A:30", 61), ("2B:00", 59), ("2B:30", 62)]
    )
    found = middles(read(tmp_path, table, tags=ENERGY))
    assert found == {"02:00+02:00": [120], "02:30+02:00": [122], "02:00+01:00": [118], "02:30+01:00": [124]}


def test_an_estimates_letter_is_a_quality_under_any_heading(tmp_path):
    table = "id,time,value,type|x,2025-03-14 09:00,30,A|x,2025-03-14 09:15,0,E"
    assert middles(read(tmp_path, table, tags=ENERGY)) == {"09:00": [120], "09:15": []}
