"""The phases that a scenario's `connected` rows and patterns allow, and the scenario on one choice of them.

A scenario's rows name each element by the phase that the network file records. They are renamed when
the element is moved, so that they follow it.
"""

from collections import defaultdict
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from fnmatch import fnmatchcase

from rdm_pyomo.errors import InputError
from rdm_pyomo.grid.addresses import NODE_PAIRS, AddressBook
from rdm_pyomo.grid.attachments import Assignment, Attachment, Rewiring, attachments, stepped_phase
from rdm_pyomo.grid.measurement import CONNECTED, Address, Measurement
from rdm_pyomo.grid.network import EARTH, Network, element_name
from rdm_pyomo.grid.scenario import Scenario
from rdm_pyomo.wording import Sentence

#: The phases that each of some elements may be on.
Possible = Mapping[Attachment, tuple[str, ...]]


@dataclass(frozen=True)
class Phasing:
    """What a scenario says about phases."""

    #: for each element that has `connected` rows or matches a pattern, the phases that it may be on
    possible: Possible = field(default_factory=dict)
    #: the buses, as `bus.name`, where it is not known which of the voltage readings is which
    unordered: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    #: for each matching load or generator that has no phase to choose, the lateral that it takes its own from
    followers: Mapping[str, Attachment] = field(default_factory=dict)

    @property
    def unknown(self) -> list[Attachment]:
        """The elements that have more than one phase left."""
        return [each for each, phases in self.possible.items() if len(phases) > 1]


def phasing_of(scenario: Scenario) -> Phasing:
    """Raises InputError if a pattern matches nothing, or if the rows leave an element on no phase."""
    rows: dict[str, list[Measurement]] = defaultdict(list)
    for row in scenario.measurements:
        if row.address.quantity == CONNECTED:
            rows[row.address.element].append(row)
    if not (rows or scenario.phases):
        return Phasing()
    network = scenario.network
    movable = attachments(network)
    matched = _matches(network, scenario.phases)
    feeders = _feeders(network, matched, movable)
    unnamed = [each.element for feeding in feeders.values() for each in feeding]
    unnamed = [name for name in dict.fromkeys(unnamed) if name not in rows and name not in matched]
    doubted = {*rows, *matched, *unnamed}
    possible = {each: _allowed(each, rows.get(name, [])) for name, each in movable.items() if name in doubted}
    unordered = tuple(name for name in matched if name.startswith("bus."))
    warnings = Sentence.about(
        unnamed, "--phases doubts {} too, since a load on a single-phase line or transformer takes its phase."
    )
    if matched and not (unordered or feeders or any(name in movable for name in matched)):
        warnings.append(
            Sentence(
                "--phases changes nothing, since it matches no bus, and no single-phase element that is fed "
                "from a bus of several phases."
            )
        )
    followers = {name: max(feeding, key=lambda each: len(each.beyond)) for name, feeding in feeders.items()}
    return Phasing(possible, unordered, tuple(warnings), followers)


def _feeders(
    network: Network, matched: Collection[str], movable: Mapping[str, Attachment]
) -> dict[str, list[Attachment]]:
    """For each matching load or generator that cannot move alone, the laterals that it would move with."""
    feeding = defaultdict(list)
    for each in movable.values():
        for bus in each.beyond:
            feeding[bus].append(each)
    legs = ((element_name(leg), leg.bus) for leg in network.legs if leg.bus in feeding)
    return {name: feeding[bus] for name, bus in legs if name in matched and name not in movable}


def _matches(network: Network, patterns: Collection[str]) -> dict[str, None]:
    if not patterns:
        return {}
    book = AddressBook(network)
    matched: dict[str, None] = {}
    for pattern in patterns:
        names = [pattern] if pattern in book else [name for name in book if fnmatchcase(name, pattern)]
        if not names:
            try:
                book.check_element(pattern)
            except InputError as error:
                raise InputError(f"phases: {error}") from None
        matched |= dict.fromkeys(names)
    return matched


def _allowed(attachment: Attachment, rows: list[Measurement]) -> tuple[str, ...]:
    """A phase that has no row stays possible, unless a row puts the element on another."""
    phases = set(attachment.phases)
    for row in rows:
        if row.lower == 1:
            phases &= {row.address.phase}
        elif row.upper == 0:
            phases -= {row.address.phase}
        if not phases:
            raise InputError(
                f"{row.place}: " * bool(row.place) + f"with this row, the {CONNECTED} rows leave "
                f"{attachment.element} on no phase, or put it on two; it is on exactly one of "
                f"{', '.join(attachment.phases)}"
            )
    return tuple(sorted(phases))


def connected_rows(possible: Possible) -> list[Measurement]:
    """A row for every phase of each element: 1 if it is the only one left, 0 if ruled out, else 0 to 1."""
    return [
        Measurement(
            Address(each.element, None, phase, CONNECTED), float(phases == (phase,)), float(phase in phases)
        )
        for each, phases in possible.items()
        for phase in each.phases
    ]


def nearest_assignment(possible: Possible) -> dict[Attachment, str]:
    """Each element on its recorded phase where that is possible, and otherwise on the first that is."""
    return {each: each.recorded if each.recorded in left else left[0] for each, left in possible.items()}


def assigned(scenario: Scenario, assignment: Assignment | None = None) -> Scenario:
    """A snapshot with no doubt about phases left, and no `connected` rows.

    An element that `assignment` does not name is on the phase nearest to the file's that its rows allow.
    The voltages read at a bus are taken as they are labelled. The rows keep their order and their places.
    """
    moves = nearest_assignment(phasing_of(scenario).possible)
    if assignment:
        movable = attachments(scenario.network)
        moves |= {movable[element]: phase for element, phase in assignment.items()}
    return with_bus_voltages(moved(scenario, moves))


def moved(scenario: Scenario, moves: Mapping[Attachment, str], keep_names: bool = False) -> Scenario:
    """A snapshot with these elements on these phases, and without its `connected` rows and patterns."""
    rewiring = Rewiring(scenario.network, moves, keep_names)
    rows = (
        at_address(row, renamed(row.address, rewiring))
        for row in scenario.measurements
        if row.address.quantity != CONNECTED
    )
    return replace(scenario, network=rewiring.network(), measurements=tuple(rows), phases=())


def renamed(address: Address, rewiring: Rewiring, back: bool = False) -> Address:
    """The address under the phase that its element has after the moves, or, going `back`, had before."""
    if steps := rewiring.steps.get(address[:2]):
        return address._replace(phase=stepped_phase(address.phase, -steps if back else steps))
    return address


def at_address(row: Measurement, address: Address) -> Measurement:
    return row if address == row.address else replace(row, address=address)


def with_bus_voltages(scenario: Scenario) -> Scenario:
    """With each voltage that is read across a leg addressed as the voltage of its bus, where it is one.

    It is not one if the leg ends at a neutral that is a node of its own.
    """
    read = {row.address.element for row in scenario.measurements if row.address.quantity == "v"}
    at_bus = {
        Address(element_name(leg), None, leg.phase, "v"): Address(f"bus.{leg.bus}", None, leg.phase, "v")
        for leg in scenario.network.legs
        if element_name(leg) in read and (EARTH in leg.nodes or leg.phase in NODE_PAIRS)
    }
    if not at_bus:
        return scenario
    rows = (at_address(row, at_bus.get(row.address, row.address)) for row in scenario.measurements)
    return replace(scenario, measurements=tuple(rows))
