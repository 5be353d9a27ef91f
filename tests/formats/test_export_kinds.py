"""Exports that are easily misread. Each small file in `exports/` stands for a kind, of which more follow."""

import datetime
import functools
from pathlib import Path

import openpyxl
import pandas as pd
import pytest
from support.exports import MAP, feeder, middles, read, refusal, written

from rdm_pyomo import read_scenario
from rdm_pyomo.cli import main
from rdm_pyomo.errors import InputError
from rdm_pyomo.formats.options import table_options
from rdm_pyomo.formats.table import add_measurements
from rdm_pyomo.formats.table.draft import DRAFT_COLUMNS, draft_tags

SAMPLES = Path(__file__).with_name("exports")
POWER, ENERGY = "x,,load.farm,,,p,kW,,,0", "x,,load.farm,,,p,kWh,,,0"
EVENING = [2, 2.8, 1.6, 2.4]


@functools.cache
def street():
    return read_scenario(SAMPLES / "street.dss")


def sample(name, tags=None, **options):
    (export,) = SAMPLES.glob(f"{name}.*")
    tags = SAMPLES / f"{name}-tags.csv" if tags is None else tags
    return add_measurements(street(), export, options=table_options(tags, **options))


def sample_map(name):
    return pd.read_csv(SAMPLES / f"{name}-tags.csv", dtype=str)


def ranges(scenario):
    return [(row.lower, row.upper) for time in scenario.series.times for row in scenario.series.at(time)]


def powers(scenario):
    return [found[0] if found else None for found in middles(scenario).values()]


def timed(values, minutes=15, header="t,x"):
    """`minutes` is the step between the stamps, or a list of the steps. The steps count from 09:00."""
    steps = [minutes] * len(values) if isinstance(minutes, int) else minutes
    stamps = pd.Timestamp("2025-03-14 09:00") + pd.to_timedelta(pd.Series(steps).cumsum(), "min")
    return "|".join([header, *(f"{stamp},{value}" for stamp, value in zip(stamps, values, strict=True))])


@pytest.mark.parametrize(
    ("name", "zone", "first", "expected"),
    [
        ("new-interval", None, "2025-03-14T00:30:00", [4] * 10),
        ("negative-import", None, "2025-03-14T00:15:00", [4, 4.4, 3.6, 4]),
        ("tariffs", None, "2024-05-14T21:45:00", EVENING),
        ("quoted-id", None, "2024-05-14T21:45:00", EVENING),
        ("revision-date", None, "2024-05-14T21:45:00", EVENING),
        ("estimate-note", None, "2024-05-14T21:45:00", [10, 10.8, 10.4]),
        ("category", None, "2012-07-13T01:00:00", [6, 6.1, 6.2] * 8),
        ("midnight", None, "2024-05-14T23:30:00", [2, 2.8, 12, 2.4, 2]),
        ("hour-number", None, "2024-05-14T01:00:00", [2.4, 1.8, 2] * 8),
        ("nem12", None, "2024-05-14T00:30:00+10:00", [2] * 48),
        ("zone", None, "2024-05-14T09:00:00-05:00", [2, 3]),
        ("zone-standard", "Australia/Sydney", "2024-01-14T09:00:00+10:00", [2, 3]),
        ("zone-title", "Europe/Berlin", "2025-07-17T08:00:00+00:00", [2, 1.96]),
    ],
)
def test_samples(name, zone, first, expected):
    scenario = sample(name, zone=zone)
    assert scenario.series.times[0] == first
    for (lower, upper), power in zip(ranges(scenario), expected, strict=True):
        assert 0.98 * power < lower < power < upper < 1.02 * power


@pytest.mark.parametrize(
    "name", ["category", "quoted-id", "revision-date", "hour-number", "nem12", "estimate-note"]
)
def test_a_completed_draft_reads_what_the_samples_map_does(name):
    draft = pd.DataFrame(draft_tags([SAMPLES / f"{name}.csv"]), columns=DRAFT_COLUMNS)
    assert list(draft.column) == ["CL", "GC", "GG"] if name == "category" else len(draft) == 1
    draft = draft[~draft.column.isin(["CL", "GG"])]
    draft = draft.assign(element="load.house", quantity="p", unit="kWh", tolerance="1%+0.001")
    assert ranges(sample(name, draft)) == ranges(sample(name))


