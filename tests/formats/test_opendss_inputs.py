"""The smallest script of each kind that once gave a wrong answer or was refused, and seeded relatives."""

import math

import pytest
from support.awkward_feeders import TOLERANCE, AwkwardFeeder, awkward_feeder, compare_bounds, flow_gap
from support.random_feeders import CONSTANT_POWER, coil_amps, opendss_truth
from support.scripts import HEAD, small_feeder

from rdm_pyomo import InputError, read_scenario
from rdm_pyomo.estimation.estimator import run
from rdm_pyomo.estimation.limits.verdicts import judge
from rdm_pyomo.grid.measurement import Address

OPEN_PHASE = f"""\
new line.m bus1=a bus2=b linecode=oh length=5 units=km
new load.a bus1=a kv=12.47 kw=900 {CONSTANT_POWER}
new load.b bus1=b kv=12.47 kw=900 {CONSTANT_POWER}
open line.feed 1 2"""


@pytest.fixture
def inputs(shared):
    return shared / "inputs" / "opendss"


def holds(outcome, address, value, within):
    found = outcome.bounds_of([address])
    return found.lo[0] - within <= value <= found.hi[0] + within


def verdicts_of(outcome):
    found = judge(outcome)
    return {(item.element, item.phase): item for item in found.voltages + found.loadings}


@pytest.mark.parametrize(
    "name",
    [
        "autotransformer", "bonded-neutral", "delta-coil", "earthed-neutral", "empty-value", "library-first",
        "no-bases", "nul-byte", "open-phase", "unearthed-source", "wye-on-delta",
    ],
)  # fmt: skip
def test_the_bounds_hold_opendss(inputs, name):
    found = compare_bounds(inputs / f"{name}.dss", seed=0)
    assert found.compared and not found.wrong
    assert bool(found.withheld) == (name == "open-phase")


@pytest.mark.parametrize("seed", range(len(AwkwardFeeder.KINDS)))
def test_seeded_feeders_agree_with_opendss(tmp_path, seed):
    (path := tmp_path / "awkward.dss").write_text(awkward_feeder(seed)[1])
    assert flow_gap(path)[0] < TOLERANCE
    found = compare_bounds(path, seed)
    assert found.compared and not found.wrong


def test_a_neutral_earthed_through_shunt_reactors_carries_its_current(inputs):
    outcome = run(read_scenario(inputs / "earthed-neutral.dss", measurements=inputs / "earthed-neutral.csv"))
    assert holds(outcome, Address("bus.t", None, "b", "v"), 1.0407, 1e-4)
    assert holds(outcome, Address("line.l", 1, "n", "i"), 66.5, 0.05)
    assert verdicts_of(outcome)["bus.t", "bn"].verdict == "within"


def test_a_reading_on_an_open_phase_is_no_contradiction(inputs):
    outcome = run(read_scenario(inputs / "open-phase.dss", measurements=inputs / "open-phase.csv"))
    assert outcome.box
    assert Address("line.m", 1, "b", "i") not in outcome.problem.wanted
    assert "hang on them: line.m (b)" in outcome.warnings[0]
    assert "line.m phase b i" in outcome.warnings[1]


def test_the_loads_on_an_open_phase_still_move_the_live_ones(tmp_path):
    path = small_feeder(tmp_path, OPEN_PHASE)
    truth, outcome = opendss_truth(path), run(read_scenario(path, pseudo=0))
    assert truth[Address("line.m", 1, "b", "i")] > 0.1
    for address in (Address("bus.b", None, phase, part) for phase in "ac" for part in "ef"):
        assert holds(outcome, address, truth[address], 1e-8)
    assert {phase for element, phase in verdicts_of(outcome) if element == "bus.b"} == {"a", "c"}


def test_a_wire_with_no_earth_has_no_voltage_to_contradict_a_reading(tmp_path):
    (path := tmp_path / "adrift.dat").write_text(
        "param format_version := 1;\nparam frequency := 50;\nparam buses: kv :=\ns 11\nt 11\n;\n"
        "param sources: bus nodes pu angle1 :=\nvsource.s s a 1 0\n;\n"
        "param linecodes: conductors r1 x1 r0 x0 :=\ntwo 2 1 1 4 4\n;\n"
        "param lines: bus1 bus2 nodes code length :=\nline.l s t an two 1\n;\n"
        "param loads: bus kw kvar :=\n(load.t, a) t 100 0\n;\n"
        "param measurements: element phase quantity lower upper :=\nm1 bus.t n v 0.2 0.3\n;\n"
    )
    outcome = run(read_scenario(path))
    assert outcome.box and any("have no bound: bus.t phase n v" in each for each in outcome.warnings)
    assert outcome.bounds_of([Address("line.l", 1, "n", "i")]).hi[0] < 1e-6


