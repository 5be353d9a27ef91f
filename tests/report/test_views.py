"""The terminal summary, the report, the files and the Result, on the same findings."""

import csv
import html
import json
import math
import re
from dataclasses import replace
from fractions import Fraction
from html.parser import HTMLParser
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from support.outcomes import made_up_outcome

from rdm_pyomo import ContradictionError, InputError, Result, estimate, read_scenario
from rdm_pyomo.analysis.findings import Findings, examine
from rdm_pyomo.estimation.task import Request
from rdm_pyomo.formats.examples import example_text
from rdm_pyomo.report.page import page
from rdm_pyomo.report.phrases import span
from rdm_pyomo.report.plots import svg
from rdm_pyomo.report.snapshot import Snapshot
from rdm_pyomo.report.summary import json_text
from rdm_pyomo.report.tables import csv_lines

PLOTS = ("profile", "map", "loading", "shrinkage")
ODD_NAME = "<b x=1>&amp;;=1+1,süd 1"


class Elements(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.attributes = [], set()
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.attributes |= {name for name, _ in attributes}


def scenario_of(folder, text):
    (folder / "feeder.dat").write_text(text, encoding="utf-8")
    return read_scenario(folder / "feeder.dat")


@pytest.fixture(scope="module")
def tutorial(tmp_path_factory):
    return scenario_of(tmp_path_factory.mktemp("tutorial"), example_text("tutorial"))


@pytest.fixture(scope="module")
def result(tutorial):
    return estimate(tutorial)


def test_a_result_has_what_its_files_have(result, tmp_path):
    result.save(tmp_path)
    for name, frame in (("bounds", result.bounds), ("verdicts", result.verdicts)):
        read = pd.read_csv(
            tmp_path / f"{name}.csv", dtype={"terminal": "Int64"}, float_precision="round_trip"
        )
        pd.testing.assert_frame_equal(read, frame, check_exact=True)
    assert (result.status, result.guaranteed, result.complete) == ("ok", True, True)
    assert result.suspects.empty and result.model is result.rounds[-1].model
    assert "Lowest voltage" in str(result) and "\n" not in repr(result)


def test_saving_spares_the_measurements_that_were_read(result, tmp_path):
    result.save(tmp_path)
    (tmp_path / "feeder.dat").write_text(example_text("tutorial"), encoding="utf-8")
    again = estimate(read_scenario(tmp_path / "feeder.dat", tmp_path / "bounds.csv"), time_limit=0)
    with pytest.raises(InputError, match="would replace this input"):
        again.save(tmp_path)


def test_other_limits_give_other_verdicts(result):
    strict = result.with_limits(v_min=1.01).with_limits(v_max=1.04).verdicts.query("quantity == 'v'")
    assert set(zip(strict.limit_lower, strict.limit_upper, strict=True)) == {(1.01, 1.04)}
    assert (strict.verdict == "violated").equals(strict.upper < 1.01) and "violated" in set(strict.verdict)
    assert set(result.verdicts.verdict) == {"within"}


def test_contributions_name_the_meter_that_decides_a_bound(result):
    first = result.contributions("bus.village,a,v").iloc[0]
    assert (first.element, first.quantity, first.kind) == ("bus.station", "v", "meter") and first.share > 0.5
    with pytest.raises(InputError, match="not among the bounds"):
        result.contributions("bus.village,ab,v")


def test_a_contradictory_result_has_suspects_and_no_bounds(tmp_path):
    with pytest.raises(ContradictionError, match="Suspects") as caught:
        estimate(scenario_of(tmp_path, example_text("tutorial").replace("140.2", "420.6")))
    result = caught.value.result
    assert result.status == "contradictory" and result.bounds.empty and result.verdicts.empty
    assert result.suspects.element[0] == "line.spur"
    for wrong in (result.plot, lambda: result.contributions("bus.farm,b,v")):
        with pytest.raises(InputError):
            wrong()


@pytest.mark.parametrize("kind", PLOTS)
def test_a_plot_is_svg_and_is_the_one_in_the_report(result, tmp_path, kind):
    figure = result.plot(kind)
    figure.save(tmp_path / "plot.svg")
    assert ElementTree.parse(tmp_path / "plot.svg").getroot().tag == "{http://www.w3.org/2000/svg}svg"
    result.save(tmp_path)
    assert figure._repr_svg_() in (tmp_path / "report.html").read_text(encoding="utf-8")
    with pytest.raises(InputError, match=r"must end in \.svg"):
        figure.save(tmp_path / "plot.png")


def test_the_band_ends_at_the_last_bus_s_bounds(result):
    root = ElementTree.fromstring(result.plot().svg)
    ticks = {float(e.text): float(e.get("y")) - 4 for e in root.findall("{*}text[@text-anchor='end']")}
    to_pu = np.poly1d(np.polyfit(list(ticks.values()), list(ticks), 1))
    bands = "".join(path.get("d") for path in root.findall("{*}path[@fill]"))
    _, upper, lower = max(tuple(map(float, end)) for end in re.findall(r"L([\d.]+) ([\d.]+)V([\d.]+)", bands))
    farm = result.bounds.query("element == 'bus.farm' and quantity == 'v'").iloc[0]
    assert (to_pu(lower), to_pu(upper)) == pytest.approx((farm.lower, farm.upper), abs=1e-4)


def test_the_report_leads_with_verdicts_and_needs_nothing_else(result, tmp_path):
    result.with_limits(v_min=1.005).save(tmp_path)
    text = (tmp_path / "report.html").read_text(encoding="utf-8")
    titles = [
        "Verdicts",
        "Voltage profile",
        "Map",
        "Loading",
        "What to measure better",
        "Pseudo-measurements",
    ]
    assert re.findall("<h2>(.*?)</h2>", text) == [*titles, "Assumptions"]
    found = Elements(text)
    assert not {"src", "href"} & found.attributes and "script" not in found.tags and "url(" not in text


def test_a_feeder_without_coordinates_has_no_map(tutorial):
    buses = tuple(replace(bus, x=None, y=None) for bus in tutorial.network.buses)
    findings = examine(replace(tutorial, network=replace(tutorial.network, buses=buses)), Request())
    assert "<h2>Map" not in page(Snapshot(findings))
    with pytest.raises(InputError, match="coordinates"):
        Result(findings).plot("map")


def test_names_stay_text(tmp_path):
    text = example_text("tutorial").replace("load.farm", '"load.@"').replace(" farm ", f' "{ODD_NAME}" ')
    scenario = scenario_of(tmp_path, text.replace("load.@", f"load.{ODD_NAME}"))
    result = estimate(replace(scenario, name="<script>\x1b[2J\u202e\x00", warnings=("<i>\r\x07",)))
    result.save(tmp_path / "out")
    report = (tmp_path / "out/report.html").read_text(encoding="utf-8")
    assert html.escape(f"bus.{ODD_NAME}") in report
    assert not {"script", "i"} & set(Elements(report).tags) and "<b x" not in report
    assert all(line.isprintable() for line in f"{result}\n{result!r}\n{report}".split("\n"))
    shown = {kind: "".join(ElementTree.fromstring(result.plot(kind).svg).itertext()) for kind in PLOTS}
    assert ODD_NAME in shown["profile"] and ODD_NAME in shown["map"]
    for delimiter in ",;":
        with (tmp_path / "out/bounds.csv").open(encoding="utf-8", newline="") as stream:
            assert not any(
                cell.startswith("=") for row in csv.reader(stream, delimiter=delimiter) for cell in row
            )
    read_back = read_scenario(tmp_path / "feeder.dat", tmp_path / "out/bounds.csv")
    assert f"bus.{ODD_NAME}" in {row.address.element for row in read_back.measurements}
    assert len(result.contributions(f"bus.{ODD_NAME},b,v"))


def test_text_is_no_formula_and_numbers_keep_their_sign():
    assert list(csv_lines([("=1+1", "@a", "-a", 'a"b', -1.5, None)])) == [
        '"\'=1+1","\'@a","\'-a","a""b",-1.5,\n'
    ]


def test_bounds_with_no_guarantee_say_so_everywhere(tutorial, tmp_path):
    outcome = examine(tutorial, Request()).outcome
    result = Result(Findings(replace(outcome, method="opt", guaranteed=False)))
    result.save(tmp_path)
    report = (tmp_path / "report.html").read_text(encoding="utf-8")
    for text in (str(result), repr(result), report, *(result.plot(kind).svg for kind in PLOTS)):
        assert "not guaranteed" in text and "certainly" not in text and "Guaranteed" not in text
    for frame in (result.bounds, result.verdicts, *(pd.read_csv(path) for path in tmp_path.glob("*.csv"))):
        assert not frame.guaranteed.any()


def test_printed_bounds_are_rounded_outward():
    random = np.random.default_rng(1)
    for _ in range(300):
        lower = random.normal() * 10.0 ** random.integers(-6, 7)
        upper = lower + 10.0 ** random.integers(-9, 3)
        first, _, last, _ = span(lower, upper, random.choice(["pu", "kW"])).split()
        assert Fraction(first) <= Fraction(lower) and Fraction(upper) <= Fraction(last)


def test_json_has_no_nan():
    assert json.loads(json_text({"a": [math.nan, {"b": math.inf}, 1.5]})) == {"a": [None, {"b": None}, 1.5]}


def test_a_path_has_a_bounded_size():
    dots = np.random.default_rng(1).uniform(0, 900, (30_000, 2))
    assert 1000 < svg.path("M{0} {1}h0", dots).count("M") <= 4000


def test_the_report_of_8500_nodes_stays_small(shared):
    outcome = made_up_outcome(read_scenario(shared / "cases/ieee8500-paper/network.dss"), 0.003)
    text = page(Snapshot(Findings(outcome)))
    assert len(text) < 1_000_000 and len(Elements(text).tags) < 10_000
    assert "split-phase" in text and "<h2>Map" in text
