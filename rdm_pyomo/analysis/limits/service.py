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
from rdm_pyomo.grid.network import EARTH, NEUTRAL, Network, phase_name
from rdm_pyomo.grid.topology import Node
from rdm_pyomo.problem.feeder import Feeder

_PHASE_LEVEL = 0.3  # pu at no load; a node below this is a neutral
_LOPSIDED = math.radians(100)  # phases nearer than this are on a delta earthed at a corner or a centre tap
_SAME_BASE = 0.1


class Service(NamedTuple):
    """The voltage between two nodes of a bus."""

    bus: str
    node: int
    other: int  # earth, a neutral or a second phase
    phase: str  # `a` to earth, `an` to the neutral, `ab` between phases
    nominal: float  # in pu of the bus's line-to-neutral base
    split: bool = False  # a half of a centre-tapped supply, whatever primary phase feeds it


def services(feeder: Feeder) -> Iterator[Service]:
    network = feeder.equations.network
    section = _sections(network)
    earthed = {section[bus] for bus in _earthed_buses(network)}
    halves = {section[bus]: kv for bus, kv in _centre_taps(network)}
    loaded = {Node(leg.bus, number) for leg in network.legs for number in leg.nodes}
    wired = {
        Node(end.bus, number) for line in network.lines for end in line.terminals for number in end.nodes
    }
    unloaded, at_no_load = feeder.unloaded.tolist(), defaultdict[str, dict[int, complex]](dict)
    for node, state in sorted(feeder.equations.nodes.items()):
        at_no_load[node.bus][node.number] = unloaded[state]

    for bus in network.buses:
        volts, floats = at_no_load[bus.name], section[bus.name] not in earthed
        phases = [n for n, u in volts.items() if (n < NEUTRAL if floats else abs(u) > _PHASE_LEVEL)]
        # A star point with no wire and no load on it is nobody's neutral.
        others = [Node(bus.name, number) for number in volts if number not in phases]
        neutrals = [n.number for n in others if n in loaded] + [n.number for n in others if n in wired]
        pairs = {name: pair for name, pair in NODE_PAIRS.items() if set(pair) <= set(phases)}
        if (floats and not neutrals) or _lopsided([volts[n] for n in phases if n < NEUTRAL]):
            yield from (Service(bus.name, *pair, name, math.sqrt(3)) for name, pair in pairs.items())
            continue
        # OpenDSS users give a 120/240 V supply a base of 0.208 kV or of 0.24 kV.
        split = section[bus.name] in halves
        rated = halves[section[bus.name]] * math.sqrt(3) / bus.kv if split else 1.0
        nominal = rated if abs(rated - 1) > _SAME_BASE else 1.0
        other, suffix = (neutrals[0], "n") if neutrals else (EARTH, "")
        yield from (Service(bus.name, n, other, phase_name(n) + suffix, nominal, split) for n in phases)


def _lopsided(volts: list[complex]) -> bool:
    apart = (
        abs(cmath.phase(first * second.conjugate())) for first, second in itertools.combinations(volts, 2)
    )
    return any(_LOPSIDED / 2 < angle < _LOPSIDED for angle in apart)


def _sections(network: Network) -> dict[str, int]:
    """A number for each bus, which it shares with the buses that closed lines join it to."""
    index = {bus.name: number for number, bus in enumerate(network.buses)}
    closed = [line for line in network.lines if all(len(end.open) < len(end.nodes) for end in line.terminals)]
    ends = np.array([[index[end.bus] for end in line.terminals] for line in closed], np.int32).reshape(-1, 2)
    graph = sparse.csr_array((np.ones(len(ends)), tuple(ends.T)), shape=(len(index), len(index)))
    return dict(zip(index, connected_components(graph, directed=False)[1].tolist(), strict=True))


def _earthed_buses(network: Network) -> Iterator[str]:
    yield from (source.bus for source in network.sources if source.neutral == EARTH)
    for line in network.lines:
        yield from (end.bus for end in line.terminals if EARTH in end.nodes)
    for transformer in network.transformers:
        for winding in transformer.windings:
            if EARTH in winding.terminal.nodes or winding.neutral_ohms is not None:
                yield winding.terminal.bus


def _centre_taps(network: Network) -> Iterator[tuple[str, float]]:
    """The buses that two coils of a single-phase transformer feed, with the rated kV of one coil."""
    for transformer in network.transformers:
        for first, second in itertools.combinations(transformer.windings, 2):
            if (
                transformer.phases == 1
                and first.terminal.bus == second.terminal.bus
                and first.kv == second.kv
            ):
                yield first.terminal.bus, first.kv
