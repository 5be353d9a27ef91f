"""Which voltages the limits apply to: those that a customer would be connected across."""

import cmath
import itertools
import math
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from rdm_pyomo.grid.addresses import NODE_PAIRS
from rdm_pyomo.grid.levels import Levels
from rdm_pyomo.grid.network import EARTH, NEUTRAL, Admittance, Network, Terminal, phase_name
from rdm_pyomo.grid.topology import Node
from rdm_pyomo.problem.prepared import PreparedNetwork

# Phase voltages that are closer in angle than this belong to a delta earthed at a corner or a centre tap.
_LOPSIDED = math.radians(100)
# A path to earth below this share of a terminal's admittance is only there to keep a winding from floating.
_LEAKAGE = 1e-4


class Service(NamedTuple):
    """The voltage between two nodes of a bus."""

    bus: str
    node: int
    other: int  # earth, a neutral or a second phase
    phase: str  # `a` to earth, `an` to the neutral, `ab` between phases
    nominal: float  # in pu of the bus's line-to-neutral base
    split: bool = False  # a half of a centre-tapped supply, whatever primary phase feeds it


def services(feeder: PreparedNetwork) -> Iterator[Service]:
    """Every voltage that a customer could be connected across, bus by bus."""
    network, levels = feeder.equations.network, feeder.levels
    section = _sections(network, levels)
    earthed = {section[bus] for bus in _earthed_buses(network)}
    starred = {section[bus] for bus in _starred_buses(network)}
    wired = {Node(end.bus, n) for line in network.lines for end in line.terminals for n in end.nodes}
    at_bus, legs_at = defaultdict(list), defaultdict[str, set[tuple[int, int]]](set)
    for node in sorted(feeder.equations.nodes):
        at_bus[node.bus].append(node)
    for leg in network.legs:
        legs_at[leg.bus].update((leg.nodes, leg.nodes[::-1]))

    for bus, nodes in at_bus.items():
        base, floats, legs = feeder.equations.base_volts[bus], section[bus] not in earthed, legs_at[bus]
        phases = {node.number: node for node in nodes if levels.is_phase(node)}
        # A star point counts as a neutral only if a wire or a load is connected to it.
        others = [node for node in nodes if node.number not in phases]
        neutrals = [node.number for node in others if any((phase, node.number) in legs for phase in phases)]
        neutrals += [node.number for node in others if node in wired]
        volts = [levels.no_load[node] for number, node in phases.items() if number < NEUTRAL]
        is_lopsided = section[bus] not in starred and _lopsided(volts)
        is_delta = is_lopsided or (floats and not neutrals)
        for name, (first, second) in NODE_PAIRS.items() if is_delta else ():
            if first in phases and second in phases:
                yield Service(bus, first, second, name, levels.nominal(phases[first], phases[second]) / base)
        for number, node in phases.items():
            split, returns = levels.is_split(node), []
            if not is_delta:
                returns = ([n for n in neutrals if (number, n) in legs] or neutrals or [EARTH])[:1]
            # A load to earth sees that voltage too. But the earth of a lopsided delta may be its third phase.
            if (number, EARTH) in legs and EARTH not in returns and (split or not is_lopsided):
                returns.append(EARTH)
            for other in returns:
                name = phase_name(number) + "n" * (other != EARTH)
                yield Service(bus, number, other, name, levels.nominal(node) / base, split)


def _lopsided(volts: list[complex]) -> bool:
    """Whether the phases' voltages to earth are far from 120° apart, as on a corner-earthed delta."""
    apart = (
        abs(cmath.phase(first * second.conjugate())) for first, second in itertools.combinations(volts, 2)
    )
    return any(_LOPSIDED / 2 < angle < _LOPSIDED for angle in apart)


def _sections(network: Network, levels: Levels) -> dict[str, int]:
    """A number for each bus, which it shares with the buses that closed phases of lines join it to."""
    index = {bus.name: number for number, bus in enumerate(network.buses)}
    closed = [
        (index[first.bus], index[second.bus])
        for first, second in (line.terminals for line in network.lines)
        if any(
            k not in first.open + second.open and levels.is_phase(Node(first.bus, number))
            for k, number in enumerate(first.nodes)
        )
    ]
    ends = np.array(closed, np.int32).reshape(-1, 2)
    graph = sparse.csr_array((np.ones(len(ends)), tuple(ends.T)), shape=(len(index), len(index)))
    return dict(zip(index, connected_components(graph, directed=False)[1].tolist(), strict=True))


def _starred_buses(network: Network) -> Iterator[str]:
    """The buses with a three-phase star, where only a fault or an open phase makes voltages lopsided."""
    yield from (source.bus for source in network.sources if len(source.nodes) == 3)
    for transformer in network.transformers:
        if transformer.phases == 3:
            yield from (each.terminal.bus for each in transformer.windings if each.connection == "wye")


def _earthed_buses(network: Network) -> Iterator[str]:
    """The buses at which some element gives the network a path to earth."""
    yield from (source.bus for source in network.sources if source.neutral == EARTH)
    for line in network.lines:
        yield from (end.bus for end in line.terminals if EARTH in end.nodes)
    for shunt in network.shunts:  # one from a phase to earth is too weak to count
        if EARTH in shunt.terminal.nodes and max(shunt.terminal.nodes) >= NEUTRAL:
            yield shunt.terminal.bus
    for element in network.admittances:
        if len({end.bus for end in element.terminals}) > 1:  # it may be a transformer of any connection
            yield from (end.bus for end in element.terminals if _has_zero_sequence(element, end))
    for transformer in network.transformers:
        for winding in transformer.windings:
            if EARTH in winding.terminal.nodes or winding.neutral_ohms is not None:
                yield winding.terminal.bus


def _has_zero_sequence(element: Admittance, end: Terminal) -> bool:
    """Whether raising all of the terminal's nodes together drives a current, as it does not into a delta."""
    own = np.array([each is end and node != EARTH for each in element.terminals for node in each.nodes])
    siemens = np.array(element.siemens)[np.ix_(own, own)]
    return bool(abs(siemens.sum()) > _LEAKAGE * np.abs(siemens).sum())