def test_a_draft_knows_the_usual_symbols(tmp_path):
    export = written(tmp_path, "a.csv", timed(["230.1,4.5,1.5,0.5,0.9"], header="t,U12,Ia,p,q,pf"))
    assert [row[5] for row in draft_tags([export])] == ["v", "i", "p", "q", ""]


def test_a_register_from_zero_needs_the_column_energy():
    with pytest.raises(InputError, match="column `energy`"):
        sample("short-register")
    found = ranges(sample("short-register", sample_map("short-register").assign(energy="register")))
    assert len(found) == 7 and all(1.9 < lower < upper < 2.1 for lower, upper in found)


def test_a_register_in_whole_kwh_holds_the_true_power(tmp_path):
    scenario = sample("whole-kwh")
    assert all(lower < 2.4 < upper for lower, upper in ranges(scenario))
    assert any("printed more coarsely" in each for each in scenario.assumptions)
    fine = read(tmp_path, timed([f"{50_000 + 2 * k}.000" for k in range(6)]), tags=f"{ENERGY}.001")
    assert ranges(fine) == [pytest.approx((7.992, 8.008))] * 5


@pytest.mark.parametrize("multiplier", [80, 0.5])
def test_a_multiplier_widens_an_export_as_it_does_a_measurement_table(tmp_path, multiplier):
    export = timed([f"1.5,{multiplier}"] * 2, header="t,x,multiplier")
    header = "time,element,quantity,value,tolerance,multiplier"
    table = timed([f"load.farm,p,1.5,1%+0.005,{multiplier}"] * 2, header=header)
    expected = ranges(read(tmp_path, table))
    assert ranges(read(tmp_path, export, tags=f"{POWER[:-1]}1%+0.005")) == [
        pytest.approx(each) for each in expected
    ]
    assert ranges(sample("multiplier"))[0] == pytest.approx((1.6, 4.8))


@pytest.mark.parametrize(
    "steps",
    [
        [30] * 5 + [15] * 5,
        [15] * 5 + [60] * 4,
        [5] * 14 + [30] * 3 + [5] * 4,
        [60] * 2 + [15] * 30,
        [15] * 30 + [30] * 2,
    ],
)
def test_a_steady_load_is_held_through_a_change_of_interval(tmp_path, steps):
    found = ranges(read(tmp_path, timed([2 * step for step in steps], steps), tags=ENERGY))
    assert len(found) == len(steps) and all(lower <= 120 <= upper for lower, upper in found)


def test_tariffs_need_the_column_combine():
    with pytest.raises(InputError, match="`sum` in a column `combine`"):
        sample("tariffs", sample_map("tariffs").drop(columns="combine"))


def test_a_sum_is_skipped_where_a_part_is_missing(tmp_path):
    tags = f"{MAP},combine|" + "|".join(f"{name},,load.farm,,,p,kW,,,0,sum" for name in "abc")
    table = timed(["1,2,3", "4,,6", "7,Bad,9", "1,1,1"], header="t,a,b,c")
    assert powers(read(tmp_path, table, tags=tags)) == [6, None, None, 3]


def test_only_a_tariff_may_be_absent_from_a_sum(tmp_path):
    def tags(*names):
        return f"{MAP},combine|" + "|".join(f"x,{name},load.farm,,,p,kW,,,0,sum" for name in names)

    table = "id,t,day,L1,L2|x,2025-03-14 09:00,1.5,2.5,3.5"
    assert powers(read(tmp_path, table, tags=tags("day", "night"))) == [1.5]
    assert "another part of the sum is missing" in refusal(tmp_path, table, tags=tags("L1", "L2", "L3"))


