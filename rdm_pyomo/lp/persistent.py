"""Reading a Pyomo instance as a program, and solving it through one of Pyomo's persistent interfaces.

Pyomo has three families of them: `pyomo.contrib.solver` (as `highs`), APPSI (as `appsi_highs`), and the
classic one (as `gurobi_persistent`). Each has a small adapter here.
"""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import numpy as np
import pyomo.environ as pyo
from numpy.typing import NDArray
from pyomo.common.log import LoggingIntercept
from pyomo.contrib.appsi import base as appsi
from pyomo.contrib.solver.common import base as contrib
from pyomo.contrib.solver.common.results import TerminationCondition
from pyomo.core.expr import LinearExpression, MonomialTermExpression
from pyomo.repn import generate_standard_repn
from pyomo.solvers.plugins.solvers.persistent_solver import PersistentSolver
from scipy import sparse

from rdm_pyomo.arithmetic.interval import Floats, Interval
from rdm_pyomo.errors import InputError
from rdm_pyomo.lp.program import Program

_NO_LIMIT = 1e8  # seconds


def components(instance: Any) -> tuple[list[Any], list[Any]]:
    """The instance's variables and its active constraints, in the order of a Program's columns and rows."""
    return (
        list(instance.component_data_objects(pyo.Var)),
        list(instance.component_data_objects(pyo.Constraint, active=True)),
    )


