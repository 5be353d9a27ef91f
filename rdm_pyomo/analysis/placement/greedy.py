"""Chooses meters one at a time. After each, the bounds are estimated as if it had read the expected value."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from rdm_pyomo.analysis.findings import Findings, findings_of
from rdm_pyomo.analysis.placement.forecast import Forecast
from rdm_pyomo.analysis.placement.goals import Narrowing, Settling
from rdm_pyomo.analysis.placement.plan import KINDS, VERDICTS, Meter, Placement, Plan, Prospect
from rdm_pyomo.analysis.placement.ranking import Readings, best_meter
from rdm_pyomo.analysis.placement.sites import Site, Sites, allowed_sites, candidates
from rdm_pyomo.arithmetic.context import numerics
from rdm_pyomo.arithmetic.rectangle import Complexes
from rdm_pyomo.errors import InputError
from rdm_pyomo.estimation.estimator import SnapshotEstimator
from rdm_pyomo.estimation.outcome import Outcome
from rdm_pyomo.estimation.task import Request
from rdm_pyomo.grid.measurement import Measurement
from rdm_pyomo.grid.quantities import Part
from rdm_pyomo.grid.scenario import Scenario
from rdm_pyomo.grid.selection import Selection
from rdm_pyomo.lp.budget import Budget, Progress
from rdm_pyomo.wording import count

_ANY_VOLTAGE = 0.0, 2.0  # pu


def place_meters(
    scenario: Scenario,
    plan: Plan,
    sites: Sites | None,
    time: str | None,
    time_limit: float | None,
    progress: Progress,
) -> Findings:
    """The findings of the scenario as it is, with a placement unless it is contradictory.

    After `time_limit` seconds, or on Ctrl-C, the placement has the meters that were chosen by then.
    """
    allowed = None if sites is None else allowed_sites(scenario.network, sites, plan)
    estimator = SnapshotEstimator(_snapshot(scenario, time), Request(time_limit=time_limit))
    budget = Budget(time_limit, progress)
    with budget.catching_interrupt(), budget.counting("meters placed", plan.count) as advance:
        findings = findings_of(estimator, budget)
        if not findings.outcome.box:
            return findings
        with numerics():
            placement = _placement(estimator, findings, plan, allowed, budget, advance)
    if len(placement.steps) == plan.count:
        return replace(findings, placement=placement)
    unfinished = (
        f"{budget.why_stopped} when {len(placement.steps)} of {count(plan.count, 'meter')} were placed."
    )
    outcome = replace(findings.outcome, complete=False, warnings=[*findings.outcome.warnings, unfinished])
    return replace(findings, outcome=outcome, placement=placement)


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
    estimator: SnapshotEstimator,
    findings: Findings,
    plan: Plan,
    allowed: set[Site] | None,
    budget: Budget,
    advance: Callable[[int], None],
) -> Placement:
    if not (findings.point or budget.spent()):
        raise InputError(
            "no power flow that meets every row was found, so new readings cannot be predicted; "
            "the readings may contradict each other by too little to prove"
        )
    outcome = findings.outcome
    state = findings.point.state if findings.point else outcome.problem.solved
    forecast = Forecast(estimator, state, outcome.lead, outcome)
    meters = candidates(forecast.own, plan, allowed)
    expected = _expected_readings(forecast.own, state, plan, meters)
    now, notes = Prospect((), forecast.width, len(forecast.undecided)), list(_notes(forecast, plan))
    # A verdict that is settled stays so, and flows take long to bound.
    wanted = {"v", *("i" for item in forecast.undecided if item.quantity != "v")}
    selection = Selection(quantities=frozenset(wanted.union(KINDS[plan.kind] * (outcome.cases > 1))))
    forecast = replace(forecast, estimator=estimator.fork(request=Request(selection=selection)))
    if _frees_the_source(forecast.own, plan) and not budget.spent():
        forecast = forecast.after([Measurement(meters[0][0], *_ANY_VOLTAGE)], budget, afresh=True)
    steps: list[Prospect] = []
    while len(steps) < plan.count and not budget.spent():
        tried = {k: forecast.after(expected[k], budget) for k in _finalists(forecast, plan, expected, budget)}
        if budget.spent():  # the trials were cut short, so their widths say nothing of the meters
            break
        best, forecast = min(tried.items(), key=lambda each: _shortcoming(each[1], plan))
        del expected[best]
        steps.append(Prospect(meters.pop(best), forecast.width, len(forecast.undecided)))
        advance(1)
    return Placement(plan, now, steps, notes)


def _finalists(forecast: Forecast, plan: Plan, expected: list[Readings], budget: Budget) -> list[int]:
    """Two candidates: the best meter if the switches are as the point estimate has them, and the meter that
    best tells that state from the others.
    """
    own, whole = forecast.own, forecast.whole
    items = forecast.undecided if plan.goal == VERDICTS else []
    items = [item for item in items if item.bound in own.problem.quantities]
    finalists = [
        best_meter(own, forecast.state, Settling(items) if items else Narrowing(own), expected, budget)
    ]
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
    """Whether this would be the first voltmeter, so that the source's voltage stops being taken as exact."""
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
