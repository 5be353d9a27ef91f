"""The part of a result that a user asks for."""

from collections.abc import Iterable
from dataclasses import dataclass
from fnmatch import fnmatchcase
from typing import TYPE_CHECKING

from rdm_pyomo.errors import InputError
from rdm_pyomo.grid.addresses import NODE_PAIRS, TOTAL, AddressBook, bus_nodes
from rdm_pyomo.grid.measurement import (
    BETWEEN_PHASES,
    LOSS,
    ON_REQUEST,
    UNBALANCE,
    UNITS,
    WHOLE_CIRCUIT,
    Address,
)
from rdm_pyomo.grid.network import Network, element_name
from rdm_pyomo.grid.topology import Node

if TYPE_CHECKING:
    from rdm_pyomo.grid.equations import Equations


@dataclass(frozen=True)
class Selection:
    """Elements and quantities by name. None stands for all, except those that are only given on request."""

    elements: frozenset[str] | None = None
    quantities: frozenset[str] | None = None
    unmeasured: tuple[Address, ...] = ()  # to bound as if they had rows, as today's meters after a change

    def __contains__(self, address: Address) -> bool:
        if self.elements is not None and address.element not in self.elements:
            return False
        if self.quantities is None or address.quantity in self.quantities:
            return True
        return BETWEEN_PHASES in self.quantities and address.quantity == "v" and address.phase in NODE_PAIRS

    def on_request(self, equations: "Equations") -> list[Address]:
        """The selected addresses that a result has only if their quantity is named."""
        named, addresses = self.quantities or (), list(self.unmeasured)
        if BETWEEN_PHASES in named or UNBALANCE in named:
            for bus, numbers in bus_nodes(equations.network).items():
                live = {number for number in numbers if Node(bus, number) in equations.nodes}
                for phase, pair in NODE_PAIRS.items() if BETWEEN_PHASES in named else ():
                    if live.intersection(pair) and set(pair) <= set(numbers):
                        addresses.append(Address(f"bus.{bus}", None, phase, "v"))
                if UNBALANCE in named and live >= {1, 2, 3}:
                    addresses.append(Address(f"bus.{bus}", None, "", UNBALANCE))
        if LOSS in named:
            elements = [*map(element_name, equations.network.branches), WHOLE_CIRCUIT]
            addresses += [Address(element, None, TOTAL, LOSS) for element in elements]
        return [address for address in addresses if address in self]

    def choose(self, addresses: Iterable[Address]) -> list[Address]:
        chosen = list(addresses if self == Selection() else filter(self.__contains__, addresses))
        if not chosen:
            raise InputError("no energised element that was asked for has a quantity that was asked for")
        return chosen


def select(
    network: Network, elements: str | Iterable[str] | None, quantities: str | Iterable[str] | None
) -> Selection:
    """The selection that lists, or texts with commas, describe. An element may be a pattern, as `bus.7*`."""
    problems: list[str] = []
    names, known = _items(quantities), dict.fromkeys([*UNITS, *ON_REQUEST])
    for name in names or ():
        if name not in known:
            problems.append(f"quantities: unknown quantity '{name}'; use one of {', '.join(known)}")
    found: set[str] = set()
    if patterns := _items(elements):
        book = AddressBook(network)
        every = {*book, WHOLE_CIRCUIT}
        for pattern in patterns:
            matches = {pattern} & every or {name for name in every if fnmatchcase(name, pattern)}
            found |= matches
            try:
                if not matches:
                    book.check_element(pattern)
            except InputError as error:
                problems.append(f"elements: {error}")
    if problems:
        raise InputError(*problems)
    return Selection(frozenset(found) or None, frozenset(names) if names else None)


def _items(given: str | Iterable[str] | None) -> list[str] | None:
    if given is None:
        return None
    return [str(item).strip().lower() for item in (given.split(",") if isinstance(given, str) else given)]