def test_a_bonded_neutral_does_not_lend_a_primary_bus_the_services_base(inputs):
    assert {item.verdict for item in judge(run(read_scenario(inputs / "bonded-neutral.dss"))).voltages} == {
        "within"
    }


def test_a_deltas_coil_is_judged_and_not_its_terminal(inputs):
    item = verdicts_of(run(read_scenario(inputs / "delta-coil.dss", pseudo="1%")))["transformer.t", "ab"]
    assert item.verdict == "violated"
    assert item.lower < 100 * 226 / 208.3 < item.upper


@pytest.mark.parametrize("conns", ["delta delta", "wye delta", "delta wye"])
def test_a_coils_loading_holds_opendss_at_another_tap(tmp_path, conns):
    body = (
        f"new transformer.t buses=[a low] conns=[{conns}] kvs=[12.47 0.48] kvas=[300 300] "
        "%imag=3 taps=[{} 1]\n"
        f"new load.one bus1=low.1.2 phases=1 conn=delta kv=0.48 kw=90 {CONSTANT_POWER}"
    )
    (table := tmp_path / "tap.csv").write_text(
        "element,phase,quantity,lower,upper\ntransformer.t,,tap,0.899,0.901"
    )
    scenario = read_scenario(small_feeder(tmp_path, body.format(1)), measurements=table, pseudo="0.1%")
    (item,) = [each for each in judge(run(scenario)).loadings if each.element == "transformer.t"]
    opendss_truth(small_feeder(tmp_path, body.format(0.9)))
    rated = [
        100 / kv * (math.sqrt(3) if conn == "wye" else 1)
        for kv, conn in zip((12.47, 0.48), conns.split(), strict=True)
    ]
    assert (
        item.lower
        <= 100 * max(coil_amps("transformer.t").max(axis=1) / rated)
        <= item.upper
        < 1.1 * item.lower
    )


def test_a_line_that_joins_two_bases_is_named_and_judged_on_the_right_one(shared):
    outcome = run(read_scenario(shared / "inputs" / "scenarios" / "wrong-base.dat"))
    assert "line.tee joins bases of 11 and 6.35 kV" in outcome.warnings[0]
    assert verdicts_of(outcome)["bus.dairy", "c"].verdict == "within"


@pytest.mark.parametrize(
    ("bases", "named"),
    [("12.47 0.416", "bus.b (0.48 kV, not 0.416)"), ("7.2 0.48", "bus.s (12.47 kV, not 7.2)")],
)
def test_a_base_that_the_ratings_belie_gives_no_false_verdict(tmp_path, bases, named):
    body = f"new transformer.t buses=[a b] kvs=[12.47 0.48]\nset voltagebases=[{bases}]\ncalcv"
    (path := tmp_path / "bases.dss").write_text(HEAD + body)
    outcome = run(read_scenario(path))
    assert {item.verdict for item in judge(outcome).voltages} == {"within"}
    assert named in outcome.warnings[0]


def test_a_winding_on_too_high_a_supply_is_still_violated(tmp_path):
    path = small_feeder(tmp_path, "new transformer.t buses=[a b] kvs=[11 0.48]")
    assert verdicts_of(run(read_scenario(path)))["bus.b", "a"].verdict == "violated"


def test_a_faulted_phase_is_not_taken_for_the_neutral(tmp_path):
    verdicts = verdicts_of(run(read_scenario(small_feeder(tmp_path, "new fault.f bus1=a.1 r=0.3"))))
    assert {phase for element, phase in verdicts if element == "bus.a"} == {"a", "b", "c"}
    assert verdicts["bus.a", "a"].upper < 0.3


def test_a_fault_study_leaves_the_power_flow_before_it(inputs):
    scenario = read_scenario(inputs / "fault-study.dss")
    assert not scenario.network.admittances
    assert "line 10" in scenario.warnings[1]


def test_a_late_frequency_is_named(inputs):
    with pytest.raises(InputError, match="at 60 Hz, but the circuit is solved at 50 Hz"):
        read_scenario(inputs / "late-frequency.dss")
