"""The states that `closed` rows allow, and the scenario as it is in one of them."""

from collections.abc import Mapping
from dataclasses import replace
from typing import TypeVar

from rdm_pyomo.errors import InputError
from rdm_pyomo.grid.measurement import CLOSED, Address, Measurement
from rdm_pyomo.grid.network import Admittance, Branch, Line, Network, Shunt, Terminal, element_name
from rdm_pyomo.grid.phasing import assigned, phasing_of
from rdm_pyomo.grid.scenario import Scenario
from rdm_pyomo.wording import listing

MOST_UNKNOWN = 12  # at worst, each of their 4,096 states takes an estimate

#: Whether each of some elements is closed.
State = Mapping[str, bool]
Switch = Line | Shunt | Admittance
_Switch = TypeVar("_Switch", Line, Shunt, Admittance)


def switches(network: Network) -> dict[str, Switch]:
    """All that can have a `closed` row."""
    elements: list[Switch] = [*network.lines, *network.shunts, *network.admittances]
    return {element_name(each): each for each in elements}


def closed_address(element: str) -> Address:
    return Address(element, None, "", CLOSED)


def closed_rows(scenario: Scenario) -> list[Measurement]:
    return [row for row in scenario.measurements if row.address.quantity == CLOSED]


def stated(scenario: Scenario) -> tuple[dict[str, bool], list[str]]:
    """The state of the elements whose rows fix it, and the elements whose rows leave it unknown."""
    fixing: dict[str, Measurement] = {}
    rows = closed_rows(scenario)
    for row in rows:
        if (
            row.lower == row.upper
            and (other := fixing.setdefault(row.address.element, row)).lower != row.lower
        ):
            raise InputError(
                f"{row.place}: {row.address} is {row.lower:g} here, but {other.lower:g} in {other.place}; "
                "if its state is not known, give one row from 0 to 1"
            )
    unknown = dict.fromkeys(row.address.element for row in rows if row.address.element not in fixing)
    if len(unknown) > MOST_UNKNOWN:
        raise InputError(
            f"{len(unknown)} switches and capacitors have an unknown state, and the limit is {MOST_UNKNOWN}: "
            f"set some of {listing(unknown)} to 0 or 1"
        )
    return {element: bool(row.lower) for element, row in fixing.items()}, list(unknown)


def state_name(state: State) -> str:
    """`line.a, line.b open; line.c closed`."""
    groups = {word: [name for name in state if state[name] == (word == CLOSED)] for word in ("open", CLOSED)}
    return "; ".join(f"{', '.join(names)} {word}" for word, names in groups.items() if names)


def is_open(terminal: Terminal) -> bool:
    return len(terminal.open) == len(terminal.nodes)


def is_closed(branch: Branch) -> bool:
    """Whether any conductor of each terminal is."""
    return not any(map(is_open, branch.terminals))


def switched(network: Network, state: State) -> Network:
    """The network in a state of its switches.

    Closing an element closes every conductor. Opening it opens every terminal, unless the file has one open
    already.
    """

    def each(elements: tuple[_Switch, ...]) -> tuple[_Switch, ...]:
        return tuple(
            _set(element, state[name]) if (name := element_name(element)) in state else element
            for element in elements
        )

    return replace(
        network, lines=each(network.lines), shunts=each(network.shunts), admittances=each(network.admittances)
    )


def _set(element: _Switch, closed: bool) -> _Switch:
    if not (closed or is_closed(element)):
        return element
    ends = [replace(end, open=() if closed else tuple(range(len(end.nodes)))) for end in element.terminals]
    if isinstance(element, Shunt):
        return replace(element, terminal=ends[0])
    return replace(element, terminals=tuple(ends))  # type: ignore[arg-type]


def in_state(scenario: Scenario, state: State) -> Scenario:
    """The scenario in one state, with no `closed` rows left. A switch that is not named is as in the file."""
    others = tuple(row for row in scenario.measurements if row.address.quantity != CLOSED)
    return replace(scenario, network=switched(scenario.network, state), measurements=others)


def nearest_state(scenario: Scenario) -> Scenario:
    """The scenario with the switch states and phases nearest to the file's that its rows allow."""
    scenario = assigned(scenario)
    if not closed_rows(scenario):
        return scenario
    fixed, unknown = stated(scenario)
    elements = switches(scenario.network)
    return in_state(scenario, fixed | {name: is_closed(elements[name]) for name in unknown})


def known_state(scenario: Scenario, purpose: str) -> Scenario:
    """The same, for work that cannot take an unknown switch state or phase."""
    if unknown := stated(scenario)[1]:
        raise InputError(
            f"{purpose} needs every switch's state, and {closed_address(unknown[0])} is not known"
        )
    if doubted := phasing_of(scenario).unknown:
        raise InputError(
            f"{purpose} needs every element's phase, and that of {doubted[0].element} is not known"
        )
    return nearest_state(scenario)
