"""The point estimate: one exact power flow that meets every row. Unlike the bounds, it is not guaranteed."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from rdm_pyomo.arithmetic.interval import Floats, Interval
from rdm_pyomo.arithmetic.rectangle import Complexes
from rdm_pyomo.estimation.changes.link import state_after
from rdm_pyomo.estimation.fit import best_state, misfits, rough_state
from rdm_pyomo.estimation.outcome import Outcome
from rdm_pyomo.grid.measurement import Address
from rdm_pyomo.lp.budget import Budget
from rdm_pyomo.problem.attained import evaluate_near
from rdm_pyomo.problem.meters import Blame, Meter, meter_of, meters_in
from rdm_pyomo.problem.problem import Problem

_DECIMALS = 9
_MOST_TRIES = 6  # of sets of meters to do without


@dataclass(frozen=True, eq=False)
class Point:
    """An exact power flow of the outcome's problem, within its bounds."""

    outcome: Outcome
    state: Complexes
    without: list[Meter] = field(default_factory=list)  # tolerated meters whose rows it need not meet

    @cached_property
    def values(self) -> Floats:
        """The value at each address of `outcome.wanted`."""
        outcome, own = self.outcome, self.outcome.problem.wanted
        bounds = outcome.bounds if outcome.wanted is own else outcome.bounds_of(own)
        return outcome.from_lead(self.values_of(own, bounds)).clip(outcome.bounds.lo, outcome.bounds.hi)

    def values_of(self, addresses: Sequence[Address], bounds: Interval) -> Floats:
        """The values in each address's own unit. An angle is moved by whole turns into its bounds."""
        quantities = self.outcome.problem.quantities
        entries, scale = quantities.locate(addresses)
        with np.errstate(invalid="ignore"):  # a union has no bounds for what was not selected
            values = evaluate_near(quantities, self.state, entries, bounds / scale) * scale.mid
        ratios, divisors = quantities.divisors(addresses)
        if len(ratios):
            values[ratios] /= quantities.evaluate(self.state, divisors)
        # No float meets an exact row exactly; the clip takes off rounding alone.
        return values.round(_DECIMALS).clip(bounds.lo, bounds.hi) + 0.0


def find_point(outcome: Outcome, budget: Budget) -> Point | None:
    """The point of the first case that has one."""
    return next(filter(None, (_point_of(case, budget) for case in outcome.real_cases(budget))), None)


def _point_of(outcome: Outcome, budget: Budget) -> Point | None:
    """If some meters may be faulty, the best fit among those that leave out the fewest meters."""
    assert outcome.box
    if outcome.before:
        today = find_point(outcome.before, budget)
        after = state_after(outcome.before.problem, today.state, outcome.problem) if today else None
        return Point(outcome, after, today.without) if today and after is not None else None
    for choices in _omissions(outcome.problem, outcome.blame or Blame(0, [[]]), budget):
        found = []
        for without in choices:
            problem = _without(outcome.problem, without)
            if (state := best_state(problem, outcome.box, budget)) is not None:
                found.append((np.square(misfits(problem, state)).sum(), Point(outcome, state, without)))
        if found:
            return min(found, key=lambda pair: pair[0])[1]
    return None


def _omissions(problem: Problem, blame: Blame, budget: Budget) -> Iterator[list[list[Meter]]]:
    """The sets of meters to try leaving out, the smallest first.

    Those that the estimate suspects come first. A fault may be too small to prove, so the meters that fit
    worst come next.
    """
    for size in dict.fromkeys(map(len, blame.excuses)):
        yield [excuse for excuse in blame.excuses if len(excuse) == size][:_MOST_TRIES]
    without = blame.excuses[0]
    while len(without) < blame.most:
        rest = _without(problem, without)
        order = np.argsort(-misfits(rest, rough_state(rest, budget)))
        if not (worst := meters_in(rest.rows[k] for k in order)):
            return
        yield [[*without, meter] for meter in worst[:_MOST_TRIES]]
        without = [*without, worst[0]]


def _without(problem: Problem, meters: list[Meter]) -> Problem:
    believed = [row for row in problem.doubted if meter_of(row) not in meters]
    return problem.believing(believed) if believed else problem
