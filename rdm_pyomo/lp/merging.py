"""Grouping nearly parallel columns. A program with each group merged has nearly the same multipliers."""

from typing import Any

import numpy as np
from scipy import sparse

from rdm_pyomo.arithmetic.interval import Floats, Indices

_POWER_STEPS = 2
_SPLIT_SHARE = 0.4  # of the groups, in each pass


def merging_matrix(columns: Floats, weights: Floats, count: int) -> Any:
    """A 0-1 matrix that puts each of the `columns`, given as rows, in one of `count` groups at most.

    In each pass, the groups whose directions differ most are cut in two across their main axes.
    """
    directions = (columns / (np.linalg.norm(columns, axis=1, keepdims=True) + 1e-300)).astype(np.float32)
    groups, total = np.zeros(len(columns), np.intp), 1
    while total < count:
        spreads, is_beyond = _cuts(directions, weights.astype(np.float32), groups, total)
        beyond = np.bincount(groups, is_beyond, total)
        can_split = np.flatnonzero((beyond > 0) & (beyond < np.bincount(groups)))
        most = min(int(_SPLIT_SHARE * total) + 1, count - total)
        chosen = can_split[np.argsort(-spreads[can_split], kind="stable")[:most]]
        if not len(chosen):
            break
        new = np.arange(total)
        new[chosen] = total + np.arange(len(chosen))
        groups, total = np.where(is_beyond, new[groups], groups), total + len(chosen)
    return sparse.csr_array((np.ones(len(groups)), groups, np.arange(len(groups) + 1)), (len(groups), total))


def _cuts(directions: Any, weights: Any, groups: Indices, total: int) -> tuple[Any, Any]:
    """How far each group's directions spread, and which columns lie beyond the mean on its main axis."""
    members = sparse.csc_array((weights, groups, np.arange(len(groups) + 1)), (total, len(groups)))
    offsets = directions - (members @ directions / members.sum(axis=1)[:, None])[groups]
    squares = np.einsum("ij,ij->i", offsets, offsets)
    spreads = members @ np.sqrt(squares)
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
    return spreads, along > 0
