"""One LP that holds both networks: today's, with the changed network's quantities written in its α."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from rdm_pyomo.arithmetic.context import numerics
from rdm_pyomo.arithmetic.rectangle import Complexes
from rdm_pyomo.estimation.changes.today import Recipe
from rdm_pyomo.estimation.loss_and_unbalance import StateLp
from rdm_pyomo.grid.coefficients import Coefficients
from rdm_pyomo.grid.quantities import Entries
from rdm_pyomo.linear.columns import Columns
from rdm_pyomo.linear.condensation import Condensation
from rdm_pyomo.linear.elimination import Forms
from rdm_pyomo.linear.linearisation import Linearisation
from rdm_pyomo.lp.certificate import box_bounds
from rdm_pyomo.methods.rdm.condensed import Condensed
from rdm_pyomo.problem.box import Box
from rdm_pyomo.problem.problem import Problem


@dataclass(frozen=True, eq=False)
class BothNetworks:
    """An LP can take tens of megabytes, so only what is needed to build it again is kept."""

    today: Recipe
    problem: Problem  # of the changed network
    box: Box  # with `centre`, what the changed network is linearised for
    centre: Complexes
    columns: Columns  # the changed network's inputs: first in α of its own, and then in today's

    def lps(self) -> tuple[Condensed, StateLp]:
        """Today's LP, and the same program with the changed network's phasors."""
        today = self.today()
        linearisation = Linearisation(self.problem.quantities, self.centre)
        condensation = Condensation(self.problem, linearisation, self.box, self.columns)

        def forms(weights: Coefficients) -> Forms:
            """What is not in today's α becomes part of each form's constant."""
            found = condensation.forms(weights)
            own, todays = np.hsplit(found.slopes, [len(self.columns) - len(today.columns)])
            return Forms(todays, found.constant + box_bounds(own))

        return today, StateLp(today.program, linearisation, forms)

    def instance(self, proved: Box) -> Any:
        """The Pyomo instance. Its own expressions, such as `e`, are of the state after the change.

        Its block `before` has the same expressions for today's state, in the same α. `proved` has the final
        bounds of the changed network.
        """
        import pyomo.core as pyo  # Pyomo takes a while to load

        from rdm_pyomo.methods.rdm.instance import for_its_user
        from rdm_pyomo.models.terms import alphas_of

        with numerics():
            today, after = self.lps()

            def quantity(entries: Entries) -> Forms:
                found = after.forms(after.linearisation.weights(entries))
                return Forms(found.slopes, found.constant + after.linearisation.offsets(proved, entries))

            instance = for_its_user(today.instance, today.program, self.problem, proved, quantity, proved)
            instance.before = pyo.Block(doc="the same expressions for the state before the change")
            instance.before._alphas = alphas_of(instance)
            for_its_user(instance.before, today.program, today.problem, today.box, today.quantity, today.box)
        return instance
