"""A series diagnoses each contradiction once, however its times are shared out or resumed."""

import shlex

import pytest
from support.jobs import TUTORIAL, write_readings
from support.random_feeders import opendss_truth
from support.scripts import small_feeder

import rdm_pyomo
from rdm_pyomo.analysis.workers import Workers
from rdm_pyomo.cli import main
from rdm_pyomo.estimation.task import Request
from rdm_pyomo.grid.measurement import Address
from rdm_pyomo.grid.selection import Selection
from rdm_pyomo.report.series.folder import write_series


def test_a_recurring_fault_is_diagnosed_once_and_another_fault_by_itself(tmp_path):
    readings = write_readings(tmp_path / "readings.csv", (135, 400, 410, 137, 138, 420))
    readings.write_text(readings.read_text() + "\n04:00,bus.farm,b,v,0.8,0.2%")
    scenario = rdm_pyomo.read_scenario(TUTORIAL, readings)
    shared_out = rdm_pyomo.estimate_series(scenario, tmp_path / "one", quantities="v", workers=2).summary
    same_as = [each.get("same_as") for each in shared_out["times"]]
    assert same_as == [None, None, "01:00:00", None, None, "01:00:00"]
    suspects = [each["suspects"][0]["element"] for each in shared_out["times"] if each["status"] != "ok"]
    assert suspects == ["load.farm", "load.farm", "bus.farm", "load.farm"]
    stretches = [each["stretches"] for each in shared_out["contradictions"]]
    assert stretches == [[["01:00:00", "02:00:00"], ["05:00:00"] * 2], [["04:00:00"] * 2]]

    def kill_after_two_times(stage, done, total):
        if done == 2:
            raise KeyboardInterrupt

    request = Request(selection=Selection(quantities=frozenset("v")))
    with pytest.raises(KeyboardInterrupt):
        write_series(tmp_path / "two", scenario, request, Workers(1), kill_after_two_times)
    resumed = rdm_pyomo.estimate_series(scenario, tmp_path / "two", quantities="v", workers=1).summary
    assert resumed["resumed"] == 2
    for one, other in zip(shared_out["times"], resumed["times"], strict=True):
        assert one | {"seconds": 0} == other | {"seconds": 0}


def street(folder, phases, scale=1.0):
    """Six homes at the end of a weak line."""
    script = "edit load.base kw=0.001 kvar=0\n"
    script += "new line.street bus1=a bus2=b r1=4 x1=2 r0=8 x0=4 c1=0 c0=0 length=1\n"
    for k, phase in enumerate(phases):
        script += (
            f"new load.h{k} bus1=b.{phase} phases=1 kv=7.2 kw={scale * (100 + 20 * k)} kvar=0 vminpu=0.5\n"
        )
    return small_feeder(folder, script)


def test_a_home_on_another_phase_is_put_down_to_the_records_and_sent_to_calibrate(tmp_path, capsys):
    lines = ["time,element,phase,quantity,value,tolerance"]
    for hour, scale in enumerate((1.0, 0.7)):
        truth = opendss_truth(street(tmp_path, "123121", scale))
        lines += [f"{hour}:00,line.street,{x},p,{truth[Address('line.street', 1, x, 'p')]},1%" for x in "abc"]
        lines += [f"{hour}:00,load.h{k},,p,{scale * (100 + 20 * k)},1%" for k in range(6)]
    table = tmp_path / "meters.csv"
    table.write_text("\n".join(lines))
    network = str(street(tmp_path, "123123"))
    assert main(["solve", network, "--measurements", str(table), "--quantities", "v", "--workers", "1"]) == 3
    said = capsys.readouterr().out
    assert "looks like wrong records" in said and "(2 times" in " ".join(said.split())
    assert "line.street" not in said and "--set-aside" not in said
    command = ["rdm-pyomo", "calibrate", network, "--measurements", str(table), "--phases", "load.*"]
    assert shlex.split(said.splitlines()[-1]) == [*command, "--out", "calibration"]

    table.write_text("\n".join(line.partition(",")[2] for line in lines if not line.startswith("1:")))
    assert main(["solve", network, "--measurements", str(table), "--quantities", "v"]) == 3
    said = capsys.readouterr().out
    suspects = said.partition("Suspects")[2].partition("Rows in conflict")[0]
    assert "looks like wrong records" in said and "rdm-pyomo calibrate" in said
    assert "connected" in suspects.splitlines()[2]
    assert main(shlex.split(said.splitlines()[-1])[1:]) == 0
