"""The current that each conductor of a line, or coil of a transformer, is rated for."""

from collections.abc import Iterator
from typing import NamedTuple

from rdm_pyomo.grid.measurement import Address
from rdm_pyomo.grid.network import (
    EARTH,
    NEUTRAL,
    Admittance,
    Line,
    Transformer,
    Winding,
    element_name,
    pair_name,
    phase_name,
)
from rdm_pyomo.grid.primitives import coil_volts, coils

Rated = Line | Transformer | Admittance


class Rating(NamedTuple):
    element: str
    terminal: int
    phase: str  # of the conductor; for a delta's coil, of the corner that it starts at
    bus: str
    shared: int  # the closed conductors before it in its terminal that are on the same node
    amps: float
    coil: int | None = None  # set if it is a coil of a closed delta, which no conductor's current tells
    coil_name: str = ""

    @property
    def address(self) -> Address:
        """Of the current at the conductor's node."""
        return Address(self.element, self.terminal, self.phase, "i")


def ratings(branch: Rated) -> Iterator[Rating]:
    """The closed conductors at every terminal, and the coils of deltas; nothing for a line with no rating."""
    name = element_name(branch)
    for number, end in enumerate(branch.terminals, 1):
        if (
            isinstance(branch, Transformer)
            and branch.phases > 2
            and branch.windings[number - 1].connection != "wye"
        ):
            yield from _delta_coils(branch, number)
            continue
        seen: list[int] = []
        for position, (node, amps) in enumerate(zip(end.nodes, _amps(branch, number), strict=True)):
            if position not in end.open:
                if amps:
                    yield Rating(name, number, phase_name(node), end.bus, seen.count(node), amps)
                seen.append(node)


def _in_coil(winding: Winding, phases: int) -> float:
    return 1e3 * winding.kva / phases / coil_volts(winding.kv, winding.connection, phases)


def _delta_coils(transformer: Transformer, number: int) -> Iterator[Rating]:
    winding, phases = transformer.windings[number - 1], transformer.phases
    end, amps = winding.terminal, _in_coil(winding, phases)
    for coil, corners in enumerate(coils(winding.connection, phases, len(end.nodes))):
        first, second = (end.nodes[corner] for corner in corners)
        name = pair_name(first, second)
        yield Rating(
            element_name(transformer), number, phase_name(first or second), end.bus, 0, amps, coil, name
        )


def _amps(branch: Rated, terminal: int) -> list[float | None]:
    nodes = branch.terminals[terminal - 1].nodes
    if isinstance(branch, Line):
        return [branch.amps] * len(nodes)
    if isinstance(branch, Admittance):
        return [branch.amps[terminal - 1] if EARTH < node < NEUTRAL else None for node in nodes]
    winding, phases = branch.windings[terminal - 1], branch.phases
    ends = [end for coil in coils(winding.connection, phases, len(nodes)) for end in coil]
    if phases == 1:  # both ends carry the one current
        ends = [int(nodes[0] == EARTH)]
    # A conductor that several coils share, a star point or the middle of an open delta, has no rating.
    return [_in_coil(winding, phases) if ends.count(k) == 1 else None for k in range(len(nodes))]
