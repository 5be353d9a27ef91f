"""The nonconvex Pyomo instance, written out once and solved in this process for many objectives."""

import importlib
import io
from typing import Any

import numpy as np
import pyomo.core as pyo
from scipy import sparse

from rdm_pyomo.arithmetic.interval import Floats, Interval
from rdm_pyomo.arithmetic.rectangle import Complexes
from rdm_pyomo.errors import import_extra
from rdm_pyomo.grid.powerflow import to_complex, to_real
from rdm_pyomo.grid.quantities import Entries, Part
from rdm_pyomo.grid.scenario import Prior
from rdm_pyomo.lp.budget import Budget
from rdm_pyomo.methods.opt.objective import Objective, PhasorRows
from rdm_pyomo.models.nonconvex import nonconvex_model
from rdm_pyomo.problem.problem import Problem

_OPTIONS = {
    "print_level": 0,
    "sb": "yes",
    "tol": 1e-6,
    "constr_viol_tol": 1e-7,
    "bound_relax_factor": 0.0,
    "obj_scale_certificate_threshold": 0.0,  # or it logs each large weight to the terminal
}
# The problem is nearly an LP, so Mehrotra's steps, which have no safeguard, mostly get there sooner.
_ATTEMPTS: list[dict[str, Any]] = [{"mehrotra_algorithm": "yes", "max_iter": 30}, {"max_iter": 150}]
_CONVERGED = (0, 1)  # to the tolerance, or to an acceptable one
_MARGIN = 1e-5  # of a meter's half-width, so that a point within the solver's tolerance still meets it
_EXACT = 1e-10  # pu; a narrower row is an equation
_EXACT_UNIT = 1e-2  # pu
_KINDS = ("re", "im", "square", "angle", "p", "q")  # by Part


def import_solver() -> Any:
    return import_extra("pounce", "opt", "local optimisation")


class LocalSolver:
    """Nothing that it returns is trusted: a power flow decides whether a point is feasible."""

    def __init__(self, problem: Problem, phasors: PhasorRows, budget: Budget) -> None:
        importlib.import_module("pyomo.environ")  # the writer needs its plugins, which are slow to load
        from pyomo.repn.plugins.nl_writer import NLWriter

        self._pounce, self._budget = import_solver(), budget
        self.instance = nonconvex_model().create_instance({None: _data(problem, phasors)})
        self.instance.target = pyo.Objective(expr=0, doc="each solve puts one quantity here")
        text = io.StringIO()
        written = NLWriter().write(self.instance, text, linear_presolve=False, scale_model=False)
        self._nlp = self._pounce.parse_nl_text(text.getvalue())
        position = {id(variable): k for k, variable in enumerate(self.instance.x.values())}
        #: the real state of each of the solver's variables
        self._order = np.array([position[id(variable)] for variable in written.variables])
        self._columns = np.argsort(self._order)

    def minimise(self, objective: Objective, weight: float, start: Complexes) -> tuple[Complexes, bool]:
        """Where the search for the least weight·objective ended, and whether it converged."""
        nlp = self._nlp
        callbacks = _Callbacks(nlp, objective, weight, self._columns[objective.support], self._budget)
        for attempt in _ATTEMPTS:
            solver = self._pounce.Problem(nlp.n, nlp.m, callbacks, nlp.x_l, nlp.x_u, nlp.g_l, nlp.g_u)
            for name, value in (_OPTIONS | attempt).items():
                solver.add_option(name, value)
            x, report = solver.solve(to_real(start)[self._order])
            if (converged := report["status"] in _CONVERGED) or self._budget.spent():
                break
        return to_complex(np.asarray(x)[self._columns]), converged


