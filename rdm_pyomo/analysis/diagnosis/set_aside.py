"""A scenario without its suspects, and the sentences that say what its bounds rest on."""

import math
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rdm_pyomo.analysis.diagnosis.conditions import Conditions
from rdm_pyomo.analysis.diagnosis.repairs import Repair
from rdm_pyomo.analysis.diagnosis.suspects import Causes
from rdm_pyomo.analysis.diagnosis.tangent import Clock, prices, settle
from rdm_pyomo.arithmetic.interval import Interval
from rdm_pyomo.grid.measurement import UNITS, Measurement
from rdm_pyomo.grid.quantities import Part
from rdm_pyomo.grid.scenario import Prior, Scenario
from rdm_pyomo.lp.elastic import Unsolved
from rdm_pyomo.problem.defaults import source_rows
from rdm_pyomo.wording import count, listing

_LOAD_REACH = 2.0  # a load with no row may be this many times its apparent power from its likely value
_CREDIBLE = 5.0  # a row that lies within so many reaches of that value may yet be true
_LEVEL_ROOM = 1.25  # the load guesses' common factor may be off by this factor
_SLIPPED_LEVEL = 3.0  # beyond this factor, the guesses as given cannot be true


class Relaxed(NamedTuple):
    scenario: Scenario
    rows: list[Measurement]  # those set aside


def without_suspects(causes: Causes, clock: Clock) -> Relaxed | None:
    """Every suspect goes, since the first is not always the faulty one. None if nothing can be changed."""
    conditions, problem = causes.conditions, causes.conditions.problem
    scenario, sentences = problem.scenario, []
    # Guesses that only stand for all the guesses are widened with the rest.
    repairs = [repair for repair in causes.rows if not causes.load_level or len(repair.stretched) == 1]
    suspects = [problem.rows[repair.row] for repair in repairs]
    changed: dict[int, Measurement | None] = dict.fromkeys(repair.row for repair in repairs)
    if suspects:
        names = [f"{row.address} ({row.place})" if row.place else row.address for row in suspects]
        sentences.append(
            f"The rows contradicted each other: {count(len(suspects), 'suspect was', 'suspects were')} set "
            f"aside, {listing(names)}. The bounds hold only if every other row is true, which is unproved."
        )
    if causes.load_level:
        low, high = _level_range(causes.load_factor)
        for number in np.setdiff1d(conditions.guesses, list(changed)).tolist():
            ends = Interval.of(problem.rows[number].lower, problem.rows[number].upper) * Interval.of(
                low, high
            )
            changed[number] = Measurement(problem.rows[number].address, float(ends.lo), float(ends.hi))
        sentences.append(
            f"The load guesses contradicted the meters, so each pseudo-measurement is taken to hold only "
            f"after it is multiplied by some factor from {low:g} to {high:g}. Nothing proves that it does."
        )
    still_bounded = set(np.delete(problem.rows.entries.keys, [repair.row for repair in repairs]).tolist())
    stand_ins = []
    for repair in repairs:
        key = problem.rows.entries.keys[repair.row]
        if key in problem.inputs.keys and key not in still_bounded:
            still_bounded.add(key)
            changed[repair.row] = stand_in = _stand_in(conditions, repair, clock)
            unit = UNITS[stand_in.address.quantity]
            stand_ins.append(f"{stand_in.address} is from {stand_in.lower:g} to {stand_in.upper:g} {unit}")
    if stand_ins:
        sentences.append(f"In place of the rows set aside: {listing(stand_ins)}.")
    if (causes.prior or not (suspects or causes.network)) and scenario.prior != Prior():
        scenario = replace(scenario, prior=Prior())
        sentences.append("The scenario's own prior excluded the readings, so the default stands in for it.")
    if causes.network:
        scenario = causes.network.applied(scenario)
        sentences.append(
            f"The readings contradicted the network, so it is allowed that {causes.network.cause}."
        )
    if not sentences:
        return None

    dropped = {id(problem.rows[number]) for number in changed}
    added = [row for row in changed.values() if row]
    # The source's default depends on which meters there are. Losing the last one must not make it exact.
    sources, on_sources = source_rows(problem.equations, [*scenario.measurements, *added])
    kept = [row for row in scenario.measurements if id(row) not in dropped]
    assumptions = (*sentences, *scenario.assumptions, *on_sources)
    return Relaxed(
        replace(scenario, measurements=(*kept, *added, *sources), assumptions=assumptions), suspects
    )


def _level_range(factor: float) -> tuple[float, float]:
    ends = [factor / _LEVEL_ROOM, factor * _LEVEL_ROOM] + [1.0] * (
        1 / _SLIPPED_LEVEL < factor < _SLIPPED_LEVEL
    )
    return _tidy(min(ends), max(ends))


def _stand_in(conditions: Conditions, repair: Repair, clock: Clock) -> Measurement:
    """A load or a source needs some interval: a generous one about its likely value."""
    number, problem = repair.row, conditions.problem
    likely, reach = _likely_value(conditions, repair, clock), conditions.units[number]
    if conditions.entries.part[number] >= Part.P:
        reach = _LOAD_REACH * max(reach, abs(likely))
    ends, given = [likely - reach, likely + reach], conditions.values[number]
    if (given - likely).largest <= _CREDIBLE * reach:
        ends += [given.lo, given.hi]
    address = problem.rows[number].address
    scaled = np.array(ends) * problem.quantities.locate([address])[1].mid[0]
    return Measurement(address, *_tidy(scaled.min(), scaled.max()))


def _likely_value(conditions: Conditions, repair: Repair, clock: Clock) -> float:
    """Of the values that the other rows allow, the nearest to the solved circuit's."""
    number, fit = repair.row, repair.fit
    usual = conditions.replaced(number, Interval.of(conditions.at(conditions.nominal)[number]))
    with suppress(Unsolved):
        trial = settle(usual, fit, prices(usual, repair.stretched), clock)
        fit = trial if trial.settled else fit
    return float(conditions.at(fit.state)[number])


def _tidy(lower: float, upper: float) -> tuple[float, float]:
    """Rounded outward to two digits of the width, so that the sentence can state it exactly."""
    digits = 1 - math.floor(math.log10(upper - lower or 1.0))
    step = 10.0**-digits
    return round(math.floor(lower / step) * step, digits), round(math.ceil(upper / step) * step, digits)
