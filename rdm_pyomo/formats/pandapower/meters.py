"""A net's `measurement` table as intervals of some standard deviations."""

from collections import defaultdict
from collections.abc import Iterator
from decimal import Decimal
from typing import Any, NamedTuple

from rdm_pyomo.errors import InputError, Place
from rdm_pyomo.formats import amounts
from rdm_pyomo.formats.pandapower.elements import LEG_TABLES
from rdm_pyomo.formats.pandapower.flow import BUS_COLUMNS, PHASE_ANGLES, SolvedNet
from rdm_pyomo.formats.pandapower.library import rows
from rdm_pyomo.grid.addresses import POWER_QUANTITIES, TOTAL, AddressBook
from rdm_pyomo.grid.measurement import Measurement
from rdm_pyomo.grid.network import Network, element_name

# measurement_type -> our quantity, and pandapower's unit
_TYPES = {"v": ("v", "pu"), "va": ("angle", "deg"), "i": ("i", "kA"), "p": ("p", "MW"), "q": ("q", "Mvar")}
_METERED_TABLES = ("bus", "line", "trafo", "trafo3w", "shunt", "ext_grid", "xward", *LEG_TABLES)
_THIRD = (Decimal("0." + "3" * 30), Decimal("0." + "3" * 29 + "4"))


class _Unusable(Exception):
    """A valid row that our addresses cannot express. Leaving it out only widens the bounds."""


class _Meter(NamedTuple):
    element: str
    terminal: int | None = None
    is_reversed: bool = False


class MeterTable:
    def __init__(self, solved: SolvedNet, network: Network, sigmas: float) -> None:
        self._solved, self._sigmas = solved, Decimal(str(sigmas))
        self._book = AddressBook(network)
        self._source_buses = [source.bus for source in network.sources]
        self._leg_phases: dict[str, list[str]] = defaultdict(list)
        for leg in network.legs:
            self._leg_phases[element_name(leg)].append(leg.phase)
        self._leg_buses = {leg.bus for leg in network.legs}
        self._branches_at: dict[str, list[_Meter]] = defaultdict(list)
        for branch in network.branches:
            for number, terminal in enumerate(branch.terminals, 1):
                if 0 not in terminal.open:
                    self._branches_at[terminal.bus].append(_Meter(element_name(branch), number))

    def read(self) -> tuple[list[Measurement], list[str]]:
        """The measurements, and a warning for each row that was left out."""
        measurements: list[Measurement] = []
        problems, warnings = [], []
        for index, row in rows(self._solved.net.measurement):
            place = Place(f"{self._solved.file}, measurement {index}")
            try:
                measurements += self._measurements(row, place)
            except InputError as error:
                problems.append(f"{place}: {error}")
            except _Unusable as reason:
                warnings.append(f"{place}: skipped, because {reason}.")
        if problems:
            raise InputError(*problems)
        return measurements, warnings

    def _measurements(self, row: dict[str, Any], place: Place) -> Iterator[Measurement]:
        if row.get("measurement_type") == "ia":
            raise _Unusable("the angle of a current is not a quantity that can be bounded")
        if row.get("measurement_type") not in _TYPES:
            raise InputError(f"unknown measurement_type '{row.get('measurement_type')}'")
        quantity, unit = _TYPES[row["measurement_type"]]
        meter = self._meter(row, quantity)
        span = self._span(row, meter.is_reversed)
        if factor := amounts.unit_factor(unit, quantity, None):
            span = amounts.scaled(span, factor)
        for phase, share in self._by_phase(meter, quantity, span):
            address = self._book.resolve(meter.element, meter.terminal, phase, quantity)
            yield Measurement(address, *amounts.outward(share), place)

    def _span(self, row: dict[str, Any], is_reversed: bool) -> amounts.Span:
        if "value" not in row:
            raise _Unusable("its value is blank")
        value = amounts.parse_number(str(row["value"]), "value")
        deviation = amounts.parse_number(str(row.get("std_dev", -1)), "std_dev")
        if deviation < 0:
            raise InputError("its std_dev is blank or negative")
        _, width = amounts.scaled((deviation, deviation), (self._sigmas, self._sigmas))
        return amounts.tolerance_span(str(-value if is_reversed else value), str(width))

    def _by_phase(
        self, meter: _Meter, quantity: str, span: amounts.Span
    ) -> Iterator[tuple[str, amounts.Span]]:
        if quantity in POWER_QUANTITIES:
            yield TOTAL, span
            if not self._solved.three_phase:
                for phase in self._leg_phases.get(meter.element, "abc"):
                    yield phase, amounts.scaled(span, _THIRD)
        elif self._solved.three_phase:
            raise _Unusable("it names no phase, and the net is asymmetric")
        else:
            for phase, offset in zip("abc", PHASE_ANGLES, strict=True):
                yield phase, amounts.shifted(span, Decimal(offset)) if quantity == "angle" else span

    def _meter(self, row: dict[str, Any], quantity: str) -> _Meter:
        net, table, index = self._solved.net, row.get("element_type"), row.get("element")
        if table not in _METERED_TABLES:
            raise InputError(f"unknown element_type '{table}'")
        if index not in net[table].index:
            raise InputError(f"the net has no {table} {index}")
        element = net[table].loc[index]
        name = str(int(element.name))
        if table == "bus":
            if quantity in POWER_QUANTITIES and name in self._source_buses:
                return self._only_branch(name)._replace(is_reversed=True)
            return _Meter(f"bus.{name}")
        if table in ("line", "trafo", "trafo3w"):
            kind = "transformer" if table == "trafo" else table
            return _Meter(f"{kind}.{name}", _terminal(table, element, row.get("side")))
        return self._injection_meter(table, name, element, quantity)

    def _injection_meter(self, table: str, name: str, element: Any, quantity: str) -> _Meter:
        if not element.get("in_service") or element.get("bus") not in self._solved.buses_in_service:
            raise _Unusable(f"{table} {name} is not in service")
        if table == "shunt":
            return _Meter(f"shunt.{name}", 1)
        if quantity not in POWER_QUANTITIES:
            raise _Unusable(f"only the power of {table} {name} can be bounded")
        if table == "ext_grid" or (table == "gen" and element.slack):
            bus = str(int(element.bus))
            if bus in self._leg_buses or self._source_buses.count(bus) > 1:
                raise _Unusable(f"the source shares bus {bus} with loads or generators")
            return self._only_branch(bus)
        if f"shunt.{table}_{name}" in self._book:
            raise _Unusable("it covers both the constant power and the constant impedance of a ward")
        kind, prefix, sign = LEG_TABLES[table]
        return _Meter(f"{kind}.{prefix}{name}", None, sign < 0)

    def _only_branch(self, bus: str) -> _Meter:
        """A source's power has no address of its own, but may all go into one branch."""
        if len(self._branches_at[bus]) != 1:
            raise _Unusable(f"the source's power at bus {bus} does not go into a single branch")
        return self._branches_at[bus][0]


def _terminal(table: str, element: Any, side: Any) -> int:
    """A side is given by its name or by its bus."""
    sides = [column.removesuffix("_bus") for column in BUS_COLUMNS[table]]
    for number, name in enumerate(sides, 1):
        if str(side).lower().removesuffix(".0") in (name, str(int(element[f"{name}_bus"]))):
            return number
    raise InputError(f"side '{side}' is not one of {', '.join(sides)}, nor a bus of {table} {element.name}")
