"""The result folder of one snapshot."""

from collections.abc import Iterable
from pathlib import Path

from rdm_pyomo.analysis.findings import Findings
from rdm_pyomo.report.atomic import replacing
from rdm_pyomo.report.earlier import BOUNDS, PLACEMENT, POINT, REPORT, SUMMARY, VERDICTS, publishing
from rdm_pyomo.report.page import page
from rdm_pyomo.report.snapshot import Snapshot
from rdm_pyomo.report.summary import json_text, summary_of
from rdm_pyomo.report.tables import (
    BOUNDS_COLUMNS,
    PLACEMENT_COLUMNS,
    POINT_COLUMNS,
    VERDICT_COLUMNS,
    bounds_lines,
    csv_lines,
    marked,
    placement_rows,
    point_lines,
    verdict_rows,
)


def write_results(folder: Path, snapshot: Snapshot) -> list[str]:
    """Write the files of `--out`, and return their names. The caller has used `make_way` before the work."""
    with publishing(folder):
        return _write(folder, snapshot)


def _write(folder: Path, snapshot: Snapshot) -> list[str]:
    findings, written = snapshot.findings, []

    def write(name: str, lines: Iterable[str]) -> None:
        with replacing(folder / name) as stream:
            stream.writelines(lines)
        written.append(name)

    # The tables come first, so that no fault in a plot can cost them.
    for name, lines in _tables(findings).items():
        write(name, lines)
    if snapshot.verdicts:
        rows = marked(VERDICT_COLUMNS, verdict_rows(snapshot.verdicts), findings.outcome.guaranteed)
        write(VERDICTS, csv_lines(rows))
    write(REPORT, [page(snapshot)])
    write(SUMMARY, [json_text(summary_of(findings, snapshot.verdicts))])
    return written


def _tables(findings: Findings) -> dict[str, list[str]]:
    """The lines of each table that needs no verdicts, by its file's name."""
    outcome, tables = findings.outcome, {}
    if findings.placement:
        tables[PLACEMENT] = [*csv_lines([PLACEMENT_COLUMNS, *placement_rows(findings.placement)])]
    if outcome.box:
        tables[BOUNDS] = [*csv_lines(marked(BOUNDS_COLUMNS, (), outcome.guaranteed)), bounds_lines(outcome)]
    if findings.point:
        tables[POINT] = [*csv_lines([POINT_COLUMNS]), point_lines(findings.point)]
    return tables
