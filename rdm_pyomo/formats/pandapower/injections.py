"""Decide which loads draw the power that is read at buses.

pandapower's estimator ignores the table of loads, so a metered bus may have none. It also adds up the
readings of buses that ideal switches fuse.
"""

from collections import defaultdict
from dataclasses import replace
from decimal import Decimal

from rdm_pyomo.formats import amounts
from rdm_pyomo.formats.amounts import Span
from rdm_pyomo.formats.pandapower.flow import SolvedNet
from rdm_pyomo.formats.sequence.wires import WYE
from rdm_pyomo.grid.network import Leg, Line, Network
from rdm_pyomo.wording import listing

BusReadings = dict[tuple[int, str], Span]  # by bus and quantity


class Injections:
    """The network with a load at every metered bus, and the loads under a shared reading at one bus."""

    def __init__(self, solved: SolvedNet, network: Network, readings: BusReadings, is_metered: bool) -> None:
        self.network = network
        self.assumptions: list[str] = []
        #: for a reading that is part of a sum: the bus of the sum, and the sum if this is its first part
        self.sums: dict[tuple[int, str], tuple[int, Span | None]] = {}
        self._least, _ = solved.fusion
        self._source_buses = {int(source.bus) for source in network.sources}
        self._occupied = self._source_buses | {int(leg.bus) for leg in network.legs if leg.bus.isdigit()}
        self._groups: dict[int, list[int]] = defaultdict(list)
        for bus, least in self._least.items():
            if solved.is_supplied(bus):
                self._groups[least].append(bus)
        loads = [leg for leg in network.legs if leg.kind == "load"]
        has_no_powers = is_metered and not any(leg.kw or leg.kvar for leg in loads or network.legs)
        read = self._place(readings)
        added = [bus for bus in read if bus not in self._occupied]
        if has_no_powers and not loads:
            taken = {self._least[bus] for bus in self._occupied | set(read)}
            added += [least for least in self._groups if least not in taken]
        self._add_loads(added)
        #: the legs whose power in the net's tables means nothing
        self.unknown = [
            leg
            for leg in self.network.legs
            if leg.kind == "load" and (has_no_powers or leg.name in solved.blank_loads)
        ]

    def _place(self, readings: BusReadings) -> list[int]:
        """The buses that get a row. Fused buses keep their own readings if each loaded one has one."""
        by_group: dict[int, BusReadings] = defaultdict(dict)
        for (bus, quantity), span in readings.items():
            by_group[self._least[bus]][bus, quantity] = span
        read: list[int] = []
        for least, spans in by_group.items():
            occupied = [bus for bus in self._groups[least] if bus in self._occupied]
            metered = list(dict.fromkeys(bus for bus, _ in spans))
            if all((bus, quantity) in spans for bus in occupied + metered for _, quantity in spans):
                read += metered
                continue
            target = max(occupied or metered, key=self._source_buses.__contains__)
            for quantity in "pq":
                parts = [key for key in spans if key[1] == quantity]
                total = _added([spans[key] for key in parts])
                self.sums |= {key: (target, None if k else total) for k, key in enumerate(parts)}
            self._gather(self._groups[least], target, must_move=len(occupied) > 1)
            read.append(target)
        return read

    def _gather(self, group: list[int], target: int, must_move: bool) -> None:
        names = [str(bus) for bus in group]
        sentence = (
            f"Closed switches fuse {listing([f'bus.{name}' for name in names])}, so the powers read at them "
            f"are added up and drawn at bus.{target}."
        )
        if must_move:
            legs = [replace(leg, bus=str(target)) if leg.bus in names else leg for leg in self.network.legs]
            lines = [
                replace(line, kind="fused", amps=None) if _joins(line, names) else line
                for line in self.network.lines
            ]
            self.network = replace(self.network, legs=tuple(legs), lines=tuple(lines))
            sentence += (
                " Their loads move there, so those switches' true flows have no bound: each is fused.N."
            )
        self.assumptions.append(sentence)

    def _add_loads(self, buses: list[int]) -> None:
        if buses:
            legs = [Leg(f"bus_{bus}", str(bus), nodes, 0.0, 0.0) for bus in buses for nodes in WYE]
            self.network = replace(self.network, legs=(*self.network.legs, *legs))
            names = listing([f"load.bus_{bus}" for bus in buses])
            self.assumptions.append(
                f"Where a bus may draw power but the net has no load, one was added: {names}."
            )


def _added(spans: list[Span]) -> Span:
    low = high = Decimal(0)
    for span in spans:
        low, high = amounts.shifted(span, low)[0], amounts.shifted(span, high)[1]
    return low, high


def _joins(line: Line, buses: list[str]) -> bool:
    return line.kind == "switch" and all(end.bus in buses and not end.open for end in line.terminals)
