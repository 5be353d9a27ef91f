"""Grouping nearly parallel columns. A program with each group merged has nearly the same multipliers."""

from typing import Any

import numpy as np
from scipy import sparse

from rdm_pyomo.arithmetic.interval import Floats, Indices

_POWER_STEPS = 2
_NEARLY_WORST = 0.4  # of the greatest loss; every group above this is cut in the same pass
# Even parallel columns differ in their costs, so a group counts as spread by this much more than it is.
_LEAST_SPREAD = 0.1


def merging_matrix(columns: Floats, weights: Floats, count: int) -> Any:
    """A 0-1 matrix that puts each of the `columns`, given as rows, in one of `count` groups at most.

    In each pass, the groups that would lose most by being merged are cut in two across their main axes.
    """
    directions = (columns / (np.linalg.norm(columns, axis=1, keepdims=True) + 1e-300)).astype(np.float32)
    groups, total, weights = np.zeros(len(columns), np.intp), 1, weights.astype(np.float32)
    losses, is_beyond, changed = np.zeros(count), np.zeros(len(columns), bool), np.arange(len(columns))
    while total < count:
        new, places = np.unique(groups[changed], return_inverse=True)
        losses[new], is_beyond[changed] = _cuts(directions[changed], weights[changed], places, len(new))
        worst = np.argsort(-losses[:total], kind="stable")[: count - total]
        if not losses[worst[0]] > 0:
            break
        chosen = worst[losses[worst] >= _NEARLY_WORST * losses[worst[0]]]
        second_halves = np.full(total, -1)
        second_halves[chosen] = total + np.arange(len(chosen))
        changed = np.flatnonzero(second_halves[groups] >= 0)
        moved = changed[is_beyond[changed]]
        groups[moved], total = second_halves[groups[moved]], total + len(chosen)
    return sparse.csr_array((np.ones(len(groups)), groups, np.arange(len(groups) + 1)), (len(groups), total))


def _cuts(directions: Any, weights: Any, groups: Indices, total: int) -> tuple[Any, Any]:
    """What merging each group would lose, and which columns lie beyond the mean on its main axis.

    The loss is the weighted spread of the group's directions. It is zero if no cut divides the group.
    """
    members = sparse.csc_array((weights, groups, np.arange(len(groups) + 1)), (total, len(groups)))
    offsets = directions - (members @ directions / members.sum(axis=1)[:, None])[groups]
    squares = np.einsum("ij,ij->i", offsets, offsets)
    losses = members @ (np.sqrt(squares) + _LEAST_SPREAD)
    # Power iteration finds each main axis, starting from the group's most outlying column.
    outlying, order = np.empty(total, np.intp), np.argsort(weights * squares, kind="stable")
    outlying[groups[order]] = order
    along = np.einsum("ij,ij->i", offsets, offsets[outlying[groups]])
    for _ in range(_POWER_STEPS):
        members.data = weights * along
        axes = members @ offsets
        along = np.einsum(
            "ij,ij->i", offsets, (axes / (np.abs(axes).max(axis=1, keepdims=True) + 1e-30))[groups]
        )
    beyond = np.bincount(groups, along > 0, total)
    return np.where((beyond > 0) & (beyond < np.bincount(groups)), losses, 0), along > 0
