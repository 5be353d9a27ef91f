"""A state of the switches leaves the union only by a proof. The truths are OpenDSS's."""

import json
import random
from dataclasses import replace

import pytest
from support.random_feeders import opendss_truth
from support.uncertain import uncertain_case

from rdm_pyomo import estimate, read_scenario
from rdm_pyomo.cli import main
from rdm_pyomo.errors import NetworkError
from rdm_pyomo.estimation import estimator
from rdm_pyomo.estimation.estimator import run
from rdm_pyomo.grid.measurement import Address, Measurement
from rdm_pyomo.grid.switches import closed_address
from rdm_pyomo.lp.budget import Budget

BACK_FED = """\
new circuit.c basekv=11 pu=1.0 bus1=s r1=0.001 x1=0.01 r0=0.001 x0=0.01
new line.main bus1=s bus2=t r1=0.5 x1=0.5 r0=0.5 x0=0.5 c1=0 c0=0 length=1
new line.back bus1=s bus2=t r1={r} x1={x} r0={r} x0={x} c1=0 c0=0 length=1
new load.town bus1=t kv=11 kw={kw} kvar={kvar} model=1 vminpu=0.3 vlowpu=0.1
set voltagebases=[11]
calcvoltagebases
{edit}
solve
"""


def assert_holds(outcome, truth, least):
    ends = dict(zip(outcome.wanted, zip(outcome.bounds.lo, outcome.bounds.hi, strict=True), strict=True))
    compared = [address for address in ends.keys() & truth.keys() if address.quantity != "angle"]
    assert len(compared) >= least
    for address in compared:
        slack = 1e-6 if address.quantity in "vef" else 1e-2
        assert ends[address][0] - slack <= truth[address] <= ends[address][1] + slack, address


@pytest.mark.parametrize(
    ("network", "table", "options"),
    [
        ("net", "a", {"pseudo": "80%"}),
        ("net", "b", {"pseudo": "80%"}),
        ("net", "b0", {"pseudo": "80%"}),
        ("net2", "d", {}),
        ("net2", "c", {"tolerate": 1}),
    ],
)
def test_a_state_whose_power_flow_fails_at_the_file_s_load_is_kept(shared, network, table, options):
    folder = shared / "inputs/guarantee/dropped-state"
    scenario = read_scenario(folder / f"{network}.dss", folder / f"{table}.csv", pseudo=options.get("pseudo"))
    bounds = estimate(scenario, tolerate=options.get("tolerate", 0)).bounds
    bounds = bounds.set_index(["element", "phase", "quantity"])
    assert bounds.lower["bus.t", "a", "v"] <= 0.91863 <= bounds.upper["bus.t", "a", "v"]
    assert bounds.lower["line.main", "", "closed"] == 0


@pytest.mark.parametrize("seed", range(6))
def test_a_weak_back_feed_under_any_load_that_it_can_carry(tmp_path, seed):
    """The file's load is beyond the back feed, and the true one is from half to nearly all of its limit."""
    dice = random.Random(seed)
    r, x, slope = dice.uniform(3, 12), dice.uniform(3, 12), dice.uniform(0, 0.5)
    limit = 11**2 * 1e3 / (2 * (r + x * slope + abs(complex(r, x) * complex(1, slope))))
    true_kw, file_kw = dice.uniform(0.5, 0.95) * limit, dice.uniform(1.5, 3) * limit
    for name, kw, edit in (("file", file_kw, ""), ("true", true_kw, "open line.main 1\nopen line.main 2")):
        (tmp_path / f"{name}.dss").write_text(BACK_FED.format(r=r, x=x, kw=kw, kvar=slope * kw, edit=edit))
    truth = opendss_truth(tmp_path / "true.dss")
    rows = [Measurement(closed_address("line.main"), 0, 1)]
    if seed % 2:
        far = Address("bus.t", None, "a", "v")
        rows.append(Measurement(far, truth[far] - 0.002, truth[far] + 0.002))
    scenario = replace(read_scenario(tmp_path / "file.dss", pseudo="90%"), measurements=tuple(rows))
    assert_holds(run(scenario), truth | {closed_address("line.main"): 0}, 40)


