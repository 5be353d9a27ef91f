"""Reading and writing .dat scenarios."""

import codecs
import re
from dataclasses import fields, replace
from pathlib import Path

import pytest
from support.dat import FROZEN, NEWEST, SECOND, content, saved

from rdm_pyomo.errors import InputError, Place
from rdm_pyomo.formats.dat import dat_text, read_dat
from rdm_pyomo.formats.examples import example_text
from rdm_pyomo.formats.opendss import read_opendss
from rdm_pyomo.grid import network as grid
from rdm_pyomo.grid.equations import Equations
from rdm_pyomo.grid.measurement import Address, Measurement
from rdm_pyomo.grid.powerflow import power_flow
from rdm_pyomo.grid.scenario import Prior, Scenario, VoltageLimits
from rdm_pyomo.models.scenario import scenario_model
from rdm_pyomo.models.schema import SCALARS, TABLES, TEXT_SETS

TUTORIAL = example_text("tutorial")
DOCS = Path(__file__).parents[2] / "docs" / "scenarios.md"


def line_of(text, piece):
    return text[: text.index(piece)].count("\n") + 1


def problems(tmp_path, text):
    with pytest.raises(InputError) as caught:
        read_dat(saved(tmp_path, text))
    return caught.value.problems


def test_format_1_keeps_its_network():
    cable = grid.LineCode(
        "cable",
        *(
            ((own, mutual, mutual), (mutual, own, mutual), (mutual, mutual, own))
            for own, mutual in ((0.4, 0.2), (0.16, 0.08), (250, -50))
        ),
        unit="km",
    )
    r, x = ((1e-3, 1e-4), (1e-4, 2e-3)), ((3e-4, 2.5e-4), (2e-4, 3e-4))
    pair = grid.LineCode("pair", r, x, ((0.2, 0), (0, 0.2)), ((1e-4, 0), (0, 1e-4)), "m")
    at, abc = grid.Terminal, (1, 2, 3)
    windings = (
        grid.Winding(at("hv", abc), "delta", 20, 400, 0.5, 0.975, 0.1, 0.3),
        grid.Winding(at("007", (1, 2, 3, 4)), "wye", 0.4, 400, 0.6, 1, 0, 0, 120, 0.01 + 0.02j),
        grid.Winding(at("1e3", abc), "delta_reversed", 10, 100, 0.7),
    )
    buses = [("hv", 20, 0, 0), ("007", 0.4, 1.5, -2), ("süd 1", 0.4), ("61s", 0.4), ("1e3", 10), ("12", 0.4)]
    assert read_dat(FROZEN).network == grid.Network(
        50,
        tuple(grid.Bus(*bus) for bus in buses),
        (
            grid.Source("grid", "hv", abc, 1.02, (0, -120, 120), 0.1 + 1j, 0.3 + 3j, 0.15 + 1.5j),
            grid.Source("ups", "12", (1,), 1, (10,)),
        ),
        (
            grid.Line("main", (at("007", abc), at("süd 1", abc)), cable, 0.25, 300),
            grid.Line("tie", (at("süd 1", abc), at("61s", abc, (1, 2))), cable, 0.1),
            grid.Line("drop", (at("007", (2, 0)), at("61s", (2, 5))), pair, 30, kind="reactor"),
        ),
        (grid.Transformer("t1", 3, windings, (4, 5, 3), 2),),
        (
            grid.Shunt("c1", at("007", (1, 2, 3, 0)), 3, "wye", 0.4, -30, 0.1),
            grid.Shunt("r1", at("1e3", (1, 2)), 1, "delta", 10, 5, 0.2, "reactor"),
        ),
        (
            grid.Leg("süd 1", "süd 1", (3, 1), 20, 5),
            grid.Leg("shop", "007", (1, 4), 10, 2),
            grid.Leg("roof", "süd 1", (2, 0), 8, -1, "pvsystem"),
            grid.Leg("server", "12", (1, 0), 1, 0),
        ),
    )


