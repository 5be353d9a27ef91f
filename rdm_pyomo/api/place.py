"""Placing meters from Python."""

from dataclasses import replace

from rdm_pyomo.analysis.limits.verdicts import changed_limits
from rdm_pyomo.analysis.placement.greedy import place_meters
from rdm_pyomo.analysis.placement.plan import plan_meters
from rdm_pyomo.analysis.placement.sites import Sites
from rdm_pyomo.api.estimate import ContradictionError
from rdm_pyomo.api.result import Result
from rdm_pyomo.errors import InputError
from rdm_pyomo.grid.scenario import Scenario
from rdm_pyomo.report.progress import progress_bar


def place(
    scenario: Scenario,
    count: int = 3,
    kind: str = "v",
    tolerance: str | float | None = None,
    *,
    goal: str = "width",
    sites: Sites | None = None,
    time: str | None = None,
    v_min: float | None = None,
    v_max: float | None = None,
    time_limit: float | None = None,
) -> Result:
    """The scenario's result as it is, with a `placement`: the meters to add, best first.

    `kind` is "v", "i" or "pq". `tolerance` is as in a measurement table: "0.2%" for "v" and "1%" for the
    others, unless set. The `goal` is "width", to narrow the voltages, or "verdicts", to settle the undecided
    ones. `sites` lists the elements allowed, or names a file of them. A series is planned for at its last
    `time`, unless that is set. A contradiction raises ContradictionError.
    """
    if not isinstance(scenario, Scenario):
        raise InputError(f"place takes what read_scenario returns, not a {type(scenario).__name__}")
    plan = plan_meters(count, kind, tolerance, goal)
    scenario = replace(scenario, limits=changed_limits(scenario.limits, v_min, v_max))
    with progress_bar() as progress:
        findings = place_meters(scenario, plan, sites, time, time_limit, progress)
    if not findings.outcome.box:
        raise ContradictionError(Result(findings))
    return Result(findings)
