"""The LP contractor as published: every α is minimised and maximised in every round."""

from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from rdm_pyomo.arithmetic.interval import EPS, Floats, Indices, Interval
from rdm_pyomo.grid.coefficients import Coefficients
from rdm_pyomo.grid.quantities import Entries, Part
from rdm_pyomo.linear.elimination import Extension, Forms
from rdm_pyomo.linear.enclosure import enclose, evaluate
from rdm_pyomo.linear.linearisation import Linearisation
from rdm_pyomo.lp.budget import Budget
from rdm_pyomo.lp.certificate import box_bounds
from rdm_pyomo.lp.persistent import PersistentSession, read_program
from rdm_pyomo.lp.sweep import NEGLIGIBLE, Sweep
from rdm_pyomo.methods.paper.parameters import Parameters
from rdm_pyomo.methods.paper.unknowns import Unknowns
from rdm_pyomo.models.earlier_names import add_earlier_names
from rdm_pyomo.models.paper import paper_model
from rdm_pyomo.models.physical import concluded
from rdm_pyomo.problem.box import Box, Contradiction, Evidence, reconcile
from rdm_pyomo.problem.problem import Problem

_BLOCK = 128  # variables, between two looks at the clock


class PaperContractor:
    """A round instantiates `models.paper` on the box, solves (39) for each α, and narrows the box."""

    def __init__(
        self, problem: Problem, budget: Budget, extend: Extension | None = None, solver: str | None = None
    ) -> None:
        """`extend` edits each round's Pyomo instance. A named `solver` solves every LP from that instance."""
        self._problem, self._budget, self._extend, self._solver = problem, budget, extend, solver
        self._unknowns = Unknowns(problem)
        self._abstract, self._parameters = paper_model(), Parameters(problem, self._unknowns)
        self.model: Any = None
        self.feedback = 1.0

    def contract(self, box: Box) -> Box:
        """Steps 2 and 3."""
        instance = self._abstract.create_instance({None: self._parameters.at(box)})
        if self._extend:
            add_earlier_names(instance, self._unknowns.renamed)
            self._extend(instance, box, partial(self._forms, box))
        ranges, tour = self._unknowns.ranges(box), self._unknowns.tour
        alphas = self._extremes(instance, tour[ranges.width[tour] > NEGLIGIBLE])
        self.model = partial(self._for_its_user, instance, box, alphas)
        box = self._unknowns.narrow(box, alphas * ranges.width + ranges.lo)
        return enclose(reconcile(box, self._problem.quantities), self._problem.quantities)

    def widths(self, box: Box) -> list[Floats]:
        """Step 4: the states, and the measurements."""
        states = np.arange(self._problem.equations.size)
        voltages = self._problem.equations.voltage_states
        return [box.magnitude.width[voltages], box.re.width[states], box[self._problem.rows.entries].width]

    def finish(self, box: Box) -> Box:
        """The rounds leave nothing out: other quantities follow from the states by interval evaluation."""
        return box

    def _extremes(self, instance: Any, wide: Indices) -> Interval:
        """(39): the least and greatest of each `wide` α. Raises Contradiction if the LP is proved empty."""
        entries, budget = self._unknowns.entries, self._budget
        program = read_program(instance)
        session = PersistentSession(self._solver, instance, program) if self._solver else None
        sweep = Sweep(program, budget, simplex_only=True, session=session)
        if (proof := sweep.proof_of_emptiness(budget.remaining)) is not None:
            raise Contradiction(Evidence(entries, np.abs(proof @ program.matrix)[: len(entries)]))

        lower, upper = np.zeros(len(entries)), np.ones(len(entries))
        budget.expect(len(wide))
        for block in np.split(wide, range(_BLOCK, len(wide), _BLOCK)):
            if budget.spent():
                break
            objectives = np.zeros((len(block), program.matrix.shape[1]))
            objectives[np.arange(len(block)), block] = 1
            found = sweep.ranges(objectives, np.zeros(len(block)))
            lower[block], upper[block] = found.lo, found.hi
            budget.advance(len(block))
        if (crossed := lower > upper).any():
            raise Contradiction(Evidence(entries[crossed], np.ones(crossed.sum())))
        return Interval(lower, upper)

    def _forms(self, box: Box, entries: Entries) -> Forms:
        """Each quantity in the α: its own variable, or else its linear part about the middle of the box."""
        unknowns, size = self._unknowns, self._problem.equations.size
        linearisation = Linearisation(self._problem.quantities, box.re.mid[:size] + 1j * box.im.mid[:size])
        has_variable = np.isin(entries.keys, unknowns.entries.keys) & (entries.part != Part.MAGNITUDE)
        sums = Coefficients.stack(unknowns.from_states(linearisation.rows(entries)), unknowns.pick(entries))
        sums = sums[np.arange(len(entries)) + len(entries) * has_variable]
        remainders = Interval.where(has_variable, Interval.of(0.0), linearisation.offsets(box, entries))
        ranges = unknowns.ranges(box)
        doubt = Interval.of(ranges.width).mapped(sums.error + 2 * EPS * abs(sums.value)).hi
        constant = evaluate(sums, Interval.of(ranges.lo)) + Interval(-doubt, doubt) + remainders
        return Forms((sums.value @ sparse.diags_array(ranges.width)).toarray(), constant)

    def _as_bounded(self, box: Box, entries: Entries) -> Forms:
        """A sum of states is bounded term by term, so all but its largest term count as its remainder."""
        forms = self._forms(box, entries)
        is_largest = np.arange(forms.slopes.shape[1]) == np.abs(forms.slopes).argmax(axis=1)[:, None]
        return Forms(forms.slopes * is_largest, forms.constant + box_bounds(forms.slopes * ~is_largest))

    def _for_its_user(self, instance: Any, box: Box, alphas: Interval, proved: Box) -> Any:
        if not hasattr(instance, "_physical"):
            add_earlier_names(instance, self._unknowns.renamed)
        return concluded(instance, self._problem, box, partial(self._as_bounded, box), alphas.mapped, proved)
