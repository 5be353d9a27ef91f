"""The ranges of legs whose power is read at their bus, where a pseudo-measurement would overrule the reading.

The reading itself is a row on the legs' sum. These ranges only give each leg the finite one that every
method needs. Powers here are as drawn, in kW and kvar.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from rdm_pyomo.grid.addresses import NODE_PAIRS, POWER_QUANTITIES, TOTAL
from rdm_pyomo.grid.measurement import Address, Measurement
from rdm_pyomo.grid.network import Leg, element_name
from rdm_pyomo.problem.ranges import Range
from rdm_pyomo.wording import listing

_OTHER = {"p": "q", "q": "p"}
# The most that an unread part is taken to be, over the part that is read: power factors of 0.98 and 0.7.
_MOST_RATIO = {"p": 5.0, "q": 1.0}
_CANCELLING = 2.0  # times the reading and the solved powers, for a load and a generator that hide each other
_DELTA_RATIO = 2.0  # a leg between phases has √3 times the apparent power that one phase's wattmeter sees
_CLAIMS = {
    "read": "The power read at {} replaces the pseudo-measurements there.",
    "shared": "At {}, a leg may take none or all of the reading that it shares. Where legs can cancel, each "
    "is at most twice the reading and their powers in the solved circuit.",
    "total": "Only a total is read at {}: each phase takes from none to all of its difference from the "
    "solved circuit, give or take any uneven generation, or is within {spread} of its solved power or share.",
    "mixed": "At {}, a phase's reading mixes the p and q of legs between phases, so each is at most 2.8 "
    "times the largest reading, plus the solved powers on its phases.",
    "half": "Only one of p and q is read at {}: the other is within {spread} of the range from its solved "
    "value to its value at the solved power factor. With no such factor to go by, |q| is at most |p|, or "
    "|p| at most 5·|q|.",
}


class Pools(NamedTuple):
    """Narrower ends for some of the legs' rows, which change no bound but those of the `arbitrary` powers.

    The network sees only the sum of legs that lie side by side, so any one split of it stands for them all.
    A method that took their wide ranges one by one would add up remainders that in truth cancel.
    """

    ends: dict[Address, Range]  # in each leg's own sign
    arbitrary: set[Address]


class BusPowers:
    """What the readings of buses' powers leave for the legs that have no row of their own."""

    def __init__(self, legs: Sequence[Leg], given: Sequence[Measurement], spread: float) -> None:
        self.rows: list[Measurement] = []
        self.pools = Pools({}, set())
        #: for each leg's quantity that a bus's reading covers, a value that fits it, in the leg's own sign
        self.likely: dict[Address, float] = {}
        self._spread, self._read = spread, _narrowest(given)
        self._ranges: dict[Address, Range] = {}  # of legs side by side, as near the solved split as fits
        self._buses: dict[str, dict[str, None]] = {claim: {} for claim in _CLAIMS}
        at_bus: dict[str, list[Leg]] = defaultdict(list)
        metered = {address.element for address in self._read}
        for leg in legs:
            if _bus(leg) in metered:
                at_bus[_bus(leg)].append(leg)
        for bus, its_legs in at_bus.items():
            self._cover(bus, its_legs)

    @property
    def sentences(self) -> list[str]:
        return [
            _CLAIMS[claim].format(listing(buses), spread=f"±{100 * self._spread:g}%")
            for claim, buses in self._buses.items()
            if buses
        ]

    def _cover(self, bus: str, legs: list[Leg]) -> None:
        """The readings that cover the fewest legs come first."""

        def read(phase: str, quantity: str) -> Range | None:
            return self._read.get(Address(bus, None, phase, quantity))

        shared = sorted({phase for leg in legs if leg.phase in NODE_PAIRS for phase in leg.phase})
        for quantity in POWER_QUANTITIES:
            for phase in dict.fromkeys(leg.phase for leg in legs if leg.phase not in shared):
                self._share([leg for leg in legs if leg.phase == phase], quantity, read(phase, quantity))
        coupled = [leg for leg in legs if leg.phase in NODE_PAIRS or leg.phase in shared]
        wattmeters = {
            quantity: [reading for phase in shared if (reading := read(phase, quantity))]
            for quantity in POWER_QUANTITIES
        }
        is_complete = all(len(readings) == len(shared) for readings in wattmeters.values())
        # The wattmeters add up to the legs' total. But where legs can cancel, each may see more than that.
        if shared and is_complete and all(leg.sign > 0 for leg in coupled):
            for quantity, readings in wattmeters.items():
                self._share(coupled, quantity, Range.sum(readings))
        else:
            self._free(coupled)
        for quantity in POWER_QUANTITIES:
            self._share(legs, quantity, read(TOTAL, quantity), is_total=True)
        for leg, quantity in [(leg, name) for leg in legs for name in POWER_QUANTITIES]:
            if _address(leg, _OTHER[quantity]) in self._ranges and not self._known(leg, quantity):
                self._follow(leg, quantity)

    def _known(self, leg: Leg, quantity: str) -> Range | None:
        """The leg's term in a sum that has all the legs beside it."""
        address = _address(leg, quantity)
        own = self._read.get(address) or self.pools.ends.get(address)
        return own.times(leg.sign) if own else self._ranges.get(address)

    def _total(self, leg: Leg, quantity: str) -> Range | None:
        """The reading of the leg's whole element."""
        total = self._read.get(_address(leg, quantity)._replace(phase=TOTAL))
        return total.times(leg.sign) if total else None

    def _pseudo(self, leg: Leg, quantity: str) -> Range:
        return Range.of(_solved(leg, quantity)).widened(self._spread)

    def _share(self, legs: list[Leg], quantity: str, reading: Range | None, is_total: bool = False) -> None:
        """The legs' powers add up to the reading. Only a total says nothing of how the phases differ."""
        solved = {leg: _solved(leg, quantity) for leg in legs if not self._known(leg, quantity)}
        if not (reading and solved):
            return
        left = reading.less(filter(None, (self._known(leg, quantity) for leg in legs)))
        missing = left.less(map(Range.of, solved.values()))
        likely = _apportioned(solved, missing.mid)
        widest, side_by_side = self._widest(list(solved), quantity, left), _side_by_side(solved)
        # Generation that only some phases have can hide as much load on the others.
        produced = [sum(abs(solved[leg]) for leg in group if leg.sign < 0) for group in side_by_side]
        hidden = Range(-1, 1).times(max(produced) - min(produced))

        def near(group: list[Leg]) -> Range:
            """The legs take from none to all of the reading's difference from the solved circuit."""
            shares = (Range.of(solved[leg], likely[leg]).widened(self._spread) for leg in group)
            own = Range.sum([hidden, *shares])
            all_of_it = Range.sum([missing, hidden, *(Range.of(solved[leg]) for leg in group)])
            return Range.of(*own, *all_of_it.within(Range.sum(widest[leg] for leg in group)))

        for group in side_by_side:
            claims = ["read"] + ["shared"] * (len(group) > 1)
            if len(side_by_side) == 1:
                together = left
            elif is_total and not any(self._total(leg, quantity) for leg in solved):
                together, claims = near(group), [*claims, "total"]
            else:
                together, claims = Range.sum(widest[leg] for leg in group), [*claims, "shared"]
            is_pooled = len(group) == 1 or not any(self._total(leg, quantity) for leg in group)
            if is_pooled:
                self._pool({leg: likely[leg] for leg in group}, quantity, together)
            for leg in group:
                ranges = [together] if len(group) == 1 else [near([leg])] * is_pooled + [widest[leg]]
                self._set(leg, quantity, likely[leg], ranges, claims)

    def _widest(self, legs: list[Leg], quantity: str, total: Range) -> dict[Leg, Range]:
        """Each may take none or all of the total, and more if they can cancel."""
        usual = {leg: Range.of(_solved(leg, quantity), *self._total(leg, quantity) or ()) for leg in legs}
        ways = {leg: _ways(leg, quantity, usual[leg]) for leg in legs}
        can_cancel = len(set().union(*ways.values())) > 1
        reach = can_cancel * _CANCELLING * sum(each.largest for each in (total, *usual.values()))
        return {leg: Range.of(0.0, *total, *(way * reach for way in ways[leg])) for leg in legs}

    def _pool(self, likely: dict[Leg, float], quantity: str, together: Range) -> None:
        """Fix all but the largest of the legs, which then carries the whole uncertainty of their sum."""
        *others, largest = sorted(likely, key=lambda leg: abs(likely[leg]))
        ends = {leg: Range.of(likely[leg]) for leg in others}
        ends[largest] = together.less(ends.values())
        self.pools.ends.update({_address(leg, quantity): ends[leg].times(leg.sign) for leg in ends})
        self.pools.arbitrary.update(_address(leg, quantity) for leg in ends if others)

    def _free(self, legs: list[Leg]) -> None:
        """A wattmeter on one phase mixes the p and q of the legs between phases, so it frees both."""
        for leg in legs:
            addresses = (Address(_bus(leg), None, at, name) for at in leg.phase for name in POWER_QUANTITIES)
            if readings := [self._read[address] for address in addresses if address in self._read]:
                sharing = (other for other in legs if set(other.phase) & set(leg.phase))
                reach = _DELTA_RATIO * math.sqrt(2) * max(reading.largest for reading in readings)
                reach += sum(abs(complex(other.kw, other.kvar)) for other in sharing)
                for quantity in POWER_QUANTITIES:
                    if not self._known(leg, quantity):
                        self._set(
                            leg, quantity, _solved(leg, quantity), [Range(-reach, reach)], ["read", "mixed"]
                        )

    def _follow(self, leg: Leg, quantity: str) -> None:
        """The part that is not read may have moved with the part that is."""
        if self._total(leg, quantity):
            return
        other, most = _address(leg, _OTHER[quantity]), _MOST_RATIO[quantity]
        own, beside, read = _solved(leg, quantity), _solved(leg, other.quantity), self._ranges[other]
        if abs(own) < most * abs(beside):
            moved, likely = read.times(own / beside), leg.sign * self.likely[other] * own / beside
        else:
            moved, likely = Range(-most * read.largest, most * read.largest), own
        self._set(leg, quantity, likely, [Range.of(own, *moved).widened(self._spread)], ["half"])

    def _set(
        self, leg: Leg, quantity: str, likely: float, ranges: Sequence[Range], claims: list[str]
    ) -> None:
        """The row holds the pseudo-measurement too, so that it stands if the reading is found to be wrong."""
        address = _address(leg, quantity)
        self._ranges[address], self.likely[address] = ranges[0], leg.sign * likely
        ends = [leg.sign * end for drawn in (*ranges, self._pseudo(leg, quantity)) for end in drawn]
        self.rows.append(Measurement(address, *Range.of(*ends, *self.pools.ends.get(address, ()))))
        for claim in claims:
            self._buses[claim][_bus(leg)] = None


