"""What a contractor is given: one snapshot, the user's request, the prepared networks and a time budget."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

from rdm_pyomo.errors import InputError
from rdm_pyomo.estimation.names import method_named
from rdm_pyomo.grid.change import Change
from rdm_pyomo.grid.scenario import Scenario
from rdm_pyomo.grid.selection import Selection
from rdm_pyomo.lp.budget import Budget

if TYPE_CHECKING:  # a request is checked before the solvers are loaded
    from rdm_pyomo.estimation.outcome import Outcome
    from rdm_pyomo.problem.prepared import PreparedNetworks


@dataclass(frozen=True)
class Request:
    """How to estimate a snapshot."""

    method: str = "rdm"
    selection: Selection = Selection()  # noqa: RUF009 (it is frozen)
    time_limit: float | None = None  # seconds
    set_aside: bool = False  # on a contradiction, drop the suspects and estimate anyway
    constrain: Callable[..., Any] | None = None  # adds the user's constraints to each round's Pyomo instance
    tightness: bool = False  # also measure how far the bounds are from the tightest possible
    solver: str | None = None  # a persistent solver of Pyomo's, to solve every LP from the round's instance
    #: shown the outcome of each case that has bounds, such as each state of the unknown switches
    on_case: Callable[["Outcome"], object] | None = None
    change: Change | None = None  # bound the state after this change, and not today's

    def __post_init__(self) -> None:
        method = method_named(self.method)
        if self.time_limit is not None and not self.time_limit >= 0:
            raise InputError(f"the time limit must be a number of seconds, not {self.time_limit}")
        if self.constrain and not method.has_lp:
            raise InputError(f"the method {self.method} has no LP to add constraints to; use rdm or paper")
        if self.solver is not None and not method.has_lp:
            raise InputError(f"the method {self.method} has no LP for a solver to solve; use rdm or paper")
        if self.solver is not None:
            from rdm_pyomo.lp.persistent import check_solver  # Pyomo takes a while to load

            check_solver(self.solver)
        if self.change and self.method != "rdm":
            raise InputError(f"the method {self.method} cannot bound the state after a change; use rdm")
        if self.change and self.tightness:
            raise InputError("tightness is measured for today's state only, and not after a change")


@dataclass(frozen=True, eq=False)
class Task:
    scenario: Scenario
    request: Request
    networks: "PreparedNetworks"
    budget: Budget
    #: Whether this is one of several cases, such as a state of the switches. Failing to find a power flow
    #: proves nothing, so such a case is bounded all the same, where a lone scenario would be refused.
    is_one_case: bool = False

    def asking(self, **changes: Any) -> "Task":
        """The same task, with some fields of its request changed."""
        return replace(self, request=replace(self.request, **changes))


#: Gives bounds that hold every state which the task's scenario allows, or else a proof that it allows none.
#: A combinator takes a contractor and is one itself, as the union over the states of switches is.
Contractor = Callable[[Task], "Outcome"]