def test_format_1_keeps_its_settings_and_readings():
    scenario = read_dat(FROZEN)
    assert scenario.name == 'Format 1; "frozen"'
    assert (scenario.pseudo, scenario.prior) == (0.075, Prior(0.7, 1.3, 20))
    assert scenario.limits == VoltageLimits(0.9, 1.1)
    assert scenario.assumptions == ("Taps are fixed.", "The # is text.")
    assert scenario.warnings == ("A relay was skipped.",)
    voltage, first = Address("bus.007", None, "a", "v"), line_of(FROZEN.read_text("utf-8"), "bus.007")
    assert scenario.measurements == (
        Measurement(voltage, 0.9, 1.1, Place(str(FROZEN), first)),
        Measurement(voltage, 1, 1.2, Place(str(FROZEN), first + 1)),
        Measurement(Address("line.main", 2, "total", "p"), -15, -9, Place(str(FROZEN), first + 2)),
    )
    (dawn,), (noon,) = map(scenario.series.at, scenario.series.times)
    assert (dawn.lower, dawn.upper, dawn.place.line) == (1, 2, first + 4)
    assert (noon.lower, noon.upper) == pytest.approx((10 / 1.25, 10 / 0.75))
    assert abs(power_flow(Equations(scenario.network))).max() < 2


def test_the_frozen_file_and_the_docs_name_everything_in_the_schema():
    # The further members of the numbered families are left out.
    names = {*SCALARS, *TEXT_SETS, *TABLES} | {
        column
        for table in TABLES.values()
        for column in table.columns
        if not re.fullmatch(r"angle[4-9]|x\d[4-9]", column)
    }
    for path in (NEWEST, DOCS):
        assert names <= set(re.findall(r"\w+", path.read_text("utf-8")))


def test_the_frozen_file_sets_every_field():
    """So that a field which is added to the network or the scenario gets a column too."""
    scenario = read_dat(NEWEST)
    network = scenario.network
    items = [scenario, scenario.prior, scenario.limits, network, *network.buses, *network.sources]
    items += [*network.branches, *network.legs, *network.transformers[0].windings]
    items += [part for line in network.lines for part in (line.code, *line.terminals)]
    every = {(type(item).__name__, field.name) for item in items for field in fields(item)}
    in_use = {
        (type(item).__name__, field.name)
        for item in items
        for field in fields(item)
        if getattr(item, field.name) != field.default
    }
    of_a_run = {("Scenario", "tolerate"), ("Scenario", "of_a_series"), ("Scenario", "is_split")}
    assert every - in_use == {("Source", "neutral"), ("Source", "kind"), ("Transformer", "kind"), *of_a_run}


@pytest.mark.parametrize("path", [FROZEN, SECOND, NEWEST])
def test_every_format_is_written_as_the_newest_with_nothing_lost(tmp_path, path):
    scenario = read_dat(path)
    text = dat_text(scenario)
    assert "param format_version := 3;" in text
    assert content(read_dat(saved(tmp_path, text))) == content(scenario)


@pytest.mark.parametrize("path", [FROZEN, SECOND])
def test_an_older_format_doubts_no_phase_and_allocates_nothing(path):
    scenario = read_dat(path)
    assert (scenario.phases, scenario.allocate, scenario.power_factor) == ((), False, None)


def test_format_3_holds_phases_patterns_and_means():
    scenario = read_dat(NEWEST)
    assert (scenario.phases, scenario.allocate, scenario.power_factor) == (("load.s*", "bus.007"), True, 0.9)
    guess, energy, not_on_a, maybe_on_c = scenario.measurements[-4:]
    assert (guess.pattern, guess.is_mean, energy.pattern, energy.is_mean) == ("load.*", False, "", True)
    assert (not_on_a.address, not_on_a.upper) == (Address("pvsystem.roof", None, "a", "connected"), 0)
    assert (maybe_on_c.address.phase, maybe_on_c.lower, maybe_on_c.upper) == ("c", 0, 1)


def test_pyomo_reads_what_format_3_adds(tmp_path):
    data = scenario_model().create_instance(str(saved(tmp_path, dat_text(read_dat(NEWEST)))))
    assert list(data.phases) == ["load.s*", "bus.007"]
    assert (data.allocate.value, data.power_factor.value) == (1, 0.9)
    assert [data.measurements[label, "quantity"] for label in data.MEASUREMENTS].count("connected") == 2


@pytest.mark.parametrize("case", ["ieee34-paper", "ieee37-paper", "ieee33-meshed", "eulv-field"])
def test_an_opendss_feeder_survives_a_round_trip(shared, tmp_path, case):
    scenario = read_opendss(shared / "cases" / case / "network.dss")
    assert read_dat(saved(tmp_path, dat_text(scenario))) == scenario


