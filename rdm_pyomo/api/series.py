"""Estimating a series from Python."""

import json
import os
from collections.abc import Iterable
from functools import cached_property
from pathlib import Path
from typing import Any, Literal

import pandas as pd

from rdm_pyomo.analysis.compliance.standards import standard_named
from rdm_pyomo.analysis.workers import Workers
from rdm_pyomo.errors import InputError
from rdm_pyomo.estimation.task import Request
from rdm_pyomo.formats.changes import read_change
from rdm_pyomo.grid.scenario import Scenario, check_is_scenario
from rdm_pyomo.grid.selection import select
from rdm_pyomo.problem.meters import tolerating
from rdm_pyomo.report.earlier import BOUNDS, CUSTOMERS, POINT, SUMMARY, make_way
from rdm_pyomo.report.plots.svg import Figure
from rdm_pyomo.report.progress import progress_bar
from rdm_pyomo.report.series.chart import band_charts, state_strip
from rdm_pyomo.report.series.folder import write_series
from rdm_pyomo.report.series.overview import Overview
from rdm_pyomo.report.series.text import series_text
from rdm_pyomo.wording import listing


class SeriesResult:
    """The result files of a series. They may be large, so each is read when it is first asked for."""

    def __init__(self, folder: Path, overview: Overview) -> None:
        self.folder, self._overview = folder, overview
        #: `ok`, or else `contradictory` or `failed` if any time is
        self.status = overview.status

    @cached_property
    def bounds(self) -> pd.DataFrame:
        """As bounds.csv. A contradictory or failed time has no rows."""
        return self._table(BOUNDS)

    @cached_property
    def point(self) -> pd.DataFrame:
        """As point.csv. A time for which no point was found has no rows."""
        return self._table(POINT)

    @cached_property
    def customers(self) -> pd.DataFrame:
        """As customers.csv: the hours that each load's voltage is outside, undecided and within."""
        return self._table(CUSTOMERS)

    def _table(self, name: str) -> pd.DataFrame:
        kinds = {"time": str, "element": str, "terminal": "Int64", "phase": str}
        # The default parser may be a digit off, which would move a bound inward.
        return pd.read_csv(self.folder / name, dtype=kinds, float_precision="round_trip")

    @cached_property
    def summary(self) -> dict[str, Any]:
        """As summary.json."""
        return dict(json.loads((self.folder / SUMMARY).read_text(encoding="utf-8")))

    def plot(
        self, kind: Literal["voltage", "loading", "unbalance", "loss", "verdicts"] = "voltage"
    ) -> Figure:
        """A plot of report.html, over time.

        Args:
            kind: "voltage" has the feeder's lowest and highest voltage, in pu. "loading" and "unbalance" have
                the highest, in percent, and "loss" has the total, in kW. "verdicts" has each time's worst.

        Returns:
            The figure. A notebook shows it, and its `save` writes an .svg file.

        Raises:
            InputError: If the kind is unknown, or no time has bounds for it.
        """
        plots = band_charts(self._overview) | {"verdicts": state_strip(self._overview)}
        if kind not in plots:
            raise InputError(f"this result has no plot '{kind}'; it has {listing(plots)}")
        return plots[kind]

    def __repr__(self) -> str:
        return series_text(self._overview)


def estimate_series(
    scenario: Scenario,
    out: str | os.PathLike[str],
    method: str = "rdm",
    *,
    elements: str | Iterable[str] | None = None,
    quantities: str | Iterable[str] | None = None,
    time_limit: float | None = None,
    set_aside: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
    tolerate: int = 0,
    solver: str | None = None,
    change: Any = None,
    standard: str | None = None,
) -> SeriesResult:
    """Bound every time of a series, and write the results to a folder.

    A contradictory or failed time raises nothing: see the result's `status` and `summary`. After the time
    limit or Ctrl-C, the result has the times so far, and the same call goes on where this one stopped.

    Args:
        scenario: What `read_scenario` returns for readings that have times.
        out: The folder for the result files. Earlier results in it are moved aside.
        method: As in `estimate`.
        elements: Bound only these, such as "bus.671" or "line.*".
        quantities: Bound only these, such as "v" or "v,loss".
        time_limit: Seconds, for all the times together.
        set_aside: Whether a contradictory time is estimated without its suspects.
        workers: The number of local processes; one for each core unless set.
        scheduler: The address of a Dask scheduler to run on instead, such as "tcp://HOST:8786".
        tolerate: The bounds hold even if this many meters are wrong by any amount.
        solver: As in `estimate`.
        change: A table of changes, as a path or a DataFrame. The bounds are then of the state after them.
        standard: "en50160" or "ansi-c84.1", for the table of customers. Unless it is set, they are judged
            against the scenario's voltage limits.

    Returns:
        The result, which reads its tables from the folder when they are first used.

    Raises:
        InputError: If an argument is wrong, the scenario has no times, or the folder cannot be written.
    """
    check_is_scenario(scenario, "estimate_series")
    if not scenario.series:
        raise InputError("no measurement of the scenario has a time; use estimate for one snapshot")
    changed = None if change is None else read_change(scenario.network, change)
    selection = select(scenario.network, elements, quantities)
    request = Request(method, selection, time_limit, set_aside, solver=solver, change=changed)
    scenario = tolerating(scenario, tolerate)
    where, folder, against = Workers(workers, scheduler), Path(out).absolute(), standard_named(standard)
    make_way(folder)
    with progress_bar() as progress:
        overview = write_series(folder, scenario, request, where, progress, against)
    return SeriesResult(folder, overview)
