"""Outcomes for the tests of what is done with bounds."""

import numpy as np

from rdm_pyomo.arithmetic.interval import Interval
from rdm_pyomo.estimation.outcome import Outcome
from rdm_pyomo.grid.quantities import Entries, Part
from rdm_pyomo.linear.enclosure import starting_box
from rdm_pyomo.problem.prepared import PreparedNetwork
from rdm_pyomo.problem.problem import Problem


def made_up_outcome(scenario, spread):
    """Bounds of a relative `spread` about a power flow, for feeders too large to estimate in a test."""
    with np.errstate(all="ignore"):
        problem = Problem(scenario, PreparedNetwork(scenario.network))
        phasors = Entries.of(np.arange(problem.quantities.phasor_count), Part.MAGNITUDE, Part.ANGLE)
        values = problem.quantities.evaluate(problem.solved, phasors)
        radius = spread * np.where(phasors.part == Part.ANGLE, 1, values) + 1e-9
        box = starting_box(problem).narrowed(phasors, Interval.around(values, radius))
    return Outcome(problem, "rdm", True, box, None, [], 0.0, True, problem.assumptions)
