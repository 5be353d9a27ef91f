"""A user's own constraints, added to each round's Pyomo instance."""

from collections.abc import Callable
from typing import Any

from rdm_pyomo.arithmetic.interval import Interval
from rdm_pyomo.errors import InputError
from rdm_pyomo.grid.addresses import AddressBook
from rdm_pyomo.grid.measurement import Address
from rdm_pyomo.grid.quantities import Entries
from rdm_pyomo.linear.elimination import Forms
from rdm_pyomo.problem.box import Box
from rdm_pyomo.problem.problem import Problem

#: Called as constrain(model, quantity), where quantity(element, phase, name, terminal=None) is an expression.
Constrain = Callable[[Any, Callable[..., Any]], object]


def apply_hook(
    constrain: Constrain, problem: Problem, instance: Any, box: Box, forms: Callable[[Entries], Forms]
) -> None:
    """Calls the user's function, with a way to write any quantity in the instance's α."""
    from rdm_pyomo.models.physical import Physical, accept_edits  # Pyomo takes a while to load

    book, physical = AddressBook(problem.scenario.network), Physical(problem, box, forms)
    physical.declare(instance)

    def quantity(element: str, phase: str, name: str, terminal: int | None = None) -> Any:
        address = book.resolve(element.lower(), terminal, phase.lower(), name.lower())
        if address not in problem.quantities:
            raise UnpreparedQuantity(address)
        if address.quantity != "angle":
            return physical.expression(instance, address)
        entries, scale = problem.quantities.locate([address])
        turns = _turns(address, box[entries] * scale, problem.rows.stated.get(address))
        return physical.expression(instance, address) + 360 * turns

    constrain(instance, quantity)
    accept_edits(instance)


def _turns(address: Address, arc: Interval, stated: tuple[float, float] | None) -> int:
    """The whole turns that take an angle in the box to the range in which results report it."""
    middle = sum(stated) / 2 if stated and stated[1] - stated[0] < 360 else 0
    turns: int = round((middle - arc.mid[0]) / 360)
    if not (arc + 360 * turns - middle).largest[0] < 180:
        raise InputError(
            f"{address} may lie either side of {middle + 180:g}°, so a constraint on it is ambiguous; "
            "give that angle a row, or constrain e and f"
        )
    return turns


class UnpreparedQuantity(Exception):
    """The user's constraint names a quantity that was not prepared, so the estimate must start again."""

    def __init__(self, address: Address) -> None:
        super().__init__(address)
        self.address = address
