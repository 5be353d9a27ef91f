import json
from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
import pytest
from support.faults import VOLTAGES, bundled, findings_of, lossless, name_of, row, spoilt, with_rows
from support.random_feeders import opendss_truth, random_feeder

from rdm_pyomo import read_scenario
from rdm_pyomo.analysis.diagnosis.diagnose import diagnose
from rdm_pyomo.analysis.diagnosis.trials import Trials
from rdm_pyomo.cli import main
from rdm_pyomo.errors import Place
from rdm_pyomo.estimation.estimator import SnapshotEstimator, run
from rdm_pyomo.formats.examples import example_text
from rdm_pyomo.grid.measurement import Measurement
from rdm_pyomo.grid.scenario import Prior

TUTORIAL = bundled("tutorial")


def diagnosis_of(scenario, **request):
    findings = findings_of(scenario, **request)
    assert findings.status == "contradictory"
    return findings.diagnosis


def names(diagnosis):
    return [name_of(suspect.row.address) for suspect in diagnosis.suspects]


def says(diagnosis, words):
    return any(words in sentence for sentence in diagnosis.sentences)


def test_consistent_rows_get_no_diagnosis():
    findings = findings_of(TUTORIAL, set_aside=True)
    assert (findings.status, findings.diagnosis, findings.set_aside) == ("ok", None, [])


def test_widenings_and_their_order_are_those_worked_by_hand():
    # The loads add up to 165 kW at most, which is 15 kW short: 8% of the meter, 14% and 27% of the loads.
    diagnosis = diagnosis_of(lossless(row("line.feed,a,p", 180, 182)))
    assert names(diagnosis) == ["line.feed,a,p", "load.large,a,p", "load.small,a,p"]
    assert [suspect.widening for suspect in diagnosis.suspects] == pytest.approx([15] * 3, rel=1e-3)
    assert [suspect.kind for suspect in diagnosis.suspects] == ["meter", *["pseudo-measurement"] * 2]
    assert [suspect.hint for suspect in diagnosis.suspects] == [None] * 3
    assert {name_of(each.address) for each in diagnosis.conflict} == set(names(diagnosis))


@pytest.mark.parametrize(("factor", "name"), [(1.3, "line.trunk,a,p"), (0.8, "line.spur,b,i")])
def test_the_widening_is_the_least_at_which_the_estimator_finds_no_contradiction(factor, name):
    scenario = spoilt(TUTORIAL, factor, name)
    first = diagnosis_of(scenario).suspects[0]
    assert name_of(first.row.address) == name
    for share, is_consistent in ((1.01, True), (0.9, False)):
        more = share * first.widening
        wider = replace(first.row, lower=first.row.lower - more, upper=first.row.upper + more)
        rows = tuple(wider if each is first.row else each for each in scenario.measurements)
        assert bool(run(replace(scenario, measurements=rows), selection=VOLTAGES).box) == is_consistent


@pytest.mark.parametrize(("factor", "name"), [(1.3, "line.spur,b,p"), (-1, "line.trunk,c,p")])
def test_the_conflict_is_small_and_is_proved_contradictory_without_the_other_meters(factor, name):
    scenario = spoilt(TUTORIAL, factor, name)
    conflict = diagnosis_of(scenario).conflict
    assert name in [name_of(each.address) for each in conflict]
    rows = tuple(each for each in conflict if each.place)
    assert len(conflict) <= 5
    assert all(each.place.line for each in rows)
    assert run(replace(scenario, measurements=rows), selection=VOLTAGES).evidence


@pytest.mark.parametrize(
    ("name", "factor", "hint"),
    [
        ("line.trunk,a,q", -1, "sign"),
        ("line.trunk,b,p", 1e3, "1,000 times too large"),
        ("line.spur,b,i", 1e-3, "1,000 times too small"),
        ("bus.station,a,v", 11e3 / 3**0.5, "in volts"),
        ("bus.station,a,v", 11 / 3**0.5, "in kV"),
        ("bus.station,a,v", 100, "in percent"),
    ],
)
def test_a_slip_comes_first_with_its_hint(name, factor, hint):
    diagnosis = diagnosis_of(spoilt(TUTORIAL, factor, name))
    assert names(diagnosis)[0] == name
    assert hint in diagnosis.suspects[0].hint
    assert says(diagnosis, "depends on the prior") == name.endswith("v")


def test_an_angle_in_radians():
    diagnosis = diagnosis_of(with_rows(TUTORIAL, row("bus.village,c,angle", 1.5, 1.55)))
    assert names(diagnosis) == ["bus.village,c,angle"]
    assert "radians" in diagnosis.suspects[0].hint


def test_a_negative_magnitude_conflicts_by_itself():
    diagnosis = diagnosis_of(spoilt(TUTORIAL, -1, "line.spur,b,i"))
    assert diagnosis.conflict == [diagnosis.suspects[0].row]
    assert says(diagnosis, "cannot be negative")
    assert "sign" in diagnosis.suspects[0].hint


@pytest.mark.parametrize("order", [1, -1])
def test_of_two_rows_that_do_not_overlap_the_meters_side_with_one(order):
    rows = [row("load.farm,b,p", 130, 145, line=7), row("load.farm,b,p", 200, 220, line=8)][::order]
    diagnosis = diagnosis_of(with_rows(TUTORIAL, *rows))
    assert diagnosis.conflict == rows
    assert [suspect.row.place.line for suspect in diagnosis.suspects] == [8]


@pytest.mark.parametrize("meters", [TUTORIAL.measurements, ()])
def test_a_load_in_watts(meters):
    scenario = replace(TUTORIAL, measurements=(*meters, row("load.farm,b,p", 130e3, 160e3)))
    diagnosis = diagnosis_of(scenario)
    assert names(diagnosis)[0] == "load.farm,b,p"
    assert "1,000 times too large" in diagnosis.suspects[0].hint
    assert says(diagnosis, "A pseudo-measurement is a likelier cause")


