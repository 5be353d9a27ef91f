"""The problem of the changed network, whose inputs have today's bounds or else the change's rows."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from rdm_pyomo.arithmetic.interval import Interval
from rdm_pyomo.errors import InputError, NetworkError, NoPowerFlowError
from rdm_pyomo.estimation.outcome import Outcome
from rdm_pyomo.estimation.task import Task
from rdm_pyomo.grid.addresses import NODE_PAIRS, POWER_QUANTITIES, TOTAL
from rdm_pyomo.grid.change import Change
from rdm_pyomo.grid.doubts import regulated_windings
from rdm_pyomo.grid.measurement import Address, Measurement
from rdm_pyomo.grid.network import Leg, Network, element_name, pair_name, phase_name
from rdm_pyomo.grid.scenario import Scenario
from rdm_pyomo.grid.selection import Selection
from rdm_pyomo.grid.switches import switched
from rdm_pyomo.problem.prepared import PreparedNetwork
from rdm_pyomo.problem.problem import Problem
from rdm_pyomo.problem.service import Service, services
from rdm_pyomo.wording import Assumption, listing

#: The class of the legs that a change adds. Each is named after its bus, as in `added.671`.
ADDED = "added"
NO_POWER_FLOW = (
    "no power flow was found after the change: the network seems unable to carry the powers that it would "
    "then have. Check the change's units, which are kW and kvar unless a row gives another."
)

Nodes = tuple[int, int]


class Addition(NamedTuple):
    """Power that is drawn at a bus on top of today's, in equal shares between some pairs of its nodes."""

    bus: str
    connections: tuple[Nodes, ...]
    direction: complex  # the complex power drawn for each unit of its size: 1 for kW, and 1j for kvar
    lower: float = 0.0  # with `upper`, the range of its size
    upper: float = 0.0


@dataclass(frozen=True, eq=False)
class Changed:
    """The changed network, and how it differs from today's."""

    problem: Problem
    replaced: frozenset[Address]  # the inputs that do not keep today's value
    additions: Sequence[Addition]
    added_legs: list[list[Leg]]  # of each addition
    assumptions: list[str]


def changed_problem(task: Task, before: Outcome, sites: Sequence[Addition] = ()) -> Changed:
    """Apply the request's change to one case of today's network, and connect any `sites` too.

    Raises:
        InputError: The change cuts a bus off from every source, adds power where there is no supply, or
            leaves no power flow.
    """
    change, today = task.request.change or Change(), before.problem
    additions = [*_additions(task, today, change), *sites]
    added_legs = _legs_of(additions)
    new_legs = tuple(dict.fromkeys(leg for legs in added_legs for leg in legs))
    network = switched(today.scenario.network, change.switches)
    network = replace(network, legs=(*network.legs, *new_legs))

    replacements = [each for row in change.replacements for each in _leg_by_leg(row, network)]
    replaced = frozenset(row.address for row in replacements)
    rows = [*replacements, *_added_rows(additions, added_legs), *_todays_inputs(before, replaced)]
    scenario = Scenario(
        today.scenario.name,
        network,
        tuple(rows),
        pseudo=today.scenario.pseudo,
        limits=today.scenario.limits,
        of_a_series=today.scenario.of_a_series,
    )
    try:
        feeder = task.networks.of(scenario)
        _refuse_islands(today, feeder, new_legs)
        known = {*today.equations.legs, *new_legs}
        restored = [leg for leg in feeder.equations.legs if leg not in known]
        scenario = scenario.with_rows(_rows_of_restored(restored, today.scenario, replaced), ())
        problem = Problem(scenario, feeder, selection_after(task, today))
    except NoPowerFlowError:
        raise InputError(NO_POWER_FLOW) from None
    except NetworkError as error:
        raise InputError(f"after the change, {error}") from None
    if problem.is_overloaded:
        raise InputError(NO_POWER_FLOW)
    assumptions = list(_assumptions(scenario, replaced, restored))
    return Changed(problem, replaced, additions, added_legs, assumptions)


def selection_after(task: Task, today: Problem) -> Selection:
    """What the request selects, with the places of today's meters."""
    wanted = set(today.wanted)
    measured = (row.address for row in today.scenario.measurements if row.address in wanted)
    return replace(task.request.selection, unmeasured=tuple(dict.fromkeys(measured)))


