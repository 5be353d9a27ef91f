"""Grouping nearly parallel columns. A program with each group merged has nearly the same multipliers."""

import heapq
from typing import Any

import numpy as np
from scipy import sparse

from rdm_pyomo.arithmetic.interval import Floats, Indices

_POWER_STEPS = 2


def merging_matrix(columns: Floats, weights: Floats, count: int) -> Any:
    """A 0-1 matrix that puts each of the `columns`, given as rows, in one of `count` groups at most.

    The group whose directions differ most is cut in two across its main axis, again and again.
    """
    directions = columns / (np.linalg.norm(columns, axis=1, keepdims=True) + 1e-300)

    def group(members: Indices) -> tuple[float, int, Indices, Floats, np.intp]:
        offsets, shares = directions[members], weights[members]
        offsets -= shares @ offsets / shares.sum()
        squares = np.einsum("ij,ij->i", offsets, offsets)
        return -shares @ np.sqrt(squares), members[0], members, offsets, (shares * squares).argmax()

    groups = [group(np.arange(len(columns)))]
    while len(groups) < count:
        *_, members, offsets, farthest = groups[0]
        axis, shares = offsets[farthest], weights[members]
        for _ in range(_POWER_STEPS):
            axis = (shares * (offsets @ axis)) @ offsets
        side = offsets @ axis > 0
        if np.count_nonzero(side) in (0, len(side)):
            break
        heapq.heapreplace(groups, group(members[side]))
        heapq.heappush(groups, group(members[~side]))
    members = np.concatenate([each[2] for each in groups])
    labels = np.repeat(np.arange(len(groups)), [len(each[2]) for each in groups])
    return sparse.csr_array((np.ones(len(members)), (members, labels)))
