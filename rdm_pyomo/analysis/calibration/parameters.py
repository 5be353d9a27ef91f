"""Proved bounds on the taps and impedances that stay the same through a series.

The true value of a constant lies in the bounds of every time, and so in their intersection. That is fed back
as its range, since one constant that is known better narrows the others.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import islice, takewhile
from typing import NamedTuple

import numpy as np

from rdm_pyomo.analysis.calibration.linear_fit import LinearFit
from rdm_pyomo.analysis.calibration.screening import spread
from rdm_pyomo.analysis.workers import Failure, Stopped, Workers
from rdm_pyomo.errors import InputError
from rdm_pyomo.estimation.estimator import SnapshotEstimator
from rdm_pyomo.estimation.phases.orders import Voltmeters
from rdm_pyomo.estimation.task import Request
from rdm_pyomo.grid.addresses import NODE_PAIRS, VOLTAGE_QUANTITIES
from rdm_pyomo.grid.doubts import regulated_windings
from rdm_pyomo.grid.measurement import BETWEEN_PHASES, CONNECTED, PARAMETERS, Address, Measurement
from rdm_pyomo.grid.phasing import assigned, phasing_of
from rdm_pyomo.grid.scenario import Scenario
from rdm_pyomo.grid.selection import Selection
from rdm_pyomo.lp.budget import Budget
from rdm_pyomo.lp.elastic import Unsolved
from rdm_pyomo.problem.parameters import default_parameter_rows

Ends = tuple[float, float]

_WORK = 4e5  # an estimate costs about its inputs times its meters, and a pass may cost this much
_FEWEST_TIMES, _MOST_TIMES = 8, 32
_TIMES_FOR_A_CHART = 3  # if they serve nothing else, and unknown phases make each of them slow
_MOST_PASSES = 3
_MOST_ENDS, _TIMES_FOR_AN_END = 80, 2  # whose prospects are checked
_TIMES_FOR_ORDERS, _MOST_INCOMPLETE = (
    2,
    4,
)  # in each pass; each such voltmeter takes two or three more estimates
_VISIBLE = 0.01  # of a constant's width
_WORTH_A_PASS = 0.1  # of a constant's width, which the last pass must have taken off


class TimeBounds(NamedTuple):
    """What the estimate of one time found."""

    bounds: dict[Address, Ends] | None  # None if the readings contradict
    orders: dict[str, list[dict[str, str]]]  # at each doubted bus, the orders that are not ruled out
    assumptions: list[str]


class _TimeJob(NamedTuple):
    time: str
    rows: tuple[Measurement, ...]
    assumptions: tuple[str, ...]
    ranges: dict[Address, Ends]  # of the constants that earlier passes have narrowed
    tries_orders: bool  # whether to take each order of an incomplete voltmeter on its own


_Run = Callable[[Iterable[_TimeJob]], Iterator[tuple[_TimeJob, TimeBounds | Failure]]]


class _Prospect(NamedTuple):
    """A time that is expected to take the share `gain` off one end of a parameter's range."""

    address: Address
    time: str
    gain: float


@dataclass
class PooledBounds:
    given: dict[Address, Ends]  # the range that each constant started with
    learnt: dict[Address, Ends]
    times: dict[str, TimeBounds] = field(default_factory=dict)  # from the latest pass that had the time
    #: each parameter that is proved to have moved, with two times whose bounds on it do not meet
    moved: dict[Address, tuple[str, str]] = field(default_factory=dict)
    #: times that have a state on their own, but none with the constants that the other times allow
    at_odds: list[str] = field(default_factory=list)
    failures: dict[str, str] = field(default_factory=dict)
    passes: int = 0

    @property
    def narrowed(self) -> list[Address]:
        """The constants that lost a visible share of their range."""
        return [
            each
            for each, ends in self.given.items()
            if _width(self.learnt[each]) < (1 - _VISIBLE) * _width(ends)
        ]

    @property
    def contradictory(self) -> list[str]:
        return [time for time, found in self.times.items() if found.bounds is None]


def constants(scenario: Scenario) -> dict[Address, Ends]:
    """Each doubted parameter's range, unless a regulator moves it or the series has readings of it."""
    assert scenario.series
    moving = {*regulated_windings(scenario.network), *(each.address for each in scenario.series.coverage)}
    ranges: dict[Address, Ends] = {}
    for row in (*scenario.measurements, *default_parameter_rows(scenario)):
        if row.address.quantity in PARAMETERS and row.address not in moving:
            lower, upper = ranges.get(row.address, (row.lower, row.upper))
            ranges[row.address] = max(lower, row.lower), min(upper, row.upper)
    return ranges


