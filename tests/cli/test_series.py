import csv
import json
import os
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import pandas as pd
import psutil
import pytest
from support.jobs import (
    ENVIRONMENT,
    TUTORIAL,
    fail_if_the_farm_is_metered,
    times_written,
    wait_for,
    write_readings,
)

import rdm_pyomo
from rdm_pyomo.analysis.series import run_digest
from rdm_pyomo.analysis.workers import Workers
from rdm_pyomo.cli import main
from rdm_pyomo.estimation.task import Request
from rdm_pyomo.grid.selection import select
from rdm_pyomo.report.series.folder import write_series

TIMES = [f"{hour:02}:00:00" for hour in range(7)]
RESULTS = {"bounds.csv", "point.csv", "verdicts.csv", "customers.csv", "summary.json", "report.html"}


@pytest.fixture(scope="module")
def readings(tmp_path_factory):
    return write_readings(tmp_path_factory.mktemp("series") / "readings.csv")


@pytest.fixture(scope="module")
def scenario(readings):
    return rdm_pyomo.read_scenario(TUTORIAL, readings)


@pytest.fixture(scope="module")
def whole(scenario, tmp_path_factory):
    return rdm_pyomo.estimate_series(scenario, tmp_path_factory.mktemp("whole"), workers=2)


def test_each_time_has_the_bounds_of_its_own_snapshot(scenario, whole):
    assert list(whole.bounds.columns) == [
        "time",
        "element",
        "terminal",
        "phase",
        "quantity",
        "lower",
        "upper",
    ]
    assert list(whole.bounds.time.unique()) == TIMES[:3] + TIMES[4:]
    for time in (TIMES[2], TIMES[-1]):
        rows = whole.bounds[whole.bounds.time == time].drop(columns="time").reset_index(drop=True)
        assert rows.equals(rdm_pyomo.estimate(scenario.at(time)).bounds)


def test_a_contradictory_time_is_reported_with_its_suspects(whole):
    summary = whole.summary
    assert {path.name for path in whole.folder.iterdir()} == RESULTS
    assert whole.status == summary["status"] == "contradictory"
    assert (summary["format_version"], summary["method"], summary["guaranteed"]) == (1, "rdm", True)
    assert summary["rounds"] > 1 and summary["seconds"] > 0
    assert any("The prior" in sentence for sentence in summary["assumptions"])
    assert [(each["time"], each["status"]) for each in summary["times"]] == [
        (time, "contradictory" if time == TIMES[3] else "ok") for time in TIMES
    ]
    faulty = {"element": "load.farm", "terminal": None, "phase": "b", "quantity": "p"}
    for suspects in (summary["suspects"], summary["times"][3]["suspects"]):
        assert faulty.items() <= suspects[0].items()
    for text in (repr(whole), (whole.folder / "report.html").read_text(encoding="utf-8")):
        assert "6 of 7 times" in text
        assert "the first suspect is load.farm phase b p" in text
        assert "readings.csv, line 5" in text


def test_the_lowest_voltage_is_that_of_the_bounds(whole):
    voltages = whole.bounds.query(
        "quantity == 'v' and phase in ['a', 'b', 'c'] and element != 'vsource.source'"
    )
    lowest = whole.summary["lowest_voltage"]
    row = voltages.loc[voltages.lower.idxmin()]
    assert (lowest["lower"], lowest["upper"]) == pytest.approx((row.lower, row.upper))
    assert (lowest["time"], lowest["element"]) == (row.time, row.element)


# The command, with a pause once some times are written, so that it cannot finish before a signal reaches it.
PAUSING_COMMAND = """
import sys, time
from rdm_pyomo.cli import command
from rdm_pyomo.report.series.journal import Journal

def add_and_pause(journal, *record, add=Journal.add):
    add(journal, *record)
    if len(list(journal.summaries())) >= {times}:
        time.sleep(2)

Journal.add = add_and_pause
sys.exit(command())
"""


