import math
from dataclasses import replace

import pytest
from support.random_feeders import CONSTANT_POWER, coil_amps, opendss_truth, random_feeder
from support.scripts import small_feeder

from rdm_pyomo import InputError, read_scenario
from rdm_pyomo.analysis.layout import lay_out
from rdm_pyomo.analysis.shrinkage import shrinkage
from rdm_pyomo.estimation.estimator import run
from rdm_pyomo.estimation.limits.verdicts import Item, changed_limits, judge
from rdm_pyomo.formats.examples import example_text
from rdm_pyomo.grid.measurement import Address
from rdm_pyomo.grid.network import Line, element_name
from rdm_pyomo.grid.scenario import VoltageLimits
from rdm_pyomo.grid.selection import select

CENTRE_TAP = f"""\
new transformer.pole phases=1 windings=3 buses=[a.2 home.1.0 home.0.2] kvs=[7.2 0.12 0.12] kvas=[25 25 25]
new load.half bus1=home.2 phases=1 kv=0.12 kw=10 kvar=0 {CONSTANT_POWER}"""
LOAD_ON_ONE_PHASE = f"""\
new transformer.t buses=[a low] conns=[delta wye] kvs=[12.47 0.48] kvas=[300 300] xhl=2
new load.one bus1=low.2 phases=1 kv=0.277 kw=130 kvar=0 {CONSTANT_POWER}"""


def judged(path, pseudo="1%"):
    verdicts = judge(run(read_scenario(path, pseudo=pseudo)))
    loadings = {item.element: item for item in verdicts.loadings}
    return {(item.element, item.phase): item for item in verdicts.voltages}, loadings


def phases_at(voltages, bus):
    return sorted(phase for element, phase in voltages if element == f"bus.{bus}")


def true_voltage(truth, item):
    def phasor(phase):
        return complex(*(truth[Address(item.element, None, phase, part)] for part in "ef"))

    if len(item.phase) == 2 and item.phase[1] == "n":
        return abs(phasor(item.phase[0]) - phasor("n"))
    return truth[Address(item.element, None, item.phase, "v")]


def true_loading(truth, branch):
    def percent(terminal, phase):
        amps = truth.get(Address(element_name(branch), terminal, phase, "i"), 0)
        if isinstance(branch, Line):
            return 100 * amps / branch.amps
        winding = branch.windings[terminal - 1]
        if winding.connection != "wye" and branch.phases == 3:
            return 100 * coil_amps(element_name(branch))[terminal - 1].max() / (winding.kva / 3 / winding.kv)
        return 100 * amps / (winding.kva / winding.kv / math.sqrt(branch.phases)) * (phase != "n")

    return max(percent(terminal + 1, phase) for terminal in range(len(branch.terminals)) for phase in "abcn")


@pytest.mark.parametrize("seed", range(18))
def test_opendss_lies_within_every_item_and_near_its_ends(tmp_path, seed):
    path = tmp_path / "random.dss"
    path.write_text(random_feeder(seed))
    scenario = read_scenario(path, pseudo="2%")
    # Every load is at an end of its interval.
    loads = sorted({element_name(leg) for leg in scenario.network.legs if leg.kind == "load"})
    truth = opendss_truth(path, {name: (1.0199 if k % 3 else 0.9801,) * 2 for k, name in enumerate(loads)})
    verdicts = judge(run(scenario))
    branches = {element_name(branch): branch for branch in scenario.network.branches}
    assert verdicts.voltages and verdicts.loadings
    for item in verdicts.voltages:
        assert item.lower - 1e-6 <= true_voltage(truth, item) <= item.upper + 1e-6, item
        assert item.upper - item.lower < 0.01, item
    for item in verdicts.loadings:
        loading = true_loading(truth, branches[item.element])
        assert item.lower - 1e-3 <= loading <= item.upper + 1e-3, item
        assert item.upper - item.lower < 1 + 0.15 * loading, item


@pytest.mark.parametrize(
    ("lower", "upper", "verdict"),
    [
        (0.95, 1.05, "within"),
        (0.94, 0.96, "undecided"),
        (0.94, 0.95, "undecided"),
        (1.05, 1.06, "undecided"),
        (0.9, 1.1, "undecided"),
        (0.9, 0.9499, "violated"),
        (1.0501, 1.06, "violated"),
    ],
)
def test_a_verdict_is_certain_only_if_the_whole_bound_is_on_one_side(lower, upper, verdict):
    assert Item("bus.1", None, "a", "v", lower, upper, 0.95, 1.05, None).verdict == verdict


def test_a_cable_is_overloaded_at_its_far_end_alone(tmp_path):
    # Its charging supplies the load's kvar, so next to nothing enters at terminal 1.
    path = small_feeder(
        tmp_path,
        "new line.cable bus1=a bus2=far r1=0.01 x1=0.01 r0=0.01 x0=0.01 c1=17000 c0=17000 normamps=40\n"
        f"new load.coil bus1=far kv=12.47 kw=10 kvar=1000 {CONSTANT_POWER}",
    )
    assert opendss_truth(path)[Address("line.cable", 1, "a", "i")] < 5
    item = judged(path)[1]["line.cable"]
    assert (item.verdict, item.terminal) == ("violated", 2)


def test_one_secondary_phase_overloads_a_transformer_whose_primary_currents_are_low(tmp_path):
    path = small_feeder(tmp_path, LOAD_ON_ONE_PHASE)
    rated = 300 / 12.47 / math.sqrt(3)
    assert max(opendss_truth(path)[Address("transformer.t", 1, phase, "i")] for phase in "abc") < 0.8 * rated
    item = judged(path)[1]["transformer.t"]
    assert item.verdict == "violated"
    assert (item.terminal, item.phase) in [(2, "b"), (1, "ab")]  # the two coils on one limb
    assert 125 < item.lower < item.upper < 133


