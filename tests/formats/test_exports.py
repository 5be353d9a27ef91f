"""A historian's or a meter system's export gives the readings of a clean table, or names what is unclear."""

import datetime
import io
import random
from fractions import Fraction

import numpy as np
import openpyxl
import pandas as pd
import pytest
from support.exports import MAP, feeder, middles, read, refusal, written

from rdm_pyomo import read_scenario
from rdm_pyomo.cli import main
from rdm_pyomo.errors import InputError
from rdm_pyomo.formats.options import table_options
from rdm_pyomo.formats.table import add_measurements
from rdm_pyomo.formats.table.cells import cut_grid

FARM = "004100,,load.farm,,,p,kW,,,0"
EXPECTED = {"09:00": [120.5], "09:15": [], "09:30": [1130.25]}
WIDE = "Time,004100|2025-03-14 09:00,120.5|2025-03-14 09:15,{}|2025-03-14 09:30,1130.25"


def long(header, form, bad, delimiter=","):
    """`form` has {t} for the clock, {v} or {c} for the value with a point or a comma, and {q} for quality."""
    good, bad = bad.split("/")
    rows = [("09:00", "120.5", good), ("09:15", "7", bad), ("09:30", "1130.25", good)]
    lines = [form.format(t=t, v=v, c=v.replace(".", ","), q=q, h=t.replace(":", "")) for t, v, q in rows]
    return "|".join([header, *lines]).replace(";", delimiter if delimiter != "," else ";")


