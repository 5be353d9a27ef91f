"""Warnings for when the readings say so little that the voltage bounds are nearly as wide as the prior."""

import numpy as np

from rdm_pyomo.grid.quantities import Part
from rdm_pyomo.problem.box import Box
from rdm_pyomo.problem.problem import Problem
from rdm_pyomo.wording import count

_NEAR, _NEAR_IF_RESTING = 2 / 3, 1 / 6  # of the prior's width; a narrow bound may rest on it by its angle


def near_the_prior(problem: Problem, box: Box) -> str:
    """A sentence with what to measure, or nothing if no wanted node's voltage is near the prior."""
    prior, equations = problem.prior, problem.equations
    shares = box.magnitude.width[prior.phasors] / prior.magnitude.width
    least = np.where(np.isin(prior.phasors, problem.resting(box)), _NEAR_IF_RESTING, _NEAR)
    near = np.isfinite(prior.angle.width) & (shares > least)
    wanted = np.intersect1d(problem.targets.indices(Part.MAGNITUDE), list(equations.nodes.values()))
    if not len(nodes := np.intersect1d(prior.phasors[near], wanted)):
        return ""
    widest = equations.labels[nodes[box.magnitude.width[nodes].argmax()]][0]
    head = "" if (problem.meters.part == Part.P).any() else ", and p and q in each phase at the feeder's head"
    return (
        f"The bounds are near the prior for {len(nodes):,} of {count(len(wanted), 'voltage')}: "
        f"measure the voltage at {widest}{head}."
    )


def collapse_warning(reach: float) -> str:
    """`reach` is the share of the way to a corner of the inputs' rows up to which power flows were found."""
    return (
        "Some loads within their ranges seem to have no power flow at all. Going from the middle of the "
        f"ranges to the worst mix of their ends, none was found beyond about {reach:.0%} of the way: there "
        "the voltage collapses. The bounds hold the states that do exist, some of them close to collapse."
    )
