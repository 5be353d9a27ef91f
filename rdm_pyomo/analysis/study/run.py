"""The paper's comparison (section V): several methods on the same seeded samples."""

from contextlib import closing
from dataclasses import dataclass
from functools import partial
from statistics import fmean

from rdm_pyomo.analysis.study.samples import Sampler
from rdm_pyomo.analysis.study.scores import Score, score
from rdm_pyomo.analysis.workers import Failure, Workers
from rdm_pyomo.errors import InputError
from rdm_pyomo.estimation.estimator import SnapshotEstimator
from rdm_pyomo.estimation.names import METHODS, method_named
from rdm_pyomo.estimation.task import Request
from rdm_pyomo.grid.scenario import Scenario
from rdm_pyomo.grid.switches import known_state
from rdm_pyomo.lp.budget import Budget, Progress
from rdm_pyomo.wording import count, listing


@dataclass(frozen=True)
class StudyPlan:
    samples: dict[str, int]  # by method; each takes the first samples of one sequence
    seed: int


def plan_study(methods: str, samples: int, seed: int) -> StudyPlan:
    """`methods` is a list such as `rdm,icp,paper:5`, where a number stands in for `samples`."""
    if samples < 1:
        raise InputError(f"samples: give 1 or more, not {samples}")
    if seed < 0:
        raise InputError(f"seed: give 0 or more, not {seed}")
    counts: dict[str, int] = {}
    for item in methods.lower().split(","):
        name, colon, number = (part.strip() for part in item.partition(":"))
        method_named(name)
        if name in counts:
            raise InputError(f"methods: {name} is listed twice")
        if colon and not (number.isdecimal() and int(number) >= 1):
            raise InputError(
                f"methods: '{item.strip()}' needs a number of samples, 1 or more, as in {name}:5"
            )
        counts[name] = int(number) if colon else samples
    return StudyPlan(counts, seed)


@dataclass(frozen=True)
class Tally:
    """One method's scores, sample by sample."""

    method: str
    scores: list[Score]

    @property
    def guaranteed(self) -> bool:
        return METHODS[self.method].guaranteed

    @property
    def label(self) -> str:
        return self.method if self.guaranteed else f"{self.method} (not guaranteed)"

    @property
    def credibility(self) -> float:
        """(42), in percent."""
        return 100 * fmean(each.credible for each in self.scores)

    @property
    def violations(self) -> int:
        return sum(each.violations for each in self.scores)

    def mean(self, measure: str) -> float | None:
        """Over the samples that gave bounds."""
        values = [each.measures[measure] for each in self.scores if measure in each.measures]
        return fmean(values) if values else None


@dataclass(frozen=True)
class Study:
    name: str
    seed: int
    tallies: list[Tally]
    warnings: list[str]
    complete: bool = True  # False if the time limit or Ctrl-C left some samples out
    interrupted: bool = False  # whether Ctrl-C did

    @property
    def failed(self) -> bool:
        return any(each.failed for tally in self.tallies for each in tally.scores)


def run_study(
    scenario: Scenario, plan: StudyPlan, workers: Workers, progress: Progress, time_limit: float | None = None
) -> Study:
    """Score each method on its samples. At the time limit or on Ctrl-C, the study has the samples so far."""
    budget = Budget(Request(time_limit=time_limit).time_limit)
    if "opt" in plan.samples:
        from rdm_pyomo.methods.opt.nlp import import_solver  # it loads Pyomo, which takes a while

        import_solver()  # a missing extra is told before the work, not after it
    warnings = list(scenario.warnings)
    if scenario.series:
        first = scenario.series.times[0]
        scenario = scenario.at(first)
        warnings.append(f"The scenario is a series: the study takes the loads and meters of {first}.")
    scenario = known_state(scenario, "a study")
    estimator = SnapshotEstimator(scenario)
    for method in plan.samples:
        estimator.fork(request=Request(method)).prepare()
    task = partial(_trial, estimator, Sampler(scenario, plan.seed))
    # Sample by sample, so that a study that is stopped early still compares the methods.
    jobs = [
        (method, number)
        for number in range(max(plan.samples.values()))
        for method, samples in plan.samples.items()
        if number < samples
    ]
    tallies, done = {method: Tally(method, []) for method in plan.samples}, 0
    progress("samples", done, len(jobs))
    with budget.catching_interrupt(), closing(workers.map(task, jobs, len(jobs), budget.spent)) as results:
        for done, ((method, _), result) in enumerate(results, 1):
            scored = Score(problem=result.cause, failed=True) if isinstance(result, Failure) else result
            tallies[method].scores.append(scored)
            progress("samples", done, len(jobs))
    if budget.interrupted and not done:
        raise KeyboardInterrupt
    if done < len(jobs):
        warnings.append(f"{budget.why_stopped} after {done:,} of the {count(len(jobs), 'estimate')}.")
    scored_methods = [tally for tally in tallies.values() if tally.scores]
    warnings += [sentence for tally in scored_methods for sentence in _warnings(tally)]
    return Study(scenario.name, plan.seed, scored_methods, warnings, done == len(jobs), budget.interrupted)


def _trial(estimator: SnapshotEstimator, sampler: Sampler, job: tuple[str, int]) -> Score:
    method, number = job
    sample = sampler.draw(number)
    outcome = estimator.fork(scenario=sample.scenario, request=Request(method)).bound()
    return score(outcome, sample, for_figures=number == 0)


def _warnings(tally: Tally) -> list[str]:
    sentences = []
    if problems := [each.problem for each in tally.scores if each.problem]:
        sentences.append(
            f"{tally.label} gave no bounds for {count(len(problems), 'sample')}, counted as not credible: "
            f"{listing(dict.fromkeys(problems))}."
        )
    if outside := sum(each.outside_prior for each in tally.scores):
        sentences.append(
            f"In {count(outside, 'sample')} the true state is outside the prior of {tally.label}, "
            "where no guarantee holds; widen the scenario's prior."
        )
    return sentences
