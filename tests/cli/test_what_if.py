"""The files and summaries of `solve --change` and of `capacity`."""

import json
from pathlib import Path

import pandas as pd
import pytest

from rdm_pyomo.cli import main
from rdm_pyomo.formats.examples import example_text

HEADINGS = "element,terminal,phase,quantity,value\n"
#: The village draws more at the second time, and the third has a voltage that the other meters rule out.
SERIES = """time,element,phase,quantity,lower,upper
2026-01-05 10:00,load.village,b,p,480,490
2026-01-05 11:00,load.village,b,p,510,515
2026-01-05 12:00,bus.farm,b,v,1.08,1.09
"""


@pytest.fixture(autouse=True)
def workplace(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("feeder.dat").write_text(example_text("tutorial"), encoding="utf-8")
    Path("change.csv").write_text(HEADINGS + "bus.farm,,b,p,400\n")
    Path("series.csv").write_text(SERIES)


def run(command, *flags):
    return main([command, "feeder.dat", *flags, "--out", "out"])


def written(name):
    return Path("out", name).read_text(encoding="utf-8")


def test_a_change_shows_before_and_after_and_the_verdicts_that_moved(capsys):
    assert run("solve", "--change", "change.csv", "--quantities", "v,loss,unbalance") == 0
    printed, moved = capsys.readouterr().out, json.loads(written("summary.json"))["change"]["moved"]
    assert [(each["element"], each["verdict_before"], each["verdict"]) for each in moved] == [
        ("bus.farm", "within", "violated")
    ]
    for text in (printed, written("report.html")):
        assert all(words in text.lower() for words in ("within, then violated", "total loss", "unbalance"))


def test_a_change_applies_at_every_time_of_a_series():
    flags = "--measurements", "series.csv", "--elements", "bus.farm", "--quantities", "v", "--workers", "1"
    assert run("solve", *flags, "--change", "change.csv") == 3
    bounds = pd.read_csv("out/bounds.csv")
    assert len(bounds) == 2
    assert (bounds.upper < 0.95).all()


def test_capacity_writes_a_row_for_each_site_and_a_map(capsys):
    assert run("capacity", "--kind", "load", "--sites", "bus.village", "--sites", "load.farm") == 0
    table = pd.read_csv("out/capacity.csv")
    assert list(table.columns[:5]) == ["element", "phase", "safe_kw", "likely_kw", "limit"]
    assert list(zip(table.element, table.phase, strict=True)) == [
        ("bus.village", "total"),
        ("load.farm", "b"),
    ]
    assert ((table.safe_kw > 0) & (table.safe_kw < table.likely_kw)).all()
    assert "bus.farm phase b too low" in capsys.readouterr().out
    assert "<svg" in written("report.html")
    summary = json.loads(written("summary.json"))
    assert {"status", "method", "guaranteed", "rounds", "seconds", "assumptions"} <= summary.keys()


def test_capacity_of_a_series_has_each_time_the_least_and_the_envelope(capsys):
    assert (
        run("capacity", "--measurements", "series.csv", "--sites", "load.*", "--together", "--workers", "1")
        == 3
    )
    table, least = pd.read_csv("out/capacity.csv"), pd.read_csv("out/capacity_least.csv")
    assert table.groupby("time").safe_kw.nunique().tolist() == [1, 1]
    assert list(least.safe_kw) == [table.safe_kw.min()] * 2
    assert "operating envelope" in written("report.html")
    assert "contradict each other at 2026-01-05T12:00:00" in " ".join(capsys.readouterr().out.split())


def test_a_series_that_runs_out_of_time_says_so(capsys):
    assert run("capacity", "--measurements", "series.csv", "--time-limit", "0", "--workers", "1") == 0
    assert "The time limit was reached before the series ended." in capsys.readouterr().out
    assert pd.read_csv("out/capacity.csv").empty
    assert not json.loads(written("summary.json"))["complete"]


def test_capacity_names_the_suspects_of_a_contradiction():
    Path("wrong.csv").write_text("element,phase,quantity,lower,upper\nbus.farm,b,v,1.08,1.09\n")
    assert run("capacity", "--measurements", "wrong.csv") == 3
    assert json.loads(written("summary.json"))["suspects"]
    assert not Path("out/capacity.csv").exists()
