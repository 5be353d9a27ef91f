import functools
import signal
import sys
from dataclasses import replace
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from support.rivals import FAR_VOLTAGE, cut_off, far_voltage, metered_random_feeder, tutorial, two_buses

from rdm_pyomo import InputError, read_scenario
from rdm_pyomo.arithmetic.interval import Interval
from rdm_pyomo.estimation.estimator import run
from rdm_pyomo.grid.coefficients import Coefficients
from rdm_pyomo.grid.measurement import Address, Measurement
from rdm_pyomo.grid.powerflow import to_complex, to_real
from rdm_pyomo.grid.quantities import Entries, Part
from rdm_pyomo.grid.scenario import Prior
from rdm_pyomo.grid.selection import Selection
from rdm_pyomo.lp.budget import Budget
from rdm_pyomo.methods.icp import contractor as icp
from rdm_pyomo.methods.icp.projections import Projections
from rdm_pyomo.methods.mko import contractor as mko
from rdm_pyomo.methods.opt.nlp import LocalSolver
from rdm_pyomo.methods.opt.objective import Objective, PhasorRows
from rdm_pyomo.problem.prepared import PreparedNetwork
from rdm_pyomo.problem.problem import Problem

GUARANTEED = ["icp", "mko"]
VOLTAGES = Selection(quantities=frozenset({"v"}))
EXACT = far_voltage(550, 220), far_voltage(450, 180)


def far_bounds(outcome):
    bounds = outcome.bounds_of([FAR_VOLTAGE])
    return bounds.lo[0], bounds.hi[0]


@functools.cache
def _case(folder):
    return read_scenario(folder / "network.dss", folder / "measurements.csv")


@pytest.mark.parametrize("method", GUARANTEED)
@pytest.mark.parametrize(
    "case", ["ieee13-paper", "ieee33-paper", "ieee123-paper", "ieee33-meshed", "ieee37-paper"]
)
def test_nothing_of_a_reference_case_is_missing_or_cut_off(shared, case, method):
    outcome = run(_case(shared / "cases" / case), method)
    table = pd.read_csv(shared / "cases" / case / "reference.csv", dtype={"terminal": "Int64"})
    addresses = [
        Address(row.element, None if pd.isna(row.terminal) else row.terminal, row.phase, row.quantity)
        for row in table.itertuples()
    ]
    assert set(addresses) <= set(outcome.problem.wanted)
    for column in ("attained_min", "attained_max"):
        assert not cut_off(outcome, dict(zip(addresses, table[column], strict=True)))
    assert not any("prior" in warning for warning in outcome.warnings)


@pytest.mark.parametrize("seed", range(18))
def test_random_feeders_hold_opendss_solution(tmp_path, seed):
    scenario, truth = metered_random_feeder(tmp_path, seed, at_edge=seed % 3 > 0)
    for method in GUARANTEED:
        outcome = run(scenario, method)
        assert outcome.box, method
        assert not cut_off(outcome, truth), method


@pytest.mark.parametrize("method", GUARANTEED)
def test_two_buses_closely_hold_the_exact_range(tmp_path, method):
    lower, upper = far_bounds(run(two_buses(tmp_path), method))
    assert lower <= EXACT[0] < EXACT[1] <= upper
    assert upper - lower < 1.1 * (EXACT[1] - EXACT[0])


@pytest.mark.parametrize("method", [*GUARANTEED, "opt"])
def test_exact_rows_close_the_bounds_on_the_power_flow(tmp_path, method):
    outcome = run(replace(two_buses(tmp_path), pseudo=0.0), method)
    assert far_bounds(outcome) == pytest.approx([far_voltage(500, 200)] * 2, abs=1e-8)


@pytest.mark.parametrize("method", [*GUARANTEED, "opt"])
def test_a_meter_narrows_the_load_behind_it(tmp_path, method):
    farm = run(tutorial(tmp_path), method, selection=Selection(frozenset({"load.farm"}), frozenset({"p"})))
    assert 135 <= farm.bounds.lo[0] < 138 < 139.5 < farm.bounds.hi[0] < 142  # its own row is 135 to 165


@pytest.mark.parametrize("method", GUARANTEED)
def test_a_contradiction_is_proved(tmp_path, method):
    outcome = run(two_buses(tmp_path, Measurement(FAR_VOLTAGE, 0.96, 0.97)), method)
    assert outcome.box is None
    assert len(outcome.evidence.entries)


@pytest.mark.parametrize("method", [*GUARANTEED, "opt"])
def test_no_time_or_an_interrupt_leaves_wide_bounds(tmp_path, method):
    pressed = []

    def press_once(*_):
        if not pressed:
            pressed.append(True)
            signal.raise_signal(signal.SIGINT)

    for budget in (Budget(0), Budget(progress=press_once)):
        outcome = run(two_buses(tmp_path), method, budget=budget)
        lower, upper = far_bounds(outcome)
        assert lower < EXACT[0] < EXACT[1] < upper
        assert not outcome.complete


def test_icp_stays_sound_without_its_dense_constraint(tmp_path, monkeypatch):
    monkeypatch.setattr(icp, "_MAX_TRANSFER_NUMBERS", 0)
    lower, upper = far_bounds(run(two_buses(tmp_path), "icp"))
    assert EXACT[0] - 0.002 < lower <= EXACT[0] < EXACT[1] <= upper < EXACT[1] + 0.002


def test_mko_refuses_a_gain_that_is_too_large(tmp_path, monkeypatch):
    monkeypatch.setattr(mko, "_MAX_GAIN_NUMBERS", 100)
    with pytest.raises(InputError, match=r"11 meters .* use the method rdm or icp"):
        run(tutorial(tmp_path), "mko")


