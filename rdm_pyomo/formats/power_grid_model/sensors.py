"""Turn voltage, power and current sensors into intervals that are some standard deviations wide."""

import cmath
import math
from collections.abc import Callable
from decimal import Decimal

import numpy as np

from rdm_pyomo.arithmetic.interval import Interval
from rdm_pyomo.arithmetic.rectangle import Rectangle
from rdm_pyomo.errors import InputError, Place
from rdm_pyomo.formats import amounts
from rdm_pyomo.formats.amounts import Span
from rdm_pyomo.formats.power_grid_model import flow
from rdm_pyomo.formats.power_grid_model.dataset import Row
from rdm_pyomo.formats.power_grid_model.elements import KINDS
from rdm_pyomo.formats.power_grid_model.flow import SolvedGrid
from rdm_pyomo.formats.sequence.outlets import Outlets
from rdm_pyomo.formats.sequence.sensors import MeterPoint, SensorRows, Unusable, sigma_span, spread
from rdm_pyomo.formats.sequence.wires import PHASE_ANGLES, PHASES
from rdm_pyomo.grid.measurement import Address, Measurement, Origin
from rdm_pyomo.grid.network import element_name
from rdm_pyomo.problem.prior import SPREAD

NODE = 9  # a measured_terminal_type
# measured_terminal_type -> our terminal, and what the attributes of that end are called
_BRANCH_ENDS = {0: (1, "from"), 1: (2, "to"), 6: (1, "1"), 7: (2, "2"), 8: (3, "3")}
_BY_UNBALANCE = ("sym_voltage_sensor", "sym_current_sensor")
_GLOBAL_ANGLE = 1
_FREE_DEGREES = 10.0
#: The least differences between phases that a symmetric sensor allows for, if the solved circuit is in doubt.
_UNEVEN_VOLTAGE, _UNEVEN_DEGREES, _UNEVEN_CURRENT_RADIANS = 0.025, 1.5, 0.25
_ROOT_3 = Interval.around(math.sqrt(3), math.ulp(2.0))


def nodes_with_power_sensors(grid: SolvedGrid) -> list[str]:
    sensors = grid.rows(*flow.POWER_SENSORS)
    return [str(row["measured_object"]) for row in sensors if row["measured_terminal_type"] == NODE]


def _interval(span: Span) -> Interval:
    return Interval.of(*amounts.outward(span))


def _span(interval: Interval) -> Span:
    return Decimal(float(interval.lo)), Decimal(float(interval.hi))


def _cell(sensor: Row, name: str, phase: int | None) -> float | None:
    cell = sensor.get(name)
    if isinstance(cell, list) and phase is not None:
        return None if math.isnan(cell[phase]) else cell[phase]
    return cell


