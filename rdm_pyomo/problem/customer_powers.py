"""Default ranges for a load or generator whose own meter reads only part of its power.

A meter may read the total of three phases and not each one, or kWh and no kvarh. The network file says little
of the missing part, since the reading can be far from the file's power. So these ranges follow the readings.
Powers here are in kW and kvar: drawn by a load, and produced by a generator.
"""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence

from rdm_pyomo.grid.addresses import TOTAL
from rdm_pyomo.grid.measurement import Address
from rdm_pyomo.grid.network import Leg, element_name
from rdm_pyomo.grid.scenario import Scenario
from rdm_pyomo.problem.ranges import Range, file_kva, file_power, leg_address, power_ranges
from rdm_pyomo.wording import Assumption

_ROOFTOP_KW = 4.0  # solar panels of about this size may be on one phase of any customer, unrecorded
_ONE_PHASE_KW = 20.0  # a leg may always be this far from an equal share, so all of 30 kW may be on one phase
# Legs whose powers in the file differ by more than this share of their mean are not a balanced supply.
_EVEN_IN_FILE = 0.25
# When p is at its peak, |q| may equal p, which is a power factor of 0.7. When p is zero, |q| may still be
# this share of the peak, since generation may be hiding a load of that size at a power factor of 0.8.
_PEAK_RATIO = 0.75
# Even if the total q is zero, a leg's q may be this many kvar from its share, plus this part of the total p.
_UNEVEN_KVAR, _UNEVEN_Q = 1.0, 0.05

TOTAL_CLAIM = (
    "Only a total is given for {}. Each leg takes from none to all of it, or is within "
    f"{_ROOFTOP_KW:g} kW of an equal share. A leg's q may also differ from an equal share by "
    f"{_UNEVEN_KVAR:g} kvar plus {_UNEVEN_Q:.0%} of the total p."
)
_CANCELLING_CLAIM = (
    "Power can flow both ways at {}, so the legs may cancel each other under the total. Each may pass its "
    "range by the largest flows that the meter reads in the two directions together."
)
_SPREAD_CLAIM = (
    "Large loads and generators are spread over their phases. So no leg of {} is further from an equal share "
    f"of the total p than by one whole share, or by {_ONE_PHASE_KW:g} kW if that is more. Where the meter "
    "reads both import and export, this is a share of the whole range of its readings."
)


def part_of_total(total: Range, parts: int, quantity: str, total_p: Range) -> Range:
    """The range of one phase's p or q, where several phases add up to the total.

    A real customer may have nearly all its load on one phase, so a total says little of each.
    """
    share = total.times(1 / parts)
    room = _ROOFTOP_KW if quantity == "p" else _UNEVEN_KVAR + _UNEVEN_Q * total_p.largest
    return Range.of(0.0, *total, share.lower - room, share.upper + room)


class ReactiveRule:
    """How far from zero q may be, where p is known and q is not."""

    def __init__(self, scenario: Scenario) -> None:
        self._power_factor = scenario.power_factor
        self._extremes = power_ranges(scenario.extremes)

    @property
    def claim(self) -> str:
        """The rule as a sentence, with `{}` for the places to which it was applied."""
        if self._power_factor:
            return (
                f"At {{}}, p is given and q is not. The power factor is at least {self._power_factor:g}, "
                "leading or lagging. Where a meter shows generation behind it, its largest reading is added "
                "to p for this."
            )
        return (
            f"At {{}}, p is given and q is not. So |q| is at most {1 - _PEAK_RATIO:.0%} of |p| plus "
            f"{_PEAK_RATIO:.0%} of the peak, which is the largest of the meter's readings at any time, the "
            f"file's kVA and {_ROOFTOP_KW:g} kW. The file's q is always allowed. --power-factor narrows this."
        )

    def over_time(self, meter: Address, reading: Range) -> Range:
        """The range of zero and all the meter's readings."""
        return Range.of(0.0, *reading, *self._extremes.get(meter, ()))

    def shows_reverse_flow(self, meter: Address, reading: Range) -> bool:
        """Whether the meter ever reads below zero by more than its tolerance."""
        return self.over_time(meter, reading).lower < -reading.width

    def limit(self, legs: Sequence[Leg], power: Range, meter: Address, reading: Range) -> float:
        """The most |q| of legs whose p is in `power`. The `meter` that reads them may read other legs too.

        Behind solar panels the net p can be zero while the loads draw their usual q. So the meter's peak
        counts as well as its present reading.
        """
        peak = self.over_time(meter, reading).largest
        if self._power_factor:
            hidden_load = peak if self.shows_reverse_flow(meter, reading) else 0.0
            return math.tan(math.acos(self._power_factor)) * (power.largest + hidden_load)
        peak = max(peak, power.largest, file_kva(legs), _ROOFTOP_KW)
        return max((1 - _PEAK_RATIO) * power.largest + _PEAK_RATIO * peak, sum(abs(leg.kvar) for leg in legs))