LAYOUTS = {
    "english": long("meter_id,read_time,value,quality", "004100,2025-03-14 {t},{v},{q}", "Good/Bad"),
    "german": long("Zählpunkt;Zeitstempel;Wert;Status", "004100;14.03.2025 {t};{c};{q}", "gültig/Ersatzwert"),
    "french": long("Horodate;Valeur;PRM;Qualité", "14/03/2025 {t};{c};004100;{q}", "Mesuré/Estimé"),
    "dutch": long("EAN;Datum;Tijd;Waarde;Kwaliteit", "004100;14-03-2025;{t};{c};{q}", "Goed/Niet geldig"),
    "headings that say nothing": long("c1;c2;c3;c4", "{q};{c};14.03.2025 {t}:00;004100", "OK/Gestört"),
    "date and clock under no heading": long("a;b;c;d;e", "14.03.25;{t};004100;{c};{q}", "gut/schlecht"),
    "tabs": long("Tag;Time;Value;Status", "004100;14-Mar-2025 {t};{c};{q}", "Good/Uncertain", "\t"),
    "all quoted": long('"id","t","v","q"', '"004100","2025-03-14T{t}","{v}","{q}"', "valid/suspect"),
    "quoted commas": long("id,t,v,q", '004100,2025-03-14 {t},"{c}",{q}', "Good/Bad"),
    "spaces": long("id, t, v, q", "004100, 2025-03-14 {t}, {v} , {q}", "Good/Bad"),
    "booleans": long("Name,Time,Value,Questionable", "004100,2025-03-14 {t},{v},{q}", "False/True"),
    "flag or blank": long("id,time,value,flag", "004100,20250314{h},{v},{q}", "/E"),
    "a unit, and the export's own time": long(
        "id;time;value;unit;exported;status", "004100;14.03.2025 {t};{c};kW;01.04.2025 08:00;{q}", "W/E"
    ),
    "preamble": "Export;Feeder 7;;|Erstellt;01.04.2025 08:00;;|;;;|"
    + long("Zähler;Zeit;Wert;Status", "004100;14.03.2025 {t};{c};{q}", "OK/Fehler")
    + "|;;;|Ende der Liste",
    "the header again, and a repeated row": "id,t,v|004100,2025-03-14 09:00,120.5|id,t,v|# a note|"
    "004100,2025-03-14 09:30,1130.25|004100,2025-03-14 09:15,|004100,2025-03-14 09:00,120.5",
    "thousands": "id;t;v|004100;14.03.2025 09:00;120,5|"
    "004100;14.03.2025 09:15;-|004100;14.03.2025 09:30;1.130,25",
    "excel days": "id,t,v|004100,45730.375,120.5|004100,45730.385417,x|004100,45730.395833,1130.25",
    "descriptions and units": WIDE.format("").replace("004100|", "004100|,Farm|,[kW]|"),
    "unit in the heading": WIDE.format("").replace("004100", "004100 [kW]"),
    "quality of one tag": "t,004100,004100.Quality,other,other.Quality|2025-03-14 09:00,120.5,Good,1,Bad|"
    "2025-03-14 09:15,7,Bad,1,Good|2025-03-14 09:30,1130.25,Good,1,Good",
    "quality after each tag": "t,other,Status,004100,Status|2025-03-14 09:00,1,Bad,120.5,Good|"
    "2025-03-14 09:15,1,Good,7,Bad|2025-03-14 09:30,1,Good,1130.25,Good",
    "a tag that is a status": "t,004100,BKR1.STATUS|2025-03-14 09:00,120.5,1|2025-03-14 09:15,,0|"
    "2025-03-14 09:30,1130.25,1",
    "an unmapped tag that is dead": WIDE.format("")
    .replace("|", ",Bad|")
    .replace("004100,Bad", "004100,other")
    + ",Bad",
    "excel days and a clock": "id,Date,Time,v|004100,45730,09:00,120.5|"
    "004100,45730,09:15,|004100,45730,09:30,1130.25",
    "multiplier": "id,t,v,Faktor|004100,2025-03-14 09:00,3.0125,40|004100,2025-03-14 09:15,1,?|"
    "004100,2025-03-14 09:30,1130.25,",
} | {
    state: WIDE.format(state)
    for state in ("I/O Timeout", "NaN", "#DIV/0!", "Null", "inf", "-9999", "65535.0", "3.4e38")
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_layouts(tmp_path, layout):
    scenario = read(tmp_path, LAYOUTS[layout], tags=FARM)
    assert middles(scenario) == EXPECTED
    assert any(warning.startswith("Skipped 1 reading of 004100") for warning in scenario.warnings)
    assert (scenario.series.coverage[0].times, sum(scenario.series.coverage[0].skipped.values())) == (2, 1)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_draft_has_the_tag_of_each_layout(tmp_path, layout):
    assert (
        main(["tags", str(written(tmp_path, "a.csv", LAYOUTS[layout])), "-o", str(tmp_path / "b.csv")]) == 0
    )
    tags = {tag.removesuffix(" [kW]") for tag in pd.read_csv(tmp_path / "b.csv", dtype=str).tag}
    assert tags - {"other", "BKR1.STATUS"} == {"004100"}


def test_a_draft_that_is_completed_reads_its_export(tmp_path):
    export = written(
        tmp_path, "a.csv", "id,t,kWh,volts|=A1,2025-03-14 09:00,30,6350|=A1,2025-03-14 09:15,31,6351"
    )
    main(["tags", str(export), "-o", str(tmp_path / "draft.csv")])
    draft = pd.read_csv(tmp_path / "draft.csv", dtype=str)
    assert draft[["tag", "column", "quantity", "unit"]].to_numpy().tolist() == [
        ["'=A1", "kWh", "p", "kWh"],
        ["'=A1", "volts", "v", "V"],
    ]
    options = table_options(draft.assign(element="load.farm", tolerance="0"))
    assert middles(add_measurements(feeder(), export, options=options)) == {"09:00": [120], "09:15": [124]}
    assert main(["tags", str(export), "-o", str(export), "--force"]) == 2


def test_a_workbook_and_a_dataframe(tmp_path):
    frame = pd.read_csv(io.StringIO(WIDE.format("").replace("|", "\n")), parse_dates=["Time"], index_col=0)
    book = openpyxl.Workbook()
    for row in (
        ["Feeder 7"],
        [],
        ["Time", "004100"],
        *frame.astype(object).where(frame.notna(), "#N/A").itertuples(),
    ):
        book.active.append(row)
    book.save(tmp_path / "a.xlsx")
    options = table_options(written(tmp_path, "tags.csv", f"{MAP}|{FARM}"))
    for source in (frame, frame.rename_axis(None), tmp_path / "a.xlsx"):
        assert middles(add_measurements(feeder(), source, options=options)) == EXPECTED


def test_numeric_quality_is_never_guessed(tmp_path):
    for header in ("id,t,v,quality", "id,t,v,q"):
        export = long(header, "004100,2025-03-14 {t},{v},{q}", "192/0")
        assert "line 2: the column" in (found := refusal(tmp_path, export, tags=FARM)) and "--good" in found
        assert middles(read(tmp_path, export, tags=FARM, good=192)) == EXPECTED
        assert middles(read(tmp_path, export, tags=FARM, good="0,1"))["09:15"] == [7]


def test_an_unknown_word_for_good_can_be_named(tmp_path):
    export = long("id,t,v,status", "004100,2025-03-14 {t},{v},{q}", "jó/rossz")
    assert "--good 'jó'" in refusal(tmp_path, export, tags=FARM)
    assert middles(read(tmp_path, export, tags=FARM, good="jó")) == EXPECTED


def test_ids_stay_text_and_what_is_unmatched_is_reported(tmp_path):
    export = "id,t,v|4100,2025-03-14 09:00,1|B,2025-03-14 09:00,2"
    scenario = read(tmp_path, export, tags=f"{FARM}|b,,load.village,,a,p,,,,0")
    assert middles(scenario) == {"09:00": [2]}
    assert scenario.warnings == (
        f"1 tag has no mapping in {tmp_path / 'tags.csv'}: 4100. Names are text: '4100' is not '004100'.",
        "1 mapping has no data: 004100.",
    )


@pytest.mark.parametrize("columns", [("1.29.0", "3.29.0"), ("kWh", "kvarh"), ("", "")])
def test_a_column_of_channels_or_units_picks_the_rows(tmp_path, columns):
    rows = [
        f"7;{c};14.03.2025 {t};{v}"
        for t in ("09:00", "09:15")
        for c, v in (("1.29.0", "30;kWh"), ("3.29.0", "9;kvarh"))
    ]
    tags = "7,{},load.farm,,,p,kWh,,,0|7,{},load.farm,,,q,kvarh,,,0".format(*columns)
    scenario = read(tmp_path, "|".join(["Zähler;OBIS;Zeit;Wert;Einheit", *rows]), tags=tags)
    assert (middles(scenario)["09:15"], middles(scenario, "q")["09:15"]) == ([120], [36])


def test_scale_offset_and_tolerance_hold_the_exact_interval(tmp_path):
    rng = random.Random(0)
    raws = [f"{rng.uniform(-900, 900):.{rng.randint(0, 16)}f}" for _ in range(300)]
    stamps = pd.date_range("2025-06-01", periods=len(raws), freq="min")
    export = "|".join(["t,x", *(f"{stamp},{raw}" for stamp, raw in zip(stamps, raws, strict=True))])
    series = read(tmp_path, export, tags="x,,line.trunk,1,a,p,MW,-0.003,0.7,1.5%+0.002").series
    for time, raw in zip(series.times, raws, strict=True):
        reading = Fraction(raw) * Fraction("-0.003") + Fraction("0.7")
        ends = [
            1000 * (reading + Fraction(a, 500)) / (1 + Fraction(p, 1000)) for a in (-1, 1) for p in (-15, 15)
        ]
        (row,) = series.at(time)
        assert row.lower <= min(ends) < max(ends) <= row.upper
        assert (row.lower, row.upper) == pytest.approx((min(ends), max(ends)), abs=1e-10)


def test_numbers_cut_from_text_are_those_that_python_reads():
    plain, odd = (
        ["0", "-0.5", " 7", "5.", ".25", "123456789.012345", "007"],
        ["", "-", "1.2.3", "1e3", "1,5", "1-", "9" * 19, "é"],
    )
    cells = cut_grid("".join(f"{cell};x\n" for cell in plain + odd), ";", 2, 1).cells[0]
    assert cells.strings() == plain + odd
    assert np.array_equal(cells.numbers("."), [*map(float, plain), *[np.nan] * len(odd)], equal_nan=True)


def test_a_file_of_many_blocks_keeps_its_lines_and_its_order(tmp_path, monkeypatch):
    monkeypatch.setattr("rdm_pyomo.formats.table.files._BLOCK_CHARACTERS", 500)
    monkeypatch.setattr("rdm_pyomo.formats.series.scratch._HELD_RECORDS", 100)
    start, note = datetime.datetime(2025, 6, 1), {300: '"a,\nb"', 450: "Bad"}
    rows = [
        f"{'ab'[k % 2]},{start + datetime.timedelta(minutes=k // 2)},{k}.5,{note.get(k, '')}"
        for k in range(1200)
    ]
    tags = "a,,load.farm,,,p,,,,0|b,,load.farm,,,q,,,,0"
    series = read(tmp_path, "|".join(["id,t,v,x", *rows]), tags=tags).series
    found = [(round(row.lower), row.place.line) for time in series.times for row in series.at(time)]
    assert [line for _, line in found] == [k + 2 + (k > 300) for k in range(1200) if k != 450]
    assert [(gap.lower, gap.upper) for gap in series.gaps(series.times[225])] == [
        pytest.approx((448.5, 452.5))
    ]


def test_the_ids_are_found_though_the_first_are_unmapped(tmp_path, monkeypatch):
    monkeypatch.setattr("rdm_pyomo.formats.table.files._BLOCK_CHARACTERS", 500)
    rows = [f"C{k},{k:06},2025-03-14 09:00,{k}.5" for k in range(3700, 4101)]
    scenario = read(tmp_path, "|".join(["customer,x,t,v", *rows]), tags=FARM)
    assert middles(scenario) == {"09:00": [4100.5]}
    assert any(warning.startswith("400 tags have no mapping") for warning in scenario.warnings)


def test_taps_switches_and_a_loads_voltage(tmp_path):
    tags = "pos,,transformer.main,2,,tap,pu,0.00625,1,0|sw,,line.spur,,,closed,,,,|u,,load.farm,,,v,V,,,0"
    scenario = read(
        tmp_path, "t,pos,sw,u|2025-03-14 09:00,4,CLOSED,6350.853|2025-03-14 09:15,-2,0,-1", tags=tags
    )
    assert middles(scenario, "tap") == {"09:00": [1.025], "09:15": [0.9875]}
    assert middles(scenario, "closed") == {"09:00": [1], "09:15": [0]}
    assert middles(scenario, "v") == {"09:00": [1], "09:15": []}
    assert scenario.series.at("2025-03-14T09:00:00")[-1].address == ("load.farm", None, "b", "v")


@pytest.mark.parametrize(
    ("export", "tags", "cause"),
    [
        (
            "id,t,v,unit|004100,2025-03-14 09:00,1,MW",
            FARM,
            "line 2: 004100 is in MW here, but the tag map has kW",
        ),
        ("t,004100|,W|2025-03-14 09:00,1", FARM, "is in W here"),
        ("id,t,a,b|004100,2025-03-14 09:00,1.5,2.5", FARM, "could be in 'a' and 'b'"),
        ("id,t,u,v|004100,2025-03-14 09:00,2025-03-14 09:07,1", FARM, "each hold a time"),
        ("id,t,v|004100,2025-03-14 09:00,1|004100,2025-03-14 25:00,1", FARM, "line 3: time"),
        ("id,t,v|004100,2025-03-14 09:00,1|004100,2025-03-14 09:15,1,5", FARM, "line 3: the row has 4 cells"),
        ("t,004100,b|2025-03-14 09:00,1,2|t,b,004100|2025-03-14 09:15,2,1", FARM, "line 3: another header"),
        (
            "id,t,v,scale|004100,2025-03-14 09:00,1,40",
            FARM.replace("kW,", "kW,40"),
            "both here and as its scale",
        ),
        ("id,x,Eingangszeit,v|004100,2025-03-14 09:00,2025-03-14 09:07,1", FARM, "each hold a time"),
        (
            "|".join(["id,date,interval,value", *(f"004100,2025-03-14,{k},1.5" for k in range(1, 9))]),
            FARM,
            "their length is not known; add it, as in --interval",
        ),
        ("id,v|004100,1.5", FARM, "no table was found"),
        ("t;004100|14.03.2025 09:00;1,5|14.03.2025 09:15;1.234", FARM, "'1.234' is ambiguous"),
        (WIDE, "004100,,load.frm,,,p,,,,0", "tags.csv, line 2: unknown element 'load.frm'"),
        (WIDE, "004100,,load.farm,,,p,,,,", "the tolerance is blank"),
        (WIDE, "004100,,load.farm,,,p,kvarh,,,0", "does not fit p"),
        (WIDE, "004100,,load.village,,,v,V,,,0", "has no phase '' for v"),
        (WIDE, f"{FARM}|{FARM}.5", "on line 2 too"),
        (WIDE, "tag,element,quantity,tolerance,ofset|a,load.farm,p,0,1", "looks like 'offset'"),
        (WIDE, None, "--tags"),
    ],
)
def test_what_could_be_misread_is_refused(tmp_path, export, tags, cause):
    assert cause in refusal(tmp_path, export, tags=tags)


def test_a_damaged_export_gives_readings_or_our_error(tmp_path):
    rng, pieces, accepted = random.Random(0), [*',;"|#-.:% 9é', "", "24:00", "1e999", "kWh", "Bad"], 0
    for _ in range(300):
        text = rng.choice(list(LAYOUTS.values()))
        for _ in range(rng.choice([1, 3])):
            here = rng.randrange(len(text))
            text = text[:here] + rng.choice(pieces) + text[here + rng.choice([0, 1, 6]) :]
        try:
            scenario = read(tmp_path, text, tags=FARM.replace("kW", rng.choice(["kW", "kWh"])), every="15min")
        except InputError:
            continue
        accepted += 1
        for time in scenario.series.times if scenario.series else ():
            assert all(-1e17 < row.lower <= row.upper < 1e17 for row in scenario.at(time).measurements)
    assert 50 < accepted < 290


def test_raw_exports_give_the_rows_of_their_clean_table(shared):
    folder = shared / "exports" / "ieee13"
    network, raw = folder / "network.dss", [folder / "scada.csv", folder / "ami.csv"]
    ours = read_scenario(network, raw, tags=folder / "tags.csv", every="15min")
    clean = read_scenario(network, folder / "clean.csv")
    assert ours.series.times == clean.series.times
    bus_of = {f"load.{leg.name}": f"bus.{leg.bus}" for leg in ours.network.legs}

    def at_bus(address):
        """The clean table gives a load's voltage as that of its bus."""
        element = bus_of.get(address.element) if address.quantity == "v" else None
        return address._replace(element=element or address.element)

    for time in clean.series.times:
        found, expected = (
            {at_bus(row.address): (row.lower, row.upper) for row in each.at(time).measurements}
            for each in (ours, clean)
        )
        assert found == {address: pytest.approx(ends, rel=1e-7) for address, ends in expected.items()}