def _bus(leg: Leg) -> str:
    return f"bus.{leg.bus}"


def _address(leg: Leg, quantity: str) -> Address:
    return Address(element_name(leg), None, leg.phase, quantity)


def _solved(leg: Leg, quantity: str) -> float:
    return leg.sign * (leg.kw if quantity == "p" else leg.kvar)


def _apportioned(solved: dict[Leg, float], missing: float) -> dict[Leg, float]:
    """More power drawn goes to the loads, and less to the generators if there are any, by their sizes."""
    takers = [leg for leg in solved if leg.sign * missing > 0] or list(solved)
    size = sum(abs(solved[leg]) for leg in takers)
    shares = {leg: abs(solved[leg]) / size if size else 1 / len(takers) for leg in takers}
    return {leg: power + missing * shares.get(leg, 0) for leg, power in solved.items()}


def _side_by_side(legs: Iterable[Leg]) -> list[list[Leg]]:
    groups: dict[frozenset[int], list[Leg]] = defaultdict(list)
    for leg in legs:
        groups[frozenset(leg.nodes)].append(leg)
    return list(groups.values())


def _narrowest(rows: Sequence[Measurement]) -> dict[Address, Range]:
    """One row for each power of a bus or a leg. It exists even if two rows contradict."""
    powers = [row for row in rows if row.address.quantity in POWER_QUANTITIES and not row.address.terminal]
    powers.sort(key=lambda row: row.lower - row.upper)
    return {row.address: Range(row.lower, row.upper) for row in powers}


def _ways(leg: Leg, quantity: str, usual: Range) -> set[int]:
    """Whether the leg can draw (1) or produce (-1) this part of its power."""
    if leg.kind == "storage" or (quantity == "q" and leg.sign < 0):
        return {-1, 1}
    return {leg.sign} | {1 if end > 0 else -1 for end in usual if end}
