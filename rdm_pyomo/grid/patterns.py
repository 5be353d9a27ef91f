"""Rows whose element was a pattern, such as `load.*`, and the rule by which they give way to readings.

The reader turns such a row into one row for each matching element, and marks each with its pattern. A marked
row applies only while its quantity has no row or reading of its own, so in a series it comes and goes.
"""

from collections import defaultdict
from collections.abc import Sequence

from rdm_pyomo.grid.addresses import POWER_QUANTITIES, TOTAL
from rdm_pyomo.grid.measurement import Address, Measurement
from rdm_pyomo.grid.network import Leg, Network, element_name


def applicable(network: Network, rows: Sequence[Measurement]) -> tuple[Measurement, ...]:
    """The rows in their order, less those of a pattern whose quantity has a row of its own among them.

    A default that the estimator supplied has no place in a file, and never displaces a pattern.
    """
    if not any(row.pattern for row in rows):
        return tuple(rows)
    read = {row.address for row in rows if row.place and not row.pattern}
    legs: dict[str, list[Leg]] = defaultdict(list)
    for leg in network.legs:
        legs[element_name(leg)].append(leg)

    def has_own_row(address: Address) -> bool:
        if address in read or address._replace(phase=TOTAL) in read:
            return True
        if address.quantity not in POWER_QUANTITIES:
            return False
        if address.element in legs:
            covered = [leg for leg in legs[address.element] if address.phase in (leg.phase, TOTAL)]
            return all(_is_read(leg, address.quantity, read) for leg in covered)
        return address.phase == TOTAL and all(address._replace(phase=phase) in read for phase in "abc")

    return tuple(row for row in rows if not (row.pattern and has_own_row(row.address)))


def _is_read(leg: Leg, quantity: str, read: set[Address]) -> bool:
    """A row on a bus's power counts as a reading of the legs at that bus."""
    return any(
        Address(element, None, phase, quantity) in read
        for element in (element_name(leg), f"bus.{leg.bus}")
        for phase in (leg.phase, TOTAL)
    )
