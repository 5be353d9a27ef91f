"""Every time of a series, estimated in parallel on a network that is prepared once.

A contradiction tends to recur, and a diagnosis costs many estimates. So the causes that were met last are
tried first, and a time is diagnosed only if none of them explains it. The times are judged strictly in order,
so the answer does not depend on how many workers there are, or on where a run was resumed.
"""

import hashlib
import time as clock
from collections.abc import Callable, Generator
from contextlib import closing, suppress
from dataclasses import dataclass, field, fields, replace
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Generic, NamedTuple, TypeVar

from rdm_pyomo.analysis.diagnosis.diagnose import Cause, recurs
from rdm_pyomo.analysis.findings import Findings, diagnosing, findings_from
from rdm_pyomo.analysis.workers import Failure, Pool, Stopped, Workers
from rdm_pyomo.estimation.estimator import SnapshotEstimator
from rdm_pyomo.estimation.outcome import Outcome
from rdm_pyomo.estimation.task import Request
from rdm_pyomo.grid.measurement import Measurement
from rdm_pyomo.grid.scenario import Scenario
from rdm_pyomo.lp.budget import Budget

Told = TypeVar("Told")
Readings = tuple[Measurement, ...]

_CAUSES_TRIED = 3
_OUTCOMES_KEPT = 6  # by a worker: a few more than the jobs that it is handed ahead
_GRACE_SECONDS = 2.0  # after the time limit, for the times under way to hand in their bounds
_NUMERICAL_LIBRARIES = ("numpy", "scipy", "highspy", "pyomo")


class RecentCauses:
    """The causes to try first, each under the time at which it was diagnosed. The latest comes first."""

    def __init__(self) -> None:
        self.causes: dict[str, Cause] = {}

    def note(self, time: str, cause: Cause | None, same_as: str | None) -> None:
        """Take in a time that was diagnosed with a `cause`, or that is the `same_as` an earlier one."""
        if same_as:
            time, cause = same_as, self.causes[same_as]
        if cause and cause.kind != "unknown":
            # Where a wider spread of the guesses does not help, a narrower one cannot.
            earlier = {at: each for at, each in self.causes.items() if not 0 < each.pseudo < cause.pseudo}
            latest_first = {time: cause} | earlier
            self.causes = dict(list(latest_first.items())[:_CAUSES_TRIED])


@dataclass(frozen=True)
class Examined(Generic[Told]):
    """What became of one time."""

    told: Told  # what the caller's `tell` made of its findings
    is_final: bool  # False if the time limit cut the work short
    needs_cause: bool = False  # whether it is a contradiction that has not been diagnosed
    cause: Cause | None = None  # if it has been
    tried: dict[str, bool] = field(default_factory=dict)  # whether each of some earlier causes recurs here
    same_as: str | None = None  # the earlier time whose diagnosis stands for this one


class _Job(NamedTuple):
    time: str
    readings: Readings
    assumptions: tuple[str, ...]
    causes: dict[str, Cause]  # to try in order, if the readings contradict
    may_diagnose: bool  # if none of them recurs
    is_due: bool  # whether it is to be done even when the time is up


def examine_series(
    scenario: Scenario,
    request: Request,
    tell: Callable[[str, Scenario, Findings], Told],
    workers: Workers,
    start: int,
    recent: RecentCauses,
    budget: Budget,
) -> Generator[tuple[str, Readings, Examined[Told] | Failure], None, None]:
    """Each time from number `start` on, with its readings and what became of it.

    It ends early once the budget is spent, which is for all the times together. Whatever the time limit, the
    first time of the series gets its bounds, as a snapshot would.

    Args:
        tell: Is given a time, its snapshot and its findings. It runs on the worker, so
            that only what is to be written comes back.
        recent: The causes as they stood after the times before `start`.
    """
    assert scenario.series
    if not (times := scenario.series.times[start:]):
        return
    # The workers may be on other machines, so this is on the calendar's clock.
    deadline = clock.time() + budget.remaining
    # What would fail at every time is an error of the input, and is told at once.
    first = SnapshotEstimator(scenario.at(scenario.series.times[0]), request)
    first.prepare()
    if request.method == "opt":
        from rdm_pyomo.methods.opt.nlp import import_solver  # it loads Pyomo, which takes a while

        import_solver()
    examiner = _Examiner(
        first.fork(scenario=replace(scenario, series=None, of_a_series=True)), tell, deadline
    )
    has_results = start > 0

    def is_overdue() -> bool:
        return budget.interrupted or (has_results and budget.remaining < -_GRACE_SECONDS)

    def job_for(time: str) -> _Job:
        is_due = not start and time == times[0]
        if request.set_aside:  # the bounds then rest on the diagnosis, so each time needs its own
            return _Job(time, *scenario.rows_at(time), {}, True, is_due)
        return _Job(time, *scenario.rows_at(time), recent.causes, time == times[0], is_due)

    with closing(workers.start(examiner, len(times), is_overdue)) as pool, suppress(Stopped):
        for job, result in pool.map(map(job_for, times)):
            if isinstance(result, Examined) and result.needs_cause:
                result = _with_cause(result, job, recent, pool)
            if result is None:
                return
            if isinstance(result, Examined):
                recent.note(job.time, result.cause, result.same_as)
            has_results = True
            yield job.time, job.readings, result


