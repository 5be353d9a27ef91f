"""How far our power flow of an OpenDSS script lies from OpenDSS's own."""

import numpy as np
from support.random_feeders import opendss_truth

from rdm_pyomo.formats.opendss import read_opendss
from rdm_pyomo.grid.cutoff import equations_of
from rdm_pyomo.grid.equations import BASE_KVA
from rdm_pyomo.grid.measurement import Address
from rdm_pyomo.grid.network import element_name, phase_name
from rdm_pyomo.grid.powerflow import power_flow
from rdm_pyomo.grid.topology import Node


def gaps(equations, state, truth):
    """The differences, in per unit, of every node voltage and every terminal current that OpenDSS has."""
    nodes = {end: k for end, k in equations.points.items() if isinstance(end, Node)}
    ours = {(f"bus.{bus}", phase_name(node)): state[k] for (bus, node), k in nodes.items()}
    adrift = {
        (f"bus.{end.bus}", phase_name(end.number))
        for end in equations.topology.adrift
        if isinstance(end, Node)
    }
    buses = {
        (element_name(branch), number): terminal.bus
        for branch in equations.network.branches
        for number, terminal in enumerate(branch.terminals, 1)
    }
    currents, found = equations.currents.value @ state, {}
    for address, value in truth.items():
        element, terminal, phase, quantity = address
        if quantity == "e" and (element, phase) not in adrift:
            theirs = complex(value, truth[Address(element, None, phase, "f")])
            found[address] = abs(ours.get((element, phase), 0) - theirs)
        elif quantity == "i_re" and (element, terminal) in buses:
            theirs = complex(value, truth[Address(element, terminal, phase, "i_im")])
            amps = 1e3 * BASE_KVA / equations.base_volts[buses[element, terminal]]
            rows = equations.conductors[element, terminal, phase]
            found[address] = abs(np.sum(currents[rows]) - theirs / amps)
    return found


def assert_agrees_with_opendss(path, tolerance=1e-7):
    network = read_opendss(path).network
    equations = equations_of(network)
    found = gaps(equations, power_flow(equations), opendss_truth(path, bases=network.buses))
    worst = max(found, key=found.get)
    assert found[worst] < tolerance, f"{worst} is off by {found[worst]:.1e} pu"
    return network
