"""The greatest size that is proved safe together with every smaller one.

More generation on one phase can lower the voltage on another, so a safe size says nothing of smaller ones.
The search therefore proves ranges of sizes that join end to end, from zero upwards. Each is linearised about
the size at which a limit is expected. If that was a good guess, one range is enough.
"""

from typing import NamedTuple

import numpy as np

from rdm_pyomo.analysis.capacity.flows import LARGEST_KW, SMALLEST_KW
from rdm_pyomo.analysis.capacity.limits import Limit
from rdm_pyomo.analysis.capacity.proof import Prover
from rdm_pyomo.lp.budget import Budget

_NEAR = 0.07  # of the size; a linearisation this far from the result costs a few percent of it at worst
_MOST_GROWTH = 3.0  # from one range's end to the next
_MOST_RANGES = 30


class Proved(NamedTuple):
    """Every size from zero up to `kw` is safe."""

    kw: float
    limit: Limit | None  # None if the proof ended before any limit was reached
    is_finished: bool = True  # False if time ran out


def safe_size(prover: Prover, used: np.ndarray, budget: Budget) -> Proved:
    """The safe size of the sites that `used` marks: one alone, or several that each take any part of it."""
    safe, limit, aim = 0.0, None, max(prover.expected(used), SMALLEST_KW)
    for _ in range(_MOST_RANGES):
        if budget.spent():
            break
        start, end = safe, min((1 + _NEAR) * aim, LARGEST_KW)
        safe, limit, expected = prover.step(used, start, min(aim, end), end)
        if safe == LARGEST_KW:
            return Proved(safe, None)
        if safe == end:
            aim = min(expected, _MOST_GROWTH * end)
        elif safe >= (1 - _NEAR) * aim or aim <= SMALLEST_KW:
            break
        else:
            aim = safe + (aim - safe) / 3
    return Proved(safe, limit, not budget.spent())
