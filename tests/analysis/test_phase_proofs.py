"""Phases proved from a series, against OpenDSS's simulation of the true network."""

import signal
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from support.phases import COLUMNS, estate, misrecorded_scenario, mixed_feeder, simulate

from rdm_pyomo.analysis.phases import likely_phases, prove_phases
from rdm_pyomo.analysis.phases.enclosure import Enclosure
from rdm_pyomo.analysis.phases.linear import LinearNetwork
from rdm_pyomo.analysis.phases.observations import Observations
from rdm_pyomo.analysis.workers import Workers
from rdm_pyomo.arithmetic.context import numerics
from rdm_pyomo.grid.phasing import phasing_of
from rdm_pyomo.lp.budget import Budget


@pytest.fixture(scope="module")
def street():
    """Twelve homes, and twelve hours of their half-hour means."""
    feeder = estate(1, 12)
    return feeder, simulate(feeder, 1, 24, samples=5)


def proofs_of(folder, feeder, readings, budget=None, workers=1, **options):
    scenario = misrecorded_scenario(folder, feeder, readings, **options)
    return prove_phases(scenario, budget or Budget(), Workers(workers))


def proved(proofs, feeder):
    """The elements that have one phase left. No true phase may be ruled out."""
    assert [each for each in proofs.elements if feeder.phases[each.element] not in each.possible] == []
    return {each.element for each in proofs.elements if len(each.possible) == 1}


def test_means_prove_every_home_and_the_rows_say_so(tmp_path, street):
    feeder, readings = street
    proofs = proofs_of(tmp_path, feeder, readings)
    assert proved(proofs, feeder) == set(feeder.phases)
    assert proofs.complete and not proofs.conflict and not proofs.warnings
    assert {row.address.element: row.address.phase for row in proofs.rows() if row.upper} == feeder.phases
    assert all(bool(each.proof) == (each.recorded != each.likely) for each in proofs.elements)
    assert any("no ratio of two voltages" in sentence for sentence in proofs.assumptions)


def test_unmetered_homes_stay_open(tmp_path):
    feeder = estate(2, 12)
    unread = sorted(feeder.phases)[::4]
    readings = simulate(feeder, 2, 48, samples=3, unread=unread)
    proofs = proofs_of(tmp_path, feeder, readings, unmetered=unread)
    assert {each.element for each in proofs.elements if not each.metered} == set(unread)
    assert len(proved(proofs, feeder)) >= 6 and proved(proofs, feeder).isdisjoint(unread)


def test_service_cables_are_proved_as_laterals(tmp_path):
    feeder = estate(3, 8, service_cables=True)
    proofs = proofs_of(tmp_path, feeder, simulate(feeder, 3, 24, samples=3))
    assert proved(proofs, feeder) == set(feeder.phases)


@pytest.mark.parametrize(("seed", "fewest"), [(0, 6), (1, 0)])
def test_every_kind_of_element_at_medium_voltage(tmp_path, seed, fewest):
    """The large loads follow much the same curve, so on the second feeder they can be mistaken."""
    feeder = mixed_feeder(seed, ["load", "lateral", "generator", "transformer", "delta", "lateral"])
    proofs = proofs_of(tmp_path, feeder, simulate(feeder, seed, 24, samples=3, heads=["line.t1"]), wrong=4)
    assert len(proved(proofs, feeder)) >= fewest and not proofs.conflict
    assert any(each.ruled_out for each in proofs.elements)
    assert {each.element: each.likely for each in proofs.elements} == feeder.phases


def test_a_meter_at_the_head_of_a_lateral_is_enough(tmp_path):
    feeder = mixed_feeder(4, ["lateral", "lateral"])
    unread = ["load.l1", "load.m1", "load.l2", "load.m2"]
    readings = simulate(feeder, 4, 12, heads=["line.t1", *feeder.phases], unread=unread)
    proofs = proofs_of(tmp_path, feeder, readings, wrong=2, unmetered=unread, most_kw=400)
    assert proved(proofs, feeder) == set(feeder.phases)


def test_the_voltage_bounds_hold_the_means_that_were_not_shown(tmp_path, street):
    feeder, readings = street
    is_hidden = readings.element.str.startswith("load.") & (readings.quantity == "v")
    scenario = misrecorded_scenario(tmp_path, feeder, readings[~is_hidden])
    with numerics():
        network = LinearNetwork(Observations(scenario, phasing_of(scenario), Budget()), lambda: None)
        enclosure = Enclosure(network, lambda: None)
        legs = [
            each.legs[each.phases.index(feeder.phases[each.attachment.element])] for each in network.doubts
        ]
        enclosure.rule_out(np.setdiff1d(np.arange(network.leg_count), legs))
        for _ in range(8):
            enclosure.narrow()
        voltages = network.leg_voltages[legs]
        bounds = enclosure.sizes[voltages] * network.levels(voltages)
    exact = readings[is_hidden].pivot(index="element", columns="time", values="true")
    exact = exact.loc[[each.attachment.element for each in network.doubts]].to_numpy()
    assert (bounds.lo <= exact).all() and (
        exact <= bounds.hi * 1.0014
    ).all()  # a mean of magnitudes is higher
    assert np.median(bounds.width) < 0.02