def read_program(instance: Any, dense: bool = False) -> Program:
    """The instance's active constraints as arrays. Raises InputError unless they are linear in α."""
    variables, constraints = components(instance)
    for variable in variables:
        if variable.bounds != (0, 1) or variable.fixed or not variable.is_continuous():
            raise InputError(
                f"variable {variable.name} must be an RDM variable: continuous and free on [0, 1]; "
                "use a constraint to limit it further"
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
    # An open side is NaN here. It is replaced by a number that the variables' own bounds cannot reach.
    rows = Interval(lower, upper) - constant
    reach = 2 * abs(matrix).sum(axis=1) + 1
    rows = Interval(np.fmax(rows.lo, -reach), np.fmin(rows.hi, reach))
    return Program(matrix.toarray() if dense else matrix, rows)


def linear_sum(coefficients: Floats, variables: list[Any]) -> Any:
    """coefficients · variables, as a Pyomo expression. It always has a term, since a constraint needs one."""
    used = np.flatnonzero(coefficients).tolist() or [0]
    pairs = zip(coefficients[used].tolist(), map(variables.__getitem__, used), strict=True)
    return LinearExpression(list(map(MonomialTermExpression, pairs)))


def add_constraints(instance: Any, name: str, program: Program) -> None:
    """Adds the program's constraints to the instance, whose variables are the program's columns."""
    variables, matrix = components(instance)[0], sparse.csr_array(program.matrix)
    instance.add_component(name, constraints := pyo.ConstraintList())
    for row, (lower, upper) in enumerate(
        zip(program.rows.lo.tolist(), program.rows.hi.tolist(), strict=True)
    ):
        constraints.add((lower, linear_sum(matrix[[row]].toarray()[0], variables), upper))


class _Interface:
    """One persistent solver, loaded with an instance. Only the objective changes after that."""

    def __init__(self, solver: Any, instance: Any) -> None:
        self._solver, self._instance = solver, instance
        solver.set_instance(instance)

    def solve(self, objective: Any, variables: list[Any], constraints: list[Any], seconds: float) -> Any:
        """The variables' values and the constraints' duals, or None if no optimum was found."""
        raise NotImplementedError


class _Contrib(_Interface):
    def __init__(self, solver: Any, instance: Any) -> None:
        solver.config.load_solutions = solver.config.raise_exception_on_nonoptimal_result = False
        _stop_looking_for_changes(solver.config.auto_updates)
        super().__init__(solver, instance)
        if solver.name == "highs":  # it prints a line for each new objective, until a solve has set this
            solver.config.solver_options["output_flag"] = False
            solver.solve(instance, time_limit=0)

    def solve(self, objective: Any, variables: list[Any], constraints: list[Any], seconds: float) -> Any:
        self._solver.config.time_limit = seconds
        results = self._solver.solve(self._instance)
        if results.termination_condition != TerminationCondition.convergenceCriteriaSatisfied:
            return None
        values, duals = results.solution_loader.get_vars(variables), results.solution_loader.get_duals()
        return [values[each] for each in variables], [duals[each] for each in constraints]


class _Appsi(_Interface):
    def __init__(self, solver: Any, instance: Any) -> None:
        solver.config.load_solution = False
        _stop_looking_for_changes(solver.update_config)
        super().__init__(solver, instance)

    def solve(self, objective: Any, variables: list[Any], constraints: list[Any], seconds: float) -> Any:
        self._solver.config.time_limit = seconds
        if self._solver.solve(self._instance).termination_condition != appsi.TerminationCondition.optimal:
            return None
        values, duals = self._solver.get_primals(variables), self._solver.get_duals()
        return [values[each] for each in variables], [duals[each] for each in constraints]


class _Classic(_Interface):
    """This family has no common option for a time limit, so the clock is only checked between its solves."""

    def solve(self, objective: Any, variables: list[Any], constraints: list[Any], seconds: float) -> Any:
        self._solver.set_objective(objective)
        results = self._solver.solve(load_solutions=False, save_results=False)
        if results.solver.termination_condition != pyo.TerminationCondition.optimal:
            return None
        had_suffix = hasattr(self._instance, "dual")
        self._solver.load_vars(variables)
        self._solver.load_duals()
        duals = [self._instance.dual[each] for each in constraints]
        if not had_suffix:
            del self._instance.dual
        return [each.value for each in variables], duals


def _stop_looking_for_changes(settings: Any) -> None:
    """Searching the whole instance before every solve would cost more than the solve."""
    for name in settings:
        if name.startswith(("check_for_", "update_")):
            settings[name] = name.startswith("update_objective")


def _persistent_solvers() -> Iterator[tuple[str, type, type[_Interface]]]:
    """The name, class and adapter of each persistent solver that Pyomo knows."""
    families = (
        (contrib.PersistentSolverBase, _Contrib),
        (appsi.PersistentSolver, _Appsi),
        (PersistentSolver, _Classic),
    )
    wrappers = contrib.LegacySolverWrapper, appsi.LegacySolverInterface  # they hide the persistent methods
    for name in pyo.SolverFactory:
        solver = next(k for k in pyo.SolverFactory.get_class(name).__mro__ if not issubclass(k, wrappers))
        yield from ((name, solver, adapter) for family, adapter in families if issubclass(solver, family))


@cache
def _solver_named(name: str) -> tuple[type, type[_Interface]]:
    """A short name such as `gurobi` stands for that solver's persistent interface."""
    known, short = {each[0]: each[1:] for each in _persistent_solvers()}, name.lower()
    matches = [known[each] for each in (short, f"{short}_persistent", f"appsi_{short}") if each in known]
    if not matches:
        fault = f"the solver '{name}' has no persistent interface in Pyomo"
        fault = fault if short in pyo.SolverFactory else f"unknown solver '{name}'"
        raise InputError(f"{fault}; use one of {', '.join(sorted(known))}")
    for solver, adapter in matches:
        if _is_available(solver, adapter):
            return solver, adapter
    raise InputError(
        f"the solver '{name}' is not installed, or has no licence; install it and its Python package, "
        "or use highs, which comes with rdm-pyomo"
    )


def _is_available(solver: type, adapter: type[_Interface]) -> bool:
    try:
        with LoggingIntercept(module="pyomo"):
            return bool(solver().available(False) if adapter is _Classic else solver().available())
    except Exception:  # each interface reports a missing library in its own way
        return False


def check_solver(name: str) -> None:
    """Raises InputError unless the name is that of a persistent solver which can be used here."""
    if not isinstance(name, str):
        raise InputError(f"the solver must be given by its name, such as 'highs', not as {name!r}")
    _solver_named(name)


class PersistentSession:
    """An `LpSolver` that solves the instance itself. `program` is what `read_program` makes of it.

    Raises InputError if the solver itself raises an error, as when its licence does not cover the LP's size.
    """

    def __init__(self, name: str, instance: Any, program: Program) -> None:
        self._name, self._instance, self._program = name, instance, program
        self._variables, self._constraints = components(instance)
        self._objective = pyo.Objective(expr=self._variables[0], doc="the quantity that is being bounded")
        self._load(np.ones(len(self._constraints), bool))

    def ignore(self, constraints: NDArray[np.bool_]) -> None:
        if (constraints == self._is_kept).any():
            self._load(~constraints)

    def minimise(self, costs: Floats, seconds: float) -> tuple[Floats, Floats] | None:
        # A variable that is in no constraint goes to its cheaper end, and has no bearing on the multipliers.
        point, multipliers = (costs < 0).astype(float), np.zeros(len(self._constraints))
        if not np.isfinite(costs).all():
            return None
        if not self._used_variables:
            return point, multipliers
        scale = np.abs(costs[self._is_used]).max() or 1.0
        self._objective.expr = linear_sum(costs[self._is_used] / scale, self._used_variables)
        # Some solvers count all their solves towards the time limit.
        limit = min(max(seconds, 0.0), _NO_LIMIT) + time.monotonic() - self._loaded_at
        with self._solving():
            found = self._interface.solve(
                self._objective, self._used_variables, self._kept_constraints, limit
            )
        if found is None:
            return None
        point[self._is_used], multipliers[self._is_kept] = found
        return point, multipliers * scale

    def infeasibility_ray(self, seconds: float) -> Floats | None:
        """Pyomo gives no rays. The duals of the least total stretch that admits a point serve as one."""
        if self.minimise(np.zeros(len(self._variables)), seconds) is not None:
            return None
        kept, count = np.flatnonzero(self._is_kept), len(self._variables)
        program = Program(sparse.csr_array(self._program.matrix)[kept], self._program.rows[kept])
        stretches = sparse.diags_array(program.row_sizes)
        program = Program(sparse.hstack([program.matrix, stretches, -stretches], "csr"), program.rows)
        model = pyo.ConcreteModel()
        model.alpha = pyo.Var(range(program.matrix.shape[1]), bounds=(0, 1))
        add_constraints(model, "stretched", program)
        costs = np.append(np.zeros(count), np.ones(2 * len(kept)))
        if (found := PersistentSession(self._name, model, program).minimise(costs, seconds)) is None:
            return None
        ray = np.zeros(len(self._constraints))
        ray[kept] = found[1]
        return ray

    def _load(self, is_kept: NDArray[np.bool_]) -> None:
        """Hands the instance to a new solver, with only these of its constraints."""
        self._is_kept, self._is_used = is_kept, is_kept @ abs(self._program.matrix) > 0
        self._kept_constraints = [self._constraints[k] for k in np.flatnonzero(is_kept)]
        self._used_variables = [self._variables[k] for k in np.flatnonzero(self._is_used)]
        left_out = [self._constraints[k] for k in np.flatnonzero(~is_kept)]
        solver, adapter = _solver_named(self._name)
        for constraint in left_out:
            constraint.deactivate()
        with self._solving():
            self._interface = adapter(solver(), self._instance)
        for constraint in left_out:
            constraint.activate()
        self._loaded_at = time.monotonic()

    @contextmanager
    def _solving(self) -> Iterator[None]:
        """The instance has an objective only within this, so that its user can add one afterwards."""
        self._instance.add_component("_objective", self._objective)
        try:
            with LoggingIntercept(module="pyomo"):
                yield
        except Exception as error:  # each solver has errors of its own
            raise InputError(f"the solver '{self._name}' failed: {error}") from error
        finally:
            self._instance.del_component(self._objective)