def test_parallel_transformers_are_judged_soundly(tmp_path):
    twin = LOAD_ON_ONE_PHASE.splitlines()[0].replace("transformer.t", "transformer.u")
    path = small_feeder(tmp_path, f"{LOAD_ON_ONE_PHASE}\n{twin}")
    item = judged(path)[1]["transformer.u"]
    amps = opendss_truth(path)[Address("transformer.u", 2, "b", "i")]
    assert item.lower < 100 * amps / (300 / 0.48 / math.sqrt(3)) < item.upper < 100


def test_an_unearthed_system_is_judged_between_its_phases(shared):
    voltages, _ = judged(shared / "cases/ieee37-paper/network.dss")
    assert phases_at(voltages, "701") == ["ab", "bc", "ca"]
    assert phases_at(voltages, "sourcebus") == ["a", "b", "c"]


def test_a_delta_earthed_at_a_corner_is_judged_between_its_phases(tmp_path):
    body = "new transformer.t buses=[a low.1.2.0] conns=[delta delta] kvs=[12.47 0.48] kvas=[300 300]"
    path = small_feeder(tmp_path, body, after="setkvbase bus=low kvll=0.48")
    voltages, _ = judged(path)
    assert phases_at(voltages, "low") == ["ab"]
    assert voltages["bus.low", "ab"].verdict == "within"


def test_phases_are_judged_against_the_neutral_and_the_neutral_is_not_judged(tmp_path):
    body = (
        "new transformer.t buses=[a low.1.2.3.4] conns=[delta wye] kvs=[12.47 0.48] kvas=[300 300]\n"
        "new reactor.earth phases=1 bus1=low.4 bus2=low.0 r=2 x=0\n"
        f"new load.leak bus1=low.1.0 phases=1 kv=0.277 kw=4 kvar=0 {CONSTANT_POWER}"
    )
    path = small_feeder(tmp_path, body)
    assert opendss_truth(path)[Address("bus.low", None, "a", "v")] < 0.92
    voltages, _ = judged(path)
    assert phases_at(voltages, "low") == ["a", "an", "bn", "cn"]
    assert voltages["bus.low", "a"].verdict == "violated"  # which is what the load to earth sees
    assert voltages["bus.low", "an"].verdict == "within"


@pytest.mark.parametrize("base", [0.208, 0.24])
def test_a_split_phase_supply_is_judged_on_120_volts_whatever_its_base(tmp_path, base):
    path = small_feeder(tmp_path, CENTRE_TAP, after=f"setkvbase bus=home kvll={base}")
    volts = opendss_truth(path)[Address("bus.home", None, "b", "v")] * 1e3 * base / math.sqrt(3)
    voltages, _ = judged(path)
    item = voltages["bus.home", "b"]
    assert (phases_at(voltages, "home"), item.verdict) == (["a", "b"], "within")
    assert (item.lower, item.upper) == pytest.approx((volts / 120,) * 2, abs=0.003)


@pytest.fixture
def tutorial(tmp_path):
    path = tmp_path / "tutorial.dat"
    path.write_text(example_text("tutorial"), encoding="utf-8")
    return read_scenario(path)


def test_what_is_unrated_or_not_selected_is_counted_and_not_judged(tutorial):
    trunk, spur = tutorial.network.lines
    network = replace(tutorial.network, lines=(trunk, replace(spur, amps=None)))
    selection = select(network, "bus.farm,line.*", "v,i")
    verdicts = judge(run(replace(tutorial, network=network), selection=selection))
    assert [item.element for item in verdicts.voltages + verdicts.loadings] == ["bus.farm", "line.trunk"]
    assert (verdicts.unrated, verdicts.unselected) == (1, 9 + 1)


def test_a_voltage_to_earth_is_judged_on_its_own_bound_and_the_worst_comes_first(tutorial):
    outcome = run(tutorial)
    verdicts = judge(outcome, VoltageLimits(1.0, 1.5))
    first = verdicts.voltages[0]
    assert (first.element, first.verdict) == ("bus.farm", "violated")
    bound = outcome.bounds_of([first.bound])
    assert (first.lower, first.upper) == (bound.lo[0], bound.hi[0])


@pytest.mark.parametrize(
    ("v_min", "v_max"), [(1.1, None), (None, 0.9), (math.nan, None), (114, 126), (-1, 1)]
)
def test_limits_that_are_no_range_in_pu_are_refused(v_min, v_max):
    with pytest.raises(InputError, match="not a range in pu"):
        changed_limits(VoltageLimits(), v_min, v_max)


def test_distances_follow_the_closed_lines(tutorial):
    layout = lay_out(tutorial.network)
    assert (layout.unit, layout.parent["farm"]) == ("km", "village")
    assert layout.distance == pytest.approx({"grid": 0, "station": 0, "village": 3, "farm": 5}, abs=1e-9)


def test_a_meter_shrinks_the_load_behind_it(tutorial):
    rows = shrinkage(run(tutorial))
    assert [row.shrinkage for row in rows] == sorted((row.shrinkage for row in rows), reverse=True)
    [farm] = [row for row in rows if row.address == Address("load.farm", None, "b", "p")]
    assert (farm.given_lower, farm.given_upper) == pytest.approx((135, 165))
    # The spur's meter leaves 2% of 140 kW at least, of the 30 kW given.
    assert 0.8 < farm.shrinkage <= 1 - 2.7 / 30