def scaled(readings, element, quantity, factor, phase=""):
    is_wrong = (readings.element == element) & (readings.quantity == quantity) & (readings.phase == phase)
    changed = readings.copy()
    changed.loc[is_wrong, ["lower", "upper"]] = np.sort(readings.loc[is_wrong, ["lower", "upper"]] * factor)
    return changed


@pytest.mark.parametrize(
    "fault",
    [
        ("load.h0_13", "v", 0.97),
        ("load.h0_7", "p", 3.0),
        ("line.head0", "p", -1.0, "b"),
        ("line.head0", "p", 1.3, "a"),
    ],
)
def test_a_faulty_meter_gives_a_conflict_and_no_proof(tmp_path, street, fault):
    feeder, readings = street
    proofs = proofs_of(tmp_path, feeder, scaled(readings, *fault))
    assert proofs.conflict and proofs.conflict.addresses and proofs.conflict.times
    assert proved(proofs, feeder) == set()
    assert sum(each.likely == feeder.phases[each.element] for each in proofs.elements) >= 11


def test_a_home_that_is_moved_during_the_series_is_a_conflict(tmp_path, street):
    feeder, readings = street
    later = estate(1, 12)
    later.phases["load.h0_13"] = "ab"[feeder.phases["load.h0_13"] == "a"]
    after = simulate(later, 2, 24, samples=2)
    after["time"] = after.time.str.replace("-02 ", "-03 ")
    assert proofs_of(tmp_path, feeder, pd.concat([readings, after])).conflict


def test_ctrl_c_keeps_what_is_proved(tmp_path, street):
    def interrupt_once(stage, done, _):
        if stage == "ruling out phases" and done and not budget.interrupted:
            signal.raise_signal(signal.SIGINT)

    budget = Budget(progress=interrupt_once)
    proofs = proofs_of(tmp_path, *street, budget)
    assert not proofs.complete and "interrupted" in proofs.warnings[-1]
    assert any(each.ruled_out for each in proofs.elements)
    proved(proofs, street[0])


def test_with_no_time_nothing_is_ruled_out(tmp_path, street):
    proofs = proofs_of(tmp_path, *street, Budget(0))
    assert not proofs.complete and not any(each.ruled_out for each in proofs.elements)


def test_workers_give_the_same_proofs(tmp_path, street, monkeypatch):
    monkeypatch.setattr("rdm_pyomo.analysis.phases.probing._SECONDS_ALONE", 0)
    assert proofs_of(tmp_path, *street, workers=2) == proofs_of(tmp_path, *street)


def test_the_likely_phases_alone(tmp_path, street):
    elements = likely_phases(misrecorded_scenario(tmp_path, *street), Budget())
    assert {each.element: each.likely for each in elements} == street[0].phases
    assert all(len(each.possible) == 3 for each in elements)


def test_a_transformer_between_phases_is_left_open_with_the_reason(tmp_path):
    feeder = mixed_feeder(1, ["delta transformer"])
    proofs = proofs_of(tmp_path, feeder, simulate(feeder, 1, 3, heads=["line.t1"]), wrong=1)
    assert proved(proofs, feeder) == set() and "transformer.x1" in proofs.warnings[0]


def test_a_bus_power_by_phase_is_not_given_to_the_recorded_loads(tmp_path, street):
    feeder, readings = street
    row = pd.DataFrame([("bus.b0_5", "", "a", "p", 0, 9)], columns=COLUMNS)
    assert "bus.b0_5" in proofs_of(tmp_path, feeder, pd.concat([readings, row])).warnings[0]


def test_an_allocation_proves_nothing_and_says_why(tmp_path, street):
    scenario = replace(misrecorded_scenario(tmp_path, *street), allocate=True)
    proofs = prove_phases(scenario, Budget(), Workers(1))
    assert [each.possible for each in proofs.elements] == [("a", "b", "c")] * 12
    assert "--allocate" in proofs.warnings[0]


def test_a_doubted_lateral_behind_another_proves_nothing_and_says_why(tmp_path):
    feeder = mixed_feeder(1, ["lateral"])
    feeder.lines += [
        "new transformer.inner phases=1 windings=3 buses=[m1.{line_x1} s.1.0 s.0.2] kvs=[7.2 0.12 0.12]",
        "new line.service phases=1 bus1=s.1 bus2=u.1 linecode=service length=0.005",
        "new load.u phases=1 bus1=u.1 kv=0.12 kw=5 kvar=1",
    ]
    scenario = misrecorded_scenario(tmp_path, feeder, simulate(feeder, 1, 2, heads=["line.t1"]), wrong=1)
    proofs = prove_phases(replace(scenario, phases=("load.*",)), Budget(), Workers(1))
    assert {each.element for each in proofs.elements} == {"line.x1", "line.service"}
    assert not any(each.ruled_out for each in proofs.elements)
    assert any(
        "another doubted lateral or transformer feeds line.service" in each for each in proofs.warnings
    )
