"""Ruling phases out with one linear program."""

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple, TypeVar

import numpy as np

from rdm_pyomo.analysis.workers import Pool, Workers
from rdm_pyomo.arithmetic.interval import Floats, Indices
from rdm_pyomo.lp.budget import Budget
from rdm_pyomo.lp.certificate import lower_bounds, proves_empty
from rdm_pyomo.lp.highs import Session
from rdm_pyomo.lp.program import Program

Item = TypeVar("Item")

_REACHED = 1 - 1e-6
_SECONDS_ALONE = 5.0  # of solving, before it pays to start local workers
_MOST_WORKERS = 64


class Probe(NamedTuple):
    """A program whose first variables are 1 if a doubted element is on a leg's phase, and 0 if not."""

    program: Program
    count: int  # of those variables
    seconds: float  # for any one solve


class Probed(NamedTuple):
    ruled_out: Indices  # the variables that are proved to stay below 1
    conflict: Floats | None  # if the program is proved empty, the multiplier of each constraint


def probe(job: Probe) -> Probed:
    """Maximise each variable, unless an earlier solution has it at 1 already."""
    program, session = job.program, Session(job.program)
    unseen, ruled_out = np.ones(job.count, bool), []
    is_seeking_many = True
    while True:
        # While it pays, ask for all the unseen variables at once: a vertex has many of them at 1.
        chosen = np.flatnonzero(unseen)[: None if is_seeking_many else 1]
        costs = np.zeros(program.matrix.shape[1])
        costs[chosen] = -1
        if not (solved := session.minimise(costs, job.seconds)):
            ray = session.infeasibility_ray(job.seconds)
            is_empty = ray is not None and (proves_empty(program, ray) or proves_empty(program, -ray))
            return Probed(np.array(ruled_out, np.intp), ray if is_empty else None)
        point, multipliers = solved
        reached = unseen & (point[: job.count] > _REACHED)
        if len(chosen) == 1:
            unseen[chosen] = False
            if not reached[chosen] and lower_bounds(program, costs[None], multipliers[None])[0] > -1:
                ruled_out.append(chosen[0])
        unseen &= ~reached
        is_seeking_many &= reached.sum() > 1
        if not unseen.any():
            return Probed(np.array(ruled_out, np.intp), None)


class Prober:
    """Solves programs in this process at first, and on the workers once that has proved slow."""

    def __init__(self, workers: Workers, budget: Budget) -> None:
        self._workers, self._budget = workers, budget
        self._pool: Pool[Probe, Probed] | None = None
        self._seconds = 0.0

    def map(
        self, items: Iterable[Item], program_of: Callable[[Item], tuple[Program, int]]
    ) -> Iterator[tuple[Item, Probed]]:
        for item in items:
            yield item, probe(Probe(*program_of(item), self._budget.remaining))

    def close(self) -> None:
        if self._pool:
            self._pool.close()
