"""One Pyomo instance held in a persistent HiGHS. Only this file touches the interface's private parts."""

from typing import Any

import highspy
import numpy as np
import pyomo.core as pyo
from numpy.typing import NDArray
from pyomo.contrib.solver.solvers.highs import Highs
from scipy import sparse

from rdm_pyomo.arithmetic.interval import Floats
from rdm_pyomo.lp.program import Program

_PIVOTS_PER_DIMENSION = 50  # far above a normal solve; this only ends one that cycles
_UNSCALED, _EQUILIBRATED = 0, 2


class Session:
    """Changes only the objective between solves, so that each starts from the last one's basis.

    Nothing that it returns is trusted: the certificate decides.
    """

    def __init__(self, instance: Any, program: Program) -> None:
        """The `program` has the instance's constraints as arrays, which load far faster than expressions."""
        variables, interface = list(instance.component_data_objects(pyo.Var)), Highs()
        interface.set_instance(pyo.ConcreteModel())
        interface.add_variables(variables)
        self._highs: Any = interface._solver_model
        self._columns = np.arange(len(variables), dtype=np.int32)
        matrix, ends = sparse.csr_array(program.matrix), program.rows
        self._highs.changeObjectiveSense(highspy.ObjSense.kMinimize)
        pivots = _PIVOTS_PER_DIMENSION * (len(variables) + len(ends))
        options = {
            "output_flag": False,
            "presolve": "off",
            "simplex_scale_strategy": _UNSCALED,  # the rows are scaled already
            "solver": "simplex",
            "simplex_iteration_limit": pivots,
        }
        for name, value in options.items():
            self._highs.setOptionValue(name, value)
        self._highs.addRows(
            len(ends), ends.lo, ends.hi, matrix.nnz, matrix.indptr[:-1], matrix.indices, matrix.data
        )
        self._ends = ends
        # HiGHS refuses every row at once if one has a huge coefficient.
        self._loaded = self._highs.getNumRow() == len(ends)

    def ignore(self, constraints: NDArray[np.bool_]) -> None:
        """Solve without these constraints from now on, and with all the others."""
        if self._loaded:
            lower, upper = np.where(constraints, [[-np.inf], [np.inf]], [self._ends.lo, self._ends.hi])
            self._highs.changeRowsBounds(len(lower), np.arange(len(lower), dtype=np.int32), lower, upper)

    def minimise(self, costs: Floats, seconds: float) -> tuple[Floats, Floats] | None:
        """The optimal vertex and its multipliers, or None if the solve fails."""
        scale = np.abs(costs).max() or 1.0
        for scaling in (_UNSCALED, _EQUILIBRATED):  # from the last basis, and then afresh
            self._highs.setOptionValue("simplex_scale_strategy", scaling)
            status = self._run(costs / scale, seconds)
            if status == highspy.HighsModelStatus.kOptimal:
                found = self._highs.getSolution()
                return np.array(found.col_value), np.array(found.row_dual) * scale
            self._highs.clearSolver()
            if status == highspy.HighsModelStatus.kTimeLimit:
                break
        return None

    def infeasibility_ray(self, seconds: float) -> Floats | None:
        """Multipliers, of either sign, that may prove the rows contradictory. None if they seem not to be."""
        if self._run(np.zeros(len(self._columns)), seconds) != highspy.HighsModelStatus.kInfeasible:
            return None
        _, found, ray = self._highs.getDualRay()
        return np.array(ray) if found else None

    def _run(self, costs: Floats, seconds: float) -> Any:
        if not (self._loaded and np.isfinite(costs).all()):
            return highspy.HighsModelStatus.kModelError
        highs = self._highs
        highs.setOptionValue("time_limit", highs.getRunTime() + max(seconds, 0.0))  # it counts all runs
        highs.changeColsCost(len(costs), self._columns, costs)
        highs.run()
        return highs.getModelStatus()