@pytest.mark.skipif(os.name != "posix", reason="sends signals")
def test_a_run_that_is_interrupted_and_then_killed_goes_on(readings, whole, tmp_path, capsys):
    out = tmp_path / "out"
    out.mkdir()
    (out / "bounds.csv").write_text("old")
    arguments = ["solve", str(TUTORIAL), "--measurements", str(readings), "--out", str(out), "--workers", "1"]

    def start_and_await(times):
        command = [sys.executable, "-c", PAUSING_COMMAND.format(times=times), *arguments]
        run = psutil.Popen(
            command, env=ENVIRONMENT, stderr=subprocess.PIPE, text=True, start_new_session=True
        )
        wait_for(lambda: len(times_written(out)) >= times or run.poll() is not None)
        return run

    run = start_and_await(1)
    os.killpg(run.pid, signal.SIGINT)  # as a terminal does: the workers get it too
    assert (
        run.communicate(timeout=60)[1]
        == "The finished times are kept: give the same command again to go on.\nInterrupted.\n"
    )
    assert run.returncode == 130
    part = (out / "bounds.csv").read_bytes()
    assert part.count(b"\n") > 1 and (whole.folder / "bounds.csv").read_bytes().startswith(part)

    run = start_and_await(4)
    children = run.children(recursive=True)
    run.kill()
    run.communicate(timeout=60)  # ends only when the workers, which share the pipe, have gone too
    assert children
    assert {path.name for path in out.iterdir()} == {"previous", "previous-unfinished", "unfinished"}
    assert (out / "previous" / "bounds.csv").read_text() == "old"

    assert main(arguments) == 3
    assert "of an earlier run" in capsys.readouterr().out
    assert {path.name for path in out.iterdir()} == RESULTS | {"previous", "previous-unfinished"}
    assert (out / "bounds.csv").read_bytes() == (whole.folder / "bounds.csv").read_bytes()
    summary = json.loads((out / "summary.json").read_text())
    assert 3 <= summary["resumed"] < 7
    assert [each["time"] for each in summary["times"]] == TIMES


def test_other_input_or_options_make_another_run(scenario, readings):
    network, request = scenario.network, Request()
    longer = (replace(network.lines[0], length=3.0000001), *network.lines[1:])
    runs = [
        (scenario, request),
        (scenario, Request("icp")),
        (replace(scenario, allocate=True), request),
        (scenario, Request(set_aside=True)),
        (scenario, Request(selection=select(network, "bus.farm", None))),
        (scenario, Request(selection=select(network, None, "v"))),
        (replace(scenario, pseudo=0.2), request),
        (replace(scenario, limits=replace(scenario.limits, v_min=0.9)), request),
        (replace(scenario, prior=replace(scenario.prior, v_min=0.9)), request),
        (replace(scenario, measurements=scenario.measurements[1:]), request),
        (replace(scenario, network=replace(network, lines=longer)), request),
    ]
    assert len({run_digest(*run) for run in runs}) == len(runs)
    assert run_digest(rdm_pyomo.read_scenario(TUTORIAL, readings), Request()) == run_digest(*runs[0])


def test_a_failed_time_is_reported_and_the_next_is_done(tmp_path):
    table = tmp_path / "readings.csv"
    table.write_text(
        "time,element,phase,quantity,lower,upper\n1:00,bus.farm,b,v,0.9,1.1\n2:00,load.farm,b,p,130,150"
    )
    scenario = replace(rdm_pyomo.read_scenario(TUTORIAL, table), name="<script>x</script>")
    request = Request(constrain=fail_if_the_farm_is_metered)
    write_series(tmp_path, scenario, request, Workers(1), lambda *_: None)
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert (summary["status"], summary["complete"]) == ("failed", False)
    assert summary["times"][0] == {"time": "01:00:00", "status": "failed", "error": "RuntimeError: <b>no</b>"}
    assert summary["times"][1]["status"] == "ok"
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "&lt;b&gt;no" in page and "<script" not in page


def test_what_would_fail_every_time_is_an_input_error(scenario, tmp_path):
    with pytest.raises(rdm_pyomo.InputError, match="no energised element"):
        rdm_pyomo.estimate_series(scenario, tmp_path, elements="bus.farm", quantities="i")


