"""Hosting capacity from Python."""

import os
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any, Literal

import pandas as pd

from rdm_pyomo.analysis.capacity.plan import plan_capacity
from rdm_pyomo.analysis.capacity.results import CapacityStudy
from rdm_pyomo.analysis.capacity.study import study_capacity
from rdm_pyomo.analysis.findings import findings_of
from rdm_pyomo.analysis.workers import Workers
from rdm_pyomo.api.estimate import ContradictionError
from rdm_pyomo.api.result import Result
from rdm_pyomo.estimation.estimator import SnapshotEstimator
from rdm_pyomo.estimation.limits.verdicts import changed_limits
from rdm_pyomo.estimation.task import Request
from rdm_pyomo.formats.changes import read_change
from rdm_pyomo.grid.scenario import Scenario, check_is_scenario
from rdm_pyomo.lp.budget import Budget
from rdm_pyomo.problem.meters import tolerating
from rdm_pyomo.report.capacity import files, plots, words
from rdm_pyomo.report.earlier import make_way
from rdm_pyomo.report.plots.svg import Figure, drawn
from rdm_pyomo.report.progress import progress_bar
from rdm_pyomo.report.tables import Row
from rdm_pyomo.wording import harmless

# Each plot, and what it cannot do without.
_PLOTS = {"map": (plots.capacity_map, "the buses' coordinates"), "envelope": (plots.envelope, "a series")}


class CapacityResult:
    """What `capacity` found. Printing it gives the summary that `rdm-pyomo capacity` prints.

    Attributes:
        status: `ok`, or else `contradictory` or `failed` if any time of a series is.
        complete: False if a time limit or Ctrl-C left some figures lower than they could be.
        assumptions: The sentences that the guarantee rests on.
        warnings: Sentences on what was left out or went wrong.
    """

    def __init__(self, study: CapacityStudy) -> None:
        self._study, self.status, self.complete = study, study.status, study.complete
        self.assumptions, self.warnings = study.assumptions, words.problems(study)

    @cached_property
    def capacity(self) -> pd.DataFrame:
        """As capacity.csv: a row for each site, and for each time of a series. Sizes are in kW."""
        return _frame(files.capacity_rows(self._study))

    @cached_property
    def least(self) -> pd.DataFrame:
        """As capacity_least.csv: each site's row at the time when its safe size is least."""
        return _frame(files.least_rows(self._study))

    def plot(self, kind: Literal["map", "envelope"] = "map") -> Figure:
        """A plot of report.html. A notebook shows it, and its `save` writes an .svg file."""
        return drawn(_PLOTS, kind, self._study)

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write what `--out` does. Earlier results in the folder are moved aside."""
        make_way(Path(folder), {row.place.file for row in self._study.scenario.measurements if row.place})
        files.write_capacity(Path(folder), self._study)

    def __str__(self) -> str:
        return words.summary_text(self._study)

    def __repr__(self) -> str:
        return f"<CapacityResult: {harmless(words.title(self._study))}: {words.facts(self._study)}>"


def capacity(
    scenario: Scenario,
    kind: str = "generation",
    sites: str | Iterable[str] = "bus.*",
    *,
    phase: str = "total",
    together: bool = False,
    site_power_factor: float = 1.0,
    limits: str = "all",
    v_min: float | None = None,
    v_max: float | None = None,
    change: Any = None,
    tolerate: int = 0,
    time_limit: float | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
) -> CapacityResult:
    """Prove how much new generation or load each site can take, in every state that the readings allow.

    Args:
        scenario: What `read_scenario` returns. For a series, each time has figures of its own.
        kind: "generation" or "load".
        sites: Names or patterns of buses, or of loads, each of which is then a site on its own legs.
        phase: Where the power goes at a bus, such as "a" or "ab". A "total" is shared equally by its phases.
        together: Whether to find one equal figure that is safe whichever of the sites use any part of it.
        site_power_factor: Of the new power: positive if it absorbs kvar, and negative if it supplies them.
        limits: "voltage", "loading" or "all".
        v_min: The lower voltage limit in pu; the scenario's unless set.
        v_max: The upper voltage limit in pu; the scenario's unless set.
        change: A change to make first, as the path of a change file or a DataFrame.
        tolerate: How many meters may be wrong, by any amount.
        time_limit: Seconds for the whole study. Then, or on Ctrl-C, what is proved so far is returned.
        workers: The number of local processes for a series; one for each core unless set.
        scheduler: The address of a Dask cluster to run a series on.

    Returns:
        For each site, the kW up to which every size is proved safe, what binds, and the point estimate's kW.

    Raises:
        InputError: An option is wrong, or no site has a supply.
        ContradictionError: The readings of a snapshot contradict. Those of a series are listed in `warnings`.
    """
    check_is_scenario(scenario, "capacity")
    plan = plan_capacity(kind, sites, phase, together, limits, site_power_factor)
    scenario = replace(tolerating(scenario, tolerate), limits=changed_limits(scenario.limits, v_min, v_max))
    request = Request(
        time_limit=time_limit, change=None if change is None else read_change(scenario.network, change)
    )
    estimator = SnapshotEstimator(scenario, request)
    with progress_bar() as progress:
        budget = Budget(time_limit, progress)
        study = study_capacity(estimator, plan, Workers(workers, scheduler), budget)
        if study.contradictory and not scenario.series:
            raise ContradictionError(Result(findings_of(estimator, budget)))
    return CapacityResult(study)


def _frame(rows: Iterator[Row]) -> pd.DataFrame:
    headings, *cells = rows
    return pd.DataFrame(cells, columns=headings).astype({"likely_kw": float})
