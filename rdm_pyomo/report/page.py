"""report.html: one file with no scripts, whose size has a bound whatever the feeder's."""

from collections.abc import Iterable, Iterator, Sequence
from importlib import resources

from rdm_pyomo.analysis.findings import Findings
from rdm_pyomo.analysis.limits import UNDECIDED, VERDICTS, Item, Verdicts, tally
from rdm_pyomo.grid.measurement import Address
from rdm_pyomo.methods.names import METHODS
from rdm_pyomo.methods.outcome import Outcome
from rdm_pyomo.report import bars, phrases
from rdm_pyomo.report.feeder_map import feeder_map
from rdm_pyomo.report.profile import profile
from rdm_pyomo.report.snapshot import Explanation, Snapshot, explain
from rdm_pyomo.report.svg import Figure, escaped
from rdm_pyomo.wording import count

_SHOWN, _LISTED = 5, 300  # rows in view, and rows behind a click
_CHEAP_TO_EXPLAIN = 3000  # unknowns; beyond this it takes a noticeable share of a run
_HEAD = """<!DOCTYPE html>
<html lang="en"><head><meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
"""


class _Markup(str):
    """A cell that is HTML already. All other text is escaped."""


def page(snapshot: Snapshot) -> str:
    findings, outcome, verdicts = snapshot.findings, snapshot.findings.outcome, snapshot.verdicts
    scenario = outcome.problem.scenario
    title = escaped(phrases.title(outcome))
    sizes = (
        count(len(scenario.network.buses), "bus", "buses"),
        count(len(scenario.measurements), "measurement"),
    )
    sections = [
        _section("Verdicts" + " (not guaranteed)" * (not outcome.guaranteed), _verdicts(snapshot)),
        _section("Diagnosis", _diagnosis(findings), "contradiction"),
        _section("Warnings", _list(outcome.warnings), "warnings"),
        _section("Voltage profile", _plot(profile(snapshot)) + _widths(verdicts)),
        _section("Tightness", [_paragraph(findings.tightness.sentence)] if findings.tightness else []),
        _section("Map", _plot(feeder_map(snapshot))),
        _section("Loading", _plot(bars.loading(snapshot))),
        _section("What to measure better", _explanations(snapshot)),
        _section("Pseudo-measurements", _shrinkage(snapshot)),
        _section("Assumptions", _assumptions(outcome)),
    ]
    style = resources.files(__package__).joinpath("page.css").read_text(encoding="utf-8")
    facts = _note(", ".join([*sizes, phrases.run_facts(outcome)]))
    return (
        f"{_HEAD}<title>{title}</title><style>\n{style}</style></head><body><main>\n<h1>{title}</h1>"
        f"{facts}\n{''.join(sections)}</main></body></html>\n"
    )


def _verdicts(snapshot: Snapshot) -> Iterator[str]:
    verdicts, findings = snapshot.verdicts, snapshot.findings
    if not verdicts:
        return
    if findings.set_aside:
        yield _paragraph(f"With {count(len(findings.set_aside), 'row')} set aside: see the diagnosis.")
    yield '<div class="groups">'
    for title, items in (
        (f"Voltages, against {phrases.limits_name(verdicts)}", verdicts.voltages),
        ("Lines and transformers, against their ratings", verdicts.loadings),
    ):
        if items:
            yield f"<div><h3>{escaped(title)}</h3>{''.join(_group(items, findings.outcome.guaranteed))}</div>"
    yield "</div>"
    yield _note(
        " ".join(["Undecided: the bound lies on both sides of a limit.", *phrases.not_judged(verdicts)])
    )


def _group(items: list[Item], guaranteed: bool) -> Iterator[str]:
    counts = tally(items)
    yield '<div class="cards">'
    for verdict in VERDICTS:
        kind, name = verdict if counts[verdict] else "none", phrases.verdict_name(verdict, guaranteed)
        yield f'<div class="{kind}"><b>{counts[verdict]:,}</b>{name}</div>'
    yield "</div>"
    rows = [
        (phrases.item_name(i), phrases.item_span(i), _Markup(f'<span class="{i.verdict}">{i.verdict}</span>'))
        for i in items[: _SHOWN + _LISTED]
    ]
    yield _table(("most critical", "bound", "verdict"), rows[:_SHOWN])
    yield _more(("item", "bound", "verdict"), rows[_SHOWN:], len(items) - _SHOWN, "verdicts.csv")


def _widths(verdicts: Verdicts | None) -> list[str]:
    if not verdicts or not verdicts.voltages:
        return []
    return [_note(f"Widths are {phrases.voltage_widths(verdicts.voltages)}. Each lateral has its own band.")]


