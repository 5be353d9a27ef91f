"""`result.model`, as a user meets it: its sets, its expressions in physical units, and its names."""

import io
from dataclasses import replace
from functools import cache

import pandas as pd
import pyomo.environ as pyo
import pytest
from support.faults import bundled
from support.rivals import far_voltage, two_buses

from rdm_pyomo import estimate, read_scenario
from rdm_pyomo.formats.examples import example_text
from rdm_pyomo.models import physical

both = pytest.mark.parametrize("method", ["rdm", "paper"])
KINDS = ("e", "f", "i_re", "i_im", "p", "q")


@cache
def tutorial_model(method):
    return estimate(bundled("tutorial"), method).model


def extreme(model, expression, sense):
    model.goal = pyo.Objective(expr=expression, sense=sense)
    pyo.SolverFactory("highs").solve(model)
    value = pyo.value(model.goal)
    model.del_component("goal")
    return value


def assert_gives_its_bounds(result, every=1):
    model, checked = result.model, set()
    rows = result.bounds[result.bounds.quantity.isin(KINDS)]
    for row in list(rows.itertuples())[::every]:
        index = (row.element, row.phase) if pd.isna(row.terminal) else (row.element, row.terminal, row.phase)
        if index in (family := model.component(row.quantity)):
            found = [extreme(model, family[index], sense) for sense in (pyo.minimize, pyo.maximize)]
            assert found == pytest.approx([row.lower, row.upper], abs=0.05 * (row.upper - row.lower) + 1e-7)
            checked.add(row.quantity)
    assert checked == set(KINDS)


@both
@pytest.mark.parametrize("options", [{}, {"lines": "10%"}])
def test_a_stock_solver_finds_the_reported_bounds(tmp_path, method, options):
    (tmp_path / "t.dat").write_text(example_text("tutorial"), encoding="utf-8")
    assert_gives_its_bounds(estimate(read_scenario(tmp_path / "t.dat", **options), method), every=3)


def test_the_model_knows_the_bounds_that_were_proved_outside_the_lp(monkeypatch):
    monkeypatch.setattr(physical, "_FEW_TERMS", 0)
    result = estimate(replace(bundled("ieee13"), measurements=(), pseudo=0.6))
    assert not result.model.proved
    assert_gives_its_bounds(result, every=11)
    assert result.model.proved


@both
def test_the_sets_hold_the_user_s_names(method):
    model = tutorial_model(method)
    assert list(model.BUSES) == ["bus.grid", "bus.station", "bus.village", "bus.farm"]
    assert list(model.BRANCHES) == ["line.trunk", "line.spur", "transformer.main"]
    assert list(model.PHASES) == ["a", "b", "c"]
    assert ("bus.farm", "b") in model.e and ("bus.farm", "a") not in model.e
    with pytest.raises(KeyError):
        model.p["load.farm", "a"]
    assert all(component.doc for component in model.component_objects())
    model.pprint(text := io.StringIO())
    assert "path1" not in text.getvalue() and "coefficients>" not in text.getvalue()


def test_an_expression_is_built_on_demand_in_the_clone_that_asks(tmp_path, monkeypatch):
    monkeypatch.setattr(physical, "_FEW_TERMS", 0)
    model = estimate(two_buses(tmp_path)).model
    clone = model.clone()
    assert list(clone.p) == [("load.house", "a")]
    assert extreme(clone, clone.p["load.house", "a"], pyo.maximize) == pytest.approx(550, abs=1)
    model.pprint(io.StringIO())
    assert not model.alpha_remainder and model.alpha_p["load.house", "a"].value is None


def test_a_meter_that_is_taken_out_widens_the_bound():
    model = tutorial_model("rdm").clone()
    with_meters = extreme(model, model.e["bus.grid", "a"], pyo.minimize)
    model.bus_meter.deactivate()
    assert extreme(model, model.e["bus.grid", "a"], pyo.minimize) < with_meters - 0.005


@both
def test_a_hook_can_constrain_the_expressions_in_kilowatts(tmp_path, method):
    def capped(model, quantity):
        model.cap = pyo.Constraint(expr=model.p["load.house", "a"] <= 480)

    result = estimate(two_buses(tmp_path), method, constrain=capped)
    bounds = result.bounds.set_index(["element", "quantity"])
    assert 480 <= bounds.upper["load.house", "p"] < 482
    assert far_voltage(484, 220) < bounds.lower["bus.far", "v"] + 0.002 * (method == "paper")
    assert bounds.lower["bus.far", "v"] <= far_voltage(480, 220)
    assert_gives_its_bounds(result)


def test_a_hook_may_give_its_own_components_the_names_of_ours(tmp_path):
    def capped(model, quantity):
        model.p = pyo.Constraint(expr=quantity("load.house", "a", "p") <= 480)

    assert estimate(two_buses(tmp_path), constrain=capped).model.p.ub == 480


def test_the_names_of_the_first_release_still_work():
    model = tutorial_model("paper")
    assert model.alpha_Ire["line.trunk", "path2"] is model.alpha_Ire["line.trunk", "b"]
    assert model.Ire_lower["line.spur", "path1"] == model.Ire_lower["line.spur", "b"]
    assert list(model.power_balance_re_27_index) == list(model.INJECTIONS)
    paper = model.clone(), "voltage_drop_re_34", ("line.spur", "path1")
    rdm = tutorial_model("rdm"), "branch_meter", ("line.spur", 1, "b", "p")
    for model, name, index in (paper, rdm):
        alphas, constraint = list(model.component_data_objects(pyo.Var)), getattr(model, name)[index]
        terms = {alphas[k].name: value for k, value in getattr(model, f"{name}_A")[index].items()}
        assert terms == {term.arg(1).name: term.arg(0) for term in constraint.body.args}
        assert getattr(model, f"{name}_lower")[index] == constraint.lb
        assert getattr(model, f"{name}_upper")[index] == constraint.ub
