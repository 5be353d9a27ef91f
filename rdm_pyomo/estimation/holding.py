"""Default rows for generators that hold their voltage: that voltage is known, and their q is free.

A generator either holds its voltage with q inside its limits, or sits at a limit and lets the voltage go on
that side. The rows assume the first until a run's bounds reach a limit, and then hold both cases. They are
given up if the readings contradict them.
"""

from collections import defaultdict
from contextlib import suppress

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
from rdm_pyomo.wording import listing

_DEADBAND = 2e-4  # pu; twice the tolerance at which OpenDSS stops by default
_STIFF = 1e-9  # pu of voltage for 1 pu of q; below this an ideal source holds the voltage, not the generator
_NO_CEILING = 10.0  # times the set voltage, since a row has to be finite


class Holding:
    """The rows for a problem that lacks them. They loosen as runs show the need."""

    def __init__(self, plain: Problem, numbers: Indices) -> None:
        """`numbers` are the holding legs' places among the energised legs."""
        self._plain, self._numbers = plain, numbers
        self._legs = legs = [plain.equations.legs[number] for number in numbers]
        voltages, self._scale = plain.quantities.locate([_voltage_address(leg) for leg in legs])
        columns = len(plain.equations.legs) + numbers
        self._steering = Steering(plain, columns, voltages, self._targets(voltages))
        #: of the q that each leg draws; its lower end is the most that a generator can produce
        self._limits = _limits(legs)
        self._saturable = np.zeros(len(legs), bool)
        self._is_given_up = False
        self.warnings: list[str] = []
        self._powers = self._limits
        self._steer()
        doubted = {row.address for row in plain.doubted}
        if any(_q_is_read(leg, doubted) for leg in legs):
            self.give_up("a meter that may be right or wrong reads its q")

    @staticmethod
    def of(plain: Problem) -> "Holding | None":
        """None if no leg is left to hold a voltage. One whose q is read does not."""
        read = {row.address for row in plain.scenario.measurements} - {row.address for row in plain.doubted}
        legs = plain.equations.legs
        numbers = np.array([k for k, leg in enumerate(legs) if leg.holds and not _q_is_read(leg, read)], int)
        if not len(numbers):
            return None
        with suppress(RuntimeError):
            across = Entries.of(plain.quantities.voltage[numbers], Part.MAGNITUDE)
            slopes = voltage_slopes(Response(plain, plain.solved), across)
            numbers = numbers[np.abs(slopes[:, len(legs) + numbers].diagonal()) > _STIFF]
        return Holding(plain, numbers) if len(numbers) else None

    @property
    def defaults(self) -> Defaults:
        targets = self._steering.targets * self._scale
        may_sag, may_rise = self._saturable & self._at_limits(self._powers)
        lower = np.where(may_sag, 0.0, targets.lo).tolist()
        upper = np.where(may_rise, _NO_CEILING * targets.hi, targets.hi).tolist()
        powers, read = self._powers * BASE_KVA, self._plain.rows.stated
        rows = []
        for k, leg in enumerate(self._legs):
            ends = sorted(leg.sign * float(end[k]) for end in (powers.lo, powers.hi))
            rows.append(Measurement(Address(element_name(leg), None, leg.phase, "q"), *ends))
            address = _voltage_address(leg)
            if not (self._is_given_up or address in read or (may_sag[k] and may_rise[k])):
                rows.append(Measurement(address, lower[k], upper[k]))
        return rows, self._sentences(may_sag | may_rise)

    def power_flow(self, inputs: Floats) -> Complexes:
        """With the holding legs' q at whatever it takes, and the other inputs as given."""
        if self._is_given_up:
            return self._plain.power_flow(inputs)
        return self._steering.within(self._limits, inputs, self._plain.solved)

    def loosen(self, box: Box | None) -> bool:
        """Allow for the limits that a run's bounds reach; after a contradiction, for all within range."""
        powers = box.q[self._numbers] if box else self._powers
        reached = ~self._saturable & self._at_limits(powers).any(axis=0)
        if self._is_given_up or not reached.any():
            return False
        self._saturable |= reached
        self._steer()
        return True

    def give_up(self, why: str) -> bool:
        """Leave the voltages free, and q within the limits. False if that was done before."""
        if self._is_given_up:
            return False
        solved = np.array([leg.sign * complex(leg.kw, leg.kvar) for leg in self._legs]) / BASE_KVA
        needed = np.nan_to_num(self._powers.largest, posinf=0)
        read = [max(-row.lower, row.upper) for row in self._plain.doubted if row.address.quantity == "q"]
        sizes = np.maximum(np.abs(solved), max(read, default=0.0) / BASE_KVA)
        unlimited = Interval.around(0.0, np.maximum(2 * sizes, needed))
        ends = (self._limits.lo, unlimited.lo), (self._limits.hi, unlimited.hi)
        self._powers = Interval(*(np.where(np.isfinite(own), own, other) for own, other in ends)).ordered()
        self._is_given_up = True
        self.warnings.append(f"The set voltage of {self._names()} is not assumed, since {why}.")
        return True

    def _targets(self, voltages: Entries) -> Interval:
        """A generator steers its legs' mean, so each keeps its solved offset, give or take their spread.

        A reading of the bus replaces the set voltage in its own phase, and widens it in the others.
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
        """Whether each leg may be producing its most, and whether its least."""
        return np.array([powers.lo <= self._limits.lo, powers.hi >= self._limits.hi])

    def _steer(self) -> None:
        """A leg that can saturate keeps the range that it needed, and the others are steered around it."""
        everyone = steering = np.arange(len(self._legs))
        try:
            while len(steering):
                needed = self._needs(steering)
                self._powers = self._powers.replaced(steering, self._allowed(needed, steering))
                self._saturable[steering] |= self._allowed(Interval.of(needed.mid), steering).lo != needed.mid
                if not self._saturable[steering].any():
                    break
                steering = everyone[~self._saturable]
            # Where a neighbour sits at the opposite limit, a leg may need less than it did.
            sides = self._saturable & self._at_limits(self._powers)
            for side in sides if sides.any(axis=1).all() else ():
                steering = everyone[side | ~self._saturable]
                old, new = self._powers[steering], self._allowed(self._needs(steering), steering)
                both = Interval(np.minimum(old.lo, new.lo), np.maximum(old.hi, new.hi))
                self._powers = self._powers.replaced(steering, both)
        except NetworkError:
            self.give_up("no power flow of the rows was found to hold it")

    def _needs(self, steering: Indices) -> Interval:
        others = np.setdiff1d(np.arange(len(self._legs)), steering)
        inputs = self._plain.rows.narrowest(self._plain.inputs)
        return self._steering[steering].needs(
            inputs.replaced(self._steering.columns[others], self._powers[others])
        )

    def _allowed(self, needed: Interval, legs: Indices) -> Interval:
        least, most = self._limits.lo[legs], self._limits.hi[legs]
        return Interval(needed.lo.clip(least, most), needed.hi.clip(least, most))

    def _names(self, chosen: np.ndarray | None = None) -> str:
        legs = self._legs if chosen is None else [self._legs[k] for k in np.flatnonzero(chosen)]
        return listing(dict.fromkeys(map(element_name, legs)))

    def _sentences(self, saturable: np.ndarray) -> list[str]:
        if self._is_given_up:
            return [
                f"The q of {self._names()} is within its limits. Where it has none, it is at most twice the "
                "solved apparent power or any doubted reading of q, or what holding the voltage could need."
            ]
        sentences = [
            f"Where no row gives it, the voltage of each leg of {self._names()} is held within {_DEADBAND:g} "
            "pu of its set point, plus any imbalance in the solved circuit. Its q is free within its limits, "
            "up to twice the swing that the other rows call for."
        ]
        if saturable.any():
            sentences.append(
                f"The q of {self._names(saturable)} may be at a limit, so the voltage may leave its set "
                "point on that side."
            )
        return sentences


def held_addresses(network: Network) -> list[Address]:
    """What a problem has to have prepared, for these rows."""
    return [_voltage_address(leg) for leg in network.legs if leg.holds]


def _voltage_address(leg: Leg) -> Address:
    return Address(f"bus.{leg.bus}", None, leg.phase, "v")


def _q_is_read(leg: Leg, read: set[Address]) -> bool:
    elements, phases = (element_name(leg), f"bus.{leg.bus}"), (TOTAL, leg.phase, *leg.phase)
    return any(Address(element, None, phase, "q") in read for element in elements for phase in phases)


def _limits(legs: list[Leg]) -> Interval:
    ends = [leg.sign * np.array([held.kvar_min, held.kvar_max]) for leg in legs if (held := leg.holds)]
    return Interval(*np.sort(ends).T / BASE_KVA)
