"""A network cut at some switches into segments, to see quickly what each state of them leaves supplied."""

from collections.abc import Collection, Iterable

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from rdm_pyomo.grid.addresses import POWER_QUANTITIES
from rdm_pyomo.grid.measurement import Measurement
from rdm_pyomo.grid.network import Network, element_name
from rdm_pyomo.grid.switches import is_open


class Segments:
    """The groups of buses that stay connected when all the `cuts` are open.

    It looks at whole buses. So a segment that no source reaches is certainly dead, but one that is reached
    may still have dead phases.
    """

    def __init__(self, network: Network, cuts: Collection[str]) -> None:
        self._network = network
        index = {bus.name: number for number, bus in enumerate(network.buses)}
        pairs = []
        for branch in network.branches:
            if element_name(branch) not in cuts:
                ends = [index[end.bus] for end in branch.terminals if not is_open(end)]
                pairs += [(ends[0], other) for other in ends[1:]]
        edges = np.array(pairs, np.int32).reshape(-1, 2)
        graph = sparse.csr_array((np.ones(len(edges)), tuple(edges.T)), shape=(len(index), len(index)))
        #: the segment of each bus
        self.of: dict[str, int] = dict(
            zip(index, connected_components(graph, directed=False)[1].tolist(), strict=True)
        )
        #: the segment at each terminal of each branch
        self.ends = {element_name(b): [self.of[end.bus] for end in b.terminals] for b in network.branches}

    def reached(self, closed: Iterable[str]) -> set[int]:
        """The segments that a source reaches when these cuts are closed."""
        segments = {self.of[source.bus] for source in self._network.sources}
        waiting = list(closed)
        while touching := [name for name in waiting if segments.intersection(self.ends[name])]:
            for name in touching:
                segments.update(self.ends[name])
                waiting.remove(name)
        return segments

    def read_as_live(self, rows: Iterable[Measurement]) -> set[int]:
        """The segments in which a voltage or a branch's flow is measured, and is not zero."""
        live = set()
        for row in rows:
            element, terminal, phase, quantity = row.address
            if phase and quantity != "angle" and not row.lower <= 0 <= row.upper:
                if terminal:
                    live.add(self.ends[element][terminal - 1])
                elif element.startswith("bus.") and quantity not in POWER_QUANTITIES:
                    live.add(self.of[element.removeprefix("bus.")])
        return live

    def elements(self, segments: set[int]) -> set[str]:
        """The buses in the segments, and all that has a terminal there."""
        names = {f"bus.{bus}" for bus, segment in self.of.items() if segment in segments}
        names.update(name for name, ends in self.ends.items() if segments.intersection(ends))
        return names | {element_name(leg) for leg in self._network.legs if self.of[leg.bus] in segments}
