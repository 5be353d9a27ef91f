"""Estimating from Python."""

from collections.abc import Iterable

from rdm_pyomo.analysis.findings import examine
from rdm_pyomo.api.result import Result
from rdm_pyomo.errors import InputError
from rdm_pyomo.estimation.hook import Constrain
from rdm_pyomo.estimation.task import Request
from rdm_pyomo.grid.scenario import Scenario
from rdm_pyomo.grid.selection import select
from rdm_pyomo.problem.meters import tolerating
from rdm_pyomo.report.progress import progress_bar


class ContradictionError(ValueError):
    """The measurements are proved to contradict each other or the network. `result` has the suspects."""

    def __init__(self, result: Result) -> None:
        super().__init__(str(result))
        self.result = result


def estimate(
    scenario: Scenario,
    method: str = "rdm",
    *,
    elements: str | Iterable[str] | None = None,
    quantities: str | Iterable[str] | None = None,
    time_limit: float | None = None,
    set_aside: bool = False,
    constrain: Constrain | None = None,
    tolerate: int = 0,
    solver: str | None = None,
) -> Result:
    """Bounds that hold every state which meets the scenario's measurements.

    `elements` (such as "bus.671" or "line.*") and `quantities` (such as "v") limit what is bounded.
    After `time_limit` seconds, or on Ctrl-C, the bounds so far are returned; they are valid.
    A contradiction raises ContradictionError, unless `set_aside` drops the suspects to estimate anyway.
    `constrain(model, quantity)` is called on each round's Pyomo instance, to add linear constraints.
    The bounds hold even if any `tolerate` meters are wrong by any amount.
    """
    if not isinstance(scenario, Scenario):
        raise InputError(f"estimate takes what read_scenario returns, not a {type(scenario).__name__}")
    if scenario.series:
        raise InputError(
            f"the scenario is a series of {len(scenario.series.times)} times: estimate one of them, "
            f'as in scenario.at("{scenario.series.times[0]}"), or all with estimate_series'
        )
    request = Request(
        method,
        select(scenario.network, elements, quantities),
        time_limit,
        set_aside,
        constrain,
        solver=solver,
    )
    with progress_bar() as progress:
        findings = examine(tolerating(scenario, tolerate), request, progress=progress)
    if not findings.outcome.box:
        raise ContradictionError(Result(findings))
    return Result(findings)
