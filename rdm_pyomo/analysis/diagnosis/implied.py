"""What the other rows imply for the first suspect: its bound in an estimate that does without it."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

from rdm_pyomo.analysis.diagnosis.set_aside import without_suspects
from rdm_pyomo.analysis.diagnosis.suspects import Causes
from rdm_pyomo.analysis.diagnosis.tangent import Clock
from rdm_pyomo.errors import InputError
from rdm_pyomo.estimation.outcome import Outcome
from rdm_pyomo.grid.measurement import UNITS, Measurement
from rdm_pyomo.grid.scenario import Scenario
from rdm_pyomo.grid.selection import Selection
from rdm_pyomo.lp.elastic import Unsolved
from rdm_pyomo.wording import span

IMPLIED_START = "Without the first"
_FAR = 100.0  # times the feeder's whole load
_BEYOND = {"pu": 10.0, "deg": 720.0}
_SAME = 1e-6  # of a width

Estimate = Callable[[Scenario, Selection, float], Outcome]  # within so many seconds


def implied(causes: Causes, clock: Clock, estimate: Estimate) -> str | None:
    """A sentence, unless no one row is to blame or the other rows contradict each other too."""
    if not causes.rows or causes.load_level or causes.prior or causes.network or not clock() > 0:
        return None
    problem = causes.conditions.problem
    suspect, faults = problem.rows[causes.rows[0].row], causes.rows[: max(causes.faults, 1)]
    address = suspect.address
    with suppress(InputError, Unsolved):  # the fault would be in our stand-ins, not in the user's files
        relaxed = without_suspects(replace(causes, rows=faults), clock)
        assert relaxed
        scenario = relaxed.scenario
        stand_in = next(
            (row for row in scenario.measurements if row.address == address and not row.place), None
        )
        if address not in problem.quantities.reported and not stand_in:
            stand_in = _far_row(suspect, scenario)
            scenario = scenario.with_rows((stand_in,), ())
        outcome = estimate(
            scenario, Selection(frozenset([address.element]), frozenset([address.quantity])), clock()
        )
        if outcome.box and address in outcome.problem.wanted:
            found = outcome.bounds_of([address])
            return _sentence(suspect, float(found.lo[0]), float(found.hi[0]), stand_in, len(faults))
    return None


def _far_row(suspect: Measurement, scenario: Scenario) -> Measurement:
    """Only what has a row is bounded, unless every result lists it. This one is too wide to bind."""
    load = sum(math.hypot(leg.kw, leg.kvar) for leg in scenario.network.legs)
    reach = _BEYOND.get(UNITS[suspect.address.quantity], _FAR * max(load, 1.0))
    return Measurement(suspect.address, -reach, reach)


def _sentence(
    suspect: Measurement, lower: float, upper: float, stand_in: Measurement | None, faults: int
) -> str:
    address, unit = suspect.address, UNITS[suspect.address.quantity]
    given = span(suspect.lower, suspect.upper, unit)
    start = f"{IMPLIED_START} {'suspect' if faults == 1 else f'{faults} suspects'}, the other rows"
    said = f"{'its row has' if suspect.place else 'its default is'} {given}"
    if stand_in:  # an end that is the stand-in's own says nothing of the other rows
        margin = _SAME * (stand_in.upper - stand_in.lower)
        has_lower, has_upper = lower > stand_in.lower + margin, upper < stand_in.upper - margin
        if not (has_lower or has_upper):
            return f"{start} say little of {address}; {said}."
        if not (has_lower and has_upper):
            least, most = span(lower, upper, unit).split(" to ")
            limit = f"at least {least} {unit}".strip() if has_lower else f"at most {most}"
            return f"{start} imply that {address} is {limit}; {said}."
    return f"{start} imply that {address} is {span(lower, upper, unit)}; {said}."
