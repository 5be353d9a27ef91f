"""Tests whether the default prior is wide enough, with power flows at extreme values of the inputs.

A corner has every load, source and parameter at one end of its row, chosen to push some voltage furthest.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np

from rdm_pyomo.arithmetic.interval import Floats, Indices, Interval
from rdm_pyomo.arithmetic.rectangle import Complexes
from rdm_pyomo.errors import NetworkError, NoPowerFlowError
from rdm_pyomo.grid.powerflow import HALVINGS, furthest_flow, no_load_state, substituted, to_complex
from rdm_pyomo.grid.quantities import Entries, Part
from rdm_pyomo.linear.elimination import Elimination, tangent_laws
from rdm_pyomo.linear.linearisation import Linearisation
from rdm_pyomo.lp.budget import Budget
from rdm_pyomo.problem.attained import evaluate_near
from rdm_pyomo.problem.problem import Problem

PowerFlow = Callable[[Floats], Complexes]  # from values of the problem's inputs
Reached = tuple[Complexes | None, float]  # a power flow, and its share of the way to a corner

# At the point of collapse a voltage has moved twice as far as its tangent says. This allows for more.
_BEYOND_THE_TANGENT = 3.0


class Corners(NamedTuple):
    flows: list[Complexes]
    reach: float = 1.0  # the least share of the way to a corner beyond which no power flow was found


def corner_flows(problem: Problem, voltages: Indices, power_flow: PowerFlow, budget: Budget) -> Corners:
    """States in which the weakest of the `voltages` in each phase may be near the prior's edge.

    They meet the inputs' rows but not always the meters': a meter that rules out a corner may allow a state
    beside it, and a prior that is too wide costs only tightness.
    """
    quantities, prior = problem.quantities, problem.prior
    places = np.searchsorted(prior.phasors, voltages)
    places = places[np.isfinite(prior.angle.width[places])]
    if not len(places):
        return Corners([])
    inputs, linear = problem.rows.narrowest(problem.inputs), Linearisation(quantities, problem.solved)
    try:
        tangent = Elimination(tangent_laws(problem, linear), linear.rows(problem.inputs))
    except RuntimeError:
        return Corners([])
    places = places[_weakest(problem, prior.phasors[places], tangent, inputs)]
    entries = Entries.of(prior.phasors[places], Part.MAGNITUDE, Part.ANGLE)
    slopes, _ = tangent.gradients(linear.rows(entries), np.ones(2 * problem.equations.size))
    edges = Interval.join(prior.magnitude[places], prior.angle[places])
    now = evaluate_near(quantities, problem.solved, entries, edges)
    room = np.minimum(now - edges.lo, edges.hi - now)
    room[len(places) :] *= now[: len(places)]  # an angle's linear part is the length of its arc
    slopes = slopes[_BEYOND_THE_TANGENT * np.abs(slopes) @ inputs.width / 2 > room]
    signs = np.unique(np.sign(np.vstack([slopes, -slopes])), axis=0)
    steps, found = signs * (inputs.hi - inputs.lo) / 2, None
    if len(steps) and not any(leg.holds for leg in problem.equations.legs):  # substitution steers no q
        found = _quickly(partial(_by_substitution, problem), power_flow, inputs.mid, steps, budget)
    found = found or [_towards(power_flow, inputs.mid, step, budget) for step in steps]
    least = 1.0 if budget.spent() else min((reach for _, reach in found), default=1.0)
    return Corners([flow for flow, _ in found if flow is not None], least)


def _weakest(problem: Problem, voltages: Indices, tangent: Elimination, inputs: Interval) -> list[int]:
    """In each phase, the position of the voltage that the loads have moved, and may yet move, the most."""
    rows = problem.quantities.phasors.value[voltages]
    solved, unloaded = rows @ problem.solved, rows @ problem.feeder.unloaded
    moved = np.abs(solved - unloaded)
    for part in (Part.P, Part.Q):
        moved += np.abs(rows @ to_complex(tangent.state(inputs.width / 2 * (problem.inputs.part == part))))
    phases = np.round(np.angle(unloaded, deg=True) / 30) % 12  # to earth, between lines, or shifted
    return list({phases[k]: k for k in np.argsort(moved / np.abs(solved), kind="stable").tolist()}.values())


def _by_substitution(problem: Problem, inputs: Floats) -> Complexes:
    """It fails far sooner than Newton's method where there is no power flow, but may miss one."""
    powers, emfs, parameters = problem.unpack(inputs)
    state = substituted(problem.equations, powers, no_load_state(problem.equations, emfs, parameters))
    if state is None:
        raise NoPowerFlowError("substitution does not converge")
    return state


def _quickly(
    quick: PowerFlow, sure: PowerFlow, middle: Floats, steps: Floats, budget: Budget
) -> list[Reached] | None:
    """Walk towards each corner with the `quick` power flow.

    Gives None if the `sure` one gets clearly further on the shortest walk, since the quick one then cannot be
    trusted.
    """
    found = [_towards(quick, middle, step, budget) for step in steps]
    least, soonest = min((reach, number) for number, (_, reach) in enumerate(found))
    if least < 1 and not budget.spent():
        with suppress(NetworkError):
            sure(middle + min(least + 2 * 0.5 ** (HALVINGS - 1), 1) * steps[soonest])
            return None
    return found


def _towards(power_flow: PowerFlow, middle: Floats, step: Floats, budget: Budget) -> Reached:
    return (None, 0.0) if budget.spent() else furthest_flow(power_flow, middle, step)