def test_a_channel_may_need_several_names(tmp_path):
    rows = [
        f"x,2025-03-14 09:00,{way},{rate},{k}.5,{k}.25"
        for k, (way, rate) in enumerate(["Ia", "Ib", "Oa", "Ob"])
    ]
    export = "|".join(["meter,t,direction,tariff,kW,kvar", *rows])
    drafted = [row[1] for row in draft_tags([written(tmp_path, "a.csv", export)])]
    assert len(drafted) == 8 and "O & a & kW" in drafted
    assert powers(read(tmp_path, export, tags=POWER.replace("x,", "x,O & a & kW"))) == [2.5]


@pytest.mark.parametrize("header", ["t,x,Notes", "t,x,other", "id,t,value,Bemerkung", "id,t,value,other"])
@pytest.mark.parametrize(
    "note", ["* This data was estimated", "Wert geschätzt", "Interpolated by the head end"]
)
def test_a_note_of_an_estimate(tmp_path, header, note):
    table = timed(["1,", f"2,{note}", "3,door was open"], header=header)
    scenario = read(tmp_path, table.replace("|", "|x,") if "id" in header else table, tags=POWER)
    assert powers(scenario) == [1, None, 3]
    assert sum(scenario.series.coverage[0].skipped.values()) == 1


@pytest.mark.parametrize("cell", ['="0417"', '"=""0417"""', "'0417", '" 0417"'])
@pytest.mark.parametrize("tag", ["0417", '="0417"'])
def test_an_id_that_is_kept_as_text(tmp_path, cell, tag):
    assert powers(read(tmp_path, f'id,t,v|{cell},2025-03-14 09:00,="2.5"', tags=tag + POWER[1:])) == [2.5]


@pytest.mark.parametrize("last", [datetime.datetime(1900, 1, 1), datetime.timedelta(days=1), "24:00"])
def test_the_end_of_a_day_in_a_workbook_or_a_dataframe(tmp_path, last):
    rows = [(datetime.datetime(2024, 5, 14), clock, 2.5) for clock in (datetime.time(23, 45), last)]
    book = openpyxl.Workbook()
    for row in [("Date", "Time", "x"), *rows]:
        book.active.append(row)
    book.save(tmp_path / "a.xlsx")
    options = table_options(written(tmp_path, "tags.csv", f"{MAP}|{POWER}"))
    for source in (tmp_path / "a.xlsx", pd.DataFrame(rows, columns=["Date", "Time", "x"])):
        times = add_measurements(feeder(), source, options=options).series.times
        assert times == ("2024-05-14T23:45:00", "2024-05-15T00:00:00")


def test_times_of_day_that_are_all_dated_1900(tmp_path):
    table = "date,time,x|2024-05-14,1900-01-01 00:00:00,1|2024-05-14,1900-01-01 00:15:00,2"
    assert read(tmp_path, table, tags=POWER).series.times == ("2024-05-14T00:00:00", "2024-05-14T00:15:00")


@pytest.mark.parametrize(
    ("head", "zone", "offset"),
    [
        ("timestamp_utc,x", "Europe/Berlin", "+00:00"),
        ("Time (UTC+01:00),x", None, "+01:00"),
        ("Time [GMT-5],x", None, "-05:00"),
        ("Zeit (MEZ),x", "Europe/Berlin", "+01:00"),
        ("Time (CET/CEST),x", None, "+02:00"),
        ("Time (America/New_York),x", None, "-04:00"),
        ("Time (Eastern Time),x", "America/New_York", "-04:00"),
        ("Time (IST),x", "Asia/Kolkata", "+05:30"),
        ("Time (local),x", "Europe/Berlin", "+02:00"),
        ("Time (DD/MM/YYYY),x", None, ""),
        ("Time (START),x", None, ""),
        ("READ_DT,x", None, ""),
        ("t,x|UTC,kW", None, "+00:00"),
        ("Time zone,Europe/Paris|t,x", None, "+02:00"),
        ("# Timezone: (UTC+01:00) Amsterdam|t,x", "Europe/Amsterdam", "+02:00"),
        ("All times are in EST|t,x", "America/New_York", "-05:00"),
        ("Load profile (UTC)|t,x", "Europe/Berlin", "+00:00"),
        ("Meter,Time zone,Unit|M7,UTC,kW|t,x", None, "+00:00"),
        ("Made at 8:00 AM Pacific Standard Time|t,x", None, ""),
        ("Time zone: local|t,x", None, ""),
        ("Exported 2025-08-01 08:00 UTC|t,x", "Europe/Berlin", "+02:00"),
        ("Import/Export of Feeder WEST|t,x", None, ""),
    ],
)
def test_a_zone_in_a_heading_or_title(tmp_path, head, zone, offset):
    scenario = read(tmp_path, f"{head}|2025-07-14 09:00,1", tags=POWER, zone=zone)
    assert scenario.series.times == (f"2025-07-14T09:00:00{offset}",)


