"""A net's measurement table, against pandapower's own results."""

import pandapower as pp
import pytest
from pandapower.estimation.util import add_virtual_meas_from_loadflow
from support.pandapower_nets import asymmetric_net, pandapower_solution, small_net
from support.solutions import in_our_power_flow

from rdm_pyomo.errors import InputError
from rdm_pyomo.formats.pandapower import read_pandapower

pytestmark = pytest.mark.filterwarnings("ignore")


def intervals(scenario):
    return {tuple(row.address): (row.lower, row.upper) for row in scenario.measurements}


def assert_centred_on_our_power_flow(scenario):
    values = in_our_power_flow(scenario.network, [row.address for row in scenario.measurements])
    for row, value in zip(scenario.measurements, values, strict=True):
        assert (row.lower + row.upper) / 2 == pytest.approx(value, rel=1e-5, abs=1e-4), row


@pytest.mark.parametrize(("options", "k"), [({}, 3), ({"sigmas": 1.5}, 1.5)])
def test_units_and_standard_deviations(options, k):
    net = small_net()
    pp.create_measurement(net, "v", "bus", 1.01, 0.002, 1)
    pp.create_measurement(net, "va", "bus", 9.5, 0.1, 1)
    pp.create_measurement(net, "i", "line", 0.005, 0.0001, 0, "to")
    pp.create_measurement(net, "q", "trafo", -0.06, 0.003, 0, "lv")
    expected = {("transformer.0", 2, "total", "q"): (-60, 3)}
    for phase, angle in zip("abc", (9.5, -110.5, 129.5), strict=True):
        expected["bus.1", None, phase, "v"] = 1.01, 0.002
        expected["bus.1", None, phase, "angle"] = angle, 0.1
        expected["line.0", 2, phase, "i"] = 5, 0.1
        expected["transformer.0", 2, phase, "q"] = -20, 1
    scenario = read_pandapower(net, **options)
    assert intervals(scenario) == {
        address: pytest.approx((value - k * deviation, value + k * deviation), rel=1e-14)
        for address, (value, deviation) in expected.items()
    }
    assert f"within {k} standard deviations" in " ".join(scenario.assumptions)
    assert str(scenario.measurements[-1].place) == "pandapower net, measurement 3"


def test_no_measurement_no_assumption_about_them():
    assert "deviations" not in " ".join(read_pandapower(small_net()).assumptions)


def test_every_kind_of_meter_has_pandapowers_sign():
    net = small_net()
    pp.create_sgen(net, 2, 0.04, -0.01)
    pp.create_gen(net, 1, 0.3, vm_pu=1.021)
    pp.create_storage(net, 2, 0.02, 1.0, q_mvar=0.005)
    pp.create_shunt(net, 2, -0.03, 0.001)
    pp.create_ward(net, 1, 0.1, 0.05, 0, 0)
    pp.create_load(net, 1, 0.2, 0.1, type="delta")
    pp.runpp(net, numba=False, tolerance_mva=1e-10)
    add_virtual_meas_from_loadflow(net)  # what pandapower's own estimator expects at buses and branches
    for table in ("load", "sgen", "gen", "shunt", "ward", "ext_grid"):
        for index, result in net[f"res_{table}"].iterrows():
            pp.create_measurement(net, "p", table, result.p_mw, 0.01, index)
            pp.create_measurement(net, "q", table, result.q_mvar, 0.01, index)
    pp.create_measurement(net, "va", "bus", net.res_bus.va_degree[1], 0.1, 1)
    pp.create_measurement(net, "i", "trafo", net.res_trafo.i_lv_ka[0], 0.01, 0, side=2)  # a side by its bus
    scenario = read_pandapower(net)
    assert (len({row.place for row in scenario.measurements}), scenario.warnings) == (
        len(net.measurement),
        (),
    )
    assert_centred_on_our_power_flow(scenario)


def test_an_asymmetric_net_takes_totals_and_voltage_magnitudes():
    net = asymmetric_net("Dyn", 150)
    solution = pandapower_solution(net)
    total = sum(solution["line.0", 1, phase, "p"] for phase in "abc")
    pp.create_measurement(net, "p", "line", total / 1e3, 0.001, 0, "from")
    pp.create_measurement(net, "va", "bus", 1.0, 0.01, 2)
    sizes = [solution["bus.2", None, phase, "v"] for phase in "abc"]
    pp.create_measurement(net, "v", "bus", sizes[0], 0, 2)
    scenario = read_pandapower(net)
    power, *voltages = scenario.measurements
    assert power.address == ("line.0", 1, "total", "p")
    assert all(row.lower < size < row.upper for row, size in zip(voltages, sizes, strict=True))
    assert "measurement 1: skipped, because it names no phase" in scenario.warnings[0]
    assert (power.lower + power.upper) / 2 == pytest.approx(total)


def test_rows_that_cannot_be_used_are_skipped_with_a_reason():
    net = small_net()
    pp.create_line(net, 0, 1, 4, "NA2XS2Y 1x95 RM/25 12/20 kV", in_service=False)
    skipped = {
        "angle of a current": ("ia", "line", 10, 1, 0, "from"),
        "blank": ("p", "load", float("nan"), 1, 0),
        "only the power": ("i", "load", 0.2, 0.01, 0),
        "not in service": ("p", "sgen", 0, 1, pp.create_sgen(net, 1, 0.1, in_service=False)),
        "constant impedance": ("p", "ward", 0.2, 1, pp.create_ward(net, 1, 0.1, 0, 0.1, 0)),
        "no weight": ("v", "bus", 1, float("inf"), 1),
        "line 1 is not in service": ("p", "line", 0.2, 0.01, 1, "from"),
        "bus 3 is not energised": ("v", "bus", 1, 0.01, pp.create_bus(net, 20)),
    }
    for arguments in skipped.values():
        pp.create_measurement(net, *arguments)
    scenario = read_pandapower(net)
    assert scenario.measurements == ()
    for index, (warning, reason) in enumerate(zip(scenario.warnings, skipped, strict=True)):
        assert f"measurement {index}: skipped" in warning
        assert reason in warning


def test_wrong_rows_are_listed_at_once():
    net = small_net()
    mistakes = [
        ("std_dev", -1.0, "is negative"),
        ("value", float("inf"), "not a finite number"),
        ("value", "0,15", "value '0,15' is not"),
        ("element_type", "sgen", "has no sgen 0"),
        ("side", "hv", "side 'hv' is not one of from, to"),
        ("measurement_type", "s", "unknown measurement_type"),
        ("measurement_type", "v", "line.0 has no quantity 'v'"),
        ("element_type", "switch", "unknown element_type"),
    ]
    for column, value, _ in mistakes:
        net.measurement.loc[pp.create_measurement(net, "p", "line", 0.15, 0.01, 0, "from"), column] = value
    with pytest.raises(InputError) as caught:
        read_pandapower(net)
    for index, (problem, (*_, cause)) in enumerate(zip(caught.value.problems, mistakes, strict=True)):
        assert f"measurement {index}: " in problem
        assert cause in problem


@pytest.mark.parametrize("sigmas", [0, -3, float("nan"), float("inf")])
def test_the_number_of_deviations_must_be_positive(sigmas):
    with pytest.raises(InputError, match="standard deviations"):
        read_pandapower(small_net(), sigmas)