def narrow(
    scenario: Scenario,
    fits: Sequence[LinearFit],
    watched: Iterable[Address],
    workers: Workers,
    budget: Budget,
) -> PooledBounds:
    """Bounds the constants, and the `watched` addresses, at the times that the fits expect most of."""
    assert scenario.series
    given = constants(scenario)
    found = PooledBounds(given, dict(given))
    if budget.spent():
        return found
    fits = [fit for fit in fits if fit.time in scenario.series.times]
    prospects = _prospects(fits)
    times = _telling_times(prospects, scenario.series.times, fits[0].slopes.size if fits else 0)
    if fits and not prospects and phasing_of(scenario).unknown:
        times = spread(times, _TIMES_FOR_A_CHART)
    # A feeder may have thousands of factors, and they are bounded only if one is expected to narrow.
    skips_lines = fits and all(each.address.quantity == "tap" for each in prospects)
    wanted = {each: each for each in given if each.quantity == "tap" or not skips_lines}
    wanted |= _as_reported(scenario, list(watched))
    untimed = replace(scenario, series=None, of_a_series=True)
    task = partial(
        _bound_one, SnapshotEstimator(untimed, Request(selection=_selection(scenario, wanted))), wanted
    )
    with _running(task, len(times), workers, budget) as run:
        while times and found.passes < _MOST_PASSES:
            before = dict(found.learnt)
            narrower = {address: ends for address, ends in before.items() if ends != given[address]}
            jobs = [
                _TimeJob(time, *scenario.rows_at(time), narrower, number < _TIMES_FOR_ORDERS)
                for number, time in enumerate(times)
            ]
            results = _bound_each(run, jobs, found, budget)
            if narrower and (at_odds := [time for time, each in results.items() if each.bounds is None]):
                found.at_odds, found.learnt = at_odds, dict(given)  # some premise of the pooling is false
                break
            found.times |= results
            found.passes += 1
            times = _intersect(found, results)
            if found.moved or not _gained(before, found.learnt) or budget.spent():
                break
    return found


def _as_reported(scenario: Scenario, readings: Sequence[Address]) -> dict[Address, Address]:
    """Each reading's address, under the one that its bounds have with the elements on their proved phases."""
    connections = [row for row in scenario.measurements if row.address.quantity == CONNECTED]
    rows = (*connections, *(Measurement(address, 0, 0) for address in readings))
    probe, possible = replace(scenario, series=None, measurements=rows), phasing_of(scenario).possible
    first, last = (
        assigned(probe, {each.element: phases[end] for each, phases in possible.items()}).measurements
        for end in (0, -1)
    )
    return {
        one.address if one == other else address: address
        for address, one, other in zip(readings, first, last, strict=True)
    }


def _prospects(fits: Sequence[LinearFit]) -> list[_Prospect]:
    """The ends of the parameters' ranges that some time is expected to rule out, the most hopeful first.

    Least squares ranks the times for each end, and the intervals of the linear fit then check the best few.
    """
    candidates: dict[tuple[Address, float], list[tuple[float, int]]] = defaultdict(list)
    for number, fit in enumerate(fits):
        values, deviations = fit.least_squares.estimates()
        for row, deviation in zip(fit.inputs.tolist(), deviations.tolist(), strict=True):
            address, lower, upper = fit.addresses[row], fit.lower[row], fit.upper[row]
            if address.quantity in PARAMETERS and upper > lower:
                for end in (lower, upper):
                    gain = (abs(values[row] - end) - deviation) / (upper - lower)
                    candidates[address, end].append((gain, number))
    prospects = []
    for address, end in sorted(candidates, key=lambda key: max(candidates[key]), reverse=True)[:_MOST_ENDS]:
        for gain, number in sorted(candidates[address, end], reverse=True)[:_TIMES_FOR_AN_END]:
            fit = fits[number]
            with suppress(Unsolved):
                if fit.misfit(*fit.with_readings([Measurement(address, end, end)])).total > fit.own.total:
                    prospects.append(_Prospect(address, fit.time, max(gain, _VISIBLE)))
    return prospects


def _telling_times(prospects: Iterable[_Prospect], times: Sequence[str], size: int) -> list[str]:
    """The times of the best prospects, and a few more that are spread over the series.

    `size` is the number of a time's inputs multiplied by that of its meters.
    """
    votes: dict[str, float] = defaultdict(float)
    for each in prospects:
        votes[each.time] += each.gain
    most = int(np.clip(_WORK / max(size, 1), _FEWEST_TIMES, _MOST_TIMES))
    best = sorted(votes, key=lambda time: -votes[time])[:most]
    return [*best, *spread([time for time in times if time not in best], max(_FEWEST_TIMES - len(best), 2))]


@contextmanager
def _running(task: Callable[..., TimeBounds], total: int, workers: Workers, budget: Budget) -> Iterator[_Run]:
    """A way to run jobs. One worker alone would only add the time that it takes to start."""

    def here(jobs: Iterable[_TimeJob]) -> Iterator[tuple[_TimeJob, TimeBounds | Failure]]:
        for job in takewhile(lambda _: not budget.spent(), jobs):
            try:
                yield job, task(job, budget)
            except InputError as error:
                yield job, Failure("; ".join(error.problems))

    if workers.processes == 1:
        yield here
    else:
        with closing(workers.start(task, total, budget.spent)) as pool:
            yield pool.map


def with_ranges(scenario: Scenario, ranges: Mapping[Address, Ends]) -> Scenario:
    rows = [row for row in scenario.measurements if row.address not in ranges]
    return replace(
        scenario, measurements=(*rows, *(Measurement(each, *ends) for each, ends in ranges.items()))
    )


