"""The places where a capacity study puts new power: buses, or the legs of existing loads."""

from collections.abc import Iterator, Mapping, Sequence
from fnmatch import fnmatchcase
from typing import NamedTuple

from rdm_pyomo.analysis.capacity.plan import CapacityPlan
from rdm_pyomo.errors import InputError
from rdm_pyomo.estimation.changes.changed import Addition, connections
from rdm_pyomo.estimation.outcome import Outcome
from rdm_pyomo.grid.addresses import TOTAL, AddressBook
from rdm_pyomo.grid.measurement import CONNECTED
from rdm_pyomo.grid.network import Leg, Network, element_name
from rdm_pyomo.problem.service import Service


class HostingSite(NamedTuple):
    """A bus, load or generator at which new power may be connected."""

    element: str
    phase: str  # `total` if its power is shared between several phases
    bus: str

    @property
    def is_bus(self) -> bool:
        return self.element.startswith("bus.")


def find_sites(network: Network, plan: CapacityPlan) -> list[HostingSite]:
    """The buses, loads and generators that the plan names, in the network's order.

    Raises:
        InputError: A pattern matches no such element.
    """
    known = {f"bus.{bus.name}": HostingSite(f"bus.{bus.name}", plan.phase, bus.name) for bus in network.buses}
    for name, legs in _legs_by_element(network.legs).items():
        known[name] = HostingSite(name, legs[0].phase if len(legs) == 1 else TOTAL, legs[0].bus)
    chosen, problems = set(), []
    for pattern in plan.sites:
        matches = {pattern} if pattern in known else {name for name in known if fnmatchcase(name, pattern)}
        chosen |= matches
        if not matches:
            problems.append(f"sites: {_why_no_site(network, pattern)}")
    if plan.phase != TOTAL and not all(name.startswith("bus.") for name in chosen):
        problems.append("phase: it applies to buses only, since a load is a site on its own legs")
    if problems:
        raise InputError(*problems)
    return [site for name, site in known.items() if name in chosen]


def _why_no_site(network: Network, pattern: str) -> str:
    if any(mark in pattern for mark in "*?["):
        return f"'{pattern}' matches no bus, load or generator; names start with their class, as in load.*"
    try:
        AddressBook(network).check_element(pattern)
    except InputError as error:
        return str(error)
    return f"{pattern} is not a bus, a load or a generator"


class Connections:
    """Finds where the sites' new power is connected, in any one case of today's estimate."""

    def __init__(self, sites: Sequence[HostingSite], plan: CapacityPlan, estimate: Outcome) -> None:
        self.sites, self.plan = sites, plan
        highest = zip(estimate.wanted, estimate.bounds.hi, strict=True)
        self._ruled_out = {
            (address.element, address.phase)
            for address, upper in highest
            if address.quantity == CONNECTED and upper < 1
        }

    def additions(
        self, network: Network, supplies: Mapping[str, Sequence[Service]]
    ) -> Iterator[tuple[HostingSite, Addition]]:
        """The new power at each site that has a supply on its phase.

        A single-phase load whose phase is unknown has a leg on each phase in the case's `network`. It then
        gets one addition for each phase that is not ruled out.
        """
        legs_of = _legs_by_element(network.legs)
        for site in self.sites:
            if site.bus not in supplies:
                continue
            legs = legs_of.get(site.element, [])
            if site.is_bus:
                choices = [connections(supplies[site.bus], site.phase)]
            elif site.phase == TOTAL:
                choices = [tuple(leg.nodes for leg in legs)]
            else:
                choices = [(leg.nodes,) for leg in legs if (site.element, leg.phase) not in self._ruled_out]
            yield from ((site, Addition(site.bus, nodes, self.plan.direction)) for nodes in choices if nodes)


def _legs_by_element(legs: Sequence[Leg]) -> dict[str, list[Leg]]:
    found: dict[str, list[Leg]] = {}
    for leg in legs:
        found.setdefault(element_name(leg), []).append(leg)
    return found
