"""One snapshot from start to end: the estimate, and the diagnosis if the measurements contradict."""

from dataclasses import dataclass, field, replace

from rdm_pyomo.analysis.diagnosis.implied import Estimate, implied
from rdm_pyomo.analysis.diagnosis.set_aside import Relaxed, without_suspects
from rdm_pyomo.analysis.diagnosis.suspects import Diagnosis, diagnose
from rdm_pyomo.analysis.placement.plan import Placement
from rdm_pyomo.analysis.tightness import (
    Tightness,
    check_measurable,
    tightness,
    tightness_from_opt,
)
from rdm_pyomo.arithmetic.context import numerics
from rdm_pyomo.errors import InputError
from rdm_pyomo.estimation.estimator import Estimator
from rdm_pyomo.estimation.outcome import Outcome
from rdm_pyomo.estimation.point import Point, find_point
from rdm_pyomo.estimation.task import Request
from rdm_pyomo.grid.measurement import Measurement
from rdm_pyomo.grid.scenario import Scenario
from rdm_pyomo.grid.selection import Selection
from rdm_pyomo.grid.switches import with_switches_of
from rdm_pyomo.lp.budget import Budget, Progress
from rdm_pyomo.methods.opt.nlp import import_solver
from rdm_pyomo.problem.feeder import PreparedNetworks
from rdm_pyomo.wording import count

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
    tightness: Tightness | None = None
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
    return findings_of(Estimator(scenario, request, networks), Budget(request.time_limit, progress))


def findings_of(estimator: Estimator, budget: Budget) -> Findings:
    scenario, request = estimator.scenario, estimator.request
    if request.tightness:
        check_measurable(scenario)
        import_solver()  # a missing extra is told before the work, not after it

    def measure(outcome: Outcome) -> Tightness | None:
        if not outcome.guaranteed:
            return tightness_from_opt(estimator, outcome, budget)
        return tightness(outcome, budget) if request.tightness else None

    def bounded(outcome: Outcome) -> Findings:
        with budget.catching_interrupt():
            point = find_point(outcome, budget)
        if not point:
            outcome = replace(outcome, warnings=[*outcome.warnings, _NO_POINT])
        return Findings(outcome, tightness=measure(outcome), point=point)

    first = estimator.bound(budget)
    if first.box:
        return bounded(first)

    def without_the_suspect(relaxed: Scenario, selection: Selection, seconds: float) -> Outcome:
        own = Request(selection=selection, constrain=request.constrain)
        trusting = replace(with_switches_of(scenario, relaxed), tolerate=0)
        return estimator.fork(scenario=trusting, request=own).bound(Budget(seconds))

    diagnosis, relaxed = _diagnose(first, budget, request.set_aside, without_the_suspect)
    set_aside: list[Measurement] = []
    for remaining in reversed(range(_PASSES)):
        if not relaxed:
            break
        set_aside += relaxed.rows
        try:
            outcome = estimator.fork(scenario=with_switches_of(scenario, relaxed.scenario)).bound(budget)
        except InputError:  # the fault would be in our stand-ins, not in the user's files
            break
        if outcome.box:
            return replace(bounded(outcome), diagnosis=diagnosis, set_aside=set_aside)
        relaxed = _diagnose(outcome, budget, True)[1] if remaining and budget.remaining > 0 else None
    if request.set_aside:
        failure = "Setting the suspects aside did not remove the contradiction."
        diagnosis = replace(diagnosis, sentences=[*diagnosis.sentences, failure])
    return Findings(replace(first, seconds=budget.elapsed), diagnosis)


def _believing_all(outcome: Outcome) -> Outcome:
    problem = outcome.problem
    return replace(outcome, problem=problem.believing(problem.doubted)) if problem.doubted else outcome


def _diagnose(
    outcome: Outcome, budget: Budget, set_aside: bool, estimate: Estimate | None = None
) -> tuple[Diagnosis, Relaxed | None]:
    """If another estimate is to follow, half of the time that is left is kept for it."""
    start = budget.elapsed
    seconds = budget.remaining * (0.5 if set_aside else 1)
    deadline = start + min(max(seconds, _GRACE_SECONDS), _LONGEST_DIAGNOSIS)

    def clock() -> float:
        return (start + _GRACE_SECONDS if budget.interrupted else deadline) - budget.elapsed

    budget.begin("diagnosis")
    with numerics(), budget.catching_interrupt():
        diagnosis, causes = diagnose(_believing_all(outcome), clock)
        if most := outcome.problem.scenario.tolerate:
            beyond = f"They contradict even if any {count(most, 'meter')} may be wrong."
            diagnosis = replace(diagnosis, sentences=[beyond, *diagnosis.sentences])
        relaxed = without_suspects(causes, clock) if set_aside else None
        if estimate and (sentence := implied(causes, clock, estimate)):
            diagnosis = replace(diagnosis, sentences=[*diagnosis.sentences, sentence])
        return diagnosis, relaxed
