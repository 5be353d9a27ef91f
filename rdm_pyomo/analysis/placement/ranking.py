"""Picks the meter that promises most for a goal. This is only a ranking, and nothing in it is proved.

A meter narrows the bounds of the quantities that vary together with its reading. A Gaussian model of the
feeder measures that for every site at once. It overrates some sites, since intervals do not average out as
variances do, so a short list of dissimilar sites is then tried in the LP itself.
"""

from collections.abc import Sequence

import numpy as np

from rdm_pyomo.analysis.placement.goals import Goal
from rdm_pyomo.arithmetic.interval import Floats, Interval
from rdm_pyomo.arithmetic.rectangle import Complexes
from rdm_pyomo.estimation.outcome import Outcome
from rdm_pyomo.grid.measurement import Measurement
from rdm_pyomo.grid.quantities import Entries
from rdm_pyomo.linear.response import Response, Sensitivity
from rdm_pyomo.lp.budget import Budget
from rdm_pyomo.lp.certificate import box_bounds, lower_bounds
from rdm_pyomo.lp.program import Program, normalised
from rdm_pyomo.lp.splitting import Splitting
from rdm_pyomo.methods.rdm.condensed import Condensed
from rdm_pyomo.problem.rows import Rows

_DRAWS = 192
# Many loads' intervals add up to far more than their variances do, so a meter's error counts for less.
_ERROR_SHARE = 0.3
_SHORT_LIST = 8
_ALIKE = 0.9  # squared correlation; of sites more alike than this, only the best is tried
_GAP = 0.02  # of a width, in the LPs
_FINEST = 1e-9  # pu

Readings = Sequence[Measurement]  # what one new meter is expected to read


def best_meter(
    outcome: Outcome, state: Complexes, goal: Goal, meters: Sequence[Readings], budget: Budget
) -> int:
    """The position in `meters` of the most promising one. `state` is a power flow that meets the readings."""
    quantities = outcome.problem.quantities
    targets = quantities.locate(goal.targets)[0]
    rows = Rows(quantities, [row for meter in meters for row in meter])
    short = _short_list(outcome, state, goal, targets, rows, len(meters[0]))
    trial = _Trial(outcome, state, targets)
    worth = [goal.worth(*trial.gains(Rows(quantities, meters[k]))) for k in short if not budget.spent()]
    return short[int(np.argmax(worth)) if worth else 0]


def _short_list(
    outcome: Outcome, state: Complexes, goal: Goal, targets: Entries, rows: Rows, per_meter: int
) -> list[int]:
    assert outcome.box
    moves = _posterior_draws(outcome, state, Entries.join(targets, rows.entries))
    moves /= np.linalg.norm(moves, axis=1, keepdims=True) + 1e-300
    of_targets, of_rows = np.split(moves, [len(targets)])
    of_meters = of_rows.reshape(-1, per_meter, _DRAWS)
    resolved = 1 / (1 + np.square(rows.values.width / outcome.box[rows.entries].width))
    explained = np.nan_to_num(np.square(of_rows @ of_targets.T) * resolved[:, None])
    left = np.sqrt((1 - explained).clip(0).reshape(len(of_meters), per_meter, -1).prod(axis=1))
    worth = goal.worth((1 - left) / 2, (1 - left) / 2)
    short: list[int] = []
    while len(short) < _SHORT_LIST and worth.max() > -np.inf:
        short.append(best := int(worth.argmax()))
        worth[np.square((of_meters * of_meters[best]).sum(axis=2)).min(axis=1) > _ALIKE] = -np.inf
        worth[best] = -np.inf
    return short


def _posterior_draws(outcome: Outcome, state: Complexes, entries: Entries) -> Floats:
    """How the entries move when the inputs are drawn at random, given the meters that are there."""
    problem, random = outcome.problem, np.random.default_rng(0)
    response, meters = Response(problem, state), problem.meters
    spreads, errors = (np.maximum(problem.rows.box[of].width, _FINEST) for of in (problem.inputs, meters))
    draws = random.standard_normal((len(spreads), _DRAWS))
    if len(meters):
        slopes = Sensitivity(response, meters, errors, spreads)
        read = slopes.times(draws) + _ERROR_SHARE * random.standard_normal((len(meters), _DRAWS))
        variances = np.ones(len(spreads)), np.full(len(meters), _ERROR_SHARE**2)
        draws -= slopes.transposed_times(slopes.normal_solve(*variances, read))
    moves: Floats = response.derivatives(entries) @ response.step(draws * spreads[:, None])
    return moves


class _Trial:
    """The outcome's LP, with the rows of one more meter."""

    def __init__(self, outcome: Outcome, state: Complexes, targets: Entries) -> None:
        assert outcome.box
        self._box, self._lp = outcome.box, Condensed(outcome.problem, outcome.box, state, None, False)
        self._costs = self._lp.forms(targets).slopes
        self._before = self._ranges(self._lp.program)

    def gains(self, rows: Rows) -> tuple[Floats, Floats]:
        """The share of each target's width that the meter takes off its lower end, and off its upper end."""
        lp, before = self._lp, self._before
        forms = lp.forms(rows.entries)
        ends = lp.linearisation.implied(self._box, rows.entries, rows.values).ordered() - forms.constant
        matrix, ends = normalised(forms.slopes, ends)
        after = self._ranges(
            Program(np.vstack([lp.program.matrix, matrix]), Interval.join(lp.program.rows, ends))
        )
        return (after.lo - before.lo).clip(0) / before.width, (before.hi - after.hi).clip(0) / before.width

    def _ranges(self, program: Program) -> Interval:
        costs = self._costs
        if not len(program.rows):
            return box_bounds(costs)
        found = Splitting(program, Budget()).approximate(costs, np.full(len(costs), _GAP))
        least, negated = np.split(lower_bounds(program, np.vstack([costs, -costs]), found.multipliers), 2)
        return Interval(least, -negated) & box_bounds(costs)
