"""Voltage readings at a bus where it is not known which reading belongs to which phase."""

import itertools
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

from rdm_pyomo.grid.addresses import NODE_PAIRS, VOLTAGE_QUANTITIES, bus_nodes
from rdm_pyomo.grid.attachments import PHASE_NODES
from rdm_pyomo.grid.measurement import Address, Measurement
from rdm_pyomo.grid.network import Network, phase_name

#: For each phase that a reading is labelled with, the phase that it is truly of.
Order = dict[str, str]
Ends = tuple[float, float]


@dataclass(frozen=True)
class Voltmeter:
    """The voltages that are read at one bus, either all to earth or all between phases."""

    bus: str  # as `bus.name`
    rows: tuple[Measurement, ...]
    orders: tuple[Order, ...]  # those that are not ruled out

    @property
    def addresses(self) -> list[Address]:
        """The voltages that any of its readings may be of."""
        phases = dict.fromkeys(phase for order in self.orders for phase in order.values())
        return [Address(self.bus, None, phase, "v") for phase in phases]

    def certain_rows(self) -> Iterator[Measurement]:
        """What holds in every order: a voltage that is surely read lies in one of the readings.

        One faulty reading spoils at most one of these rows, the one of the phase that it truly reads.
        """
        for address in self.addresses:
            readings = [
                [row for row in self.rows if order[row.address.phase] == address.phase]
                for order in self.orders
            ]
            if all(readings):
                rows = list(itertools.chain.from_iterable(readings))
                ends = min(row.lower for row in rows), max(row.upper for row in rows)
                yield replace(rows[0], address=address, lower=ends[0], upper=ends[1])

    def rows_in(self, order: Order) -> Iterator[Measurement]:
        for row in self.rows:
            yield replace(row, address=row.address._replace(phase=order[row.address.phase]))

    def narrowed(self, bounds: Mapping[Address, Ends]) -> "Voltmeter":
        """Without the orders that put a reading outside the bounds of its voltage."""
        kept = (
            order
            for order in self.orders
            if all(overlap((row.lower, row.upper), bounds.get(row.address)) for row in self.rows_in(order))
        )
        return replace(self, orders=tuple(kept))

    def likeliest(self, bounds: Mapping[Address, Ends]) -> Order:
        """The order whose readings lie nearest to the middles of the bounds."""

        def misfit(order: Order) -> float:
            rows = (row for row in self.rows_in(order) if row.address in bounds)
            return sum((row.lower + row.upper - sum(bounds[row.address])) ** 2 for row in rows)

        return min(self.orders, key=misfit)


def overlap(first: Ends, second: Ends | None) -> bool:
    """None stands for a quantity that has no bounds."""
    return second is None or (first[0] <= second[1] and second[0] <= first[1])


class Voltmeters:
    """Sorts the rows of a network by whether their order is in doubt."""

    def __init__(self, network: Network, buses: Collection[str]) -> None:
        #: for each bus and label, all the phases that a reading with that label could be of
        self._choices: dict[tuple[str, str], tuple[str, ...]] = {}
        for bus, nodes in bus_nodes(network).items() if buses else ():
            to_earth = tuple(phase_name(node) for node in nodes if node in PHASE_NODES)
            between = tuple(name for name, pair in NODE_PAIRS.items() if set(pair) <= set(nodes))
            for phases in (to_earth, between):
                if f"bus.{bus}" in buses and len(phases) > 1:
                    self._choices |= {(f"bus.{bus}", phase): phases for phase in phases}

    def sort(
        self, rows: Sequence[Measurement]
    ) -> tuple[list[Measurement], list[Voltmeter], list[Measurement]]:
        """The rows that are not in doubt, the voltmeters, and the doubted rows that are not magnitudes."""
        others, unused = [], []
        groups: dict[tuple[str, tuple[str, ...]], list[Measurement]] = defaultdict(list)
        for row in rows:
            element, _, phase, quantity = row.address
            if quantity not in VOLTAGE_QUANTITIES or (element, phase) not in self._choices:
                others.append(row)
            elif quantity == "v":
                groups[element, self._choices[element, phase]].append(row)
            else:
                unused.append(row)
        voltmeters = []
        for (bus, phases), group in groups.items():
            labels = sorted({row.address.phase for row in group})
            choices = itertools.permutations(phases, len(labels))
            orders = tuple(dict(zip(labels, each, strict=True)) for each in choices)
            voltmeters.append(Voltmeter(bus, tuple(group), orders))
        return others, voltmeters, unused
