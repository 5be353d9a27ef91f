"""A Pyomo instance's constraints as arrays. The proofs are about these, so about what the user sees."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pyomo.core as pyo
from pyomo.repn import generate_standard_repn
from scipy import sparse

from rdm_pyomo.arithmetic.interval import Floats, Interval
from rdm_pyomo.errors import InputError


@dataclass(frozen=True, eq=False)
class Program:
    """The set of α in [0, 1]ⁿ for which matrix · α lies in `rows`. All the numbers are finite and exact."""

    matrix: Any  # dense or sparse
    rows: Interval

    @cached_property
    def row_sizes(self) -> Floats:
        """The sum of the magnitudes of everything in each row."""
        return abs(self.matrix).sum(axis=1) + self.rows.largest


def components(instance: Any) -> tuple[list[Any], list[Any]]:
    """The instance's variables and its active constraints, in the order of a Program's columns and rows."""
    return (
        list(instance.component_data_objects(pyo.Var)),
        list(instance.component_data_objects(pyo.Constraint, active=True)),
    )


def read_program(instance: Any, dense: bool = False) -> Program:
    variables, constraints = components(instance)
    for variable in variables:
        if variable.bounds != (0, 1) or variable.fixed or not variable.is_continuous():
            raise InputError(
                f"variable {variable.name} must be an RDM variable: continuous and free on [0, 1]"
            )
    column = {id(variable): number for number, variable in enumerate(variables)}
    starts, ends = [0], []
    columns: list[int] = []
    values: list[float] = []
    for constraint in constraints:
        terms = generate_standard_repn(constraint.body, quadratic=False)
        if not terms.is_linear():
            raise InputError(f"constraint {constraint.name} is not linear")
        try:
            columns += [column[id(variable)] for variable in terms.linear_vars]
        except KeyError:
            raise InputError(f"constraint {constraint.name} uses a variable of another model") from None
        values += terms.linear_coefs
        starts.append(len(values))
        ends.append((constraint.lb, constraint.ub, terms.constant))
    shape = len(constraints), len(variables)
    matrix = sparse.csr_array((np.array(values, float), np.array(columns, np.intp), starts), shape=shape)
    lower, upper, constant = np.array(ends, float).reshape(-1, 3).T
    # An open side is NaN here, and gives way to what the variables' own bounds imply.
    rows = Interval(lower, upper) - constant
    reach = 2 * abs(matrix).sum(axis=1) + 1
    rows = Interval(np.fmax(rows.lo, -reach), np.fmin(rows.hi, reach))
    return Program(matrix.toarray() if dense else matrix, rows)
