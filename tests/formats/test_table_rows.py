"""What the rows of a measurement table mean, and how wrong ones are reported."""

import difflib
import math
import re
from dataclasses import replace
from fractions import Fraction
from pathlib import Path

import pytest
from support.tables import ENDS, VALUES, feeder, problems, read, rows, saved

from rdm_pyomo.errors import InputError
from rdm_pyomo.formats import text as limits
from rdm_pyomo.formats.readings import FIELDS
from rdm_pyomo.formats.settings import parse_percent
from rdm_pyomo.formats.table import add_measurements
from rdm_pyomo.grid.measurement import UNITS
from rdm_pyomo.grid.network import Leg

DOCS = Path(__file__).parents[2] / "docs" / "measurements.md"


def interval(folder, row):
    (found,) = read(folder, VALUES, row).measurements
    return found.lower, found.upper


@pytest.mark.parametrize(
    ("value", "tolerance", "lower", "upper"),
    [
        ("100", "1%", "10000/101", "10000/99"),
        ("-100", "1%", "-10000/99", "-10000/101"),
        ("100", "± 1 %", "10000/101", "10000/99"),
        ("0", "5%", "0", "0"),
        ("100", "1", "99", "101"),
        ("-0.1", "+/-0.3", "-0.4", "0.2"),
        ("0.1", "0", "0.1", "0.1"),
        ("100", "1%+0.5", "9950/101", "10050/99"),
        ("0.2", "±(0.5 + 1 %)", "-30/99", "70/99"),
    ],
)
def test_a_tolerance_gives_the_narrowest_floats_around_the_exact_interval(
    tmp_path, value, tolerance, lower, upper
):
    low, high = interval(tmp_path, f"line.main,,a,p,{value},{tolerance}")
    assert low <= Fraction(lower) < math.nextafter(low, math.inf)
    assert high >= Fraction(upper) > math.nextafter(high, -math.inf)


@pytest.mark.parametrize(
    ("address", "unit", "factor"),
    [
        ("bus.007,,a,v", "pu", 1),
        ("bus.007,,a,v", "V", math.sqrt(3) / 400),
        ("bus.007,,ab,v", "V", 1 / 400),
        ("bus.hv,,b,f", "KV", math.sqrt(3) / 20),
        ("vsource.grid,,a,v", "kV", math.sqrt(3) / 20),
        ("bus.007,,a,angle", "deg", 1),
        ("bus.007,,a,angle", "rad", 180 / math.pi),
        ("line.main,,a,i", "A", 1),
        ("line.main,,a,i_im", "kA", 1e3),
        ("load.shop,,a,p", "W", 1e-3),
        ("load.shop,,a,p", "kw", 1),
        ("pvsystem.roof,,b,p", "MW", 1e3),
        ("load.shop,,a,q", "VAr", 1e-3),
        ("load.shop,,a,q", "kvar", 1),
        ("bus.007,,total,q", "Mvar", 1e3),
    ],
)
def test_a_unit_scales_the_value_and_an_absolute_tolerance(tmp_path, address, unit, factor):
    expected = pytest.approx((2.5 * factor, 3.5 * factor), rel=1e-14)
    assert interval(tmp_path, f"{address},3,0.5,{unit}") == expected
    assert rows(read(tmp_path, f"{ENDS},unit", f"{address},2.5,3.5,{unit}"))[0][4:] == expected


@pytest.mark.parametrize(
    ("spellings", "phase"),
    [
        ("A 1 L1 l1 1.0", "a"),
        ("B 2 L2", "b"),
        ("C 3 L3", "c"),
        ("N 4", "n"),
        ("AB ba 12 1-2 L1-L2 L12 A-B", "ab"),
        ("BC 23 L2L3", "bc"),
        ("CA AC 31 13 L3/L1", "ca"),
    ],
)
def test_phase_spellings(tmp_path, spellings, phase):
    scenario = read(tmp_path, ENDS, *(f"bus.007,,{each},v,0,1" for each in spellings.split()))
    assert [row.address.phase for row in scenario.measurements] == [phase] * len(spellings.split())


