"""Checks that an address names a quantity of the network, and explains what is wrong if it does not."""

import difflib
from collections import defaultdict
from collections.abc import Iterator
from functools import cached_property

from rdm_pyomo.errors import InputError
from rdm_pyomo.grid.attachments import Attachment, attachments
from rdm_pyomo.grid.measurement import CLOSED, CONNECTED, LINE_FACTORS, PARAMETERS, UNITS, Address
from rdm_pyomo.grid.network import EARTH, Branch, Network, element_name, phase_name

VOLTAGE_QUANTITIES = ("v", "angle", "e", "f")
CURRENT_QUANTITIES = ("i", "i_re", "i_im")
POWER_QUANTITIES = ("p", "q")
NODE_PAIRS = {"ab": (1, 2), "bc": (2, 3), "ca": (3, 1)}
TOTAL = "total"
_TRANSFORMER_PARAMETERS = ("r_factor", "x_factor", "tap")
_MEANINGS = {CLOSED: "1 (closed), 0 (open)", CONNECTED: "1 (on this phase), 0 (not on it)"}


def bus_nodes(network: Network) -> dict[str, list[int]]:
    """The node numbers of each bus, in order and without earth."""
    nodes: dict[str, set[int]] = {bus.name: set() for bus in network.buses}
    for branch in network.branches:
        for terminal in branch.terminals:
            nodes[terminal.bus].update(terminal.nodes)
    for source in network.sources:
        nodes[source.bus].update((*source.nodes, source.neutral))
    for leg in network.legs:
        nodes[leg.bus].update(leg.nodes)
    return {bus: sorted(found - {EARTH}) for bus, found in nodes.items()}


def check_parameter(quantity: str, lower: float, upper: float) -> None:
    """Raise an InputError if the quantity is one of the network's own, and cannot have this interval."""
    if quantity in _MEANINGS and not {lower, upper} <= {0, 1}:
        given = f"{lower:g}" if lower == upper else f"{lower:g} to {upper:g}"
        raise InputError(f"{quantity} must be {_MEANINGS[quantity]}, or 0 to 1 (not known), not {given}")
    if quantity in PARAMETERS and lower <= 0:
        meaning = "in per unit, such as 1.025" if quantity == "tap" else "a multiple of the file's value"
        raise InputError(f"{quantity} must stay above zero, and reaches {lower:g}; it is {meaning}")


def _phases(nodes: tuple[int, ...] | list[int]) -> list[str]:
    return [phase_name(node) for node in dict.fromkeys(nodes) if node != EARTH]


