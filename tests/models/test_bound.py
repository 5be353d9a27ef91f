"""The proved range of a user's own linear expression."""

from dataclasses import replace
from functools import cache

import numpy as np
import pyomo.environ as pyo
import pytest
from support.faults import bundled
from support.rivals import metered_random_feeder, two_buses

from rdm_pyomo import InputError, estimate, read_scenario
from rdm_pyomo.grid.measurement import Address, Measurement


@cache
def tutorial():
    return estimate(bundled("tutorial"))


@pytest.mark.parametrize("seed", range(3))
def test_random_sums_hold_opendss_s_value(tmp_path, seed):
    scenario, truth = metered_random_feeder(tmp_path, seed, at_edge=True)
    result, random = estimate(scenario), np.random.default_rng(seed)
    members = [
        (family[index], value)
        for address, value in truth.items()
        if address.quantity in ("e", "f", "i_re", "i_im", "p", "q")
        and (index := tuple(x for x in address[:3] if x is not None))
        in (family := result.model.component(address.quantity))
    ]
    for _ in range(8):
        terms = [(random.normal(), *members[k]) for k in random.choice(len(members), 3)]
        lower, upper = result.bound(sum(weight * member for weight, member, _ in terms) + 2)
        assert lower - 0.01 <= sum(weight * value for weight, _, value in terms) + 2 <= upper + 0.01


def test_a_difference_is_as_narrow_as_a_stock_solver_finds_it():
    result = tutorial()
    lower, upper = result.bound(result.model.e["bus.village", "a"] - result.model.e["bus.station", "a"])
    model, found = result.model.clone(), []
    for sense in (pyo.minimize, pyo.maximize):
        model.goal = pyo.Objective(
            expr=model.e["bus.village", "a"] - model.e["bus.station", "a"], sense=sense
        )
        pyo.SolverFactory("highs").solve(model)
        found.append(pyo.value(model.goal))
        del model.goal
    assert lower <= found[0] < found[1] <= upper and upper - lower < 1.001 * np.ptp(found)


@pytest.mark.parametrize("method", ["rdm", "paper"])
def test_numbers_parameters_and_terms_that_cancel(tmp_path, method):
    result = estimate(two_buses(tmp_path), method)
    model, p = result.model, result.model.p["load.house", "a"]
    model.price = pyo.Param(initialize=3, mutable=True)
    assert result.bound(p - p + 1) == pytest.approx((1, 1), abs=1e-6)
    assert result.bound(np.int64(4)) == pytest.approx((4, 4))
    assert result.bound(pyo.sqrt(model.price + 1) * p / 2) == pytest.approx((450, 550), abs=1)
    model.cap = pyo.Constraint(expr=p <= 480)
    assert result.bound(p)[1] == pytest.approx(480)
    model.floor = pyo.Constraint(expr=p >= 490)
    with pytest.raises(InputError, match="contradict"):
        result.bound(p)


def test_loads_that_share_a_reading_may_split_it_in_any_way(tmp_path):
    two_buses(tmp_path)
    script = (tmp_path / "two.dss").read_text()
    shed = "new load.shed phases=1 bus1=far.1 kv=1 kw=100 kvar=20 model=1 vminpu=0.5\nset voltagebases"
    (tmp_path / "two.dss").write_text(script.replace("set voltagebases", shed))
    reading = Measurement(Address("bus.far", None, "a", "p"), 590, 610)
    result = estimate(replace(read_scenario(tmp_path / "two.dss"), measurements=(reading,)))
    lower, upper = result.bound(result.model.p["load.shed", "a"])
    assert lower <= 10 and upper >= 590


def test_what_cannot_be_proved_is_refused(tmp_path):
    result, other = tutorial(), estimate(two_buses(tmp_path))
    e = result.model.e["bus.farm", "b"]
    for expression, message in (
        (e * e, "not linear"),
        (abs(e), "not linear"),
        (1 / e, "not linear"),
        (e <= 1, "one linear expression"),
        (result.model.e, "one linear expression"),
        ("bus.farm", "one linear expression"),
        (e * float("inf"), "not a finite number"),
        (other.model.e["bus.far", "a"], "another model"),
    ):
        with pytest.raises(InputError, match=message):
            result.bound(expression)
    with pytest.raises(InputError, match="has no LP"):
        estimate(two_buses(tmp_path), "icp").bound(1)
    switch = Measurement(Address("line.spur", None, "", "closed"), 0, 1)
    scenario = bundled("tutorial")
    rows = [row for row in scenario.measurements if row.address.quantity == "v"]  # a flow would settle it
    with pytest.raises(InputError, match="only one setting"):
        estimate(replace(scenario, measurements=(*rows, switch))).bound(1)
