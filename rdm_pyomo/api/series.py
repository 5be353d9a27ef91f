"""Estimating a series from Python."""

import json
import os
from collections.abc import Iterable
from functools import cached_property
from pathlib import Path
from typing import Any

import pandas as pd

from rdm_pyomo.analysis.request import Request
from rdm_pyomo.analysis.workers import Workers
from rdm_pyomo.errors import InputError
from rdm_pyomo.grid.scenario import Scenario
from rdm_pyomo.grid.selection import select
from rdm_pyomo.problem.meters import tolerating
from rdm_pyomo.report.earlier import BOUNDS, POINT, SUMMARY, make_way
from rdm_pyomo.report.progress import progress_bar
from rdm_pyomo.report.series.folder import write_series
from rdm_pyomo.report.series.text import series_text


class SeriesResult:
    """The result files of a series. They may be large, so each is read when it is first asked for."""

    def __init__(self, folder: Path, status: str, text: str) -> None:
        self.folder, self._text = folder, text
        #: `ok`, or else `contradictory` or `failed` if any time is
        self.status = status

    @cached_property
    def bounds(self) -> pd.DataFrame:
        """As bounds.csv. A contradictory or failed time has no rows."""
        return self._table(BOUNDS)

    @cached_property
    def point(self) -> pd.DataFrame:
        """As point.csv. A time for which no point was found has no rows."""
        return self._table(POINT)

    def _table(self, name: str) -> pd.DataFrame:
        kinds = {"time": str, "element": str, "terminal": "Int64", "phase": str}
        # The default parser may be a digit off, which would move a bound inward.
        return pd.read_csv(self.folder / name, dtype=kinds, float_precision="round_trip")

    @cached_property
    def summary(self) -> dict[str, Any]:
        """As summary.json."""
        return dict(json.loads((self.folder / SUMMARY).read_text(encoding="utf-8")))

    def __repr__(self) -> str:
        return self._text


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
) -> SeriesResult:
    """Bounds for each time of a series, written to the folder `out` as they come.

    The options of `estimate` apply to each time. A contradictory or failed time raises nothing: see
    `status` and `summary`. After an interruption, the same call goes on where it stopped.
    It runs on `workers` local processes, one for each core unless set, or on the Dask `scheduler`.
    """
    if not isinstance(scenario, Scenario):
        raise InputError(f"estimate_series takes what read_scenario returns, not a {type(scenario).__name__}")
    if not scenario.series:
        raise InputError("no measurement of the scenario has a time; use estimate for one snapshot")
    request = Request(method, select(scenario.network, elements, quantities), time_limit, set_aside)
    scenario = tolerating(scenario, tolerate)
    where, folder = Workers(workers, scheduler), Path(out).absolute()
    make_way(folder)
    with progress_bar() as progress:
        overview = write_series(folder, scenario, request, where, progress)
    return SeriesResult(folder, overview.status, series_text(overview))
