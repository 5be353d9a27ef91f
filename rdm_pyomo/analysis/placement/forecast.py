"""The bounds that are expected once some new meters have read the best estimate."""

from dataclasses import dataclass
from functools import cached_property

from rdm_pyomo.analysis.placement.goals import bus_voltages
from rdm_pyomo.analysis.placement.ranking import Readings
from rdm_pyomo.arithmetic.rectangle import Complexes
from rdm_pyomo.errors import InputError
from rdm_pyomo.estimation.estimator import SnapshotEstimator
from rdm_pyomo.estimation.limits.verdicts import UNDECIDED, Item, judge
from rdm_pyomo.estimation.outcome import Outcome
from rdm_pyomo.lp.budget import Budget


@dataclass(frozen=True, eq=False)
class Forecast:
    estimator: SnapshotEstimator  # with the readings that the new meters are expected to give
    state: Complexes  # the point estimate, which those readings are taken from
    own: Outcome  # for the point estimate's state of any unknown switches
    whole: Outcome  # for all the states of the switches that are not ruled out

    @cached_property
    def width(self) -> float:
        """The mean over the buses' voltage magnitudes, in pu."""
        bounds = self.whole.bounds_of(bus_voltages(self.whole))
        return round(float((bounds.hi - bounds.lo).mean()), 9)

    @cached_property
    def undecided(self) -> list[Item]:
        verdicts = judge(self.whole)
        return [item for item in (*verdicts.voltages, *verdicts.loadings) if item.verdict == UNDECIDED]

    def after(self, readings: Readings, budget: Budget, afresh: bool = False) -> "Forecast":
        """With one more meter. The bounds so far are narrowed, or estimated `afresh` if a default changes."""
        estimator = self.estimator.fork(readings=readings)
        if afresh:
            own = estimator.fork(scenario=self.own.problem.scenario, readings=readings).bound(budget)
        else:
            own = estimator.narrow(self.own, readings, self.state, budget)
            if not own.box:
                raise InputError("tolerance: it is finer than the best estimate's own rounding")
        whole = estimator.bound(budget) if self.whole.cases > 1 else own
        if not (own.box and whole.box):
            raise InputError("the expected readings contradict the defaults that they bring about")
        return Forecast(estimator, self.state, own, whole)
