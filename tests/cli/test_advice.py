"""A contradiction says what the other readings imply, and what to run next."""

import re
import shlex

import pytest
from support.exports import written
from support.jobs import TUTORIAL
from support.scripts import small_feeder

from rdm_pyomo import ContradictionError, estimate, read_scenario
from rdm_pyomo.analysis import findings
from rdm_pyomo.cli import main

VALUES = "element,phase,quantity,value,tolerance"


def unwrapped(text):
    return " ".join(text.split())


@pytest.mark.parametrize("suspect", ["bus.farm,b,v,0.8,0.2%", "load.farm,b,p,900,1%"])
def test_the_suspects_range_is_that_of_the_other_rows_and_the_command_gets_bounds(tmp_path, capsys, suspect):
    table = written(tmp_path, "my meters.csv", f"{VALUES}|{suspect}")
    element, _, quantity = suspect.split(",")[:3]
    assert main(["solve", str(TUTORIAL), "--measurements", str(table), "--quantities", quantity]) == 3
    said = capsys.readouterr().out
    lower, upper = map(float, re.search(r"imply that .*? is (\S+) to (\S+)", unwrapped(said)).groups())
    without = estimate(read_scenario(TUTORIAL), elements=element, quantities=quantity).bounds.iloc[0]
    assert lower <= without.lower and without.upper <= upper
    assert upper - lower < 1.5 * (without.upper - without.lower)
    _, *arguments = shlex.split(said.splitlines()[-1])
    assert main(arguments) == 0


def test_where_only_defaults_conflict_the_command_widens_them(tmp_path, capsys):
    table = written(tmp_path, "meters.csv", f"{VALUES}|line.spur,b,q,90,1%")
    network = written(tmp_path, "a.dat", TUTORIAL.read_text("utf-8").partition("# Each reading")[0])
    assert main(["solve", str(network), "--measurements", str(table), "--quantities", "v"]) == 3
    _, *arguments = shlex.split(capsys.readouterr().out.splitlines()[-1])
    assert arguments[-2] == "--pseudo" and main(arguments) == 0


def test_a_series_whose_guesses_are_off_gets_the_widest_pseudo_that_any_time_needs(tmp_path, capsys):
    rows = "1:00,line.spur,b,q,78,1%|2:00,line.spur,b,q,90,1%|3:00,line.spur,b,q,80,1%"
    table = written(tmp_path, "meters.csv", f"time,{VALUES}|{rows}")
    network = written(tmp_path, "a.dat", TUTORIAL.read_text("utf-8").partition("# Each reading")[0])
    options = ["--pseudo", "15%", "--quantities", "v", "--workers", "1"]
    assert main(["solve", str(network), "--measurements", str(table), *options]) == 3
    said = capsys.readouterr().out
    assert said.splitlines()[4].startswith("  - Only defaults are in conflict") and "(3 times" in unwrapped(
        said
    )
    _, *arguments = shlex.split(said.splitlines()[-1])
    assert arguments.count("--pseudo") == 1 and main(arguments) == 0