def supplies_after(task: Task, today: Problem) -> dict[str, list[Service]]:
    """For each energised bus, the pairs of nodes that a customer would be connected across."""
    feeder, change = today.feeder, task.request.change
    if change and change.switches:
        network = switched(today.scenario.network, change.switches)
        feeder = task.networks.of(Scenario(today.scenario.name, network))
    found: dict[str, list[Service]] = {}
    for service in services(feeder):
        found.setdefault(service.bus, []).append(service)
    return found


def connections(supplies: Sequence[Service], phase: str) -> tuple[Nodes, ...]:
    """The nodes between which new power on this phase of a bus is drawn; none if the bus has no such supply.

    A `total` goes on every phase: to the neutral or earth, or between phases on a delta supply.
    """
    nodes = {node for each in supplies for node in (each.node, each.other)}
    if phase in NODE_PAIRS:
        return (NODE_PAIRS[phase],) if nodes.issuperset(NODE_PAIRS[phase]) else ()
    between = [(each.node, each.other) for each in supplies if each.phase in NODE_PAIRS]
    # A phase may have a supply to the neutral and another to earth. The first is the usual one.
    returns = {each.node: each.other for each in reversed(supplies) if each.phase not in NODE_PAIRS}
    if phase == TOTAL:
        return tuple(between or sorted(returns.items()))
    return tuple(pair for pair in returns.items() if phase_name(pair[0]) == phase)


def _additions(task: Task, today: Problem, change: Change) -> Iterator[Addition]:
    supplies = supplies_after(task, today) if change.added_powers else {}
    for row in change.added_powers:
        element, _, phase, quantity = row.address
        bus = element.removeprefix("bus.")
        if bus not in supplies:
            raise InputError(
                f"{row.place}: {element} has no supply after the change, so it can take no power"
            )
        if not (found := connections(supplies[bus], phase)):
            usable = ", ".join(dict.fromkeys(pair_name(each.node, each.other) for each in supplies[bus]))
            raise InputError(f"{row.place}: {element} has no supply on phase {phase}; use {usable} or total")
        yield Addition(bus, found, 1 if quantity == "p" else 1j, row.lower, row.upper)


def _legs_of(additions: Sequence[Addition]) -> list[list[Leg]]:
    """Additions between the same two nodes share one leg."""
    legs: dict[tuple[str, frozenset[int]], Leg] = {}
    on_phase: Counter[tuple[str, str]] = Counter()
    for addition in additions:
        for nodes in addition.connections:
            if (key := (addition.bus, frozenset(nodes))) not in legs:
                on_phase[addition.bus, pair_name(*nodes)] += 1
                number = on_phase[addition.bus, pair_name(*nodes)]  # a second one has another return
                name = addition.bus if number == 1 else f"{addition.bus}#{number}"
                legs[key] = Leg(name, addition.bus, nodes, 0.0, 0.0, ADDED)
    return [[legs[each.bus, frozenset(nodes)] for nodes in each.connections] for each in additions]


def _added_rows(additions: Sequence[Addition], added_legs: list[list[Leg]]) -> Iterator[Measurement]:
    powers, zero = dict[Address, Interval](), Interval.of(0.0)
    for addition, legs in zip(additions, added_legs, strict=True):
        share = Interval.of(addition.lower, addition.upper) / len(legs)
        for leg in legs:
            for quantity, part in (("p", addition.direction.real), ("q", addition.direction.imag)):
                address = _power_address(leg, quantity)
                powers.setdefault(address, zero)
                if part:  # adding a zero would round it outward
                    powers[address] = share * part + powers[address]
    return (Measurement(address, float(ends.lo), float(ends.hi)) for address, ends in powers.items())


def _leg_by_leg(row: Measurement, network: Network) -> list[Measurement]:
    """The row itself, or for a `total` an equal share on each of the element's legs."""
    if row.address.phase != TOTAL:
        return [row]
    legs = [leg for leg in network.legs if element_name(leg) == row.address.element]
    share = Interval.of(row.lower, row.upper) / len(legs)
    return [
        Measurement(_power_address(leg, row.address.quantity), float(share.lo), float(share.hi), row.place)
        for leg in legs
    ]


