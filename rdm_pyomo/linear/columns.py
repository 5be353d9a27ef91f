"""The LP's columns: where the inputs' linear parts can lie, in RDM form.

A leg's pair (p, q) lies in a rectangle. Its remainder turns the pair rather than stretching both at once, so
when that is large the rectangle's corners are far out of reach, and they are cut off. The octagon that is
left is a sum of four segments, so it takes two more α and no more rows.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from rdm_pyomo.arithmetic.interval import Floats, Indices, Interval, down, up

_WORTHWHILE = 0.03  # of the rectangle's half-perimeter


@dataclass(frozen=True, eq=False)
class Columns:
    """u = sides.lo + sides.width · α + diagonals @ α', for α and α' in [0, 1]."""

    sides: Interval
    diagonals: Any
    cut_legs: Indices

    def __len__(self) -> int:
        return len(self.sides) + self.diagonals.shape[1]

    @cached_property
    def steps(self) -> Any:
        """The matrix that takes all the α to u − sides.lo."""
        count = len(self.sides)
        sides = sparse.csr_array((self.sides.width, np.arange(count), np.arange(count + 1)), (count, count))
        return sparse.hstack([sides, self.diagonals], format="csr") if self.diagonals.shape[1] else sides

    def inputs(self, alphas: Floats) -> Floats:
        return self.sides.lo + self.steps @ alphas[: len(self)]


def rectangles(ranges: Interval) -> Columns:
    return Columns(ranges, sparse.csr_array((len(ranges), 0)), np.empty(0, np.intp))


def octagons(ranges: Interval, sums: Interval, differences: Interval) -> Columns:
    """`ranges` has every leg's p, then every q, then other inputs. The others are of p + q and p − q.

    An octagon with half-sides (a, b, s, d) along p, q, p + q and p − q is the set in which, from its centre,
    |p| ≤ a + s + d, |q| ≤ b + s + d, |p + q| ≤ a + b + 2s and |p − q| ≤ a + b + 2d.
    """
    count = len(sums)
    p, q = ranges[:count], ranges[count : 2 * count]
    reach_p, reach_q = (p - p.mid).largest, (q - q.mid).largest
    both = Interval.of(reach_p) + reach_q
    falling = np.fmax((both - (sums - p.mid - q.mid).largest).lo / 2, 0)
    rising = np.fmax((both - (differences - p.mid + q.mid).largest).lo / 2, 0)
    # Cutting less is always safe, and the sides along p and q must not turn negative.
    room = np.minimum(down(np.minimum(reach_p, reach_q) / up(rising + falling)), 1).clip(0)
    rising, falling = down(rising * room).clip(0), down(falling * room).clip(0)
    legs = np.flatnonzero(rising + falling > _WORTHWHILE * both.hi)
    if not len(legs):
        return rectangles(ranges)

    rising, falling = rising[legs], falling[legs]
    cut = Interval.of(rising) + falling
    half_p, half_q = (reach_p[legs] - cut).hi, (reach_q[legs] - cut).hi
    sides = ranges.replaced(legs, Interval.around(p.mid[legs], half_p) - cut)
    sides = sides.replaced(legs + count, Interval.around(q.mid[legs], half_q) - rising + falling)
    first = np.arange(len(legs))
    places = (
        np.tile(np.append(legs, legs + count), 2),
        np.append(np.tile(first, 2), np.tile(first + len(legs), 2)),
    )
    steps = 2 * np.concatenate([rising, rising, falling, -falling])
    return Columns(sides, sparse.csr_array((steps, places), shape=(len(ranges), 2 * len(legs))), legs)
