"""The goals of a placement, each of which scores what a new meter would take off the bounds."""

from typing import Protocol

import numpy as np

from rdm_pyomo.arithmetic.interval import Floats
from rdm_pyomo.estimation.limits.verdicts import Item
from rdm_pyomo.estimation.outcome import Outcome
from rdm_pyomo.grid.measurement import Address

_MOST_TARGETS = 160  # of more, a sample stands for all
_NEARLY = 0.5  # the worth of a verdict that is all but settled


class Goal(Protocol):
    #: the bounds that count
    targets: list[Address]

    def worth(self, rise: Floats, fall: Floats) -> Floats:
        """The score of each row of gains. A gain is the share of a target's width taken off its lower or
        upper end.
        """


def bus_voltages(outcome: Outcome) -> list[Address]:
    return [each for each in outcome.wanted if each.quantity == "v" and each.element.startswith("bus.")]


class Narrowing:
    """The total width taken off the voltages."""

    def __init__(self, outcome: Outcome) -> None:
        voltages = [address for address in bus_voltages(outcome) if address in outcome.problem.quantities]
        self.targets = [voltages[k] for k in _sample(len(voltages))]
        self._widths = outcome.bounds_of(self.targets).width

    def worth(self, rise: Floats, fall: Floats) -> Floats:
        return (rise + fall) @ self._widths


class Settling:
    """The undecided verdicts that are settled, with some credit for coming near."""

    def __init__(self, undecided: list[Item]) -> None:
        items = [undecided[k] for k in _sample(len(undecided))]
        self.targets = [item.bound for item in items]
        lower, upper, least, most = np.array(
            [
                (i.lower, i.upper, -np.inf if i.limit_lower is None else i.limit_lower, i.limit_upper)
                for i in items
            ]
        ).T
        # The gains that would put an item within its limits, above them, or below them.
        self._within = (least - lower) / (upper - lower), (upper - most) / (upper - lower)
        self._above, self._below = (most - lower) / (upper - lower), (upper - least) / (upper - lower)

    def worth(self, rise: Floats, fall: Floats) -> Floats:
        within = np.minimum(_progress(rise, self._within[0]), _progress(fall, self._within[1]))
        progress = np.maximum.reduce([within, _progress(rise, self._above), _progress(fall, self._below)])
        worth: Floats = np.where(progress >= 1, 1, _NEARLY * progress**2).sum(axis=-1)
        return worth


def _progress(gain: Floats, needed: Floats) -> Floats:
    return np.where(needed > 0, gain / needed, 1).clip(0, 1)


def _sample(size: int) -> list[int]:
    return sorted(np.random.default_rng(0).permutation(size)[:_MOST_TARGETS].tolist())
