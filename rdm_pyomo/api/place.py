"""Placing meters from Python."""

from dataclasses import replace

from rdm_pyomo.analysis.placement.greedy import place_meters
from rdm_pyomo.analysis.placement.plan import plan_meters
from rdm_pyomo.analysis.placement.sites import Sites
from rdm_pyomo.api.estimate import ContradictionError
from rdm_pyomo.api.result import Result
from rdm_pyomo.estimation.limits.verdicts import changed_limits
from rdm_pyomo.grid.scenario import Scenario, check_is_scenario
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
    """Choose where the next meters would help most.

    Args:
        scenario: From `read_scenario`.
        count: How many meters to add.
        kind: "v" for voltmeters at buses, "i" for ammeters or "pq" for power meters on branches.
        tolerance: That of a new meter, as in a table of readings. "0.2%" for "v" and otherwise "1%", unless
            set.
        goal: "width" to narrow the voltages, or "verdicts" to settle the undecided ones.
        sites: The elements at which a meter may go, or the path of a file that lists them.
        time: The time of a series to plan for; the last unless set.
        v_min: The lower voltage limit, in pu.
        v_max: The upper voltage limit, in pu.
        time_limit: Seconds after which the meters chosen so far are returned, as they are after Ctrl-C.

    Returns:
        The result of the scenario as it is. Its `placement` lists the meters, best first, each with the mean
        voltage width in pu that is expected with it and those before it.

    Raises:
        InputError: An argument is wrong, or there are fewer sites than meters.
        ContradictionError: No state meets the present readings.
    """
    check_is_scenario(scenario, "place")
    plan = plan_meters(count, kind, tolerance, goal)
    scenario = replace(scenario, limits=changed_limits(scenario.limits, v_min, v_max))
    with progress_bar() as progress:
        findings = place_meters(scenario, plan, sites, time, time_limit, progress)
    if not findings.outcome.box:
        raise ContradictionError(Result(findings))
    return Result(findings)
