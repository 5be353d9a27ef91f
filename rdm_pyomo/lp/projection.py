"""The point of least norm on a plane within a box, by Newton's method on the dual. Nothing here is proved.

    minimise |u|² + |r|²  such that  A·u − r = b,  with u and r in their limits

For multipliers y, the best u is Aᵀy and the best r is −y, each clipped to its limits. So the dual is concave
and piecewise quadratic, and Newton's method with an exact line search ends once the right ones are clipped.
"""

from typing import Protocol

import numpy as np

from rdm_pyomo.arithmetic.interval import Floats, Interval

# Past its limits an r still moves at this rate, so that a plane which misses the box has an answer too.
_GIVE = 1e-10
_MOST_STEPS = 100
_MOST_SEARCH_STEPS = 60


class Plane(Protocol):
    """The matrix A."""

    def times(self, u: Floats) -> Floats: ...

    def transposed_times(self, y: Floats) -> Floats: ...

    def normal_solve(self, of_columns: Floats, of_rows: Floats, right: Floats) -> Floats:
        """The y for which (A·diag(of_columns)·Aᵀ + diag(of_rows))·y = right."""


def project(
    plane: Plane, b: Floats, u_limits: Interval, r_limits: Interval, y: Floats, tolerance: Floats
) -> tuple[Floats, Floats]:
    """u and its multipliers, starting from the multipliers y, with each row met to its `tolerance`."""
    count, limits = len(u_limits), Interval.join(u_limits, r_limits)
    give = np.repeat([0, _GIVE], [count, len(b)])

    def held(free: Floats) -> Floats:
        clipped = free.clip(limits.lo, limits.hi)
        return clipped + give * (free - clipped)

    def step_length(free: Floats, change: Floats, wanted: float) -> float:
        """Where the dual's slope along the step, which is piecewise linear and falling, is zero."""
        short, long, length = 0.0, np.inf, 1.0
        first = wanted - change @ held(free)
        for _ in range(_MOST_SEARCH_STEPS):
            slope = wanted - change @ held(free + length * change)
            if abs(slope) <= 0.01 * first:
                break
            short, long = (length, long) if slope > 0 else (short, length)
            length = 4 * short if long == np.inf else (short + long) / 2 if short else long / 8
        return length

    free = np.concatenate([plane.transposed_times(y), -y])
    for _ in range(_MOST_STEPS):
        u, r = np.split(held(free), [count])
        miss = b + r - plane.times(u)
        if not (np.abs(miss) > tolerance).any():
            break
        rates = np.where((limits.lo < free) & (free < limits.hi), 1.0, give)
        step = plane.normal_solve(rates[:count], rates[count:], miss)
        change = np.concatenate([plane.transposed_times(step), -step])
        length = step_length(free, change, float(step @ b))
        y, free = y + length * step, free + length * change
    return held(free)[:count], y
