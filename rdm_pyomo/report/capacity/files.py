"""The files of a capacity study: capacity.csv, summary.json, report.html, and a series' least figures."""

from collections.abc import Iterable, Iterator
from dataclasses import asdict
from pathlib import Path
from typing import Any

from rdm_pyomo.analysis.capacity.limits import Limit
from rdm_pyomo.analysis.capacity.results import CapacityStudy, SiteCapacity
from rdm_pyomo.report import html
from rdm_pyomo.report.atomic import write_together
from rdm_pyomo.report.capacity import plots, words
from rdm_pyomo.report.earlier import CAPACITY, CAPACITY_LEAST, REPORT, SUMMARY, publishing
from rdm_pyomo.report.summary import FORMAT_VERSION, json_text
from rdm_pyomo.report.tables import Row, csv_lines

_NO_MAP = "No site has both a figure and coordinates, so there is no map."
_COLUMNS = (
    "element",
    "phase",
    "safe_kw",
    "likely_kw",
    "limit",
    "side",
    "status",
    "others_kw",
    "others_limit",
)


def capacity_rows(study: CapacityStudy) -> Iterator[Row]:
    """The headings, and then a row for each site at each time."""
    return _rows(study, ((time, each) for time, sites in study.times.items() for each in sites))


def least_rows(study: CapacityStudy) -> Iterator[Row]:
    """The headings, and then each site's row at the time when its safe size is least."""
    return _rows(study, study.least)


def write_capacity(folder: Path, study: CapacityStudy) -> list[str]:
    """Write the files of `--out`, and return their names. The caller has used `make_way` before the work."""
    files: dict[str, Iterable[str]] = {CAPACITY: csv_lines(capacity_rows(study))}
    if study.scenario.series:
        files[CAPACITY_LEAST] = csv_lines(least_rows(study))
    files |= {REPORT: [_page(study)], SUMMARY: [json_text(_summary(study))]}
    with publishing(folder):
        write_together(folder, files)
    return list(files)


def _rows(study: CapacityStudy, capacities: Iterable[tuple[str, SiteCapacity]]) -> Iterator[Row]:
    first = 0 if study.scenario.series else 1
    yield ("time", *_COLUMNS)[first:]
    for time, each in capacities:
        limit = (_address(each.limit), each.limit.side if each.limit else None)
        cells = (*each.site[:2], each.safe_kw, each.likely_kw, *limit, each.status, each.others_kw)
        yield (time, *cells, _address(each.others_limit))[first:]


def _address(limit: Limit | None) -> str | None:
    return str(limit.address) if limit else None


def _summary(study: CapacityStudy) -> dict[str, Any]:
    headings, *least = least_rows(study)
    summary = {
        "format_version": FORMAT_VERSION,
        "scenario": study.scenario.name,
        "status": study.status,
        "method": "rdm",
        "guaranteed": True,
        "complete": study.complete,
        "rounds": study.rounds,
        "seconds": round(study.seconds, 3),
        "assumptions": study.assumptions,
        "warnings": words.problems(study),
        **asdict(study.plan),
        **asdict(study.scenario.limits),
        "least": [dict(zip(headings, row, strict=True)) for row in least],
        "already": [
            {**limit.address._asdict(), "side": limit.side, "verdict": verdict}
            for limit, verdict in study.broken.items()
        ],
    }
    if study.scenario.series:
        summary |= {"times": len(study.times), "contradictory": study.contradictory, "failed": study.failed}
    return summary


def _page(study: CapacityStudy) -> str:
    headings, rows = words.table(study)
    shown = 3 * html.SHOWN
    figures = [
        html.table(headings, rows[:shown]),
        html.more(headings, rows[shown : shown + html.LISTED], len(rows) - shown, CAPACITY),
        *map(html.note, words.explanation(study)),
    ]
    feeder_map = html.plot(plots.capacity_map(study)) or [html.note(_NO_MAP)]
    sections = [
        html.section("Capacity", figures if rows else []),
        html.section(
            "Limits that do not hold for certain", html.bullets(words.broken_limits(study)), "warnings"
        ),
        html.section("Warnings", html.bullets(words.problems(study)), "warnings"),
        html.section("Over time", html.plot(plots.envelope(study))),
        html.section("Map", feeder_map if rows else []),
        html.section("Assumptions", html.bullets(study.assumptions)),
    ]
    return html.document(words.title(study), words.facts(study), sections)