@pytest.mark.parametrize(("factor", "words"), [(0.7, "% higher"), (1e3, "1,000 times smaller")])
def test_load_guesses_that_are_all_off(factor, words):
    network = TUTORIAL.network
    rows = [
        row(f"load.{leg.name},{leg.phase},{quantity}", 0.9 * factor * power, 1.1 * factor * power)
        for leg in network.legs
        for quantity, power in (("p", leg.kw), ("q", leg.kvar))
    ]
    diagnosis = diagnosis_of(with_rows(TUTORIAL, *rows))
    assert says(diagnosis, "The load guesses as a whole")
    assert says(diagnosis, words)
    assert {suspect.kind for suspect in diagnosis.suspects} == {"pseudo-measurement"}


def test_a_source_that_is_too_high_in_every_phase():
    diagnosis = diagnosis_of(with_rows(TUTORIAL, *(row(f"vsource.source,{x},v", 1.04, 1.04) for x in "abc")))
    assert says(diagnosis, "The source voltage is the likelier cause")
    assert [suspect.kind for suspect in diagnosis.suspects[:3]] == ["source"] * 3


def test_a_source_in_volts_is_blamed_and_not_the_meters_that_its_prior_excludes():
    diagnosis = diagnosis_of(
        with_rows(TUTORIAL, *(row(f"vsource.source,{x},v", 18.9e3, 19.2e3) for x in "abc"))
    )
    assert sorted(names(diagnosis)[:3]) == [f"vsource.source,{x},v" for x in "abc"]
    assert all("in volts" in suspect.hint for suspect in diagnosis.suspects[:3])


def test_a_prior_that_is_too_narrow():
    diagnosis = diagnosis_of(replace(TUTORIAL, prior=Prior(v_min=0.995)))
    assert says(diagnosis, "The prior is the likelier cause")


def test_several_faults_head_the_suspects():
    faults = ["line.trunk,a,p", "line.trunk,c,q", "line.spur,b,i"]
    diagnosis = diagnosis_of(spoilt(TUTORIAL, 1.5, *faults))
    assert set(names(diagnosis)[:3]) == set(faults)
    assert len(diagnosis.suspects) <= 5
    assert says(diagnosis, "3 rows widened at once")


@pytest.mark.parametrize("method", ["paper", "icp", "mko"])
def test_every_method_gets_the_same_suspects(method):
    scenario = spoilt(TUTORIAL, 1.5, "line.spur,b,p")
    assert names(diagnosis_of(scenario, method=method)) == names(diagnosis_of(scenario)) == ["line.spur,b,p"]


def test_an_added_constraint_is_named_when_the_rows_agree():
    def constrain(model, quantity):
        model.own = pyo.Constraint(expr=quantity("load.farm", "b", "p") >= 400)

    assert says(diagnosis_of(TUTORIAL, constrain=constrain), "a constraint added")


def test_with_no_time_at_all_a_suspect_is_still_named():
    outcome = run(spoilt(TUTORIAL, 3, "line.spur,b,p"))
    with np.errstate(all="ignore"):
        diagnosis, _ = diagnose(outcome, Trials(SnapshotEstimator(outcome.problem.scenario), lambda: 0.0))
    assert names(diagnosis)[0] == "line.spur,b,p"
    assert says(diagnosis, "The time ran out")


@pytest.mark.parametrize("meter_count", [25, 300])
@pytest.mark.parametrize("seed", range(4))
def test_a_gross_fault_in_any_kind_of_row_is_found_on_random_feeders(tmp_path, seed, meter_count):
    path, random = tmp_path / "feeder.dss", np.random.default_rng([seed, meter_count])
    path.write_text(random_feeder(seed))
    truth = [(address, value) for address, value in opendss_truth(path).items() if abs(value) > 0.1]
    rows = []
    for line, k in enumerate(random.permutation(len(truth))[:meter_count]):
        address, value = truth[k]
        half = 0.3 if address.quantity == "angle" else 0.01 * abs(value)
        rows.append(Measurement(address, value - half, value + half, Place("meters.csv", line)))
    k = next(
        k for k, each in enumerate(rows) if each.address.element.startswith(("line", "bus", "transformer"))
    )
    rows[k] = replace(rows[k], lower=rows[k].lower * 777, upper=rows[k].upper * 777)
    if rows[k].address.quantity == "angle":
        rows[k] = replace(rows[k], upper=rows[k].lower)
    diagnosis = diagnosis_of(replace(read_scenario(path), measurements=tuple(rows)))
    assert diagnosis.suspects[0].row is rows[k]


def test_the_reference_case_with_bad_data(shared, tmp_path):
    case = shared / "cases" / "ieee123-baddata"
    arguments = [case / "network.dss", "--measurements", case / "measurements.csv", "--out", tmp_path]
    assert main(["solve", *map(str, arguments)]) == 3
    suspects = json.loads((tmp_path / "summary.json").read_text())["suspects"]
    assert len(suspects) <= 5
    assert [suspects[0][field] for field in ("element", "phase", "quantity")] == ["line.l114", "b", "p"]


def test_one_reading_behind_an_open_switch_is_not_said_to_conflict_with_itself(tmp_path):
    path = tmp_path / "open.dat"
    path.write_text(example_text("tutorial").replace("farm     b ", 'farm "(b)" '), encoding="utf-8")
    diagnosis = diagnosis_of(read_scenario(path))
    assert says(diagnosis, "The network as described rules out the reading of line.spur phase b")
    assert not says(diagnosis, "no value in common")
