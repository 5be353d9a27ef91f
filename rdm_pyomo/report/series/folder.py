"""Runs a series and writes its result folder. The files get their final names only when the run ends."""

import json
from collections.abc import Iterable, Iterator
from contextlib import closing
from itertools import chain
from pathlib import Path
from typing import Any

from rdm_pyomo.analysis.compliance.customers import supplies
from rdm_pyomo.analysis.compliance.standards import Standard
from rdm_pyomo.analysis.findings import Findings
from rdm_pyomo.analysis.series import Examined, RecentCauses, examine_series, run_digest, time_digest
from rdm_pyomo.analysis.workers import Failure, Workers
from rdm_pyomo.errors import InputError
from rdm_pyomo.estimation.limits.verdicts import WITHIN, judge, tally
from rdm_pyomo.estimation.names import METHODS
from rdm_pyomo.estimation.task import Request
from rdm_pyomo.grid.phasing import phasing_of
from rdm_pyomo.grid.scenario import Scenario
from rdm_pyomo.lp.budget import Budget, Progress
from rdm_pyomo.report.atomic import write_together
from rdm_pyomo.report.change import compare
from rdm_pyomo.report.earlier import BOUNDS, CUSTOMERS, POINT, REPORT, SUMMARY, VERDICTS, publishing
from rdm_pyomo.report.series.contradictions import cause_from, cause_record
from rdm_pyomo.report.series.journal import Journal, TimeRecord, cannot_write, has_other_runs, journal_in
from rdm_pyomo.report.series.overview import Overview, derived_extremes, extremes_of
from rdm_pyomo.report.series.page import series_page
from rdm_pyomo.report.series.tallies import places_of
from rdm_pyomo.report.summary import FORMAT_VERSION, json_text, strict, summary_of
from rdm_pyomo.report.tables import (
    BOUNDS_COLUMNS,
    POINT_COLUMNS,
    VERDICT_COLUMNS,
    Row,
    bounds_lines,
    csv_lines,
    marked,
    point_lines,
    verdict_rows,
)

_OF_EACH_TIME = ("status", "complete", "point", "rounds", "seconds", "assumptions", "warnings", "network")
_OF_A_CONTRADICTION = ("diagnosis", "suspects", "set_aside", "wrong_meters", "point_without")
# The digest that is recorded for a time which the time limit cut short. It matches no readings, so a resumed
# run estimates that time again.
_TO_BE_REDONE = ""


def write_series(
    folder: Path,
    scenario: Scenario,
    request: Request,
    workers: Workers,
    progress: Progress,
    standard: Standard | None = None,
) -> Overview:
    """Estimate every time, going on from any unfinished run with the same input, and write the results.

    At the request's time limit, or on Ctrl-C, the times so far are written, and the run can be resumed.

    Raises:
        InputError: If the folder cannot be written, or the same run is writing there already.
        KeyboardInterrupt: On a second Ctrl-C, or on one that comes before any time is done.
    """
    budget, series, run = Budget(request.time_limit), scenario.series, run_digest(scenario, request)
    assert series
    overview = Overview(scenario, request.method, standard, request.change)
    recent, total = RecentCauses(), len(series.times)
    header = _header(BOUNDS_COLUMNS, METHODS[request.method].guaranteed)
    with journal_in(folder, run, header) as journal:
        overview.resumed = journal.resume(
            time_digest(time, scenario.rows_at(time)[0]) for time in series.times
        )
        overview.ignored_other_run = not overview.resumed and has_other_runs(folder, run)
        for summary, details in zip(journal.summaries(), journal.details(), strict=True):
            overview.add(summary, details)
            recent.note(summary["time"], cause_from(details.get("cause")), summary.get("same_as"))

        progress(f"{overview.done:,} of {total:,} times", overview.done, total)
        results = examine_series(scenario, request, _entry, workers, overview.resumed, recent, budget)
        with budget.catching_interrupt(), closing(results):
            for time, readings, result in results:
                entry, is_final = _completed(time, result), isinstance(result, Failure) or result.is_final
                journal.add(time_digest(time, readings) if is_final else _TO_BE_REDONE, entry)
                journal.is_needed |= not is_final
                overview.add(entry.summary, entry.details)
                progress(f"{overview.done:,} of {total:,} times", overview.done, total)
        if not overview.done:
            raise KeyboardInterrupt

        journal.is_needed |= overview.done < total
        overview.is_resumable, overview.interrupted = journal.is_needed, budget.interrupted
        overview.seconds = budget.elapsed
        progress("writing the results", total, total)
        _publish(folder, journal, overview)
    return overview


