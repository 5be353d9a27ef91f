"""report.html for a series: one file with no scripts, which stays small however long the series is."""

from collections.abc import Iterator

from rdm_pyomo.estimation.limits.verdicts import UNDECIDED, VIOLATED
from rdm_pyomo.report import html
from rdm_pyomo.report.series.chart import band_charts, state_strip
from rdm_pyomo.report.series.overview import EXTREMES, FAILED, Overview
from rdm_pyomo.report.series.tallies import coverage_section, customers_section, hours_section
from rdm_pyomo.report.series.text import change_sentences, extreme_text, facts, provisos, state_counts, title
from rdm_pyomo.wording import count


def series_page(overview: Overview) -> str:
    step = overview.timeline.step
    sections = [
        html.section("Contradictions", _contradictions(overview), "contradiction"),
        html.section("The change", map(html.paragraph, change_sentences(overview))),
        html.section("Verdicts" + " (not guaranteed)" * (not overview.guaranteed), _verdicts(overview)),
        html.section("Wrong meters", html.bullets(overview.wrong_meters.sentences(overview.done))),
        html.section("Warnings", html.bullets(overview.sentences("warnings")), "warnings"),
        html.section("Over time", [chart.svg for chart in band_charts(overview).values()]),
        html.section(
            "Customers", customers_section(overview.customers, overview.standard_notes(), overview.guaranteed)
        ),
        html.section("Hours at each place", hours_section(overview.hours, step, overview.guaranteed)),
        html.section("Times that need attention", _attention(overview)),
        html.section("Coverage of the meters", coverage_section(overview.coverage, overview.total)),
        html.section("Assumptions", html.bullets(overview.sentences("assumptions"))),
    ]
    return html.document(title(overview), facts(overview), sections)


def _contradictions(overview: Overview) -> Iterator[str]:
    columns, rows = (
        ("when", "likely cause"),
        [(_wrapping(each.when), each.words) for each in overview.contradictions],
    )
    if rows:
        yield html.table(columns, rows[: html.SHOWN])
        yield html.more(columns, rows[html.SHOWN :], len(rows) - html.SHOWN, "summary.json")


def _verdicts(overview: Overview) -> Iterator[str]:
    yield from html.bullets(state_counts(overview))
    yield from map(html.note, provisos(overview))
    yield state_strip(overview).svg
    if len(overview.columns) < overview.done:
        yield html.note("Neighbouring times share a column, which shows the worst of them.")
    found = [(name, overview.extremes[name]) for name in EXTREMES if name in overview.extremes]
    if rows := [(EXTREMES[name], extreme_text(name, each), each["time"]) for name, each in found]:
        yield html.table(("of all times", "the bound that reaches furthest", "when"), rows)


def _wrapping(time: str) -> str:
    """The time with a space after its date, so that a narrow cell can break the line there."""
    return time.replace("T", " ")


def _attention(overview: Overview) -> Iterator[str]:
    for state, times in overview.listed.items():
        if not times:
            continue
        if state == FAILED:
            columns, rows = ["time", "cause"], [[_wrapping(each["time"]), each["error"]] for each in times]
        else:
            names = [name for name in EXTREMES if all(name in each for each in times)]
            columns = ["time", VIOLATED, UNDECIDED, *(EXTREMES[name] for name in names)]
            rows = [
                [_wrapping(each["time"]), each["verdicts"][VIOLATED], each["verdicts"][UNDECIDED]]
                + [extreme_text(name, each[name]) for name in names]
                for each in times
            ]
        total = overview.states[state]
        yield f"<h3>{count(total, 'time')}: {overview.describe(state)}</h3>"
        yield html.table(columns, rows[: html.SHOWN])
        yield html.more(columns, rows[html.SHOWN :], total - html.SHOWN, "summary.json")
