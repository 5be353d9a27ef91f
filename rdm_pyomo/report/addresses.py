"""Reads an address that a user typed, as in `--explain bus.671,a,v`."""

import re

from rdm_pyomo.errors import InputError
from rdm_pyomo.grid.addresses import AddressBook
from rdm_pyomo.grid.measurement import Address

# From the right, since a name may hold spaces and commas.
_TAIL = re.compile(r"(.*?[^\s,])[\s,]+(?:phase\s+)?(\w+)[\s,]+(\w+)")
_PARAMETER_TAIL = re.compile(r"(.*?[^\s,])[\s,]+()(tap|[rxc]_factor|closed)")  # it has no phase
_TERMINAL = re.compile(r"(.*?[^\s,])[\s,]+(?:terminal\s+)?([0-9]{1,4})")


def parse_address(text: str, book: AddressBook) -> Address:
    """As in bounds.csv, `line.l1,1,a,i`, or as printed, `bus.83 phase b v`, or just `bus.83,b,v`."""
    found = _PARAMETER_TAIL.fullmatch(text.strip().lower()) or _TAIL.fullmatch(text.strip().lower())
    if not found:
        raise InputError(
            f"'{text}' is not an address; give the element, phase and quantity, as in bus.671,a,v"
        )
    element, phase, quantity = found.groups()
    numbered = None if element in book else _TERMINAL.fullmatch(element)
    try:
        if numbered:
            return book.resolve(numbered[1], int(numbered[2]), phase, quantity)
        return book.resolve(element, None, phase, quantity)
    except InputError as error:
        raise InputError(f"'{text}': {error}") from None


def typed(address: Address) -> str:
    return ",".join(str(field) for field in address if field)


def check_bounded(addresses: list[Address], bounded: list[Address]) -> None:
    """Raise an InputError for each address that a result has no bound for."""
    cause = "a result has the selected quantities that are energised, and at terminal 1 or measured"
    if missing := [address for address in addresses if address not in bounded]:
        raise InputError(*(f"{address} is not among the bounds: {cause}" for address in missing))
