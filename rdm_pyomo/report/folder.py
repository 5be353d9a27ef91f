"""The result folder of one snapshot."""

from collections.abc import Iterable
from pathlib import Path

from rdm_pyomo.report.atomic import replacing
from rdm_pyomo.report.earlier import BOUNDS, PLACEMENT, POINT, REPORT, SUMMARY, VERDICTS
from rdm_pyomo.report.page import page
from rdm_pyomo.report.snapshot import Snapshot
from rdm_pyomo.report.summary import json_text, summary_of
from rdm_pyomo.report.tables import (
    BOUNDS_COLUMNS,
    PLACEMENT_COLUMNS,
    POINT_COLUMNS,
    VERDICT_COLUMNS,
    bounds_rows,
    csv_lines,
    marked,
    placement_rows,
    point_rows,
    verdict_rows,
)


def write_results(folder: Path, snapshot: Snapshot) -> list[str]:
    """Into a folder that `make_way` has cleared. Returns the names of the files."""
    outcome, written = snapshot.findings.outcome, []

    def write(name: str, lines: Iterable[str]) -> None:
        with replacing(folder / name) as stream:
            stream.writelines(lines)
        written.append(name)

    if placement := snapshot.findings.placement:
        write(PLACEMENT, csv_lines([PLACEMENT_COLUMNS, *placement_rows(placement)]))
    if outcome.box:
        write(BOUNDS, csv_lines(marked(BOUNDS_COLUMNS, bounds_rows(outcome), outcome.guaranteed)))
    if point := snapshot.findings.point:
        write(POINT, csv_lines([POINT_COLUMNS, *point_rows(point)]))
    if snapshot.verdicts:
        write(
            VERDICTS, csv_lines(marked(VERDICT_COLUMNS, verdict_rows(snapshot.verdicts), outcome.guaranteed))
        )
    write(REPORT, [page(snapshot)])
    write(SUMMARY, [json_text(summary_of(snapshot.findings, snapshot.verdicts))])
    return written
