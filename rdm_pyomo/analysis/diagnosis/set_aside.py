"""The scenario without its suspects, and what the other readings imply for the first of them."""

import math
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rdm_pyomo.analysis.diagnosis.causes import Causes
from rdm_pyomo.analysis.diagnosis.conditions import Conditions
from rdm_pyomo.analysis.diagnosis.repairs import Repair
from rdm_pyomo.analysis.diagnosis.tangent import Clock, prices, settle
from rdm_pyomo.analysis.diagnosis.trials import Trials
from rdm_pyomo.arithmetic.interval import Interval
from rdm_pyomo.grid.measurement import UNITS, Measurement
from rdm_pyomo.grid.network import element_name
from rdm_pyomo.grid.quantities import Part
from rdm_pyomo.grid.scenario import Prior, Scenario
from rdm_pyomo.grid.selection import Selection
from rdm_pyomo.lp.elastic import Unsolved
from rdm_pyomo.problem.defaults import source_rows
from rdm_pyomo.wording import count, listing, span

# A load whose row is set aside gets a range around its likely value, of this many times its apparent power on
# each side.
_LOAD_REACH = 2.0
_CREDIBLE = 5.0  # the new range also covers the old row, if that is within this many half-widths
_LEVEL_ROOM = 1.25  # the load guesses' common factor may be off by this factor
_SLIPPED_LEVEL = 3.0  # beyond this factor, the guesses as given cannot be true
_FAR = 100.0  # times the feeder's whole load: a row as wide as this cannot bind
_FAR_BY_UNIT = {"pu": 10.0, "deg": 720.0}  # the same for voltages and angles
_SAME = 1e-6  # two ends count as equal if they differ by less than this share of the width


class WithoutSuspects(NamedTuple):
    scenario: Scenario  # its assumptions begin with what was changed
    rows: list[Measurement]  # those set aside


def without_suspects(causes: Causes, trials: Trials) -> WithoutSuspects | None:
    """The scenario with its suspects set aside, or None if there is nothing to change.

    All the suspects are removed, since the first is not always the faulty one.
    """
    conditions, problem, scenario = causes.conditions, causes.conditions.problem, trials.scenario
    # If all the pseudo-measurements are off by one factor, those listed only as examples are not removed.
    # They are widened with the rest below.
    repairs = [repair for repair in causes.rows if not (causes.load_level and len(repair.others))]
    dropped = list(dict.fromkeys(number for repair in repairs for number in repair.causes.tolist()))
    suspects, sentences = [problem.rows[number] for number in dropped], []
    if suspects:
        names = [f"{row.address} ({row.place})" if row.place else row.address for row in suspects]
        sentences.append(
            f"The rows contradicted each other: {count(len(suspects), 'suspect was', 'suspects were')} set "
            f"aside, {listing(names)}. The bounds hold only if every other row is true, which is unproved."
        )
    added = _stand_ins(conditions, repairs, dropped, trials.clock)
    if ranges := [
        f"{r.address} is from {r.lower:g} to {r.upper:g} {UNITS[r.address.quantity]}" for r in added
    ]:
        sentences.append(f"In place of the rows set aside: {listing(ranges)}.")
    if causes.load_level:
        factors = _level_range(causes.load_factor)
        for number in np.setdiff1d(conditions.guesses, dropped).tolist():
            guess = problem.rows[number]
            ends = Interval.of(guess.lower, guess.upper) * Interval.of(*factors)
            dropped.append(number)
            added.append(Measurement(guess.address, float(ends.lo), float(ends.hi)))
        sentences.append(
            "The load guesses contradicted the meters, so each pseudo-measurement is taken to hold only "
            "after it is multiplied by some factor from {:g} to {:g}. Nothing proves that it does.".format(
                *factors
            )
        )
    if (causes.prior or not (suspects or causes.network)) and scenario.prior != Prior():
        scenario = replace(scenario, prior=Prior())
        sentences.append("The scenario's own prior excluded the readings, so the default stands in for it.")
    if remedy := causes.network:
        scenario = remedy.cure.applied(scenario)
        sentences.append(f"The readings contradicted the network, so it is allowed that {remedy.cause}.")
    if not sentences:
        return None

    gone = {_identity(problem.rows[number]) for number in dropped}
    kept = [row for row in scenario.measurements if _identity(row) not in gone]
    # The source's default depends on which meters there are. Losing the last one must not make it exact.
    sources, on_sources = source_rows(problem.equations, [*problem.scenario.measurements, *added])
    rows = (*kept, *_on_recorded_phases(added, scenario), *sources)
    assumptions = (*sentences, *scenario.assumptions, *on_sources)
    return WithoutSuspects(replace(scenario, measurements=rows, assumptions=assumptions), suspects)


