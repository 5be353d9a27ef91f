from dataclasses import replace

import numpy as np
import pytest
from support.jobs import ROOT, TUTORIAL

from rdm_pyomo import InputError, read_scenario
from rdm_pyomo.analysis.study.samples import Sampler
from rdm_pyomo.analysis.study.scores import score
from rdm_pyomo.estimation.estimator import run
from rdm_pyomo.grid.measurement import Address, Measurement
from rdm_pyomo.grid.scenario import Prior

FARM, TRUNK = Address("load.farm", None, "b", "p"), Address("line.trunk", 1, "a", "p")


def with_rows(*rows):
    scenario = read_scenario(TUTORIAL)
    return replace(scenario, measurements=(*scenario.measurements, *rows))


def test_loads_and_noise_are_uniform_and_every_row_holds_the_truth():
    angle, idle = Address("bus.village", None, "a", "angle"), Address("line.spur", 1, "b", "i_re")
    sampler = Sampler(with_rows(Measurement(angle, 328, 329), Measurement(idle, -1, 1)), 5)
    loads, errors = [], []
    for sample in map(sampler.draw, range(60)):
        rows = {row.address: row for row in sample.scenario.measurements}
        assert all(row.lower <= sample.truth[row.address] <= row.upper for row in rows.values())
        assert (rows[FARM].lower, rows[FARM].upper) == (135, 165)
        assert [rows[each].upper - rows[each].lower for each in (angle, idle)] == pytest.approx([1, 2])
        assert rows[TRUNK].lower * 1.01 == pytest.approx(rows[TRUNK].upper * 0.99)
        assert sample.truth[Address("vsource.source", None, "a", "v")] == pytest.approx(1)
        loads.append((sample.truth[FARM] - 150) / 15)
        errors.append((rows[TRUNK].lower * 1.01 / sample.truth[TRUNK] - 1) / 0.01)
    for drawn in (loads, errors):
        assert np.abs(np.sort(drawn) - np.linspace(-1, 1, 60)).max() < 0.4  # Kolmogorov's test, at 1%


def test_a_sample_depends_on_its_seed_and_number_alone():
    used = Sampler(with_rows(), 1)
    first = used.draw(0).truth
    assert used.draw(1).truth == Sampler(with_rows(), 1).draw(1).truth != first
    assert Sampler(with_rows(), 2).draw(0).truth != first


def test_rows_that_leave_a_load_no_value_are_refused():
    with pytest.raises(InputError, match=r"load\.farm phase b p do not overlap"):
        Sampler(with_rows(Measurement(FARM, 1, 2), Measurement(FARM, 3, 4)), 1)


@pytest.fixture(scope="module")
def trial():
    sample = Sampler(read_scenario(ROOT / "data" / "ieee13.dat"), 1).draw(0)
    return run(sample.scenario), sample


def test_the_measures_are_those_of_the_bounds(trial):
    outcome, sample = trial
    scored = score(outcome, sample, for_figures=True)
    widths = dict(zip(outcome.problem.wanted, outcome.bounds.width, strict=True))
    voltages = [width for at, width in widths.items() if at.element.startswith("bus.") and at.quantity == "v"]
    kept = [
        widths[row.address] / (row.upper - row.lower)
        for row in sample.scenario.measurements
        if row.address.element.startswith("load.") and row.address[2:] == ("b", "q")
    ]
    assert (scored.credible, scored.violations, scored.outside_prior) == (True, 0, False)
    assert scored.measures["voltage_width"] == pytest.approx(np.mean(voltages))
    assert scored.measures["q_ratio_b"] == pytest.approx(np.mean(kept))
    assert len(scored.profile) == len(voltages)


def test_one_miss_is_a_violation_but_only_many_cost_credibility(trial):
    outcome, sample = trial
    upper = dict(zip(outcome.problem.wanted, outcome.bounds.hi, strict=True))
    states = [address for address in upper if address.quantity == "e"]
    meters = [row.address for row in sample.scenario.measurements if row.address.quantity == "p"]
    for missed, credible in ((states[:1], True), (states, False), (meters, False)):
        truth = sample.truth | {address: np.nextafter(upper[address], np.inf) for address in missed}
        scored = score(outcome, replace(sample, truth=truth), for_figures=False)
        assert (scored.violations, scored.credible) == (len(missed), credible)


def test_a_truth_outside_the_prior_is_noticed():
    sample = Sampler(replace(with_rows(), prior=Prior(v_min=1.05)), 1).draw(0)
    scored = score(run(sample.scenario), sample, for_figures=True)
    assert scored.outside_prior and not scored.credible
    assert scored.violations == len(sample.truth)
