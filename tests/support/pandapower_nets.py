"""Small pandapower nets."""

import copy
import functools

import pandapower as pp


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
