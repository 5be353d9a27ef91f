from dataclasses import replace

import pytest
from support.faults import bundled, findings_of, lossless, name_of, row, spoilt, with_rows

from rdm_pyomo.analysis.study.samples import Sampler
from rdm_pyomo.grid.scenario import Prior

TUTORIAL = bundled("tutorial")


def estimated(scenario):
    findings = findings_of(scenario, set_aside=True)
    assert findings.status == "ok"
    assert findings.diagnosis
    return findings


def assert_holds(findings, truth):
    outcome = findings.outcome
    for address, lower, upper in zip(
        outcome.problem.wanted, outcome.bounds.lo, outcome.bounds.hi, strict=True
    ):
        assert lower - 1e-8 <= truth[address] <= upper + 1e-8, address


@pytest.mark.parametrize(
    ("factor", "names"),
    [
        (1.3, ["line.trunk,a,p"]),
        (-1, ["line.spur,b,p"]),
        (1e3, ["load.farm,b,p"]),
        (2, ["load.village,a,q"]),
        (1.5, ["line.trunk,a,p", "line.trunk,c,q", "line.spur,b,i"]),
        (0.7, ["load."]),
        (1e3, ["load."]),
        (6351, ["bus."]),
    ],
)
def test_the_truth_lies_in_the_bounds(factor, names):
    sample = Sampler(TUTORIAL, 5).draw(0)
    findings = estimated(spoilt(sample.scenario, factor, *names))
    assert_holds(findings, sample.truth)
    assert "contradicted" in findings.outcome.assumptions[0]


def test_a_faulty_load_that_is_not_first_goes_too_and_its_stand_in_is_stated():
    # In truth the small load draws 80 kW, but the meter is the first suspect.
    findings = estimated(lossless(row("line.feed,a,p", 179, 181)))
    assert findings.set_aside == [suspect.row for suspect in findings.diagnosis.suspects]
    assert name_of(findings.set_aside[0].address) == "line.feed,a,p"
    [small] = [each for each in findings.outcome.problem.rows if name_of(each.address) == "load.small,a,p"]
    assert small.lower < 45 < 80 < small.upper
    stated = " ".join(findings.outcome.assumptions)
    assert f"load.small phase a p is from {small.lower:g} to {small.upper:g} kW" in stated
    assert "meters.csv, line 1" in stated


def test_losing_the_only_voltage_meter_does_not_make_the_source_exact():
    findings = estimated(lossless(row("bus.end,a,v", 6300, 6400)))
    assert findings.outcome.bounds.lo.max() < 0.91
    assert any("free within" in sentence for sentence in findings.outcome.assumptions)


def test_a_load_with_a_second_row_needs_no_stand_in():
    findings = estimated(with_rows(TUTORIAL, row("load.farm,b,p", 200, 220), row("load.farm,b,p", 130, 145)))
    rows = [each for each in findings.outcome.problem.rows if name_of(each.address) == "load.farm,b,p"]
    assert [(each.lower, each.upper) for each in rows] == [(130, 145)]


def test_a_prior_that_excludes_the_readings_gives_way_to_the_default():
    findings = estimated(replace(TUTORIAL, prior=Prior(v_min=0.995)))
    assert findings.outcome.problem.scenario.prior == Prior()
    assert any("own prior excluded" in sentence for sentence in findings.outcome.assumptions)
