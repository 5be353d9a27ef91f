"""The network's own parameters, from flags, rows and files to the rows that an estimate uses."""

import math
from dataclasses import replace

import pytest
from support.dat import content
from support.scripts import small_feeder
from support.tables import ENDS

import rdm_pyomo
from rdm_pyomo import InputError, read_scenario
from rdm_pyomo.cli import main
from rdm_pyomo.formats.dat import dat_text
from rdm_pyomo.grid.network import TapChanger
from rdm_pyomo.problem.parameters import default_parameter_rows, parameter_warnings
from rdm_pyomo.problem.prepared import PreparedNetworks

REGULATOR = """\
new transformer.reg buses=[a b] kvs=[12.47 12.47] kvas=[5000 5000] xhl=0.1
~ wdg=2 tap=1.04 mintap=0.95 maxtap=1.05 numtaps=10
new regcontrol.reg transformer=Reg winding=2 vreg=124 ptratio=60 enabled=no
new transformer.twin buses=[a d] kvs=[12.47 12.47] kvas=[5000 5000] xhl=0.1 taps=[1 1.04]
new line.spur bus1=b bus2=c linecode=oh length=1 units=km
"""


@pytest.fixture(scope="module")
def feeder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("regulated")
    (folder / "feeder.dat").write_text(dat_text(read_scenario(small_feeder(folder, REGULATOR))))
    return folder / "feeder.dat"


def table(folder, *rows, name="rows.csv", header=ENDS):
    (folder / name).write_text("\n".join([header, *rows]) + "\n")
    return folder / name


def defaults(scenario):
    return {str(row.address): (row.lower, row.upper) for row in default_parameter_rows(scenario)}


def test_only_the_winding_under_a_control_is_regulated(feeder):
    changers = [w.changer for each in read_scenario(feeder).network.transformers for w in each.windings]
    assert changers == [None, TapChanger(0.01, 0.95, 1.05), None, None]


@pytest.mark.parametrize(("taps", "ends"), [(1, (1.03, 1.05)), ("3", (1.01, 1.05)), ("any", (0.95, 1.05))])
def test_taps_reach_from_the_solved_position_to_the_end_of_the_range(feeder, taps, ends):
    assert defaults(read_scenario(feeder, taps=taps)) == {"transformer.reg terminal 2 tap": ends}


def test_defaults_give_way_to_rows_time_by_time(feeder, tmp_path):
    always = table(tmp_path, "line.feed,,,r_factor,0.5,2", name="always.csv")
    rows = "transformer.reg,2,,tap,1,1,2024-01-01T09:00", "bus.a,,a,v,0.9,1.1,2024-01-01T10:00"
    scenario = read_scenario(
        feeder, [always, table(tmp_path, *rows, header=f"{ENDS},time")], lines="7%", taps="any"
    )
    early, late = map(scenario.at, scenario.series.times)
    assert "line.feed r_factor" not in defaults(early)
    assert list(defaults(early).values()) == [(0.93, 1.07)] * 5
    (tap,) = (row for row in late.measurements if row.address.quantity == "tap")
    assert tap.lower <= 0.95 < 1.05 <= tap.upper
    networks = PreparedNetworks()
    assert networks.of(late) is networks.of(early)


def test_convert_keeps_flags_and_rows(feeder, tmp_path):
    tables = [
        table(tmp_path, "transformer.twin,,,tap,0.98,1.02"),
        table(tmp_path, "line.spur,,,x_factor,1,2", name="2.csv"),
    ]
    flags = [f"--measurements={each}" for each in tables] + ["--lines=7%", "--taps=any"]
    out = tmp_path / "all.dat"
    assert main(["convert", str(feeder), *flags, "-o", str(out)]) == 0
    scenario = read_scenario(out)
    assert (scenario.lines, scenario.taps, len(scenario.measurements)) == (0.07, math.inf, 2)
    assert content(scenario) == content(read_scenario(feeder, tables, lines=0.07, taps="any"))
    assert not defaults(read_scenario(out, lines="0", taps=0))
    data = rdm_pyomo.scenario_model().create_instance(str(out))
    assert (data.lines_percent(), data.tap_steps(), len(data.MEASUREMENTS)) == (7, "any", 2)
    assert data.windings[("transformer.reg", 2), "tap_step"] == 0.01


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("line.feed,,,r_factor,0,2", "must stay above zero"),
        ("transformer.reg,2,,tap,-2,2", "in per unit"),
        ("transformer.reg,3,,tap,1,1", "no winding 3"),
        ("line.feed,,a,x_factor,1,2", "phase must be blank"),
        ("line.feed,,,closed,0,0.5", "closed must be 1"),
        ("transformer.reg,,,closed,0,0", "no quantity"),
    ],
)
def test_a_wrong_row_is_refused_with_its_line(feeder, tmp_path, row, cause):
    with pytest.raises(InputError, match=f"rows.csv, line 2: .*{cause}"):
        read_scenario(feeder, table(tmp_path, row))


@pytest.mark.parametrize("setting", [{"lines": "100%"}, {"lines": "10"}, {"taps": "1.5"}, {"taps": -1}])
def test_a_wrong_setting_is_refused_by_name(feeder, setting):
    with pytest.raises(InputError, match=f"^{next(iter(setting))}: "):
        read_scenario(feeder, **setting)


@pytest.mark.parametrize(
    ("row", "doubt"),
    [
        ("transformer.reg,,,tap,1,1.05", "winding 2 is the regulated"),
        ("transformer.reg,2,,tap,4,4", "per unit"),
    ],
)
def test_an_unlikely_tap_is_warned_of(feeder, tmp_path, row, doubt):
    (warning,) = parameter_warnings(read_scenario(feeder, table(tmp_path, row)))
    assert doubt in warning


def test_taps_without_a_regulated_winding_are_warned_of(feeder):
    scenario = read_scenario(feeder, taps=1)
    (warning,) = parameter_warnings(replace(scenario, network=replace(scenario.network, transformers=())))
    assert "no regulated winding" in warning


@pytest.mark.parametrize("side", ["hv", "lv"])
def test_a_pandapower_tap_moves_as_in_pandapower(side):
    pp = pytest.importorskip("pandapower")
    net = pp.create_empty_network()
    high, low = pp.create_bus(net, 20), pp.create_bus(net, 0.4)
    pp.create_ext_grid(net, high)
    pp.create_transformer(net, high, low, "0.4 MVA 20/0.4 kV", tap_pos=1)
    pp.create_load(net, low, 0.3, 0.1)
    net.trafo["tap_side"] = side
    scenario = read_scenario(net, pseudo=0, taps=1)
    assert list(defaults(scenario).values()) == [pytest.approx((1, 1.05))]
    ((lower, upper),) = (
        rdm_pyomo.estimate(scenario)
        .bounds.query("element == 'bus.1' and phase == 'a' and quantity == 'v'")[["lower", "upper"]]
        .to_numpy()
    )
    ends = []
    for net.trafo["tap_pos"] in (0, 2):
        pp.runpp(net, numba=False)
        ends.append(net.res_bus.vm_pu[low])
    assert min(ends) - 0.005 < lower <= min(ends) < max(ends) <= upper < max(ends) + 0.005
