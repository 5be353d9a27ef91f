"""One faulty sensor of pandapower or power-grid-model, under `tolerate`, against those tools' power flows."""

import cmath
import math
import random

import pandapower as pp
import pytest
from support.dat import saved
from support.pandapower_nets import small_net
from support.pgm_grids import appliance, cable, dataset_of, phasor, solution, volts

from rdm_pyomo import InputError, estimate, read_scenario
from rdm_pyomo.formats.dat import dat_text

FROM, NODE, LOCAL = 0, 9, 0


def two_nodes(is_asymmetric=True):
    load = appliance(5, 2, [5e5] * 3, [1.5e5] * 3) if is_asymmetric else appliance(5, 2, 1.5e6, 4.5e5)
    return {
        "node": [{"id": k, "u_rated": 11e3} for k in (1, 2)],
        "line": [cable(3, 1, 2, r1=4, x1=3, r0=4, x0=3)],
        "source": [{"id": 4, "node": 1, "status": 1, "u_ref": 1.0}],
        "asym_load" if is_asymmetric else "sym_load": [load],
    }


def voltage_sensor(data, truth, number, node):
    return {"id": number, "measured_object": node, "u_sigma": 5, "u_measured": volts(data, truth, node)}


def power_sensor(number, measured, terminal_type, watts):
    where = {"id": number, "measured_object": measured, "measured_terminal_type": terminal_type}
    return where | {"power_sigma": 1e-3 * abs(watts), "p_measured": watts, "q_measured": 0.3 * watts}


def assert_holds(network, truth, quantities="v,p"):
    result = estimate(read_scenario(network), tolerate=1, quantities=quantities)
    rows = [each for each in result.bounds.itertuples() if not each.element.startswith("line.")]
    compared = [(each, truth.get((each.element, None, each.phase, each.quantity))) for each in rows]
    assert sum(value is not None for _, value in compared) >= 3
    for each, value in compared:
        assert value is None or each.lower - 1e-6 <= value <= each.upper + 1e-6, each
    return result


def test_a_wrong_voltage_does_not_spoil_the_power_of_a_current_with_a_local_angle():
    data = two_nodes()
    truth = solution(data)
    voltage = voltage_sensor(data, truth, 6, 1)
    voltage["u_measured"][0] *= 0.95
    angle = math.atan2(truth["line.3", 1, "a", "q"], truth["line.3", 1, "a", "p"])
    current = {"id": 7, "measured_object": 3, "measured_terminal_type": FROM, "angle_measurement_type": LOCAL}
    current |= {"i_sigma": 0.1, "i_measured": [truth["line.3", 1, "a", "i"]] * 3}
    current |= {"i_angle_sigma": 0.002, "i_angle_measured": [angle] * 3}
    assert_holds(
        dataset_of(data | {"asym_voltage_sensor": [voltage], "asym_current_sensor": [current]}), truth
    )


@pytest.mark.parametrize("error", [0.3, 2.1, math.pi])
def test_a_wrong_angle_does_not_turn_the_source(error):
    data = two_nodes()
    truth = solution(data)
    angles = [cmath.phase(phasor(truth, 1, phase)) + error * (phase == "a") for phase in "abc"]
    sensor = voltage_sensor(data, truth, 6, 1) | {"u_angle_measured": angles}
    assert_holds(dataset_of(data | {"asym_voltage_sensor": [sensor]}), truth, "v,e,f")


def test_two_angle_sensors_cannot_settle_the_frame_if_one_may_be_wrong():
    data = two_nodes(is_asymmetric=False)
    truth = solution(data)
    sensors = [
        {"id": 6 + k, "measured_object": k, "u_sigma": 5, "u_measured": 11e3 * abs(u) * size}
        | {"u_angle_measured": cmath.phase(u) + turn}
        for k, size, turn in ((1, 0.97, 1.0), (2, 1.0, 0.0))
        for u in [phasor(truth, k, "a")]
    ]
    result = assert_holds(dataset_of(data | {"sym_voltage_sensor": sensors}), truth)
    assert any("by one unknown amount" in each for each in result.assumptions)


