"""Checks advice by running the estimate with it. Advice that does not give bounds is never printed."""

import signal
from dataclasses import dataclass, replace

from rdm_pyomo.analysis.diagnosis.conditions import Conditions, conditions_for
from rdm_pyomo.analysis.diagnosis.tangent import Clock
from rdm_pyomo.errors import InputError
from rdm_pyomo.estimation.estimator import SnapshotEstimator
from rdm_pyomo.estimation.names import METHODS
from rdm_pyomo.estimation.outcome import Outcome
from rdm_pyomo.grid.measurement import CLOSED, Measurement
from rdm_pyomo.grid.scenario import Scenario
from rdm_pyomo.grid.selection import Selection
from rdm_pyomo.lp.budget import Budget
from rdm_pyomo.lp.elastic import Unsolved
from rdm_pyomo.problem.prepared import PreparedNetwork
from rdm_pyomo.problem.problem import Problem


@dataclass(frozen=True)
class Cure:
    """What to add to a run so that it has bounds. Each field but `rows` is the option of the same name."""

    pseudo: float = 0.0
    lines: float = 0.0
    taps: int = 0
    phases: tuple[str, ...] = ()
    rows: tuple[Measurement, ...] = ()
    set_aside: bool = False
    allocate: bool = False

    def applied(self, scenario: Scenario) -> Scenario:
        """The scenario with this cure, which never lowers one of its options.

        A row for a switch replaces the scenario's own row for it. Any other row is added.
        """
        switches = {row.address for row in self.rows if row.address.quantity == CLOSED}
        kept = [row for row in scenario.measurements if row.address not in switches]
        return replace(
            scenario,
            pseudo=max(scenario.pseudo, self.pseudo),
            lines=max(scenario.lines, self.lines),
            taps=max(scenario.taps, self.taps),
            phases=tuple(dict.fromkeys((*scenario.phases, *self.phases))),
            allocate=scenario.allocate or self.allocate,
            measurements=(*kept, *self.rows),
        )


class Trials:
    """Tries variants of a contradictory snapshot, for as long as the clock allows."""

    def __init__(self, estimator: SnapshotEstimator, clock: Clock) -> None:
        self.scenario, self.clock, self._estimator = estimator.scenario, clock, estimator
        self._verdicts: dict[Cure, bool] = {}

    def helps(self, cure: Cure) -> bool:
        """Whether the user's own run, with this cure, goes to its end and has bounds."""
        if cure not in self._verdicts:
            outcome = self.estimate(cure.applied(self.scenario))
            self._verdicts[cure] = bool(outcome and outcome.box and outcome.complete)
        return self._verdicts[cure]

    def estimate(self, scenario: Scenario, selection: Selection | None = None) -> Outcome | None:
        """Estimates a scenario with the user's options. None if time is up or the scenario is refused."""
        if not (seconds := self.clock()) > 0:
            return None
        request, budget = self._estimator.request, Budget(seconds)
        # A method with no guarantee leaves the proof of a contradiction to `rdm`.
        method = request.method if METHODS[request.method].guaranteed and not selection else "rdm"
        selection = selection or request.selection
        # A contradiction is among today's readings, so a change that the user asks about has no part in it.
        request = replace(request, method=method, selection=selection, on_case=None, change=None)
        try:
            return self._estimator.fork(scenario=scenario, request=request).bound(budget)
        except InputError:  # the fault would be in what we changed, not in the user's files
            return None
        finally:
            if budget.interrupted:  # Ctrl-C is meant for the whole diagnosis, not just for this estimate
                signal.raise_signal(signal.SIGINT)

    def conditions(self, scenario: Scenario, is_rewired: bool = False) -> Conditions:
        """The conditions of a scenario whose switches and phases are known, with every meter believed.

        Set `is_rewired` if its network differs for this trial only, so that it is not cached. Raises Unsolved
        if the time is up, and InputError if the network has no power flow.
        """
        if not self.clock() > 0:
            raise Unsolved
        feeder = PreparedNetwork.of(scenario) if is_rewired else self._estimator.networks.of(scenario)
        return conditions_for(Problem(replace(scenario, tolerate=0), feeder))
