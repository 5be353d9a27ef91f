"""Default ranges for the loads and generators at a bus whose power is read.

The usual pseudo-measurements could contradict such a reading, so these wider ranges replace them. The reading
itself is a row on the sum of the bus's legs. The ranges here only give each leg the finite interval that
every method needs.

Powers are in kW and kvar and *as drawn*, which means positive when taken from the network. Where they are
said to be in a leg's *own sign*, a generator's output is positive.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from rdm_pyomo.grid.addresses import NODE_PAIRS, POWER_QUANTITIES, TOTAL
from rdm_pyomo.grid.measurement import Address
from rdm_pyomo.grid.network import Leg
from rdm_pyomo.problem.customer_powers import TOTAL_CLAIM, ReactiveRule, part_of_total
from rdm_pyomo.problem.ranges import Range, file_power, leg_address
from rdm_pyomo.wording import Assumption

# Where only q is read, |p| may be this many times |q|, which is a power factor of 0.98.
_MOST_P_OVER_Q = 5.0
# Where a load and a generator can cancel, each may be this many times the sum of the reading and their powers
# in the solved circuit.
_CANCELLING = 2.0
_DELTA_RATIO = 2.0  # a leg between phases has √3 times the apparent power that one phase's wattmeter sees

_READ = "The power read at {} replaces the pseudo-measurements there."
_SHARED = (
    "At {}, a leg may take none or all of the reading that it shares. Where legs can cancel, each is at most "
    "twice the sum of the reading and their powers in the solved circuit."
)
_UNEVEN = (
    "Loads and generators can cancel under the total at {}. So a phase may also take from none to all of the "
    "total's difference from the solved circuit, give or take any generation that only some phases have."
)
_MIXED = (
    "At {}, the reading of a phase mixes the p and q of legs between phases. Each of those is at most 2.8 "
    "times the largest reading, plus the solved powers on its phases."
)
_ONLY_Q = (
    "At {}, q is read and p is not. So p lies between its solved value and its value at the solved power "
    "factor, widened by --pseudo. Where the file has next to no q, |p| is at most 5 times |q|."
)


class Pools(NamedTuple):
    """Narrower ranges for legs in parallel, between the same two nodes.

    The network sees only the sum of such legs, so any one split of that sum stands for every split. Fixing
    one changes no bound but those of the legs themselves. Without it, a method would add up the
    linearisation errors of their wide ranges, which in truth cancel.
    """

    ends: dict[Address, Range]  # in each leg's own sign
    arbitrary: set[Address]  # the powers whose split was fixed, so that only their rows bound them


class BusPowers:
    """What the readings of buses' powers leave for the legs that have no row of their own."""

    def __init__(
        self, legs: Sequence[Leg], read: Mapping[Address, Range], spread: float, rule: ReactiveRule
    ) -> None:
        #: the default range of each p and q that a bus's reading covers, in the leg's own sign
        self.ranges: dict[Address, Range] = {}
        #: for each of those, a value that fits the reading
        self.likely: dict[Address, float] = {}
        self.pools = Pools({}, set())
        self._read, self._spread, self._rule = read, spread, rule
        self._fitting: dict[Address, Range] = {}  # the range, as drawn, that fits the reading best
        self._buses: dict[str, list[str]] = defaultdict(
            list
        )  # for each assumption, the buses that it is about
        at_bus: dict[str, list[Leg]] = defaultdict(list)
        metered = {address.element for address in read}
        for leg in legs:
            if _bus(leg) in metered:
                at_bus[_bus(leg)].append(leg)
        for its_legs in at_bus.values():
            self._cover(its_legs)

    @property
    def assumptions(self) -> list[str]:
        return [Assumption(claim, buses) for claim, buses in self._buses.items()]

    def _cover(self, legs: list[Leg]) -> None:
        """Give ranges to the legs of one bus. The readings that cover the fewest legs are used first."""

        def read(phase: str, quantity: str) -> Range | None:
            return self._read.get(Address(_bus(legs[0]), None, phase, quantity))

        # A phase with a leg to another phase is coupled to it: its wattmeter sees part of that leg.
        coupled_phases = sorted({phase for leg in legs if leg.phase in NODE_PAIRS for phase in leg.phase})
        for quantity in POWER_QUANTITIES:
            for phase in dict.fromkeys(leg.phase for leg in legs if leg.phase not in coupled_phases):
                self._share([leg for leg in legs if leg.phase == phase], quantity, read(phase, quantity))
        coupled = [leg for leg in legs if leg.phase in NODE_PAIRS or leg.phase in coupled_phases]
        wattmeters = {
            quantity: [reading for phase in coupled_phases if (reading := read(phase, quantity))]
            for quantity in POWER_QUANTITIES
        }
        is_complete = all(len(readings) == len(coupled_phases) for readings in wattmeters.values())
        # The phases' readings add up to the legs' total power. That total is shared out only if all the legs
        # are loads, since a load and a generator that cancel may each be larger than it.
        if coupled and is_complete and all(leg.sign > 0 for leg in coupled):
            for quantity, readings in wattmeters.items():
                self._share(coupled, quantity, Range.sum(readings))
        else:
            self._free_coupled(coupled)
        for quantity in POWER_QUANTITIES:
            self._share(legs, quantity, read(TOTAL, quantity), is_total=True)
        for leg in legs:
            for quantity, other, follow in (("p", "q", self._follow_q), ("q", "p", self._follow_p)):
                is_given = self._known(leg, quantity) or self._element_total(leg, quantity)
                if leg_address(leg, other) in self._fitting and not is_given:
                    follow(leg)

    def _known(self, leg: Leg, quantity: str) -> Range | None:
        """The range that the leg already has, if any. It is as drawn, for a sum over the leg's bus."""
        address = leg_address(leg, quantity)
        own = self._read.get(address) or self.pools.ends.get(address)
        return own.times(leg.sign) if own else self._fitting.get(address)

    def _element_total(self, leg: Leg, quantity: str) -> Range | None:
        total = self._read.get(leg_address(leg, quantity)._replace(phase=TOTAL))
        return total.times(leg.sign) if total else None

    def _share(self, legs: list[Leg], quantity: str, reading: Range | None, is_total: bool = False) -> None:
        """Give ranges to those of the legs that have none, given that all of them add up to the reading."""
        solved = {leg: _drawn(leg, quantity) for leg in legs if not self._known(leg, quantity)}
        if not (reading and solved):
            return
        left = reading.less(filter(None, (self._known(leg, quantity) for leg in legs)))
        missing = left.less(map(Range.of, solved.values()))
        likely = _apportioned(solved, missing.mid)
        widest, groups = self._widest(list(solved), quantity, left), _side_by_side(solved)
        can_cancel = _can_cancel({leg: Range.of(power) for leg, power in solved.items()}, quantity)
        # Generation that only some phases have can hide as much load on the others.
        produced = [sum(abs(solved[leg]) for leg in group if leg.sign < 0) for group in groups]
        hidden = Range.around(0.0, max(produced) - min(produced))

        def near_solved(group: list[Leg]) -> Range:
            """The legs take from none to all of the reading's difference from the solved circuit."""
            shares = (Range.of(solved[leg], likely[leg]).widened(self._spread) for leg in group)
            own = Range.sum([hidden, *shares])
            all_of_it = Range.sum([missing, hidden, *(Range.of(solved[leg]) for leg in group)])
            return Range.of(*own, *all_of_it.within(Range.sum(widest[leg] for leg in group)))

        for group in groups:
            claims = [_READ] + [_SHARED] * (len(group) > 1)
            if len(groups) == 1:
                together = left
            elif is_total and not any(self._element_total(leg, quantity) for leg in solved):
                together = part_of_total(left, len(groups), quantity, self._total_p(legs))
                claims.append(TOTAL_CLAIM)
                if can_cancel:
                    together = Range.of(*together, *near_solved(group))
                    claims.append(_UNEVEN)
            else:
                together = Range.sum(widest[leg] for leg in group)
                claims.append(_SHARED)
            is_pooled = len(group) == 1 or not any(self._element_total(leg, quantity) for leg in group)
            if is_pooled:
                self._pool({leg: likely[leg] for leg in group}, quantity, together)
            for leg in group:
                ranges = [together] if len(group) == 1 else [near_solved([leg])] * is_pooled + [widest[leg]]
                self._set(leg, quantity, likely[leg], ranges, claims)

    def _total_p(self, legs: list[Leg]) -> Range:
        each = (self._known(leg, "p") or Range.of(_drawn(leg, "p")) for leg in legs)
        return self._read.get(Address(_bus(legs[0]), None, TOTAL, "p")) or Range.sum(each)

    def _widest(self, legs: list[Leg], quantity: str, total: Range) -> dict[Leg, Range]:
        """Each leg may take none or all of the total, and more than that if the legs can cancel."""
        usual = {
            leg: Range.of(_drawn(leg, quantity), *self._element_total(leg, quantity) or ()) for leg in legs
        }
        reach = 0.0
        if _can_cancel(usual, quantity):
            reach = _CANCELLING * sum(each.largest for each in (total, *usual.values()))
        return {
            leg: Range.of(0.0, *total, *(way * reach for way in _directions(leg, quantity, usual[leg])))
            for leg in legs
        }

    def _pool(self, likely: dict[Leg, float], quantity: str, together: Range) -> None:
        """Fixes each leg but the largest at its likely power. The largest takes all the sum's uncertainty."""
        *others, largest = sorted(likely, key=lambda leg: abs(likely[leg]))
        ends = {leg: Range.of(likely[leg]) for leg in others}
        ends[largest] = together.less(ends.values())
        self.pools.ends.update({leg_address(leg, quantity): ends[leg].times(leg.sign) for leg in ends})
        self.pools.arbitrary.update(leg_address(leg, quantity) for leg in ends if others)

    def _free_coupled(self, legs: list[Leg]) -> None:
        """Gives wide ranges to both the p and the q of legs on phases that a delta leg couples.

        A wattmeter on one phase reads a mixture of the p and q of a leg between phases, so it settles
        neither.
        """
        for leg in legs:
            addresses = (Address(_bus(leg), None, at, name) for at in leg.phase for name in POWER_QUANTITIES)
            if readings := [self._read[address] for address in addresses if address in self._read]:
                sharing = (other for other in legs if set(other.phase) & set(leg.phase))
                reach = _DELTA_RATIO * math.sqrt(2) * max(reading.largest for reading in readings)
                reach += sum(math.hypot(other.kw, other.kvar) for other in sharing)
                for quantity in POWER_QUANTITIES:
                    if not self._known(leg, quantity):
                        free = Range.around(0.0, reach)
                        self._set(leg, quantity, _drawn(leg, quantity), [free], [_READ, _MIXED])

    def _follow_p(self, leg: Leg) -> None:
        """Gives a range to the q of a leg whose p is read at its bus, as if the leg had its own meter."""
        meters = (Address(_bus(leg), None, phase, "p") for phase in (leg.phase, TOTAL, *leg.phase))
        meter, p = next(filter(self._read.__contains__, meters)), self._fitting[leg_address(leg, "p")]
        limit = self._rule.limit([leg], p, meter, self._read[meter])
        self._set(leg, "q", 0.0, [Range.around(0.0, limit)], [self._rule.claim])

    def _follow_q(self, leg: Leg) -> None:
        """Gives a range to the p of a leg whose q is read at its bus, since p may have moved with q."""
        address, p, q = leg_address(leg, "q"), _drawn(leg, "p"), _drawn(leg, "q")
        if abs(p) < _MOST_P_OVER_Q * abs(q):
            moved, likely = self._fitting[address].times(p / q), leg.sign * self.likely[address] * p / q
        else:
            moved, likely = Range.around(0.0, _MOST_P_OVER_Q * self._fitting[address].largest), p
        self._set(leg, "p", likely, [Range.of(p, *moved).widened(self._spread)], [_ONLY_Q])

    def _set(
        self, leg: Leg, quantity: str, likely: float, ranges: Sequence[Range], claims: list[str]
    ) -> None:
        """Records a default that covers all the `ranges`, of which the first fits the reading best.

        The default covers the usual pseudo-measurement too, so that a diagnosis can find the reading to be
        wrong.
        """
        address, guess = leg_address(leg, quantity), Range.of(_drawn(leg, quantity)).widened(self._spread)
        self._fitting[address], self.likely[address] = ranges[0], leg.sign * likely
        ends = [leg.sign * end for drawn in (*ranges, guess) for end in drawn]
        self.ranges[address] = Range.of(*ends, *self.pools.ends.get(address, ()))
        for claim in claims:
            self._buses[claim].append(_bus(leg))


