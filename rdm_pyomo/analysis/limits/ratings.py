"""The current that each conductor of a line or transformer is rated for."""

import math
from collections.abc import Iterator
from typing import NamedTuple

from rdm_pyomo.grid.measurement import Address
from rdm_pyomo.grid.network import EARTH, Line, Transformer, element_name, phase_name
from rdm_pyomo.grid.primitives import coil_volts, coils


class Rating(NamedTuple):
    element: str
    terminal: int
    phase: str
    bus: str
    shared: int  # the closed conductors before it in its terminal that are on the same node
    amps: float

    @property
    def address(self) -> Address:
        """Of the current at the conductor's node."""
        return Address(self.element, self.terminal, self.phase, "i")


def ratings(branch: Line | Transformer) -> Iterator[Rating]:
    """The closed conductors at every terminal; nothing for a line with no rating."""
    name = element_name(branch)
    for number, end in enumerate(branch.terminals, 1):
        seen: list[int] = []
        for position, (node, amps) in enumerate(zip(end.nodes, _amps(branch, number), strict=True)):
            if position not in end.open:
                if amps:
                    yield Rating(name, number, phase_name(node), end.bus, seen.count(node), amps)
                seen.append(node)


def _amps(branch: Line | Transformer, terminal: int) -> list[float | None]:
    if isinstance(branch, Line):
        return [branch.amps] * len(branch.terminals[0].nodes)
    winding, phases = branch.windings[terminal - 1], branch.phases
    nodes = winding.terminal.nodes
    in_coil = 1e3 * winding.kva / phases / coil_volts(winding.kv, winding.connection, phases)
    ends = [end for coil in coils(winding.connection, phases, len(nodes)) for end in coil]
    if phases == 1:  # both ends carry the one current
        ends = [int(nodes[0] == EARTH)]
    elif winding.connection == "wye":  # the star point has no rating of its own
        ends = list(range(phases))
    return [
        in_coil * (math.sqrt(3) if ends.count(k) > 1 else 1) if k in ends else None for k in range(len(nodes))
    ]
