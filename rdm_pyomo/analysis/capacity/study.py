"""The capacity at every time of a scenario. The times of a series are shared among workers."""

import time as clock
from collections.abc import Iterable
from contextlib import closing
from dataclasses import replace
from functools import partial

from rdm_pyomo.analysis.capacity.limits import Limit
from rdm_pyomo.analysis.capacity.plan import CapacityPlan
from rdm_pyomo.analysis.capacity.results import CapacityStudy, SiteCapacity, SnapshotCapacity
from rdm_pyomo.analysis.capacity.sites import find_sites
from rdm_pyomo.analysis.capacity.snapshot import snapshot_capacity
from rdm_pyomo.analysis.workers import Failure, Workers
from rdm_pyomo.errors import InputError
from rdm_pyomo.estimation.estimator import SnapshotEstimator
from rdm_pyomo.estimation.limits.verdicts import VIOLATED
from rdm_pyomo.grid.measurement import Measurement
from rdm_pyomo.lp.budget import Budget
from rdm_pyomo.wording import Sentence, count

_GRACE_SECONDS = 2.0  # after the time limit, for the times under way to hand in what they have proved

_Job = tuple[str, tuple[Measurement, ...], tuple[str, ...]]  # a time, its readings and their assumptions


def study_capacity(
    estimator: SnapshotEstimator, plan: CapacityPlan, workers: Workers, budget: Budget
) -> CapacityStudy:
    """The budget is for all the times together. Readings that contradict are listed, and raise nothing.

    Raises:
        InputError: The sites or the request's change are wrong for this network.
    """
    scenario = estimator.scenario
    find_sites(scenario.network, plan)
    findings = _Findings()
    if scenario.series:
        _every_time(estimator, plan, workers, budget, findings)
    else:
        findings.add("", snapshot_capacity(estimator, plan, budget))
    if findings.failed and not (findings.times or findings.contradictory):
        raise InputError(*dict.fromkeys(findings.failed.values()))
    total = len(scenario.series.times) if scenario.series else 1
    if scenario.series and (missing := total - len(findings.times)):
        lacking = f"There is no result at {missing:,} of {count(total, 'time')}"
        findings.note(findings.warnings, [f"{lacking}, and the least figures leave those out."])
    is_whole = len(findings.times) + len(findings.contradictory) + len(findings.failed) == total
    if not is_whole:
        findings.note(findings.warnings, [f"{budget.why_stopped} before the series ended."])
    return CapacityStudy(
        scenario,
        plan,
        findings.times,
        dict(sorted(findings.broken.items(), key=lambda pair: pair[1] != VIOLATED)),
        [*findings.assumptions.values(), _about_the_sites(plan)],
        list(findings.warnings.values()),
        findings.complete and is_whole,
        findings.rounds,
        budget.elapsed,
        findings.contradictory,
        findings.failed,
    )


class _Findings:
    """Gathers the results of the times, one by one."""

    def __init__(self) -> None:
        self.times: dict[str, list[SiteCapacity]] = {}
        self.broken: dict[Limit, str] = {}
        self.assumptions: dict[str, Sentence] = {}
        self.warnings: dict[str, Sentence] = {}
        self.contradictory: list[str] = []
        self.failed: dict[str, str] = {}
        self.complete, self.rounds = True, 0

    def add(self, time: str, found: SnapshotCapacity | Failure) -> None:
        if isinstance(found, Failure):
            self.failed[time] = found.cause
        elif not found.sites:
            self.contradictory.append(time)
        else:
            self.times[time] = found.sites
            for limit, verdict in found.broken.items():
                self.broken[limit] = VIOLATED if self.broken.get(limit) == VIOLATED else verdict
            self.note(self.assumptions, found.assumptions)
            self.note(self.warnings, found.warnings)
            self.complete, self.rounds = self.complete and found.complete, max(self.rounds, found.rounds)

    @staticmethod
    def note(known: dict[str, Sentence], texts: Iterable[str]) -> None:
        """Each claim is kept once, about every subject that it had at any time."""
        for sentence in map(Sentence.of, texts):
            earlier = known.get(sentence.claim, sentence)
            known[sentence.claim] = Sentence(sentence.claim, (*earlier.subjects, *sentence.subjects))


def _every_time(
    estimator: SnapshotEstimator, plan: CapacityPlan, workers: Workers, budget: Budget, findings: _Findings
) -> None:
    scenario = estimator.scenario
    assert scenario.series
    times = scenario.series.times
    estimator.fork(scenario=scenario.at(times[0])).prepare()
    untimed = estimator.fork(scenario=replace(scenario, series=None))
    # The workers may be on other machines, so the deadline is on the calendar's clock.
    task = partial(_one_time, untimed, plan, clock.time() + budget.remaining)
    jobs = ((time, *scenario.rows_at(time)) for time in times)

    def is_overdue() -> bool:
        return budget.interrupted or budget.remaining < -_GRACE_SECONDS

    results = workers.map(task, jobs, len(times), is_overdue)
    with budget.catching_interrupt(), budget.counting("times", len(times)) as advance, closing(results):
        for (time, *_), found in results:
            if found is None:
                break
            findings.add(time, found)
            advance(1)


def _one_time(
    untimed: SnapshotEstimator, plan: CapacityPlan, deadline: float, job: _Job
) -> SnapshotCapacity | None:
    """None if the deadline came before anything was proved."""
    if (seconds := deadline - clock.time()) <= 0:
        return None
    snapshot = untimed.scenario.with_rows(*job[1:])
    found = snapshot_capacity(untimed.fork(scenario=snapshot), plan, Budget(seconds))
    return None if found.sites and all(each.is_untried for each in found.sites) else found


def _about_the_sites(plan: CapacityPlan) -> str:
    factor = abs(plan.power_factor)
    reactive = "absorbing" if plan.power_factor > 0 else "supplying"
    running = (
        "unity power factor" if factor == 1 else f"a power factor of {factor:g}, {reactive} reactive power"
    )
    sharing = (
        "Any of the sites may use any part of the figure at once."
        if plan.together
        else "Each figure is for its site alone, with nothing new at the others."
    )
    return (
        f"The new {plan.kind} has constant power at {running}, shared equally by a site's phases. {sharing}"
    )
