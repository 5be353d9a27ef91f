"""`rdm` and `paper` against an exact answer, OpenDSS and the reference cases."""

import signal
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from support.rivals import FAR_VOLTAGE, cut_off, far_voltage, metered_random_feeder, tutorial, two_buses

from rdm_pyomo.cli import main
from rdm_pyomo.estimation.estimator import run
from rdm_pyomo.grid.measurement import Address, Measurement
from rdm_pyomo.grid.scenario import Prior
from rdm_pyomo.grid.selection import select
from rdm_pyomo.lp.budget import Budget
from rdm_pyomo.lp.highs import Session
from rdm_pyomo.lp.splitting import Splitting
from rdm_pyomo.methods.rdm import screening

both = pytest.mark.parametrize("method", ["rdm", "paper"])


def ends(outcome, address):
    found = outcome.bounds_of([address])
    return found.lo[0], found.hi[0]


@pytest.mark.parametrize(
    ("case", "limits"),
    [(f"ieee{name}", "1.02 1.05 1.05") for name in ("13-paper", "33-paper", "34-paper", "37-paper")]
    + [("ieee123-paper", "1.02 1.05 1.05"), ("ieee33-meshed", "1.02 1.05 1.05")]
    + [("ieee123-field", "1.05 1.15 1.10"), ("eulv-field", "1.05 1.15 1.10")],
)
def test_rdm_is_within_its_width_ratios_on_a_reference_case(shared, tmp_path, case, limits):
    case = shared / "cases" / case
    inputs = [str(case / "network.dss"), "--measurements", str(case / "measurements.csv")]
    assert main(["solve", *inputs, "--out", str(tmp_path)]) == 0
    flags = [f"--{name}={limit}" for name, limit in zip("vip", limits.split(), strict=True)]
    command = [sys.executable, shared / "check_case.py", case, tmp_path / "bounds.csv", *flags]
    checked = subprocess.run(command, capture_output=True, text=True)
    assert checked.returncode == 0, checked.stdout


@pytest.mark.parametrize(("method", "ratio"), [("rdm", 1.03), ("paper", 1.3)])
def test_two_buses_closely_hold_the_exact_range(tmp_path, method, ratio):
    lower, upper = ends(run(two_buses(tmp_path), method), FAR_VOLTAGE)
    least, greatest = far_voltage(550, 220), far_voltage(450, 180)
    assert lower <= least < greatest <= upper
    assert upper - lower < ratio * (greatest - least)


def test_a_wide_row_behind_a_meter_is_narrowed_when_only_its_p_is_wanted(tmp_path):
    scenario, address = tutorial(tmp_path), Address("load.farm", None, "b", "p")
    wide = replace(scenario, measurements=(*scenario.measurements, Measurement(address, -170, 1000)))
    lower, upper = ends(run(wide, selection=select(wide.network, "load.farm", "p")), address)
    usual = ends(run(scenario), address)
    assert upper - lower < 1.2 * (usual[1] - usual[0])


@both
def test_exact_loads_close_the_bounds_on_the_exact_voltage(tmp_path, method):
    lower, upper = ends(run(replace(two_buses(tmp_path), pseudo=0), method), FAR_VOLTAGE)
    assert lower <= far_voltage(500, 200) <= upper < lower + 1e-8


@pytest.mark.parametrize("at_edge", [False, True])
@pytest.mark.parametrize("seed", range(18))
def test_rdm_holds_opendss_solution_on_random_feeders(tmp_path, seed, at_edge):
    scenario, truth = metered_random_feeder(tmp_path, seed, at_edge)
    outcome = run(scenario)
    assert cut_off(outcome, truth) == []
    assert not any("rest on the prior" in warning for warning in outcome.warnings)


@pytest.mark.parametrize("seed", [6, 9, 15])
def test_paper_holds_opendss_solution_on_random_feeders(tmp_path, seed):
    scenario, truth = metered_random_feeder(tmp_path, seed, at_edge=True)
    assert cut_off(run(scenario, "paper"), truth) == []


@both
def test_a_voltage_meter_narrows_the_load_or_contradicts_it(tmp_path, method):
    def metered(lower, upper):
        return run(two_buses(tmp_path, Measurement(FAR_VOLTAGE, lower, upper)), method)

    lower, upper = ends(metered(far_voltage(470, 180), 1), Address("load.house", None, "a", "p"))
    assert lower == pytest.approx(450)
    assert 470 <= upper < 472
    assert metered(far_voltage(440, 180), 1).box is None