def one_bus(name, **more):
    source = grid.Source(name, name, (1,), 1.0, (0.0,))
    legs = (grid.Leg(name, name, (1, 0), 1.0, 0.5),)
    reading = Measurement(Address(f"bus.{name}", None, "a", "v"), 0.9, 1.1)
    return Scenario(name, grid.Network(60, (grid.Bus(name, 1.0),), (source,), legs=legs, **more), (reading,))


NAMES = ["007", "1e3", "1.10", "61s", "süd 1", 'a"b', "it's", "#1", "a;b", "/* c", "load", "param", "true"]
NAMES += ["a,b", "(a)", "[1]", "a:b", "=1+1", "-", "a\\b", "nan", "default", "1e999", '""', "变电站", "a\tb"]


@pytest.mark.parametrize("name", NAMES)
def test_names_stay_text_for_both_parsers(tmp_path, name):
    path = saved(tmp_path, dat_text(one_bus(name)))
    assert content(read_dat(path)) == content(one_bus(name))
    instance = scenario_model().create_instance(str(path))
    assert list(instance.BUSES) == [name]
    assert instance.loads[(f"load.{name}", "a"), "bus"] == name


@pytest.mark.parametrize("name", [".", ":", "two\nlines"])
def test_a_name_that_pyomo_cannot_hold_is_refused(name):
    with pytest.raises(InputError, match="cannot be written"):
        dat_text(one_bus(name))


def test_two_codes_with_one_name_stay_apart(tmp_path):
    scenario = read_dat(saved(tmp_path, TUTORIAL))
    lines = tuple(replace(line, code=replace(line.code, name="same")) for line in scenario.network.lines)
    text = dat_text(replace(scenario, network=replace(scenario.network, lines=lines)))
    codes = [line.code for line in read_dat(saved(tmp_path, text)).network.lines]
    assert codes == [lines[0].code, replace(lines[1].code, name="same_2")]


def test_unused_tables_and_columns_are_left_out():
    text = dat_text(one_bus("b"))
    assert re.findall(r"param (\w+):(.*):=", re.sub(" +", " ", text)) == [
        ("buses", " kv "),
        ("sources", " bus nodes pu angle1 "),
        ("loads", " bus kw kvar "),
        ("measurements", " element phase quantity lower upper "),
    ]


@pytest.mark.parametrize(
    ("encoding", "mark", "line_end", "pyomo_reads_it"),
    [
        ("utf-8", b"", "\r\n", True),
        ("utf-8", b"", "\r", True),
        ("utf-8", codecs.BOM_UTF8, "\r\n", False),
        ("utf-16", b"", "\r\n", False),
        ("utf-16-le", b"", "\n", False),
        ("cp1252", b"", "\r\n", False),
    ],
)
def test_encodings_and_line_ends(tmp_path, encoding, mark, line_end, pyomo_reads_it):
    path = tmp_path / "saved.dat"
    path.write_bytes(mark + FROZEN.read_text("utf-8").replace("\n", line_end).encode(encoding))
    scenario, clean = read_dat(path), read_dat(FROZEN)
    assert content(replace(scenario, warnings=clean.warnings)) == content(clean)
    assert scenario.measurements[0].place.line == clean.measurements[0].place.line
    assert any("UTF-8" in warning for warning in scenario.warnings) != pyomo_reads_it


