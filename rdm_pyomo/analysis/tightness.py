"""How far, at most, guaranteed bounds are from the tightest possible.

The tightest bounds hold every feasible state, so they lie between ours and the values that any
feasible states attain. A local solver finds such states, and a power flow checks each.
"""

import math
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from rdm_pyomo.arithmetic.context import numerics
from rdm_pyomo.arithmetic.interval import Indices, Interval
from rdm_pyomo.errors import InputError
from rdm_pyomo.estimation.estimator import SnapshotEstimator
from rdm_pyomo.estimation.outcome import Outcome
from rdm_pyomo.estimation.union import Union
from rdm_pyomo.grid.measurement import UNITS
from rdm_pyomo.grid.scenario import Scenario
from rdm_pyomo.grid.switches import known_state
from rdm_pyomo.lp.budget import Budget
from rdm_pyomo.problem.attained import Attained
from rdm_pyomo.problem.meters import all_trusted
from rdm_pyomo.problem.parameters import parameters_of
from rdm_pyomo.problem.problem import Problem

if TYPE_CHECKING:
    from rdm_pyomo.methods.opt.search import LocalSearch

_CLOSE = 1e-3  # of a width; a smaller gap is worth no solve
_WORTH_A_SOLVE = 0.01
_NAMES = {"v": "voltage", "i": "current", "p": "active power", "q": "reactive power"}


@dataclass(frozen=True, eq=False)
class MeasuredTightness:
    outer: Interval  # the guaranteed bounds of `outcome.wanted`
    inner: Interval  # values that feasible states attain; NaN if none was found
    quantity: str  # the kind of bound that was searched, and that the rest speaks of
    excess: float  # their total width is at most this share above the least possible; inf if unknown
    sentence: str


def check_measurable(scenario: Scenario) -> None:
    known_state(scenario, "tightness")
    all_trusted(scenario, "tightness")
    if parameters := parameters_of(scenario):
        raise InputError(f"tightness needs an exact network, and {parameters[0]} is uncertain")


def tightness(
    outcome: Outcome, budget: Budget | None = None, attained: Attained | None = None
) -> MeasuredTightness:
    """Search for feasible states that come close to the bounds, unless they are given as `attained`.

    The search is over the voltage magnitudes, or over another kind of quantity if no voltage is wanted.
    """
    if outcome.constrained:
        raise InputError("tightness cannot be measured with `constrain`: no point is checked against it")
    if not (outcome.box and outcome.guaranteed):
        raise InputError("tightness is measured on guaranteed bounds, and this estimate has none")
    if outcome.before:
        raise InputError("tightness is measured for today's state only, and not after a change")
    if not outcome.box_holds_all:
        raise InputError("tightness is measured on one estimate, and these bounds are a union of several")
    problem, budget = outcome.problem, budget or Budget()
    check_measurable(problem.scenario)
    outer = outcome.bounds_of(problem.wanted)
    kinds = np.array([address.quantity for address in problem.wanted])
    quantity = next(kind for kind in (*_NAMES, *UNITS) if kind in kinds)
    chosen, positions = (kinds == quantity) & np.isfinite(outer.width), _positions(problem)
    with numerics(), budget.catching_interrupt():
        if attained is None and not budget.spent():
            from rdm_pyomo.methods.opt.search import LocalSearch  # Pyomo takes a while to load

            budget.begin("tightness")
            search = LocalSearch(problem, outcome.box, budget)
            _close_gaps(search, positions[chosen & (positions >= 0)], budget)
            attained = search.attained
    cut_short = " The time ran out, and a full run may show more." * budget.cut_short
    if not (attained and attained.points):
        unknown = Interval.of(np.full(len(outcome.bounds), np.nan))
        sentence = "No state that meets every row was found, so the bounds' tightness is unknown."
        return MeasuredTightness(outcome.bounds, unknown, quantity, math.inf, sentence + cut_short)

    inner = _in_own_units(problem, attained, positions, outer)
    ours, reached = float((outer.hi - outer.lo)[chosen].sum()), float((inner.hi - inner.lo)[chosen].sum())
    excess = max(ours / reached - 1, 0) if reached else math.inf
    gap = max(float(np.maximum(inner.lo - outer.lo, outer.hi - inner.hi)[chosen].max()), 0)
    subject = f"The guaranteed {_NAMES.get(quantity, quantity)} bounds of {outcome.method}"
    distance = f"{_rounded_up(gap)} {UNITS[quantity]}"
    if excess < 10:
        sentence = (
            f"{subject} are, in total, at most {_rounded_up(100 * excess)}% wider than the tightest "
            f"possible, and no end is more than {distance} too far out."
        )
    else:  # next to nothing was attained, as when every row is exact
        sentence = f"{subject} are each within {distance} of the tightest possible."
    inner = Interval(outcome.from_lead(inner.lo), outcome.from_lead(inner.hi))
    return MeasuredTightness(outcome.bounds, inner, quantity, excess, sentence + cut_short)


def tightness_from_opt(
    estimator: SnapshotEstimator, local: Outcome, budget: Budget
) -> MeasuredTightness | None:
    """How tight the bounds of `rdm` are, judged by the feasible states that the method `opt` found."""
    if not (local.attained and local.attained.points and local.complete) or isinstance(local, Union):
        return None
    proved = estimator.fork(request=replace(estimator.request, method="rdm")).bound(budget)
    return tightness(proved, budget, local.attained) if proved.box else None


def _close_gaps(search: "LocalSearch", targets: Indices, budget: Budget) -> None:
    """Push each quantity towards its bound, the widest gap first, until the gaps left are small."""
    pending = np.zeros((2, len(search.outer)), bool)
    pending[:, targets] = search.searchable[targets] & bool(search.attained.points)
    left: list[float] = []
    budget.expect(int(pending.sum()))
    while pending.any() and not budget.spent():
        gaps = search.gaps()
        side, target = divmod(int(np.where(pending, gaps, -1).argmax()), len(search.outer))
        if search.push(target, side):
            left.append(float(search.gaps()[side, target]))
        before, pending[side, target] = int(pending.sum()), False
        pending &= search.gaps() > _CLOSE + min(float(np.median(left or [0])), _WORTH_A_SOLVE)
        budget.advance(before - int(pending.sum()))


def _positions(problem: Problem) -> Indices:
    """Where each wanted address is among the targets; -1 if it is zero by construction."""
    position = {key: k for k, key in enumerate(problem.targets.keys.tolist())}
    keys = problem.quantities.locate(problem.wanted)[0].keys.tolist()
    return np.array([position.get(key, -1) for key in keys])


def _in_own_units(problem: Problem, attained: Attained, positions: Indices, outer: Interval) -> Interval:
    scale = problem.quantities.locate(problem.wanted)[1].mid
    scale[problem.quantities.divisors(problem.wanted)[0]] = np.nan  # a ratio's extremes are not searched
    ends = (np.append(end, 0)[positions] * scale for end in (attained.values.lo, attained.values.hi))
    inner = Interval(*ends).ordered()
    is_angle = np.array([address.quantity == "angle" for address in problem.wanted])
    turns = 360 * np.round((outer.mid - inner.mid) / 360) * is_angle
    return Interval(inner.lo + turns, inner.hi + turns)


def _rounded_up(value: float) -> str:
    """To two significant digits."""
    decimals = 1 - math.floor(math.log10(value)) if value else 0
    return f"{math.ceil(value * 10**decimals) / 10**decimals:.{max(decimals, 0)}f}"
