"""Slips that would explain a suspect's reading: a sign, a factor of 1,000, a unit."""

import math
from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from rdm_pyomo.analysis.diagnosis.conditions import Conditions
from rdm_pyomo.analysis.diagnosis.repairs import PROMISING, Repair
from rdm_pyomo.analysis.diagnosis.tangent import Clock, Tangent, prices, settle
from rdm_pyomo.grid.addresses import AddressBook
from rdm_pyomo.grid.measurement import UNITS
from rdm_pyomo.lp.elastic import Unsolved


def hint(conditions: Conditions, repair: Repair, clock: Clock) -> str | None:
    """The first slip whose correction restores consistency."""
    row, fit = repair.row, repair.fit
    needed = conditions.at(fit.state)[row]
    for factor, text in _slips(conditions, row):
        corrected = conditions.values[row] * factor
        if corrected.lo <= needed <= corrected.hi:
            return text
        # The value that is needed is the nearest that works, so a correction must reach past it.
        if corrected.lo > needed if fit.excess[row] > 0 else corrected.hi < needed:
            with suppress(Unsolved):
                if _restores(
                    conditions.replaced(repair.causes, conditions.values[repair.causes] * factor),
                    repair,
                    clock,
                ):
                    return text
    return None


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
    # Between them a feeder's loads can make up for much, so one that agrees with the file is no slip.
    if number not in conditions.inputs or reading * usual <= 0:
        yield -1.0, "its sign may be flipped"
    if address.quantity == "angle":
        yield 180 / math.pi, "it may be in radians, not degrees"
    elif UNITS[address.quantity] == "pu":
        kv = AddressBook(problem.scenario.network).base_kv(address)
        yield 1e-3 / kv, "it may be in volts, not per unit"
        yield 1 / kv, "it may be in kV, not per unit"
        yield 1e-2, "it may be in percent, not per unit"
    # A value near zero explains many things, so a factor has to bring the reading nearer its usual size.
    ratio = abs(reading) / (abs(usual) or conditions.units[number])
    if ratio > np.sqrt(1e3):
        yield 1e-3, "it may be 1,000 times too large"
    elif ratio < np.sqrt(1e-3) and conditions.values.smallest[number] > 0:
        yield 1e3, "it may be 1,000 times too small"
