import pandas as pd
import pyomo.environ as pyo
import pytest
from support.rivals import far_voltage, tutorial, two_buses

import rdm_pyomo
from rdm_pyomo import ContradictionError, InputError, estimate, read_scenario


def bound(result, element, phase, quantity):
    return tuple(result.bounds.set_index(["element", "phase", "quantity"]).loc[element, phase, quantity][-2:])


def test_every_public_name_is_there():
    assert all(callable(getattr(rdm_pyomo, name)) for name in rdm_pyomo.__all__)


@pytest.mark.parametrize(("method", "name"), [("rdm", "branch_meter"), ("paper", "power_balance_re_27")])
def test_each_round_keeps_its_own_instance_and_widths(tmp_path, capsys, method, name):
    result = estimate(tutorial(tmp_path), method)
    assert list(result.bounds) == ["element", "terminal", "phase", "quantity", "lower", "upper"]
    widths = [each.voltage_width for each in result.rounds]
    assert widths == sorted(widths, reverse=True)
    assert result.rounds[0].model is not result.model
    assert {alpha.bounds for alpha in result.model.component_data_objects(pyo.Var)} == {(0, 1)}
    result.model.pprint()
    assert f"{name} : " in capsys.readouterr().out


@pytest.mark.parametrize("method", ["rdm", "paper"])
def test_a_constraint_of_one_s_own_narrows_the_bounds(tmp_path, method):
    def power_factor(model, quantity):
        model.own = pyo.Constraint(
            expr=quantity("Load.House", "a", "q") >= 0.47 * quantity("load.house", "a", "p")
        )

    result = estimate(two_buses(tmp_path), method, constrain=power_factor)
    assert 220 / 0.47 <= bound(result, "load.house", "a", "p")[1] < 220 / 0.47 + 2
    assert far_voltage(450, 211.5) <= bound(result, "bus.far", "a", "v")[1] < far_voltage(450, 200)
    assert "constrain" in result.assumptions[-1]


def test_a_constraint_may_use_a_quantity_that_is_not_reported(tmp_path):
    def small_delivery(model, quantity):
        model.own = pyo.Constraint(expr=quantity("line.wire", "a", "p", terminal=2) >= -460)

    result = estimate(two_buses(tmp_path), constrain=small_delivery)
    assert 460 <= bound(result, "load.house", "a", "p")[1] < 463


def test_an_impossible_constraint_is_a_contradiction(tmp_path):
    def impossible(model, quantity):
        model.own = pyo.Constraint(expr=quantity("bus.far", "a", "v") >= 0.99)

    with pytest.raises(ContradictionError) as caught:
        estimate(two_buses(tmp_path), constrain=impossible)
    assert caught.value.result.status == "contradictory"


def test_measurements_come_from_a_data_frame(tmp_path):
    two_buses(tmp_path)
    table = pd.DataFrame([{"element": "load.house", "phase": "a", "quantity": "p", "lower": 10, "upper": 20}])
    result = estimate(read_scenario(tmp_path / "two.dss", measurements=table, pseudo="50%"))
    assert bound(result, "load.house", "a", "p") == (10, 20)
    lower, upper = bound(result, "load.house", "a", "q")
    assert lower < -20 and upper > 200  # it follows the reading of p, and still holds the file's q


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "wls"}, "unknown method 'wls'"),
        ({"elements": "bus.fra"}, "the nearest is 'bus.far'"),
        ({"quantities": ["volts"]}, "unknown quantity 'volts'"),
        ({"elements": "bus.far", "quantities": "i"}, "no energised element"),
        ({"time_limit": -1}, "time limit"),
        ({"method": "icp", "constrain": print}, "has no LP"),
    ],
)
def test_wrong_options_are_named(tmp_path, options, message):
    with pytest.raises(InputError, match=message):
        estimate(two_buses(tmp_path), **options)


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("feeder.raw", {}, "expected a .dat scenario"),
        ("feeder.dat", {"pseudo": 10}, "ambiguous"),
        ("feeder.dat", {"pseudo": "10"}, "percent sign"),
        ("feeder.dat", {"sigmas": 2}, "only to a network of pandapower"),
    ],
)
def test_wrong_reading_options_are_named(name, options, message):
    with pytest.raises(InputError, match=message):
        read_scenario(name, **options)
