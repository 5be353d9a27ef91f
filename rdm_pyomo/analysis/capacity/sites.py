"""The places where a capacity study puts new power: buses, or the legs of existing loads."""

from collections.abc import Iterator, Mapping, Sequence
from fnmatch import fnmatchcase
from typing import NamedTuple

from rdm_pyomo.analysis.capacity.plan import CapacityPlan
from rdm_pyomo.errors import InputError
from rdm_pyomo.estimation.changes.changed import Addition, connections
from rdm_pyomo.grid.addresses import TOTAL, AddressBook
from rdm_pyomo.grid.network import Leg, Network, element_name
from rdm_pyomo.problem.service import Service


class Site(NamedTuple):
    element: str
    phase: str  # `total` if its power is shared between several phases
    bus: str


def find_sites(network: Network, plan: CapacityPlan) -> list[Site]:
    """The buses, loads and generators that the plan names, in the network's order.

    Raises:
        InputError: A pattern matches no such element.
    """
    known = {f"bus.{bus.name}": Site(f"bus.{bus.name}", plan.phase, bus.name) for bus in network.buses}
    for name, legs in _legs_by_element(network.legs).items():
        known[name] = Site(name, legs[0].phase if len(legs) == 1 else TOTAL, legs[0].bus)
    chosen, problems = set(), []
    for pattern in plan.sites:
        matches = {pattern} if pattern in known else {name for name in known if fnmatchcase(name, pattern)}
        chosen |= matches
        try:
            if not matches:
                AddressBook(network).check_element(pattern)
                problems.append(f"sites: {pattern} is not a bus, a load or a generator")
        except InputError as error:
            problems.append(f"sites: {error}")
    if plan.phase != TOTAL and not all(name.startswith("bus.") for name in chosen):
        problems.append("phase: it applies to buses only, since a load is a site on its own legs")
    if problems:
        raise InputError(*problems)
    return [site for name, site in known.items() if name in chosen]


def additions_at(
    sites: Sequence[Site], network: Network, supplies: Mapping[str, Sequence[Service]], direction: complex
) -> Iterator[tuple[Site, Addition]]:
    """The new power at each site that has a supply on its phase."""
    legs_of = _legs_by_element(network.legs)
    for site in sites:
        if site.bus not in supplies:
            continue
        if site.element in legs_of:
            nodes = tuple(leg.nodes for leg in legs_of[site.element])
        else:
            nodes = connections(supplies[site.bus], site.phase)
        if nodes:
            yield site, Addition(site.bus, nodes, direction)


def _legs_by_element(legs: Sequence[Leg]) -> dict[str, list[Leg]]:
    found: dict[str, list[Leg]] = {}
    for leg in legs:
        found.setdefault(element_name(leg), []).append(leg)
    return found
