"""The rows that stand in where the user gave none, each with an assumption that says so.

Every method needs a finite range for each leg's p and q, and for each source's EMF. A leg takes its range
from the first of these that applies:

1. a reading of its bus's power (`bus_powers`);
2. its own meter, if that reads a total, or p without q (`customer_powers`);
3. with `--allocate`, the nearest power meter upstream (`allocation`);
4. its power in the solved circuit, give or take `--pseudo`.

`doubted_powers` widens the ranges when some meters may be wrong.
"""

from collections import defaultdict
from collections.abc import Container, Sequence
from itertools import product
from typing import NamedTuple

from rdm_pyomo.grid.addresses import POWER_QUANTITIES, TOTAL
from rdm_pyomo.grid.equations import Equations
from rdm_pyomo.grid.gaps import FREE_SOURCE, reads_voltage
from rdm_pyomo.grid.measurement import Address, Measurement
from rdm_pyomo.grid.network import Leg, element_name, phase_name
from rdm_pyomo.grid.quantities import Quantities
from rdm_pyomo.grid.scenario import Scenario
from rdm_pyomo.problem.allocation import Allocation
from rdm_pyomo.problem.bus_powers import BusPowers, Pools
from rdm_pyomo.problem.customer_powers import CustomerPowers, ReactiveRule
from rdm_pyomo.problem.ranges import Range, file_power, leg_address, power_ranges
from rdm_pyomo.wording import Assumption

#: Default rows, and the assumptions that state them.
Defaults = tuple[list[Measurement], list[str]]


class LegRows(NamedTuple):
    """The default rows of the legs."""

    rows: list[Measurement]
    sentences: list[str]
    likely: dict[Address, float]  # a power that fits the readings, where a row's middle may not
    pools: Pools
    allocated: frozenset[Address] = frozenset()  # the powers that follow a meter upstream
    guessed: frozenset[Address] = frozenset()  # the powers that are those of the solved circuit
    can_be_carried: bool = True  # False if the allocated loads have no power flow


def default_addresses(measured: Sequence[Address]) -> list[Address]:
    """The addresses besides the legs' own that may get a default: the total q where a total p is read."""
    totals = (address for address in measured if address[1:] == (None, TOTAL, "p"))
    return [each._replace(quantity="q") for each in totals if not each.element.startswith("bus.")]


def leg_defaults(
    quantities: Quantities,
    given: Sequence[Measurement],
    scenario: Scenario,
    allocation: Allocation | None = None,
) -> LegRows:
    """A row for each p or q of an energised leg that has none among the `given` rows.

    Only the settings of the `scenario` are used, and not its rows. An `allocation` that was prepared for
    these meters, or for more, saves preparing it again.
    """
    legs, spread = quantities.equations.legs, scenario.pseudo
    known, rule = power_ranges(given), ReactiveRule(scenario)
    at_buses = BusPowers(legs, known, spread, rule)
    known |= at_buses.ranges
    customers = CustomerPowers(legs, known, rule)
    known |= customers.ranges
    ranges, likely = at_buses.ranges | customers.ranges, at_buses.likely | customers.likely
    sentences = at_buses.assumptions + customers.assumptions
    known |= _totals_of_single_legs(quantities.equations, known)

    allocated: dict[Address, Range] = {}
    can_be_carried = True
    if scenario.allocate:
        allocation = allocation or Allocation(quantities, given)
        allocated, can_be_carried = allocation.allocate(known | at_buses.pools.ends, likely, spread)
    guesses, on_guesses = _pseudo_measurements(legs, known.keys() | allocated.keys(), scenario)
    percent = f"±{100 * spread:g}%"
    sentences += Assumption.about(
        (address.element for address in allocated),
        f"Where no row gives it, the power of each leg of {{}} is within {percent} of its share of what the "
        "nearest power meter upstream reads, plus its share of the uncertainty of that reading and of the "
        "other powers behind that meter. The shares are in proportion to the powers in the solved circuit.",
    )
    sentences += on_guesses
    ranges |= allocated | guesses
    rows = [Measurement(address, *ends) for address, ends in ranges.items() if address in quantities]
    return LegRows(
        rows, sentences, likely, at_buses.pools, frozenset(allocated), frozenset(guesses), can_be_carried
    )


def _pseudo_measurements(
    legs: Sequence[Leg], covered: Container[Address], scenario: Scenario
) -> tuple[dict[Address, Range], list[str]]:
    """A range around the solved power for each p and q that is not `covered`, and the assumptions.

    In a series, a leg with a meter of its own can come here. That happens when its reading is missing at this
    time, and its bus's meter may be faulty. Its range then also covers its readings at other times.
    """
    at_other_times = power_ranges(scenario.extremes)
    ranges = {}
    plain: list[str] = []
    metered: list[str] = []
    for leg, quantity in product(legs, POWER_QUANTITIES):
        if (address := leg_address(leg, quantity)) not in covered:
            own, total = (at_other_times.get(each) for each in (address, address._replace(phase=TOTAL)))
            read = own or (Range.of(0.0, *total) if total else ())
            ranges[address] = Range.of(file_power(leg, quantity), *read).widened(scenario.pseudo)
            (metered if read else plain).append(address.element)
    claim = f"Where no row gives it, the power of each leg of {{}} is within ±{100 * scenario.pseudo:g}% of"
    return ranges, [
        *Assumption.about(plain, f"{claim} its power in the solved circuit."),
        *Assumption.about(metered, f"{claim} the range of its solved power and its readings at other times."),
    ]


def _totals_of_single_legs(equations: Equations, known: dict[Address, Range]) -> dict[Address, Range]:
    """The total of an element with one leg is that leg's own power. Other totals have been split already."""
    addresses = (leg_address(leg, quantity) for leg in equations.legs for quantity in POWER_QUANTITIES)
    return {
        address: total
        for address in addresses
        if address not in known and (total := known.get(address._replace(phase=TOTAL)))
    }


def source_rows(equations: Equations, given: Sequence[Measurement]) -> Defaults:
    """A default row for each magnitude or angle of an EMF that has none, and the assumptions.

    A magnitude is fixed at the file's value unless some voltage is read, and then it gets a range. A voltage
    meter that may be faulty counts too, since it may also be right.
    """
    known = {row.address for row in given}
    spread = FREE_SOURCE if any(map(reads_voltage, known)) else 0.0
    rows = []
    phases: dict[tuple[str, str], list[str]] = defaultdict(list)
    for source, k in equations.emfs:
        element, phase = element_name(source), phase_name(source.nodes[k])
        if (address := Address(element, None, phase, "v")) not in known:
            rows.append(Measurement(address, *Range.of(source.pu).widened(spread)))
            if spread:
                claim = f"is free within ±{spread:.0%} of {source.pu:g} pu, for the voltage meters to settle"
            else:
                claim = f"is exactly {source.pu:g} pu, as in the file, since no bus voltage is measured"
            phases[element, claim].append(phase)
        if (address := Address(element, None, phase, "angle")) not in known:
            rows.append(Measurement(address, source.angles[k], source.angles[k]))
            phases[element, "keeps the file's angles"].append(phase)
    return rows, [
        Assumption(f"The EMF of {{}} {claim}.", [f"{element} ({', '.join(its_phases)})"])
        for (element, claim), its_phases in phases.items()
    ]
