"""report.html for a calibration: one file with no scripts."""

from collections.abc import Iterator

from rdm_pyomo.analysis.calibration.run import Calibration
from rdm_pyomo.report import html
from rdm_pyomo.report.calibration.plots import impedance_bars, meter_chart, phase_map, tap_bars
from rdm_pyomo.report.calibration.tables import PHASE_COLUMNS, phase_rows
from rdm_pyomo.report.calibration.text import achievements, facts, no_findings, title

_FINDINGS_IN_VIEW = 12
_STATUS = {
    True: html.Markup('<span class="violated">proved</span>'),
    False: html.Markup('<span class="undecided">hint</span>'),
}


def calibration_page(calibration: Calibration) -> str:
    sections = [
        html.section("What was learnt", html.bullets(achievements(calibration))),
        html.section("Findings", _findings(calibration)),
        html.section("Warnings", html.bullets(calibration.warnings), "warnings"),
        html.section("Phases", _phases(calibration)),
        html.section("Taps and impedances", _parameters(calibration)),
        html.section("Readings against their bounds", _meters(calibration)),
        html.section("Assumptions", html.bullets(calibration.assumptions)),
    ]
    return html.document(title(calibration), facts(calibration), sections)


def _findings(calibration: Calibration) -> Iterator[str]:
    if not calibration.findings:
        yield html.paragraph(no_findings(calibration))
        return
    columns = ("kind", "status", "finding")
    rows = [(each.kind, _STATUS[each.proved], each.text) for each in calibration.findings]
    yield html.table(columns, rows[:_FINDINGS_IN_VIEW])
    yield html.more(
        columns, rows[_FINDINGS_IN_VIEW : html.LISTED], len(rows) - _FINDINGS_IN_VIEW, "findings.csv"
    )
    yield html.note(
        "A proof holds if the assumptions below do, and the other meters are right. A hint is not proved."
    )


def _phases(calibration: Calibration) -> Iterator[str]:
    yield from html.plot(phase_map(calibration))
    rows = sorted(phase_rows(calibration), key=lambda row: row[1] == row[2])
    yield html.more(PHASE_COLUMNS, rows[: html.LISTED], len(rows), "phases.csv")


def _parameters(calibration: Calibration) -> Iterator[str]:
    narrowing = calibration.narrowing
    yield from html.plot(tap_bars(calibration))
    yield from html.plot(impedance_bars(calibration))
    if others := sum(each.quantity != "tap" for each in narrowing.given.keys() - narrowing.narrowed):
        yield html.note(f"{others:,} of the impedance factors keep the range that they were given.")


def _meters(calibration: Calibration) -> Iterator[str]:
    if charts := [
        svg for address in calibration.watched for svg in html.plot(meter_chart(calibration, address))
    ]:
        yield from charts
        yield html.note(
            "The bounds are those of the times that were estimated, with the corrections made. They use the "
            "meter's own readings, unless those were set aside."
        )