def _bus(leg: Leg) -> str:
    return f"bus.{leg.bus}"


def _drawn(leg: Leg, quantity: str) -> float:
    """The leg's p or q in the solved circuit, as drawn."""
    return leg.sign * file_power(leg, quantity)


def _apportioned(solved: dict[Leg, float], missing: float) -> dict[Leg, float]:
    """The solved powers, adjusted to draw `missing` more in total, in proportion to their sizes.

    An increase goes to the loads. A decrease goes to the generators, if there are any.
    """
    takers = [leg for leg in solved if leg.sign * missing > 0] or list(solved)
    size = sum(abs(solved[leg]) for leg in takers)
    shares = {leg: abs(solved[leg]) / size if size else 1 / len(takers) for leg in takers}
    return {leg: power + missing * shares.get(leg, 0) for leg, power in solved.items()}


def _side_by_side(legs: Iterable[Leg]) -> list[list[Leg]]:
    """The legs in groups, each of which lies between the same two nodes."""
    groups: dict[frozenset[int], list[Leg]] = defaultdict(list)
    for leg in legs:
        groups[frozenset(leg.nodes)].append(leg)
    return list(groups.values())


def _directions(leg: Leg, quantity: str, usual: Range) -> set[int]:
    """Whether the leg can draw (1) or produce (-1) this part of its power."""
    if leg.kind == "storage" or (quantity == "q" and leg.sign < 0):
        return {-1, 1}
    return {leg.sign} | {1 if end > 0 else -1 for end in usual if end}


def _can_cancel(usual: Mapping[Leg, Range], quantity: str) -> bool:
    return len({way for leg in usual for way in _directions(leg, quantity, usual[leg])}) > 1
