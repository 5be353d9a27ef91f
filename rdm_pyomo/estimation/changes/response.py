"""How some linear functions of the changed network's state depend on its inputs."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from rdm_pyomo.arithmetic.interval import EPS, Floats, Indices, Interval, sum_error, up

_SLIGHT = 0.01  # pu of a quantity for each pu of a departure


class Remainders(NamedTuple):
    """What the changed network's inputs add to today's, in every state of some range of the additions.

    The inputs are today's, plus `fixed`, plus `per_size` times each addition's offset from its size at the
    centre. Only the additions that have an offset are listed, and only the inputs that they reach.
    """

    fixed: Interval  # by input
    additions: Indices
    reached: Indices  # inputs
    per_size: Interval  # by reached input and listed addition


class Reach(NamedTuple):
    """Each of some quantities lies in `base` plus its `slopes` times the offsets of the listed additions."""

    base: Interval
    slopes: Interval

    def over(self, offsets: Interval) -> Interval:
        """The range of each quantity. `offsets` has a column for each addition, and may have rows too."""
        terms = self.slopes * offsets
        error = up(sum_error(terms.lo.shape[1]) * terms.largest.sum(axis=1))
        return self.base + Interval(terms.lo.sum(axis=1), terms.hi.sum(axis=1)) + Interval(-error, error)

    def part(self, rows: Any) -> "Reach":
        return Reach(self.base[rows], self.slopes[rows])


@dataclass(frozen=True, eq=False)
class Dependence:
    """Each quantity is its gradient times the inputs. Today's LP bounds the part that is today's inputs."""

    todays: Interval  # the range of that part
    gradients: Any  # dense, or sparse once it is thinned
    omitted: Floats  # for each quantity, the largest gradient that thinning left out
    first_departure: int  # among the inputs

    @staticmethod
    def join(parts: list["Dependence"]) -> "Dependence":
        gradients = [part.gradients for part in parts]
        return Dependence(
            Interval.join(*(part.todays for part in parts)),
            sparse.vstack(gradients, "csc") if sparse.issparse(gradients[0]) else np.vstack(gradients),
            np.concatenate([part.omitted for part in parts]),
            parts[0].first_departure,
        )

    def thinned(self, unused: np.ndarray) -> "Dependence":
        """A sparse copy, without the slight gradients and the `unused` inputs, which have no remainder.

        A large feeder with uncertain lines has thousands of departures. A quantity feels those on its own way
        to the source, and the rest so little that one bound serves for all of them.
        """
        gradients = np.where(unused, 0.0, self.gradients)
        of_departures = gradients[:, self.first_departure :]
        sizes = np.abs(of_departures)
        of_departures[sizes < _SLIGHT] = 0
        omitted = sizes.max(axis=1, where=sizes < _SLIGHT, initial=0)
        return Dependence(self.todays, sparse.csr_array(gradients), omitted, self.first_departure)

    @cached_property
    def _magnitudes(self) -> Any:
        return abs(self.gradients)

    def reach(self, remainders: Remainders) -> Reach:
        fixed, reached = remainders.fixed, remainders.reached
        departures = fixed[self.first_departure :].largest
        left_out = up(self.omitted * departures.sum() * (1 + sum_error(len(departures))))
        base = _times(self.gradients, self._magnitudes, fixed) + Interval(-left_out, left_out)
        slopes = _times(self.gradients[:, reached], self._magnitudes[:, reached], remainders.per_size)
        return Reach(self.todays + base, slopes)


def _times(matrix: Any, magnitudes: Any, values: Interval) -> Interval:
    """As `Interval.mapped`, for a large matrix whose magnitudes are kept from call to call."""
    rounding = sum_error(matrix.shape[1])
    radius = values.width / 2 + (rounding + EPS) * values.largest
    return Interval.around(matrix @ values.mid, up((magnitudes @ radius) * (1 + rounding)))