def _intersect(found: PooledBounds, results: Mapping[str, TimeBounds]) -> list[str]:
    """Narrows the constants, and gives the times that set their ends."""
    bounded = {time: each.bounds for time, each in results.items() if each.bounds}
    setting: dict[str, None] = {}
    for address, (lower, upper) in found.learnt.items():
        if ends := {time: bounds[address] for time, bounds in bounded.items() if address in bounds}:
            highest, lowest = (
                max(ends, key=lambda time: ends[time][0]),
                min(ends, key=lambda time: ends[time][1]),
            )
            narrower = max(lower, ends[highest][0]), min(upper, ends[lowest][1])
            if narrower[0] > narrower[1]:
                found.moved[address], narrower = (lowest, highest), found.given[address]
            setting |= dict.fromkeys([highest] * (narrower[0] > lower) + [lowest] * (narrower[1] < upper))
            found.learnt[address] = narrower
    return list(setting)


def _width(ends: Ends) -> float:
    return ends[1] - ends[0]


def _gained(before: Mapping[Address, Ends], after: Mapping[Address, Ends]) -> bool:
    return any(_width(after[each]) < (1 - _WORTH_A_PASS) * _width(before[each]) for each in before)


def _selection(scenario: Scenario, wanted: Iterable[Address]) -> Selection:
    source = Address(f"bus.{scenario.network.sources[0].bus}", None, "", "v")  # so that something is selected
    addresses = [*wanted, source]
    quantities = {each.quantity for each in addresses}
    quantities |= {BETWEEN_PHASES for each in addresses if each.quantity == "v" and each.phase in NODE_PAIRS}
    return Selection(frozenset(each.element for each in addresses), frozenset(quantities))


def _bound_each(
    run: _Run, jobs: list[_TimeJob], found: PooledBounds, budget: Budget
) -> dict[str, TimeBounds]:
    results = {}
    with (
        budget.counting(f"narrowing taps and impedances, pass {found.passes + 1}", len(jobs)) as advance,
        suppress(Stopped),
    ):
        for job, result in run(jobs):
            if isinstance(result, Failure):
                found.failures[job.time] = result.cause
            else:
                results[job.time] = result
            advance(1)
    return results


def _bound_one(
    estimator: SnapshotEstimator,
    wanted: Mapping[Address, Address],
    job: _TimeJob,
    budget: Budget | None = None,
) -> TimeBounds:
    snapshot = with_ranges(estimator.scenario, job.ranges).with_rows(job.rows, job.assumptions)
    found = _bounds_of(estimator.fork(scenario=snapshot), wanted, budget)
    for cases in islice(_cases_of_incomplete_voltmeters(snapshot), _MOST_INCOMPLETE * job.tries_orders):
        if not (bounds := found.bounds):
            break
        results = (_bounds_of(estimator.fork(scenario=case), wanted, budget).bounds for case in cases)
        if not (possible := [each for each in results if each is not None]):
            return found._replace(bounds=None)
        for address in set(bounds).intersection(*possible):
            lowers, uppers = zip(*(each[address] for each in possible), strict=True)
            bounds[address] = max(bounds[address][0], min(lowers)), min(bounds[address][1], max(uppers))
    return found


def _bounds_of(
    estimator: SnapshotEstimator, wanted: Mapping[Address, Address], budget: Budget | None
) -> TimeBounds:
    outcome = estimator.bound(budget)
    if not outcome.box:
        return TimeBounds(None, {}, [])
    ends = zip(outcome.wanted, outcome.bounds.lo.tolist(), outcome.bounds.hi.tolist(), strict=True)
    bounds = {wanted[address]: (lower, upper) for address, lower, upper in ends if address in wanted}
    return TimeBounds(bounds, getattr(outcome, "orders", {}), list(outcome.assumptions))


def _cases_of_incomplete_voltmeters(snapshot: Scenario) -> Iterator[list[Scenario]]:
    """For each voltmeter of unknown order that lacks a reading, snapshots of which one must be true.

    With a reading missing, no one voltage is surely read, so an estimate learns nothing from the others. Each
    case therefore names one of the voltages as read.
    """
    phasing = phasing_of(snapshot)
    _, voltmeters, _ = Voltmeters(snapshot.network, phasing.unordered).sort(snapshot.measurements)
    for meter in (each for each in voltmeters if not any(each.certain_rows())):
        doubts = (
            *(each.element for each in phasing.possible),
            *(bus for bus in phasing.unordered if bus != meter.bus),
        )
        others = [
            row
            for row in snapshot.measurements
            if not (row.address.element == meter.bus and row.address.quantity in VOLTAGE_QUANTITIES)
        ]
        lower, upper = min(row.lower for row in meter.rows), max(row.upper for row in meter.rows)
        unread = len(meter.addresses) - len({row.address for row in meter.rows})
        rows = (
            replace(meter.rows[0], address=each, lower=lower, upper=upper)
            for each in meter.addresses[: unread + 1]
        )
        yield [replace(snapshot, phases=doubts, measurements=(*others, row)) for row in rows]