class Sensors:
    """Reads a dataset's sensors.

    In its methods, `phase` counts an asymmetric sensor's phases from 0, and is None for a symmetric sensor.
    """

    def __init__(self, grid: SolvedGrid, outlets: Outlets, sigmas: float) -> None:
        self._grid, self._outlets, self._sigmas = grid, outlets, sigmas
        self._rows = SensorRows(outlets.network, grid.three_phase)
        self._appliance_nodes = {
            row["node"] for row in grid.rows("source", *flow.APPLIANCES) if row["status"]
        }
        self._voltages_read: dict[Address, Measurement] = {}
        self._has_local_angles = False
        self._doubts_solution = False

    def read(self) -> SensorRows:
        self._each(flow.VOLTAGE_SENSORS, self._voltage)
        self._voltages_read = {row.address: row for row in reversed(self._rows.measurements)}
        self._each(flow.POWER_SENSORS, self._power)
        self._each(flow.CURRENT_SENSORS, self._current)
        self._free_source_angles()
        legs, unknown = self._outlets.network.legs, self._grid.unknown
        self._rows.add_unknown(
            ((leg, part) for leg in legs for part in "pq" if (int(leg.name), part) in unknown),
            self._grid.file,
        )
        if self._has_local_angles:
            self._rows.assumptions.append(
                "A current's local angle is read as the power that it carries. For that, the voltage at its "
                f"node is within ±{SPREAD:.0%} of 1 pu or of the solved circuit's, and is that of a voltage "
                "sensor there if every sensor is right."
            )
        if self._grid.three_phase and unknown and any(self._grid.rows(*_BY_UNBALANCE)):
            self._rows.assumptions.append(
                "If a sensor may be wrong, a symmetric sensor lets a phase differ from it by at least "
                f"{2 * _UNEVEN_VOLTAGE:.0%} and {2 * _UNEVEN_DEGREES:g}° in voltage, and by twice its "
                f"reading and {2 * math.degrees(_UNEVEN_CURRENT_RADIANS):.0f}° in current."
            )
        return self._rows

    def _each(self, components: tuple[str, ...], read: Callable[[Row, int | None], None]) -> None:
        """Read every sensor of these kinds.

        A symmetric sensor of voltage or current is widened by the solved circuit's unbalance. If the loads of
        that circuit were estimated from the sensors, it gets a second set of rows that does not rest on them.
        """
        is_estimated = self._grid.three_phase and bool(self._grid.unknown)
        for sensor in self._grid.rows(*components):
            is_twofold = is_estimated and sensor["component"] in _BY_UNBALANCE
            place = Place(f"{self._grid.file}, {sensor['component']} {sensor['id']}")
            passes: list[tuple[int | None, Origin]] = [(phase, Origin.SENSOR) for phase in range(3)]
            if sensor["component"].startswith("sym"):
                origins = [Origin.DERIVED] * is_twofold + [Origin.BALANCED]
                passes = [(None, origin) for origin in origins]
            for phase, origin in passes:
                self._doubts_solution = is_twofold and origin == Origin.BALANCED
                with self._rows.reading(place, origin):
                    if not self._grid.outputs[sensor["measured_object"]]["energized"]:
                        raise Unusable(f"{self._name(sensor)} is not energised")
                    read(sensor, phase)

    def _apart(self, solved: float, if_doubted: float) -> float:
        """The difference between the phases that a symmetric sensor allows for."""
        return max(solved, if_doubted) if self._doubts_solution else solved

    def _name(self, sensor: Row) -> str:
        measured = self._grid.by_id[sensor["measured_object"]]
        return f"{KINDS[measured['component']]}.{measured['id']}"

    def _within_sigmas(self, sensor: Row, value: str, deviation: str, phase: int | None) -> Span:
        cells = _cell(sensor, value, phase), _cell(sensor, deviation, phase)
        return sigma_span(*cells, self._sigmas, (value, deviation))

    def _voltage(self, sensor: Row, phase: int | None) -> None:
        """Add a voltage sensor's rows. Its deviation is that of the phasor, so it bounds the angle too."""
        meter, node = MeterPoint(self._name(sensor)), sensor["measured_object"]
        volts = self._within_sigmas(sensor, "u_measured", "u_sigma", phase)
        if volts[1] < 0:
            raise InputError("its u_measured is a magnitude, so it cannot be negative")
        size, solved = _interval(volts), self._grid.outputs[node]
        if phase is None:
            uneven = _UNEVEN_VOLTAGE * 1e3 * self._grid.kv[node] / math.sqrt(3)
            apart = self._apart(_unbalance(solved, "u"), uneven)
            self._rows.add_alike(meter, "v", _span(size / _ROOT_3), "V", apart)
        else:
            self._rows.add(meter, "abc"[phase], "v", volts, "V")
        angle = _cell(sensor, "u_angle_measured", phase)
        if angle is None or size.lo <= 0:
            return
        # The tangent from the origin to the disc of errors is as long as the root of lo·hi.
        ends = Interval.of(size.lo), Interval.of(size.hi)
        reach = ((ends[1] - ends[0]) / (ends[0] * ends[1] * 4).sqrt()).arctan()
        arc = _span(Interval.of(-reach.hi, reach.hi) + angle)
        if phase is None:
            degrees = amounts.scaled(arc, amounts.unit_factor("rad", "angle", None) or arc)
            self._rows.add_alike(meter, "angle", degrees, "deg", self._degrees_apart(node))
        else:
            self._rows.add(meter, "abc"[phase], "angle", arc, "rad")

    def _degrees_apart(self, node: int) -> float:
        a, *_ = phasors = [self._grid.voltages[str(node), number] for number in PHASES]
        lags = (math.degrees(cmath.phase(u / a)) - lag for u, lag in zip(phasors, PHASE_ANGLES, strict=True))
        return self._apart(spread([math.remainder(lag, 360) for lag in lags]), _UNEVEN_DEGREES)

    def _power(self, sensor: Row, phase: int | None) -> None:
        meter = self._meter(sensor)
        deviations = [name if name in sensor else "power_sigma" for name in ("p_sigma", "q_sigma")]
        for name in deviations:
            if np.isinf(sensor.get(name, 0)).any():  # this switches off the whole sensor
                raise Unusable(f"its {name} of inf gives it no weight")
        measured = self._grid.by_id[sensor["measured_object"]]
        is_even = measured["component"].startswith("sym_") and measured["type"] == flow.CONSTANT_POWER
        given = [part for part in "pq" if _cell(sensor, f"{part}_measured", phase) is not None]
        for part, deviation, unit in zip("pq", deviations, ("W", "var"), strict=True):
            if part in given or not given:
                span = self._within_sigmas(sensor, f"{part}_measured", deviation, phase)
                if phase is None:
                    self._rows.add_total(meter, part, span, unit, is_even)
                else:
                    self._rows.add(meter, "abc"[phase], part, span, unit)

    def _meter(self, sensor: Row) -> MeterPoint:
        name, measured = self._name(sensor), self._grid.by_id[sensor["measured_object"]]
        if sensor["measured_terminal_type"] == NODE:  # it reads what is injected
            if measured["id"] not in self._appliance_nodes:
                raise Unusable(f"{name} has no source, load or generator")
            drawn = self._outlets.drawn_at(str(measured["id"]))
            return drawn._replace(is_reversed=not drawn.is_reversed)
        if sensor["measured_terminal_type"] not in _BRANCH_ENDS:
            return MeterPoint(name, 1 if measured["component"] == "shunt" else None)
        terminal, side = _BRANCH_ENDS[sensor["measured_terminal_type"]]
        if not measured[_attribute("status", side)]:
            raise Unusable(f"{name} is open at that end")
        return MeterPoint(name, terminal)

    def _current(self, sensor: Row, phase: int | None) -> None:
        meter, (_, side) = self._meter(sensor), _BRANCH_ENDS[sensor["measured_terminal_type"]]
        amps = self._within_sigmas(sensor, "i_measured", "i_sigma", phase)
        if amps[1] < 0:
            raise InputError("its i_measured is a magnitude, so it cannot be negative")
        solved = self._grid.outputs[sensor["measured_object"]]
        if phase is None:
            amps = self._rows.widened(
                meter, amps, self._apart(_unbalance(solved, f"i_{side}"), float(amps[1]))
            )
        amps = max(amps[0], Decimal(0)), amps[1]
        phases = range(3) if phase is None else [phase]
        for k in phases:
            self._rows.add(meter, "abc"[k], "i", amps, "A")
        if _cell(sensor, "i_angle_measured", phase) is None or sensor.get("i_angle_sigma", 0) >= math.pi:
            return
        arc = self._within_sigmas(sensor, "i_angle_measured", "i_angle_sigma", phase)
        node = self._grid.by_id[sensor["measured_object"]][_attribute("node", side)]
        if phase is None:
            powers = np.add(solved[f"p_{side}"], np.multiply(1j, solved[f"q_{side}"])) * np.ones(3)
            apart = self._apart(
                spread(np.angle(powers * powers.sum().conj()).tolist()), _UNEVEN_CURRENT_RADIANS
            )
            arc = self._rows.widened(meter, arc, apart + math.radians(self._degrees_apart(node)))
        for k in phases:
            if sensor["angle_measurement_type"] == _GLOBAL_ANGLE:
                lag = Interval.around(math.radians(PHASE_ANGLES[k]), 1e-15) * (phase is None)
                current = Rectangle.polar(_interval(amps), _interval(arc) + lag)
                self._rows.add(meter, "abc"[k], "i_re", _span(current.re), "")
                self._rows.add(meter, "abc"[k], "i_im", _span(current.im), "")
            else:
                self._add_carried_power(meter, node, k, _interval(amps), _interval(arc))

    def _add_carried_power(
        self, meter: MeterPoint, node: int, phase: int, amps: Interval, arc: Interval
    ) -> None:
        """A local angle is the voltage's less the current's, which is the angle of the power.

        The power's size needs the voltage too. One pair of rows allows any plausible voltage, and a voltage
        sensor at the node gives a narrower pair, which is wrong if that sensor is.
        """
        self._has_local_angles = True
        solved = abs(self._grid.voltages[str(node), PHASES[phase]])
        voltages = [(Interval.of(min(solved, 1) * (1 - SPREAD), max(solved, 1) * (1 + SPREAD)), False)]
        if row := self._voltages_read.get(Address(f"bus.{node}", None, "abc"[phase], "v")):
            voltages.append((Interval.of(max(row.lower, 0), row.upper), True))
        base_kv = Interval.outward(self._grid.kv[node], self._grid.kv[node]) / _ROOT_3
        for voltage, is_derived in voltages:
            power = Rectangle.polar(amps * voltage * base_kv, arc)
            self._rows.add(meter, "abc"[phase], "p", _span(power.re), "", is_derived)
            self._rows.add(meter, "abc"[phase], "q", _span(power.im), "", is_derived)

    def _free_source_angles(self) -> None:
        """Free the sources' angles if sensors read voltage angles, since those are then the reference."""
        widths = [row.upper - row.lower for row in self._rows.measurements if row.address.quantity == "angle"]
        if not widths:
            return
        reach, place = _FREE_DEGREES + max(widths) / 2, Place(self._grid.file)
        self._rows.measurements += [
            Measurement(
                Address(element_name(source), None, phase, "angle"),
                angle - reach,
                angle + reach,
                place,
                origin=Origin.DERIVED,
            )
            for source in self._outlets.network.sources
            for phase, angle in zip("abc", source.angles, strict=True)
        ]
        self._rows.assumptions.append(
            "Angles are in the frame of the voltage sensors. Each source's angle is free within "
            f"±{reach:.3g}° of the median that they give it, for those sensors to settle."
        )


def _attribute(name: str, side: str) -> str:
    return f"{name}_{side}" if side.isdigit() else f"{side}_{name}"


def _unbalance(solved: Row, name: str) -> float:
    return spread(flow.by_phase(solved[name]))
