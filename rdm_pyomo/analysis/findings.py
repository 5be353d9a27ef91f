"""One snapshot from start to end: the estimate, and the diagnosis if the measurements contradict."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace

from rdm_pyomo.analysis.diagnosis.causes import Causes
from rdm_pyomo.analysis.diagnosis.diagnose import Diagnosis, diagnose
from rdm_pyomo.analysis.diagnosis.set_aside import without_suspects
from rdm_pyomo.analysis.diagnosis.trials import Cure, Trials
from rdm_pyomo.analysis.placement.plan import Placement
from rdm_pyomo.analysis.tightness import (
    MeasuredTightness,
    check_measurable,
    tightness,
    tightness_from_opt,
)
from rdm_pyomo.arithmetic.context import numerics
from rdm_pyomo.errors import InputError
from rdm_pyomo.estimation.estimator import SnapshotEstimator
from rdm_pyomo.estimation.outcome import Outcome
from rdm_pyomo.estimation.point import Point, find_point
from rdm_pyomo.estimation.task import Request
from rdm_pyomo.grid.measurement import Measurement
from rdm_pyomo.grid.scenario import Scenario
from rdm_pyomo.lp.budget import Budget, Progress
from rdm_pyomo.problem.prepared import PreparedNetworks

_PASSES = 4  # of setting suspects aside; a fault can hide behind a larger one
_LONGEST_DIAGNOSIS = 120.0  # seconds
_GRACE_SECONDS = 1.0  # for a diagnosis that starts with no time left
_NO_POINT = (
    "There is no point estimate: no power flow that meets every row was found. The readings may contradict "
    "each other by too little to prove, or a time limit may have ended the search."
)


@dataclass(frozen=True, eq=False)
class Findings:
    outcome: Outcome
    diagnosis: Diagnosis | None = None  # of the scenario as given, if it is contradictory
    set_aside: list[Measurement] = field(default_factory=list)  # the rows that the outcome does without
    tightness: MeasuredTightness | None = None
    point: Point | None = None
    placement: Placement | None = None

    @property
    def status(self) -> str:
        return "ok" if self.outcome.box else "contradictory"


def examine(
    scenario: Scenario,
    request: Request,
    networks: PreparedNetworks | None = None,
    progress: Progress | None = None,
) -> Findings:
    """The bounds and the point estimate of one snapshot, or else the diagnosis of its contradiction."""
    return findings_of(SnapshotEstimator(scenario, request, networks), Budget(request.time_limit, progress))


def findings_of(estimator: SnapshotEstimator, budget: Budget) -> Findings:
    """The same, for an estimator that is at hand."""
    if estimator.request.tightness:
        check_measurable(estimator.scenario)
        from rdm_pyomo.methods.opt.nlp import import_solver  # it loads Pyomo, which takes a while

        import_solver()  # a missing extra is told before the work, not after it
    return findings_from(estimator.bound(budget), estimator, budget)


def findings_from(outcome: Outcome, estimator: SnapshotEstimator, budget: Budget) -> Findings:
    """Complete the estimator's outcome with a point estimate, or diagnose it if it is a contradiction."""
    if outcome.box:
        return _with_point(outcome, estimator, budget)
    wants_bounds = estimator.request.set_aside
    # If another estimate is to follow, half of the time that is left is kept for it.
    with diagnosing(estimator, budget, share=0.5 if wants_bounds else 1.0) as trials:
        diagnosis, causes = diagnose(outcome, trials)
    if wants_bounds or not (diagnosis.cause.cure or diagnosis.cause.kind == "phases"):
        rest, set_aside = _estimate_without_suspects(causes, estimator, budget)
        if rest and wants_bounds:
            return replace(_with_point(rest, estimator, budget), diagnosis=diagnosis, set_aside=set_aside)
        if wants_bounds:
            failure = "Setting the suspects aside did not remove the contradiction."
            diagnosis = replace(diagnosis, sentences=[*diagnosis.sentences, failure])
        elif rest and rest.complete:
            diagnosis = replace(diagnosis, cause=replace(diagnosis.cause, cure=Cure(set_aside=True)))
    return Findings(replace(outcome, seconds=budget.elapsed), diagnosis)


@contextmanager
def diagnosing(estimator: SnapshotEstimator, budget: Budget, share: float = 1.0) -> Iterator[Trials]:
    """Trials that end when a share of the time that is left has gone, or soon after Ctrl-C."""
    start = budget.elapsed
    deadline = start + min(max(share * budget.remaining, _GRACE_SECONDS), _LONGEST_DIAGNOSIS)

    def clock() -> float:
        return (start + _GRACE_SECONDS if budget.interrupted else deadline) - budget.elapsed

    budget.begin("diagnosis")
    with numerics(), budget.catching_interrupt():
        yield Trials(estimator, clock)


def _with_point(outcome: Outcome, estimator: SnapshotEstimator, budget: Budget) -> Findings:
    with budget.catching_interrupt():
        point = find_point(outcome, budget)
    if not outcome.guaranteed:
        measured = tightness_from_opt(estimator, outcome, budget)
    else:
        measured = tightness(outcome, budget) if estimator.request.tightness else None
    if not point:
        outcome = replace(outcome, warnings=[*outcome.warnings, _NO_POINT])
    return Findings(outcome, tightness=measured, point=point)


def _estimate_without_suspects(
    causes: Causes, estimator: SnapshotEstimator, budget: Budget
) -> tuple[Outcome | None, list[Measurement]]:
    """Bounds and the rows that they do without. There are none if the other rows still contradict."""
    set_aside: list[Measurement] = []
    if not estimator.request.set_aside and budget.remaining <= 0:  # it would only have checked the advice
        return None, set_aside
    for passes_left in reversed(range(_PASSES)):
        with diagnosing(estimator, budget, share=0.5) as trials:
            without = without_suspects(causes, trials)
        if not without:
            break
        set_aside += without.rows
        estimator = estimator.fork(scenario=without.scenario)
        try:
            outcome = estimator.bound(budget)
        except InputError:  # the fault would be in our stand-ins, not in the user's files
            break
        if outcome.box:
            return outcome, set_aside
        if not passes_left or budget.remaining <= 0:
            break
        with diagnosing(estimator, budget, share=0.5) as trials:
            _, causes = diagnose(outcome, trials)
    return None, set_aside
