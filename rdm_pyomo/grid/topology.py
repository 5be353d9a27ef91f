"""Which nodes are energised, found from what is connected to what."""

from collections.abc import Collection, Hashable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from rdm_pyomo.grid.network import (
    EARTH,
    NEUTRAL,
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


def leg_points(leg: Leg) -> list[Point]:
    return [point(leg.bus, number) for number in leg.nodes]


def _coil_ends(transformer: Transformer, points: list[Point]) -> Iterator[list[list[Point]]]:
    """For each winding, the two ends of each of its coils."""
    first = 0
    for winding in transformer.windings:
        count = len(winding.terminal.nodes)
        yield [
            [points[first + end] for end in coil]
            for coil in coils(winding.connection, transformer.phases, count)
        ]
        first += count


def _joined(branch: Branch, points: list[Point]) -> Iterator[list[Point]]:
    """The groups of points that one conductor, one core or one leg of a bank ties together."""
    if isinstance(branch, Line):
        half = len(points) // 2
        yield from (points[k::half] for k in range(half))
    elif isinstance(branch, Transformer):
        for core in zip(*_coil_ends(branch, points), strict=True):
            yield [end for coil in core for end in coil]
    elif isinstance(branch, Admittance):
        yield from ([points[k] for k in np.flatnonzero(row)] for row in branch.siemens)
    elif branch.kw or branch.kvar:
        for coil in coils(branch.connection, branch.phases, len(points)):
            yield [points[end] for end in coil]


def _is_coupled(line: Line) -> bool:
    code = line.code
    matrices = code.r, code.x, code.c, code.g or ()
    return any(
        value for matrix in matrices for i, row in enumerate(matrix) for value in row[:i] + row[i + 1 :]
    )


def _conducting(branch: Branch, points: list[Point]) -> Iterator[list[Point]]:
    """The groups of points between which a current can pass, earth among them. A core passes none."""
    if isinstance(branch, Transformer):
        for winding, pairs in zip(branch.windings, _coil_ends(branch, points), strict=True):
            is_earthed = bool(branch.ppm or winding.neutral_ohms)
            yield from (pair + [None] * is_earthed for pair in pairs)
        return
    yield from _joined(branch, points)
    if isinstance(branch, Line) and branch.length:
        leaks = np.diag(branch.code.c) != 0
        leaks |= np.diag(branch.code.g) != 0 if branch.code.g else False
        yield from ([points[k], None] for k in np.flatnonzero(leaks))
    elif isinstance(branch, Admittance):
        yield from ([end, None] for end, row in zip(points, branch.siemens, strict=True) if sum(row))


class _Islands:
    """Groups of points that are joined to each other, kept as a union-find structure."""

    def __init__(self) -> None:
        self._parent: dict[Hashable, Hashable] = {}

    def of(self, item: Hashable) -> Hashable:
        while (parent := self._parent.setdefault(item, item)) != item:
            self._parent[item] = self._parent[parent]
            item = parent
        return item

    def join(self, items: Iterable[Hashable]) -> None:
        roots = [self.of(item) for item in items]
        for root in roots[1:]:
            self._parent[root] = roots[0]


class Topology:
    """Sorts the network's points, which are its nodes and open conductor ends, by how a source acts on them.

    - A point is *fed* if conductors and transformer cores join it to a source.
    - It is *modelled* if it is fed, or is reached through a line's mutual impedance or capacitance or through
      a load, as a neutral wire or an open phase is. All other points are at earth potential.
    - It is *adrift* if it is modelled but has no path to earth. One point of such a part is taken as earth,
      which leaves its currents right but makes its voltages to earth meaningless.
    - It is *energised* if it is modelled, not adrift, and not an open phase that feeds no load.

    The `passive` legs are treated as impedances. Every other leg on modelled points draws its own power.
    """

    def __init__(self, network: Network, passive: Collection[Leg] = ()) -> None:
        self._passive = passive
        wiring = [(branch, conductor_points(branch)) for branch in network.branches]
        self._islands = islands = _Islands()
        for branch, points in wiring:
            for group in _joined(branch, points):
                islands.join(filter(None, group))
        sources = [end for source in network.sources for end in conductor_points(source) if end]
        self._fed = {islands.of(end) for end in sources}

        # Most networks have nothing left to sort.
        wiring = [
            (branch, points) for branch, points in wiring if not all(map(self.fed, filter(None, points)))
        ]
        legs = [leg for leg in network.legs if not all(map(self.fed, filter(None, leg_points(leg))))]
        reach = _Islands()
        reach.join(self._fed)
        coupled = [points for branch, points in wiring if isinstance(branch, Line) and _is_coupled(branch)]
        for group in (*coupled, *map(leg_points, legs)):
            reach.join(islands.of(end) for end in group if end)
        everywhere = [*(points for _, points in wiring), *map(leg_points, legs)]
        live = {reach.of(island) for island in self._fed}
        unfed = dict.fromkeys(end for points in everywhere for end in points if end and not self.fed(end))
        self._reached = dict.fromkeys(end for end in unfed if reach.of(islands.of(end)) in live)

        paths = _Islands()
        conducting = [group for branch, points in wiring for group in _conducting(branch, points)]
        conducting += [leg_points(leg) for leg in legs if leg in passive and (leg.kw or leg.kvar)]
        for group in conducting:
            paths.join(None if self.fed(end) else end for end in group)
        drawing = [leg for leg in legs if self.supplies(leg)]
        floating = {end for end in self._reached if paths.of(end) != paths.of(None)}
        #: the legs without which some point's voltage may not be determined
        self.anchors = [leg for leg in drawing if floating.intersection(leg_points(leg))]
        anchored = {paths.of(end) for leg in self.anchors for end in leg_points(leg)}
        if _may_lack_earth(network):
            self.anchors = [leg for leg in network.legs if self.supplies(leg)]
        self.adrift = {end for end in floating if paths.of(end) not in anchored}
        self._references = set({paths.of(end): end for end in self._reached if end in self.adrift}.values())

        loaded = {islands.of(end) for leg in drawing for end in leg_points(leg) if end}
        self._open_phases = {islands.of(end) for end in _cut_ends(wiring)} - self._fed - loaded

    def fed(self, end: Point) -> bool:
        return end is not None and self._islands.of(end) in self._fed

    def modelled(self, end: Point) -> bool:
        """Whether the point's voltage is an unknown of the equations."""
        return self.fed(end) or (end in self._reached and end not in self._references)

    def energised(self, end: Point) -> bool:
        return (
            self.modelled(end) and end not in self.adrift and self._islands.of(end) not in self._open_phases
        )

    def reaches(self, leg: Leg) -> bool:
        """Whether the leg has any voltage across it."""
        return any(self.fed(end) or end in self._reached for end in leg_points(leg))

    def supplies(self, leg: Leg) -> bool:
        """Whether the leg draws a power of its own."""
        return self.reaches(leg) and leg not in self._passive


def _cut_ends(wiring: list[tuple[Branch, list[Point]]]) -> Iterator[Point]:
    """The points on both sides of each gap in a phase conductor."""
    for branch, points in wiring:
        nodes = [Node(terminal.bus, number) for terminal in branch.terminals for number in terminal.nodes]
        for end, node in zip(points, nodes, strict=True):
            if isinstance(end, LooseEnd) and EARTH < node.number < NEUTRAL:
                yield from (end, node)


def _may_lack_earth(network: Network) -> bool:
    """Whether a source or a secondary winding has no earth of its own."""
    secondaries = (each for unit in network.transformers if not unit.ppm for each in unit.windings[1:])
    return any(source.neutral != EARTH for source in network.sources) or any(
        EARTH not in winding.terminal.nodes and winding.neutral_ohms is None for winding in secondaries
    )