class CustomerPowers:
    """Default ranges for the p and q that are not `known`, worked out from each element's own readings."""

    def __init__(self, legs: Sequence[Leg], known: Mapping[Address, Range], rule: ReactiveRule) -> None:
        self.ranges: dict[Address, Range] = {}
        #: for each leg under a total, a value that fits the total, as the middle of its range does not
        self.likely: dict[Address, float] = {}
        self._known, self._rule = known, rule
        self._subjects: dict[str, list[str]] = defaultdict(list)
        legs_of: dict[str, list[Leg]] = defaultdict(list)
        for leg in legs:
            legs_of[element_name(leg)].append(leg)
        for its_legs in legs_of.values():
            if len(its_legs) > 1:
                self._split_total(its_legs, "p")
                self._split_total(its_legs, "q")
            self._add_unread_q(its_legs)

    @property
    def assumptions(self) -> list[str]:
        return [Assumption(claim, subjects) for claim, subjects in self._subjects.items()]

    def _range(self, leg: Leg, quantity: str) -> Range | None:
        address = leg_address(leg, quantity)
        return self._known.get(address) or self.ranges.get(address)

    def _split_total(self, legs: list[Leg], quantity: str) -> None:
        meter = _total_address(legs, quantity)
        total, unread = self._known.get(meter), [leg for leg in legs if not self._range(leg, quantity)]
        if not (total and unread):
            return
        left = total.less(filter(None, (self._range(leg, quantity) for leg in legs)))
        each = left if len(unread) == 1 else self._part(legs, unread, meter, left)
        for leg in unread:
            self.ranges[leg_address(leg, quantity)] = each
            self.likely[leg_address(leg, quantity)] = left.mid / len(unread)

    def _part(self, legs: list[Leg], unread: list[Leg], meter: Address, left: Range) -> Range:
        """The range of each of the `unread` legs, which share what is `left` of the meter's total."""
        quantity, total, parts = meter.quantity, self._known[meter], len(unread)
        each = part_of_total(left, parts, quantity, self._total_p(legs))
        self._subjects[TOTAL_CLAIM].append(meter.element)

        solved = [file_power(leg, quantity) for leg in unread]
        cancelling = sum(map(abs, solved)) - abs(sum(solved))
        if quantity == "p" and self._rule.shows_reverse_flow(meter, total):
            cancelling = max(cancelling, self._rule.over_time(meter, total).width)
        if cancelling:
            each = each.padded(cancelling)
            self._subjects[_CANCELLING_CLAIM].append(meter.element)

        if quantity == "p" and Range.of(*solved).width <= _EVEN_IN_FILE * abs(sum(solved)) / parts:
            readings = self._rule.over_time(meter, total)
            reverses = min(-readings.lower, readings.upper) > total.width
            reach = max(left.largest, readings.width * reverses) / parts
            spread = each.within(left.times(1 / parts).padded(max(reach, _ONE_PHASE_KW)))
            if spread.lower > each.lower or spread.upper < each.upper:
                self._subjects[_SPREAD_CLAIM].append(meter.element)
                return spread
        return each

    def _total_p(self, legs: list[Leg]) -> Range:
        each = (self._range(leg, "p") or Range.of(leg.kw) for leg in legs)
        return self._known.get(_total_address(legs, "p")) or Range.sum(each)

    def _add_unread_q(self, legs: list[Leg]) -> None:
        total_p, total_q = _total_address(legs, "p"), _total_address(legs, "q")
        if total_q in self._known:
            return
        # A generator that holds its voltage gets its q from that.
        unread = [leg for leg in legs if not (self._range(leg, "q") or leg.holds)]
        for leg in unread:
            meter = leg_address(leg, "p") if leg_address(leg, "p") in self._known else total_p
            if reading := self._known.get(meter):
                limit = self._rule.limit([leg], self._range(leg, "p") or reading, meter, reading)
                self.ranges[leg_address(leg, "q")] = Range(-limit, limit)
                self._subjects[self._rule.claim].append(meter.element)
        # The total q gets a range too. Any one leg may carry all of the total p, but they cannot all do so at
        # once, so this range is narrower than the sum of theirs.
        if len(unread) == len(legs) > 1 and (reading := self._known.get(total_p)):
            limit = self._rule.limit(legs, reading, total_p, reading)
            self.ranges[total_q] = Range(-limit, limit)


def _total_address(legs: Sequence[Leg], quantity: str) -> Address:
    return Address(element_name(legs[0]), None, TOTAL, quantity)
