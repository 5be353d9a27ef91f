"""The addresses that a row stands for when its element is a pattern, such as `load.*`."""

from contextlib import suppress
from fnmatch import fnmatchcase

from rdm_pyomo.errors import InputError
from rdm_pyomo.formats.names import Names
from rdm_pyomo.grid.measurement import Address

_LEG_PHASES = ("ab", "bc", "ca")


class Patterns:
    """Matches patterns against the elements of one network."""

    def __init__(self, names: Names) -> None:
        self._names = names
        self._found: dict[tuple[str, ...], list[Address]] = {}

    def is_pattern(self, element: str) -> bool:
        """An element whose own name has `*`, `?` or `[` in it means only itself."""
        return (
            "*" in element or "?" in element or "[" in element
        ) and element.lower() not in self._names.book

    def addresses(self, spelled: tuple[str, ...]) -> list[Address]:
        """From a pattern, a terminal, a phase and a quantity.

        An element that matches but lacks that phase or quantity is passed over.

        Raises:
            InputError: No element is left. The error gives the cause but no place.
        """
        if spelled not in self._found:
            pattern, *rest = spelled
            elements = [name for name in self._names.book if fnmatchcase(name, pattern.lower())]
            if not elements:
                raise InputError(
                    f"the pattern '{pattern[:80]}' matches no element; names start with their class, as in "
                    "load.* or line.feeder?"
                )
            found = [address for element in elements for address in self._of_element(element, *rest)]
            if not found:
                try:
                    self._names.address((elements[0], *rest))
                except InputError as error:
                    raise InputError(
                        f"the row fits no element that '{pattern[:80]}' matches: {error}"
                    ) from None
            self._found[spelled] = list(dict.fromkeys(found))
        return self._found[spelled]

    def _of_element(self, element: str, terminal: str, phase: str, quantity: str) -> list[Address]:
        """Where a blank phase has no meaning of its own, as for a bus's voltage, it means every phase."""
        for phases in [(phase,)] if phase else [("",), ("a", "b", "c"), _LEG_PHASES]:
            found = []
            for each in phases:
                with suppress(InputError):
                    found.append(self._names.address((element, terminal, each, quantity)))
            if found:
                return found
        return []