@pytest.mark.parametrize(
    ("measured", "terminal_type", "watts"), [(2, NODE, -1500), (3, FROM, 1500), (1, NODE, 1500)]
)
def test_an_unknown_load_is_not_bounded_by_its_own_faulty_sensor(measured, terminal_type, watts):
    data = two_nodes(is_asymmetric=False)
    truth = solution(data)
    del data["sym_load"][0]["p_specified"], data["sym_load"][0]["q_specified"]
    data["sym_power_sensor"] = [power_sensor(7, measured, terminal_type, watts)]
    data["sym_voltage_sensor"] = [{"id": 6, "measured_object": 1, "u_sigma": 10, "u_measured": 11e3}]
    assert_holds(dataset_of(data), truth)


@pytest.mark.parametrize(("kind", "bus", "factor"), [("v", 2, 1.04), ("p", 2, 0.001), ("p", 0, 3)])
@pytest.mark.parametrize("has_loads", [True, False])
def test_one_measurement_of_a_balanced_net_is_one_meter(kind, bus, factor, has_loads):
    net = small_net()
    pp.runpp(net, numba=False)
    solved = net.res_bus.rename(columns={"vm_pu": "v", "p_mw": "p", "q_mvar": "q"})
    for index, name in [(0, "v"), (1, "v"), (2, "v"), (0, "p"), (0, "q"), (2, "p"), (2, "q")]:
        value = solved[name][index] * (factor if (name, index) == (kind, bus) else 1)
        pp.create_measurement(net, name, "bus", value, 0.0005, index)
    truth = {(f"bus.{k}", None, phase, "v"): size for k, size in solved.v.items() for phase in "abc"}
    if not has_loads:
        net.load[["p_mw", "q_mvar"]] = 0.0
    result = assert_holds(net, truth | {("load.0", None, "a", "p"): 50})
    assert set(result.wrong_meters.phase) == {"abc"}


def test_a_dat_file_keeps_which_rows_are_wrong_together(tmp_path):
    data = two_nodes(is_asymmetric=False)
    del data["sym_load"][0]["p_specified"]
    scenario = read_scenario(dataset_of(data | {"sym_power_sensor": [power_sensor(7, 3, FROM, 1.5e6)]}))
    origins = [row.origin for row in scenario.measurements]
    assert set(origins) == {"balanced", "derived"}
    assert [row.origin for row in read_scenario(saved(tmp_path, dat_text(scenario))).measurements] == origins
    with pytest.raises(InputError, match="origin is one of sensor, balanced, derived"):
        read_scenario(saved(tmp_path, dat_text(scenario).replace("derived", "guessed")))


@pytest.mark.parametrize("seed", [0, 1, 2, 6, 10, 14, 17, 18])
def test_any_one_sensor_may_be_faulty_where_the_file_gives_no_powers(seed):
    """The generator can hide the load from the meter at the head."""
    rng = random.Random(seed)
    data = two_nodes(is_asymmetric=False)
    data["node"].append({"id": 8, "u_rated": 11e3})
    data["line"].append(cable(9, 2, 8))
    data["sym_gen"] = [appliance(10, 8, *(rng.choice([2e5, 1.5e6]) * share for share in (1, 0.3)))]
    truth = solution(data)
    del data["sym_load"][0]["p_specified"], data["sym_load"][0]["q_specified"]
    del data["sym_gen"][0]["p_specified"], data["sym_gen"][0]["q_specified"]
    places = [(3, FROM, "line.3", 1, 1), (1, NODE, "vsource.4", None, 1), (2, NODE, "load.5", None, -1)]
    places = rng.sample([*places, (8, NODE, "generator.10", None, 1)], rng.choice([2, 3, 4]))
    factors = [rng.choice([0.001, 0.5, -1, 1000])] + [1] * 3
    data["sym_power_sensor"] = []
    for number, (measured, kind, element, terminal, sign) in enumerate(places):
        p, q = (3e3 * sign * factors[number] * truth[element, terminal, "a", part] for part in "pq")
        sensor = power_sensor(20 + number, measured, kind, p)
        data["sym_power_sensor"].append(sensor | {"q_measured": q, "power_sigma": 1e3})
    data["sym_voltage_sensor"] = [{"id": 6, "measured_object": 1, "u_sigma": 10, "u_measured": 11e3}]
    assert_holds(dataset_of(data), truth)
