"""Field data as it comes: a file for each meter, frozen meters, and rows for many elements at once."""

import numpy as np
import pandas as pd
import pytest
from support.exports import feeder, middles, read, refusal, written

from rdm_pyomo import read_scenario
from rdm_pyomo.cli import main
from rdm_pyomo.errors import InputError
from rdm_pyomo.formats.options import table_options
from rdm_pyomo.formats.table import add_measurements, tag_map_rows

BY_FILE = "file,tag,element,phase,quantity,tolerance|{},p,load.farm,,p,0|{},p,load.village,a,p,0"
ENDS = "element,phase,quantity,lower,upper,time"


def export(values, start="2025-03-14 09:00", step="30min", heading="p"):
    stamps = pd.date_range(start, periods=len(values), freq=step)
    return "|".join([f"time,{heading}", *(f"{t},{v}" for t, v in zip(stamps, values, strict=True))])


@pytest.fixture
def meters(tmp_path):
    (folder := tmp_path / "day").mkdir()
    written(folder, "farm.csv", export([10, 11]))
    written(folder, "village.csv", export([20, 21]))
    return folder


def read_folder(folder, tags):
    return add_measurements(feeder(), folder, options=table_options(written(folder.parent, "map.csv", tags)))


@pytest.mark.parametrize("name", ["farm.csv", "FARM", "day/farm.csv", r"day\farm.csv", "f*.csv", ""])
def test_the_file_tells_equal_headings_apart(meters, name):
    scenario = read_folder(meters, BY_FILE.format(name, "village.csv"))
    assert middles(scenario) == {"09:00": [10, 20], "09:30": [11, 21]}
    assert [each.place.line for each in scenario.series.coverage] == [2, 3]
    assert [round(lower) for _, lower, _ in scenario.series.readings(1)] == [20, 21]
    assert tag_map_rows(meters.parent / "map.csv").rows[3][0] == "village.csv"


def test_a_folder_may_hold_other_things(meters):
    for name in ("LICENCE.txt", ".hidden.csv", "~$farm.xlsx", "plan.pdf"):
        written(meters, name, "Free to use, with credit.")
    tags = written(meters, "tags.csv", BY_FILE.format("farm.csv", "village.csv"))
    scenario = add_measurements(feeder(), meters, options=table_options(tags))
    assert middles(scenario)["09:00"] == [10, 20]
    assert "LICENCE.txt, plan.pdf and tags.csv" in scenario.warnings[0]


def test_an_empty_folder_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"no table of readings.*it is empty"):
        add_measurements(feeder(), tmp_path)


def test_a_file_that_matches_none_is_named(meters):
    with pytest.raises(InputError, match=r"line 2: the file 'frm.csv' matches none.*farm.csv"):
        read_folder(meters, BY_FILE.format("frm.csv", "village.csv"))
    (meters / "farm.csv").unlink()
    scenario = read_folder(meters, BY_FILE.format("farm.csv", "village.csv"))
    assert any("no table that was given matches farm.csv" in each for each in scenario.warnings)


@pytest.mark.parametrize(("count", "start"), [(1, "09:00"), (6, "09:00"), (6, "09:00:07")])
def test_two_meters_are_never_merged(tmp_path, count, start):
    first, second = export(range(count)), export(range(20, 20 + count), f"2025-03-14 {start}")
    assert "two meters" in refusal(tmp_path, first, second, tags="p,,load.farm,,,p,,,,0")


def test_a_single_file_binds_nothing_as_in_old_drafts(tmp_path):
    tags = "tag,element,quantity,tolerance,example,file|p,load.farm,p,0,7,last year/march.csv"
    scenario = read(tmp_path, export([1, 2]), export([2, 3], "2025-03-14 09:30"), tags=tags)
    assert middles(scenario) == {"09:00": [1], "09:30": [2], "10:00": [3]}
    assert any("same meter in all of them: p" in each for each in scenario.assumptions)


def test_a_draft_has_a_row_for_each_meter_but_not_for_each_day(meters, tmp_path):
    (later := tmp_path / "later").mkdir()
    written(later, "farm.csv", export([12, 13], "2025-03-15 09:00"))
    for day in (14, 15):
        written(later, f"scada{day}.csv", export([1, 2], f"2025-03-{day} 09:00", heading="head"))
    assert main(["tags", str(meters), str(later), "-o", str(tmp_path / "draft.csv")]) == 0
    draft = pd.read_csv(tmp_path / "draft.csv")
    assert list(zip(draft.file, draft.tag, strict=True)) == [
        ("farm.csv", "p"),
        ("village.csv", "p"),
        ("scada14.csv", "head"),
    ]


LIVE = np.random.default_rng(1).uniform(100, 200, 24).round(3).tolist()
COARSE = [f"{0.78631 * k:.6f}" for k in [150] * 20 + [151, 150, 152, 153] + [151] * 20]


