"""Cuts a feeder into connected zones, so that a large one can be solved a zone at a time.

Each zone meets the rest of the feeder in only a few voltages and currents.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order

from rdm_pyomo.arithmetic.interval import Indices
from rdm_pyomo.grid.cable_types import cable_type
from rdm_pyomo.grid.equations import Equations
from rdm_pyomo.grid.network import element_name


class Tree:
    """A spanning tree of the buses, numbered outward from the sources, which together are number 0."""

    def __init__(self, equations: Equations) -> None:
        network = equations.network
        number = {bus.name: k for k, bus in enumerate(network.buses, 1)}
        buses_of = {f"bus.{name}": [k] for name, k in number.items()}
        buses_of |= {element_name(source): [number[source.bus]] for source in network.sources}
        buses_of |= {element_name(leg): [number[leg.bus]] for leg in network.legs}
        buses_of |= {cable_type(line): [0] for line in network.lines}  # its factors act in every zone
        edges = [(0, number[source.bus]) for source in network.sources]
        for branch in network.branches:
            closed = [number[end.bus] for end in branch.terminals if len(end.open) < len(end.nodes)]
            buses_of[element_name(branch)] = closed or [0]
            edges += [(closed[0], other) for other in closed[1:]]
        graph = sparse.csr_array((np.ones(len(edges)), np.array(edges, np.int32).T), (len(number) + 1,) * 2)
        order, parents = breadth_first_order(graph, 0, directed=False)
        rank = np.zeros(len(number) + 1, np.intp)
        rank[order] = np.arange(len(order))
        self._parents = rank[parents[order].clip(0)].tolist()
        ranks = rank.tolist()
        furthest = {owner: max(ranks[bus] for bus in buses) for owner, buses in buses_of.items()}
        #: the bus of each state; a branch belongs to its far end, so that it feeds its zone
        self.buses = np.array([furthest[owner] for owner, _ in equations.labels], np.intp)

    def zones(self, buses: Indices, share: float) -> Indices:
        """A zone for each bus. A subtree is cut off once it holds a `share` of these buses."""
        held = (np.bincount(buses, minlength=len(self._parents)) / len(buses)).tolist()
        for bus in range(len(held) - 1, 0, -1):
            if held[bus] < share:
                held[self._parents[bus]] += held[bus]
        zones = [0] * len(held)
        for bus in range(1, len(held)):
            zones[bus] = bus if held[bus] >= share else zones[self._parents[bus]]
        return np.array(zones)
