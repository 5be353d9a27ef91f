"""Single intervals in the user's units, and the powers of legs, from which the defaults are worked out.

These use plain floating point, since a default is an assumption and not a proof. `Rows` rounds them outward.
"""

import math
from collections.abc import Iterable
from typing import NamedTuple

from rdm_pyomo.grid.addresses import POWER_QUANTITIES
from rdm_pyomo.grid.measurement import Address, Measurement
from rdm_pyomo.grid.network import Leg, element_name


class Range(NamedTuple):
    lower: float
    upper: float

    @staticmethod
    def of(*values: float) -> "Range":
        """The least range that holds all the values."""
        return Range(min(values), max(values))

    @staticmethod
    def around(centre: float, radius: float) -> "Range":
        return Range(centre - radius, centre + radius)

    @staticmethod
    def sum(ranges: Iterable["Range"]) -> "Range":
        terms = list(ranges)
        return Range(math.fsum(term.lower for term in terms), math.fsum(term.upper for term in terms))

    @property
    def largest(self) -> float:
        """The largest absolute value in the range."""
        return max(-self.lower, self.upper)

    @property
    def mid(self) -> float:
        return (self.lower + self.upper) / 2

    @property
    def width(self) -> float:
        return self.upper - self.lower

    def times(self, factor: float) -> "Range":
        return Range.of(self.lower * factor, self.upper * factor)

    def less(self, others: Iterable["Range"]) -> "Range":
        """This range minus the sum of the others."""
        return Range.sum([self, *(other.times(-1) for other in others)])

    def widened(self, spread: float) -> "Range":
        """With each end moved outward by this share of itself."""
        return Range.of(*(end + side * abs(end) * spread for end in self for side in (-1, 1)))

    def padded(self, margin: float) -> "Range":
        """With each end moved outward by this amount."""
        return Range(self.lower - margin, self.upper + margin)

    def within(self, other: "Range") -> "Range":
        """With each end moved to the nearest value of the other range."""
        return Range(*(min(max(end, other.lower), other.upper) for end in self))


def power_ranges(rows: Iterable[Measurement]) -> dict[Address, Range]:
    """The narrowest row of each p and q. Unlike an intersection, it exists even if two rows contradict."""
    powers = [row for row in rows if row.address.quantity in POWER_QUANTITIES]
    powers.sort(key=lambda row: row.lower - row.upper)
    return {row.address: Range(row.lower, row.upper) for row in powers}


def leg_address(leg: Leg, quantity: str) -> Address:
    return Address(element_name(leg), None, leg.phase, quantity)


def file_power(leg: Leg, quantity: str) -> float:
    """The leg's p or q in the solved circuit: drawn by a load, and produced by a generator."""
    return leg.kw if quantity == "p" else leg.kvar


def file_kva(legs: Iterable[Leg]) -> float:
    """The sum of the legs' apparent powers in the solved circuit."""
    return sum(math.hypot(leg.kw, leg.kvar) for leg in legs)