def test_projections_hold_the_exact_quotient():
    """a·z₀ + b·z₁ = 0 with z₁ a point, so that only rounding gives z₀ a width."""
    rng = np.random.default_rng(0)
    for _ in range(50):
        a, b, z = (rng.normal(size=(3, 2)) * 10.0 ** rng.integers(-2, 3, (3, 1))) @ [1, 1j]
        values = Interval(np.array([-1e8, z.real, -1e8, z.imag]), np.array([1e8, z.real, 1e8, z.imag]))
        (ar, ai), (br, bi), (zr, zi) = ((Fraction(x.real), Fraction(x.imag)) for x in (a, b, z))
        pr, pi, norm = br * zr - bi * zi, br * zi + bi * zr, ar * ar + ai * ai
        for _ in range(3):
            law = Coefficients.rounded(sparse.csr_array([[a, b]]), 0)
            values = Projections.of_laws(law, values.largest).narrow(values)
        assert values.lo[0] <= -(pr * ar + pi * ai) / norm <= values.hi[0]
        assert values.lo[2] <= -(pi * ar - pr * ai) / norm <= values.hi[2]
        assert values.width[0] < 1e-11 * abs(b * z / a)


def test_icp_passes_a_wattmeter_to_the_load_by_the_power_balance(tmp_path):
    """Through currents alone, the voltage's own width would swamp the meter's."""
    outcome = run(tutorial(tmp_path), "icp")
    meter, load = Address("line.spur", 1, "b", "p"), Address("load.farm", None, "b", "p")
    widths = outcome.bounds_of([meter, load]).width
    assert widths[1] < 1.1 * widths[0]


def test_opt_finds_the_exact_range_and_claims_no_guarantee(tmp_path, capfd):
    outcome = run(two_buses(tmp_path), "opt")
    assert far_bounds(outcome) == pytest.approx(EXACT, abs=1e-6)
    assert not outcome.guaranteed
    assert "not guaranteed" in outcome.warnings[0]
    assert len(outcome.rounds[-1].model.measurement) == 4
    assert capfd.readouterr() == ("", "")


def test_opt_keeps_to_the_scenarios_prior(tmp_path):
    least = (EXACT[0] + EXACT[1]) / 2
    outcome = run(replace(two_buses(tmp_path), prior=Prior(v_min=least)), "opt", selection=VOLTAGES)
    assert far_bounds(outcome) == pytest.approx((least, EXACT[1]), abs=1e-5)


def test_opt_lies_just_inside_rdm(tmp_path):
    selection = Selection(frozenset({"bus.farm", "line.spur"}))
    inner, outer = (run(tutorial(tmp_path), method, selection=selection).bounds for method in ("opt", "rdm"))
    slack = 0.002 * outer.width  # a proved bound that is all but reached stands as it is
    assert (outer.lo - slack <= inner.lo).all()
    assert (inner.hi <= outer.hi + slack).all()
    assert inner.width[0] > 0.98 * outer.width[0]  # the farm's voltage


@pytest.mark.parametrize("feasible_points", [True, False])
def test_a_failing_local_solver_leaves_proved_bounds_and_no_contradiction(
    tmp_path, monkeypatch, feasible_points
):
    monkeypatch.setattr(LocalSolver, "minimise", lambda self, objective, weight, start: (start, False))
    rows = [] if feasible_points else [Measurement(FAR_VOLTAGE, 0.9, EXACT[0] + 0.002)]
    scenario = two_buses(tmp_path, *rows)
    outcome = run(scenario, "opt", selection=VOLTAGES)
    assert far_bounds(outcome) == far_bounds(run(scenario, "icp"))
    assert any("of icp" in warning for warning in outcome.warnings)


@pytest.mark.parametrize("seed", [31, 35])
def test_opt_solves_every_voltage_of_a_random_feeder(tmp_path, seed):
    outcome = run(metered_random_feeder(tmp_path, seed, at_edge=True)[0], "opt", selection=VOLTAGES)
    assert not any("of icp" in warning for warning in outcome.warnings)


def test_opt_without_its_extra_gives_a_hint(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "pounce", None)
    with pytest.raises(InputError, match='"opt" extra'):
        run(two_buses(tmp_path), "opt")


@pytest.mark.parametrize("part", Part)
def test_objectives_have_their_quantitys_slope_and_exact_derivatives(tmp_path, part):
    total = Address("line.trunk", 1, "total", "p")
    scenario = tutorial(tmp_path, Measurement(total, 0, 1e4))
    with np.errstate(all="ignore"):
        problem = Problem(scenario, PreparedNetwork(scenario.network))
    quantities, state = problem.quantities, to_real(problem.solved)
    address = total if part >= Part.P else Address("line.trunk", 1, "b", "i")
    entry = Entries.of(quantities.locate([address])[0].index, part)
    size = quantities.evaluate(problem.solved, entry)[0]
    objective = Objective(PhasorRows(quantities), part, entry.index[0], problem.solved, size)
    step = 1e-6 * np.random.default_rng(0).normal(size=len(state))
    x, dx = state[objective.support], step[objective.support]
    changes = [
        lambda sign: quantities.evaluate(to_complex(state + sign * step), entry)[0],
        lambda sign: objective.value(x + sign * dx),
    ]
    for change in changes:
        assert (change(1) - change(-1)) / 2 == pytest.approx(objective.gradient(x) @ dx, rel=1e-6)
    bend = (objective.gradient(x + dx) - objective.gradient(x - dx)) / 2
    assert bend == pytest.approx(objective.hessian(x) @ dx, rel=1e-6, abs=1e-14)
