"""Looks for a common mistake, or *slip*, that would explain a suspect reading.

The slips are a flipped sign, a factor of 1,000, a wrong unit, and a bus's power that includes its shunt.
"""

import math
from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from rdm_pyomo.analysis.diagnosis.conditions import Conditions
from rdm_pyomo.analysis.diagnosis.repairs import PROMISING, Repair
from rdm_pyomo.analysis.diagnosis.tangent import Clock, Tangent, prices, settle
from rdm_pyomo.arithmetic.interval import Interval
from rdm_pyomo.grid.addresses import POWER_QUANTITIES, TOTAL, AddressBook
from rdm_pyomo.grid.measurement import UNITS
from rdm_pyomo.lp.elastic import Unsolved


def hint(conditions: Conditions, repair: Repair, clock: Clock) -> str | None:
    """A phrase that names the first slip whose correction makes the readings consistent, or None."""
    if counts_a_shunt(conditions, repair, clock):
        return "it may include the shunt at that bus, which a bus's power does not"
    for factor, text in _slips(conditions, repair.row):
        if _corrects(conditions, repair, conditions.values[repair.causes] * factor, clock):
            return text
    return None


def counts_a_shunt(conditions: Conditions, repair: Repair, clock: Clock) -> bool:
    """Whether a reading of a bus's power is right once the bus's capacitors and reactors are taken off it."""
    problem = conditions.problem
    addresses = [problem.rows[number].address for number in repair.causes]
    element, quantity = addresses[0].element, addresses[0].quantity
    shunts = [each for each in problem.scenario.network.shunts if f"bus.{each.terminal.bus}" == element]
    if not (shunts and quantity in POWER_QUANTITIES):
        return False
    # At rated voltage, which is near enough for a hint.
    total = sum(shunt.kw if quantity == "p" else shunt.kvar for shunt in shunts)
    drawn = np.array([total if address.phase == TOTAL else total / shunts[0].phases for address in addresses])
    in_per_unit = drawn / problem.quantities.locate(addresses)[1].mid
    return bool(total) and _corrects(
        conditions, repair, conditions.values[repair.causes] - in_per_unit, clock
    )


def _corrects(conditions: Conditions, repair: Repair, corrected: Interval, clock: Clock) -> bool:
    """Whether these intervals, in place of the repair's causes, restore consistency."""
    needed, first = conditions.at(repair.fit.state)[repair.row], corrected[0]
    if first.lo <= needed <= first.hi:
        return True
    # `needed` is the value nearest the reading that fits the other rows. A correction that falls short of it
    # cannot work, but one that goes past it may.
    if first.lo > needed if repair.fit.excess[repair.row] > 0 else first.hi < needed:
        with suppress(Unsolved):
            return _restores(conditions.replaced(repair.causes, corrected), repair, clock)
    return False


def _restores(corrected: Conditions, repair: Repair, clock: Clock) -> bool:
    """Whether the corrected conditions can all be met, apart from the repair's other faults."""
    row, others, firm = repair.row, repair.others, prices(corrected, repair.others)
    distance = corrected.ranges(repair.fit.state).smallest[row] * corrected.units[row] / corrected.sizes[row]
    first = Tangent(corrected, repair.fit.state, clock, repair.fit).fit(firm)
    if first.unexplained(others) > PROMISING * distance:
        return False
    return first.explains(others) or settle(corrected, first, firm, clock).explains(others)


def _slips(conditions: Conditions, number: int) -> Iterator[tuple[float, str]]:
    """Each factor that might correct the row, and what it means."""
    problem = conditions.problem
    address, reading = problem.rows[number].address, float(conditions.values.mid[number])
    usual = conditions.at(conditions.nominal)[number]
    # The other loads can make up for almost any change in one load. So a flipped sign is not suggested for a
    # load or source whose sign agrees with the file.
    if number not in conditions.inputs or reading * usual <= 0:
        yield -1.0, "its sign may be flipped"
    if address.quantity == "angle":
        yield 180 / math.pi, "it may be in radians, not degrees"
    elif UNITS[address.quantity] == "pu":
        kv = AddressBook(problem.scenario.network).base_kv(address)
        yield 1e-3 / kv, "it may be in volts, not per unit"
        yield 1 / kv, "it may be in kV, not per unit"
        yield 1e-2, "it may be in percent, not per unit"
    # A value near zero would fit in many cases by chance. So a factor of 1,000 is suggested only if it brings
    # the reading nearer to its size in the solved circuit.
    ratio = abs(reading) / (abs(usual) or conditions.units[number])
    if ratio > np.sqrt(1e3):
        yield 1e-3, "it may be 1,000 times too large"
    elif ratio < np.sqrt(1e-3) and conditions.values.smallest[number] > 0:
        yield 1e3, "it may be 1,000 times too small"