@pytest.mark.parametrize(
    ("table", "name"),
    [
        ("Time (IST),x|2025-07-14 09:00,1", "IST"),
        ("Time (XYZT),x|2025-07-14 09:00,1", "XYZT"),
        ("Time (Europe/Atlantis),x|2025-07-14 09:00,1", "Europe/Atlantis"),
        ("Time zone: Head office|t,x|2025-07-14 09:00,1", "Head office"),
        ("t,x|2025-07-14 09:00 IST,1", "IST"),
    ],
)
def test_a_zone_that_is_not_understood_is_refused_by_name(tmp_path, table, name):
    assert f"time zone '{name}'" in refusal(tmp_path, table, tags=POWER)


def test_a_measurement_table_may_name_its_zone_too(tmp_path):
    table = "Time zone: UTC|time,element,quantity,value,tolerance|2025-07-14 9:00 p.m.,load.farm,p,1,0"
    assert read(tmp_path, table).series.times == ("2025-07-14T21:00:00+00:00",)


@pytest.mark.parametrize(
    ("heading", "numbers", "options", "first", "power"),
    [
        ("Settlement Period", range(1, 3), {}, "00:30", 120),
        ("Hour Ending", range(1, 9), {}, "01:00", 60),
        ("Hora", range(1, 97), {}, "00:15", 240),
        ("Interval", range(1, 49), {}, "00:30", 120),
        ("period", range(1, 9), {"interval": "15min"}, "00:15", 240),
        ("hour", range(24), {}, "00:00", 60),
    ],
)
@pytest.mark.parametrize("layout", ["long", "wide"])
def test_numbered_periods(tmp_path, layout, heading, numbers, options, first, power):
    rows = [f"date,{heading},x", *(f"2025-03-14,{k},60" for k in numbers)]
    rows = rows if layout == "wide" else [f"id,date,{heading},value", *(f"x,{row}" for row in rows[1:])]
    scenario = read(tmp_path, "|".join(rows), tags=ENERGY, **options)
    assert scenario.series.times[0] == f"2025-03-14T{first}:00"
    assert powers(scenario) == [power] * len(numbers)
    assert f"'{heading}' numbers the day's periods" in scenario.assumptions[0]


def test_a_row_of_totals_is_no_period(tmp_path):
    table = "|".join(["date,Hora,x", *(f"2025-03-14,{k},60" for k in range(1, 25)), "Total,300,1440"])
    assert powers(read(tmp_path, table, tags=ENERGY)) == [60] * 24


def test_a_day_of_25_hours(tmp_path):
    hours = [str(k) for k in range(1, 26)]
    by_row = "|".join(["date,Hora,x", *(f"2025-10-26,{k},{60 + int(k) % 2}" for k in hours)])
    by_column = f"id,date,H{',H'.join(hours)}|x,2025-10-26{',61,60' * 12},61"
    for table in (by_row, by_column):
        assert "add --zone" in refusal(tmp_path, table, tags=ENERGY)
        times = read(tmp_path, table, tags=ENERGY, zone="Europe/Madrid").series.times
        assert (len(times), times[0], times[-1]) == (
            25,
            "2025-10-26T01:00:00+02:00",
            "2025-10-27T00:00:00+01:00",
        )


