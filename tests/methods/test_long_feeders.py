"""Feeders on which the LP alone stalls: long ones, those near collapse, and those with one large load."""

import itertools
import math
from dataclasses import replace

import numpy as np
import pytest
from support.random_feeders import CONSTANT_POWER, opendss_truth, random_feeder
from support.rivals import FAR_VOLTAGE, cut_off, far_voltage, two_buses
from support.scripts import HEAD, TAIL

from rdm_pyomo import read_scenario
from rdm_pyomo.cli import main
from rdm_pyomo.estimation import corners
from rdm_pyomo.estimation.corners import corner_flows
from rdm_pyomo.estimation.estimator import run
from rdm_pyomo.estimation.operating import ASSUMPTION
from rdm_pyomo.grid import powerflow
from rdm_pyomo.grid.measurement import Address, Measurement
from rdm_pyomo.grid.scenario import Prior
from rdm_pyomo.grid.selection import Selection
from rdm_pyomo.lp.budget import Budget
from rdm_pyomo.methods.rdm import condensed
from rdm_pyomo.problem.prepared import PreparedNetwork
from rdm_pyomo.problem.problem import Problem

VOLTAGES = Selection(quantities=frozenset("v"))
ANY_VOLTAGE = Prior(v_min=0.02, angle=80)
MOST_KW = (12470 / math.sqrt(3)) ** 2 / (2 * 20) / 1000  # that the `mill` can draw: E²/2X


def long_feeder(folder, buses=180):
    """26 km, with a load on each phase of every bus: 540 of them."""
    lines = [HEAD.partition("new line.")[0].replace("bus1=s", "bus1=b0")]
    for k in range(1, buses + 1):
        lines.append(f"new line.l{k} bus1=b{k - 1} bus2=b{k} linecode=oh length={26 / buses} units=km")
        power = f"kv=7.2 kw={1400 / buses} kvar={450 / buses} {CONSTANT_POWER}"
        lines += [f"new load.s{k}_{node} bus1=b{k}.{node} phases=1 {power}" for node in (1, 2, 3)]
    path = folder / "long.dss"
    path.write_text("\n".join([*lines, TAIL]))
    return path


def test_a_long_feeder_with_no_meters_is_bounded_near_its_corners(tmp_path):
    path = long_feeder(tmp_path)
    outcome = run(replace(read_scenario(path), pseudo=0.2), selection=VOLTAGES)
    truths = []
    for high, sign in itertools.product((1, 2, 3), (1, -1)):
        for p, q in ((1, 1), (1, -1), (-1, 1)):  # for the phases that follow and precede the high one
            ends = {high: (1, 1), high % 3 + 1: (p, q), (high + 1) % 3 + 1: (-p, -1)}
            scale = {
                f"load.s{k}_{node}": [1 + 0.2 * sign * end for end in ends[node]]
                for k, node in itertools.product(range(1, 181), ends)
            }
            truths.append(opendss_truth(path, scale))
    assert [cut_off(outcome, truth) for truth in truths] == [[]] * len(truths)
    span = np.ptp([[truth[address] for address in outcome.wanted] for truth in truths], axis=0)
    assert span.mean() > 0.08
    assert outcome.bounds.width.mean() < 1.1 * span.mean()
    assert ASSUMPTION not in outcome.assumptions


def test_a_prior_that_holds_a_collapsed_solution_gives_the_operating_one(tmp_path):
    outcome = run(replace(two_buses(tmp_path), prior=ANY_VOLTAGE))
    found, least, most = outcome.bounds_of([FAR_VOLTAGE]), far_voltage(550, 220), far_voltage(450, 180)
    assert found.lo[0] <= least < most <= found.hi[0]
    assert found.width[0] < 1.05 * (most - least)
    assert ASSUMPTION in outcome.assumptions
    assert not outcome.warnings


def test_a_reading_of_the_collapsed_solution_is_believed(tmp_path):
    scenario = replace(two_buses(tmp_path), prior=ANY_VOLTAGE)
    outcome = run(replace(scenario, measurements=(*scenario.measurements, Measurement(FAR_VOLTAGE, 0, 0.5))))
    assert outcome.bounds_of([FAR_VOLTAGE]).hi[0] <= 0.5
    assert ASSUMPTION not in outcome.assumptions


def mill(tmp_path):
    """1,000 kW behind 20 Ω of reactance."""
    path = tmp_path / "weak.dss"
    path.write_text(
        "new circuit.weak basekv=12.47 bus1=s r1=0 x1=1e-6 r0=0 x0=1e-6\n"
        "new reactor.long bus1=s bus2=far r=0 x=20\n"
        f"new load.mill bus1=far.1 phases=1 kv=7.2 kw=1000 kvar=0 {CONSTANT_POWER}\n{TAIL}"
    )
    return path