def _with_cause(
    result: Examined[Told], job: _Job, recent: RecentCauses, pool: Pool[_Job, Examined[Told] | None]
) -> Examined[Told] | Failure:
    """The job was handed out before the times just ahead of it were judged, so it may have missed a cause."""
    untried = {time: cause for time, cause in recent.causes.items() if result.tried.get(time, True)}
    if not result.tried.get(next(iter(untried), "")):
        try:
            again = pool.run(job._replace(causes=untried, may_diagnose=True))
        except Stopped:
            again = None
        if again is None:
            return replace(result, is_final=False)
        if isinstance(again, Failure) or not again.needs_cause:
            return again
        result = again
    return replace(result, same_as=next(time for time in untried if result.tried.get(time)))


class _Examiner(Generic[Told]):
    """The task of a worker. It gives None for a job that it takes up after the deadline."""

    def __init__(
        self, untimed: SnapshotEstimator, tell: Callable[[str, Scenario, Findings], Told], deadline: float
    ) -> None:
        self._untimed, self._tell, self._deadline = untimed, tell, deadline
        # A contradictory time may come back to be diagnosed. This only saves estimating it again.
        self._contradictions: dict[str, Outcome] = {}

    def __call__(self, job: _Job) -> Examined[Told] | None:
        seconds = self._deadline - clock.time()
        if seconds <= 0 and not job.is_due:
            return None
        budget = Budget(max(seconds, 0.0))
        estimator = self._untimed.fork(
            scenario=self._untimed.scenario.with_rows(job.readings, job.assumptions)
        )
        outcome = self._contradictions.pop(job.time, None) or estimator.bound(budget)
        tried = {} if outcome.box else self._try(job.causes, outcome, estimator, budget)
        if needs_cause := not outcome.box and (any(tried.values()) or not job.may_diagnose):
            findings, kept = Findings(outcome), [*self._contradictions.items(), (job.time, outcome)]
            self._contradictions = dict(kept[-_OUTCOMES_KEPT:])
        else:
            findings = findings_from(outcome, estimator, budget)
        is_final = not budget.cut_short and budget.remaining > 0
        cause = findings.diagnosis.cause if findings.diagnosis else None
        return Examined(
            self._tell(job.time, estimator.scenario, findings), is_final, needs_cause, cause, tried
        )

    @staticmethod
    def _try(
        causes: dict[str, Cause], outcome: Outcome, estimator: SnapshotEstimator, budget: Budget
    ) -> dict[str, bool]:
        """In order, up to the first that recurs."""
        tried = {}
        with diagnosing(estimator, budget) as trials:
            for time, cause in causes.items():
                tried[time] = recurs(cause, outcome, trials)
                if tried[time]:
                    break
        return tried


def run_digest(scenario: Scenario, request: Request) -> str:
    """A fingerprint of all that every time's results depend on: the input, the options and our own code."""
    selection = [sorted(getattr(request.selection, each.name) or ()) for each in fields(request.selection)]
    options = _settings(request, but=("selection", "time_limit"))
    settings = _settings(scenario, but=("name", "measurements", "series", "warnings", "extremes"))
    rows = _without_files((*scenario.measurements, *scenario.extremes))
    return _digest(_code_digest(), selection, options, settings, rows)


def time_digest(time: str, readings: Readings) -> str:
    return _digest(time, _without_files(readings))


@cache
def _code_digest() -> str:
    """Of our source, which can change while our version does not, and of the libraries' versions."""
    package, found = Path(__file__).resolve().parents[1], hashlib.sha256()
    for path in sorted(package.rglob("*.py")):
        found.update(path.read_bytes())
    versions = [each.version for name in _NUMERICAL_LIBRARIES for each in metadata.distributions(name=name)]
    return _digest(found.hexdigest(), versions)


def _settings(settings: Scenario | Request, but: tuple[str, ...]) -> list[object]:
    return [getattr(settings, each.name) for each in fields(settings) if each.name not in but]


def _without_files(rows: Readings) -> list[object]:
    """A file's name is left out, since it depends on the folder that the command is given in."""
    return [(row.address, row.lower, row.upper, row.is_mean, row.place and row.place.line) for row in rows]


def _digest(*parts: object) -> str:
    return hashlib.sha256(ascii(parts).encode()).hexdigest()[:16]
