"""Where to meter the net power of a bus that has a source.

A bus's own address covers its loads and generators alone, whereas the tools count its sources too.
"""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

from rdm_pyomo.formats.sequence.sensors import MeterPoint
from rdm_pyomo.formats.sequence.wires import PHASES, Voltages, three_wires, uncoupled_line
from rdm_pyomo.grid.network import Network, Transformer, element_name


class Outlets:
    """The network and its voltages, with an outlet at each of the `metered` buses that needs one.

    An outlet is a switch of no impedance to a new bus, to which all the bus's branches move.
    """

    def __init__(self, network: Network, voltages: Voltages, metered: Iterable[str]) -> None:
        self.network, self.voltages = network, dict(voltages)
        self.assumptions: list[str] = []
        with_sources = {source.bus for source in network.sources}
        self._meters = {bus: self._meter(bus) for bus in dict.fromkeys(metered) if bus in with_sources}

    def drawn_at(self, bus: str) -> MeterPoint:
        """What the bus's loads draw, less what its generators and sources produce."""
        return self._meters.get(bus, MeterPoint(f"bus.{bus}"))

    def _meter(self, bus: str) -> MeterPoint:
        sources = [source for source in self.network.sources if source.bus == bus]
        if len(sources) == 1 and all(leg.bus != bus for leg in self.network.legs):
            return MeterPoint(element_name(sources[0]), is_reversed=True)
        ends = [
            MeterPoint(element_name(branch), number, is_reversed=True)
            for branch in self.network.branches
            for number, terminal in enumerate(branch.terminals, 1)
            if terminal.bus == bus and 0 not in terminal.open
        ]
        return ends[0] if len(ends) == 1 else self._add_outlet(bus)

    def _add_outlet(self, bus: str) -> MeterPoint:
        network, beyond = self.network, f"{bus}_out"
        outlet = uncoupled_line(bus, "outlet", (three_wires(bus), three_wires(beyond)), 0j)
        branches: dict[str, Any] = {
            table: tuple(_moved(branch, bus, beyond) for branch in getattr(network, table))
            for table in ("lines", "transformers", "shunts", "admittances")
        }
        branches["lines"] += (outlet,)
        twins = [replace(each, name=beyond) for each in network.buses if each.name == bus]
        self.network = replace(network, buses=(*network.buses, *twins), **branches)
        self.voltages |= {(beyond, node): self.voltages[bus, node] for node in PHASES}
        self.assumptions.append(
            f"The net power of bus.{bus} is read in outlet.{bus}, a joint of no impedance that was added: "
            f"it leads to bus.{beyond}, where the bus's branches now start."
        )
        return MeterPoint(element_name(outlet), 1, is_reversed=True)


def _moved(branch: Any, bus: str, beyond: str) -> Any:
    ends = tuple(replace(end, bus=beyond) if end.bus == bus else end for end in branch.terminals)
    if isinstance(branch, Transformer):
        windings = zip(branch.windings, ends, strict=True)
        return replace(branch, windings=tuple(replace(each, terminal=end) for each, end in windings))
    return (
        replace(branch, terminal=ends[0]) if hasattr(branch, "terminal") else replace(branch, terminals=ends)
    )
