"""Losses, unbalance and the voltages between phases, against OpenDSS and against brute force."""

import cmath
import itertools
import math
from collections import Counter

import numpy as np
import pandas as pd
import pytest
from support.changes import Trial, change_table, random_change
from support.uncertain import uncertain_case

from rdm_pyomo import estimate, read_scenario
from rdm_pyomo.arithmetic.interval import Interval
from rdm_pyomo.lp import quadratic
from rdm_pyomo.lp.budget import Budget
from rdm_pyomo.lp.program import Program

TURN = cmath.rect(1, 2 * math.pi / 3)


def expected(truth, element, phase, quantity):
    if quantity == "loss":
        losses = Counter()
        for address, kw in truth.items():
            if address.terminal and (address.phase, address.quantity) == ("total", "p"):
                losses.update({address.element: kw, "circuit.all": kw})
        return losses[element]
    u = {x: complex(*(truth.get((element, None, x, part), 0) for part in "ef")) for x in "abc"}
    if quantity == "v":
        return abs(u[phase[0]] - u[phase[1]]) / math.sqrt(3)
    return 100 * abs((u["a"] + u["b"] / TURN + u["c"] * TURN) / (u["a"] + u["b"] * TURN + u["c"] / TURN))


@pytest.mark.parametrize("seed", [0, 1, 2, 4, 6, 7, 8, 10])
def test_random_feeders_hold_opendss_s_values(tmp_path, seed):
    scenario, truth = uncertain_case(tmp_path, seed, unknown=int(seed % 3 == 0), parameters=bool(seed % 2))
    check(estimate(scenario, quantities="v_ll,loss,unbalance"), truth)


@pytest.mark.parametrize("seed", range(2))
def test_they_hold_opendss_s_values_after_a_change(tmp_path, seed):
    trial = Trial.of(tmp_path, seed, parameters=seed % 3 == 2).knowing_the_inputs([0.3, 0.002][seed % 2])
    truth = random_change(trial, seed)
    check(estimate(trial.scenario, quantities="v_ll,loss,unbalance", change=change_table(*trial.rows)), truth)


def check(result, truth):
    assert {"v", "loss"} <= set(result.bounds.quantity) <= {"v", "loss", "unbalance"}
    for element, _, phase, quantity, lower, upper in result.bounds.itertuples(index=False):
        slack = 1e-6 if quantity == "v" else 2e-4
        assert lower - slack <= expected(truth, element, phase, quantity) <= upper + slack, (
            element,
            quantity,
        )


@pytest.mark.parametrize("change", [None, change_table(("bus.65", None, "total", "p", 0))])
def test_the_shared_references_are_held_closely(shared, change):
    """A change that adds nothing must not lose what the meters say."""
    case = shared / "cases/ieee123-field"
    scenario = read_scenario(case / "network.dss", case / "measurements.csv")
    result = estimate(scenario, quantities="loss,unbalance", change=change)
    found = result.bounds.assign(point=result.point.value)
    rows = pd.read_csv(shared / "changes/ieee123-field-derived.csv").merge(found, on=["element", "quantity"])
    assert len(rows) == 4
    assert ((rows.lower <= rows.attained_min) & (rows.attained_max <= rows.upper)).all()
    assert rows.point.between(rows.attained_min, rows.attained_max).all()
    ratios = (rows.upper - rows.lower) / (rows.attained_max - rows.attained_min)
    assert (ratios <= 1.25).all()


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("most_columns", [4, 600])
def test_the_greatest_sum_of_squares_is_above_every_feasible_point(monkeypatch, seed, most_columns):
    monkeypatch.setattr(quadratic, "_MOST_COLUMNS", most_columns)
    random = np.random.default_rng(seed)
    slopes, matrix, linear = (
        random.normal(size=(5, 6)),
        random.normal(size=(seed % 3, 6)),
        random.normal(size=6),
    )
    constants, ends = (
        Interval.around(3 * random.normal(size=5), 0.01),
        Interval.around(matrix.sum(axis=1) / 2, 0.6),
    )
    grid = np.array(list(itertools.product(np.linspace(0, 1, 5), repeat=6)))
    grid = grid[((grid @ matrix.T >= ends.lo) & (grid @ matrix.T <= ends.hi)).all(axis=1)]
    attained = (np.square(np.abs(grid @ slopes.T + constants.mid) + 0.01).sum(axis=1) + grid @ linear).max()
    bound = quadratic.greatest_sum_of_squares(Program(matrix, ends), slopes, constants, linear, Budget())
    assert attained <= bound
    assert most_columns < 6 or bound <= 1.3 * attained