def _header(columns: Row, guaranteed: bool) -> str:
    return "".join(csv_lines(marked(("time", *columns), (), guaranteed)))


def _entry(time: str, snapshot: Scenario, findings: Findings) -> TimeRecord:
    """What one time adds to the results. This runs on the worker."""
    outcome, whole = findings.outcome, summary_of(findings)
    summary = {"time": time} | {
        key: whole[key] for key in _OF_EACH_TIME + _OF_A_CONTRADICTION if key in whole
    }
    details: dict[str, Any] = {"implied": findings.diagnosis.implied} if findings.diagnosis else {}
    if not outcome.box:
        return TimeRecord(summary, details=details)
    verdicts = judge(outcome)
    places = places_of(verdicts.items)
    summary["verdicts"] = tally(verdicts.items)
    if comparison := compare(outcome, verdicts):
        summary["verdicts_before"] = tally(comparison.before.items)
        summary["verdicts_worse"] = sum(move.is_worse for move in comparison.moves)
    extremes, details["bands"] = extremes_of(verdicts.voltages, verdicts.loadings)
    details |= {"places": places, "of_means": verdicts.of_means}
    details["supplies"] = supplies(verdicts, snapshot.network, phasing_of(snapshot).possible)
    at_risk = verdict_rows(verdicts, (item for item in verdicts.items if item.verdict != WITHIN))
    _, *at_risk_rows = marked((), ((time, *row) for row in at_risk), outcome.guaranteed)
    return TimeRecord(
        summary | extremes | derived_extremes(outcome),
        bounds_lines(outcome, (time,)),
        "".join(csv_lines(at_risk_rows)),
        point_lines(findings.point, (time,)),
        details,
    )


def _completed(time: str, result: Examined[TimeRecord] | Failure) -> TimeRecord:
    """A time's record, with its failure, its cause, or the earlier time that has the same contradiction."""
    if isinstance(result, Failure):
        return TimeRecord({"time": time, "status": "failed", "error": result.cause})
    entry = result.told
    if result.same_as:
        return entry._replace(summary=entry.summary | {"same_as": result.same_as})
    if result.cause:
        return entry._replace(details=(entry.details or {}) | {"cause": cause_record(result.cause)})
    return entry


def _publish(folder: Path, journal: Journal, overview: Overview) -> None:
    """Writes the result files. The summary gets its name last, once all the others are complete."""
    customers, guaranteed = overview.customers, overview.guaranteed
    files: dict[str, Iterable[str] | Path] = {
        BOUNDS: journal.bounds_text() if journal.is_needed else journal.bounds,
        POINT: chain(csv_lines([("time", *POINT_COLUMNS)]), journal.points()),
        VERDICTS: chain([_header(VERDICT_COLUMNS, guaranteed)], journal.verdicts()),
        CUSTOMERS: csv_lines(marked(customers.columns, customers.rows(), guaranteed)),
        REPORT: [series_page(overview)],
        SUMMARY: _summary_text(journal, overview),
    }
    try:
        with publishing(folder):
            write_together(folder, files)
    except InputError as error:
        raise cannot_write(str(error)) from None


def _summary_text(journal: Journal, overview: Overview) -> Iterator[str]:
    """One line for each time, without the sentences that all the times share."""
    head = json_text(
        {"format_version": FORMAT_VERSION, "resumable": overview.is_resumable} | overview.summary()
    )
    yield head.removesuffix("\n}\n") + ',\n  "times": ['
    for number, summary in enumerate(journal.summaries()):
        yield f"{',' if number else ''}\n    {json.dumps(strict(overview.published(summary)))}"
    yield "\n  ]\n}\n"
