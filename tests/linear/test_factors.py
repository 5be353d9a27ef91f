"""Solves with the LU factors, and the bound on their error, against exact fractions."""

from fractions import Fraction

import numpy as np
import pytest
from scipy import sparse

from rdm_pyomo.linear import factors


def random_matrix(random, size, decades=0):
    matrix = random.normal(size=(size, size)) * (random.random((size, size)) < 4 / size) + np.eye(size)[::-1]
    return matrix * 10.0 ** random.uniform(-decades, decades, (size, size))


def exact_solution(matrix, right):
    rows = [[*map(Fraction, row), Fraction(end)] for row, end in zip(matrix.tolist(), right, strict=True)]
    for k in range(len(rows)):
        rows[k:] = sorted(rows[k:], key=lambda row: not row[k])
        pivot = [x / rows[k][k] for x in rows[k]]
        rows = [[x - row[k] * y for x, y in zip(row, pivot, strict=True)] for row in rows]
        rows[k] = pivot
    return [row[-1] for row in rows]


@pytest.mark.parametrize("with_kernel", [True, False])
def test_both_solves_meet_their_systems(monkeypatch, with_kernel):
    assert factors.KERNEL_WORKS
    monkeypatch.setattr(factors, "KERNEL_WORKS", with_kernel)
    matrix, right = random_matrix(np.random.default_rng(0), 60), sparse.eye_array(60, 7, k=-5).tocoo()
    lu, entries = factors.Factors(sparse.csr_array(matrix)), (right.row, right.col, right.data, 7)
    assert matrix @ lu.solve(*entries)[lu.places] == pytest.approx(right.toarray(), abs=1e-9)
    adjoint = lu.solve_transposed(*entries)[lu.transposed_places]
    assert matrix.T @ adjoint == pytest.approx(right.toarray(), abs=1e-9)
    assert matrix @ lu.solve_dense(right.toarray()) == pytest.approx(right.toarray(), abs=1e-9)
    assert lu.solve_dense(matrix[3], transposed=True) == pytest.approx(np.eye(60)[3], abs=1e-9)
    assert (lu.forward_error(np.zeros(60), np.ones(60)) < 1e-3).all()


def test_a_solve_does_not_depend_on_earlier_matrices_of_its_pattern(monkeypatch):
    random = np.random.default_rng(0)
    matrix, right = random_matrix(random, 60), random.normal(size=60)
    answers = []
    for earlier in ([], [matrix * random.normal(size=matrix.shape)]):
        monkeypatch.setattr(factors, "_orderings", {})
        *_, lu = (factors.Factors(sparse.csr_array(each)) for each in (*earlier, matrix))
        answers.append(lu.solve_dense(right).tolist())
    assert answers[0] == answers[1]


@pytest.mark.parametrize("doubt", [0, 1e-9])
@pytest.mark.parametrize("seed", range(12))
def test_the_forward_error_holds_the_exact_solution(seed, doubt):
    random, every = np.random.default_rng(seed), np.arange(14)
    matrix, right = random_matrix(random, 14, decades=seed // 2), random.normal(size=14)
    lu = factors.Factors(sparse.csr_array(matrix))
    found = lu.solve(every, 0 * every, right, 1)[lu.places, 0]
    missed = [Fraction(x) + Fraction(doubt) * int(random.choice([-1, 1])) for x in right]
    exact = exact_solution(matrix, missed)
    error = lu.forward_error(np.full(14, doubt), 1.001 * np.abs(np.array(exact, float)) + np.abs(found))
    assert all(abs(x - Fraction(y)) <= Fraction(e) for x, y, e in zip(exact, found, error, strict=True))


@pytest.mark.parametrize("seed", range(12))
def test_the_adjoint_doubt_holds_the_exact_residual(seed):
    random, every, exact = np.random.default_rng(seed), np.arange(30), np.vectorize(Fraction, otypes=[object])
    matrix, right = random_matrix(random, 30, decades=seed // 2), random.normal(size=30)
    lu, sizes = factors.Factors(sparse.csr_array(matrix)), 10.0 ** random.uniform(-3, 3, 30)
    adjoint = lu.solve_transposed(every, 0 * every, right, 1)[lu.transposed_places, 0]
    missed = np.abs(exact(right) - exact(adjoint) @ exact(matrix)) @ exact(sizes)
    bound = np.abs(adjoint) @ lu.adjoint_doubt(sizes)
    assert missed <= Fraction(bound) < 1e-9 * np.abs(adjoint) @ np.abs(matrix) @ sizes
