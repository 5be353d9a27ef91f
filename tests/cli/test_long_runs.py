"""A series or a study that is stopped, runs out of disk, or shares its folder loses nothing."""

import errno
import json
import sqlite3
from dataclasses import replace

import pandas as pd
import pytest
from support.jobs import TUTORIAL, write_readings

import rdm_pyomo
from rdm_pyomo.analysis import series
from rdm_pyomo.analysis.workers import Workers
from rdm_pyomo.cli import main
from rdm_pyomo.estimation.task import Request
from rdm_pyomo.grid.selection import Selection
from rdm_pyomo.report import atomic
from rdm_pyomo.report.series.folder import write_series
from rdm_pyomo.report.series.journal import journal_in

VOLTAGES = {"quantities": "v", "workers": 1}


@pytest.fixture(scope="module")
def scenario(tmp_path_factory):
    readings = write_readings(tmp_path_factory.mktemp("series") / "readings.csv", (135, 136, 137))
    return rdm_pyomo.read_scenario(TUTORIAL, readings)


@pytest.fixture(scope="module")
def whole(scenario, tmp_path_factory):
    return rdm_pyomo.estimate_series(scenario, tmp_path_factory.mktemp("whole"), **VOLTAGES).bounds


def test_the_time_limit_is_for_the_whole_series_and_the_next_run_finishes_it(scenario, whole, tmp_path):
    (tmp_path / "bounds.csv").write_text("older")
    part = rdm_pyomo.estimate_series(scenario, tmp_path, time_limit=0, **VOLTAGES)
    assert (part.status, part.summary["complete"], part.summary["counts"]["unfinished"]) == ("ok", False, 2)
    both = part.bounds.merge(whole, on=["time", "element", "phase", "quantity"], suffixes=("", "_whole"))
    assert len(both) == len(part.bounds) > 0
    assert ((both.lower <= both.lower_whole) & (both.upper_whole <= both.upper)).all()
    assert "2 times: not estimated, since the time limit was reached" in repr(part)

    assert rdm_pyomo.estimate_series(scenario, tmp_path, **VOLTAGES).bounds.equals(whole)
    assert (tmp_path / "previous" / "bounds.csv").read_text() == "older"
    assert not (tmp_path / "unfinished").exists()


def test_a_run_that_ends_while_another_is_at_work_is_kept(scenario, whole, tmp_path):
    def finish_another_run(stage, done, total):
        if done == 1:
            rdm_pyomo.estimate(scenario.at(scenario.series.times[0]), "icp").save(tmp_path)

    request = Request(selection=Selection(quantities=frozenset("v")))
    write_series(tmp_path, scenario, request, Workers(1), finish_another_run)
    methods = [
        json.loads((tmp_path / name / "summary.json").read_text())["method"] for name in ("", "previous")
    ]
    assert methods == ["rdm", "icp"]
    assert len(pd.read_csv(tmp_path / "bounds.csv")) == len(whole)


def test_a_disk_that_fills_at_the_last_file_costs_no_time(scenario, whole, tmp_path, monkeypatch):
    stream = atomic._stream

    def filling(draft):
        if "summary.json" in draft.name:
            raise OSError(errno.ENOSPC, "No space left on device")
        return stream(draft)

    with monkeypatch.context() as patch, pytest.raises(rdm_pyomo.InputError, match=r"No space.*are kept"):
        patch.setattr(atomic, "_stream", filling)
        rdm_pyomo.estimate_series(scenario, tmp_path, **VOLTAGES)
    assert [path.name for path in tmp_path.iterdir()] == ["unfinished"]
    result = rdm_pyomo.estimate_series(scenario, tmp_path, **VOLTAGES)
    assert result.summary["resumed"] == 3 and result.bounds.equals(whole)


def test_a_full_journal_is_not_called_damaged(tmp_path):
    with (
        pytest.raises(rdm_pyomo.InputError, match=r"full.*are kept") as caught,
        journal_in(tmp_path, "run", ""),
    ):
        database = sqlite3.connect(":memory:")
        database.execute("pragma max_page_count = 1")
        database.execute("create table more (x)")
    assert "delete" not in str(caught.value)


def test_changed_code_makes_another_run_and_another_time_limit_does_not(scenario, tmp_path, monkeypatch):
    module = tmp_path / "analysis" / "series.py"
    module.parent.mkdir()
    monkeypatch.setattr(series, "__file__", str(module))
    monkeypatch.setattr(series, "_code_digest", series._code_digest.__wrapped__)
    module.write_text("one = 1")
    before = series.run_digest(scenario, Request())
    assert series.run_digest(replace(scenario, name="renamed"), Request(time_limit=5)) == before
    module.write_text("one = 2")
    assert series.run_digest(scenario, Request()) != before


def test_a_study_ends_at_its_time_limit_with_what_it_has(tmp_path, capsys):
    arguments = ["--samples", "100000", "--time-limit", "0", "--workers", "1", "--out", str(tmp_path)]
    assert main(["study", str(TUTORIAL), *arguments]) == 0
    assert "The time limit was reached after 0 of the 300,000 estimates." in capsys.readouterr().err
    assert json.loads((tmp_path / "study.json").read_text())["complete"] is False
