"""The rows that stand in where the user gave none, each with a sentence that says so."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from rdm_pyomo.grid.addresses import TOTAL
from rdm_pyomo.grid.equations import Equations
from rdm_pyomo.grid.gaps import FREE_SOURCE, reads_voltage
from rdm_pyomo.grid.measurement import Address, Measurement
from rdm_pyomo.grid.network import Leg, element_name, phase_name
from rdm_pyomo.problem.bus_powers import BusPowers, Pools
from rdm_pyomo.problem.ranges import Range
from rdm_pyomo.wording import listing

Defaults = tuple[list[Measurement], list[str]]


def _about(address: Address, values: Sequence[float], spread: float) -> Measurement:
    return Measurement(address, *Range.of(*values).widened(spread))


class LegRows(NamedTuple):
    rows: list[Measurement]
    sentences: list[str]
    likely: dict[Address, float]  # where the middle of a row need not fit the reading of its bus
    pools: Pools


def leg_rows(equations: Equations, given: Sequence[Measurement], spread: float) -> LegRows:
    """A row for each p or q of a leg that has none. These are the rows that `spread` widens."""
    at_buses = BusPowers(equations.legs, given, spread)
    rows, sentences = _pseudo_measurements(equations, given, spread, at_buses.likely)
    return LegRows(at_buses.rows + rows, at_buses.sentences + sentences, at_buses.likely, at_buses.pools)


def _pseudo_measurements(
    equations: Equations, given: Sequence[Measurement], spread: float, covered: Mapping[Address, float]
) -> Defaults:
    """A row about the solved power for each p or q of a leg that has none, and is not otherwise `covered`."""
    known = {row.address: row for row in given}
    legs_of: dict[str, list[Leg]] = defaultdict(list)
    for leg in equations.legs:
        legs_of[element_name(leg)].append(leg)
    rows = []
    plain: dict[str, bool] = {}
    shared: dict[str, bool] = {}
    for element, legs in legs_of.items():
        for quantity, powers in (("p", [leg.kw for leg in legs]), ("q", [leg.kvar for leg in legs])):
            total = known.get(Address(element, None, TOTAL, quantity))
            if total and len(legs) == 1:
                continue
            addresses = [Address(element, None, leg.phase, quantity) for leg in legs]
            unread = {
                address: power
                for address, power in zip(addresses, powers, strict=True)
                if address not in known and address not in covered
            }
            for address, power in unread.items():
                values = [power]
                if total:
                    others = [known[each] for each in addresses if each in known]
                    at_bus = sum(covered.get(each, 0.0) for each in addresses)
                    left = (
                        total.lower - at_bus - sum(row.upper for row in others),
                        total.upper - at_bus - sum(row.lower for row in others),
                    )
                    alike = all(other * power > 0 for other in unread.values())
                    share = power / sum(unread.values()) if alike else 1 / len(unread)
                    values += [share * end for end in left]
                (shared if total else plain)[element] = True
                rows.append(_about(address, values, spread))
    percent, sentences = f"±{100 * spread:g}%", []
    if plain:
        sentences.append(
            f"Where no row gives it, the power of each leg of {listing(plain)} is within {percent} of "
            "its power in the solved circuit."
        )
    if shared:
        sentences.append(
            f"Only a total is given for {listing(shared)}: each leg is within {percent} of the range from "
            "its power in the solved circuit to its share of what other rows leave of that total."
        )
    return rows, sentences


def source_rows(equations: Equations, given: Sequence[Measurement]) -> Defaults:
    """A row for each magnitude or angle of an EMF that has none."""
    known = {row.address for row in given}
    metered = any(map(reads_voltage, known))
    rows = []
    phases: dict[tuple[str, str], list[str]] = defaultdict(list)
    for source, k in equations.emfs:
        element, phase = element_name(source), phase_name(source.nodes[k])
        for quantity, value, spread in (
            ("v", source.pu, FREE_SOURCE * metered),
            ("angle", source.angles[k], 0),
        ):
            address = Address(element, None, phase, quantity)
            if address not in known:
                rows.append(_about(address, [value], spread))
                if quantity == "angle":
                    claim = "keeps the file's angles"
                elif metered:
                    claim = (
                        f"is free within ±{100 * spread:g}% of {value:g} pu, for the voltage meters to settle"
                    )
                else:
                    claim = f"is exactly {value:g} pu, as in the file, since no bus voltage is measured"
                phases[element, claim].append(phase)
    return rows, [f"The EMF of {name} ({', '.join(of)}) {claim}." for (name, claim), of in phases.items()]
