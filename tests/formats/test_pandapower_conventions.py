"""Nets as users of pandapower's estimator build them. Each must hold the power flow that it was read from."""

import pandapower as pp
import pytest
from support.pandapower_nets import pandapower_solution, small_net
from support.solutions import bounds_holding, widest_voltage

from rdm_pyomo import read_scenario

pytestmark = pytest.mark.filterwarnings("ignore")

CABLE = "NA2XS2Y 1x95 RM/25 12/20 kV"


def read_power(net, bus, *parts, quantities="pq"):
    """At `bus`, of all that the `parts` draw."""
    for quantity in quantities:
        value = net.res_bus["p_mw" if quantity == "p" else "q_mvar"][list(parts or [bus])].sum()
        pp.create_measurement(net, quantity, "bus", value, 1e-4, bus)


def holds(net, truth, width):
    voltages = {address: value for address, value in truth.items() if address[3] == "v"}
    bounds = bounds_holding(read_scenario(net), voltages)
    assert widest_voltage(bounds) < width
    return bounds


def with_busbar(bus, p_mw):
    """The small net, and bus 3, which a closed switch joins to `bus`."""
    net = small_net()
    pp.create_switch(net, bus, pp.create_bus(net, net.bus.vn_kv[bus]), "b")
    if p_mw:
        pp.create_load(net, 3, p_mw, p_mw / 3)
    return net


@pytest.mark.parametrize("scaling", [None, 0, 2, 1000], ids=["no table", "zeros", "ratings", "kW for MW"])
def test_a_buss_power_comes_from_its_readings(scaling):
    net = small_net()
    truth = pandapower_solution(net)
    for bus in (1, 2):
        read_power(net, bus)
    net.load = net.load.iloc[:0] if scaling is None else net.load.assign(scaling=float(scaling))
    holds(net, truth, 2e-4)


def test_a_blank_load_is_unknown_beside_one_that_is_given():
    net = small_net()
    blank = pp.create_load(net, 1, 0.5, 0.3)
    truth = pandapower_solution(net)
    for quantity, column in (("p", "p_from_mw"), ("q", "q_from_mvar")):
        pp.create_measurement(net, quantity, "line", net.res_line[column][0], 1e-4, 0, "from")
    net.load.loc[blank, ["p_mw", "q_mvar"]] = float("nan")
    lower, upper = holds(net, truth, 0.05)[f"load.{blank}", None, "a", "p"]
    assert 100 < lower < 500 / 3 < upper < 230


def test_with_no_loads_a_bus_that_is_not_read_may_draw_power():
    net = small_net()
    pp.create_load(net, 1, 0.5, 0.3)
    truth = pandapower_solution(net)
    read_power(net, 2)
    for quantity, column in (("p", "p_from_mw"), ("q", "q_from_mvar")):
        pp.create_measurement(net, quantity, "line", net.res_line[column][0], 1e-4, 0, "from")
    net.load = net.load.iloc[:0]
    lower, upper = holds(net, truth, 2e-4)["load.bus_1", None, "a", "p"]
    assert 166 < lower < 500 / 3 < upper < 167.5


@pytest.mark.parametrize(
    ("p_mw", "readings", "switch"),
    [(0, {3: (2, 3)}, "switch.0"), (0.1, {3: (2, 3)}, "fused.0"), (0.1, {2: (2,), 3: (3,)}, "switch.0")],
    ids=["at an empty busbar", "one for two loads", "one for each"],
)
def test_the_readings_of_fused_buses_add_up(p_mw, readings, switch):
    net = with_busbar(2, p_mw)
    truth = pandapower_solution(net)
    for bus, parts in readings.items():
        read_power(net, bus, *parts)
    net.load["scaling"] = 1.5
    assert (switch, 1, "a", "i") in holds(net, truth, 3e-4)


@pytest.mark.parametrize(
    ("table", "has_load", "is_fused"),
    [("ext_grid", True, False), ("bus", False, False), ("bus", True, False), ("bus", True, True)],
)
def test_the_power_at_a_source_is_read_whatever_it_feeds(table, has_load, is_fused):
    net = with_busbar(0, 0.001 if is_fused else 0)
    pp.create_line(net, 0, 1, 6, CABLE)
    pp.create_load(net, 0, 0.002, 0.001, in_service=has_load)
    truth = pandapower_solution(net)
    if table == "bus":
        read_power(net, 0, 0, 3)
    else:
        pp.create_measurement(net, "p", table, net.res_ext_grid.p_mw[0], 1e-4, 0)
        pp.create_measurement(net, "q", table, net.res_ext_grid.q_mvar[0], 1e-4, 0)
    net.load.loc[0, "scaling"] = 1.05
    holds(net, truth, 3e-4)  # the pseudo-measurement alone leaves 3e-3


def test_a_sensor_that_is_switched_off_stays_so_in_a_file(tmp_path):
    net = small_net()
    pp.create_measurement(net, "v", "bus", 0.5, float("inf"), 2)
    pp.to_json(net, str(tmp_path / "net.json"))
    scenario = read_scenario(tmp_path / "net.json")
    assert scenario.measurements == ()
    assert "no weight" in scenario.warnings[0]


def test_a_reading_on_a_line_that_is_gone_is_skipped():
    net = small_net()
    pp.create_measurement(net, "p", "line", 0.02, 1e-4, pp.create_line(net, 0, 1, 1, CABLE), side="from")
    net.line = net.line.iloc[:1]
    scenario = read_scenario(net)
    assert scenario.measurements == ()
    assert "the net has no line 1" in scenario.warnings[0]