def test_loads_beyond_collapse_are_told_in_words(tmp_path, capsys):
    assert main(["solve", str(mill(tmp_path)), "--pseudo", "50%", "--out", str(tmp_path / "out")]) == 0
    first, rest = capsys.readouterr().out.split("\n", 1)
    assert "near the prior" in first
    assert "measure the voltage at bus.far" in first
    told = " ".join(rest.split()).partition("none was found beyond about ")[2].partition("%")[0]
    assert float(told) / 100 == pytest.approx((MOST_KW - 1000) / 500, abs=0.07)
    assert "operating one" not in rest


def test_substitution_that_fails_is_not_taken_for_collapse(tmp_path, monkeypatch):
    monkeypatch.setattr(powerflow, "_MOST_SUBSTITUTIONS", 0)
    scenario = replace(read_scenario(mill(tmp_path)), pseudo=0.5)
    problem = Problem(scenario, PreparedNetwork.of(scenario))
    reach = corner_flows(problem, problem.prior.phasors, problem.power_flow, Budget()).reach
    assert reach == pytest.approx((MOST_KW - 1000) / 500, abs=0.04)


@pytest.mark.parametrize("seed", [1, 5, 10])
def test_substitution_agrees_with_newtons_method_on_an_uncertain_network(tmp_path, monkeypatch, seed):
    path = tmp_path / "feeder.dss"
    path.write_text(random_feeder(seed))
    scenario = replace(read_scenario(path), pseudo=0.5, lines=0.1, taps=2)
    problem = Problem(scenario, PreparedNetwork.of(scenario))
    corner = problem.rows.narrowest(problem.inputs).hi
    found = corners._by_substitution(problem, corner)
    monkeypatch.setattr(powerflow, "_MOST_SUBSTITUTIONS", 0)
    assert found == pytest.approx(problem.power_flow(corner), abs=1e-5)


def test_the_operating_solution_holds_every_corner_of_an_uncertain_line(tmp_path):
    line = [Measurement(Address("line.wire", None, "", name), 0.8, 1.2) for name in ("r_factor", "x_factor")]
    scenario = two_buses(tmp_path)
    outcome = run(replace(scenario, prior=ANY_VOLTAGE, measurements=(*scenario.measurements, *line)))

    def voltage(factor, load):
        """The drop depends on the product of the impedance and the power's conjugate alone."""
        like = load * (500 + 200j) * ((0.01 - 0.02j) + factor * (0.09 - 0.06j)) / (0.1 - 0.08j)
        return far_voltage(like.real, like.imag)

    least, most = voltage(1.2, 1.1), voltage(0.8, 0.9)
    found = outcome.bounds_of([FAR_VOLTAGE])
    assert found.lo[0] <= least < most <= found.hi[0]
    assert found.width[0] < 1.2 * (most - least)
    assert ASSUMPTION in outcome.assumptions


def test_cuts_narrow_a_large_load_behind_a_meter_and_hold_its_corners(tmp_path, monkeypatch):
    path = tmp_path / "mill.dss"
    path.write_text(
        f"{HEAD}new line.spur bus1=a bus2=b linecode=oh length=14 units=km\n"
        f"new load.mill bus1=b kv=12.47 conn=delta kw=2400 kvar=1200 {CONSTANT_POWER}\n{TAIL}"
    )
    truths = [opendss_truth(path, {"load.mill": ends}) for ends in itertools.product((0.5, 1.5), repeat=2)]
    meter = Address("bus.a", None, "a", "v")
    reading = Measurement(meter, min(truth[meter] for truth in truths), max(truth[meter] for truth in truths))
    source = [Measurement(Address("vsource.source", None, phase, "v"), 1.02, 1.02) for phase in "abc"]
    scenario = replace(read_scenario(path), pseudo=0.5, measurements=(reading, *source))
    monkeypatch.setattr("rdm_pyomo.methods.rdm.contractor.promising", lambda problem, box: False)
    outcome = run(scenario)
    assert [cut_off(outcome, truth) for truth in truths] == [[]] * 4
    assert len(outcome.rounds[-1].model.load_side) == 24
    monkeypatch.setattr(condensed, "dominant_legs", lambda problem, box: problem.quantities.legs[:0])
    assert outcome.rounds[-1].voltage_width < 0.9 * run(scenario).rounds[-1].voltage_width
