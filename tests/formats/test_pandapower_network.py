"""Our model of a net against pandapower's own power flow."""

import copy

import numpy as np
import pandapower as pp
import pandapower.networks
import pytest
from support.pandapower_nets import (
    BRANCHES,
    PUBLISHED,
    asymmetric_net,
    pandapower_solution,
    published,
    small_net,
)
from support.solutions import assert_same_power_flow, bounds_holding, widest_voltage

from rdm_pyomo.errors import InputError
from rdm_pyomo.formats.pandapower import elements, read_pandapower
from rdm_pyomo.grid.equations import BASE_KVA, Equations
from rdm_pyomo.grid.powerflow import power_flow

pytestmark = pytest.mark.filterwarnings("ignore")


def largest_errors(network, expected):
    """In pu: of the voltages, and of the branch flows on a base of 1 MVA a phase."""
    equations = Equations(network)
    state = power_flow(equations)
    currents = equations.currents.value @ state
    voltage = {(node.bus, "abc"[node.number - 1]): state[k] for node, k in equations.nodes.items()}
    assert {(f"bus.{bus}", phase) for bus, phase in voltage} == {
        (element, phase) for element, terminal, phase, _ in expected if terminal is None
    }
    branches = {f"{branch.kind}.{branch.name}": branch for branch in network.branches}
    voltage_errors, flow_errors = [], []
    for (element, terminal, phase, quantity), value in expected.items():
        if terminal is None:
            u = voltage[element.removeprefix("bus."), phase]
            voltage_errors.append({"v": abs(u), "e": u.real, "f": u.imag}[quantity] - value)
            continue
        bus = branches[element].terminals[terminal - 1].bus
        current = currents[equations.conductors[element, terminal, phase]].sum()
        power = voltage.get((bus, phase), 0) * np.conj(current)
        base = 1e3 * BASE_KVA / equations.base_volts[bus] if quantity == "i" else BASE_KVA
        flow_errors.append({"i": abs(current), "p": power.real, "q": power.imag}[quantity] - value / base)
    return np.abs(voltage_errors).max(), np.abs(flow_errors).max()


def assert_agrees(net, tolerance=1e-8):
    scenario = read_pandapower(net)
    assert max(largest_errors(scenario.network, pandapower_solution(net))) < tolerance
    return scenario


@pytest.mark.parametrize("name", PUBLISHED)
def test_power_flow_matches_on_published_nets(name):
    _, scenario, expected = published(name)
    assert max(largest_errors(scenario.network, expected)) < 1e-8


