"""The part of a result that a user asks for."""

from collections.abc import Iterable
from dataclasses import dataclass
from fnmatch import fnmatchcase

from rdm_pyomo.errors import InputError
from rdm_pyomo.grid.addresses import AddressBook
from rdm_pyomo.grid.measurement import UNITS, Address
from rdm_pyomo.grid.network import Network


@dataclass(frozen=True)
class Selection:
    """None stands for all."""

    elements: frozenset[str] | None = None
    quantities: frozenset[str] | None = None

    def __contains__(self, address: Address) -> bool:
        has_element = self.elements is None or address.element in self.elements
        return has_element and (self.quantities is None or address.quantity in self.quantities)

    def choose(self, addresses: Iterable[Address]) -> list[Address]:
        chosen = list(addresses if self == Selection() else filter(self.__contains__, addresses))
        if not chosen:
            raise InputError("no energised element that was asked for has a quantity that was asked for")
        return chosen


def select(
    network: Network, elements: str | Iterable[str] | None, quantities: str | Iterable[str] | None
) -> Selection:
    """From lists, or from texts with commas. An element may be a pattern, such as `bus.7*`."""
    problems: list[str] = []
    names = _items(quantities)
    for name in names or ():
        if name not in UNITS:
            problems.append(f"quantities: unknown quantity '{name}'; use one of {', '.join(UNITS)}")
    found: set[str] = set()
    if patterns := _items(elements):
        book = AddressBook(network)
        for pattern in patterns:
            matches = {pattern} if pattern in book else {name for name in book if fnmatchcase(name, pattern)}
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
