"""Bounds after a change, against OpenDSS's solution of the changed circuit."""

from dataclasses import replace

import numpy as np
import pytest
from support.changes import Trial, change_table, cut_off, example, random_change, with_doubted_phases
from support.random_feeders import CONSTANT_POWER
from support.uncertain import matrix_text

from rdm_pyomo import InputError, estimate, read_scenario
from rdm_pyomo.grid.measurement import Address
from rdm_pyomo.grid.network import element_name


def holds(trial, truth, **options):
    result = estimate(trial.scenario, change=change_table(*trial.rows), **options)
    outside, compared = cut_off(result.bounds, truth)
    assert compared > 50
    assert not outside
    return result


@pytest.mark.parametrize("seed", range(6))
def test_random_changes_hold_the_truth_at_a_corner_of_narrow_rows(tmp_path, seed):
    """Narrow rows leave the bounds no slack that could hide a remainder which is too small."""
    trial = Trial.of(tmp_path, seed).knowing_the_inputs([0.001, 0.02, 0.2][seed % 3])
    holds(trial, random_change(trial, seed))


@pytest.mark.parametrize("seed", range(9, 12))
def test_random_changes_hold_the_truth_with_uncertain_lines_and_taps(tmp_path, seed):
    trial = Trial.of(tmp_path, seed, parameters=True).knowing_the_inputs(0.01)
    holds(trial, random_change(trial, seed))


@pytest.mark.parametrize("seed", range(14, 16))
def test_random_changes_hold_the_truth_with_unknown_switches(tmp_path, seed):
    trial = Trial.of(tmp_path, seed, switches=2)
    holds(trial, random_change(trial, seed))


@pytest.mark.parametrize("seed", range(17, 18))
def test_a_change_holds_the_truth_when_a_meter_is_wrong(tmp_path, seed):
    trial = Trial.of(tmp_path, seed)
    truth, rows = random_change(trial, seed), list(trial.scenario.measurements)
    rows[-1] = replace(rows[-1], lower=rows[-1].lower + 30, upper=rows[-1].upper + 30)
    trial.scenario = replace(trial.scenario, measurements=tuple(rows))
    holds(trial, truth, tolerate=1)


@pytest.mark.parametrize("seed", range(1))
def test_a_change_holds_the_truth_with_unknown_phases(tmp_path, seed):
    scenario, _, truth_after = with_doubted_phases(tmp_path, seed, homes=7)
    change = change_table(("bus.b0_8", None, "b", "p", 20), ("load.h0_5", None, None, "p", 9))
    charger = f"new load.charger phases=1 bus1=b0_8.2 kv=0.24 kw=20 kvar=0 {CONSTANT_POWER}"
    truth = truth_after([charger, "edit load.h0_5 kw=9 kvar=0.3"])
    outside, compared = cut_off(estimate(scenario, change=change).bounds, truth)
    assert compared > 50
    assert not outside


@pytest.mark.parametrize("seed", range(2))
def test_a_rebuilt_line_holds_the_truth(tmp_path, seed):
    """Its factor is over the file's impedance, and the other lines keep their unknown true ones."""
    trial = Trial.of(tmp_path, seed, parameters=bool(seed % 2)).knowing_the_inputs(0.001)
    line = trial.scenario.network.lines[0]
    name, ends = element_name(line), [f"bus{k}={end.bus}" for k, end in enumerate(line.terminals, 1)]
    trial.rows += [(name, None, None, "r_factor", 0.4), (name, None, None, "x_factor", 0.8)]
    factors = {"r": 0.4, "x": 0.8, "c": trial.truth.get(Address(name, None, "", "c_factor"), 1)}
    matrices = [
        f"{part}matrix={matrix_text(factor * line.length * np.array(getattr(line.code, part)))}"
        for part, factor in factors.items()
    ]
    old = f"line.{'true_' * trial.has_parameters}{line.name}"
    holds(trial, trial.truth_after([f"disable {old}", f"new line.rebuilt {' '.join(ends + matrices)}"]))


