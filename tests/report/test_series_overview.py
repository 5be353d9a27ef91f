import pickle
from dataclasses import replace
from types import SimpleNamespace

from support.jobs import TUTORIAL

from rdm_pyomo import read_scenario
from rdm_pyomo.report.series.overview import Overview
from rdm_pyomo.report.series.page import series_page
from rdm_pyomo.report.series.text import series_text


def overview_of(times, method="rdm"):
    """Every time is undecided and has a warning of its own, but one is far lower, and violated."""
    scenario = replace(read_scenario(TUTORIAL), series=SimpleNamespace(times=range(times)))
    overview = Overview(scenario, method, 0)
    for number in range(times):
        low = number == times // 3
        voltage = {"element": "bus.farm", "phase": "b", "lower": 0.94 - low / 10, "upper": 0.96 - low / 10}
        summary = {
            "time": f"{number:06}",
            "status": "ok",
            "assumptions": ["Always."],
            "warnings": [f"Only {number}."],
        }
        summary["verdicts"] = {"violated": int(low), "undecided": 1, "within": 9}
        overview.add(summary | {"lowest_voltage": voltage, "highest_voltage": dict(voltage)})
    return overview


def test_a_long_series_takes_no_more_room_and_hides_no_bad_time():
    short, long = overview_of(1_000), overview_of(20_000)
    assert len(pickle.dumps(long)) < 1.1 * len(pickle.dumps(short))
    assert len(series_page(long)) < 1.1 * len(series_page(short))
    assert series_page(long).count("a limit is certainly violated</title>") == 1
    assert min(column.ranges["lowest_voltage"][0] for column in long.columns) == 0.84
    assert long.summary()["lowest_voltage"]["time"] == "006666"
    assert len(series_text(long).splitlines()) < 30


def test_a_sentence_says_how_often_it_applies():
    overview = overview_of(60)
    assert overview.sentences("assumptions") == ["Always."]
    assert overview.sentences("warnings")[0] == "At 1 of 60 times: Only 0."
    assert overview.sentences("warnings")[-1] == "Some times have more warnings; summary.json lists them."
    own = overview.without_common({"assumptions": ["Always."], "warnings": ["Only 59."]})
    assert own == {"assumptions": [], "warnings": ["Only 59."]}


def test_nothing_is_certain_without_a_guarantee():
    overview = overview_of(3, "opt")
    for text in (series_text(overview), series_page(overview)):
        assert "not guaranteed" in text and "certainly" not in text
