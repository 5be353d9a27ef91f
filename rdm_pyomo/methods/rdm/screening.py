"""Which meters become constraints when there are very many. Leaving one out can only widen the bounds."""

import numpy as np

from rdm_pyomo.arithmetic.interval import Floats, Indices, Interval
from rdm_pyomo.grid.coefficients import Coefficients
from rdm_pyomo.grid.quantities import Entries, Part
from rdm_pyomo.linear.condensation import Condensation
from rdm_pyomo.lp.budget import Budget
from rdm_pyomo.lp.certificate import box_bounds
from rdm_pyomo.lp.program import Program, normalised
from rdm_pyomo.lp.splitting import Splitting, merging
from rdm_pyomo.problem.box import Box
from rdm_pyomo.problem.problem import Problem

MOST_ROWS = 128  # constraints
_FIRST_SAMPLE = 512  # meters; a first round need not be tight, and the next sees which of the rest matter
_CANDIDATE_NUMBERS = 2**23  # in the forms that are held at once
_GROUPS = 448  # of columns; the choice is made on these
_PROBES = 48  # meters whose extreme points are checked against all the others, in each pass
_PASSES = 16
_ADDED = 16
_PROBE_GAP = 0.05
_DEEP = 0.8  # of a point's greatest excess; a constraint that cuts less deeply leaves it to another
_IDLE = 0.5  # of the mean use of a constraint
_SLIGHT = 0.01  # of a meter's range


def candidates(problem: Problem, box: Box, is_first: bool) -> Entries:
    """Of many meters, those that may bind: the others are known to lie strictly within their readings."""
    meters = problem.meters
    if len(meters) <= MOST_ROWS:
        return meters
    known, read = box[meters], problem.rows.box[meters]
    meters = meters[(known.lo <= read.lo) | (known.hi >= read.hi) | (meters.part == Part.ANGLE)]
    is_voltage = (meters.part == Part.MAGNITUDE) & (meters.index < problem.equations.voltage_states.stop)
    spare = np.random.default_rng(0).permutation(np.flatnonzero(is_voltage))[_FIRST_SAMPLE:]
    return meters.without(meters[spare]) if is_first else meters


def chosen(condensation: Condensation, weights: Coefficients, ranges: Interval) -> Indices:
    """Which of the meters to keep, given each one's linear part and its range. Nothing here is proved."""
    columns = len(condensation.columns)
    room = max(_CANDIDATE_NUMBERS // columns, MOST_ROWS)
    found, matrix, ends = np.empty(0, np.intp), np.empty((0, columns)), ranges[:0]
    for block in condensation.blocks(weights):
        targets, constant = condensation.targets(weights[block.targets], block.zone)
        found, matrix = np.append(found, block.targets), np.vstack([matrix, targets.dense()])
        ends = Interval.join(ends, ranges[block.targets] - constant)
        depths = _cut_depths(matrix, ends)
        deepest = np.argsort(-depths, kind="stable")[: min(room, np.count_nonzero(depths))]
        found, matrix, ends = found[deepest], matrix[deepest], ends[deepest]
    return found[binding_rows(matrix, ends)]


def _cut_depths(matrix: Floats, ends: Interval) -> Floats:
    """The share of its range over the box that each constraint rules out, counting its deeper side."""
    span = box_bounds(matrix)
    return np.fmax(np.fmax(ends.lo - span.lo, span.hi - ends.hi) / span.width, 0)


def binding_rows(matrix: Floats, ends: Interval) -> Indices:
    """Each constraint that is added is the one that some extreme point of those before violates most."""
    if len(matrix) <= MOST_ROWS:
        return np.arange(len(matrix))
    matrix, ends = normalised(matrix, ends)
    if matrix.shape[1] > _GROUPS:
        sample = np.linspace(0, len(matrix) - 1, MOST_ROWS).astype(int)
        matrix = matrix @ merging(Program(matrix[sample], ends[sample]), _GROUPS)
    chosen = np.array([_cut_depths(matrix, ends).argmax()])
    random = np.random.default_rng(0)
    for _ in range(_PASSES):
        probes = matrix[random.permutation(len(matrix))[:_PROBES]]
        splitting = Splitting(Program(matrix[chosen], ends[chosen]), Budget())
        found = splitting.approximate(probes, np.full(len(probes), _PROBE_GAP))
        values = found.points[:, splitting.groups] @ matrix.T
        excess = np.maximum(ends.lo - values, values - ends.hi) / (np.ptp(values, axis=0) + ends.width)
        excess[:, chosen] = 0
        # Constraints that later ones have made idle give up their places, the least used first.
        use = np.abs(found.multipliers).sum(axis=0) * np.ptp(values[:, chosen], axis=0)
        chosen, room = chosen[np.argsort(-use, kind="stable")], MOST_ROWS - (use >= _IDLE * use.mean()).sum()
        added = _cover(np.nan_to_num(excess), min(_ADDED, room))
        if not added:
            break
        chosen = np.append(chosen[: MOST_ROWS - len(added)], added)
    return np.sort(chosen)


def _cover(excess: Floats, most: int) -> list[int]:
    """A few constraints that between them cut off the points, given each point's excess over each."""
    cuts: list[int] = []
    while len(cuts) < most and excess.max(initial=0) > _SLIGHT:
        cuts.append(int(np.maximum(excess, 0).sum(axis=0).argmax()))
        excess = excess[excess[:, cuts[-1]] < _DEEP * excess.max(axis=1)]
        excess[:, cuts[-1]] = 0
    return cuts
