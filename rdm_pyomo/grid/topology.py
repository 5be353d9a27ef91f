"""Which nodes are energised, found from what is connected to what."""

from collections.abc import Hashable, Iterator
from typing import NamedTuple

import numpy as np

from rdm_pyomo.errors import NetworkError
from rdm_pyomo.grid.network import (
    EARTH,
    Admittance,
    Branch,
    Leg,
    Line,
    Network,
    Source,
    Transformer,
    element_name,
)
from rdm_pyomo.grid.primitives import coils


class Node(NamedTuple):
    bus: str
    number: int


class LooseEnd(NamedTuple):
    """The end of a conductor that is open at its terminal."""

    element: str
    conductor: int


Point = Node | LooseEnd | None  # None is earth


def point(bus: str, number: int) -> Node | None:
    return None if number == EARTH else Node(bus, number)


def conductor_points(element: Branch | Source) -> list[Point]:
    """Where each conductor of the element ends, in the order of its primitive."""
    if isinstance(element, Source):
        return [point(element.bus, number) for number in (*element.nodes, element.neutral)]
    points: list[Point] = []
    for terminal in element.terminals:
        for position, number in enumerate(terminal.nodes):
            loose = position in terminal.open
            points.append(
                LooseEnd(element_name(element), len(points)) if loose else point(terminal.bus, number)
            )
    return points


def _joined(branch: Branch, points: list[Point]) -> Iterator[list[Point]]:
    """The groups of points that one conductor, one core or one leg of a bank ties together."""
    if isinstance(branch, Line):
        half = len(points) // 2
        yield from (points[k::half] for k in range(half))
    elif isinstance(branch, Transformer):
        cores: list[list[Point]] = [[] for _ in range(branch.phases)]
        first = 0
        for winding in branch.windings:
            count = len(winding.terminal.nodes)
            for core, coil in zip(cores, coils(winding.connection, branch.phases, count), strict=True):
                core += [points[first + end] for end in coil]
            first += count
        yield from cores
    elif isinstance(branch, Admittance):
        yield from ([points[k] for k in np.flatnonzero(row)] for row in branch.siemens)
    else:
        for coil in coils(branch.connection, branch.phases, len(points)):
            yield [points[end] for end in coil]


class _Islands:
    """Union-find."""

    def __init__(self) -> None:
        self._parent: dict[Hashable, Hashable] = {}

    def of(self, item: Hashable) -> Hashable:
        while (parent := self._parent.setdefault(item, item)) != item:
            self._parent[item] = self._parent[parent]
            item = parent
        return item

    def join(self, first: Hashable, second: Hashable) -> None:
        self._parent[self.of(second)] = self.of(first)


class Topology:
    """Sorts the network's points into three kinds.

    Energised: joined to a source, or an earthed neutral wire that runs beside energised conductors.
    Induced: a dead conductor beside energised ones that has no load on it. It stays in the equations.
    The rest are at earth potential and carry no current.
    """

    def __init__(self, network: Network) -> None:
        self._islands = islands = _Islands()
        wiring = [(branch, conductor_points(branch)) for branch in network.branches]
        earthed: list[Point] = []
        for branch, points in wiring:
            for group in _joined(branch, points):
                ends = [end for end in group if end is not None]
                for end in ends[1:]:
                    islands.join(ends[0], end)
                if isinstance(branch, Line) and len(ends) == 1:
                    earthed += ends
        fed = {islands.of(end) for source in network.sources for end in conductor_points(source) if end}
        neutrals = {islands.of(end) for end in earthed}
        legs = [{islands.of(point(leg.bus, n)) for n in leg.nodes if n != EARTH} for leg in network.legs]
        beside = {island for ends in legs if ends & fed for island in ends}
        charged: set[Hashable] = set()
        for branch, points in wiring:
            if isinstance(branch, Line):
                touched = [islands.of(end) if end else None for end in points]
                if fed.intersection(touched):
                    beside.update(touched)
                    charging = np.tile(np.diag(branch.code.c), 2)
                    charged.update(island for island, c in zip(touched, charging, strict=True) if c)
        self._fed = fed
        self._energised = fed | (neutrals & beside)
        self._induced = charged - self._energised - set().union(*legs)

    def energised(self, end: Point) -> bool:
        return end is not None and self._islands.of(end) in self._energised

    def modelled(self, end: Point) -> bool:
        """Whether the point's voltage is an unknown of the equations."""
        return self.energised(end) or (end is not None and self._islands.of(end) in self._induced)

    def supplies(self, leg: Leg) -> bool:
        """Whether the leg has a voltage across it. One that would back-feed a dead node is refused."""
        ends = [Node(leg.bus, number) for number in leg.nodes if number != EARTH]
        if not any(self._islands.of(end) in self._fed for end in ends):
            return False
        for end in ends:
            if not self.energised(end):
                raise NetworkError(
                    f"{element_name(leg)}: node {end.number} of bus {end.bus} is reached only through loads "
                    "(an open phase or a floating neutral), so its voltage is not determined; "
                    "connect that node or take the load out"
                )
        return True
