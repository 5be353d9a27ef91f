"""Step 1 of the paper: finite bounds on everything, from the rows and the prior alone."""

import numpy as np

from rdm_pyomo.arithmetic.interval import Interval
from rdm_pyomo.arithmetic.rectangle import Rectangle
from rdm_pyomo.grid.coefficients import Coefficients
from rdm_pyomo.grid.quantities import Part, Quantities
from rdm_pyomo.linear.currents import bounded_currents
from rdm_pyomo.problem.box import Box, reconcile
from rdm_pyomo.problem.problem import Problem


def starting_box(problem: Problem, known: Box | None = None) -> Box:
    """The rows, or else what is `known`, within the prior, and with finite bounds on all the rest."""
    quantities, equations = problem.quantities, problem.equations
    # The prior bounds the voltages, and through them the legs' currents.
    box = reconcile(problem.prior.narrow(known or problem.rows.box), quantities)
    sizes = np.nan_to_num(box.magnitude.hi[: equations.size], nan=np.inf, posinf=np.inf)
    sizes = bounded_currents(equations, box.re[equations.parameter_states], sizes)
    states, either_way = np.arange(equations.size), Interval(-sizes, sizes)
    box = box.narrowed_part(Part.MAGNITUDE, states, Interval.of(0, sizes))
    return enclose(box.narrowed_phasors(states, Rectangle(either_way, either_way)), quantities)


def enclose(box: Box, quantities: Quantities) -> Box:
    """Bound every phasor and power by plain interval evaluation from the states."""
    size, count = quantities.equations.size, quantities.phasor_count
    parts = evaluate(quantities.real_phasors, Interval.join(box.re[:size], box.im[:size]))
    return reconcile(
        box.narrowed_phasors(np.arange(count), Rectangle(parts[:count], parts[count:])), quantities
    )


def evaluate(rows: Coefficients, values: Interval) -> Interval:
    doubt = Interval.of(values.largest).mapped(rows.error).hi
    return values.mapped(rows.value) + Interval(-doubt, doubt)
