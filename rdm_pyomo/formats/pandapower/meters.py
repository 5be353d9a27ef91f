"""Turn a net's `measurement` table into intervals that are some standard deviations wide."""

from contextlib import suppress
from typing import Any

from rdm_pyomo.errors import InputError, Place
from rdm_pyomo.formats.amounts import Span
from rdm_pyomo.formats.pandapower.flow import SolvedNet, is_slack
from rdm_pyomo.formats.pandapower.injections import BusReadings, Injections
from rdm_pyomo.formats.pandapower.legs import LEG_TABLES
from rdm_pyomo.formats.pandapower.library import rows
from rdm_pyomo.formats.pandapower.tables import BUS_COLUMNS
from rdm_pyomo.formats.sequence.outlets import Outlets
from rdm_pyomo.formats.sequence.sensors import MeterPoint, SensorRows, Unusable, sigma_span, spread
from rdm_pyomo.formats.sequence.wires import PHASES
from rdm_pyomo.grid.addresses import POWER_QUANTITIES
from rdm_pyomo.grid.measurement import Origin
from rdm_pyomo.grid.network import Network

# measurement_type -> our quantity, and pandapower's unit
_TYPES = {"v": ("v", "pu"), "va": ("angle", "deg"), "i": ("i", "kA"), "p": ("p", "MW"), "q": ("q", "Mvar")}
_BRANCH_KINDS = {"line": "line", "trafo": "transformer", "trafo3w": "trafo3w", "impedance": "impedance"}
_METERED_TABLES = ("bus", *_BRANCH_KINDS, "shunt", "ext_grid", *LEG_TABLES)

Row = dict[str, Any]


class MeterTable:
    """A net's measurements, and the network that they call for.

    A reading of a bus's power may need a load or a branch that the net lacks. `outlets.network` has those
    added.
    """

    def __init__(self, solved: SolvedNet, network: Network, sigmas: float) -> None:
        self._solved, self._sigmas = solved, sigmas
        self._table = list(rows(solved.net.measurement))
        bus_powers: BusReadings = {}
        is_metered = False
        for _, row in self._table:
            with suppress(InputError, Unusable):  # `read` reports these
                quantity, span = self._checked(row)
                is_metered |= quantity in ("p", "q", "i")
                if row["element_type"] == "bus" and quantity in POWER_QUANTITIES:
                    key = int(row["element"]), quantity
                    bus_powers[key] = min(span, bus_powers.get(key, span), key=lambda each: each[1] - each[0])
        self._injections = Injections(solved, network, bus_powers, is_metered)
        buses = (str(self._injections.sums.get(key, key)[0]) for key in bus_powers)
        self.outlets = Outlets(self._injections.network, solved.voltages, buses)

    def read(self) -> SensorRows:
        network, file = self.outlets.network, self._solved.file
        found = SensorRows(network, self._solved.three_phase)
        found.assumptions += [*self._injections.assumptions, *self.outlets.assumptions]
        for index, row in self._table:
            with found.reading(Place(f"{file}, measurement {index}"), Origin.BALANCED):
                self._add(found, row)
        found.add_unknown(((leg, quantity) for leg in self._injections.unknown for quantity in "pq"), file)
        return found

    def _checked(self, row: Row) -> tuple[str, Span]:
        """The quantity and the interval of a reading that pandapower's estimator would not skip."""
        if row.get("measurement_type") == "ia":
            raise Unusable("the angle of a current is not a quantity that can be bounded")
        if row.get("measurement_type") not in _TYPES:
            raise InputError(f"unknown measurement_type '{row.get('measurement_type')}'")
        table, index = row.get("element_type"), row.get("element")
        if table not in _METERED_TABLES:
            raise InputError(f"unknown element_type '{table}'")
        elements = self._solved.net[table]
        if index not in elements.index:
            raise (Unusable if table in _BRANCH_KINDS else InputError)(f"the net has no {table} {index}")
        if not elements.in_service[index]:
            raise Unusable(f"{table} {index} is not in service")
        buses: list[Any] = (
            [index] if table == "bus" else [elements[column][index] for column in BUS_COLUMNS[table]]
        )
        supplied = (
            all if table in ("trafo", "impedance") and not self._solved.buses_in_service >= {*buses} else any
        )
        if not supplied(map(self._solved.is_supplied, buses)):
            raise Unusable(f"{table} {index} is not energised")
        span = sigma_span(row.get("value"), row.get("std_dev"), self._sigmas, ("value", "std_dev"))
        return _TYPES[row["measurement_type"]][0], span

    def _add(self, found: SensorRows, row: Row) -> None:
        quantity, span = self._checked(row)
        table, index, unit = row["element_type"], int(row["element"]), _TYPES[row["measurement_type"]][1]
        if quantity in POWER_QUANTITIES and table == "bus":
            bus, total = self._injections.sums.get((index, quantity), (index, span))
            if total:
                found.add_total(self.outlets.drawn_at(str(bus)), quantity, total, unit)
        elif quantity in POWER_QUANTITIES:
            found.add_total(self._meter(row, quantity), quantity, span, unit)
        elif (table, quantity) == ("bus", "v"):
            sizes = [abs(self._solved.voltages[str(index), node]) for node in PHASES]
            found.add_alike(self._meter(row, quantity), quantity, span, unit, spread(sizes))
        elif self._solved.three_phase:
            raise Unusable("it names no phase, and the net is asymmetric")
        else:
            found.add_alike(self._meter(row, quantity), quantity, span, unit, 0.0)

    def _meter(self, row: Row, quantity: str) -> MeterPoint:
        table, index = row["element_type"], int(row["element"])
        element = self._solved.net[table].loc[index]
        if table in ("bus", "shunt"):
            return MeterPoint(f"{table}.{index}", 1 if table == "shunt" else None)
        if table in _BRANCH_KINDS:
            return MeterPoint(f"{_BRANCH_KINDS[table]}.{index}", _terminal(table, element, row.get("side")))
        if quantity not in POWER_QUANTITIES:
            raise Unusable(f"only the power of {table} {index} can be bounded")
        if table == "ext_grid" or is_slack(element):
            if self._solved.slack_buses[self._solved.fusion[0][element.bus]] > 1:
                raise Unusable(f"nothing fixes the shares of the sources at bus {element.bus}")
            return MeterPoint(f"vsource.{index}" if table == "ext_grid" else f"vsource.{table}_{index}")
        if table == "xward" or (table == "ward" and (element.pz_mw or element.qz_mvar)):
            raise Unusable("it covers both the constant power and the constant impedance of a ward")
        kind, prefix, sign = LEG_TABLES[table]
        return MeterPoint(f"{kind}.{prefix}{index}", None, sign < 0)


def _terminal(table: str, element: Any, side: Any) -> int:
    """The number of a branch's terminal, whose side is given by its name or by its bus."""
    sides = [column.removesuffix("_bus") for column in BUS_COLUMNS[table]]
    for number, name in enumerate(sides, 1):
        if str(side).lower().removesuffix(".0") in (name, str(int(element[f"{name}_bus"]))):
            return number
    raise InputError(f"side '{side}' is not one of {', '.join(sides)}, nor a bus of {table} {element.name}")