def test_a_node_numbered_12_is_not_a_pair_of_phases(tmp_path):
    network = replace(feeder().network, legs=(Leg("sign", "007", (12, 0), 1, 0),))
    path = saved(tmp_path, ENDS, "bus.007,,12,v,0,1", "bus.hv,,12,v,0,1")
    scenario = add_measurements(replace(feeder(), network=network), path)
    assert [row.address.phase for row in scenario.measurements] == ["12", "ab"]


def test_a_blank_terminal_is_the_first_of_a_branch(tmp_path):
    lines = "line.main,,a,i,0,1", "transformer.t1,3,a,i,0,1", "load.shop,1,a,p,0,1"
    assert [row.address.terminal for row in read(tmp_path, ENDS, *lines).measurements] == [1, 3, None]


def test_rows_add_to_those_of_the_scenario_even_at_one_address(tmp_path):
    first = read(tmp_path, ENDS, "load.shop,,a,p,1,3", "load.shop,,a,p,2,4")
    second = add_measurements(first, saved(tmp_path, ENDS, "load.shop,,a,p,0,5"))
    assert [row[4:] for row in rows(second)] == [(1, 3), (2, 4), (0, 5)]


def test_one_table_may_mix_both_ways_of_giving_an_interval(tmp_path):
    scenario = read(tmp_path, f"{ENDS},value,tolerance", "load.shop,,a,p,1,3,,", "load.shop,,a,q,,,2,1")
    assert [row[4:] for row in rows(scenario)] == [(1, 3), (1, 3)]


@pytest.mark.parametrize(("header", "blank"), [(ENDS, ","), (ENDS, " "), (VALUES, ",1%,kW")])
def test_a_blank_reading_is_skipped_with_a_warning(tmp_path, header, blank):
    scenario = read(tmp_path, header, f"load.shop,,a,p,{blank}", "load.shop,,a,q,0,0")
    assert [row for row in rows(scenario) if row[3] == "q"] == [("load.shop", None, "a", "q", 0, 0)]
    assert not any(row.place for row in scenario.measurements if row.address.quantity == "p")
    (warning,) = scenario.warnings
    assert "line 2: the reading of load.shop phase a p is blank" in warning


def test_a_table_of_blanks_is_refused_briefly(tmp_path):
    found = problems(tmp_path, ENDS, *["load.shop,,a,p,,"] * 50)
    assert found[0].endswith("none of the readings could be used")
    assert "line 2: the reading of load.shop phase a p is blank" in found[2]
    assert len(found) < 10


MISTAKES = {
    "line.mian,,a,p,1,2": "unknown element 'line.mian'; the nearest is 'line.main'",
    "shop,,a,p,1,2": "the nearest is 'load.shop'",
    "bus.7,,a,v,1,2": "unknown element 'bus.7'",
    ",,a,v,1,2": "the element is blank",
    "bus.007,,a,,1,2": "the quantity is blank",
    "bus.007,,a,u,1,2": "unknown quantity 'u'",
    "bus.007,,a,i,1,2": "has no quantity 'i'",
    "bus.12,,b,v,1,2": "bus.12 has no phase 'b'",
    "bus.007,,,v,1,2": "has no phase ''",
    "bus.007,,total,v,1,2": "has no phase 'total'",
    "bus.007,,ba,angle,1,2": "would reverse the sign",
    "bus.007,2,a,v,1,2": "terminal must be blank",
    "line.main,3,a,p,1,2": "has no terminal 3",
    "line.main,1.5,a,p,1,2": "not a whole number",
    "line.main,,a,p,2,1": "lower 2 is above upper 1",
    "line.main,,a,p,NaN,1": "lower 'NaN' is not a finite number",
    "line.main,,a,p,1,inf": "upper 'inf' is not a finite number",
    "line.main,,a,p,1,1e999": "too large",
    "line.main,,a,p,1_0,20": "not a finite number",
    "line.main,,a,p,1,": "upper is blank",
    "line.main,,a,i,-2,-1": "cannot be negative",
    "line.main,,a,p,1,2,1,1": "not both",
    "line.main,,a,p,,,1,": "has no tolerance",
    "line.main,,a,p,,,1-2,1%": "value '1-2' is not a finite number",
    "line.main,,a,p,,,1,-1%": "tolerance -1% is negative",
    "line.main,,a,p,,,1,-0.5": "tolerance -0.5 is negative",
    "line.main,,a,p,,,1,1%+2%": "not a percentage plus an absolute part",
    "line.main,,a,p,,,1,100%": "sets no limit",
    "line.main,,a,p,,,1,1%,kvar": "unit 'kvar' does not fit p; use W, kW, MW",
    "line.main,,a,i,,,1,1%,Ah": "does not fit i",
}