@pytest.mark.parametrize(("row", "held"), [((0, 15), (0, 15)), ((-0.1, 0.1), (0, 5.5)), ((1, 2), (1, 2))])
def test_a_load_that_is_energised_may_draw_all_that_its_row_allows(tmp_path, row, held):
    (tmp_path / "spur.dss").write_text(
        "new circuit.c basekv=0.416 bus1=s\n"
        "new line.spur phases=1 bus1=s.1 bus2=d.1 r1=0.1 x1=0.02 r0=0.1 x0=0.02\n"
        f"new load.x phases=1 bus1=d.1 kv=0.24 kw=5 kvar=1 {CONSTANT_POWER}\n"
        "set voltagebases=[0.416]\ncalcvoltagebases\nsolve\n"
    )
    rows = change_table(("line.spur", None, None, "closed", 0), ("load.x", None, "a", "p", *row))
    scenario = read_scenario(tmp_path / "spur.dss", measurements=rows)
    bounds = estimate(scenario, change=change_table(("line.spur", None, None, "closed", 1))).bounds
    [power] = bounds.query("element == 'load.x' and quantity == 'p'").itertuples()
    assert power.lower <= held[0]
    assert held[1] <= power.upper <= 1.01 * held[1]


def test_the_model_holds_both_networks_in_the_same_unknowns(tmp_path):
    trial = Trial.of(tmp_path, 1)
    bus = trial.trunk[-1]
    truth = trial.truth_after([trial.new_load(bus, "a", 200, 0)])
    result = estimate(trial.scenario, change=change_table((f"bus.{bus.name}", None, "a", "p", 200)))
    index, address = (f"bus.{bus.name}", "a"), Address(f"bus.{bus.name}", None, "a", "e")
    before, after = result.model.before.e[index], result.model.e[index]
    ranges = [result.bound(each) for each in (before, after, after - before)]
    values = trial.truth[address], truth[address], truth[address] - trial.truth[address]
    for (lower, upper), value in zip(ranges, values, strict=True):
        assert lower <= value <= upper
    assert ranges[2][1] - ranges[2][0] < 0.1 * (ranges[1][1] - ranges[1][0])


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ([("line.spur", None, None, "closed", 0)], "leaves bus.farm with no supply"),
        ([("bus.farm", None, "b", "p", 5000)], "no power flow was found after the change"),
        ([("bus.farn", None, "b", "p", 50)], "unknown element 'bus.farn'"),
        ([("load.z*", None, "b", "p", 50)], "matches no element"),
        ([("bus.farm", None, "b", "v", 1)], "cannot be changed"),
        ([("line.spur", None, None, "closed", 0, 1)], "must say whether line.spur is closed"),
        ([("load.farm", None, "b", "p", 1), ("load.farm", None, "b", "p", 2)], "is already changed"),
        ([], "nothing would change"),
    ],
)
def test_a_change_that_cannot_be_bounded_is_refused(tmp_path, rows, message):
    with pytest.raises(InputError, match=message):
        estimate(example(tmp_path, "tutorial"), change=change_table(*rows))


@pytest.mark.parametrize(("kw", "may_collapse"), [(1000, False), (1500, True)])
def test_a_change_that_only_some_states_can_carry_is_warned_of(tmp_path, kw, may_collapse):
    result = estimate(example(tmp_path, "tutorial"), change=change_table(("bus.farm", None, "b", "p", kw)))
    assert any("may be unable to carry the change" in each for each in result.warnings) == may_collapse
    with pytest.raises(InputError, match="not after a change"):
        result.tightness()


def test_regulators_are_said_to_be_held_unless_they_are_given_a_range(tmp_path):
    change = change_table(("bus.675", None, "total", "p", 300), ("transformer.reg1", 2, None, "tap", 1, 1.05))
    result = estimate(example(tmp_path, "ieee13"), change=change, quantities="v,tap")
    [held] = (each for each in result.assumptions if "regulators do not react" in each)
    assert "transformer.reg2 and transformer.reg3 stay" in held
    assert "reg1" not in held
    [tap] = result.bounds.query("quantity == 'tap'").itertuples()
    assert (tap.element, tap.lower, tap.upper) == ("transformer.reg1", 1, 1.05)
