"""The *rows*: the intervals that are taken to contain the true values, from the user and the defaults."""

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import SupportsIndex

import numpy as np

from rdm_pyomo.arithmetic.interval import Interval
from rdm_pyomo.grid.measurement import Address, Measurement
from rdm_pyomo.grid.quantities import Entries, Quantities
from rdm_pyomo.problem.box import Box
from rdm_pyomo.problem.ranges import Range


class Rows:
    """The paper's intervals (13): a list of measurements, with the quantity and per-unit ends of each."""

    def __init__(
        self,
        quantities: Quantities,
        measurements: Sequence[Measurement],
        narrower: Mapping[Address, Range] | None = None,
    ) -> None:
        """Converts the measurements to per unit.

        `narrower` has ranges to use in place of some rows' own. They affect `values`, but not `stated`.
        """
        self._quantities, self._measurements = quantities, list(measurements)
        self.entries, scale = quantities.locate([row.address for row in measurements])
        ends = np.array([(narrower or {}).get(row.address, (row.lower, row.upper)) for row in measurements])
        self.values = Interval.outward(ends[:, 0], ends[:, 1]) / scale

    def __len__(self) -> int:
        return len(self._measurements)

    def __iter__(self) -> Iterator[Measurement]:
        return iter(self._measurements)

    def __getitem__(self, number: SupportsIndex) -> Measurement:
        return self._measurements[number]

    @cached_property
    def box(self) -> Box:
        """What the rows say, and nothing more. Raises Contradiction if two of them do not overlap."""
        return Box.whole(self._quantities).narrowed(self.entries, self.values)

    @cached_property
    def stated(self) -> dict[Address, tuple[float, float]]:
        """The intersection of each address's rows, in its own unit.

        Two ranges of an angle may also overlap a whole turn apart. Then the shorter of the two is kept.
        """
        stated: dict[Address, tuple[float, float]] = {}
        for row in self:
            low, high = stated.get(row.address, (row.lower, row.upper))
            common = max(low, row.lower), min(high, row.upper)
            if row.address.quantity == "angle" and max(high - row.lower, row.upper - low) >= 360:
                common = (low, high) if high - low < row.upper - row.lower else (row.lower, row.upper)
            stated[row.address] = common
        return stated

    def of(self, entries: Entries) -> list[list[Measurement]]:
        """The rows that bound each entry."""
        return [[self[k] for k in self._numbers.get(key, ())] for key in entries.keys.tolist()]

    def narrowest(self, entries: Entries) -> Interval:
        """The narrowest row of each entry. Unlike `box`, it exists even if the rows contradict each other."""
        widths = self.values.width
        return self.values[[min(self._numbers[key], key=widths.__getitem__) for key in entries.keys.tolist()]]

    @cached_property
    def _numbers(self) -> dict[int, list[int]]:
        numbers: dict[int, list[int]] = {}
        for number, key in enumerate(self.entries.keys.tolist()):
            numbers.setdefault(key, []).append(number)
        return numbers