def _todays_inputs(before: Outcome, replaced: frozenset[Address]) -> Iterator[Measurement]:
    """Today's bounds, as rows. They only place the prior and the first box: the LP knows far more."""
    equations = before.problem.equations
    addresses = [_power_address(leg, quantity) for leg in equations.legs for quantity in POWER_QUANTITIES]
    for source, phase in equations.labels[equations.emf_states]:
        addresses += [Address(source, None, phase, quantity) for quantity in ("v", "angle")]
    kept = [address for address in (*addresses, *equations.parameters) if address not in replaced]
    bounds = before.bounds_of(kept)
    return map(Measurement, kept, bounds.lo.tolist(), bounds.hi.tolist())


def _refuse_islands(today: Problem, after: PreparedNetwork, new_legs: Sequence[Leg]) -> None:
    lost = [f"bus.{node.bus}" for node in today.equations.nodes if node not in after.equations.nodes]
    supplied = set(after.equations.legs)
    lost += [f"bus.{leg.bus}" for leg in (*today.equations.legs, *new_legs) if leg not in supplied]
    if lost:
        raise InputError(
            f"the change leaves {listing(dict.fromkeys(lost))} with no supply, so there is no state to "
            "bound there. Close another switch in the same change, or keep this one closed."
        )


def _rows_of_restored(
    restored: Sequence[Leg], today: Scenario, replaced: frozenset[Address]
) -> tuple[Measurement, ...]:
    """The user's rows for the legs that the change energises.

    A row that allows zero may be the load's usual range, or a reading that only says that it is off. So it is
    widened to hold the default too.
    """
    names = {element_name(leg) for leg in restored}
    rows = tuple(
        row
        for row in today.measurements
        if row.address.element in names and row.address.quantity in POWER_QUANTITIES
        if row.address not in replaced
    )
    powered = (row.address for row in rows if not row.lower <= 0 <= row.upper)
    known = {address.element for address in (*replaced, *powered)}
    idle = (element_name(leg) for leg in restored if not (leg.kw or leg.kvar))
    if unknown := dict.fromkeys(name for name in idle if name not in known):
        raise InputError(
            f"the change energises {listing(unknown)}, which the network has cut off and with no power; "
            "give rows for p and q in the change"
        )
    return tuple(
        _with_default(row, restored, today.pseudo) if row.lower <= 0 <= row.upper else row for row in rows
    )


def _with_default(row: Measurement, legs: Sequence[Leg], pseudo: float) -> Measurement:
    """The row, widened to hold every power within the share `pseudo` of the file's."""
    element, _, phase, quantity = row.address
    default = Interval.of(0.0)
    for leg in legs:
        if element_name(leg) == element and phase in (leg.phase, TOTAL):
            default += Interval.around(1.0, pseudo) * (leg.kw if quantity == "p" else leg.kvar)
    return replace(row, lower=min(row.lower, float(default.lo)), upper=max(row.upper, float(default.hi)))


def _assumptions(scenario: Scenario, replaced: frozenset[Address], restored: Sequence[Leg]) -> Iterator[str]:
    network = scenario.network
    yield Assumption(
        "All that the change does not name keeps its true value, whatever that is: the powers of loads and "
        "generators, the sources' EMFs, taps, impedances, and the states of switches and capacitors."
    )
    yield from Assumption.about(
        (tap.element for tap in regulated_windings(network) if tap not in replaced),
        "The regulators do not react to the change: {} stay at today's taps. To let one move, give its tap "
        "a range in the change.",
    )
    yield from Assumption.about(
        (element_name(leg) for leg in network.legs if leg.holds and _power_address(leg, "q") not in replaced),
        "Voltage control does not react to the change: the reactive power of {} stays at today's value.",
    )
    yield from Assumption.about(
        (element_name(leg) for leg in restored if _power_address(leg, "p") not in replaced),
        "The change energises {}. Where no row gives its power, that is within "
        f"±{100 * scenario.pseudo:g}% of the file's. A row that allows zero may only say that it is off, "
        "so it is widened to hold that range too.",
    )
    yield Assumption(
        "After the change the network settles within a prior like today's, placed about a power flow of the "
        "changed network, and not in a collapsed state."
    )


def _power_address(leg: Leg, quantity: str) -> Address:
    return Address(element_name(leg), None, leg.phase, quantity)
