"""Steps 1 to 5 of the paper: contract a box until it stops shrinking. The loop knows no method."""

from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any, Protocol

import numpy as np

from rdm_pyomo.arithmetic.interval import Floats
from rdm_pyomo.linear.enclosure import starting_box
from rdm_pyomo.lp.budget import Budget
from rdm_pyomo.problem.box import Box
from rdm_pyomo.problem.problem import Problem

_SETTLED = 0.001  # there is no further round if it would take less than this share off the widths
_STANDSTILL = 1e-6  # unless the gains are above this, and growing
_SLOWING = 1.5  # the ratio of one gain to the last is taken to grow by no more than this
# Nor is there one if all the rounds to come would together take off less than the closing pass gives away.
_LEFT_OVER, _LEFT_OVER_IN_A_SERIES = 0.003, 0.03
_LEFT_OVER_IF_SPLIT = 0.15  # in a series; its last rounds narrow the remainders, but hardly the voltages
_QUICKEST = 1 / 3  # one sharp drop in the gains may be a pause, so no quicker decay is counted on
_NEGLIGIBLE = 1e-9  # pu; a width that rounding dominates
_MAX_ROUNDS = 200
_ROUNDS_SHARE = 0.5  # of a time limit; the rest is for the closing pass


class Contractor(Protocol):
    """Each step returns a box that holds every feasible state of the last, or raises Contradiction."""

    #: the Pyomo instance of the latest step, if the method has one; or a `partial` that makes it
    #: ready for a user, given the box that the step ended with
    model: Any
    #: the most that the next round is likely to gain, as a share of what the latest one did
    feedback: float

    def contract(self, box: Box) -> Box:
        """One round."""

    def widths(self, box: Box) -> list[Floats]:
        """Groups of widths. The rounds end when no group's total shrinks. Only called after a round."""

    def finish(self, box: Box) -> Box:
        """Bound the wanted quantities that the rounds left out."""


@dataclass(frozen=True)
class Round:
    """Where an estimate stood after one round. The last one is the closing pass."""

    number: int
    voltage_width: float  # pu: (40), over the magnitudes across the loads
    ratio: float  # (41): the mean share of its first width that a measurement keeps
    solves: int  # LPs solved so far
    seconds: float  # since the estimate began
    _model: Any = field(repr=False)
    _box: Box = field(repr=False)

    @cached_property
    def model(self) -> Any:
        """This round's Pyomo instance."""
        return self._model(self._box) if isinstance(self._model, partial) else self._model


def contract(
    problem: Problem, contractor: Contractor, budget: Budget, rounds: list[Round], start: Box | None = None
) -> Box:
    """The final box. `rounds` grows as they end, so that it outlives a Contradiction."""

    def record(box: Box) -> Box:
        widths = _load_voltage_width(problem, box), _share_kept(problem, box)
        rounds.append(Round(len(rounds) + 1, *widths, budget.solves, budget.elapsed, contractor.model, box))
        return box

    box, last_gain = start or starting_box(problem), 0.0
    left_over = _LEFT_OVER
    if problem.scenario.of_a_series:
        left_over = _LEFT_OVER_IF_SPLIT if problem.scenario.is_split else _LEFT_OVER_IN_A_SERIES
    with budget.portion(_ROUNDS_SHARE):
        while len(rounds) < _MAX_ROUNDS:
            budget.begin(f"round {len(rounds) + 1}")
            before, box = box, record(contractor.contract(box))
            gain = max(map(_gain, contractor.widths(before), contractor.widths(box)))
            has_faded = _gains_to_come(gain, last_gain) <= left_over
            if has_faded or _has_settled(gain, last_gain, contractor.feedback) or budget.spent():
                break
            last_gain = gain
    budget.begin("closing pass")
    return record(contractor.finish(box))


def _has_settled(gain: float, last_gain: float, feedback: float) -> bool:
    """Step 4. A small gain is not the end while the gains grow, as they do on leaving a wide prior."""
    if feedback < 1 and last_gain > 0:  # the rounds converge, and the last two show how fast
        feedback = min(feedback, _SLOWING * gain / last_gain)
    return gain * feedback <= _SETTLED and gain <= max(last_gain, _STANDSTILL)


def _gains_to_come(gain: float, last_gain: float) -> float:
    """Their sum, if each is the same share of the one before as this gain is of the last."""
    if not 0 <= gain < last_gain:
        return np.inf
    rate = max(gain / last_gain, _QUICKEST)
    return gain * rate / (1 - rate)


def _gain(before: Floats, after: Floats) -> float:
    """The share of their sum that the widths have lost. Those that rounding dominates gain nothing."""
    return float(np.nansum(before - after) / (np.nansum(before) + _NEGLIGIBLE * (len(before) + 1) / _SETTLED))


def _load_voltage_width(problem: Problem, box: Box) -> float:
    """(40), over the magnitudes that every method bounds in every round: those across the legs."""
    phasors = problem.quantities.voltage[problem.quantities.legs]
    return float(box.magnitude.width[phasors if len(phasors) else problem.emfs].mean())


def _share_kept(problem: Problem, box: Box) -> float:
    """(41): the mean share of its width that a row keeps. Exact rows do not count."""
    has_width = np.array([row.lower < row.upper for row in problem.rows])
    kept = box[problem.rows.entries].width / problem.rows.values.width
    return float(np.minimum(kept, 1)[has_width].mean()) if has_width.any() else 1.0
