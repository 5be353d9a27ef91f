"""Estimating from Python: once, or again and again as readings arrive."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

from rdm_pyomo.analysis.findings import examine
from rdm_pyomo.api.result import Result
from rdm_pyomo.errors import InputError
from rdm_pyomo.estimation import estimator
from rdm_pyomo.estimation.hook import Constrain
from rdm_pyomo.estimation.task import Request
from rdm_pyomo.formats.changes import read_change
from rdm_pyomo.formats.options import Duration, table_options
from rdm_pyomo.formats.table import add_measurements
from rdm_pyomo.grid.scenario import Scenario, check_is_scenario
from rdm_pyomo.grid.selection import select
from rdm_pyomo.problem.meters import tolerating
from rdm_pyomo.report.progress import progress_bar


class ContradictionError(ValueError):
    """The readings are proved to contradict each other or the network.

    Attributes:
        result: A result with no bounds. Its `suspects` are the rows likeliest to be wrong.
    """

    def __init__(self, result: Result) -> None:
        super().__init__(str(result))
        self.result = result


def estimate(
    scenario: Scenario,
    method: str = "rdm",
    *,
    elements: str | Iterable[str] | None = None,
    quantities: str | Iterable[str] | None = None,
    time_limit: float | None = None,
    set_aside: bool = False,
    constrain: Constrain | None = None,
    tolerate: int = 0,
    solver: str | None = None,
    change: Any = None,
) -> Result:
    """Find bounds that hold every state which meets the scenario's readings.

    Args:
        scenario: One snapshot, from `read_scenario`. For one time of a series, give `scenario.at(time)`.
        method: "rdm", or one of the methods that it is compared with: "paper", "icp", "mko" or "opt".
        elements: Bound only these, as "bus.671" or "line.*".
        quantities: Bound only these, as "v,i". "v_ll", "loss" and "unbalance" are bounded only if named.
        time_limit: Seconds after which the bounds so far are returned. They are valid, as after Ctrl-C.
        set_aside: On a contradiction, leave out the suspect readings and estimate anyway.
        constrain: Called as `constrain(model, quantity)` on each round's Pyomo instance, to add linear
            constraints of your own.
        tolerate: The bounds hold even if this many meters are wrong by any amount.
        solver: One of Pyomo's persistent solvers, as "highs". Every LP is then solved from the round's Pyomo
            instance, which is slower than the default.
        change: A table of changes, as a path or a DataFrame. The bounds are then of the state after them.

    Returns:
        The bounds, in pu, degrees, A, kW and kvar, with a point estimate and verdicts against the limits.

    Raises:
        InputError: An argument is wrong, or the network cannot be solved.
        ContradictionError: No state meets the readings, and `set_aside` is off or did not help.
    """
    return Estimator(
        scenario,
        method,
        elements=elements,
        quantities=quantities,
        time_limit=time_limit,
        set_aside=set_aside,
        constrain=constrain,
        tolerate=tolerate,
        solver=solver,
        change=change,
    ).estimate()


class Estimator:
    """Estimates one network again and again, for a service that receives readings as they come.

    The network is prepared once. An answer depends only on the scenario and on that call's readings, never on
    an earlier call, and a call that fails leaves the estimator as it was.

    The arguments are those of `estimate`. The scenario's own rows hold in every call.

    Raises:
        InputError: An argument is wrong, or the scenario is a series.
    """

    def __init__(
        self,
        scenario: Scenario,
        method: str = "rdm",
        *,
        elements: str | Iterable[str] | None = None,
        quantities: str | Iterable[str] | None = None,
        time_limit: float | None = None,
        set_aside: bool = False,
        constrain: Constrain | None = None,
        tolerate: int = 0,
        solver: str | None = None,
        change: Any = None,
    ) -> None:
        check_is_scenario(scenario, "estimate")
        if scenario.series:
            raise InputError(
                f"the scenario is a series of {len(scenario.series.times)} times: estimate one of them, "
                f'as in scenario.at("{scenario.series.times[0]}"), or all with estimate_series'
            )
        selection = select(scenario.network, elements, quantities)
        changed = None if change is None else read_change(scenario.network, change)
        request = Request(method, selection, time_limit, set_aside, constrain, solver=solver, change=changed)
        self._estimator, self._tolerate = estimator.SnapshotEstimator(scenario, request), tolerate

    def estimate(
        self,
        readings: Any = None,
        *,
        tags: Any = None,
        every: Duration | None = None,
        good: str | int | Iterable[str | int] | None = None,
        zone: str | None = None,
        dates: str | None = None,
        interval: Duration | None = None,
        swing: str | None = None,
    ) -> Result:
        """Bound the state at one instant.

        The keywords say how to read an export, and are those of `read_scenario`.

        Args:
            readings: A DataFrame, the path of a table, or a list of these. They hold beside the scenario's
                own rows, for this call only. If they have times, all must be the same.

        Returns:
            What `estimate` returns for the scenario with these readings.

        Raises:
            InputError: The table is wrong. The error lists each problem with its place.
            ContradictionError: No state meets the readings.
        """
        tables = readings if isinstance(readings, list | tuple) else [readings]
        scenario = add_measurements(
            self._estimator.scenario,
            *(table for table in tables if table is not None),
            options=table_options(tags, every, good, zone, dates, interval, swing),
        )
        fork = self._estimator.fork(scenario=tolerating(_one_instant(scenario), self._tolerate))
        with progress_bar() as progress:
            findings = examine(fork.scenario, fork.request, fork.networks, progress)
        if not findings.outcome.box:
            raise ContradictionError(Result(findings))
        return Result(findings)


def _one_instant(scenario: Scenario) -> Scenario:
    if not scenario.series:
        return scenario
    times = scenario.series.times
    if len(times) > 1:
        raise InputError(
            f"the readings have {len(times):,} times, from {times[0]} to {times[-1]}: give one time in each "
            "call, use `every` to move nearby stamps together, or estimate them all with estimate_series"
        )
    return replace(scenario.at(times[0]), of_a_series=False)
