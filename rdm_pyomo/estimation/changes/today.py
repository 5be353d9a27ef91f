"""The LP of today's network: every state that the readings allow is some α that meets its constraints."""

from collections.abc import Callable
from functools import partial

import numpy as np

from rdm_pyomo.arithmetic.interval import Floats, Interval
from rdm_pyomo.estimation.fixed_point import method_for
from rdm_pyomo.estimation.outcome import Outcome
from rdm_pyomo.estimation.task import Task
from rdm_pyomo.lp.targets import Targets
from rdm_pyomo.methods.rdm.condensed import Condensed

Recipe = Callable[[], Condensed]


class Today:
    """Today's LP, made from a finished estimate of one case.

    Raises:
        Contradiction: One more round proves that the readings contradict each other.
    """

    def __init__(self, task: Task, estimate: Outcome) -> None:
        assert estimate.box
        self.problem, self.budget = estimate.problem, task.budget
        method = method_for(task, self.problem)
        # The extra round moves the centre of the linearisation to the middle of the feasible states.
        self.box = method.contract(estimate.box)
        step = method.step_at(self.box)
        self.lp, self._sweep = step.lp, step.sweep
        #: builds an LP with the same α again, without the user's constraints or any meters that may be faulty
        self.recipe: Recipe = partial(Condensed, self.problem, self.box, self.centre, None, self.lp.is_first)

    def ranges(self, targets: Targets | Floats, gaps: Floats, negligible: Floats | float = 0.0) -> Interval:
        """The proved range of each linear function of the α.

        A range may be too wide by about its gap, as a share of its width. One that is `negligible` without
        the LP's constraints is not solved for.
        """
        padded = Targets.of(targets).padded(self.lp.program.matrix.shape[1])  # for the user's own variables
        found: Interval = self._sweep.complete(self._sweep.begin(padded, gaps, negligible)).ranges
        return found

    @property
    def centre(self) -> np.ndarray:
        """The state about which the LP is linearised."""
        return np.asarray(self.lp.linearisation.centre[: self.problem.equations.size])