@pytest.mark.parametrize("seed", range(6))
def test_states_that_time_does_not_reach_count_at_their_prior(tmp_path, seed):
    scenario, truth = uncertain_case(tmp_path, seed, parameters=bool(seed % 2))
    outcome = run(scenario, budget=Budget(0))
    assert outcome.unbounded and not outcome.complete
    assert any("count at their prior" in warning for warning in outcome.warnings)
    assert_holds(outcome, truth, 100)


def test_a_state_that_cannot_be_estimated_counts_at_its_prior(tmp_path, monkeypatch):
    def failing_when_open(task, fixed_point=estimator.fixed_point):
        if task.scenario.network.lines[0].terminals[0].open:
            raise NetworkError("the state is not determined")
        return fixed_point(task)

    monkeypatch.setattr(estimator, "fixed_point", failing_when_open)
    (tmp_path / "net.dss").write_text(BACK_FED.format(r=8, x=6, kw=900, kvar=300, edit=""))
    (tmp_path / "rows.csv").write_text("element,phase,quantity,lower,upper\nline.main,,closed,0,1\n")
    result = estimate(read_scenario(tmp_path / "net.dss", tmp_path / "rows.csv"))
    assert result.bounds.query("element == 'bus.t' and quantity == 'v'").lower.max() == 0
    assert set(result.verdicts.verdict) == {"undecided"}
    assert "with line.main open: the state is not determined" in " ".join(result.warnings)


def test_twelve_switches_stop_at_the_time_limit_with_every_row(shared, tmp_path):
    case = shared / "cases/ieee33-meshed"
    tables = [case / "measurements.csv", shared / "inputs/runs/twelve-switches.csv"]
    arguments = [word for table in tables for word in ("--measurements", str(table))]
    assert (
        main(["solve", str(case / "network.dss"), *arguments, "--time-limit", "0", "--out", str(tmp_path)])
        == 0
    )
    summary = json.loads((tmp_path / "summary.json").read_text(), parse_constant=pytest.fail)
    assert "of the switches' 4,096 states" in " ".join(summary["warnings"])
    read_back = {
        row.address for row in read_scenario(case / "network.dss", tmp_path / "bounds.csv").measurements
    }
    assert read_back >= set(run(read_scenario(case / "network.dss", tables[0]), budget=Budget(0)).wanted)


def test_a_default_that_only_some_states_use_is_listed(shared):
    folder = shared / "inputs/guarantee/unlisted-default"
    assumptions = estimate(read_scenario(folder / "net.dss", folder / "m.csv")).assumptions
    assert any("load.town" in each and "±10%" in each for each in assumptions)
    assert any("generator.g" in each and "set point" in each for each in assumptions)


def test_a_cable_that_is_taken_as_open_at_both_ends_is_listed(shared):
    folder = shared / "inputs/guarantee/one-end-open"
    assumptions = estimate(read_scenario(folder / "net.dss", folder / "m.csv")).assumptions
    assert any("line.tie is open at both ends" in each for each in assumptions)


def test_a_state_that_was_not_reached_does_not_trust_the_order_of_a_doubted_voltmeter(tmp_path):
    (tmp_path / "net.dss").write_text(BACK_FED.format(r=1, x=1, kw=300, kvar=50, edit=""))
    readings = {"a": (0.90, 0.999), "b": (0.99, 1.05), "c": (0.99, 1.05)}
    rows = [Measurement(Address("bus.t", None, phase, "v"), *ends) for phase, ends in readings.items()]
    scenario = read_scenario(tmp_path / "net.dss", phases="bus.t")
    scenario = replace(scenario, measurements=(*rows, Measurement(closed_address("line.main"), 0, 1)))
    outcome = run(scenario, budget=Budget(0))
    lower = dict(zip(outcome.wanted, outcome.bounds.lo, strict=True))
    assert outcome.unbounded
    assert all(lower[row.address] == 0 for row in rows)
