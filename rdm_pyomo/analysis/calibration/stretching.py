"""The least total stretch of some intervals that lets one point meet them all. Nothing here is proved.

A calibration solves thousands of these small dense LPs, so they go to HiGHS with no sparse matrix between.
"""

from typing import Any, NamedTuple

import highspy
import numpy as np

from rdm_pyomo.arithmetic.interval import Floats, Interval
from rdm_pyomo.lp.elastic import Unsolved

NEGLIGIBLE = 1e-3
_PRICE = 1e4  # of a unit of stretch, where moving a variable within its range costs about 1
_ROWS_AT_ONCE = 48
# The caller has chosen the units, and HiGHS's perturbation of the costs would swamp the cost of moving.
_OPTIONS: dict[str, Any] = {
    "output_flag": False,
    "presolve": "off",
    "simplex_scale_strategy": 0,
    "dual_simplex_cost_perturbation_multiplier": 0.0,
    "time_limit": 10.0,
}


class LeastStretch(NamedTuple):
    total: float
    point: Floats
    multipliers: Floats  # of the rows, from -1 to 1; above zero where the lower end binds


def least_stretch(ranges: Interval, may_stretch: np.ndarray, matrix: Floats, ends: Interval) -> LeastStretch:
    """For variables x in `ranges`, of which some may be stretched, and matrix · x in `ends`, which all may.

    Of equal solutions, the nearest to zero wins. Raises Unsolved if the solver fails.
    """
    anchor, stretchable = np.clip(0, ranges.lo, ranges.hi), np.flatnonzero(may_stretch)
    found = LeastStretch(0.0, anchor, np.zeros(len(matrix)))
    # Each column moves one variable up or down from the anchor: first within its range, and then beyond it.
    moved = np.r_[: len(anchor), : len(anchor), stretchable, stretchable]
    signs = np.repeat([1.0, -1.0, 1.0, -1.0], [len(anchor)] * 2 + [len(stretchable)] * 2)
    highs, added = None, np.zeros(0, np.intp)
    while len(broken := _broken(matrix @ found.point, ends, added)):  # only these rows need be in the LP
        if highs is None:
            highs = highspy.Highs()
            for name, value in _OPTIONS.items():
                highs.setOptionValue(name, value)
            room = np.r_[ranges.hi - anchor, anchor - ranges.lo]
            _add_columns(highs, np.linspace(1, 2, len(room)), room)  # unequal, so that no two solutions tie
            _add_stretches(highs, 2 * len(stretchable))
        _add_rows(highs, matrix[broken][:, moved] * signs, ends[broken] - matrix[broken] @ anchor)
        added = np.append(added, broken)
        highs.run()
        if highs.getModelStatus() != highspy.HighsModelStatus.kOptimal:
            raise Unsolved
        solution = highs.getSolution()
        values = np.array(solution.col_value)
        found.multipliers[added] = np.array(solution.row_dual) / _PRICE
        point = anchor + np.bincount(moved, signs * values[: len(moved)])
        found = LeastStretch(float(values[2 * len(anchor) :].sum()), point, found.multipliers)
    return found


def _broken(values: Floats, ends: Interval, added: np.ndarray) -> np.ndarray:
    """A spread of the rows that are missed, since the worst of them tend to be neighbours on the feeder."""
    missed = np.abs(values - np.clip(values, ends.lo, ends.hi))
    missed[added] = 0
    broken = np.flatnonzero(missed > NEGLIGIBLE)
    return broken[np.argsort(-missed[broken])][:: len(broken) // _ROWS_AT_ONCE + 1]


def _add_columns(highs: Any, costs: Floats, upper: Floats) -> None:
    none = np.zeros(0, np.int32)
    highs.addCols(len(costs), costs, np.zeros(len(costs)), upper, 0, none, none, np.zeros(0))


def _add_stretches(highs: Any, count: int) -> None:
    _add_columns(highs, np.full(count, _PRICE), np.full(count, np.inf))


def _add_rows(highs: Any, matrix: Floats, ends: Interval) -> None:
    """Each with two new columns, which stretch it up and down."""
    count, width = matrix.shape
    own = highs.getNumCol() + np.arange(2 * count).reshape(count, 2)
    _add_stretches(highs, 2 * count)
    columns = np.c_[np.tile(np.arange(width), (count, 1)), own].astype(np.int32).ravel()
    values = np.c_[matrix, np.tile([1.0, -1.0], (count, 1))].ravel()
    starts = np.arange(count, dtype=np.int32) * (width + 2)
    if (
        highs.addRows(count, ends.lo, ends.hi, len(values), starts, columns, values)
        == highspy.HighsStatus.kError
    ):
        raise Unsolved
