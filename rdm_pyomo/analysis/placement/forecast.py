"""The bounds that are expected once some new meters have read the best estimate."""

from dataclasses import dataclass, fields, replace
from functools import cached_property

from rdm_pyomo.analysis.findings import bound
from rdm_pyomo.analysis.limits.verdicts import UNDECIDED, Item, judge
from rdm_pyomo.analysis.placement.goals import bus_voltages
from rdm_pyomo.analysis.placement.ranking import Readings
from rdm_pyomo.analysis.request import Request
from rdm_pyomo.arithmetic.rectangle import Complexes
from rdm_pyomo.errors import InputError
from rdm_pyomo.estimation.outcome import Outcome
from rdm_pyomo.grid.scenario import Scenario
from rdm_pyomo.grid.selection import Selection
from rdm_pyomo.lp.budget import Budget
from rdm_pyomo.methods.rdm.contractor import RdmContractor
from rdm_pyomo.problem.box import Contradiction
from rdm_pyomo.problem.rows import Rows


@dataclass(frozen=True, eq=False)
class Forecast:
    scenario: Scenario  # with the expected readings
    state: Complexes  # the best estimate, which they are of
    own: Outcome  # for the best estimate's state of any unknown switches
    whole: Outcome  # for all the states that are left

    @staticmethod
    def of(scenario: Scenario, outcome: Outcome, state: Complexes) -> "Forecast":
        own = Outcome(**{each.name: getattr(outcome, each.name) for each in fields(Outcome)})
        return Forecast(scenario, state, own, outcome)

    @cached_property
    def width(self) -> float:
        """The mean over the buses' voltage magnitudes, in pu."""
        bounds = self.whole.bounds_of(bus_voltages(self.whole))
        return round(float((bounds.hi - bounds.lo).mean()), 9)

    @cached_property
    def undecided(self) -> list[Item]:
        verdicts = judge(self.whole)
        return [item for item in (*verdicts.voltages, *verdicts.loadings) if item.verdict == UNDECIDED]

    def after(self, readings: Readings, selection: Selection, afresh: bool = False) -> "Forecast":
        """It goes on from the bounds so far, unless the readings change a default and so need `afresh`."""
        scenario = _with(self.scenario, readings)
        if afresh:
            own = self._estimate(_with(self.own.problem.scenario, readings), selection)
        else:
            own = self._contracted(readings, selection)
        whole = self._estimate(scenario, selection) if self.whole.cases > 1 else own
        return Forecast(scenario, self.state, own, whole)

    def _contracted(self, readings: Readings, selection: Selection) -> Outcome:
        """One round is enough, as the remainders are small already."""
        assert self.own.box
        problem = self.own.problem.believing(readings)
        problem.solved, problem.wanted = self.state, selection.choose(problem.wanted)
        new, contractor = Rows(problem.quantities, readings), RdmContractor(problem, Budget())
        try:
            box = contractor.finish(contractor.contract(self.own.box.narrowed(new.entries, new.values)))
        except Contradiction:
            raise InputError("tolerance: it is finer than the best estimate's own rounding") from None
        return replace(self.own, problem=problem, box=box)

    def _estimate(self, scenario: Scenario, selection: Selection) -> Outcome:
        outcome = bound(scenario, Request(selection=selection), self.own.problem.feeder, budget := Budget())
        if budget.interrupted:
            raise KeyboardInterrupt
        if not outcome.box:
            raise InputError("the expected readings contradict the defaults that they bring about")
        return outcome


def _with(scenario: Scenario, readings: Readings) -> Scenario:
    return replace(scenario, measurements=(*scenario.measurements, *readings))
