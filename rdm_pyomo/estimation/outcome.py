"""What one estimate found, in the user's units."""

from collections.abc import Iterator
from dataclasses import dataclass, field, fields
from functools import cached_property

import numpy as np

from rdm_pyomo.arithmetic.interval import Floats, Interval, down, up
from rdm_pyomo.estimation.loop import Round
from rdm_pyomo.grid.change import Change
from rdm_pyomo.grid.measurement import Address
from rdm_pyomo.grid.quantities import Part
from rdm_pyomo.lp.budget import Budget
from rdm_pyomo.problem.attained import Attained
from rdm_pyomo.problem.box import Box, Evidence
from rdm_pyomo.problem.meters import Blame
from rdm_pyomo.problem.problem import Problem

_DECIMALS = 1e9


@dataclass(frozen=True, eq=False)
class Outcome:
    """A contractor's result: a `box` that holds every feasible state, or `evidence` that there is none."""

    problem: Problem
    method: str
    guaranteed: bool
    box: Box | None
    evidence: Evidence | None
    rounds: list[Round]
    seconds: float
    complete: bool  # False if a time limit or Ctrl-C left the bounds wider than they could be
    assumptions: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    attained: Attained | None = None  # the feasible points that a local solver met
    constrained: bool = False  # whether the user added constraints to the rows
    blame: Blame | None = None  # if some meters may be wrong
    before: "Outcome | None" = None  # if these bounds are of the state after a change
    change: Change | None = None  # with `before`, that change

    @property
    def wanted(self) -> list[Address]:
        return self.problem.wanted

    @property
    def cases(self) -> int:
        """The number of cases, such as states of the switches, whose bounds were joined into these."""
        return 1

    @property
    def box_holds_all(self) -> bool:
        """Whether every state lies in `box`, so that what is proved from it and from the model is true."""
        return True

    @cached_property
    def bounds(self) -> Interval:
        """The bounds of `wanted`."""
        return self.bounds_of(self.wanted)

    @property
    def lead(self) -> "Outcome":
        """The one case that `problem` and `box` are of, with its own bounds."""
        return Outcome(**{each.name: getattr(self, each.name) for each in fields(Outcome)})

    def real_cases(self, budget: Budget) -> Iterator["Outcome"]:
        """The same bounds, with a `problem` whose power flows are states of the real network."""
        yield self

    def from_lead(self, values: Floats) -> Floats:
        """Takes values that are listed for `problem.wanted`, and lists them for `wanted`."""
        return values

    def bounds_of(self, addresses: list[Address]) -> Interval:
        """The bounds in each address's own unit, rounded outward to nine decimals but never beyond its own
        rows.
        """
        assert self.box
        quantities = self.problem.quantities
        entries, scale = quantities.locate(addresses)
        found = self.box[entries] * scale
        ratios, divisors = quantities.divisors(addresses)
        if len(ratios):
            found = found.replaced(ratios, found[ratios] / self.box[divisors])
        lower, upper = np.floor(down(found.lo * _DECIMALS)), np.ceil(up(found.hi * _DECIMALS))
        # The quotients round to the nearest float, which cannot pass the float that they bound.
        lower, upper = lower / _DECIMALS, upper / _DECIMALS
        stated, is_angle = self.problem.rows.stated, entries.part == Part.ANGLE
        lower[entries.part == Part.MAGNITUDE] = lower[entries.part == Part.MAGNITUDE].clip(0)
        is_stated = np.fromiter(map(stated.__contains__, addresses), bool, len(addresses))
        is_untidy = is_angle & ~((lower > -180) & (upper < 180))
        for k in np.flatnonzero(is_stated | is_untidy).tolist():
            own = stated.get(addresses[k])
            if addresses[k] in self.problem.pools.arbitrary:
                lower[k], upper[k] = stated[addresses[k]]
            elif is_angle[k]:
                lower[k], upper[k] = _tidy_arc(lower[k], upper[k], own)
            elif own:
                lower[k], upper[k] = max(lower[k], own[0]), min(upper[k], own[1])
        is_dead = quantities.are_dead(entries)
        lower[is_dead] = upper[is_dead] = 0.0
        return Interval(lower + 0.0, upper + 0.0)


def _tidy_arc(lower: float, upper: float, stated: tuple[float, float] | None) -> tuple[float, float]:
    """An angle's bounds, moved by whole turns to overlap its `stated` rows, or else to lie within ±180°."""
    if not upper - lower < 360:
        return -180.0, 180.0
    if stated and not stated[1] - stated[0] < 360 - (upper - lower):
        stated = None
    turns = round(((sum(stated) if stated else 0) - lower - upper) / 720)
    if turns:
        lower, upper = (
            round(lower + 360 * turns - 1 / _DECIMALS, 9),
            round(upper + 360 * turns + 1 / _DECIMALS, 9),
        )
    return (max(lower, stated[0]), min(upper, stated[1])) if stated else (lower, upper)
