"""Calibrating from Python."""

import os
from functools import cached_property
from pathlib import Path
from typing import Any, Literal

import pandas as pd

from rdm_pyomo.analysis.calibration.run import Calibration, run_calibration
from rdm_pyomo.analysis.workers import Workers
from rdm_pyomo.estimation.task import Request
from rdm_pyomo.formats.table import TagTable, tag_map_rows
from rdm_pyomo.grid.scenario import Scenario, check_is_scenario
from rdm_pyomo.lp.budget import Budget
from rdm_pyomo.report.calibration import FILES, plots, tables
from rdm_pyomo.report.calibration.folder import write_calibration
from rdm_pyomo.report.calibration.tag_map import corrected_tag_map
from rdm_pyomo.report.calibration.text import calibration_text
from rdm_pyomo.report.earlier import make_way
from rdm_pyomo.report.plots.svg import Figure, drawn
from rdm_pyomo.report.progress import progress_bar
from rdm_pyomo.report.tables import Row

#: Each plot, and what it needs.
_PLOTS = {
    "map": (plots.phase_map, "a phase that is in doubt"),
    "taps": (plots.tap_bars, "a tap that is in doubt"),
    "impedances": (plots.impedance_bars, "an impedance that was narrowed"),
    "readings": (plots.first_meter_chart, "a time with bounds"),
}


class CalibrationResult:
    """What `calibrate` learnt and found. Printing it gives the command's summary."""

    def __init__(self, calibration: Calibration, tag_map: TagTable | None) -> None:
        self._calibration, self._tag_map = calibration, tag_map
        #: `ok`, or `contradictory` if most times conflict and no few faults explain it
        self.status = calibration.status

    @cached_property
    def learnt(self) -> pd.DataFrame:
        """As learnt.csv: a measurement table, which `read_scenario` takes among its `measurements`."""
        return _frame(tables.learnt_rows(self._calibration), tables.LEARNT_COLUMNS)

    @cached_property
    def phases(self) -> pd.DataFrame:
        """As phases.csv: each doubted element's recorded phase, those not ruled out, and the likeliest."""
        return pd.DataFrame(tables.phase_rows(self._calibration), columns=list(tables.PHASE_COLUMNS))

    @cached_property
    def findings(self) -> pd.DataFrame:
        """As findings.csv: what is wrong, the most important first, each marked as proved or not."""
        return _frame(tables.finding_rows(self._calibration), tables.FINDING_COLUMNS).astype({"proved": bool})

    @cached_property
    def tags(self) -> pd.DataFrame | None:
        """As tags.csv: the corrected tag map, with every cell as text. None if there was no tag map."""
        if not self._tag_map:
            return None
        headings, *rows = corrected_tag_map(self._tag_map, self._calibration)
        return pd.DataFrame([list(map(str, row)) for row in rows], columns=list(headings))

    @cached_property
    def summary(self) -> dict[str, Any]:
        """As summary.json."""
        return tables.calibration_summary(self._calibration)

    def plot(self, kind: Literal["map", "taps", "impedances", "readings"] = "map") -> Figure:
        """A plot of report.html. A notebook shows it, and its `save` writes an .svg file.

        Args:
            kind: The map of recorded and proved phases, the ranges of the taps or of the impedances, or one
                meter's readings against their bounds. That meter is a faulty one, if any was found.

        Raises:
            InputError: If the kind is unknown, or the result has nothing for that plot to show.
        """
        return drawn(_PLOTS, kind, self._calibration)

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write the files of the command in the folder. Earlier results there are moved aside.

        Raises:
            InputError: If the folder cannot be written, or one of its files is an input.
        """
        make_way(Path(folder), _inputs(self._calibration.scenario), FILES)
        write_calibration(Path(folder), self._calibration, self._tag_map)

    def __repr__(self) -> str:
        return calibration_text(self._calibration)


def calibrate(
    scenario: Scenario,
    out: str | os.PathLike[str] | None = None,
    *,
    cable_types: bool = False,
    tags: Any = None,
    time_limit: float | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
) -> CalibrationResult:
    """Prove the phases, taps and impedances that a series allows, and find what is wrong with its meters.

    What is in doubt is said when the scenario is read: by `phases`, by `lines`, and by rows for taps.

    Args:
        scenario: From `read_scenario`, with readings of two times at least.
        out: A folder for the files of the command. Nothing is written unless it is given.
        cable_types: Whether to assume that all lines of a cable type are off by the same factors.
        tags: The tag map that the scenario was read with. It is needed only if that was a DataFrame.
        time_limit: Seconds, after which the result has what was proved so far. Ctrl-C does the same.
        workers: The number of local processes; one for each core unless set.
        scheduler: The address of a Dask scheduler, to use in their place.

    Returns:
        The tables `learnt`, `phases`, `findings` and `tags`, and the `summary`.

    Raises:
        InputError: If the scenario has no series, or an argument is wrong.
    """
    check_is_scenario(scenario, "calibrate")
    where, request = Workers(workers, scheduler), Request(time_limit=time_limit)
    if out is not None:
        make_way(Path(out), _inputs(scenario), FILES)
    source = _tag_file(scenario) if tags is None else tags
    tag_map = None if source is None else tag_map_rows(source)
    with progress_bar() as progress:
        calibration = run_calibration(scenario, cable_types, where, Budget(request.time_limit, progress))
    if out is not None:
        write_calibration(Path(out), calibration, tag_map)
    return CalibrationResult(calibration, tag_map)


def _tag_file(scenario: Scenario) -> str | None:
    """The path of the tag map, if the scenario was read with one from a file."""
    channels = scenario.series.coverage if scenario.series else ()
    file = next((channel.place.file for channel in channels if channel.meter and channel.place), None)
    return file if file and Path(file).is_file() else None


def _inputs(scenario: Scenario) -> list[str | None]:
    return [_tag_file(scenario), *{row.place.file for row in scenario.measurements if row.place}]


def _frame(rows: list[Row], columns: Row) -> pd.DataFrame:
    return pd.DataFrame(rows, columns=list(columns)).astype({"terminal": "Int64"})
