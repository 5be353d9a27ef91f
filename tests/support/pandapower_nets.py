"""pandapower nets, and their solutions in our addresses and units."""

import copy
import functools

import numpy as np
import pandapower as pp
import pandapower.networks as networks

from rdm_pyomo.formats.pandapower import read_pandapower

PUBLISHED = {
    "case33bw": networks.case33bw,
    "cigre_mv": lambda: networks.create_cigre_network_mv(with_der="all"),
    "cigre_lv": networks.create_cigre_network_lv,
    "oberrhein": networks.mv_oberrhein,
    "european_lv": networks.ieee_european_lv_asymmetric,
}
BRANCHES = {
    "line": ("line", ("from", "to")),
    "trafo": ("transformer", ("hv", "lv")),
    "trafo3w": ("trafo3w", ("hv", "mv", "lv")),
    "impedance": ("impedance", ("from", "to")),
}


@functools.cache
def published(name):
    """The net with its results, our scenario of it, and pandapower's solution."""
    net = PUBLISHED[name]()
    scenario = read_pandapower(net)
    if len(net.asymmetric_load):
        net.sn_mva = 0.1  # runpp_3ph stops at a fixed mismatch in per unit, so a small base takes it further
    return net, scenario, pandapower_solution(net)


def pandapower_solution(net):
    """(element, terminal, phase, quantity) -> value in our units, from pandapower's result tables."""
    three_phase = len(net.asymmetric_load) > 0
    if three_phase:
        pp.runpp_3ph(net, numba=False, tolerance_mva=1e-10)
    else:
        pp.runpp(net, numba=False, tolerance_mva=1e-9)  # rounding alone leaves 3e-10 on a 380 kV net
    suffix, kilo = ("_3ph", 1e3) if three_phase else ("", 1e3 / 3)
    values = {}
    for phase, offset in zip("abc", (0, -120, 120), strict=True):
        infix, turn = (f"_{phase}", 0) if three_phase else ("", offset)
        buses = net["res_bus" + suffix]
        voltages = buses[f"vm{infix}_pu"] * np.exp(1j * np.radians(buses[f"va{infix}_degree"] + turn))
        for bus, voltage in voltages[abs(voltages) > 0].items():
            for quantity, value in (("v", abs(voltage)), ("e", voltage.real), ("f", voltage.imag)):
                values[f"bus.{bus}", None, phase, quantity] = value
        for table, (kind, sides) in BRANCHES.items():
            for terminal, side in enumerate(sides if len(net[table]) else (), 1):
                for quantity, unit, scale in (("p", "mw", kilo), ("q", "mvar", kilo), ("i", "ka", 1e3)):
                    column = net[f"res_{table}{suffix}"][f"{quantity}{infix}_{side}_{unit}"]
                    for index, value in column.fillna(0).items():
                        values[f"{kind}.{index}", terminal, phase, quantity] = value * scale
    return values


@functools.cache
def _template():
    net = pp.create_empty_network(sn_mva=2)
    pp.create_buses(net, 3, [20, 20, 0.4])
    pp.create_ext_grid(net, 0, vm_pu=1.02, va_degree=10)
    pp.create_line(net, 0, 1, 4, "NA2XS2Y 1x95 RM/25 12/20 kV")
    pp.create_transformer(net, 1, 2, "0.4 MVA 20/0.4 kV")
    pp.create_load(net, 2, 0.15, 0.06)
    return net


def small_net():
    """Source at bus 0, a cable to bus 1, a transformer to the load at bus 2."""
    return copy.deepcopy(_template())


def asymmetric_net(vector_group, shift):
    net = small_net()
    net.ext_grid[["s_sc_max_mva", "rx_max", "x0x_max", "r0x0_max"]] = 50.0, 0.2, 1.5, 0.3
    net.line[["r0_ohm_per_km", "x0_ohm_per_km", "c0_nf_per_km"]] = 0.9, 0.5, 120.0
    net.trafo[["vk0_percent", "vkr0_percent", "mag0_percent", "mag0_rx", "si0_hv_partial"]] = (
        5,
        1,
        300,
        0.1,
        0.8,
    )
    net.trafo[["vector_group", "shift_degree", "tap_pos", "vn_lv_kv"]] = vector_group, float(shift), 1.0, 0.41
    pp.create_asymmetric_load(net, 2, 0.04, 0.01, 0.0, 0.01, 0.0, 0.005, scaling=0.9)
    pp.create_asymmetric_load(net, 1, 0.2, 0.0, 0.1, 0.05, type="delta")
    pp.create_asymmetric_load(net, 1, 0.0, 0.1)
    pp.create_asymmetric_sgen(net, 2, 0.0, 0.0, 0.02)
    pp.create_shunt(net, 2, -0.02)
    return net
