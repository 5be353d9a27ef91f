"""A user's own constraints, added to each round's Pyomo instance."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pyomo.core as pyo

from rdm_pyomo.arithmetic.interval import Interval, sum_error
from rdm_pyomo.errors import InputError
from rdm_pyomo.grid.addresses import AddressBook
from rdm_pyomo.grid.measurement import Address
from rdm_pyomo.grid.quantities import Entries
from rdm_pyomo.linear.elimination import Forms
from rdm_pyomo.models.rows import weighted_sum
from rdm_pyomo.problem.box import Box
from rdm_pyomo.problem.problem import Problem

#: Called as constrain(model, quantity), where quantity(element, phase, name, terminal=None) is an expression.
Constrain = Callable[[Any, Callable[..., Any]], object]

# Pyomo collects the terms of the user's expression in floating point. Each quantity has room for this.
_USER_ROUNDINGS = 10_000


def apply_hook(
    constrain: Constrain, problem: Problem, instance: Any, box: Box, forms: Callable[[Entries], Forms]
) -> None:
    """Each quantity is linear in the α, with one more α for the remainder of its linearisation."""
    book = AddressBook(problem.scenario.network)
    instance.alpha_remainder = pyo.Var(pyo.Any, dense=False, bounds=(0, 1))

    def quantity(element: str, phase: str, name: str, terminal: int | None = None) -> Any:
        address = book.resolve(element.lower(), terminal, phase.lower(), name.lower())
        if address not in problem.quantities:
            raise UnpreparedQuantity(address)
        entries, scale = problem.quantities.locate([address])
        form = forms(entries)
        slopes = form.slopes[0] * scale.mid[0]
        constant = form.constant * scale
        if address.quantity == "angle":
            constant += 360 * _turns(address, box[entries] * scale, problem.rows.stated.get(address))
        size = np.abs(slopes).sum() + constant.largest
        constant += Interval(-size, size) * sum_error(_USER_ROUNDINGS)
        if not np.isfinite(constant.width).all():
            raise InputError(f"{address} has no finite bounds yet, so it cannot be used in a constraint")
        remainder = float(constant.width[0]) * instance.alpha_remainder[str(address)]
        terms = {int(k): float(slopes[k]) for k in np.flatnonzero(slopes)}
        return float(constant.lo[0]) + weighted_sum(instance, terms) + remainder

    constrain(instance, quantity)


def _turns(address: Address, arc: Interval, stated: tuple[float, float] | None) -> int:
    """The turns that take the box's arc to where results have it: about its own rows, or between ±180°."""
    middle = sum(stated) / 2 if stated and stated[1] - stated[0] < 360 else 0
    turns: int = round((middle - arc.mid[0]) / 360)
    if not (arc + 360 * turns - middle).largest[0] < 180:
        raise InputError(
            f"{address} may lie either side of {middle + 180:g}°, so a constraint on it is ambiguous; "
            "give that angle a row, or constrain e and f"
        )
    return turns


class UnpreparedQuantity(Exception):
    """The hook wants a quantity that is neither reported nor measured, so the estimate must start again."""

    def __init__(self, address: Address) -> None:
        super().__init__(address)
        self.address = address
