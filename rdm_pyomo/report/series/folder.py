"""The result folder of a series. Nothing has a result's name until every time is done."""

import json
import time as clock
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path

from rdm_pyomo.analysis.findings import Findings
from rdm_pyomo.analysis.limits.verdicts import WITHIN, judge, tally
from rdm_pyomo.analysis.request import Request
from rdm_pyomo.analysis.series import examine_series, run_digest, time_digest
from rdm_pyomo.analysis.workers import Failure, Workers
from rdm_pyomo.estimation.names import METHODS
from rdm_pyomo.grid.scenario import Scenario
from rdm_pyomo.lp.budget import Progress
from rdm_pyomo.report.atomic import replacing
from rdm_pyomo.report.earlier import BOUNDS, POINT, REPORT, SUMMARY, VERDICTS
from rdm_pyomo.report.series.journal import Entry, Journal, journal_in
from rdm_pyomo.report.series.overview import Overview, extremes_of
from rdm_pyomo.report.series.page import series_page
from rdm_pyomo.report.series.tallies import places_of
from rdm_pyomo.report.summary import FORMAT_VERSION, json_text, summary_of
from rdm_pyomo.report.tables import (
    BOUNDS_COLUMNS,
    POINT_COLUMNS,
    VERDICT_COLUMNS,
    Row,
    bounds_rows,
    csv_lines,
    marked,
    point_rows,
    verdict_rows,
)

_OF_EACH_TIME = ("status", "complete", "point", "rounds", "seconds", "assumptions", "warnings", "network")
_OF_A_CONTRADICTION = ("diagnosis", "suspects", "set_aside", "wrong_meters", "point_without")


def write_series(
    folder: Path, scenario: Scenario, request: Request, workers: Workers, progress: Progress
) -> Overview:
    """Into a folder that `make_way` has cleared, going on from any unfinished run of the same kind."""
    began, series, guaranteed = clock.monotonic(), scenario.series, METHODS[request.method].guaranteed
    assert series
    with journal_in(folder, run_digest(scenario, request), _header(BOUNDS_COLUMNS, guaranteed)) as journal:
        resumed = journal.resume(time_digest(time, scenario.rows_at(time)[0]) for time in series.times)
        progress(f"{resumed:,} of {len(series.times):,} times", resumed, len(series.times))
        with closing(examine_series(scenario, request, _entry, workers, resumed)) as results:
            for done, (time, readings, result) in enumerate(results, resumed + 1):
                if isinstance(result, Failure):
                    result = Entry({"time": time, "status": "failed", "error": result.cause})
                journal.add(time_digest(time, readings), result)
                progress(f"{done:,} of {len(series.times):,} times", done, len(series.times))
        overview = Overview(scenario, request.method, resumed)
        for summary in journal.summaries():
            overview.add(summary)
        overview.seconds = clock.monotonic() - began
        _publish(folder, journal, overview)
    return overview


def _header(columns: Row, guaranteed: bool) -> str:
    return "".join(csv_lines(marked(("time", *columns), (), guaranteed)))


def _lines(time: str, rows: Iterator[Row], guaranteed: bool) -> str:
    _, *body = marked((), ((time, *row) for row in rows), guaranteed)
    return "".join(csv_lines(body))


def _entry(time: str, findings: Findings) -> Entry:
    outcome, whole = findings.outcome, summary_of(findings)
    summary = {"time": time} | {
        key: whole[key] for key in _OF_EACH_TIME + _OF_A_CONTRADICTION if key in whole
    }
    if not outcome.box:
        return Entry(summary)
    verdicts = judge(outcome)
    summary["verdicts"] = tally([*verdicts.voltages, *verdicts.loadings])
    summary["places"] = places_of([*verdicts.voltages, *verdicts.loadings])
    summary |= extremes_of(verdicts.voltages, verdicts.loadings)
    at_risk = verdict_rows(verdicts, (item for item in verdicts.items if item.verdict != WITHIN))
    return Entry(
        summary,
        _lines(time, bounds_rows(outcome), outcome.guaranteed),
        _lines(time, at_risk, outcome.guaranteed),
        "".join(csv_lines((time, *row) for row in point_rows(findings.point))),
    )


def _publish(folder: Path, journal: Journal, overview: Overview) -> None:
    """All is drafted first. The summary takes its name last."""
    with (
        replacing(folder / SUMMARY) as summary,
        replacing(folder / REPORT) as report,
        replacing(folder / VERDICTS) as verdicts,
        replacing(folder / POINT) as points,
    ):
        summary.writelines(_summary_text(journal, overview))
        report.write(series_page(overview))
        verdicts.write(_header(VERDICT_COLUMNS, overview.guaranteed))
        verdicts.writelines(journal.verdicts())
        points.writelines(csv_lines([("time", *POINT_COLUMNS)]))
        points.writelines(journal.points())
        journal.bounds.replace(folder / BOUNDS)


def _summary_text(journal: Journal, overview: Overview) -> Iterator[str]:
    """One line for each time, without the sentences that all the times share."""
    head = json_text({"format_version": FORMAT_VERSION} | overview.summary())
    yield head.removesuffix("\n}\n") + ',\n  "times": ['
    for number, summary in enumerate(journal.summaries()):
        line = json.dumps(json.loads(json_text(overview.without_common(summary))))
        yield f"{',' if number else ''}\n    {line}"
    yield "\n  ]\n}\n"