def _diagnosis(findings: Findings) -> Iterator[str]:
    diagnosis = findings.diagnosis
    if not diagnosis:
        return
    yield from map(_paragraph, [phrases.CONTRADICTION, *diagnosis.sentences])
    if suspects := diagnosis.suspects:
        yield "<h3>Suspects, likeliest first</h3>"
        yield _table(phrases.SUSPECT_COLUMNS, map(phrases.suspect_cells, suspects))
        yield from _list([f"{suspect.row.address}: {suspect.hint}" for suspect in suspects if suspect.hint])
    for title, rows in ((phrases.SET_ASIDE, findings.set_aside), ("Rows in conflict", diagnosis.conflict)):
        if rows:
            columns, cells = ("row", "given", "place"), [phrases.row_cells(row) for row in rows[:_LISTED]]
            yield f"<h3>{title}</h3>{_table(columns, cells[: 3 * _SHOWN])}"
            yield _more(columns, cells[3 * _SHOWN :], len(rows) - 3 * _SHOWN, "summary.json")


def _explanations(snapshot: Snapshot) -> Iterator[str]:
    explained = [*snapshot.explained, *_of_undecided(snapshot)]
    for address, lower, upper, shares in explained:
        yield f"<h3>{escaped(address)}: {phrases.bound_span(address, lower, upper)}</h3>"
        rows = [
            (each.address, f"{each.share:.0%}", each.kind, phrases.place_name(each.place))
            for each in shares[:_SHOWN]
        ]
        yield _table(("row", "share of the width", "kind", "place"), rows)
    if explained:
        yield _note("The rows whose tolerances add most to each bound's width.")


def _of_undecided(snapshot: Snapshot) -> list[Explanation]:
    verdicts, outcome = snapshot.verdicts, snapshot.findings.outcome
    cheap = outcome.problem.equations.size <= _CHEAP_TO_EXPLAIN
    if not (verdicts and cheap and outcome.complete and METHODS[outcome.method].has_lp):
        return []
    # Neighbours have much the same causes, so one item stands for each limit.
    worst: dict[tuple[str, bool], Address] = {}
    for item in (*verdicts.voltages, *verdicts.loadings):
        if item.verdict == UNDECIDED and item.bound in outcome.problem.quantities:
            worst.setdefault((item.quantity, item.upper > item.limit_upper), item.bound)
    done = {each.address for each in snapshot.explained}
    addresses = [address for address in worst.values() if address not in done]
    return [each for each in explain(snapshot.findings, addresses) if each.contributions]


def _shrinkage(snapshot: Snapshot) -> Iterator[str]:
    if rows := snapshot.shrinkage:
        yield from _plot(bars.shrinkage(snapshot))
        yield _note(phrases.shrinkage_sentence(rows))
        cells = [
            (
                row.address,
                phrases.bound_span(row.address, row.given_lower, row.given_upper),
                phrases.bound_span(row.address, row.lower, row.upper),
                f"{row.shrinkage:.0%}",
            )
            for row in rows[:_LISTED]
        ]
        yield _more(("power", "given", "bound", "shrank by"), cells, len(rows), "bounds.csv")


def _assumptions(outcome: Outcome) -> Iterator[str]:
    if outcome.box and outcome.guaranteed:
        yield _paragraph(
            "The true state lies within the bounds if the network is as described, every true value lies in "
            "its measurement's interval, and the following hold."
        )
    yield from _list(outcome.assumptions)


def _section(title: str, parts: Iterable[str], kind: str = "plain") -> str:
    content = "".join(parts)
    return f'<section class="{kind}"><h2>{title}</h2>{content}</section>\n' if content else ""


def _plot(figure: Figure | None) -> list[str]:
    return [figure.svg] if figure else []


def _paragraph(sentence: str) -> str:
    return f"<p>{escaped(sentence)}</p>"


def _note(sentence: str) -> str:
    return f'<p class="note">{escaped(sentence)}</p>'


def _list(sentences: list[str]) -> list[str]:
    return [f"<ul>{''.join(f'<li>{escaped(each)}</li>' for each in sentences)}</ul>"] if sentences else []


def _table(columns: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    body = "".join(
        "<tr>" + "".join(f"<td>{c if isinstance(c, _Markup) else escaped(c)}</td>" for c in row) + "</tr>"
        for row in rows
    )
    return f"<table><tr>{''.join(f'<th>{column}</th>' for column in columns)}</tr>{body}</table>"


def _more(columns: Sequence[str], rows: Sequence[Sequence[object]], total: int, file: str) -> str:
    """Rows behind a click. The file has those that do not fit."""
    if not rows:
        return ""
    label = count(total, "row") if len(rows) == total else f"{len(rows)} of {total:,} rows ({file} has all)"
    return f"<details><summary>Show {label}</summary>{_table(columns, rows)}</details>"
