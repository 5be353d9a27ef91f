"""Finds a network's spurs and chains, and builds the network that is left without them."""

import math
from collections import defaultdict
from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

from rdm_pyomo.grid.measurement import Address
from rdm_pyomo.grid.network import EARTH, Line, Network, Terminal, element_name, phase_name
from rdm_pyomo.grid.topology import Topology, conductor_points
from rdm_pyomo.problem.prepared import Recent

_WORTHWHILE = 0.25  # of the buses; unless this many go, preparing a second network costs what it saves
_REDUCTIONS_KEPT = 4


class Section(NamedTuple):
    """A line with a direction of travel, which is its own direction if `is_forward`."""

    line: Line
    is_forward: bool

    @staticmethod
    def leaving(bus: str, line: Line) -> "Section":
        return Section(line, line.terminals[0].bus == bus)

    @property
    def start(self) -> Terminal:
        return self.line.terminals[not self.is_forward]

    @property
    def end(self) -> Terminal:
        return self.line.terminals[self.is_forward]

    def reversed(self) -> "Section":
        return Section(self.line, not self.is_forward)


class Chain(NamedTuple):
    """Two or more lines, in order from terminal 1 of the `joined` line that stands for them."""

    joined: Line
    sections: tuple[Section, ...]


@dataclass(frozen=True, eq=False)
class Reduction:
    """How a network was reduced. Its other elements are in the reduced network unchanged."""

    network: Network  # the reduced one
    chains: tuple[Chain, ...]
    spurs: tuple[Section, ...]  # each points away from the network, and comes after the one that feeds it

    @cached_property
    def stand_ins(self) -> dict[str, tuple[str, ...]]:
        """For each removed bus and line, the elements of the reduced network that its bounds follow from."""
        found: dict[str, tuple[str, ...]] = {}
        for joined, sections in self.chains:
            names = element_name(joined), *(f"bus.{terminal.bus}" for terminal in joined.terminals)
            found |= {element_name(section.line): names for section in sections}
            found |= {f"bus.{section.start.bus}": names for section in sections[1:]}
        for spur in self.spurs:
            feeding = f"bus.{spur.start.bus}"
            found[element_name(spur.line)] = found[f"bus.{spur.end.bus}"] = found.get(feeding, (feeding,))
        return found

    @cached_property
    def far_powers(self) -> tuple[Address, ...]:
        """P and Q into terminal 2 of each joined line. The powers inside a chain follow from both ends."""
        return tuple(
            Address(element_name(joined), 2, phase_name(node), quantity)
            for joined, _ in self.chains
            for node in joined.terminals[1].nodes
            for quantity in "pq"
        )


class Reducer:
    """What can be removed from one network. It remembers its last reductions, as a series repeats them."""

    def __init__(self, network: Network) -> None:
        self._network = network
        self._lines = _removable_lines(network)
        others = [branch for branch in network.branches if element_name(branch) not in self._lines]
        busy = {terminal.bus for branch in others for terminal in branch.terminals}
        busy.update((leg.bus for leg in network.legs), (source.bus for source in network.sources))
        self._buses = {terminal.bus for line in self._lines.values() for terminal in line.terminals} - busy
        #: the buses and lines that may be removed
        self.removable = frozenset([*self._lines, *(f"bus.{bus}" for bus in self._buses)])
        self._reductions: Recent[Reduction] = Recent(_REDUCTIONS_KEPT)

    def keeping(self, elements: Collection[str]) -> Reduction:
        """The reduction in which these elements, named as in `line.l1`, stay as they are."""
        kept = self.removable.intersection(elements)
        return self._reductions.get(kept, lambda: self._reduce(kept))

    def _reduce(self, kept: frozenset[str]) -> Reduction:
        network = self._network
        lines = [line for name, line in self._lines.items() if name not in kept]
        busy = {
            terminal.bus for name in kept & self._lines.keys() for terminal in self._lines[name].terminals
        }
        graph = _Graph(lines, {bus for bus in self._buses - busy if f"bus.{bus}" not in kept})
        spurs = graph.cut_spurs()
        chains = tuple(graph.chains())
        removed_buses = {spur.end.bus for spur in spurs}
        removed_buses.update(section.start.bus for chain in chains for section in chain.sections[1:])
        if len(removed_buses) < _WORTHWHILE * len(network.buses):
            return Reduction(network, (), ())
        # A joined line takes the place of its first section, so that the lines keep their order.
        instead: dict[str, Line | None] = {element_name(spur.line): None for spur in spurs}
        for joined, sections in chains:
            instead |= {element_name(section.line): None for section in sections}
            instead[element_name(sections[0].line)] = joined
        reduced = replace(
            network,
            buses=tuple(bus for bus in network.buses if bus.name not in removed_buses),
            lines=tuple(filter(None, (instead.get(element_name(line), line) for line in network.lines))),
        )
        return Reduction(reduced, chains, spurs)


