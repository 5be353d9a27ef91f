"""Bounds for the states of the switches that were not estimated, because time ran out or the attempt failed.

Only a proof may take a state out of the union, so these states count at a prior that suits them all. Each
voltage lies between zero and a ceiling, at any angle. Each element's own laws then bound its currents,
whatever it is connected to, and an open element carries none. The readings hold in every state too.
"""

import math
from dataclasses import replace

import numpy as np

from rdm_pyomo.arithmetic.interval import Interval
from rdm_pyomo.estimation.limits.verdicts import Verdicts
from rdm_pyomo.estimation.outcome import Outcome
from rdm_pyomo.estimation.task import Task
from rdm_pyomo.estimation.union import Case, Ends
from rdm_pyomo.grid.addresses import POWER_QUANTITIES
from rdm_pyomo.grid.measurement import Address
from rdm_pyomo.grid.network import EARTH, element_name
from rdm_pyomo.grid.phasing import assigned, phasing_of
from rdm_pyomo.grid.quantities import Part, Quantities
from rdm_pyomo.grid.switches import State, in_state
from rdm_pyomo.linear.currents import bounded_by_ohms_law
from rdm_pyomo.linear.enclosure import enclose
from rdm_pyomo.problem.box import Box, reconcile
from rdm_pyomo.problem.declared import declare
from rdm_pyomo.problem.rows import Rows
from rdm_pyomo.wording import Assumption


def case_at_the_prior(task: Task, all_closed: State, solved: Outcome, verdicts: Verdicts) -> Case:
    """One case that covers every state. `solved` and `verdicts` are of the states that were estimated."""
    scenario, selection = assigned(in_state(task.scenario, all_closed)), task.request.selection
    # The laws and the rows below are those of today's network, with the phases nearest to the records.
    phasing = phasing_of(task.scenario)
    only_voltages = solved.before or phasing.unknown or phasing.unordered
    feeder = task.networks.of(scenario)
    others = [*(row.address for row in scenario.measurements), *selection.on_request(feeder.equations)]
    quantities = feeder.quantities(others)
    declared = declare(scenario, quantities)
    lead = solved.problem
    ceiling = math.ceil(100 * lead.prior.magnitude.hi[lead.equations.voltage_states].max()) / 100
    box = _wide_box(quantities, Rows(quantities, declared.trusted), ceiling)

    addresses = [each for each in dict.fromkeys([*quantities.reported, *others]) if each in selection]
    ends = _ends_in(box, quantities, addresses)
    legs = {element_name(leg): leg for leg in scenario.network.legs}
    for row in () if only_voltages else declared.trusted:
        address = row.address
        if address not in ends or address.quantity == "angle":
            continue
        lower, upper = row.lower, row.upper
        if address.quantity in POWER_QUANTITIES and address.element in legs:
            if not row.place and (scenario.allocate or legs[address.element].holds):
                continue  # this default differs from state to state
            lower, upper = min(lower, 0), max(upper, 0)  # a load that is cut off draws nothing
        elif address.quantity in POWER_QUANTITIES and not address.terminal:
            continue  # a bus's row is not used where the bus is cut off
        ends[address] = max(ends[address][0], lower), min(ends[address][1], upper)
    kept = [address for address, (lower, upper) in ends.items() if -np.inf < lower <= upper < np.inf]
    if only_voltages:
        kept = [
            each for each in kept if each.element.startswith("bus.") and each.quantity not in POWER_QUANTITIES
        ]

    assumption = Assumption(
        f"In a state of the switches that was not estimated, no voltage to earth is above {ceiling:g} pu."
    )
    bounds = np.array([ends[address] for address in kept]).reshape(-1, 2)
    return Case(
        kept,
        Interval(bounds[:, 0], bounds[:, 1]),
        _undecided(verdicts, ceiling),
        frozenset(),
        (),
        [*declared.assumptions, assumption],
        [],
        False,
        solved.blame and replace(solved.blame, excuses=[[]]),
    )


def _wide_box(quantities: Quantities, rows: Rows, ceiling: float) -> Box:
    equations = quantities.equations
    parameters = np.r_[equations.parameter_states]
    inputs = np.isin(rows.entries.index, np.r_[equations.emf_states, parameters]) & (
        rows.entries.part < Part.P
    )
    box = reconcile(Box.whole(quantities).narrowed(rows.entries[inputs], rows.values[inputs]), quantities)
    sizes = box.magnitude.hi[: equations.size].copy()
    sizes[equations.voltage_states] = ceiling
    sizes = bounded_by_ohms_law(equations, box.re[parameters], sizes)
    box = box.narrowed_part(Part.MAGNITUDE, np.arange(equations.size), Interval.of(0, sizes))
    return enclose(reconcile(box, quantities), quantities)


def _ends_in(box: Box, quantities: Quantities, addresses: list[Address]) -> dict[Address, Ends]:
    """In each address's own unit, rounded outward. A ratio has no bound, since its divisor may be zero."""
    entries, scale = quantities.locate(addresses)
    found = box[entries] * scale
    lower, upper = np.floor(found.lo * 1e6 - 1) / 1e6, np.ceil(found.hi * 1e6 + 1) / 1e6
    lower[entries.part == Part.MAGNITUDE] = lower[entries.part == Part.MAGNITUDE].clip(0)
    lower[entries.part == Part.ANGLE], upper[entries.part == Part.ANGLE] = -180, 180
    upper[quantities.divisors(addresses)[0]] = np.inf
    return dict(zip(addresses, zip(lower.tolist(), upper.tolist(), strict=True), strict=True))


def _undecided(verdicts: Verdicts, ceiling: float) -> Verdicts:
    """Every item may be anywhere. A voltage between two nodes is at most twice the ceiling."""
    voltages = []
    for item in verdicts.voltages:
        service = verdicts.services[item.element, item.phase]
        highest = ceiling * (1 if service.other == EARTH else 2) / service.nominal
        voltages.append(item._replace(lower=0.0, upper=(math.floor(1e4 * highest) + 1) / 1e4))
    loadings = [item._replace(lower=0.0, upper=math.inf) for item in verdicts.loadings]
    return replace(verdicts, voltages=voltages, loadings=loadings)
