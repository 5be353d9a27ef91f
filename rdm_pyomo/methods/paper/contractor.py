"""The LP contractor as published: every α is minimised and maximised in every round."""

from typing import Any

import numpy as np

from rdm_pyomo.arithmetic.interval import Floats, Interval
from rdm_pyomo.grid.quantities import Entries
from rdm_pyomo.linear.elimination import Extension, Forms
from rdm_pyomo.linear.enclosure import enclose
from rdm_pyomo.linear.linearisation import Linearisation
from rdm_pyomo.lp.budget import Budget
from rdm_pyomo.lp.program import read_program
from rdm_pyomo.lp.sweep import NEGLIGIBLE, Sweep
from rdm_pyomo.methods.paper.mean_value import MeanValueForms
from rdm_pyomo.methods.paper.unknowns import Unknowns
from rdm_pyomo.models.paper import paper_model
from rdm_pyomo.models.rows import inequality_data
from rdm_pyomo.problem.box import Box, Contradiction, Evidence, reconcile
from rdm_pyomo.problem.problem import Problem

_BLOCK = 128


class PaperContractor:
    def __init__(self, problem: Problem, budget: Budget, extend: Extension | None = None) -> None:
        self._problem, self._budget, self._extend = problem, budget, extend
        self._unknowns = Unknowns(problem)
        self._abstract = paper_model()
        self.model: Any = None

    def contract(self, box: Box) -> Box:
        """Steps 2 and 3."""
        unknowns, budget = self._unknowns, self._budget
        ranges = unknowns.ranges(box)
        self.model = self._instantiate(box, ranges)
        program = read_program(self.model)
        sweep = Sweep(self.model, program, budget, simplex_only=True)
        if (proof := sweep.proof_of_emptiness(budget.remaining)) is not None:
            raise Contradiction(Evidence(unknowns.entries, np.abs(proof @ program.matrix)[: len(ranges)]))

        lower, upper = np.zeros(len(ranges)), np.ones(len(ranges))
        wide = np.flatnonzero(ranges.width > NEGLIGIBLE)
        budget.expect(len(wide))
        for block in np.split(wide, range(_BLOCK, len(wide), _BLOCK)):
            if budget.spent():
                break
            alphas = np.zeros((len(block), program.matrix.shape[1]))
            alphas[np.arange(len(block)), block] = 1
            found = sweep.complete(sweep.begin(alphas, np.zeros(len(block)))).ranges
            lower[block], upper[block] = found.lo, found.hi
            budget.advance(len(block))
        if (crossed := lower > upper).any():
            raise Contradiction(Evidence(unknowns.entries[crossed], np.ones(crossed.sum())))
        box = unknowns.narrow(box, Interval(lower, upper) * ranges.width + ranges.lo)
        return enclose(reconcile(box, self._problem.quantities), self._problem.quantities)

    def widths(self, box: Box) -> list[Floats]:
        """Step 4: the states, and the measurements."""
        states = np.arange(self._problem.equations.size)
        voltages = self._problem.equations.voltage_states
        return [box.magnitude.width[voltages], box.re.width[states], box[self._problem.rows.entries].width]

    def finish(self, box: Box) -> Box:
        """The rounds leave nothing out: other quantities follow from the states by interval evaluation."""
        return box

    def _instantiate(self, box: Box, ranges: Interval) -> Any:
        forms = MeanValueForms(self._problem, self._unknowns, ranges)
        data = self._unknowns.data(ranges)
        for name, labels, matrix, ends in forms.families():
            data |= {f"{name}_index": {None: labels}, **inequality_data(name, labels, matrix, ends)}
        instance = self._abstract.create_instance({None: data})
        if self._extend:
            size = self._problem.equations.size
            linearisation = Linearisation(
                self._problem.quantities, box.re.mid[:size] + 1j * box.im.mid[:size]
            )

            def quantity(entries: Entries) -> Forms:
                slopes, constant = forms.in_alphas(forms.over_state(linearisation.rows(entries)))
                return Forms(slopes.toarray(), constant + linearisation.offsets(box, entries))

            self._extend(instance, box, quantity)
        return instance
