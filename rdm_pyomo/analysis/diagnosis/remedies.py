"""Changes to the network that would make the readings consistent: taps, switch states, line impedances.

Each is tried by looking for a power flow that meets every row. One that is not found may yet exist.
"""

import math
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import islice, product

import numpy as np

from rdm_pyomo.analysis.diagnosis.conditions import Conditions
from rdm_pyomo.analysis.diagnosis.repairs import NONE
from rdm_pyomo.analysis.diagnosis.tangent import EXCUSED, Clock, FittedState, best_fit, prices, settle
from rdm_pyomo.analysis.diagnosis.trials import Cure, Trials
from rdm_pyomo.arithmetic.interval import Floats, Indices
from rdm_pyomo.errors import InputError
from rdm_pyomo.grid.doubts import regulated_windings
from rdm_pyomo.grid.measurement import Address, Measurement
from rdm_pyomo.grid.network import Line, Winding, element_name
from rdm_pyomo.grid.scenario import Scenario
from rdm_pyomo.grid.segments import Segments
from rdm_pyomo.grid.switches import (
    State,
    Switch,
    closed_address,
    in_state,
    is_closed,
    state_name,
    switched,
    switches,
)
from rdm_pyomo.lp.elastic import Unsolved
from rdm_pyomo.problem.parameters import default_parameter_rows, parameters_of
from rdm_pyomo.problem.problem import Problem
from rdm_pyomo.wording import listing

# The errors in line impedances that are tried: a usual one, and the largest that is believable.
_USUAL_LINES, FURTHEST_LINES = 0.1, 0.25
_USUAL_STEPS = 1  # a regulator that is off by no more steps than this is likelier than a faulty meter
_SLIGHT = 0.03  # of a reading's size: a faulty meter is seldom off by so little
# A winding with no tap changer may be off by this many steps, each of this share of its tap.
_FIXED_STEP, _FIXED_STEPS = 0.025, 2
_FIXED_PRICE = 5  # moving a fixed tap costs this many times more, since it is less often wrong
_MOST_FIXED = 50  # transformers; among more, some tap could explain any voltage meter
_TRIAL_WORK = 20_000  # states of the switches to try, times the unknowns of the network
_FEWEST_TRIALS, _MOST_TRIALS = 4, 40
_LOOKS_PER_TRIAL = 10  # states looked at for each one tried, since many are ruled out with no power flow
_MOST_SWITCHINGS = 2


@dataclass(frozen=True)
class WrongParameter:
    """One parameter of the network that is not as the file has it."""

    stated: Measurement  # what the estimate took it to be
    distance: float  # how far from that the readings need it to be
    hint: str | None = None


@dataclass(frozen=True)
class Remedy:
    """A change to the network that makes the readings consistent."""

    cause: str  # what is not as the file says
    words: str  # the options or rows to give, as a user would write them
    cure: Cure
    corrections: list[WrongParameter]  # the largest first
    outweighs: float  # it is likelier than one row that has to widen by less than this share of its size


