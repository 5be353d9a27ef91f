"""Meters chosen one at a time, each with an estimate that takes its expected reading as made."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from rdm_pyomo.analysis.findings import Findings, examine
from rdm_pyomo.analysis.placement.forecast import Forecast
from rdm_pyomo.analysis.placement.goals import Narrowing, Settling
from rdm_pyomo.analysis.placement.plan import KINDS, VERDICTS, Meter, Placement, Plan, Step
from rdm_pyomo.analysis.placement.ranking import Readings, best_meter
from rdm_pyomo.analysis.placement.sites import Site, Sites, allowed_sites, candidates
from rdm_pyomo.analysis.request import Request
from rdm_pyomo.arithmetic.context import numerics
from rdm_pyomo.arithmetic.rectangle import Complexes
from rdm_pyomo.errors import InputError
from rdm_pyomo.estimation.outcome import Outcome
from rdm_pyomo.grid.measurement import Measurement
from rdm_pyomo.grid.quantities import Part
from rdm_pyomo.grid.scenario import Scenario
from rdm_pyomo.grid.selection import Selection
from rdm_pyomo.lp.budget import Progress

_ANY_VOLTAGE = 0.0, 2.0  # pu


def place_meters(
    scenario: Scenario, plan: Plan, sites: Sites | None, time: str | None, progress: Progress
) -> Findings:
    """The findings of the scenario as it is, with a placement unless it is contradictory."""
    allowed = None if sites is None else allowed_sites(scenario.network, sites, plan)
    scenario = _snapshot(scenario, time)
    findings = examine(scenario, Request(), progress=progress)
    if not findings.outcome.box:
        return findings
    if not findings.outcome.complete:  # there is no time limit
        raise KeyboardInterrupt
    return replace(findings, placement=_placement(scenario, findings, plan, allowed, progress))


def _snapshot(scenario: Scenario, time: str | None) -> Scenario:
    if not scenario.series:
        if time is not None:
            raise InputError("time: no measurement has a time, so there is none to choose")
        return scenario
    times = scenario.series.times
    chosen = (
        [each for each in times if each.startswith(time.strip().replace(" ", "T"))] if time else times[-1:]
    )
    if len(chosen) != 1:
        raise InputError(f"time: '{time}' is not one time of the series, from {times[0]} to {times[-1]}")
    snapshot = scenario.at(chosen[0])
    said = f"Of the series, only the readings of {chosen[0]} are used; --time chooses another."
    return replace(snapshot, assumptions=(*snapshot.assumptions, said))


def _placement(
    scenario: Scenario, findings: Findings, plan: Plan, allowed: set[Site] | None, progress: Progress
) -> Placement:
    if not findings.point:
        raise InputError(
            "no power flow that meets every row was found, so new readings cannot be predicted; "
            "the readings may contradict each other by too little to prove"
        )
    forecast = Forecast.of(scenario, findings.outcome, findings.point.state)
    meters = candidates(forecast.own, plan, allowed)
    expected = _expected_readings(forecast.own, forecast.state, plan, meters)
    now, notes = Step((), forecast.width, len(forecast.undecided)), list(_notes(forecast, plan))
    # A verdict that is settled stays so, and flows take long to bound.
    wanted = {"v", *("i" for item in forecast.undecided if item.quantity != "v")}
    selection = Selection(quantities=frozenset(wanted.union(KINDS[plan.kind] * (forecast.whole.cases > 1))))
    steps: list[Step] = []
    with numerics():
        if _frees_the_source(forecast.own, plan):
            forecast = forecast.after([Measurement(meters[0][0], *_ANY_VOLTAGE)], selection, afresh=True)
        while len(steps) < plan.count:
            progress(f"meter {len(steps) + 1} of {plan.count}", len(steps), plan.count)
            tried = {k: forecast.after(expected[k], selection) for k in _finalists(forecast, plan, expected)}
            best, forecast = min(tried.items(), key=lambda each: _shortcoming(each[1], plan))
            del expected[best]
            steps.append(Step(meters.pop(best), forecast.width, len(forecast.undecided)))
    return Placement(plan, now, steps, notes)


def _finalists(forecast: Forecast, plan: Plan, expected: list[Readings]) -> list[int]:
    """The best meter for the estimate's own state of the switches, and the best to tell it from others."""
    own, whole = forecast.own, forecast.whole
    items = forecast.undecided if plan.goal == VERDICTS else []
    items = [item for item in items if item.bound in own.problem.quantities]
    finalists = [best_meter(own, forecast.state, Settling(items) if items else Narrowing(own), expected)]
    if whole.cases > 1:
        addresses, errors = zip(*((row.address, row.upper - row.lower) for row, *_ in expected), strict=True)
        ratios = whole.bounds_of(list(addresses)).width / (own.bounds_of(list(addresses)).width + errors)
        finalists.append(int(np.nan_to_num(ratios, posinf=0).argmax()))
    return list(dict.fromkeys(finalists))


def _shortcoming(forecast: Forecast, plan: Plan) -> tuple[int, float]:
    return len(forecast.undecided) * (plan.goal == VERDICTS), forecast.width


def _expected_readings(outcome: Outcome, state: Complexes, plan: Plan, meters: list[Meter]) -> list[Readings]:
    quantities = outcome.problem.quantities
    entries, scale = quantities.locate([address for meter in meters for address in meter])
    values = iter((quantities.evaluate(state, entries) * scale.mid).tolist())
    return [[plan.reading(address, next(values)) for address in meter] for meter in meters]


def _frees_the_source(outcome: Outcome, plan: Plan) -> bool:
    """Whether an EMF is exact only by the default for a feeder with no voltage meter."""
    problem = outcome.problem
    emfs = problem.rows.of(problem.inputs[problem.inputs.part == Part.MAGNITUDE])
    return plan.kind == "v" and any(row.place is None and row.lower == row.upper for row, *_ in emfs)


def _notes(forecast: Forecast, plan: Plan) -> Iterator[str]:
    yield (
        "These are predictions, not guarantees. Each new meter is taken to read the best estimate's value, "
        f"to within ±{plan.tolerance.removeprefix('±')}, and all the present rows to stay as they are. "
        "Other readings give other widths and verdicts."
    )
    if plan.goal == VERDICTS:
        since = "Once" if forecast.undecided else "Since"
        yield f"{since} no verdict is undecided, the meters are chosen to narrow the voltages."
    if _frees_the_source(forecast.own, plan):
        yield (
            "The present bounds take the source's voltage as exact. The first voltage meter ends that "
            "default, so the bounds grow until each phase has one. Rows for the source would keep it."
        )