class AddressBook:
    """Checks addresses against one network."""

    def __init__(self, network: Network) -> None:
        self._network = network
        self.bus_kv = {bus.name: bus.kv for bus in network.buses}
        self._source_bus = {element_name(source): source.bus for source in network.sources}
        # element -> terminal -> phases
        self._phases: dict[str, dict[int | None, list[str]]] = defaultdict(dict)
        self._quantities: dict[str, tuple[str, ...]] = {}
        self._parameters: dict[str, tuple[str, ...]] = {element_name(k): LINE_FACTORS for k in network.lines}
        self._parameters |= {element_name(each): _TRANSFORMER_PARAMETERS for each in network.transformers}
        switches: list[Branch] = [*network.lines, *network.shunts, *network.admittances]
        for name in map(element_name, switches):
            self._parameters[name] = (*self._parameters.get(name, ()), CLOSED)
        for bus, nodes in bus_nodes(network).items():
            pairs = [name for name, pair in NODE_PAIRS.items() if set(pair) <= set(nodes)]
            self._add(f"bus.{bus}", None, _phases(nodes) + pairs, VOLTAGE_QUANTITIES + POWER_QUANTITIES)
        for branch in network.branches:
            for number, terminal in enumerate(branch.terminals, 1):
                phases = _phases(terminal.nodes)
                self._add(element_name(branch), number, phases, CURRENT_QUANTITIES + POWER_QUANTITIES)
        for source in network.sources:
            self._add(element_name(source), None, _phases(source.nodes), ("v", "angle", *POWER_QUANTITIES))
        for leg in network.legs:
            self._add(element_name(leg), None, [leg.phase], POWER_QUANTITIES)

    def _add(self, element: str, terminal: int | None, phases: list[str], of: tuple[str, ...]) -> None:
        self._phases[element].setdefault(terminal, []).extend(phases)
        self._quantities[element] = of

    @cached_property
    def movable(self) -> dict[str, Attachment]:
        """The elements that can have `connected` rows."""
        return attachments(self._network)

    def __iter__(self) -> Iterator[str]:
        return iter(self._quantities)

    def __contains__(self, element: str) -> bool:
        return element in self._quantities

    def base_kv(self, address: Address) -> float:
        """The kV that is 1 pu at a voltage's address."""
        bus = self._source_bus.get(address.element, address.element.partition(".")[2])
        return self.bus_kv[bus] if address.phase in NODE_PAIRS else self.bus_kv[bus] / 3**0.5

    def check_element(self, element: str) -> None:
        """Raise an InputError, with the nearest name, unless the network has the element."""
        if element in self._quantities:
            return
        same_name = [known for known in self._quantities if known.partition(".")[2] == element]
        nearest = same_name or difflib.get_close_matches(element[:80], self._quantities, n=1, cutoff=0.5)
        hint = f"; the nearest is '{nearest[0]}'" if nearest else ""
        raise InputError(f"unknown element '{element}'{hint}")

    def resolve(self, element: str, terminal: int | None, phase: str, quantity: str) -> Address:
        """The address that these lower-case fields name. An InputError gives the cause; the caller adds the
        place.
        """
        self.check_element(element)
        if quantity not in UNITS:
            raise InputError(f"unknown quantity '{quantity}'; use one of {', '.join(UNITS)}")
        if quantity == CONNECTED:
            return self._connection(element, terminal, phase)
        if quantity in self._parameters.get(element, ()):
            return self._parameter(element, terminal, phase, quantity)
        if quantity not in self._quantities[element]:
            known = ", ".join(self._quantities[element] + self._parameters.get(element, ()))
            raise InputError(f"{element} has no quantity '{quantity}'; it has {known}")
        terminals = self._phases[element]
        if None in terminals:
            if terminal not in (None, 1):
                raise InputError(f"{element} is not a branch, so its terminal must be blank")
            terminal = None
        elif terminal is None:
            terminal = 1
        elif terminal not in terminals:
            raise InputError(f"{element} has no terminal {terminal}; it has {len(terminals)}")
        phases = terminals[terminal] + [TOTAL] * (quantity in POWER_QUANTITIES)
        if phase not in phases:
            raise InputError(f"{element} has no phase '{phase}' for {quantity}; it has {', '.join(phases)}")
        return Address(element, terminal, phase, quantity)

    def _connection(self, element: str, terminal: int | None, phase: str) -> Address:
        if element not in self.movable:
            raise InputError(f"{element} cannot have a {CONNECTED} row: {self._why_not_movable(element)}")
        attachment = self.movable[element]
        if terminal not in (None, 1, attachment.terminal):
            raise InputError(f"{CONNECTED} is of the whole of {element}, so the terminal must be blank")
        if phase not in attachment.phases:
            raise InputError(
                f"{CONNECTED} needs a phase that {element} could take at bus.{attachment.bus}: "
                f"one of {', '.join(attachment.phases)}" + f", not '{phase}'" * bool(phase)
            )
        return Address(element, None, phase, CONNECTED)

    def _why_not_movable(self, element: str) -> str:
        network = self._network
        buses = {leg.bus for leg in network.legs if element_name(leg) == element}
        buses |= {
            end.bus for each in network.branches if element_name(each) == element for end in each.terminals
        }
        for attachment in self.movable.values():
            if buses and buses <= attachment.beyond:
                return f"it takes the phase of {attachment.element}, which feeds it, so give the row for that"
        return (
            "that is for a single-phase load, generator or service transformer, or the first line of a "
            "single-phase lateral, at a bus of several phases"
        )

    def _parameter(self, element: str, terminal: int | None, phase: str, quantity: str) -> Address:
        if phase:
            raise InputError(f"one {quantity} serves all the phases of {element}, so the phase must be blank")
        if quantity != "tap":
            if terminal not in (None, 1):
                raise InputError(f"{quantity} is of the whole of {element}, so the terminal must be blank")
            return Address(element, None, "", quantity)
        windings = len(self._phases[element])
        if (terminal := 1 if terminal is None else terminal) not in self._phases[element]:
            raise InputError(f"{element} has no winding {terminal}; it has {windings}")
        return Address(element, terminal, "", quantity)
