"""An estimate for a request, over whatever states its switches may be in."""

from collections.abc import Callable

from rdm_pyomo.analysis.limits.verdicts import judge
from rdm_pyomo.analysis.request import Request
from rdm_pyomo.estimation.estimator import check_takes_figures, check_tolerates
from rdm_pyomo.estimation.names import METHODS
from rdm_pyomo.estimation.outcome import Outcome
from rdm_pyomo.estimation.point import find_point
from rdm_pyomo.estimation.switching import Work, over_switches
from rdm_pyomo.grid.measurement import Address
from rdm_pyomo.grid.scenario import Scenario
from rdm_pyomo.grid.selection import Selection
from rdm_pyomo.grid.switches import nearest_state, stated
from rdm_pyomo.lp.budget import Budget
from rdm_pyomo.problem.feeder import Feeder


def prepare(
    scenario: Scenario, request: Request, needed: Callable[[list[Address]], None] | None = None
) -> Feeder:
    """The feeder of a snapshot's likeliest state. What can be refused before an estimate is refused here.

    `needed` is shown the addresses that will have bounds, unless they depend on unknown switches.
    """
    check_takes_figures(request.method, scenario)
    check_tolerates(request.method, scenario)
    nearest = nearest_state(scenario)
    feeder = Feeder.of(nearest)
    reported = feeder.quantities(row.address for row in nearest.measurements).reported
    if not stated(scenario)[1]:
        wanted = request.selection.choose([*reported, *(row.address for row in scenario.measurements)])
        if needed:
            needed(wanted)
    return feeder


def over_states(
    scenario: Scenario, request: Request, estimate: Callable[[Scenario, Selection], Outcome], budget: Budget
) -> Outcome:
    """`estimate` is given scenarios that have no `closed` rows."""
    method = METHODS[request.method]
    # A narrow prior or a user's constraint could deny what a relaxation computes beyond an open switch.
    may_relax = (
        method.takes_figures and method.guaranteed and not (method.published_prior or request.constrain)
    )
    work = Work(
        estimate, judge, lambda outcome: bool(find_point(outcome, budget)), may_relax, not scenario.tolerate
    )
    return over_switches(scenario, request.selection, work, budget)