def test_no_command_is_printed_if_none_gives_bounds(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(findings, "without_suspects", lambda causes, trials: None)
    table = written(tmp_path, "meters.csv", f"{VALUES}|bus.farm,b,v,0.8,0.2%")
    assert main(["solve", str(TUTORIAL), "--measurements", str(table), "--quantities", "v"]) == 3
    assert "rdm-pyomo" not in capsys.readouterr().out


def test_more_faulty_meters_than_are_tolerated_get_advice_that_works(tmp_path, capsys):
    rows = "|".join(f"bus.village,{phase},v,1.06,0.2%" for phase in "abc")
    table = written(tmp_path, "meters.csv", f"{VALUES}|{rows}")
    assert (
        main(["solve", str(TUTORIAL), "--measurements", str(table), "--tolerate", "1", "--quantities", "v"])
        == 3
    )
    said = capsys.readouterr().out
    assert "--lines" not in said.partition("Assumptions")[0]
    assert main(shlex.split(said.splitlines()[-1])[1:]) == 0


def test_a_row_that_the_network_needs_is_written_out_for_the_command(tmp_path, capsys):
    solved = estimate(read_scenario(small_feeder(tmp_path), pseudo=0)).point
    network = small_feeder(tmp_path, "new capacitor.bank bus1=a kv=12.47 kvar=900\n")
    line = solved[solved.element.str.startswith("line.") & (solved.quantity == "q")]
    rows = "|".join(f"{each.element},{each.phase},q,{each.value},5" for each in line.itertuples())
    table = written(tmp_path, "meters.csv", f"{VALUES}|{rows}")
    options = ["--measurements", str(table), "--pseudo", "1%", "--out", str(tmp_path / "out")]
    assert main(["solve", str(network), *options]) == 3
    _, *arguments = shlex.split(capsys.readouterr().out.splitlines()[-1])
    assert "capacitor.bank,,,closed,0,1" in (tmp_path / "out" / "suggested.csv").read_text()
    assert main(arguments) == 0


@pytest.mark.parametrize("is_the_files_state", [True, False])
def test_a_balanced_sensor_that_counts_a_shunt_is_the_first_suspect(is_the_files_state):
    pp = pytest.importorskip("pandapower")
    net = pp.create_empty_network(add_stdtypes=False)
    pp.create_buses(net, 4, 20)
    pp.create_ext_grid(net, 0, 1.02)
    for k in range(3):
        pp.create_line_from_parameters(net, k, k + 1, 4, 0.32, 0.35, 0, 0.3)
        pp.create_load(net, k + 1, 1.5, 0.5)
    pp.create_shunt(net, 2, -0.03)
    pp.runpp(net, numba=False)
    for bus, row in net.res_bus.iterrows():  # res_bus counts the shunt, and a measurement must not
        for kind, value in (("v", row.vm_pu), ("p", row.p_mw), ("q", row.q_mvar)):
            pp.create_measurement(net, kind, "bus", value, 0.001, bus)
    net.load.scaling = 1.0 if is_the_files_state else 0.6
    with pytest.raises(ContradictionError) as caught:
        estimate(read_scenario(net), quantities="v")
    first = caught.value.result.suspects.iloc[0]
    assert (first.element, first.quantity) == ("bus.2", "q") and "shunt" in first.hint


@pytest.mark.parametrize("powers", [[60], [60, 90, 40]])
def test_guesses_behind_a_power_meter_are_allocated_and_not_widened(tmp_path, capsys, powers):
    rows = "|".join(f"{hour}:00,line.spur,b,p,{power},1%" for hour, power in enumerate(powers, 1))
    table = written(tmp_path, "meters.csv", f"time,{VALUES}|{rows}")
    network = written(tmp_path, "a.dat", TUTORIAL.read_text("utf-8").partition("# Each reading")[0])
    options = ["--measurements", str(table), "--quantities", "v", "--workers", "1"]
    assert main(["solve", str(network), *options]) == 3
    _, *arguments = shlex.split(capsys.readouterr().out.splitlines()[-1])
    assert arguments[-1] == "--allocate" and "--pseudo" not in arguments and main(arguments) == 0


def test_a_light_load_on_a_weak_feeder_is_not_blamed_on_the_meter_at_its_head(tmp_path, capsys):
    script = (
        "new circuit.c basekv=11 bus1=s r1=0.001 x1=0.01 r0=0.001 x0=0.01|"
        "new line.l1 bus1=s bus2=m r1=1.5 x1=2 r0=3 x0=5 c1=0 c0=0 length=1|"
        "new line.l2 bus1=m bus2=g r1=1 x1=1 r0=2 x0=3 c1=0 c0=0 length=1|"
        "new load.a bus1=m kv=11 kw=1500 kvar=500 vminpu=0.3|"
        "new load.b bus1=g kv=11 kw=900 kvar=300 conn=delta vminpu=0.3|"
        "new load.c bus1=g.2 phases=1 kv=6.35 kw=200 kvar=50 vminpu=0.3|"
        "new generator.g bus1=g kv=11 kw=500 kvar=0 vminpu=0.3|"
        "new capacitor.k bus1=m kv=11 kvar=600|set voltagebases=[11]|calcvoltagebases|solve"
    )
    network = written(tmp_path, "a.dss", script)
    table = written(tmp_path, "meters.csv", f"{VALUES}|line.l1,total,p,905,5")
    assert main(["solve", str(network), "--measurements", str(table), "--quantities", "v"]) == 3
    said = capsys.readouterr().out
    assert "Only defaults are in conflict" in said and said.split()[-1] == "--allocate"