def test_every_mistake_is_listed_at_once_with_its_line(tmp_path):
    found = problems(tmp_path, "A title", f"{ENDS},value,tolerance,unit", *MISTAKES)
    for line, (problem, cause) in enumerate(zip(found, MISTAKES.values(), strict=True), 3):
        assert problem.startswith(f"{tmp_path / 'meters.csv'}, line {line}: ")
        assert cause in problem


def test_a_mistake_that_repeats_does_not_hide_the_next(tmp_path):
    found = problems(tmp_path, ENDS, *["line.mian,,a,p,1,2"] * 500, "line.main,,a,p,2,1")
    assert "line 502: lower 2" in found[-2]
    assert (len(found), found[-1]) == (12, "... and 490 more problems")


def test_the_table_of_another_large_feeder_is_refused_after_few_searches(tmp_path, monkeypatch):
    searches = []
    monkeypatch.setattr(difflib, "get_close_matches", lambda name, *_, **__: searches.append(name) or [])
    legs = tuple(Leg(f"{k}", "007", (1, 0), 1, 0) for k in range(20_000))
    scenario = replace(feeder(), network=replace(feeder().network, legs=legs))
    with pytest.raises(InputError, match=r"line 101: unknown element 'load.x99'\n... and 900 more"):
        add_measurements(scenario, saved(tmp_path, ENDS, *(f"load.x{k},,a,p,1,2" for k in range(1000))))
    assert len(searches) == 10


@pytest.mark.parametrize(
    ("limit", "size", "cause"),
    [
        ("readings.MAX_ROWS", 3, "line 5: there are more rows than the limit"),
        ("readings.MAX_UNTIMED_ROWS", 3, "line 5: the limit of 3 rows without a time"),
        ("table.files.MAX_TABLE_BYTES", 100, "larger than the limit"),
        ("table.files.MAX_LINE_CHARACTERS", 20, "line 1: the line has over 20 characters"),
    ],
)
def test_reading_stops_at_a_limit(tmp_path, monkeypatch, limit, size, cause):
    monkeypatch.setattr(f"rdm_pyomo.formats.{limit}", size)
    (problem,) = problems(tmp_path, ENDS, *["load.shop,,a,p,1,2"] * 9)
    assert cause in problem


def test_the_docs_name_every_field_quantity_and_limit():
    text = DOCS.read_text("utf-8")
    assert {*FIELDS, *UNITS} <= set(re.findall(r"`(\w+)`", text))
    for name in ("MAX_ROWS", "MAX_UNTIMED_ROWS", "MAX_LINE_CHARACTERS", "MAX_NODES"):
        assert f" {getattr(limits, name):,} " in text
    assert f" {limits.MAX_FILE_BYTES // 2**20} MB" in text
    assert f" {limits.MAX_TABLE_BYTES // 2**30} GB" in text


@pytest.mark.parametrize(("text", "fraction"), [("10%", 0.1), (" ±2,5 % ", 0.025), ("0", 0), ("150%", 1.5)])
def test_percentages(text, fraction):
    assert parse_percent(text) == fraction


@pytest.mark.parametrize("text", ["10", "0.1", "-5%", "nan%", "%", "", "1,000%"])
def test_percentages_that_are_refused(text):
    with pytest.raises(InputError):
        parse_percent(text)
