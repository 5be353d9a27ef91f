"""Addresses as people spell them."""

import re
import unicodedata
from contextlib import suppress

from rdm_pyomo.errors import InputError
from rdm_pyomo.formats import amounts
from rdm_pyomo.formats.problems import MAX_PROBLEMS
from rdm_pyomo.grid.addresses import NODE_PAIRS, POWER_QUANTITIES, TOTAL, AddressBook
from rdm_pyomo.grid.measurement import CONNECTED, UNITS, Address
from rdm_pyomo.grid.network import NEUTRAL, Leg, Network, element_name, phase_name

_MAX_COMPARISONS = 200_000  # of names, in all the searches for a nearest one
_TERMINAL = re.compile(r"(\d{1,4})(?:[.,]0*)?", re.ASCII)
_PHASE_SPELLINGS = {
    spelling: phase_name(node)
    for node in range(1, NEUTRAL + 1)
    for spelling in (phase_name(node), f"{node}", f"{node}.0", f"l{node}")
} | {
    form.format(first, second): phase_name(first) + phase_name(second)
    for first in (1, 2, 3)
    for second in (1, 2, 3)
    for form in ("{}{}", "{}.{}", "l{}{}", "l{}l{}")
}
_PHASE_SEPARATORS = re.compile(r"[\s_/–-]")


class Names:
    """Matches the names that a table uses to the elements of one network."""

    def __init__(self, network: Network) -> None:
        self.book = AddressBook(network)
        self._legs: dict[str, dict[str, Leg]] = {}
        for leg in network.legs:
            self._legs.setdefault(element_name(leg), {})[leg.phase] = leg
        self._addresses: dict[tuple[str, ...], Address] = {}
        self._unknown: dict[str, str] = {}
        self._max_searches = min(MAX_PROBLEMS, 1 + _MAX_COMPARISONS // (1 + len(list(self.book))))
        self._factors: dict[tuple[Address, str], amounts.Span | None] = {}

    def unit_factor(self, address: Address, unit: str) -> amounts.Span | None:
        """What turns the unit into the address's own; None if it is that already."""
        if (address, unit) not in self._factors:
            base_kv = self._base_kv(address) if UNITS[address.quantity] == "pu" else None
            self._factors[address, unit] = amounts.unit_factor(unit, address.quantity, base_kv)
        return self._factors[address, unit]

    def _base_kv(self, address: Address) -> float:
        if legs := self._legs.get(address.element):
            address = address._replace(element=f"bus.{legs[address.phase].bus}")
        return self.book.base_kv(address)

    def address(self, spelled: tuple[str, ...]) -> Address:
        """From an element, a terminal, a phase and a quantity. Errors give the cause but no place."""
        if spelled not in self._addresses:
            element, terminal, phase, quantity = (field.lower() for field in spelled)
            if not (element and quantity):
                raise InputError(f"the {'quantity' if element else 'element'} is blank")
            self._addresses[spelled] = self._resolve(
                self._element(element), _terminal(terminal), phase, quantity
            )
        return self._addresses[spelled]

    def _element(self, text: str) -> str:
        element = text if text in self.book else _tidy_name(text)
        if element in self.book:
            return element
        if element not in self._unknown and len(self._unknown) < self._max_searches:
            try:
                self.book.check_element(element)
            except InputError as error:
                self._unknown[element] = str(error)
        raise InputError(self._unknown.get(element, f"unknown element '{element[:80]}'"))

    def _resolve(self, element: str, terminal: int | None, phase: str, quantity: str) -> Address:
        if quantity == "v" and element in self._legs and terminal in (None, 1):
            return self._across_leg(element, _phase(phase, quantity))
        # Where a bus has a node 12, that is not the pair 1-2.
        if found := self._known(element, terminal, phase, quantity):
            return found
        if not phase and quantity != CONNECTED:
            phases = self._legs.get(element) or "abcn"
            own = [each for each in phases if self._known(element, terminal, each, quantity)]
            phase = own[0] if len(own) == 1 else TOTAL * (quantity in POWER_QUANTITIES)
        return self.book.resolve(element, terminal, _phase(phase, quantity), quantity)

    def _known(self, element: str, terminal: int | None, phase: str, quantity: str) -> Address | None:
        with suppress(InputError):
            return self.book.resolve(element, terminal, phase, quantity)
        return None

    def _across_leg(self, element: str, phase: str) -> Address:
        """The address stays the element's own, so that the reading follows it to another phase."""
        legs = self._legs[element]
        if not phase and len(legs) == 1:
            (phase,) = legs
        if phase not in legs:
            raise InputError(f"{element} has no phase '{phase}' for v; it has {', '.join(legs)}")
        return Address(element, None, phase, "v")


def _tidy_name(element: str) -> str:
    """Without odd spaces, and with accents composed."""
    parts = unicodedata.normalize("NFC", element).split(".", 1)
    return ".".join(" ".join(part.split()) for part in parts)


def _terminal(text: str) -> int | None:
    number = _TERMINAL.fullmatch(text)
    if text and not number:
        raise InputError(f"terminal '{text[:40]}' is not a whole number")
    return int(number[1]) if number else None


def _phase(text: str, quantity: str) -> str:
    compact = _PHASE_SEPARATORS.sub("", text) if text[:1].isalnum() else text
    phase = _PHASE_SPELLINGS.get(compact, compact)
    if phase[::-1] not in NODE_PAIRS:
        return phase
    if quantity in ("angle", "e", "f"):
        raise InputError(f"phase '{text}' would reverse the sign of {quantity}; give it for {phase[::-1]}")
    return phase[::-1]
