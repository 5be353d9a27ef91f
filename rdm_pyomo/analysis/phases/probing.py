"""Ruling phases out with one linear program, and sharing many such programs among the workers."""

import time
from collections import deque
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from rdm_pyomo.analysis.phases.programs import Built
from rdm_pyomo.analysis.workers import Failure, Pool, Stopped, Workers
from rdm_pyomo.arithmetic.context import numerics
from rdm_pyomo.arithmetic.interval import Floats, Indices
from rdm_pyomo.lp.budget import Budget
from rdm_pyomo.lp.certificate import lower_bounds, proves_empty
from rdm_pyomo.lp.highs import Session
from rdm_pyomo.lp.program import Program

_REACHED = 1 - 1e-6
_SECONDS_ALONE = 8.0  # of solving, after which it pays to start local workers
_MOST_PROCESSES = 16


class Probe(NamedTuple):
    """A program whose first variables are 1 if a doubted element is on a leg's phase, and 0 if not."""

    program: Program
    wanted: Indices  # those of the variables that are to be tried
    seconds: float


class Probed(NamedTuple):
    ruled_out: Indices  # the variables that are proved to stay below 1
    conflict: Floats | None  # if the program is proved empty, the multiplier of each constraint


def probe(job: Probe) -> Probed:
    """Maximise each wanted variable, unless an earlier solution has it at 1 already."""
    program, session, end = job.program, Session(job.program), time.monotonic() + job.seconds
    unseen, ruled_out, is_seeking_many = job.wanted, [], True
    with numerics():
        while (seconds := end - time.monotonic()) > 0:
            # While it pays, ask for all the unseen variables at once: a vertex has many of them at 1.
            chosen = unseen if is_seeking_many else unseen[:1]
            costs = np.zeros(program.matrix.shape[1])
            costs[chosen] = -1
            if not (solved := session.minimise(costs, seconds)):
                ray = session.infeasibility_ray(seconds)
                if ray is not None and (proves_empty(program, ray) or proves_empty(program, -ray)):
                    return Probed(np.array([], np.intp), ray)
                break
            point, multipliers = solved
            is_done = point[unseen] > _REACHED
            is_seeking_many &= is_done.sum() > 1
            if len(chosen) == 1 and not is_done[0]:
                is_done[0] = True
                if lower_bounds(program, costs[None], multipliers[None])[0] > -1:
                    ruled_out.append(chosen[0])
            if not len(unseen := unseen[~is_done]):
                break
    return Probed(np.array(ruled_out, np.intp), None)


class Prober:
    """Solves programs in this process at first, and on the workers once that has proved slow."""

    def __init__(self, workers: Workers, budget: Budget) -> None:
        self._workers, self._budget = workers, budget
        self._pool: Pool[Probe, Probed] | None = None
        self._seconds_left = 0.0 if workers.scheduler else _SECONDS_ALONE

    def map(self, programs: Iterable[Built]) -> Iterator[tuple[Built, Probed]]:
        """Each program with its result, in order. Raises Stopped when the time is up."""
        waiting: deque[Built] = deque()

        def jobs() -> Iterator[Probe]:
            for built in programs:
                if self._budget.spent():
                    raise Stopped
                waiting.append(built)
                yield Probe(built.program, built.wanted, self._budget.remaining)

        for result in self._results(jobs()):
            yield waiting.popleft(), result

    def _results(self, jobs: Iterator[Probe]) -> Iterator[Probed]:
        while self._seconds_left > 0 or self._workers.processes == 1:
            if (job := next(jobs, None)) is None:
                return
            start = time.monotonic()
            yield probe(job)
            self._seconds_left -= time.monotonic() - start
        self._pool = self._pool or self._workers.start(probe, _MOST_PROCESSES, self._budget.spent)
        for job, result in self._pool.map(jobs):
            yield probe(job) if isinstance(result, Failure) else result

    def close(self) -> None:
        if self._pool:
            self._pool.close()