@pytest.mark.parametrize("name", ["case39", "case118", "create_cigre_network_hv", "example_multivoltage"])
def test_transmission_nets_are_read_at_their_own_solution(name):
    net = getattr(pandapower.networks, name)()
    assert_same_power_flow(read_pandapower(net).network, pandapower_solution(net), others=0.01)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"trafo_model": "pi", "trafo3w_losses": "star", "switch_rx_ratio": 0.5},
        {"consider_line_temperature": True, "neglect_open_switch_branches": True},
    ],
)
def test_every_balanced_element(options):
    net = small_net()
    net.trafo.loc[0, ["tap_pos", "tap_side", "parallel", "vn_lv_kv"]] = 2, "lv", 2, 0.42
    net.line.loc[0, ["parallel", "g_us_per_km"]] = 2, 3.0
    mv, lv, far, spare, coupled, dead, island = (pp.create_bus(net, kv) for kv in (10, 6, 10, 20, 20, 20, 20))
    three = {"vn_hv_kv": 21, "vn_mv_kv": 10.5, "vn_lv_kv": 6, "sn_hv_mva": 5, "sn_mv_mva": 3, "sn_lv_mva": 2}
    three |= {f"vk_{side}_percent": vk for side, vk in (("hv", 8), ("mv", 6), ("lv", 9))}
    three |= {f"vkr_{side}_percent": vkr for side, vkr in (("hv", 0.5), ("mv", 0.4), ("lv", 0.6))}
    three |= {
        "pfe_kw": 9,
        "i0_percent": 0.8,
        "shift_mv_degree": 30,
        "shift_lv_degree": 150,
        "tap_changer_type": "Ratio",
    }
    three |= {"tap_neutral": 0, "tap_pos": 3, "tap_step_percent": 1.5, "tap_step_degree": 10}
    pp.create_transformer3w_from_parameters(net, 1, mv, lv, tap_side="mv", **three)
    pp.create_transformer3w_from_parameters(net, 1, mv, lv, tap_side="hv", tap_at_star_point=True, **three)
    pp.create_switch(net, lv, 1, "t3", closed="neglect_open_switch_branches" in options)
    pp.create_impedance(net, mv, far, 0.01, 0.03, 10, gf_pu=0.001, bf_pu=0.002, gt_pu=0.0, bt_pu=0.004)
    pp.create_impedance(net, far, island, 0.02, 0.04, 10)
    pp.create_switch(net, 1, spare, "b", z_ohm=0.4)
    pp.create_switch(net, spare, coupled, "b")
    pp.create_switch(net, coupled, 0, "b", closed=False)
    net.bus.loc[dead, "in_service"] = False
    pp.create_line(net, 1, dead, 3, "NA2XS2Y 1x95 RM/25 12/20 kV")
    pp.create_switch(net, 0, pp.create_line(net, 0, spare, 2, "NA2XS2Y 1x95 RM/25 12/20 kV"), "l", False)
    pp.create_switch(net, 2, pp.create_transformer(net, 1, 2, "0.4 MVA 20/0.4 kV"), "t", closed=False)
    pp.create_transformer(net, dead, 2, "0.4 MVA 20/0.4 kV")
    net.trafo["leakage_reactance_ratio_hv"] = 0.3
    net.line["temperature_degree_celsius"] = 70.0
    pp.create_load(net, dead, 1.0)
    pp.create_load(net, pp.create_bus(net, 20), 1.0)
    pp.create_load(net, lv, 0.5, 0.2, scaling=0.8, type="delta")
    pp.create_load(net, lv, 9.0, in_service=False)
    pp.create_sgen(net, coupled, 0.4, -0.1, scaling=0.5)
    pp.create_gen(net, far, 0.3, min_q_mvar=-9, max_q_mvar=9)  # the default of ±1e9 would round its result
    pp.create_storage(net, island, 0.2, 1.0, q_mvar=0.05)
    pp.create_motor(net, lv, 0.1, 0.85)
    pp.create_ward(net, mv, 0.1, 0.05, 0.2, -0.1)
    pp.create_shunt(net, mv, -0.2, 0.01, vn_kv=10.5, step=2, max_step=2)
    pp.set_user_pf_options(net, **options)
    legs = {f"{leg.kind}.{leg.name}": leg for leg in assert_agrees(net).network.legs}
    assert legs["storage.0"].kw == pytest.approx(-200 / 3)
    assert legs["sgen.0"].kw == pytest.approx(200 / 3)


def dc_link(net, far):
    first, second = pp.create_bus_dc(net, 30), pp.create_bus_dc(net, 30)
    pp.create_line_dc_from_parameters(net, first, second, 5, 0.1, 1)
    pp.create_vsc(
        net,
        1,
        first,
        0.1,
        5,
        0.1,
        control_mode_ac="q_mvar",
        control_value_ac=0.1,
        control_mode_dc="vm_pu",
        control_value_dc=1,
    )
    pp.create_vsc(
        net,
        far,
        second,
        0.1,
        5,
        0.1,
        control_mode_ac="vm_pu",
        control_value_ac=1.02,
        control_mode_dc="p_mw",
        control_value_dc=0.2,
    )


def other_voltage_base(net, far):
    net.bus.loc[far, "vn_kv"] = 21.0