def implied_range(causes: Causes, trials: Trials) -> str | None:
    """A sentence with the first suspect's bound from the other rows, unless those contradict too."""
    if not causes.rows or causes.load_level or causes.prior or causes.network or not trials.clock() > 0:
        return None
    problem = causes.conditions.problem
    suspect, faults = problem.rows[causes.rows[0].row], causes.rows[: max(causes.faults, 1)]
    without = without_suspects(replace(causes, rows=faults), trials)
    assert without
    scenario, address = replace(without.scenario, tolerate=0), suspect.address
    if scenario.network.legs != problem.scenario.network.legs:  # the suspect is named by a corrected phase
        return None
    stand_in = next((row for row in scenario.measurements if row.address == address and not row.place), None)
    if address not in problem.quantities.reported and not stand_in:  # only a row makes it get a bound
        load = sum(math.hypot(leg.kw, leg.kvar) for leg in scenario.network.legs)
        reach = _FAR_BY_UNIT.get(UNITS[address.quantity], _FAR * max(load, 1.0))
        stand_in = Measurement(address, -reach, reach)
        scenario = scenario.with_rows((stand_in,), ())
    outcome = trials.estimate(
        scenario, Selection(frozenset([address.element]), frozenset([address.quantity]))
    )
    if not (outcome and outcome.box and address in outcome.wanted):
        return None
    found = outcome.bounds_of([address])
    claim = _implied_claim(suspect, float(found.lo[0]), float(found.hi[0]), stand_in)
    given = span(suspect.lower, suspect.upper, UNITS[address.quantity])
    first = "suspect" if len(faults) == 1 else f"{len(faults)} suspects"
    own = "its row has" if suspect.place else "its default is"
    return f"Without the first {first}, the other rows {claim}; {own} {given}."


def _implied_claim(suspect: Measurement, lower: float, upper: float, stand_in: Measurement | None) -> str:
    """The words for the range that the other rows imply for a suspect.

    An end that merely repeats the end of the `stand_in` row says nothing about the other rows, and is
    omitted.
    """
    address, unit = suspect.address, UNITS[suspect.address.quantity]
    has_lower = has_upper = True
    if stand_in:
        margin = _SAME * (stand_in.upper - stand_in.lower)
        has_lower, has_upper = lower > stand_in.lower + margin, upper < stand_in.upper - margin
    if not (has_lower or has_upper):
        return f"say little of {address}"
    words = span(lower, upper, unit)
    if not (has_lower and has_upper):
        least, most = words.split(" to ")
        words = f"at least {least} {unit}".strip() if has_lower else f"at most {most}"
    return f"imply that {address} is {words}"


def _identity(row: Measurement) -> object:
    """A key that identifies a user's row even after the estimator has moved its element to another phase."""
    if not row.place:
        return row
    return row.place, row.address.element, row.address.quantity, row.lower, row.upper


def _on_recorded_phases(rows: list[Measurement], scenario: Scenario) -> list[Measurement]:
    """The rows, with each single-phase load named by its phase in the file, as a scenario requires."""
    phases: dict[str, list[str]] = {}
    for leg in scenario.network.legs:
        phases.setdefault(element_name(leg), []).append(leg.phase)
    return [
        replace(row, address=row.address._replace(phase=own[0])) if len(own) == 1 else row
        for row in rows
        for own in [phases.get(row.address.element, [])]
    ]


def _stand_ins(
    conditions: Conditions, repairs: list[Repair], dropped: list[int], clock: Clock
) -> list[Measurement]:
    """A row for each load or source that loses its only one, since a power flow needs an interval for it."""
    problem, keys = conditions.problem, conditions.problem.rows.entries.keys
    still_bounded, rows = set(np.delete(keys, dropped).tolist()), []
    for repair in repairs:
        for number in repair.causes.tolist():
            if keys[number] in problem.inputs.keys and keys[number] not in still_bounded:
                still_bounded.add(keys[number])
                rows.append(_stand_in(conditions, replace(repair, causes=np.array([number])), clock))
    return rows


def _level_range(factor: float) -> tuple[float, float]:
    """The factors to allow on the load guesses, about the one that fits."""
    ends = [factor / _LEVEL_ROOM, factor * _LEVEL_ROOM]
    if 1 / _SLIPPED_LEVEL < factor < _SLIPPED_LEVEL:
        ends.append(1.0)
    return _tidy(min(ends), max(ends))


def _stand_in(conditions: Conditions, repair: Repair, clock: Clock) -> Measurement:
    """A wide row to replace one that is set aside.

    It lies around the likely value, and also covers the original row unless that is far off.
    """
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
