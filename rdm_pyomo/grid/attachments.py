"""The single-phase elements that could be on another phase, and the network with some of them moved."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import TypeVar

from rdm_pyomo.grid.network import (
    EARTH,
    Admittance,
    Branch,
    Leg,
    Line,
    Network,
    Shunt,
    Terminal,
    Transformer,
    element_name,
    pair_name,
    same_level,
)

PHASE_NODES = (1, 2, 3)

#: The phase that each of some elements is on.
Assignment = Mapping[str, str]
_Branch = TypeVar("_Branch", Line, Transformer, Shunt, Admittance)


@dataclass(frozen=True)
class Attachment:
    """Where a single-phase load, generator, service transformer or lateral meets a bus of several phases.

    A lateral goes by the name of its first line or regulator.
    """

    element: str
    bus: str  # the feeding bus
    nodes: tuple[int, int]  # of that bus, as the network file has them; the second may be earth or a neutral
    phases: tuple[str, ...]  # all that it could be on: some of a, b and c, or else of ab, bc and ca
    terminal: int | None = None  # the branch's terminal at the feeding bus; None for a load or generator
    beyond: frozenset[str] = frozenset()  # the buses that are fed through the branch
    primary: frozenset[str] = frozenset()  # those of them whose one phase is named after the feeding phase

    @property
    def recorded(self) -> str:
        """The phase in the network file."""
        return pair_name(*self.nodes)

    def steps_to(self, phase: str) -> int:
        """How many steps along a, b, c it is from the recorded phase to another."""
        return ("abc".index(phase[0]) - "abc".index(self.recorded[0])) % 3

    def nodes_on(self, phase: str) -> tuple[int, int]:
        """The nodes of the feeding bus that it is between, if it is on that phase."""
        first, second = _stepped(self.nodes, self.steps_to(phase))
        return first, second


def attachments(network: Network) -> dict[str, Attachment]:
    """Every element of the network that has more than one phase to choose from, by its name."""
    at_bus: dict[str, list[Branch]] = defaultdict(list)
    nodes: dict[str, set[int]] = defaultdict(set)
    for branch in network.branches:
        for terminal in branch.terminals:
            at_bus[terminal.bus].append(branch)
            nodes[terminal.bus].update(terminal.nodes)
    for source in network.sources:
        nodes[source.bus].update(source.nodes)
    legs_of: dict[str, list[Leg]] = defaultdict(list)
    for leg in network.legs:
        legs_of[element_name(leg)].append(leg)

    found = list(_branch_attachments(network, at_bus, nodes))
    for element, (leg, *others) in legs_of.items():
        if not others:
            found.append(Attachment(element, leg.bus, leg.nodes, _choices(leg.nodes, nodes[leg.bus])))
    return {each.element: each for each in found if len(each.phases) > 1 and each.recorded in each.phases}


def _choices(own: tuple[int, int], at_bus: set[int]) -> tuple[str, ...]:
    """The phases of a bus that an element between these two nodes could take."""
    if not set(own).intersection(PHASE_NODES):
        return ()
    pairs = (_stepped(own, steps) for steps in range(3))
    return tuple(sorted(pair_name(*pair) for pair in pairs if set(pair) - {EARTH} <= at_bus))


def _branch_attachments(
    network: Network, at_bus: Mapping[str, list[Branch]], nodes: Mapping[str, set[int]]
) -> Iterator[Attachment]:
    """The single-phase lines and transformers that are the only way to a part with no source."""
    sources = {source.bus for source in network.sources}
    distance = {bus: rank for rank, bus in enumerate(reached(sources, at_bus, lambda _: True))}
    base_kv = {bus.name: bus.kv for bus in network.buses}
    branches: list[Line | Transformer] = [*network.lines, *network.transformers]
    for branch in branches:
        ends = branch.terminals
        if not (_is_single_phase(branch) and all(end.bus in distance for end in ends)):
            continue
        number, feeding = min(enumerate(ends, 1), key=lambda each: distance[each[1].bus])
        first, second, *_ = (*feeding.nodes, EARTH)
        if len(phases := _choices((first, second), nodes[feeding.bus])) < 2:
            continue

        def is_another(other: Branch, branch: Branch = branch) -> bool:
            return other is not branch

        def keeps_level(other: Branch, kv: float = base_kv[feeding.bus]) -> bool:
            return all(same_level(base_kv[end.bus], kv) for end in other.terminals)

        far = {end.bus for end in ends if end is not feeding}
        beyond = frozenset(reached(far, at_bus, is_another))
        if feeding.bus in beyond or beyond & sources:
            continue
        start = far if keeps_level(branch) else set()
        primary = frozenset(reached(start, at_bus, lambda other: is_another(other) and keeps_level(other)))
        yield Attachment(element_name(branch), feeding.bus, (first, second), phases, number, beyond, primary)


def _is_single_phase(branch: Line | Transformer) -> bool:
    if isinstance(branch, Transformer):
        return branch.phases == 1
    return all(
        end.nodes[0] in PHASE_NODES and set(end.nodes[1:]).isdisjoint(PHASE_NODES) for end in branch.terminals
    )


def reached(
    start: set[str], at_bus: Mapping[str, list[Branch]], may_cross: Callable[[Branch], bool]
) -> list[str]:
    """The buses that can be reached from `start`, nearest first."""
    buses, seen = sorted(start), set(start)
    for bus in buses:
        for branch in filter(may_cross, at_bus.get(bus, ())):
            for end in branch.terminals:
                if end.bus not in seen:
                    seen.add(end.bus)
                    buses.append(end.bus)
    return buses


def _stepped(nodes: tuple[int, ...], steps: int) -> tuple[int, ...]:
    return tuple((node - 1 + steps) % 3 + 1 if node in PHASE_NODES else node for node in nodes)


def stepped_phase(phase: str, steps: int) -> str:
    """The name of a phase, or of a pair of phases, some steps further along a, b, c. Other names stay."""
    for names in (("a", "b", "c"), ("ab", "bc", "ca")):
        if phase in names:
            return names[(names.index(phase) + steps) % 3]
    return phase


class Rewiring:
    """Moves some elements to other phases, and with each lateral all that is on it."""

    def __init__(self, network: Network, moves: Mapping[Attachment, str], keep_names: bool = False) -> None:
        """`moves` has the phase that each attachment is to be on.

        With `keep_names`, a lateral is fed from its new phase, but its own buses keep their recorded one.
        """
        self._network = network
        steps = {each: each.steps_to(phase) for each, phase in moves.items() if phase != each.recorded}
        self._of_bus = {bus: count for each, count in steps.items() for bus in each.primary if not keep_names}
        self._beyond = {bus for each in steps for bus in each.beyond}
        #: for each element and terminal that moves, by how many steps along a, b, c
        self.steps: dict[tuple[str, int | None], int] = {
            (f"bus.{bus}", None): count for bus, count in self._of_bus.items()
        }
        if self._of_bus:
            for branch in network.branches:
                for number, end in enumerate(branch.terminals, 1):
                    if end.bus in self._of_bus:
                        self.steps[element_name(branch), number] = self._of_bus[end.bus]
            for leg in network.legs:
                if leg.bus in self._of_bus:
                    self.steps[element_name(leg), None] = self._of_bus[leg.bus]
        self.steps |= {(each.element, each.terminal): count for each, count in steps.items()}

    def network(self) -> Network:
        """The network after the moves."""
        network = self._network
        if not self.steps:
            return network
        return replace(
            network,
            lines=tuple(map(self._branch, network.lines)),
            transformers=tuple(map(self._branch, network.transformers)),
            shunts=tuple(map(self._branch, network.shunts)),
            admittances=tuple(map(self._branch, network.admittances)),
            legs=tuple(map(self._leg, network.legs)),
        )

    def _branch(self, branch: _Branch) -> _Branch:
        steps = [self.steps.get((element_name(branch), k + 1), 0) for k in range(len(branch.terminals))]
        if not any(steps):
            return branch
        ends = zip(branch.terminals, steps, strict=True)
        return with_terminals(branch, [replace(end, nodes=_stepped(end.nodes, count)) for end, count in ends])

    def _leg(self, leg: Leg) -> Leg:
        steps = self.steps.get((element_name(leg), None), 0)
        if not steps and leg.bus not in self._beyond:
            return leg
        first, second = _stepped(leg.nodes, steps)
        return replace(leg, nodes=(first, second), volts=None)  # the solved voltage was another phase's


def with_terminals(branch: _Branch, terminals: list[Terminal]) -> _Branch:
    """The same branch, connected elsewhere."""
    if isinstance(branch, Transformer):
        pairs = zip(branch.windings, terminals, strict=True)
        return replace(branch, windings=tuple(replace(winding, terminal=end) for winding, end in pairs))
    if isinstance(branch, Shunt):
        return replace(branch, terminal=terminals[0])
    return replace(branch, terminals=tuple(terminals))  # type: ignore[arg-type]
