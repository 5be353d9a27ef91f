"""How far the estimate narrowed what was given for the loads, the generators and the network's parameters."""

from typing import NamedTuple

from rdm_pyomo.estimation.outcome import Outcome
from rdm_pyomo.grid.measurement import Address
from rdm_pyomo.grid.network import element_name


class Narrowed(NamedTuple):
    address: Address
    given_lower: float
    given_upper: float
    lower: float
    upper: float

    @property
    def shrinkage(self) -> float:
        """The share of the given width that is gone."""
        return 1 - (self.upper - self.lower) / (self.given_upper - self.given_lower)


def shrinkage(outcome: Outcome) -> list[Narrowed]:
    """The selected powers of loads and generators that had a width, the most narrowed first."""
    legs = {element_name(leg) for leg in outcome.problem.equations.legs}
    return _narrowed(outcome, {address for address in outcome.wanted if address.element in legs})


def narrowed_parameters(outcome: Outcome) -> list[Narrowed]:
    """The same for the network's own parameters."""
    parameters = outcome.problem.equations.parameters
    return _narrowed(outcome, set(parameters).intersection(outcome.wanted)) if parameters else []


def _narrowed(outcome: Outcome, wanted: set[Address]) -> list[Narrowed]:
    given: dict[Address, tuple[float, float]] = {}
    for row in outcome.problem.rows:
        if row.address in wanted:
            lower, upper = given.get(row.address, (row.lower, row.upper))
            given[row.address] = max(lower, row.lower), min(upper, row.upper)
    addresses = [address for address, (lower, upper) in given.items() if lower < upper]
    bounds = outcome.bounds_of(addresses)
    found = zip(addresses, bounds.lo.tolist(), bounds.hi.tolist(), strict=True)
    rows = [Narrowed(address, *given[address], lower, upper) for address, lower, upper in found]
    rows = [row for row in rows if row.given_lower <= row.lower and row.upper <= row.given_upper]  # else dead
    return sorted(rows, key=lambda row: -row.shrinkage)