def test_a_reading_where_the_network_has_nothing_contradicts(tmp_path):
    outcome = run(tutorial(tmp_path, Measurement(Address("bus.station", None, "a", "p"), 50, 60)))
    assert outcome.box is None
    assert "has no load" in outcome.warnings[0]


def test_bounds_that_rest_on_the_prior_are_flagged(tmp_path):
    outcome = run(replace(two_buses(tmp_path), prior=Prior(v_min=far_voltage(500, 200))))
    assert ends(outcome, FAR_VOLTAGE)[0] == pytest.approx(far_voltage(500, 200))
    assert any("bus.far still rest on the prior" in warning for warning in outcome.warnings)


@pytest.mark.parametrize("seed", range(3))
def test_rows_added_as_they_bind_give_nearly_the_same_bounds(tmp_path, monkeypatch, seed):
    scenario, truth = metered_random_feeder(tmp_path, seed, at_edge=False)
    voltages = [a for a in truth if a.element.startswith("bus.") and a.quantity == "v" and truth[a] > 0.5]
    shifts = np.random.default_rng(seed).uniform(-0.004, 0.004, len(voltages))
    rows = [
        Measurement(a, truth[a] + x - 0.005, truth[a] + x + 0.005)
        for a, x in zip(voltages, shifts, strict=True)
    ]
    scenario = replace(scenario, measurements=(*scenario.measurements, *rows))
    whole = run(scenario)
    assert len(whole.rounds[-1].model.bus_meter) > 24
    monkeypatch.setattr(screening, "MOST_ROWS", 24)
    screened = run(scenario)
    assert len(screened.rounds[-1].model.bus_meter) <= 24
    assert cut_off(screened, truth) == []
    assert screened.rounds[-1].voltage_width < 1.3 * whole.rounds[-1].voltage_width


def test_a_selection_costs_fewer_solves(tmp_path):
    scenario = tutorial(tmp_path)
    whole, part = run(scenario), run(scenario, selection=select(scenario.network, "Bus.F*", "v"))
    assert part.problem.wanted == [Address("bus.farm", None, "b", "v")]
    assert ends(part, part.problem.wanted[0]) == pytest.approx(ends(whole, part.problem.wanted[0]), abs=1e-4)
    assert part.rounds[-1].solves - part.rounds[-2].solves <= 4


@both
@pytest.mark.parametrize("stop", ["time limit", "interrupted"])
def test_a_stopped_run_leaves_valid_bounds_and_says_so(tmp_path, method, stop):
    def press_ctrl_c(stage, done, total):
        if stage == "round 1" and not total:
            signal.raise_signal(signal.SIGINT)

    scenario, truth = metered_random_feeder(tmp_path, 2, at_edge=True)
    outcome = run(scenario, method, budget=Budget(0) if stop == "time limit" else Budget(None, press_ctrl_c))
    assert cut_off(outcome, truth) == []
    assert np.isfinite(outcome.bounds.width).all()
    assert not outcome.complete
    assert any(stop in warning for warning in outcome.warnings)


@both
def test_failed_solves_leave_valid_bounds_and_say_so(tmp_path, monkeypatch, method):
    monkeypatch.setattr(Session, "minimise", lambda *_: None)
    outcome = run(two_buses(tmp_path, Measurement(FAR_VOLTAGE, 0.92, 0.93)), method)
    lower, upper = ends(outcome, Address("load.house", None, "a", "p"))
    assert lower <= 500 <= upper
    assert any("failed. The bounds are valid" in warning for warning in outcome.warnings)


def test_solvers_that_lie_cut_nothing_off(tmp_path, monkeypatch):
    random, minimise, approximate = np.random.default_rng(0), Session.minimise, Splitting.approximate

    def garbled(values):
        return values * random.normal(1, 0.5, values.shape)

    def lying_simplex(*arguments):
        solution = minimise(*arguments)
        return solution and (solution[0], garbled(solution[1]))

    def lying_splitting(*arguments):
        found = approximate(*arguments)
        return found._replace(multipliers=garbled(found.multipliers))

    monkeypatch.setattr(Session, "minimise", lying_simplex)
    monkeypatch.setattr(
        Session, "infeasibility_ray", lambda self, _: random.normal(size=self._highs.getNumRow())
    )
    monkeypatch.setattr(Splitting, "approximate", lying_splitting)
    scenario, truth = metered_random_feeder(tmp_path, 3, at_edge=True)
    assert cut_off(run(scenario), truth) == []
