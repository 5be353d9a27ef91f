"""Power flows at the corners of the rows that push a voltage furthest, to try the default prior against."""

from contextlib import suppress

import numpy as np

from rdm_pyomo.arithmetic.interval import Floats
from rdm_pyomo.arithmetic.rectangle import Complexes
from rdm_pyomo.errors import NetworkError
from rdm_pyomo.grid.quantities import Entries, Part
from rdm_pyomo.linear.elimination import Elimination, tangent_laws
from rdm_pyomo.linear.linearisation import Linearisation
from rdm_pyomo.lp.budget import Budget
from rdm_pyomo.problem.attained import evaluate_near
from rdm_pyomo.problem.box import Box
from rdm_pyomo.problem.problem import Problem

_REACHES = (1, 0.75, 0.5)  # of the way to a corner, which may be beyond collapse


def corner_flows(problem: Problem, box: Box, budget: Budget) -> list[Complexes]:
    """States that meet every row, for the weakest voltage in each phase of those that rest on the prior."""
    quantities, resting = problem.quantities, problem.resting(box)
    if not len(resting):
        return []
    unloaded = quantities.phasors.value[resting] @ problem.feeder.unloaded
    sagging = np.abs(quantities.phasors.value[resting] @ problem.solved / unloaded - 1)
    phases = np.round(np.angle(unloaded, deg=True) / 30) % 12  # to earth, between lines, or shifted
    weakest = {phases[k]: resting[k] for k in np.argsort(sagging, kind="stable")}
    linear = Linearisation(quantities, problem.solved)
    slopes, _ = Elimination(tangent_laws(problem, linear), linear.rows(problem.inputs)).gradients(
        linear.rows(Entries.of(list(weakest.values()), Part.MAGNITUDE)), np.ones(2 * problem.equations.size)
    )
    inputs, meters = box[problem.inputs], problem.rows.box[problem.meters]

    def towards(signs: Floats) -> Complexes | None:
        for reach in _REACHES:
            if budget.spent():
                break
            with suppress(NetworkError):
                return problem.power_flow(inputs.mid + reach * signs * (inputs.hi - inputs.lo) / 2)
        return None

    def meets_the_meters(flow: Complexes) -> bool:
        values = evaluate_near(quantities, flow, problem.meters, meters)
        return bool(np.all((meters.lo <= values) & (values <= meters.hi)))

    flows = map(towards, np.sign([*slopes, *-slopes]))
    return [flow for flow in flows if flow is not None and meets_the_meters(flow)]