UNUSUAL = {
    "xward": lambda net, far: pp.create_xward(net, far, 0.1, 0.05, 0.2, -0.1, 2, 30, 1.01),
    "dcline": lambda net, far: pp.create_dcline(net, 1, far, 0.3, 1, 0.01, 1.019, 1.02),
    "svc": lambda net, far: pp.create_svc(net, far, 100, -200, 1.02, 140),
    "ssc": lambda net, far: pp.create_ssc(net, far, 1, 20, 1.02),
    "tcsc": lambda net, far: pp.create_tcsc(net, 1, far, 1, -10, 0, 170, controllable=False),
    "vsc": dc_link,
    "one-way impedance": lambda net, far: pp.create_impedance(net, 1, far, 0.01, 0.02, 1, rtf_pu=0.012),
    "line between bases": other_voltage_base,
    "two sources at a bus": lambda net, far: pp.create_ext_grid(net, 0, vm_pu=1.02),
}


@pytest.mark.parametrize("name", UNUSUAL)
def test_unusual_elements(name):
    net = small_net()
    far = pp.create_bus(net, 20)
    pp.create_line_from_parameters(net, 1, far, 5, 0.3, 0.8, 10, 0.3)
    pp.create_load(net, far, 0.8, 0.2)
    net.trafo["shift_degree"] = net.ext_grid["va_degree"] = 0.0  # pandapower starts flat with converters
    UNUSUAL[name](net, far)
    scenario, solution = read_pandapower(net), pandapower_solution(net)
    assert_same_power_flow(scenario.network, solution, others=1e-3)
    assert widest_voltage(bounds_holding(scenario, solution, others=1e-3)) < 0.01


@pytest.mark.parametrize("is_enforced", [False, True])
def test_a_generator_holds_its_voltage_within_the_limits_that_pandapower_enforces(is_enforced):
    net = small_net()
    pp.create_gen(net, 2, 0.05, vm_pu=1.01, min_q_mvar=-0.003, max_q_mvar=0.006)
    pp.set_user_pf_options(net, enforce_q_lims=is_enforced)
    (holds,) = {leg.holds for leg in assert_agrees(net).network.legs if leg.kind == "generator"}
    limits = (-1, 2) if is_enforced else (-np.inf, np.inf)
    assert (holds.volts, holds.kvar_min, holds.kvar_max) == pytest.approx((404 / 3**0.5, *limits))


def test_what_runpp_3ph_leaves_out_is_modelled_as_its_power():
    net, twin = asymmetric_net("Dyn", 150), asymmetric_net("Dyn", 150)
    pp.create_storage(net, 2, 0.02, 1.0, q_mvar=0.005)
    pp.create_ward(net, 2, 0.01, 0.002, 0, 0)
    pp.create_load(twin, 2, 0.03, 0.007)
    scenario = read_pandapower(net)
    assert max(largest_errors(scenario.network, pandapower_solution(twin))) < 1e-6
    assert "runpp_3ph has no model" in scenario.warnings[0]


def test_a_collapsed_solution_is_avoided_or_warned_of():
    """With a FACTS device pandapower starts flat, 150° from the transformer's low side."""
    with_svc, with_ssc = small_net(), small_net()
    pp.create_svc(with_svc, 1, 100, -200, 1.019, 140)
    pp.create_ssc(with_ssc, 1, 1, 20, 1.019)
    assert abs(read_pandapower(with_svc).network.legs[0].volts) > 220
    scenario = read_pandapower(with_ssc)
    assert abs(scenario.network.legs[0].volts) > 220 or "collapsed" in scenario.warnings[0]


def test_a_heated_line_keeps_its_solved_resistance():
    net = small_net()
    pp.create_load(net, 1, 3.0, 1.0)
    net.line[["tdpf", "temperature_degree_celsius", "conductor_outer_diameter_m"]] = True, 20.0, 0.03
    pp.set_user_pf_options(net, tdpf=True, max_iteration=100)
    (line,) = read_pandapower(net).network.lines
    pp.runpp(net, numba=False)
    assert line.code.r[0][0] == pytest.approx(net.res_line.r_ohm_per_km[0])
    assert line.code.r[0][0] > 1.05 * net.line.r_ohm_per_km[0]