def remedies(problem: Problem, trials: Trials, is_unexplained: bool) -> list[Remedy]:
    """The changes to the network that make the readings consistent, likeliest first.

    If no single row explains the contradiction (`is_unexplained`), less likely changes are tried too.
    """
    scenario = problem.scenario
    states = int(np.clip(_TRIAL_WORK // problem.equations.size, _FEWEST_TRIALS, _MOST_TRIALS))
    found = [*_of_taps(scenario, trials), *_of_lines(scenario, _USUAL_LINES, trials)]
    found += _of_switches(scenario, _single_switchings(scenario), states, trials)
    if not found and scenario.lines < _USUAL_LINES:
        found += _of_taps(scenario, trials, _USUAL_LINES)
    if not found and is_unexplained:
        found += _of_lines(scenario, FURTHEST_LINES, trials)
        found += _of_switches(scenario, _rarer_switchings(scenario), 3 * states, trials)
    return sorted(found, key=lambda remedy: -remedy.outweighs)


def _row_text(row: Measurement) -> str:
    """A row for a parameter of the network, as a line of a measurement table."""
    element, terminal, _, quantity = row.address
    return f"{element},{terminal or ''},,{quantity},{row.lower:.8g},{row.upper:.8g}"


def _rows_text(rows: list[Measurement]) -> str:
    return f"the {'row' if len(rows) == 1 else 'rows'} {' and '.join(map(_row_text, rows))}"


def _of_lines(scenario: Scenario, spread: float, trials: Trials) -> Iterator[Remedy]:
    widened = replace(scenario, lines=spread)
    doubts = [row for row in default_parameter_rows(widened) if row.address.quantity != "tap"]
    if scenario.lines >= spread or not doubts:
        return
    with suppress(InputError, Unsolved):
        conditions = trials.conditions(widened)
        if (fit := best_fit(conditions, trials.clock)).explains(NONE):
            values = _values(conditions, fit, [row.address for row in doubts])
            furthest = int(np.abs(values - 1).argmax())
            stated = Measurement(doubts[furthest].address, 1 - scenario.lines, 1 + scenario.lines)
            change = WrongParameter(stated, abs(float(values[furthest]) - 1) - scenario.lines)
            cause = f"the lines' impedances are off by up to {spread:.0%}"
            yield Remedy(cause, f"--lines {spread:.0%}", Cure(lines=spread), [change], _SLIGHT)


def _values(conditions: Conditions, fit: FittedState, addresses: list[Address]) -> Floats:
    quantities = conditions.problem.quantities
    entries, scale = quantities.locate(addresses)
    return quantities.evaluate(fit.state, entries) * scale.mid


def _of_taps(scenario: Scenario, trials: Trials, lines: float = 0.0) -> Iterator[Remedy]:
    """Yields a remedy that moves some taps, if there is one. `lines` lets the impedances be off too.

    Every tap that the user gave no row for may move. Moving has a price, so most of them stay where they are.
    """
    windings, given = _tappable(scenario), {row.address for row in scenario.measurements}
    stated = {row.address: row for row in default_parameter_rows(scenario)}
    rows = [stated.get(a, Measurement(a, w.tap, w.tap)) for a, w in windings.items() if a not in given]
    if not rows:
        return
    with suppress(InputError, Unsolved):
        trial = replace(
            scenario, measurements=(*scenario.measurements, *rows), lines=max(scenario.lines, lines)
        )
        conditions, clock = trials.conditions(trial), trials.clock
        numbers = {row.address: number for number, row in enumerate(conditions.problem.rows)}
        free = np.array([numbers[row.address] for row in rows])
        costs = prices(conditions, free)
        costs[free] = [EXCUSED / (_FIXED_PRICE if windings[row.address].changer else 1) for row in rows]
        fit = settle(conditions, conditions.problem.solved, costs, clock)
        if not fit.explains(free):
            return
        for each in [*_by_one_tap(conditions, fit, free, clock), fit]:
            moved = [row for row, number in zip(rows, free, strict=True) if each.excess[number]]
            values = _values(conditions, each, [row.address for row in moved]).tolist()
            moves = [_tap_move(row, windings[row.address], x) for row, x in zip(moved, values, strict=True)]
            if moves and all(moves):
                yield _tap_remedy(list(filter(None, moves)), windings, lines)
                return


def _by_one_tap(
    conditions: Conditions, fit: FittedState, taps: Indices, clock: Clock
) -> Iterator[FittedState]:
    """Yields a fit in which only the tap that moved furthest may move, if that is enough.

    The first fit may have moved other taps a little just because that was cheaper.
    """
    if np.count_nonzero(fit.excess[taps]) > 1:
        furthest = taps[[np.abs(fit.excess[taps]).argmax()]]
        with suppress(Unsolved):
            if (alone := settle(conditions, fit, prices(conditions, furthest), clock)).explains(furthest):
                yield alone


def _tappable(scenario: Scenario) -> dict[Address, Winding]:
    """The regulated windings, and the first winding of each other transformer if they are few."""
    windings = regulated_windings(scenario.network)
    covered = {tap.element for tap in (*windings, *parameters_of(scenario)) if tap.quantity == "tap"}
    fixed = [each for each in scenario.network.transformers if element_name(each) not in covered]
    if len(fixed) <= _MOST_FIXED:
        windings |= {Address(element_name(each), 1, "", "tap"): each.windings[0] for each in fixed}
    return windings


def _step(winding: Winding) -> float:
    return winding.changer.step if winding.changer else _FIXED_STEP * winding.tap


def _tap_move(
    stated: Measurement, winding: Winding, needed: float
) -> tuple[WrongParameter, Measurement] | None:
    """The error in a tap, and a row that reaches from its stated value to the first step past `needed`.

    Returns None if the winding's tap cannot go so far.
    """
    step, changer = _step(winding), winding.changer
    reach = _FIXED_STEPS * step
    lowest, highest = (
        (changer.lowest, changer.highest) if changer else (winding.tap - reach, winding.tap + reach)
    )
    if not lowest <= needed <= highest:
        return None
    position = (
        winding.tap + math.copysign(math.ceil(abs(needed - winding.tap) / step), needed - winding.tap) * step
    )
    row = Measurement(
        stated.address, round(min(position, stated.lower), 8), round(max(position, stated.upper), 8)
    )
    return WrongParameter(stated, max(stated.lower - needed, needed - stated.upper)), row


def _tap_remedy(
    moves: list[tuple[WrongParameter, Measurement]], windings: dict[Address, Winding], lines: float
) -> Remedy:
    """The remedy for these moves of taps.

    For a regulator it advises `--taps` and not a row, since the other regulators may be as far off.
    """
    moves = sorted(moves, key=lambda move: -move[0].distance)
    rows, fixed, steps = [row for _, row in moves], [], 0
    for row in rows:
        winding = windings[row.address]
        if winding.changer:
            steps = max(steps, round(max(row.upper - winding.tap, winding.tap - row.lower) / _step(winding)))
        else:
            fixed.append(row)
    cause = f"the tap of {listing([row.address.element for row in rows])} is not the file's"
    words = _rows_text(rows) if fixed else f"--taps {steps}, or {_rows_text(rows)}"
    if lines:
        cause += f", and the lines' impedances are off by up to {lines:.0%}"
        words = f"--lines {lines:.0%} with {words}"
    is_usual = not fixed and steps <= _USUAL_STEPS and len(rows) == 1 and not lines
    cure, corrections = Cure(lines=lines, taps=steps, rows=tuple(fixed)), [each for each, _ in moves]
    return Remedy(cause, words, cure, corrections, math.inf if is_usual else _SLIGHT)


def _is_switchgear(element: Switch) -> bool:
    if not isinstance(element, Line):
        return element.kind == "capacitor"
    by_name = element.kind == "switch" or element.code.name.startswith("switch")
    return by_name or not (element.length and is_closed(element))


def _single_switchings(scenario: Scenario) -> list[State]:
    """Each state with one capacitor or switch reversed. Capacitors come first, since they move most."""
    gear = {name: each for name, each in switches(scenario.network).items() if _is_switchgear(each)}
    order = sorted(gear, key=lambda name: (isinstance(gear[name], Line), is_closed(gear[name])))
    return [{name: not is_closed(gear[name])} for name in order]


def _rarer_switchings(scenario: Scenario) -> Iterator[State]:
    """Yields the less likely states of the switches, in order.

    First a tie is closed and a switch opened. Then one ordinary line is open. Last, a tie is closed and an
    ordinary line is open.
    """
    lines = {element_name(line): line for line in scenario.network.lines}
    ties = [name for name, line in lines.items() if not is_closed(line)]
    closed_gear = [name for name, line in lines.items() if is_closed(line) and _is_switchgear(line)]
    others = [name for name, line in lines.items() if not _is_switchgear(line)]
    yield from ({tie: True, name: False} for tie, name in product(ties, closed_gear))
    yield from ({name: False} for name in others)
    yield from ({tie: True, name: False} for tie, name in product(ties, others))


def _of_switches(scenario: Scenario, states: Iterable[State], most: int, trials: Trials) -> list[Remedy]:
    """Remedies from trying up to `most` of the states. One that cuts off a live meter is skipped."""
    found: list[Remedy] = []
    looked_at = (state for state in islice(states, _LOOKS_PER_TRIAL * most) if trials.clock() > 0)
    plausible = (state for state in looked_at if _supplies_enough(scenario, state))
    for state in islice(plausible, most):
        with suppress(InputError, Unsolved):
            conditions = trials.conditions(in_state(scenario, state), is_rewired=True)
            if best_fit(conditions, trials.clock).explains(NONE):
                found.append(_switch_remedy(state))
        if len(found) == _MOST_SWITCHINGS:
            break
    return found


def _supplies_enough(scenario: Scenario, state: State) -> bool:
    """Whether the state supplies every meter that reads something, and both ends of a tie that takes load."""
    segments = Segments(switched(scenario.network, state), ())
    moved = {segment for name in state for segment in segments.ends[name]} if len(state) > 1 else set()
    return segments.read_as_live(scenario.measurements) | moved <= segments.reached(())


def _switch_remedy(state: State) -> Remedy:
    """The remedy for a state of the switches that fits the readings.

    Its words tell the user that state. Its cure allows both positions, and leaves the readings to decide.
    """
    needed = [Measurement(closed_address(name), closed, closed) for name, closed in state.items()]
    corrections = [
        WrongParameter(Measurement(row.address, 1 - row.lower, 1 - row.lower), 1) for row in needed
    ]
    cure = Cure(rows=tuple(Measurement(row.address, 0, 1) for row in needed))
    cause = f"a switch state is not as given ({state_name(state)})"
    return Remedy(cause, _rows_text(needed), cure, corrections, math.inf)
