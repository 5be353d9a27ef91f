"""Default rows for generators that hold their voltage: that voltage is known, and their q is free.

A generator either holds its voltage with q inside its limits, or sits at a limit and lets the voltage leave
its set point on that side. The rows start by assuming the first. If an estimate's bounds reach a limit, they
are loosened to cover both cases. If the readings contradict them, the set voltage is given up.
"""

from collections import defaultdict
from contextlib import suppress
from itertools import compress

import numpy as np

from rdm_pyomo.arithmetic.interval import Floats, Indices, Interval
from rdm_pyomo.arithmetic.rectangle import Complexes
from rdm_pyomo.errors import NetworkError
from rdm_pyomo.estimation.steering import Steering, voltage_slopes
from rdm_pyomo.grid.addresses import TOTAL
from rdm_pyomo.grid.equations import BASE_KVA
from rdm_pyomo.grid.measurement import Address, Measurement
from rdm_pyomo.grid.network import Leg, Network, element_name
from rdm_pyomo.grid.powerflow import power_flow
from rdm_pyomo.grid.quantities import Entries, Part
from rdm_pyomo.linear.response import Response
from rdm_pyomo.problem.box import Box
from rdm_pyomo.problem.defaults import Defaults
from rdm_pyomo.problem.problem import Problem
from rdm_pyomo.problem.ranges import leg_address
from rdm_pyomo.wording import Assumption, Sentence

_DEADBAND = 2e-4  # pu; twice the tolerance at which OpenDSS stops by default
_STIFF = 1e-9  # pu of voltage for 1 pu of q; below this an ideal source holds the voltage, not the generator
_NO_CEILING = 10.0  # times the set voltage, since a row has to be finite
_OTHER_SET_POINT = 0.1  # pu; how far the true set point may be from the file's, once that is in doubt