def _removable_lines(network: Network) -> dict[str, Line]:
    """The closed, energised lines in which the current that enters each conductor also leaves it."""
    kv = {bus.name: bus.kv for bus in network.buses}

    def is_plain(line: Line) -> bool:
        first, second = line.terminals
        return (
            line.kind == "line"
            and line.length > 0
            and not any(map(any, (*line.code.c, *(line.code.g or ()))))
            and first.bus != second.bus
            and kv[first.bus] == kv[second.bus]
            and not any(end.open or EARTH in end.nodes for end in line.terminals)
            and all(len(set(end.nodes)) == len(end.nodes) for end in line.terminals)
        )

    lines = list(filter(is_plain, network.lines))
    if len(lines) < _WORTHWHILE * len(network.buses):
        return {}
    topology = Topology(network)
    return {
        element_name(line): line for line in lines if all(map(topology.energised, conductor_points(line)))
    }


class _Graph:
    """Removable lines, and the `free` buses, at which there is nothing but such lines."""

    def __init__(self, lines: list[Line], free: set[str]) -> None:
        self._lines, self._free = lines, free
        self._leaving: dict[str, list[Section]] = defaultdict(list)
        self._nodes: dict[str, set[int]] = defaultdict(set)
        for line in lines:
            for terminal in line.terminals:
                self._leaving[terminal.bus].append(Section.leaving(terminal.bus, line))
                self._nodes[terminal.bus].update(terminal.nodes)

    def cut_spurs(self) -> tuple[Section, ...]:
        """Removes dead ends one line at a time, from their tips inward."""
        spurs, pending = [], list(self._leaving)
        while pending:
            bus = pending.pop()
            if self._passes_through(bus, 1):
                inward = self._leaving[bus].pop()
                feeding = inward.end.bus
                self._leaving[feeding] = [s for s in self._leaving[feeding] if s.line is not inward.line]
                spurs.append(inward.reversed())
                pending.append(feeding)
        return tuple(reversed(spurs))

    def chains(self) -> Iterator[Chain]:
        """Among the lines that are left. Each has the direction of its first line in the network's order."""
        names = {line.name for line in self._lines}
        pending = {section.line.name for sections in self._leaving.values() for section in sections}
        for line in self._lines:
            if line.name not in pending:
                continue
            behind, ahead = (self._run_on(Section(line, is_forward)) for is_forward in (False, True))
            sections = (*(section.reversed() for section in reversed(behind[1:])), *ahead)
            pending -= {section.line.name for section in sections}
            is_ring = sections[0].start.bus == sections[-1].end.bus
            if len(sections) > 1 and not is_ring and (joined := _joined(sections)).name not in names:
                yield Chain(joined, sections)

    def _run_on(self, first: Section) -> list[Section]:
        """The section, and those that follow it in its chain."""
        sections = [first]
        while self._passes_through(sections[-1].end.bus, 2):
            last = sections[-1]
            [onward] = [each for each in self._leaving[last.end.bus] if each.line is not last.line]
            is_alike = onward.start.nodes == last.end.nodes and onward.line.code == last.line.code
            if not is_alike or onward.line is first.line:
                break
            sections.append(onward)
        return sections

    def _passes_through(self, bus: str, count: int) -> bool:
        """Whether the bus is free and has this many lines left, each of which reaches all of its nodes."""
        sections = self._leaving[bus]
        return (
            bus in self._free
            and len(sections) == count
            and all(len(section.start.nodes) == len(self._nodes[bus]) for section in sections)
        )


def _joined(sections: tuple[Section, ...]) -> Line:
    """One line of the sections' total length. Its name, as in `l1..l9`, gives the first and the last."""
    first, last = sections[0], sections[-1]
    return Line(
        f"{first.line.name}..{last.line.name}",
        (first.start, last.end),
        first.line.code,
        math.fsum(section.line.length for section in sections),
        min((section.line.amps for section in sections if section.line.amps), default=None),
    )
