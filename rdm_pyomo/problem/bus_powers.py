"""The ranges of legs whose power is read at their bus, where a pseudo-measurement would overrule the reading.

The reading itself is a row on the legs' sum. These ranges only give each leg the finite one that every
method needs. Powers here are as drawn, in kW and kvar.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

from rdm_pyomo.grid.addresses import NODE_PAIRS, POWER_QUANTITIES, TOTAL
from rdm_pyomo.grid.measurement import Address, Measurement
from rdm_pyomo.grid.network import Leg, element_name
from rdm_pyomo.wording import listing

_OTHER = {"p": "q", "q": "p"}
# The most that an unread part is taken to be, over the part that is read: power factors of 0.98 and 0.7.
_MOST_RATIO = {"p": 5.0, "q": 1.0}
_CANCELLING = 2.0
_DELTA_RATIO = 2.0  # a leg between phases has √3 times the apparent power that one phase's wattmeter sees


class Range(NamedTuple):
    lower: float
    upper: float

    @property
    def largest(self) -> float:
        return max(-self.lower, self.upper)

    @property
    def mid(self) -> float:
        return (self.lower + self.upper) / 2

    def times(self, factor: float) -> "Range":
        return Range(*sorted((self.lower * factor, self.upper * factor)))


def _sum(ranges: Sequence[Range]) -> Range:
    return Range(math.fsum(each.lower for each in ranges), math.fsum(each.upper for each in ranges))


def _address(leg: Leg, quantity: str) -> Address:
    return Address(element_name(leg), None, leg.phase, quantity)


def _solved(leg: Leg, quantity: str) -> float:
    return leg.sign * (leg.kw if quantity == "p" else leg.kvar)


class BusPowers:
    """What the readings of buses' powers leave for the legs that have no row of their own."""

    def __init__(self, legs: Sequence[Leg], given: Sequence[Measurement], spread: float) -> None:
        self.rows: list[Measurement] = []
        #: for each leg's quantity that a bus's reading covers, a value that fits it, in the leg's own sign
        self.likely: dict[Address, float] = {}
        self._spread, self._read = spread, _narrowest(given)
        self._ranges: dict[Address, Range] = {}
        self._whole: dict[str, None] = {}
        self._half: dict[str, None] = {}
        at_bus: dict[str, list[Leg]] = defaultdict(list)
        metered = {address.element for address in self._read}
        for leg in legs:
            if f"bus.{leg.bus}" in metered:
                at_bus[f"bus.{leg.bus}"].append(leg)
        for bus, its_legs in at_bus.items():
            self._cover(bus, its_legs)

    @property
    def sentences(self) -> list[str]:
        sentences = []
        if self._whole:
            sentences.append(
                f"The power read at {listing(self._whole)} replaces the pseudo-measurements there. "
                "A leg that shares a reading may take none or all of it; where legs can cancel, each is at "
                "most twice the reading and their powers in the solved circuit."
            )
        if self._half:
            sentences.append(
                f"Only one of p and q is read at {listing(self._half)}: the other is within "
                f"±{100 * self._spread:g}% of the range from its solved value to its value at the solved "
                "power factor. With no such factor to go by, |q| is at most |p|, or |p| at most 5·|q|."
            )
        return sentences

    def _cover(self, bus: str, legs: list[Leg]) -> None:
        """The readings that cover the fewest legs come first."""
        deltas = [leg for leg in legs if leg.phase in NODE_PAIRS]
        shared = sorted({phase for leg in deltas for phase in leg.phase})  # by legs between phases
        by_wattmeters = {
            quantity: [self._read.get(Address(bus, None, phase, quantity)) for phase in shared]
            for quantity in POWER_QUANTITIES
        }
        coupled = [leg for leg in legs if leg in deltas or leg.phase in shared]
        for quantity in POWER_QUANTITIES:
            for phase in dict.fromkeys(leg.phase for leg in legs if leg.phase not in shared):
                reading = self._read.get(Address(bus, None, phase, quantity))
                self._share(bus, [leg for leg in legs if leg.phase == phase], quantity, reading)
        read = {quantity: list(filter(None, readings)) for quantity, readings in by_wattmeters.items()}
        is_complete = all(len(readings) == len(shared) for readings in read.values())
        # The wattmeters add up to the legs' total. But where legs can cancel, each may see more than that.
        if shared and is_complete and all(leg.sign > 0 for leg in coupled):
            for quantity, readings in read.items():
                self._share(bus, coupled, quantity, _sum(readings))
        elif any(read.values()):
            self._free(bus, coupled)
        for quantity in POWER_QUANTITIES:
            self._share(bus, legs, quantity, self._read.get(Address(bus, None, TOTAL, quantity)))
        for leg, quantity in [(leg, name) for leg in legs for name in POWER_QUANTITIES]:
            if _address(leg, _OTHER[quantity]) in self._ranges and not self._known(leg, quantity):
                self._follow(bus, leg, quantity)

    def _known(self, leg: Leg, quantity: str) -> Range | None:
        address = _address(leg, quantity)
        return self._read[address].times(leg.sign) if address in self._read else self._ranges.get(address)

    def _expected(self, leg: Leg, quantity: str) -> Range:
        """From the solved power to any reading of the whole element."""
        total = self._read.get(_address(leg, quantity)._replace(phase=TOTAL))
        values = [_solved(leg, quantity), *(total.times(leg.sign) if total else ())]
        return Range(min(values), max(values))

    def _share(self, bus: str, legs: list[Leg], quantity: str, reading: Range | None) -> None:
        """The legs' powers add up to the reading."""
        unread = [leg for leg in legs if not self._known(leg, quantity)]
        if not (reading and unread):
            return
        self._whole[bus] = None
        known = filter(None, (self._known(leg, quantity) for leg in legs))
        left = _sum([reading, *(each.times(-1) for each in known)])
        if len(unread) == 1:
            self._set(unread[0], quantity, left, left.mid)
            return
        expected = [self._expected(leg, quantity) for leg in unread]
        ways = [_ways(leg, quantity, usual) for leg, usual in zip(unread, expected, strict=True)]
        can_cancel = len(set().union(*ways)) > 1
        reach = can_cancel * _CANCELLING * (left.largest + sum(usual.largest for usual in expected))
        solved = [_solved(leg, quantity) for leg in unread]
        size, missing = sum(map(abs, solved)), left.mid - sum(solved)
        for leg, its_ways, power in zip(unread, ways, solved, strict=True):
            ends = [0.0, *left, *(way * reach for way in its_ways)]
            likely = power + missing * (abs(power) / size if size else 1 / len(unread))
            self._set(leg, quantity, Range(min(ends), max(ends)), likely)

    def _free(self, bus: str, legs: list[Leg]) -> None:
        """A wattmeter on one phase mixes the p and q of the legs between phases, so it frees both."""
        for leg in legs:
            sharing = [other for other in legs if set(other.phase) & set(leg.phase)]
            readings = [
                reading
                for phase in leg.phase
                for quantity in POWER_QUANTITIES
                if (reading := self._read.get(Address(bus, None, phase, quantity)))
            ]
            if not readings:
                continue
            self._whole[bus] = None
            reach = _DELTA_RATIO * math.sqrt(2) * max(reading.largest for reading in readings)
            reach += sum(abs(complex(other.kw, other.kvar)) for other in sharing)
            for quantity in POWER_QUANTITIES:
                if not self._known(leg, quantity):
                    self._set(leg, quantity, Range(-reach, reach), _solved(leg, quantity))

    def _follow(self, bus: str, leg: Leg, quantity: str) -> None:
        """The part that is not read may have moved with the part that is."""
        if _address(leg, quantity)._replace(phase=TOTAL) in self._read:
            return
        other, most = _address(leg, _OTHER[quantity]), _MOST_RATIO[quantity]
        own, beside, read = _solved(leg, quantity), _solved(leg, other.quantity), self._ranges[other]
        if abs(own) < most * abs(beside):
            values = [own, *read.times(own / beside)]
            likely = leg.sign * self.likely[other] * own / beside
        else:
            values, likely = [own, -most * read.largest, most * read.largest], own
        self._half[bus] = None
        self._set(leg, quantity, self._spread_about(values), likely)

    def _set(self, leg: Leg, quantity: str, drawn: Range, likely: float) -> None:
        """The row holds the pseudo-measurement too, so that it stands if the reading is found to be wrong."""
        address = _address(leg, quantity)
        self._ranges[address], self.likely[address] = drawn, leg.sign * likely
        ends = [*drawn, *self._spread_about([_solved(leg, quantity)])]
        self.rows.append(Measurement(address, *Range(min(ends), max(ends)).times(leg.sign)))

    def _spread_about(self, values: Sequence[float]) -> Range:
        ends = [value * factor for value in values for factor in (1 - self._spread, 1 + self._spread)]
        return Range(min(ends), max(ends))


def _narrowest(rows: Sequence[Measurement]) -> dict[Address, Range]:
    """One row for each power of a bus or a leg. It exists even if two rows contradict."""
    powers = [
        row for row in rows if row.address.quantity in POWER_QUANTITIES and row.address.terminal is None
    ]
    return {
        row.address: Range(row.lower, row.upper) for row in sorted(powers, key=lambda r: r.lower - r.upper)
    }


def _ways(leg: Leg, quantity: str, expected: Range) -> set[int]:
    """Whether the leg can draw (1) or produce (-1) this part of its power."""
    if leg.kind == "storage" or (quantity == "q" and leg.sign < 0):
        return {-1, 1}
    return {leg.sign} | {1 if end > 0 else -1 for end in expected if end}
