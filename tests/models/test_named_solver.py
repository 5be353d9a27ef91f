"""With `solver=`, the Pyomo instance is what gets solved. Without it, none is built until it is read."""

import subprocess
import sys

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.contrib.appsi.solvers import Highs as AppsiHighs
from support.rivals import FAR_VOLTAGE, cut_off, far_voltage, metered_random_feeder, tutorial, two_buses

from rdm_pyomo import ContradictionError, InputError, estimate
from rdm_pyomo.estimation.estimator import SnapshotEstimator
from rdm_pyomo.estimation.task import Request
from rdm_pyomo.grid.measurement import Measurement
from rdm_pyomo.grid.selection import select
from rdm_pyomo.lp.highs import Session
from rdm_pyomo.lp.persistent import PersistentSession, check_solver, read_program
from rdm_pyomo.lp.splitting import Splitting

both = pytest.mark.parametrize("method", ["rdm", "paper"])
QUICK = "appsi_highs"  # the interface with the least overhead for each solve


def ends(result, element, quantity):
    rows = result.bounds.query("element == @element and quantity == @quantity")
    return rows.lower.iloc[0], rows.upper.iloc[0]


def metered(folder):
    """The voltmeter rules out loads above about 470 kW."""
    return two_buses(folder, Measurement(FAR_VOLTAGE, far_voltage(470, 180), 1))


@pytest.mark.parametrize("name", ["highs", "appsi_highs", "gurobi", "appsi_gurobi", "cplex"])
def test_each_interface_gives_the_optimum_its_duals_and_a_ray(name):
    """The first variable is in no constraint, and the constraints name the others out of order."""
    try:
        check_solver(name)
    except InputError:
        pytest.skip(f"{name} is not installed")
    model = pyo.ConcreteModel()
    model.x = pyo.Var(range(3), bounds=(0, 1))
    model.first = pyo.Constraint(expr=(1, 2 * model.x[2], 2))
    model.second = pyo.Constraint(expr=model.x[2] + model.x[1] >= 1.25)
    session = PersistentSession(name, model, read_program(model))
    for costs, point, duals in (([-1, 1, 3], [1, 0.75, 0.5], [1, 1]), ([1, 2, 1], [0, 0.25, 1], [None, 2])):
        found = session.minimise(np.array(costs, float), np.inf)
        assert found[0] == pytest.approx(point)
        assert all(dual is None or x == pytest.approx(dual) for x, dual in zip(found[1], duals, strict=True))
    assert session.infeasibility_ray(np.inf) is None
    assert not list(model.component_objects(pyo.Objective))

    model.third = pyo.Constraint(expr=model.x[2] + model.x[1] <= 1)
    session = PersistentSession(name, model, read_program(model))
    assert np.sign(session.infeasibility_ray(np.inf)[1:]).tolist() == [1, -1]
    session.ignore(np.array([False, True, False]))
    assert session.infeasibility_ray(np.inf) is None


@both
def test_every_lp_is_solved_from_its_round_s_instance(tmp_path, monkeypatch, method):
    default, solved, solve = estimate(metered(tmp_path), method), [], AppsiHighs.solve
    monkeypatch.setattr(AppsiHighs, "solve", lambda self, model: solved.append(model) or solve(self, model))
    monkeypatch.setattr(Session, "_run", None)
    monkeypatch.setattr(Splitting, "approximate", None)
    outcome = SnapshotEstimator(metered(tmp_path), Request(method, solver=QUICK)).bound()
    monkeypatch.undo()
    assert set(solved) == {each.model for each in outcome.rounds} and len(set(solved)) > 1
    widths = (default.bounds.upper - default.bounds.lower).to_numpy()
    assert outcome.bounds.width == pytest.approx(widths, rel=0.01, abs=1e-6)


@pytest.mark.parametrize("solver", [None, "highs"])
def test_editing_the_instance_moves_the_bounds(tmp_path, solver):
    def without_the_meter(model, quantity):
        model.bus_meter.deactivate()

    def in_the_lower_half(model, quantity):
        model.alpha_p["load.house", "a"].setub(0.5)

    def most_power(scenario, edit):
        return ends(estimate(scenario, solver=solver, constrain=edit, quantities="p"), "load.house", "p")[1]

    assert 470 <= most_power(metered(tmp_path), None) < 472
    assert most_power(metered(tmp_path), without_the_meter) > 540
    assert most_power(two_buses(tmp_path), in_the_lower_half) < 503


@both
def test_a_contradiction_is_proved_from_the_solver_s_duals(tmp_path, method):
    with pytest.raises(ContradictionError):
        estimate(
            two_buses(tmp_path, Measurement(FAR_VOLTAGE, far_voltage(440, 180), 1)), method, solver=QUICK
        )


def test_wrong_duals_cut_nothing_off(tmp_path, monkeypatch):
    random, duals = np.random.default_rng(0), AppsiHighs.get_duals
    monkeypatch.setattr(
        AppsiHighs, "get_duals", lambda self: {k: y * random.normal(1, 0.1) for k, y in duals(self).items()}
    )
    monkeypatch.setattr("rdm_pyomo.estimation.loop._MAX_ROUNDS", 2)
    scenario, truth = metered_random_feeder(tmp_path, 3, at_edge=True)
    request = Request(selection=select(scenario.network, None, "v"), solver=QUICK)
    assert cut_off(SnapshotEstimator(scenario, request).bound(), truth) == []


def test_a_solver_also_serves_when_meters_may_be_wrong(tmp_path):
    default, named = (
        estimate(tutorial(tmp_path), tolerate=1, elements="bus.farm", quantities="v", solver=solver)
        for solver in (None, QUICK)
    )
    lower, upper = ends(default, "bus.farm", "v")
    assert ends(named, "bus.farm", "v") == pytest.approx((lower, upper), abs=0.01 * (upper - lower))
    assert not hasattr(named.model, "doubted_meter")


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("hihgs", "unknown solver 'hihgs'; use one of .*highs"),
        ("glpk", "no persistent interface"),
        ("appsi_maingo", "not installed"),
        (3, "by its name"),
    ],
)
def test_a_solver_that_cannot_be_used_is_named(name, message):
    with pytest.raises(InputError, match=message):
        check_solver(name)


def test_an_objective_in_constrain_is_refused(tmp_path):
    def with_objective(model, quantity):
        model.goal = pyo.Objective(expr=model.e["bus.far", "a"])

    with pytest.raises(InputError, match=r"objective goal.*result\.bound"):
        estimate(two_buses(tmp_path), constrain=with_objective)


def test_the_default_path_builds_an_instance_only_when_it_is_read(tmp_path):
    tutorial(tmp_path)
    program = f"""
import sys, rdm_pyomo
result = rdm_pyomo.estimate(rdm_pyomo.read_scenario({str(tmp_path / "tutorial.dat")!r}))
assert len(result.bounds) and "rdm_pyomo.models.rdm" not in sys.modules
assert len(result.model.branch_meter) and "rdm_pyomo.models.rdm" in sys.modules
"""
    subprocess.run([sys.executable, "-c", program], check=True)
