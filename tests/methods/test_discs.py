"""The first round by discs, against OpenDSS and an exact answer."""

from dataclasses import replace

import numpy as np
import pytest
from support.rivals import FAR_VOLTAGE, cut_off, far_voltage, metered_random_feeder, two_buses

from rdm_pyomo.arithmetic.context import numerics
from rdm_pyomo.estimation.estimator import run
from rdm_pyomo.linear.enclosure import starting_box
from rdm_pyomo.methods.rdm.contractor import RdmContractor
from rdm_pyomo.methods.rdm.discs import narrowed_by_discs


@pytest.fixture
def discs_alone(monkeypatch):
    """Makes an estimate end with the discs, and lists the boxes that they gave."""
    boxes = []

    def finish(contractor, box):
        boxes.append(narrowed_by_discs(contractor._problem, box))
        return boxes[-1] or box

    monkeypatch.setattr(RdmContractor, "contract", lambda _, box: box)
    monkeypatch.setattr(RdmContractor, "widths", lambda *_: [np.zeros(1)])
    monkeypatch.setattr(RdmContractor, "finish", finish)
    return boxes


def test_discs_hold_opendss_solution_at_the_edge_of_its_rows(tmp_path, discs_alone, monkeypatch):
    monkeypatch.setattr("rdm_pyomo.methods.rdm.discs._WORTH_A_ROUND", np.inf)
    for seed in range(8):
        scenario, truth = metered_random_feeder(tmp_path, seed, at_edge=True)
        assert cut_off(run(scenario), truth) == []
    assert sum(box is not None for box in discs_alone) >= 6


def test_discs_closely_hold_the_exact_range_of_two_buses(tmp_path, discs_alone):
    found = run(two_buses(tmp_path)).bounds_of([FAR_VOLTAGE])
    least, greatest = far_voltage(550, 220), far_voltage(450, 180)
    assert found.lo[0] <= least < greatest <= found.hi[0]
    assert found.width[0] < 2 * (greatest - least)


def test_discs_leave_a_box_that_is_already_narrow_to_the_lp(tmp_path):
    outcome = run(two_buses(tmp_path))
    with numerics():
        assert narrowed_by_discs(outcome.problem, starting_box(outcome.problem)) is not None
        assert narrowed_by_discs(outcome.problem, outcome.box) is None


@pytest.mark.parametrize("slight, has_lp_rounds", [(np.inf, False), (0, True)])
def test_a_series_holds_opendss_solution_with_or_without_lp_rounds(
    tmp_path, monkeypatch, slight, has_lp_rounds
):
    monkeypatch.setattr("rdm_pyomo.methods.rdm.discs._WORTH_A_ROUND", np.inf)
    monkeypatch.setattr("rdm_pyomo.methods.rdm.contractor._SLIGHT_REMAINDER", slight)
    rounds = []
    for seed in range(6):
        scenario, truth = metered_random_feeder(tmp_path, seed, at_edge=True)
        outcome = run(replace(scenario, of_a_series=True))
        assert cut_off(outcome, truth) == []
        rounds.append(len(outcome.rounds))
    assert (min(rounds) > 2) == has_lp_rounds  # the discs and the closing pass count as two