def test_an_impedance_under_unbalance():
    net = asymmetric_net("Dyn", 150)
    zero = {"rft0_pu": 0.05, "xft0_pu": 0.09, "gf0_pu": 0, "bf0_pu": 0}
    pp.create_impedance(net, 0, 1, 0.01, 0.03, 1, **zero)
    with pytest.MonkeyPatch.context() as patch:  # pandapower has no three-phase results for it
        patch.delitem(BRANCHES, "impedance")
        assert_agrees(net, tolerance=1e-6)


def test_a_load_that_is_cut_off_keeps_its_power():
    net = small_net()
    pp.create_switch(net, 2, 0, "t", closed=False)
    assert [leg.kw for leg in read_pandapower(net).network.legs] == pytest.approx([50] * 3)


def test_slack_generator_and_voltage_dependent_load():
    net = small_net()
    net.ext_grid["in_service"] = False
    pp.create_gen(net, 0, 0.0, vm_pu=1.03, slack=True)
    net.load[["const_z_p_percent", "const_i_q_percent"]] = 60.0
    assert assert_agrees(net).network.sources[0].name == "gen_0"


def test_loop_of_closed_switches_is_broken_and_listed():
    net = small_net()
    bus = pp.create_bus(net, 20)
    pp.create_switches(net, [1, bus], [bus, 1], "b")
    pp.create_load(net, bus, 0.3)
    assert "With switch.1 taken as open" in " ".join(assert_agrees(net).assumptions)


@pytest.mark.parametrize(
    ("group", "shift"),
    [
        ("Dyn", 150),
        ("Dyn", 330),
        ("Dyn", 90),
        ("Dyn", 0),
        ("Dyn", 60),
        ("Yzn", 150),
        ("YNyn", 0),
        ("YNyn", 180),
        ("Dyn", 35),
        ("YNyn", 150),
    ],
)
def test_vector_groups_under_unbalance(group, shift):
    assert_agrees(asymmetric_net(group, shift), tolerance=1e-6)


@pytest.mark.parametrize("group", ["Dyn", "YNyn"])
def test_unbalanced_transformer_open_on_its_high_side(group):
    net = asymmetric_net(group, 0)
    net.trafo.loc[1] = net.trafo.loc[0]
    pp.create_switch(net, 1, 1, "t", closed=False)
    assert_agrees(net, tolerance=1e-6)


def test_the_callers_net_is_left_alone():
    net = asymmetric_net("Dyn", 150)
    net.load["type"] = None
    before = copy.deepcopy(net)
    assert "taken as wye" in read_pandapower(net).warnings[0]
    assert pp.toolbox.nets_equal(net, before) and net.res_bus_3ph.empty and "_options" not in net


def test_what_cannot_be_modelled_is_refused_by_name():
    net = small_net()
    pp.create_asymmetric_load(net, 2, 0.01)
    pp.create_dcline(net, 0, 1, 0.1, 1, 0, 1, 1)
    net.load.loc[0, "bus"] = 99
    net.line.loc[0, "length_km"] = np.nan
    net.ext_grid["in_service"] = False
    with pytest.raises(InputError) as caught:
        read_pandapower(net)
    for cause in ("dcline 0 has no model by phase", "load 0 has bus 99", "no source", "line 0 is nan"):
        assert cause in str(caught.value)


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda net: pp.create_line(net, 0, 1, -9, "NAYY 4x50 SE"), "line.1: length must not be negative"),
        (lambda net: pp.create_load(net, 2, 500), "does not converge"),
        (lambda net: pp.create_asymmetric_load(net, 2, 0.01), "power flow fails"),
    ],
)
def test_refusals(spoil, cause):
    net = small_net()
    spoil(net)
    with pytest.raises(InputError, match=cause):
        read_pandapower(net)


def test_a_model_that_disagrees_with_pandapower_is_refused(monkeypatch):
    net = small_net()
    pp.create_shunt(net, 2, 0.01)
    monkeypatch.setattr(elements, "shunts", lambda solved: ())
    with pytest.raises(InputError, match="at bus 2 the voltage differs"):
        read_pandapower(net)
