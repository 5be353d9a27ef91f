"""How far along the feeder each bus lies."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from rdm_pyomo.grid.network import Line, Network

_KM = {
    "mm": 1e-6,
    "cm": 1e-5,
    "m": 1e-3,
    "km": 1,
    "in": 2.54e-5,
    "ft": 3.048e-4,
    "kft": 0.3048,
    "mi": 1.609344,
}
_MEASURED_SHARE = 0.9  # of the impedance; switches seldom have a unit of length
_NO_LENGTH = 1e-12  # a sparse graph has no edges of zero


@dataclass(frozen=True)
class Layout:
    unit: str  # km, or Ω where the lengths have no unit
    distance: dict[str, float]  # from the nearest source, for the buses that closed branches reach
    parent: dict[str, str]  # the next bus on the way there


def lay_out(network: Network) -> Layout:
    lines = [line for line in network.lines if line.kind == "line"]
    measured = sum(_ohms(line) for line in lines if line.code.unit in _KM)
    in_km = measured >= _MEASURED_SHARE * sum(map(_ohms, lines))
    names = [bus.name for bus in network.buses]
    index = {name: number for number, name in enumerate(names)}
    edges: dict[tuple[int, int], float] = {}
    for branch in network.branches:
        length = 0.0
        if isinstance(branch, Line):
            length = branch.length * _KM.get(branch.code.unit, 0) if in_km else _ohms(branch)
        closed = [index[end.bus] for end in branch.terminals if len(end.open) < len(end.nodes)]
        edges.update({(closed[0], other): length + _NO_LENGTH for other in closed[1:]})
    ends = np.array(list(edges), np.int32).reshape(-1, 2)
    graph = sparse.csr_array((list(edges.values()), tuple(ends.T)), shape=(len(names), len(names)))
    sources = [index[source.bus] for source in network.sources]
    distances, parents, _ = dijkstra(graph, False, sources, return_predecessors=True, min_only=True)
    return Layout(
        "km" if in_km else "Ω",
        {name: far for name, far in zip(names, distances.tolist(), strict=True) if far < np.inf},
        {name: names[parent] for name, parent in zip(names, parents.tolist(), strict=True) if parent >= 0},
    )


def _ohms(line: Line) -> float:
    return abs(complex(line.code.r[0][0], line.code.x[0][0])) * line.length