def test_start_and_end_are_used_beside_any_other_time(tmp_path):
    table = "id,sent,start,end,value|x,2025-03-15 07:31,2025-03-14 09:00,2025-03-14 09:15,30"
    assert middles(read(tmp_path, table, tags=ENERGY)) == {"09:15": [120]}


def test_milli_is_not_mega(tmp_path):
    def table(unit):
        return f"t,x ({unit})|2025-03-14 09:00,2500000"

    assert powers(read(tmp_path, table("mW"), tags=POWER.replace("kW", ""))) == [2.5]
    assert "is in mW here" in refusal(tmp_path, table("mW"), tags=POWER.replace("kW", "MW"))
    assert "is in mA here" in refusal(tmp_path, table("mA"), tags="x,,line.trunk,1,a,i,A,,,0")
    assert middles(read(tmp_path, table("mA"), tags="x,,line.trunk,1,a,i,,,,0"), "i") == {"09:00": [2500]}
    for tags in (ENERGY, ENERGY.replace("kWh,", "kWh,40")):
        assert "apparent power or energy" in refusal(tmp_path, table("kVAh"), tags=tags)


@pytest.mark.parametrize(
    "last", ["2025-03-14 13:0", "2025-03-14 13:00,1", "2025-03-14 13:00,1\n", "2025-03-14 13:00,1.25,7."]
)
def test_a_last_row_that_was_cut_off(tmp_path, last):
    text = timed(["1.25,7.25"] * 12, header="t,x,y").replace("|", "\n") + f"\n{last}"
    (tmp_path / "a.csv").write_text(text, encoding="utf-8")
    options = table_options(written(tmp_path, "tags.csv", f"{MAP}|{POWER}"))
    scenario = add_measurements(feeder(), tmp_path / "a.csv", options=options)
    assert powers(scenario) == [1.25] * 12
    assert any("line 14: the last row seems to have been cut off" in each for each in scenario.warnings)


@pytest.mark.parametrize(
    ("tables", "cause"),
    [
        ([timed([1], header="t,y")], "1 tag has no mapping"),
        ([timed([1], header="t,y"), "element,quantity,lower,upper|load.farm,q,0,9"], "1 tag has no mapping"),
        ([timed(["Bad"]), "element,quantity,lower,upper|load.*,q,0,9|line.trunk,r_factor,1,2"], "'Bad' (1)"),
        ([timed([123.456] * 20)], "--keep-frozen"),
    ],
)
def test_a_run_that_can_use_no_reading_is_refused(tmp_path, tables, cause):
    found = refusal(tmp_path, *tables, tags=POWER)
    assert "could be used" in found and cause in found


def test_bounds_with_losses_and_unbalance_read_back(tmp_path):
    network = str(SAMPLES / "street.dss")
    assert main(["solve", network, "--quantities", "v,loss,unbalance", "--out", str(tmp_path)]) == 0
    bounds = pd.read_csv(tmp_path / "bounds.csv")
    scenario = add_measurements(street(), tmp_path / "bounds.csv")
    assert len(scenario.measurements) == (bounds.quantity == "v").sum() == 9
    assert scenario.warnings[-1].startswith(f"Skipped {len(bounds) - 9} rows of unbalance and loss")


@pytest.mark.parametrize("scale", [1, -1])
def test_a_register_that_stands_still_and_catches_up_holds_the_steady_power(tmp_path, scale):
    table = timed([f"{50_000.125 + count}" for count in (0, 1, 1, 1, 4, 5)])
    tags = f"x,,load.farm,,,p,kWh,{scale},,0.001"
    scenario = read(tmp_path, table, tags=tags)
    assert all(lower < 4 * scale < upper for lower, upper in ranges(scenario))
    assert sum(lower < 0 < upper for lower, upper in ranges(scenario)) == 3
    assert any("catches up" in each for each in scenario.assumptions)
    as_read = ranges(read(tmp_path, table, tags=tags, keep_frozen=True))
    assert as_read[1] == pytest.approx((-0.008, 0.008))


