"""One network that stands for every assignment of the doubted phases.

A doubted load or generator gets a leg on each phase that it may be on. The leg on its true phase carries
all of its power, and the others none.

A doubted lateral or service transformer is cut off from its feeding bus and given a source of its own, at
an angle of zero. Turning all the phasors of a single-phase part through one angle changes none of its
magnitudes or powers, so that source only needs the magnitude of the true feeding voltage. The rest of the
network sees the part as a doubted load, which draws what that source delivers.
"""

from dataclasses import dataclass, replace
from typing import TypeVar

from rdm_pyomo.grid.addresses import POWER_QUANTITIES, TOTAL, bus_nodes
from rdm_pyomo.grid.attachments import Attachment, with_terminals
from rdm_pyomo.grid.measurement import Address
from rdm_pyomo.grid.network import (
    EARTH,
    NEUTRAL,
    Leg,
    Line,
    Network,
    Source,
    Transformer,
    element_name,
    phase_name,
)
from rdm_pyomo.grid.phasing import Possible

_STAND_IN = "lateral"  # the class of the load that stands for a part which was cut off
_Head = TypeVar("_Head", Line, Transformer)


@dataclass(frozen=True)
class Port:
    """How one doubted element meets the rest of the split network."""

    attachment: Attachment
    element: str  # the element that has a leg on each possible phase: itself, or its stand-in
    source: Source | None = None  # feeds a lateral or a transformer
    inside: frozenset[str] = frozenset()  # the buses, branches and legs that this source feeds

    def power(self, phase: str, quantity: str) -> Address:
        return Address(self.element, None, phase, quantity)

    def of_source(self, quantity: str) -> Address:
        assert self.source
        return Address(element_name(self.source), None, phase_name(self.source.nodes[0]), quantity)

    def of_head(self, quantity: str) -> Address:
        """What flows from that source into the lateral or transformer."""
        phase = self.of_source(quantity).phase
        return Address(self.attachment.element, self.attachment.terminal, phase, quantity)


def can_be_split(attachment: Attachment) -> bool:
    """A part that is cut off must meet the rest at one node and earth, and nowhere else."""
    return attachment.terminal is None or EARTH in attachment.nodes


class SplitNetwork:
    def __init__(self, network: Network, possible: Possible) -> None:
        """Every attachment in `possible` must pass `can_be_split`."""
        self.ports: list[Port] = []
        self._original = network
        self._heads: dict[str, tuple[Attachment, int]] = {}  # by branch: the new node that feeds it
        self._last_node = {bus: max([NEUTRAL, *nodes]) for bus, nodes in bus_nodes(network).items()}
        legs = {element_name(leg): leg for leg in network.legs}
        added: list[Leg] = []
        for attachment, phases in possible.items():
            leg = legs[attachment.element] if attachment.terminal is None else self._cut_off(attachment)
            if attachment.terminal is None:
                self.ports.append(Port(attachment, attachment.element))
            # The file's power stays on one phase, as the guess about which the prior is laid.
            guess = attachment.recorded if attachment.recorded in phases else phases[0]
            for phase in phases:
                kw, kvar = (leg.kw, leg.kvar) if phase == guess else (0.0, 0.0)
                added.append(replace(leg, nodes=attachment.nodes_on(phase), kw=kw, kvar=kvar, volts=None))
        self._doubted = {attachment.element for attachment in possible}
        inside = {name for port in self.ports for name in port.inside}
        kept = (
            replace(leg, volts=None) if element_name(leg) in inside else leg
            for leg in network.legs
            if element_name(leg) not in self._doubted
        )
        self.network = replace(
            network,
            sources=(*network.sources, *(port.source for port in self.ports if port.source)),
            lines=tuple(map(self._reconnected, network.lines)),
            transformers=tuple(map(self._reconnected, network.transformers)),
            legs=(*kept, *added),
        )

    def _cut_off(self, attachment: Attachment) -> Leg:
        """Gives the part a source at a new node of its feeding bus, and returns the load that stands in."""
        network, bus, beyond = self._original, attachment.bus, attachment.beyond
        node = self._last_node[bus] = self._last_node[bus] + 1
        self._heads[attachment.element] = attachment, node
        legs = [leg for leg in network.legs if leg.bus in beyond]
        branches = (each for each in network.branches if any(end.bus in beyond for end in each.terminals))
        inside = {*(f"bus.{name}" for name in beyond), *map(element_name, legs), *map(element_name, branches)}
        kva = sum(leg.sign * complex(leg.kw, leg.kvar) for leg in legs) + 0j
        stand_in = Leg(attachment.element, bus, attachment.nodes, kva.real, kva.imag, _STAND_IN)
        source = Source(f"{_STAND_IN}.{attachment.element}", bus, (node,), 1.0, (0.0,))
        self.ports.append(Port(attachment, element_name(stand_in), source, frozenset(inside)))
        return stand_in

    def _reconnected(self, branch: _Head) -> _Head:
        if element_name(branch) not in self._heads:
            return branch
        attachment, node = self._heads[element_name(branch)]
        assert attachment.terminal
        ends = list(branch.terminals)
        feeding = ends[attachment.terminal - 1]
        ends[attachment.terminal - 1] = replace(feeding, nodes=tuple(node if n else n for n in feeding.nodes))
        return with_terminals(branch, ends)

    def renamed(self, address: Address) -> Address:
        """An address of the original network, as the split one has it.

        The power of a doubted leg becomes its element's total. The current or power into a part that was
        cut off goes by the new node.
        """
        element, terminal, phase, quantity = address
        if element in self._heads:
            attachment, node = self._heads[element]
            if (terminal, phase) == (attachment.terminal, attachment.recorded):
                return address._replace(phase=phase_name(node))
        elif element in self._doubted and quantity in POWER_QUANTITIES:
            return address._replace(phase=TOTAL)
        return address