class _Callbacks:
    """The instance's constraints under another objective, by the names that the solver calls."""

    def __init__(self, nlp: Any, objective: Objective, weight: float, columns: Any, budget: Budget) -> None:
        self._nlp, self._objective, self._weight = nlp, objective, weight
        self._columns, self._budget = columns, budget
        self._lower = np.nonzero(columns[:, None] >= columns)
        self.constraints, self.jacobian = nlp.constraints, nlp.jacobian
        self.jacobianstructure = nlp.jacobian_structure

    def objective(self, x: Floats) -> float:
        return self._weight * self._objective.value(x[self._columns])

    def gradient(self, x: Floats) -> Floats:
        gradient = np.zeros(len(x))
        gradient[self._columns] = self._weight * self._objective.gradient(x[self._columns])
        return gradient

    def hessianstructure(self) -> tuple[Any, ...]:
        """The solver adds up entries that share a place."""
        pairs = zip(self._nlp.hessian_structure(), self._lower, strict=True)
        return tuple(np.concatenate([theirs, self._columns[ours]]) for theirs, ours in pairs)

    def hessian(self, x: Floats, multipliers: Floats, factor: float) -> Floats:
        own = factor * self._weight * self._objective.hessian(x[self._columns])[self._lower]
        return np.concatenate([self._nlp.hessian(x, multipliers, 0.0), own])

    def intermediate(self, *_: Any, **__: Any) -> bool:
        return not self._budget.spent()


def _data(problem: Problem, phasors: PhasorRows) -> dict[str, Any]:
    quantities, equations = problem.quantities, problem.equations
    states = [(number, *label) for number, label in enumerate(equations.labels)]

    def terms(matrix: Any, row: int) -> list[tuple[Any, complex]]:
        span = slice(*matrix.indptr[row : row + 2])
        return [(states[k], complex(c)) for k, c in zip(matrix.indices[span], matrix.data[span], strict=True)]

    entries, values = _rows(problem)
    is_input = np.isin(entries.keys, problem.inputs.keys)
    exact, squared = values.width < _EXACT, entries.part == Part.MAGNITUDE
    values = Interval.where(squared, values.square(), values)
    # A magnitude that may be zero needs no lower end, where its gradient would vanish.
    values = Interval(np.where(squared & (values.lo <= 0), -values.hi, values.lo), values.hi)
    operands: list[Any] = entries.index.tolist()
    for row in np.flatnonzero(entries.part >= Part.P):
        products = quantities.products_in(entries.index[[row]])
        operands[row] = np.column_stack([quantities.voltage[products], quantities.current[products]]).tolist()
    used = sorted({int(k) for each in operands for k in np.ravel(each)})
    names = [
        str(rows[0].address) if rows else f"prior on phasor {index} {_KINDS[part]}"
        for rows, part, index in zip(problem.rows.of(entries), entries.part, entries.index, strict=True)
    ]
    columns = {
        "kind": [_KINDS[part] for part in entries.part],
        "operands": operands,
        "middle": values.mid.tolist(),
        "unit": np.where(exact, _EXACT_UNIT, values.width / 2).tolist(),
        "reach": np.where(exact, 0, np.where(is_input, 1, 1 - _MARGIN)).tolist(),
    }
    laws = states[: equations.linear.value.shape[0]]
    return {
        "STATES": {None: states},
        "LAWS": {None: laws},
        "PHASORS": {None: used},
        "ROWS": {None: names},
        "law_terms": {law: terms(equations.linear.value, law[0]) for law in laws},
        "phasor_terms": {k: terms(sparse.csr_array(phasors.row(k)[None]), 0) for k in used},
        **{name: dict(zip(names, column, strict=True)) for name, column in columns.items()},
    }


def _rows(problem: Problem) -> tuple[Entries, Interval]:
    """The default prior is too far off to bind, so only one that the scenario sets becomes rows."""
    entries, box = problem.rows.entries, problem.rows.box
    if problem.scenario.prior != Prior():
        entries = Entries.join(entries, Entries.of(problem.prior.phasors, Part.MAGNITUDE, Part.ANGLE))
        box = problem.prior.narrow(box)
    entries = entries.distinct()
    entries = entries[(entries.part != Part.ANGLE) | (box[entries].width < 2 * np.pi)]
    return entries, box[entries]
