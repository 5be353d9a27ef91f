"""The result folder of one snapshot."""

from collections.abc import Iterable
from pathlib import Path

from rdm_pyomo.analysis.findings import Findings
from rdm_pyomo.report.atomic import replacing
from rdm_pyomo.report.earlier import BOUNDS, SUMMARY
from rdm_pyomo.report.summary import json_text, summary_of
from rdm_pyomo.report.tables import BOUNDS_COLUMNS, bounds_rows, csv_lines, marked


def write_results(folder: Path, findings: Findings) -> None:
    """Into a folder that `make_way` has cleared."""
    outcome = findings.outcome
    if outcome.box:
        _write(folder / BOUNDS, csv_lines(marked(BOUNDS_COLUMNS, bounds_rows(outcome), outcome.guaranteed)))
    _write(folder / SUMMARY, [json_text(summary_of(findings))])


def _write(path: Path, lines: Iterable[str]) -> None:
    with replacing(path) as stream:
        stream.writelines(lines)