def test_a_register_whose_load_is_switched_off_and_on_is_taken_as_it_reads(tmp_path):
    table = timed([f"{50_000.125 + count}" for count in (0, 1, 1, 1, 4, 7)])
    assert all(upper - lower < 0.02 for lower, upper in ranges(read(tmp_path, table, tags=f"{ENERGY}.001")))


@pytest.mark.parametrize("heading", ["kVAh", "import_kvah"])
def test_apparent_energy_is_refused_without_brackets_too(tmp_path, heading):
    table = timed(["1.5", "1.25"], header=f"t,{heading}")
    assert "apparent" in refusal(tmp_path, table, tags=heading + ENERGY[1:])


def test_a_file_of_no_bytes_in_a_folder_is_named_and_the_others_are_read(tmp_path):
    written(tmp_path, "monday.csv", timed(["1.5", "1.25"]))
    (tmp_path / "tuesday.csv").touch()
    tags = written(tmp_path, "tags.csv", f"{MAP}|{POWER}")
    scenario = add_measurements(feeder(), tmp_path, options=table_options(tags))
    assert len(scenario.series.times) == 2 and any("tuesday.csv" in each for each in scenario.warnings)


@pytest.mark.parametrize(
    "cells", [",2,,2,,2,,2", "NaN,2,NaN,2,NaN,2", ",2,,2,,2,1,1,1", "1,1,1,,2,,2", ",,,4,,,,4,,,,4"]
)
def test_a_slower_meter_in_a_wide_table_holds_its_true_power(tmp_path, cells):
    table = timed([f"0.5,{cell}" for cell in cells.split(",")], header="t,other,x")
    scenario = read(tmp_path, table, tags=f"{ENERGY}.001")
    rows = [row for time in scenario.series.times for row in scenario.series.at(time)]
    assert len(rows) >= 3 and all(row.lower < 4 < row.upper for row in rows)
    assert any("leave rows empty" in each for each in scenario.assumptions)


def test_one_empty_cell_does_not_lengthen_the_next_interval(tmp_path):
    table = timed([f"0.5,{cell}" for cell in ("1", "1", "", "1", "1")], header="t,other,x")
    assert list(middles(read(tmp_path, table, tags=ENERGY)).values()) == [[4], [4], [], [4], [4]]


def test_estimates_in_every_other_row_do_not_lengthen_the_interval(tmp_path):
    table = timed([f"1,{status}" for status in "AEAEA"], header="t,x,status")
    assert list(middles(read(tmp_path, table, tags=ENERGY)).values()) == [[4], [], [4], [], [4]]


@pytest.mark.parametrize(
    ("heading", "offset"),
    [
        ("Time (Z)", "+00:00"),
        ("Time (Zulu)", "+00:00"),
        ("Heure (TU)", "+00:00"),
        ("Time (Eastern)", "-04:00"),
    ],
)
def test_a_short_name_of_a_zone_in_a_heading_counts(tmp_path, heading, offset):
    table = timed([2], header=f"{heading},x")
    assert middles(read(tmp_path, table, tags=POWER, zone="America/New_York")) == {f"09:15{offset}": [2]}


@pytest.mark.parametrize("heading", ["Time Pacific", "Time (WIB)"])
def test_a_short_name_of_a_zone_that_does_not_fit_is_refused(tmp_path, heading):
    table = timed([2], header=f"{heading},x")
    assert "time zone" in refusal(tmp_path, table, tags=POWER, zone="America/New_York")


def test_an_offset_that_may_be_in_minutes_is_refused(tmp_path):
    assert "could be minutes" in refusal(tmp_path, timed(["-300,2"], header="t,utc_offset,x"), tags=POWER)
    assert middles(read(tmp_path, timed(["-500,2"], header="t,utc_offset,x"), tags=POWER)) == {
        "09:15-05:00": [2]
    }