def test_a_snapshot_is_not_a_series(tmp_path):
    with pytest.raises(rdm_pyomo.InputError, match="use estimate"):
        rdm_pyomo.estimate_series(rdm_pyomo.read_scenario(TUTORIAL), tmp_path)


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    """A real Dask scheduler and two worker processes on loopback. Their two threads each must not clash."""
    distributed = pytest.importorskip("distributed")
    folder = tmp_path_factory.mktemp("cluster")
    options = {"host": "127.0.0.1", "scheduler_port": 0, "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(n_workers=0, scheduler_kwargs={"dashboard": False}, **options) as local:
        command = [sys.executable, "-m", "distributed.cli.dask_worker", local.scheduler_address]
        command += ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
        command += ["--no-nanny", "--nthreads", "2", "--local-directory", folder]
        workers = {
            name: subprocess.Popen([*command, "--name", name], env=ENVIRONMENT, stderr=subprocess.DEVNULL)
            for name in ("first", "second")
        }
        try:
            wait_for(lambda: len(local.scheduler.workers) == 2)
            yield local.scheduler, workers
        finally:
            for worker in workers.values():
                worker.kill()
                worker.wait()


def test_a_series_survives_the_loss_of_a_worker_with_identical_results(cluster, readings, whole, tmp_path):
    scheduler, workers = cluster
    arguments = ["solve", str(TUTORIAL), "--measurements", str(readings)]
    near, far = whole.folder, tmp_path

    def stop_a_busy_worker():
        wait_for(lambda: any(len(worker.processing) > 1 for worker in list(scheduler.workers.values())))
        busiest = max(scheduler.workers.values(), key=lambda worker: len(worker.processing))
        jobs = len(busiest.processing)
        workers[busiest.name].kill()
        return jobs

    with ThreadPoolExecutor(1) as background:
        lost_jobs = background.submit(stop_a_busy_worker)
        assert main([*arguments, "--out", str(far), "--scheduler", scheduler.address]) == 3
    assert lost_jobs.result() > 0
    assert len(scheduler.workers) == 1
    for name in ("bounds.csv", "point.csv", "verdicts.csv", "report.html"):
        assert (far / name).read_bytes() == (near / name).read_bytes()


def test_a_study_on_the_cluster_has_identical_results(cluster, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)  # the figures take longer than the study

    def study(name, *where):
        arguments = ["study", str(TUTORIAL), "--samples", "2", "--methods", "rdm,icp", *where]
        assert main([*arguments, "--out", str(tmp_path / name)]) == 0
        with (tmp_path / name / "samples.csv").open() as stream:
            rows = [row | {"seconds": None} for row in csv.DictReader(stream)]
        return rows, (tmp_path / name / "fig2_voltages.csv").read_bytes()

    assert study("far", "--scheduler", cluster[0].address) == study("near", "--workers", "1")


def test_a_change_losses_and_unbalance_are_bounded_at_each_time_and_reported(tmp_path):
    scenario = rdm_pyomo.read_scenario(TUTORIAL, write_readings(tmp_path / "readings.csv", (135, 136, 137)))
    change = pd.DataFrame([{"element": "bus.farm", "phase": "b", "quantity": "p", "value": 600}])
    options = {"quantities": "v,loss,unbalance", "change": change}
    result = rdm_pyomo.estimate_series(scenario, tmp_path / "out", workers=1, **options)
    last = scenario.series.times[-1]
    alone, in_series = rdm_pyomo.estimate(scenario.at(last), **options), result.bounds.query("time == @last")
    assert in_series.lower.tolist() == alone.bounds.lower.tolist()
    assert result.summary["change"]["times_worse"] == 3
    report = (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
    for words in ("after the change", "changes by 600 kW", "Highest total loss", "Highest unbalance"):
        assert words in report and words in repr(result)
    assert all(result.plot(kind).svg in report for kind in ("voltage", "loss", "unbalance", "verdicts"))
    with pytest.raises(rdm_pyomo.InputError, match="no plot 'loading'"):
        result.plot("loading")
