"""The defaults that a run can show to be too narrow: the prior, and the voltages that generators hold."""

from collections.abc import Callable

from rdm_pyomo.arithmetic.rectangle import Complexes
from rdm_pyomo.estimation.corners import corner_flows
from rdm_pyomo.estimation.holding import Holding
from rdm_pyomo.lp.budget import Budget
from rdm_pyomo.problem.box import Box
from rdm_pyomo.problem.problem import Problem


class Revisions:
    """One snapshot's problem, with its defaults widened as far as the runs so far have called for."""

    def __init__(self, build: Callable[..., Problem], published_prior: bool, budget: Budget) -> None:
        """`build` takes the last arguments of a Problem."""
        self._build, self._published_prior, self._budget = build, published_prior, budget
        self._corners: list[Complexes] = []
        #: below 1 if a corner of the inputs' rows was tried, and had no power flow
        self.reach = 1.0
        self.problem = build()
        self._holding = Holding.of(self.problem)
        if self._holding:
            self.rebuild()

    def rebuild(self) -> None:
        holding = self._holding
        self.problem = self._build(self._corners, holding.defaults if holding else ([], []))
        self.problem.warnings += holding.warnings if holding else []

    def revise(self, box: Box | None) -> bool:
        """Whether to run again after these bounds, or a contradiction. The least change comes first."""
        holding = self._holding
        revised = (
            (holding and holding.loosen(box))
            or self._widen_prior(box)
            or (holding and not box and holding.give_up("the readings contradict it"))
        )
        if revised:
            self.rebuild()
        return bool(revised)

    def _widen_prior(self, box: Box | None) -> bool:
        """Once. Bounds are kept if they rest on the published prior, or there is no time to start again."""
        problem, budget = self.problem, self._budget

        def must_keep() -> bool:
            return box is not None and (self._published_prior or budget.remaining <= 2 * budget.elapsed)

        if self._corners or must_keep():
            return False
        voltages = problem.resting(box) if box else problem.prior.phasors
        corners, self.reach = corner_flows(problem, voltages, (self._holding or problem).power_flow, budget)
        if corners and not must_keep() and problem.prior_needs_widening(corners):
            self._corners = corners
        return bool(self._corners)
