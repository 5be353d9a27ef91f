"""power-grid-model's sensors, against its own power flow."""

import cmath
import copy
import math
import random

import pandas as pd
import pytest
from support.pgm_grids import appliance, cable, dataset_of, phasor, small_grid, solution, volts
from support.solutions import bounds_holding, in_our_power_flow, widest_voltage

from rdm_pyomo import read_scenario
from rdm_pyomo.errors import InputError

FROM, TO, SOURCE, SHUNT, LOAD, GENERATOR, NODE = 0, 1, 2, 3, 4, 5, 9
LOCAL, GLOBAL = 0, 1


class Metered:
    """A grid to which sensors are added, each reading `truth` with an error of up to `noise` deviations."""

    def __init__(self, data, truth=None, by_phase=False, noise=0.0):
        self.data, self.truth = copy.deepcopy(data), truth or solution(data)
        self._by_phase, self._noise, self._rng = by_phase, noise, random.Random(0)

    def _add(self, kind, measured, **cells):
        table = self.data.setdefault(f"{'a' * self._by_phase}sym_{kind}_sensor", [])
        table.append({"id": 100 + sum(map(len, self.data.values())), "measured_object": measured} | cells)

    def _read(self, values, deviation, combine=lambda values: values[0]):
        def noisy(value):
            return value + self._rng.uniform(-1, 1) * self._noise * deviation

        return [noisy(value) for value in values] if self._by_phase else noisy(combine(values))

    def _powers(self, element, terminal):
        return [1e3 * complex(*(self.truth[element, terminal, phase, q] for q in "pq")) for phase in "abc"]

    def voltage(self, node, deviation, has_angle=False):
        size = self._read(
            volts(self.data, self.truth, node), deviation, lambda values: sum(values) / math.sqrt(3)
        )
        angles = self._read([cmath.phase(phasor(self.truth, node, phase)) for phase in "abc"], 0)
        self._add(
            "voltage",
            node,
            u_sigma=deviation,
            u_measured=size,
            u_angle_measured=angles if has_angle else None,
        )

    def power(self, measured, end, deviation, *parts):
        """Each part is an element, a terminal and a sign."""
        signed = [[sign * power for power in self._powers(*site)] for *site, sign in parts]
        powers = [sum(phase) for phase in zip(*signed, strict=True)]
        p, q = (self._read([getattr(s, part) for s in powers], deviation, sum) for part in ("real", "imag"))
        self._add(
            "power", measured, measured_terminal_type=end, power_sigma=deviation, p_measured=p, q_measured=q
        )

    def current(self, line, end, node, frame):
        angles = [cmath.phase(power) for power in self._powers(f"line.{line}", end + 1)]
        if frame == GLOBAL:
            angles = [
                cmath.phase(phasor(self.truth, node, k)) - a for k, a in zip("abc", angles, strict=True)
            ]
        amps = [self.truth[f"line.{line}", end + 1, phase, "i"] for phase in "abc"]
        cells = {"i_measured": self._read(amps, 0.1), "i_angle_measured": self._read(angles, 0.001)}
        cells |= {"i_sigma": 0.1, "i_angle_sigma": 0.001, "angle_measurement_type": frame}
        self._add("current", line, measured_terminal_type=end, **cells)

    def scenario(self, **options):
        return read_scenario(dataset_of(self.data), **options)


def intervals(scenario):
    return {tuple(row.address): (row.lower, row.upper) for row in scenario.measurements}


@pytest.mark.parametrize(("options", "k"), [({}, 3), ({"sigmas": 2}, 2)])
def test_units_and_standard_deviations(options, k):
    data = small_grid()
    data["sym_voltage_sensor"] = [{"id": 50, "measured_object": 4, "u_sigma": 2, "u_measured": 396}]
    sensor = {"id": 51, "measured_object": 13, "measured_terminal_type": TO, "power_sigma": 9e9}
    data["sym_power_sensor"] = [
        sensor | {"p_measured": -9e4, "q_measured": 3e3, "p_sigma": 600, "q_sigma": 300}
    ]
    expected = {("line.13", 2, "total", "p"): (-90, 0.6), ("line.13", 2, "total", "q"): (3, 0.3)}
    for phase in "abc":
        expected["bus.4", None, phase, "v"] = 0.99, 0.005
        expected["line.13", 2, phase, "p"] = -30, 0.2
        expected["line.13", 2, phase, "q"] = 1, 0.1
    scenario = read_scenario(dataset_of(data), **options)
    assert intervals(scenario) == {
        address: pytest.approx((value - k * deviation, value + k * deviation), rel=1e-14)
        for address, (value, deviation) in expected.items()
    }
    assert f"within {k} standard deviations" in " ".join(scenario.assumptions)
    assert str(scenario.measurements[0].place) == "power-grid-model dataset, sym_voltage_sensor 50"


