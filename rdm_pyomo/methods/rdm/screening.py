"""Which meters to keep as rows when there are very many. Leaving a row out can only widen the bounds."""

import numpy as np

from rdm_pyomo.arithmetic.interval import Floats, Indices, Interval
from rdm_pyomo.lp.budget import Budget
from rdm_pyomo.lp.certificate import box_bounds
from rdm_pyomo.lp.program import Program
from rdm_pyomo.lp.splitting import Splitting
from rdm_pyomo.models.terms import normalised

MOST_ROWS = 128
_PROBES = 48  # rows whose extreme points are checked against all the rows, in each pass
_PASSES = 16
_ADDED = 16
_PROBE_GAP = 0.05
_DEEP = 0.8  # of a point's greatest excess; a row that cuts less deeply leaves it to another
_IDLE = 0.5  # of the mean use of a row
_SLIGHT = 0.01  # of a row's range


def cut_depths(matrix: Floats, ends: Interval) -> Floats:
    """The share of its range over the box that each row rules out, counting its deeper side."""
    span = box_bounds(matrix)
    return np.fmax(np.fmax(ends.lo - span.lo, span.hi - ends.hi) / span.width, 0)


def binding_rows(matrix: Floats, ends: Interval) -> Indices:
    """Rows are added as they bind: each is the one that some extreme point of those before violates most."""
    candidates = np.flatnonzero(cut_depths(matrix, ends) > 0)
    if len(candidates) <= MOST_ROWS:
        return np.arange(len(matrix)) if len(matrix) <= MOST_ROWS else candidates
    matrix, ends = normalised(matrix[candidates], ends[candidates])
    chosen = np.array([cut_depths(matrix, ends).argmax()])
    random = np.random.default_rng(0)
    for _ in range(_PASSES):
        probes = matrix[random.choice(len(matrix), _PROBES, replace=False)]
        splitting = Splitting(Program(matrix[chosen], ends[chosen]), Budget())
        found = splitting.approximate(probes, np.full(_PROBES, _PROBE_GAP))
        values = found.points[:, splitting.groups] @ matrix.T
        excess = np.maximum(ends.lo - values, values - ends.hi) / (np.ptp(values, axis=0) + ends.width)
        excess[:, chosen] = 0
        # Rows that later ones have made idle give up their places, the least used first.
        use = np.abs(found.multipliers).sum(axis=0) * np.ptp(values[:, chosen], axis=0)
        chosen, room = chosen[np.argsort(-use, kind="stable")], MOST_ROWS - (use >= _IDLE * use.mean()).sum()
        added = _cover(np.nan_to_num(excess), min(_ADDED, room))
        if not added:
            break
        chosen = np.append(chosen[: MOST_ROWS - len(added)], added)
    return candidates[np.sort(chosen)]


def _cover(excess: Floats, most: int) -> list[int]:
    """A few rows that between them cut off the points, given each point's excess over each row."""
    rows: list[int] = []
    while len(rows) < most and excess.max(initial=0) > _SLIGHT:
        rows.append(int(np.maximum(excess, 0).sum(axis=0).argmax()))
        excess = excess[excess[:, rows[-1]] < _DEEP * excess.max(axis=1)]
        excess[:, rows[-1]] = 0
    return rows
