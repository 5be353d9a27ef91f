"""Writes the files of a calibration."""

from pathlib import Path

from rdm_pyomo.analysis.calibration.run import Calibration
from rdm_pyomo.formats.table import TagTable
from rdm_pyomo.report.atomic import replacing
from rdm_pyomo.report.calibration import FILES, FINDINGS, LEARNT, PHASES, TAGS, tables
from rdm_pyomo.report.calibration.page import calibration_page
from rdm_pyomo.report.calibration.tag_map import corrected_tag_map
from rdm_pyomo.report.earlier import REPORT, SUMMARY, publishing
from rdm_pyomo.report.summary import json_text
from rdm_pyomo.report.tables import csv_lines


def write_calibration(folder: Path, calibration: Calibration, tag_map: TagTable | None) -> list[str]:
    """Gives the names of the files. There is a tags.csv only if the user gave a tag map."""
    findings = [
        (*row[:-2], "true" if row[-2] else "false", row[-1]) for row in tables.finding_rows(calibration)
    ]
    rows = {
        LEARNT: [tables.LEARNT_COLUMNS, *tables.learnt_rows(calibration)],
        PHASES: [tables.PHASE_COLUMNS, *tables.phase_rows(calibration)],
        FINDINGS: [tables.FINDING_COLUMNS, *findings],
    }
    if tag_map:
        rows[TAGS] = corrected_tag_map(tag_map, calibration)
    texts = {name: "".join(csv_lines(each)) for name, each in rows.items()}
    texts |= {
        REPORT: calibration_page(calibration),
        SUMMARY: json_text(tables.calibration_summary(calibration)),
    }
    with publishing(folder, FILES):
        for name, text in texts.items():
            with replacing(folder / name) as stream:
                stream.write(text)
    return list(texts)
