import json
import math

import numpy as np
import pytest
from support.rivals import FAR_VOLTAGE, far_voltage, metered_random_feeder, tutorial, two_buses

from rdm_pyomo import InputError, estimate
from rdm_pyomo.analysis import findings
from rdm_pyomo.analysis.tightness import tightness
from rdm_pyomo.cli import main
from rdm_pyomo.estimation.estimator import run
from rdm_pyomo.estimation.fixed_point import fixed_point
from rdm_pyomo.estimation.task import Request, Task
from rdm_pyomo.grid.measurement import Address, Measurement
from rdm_pyomo.grid.selection import Selection
from rdm_pyomo.lp.budget import Budget
from rdm_pyomo.methods.icp.contractor import IcpContractor
from rdm_pyomo.methods.opt.nlp import LocalSolver
from rdm_pyomo.problem.prepared import PreparedNetworks

FAR = Selection(frozenset({"bus.far"}))


@pytest.mark.parametrize("method", ["rdm", "icp", "mko"])
def test_the_excess_is_the_true_one_on_two_buses(tmp_path, method):
    outcome = run(two_buses(tmp_path), method, selection=FAR)
    found, k = tightness(outcome), outcome.problem.wanted.index(FAR_VOLTAGE)
    true_excess = outcome.bounds.width[k] / (far_voltage(450, 180) - far_voltage(550, 220)) - 1
    assert true_excess - 1e-6 <= found.excess <= true_excess + 1e-3
    stated = float(found.sentence.partition("at most ")[2].partition("%")[0])
    assert 100 * found.excess <= stated <= 110 * found.excess


@pytest.mark.parametrize("seed", [1, 2])
def test_inner_bounds_lie_within_the_guaranteed_ones(tmp_path, seed):
    found = tightness(run(metered_random_feeder(tmp_path, seed, at_edge=False)[0]))
    assert (found.outer.lo - 1e-6 <= found.inner.lo).all()
    assert (found.inner.hi <= found.outer.hi + 1e-6).all()
    assert found.excess < 0.5


def test_a_point_that_breaks_a_row_does_not_count(tmp_path, monkeypatch):
    """The solver claims success at the middle of the loads' rows, which the meter rules out."""
    monkeypatch.setattr(LocalSolver, "minimise", lambda self, objective, weight, start: (start, True))
    found = tightness(run(two_buses(tmp_path, Measurement(FAR_VOLTAGE, 0.9, far_voltage(520, 200)))))
    assert np.isnan(found.inner.lo).all()
    assert found.excess == math.inf
    assert "unknown" in found.sentence


def test_a_selection_without_voltages_is_judged_by_what_it_has(tmp_path):
    outcome = run(two_buses(tmp_path), selection=Selection(quantities=frozenset({"i"})))
    assert tightness(outcome).sentence.startswith("The guaranteed current bounds")


def test_no_time_says_so(tmp_path):
    assert "time ran out" in tightness(run(two_buses(tmp_path)), Budget(0)).sentence


def test_opt_takes_a_contradiction_only_from_a_proof(tmp_path, monkeypatch):
    """Propagation is made blind, so that opt finds no point and only rdm can tell why."""
    monkeypatch.setattr(IcpContractor, "contract", lambda self, box: box)
    scenario = two_buses(
        tmp_path,
        Measurement(FAR_VOLTAGE, far_voltage(500, 200), 1),
        Measurement(Address("line.wire", 1, "a", "p"), 560, 570),
    )
    assert fixed_point(Task(scenario, Request("opt"), PreparedNetworks(), Budget())).box
    found = findings.examine(scenario, Request("opt"))
    assert (found.status, found.outcome.method) == ("contradictory", "opt")


def test_a_result_gives_the_inner_bounds(tmp_path):
    found = estimate(two_buses(tmp_path), elements="bus.far", quantities="v").tightness()
    assert found.bounds.inner_lower[0] == pytest.approx(far_voltage(550, 220), abs=2e-5)
    assert found.bounds.lower[0] <= found.bounds.inner_lower[0]
    assert found.excess < 0.02


def test_the_users_constraints_are_refused(tmp_path):
    result = estimate(two_buses(tmp_path), constrain=lambda model, quantity: None)
    with pytest.raises(InputError, match="constrain"):
        result.tightness()


@pytest.mark.parametrize("flags", [["--tightness"], ["--method", "opt"]])
def test_the_command_tells_it(tmp_path, capsys, flags):
    tutorial(tmp_path)
    out = tmp_path / "out"
    assert (
        main(["solve", str(tmp_path / "tutorial.dat"), "--quantities", "v", "--out", str(out), *flags]) == 0
    )
    found = json.loads((out / "summary.json").read_text(encoding="utf-8"))["tightness"]
    assert 0 <= found["excess"] < 0.02
    assert found["sentence"] in " ".join(capsys.readouterr().out.split())
    assert found["sentence"] in (out / "report.html").read_text(encoding="utf-8")