class Holding:
    """The default rows of the legs that hold their voltage. They loosen as estimates show the need."""

    def __init__(self, plain: Problem, numbers: Indices, sensitivities: Floats) -> None:
        """Find the rows by power flows.

        Args:
            plain: The problem without these rows.
            numbers: The places of the holding legs among the energised legs.
            sensitivities: How far each leg's q moves its own voltage, in per unit; zero if that is not known.
        """
        self._plain, self._numbers, self._sensitivities = plain, numbers, sensitivities
        self._legs = legs = [plain.equations.legs[number] for number in numbers]
        voltages, self._scale = plain.quantities.locate([_voltage_address(leg) for leg in legs])
        columns = len(plain.equations.legs) + numbers
        self._steering = Steering(plain, columns, voltages, self._targets(voltages))
        #: the limits of the q that each leg draws, so the lower end is the most that a generator can produce
        self._limits = _limits(legs)
        #: the range of q that the rows give each leg, in per unit and as drawn
        self._powers = self._limits
        self._may_saturate = np.zeros(len(legs), bool)
        #: whether the set voltages are still assumed
        self.is_assumed = True
        self._allows_other_set_points = False
        self.warnings: list[str] = []
        self._find_powers()
        doubted = {row.address for row in plain.doubted}
        if any(_q_is_read(leg, doubted) for leg in legs):
            self.give_up("a meter that may be right or wrong reads its q")

    @staticmethod
    def of(plain: Problem) -> "Holding | None":
        """None if no leg is left to hold a voltage. A leg whose q is read does not hold one."""
        read = {row.address for row in plain.scenario.measurements} - {row.address for row in plain.doubted}
        legs = plain.equations.legs
        numbers = np.array([k for k, leg in enumerate(legs) if leg.holds and not _q_is_read(leg, read)], int)
        if not len(numbers):
            return None
        sensitivities = np.zeros(len(numbers))
        with suppress(RuntimeError):
            across = Entries.of(plain.quantities.voltage[numbers], Part.MAGNITUDE)
            slopes = voltage_slopes(Response(plain, plain.solved), across)
            own = np.abs(slopes[:, len(legs) + numbers].diagonal())
            numbers, sensitivities = numbers[own > _STIFF], own[own > _STIFF]
        return Holding(plain, numbers, sensitivities) if len(numbers) else None

    @property
    def defaults(self) -> Defaults:
        """A row for each leg's q, and one for its voltage while that is assumed and no reading gives it."""
        targets = self._steering.targets * self._scale
        may_sag, may_rise = self._may_saturate & self._at_limits(self._powers)
        lower = np.where(may_sag, 0.0, targets.lo).tolist()
        upper = np.where(may_rise, _NO_CEILING * targets.hi, targets.hi).tolist()
        powers, read = self._powers * BASE_KVA, self._plain.rows.stated
        rows = []
        for k, leg in enumerate(self._legs):
            ends = sorted(leg.sign * float(end[k]) for end in (powers.lo, powers.hi))
            rows.append(Measurement(leg_address(leg, "q"), ends[0], ends[1]))
            address = _voltage_address(leg)
            if self.is_assumed and address not in read and not (may_sag[k] and may_rise[k]):
                rows.append(Measurement(address, lower[k], upper[k]))
        return rows, self._assumptions(may_sag | may_rise)

    def power_flow(self, inputs: Floats) -> Complexes:
        """The state in which the holding legs' q is whatever it takes, and the other inputs are as given."""
        if not self.is_assumed:
            return self._plain.power_flow(inputs)
        return self._steering.within(self._limits, inputs, self._plain.solved)

    def loosen(self, box: Box | None) -> bool:
        """Let legs sit at the limits that the box reaches, and return whether that changed any row.

        After a contradiction there is no box, and every limit within a leg's row counts as reached.
        """
        powers = box.q[self._numbers] if box else self._powers
        reached = ~self._may_saturate & self._at_limits(powers).any(axis=0)
        if not (self.is_assumed and reached.any()):
            return False
        self._may_saturate |= reached
        self._find_powers()
        return True

    @property
    def can_give_way(self) -> bool:
        """Whether `give_up` would still widen a row."""
        is_unlimited = not np.isfinite(self._limits.width).all()
        return self.is_assumed or (is_unlimited and not self._allows_other_set_points)

    def give_up(self, why: str) -> bool:
        """Leave the voltages free and q within its limits, and return whether that changed any row.

        A leg with no limit still needs a finite range. It gets a moderate one at the first call, and at the
        second a range that would hold any plausible set point.
        """
        if not self.can_give_way:
            return False
        reach = np.nan_to_num(self._powers.largest, posinf=0)
        if self.is_assumed:
            solved = np.array([abs(complex(leg.kw, leg.kvar)) for leg in self._legs])
            read = [max(-row.lower, row.upper) for row in self._plain.doubted if row.address.quantity == "q"]
            reach = np.maximum(reach, 2 * np.maximum(solved, max(read, default=0.0)) / BASE_KVA)
            self.is_assumed = False
            self.warnings += Sentence.about(
                self._names(), f"The set voltage of {{}} is not assumed, since {why}."
            )
        else:
            slopes = self._sensitivities
            reach = reach + np.divide(_OTHER_SET_POINT, slopes, np.zeros_like(slopes), where=slopes > 0)
            self._allows_other_set_points = True
        lowest, highest = self._limits.lo, self._limits.hi
        self._powers = Interval(
            np.where(np.isfinite(lowest), lowest, -reach), np.where(np.isfinite(highest), highest, reach)
        ).ordered()
        return True

    def _targets(self, voltages: Entries) -> Interval:
        """The range in which each leg holds its voltage.

        A generator steers the mean of its legs. So each leg keeps its offset from that mean in the solved
        circuit, give or take the legs' spread. A trusted reading of the bus replaces the set voltage in its
        own phase. Any other reading of the bus widens the range to hold it.
        """
        plain, legs = self._plain, self._legs
        try:
            solved = power_flow(plain.equations)
        except NetworkError:
            solved = plain.solved
        across = np.abs(plain.equations.leg_voltages[self._numbers] @ solved)
        at_bus = plain.quantities.evaluate(solved, voltages)
        places: dict[str, list[int]] = defaultdict(list)
        for k, leg in enumerate(legs):
            places[element_name(leg)].append(k)
        readings: dict[str, list[float]] = defaultdict(list)
        for row in (*plain.rows, *plain.doubted):
            if row.address.quantity == "v":
                readings[row.address.element] += row.lower, row.upper
        lower, upper = np.empty(len(legs)), np.empty(len(legs))
        for k, leg in enumerate(legs):
            assert leg.holds
            address = _voltage_address(leg)
            own = across[places[element_name(leg)]]
            centre = leg.holds.volts / plain.equations.base_volts[leg.bus] + at_bus[k] - own.mean()
            band = _DEADBAND + np.ptp(own) + abs(at_bus[k] - across[k])
            values = np.array(plain.rows.stated.get(address, readings[address.element])) / self._scale.mid[k]
            if address not in plain.rows.stated:
                values = np.append(values, [centre - band, centre + band])
            lower[k], upper[k] = values.min(), values.max()
        return Interval(lower, upper)

    def _at_limits(self, powers: Interval) -> np.ndarray:
        """Two rows of flags: whether each leg may be producing its most q, and whether its least."""
        return np.array([powers.lo <= self._limits.lo, powers.hi >= self._limits.hi])

    def _find_powers(self) -> None:
        """Find the range of q that each leg needs to hold its voltage, within its limits.

        A leg that may sit at a limit keeps the range that it needed so far. It then counts as one more
        uncertain input, and the needs of the other legs are found again.
        """
        everyone = steering = np.arange(len(self._legs))
        try:
            while len(steering):
                needed = self._needs(steering)
                self._powers = self._powers.replaced(steering, self._allowed(needed, steering))
                is_beyond_limits = self._allowed(Interval.of(needed.mid), steering).lo != needed.mid
                self._may_saturate[steering] |= is_beyond_limits
                if not self._may_saturate[steering].any():
                    break
                steering = everyone[~self._may_saturate]
            # Where a neighbour sits at the opposite limit, a leg may need less than it did.
            sides = self._may_saturate & self._at_limits(self._powers)
            for side in sides if sides.any(axis=1).all() else ():
                steering = everyone[side | ~self._may_saturate]
                old, new = self._powers[steering], self._allowed(self._needs(steering), steering)
                both = Interval(np.minimum(old.lo, new.lo), np.maximum(old.hi, new.hi))
                self._powers = self._powers.replaced(steering, both)
        except NetworkError:
            self.give_up("no power flow of the rows was found to hold it")

    def _needs(self, steering: Indices) -> Interval:
        """The q that these legs need, with the other holding legs anywhere in their present ranges."""
        others = np.setdiff1d(np.arange(len(self._legs)), steering)
        inputs = self._plain.rows.narrowest(self._plain.inputs)
        return self._steering[steering].needs(
            inputs.replaced(self._steering.columns[others], self._powers[others])
        )

    def _allowed(self, needed: Interval, legs: Indices) -> Interval:
        least, most = self._limits.lo[legs], self._limits.hi[legs]
        return Interval(needed.lo.clip(least, most), needed.hi.clip(least, most))

    def _names(self) -> list[str]:
        return [element_name(leg) for leg in self._legs]

    def _assumptions(self, may_saturate: np.ndarray) -> list[str]:
        if not self.is_assumed:
            claim = (
                "The q of {} is within its limits. Where it has none, it is at most twice the solved "
                "apparent power or any doubted reading of q, or what holding the voltage could need"
            )
            more = f", plus what moves its voltage by {_OTHER_SET_POINT:g} pu" * self._allows_other_set_points
            return [Assumption(f"{claim}{more}.", self._names())]
        return [
            Assumption(
                f"Where no row gives it, the voltage of each leg of {{}} is held within {_DEADBAND:g} pu of "
                "its set point, plus any imbalance in the solved circuit. Its q is free within its limits, "
                "up to twice the swing that the other rows call for.",
                self._names(),
            ),
            *Assumption.about(
                compress(self._names(), may_saturate),
                "The q of {} may be at a limit, so the voltage may leave its set point on that side.",
            ),
        ]


def held_addresses(network: Network) -> list[Address]:
    """The voltages that get these rows, which a problem therefore has to prepare."""
    return [_voltage_address(leg) for leg in network.legs if leg.holds]


def _voltage_address(leg: Leg) -> Address:
    return Address(f"bus.{leg.bus}", None, leg.phase, "v")


def _q_is_read(leg: Leg, read: set[Address]) -> bool:
    elements, phases = (element_name(leg), f"bus.{leg.bus}"), (TOTAL, leg.phase, *leg.phase)
    return any(Address(element, None, phase, "q") in read for element in elements for phase in phases)


def _limits(legs: list[Leg]) -> Interval:
    """The legs' limits of q, in per unit and as drawn."""
    ends = [leg.sign * np.array([held.kvar_min, held.kvar_max]) for leg in legs if (held := leg.holds)]
    return Interval(*np.sort(ends).T / BASE_KVA)
