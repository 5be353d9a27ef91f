"""One scenario that covers every state of several unknown switches, so that they need not be tried one by
one.

The switch is modelled as closed, and the current that it draws from its supply is multiplied by an unknown θ
between 0 and 1. At θ = 1 it is closed. At θ = 0 the supply sees it as open, while the section beyond it is
computed as if it were still fed. So a quantity in that section either lies in its bound or is zero.

This works for a capacitor, and for a switch that is the only way into a section with no source. That section
must be able to carry its loads within the prior, so it may have no row that could contradict this.
"""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from rdm_pyomo.grid.addresses import TOTAL, bus_nodes
from rdm_pyomo.grid.measurement import CLOSED, IN_SERVICE, PARAMETERS, Address, Measurement
from rdm_pyomo.grid.network import Admittance, Line, Network, Shunt, element_name
from rdm_pyomo.grid.scenario import Prior, Scenario
from rdm_pyomo.grid.segments import Segments
from rdm_pyomo.grid.switches import State, Switch, in_state, is_open, switched, switches
from rdm_pyomo.grid.topology import Node, Topology
from rdm_pyomo.wording import Assumption

ASSUMPTION = Assumption(
    "A section that an unknown switch may have cut off would be within the prior too, if it were energised "
    "at the voltage before that switch."
)


class Relaxation(NamedTuple):
    scenario: Scenario
    parameters: dict[str, Address]  # the θ of each switch
    powers: dict[str, float]  # roughly how many kVA each one switches
    maybe_dead: set[str]  # the elements beyond them


class UnsuitableError(Exception):
    """The switch has to be tried in each of its states."""

    def __init__(self, switch: str) -> None:
        self.switch = switch


def relax(scenario: Scenario, segments: Segments, decided: State, undecided: Sequence[str]) -> Relaxation:
    """The scenario that covers both states of each undecided switch. Raises UnsuitableError if it cannot."""
    state = {**decided, **dict.fromkeys(undecided, True)}
    closed = [name for name in state if state[name]]
    reached, elements = segments.reached(closed), switches(scenario.network)
    demanding = _demanding_elements(scenario)
    sections, parameters = {}, {}
    for name in undecided:
        section = sections[name] = reached - segments.reached(other for other in closed if other != name)
        fed = [number for number, segment in enumerate(segments.ends[name], 1) if segment not in section]
        if len(fed) != 1 or (
            section and (scenario.prior != Prior() or segments.elements(section) & demanding)
        ):
            raise UnsuitableError(name)
        if section and isinstance(elements[name], Admittance):
            raise UnsuitableError(name)  # its primitive does not tell one terminal's currents from another's
        parameters[name] = Address(name, fed[0], "", IN_SERVICE)
    whole = in_state(scenario, state)
    energised = _energised(whole.network)
    for name, section in sections.items():
        opened = switched(scenario.network, {**state, name: False})
        supply_side = switches(opened)[name].terminals[(parameters[name].terminal or 1) - 1]
        if draws_unloaded(elements[name]) and not is_open(supply_side):
            raise UnsuitableError(name)
        if any(segments.of[node.bus] not in section for node in energised - _energised(opened)):
            raise UnsuitableError(name)  # as when it alone holds a neutral
    rows = (Measurement(parameter, 0.0, 1.0) for parameter in parameters.values())
    powers = {name: _power(elements[name], scenario.network, segments, sections[name]) for name in undecided}
    beyond = segments.elements(set().union(*sections.values()))
    return Relaxation(replace(whole, measurements=(*whole.measurements, *rows)), parameters, powers, beyond)


def _demanding_elements(scenario: Scenario) -> set[str]:
    """The elements whose rows could be false for a section that is only imagined to be energised.

    These are generators that hold a voltage, and anything with a row other than a load's one range of power.
    """
    legs = {element_name(leg) for leg in scenario.network.legs}
    rows = Counter(row.address for row in scenario.measurements if row.address.quantity != CLOSED)
    totals = {address.element for address in rows if address.phase == TOTAL}
    return {element_name(leg) for leg in scenario.network.legs if leg.holds} | {
        address.element
        for address, times in rows.items()
        if times > 1
        or (address.element in totals and address.phase != TOTAL)
        or not (address.element in legs or address.quantity in PARAMETERS)
    }


def _power(element: Switch, network: Network, segments: Segments, section: set[int]) -> float:
    if isinstance(element, Shunt):
        return math.hypot(element.kw, element.kvar)
    return sum(math.hypot(leg.kw, leg.kvar) for leg in network.legs if segments.of[leg.bus] in section)


def draws_unloaded(element: Switch) -> bool:
    """Whether it may draw a current with its far end open, as a cable's charging is."""
    return not isinstance(element, Line) or any(map(any, (*element.code.c, *(element.code.g or ()))))


def _energised(network: Network) -> set[Node]:
    topology = Topology(network)
    nodes = (Node(bus, number) for bus, numbers in bus_nodes(network).items() for number in numbers)
    return set(filter(topology.energised, nodes))
