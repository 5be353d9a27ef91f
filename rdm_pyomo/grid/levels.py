"""Finds which conductors are phases, and the nominal voltage of each, for the verdicts on voltage.

A bus's voltage base in the file is not always its nominal voltage, so the ratings of the transformers and
sources and the voltages at no load are consulted too.
"""

import itertools
import math
from collections import defaultdict
from collections.abc import Iterator

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from rdm_pyomo.arithmetic.rectangle import Complexes
from rdm_pyomo.grid.equations import Equations
from rdm_pyomo.grid.network import EARTH, NEUTRAL, Transformer, element_name, same_level
from rdm_pyomo.grid.topology import Node
from rdm_pyomo.wording import listing

_ROOT3 = math.sqrt(3)
_PHASE_LEVEL = 0.3  # pu at no load; a wire below this is a neutral
_SAME_BASE = 1.01
_NEAR_RATING = 1.3  # no tap or sag takes a winding further than this from its rating at no load


def _apart(first: float, second: float) -> float:
    return max(first / second, second / first) if first and second else math.inf


class Levels:
    """The nominal voltages, in volts. A wire here is a set of energised nodes that lines join."""

    def __init__(self, equations: Equations, unloaded: Complexes) -> None:
        self._equations = equations
        network, bases, states = equations.network, equations.base_volts, unloaded.tolist()
        self.no_load = {node: states[state] * bases[node.bus] for node, state in equations.nodes.items()}
        self._wire = _wires(equations)
        self._base: dict[int, float] = {}  # of the bases along the wire, the nearest to its voltage
        for node, wire in self._wire.items():
            own, best, size = bases[node.bus], self._base.get(wire), abs(self.no_load[node])
            if best is None or (own != best and _apart(own, size) < _apart(best, size)):
                self._base[wire] = own
        self._phases = self._phase_wires()
        #: the wires on the halves of a centre-tapped winding
        self._split: set[int] = set()
        #: by wire and whether between phases: for each coil or source on it, what its rating may mean
        self._ratings: dict[tuple[int, bool], set[tuple[float, ...]]] = defaultdict(set)
        for source in network.sources:
            rated = 1e3 * source.rated_kv / _ROOT3 if source.rated_kv else bases[source.bus]
            self._rate(source.bus, source.nodes, (rated,), (rated * _ROOT3,))
        for transformer in network.transformers:
            self._rate_windings(transformer)

    def is_phase(self, node: Node) -> bool:
        return self._wire.get(node) in self._phases

    def is_split(self, node: Node) -> bool:
        return self._wire[node] in self._split

    def nominal(self, node: Node, other: Node | None = None) -> float:
        """The nominal voltage from a phase to neutral, or to an `other` phase.

        It is the bus's base, unless the ratings of the windings on that wire fit the voltage at no load
        better.
        """
        wire, own = self._wire[node], self._equations.base_volts[node.bus]
        base = own if _apart(own, self._base[wire]) <= _SAME_BASE else self._base[wire]
        base *= _ROOT3 if other else 1
        size = abs(self.no_load[node] - (self.no_load[other] if other else 0))

        def misfit(volts: float) -> float:
            return _apart(volts, size)

        rated = sorted(min(meanings, key=misfit) for meanings in self._ratings.get((wire, bool(other)), ()))
        if any(same_level(volts, base) for volts in rated):
            return base
        return min([base, *(volts for volts in rated if misfit(volts) < _NEAR_RATING)], key=misfit)

    def warnings(self) -> Iterator[str]:
        """Warnings about voltage bases that seem wrong, and that the verdicts therefore do not use."""
        kv = {bus.name: bus.kv for bus in self._equations.network.buses}
        joints = [
            f"{element_name(line)} joins bases of {kv[first.bus]:g} and {kv[second.bus]:g} kV"
            for line in self._equations.network.lines
            for first, second in [line.terminals]
            if _apart(kv[first.bus], kv[second.bus]) > _SAME_BASE
            and any(self.is_phase(Node(first.bus, number)) for number in first.nodes)
            and any(self.is_phase(Node(second.bus, number)) for number in second.nodes)
        ]
        if joints:
            yield (
                f"A line does not change the voltage, yet {listing(joints)}. A base is line to line, even on "
                "one phase. Bounds are in pu of each bus's own base; verdicts go by the one that fits."
            )
        odd: dict[str, None] = {}
        seen = set()
        split = {node.bus for node, wire in self._wire.items() if wire in self._split}  # any base is usual
        for node, wire in self._wire.items():
            if wire not in seen and wire in self._phases and node.bus not in split:
                seen.add(wire)
                if not same_level(nominal := self.nominal(node), self._base[wire]):
                    odd[f"bus.{node.bus} ({nominal * _ROOT3 / 1e3:.4g} kV, not {kv[node.bus]:g})"] = None
        if odd:
            yield (
                f"The source or winding at {listing(odd)} is rated for another level than the bus's base. "
                "Bounds there, and along its lines, are in pu of the base; verdicts go by the rating."
            )

    def _phase_wires(self) -> set[int]:
        high = {
            wire
            for node, wire in self._wire.items()
            if abs(self.no_load[node]) > _PHASE_LEVEL * self._base[wire]
        }
        faulted, returns = set(), set()
        for leg in self._equations.network.legs:
            first, second = (self._wire.get(Node(leg.bus, number), -1) for number in leg.nodes)
            if EARTH < leg.nodes[0] < NEUTRAL:
                if second not in high:
                    faulted.add(first)
                if leg.nodes[1] >= NEUTRAL:  # if it is broken, a neutral too has a high voltage
                    returns.add(second)
        return (high | faulted) - returns - {-1}

    def _rate_windings(self, transformer: Transformer) -> None:
        windings = transformer.windings
        halves = [
            half
            for pair in itertools.combinations(windings, 2)
            if transformer.phases == 1 and len({(each.terminal.bus, each.kv) for each in pair}) == 1
            for half in pair
        ]
        for winding in windings:
            end, volts = winding.terminal, 1e3 * winding.kv
            if transformer.phases > 1:
                self._rate(end.bus, end.nodes, (volts / _ROOT3,), (volts,))
            elif any(winding is half for half in halves):
                self._split.update(self._rate(end.bus, end.nodes, (volts,), (2 * volts,)))
            else:  # the coil may lie between two phases, or from one to the neutral
                self._rate(end.bus, end.nodes, (volts, volts / _ROOT3), (volts, volts * _ROOT3))

    def _rate(
        self, bus: str, numbers: tuple[int, ...], to_neutral: tuple[float, ...], between: tuple[float, ...]
    ) -> list[int]:
        wires = [self._wire[node] for number in numbers if (node := Node(bus, number)) in self._wire]
        for wire in wires:
            self._ratings[wire, False].add(to_neutral)
            self._ratings[wire, True].add(between)
        return wires


def _wires(equations: Equations) -> dict[Node, int]:
    nodes, links = equations.nodes, []
    for line in equations.network.lines:
        first, second = line.terminals
        for position, (start, end) in enumerate(zip(first.nodes, second.nodes, strict=True)):
            if position not in first.open and position not in second.open:
                links.append((nodes.get(Node(first.bus, start), -1), nodes.get(Node(second.bus, end), -1)))
    pairs, size = np.array(links, np.int32).reshape(-1, 2), equations.voltage_states.stop
    pairs = pairs[(pairs >= 0).all(axis=1)]
    graph = sparse.csr_array((np.ones(len(pairs)), tuple(pairs.T)), shape=(size, size))
    labels = connected_components(graph, directed=False)[1].tolist()
    return {node: labels[state] for node, state in nodes.items()}