MISTAKES = [
    ("village     11  4  0", "village 11 4", "too short, with 2 values for 3 columns"),
    ("village     11  4  0", "village 11 4 0 0", "too long"),
    ("village     11  4  0", "village 11,5 4 0", "'11,5' has a comma; use a decimal point"),
    ("village     11  4  0", "village 11, 4, 0", "comma"),
    ("village     11  4  0", 'village "11,5" 4 0', "use a decimal point"),
    ("village     11  4  0", "village . 4 0", "kv must not be blank"),
    ("village     11  4  0", "village nan 4 0", "kv 'nan' is not a number"),
    ("village     11  4  0", "village 1e999 4 0", "kv must be finite"),
    ("village     11  4  0", "village 0 4 0", "no voltage base"),
    ("farm        11  5  1", "VILLAGE 11 5 1\nfarm 11 5 1", "duplicate 'village': line 22"),
    ("farm        11  5  1", "Süd 11 5 1\nfarm 11 5 1", 'needs plain quotes, as in "Süd"'),
    ("farm        11  5  1", "load 11 5 1\nfarm 11 5 1", "needs plain quotes"),
    ("farm        11  5  1", '"." 11 5 1\nfarm 11 5 1', "syntax even in quotes"),
    ("farm        11  5  1", '"far 11 5 1\nfarm 11 5 1', "not closed"),
    ("param buses:  kv  x  y", "param buses: kv x yy", "unknown column 'yy'; the nearest is 'y'"),
    ("param buses:  kv  x  y", "param buses: kv x x", "duplicate column x"),
    ("param buses:  kv  x  y", "param buses: x y", "needs the column kv"),
    ("param buses:  kv  x  y :=", "param buses: kv x y", "must start 'param buses:"),
    ("param buses:", "param busses:", "unknown parameter 'busses'; the nearest is 'buses'"),
    ("param limit_v_min :=", "param limit_vmin :=", "the nearest is 'limit_v_min'"),
    ("param limit_v_min := 0.95;", "set LINES := a;", "unknown set 'LINES'"),
    ("param limit_v_min := 0.95;", "param frequency := 60;", "duplicate frequency: line 12"),
    ("param limit_v_min := 0.95;", "param limit_v_min := 1.06;", "must be below limit_v_max"),
    ("param limit_v_min := 0.95;", "param limit_v_min := 0.95", "a ';' is missing"),
    ("param limit_v_min := 0.95;", "param limit_v_min = 0.95;", "':=' must follow"),
    ("param limit_v_min := 0.95;", "param limit_v_min := 0,95;", "decimal point"),
    ("param limit_v_min := 0.95;", 'include "feeder.dat";', "'include' is not allowed"),
    ("param limit_v_min := 0.95;", "load buses.csv : buses;", "'load' is not allowed"),
    ("param limit_v_min := 0.95;", "/* never closed", "never closed"),
    ("param pseudo_percent := 10;", "param pseudo_percent := -1;", "must be from 0"),
    ("param frequency := 50;", "param frequency := 0;", "must be from"),
    ("-120     120  0.4   4\n;", "-120 120 0.4 4", "a ';' is missing to end the statement of line 28"),
    ("-120     120  0.4   4", "-120 . 0.4 4", "need angle1, angle2, angle3"),
    ("-120     120  0.4   4", "-120 120 . 4", "give both r1 and x1"),
    ("village  farm     b ", "village frm b ", "line.spur: unknown bus 'frm'; the nearest is 'farm'"),
    ("village  farm     b ", "village farm ab ", "its code 'spur' has 1 conductors"),
    ("village  farm     b ", "village farm x ", "nodes 'x' must be letters"),
    ("b      spur        2", "b spurr 2", "unknown line code 'spurr'; the nearest is 'spur'"),
    ("b      spur        2", "b spur -2", "must not be negative"),
    ("1  km     1.4   0.8", "1 km 1.4 .", "x1 is needed"),
    ("1  km     1.4   0.8", "1 km . .", "either r1 and x1, or rows under matrices"),
    ("station  abcg", "station abc", "transformer.main winding 2: a 3-phase wye has 4 nodes"),
    ("0.4  1.025", "0.4 0", "winding 2: tap must be positive"),
    ("abcg   wye ", "abcg star ", "unknown connection 'star'"),
    ("(load.village, b)", "load.village b", "must start with (element, nodes)"),
    ("(load.village, b)", "(load.village, ag)", "2 of its legs are on this phase"),
    ("(load.village, b)", "(load.village, abc)", "give each leg a row"),
    ("(load.village, b)", "(generator.village, b)", "are generators"),
    ("(load.village, b)", "(village, b)", "class.name"),
    ("spur_ib            line.spur    b", "spur_ib line.spur a", "has no phase 'a'"),
    ("spur_ib            line.spur", "spur_ib line.spurr", "the nearest is 'line.spur'"),
    ("spur_ib   ", "spur_pb   ", "has the same label"),
    ('"1%"  # current', "1% # current", 'as in "1%"'),
    ('"1%"  # current', "-1 # current", "negative"),
]