@pytest.mark.parametrize(("asymmetric", "by_phase"), [(False, False), (True, True), (True, False)])
def test_every_kind_of_sensor_holds_the_power_flow(asymmetric, by_phase):
    data = small_grid(asymmetric)
    data["line"].append(cable(20, 1, 2))
    data["sym_gen"] = [appliance(21, 3, 2e4, -5e3), appliance(22, 1, 1e5, 2e4)]
    data["shunt"] = [{"id": 23, "node": 2, "status": 1, "g1": 1e-5, "b1": 1e-3, "g0": 1e-5, "b0": 1e-3}]
    grid = Metered(data, by_phase=by_phase)
    grid.voltage(4, 0.01, has_angle=True)
    grid.power(10, SOURCE, 10, ("vsource.10", None, 1))
    grid.power(12, TO, 10, ("transformer.12", 2, 1))
    grid.power(14, LOAD, 10, ("load.14", None, 1))
    grid.power(21, GENERATOR, 10, ("generator.21", None, 1))
    grid.power(23, SHUNT, 10, ("shunt.23", 1, 1))
    grid.power(3, NODE, 10, ("generator.21", None, 1))
    grid.power(1, NODE, 10, ("vsource.10", None, 1), ("generator.22", None, 1))
    grid.current(11, FROM, 1, GLOBAL)
    grid.current(13, TO, 4, LOCAL)
    scenario = grid.scenario()
    rows = [row for row in scenario.measurements if "sensor" in str(row.place)]
    assert (len({row.place for row in rows}), scenario.warnings) == (10, ())
    for row, value in zip(
        rows, in_our_power_flow(scenario.network, [row.address for row in rows]), strict=True
    ):
        middle, reach = (row.lower + row.upper) / 2, (row.upper - row.lower) / 2
        assert (
            abs(math.remainder(value - middle, 360) if row.address.quantity == "angle" else value - middle)
            <= reach
        ), row
    # A local angle has a wide pair of rows too, for the case that the voltage sensor is wrong.
    narrowest = {row.address: row for row in sorted(rows, key=lambda row: row.lower - row.upper)}
    for row in narrowest.values():
        assert row.upper - row.lower < 1 or by_phase != asymmetric or row.address.element == "line.11", row
    bounds_holding(scenario, grid.truth)


@pytest.mark.parametrize("asymmetric", [False, True])
@pytest.mark.parametrize("specified", [None, 0, 1e9])
def test_an_estimators_input_needs_no_specified_power(asymmetric, specified):
    """The source is 3% above the file's, and turned by a radian. Load 15 has no sensor of its own."""
    data = small_grid(asymmetric)
    data["source"][0].update(u_ref=1.03, u_ref_angle=1.0)
    grid = Metered(data, by_phase=asymmetric, noise=3)
    grid.voltage(1, 2, has_angle=True)
    grid.power(11, FROM, 300, ("line.11", 1, 1))
    for load in (14, 16, 17) if asymmetric else (14,):
        grid.power(load, LOAD, 100, (f"load.{load}", None, 1))
    grid.data["source"][0].update(u_ref=None, u_ref_angle=None)
    for row in grid.data["sym_load"]:
        row.update(p_specified=specified, q_specified=specified)
    for row in grid.data.get("asym_load", ()):
        row.update(p_specified=[specified] * 3, q_specified=[specified] * 3)
    scenario = grid.scenario()
    assert "no power for load.15." in " ".join(scenario.assumptions)
    assert widest_voltage(bounds_holding(scenario, grid.truth)) < 0.01


def test_a_table_may_give_all_the_powers():
    data = small_grid()
    truth = solution(data)
    for row in data["sym_load"]:
        row.update(p_specified=None, q_specified=None)
    rows = [(*address, value, "1%") for address, value in truth.items() if address[0].startswith("load")]
    table = pd.DataFrame(rows, columns=["element", "terminal", "phase", "quantity", "value", "tolerance"])
    assert widest_voltage(bounds_holding(read_scenario(dataset_of(data), table), truth)) < 0.002
    assert widest_voltage(bounds_holding(read_scenario(dataset_of(data)), truth)) > 0.3


def test_a_symmetric_voltage_sensor_frees_the_source_of_an_unbalanced_grid():
    data = small_grid(asymmetric=True)
    data["source"][0]["u_ref"] = 1.05
    grid = Metered(small_grid(asymmetric=True), solution(data))
    grid.voltage(2, 5)
    assert widest_voltage(bounds_holding(grid.scenario(), grid.truth)) < 0.06  # unread, the source spans 0.2


def test_sensors_that_cannot_be_used_are_skipped_with_a_reason():
    data = small_grid()
    data["line"].append(cable(20, 1, 2, to_status=0))
    data["sym_load"].append(appliance(21, 2, 1e3, 0, status=0))
    skipped = {
        "no weight": (11, FROM, {"p_sigma": 1, "q_sigma": "inf"}),
        "1e+200 gives it no weight": (11, FROM, {"power_sigma": 1e200}),
        "blank": (11, FROM, {"p_measured": None, "q_measured": None}),
        "open at that end": (20, TO, {}),
        "load.21 is not energised": (21, LOAD, {}),
        "bus.3 has no source, load or generator": (3, NODE, {}),
    }
    reading = {"p_measured": 5e3, "q_measured": 1e3, "power_sigma": 10}
    data["sym_power_sensor"] = [
        {"id": number, "measured_object": measured, "measured_terminal_type": end} | reading | cells
        for number, (measured, end, cells) in enumerate(skipped.values(), 50)
    ]
    scenario = read_scenario(dataset_of(data))
    assert scenario.measurements == ()
    for number, (warning, reason) in enumerate(zip(scenario.warnings, skipped, strict=True), 50):
        assert f"sym_power_sensor {number}: skipped" in warning
        assert reason in warning


def test_wrong_sensors_are_listed_at_once():
    mistakes = {"u_sigma is negative": {"u_sigma": -1}, "cannot be negative": {"u_measured": -400}}
    sensor = {"measured_object": 4, "u_sigma": 2, "u_measured": 396}
    sensors = [sensor | {"id": number} | cells for number, cells in enumerate(mistakes.values(), 50)]
    with pytest.raises(InputError) as caught:
        read_scenario(dataset_of(small_grid() | {"sym_voltage_sensor": sensors}))
    for number, (problem, cause) in enumerate(zip(caught.value.problems, mistakes, strict=True), 50):
        assert f"sym_voltage_sensor {number}: " in problem
        assert cause in problem
