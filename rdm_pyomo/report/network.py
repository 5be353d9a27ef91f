"""What an estimate found out about the network itself, and what it took as exact, in words."""

import math
from collections.abc import Iterator
from statistics import fmean
from typing import Any

from rdm_pyomo.analysis.shrinkage import Narrowed, narrowed_parameters
from rdm_pyomo.estimation.outcome import Outcome
from rdm_pyomo.estimation.switching import Switched
from rdm_pyomo.grid.doubts import regulated_windings
from rdm_pyomo.grid.measurement import CLOSED
from rdm_pyomo.grid.network import TapChanger, element_name
from rdm_pyomo.grid.scenario import Scenario
from rdm_pyomo.grid.switches import State, closed_rows, state_name
from rdm_pyomo.problem.parameters import parameters_of
from rdm_pyomo.report.phrases import bound_span
from rdm_pyomo.wording import count, listing

_ON_A_STEP = 1e-6  # of a step: what rounding may move a position by
_STATES_SHOWN = 5


def caveat(scenario: Scenario, has_closed_rows: bool = False) -> list[str]:
    """A sentence that names the kinds of parameter which are taken wholly from the file, if there are any."""
    doubted = {parameter.quantity for parameter in parameters_of(scenario)}
    exact = {}
    if not doubted & {"r_factor", "x_factor"}:
        exact["line impedances"] = "--lines 10%"
    if scenario.network.transformers and "tap" not in doubted:
        exact["taps"] = "--taps 1" if regulated_windings(scenario.network) else "tap rows"
    if not (has_closed_rows or closed_rows(scenario)):
        exact["switch states"] = f"{CLOSED} rows"
    sentence = f"This takes the file's {listing(exact)} as exact. If they are in doubt, use "
    return [f"{sentence}{listing(exact.values())}."] * bool(exact)


def caveat_of(outcome: Outcome) -> list[str]:
    return caveat((outcome.before or outcome).problem.scenario, isinstance(outcome, Switched))


def network_findings(outcome: Outcome) -> list[str]:
    """Sentences on what the readings proved of the unknown switches, taps and impedances."""
    if not outcome.box:
        return []
    parameters = narrowed_parameters(outcome.before or outcome)
    taps = [each for each in parameters if each.address.quantity == "tap"]
    sentences = [*_switches(outcome)] if isinstance(outcome, Switched) else []
    sentences += [*_taps(outcome.problem.scenario, taps)]
    factors = (each for each in parameters if each.address.quantity != "tap")
    if differing := [_described(each) for each in factors if _has_lost(each, 1.0)]:
        sentences.append(f"Proved to differ from 1, and so from the file: {listing(differing)}.")
    if parameters:
        mean, most = fmean(each.shrinkage for each in parameters), parameters[0]
        sentences.append(
            f"The meters narrowed {count(len(parameters), 'uncertain parameter')} by {mean:.0%} on average."
            + f" Most of all: {_described(most)}." * (len(parameters) > 1 and most.shrinkage >= 0.01)
        )
    return sentences


def switch_summary(outcome: Switched) -> dict[str, Any]:
    """The entry `switches` of summary.json.

    A state in `ruled_out` may name only some of the switches. It is then ruled out whatever the others are.
    """
    return {
        "unknown": outcome.unknown,
        "states": 2 ** len(outcome.unknown),
        "states_ruled_out": _states_ruled_out(outcome),
        "ruled_out": [{name: int(closed) for name, closed in state.items()} for state in outcome.ruled_out],
    }


def _described(parameter: Narrowed) -> str:
    return f"{parameter.address} ({bound_span(parameter.address, parameter.lower, parameter.upper)})"


def _has_lost(parameter: Narrowed, value: float) -> bool:
    """Whether the parameter's row allowed this value, and the readings rule it out."""
    return (
        parameter.given_lower <= value <= parameter.given_upper
        and not parameter.lower <= value <= parameter.upper
    )


def _taps(scenario: Scenario, taps: list[Narrowed]) -> Iterator[str]:
    windings = {
        (element_name(each), number): winding
        for each in scenario.network.transformers
        for number, winding in enumerate(each.windings, 1)
    }
    for tap in sorted(taps):
        winding = windings[tap.address.element, tap.address.terminal or 1]
        subject = f"The tap of {tap.address.element} winding {tap.address.terminal}"
        within = bound_span(tap.address, tap.lower, tap.upper)
        steps = _positions(winding.changer, tap.lower, tap.upper) if winding.changer else None
        if steps and len(steps) == 1:
            same = math.isclose(steps[0], winding.tap)
            yield f"{subject} is pinned to one step, {steps[0]:g}, " + (
                "as in the file." if same else f"where the file has {winding.tap:g}."
            )
        elif steps == []:
            yield f"{subject} is {within}, which holds none of its steps: check the meters and the steps."
        elif _has_lost(tap, winding.tap):
            yield f"{subject} is proved to differ from the file's {winding.tap:g}: it is {within}."


def _positions(changer: TapChanger, lower: float, upper: float) -> list[float]:
    """The first two of the tap changer's positions in an interval, which tell if there is only one."""
    first = math.ceil((max(lower, changer.lowest) - changer.lowest) / changer.step - _ON_A_STEP)
    last = math.floor((min(upper, changer.highest) - changer.lowest) / changer.step + _ON_A_STEP)
    return [changer.lowest + k * changer.step for k in range(first, last + 1)[:2]]


def _states_ruled_out(outcome: Switched) -> int:
    return sum(1 << (len(outcome.unknown) - len(state)) for state in outcome.ruled_out)


def _switches(outcome: Switched) -> Iterator[str]:
    if not outcome.unknown:
        return
    ruled_out, proved = _states_ruled_out(outcome), outcome.proved
    states = f"{2 ** len(outcome.unknown):,} states of {listing(outcome.unknown)}"
    if not ruled_out:
        yield f"None of the {states} was ruled out: the bounds hold in them all."
        return
    yield f"The readings rule out {ruled_out:,} of the {states}. The bounds hold in all the others."
    if proved:
        yield f"Proved: {state_name(proved)}."
    others: list[State] = [
        {name: closed for name, closed in state.items() if name not in proved}
        for state in outcome.ruled_out
        if all(proved.get(name, closed) == closed for name, closed in state.items())
    ]
    yield from (f"Ruled out: {state_name(state)}." for state in others[:_STATES_SHOWN])
    if len(others) > _STATES_SHOWN:
        yield "The rest that are ruled out are listed in summary.json."
