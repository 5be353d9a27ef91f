import pickle
import re
from dataclasses import replace
from datetime import datetime, timedelta
from types import SimpleNamespace

from support.jobs import TUTORIAL

from rdm_pyomo import read_scenario
from rdm_pyomo.report.series.overview import Overview, extremes_of
from rdm_pyomo.report.series.page import series_page
from rdm_pyomo.report.series.text import series_text


def label(number):
    return (datetime(2025, 1, 1) + number * timedelta(minutes=15)).isoformat()


def empty_overview(numbers, method="rdm"):
    series = SimpleNamespace(times=[label(number) for number in numbers], coverage=[], extremes=())
    series.at = series.gaps = lambda time: ()
    return Overview(replace(read_scenario(TUTORIAL), series=series), method)


def overview_of(times, method="rdm"):
    """Every time is undecided and has a warning of its own, but one is far lower, and violated."""
    overview = empty_overview(range(times), method)
    for number in range(times):
        low = number == times // 3
        voltage = {"element": "bus.farm", "phase": "b", "lower": 0.94 - low / 10, "upper": 0.96 - low / 10}
        summary = {
            "time": label(number),
            "status": "ok",
            "assumptions": ["Always."],
            "warnings": [f"Only {number}."],
        }
        summary["verdicts"] = {"violated": int(low), "undecided": 1, "within": 9}
        extremes, bands = extremes_of([SimpleNamespace(**voltage)], [])
        overview.add(summary | extremes, {"bands": bands})
    return overview


def test_a_long_series_takes_no_more_room_and_hides_no_bad_time():
    short, long = overview_of(1_000), overview_of(20_000)
    held = [len(pickle.dumps(vars(each) | {"timeline": None})) for each in (short, long)]  # it has the times
    assert held[1] < 1.3 * held[0]
    assert len(series_page(long)) < 1.3 * len(series_page(short))
    assert series_page(long).count("a limit is certainly violated</title>") == 1
    assert min(column.ranges["lowest_voltage"][0] for column in long.columns) == 0.84
    assert long.summary()["lowest_voltage"]["time"] == label(6666)
    assert len(series_text(long).splitlines()) < 30


def test_a_wide_bound_does_not_hide_an_overload_from_the_chart():
    wide = SimpleNamespace(element="transformer.t", phase="a", lower=70.0, upper=106.0)
    narrow = SimpleNamespace(element="line.l", phase="c", lower=102.0, upper=105.0)
    overview = empty_overview([0])
    summary = {"time": label(0), "status": "ok", "verdicts": {"violated": 1}}
    extremes, bands = extremes_of([], [wide, narrow])
    overview.add(summary | extremes, {"bands": bands})
    assert overview.columns[0].ranges == {"highest_loading": (102, 106)}
    assert overview.summary()["highest_loading"] == {"time": label(0)} | vars(wide)


def test_a_sentence_says_how_often_it_applies():
    overview = overview_of(60)
    assert overview.sentences("assumptions") == ["Always."]
    assert overview.sentences("warnings")[0] == "At 1 of 60 times: Only 0."
    assert overview.sentences("warnings")[-1] == "Some times have more warnings; summary.json lists them."
    own = overview.published({"status": "ok", "assumptions": ["Always."], "warnings": ["Only 59."]})
    assert own == {"status": "ok", "assumptions": [], "warnings": ["Only 59."]}


def overview_with_a_hole():
    """Quarter-hours 0, 1, 2 and 7 of a day. The farm is violated, undecided twice, and within."""
    overview = empty_overview((0, 1, 2, 7))
    bounds = {"violated": [(0.93, 0.94)], "undecided": [(0.90, 0.96), (0.94, 0.97)], "within": [(0.96, 0.98)]}
    moments = [(verdict, ends) for verdict, found in bounds.items() for ends in found]
    for number, (verdict, (lower, upper)) in zip((0, 1, 2, 7), moments, strict=True):
        voltage = {"element": "bus.farm", "phase": "b", "lower": lower, "upper": upper}
        summary = {"time": label(number), "status": "ok"}
        summary["verdicts"] = dict.fromkeys(bounds, 0) | {verdict: 1}
        extremes, bands = extremes_of([SimpleNamespace(**voltage)], [])
        overview.add(summary | extremes, {"bands": bands, "places": [("bus.farm", "b", "v", verdict, "")]})
    return overview


def test_an_extreme_is_one_bound_at_one_time():
    lowest = overview_with_a_hole().summary()["lowest_voltage"]
    assert (lowest["time"], lowest["lower"], lowest["upper"]) == (label(1), 0.90, 0.96)


def test_a_hole_counts_for_no_hours_and_shows_on_the_axis():
    overview = overview_with_a_hole()
    (farm,) = overview.summary()["hours"]
    assert (farm["violated"], farm["undecided"], farm["within"]) == (0.25, 0.5, 0.25)
    page = series_page(overview)
    lefts = [float(x) for x in re.findall(r'<rect x="([\d.]+)"[^>]*crispEdges', page)[:4]]
    assert [(x - lefts[0]) / (lefts[1] - lefts[0]) for x in lefts] == [0, 1, 2, 7]
    assert page.count("<polygon") == 4  # two bands, each in two pieces


def test_nothing_is_certain_without_a_guarantee():
    overview = overview_of(3, "opt")
    for text in (series_text(overview), series_page(overview)):
        assert "not guaranteed" in text and "certainly" not in text
