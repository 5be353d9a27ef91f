"""One factor for all the lines of a cable type.

One line's impedance can seldom be told from its neighbours', but a whole type's may be. That its lines are
all off by the same factor is an assumption: it suits a wrong data sheet, and not wrong lengths.
"""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace

from rdm_pyomo.analysis.calibration.parameters import Ends, constants, with_ranges
from rdm_pyomo.grid.cable_types import cable_type
from rdm_pyomo.grid.measurement import LINE_FACTORS, Address, Measurement
from rdm_pyomo.grid.network import element_name
from rdm_pyomo.grid.scenario import Scenario
from rdm_pyomo.reduction.scenario import reduce_scenario
from rdm_pyomo.wording import Assumption

_SHARED = (
    "All the lines of the cable type {} are off from the file by the same factors, as --cable-types asks."
)


def _shared_factors(scenario: Scenario) -> dict[Address, list[Address]]:
    """Each factor of a cable type, with the lines' own. Lines share one only if all have the same range."""
    ranges = constants(scenario)
    members: dict[Address, list[Address]] = defaultdict(list)
    for line in scenario.network.lines:
        for factor in LINE_FACTORS:
            shared = Address(cable_type(line), None, "", factor)
            members[shared].append(Address(element_name(line), None, "", factor))
    return {
        shared: own
        for shared, own in members.items()
        if own[0] in ranges and all(ranges.get(each) == ranges[own[0]] for each in own)
    }


def by_cable_type(scenario: Scenario) -> Scenario:
    """The reduced scenario, with one row for each factor of a cable type in the place of its lines' rows."""
    ranges, shared = constants(scenario), _shared_factors(scenario)
    reduced, _ = reduce_scenario(replace(with_ranges(scenario, ranges), lines=0.0))
    types = {element_name(line): cable_type(line) for line in reduced.network.lines}
    shared = {address: own for address, own in shared.items() if address.element in types.values()}
    rows = [
        row
        for row in reduced.measurements
        if row.address._replace(element=types.get(row.address.element, "")) not in shared
    ]
    rows += [Measurement(address, *ranges[own[0]]) for address, own in shared.items()]
    stated = Assumption.about((address.element.partition(".")[2] for address in shared), _SHARED)
    return replace(reduced, measurements=tuple(rows), assumptions=(*scenario.assumptions, *stated))


def learnt_rows(scenario: Scenario, learnt: Mapping[Address, Ends]) -> list[Measurement]:
    """A row for each constant of the scenario. A cable type's factor goes to each of its lines."""
    ranges = {address: learnt.get(address, ends) for address, ends in constants(scenario).items()}
    for address, own in _shared_factors(scenario).items():
        if address in learnt:
            ranges |= dict.fromkeys(own, learnt[address])
    return [Measurement(address, *ends) for address, ends in ranges.items()]
