"""The legs' defaults when the readings of buses' powers, from which they are worked out, may be wrong."""

from collections.abc import Container, Iterable, Sequence
from itertools import combinations

from rdm_pyomo.grid.addresses import POWER_QUANTITIES
from rdm_pyomo.grid.equations import Equations
from rdm_pyomo.grid.measurement import Address, Measurement
from rdm_pyomo.grid.network import Leg, element_name
from rdm_pyomo.problem.bus_powers import Pools
from rdm_pyomo.problem.defaults import LegRows, leg_rows
from rdm_pyomo.problem.ranges import Range
from rdm_pyomo.wording import listing


def tolerant_leg_rows(
    equations: Equations, given: Sequence[Measurement], spread: float, most: int
) -> LegRows:
    """Each holds the row that its leg would get without any `most` of the meters, or fewer.

    A leg's row depends on no other bus, so one variant can do without a phase's meter at every bus.
    """
    own = leg_rows(equations, given, spread)
    if not (most and own.likely):
        return own
    phases = sorted({row.address.phase for row in given if _reads_bus_power(row)})
    variants = [own] + [
        leg_rows(
            equations, [r for r in given if not (_reads_bus_power(r) and r.address.phase in out)], spread
        )
        for size in range(1, most + 1)
        for out in combinations(phases, size)
    ]
    stated = [{row.address: Range(row.lower, row.upper) for row in each.rows} for each in variants]
    unguessed, on_unguessed = _unguessed(equations.legs, given, own.likely)
    pooled = [rows | each.pools.ends for rows, each in zip(stated, variants, strict=True)]
    hull, narrower = (_hull([*each, each[0] | unguessed]) for each in (stated, pooled))
    ends = {address: each for address, each in narrower.items() if each != hull[address]}
    arbitrary = {address for each in variants for address in each.pools.arbitrary} & hull.keys()
    sentence = (
        "If a reading of a bus's power is wrong, each leg there is within the range that it would get "
        f"without it: from the bus's other readings, or else ±{100 * spread:g}% of its solved power."
    )
    rows = [Measurement(address, *each) for address, each in hull.items()]
    return LegRows(rows, [*own.sentences, sentence, *on_unguessed], {}, Pools(ends, arbitrary))


def _unguessed(
    legs: Sequence[Leg], given: Sequence[Measurement], read: Container[Address]
) -> tuple[dict[Address, Range], list[str]]:
    """A leg with no solved power may be there only to take its bus's reading, so zero is no guess of it."""
    idle = (leg for leg in legs if not (leg.kw or leg.kvar))
    addresses = [
        Address(element_name(leg), None, leg.phase, name) for leg in idle for name in POWER_QUANTITIES
    ]
    addresses = [address for address in addresses if address in read]
    reach = 2 * max(max(-row.lower, row.upper) for row in given if row.address.quantity in POWER_QUANTITIES)
    sentence = (
        f"The file gives no power for {listing(dict.fromkeys(each.element for each in addresses))}. If the "
        f"bus's reading is wrong, each leg is within ±{reach:.4g} kW and kvar: twice the largest power read."
    )
    return dict.fromkeys(addresses, Range(-reach, reach)), [sentence] * bool(addresses)


def _reads_bus_power(row: Measurement) -> bool:
    return row.address.element.startswith("bus.") and row.address.quantity in POWER_QUANTITIES


def _hull(variants: Iterable[dict[Address, Range]]) -> dict[Address, Range]:
    """A leg that some variant leaves to a row of the user's needs no default."""
    first, *others = variants
    return {
        address: Range.of(*own, *(end for other in others for end in other[address]))
        for address, own in first.items()
        if all(address in other for other in others)
    }
