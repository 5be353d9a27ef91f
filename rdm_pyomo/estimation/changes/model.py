"""The Pyomo instance that holds both networks: today's LP, with expressions for before and after."""

from typing import Any

import numpy as np
import pyomo.core as pyo

from rdm_pyomo.arithmetic.context import numerics
from rdm_pyomo.arithmetic.rectangle import Complexes
from rdm_pyomo.grid.quantities import Entries
from rdm_pyomo.linear.columns import Columns
from rdm_pyomo.linear.condensation import Condensation
from rdm_pyomo.linear.elimination import Forms
from rdm_pyomo.linear.linearisation import Linearisation
from rdm_pyomo.lp.certificate import box_bounds
from rdm_pyomo.methods.rdm.condensed import Condensed
from rdm_pyomo.methods.rdm.instance import for_its_user
from rdm_pyomo.models.terms import alphas_of
from rdm_pyomo.problem.box import Box
from rdm_pyomo.problem.problem import Problem

Network = tuple[Problem, Box, Complexes]  # with the box and the centre that its forms hold for


def both_networks(before: Network, after: Network, columns: Columns, proved: Box) -> Any:
    """The instance's own expressions, such as `e`, are of the state after the change.

    Its block `before` has the same expressions for today's state, in the same α. `columns` has the changed
    network's inputs, and `proved` its final bounds.
    """
    problem, box, centre = after
    with numerics():
        today = Condensed(*before)
        linearisation = Linearisation(problem.quantities, centre)
        condensation = Condensation(problem, linearisation, box, columns)

        def forms(entries: Entries) -> Forms:
            """What is not in today's α becomes part of each quantity's remainder."""
            found = condensation.forms(linearisation.weights(entries))
            own, todays = np.hsplit(found.slopes, [len(columns) - len(today.columns)])
            return Forms(todays, found.constant + box_bounds(own) + linearisation.offsets(proved, entries))

        instance = for_its_user(today.instance, today.program, problem, proved, forms, proved)
        instance.before = pyo.Block(doc="the same expressions for the state before the change")
        instance.before._alphas = alphas_of(instance)
        for_its_user(instance.before, today.program, today.problem, today.box, today.quantity, today.box)
    return instance