@pytest.mark.parametrize(("old", "new", "cause"), MISTAKES, ids=[new for _, new, _ in MISTAKES])
def test_a_mistake_is_reported_at_its_line_and_nothing_else_is(tmp_path, old, new, cause):
    found = problems(tmp_path, TUTORIAL.replace(old, new))
    assert all(f"feeder.dat, line {line_of(TUTORIAL, old)}: " in problem for problem in found), found
    assert cause in found[0]


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("  (pair, 2, 2)   2e-3   3e-4    0.2   1e-4\n", "", "entry (2, 2) is missing"),
        ("(pair, 1, 2)", "(pair, 1, 3)", "gives the entry (1, 3)"),
        ("(pair, 1, 2)", "(pear, 1, 2)", "unknown line code 'pear'"),
        ("(transformer.t1, 3)", "(transformer.t1, 4)", "has [1, 2, 4]"),
        ("4    5    3    2", "4 5 . 2", "need x12, x13, x23"),
        ("250     m ", "250 yd ", "a length in 'yd' cannot be turned"),
        ("capacitor.c1", "capaciter.c1", "the class capacitor"),
        ("reactor.r1", "reactor.drop", "2 elements have this name"),
        ("(load.shop, an)", '(load.shop, "(a)")', "open conductors"),
    ],
)
def test_mistakes_in_the_rarer_tables(tmp_path, old, new, cause):
    (problem,) = problems(tmp_path, FROZEN.read_text("utf-8").replace(old, new))
    assert cause in problem
    assert ", line " in problem


def test_all_problems_come_at_once_in_order(tmp_path):
    edits = {"param limit_v_min": "param nonsense", "11  4  0": "11 4", "0.4  1.025": "0.4 0"}
    edits |= {"700   230": "700,5 230", "line.trunk   c      q": "line.trunk c z"}
    text = TUTORIAL
    for old, new in edits.items():
        text = text.replace(old, new)
    lines = [int(re.search(r"line (\d+)", problem)[1]) for problem in problems(tmp_path, text)]
    assert lines == [line_of(TUTORIAL, old) for old in edits]


def test_a_flood_of_problems_is_counted(tmp_path):
    rows = "".join(f"(load.l{k}, a) nowhere{k} 1 1\n" for k in range(300))
    found = problems(tmp_path, f"{TUTORIAL}param loads: bus kw kvar :=\n{rows};")
    assert (len(found), found[-1]) == (101, "... and 200 more problems")


def test_a_newer_format_is_the_only_problem(tmp_path):
    (problem,) = problems(tmp_path, "param format_version := 4;\nparam novelty: {a} := ;")
    assert "line 1: the file is in format 4" in problem


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("# nothing\n", "holds no scenario"),
        (TUTORIAL.replace("param format_version := 1;", ""), "format_version is missing"),
        (re.sub(r"param sources:.*?\n;", "", TUTORIAL, flags=re.DOTALL), "has no source"),
        ("150 100 1500\n149 100 1400\n", "a statement starts with 'param' or 'set'"),
        (TUTORIAL.rstrip(";\n"), "a ';' is missing"),
    ],
    ids=["empty", "no version", "no source", "coordinates", "cut short"],
)
def test_problems_of_the_whole_file(tmp_path, text, cause):
    (problem,) = problems(tmp_path, text)
    assert cause in problem


def test_too_many_nodes_are_refused(tmp_path, monkeypatch):
    monkeypatch.setattr("rdm_pyomo.formats.dat.reader.MAX_NODES", 9)
    assert "more nodes than the limit" in problems(tmp_path, TUTORIAL)[0]


@pytest.mark.parametrize(
    ("old", "new", "how"),
    [
        ("  farm        11", "  007 11 . .\n  farm 11", "reads 007 as a number"),
        ("  farm        11", "  true 11 . .\n  farm 11", "as a truth value"),
        ("  farm        11", '  farm "11"', "reads 11 as text"),
        ("5  1   #", "5  1#", "reads 1 as text"),
        ("  farm        11", "  farm\u00a011", "U+00A0"),
        ("param buses:", "param buses: kv := ; param buses:", "no rows"),
    ],
)
def test_we_say_where_pyomo_would_read_something_else(tmp_path, old, new, how):
    scenario = read_dat(saved(tmp_path, TUTORIAL.replace(old, new)))
    (warning,) = scenario.warnings
    assert f"line {line_of(TUTORIAL, old)}: Pyomo's own parser" in warning
    assert how in warning
    assert scenario.network.buses[-1] == grid.Bus("farm", 11, 5, 1)


@pytest.mark.parametrize("piece", ["1", "1.", '"', "/*", "(", "a", " ", "ab(", "param ", "\n"])
def test_long_repetitive_input_is_refused_without_backtracking(tmp_path, piece):
    text = TUTORIAL.replace("farm     b ", f"farm {piece * 30_000}% ")
    assert all(len(problem) < 400 for problem in problems(tmp_path, text))
