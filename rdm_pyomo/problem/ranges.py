"""Single intervals in the user's units, for working out defaults. `Rows` rounds their ends outward."""

import math
from collections.abc import Iterable
from typing import NamedTuple


class Range(NamedTuple):
    lower: float
    upper: float

    @staticmethod
    def of(*values: float) -> "Range":
        return Range(min(values), max(values))

    @staticmethod
    def sum(ranges: Iterable["Range"]) -> "Range":
        lowers, uppers = zip(*ranges, strict=True)
        return Range(math.fsum(lowers), math.fsum(uppers))

    @property
    def largest(self) -> float:
        return max(-self.lower, self.upper)

    @property
    def mid(self) -> float:
        return (self.lower + self.upper) / 2

    def times(self, factor: float) -> "Range":
        return Range.of(self.lower * factor, self.upper * factor)

    def less(self, others: Iterable["Range"]) -> "Range":
        return Range.sum([self, *(other.times(-1) for other in others)])

    def widened(self, spread: float) -> "Range":
        """Each end moved outward by a share of itself."""
        return Range.of(*(end + side * abs(end) * spread for end in self for side in (-1, 1)))

    def within(self, other: "Range") -> "Range":
        """Each end moved to the nearest value of the other."""
        return Range(*(min(max(end, other.lower), other.upper) for end in self))
