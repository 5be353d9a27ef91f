"""The estimator: a scenario, a request, and the chain of contractors that bounds its states."""

from collections.abc import Callable, Iterable, Sequence
from functools import partial

from rdm_pyomo.arithmetic.context import numerics
from rdm_pyomo.arithmetic.rectangle import Complexes
from rdm_pyomo.errors import InputError
from rdm_pyomo.estimation.changes.contractor import with_change
from rdm_pyomo.estimation.fixed_point import fixed_point, one_more_round, proving_contradictions
from rdm_pyomo.estimation.hook import Constrain
from rdm_pyomo.estimation.loss_and_unbalance import tightening_loss_and_unbalance
from rdm_pyomo.estimation.names import METHODS
from rdm_pyomo.estimation.outcome import Outcome
from rdm_pyomo.estimation.phases import over_phases
from rdm_pyomo.estimation.reduced import on_reduced_network
from rdm_pyomo.estimation.switching import over_switches
from rdm_pyomo.estimation.task import Contractor, Request, Task
from rdm_pyomo.grid.measurement import CLOSED, CONNECTED, Address, Measurement
from rdm_pyomo.grid.phasing import phasing_of
from rdm_pyomo.grid.scenario import Scenario
from rdm_pyomo.grid.selection import Selection
from rdm_pyomo.grid.switches import nearest_state, stated
from rdm_pyomo.lp.budget import Budget
from rdm_pyomo.problem.allocation import check_allocation
from rdm_pyomo.problem.parameters import parameters_of
from rdm_pyomo.problem.prepared import PreparedNetworks


def _showing_each_case(inner: Contractor, task: Task) -> Outcome:
    outcome = inner(task)
    if task.request.on_case and outcome.box:
        task.request.on_case(outcome)
    return outcome


#: From the outermost inwards. Each deals with one thing, and hands simpler tasks to the next.
_COMBINATORS: list[Callable[[Contractor, Task], Outcome]] = [
    over_switches,
    over_phases,
    _showing_each_case,
    with_change,
    tightening_loss_and_unbalance,
    proving_contradictions,
    on_reduced_network,
]


class SnapshotEstimator:
    """Bounds the states of one snapshot. It never changes: other readings or options make a fork.

    An estimator and its forks share their prepared networks, so each network is prepared once.
    """

    def __init__(
        self, scenario: Scenario, request: Request | None = None, networks: PreparedNetworks | None = None
    ) -> None:
        self.scenario, self.request = scenario, request or Request()
        self.networks = networks or PreparedNetworks()

    def fork(
        self,
        *,
        scenario: Scenario | None = None,
        readings: Iterable[Measurement] = (),
        request: Request | None = None,
    ) -> "SnapshotEstimator":
        """An estimator of another scenario, or with further readings, or for another request."""
        scenario = scenario or self.scenario
        if added := tuple(readings):
            scenario = scenario.with_rows(added, ())
        return SnapshotEstimator(scenario, request or self.request, self.networks)

    def prepare(self) -> list[Address] | None:
        """Prepare the network in its likeliest state, and refuse what can be refused before an estimate.

        Returns the addresses that will have bounds, or None if they depend on unknown switches or phases.
        """
        self._check_method()
        nearest = nearest_state(self.scenario)
        with numerics():
            quantities = self.networks.of(nearest).quantities(row.address for row in nearest.measurements)
        if stated(self.scenario)[1] or phasing_of(self.scenario).unknown:
            return None
        given = (row for row in self.scenario.measurements if row.address.quantity in (CLOSED, CONNECTED))
        measured = (row.address for row in (*nearest.measurements, *given))
        selection = self.request.selection
        return selection.choose(
            [*quantities.reported, *measured, *selection.on_request(quantities.equations)]
        )

    def bound(self, budget: Budget | None = None) -> Outcome:
        """Bounds that hold every state which meets the rows. A contradiction is an outcome, not an error."""
        self._check_method()
        contractor: Contractor = fixed_point
        for combinator in reversed(_COMBINATORS):
            contractor = partial(combinator, contractor)
        task = self._task(budget)
        with numerics(), task.budget.catching_interrupt():
            return contractor(task)

    def narrow(
        self,
        earlier: Outcome,
        readings: Sequence[Measurement],
        centre: Complexes,
        budget: Budget | None = None,
    ) -> Outcome:
        """The earlier bounds of one case, narrowed by further readings in one round about `centre`.

        This is far quicker than a new estimate, but it keeps the earlier defaults as they are.
        """
        with numerics():
            return one_more_round(self._task(budget), earlier, readings, centre)

    def _task(self, budget: Budget | None) -> Task:
        return Task(self.scenario, self.request, self.networks, budget or Budget(self.request.time_limit))

    def _check_method(self) -> None:
        check_allocation(self.scenario)
        name, method = self.request.method, METHODS[self.request.method]
        if not method.takes_parameters and (parameters := parameters_of(self.scenario)):
            able = [other for other in METHODS if METHODS[other].takes_parameters]
            raise InputError(
                f"the method {name} needs an exact network, and {parameters[0]} is uncertain; "
                f"use one of {', '.join(able)}"
            )
        if self.scenario.tolerate and not method.tolerant:
            able = [other for other in METHODS if METHODS[other].tolerant]
            raise InputError(f"the method {name} cannot tolerate wrong meters; use {' or '.join(able)}")


def run(
    scenario: Scenario,
    method: str = "rdm",
    *,
    selection: Selection | None = None,
    budget: Budget | None = None,
    constrain: Constrain | None = None,
) -> Outcome:
    """One estimate, on a network that is prepared for it alone."""
    return SnapshotEstimator(scenario, Request(method, selection or Selection(), constrain=constrain)).bound(
        budget
    )