@pytest.mark.parametrize(
    ("values", "rule", "frozen"),
    [
        ([131.427] * 24, "load.farm,,,p,kW,,", 24),
        ([*LIVE[:8], *[131.427] * 10, *LIVE[8:]], "load.farm,,,p,kW,,", 10),
        ([31.427] * 24, "load.farm,,,p,kWh,,", 24),
        ([6351.7] * 24, "load.farm,,,v,V,,", 24),
        ([*LIVE[:8], *[131.427] * 3, *LIVE[8:]], "load.farm,,,p,kW,,", 0),
        ([0] * 48, "load.farm,,,p,kW,1.37,0.21347", 0),
        ([150] * 48, "load.farm,,,p,kW,1.2345,", 0),
        ([131] * 48, "load.farm,,,p,kW,,", 0),
        ([4.9000001] * 48, "load.farm,,,p,kW,,", 0),
        ([1.025] * 48, "load.farm,,,v,pu,,", 0),
        (COARSE, "load.farm,,,p,kW,,", 0),
        ([1.01875] * 48, "transformer.main,2,,tap,pu,,", 0),
        ([1.01234] * 48, "vsource.grid,,a,v,pu,,", 0),
    ],
)
def test_what_is_frozen(tmp_path, values, rule, frozen):
    rule = rule.replace("vsource.grid", f"vsource.{feeder().network.sources[0].name}")
    both = export([f"{value},{LIVE[k % 24]}" for k, value in enumerate(values)], heading="x,y")
    tags = f"x,,{rule},1%+0.001|y,,line.trunk,1,a,i,,,,1%"
    scenario = read(tmp_path, both, tags=tags)
    assert scenario.series.coverage[0].frozen == frozen
    assert scenario.series.coverage[0].times == len(values) - frozen
    assert any(each.startswith("Frozen") for each in scenario.warnings) == bool(frozen)
    assert read(tmp_path, both, tags=tags, keep_frozen=True).series.coverage[0].times == len(values)


def test_a_frozen_value_may_be_round_by_chance(tmp_path):
    def frozen(values):
        tags = "|".join(f"{phase},,bus.village,,{phase},v,kV,,,0.25%" for phase in "abc")
        table = export([f"{each},{LIVE[k]}" for k, each in enumerate(values)], heading="a,b,c,y")
        coverage = read(tmp_path, table, tags=f"{tags}|y,,line.trunk,1,a,i,,,,1%").series.coverage
        return [each.frozen for each in coverage[:3]]

    assert frozen(["6.395,6.403,6.38"] * 16) == [16, 16, 16]
    assert frozen(["6.39,6.4,6.38"] * 16) == [0, 0, 0]
    live = [f"{value},{value},{value}" for value in (6.381, 6.393, 6.384, 6.407)]
    assert frozen([*live, *["6.4,6.4,6.4"] * 16]) == [16, 16, 16]


def test_a_value_in_a_measurement_table_may_freeze_but_a_range_may_not(tmp_path):
    stamps = pd.date_range("2025-03-14", periods=12, freq="h")
    rows = [f"load.farm,b,{cells},{t}" for t in stamps for cells in ("p,,,131.427,1%", "q,41.427,42.513,,")]
    scenario = read(tmp_path, "|".join(["element,phase,quantity,lower,upper,value,tolerance,time", *rows]))
    assert [each.frozen for each in scenario.series.coverage] == [12, 0]


@pytest.mark.parametrize("day", ["july", "november"])
def test_keele_is_read_as_published(shared, day):
    folder = shared / "field" / "keele"
    scenario = read_scenario(folder / "network" / "master.dss", folder / day, tags=folder / "tags.csv")
    frozen = {each.meter for each in scenario.series.coverage if each.frozen}
    whole = ["ss17"] + ["ss14"] * (day == "november")
    known = {f"{name}.csv {tag}" for name in whole for tag in ("v1", "v2", "v3", "p", "q")} | {"ss19.csv v1"}
    assert {name for name in frozen if not name.startswith("ss12.csv v")} == known
    assert "ss12.csv v1" in frozen
    scenario = read_scenario(
        folder / "network" / "master.dss", folder / day, tags=folder / "tags_no_voltmeters.csv"
    )
    voltmeters = [each for each in scenario.series.coverage if each.address.quantity == "v"]
    assert [(each.address.element, each.repeated) for each in voltmeters] == [("bus.ss13_1", 0)] * 3


def ranges(scenario, quantity="p"):
    rows = (row for row in scenario.measurements if row.address.quantity == quantity)
    return sorted((row.address.element, row.address.phase, row.lower, row.upper) for row in rows)


def test_a_pattern_applies_where_there_is_no_row(tmp_path):
    scenario = read(tmp_path, f"{ENDS}|LOAD.[fv]*,,p,0,900,", f"{ENDS}|load.farm,total,p,1,2,")
    assert ranges(scenario) == [("load.farm", "total", 1, 2), ("load.village", "total", 0, 900)]
    legs = "|".join(f"load.village,{phase},p,3,4," for phase in "abc")
    assert ranges(read(tmp_path, f"{ENDS}|load.v*,,p,0,900,|{legs}")) == [
        ("load.village", k, 3, 4) for k in "abc"
    ]
    assert ranges(read(tmp_path, f"{ENDS}|load.f*,,p,0,9,|bus.farm,b,p,1,2,")) == [("bus.farm", "b", 1, 2)]
    assert [row[1] for row in ranges(read(tmp_path, f"{ENDS}|bus.vil*,,v,0.9,1.1,"), "v")] == ["a", "b", "c"]


def test_a_pattern_applies_while_a_meter_is_silent(tmp_path):
    scenario = read(tmp_path, f"{ENDS}|load.f*,,p,0,300,|load.farm,,p,5,6,09:00|load.farm,,p,,,09:15")
    assert [ranges(scenario.at(time)) for time in scenario.series.times] == [
        [("load.farm", "b", 5, 6)],
        [("load.farm", "b", 0, 300)],
    ]


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("lod.*,,p", "line 2: the pattern 'lod.*' matches no element"),
        ("load.*,,tap", "has no quantity 'tap'"),
    ],
)
def test_a_pattern_that_fits_nothing_is_refused(tmp_path, row, cause):
    assert cause in refusal(tmp_path, f"{ENDS}|{row},1,2,")
