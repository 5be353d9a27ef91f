"""The sweep against SciPy's linprog, and what it assumes of Pyomo's and SciPy's private parts."""

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.optimize import linprog

from rdm_pyomo import InputError
from rdm_pyomo.arithmetic.interval import Interval
from rdm_pyomo.lp.budget import Budget
from rdm_pyomo.lp.highs import Session
from rdm_pyomo.lp.persistent import read_program
from rdm_pyomo.lp.program import Program
from rdm_pyomo.lp.sweep import Sweep
from rdm_pyomo.lp.targets import Targets


def instance_of(matrix, lower, upper):
    model = pyo.ConcreteModel()
    model.alpha = pyo.Var(range(matrix.shape[1]), bounds=(0, 1))
    model.rows = pyo.ConstraintList()
    for row, low, high in zip(matrix.tolist(), lower, upper, strict=True):
        model.rows.add((low, sum(a * model.alpha[j] for j, a in enumerate(row) if a), high))
    return model


def session_of(model):
    return Session(read_program(model))


def test_the_session_maps_columns_and_rows_back_to_the_model():
    """The first variable is in no row, and the rows name the others out of order."""
    session = session_of(instance_of(np.array([[0, 0, 2.0], [0, 1, 1]]), [1, 1.25], [2, 2]))
    vertex, multipliers = session.minimise(np.array([-1.0, 1, 3]), np.inf)
    assert vertex == pytest.approx([1, 0.75, 0.5])
    assert multipliers == pytest.approx([1, 1])


def test_rows_that_highs_refuses_give_no_solution():
    session = session_of(instance_of(np.array([[1e16, 1]]), [1], [2]))
    assert session.minimise(np.ones(2), np.inf) is None


@pytest.mark.parametrize(("columns", "simplex_only"), [(30, True), (30, False), (900, False)])
def test_ranges_hold_linprog_s_and_are_within_their_gap(columns, simplex_only):
    random = np.random.default_rng(columns)
    kinds = random.integers(0, 40, columns)  # as on a feeder, many columns are nearly parallel
    matrix, targets = (
        random.normal(size=(rows, 40))[:, kinds] * random.normal(1, 0.02, (rows, columns)) for rows in (8, 20)
    )
    through = matrix @ random.uniform(0, 1, columns)
    model = instance_of(matrix, through - 0.1, through + 0.1)
    sweep = Sweep(read_program(model, dense=True), Budget(), simplex_only)
    found = sweep.complete(sweep.begin(targets, np.full(20, 0.01))).ranges

    rows = {
        "A_ub": np.vstack([matrix, -matrix]),
        "b_ub": np.append(through, -through) + 0.1,
        "bounds": (0, 1),
    }
    least, greatest = (np.array([s * linprog(s * c, **rows).fun for c in targets]) for s in (1, -1))
    assert (found.lo <= least + 1e-9).all()
    assert (found.hi >= greatest - 1e-9).all()
    assert (found.width / (greatest - least)).mean() < 1.015


def test_contradictory_rows_are_proved_so():
    for lower, empty in ((1.5, True), (0.5, False)):
        model = instance_of(np.array([[1.0, 1], [1, 1]]), [lower, 0], [2, 1])
        proof = Sweep(read_program(model, dense=True), Budget()).proof_of_emptiness(np.inf)
        assert (proof is not None) == empty


def test_a_program_must_be_linear_in_rdm_variables():
    model = instance_of(np.eye(2), [0, 0], [1, 1])
    model.product = pyo.Constraint(expr=model.alpha[0] * model.alpha[1] <= 1)
    with pytest.raises(InputError, match="product is not linear"):
        read_program(model)
    model.own = pyo.Var()
    with pytest.raises(InputError, match="own must be an RDM variable"):
        read_program(model)


def test_a_zone_keeps_the_constraints_that_it_feels():
    """Each constraint has columns of its own, so the ranges can be added up by hand."""
    random, blocks, size = np.random.default_rng(0), 100, 11
    matrix = np.kron(np.eye(blocks), np.ones(size))
    program = Program(matrix, Interval.of(np.full(blocks, 5.0), np.full(blocks, 6.0)))
    weights = random.uniform(0.5, 1, (160, 20))
    targets = Targets(weights, matrix[40:60], np.empty(0, np.intp))
    sweep = Sweep(program, Budget())
    found = sweep.complete(sweep.begin(targets, np.full(len(weights), 0.01))).ranges
    total = weights.sum(axis=1)
    assert (found.lo <= 5 * total).all() and (found.hi >= 6 * total).all()
    assert (found.width < 1.03 * total).all()
