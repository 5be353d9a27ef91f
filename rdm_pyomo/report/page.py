"""A snapshot's report.html. It is one file with no scripts, and it stays small even for a large feeder."""

import shlex
from collections.abc import Iterator

from rdm_pyomo.analysis.findings import Findings
from rdm_pyomo.estimation.limits.verdicts import UNDECIDED, VERDICTS, Item, Verdicts, tally
from rdm_pyomo.estimation.outcome import Outcome
from rdm_pyomo.grid.measurement import Address
from rdm_pyomo.report import html, phrases
from rdm_pyomo.report.addresses import typed
from rdm_pyomo.report.change import change_html
from rdm_pyomo.report.meters import meter_findings
from rdm_pyomo.report.network import caveat_of, network_findings
from rdm_pyomo.report.plots import bars
from rdm_pyomo.report.plots.feeder_map import feeder_map
from rdm_pyomo.report.plots.profile import profile
from rdm_pyomo.report.plots.svg import escaped
from rdm_pyomo.report.snapshot import Snapshot
from rdm_pyomo.wording import count


def page(snapshot: Snapshot) -> str:
    """The whole HTML document. A section with nothing to show is left out."""
    findings, outcome, verdicts = snapshot.findings, snapshot.findings.outcome, snapshot.verdicts
    scenario = (outcome.before or outcome).problem.scenario
    sizes = (
        count(len(scenario.network.buses), "bus", "buses"),
        count(len(scenario.measurements), "measurement"),
    )
    sections = [
        html.section("The change", change_html(snapshot.comparison)),
        html.section("Meters to add", _placement(snapshot)),
        html.section("Verdicts" + " (not guaranteed)" * (not outcome.guaranteed), _verdicts(snapshot)),
        html.section("Meters", html.bullets(meter_findings(findings))),
        html.section("Network", html.bullets(network_findings(outcome))),
        html.section("Diagnosis", _diagnosis(findings), "contradiction"),
        html.section("Warnings", html.bullets(outcome.warnings), "warnings"),
        html.section("Voltage profile", html.plot(profile(snapshot)) + _widths(verdicts)),
        html.section(
            "Tightness", [html.paragraph(findings.tightness.sentence)] if findings.tightness else []
        ),
        html.section("Map", [] if findings.placement else html.plot(feeder_map(snapshot))),
        html.section("Loading", html.plot(bars.loading(snapshot))),
        html.section("Loss and unbalance", _derived(outcome)),
        html.section("What to measure better", _explanations(snapshot)),
        html.section("Pseudo-measurements", _shrinkage(snapshot)),
        html.section("Assumptions", _assumptions(outcome)),
    ]
    return html.document(phrases.title(outcome), ", ".join([*sizes, phrases.run_facts(outcome)]), sections)


def _placement(snapshot: Snapshot) -> Iterator[str]:
    if placement := snapshot.findings.placement:
        yield html.table(phrases.PLACEMENT_COLUMNS, phrases.placement_cells(placement)[: html.LISTED])
        yield from map(html.note, placement.notes)
        yield from html.plot(feeder_map(snapshot))


def _verdicts(snapshot: Snapshot) -> Iterator[str]:
    verdicts, findings = snapshot.verdicts, snapshot.findings
    if not verdicts:
        return
    if findings.set_aside:
        yield html.paragraph(f"With {count(len(findings.set_aside), 'row')} set aside: see the diagnosis.")
    yield '<div class="groups">'
    for title, items in (
        (f"Voltages, against {phrases.limits_name(verdicts)}", verdicts.voltages),
        ("Lines and transformers, against their ratings", verdicts.loadings),
    ):
        if items:
            yield f"<div><h3>{escaped(title)}</h3>{''.join(_group(items, findings.outcome.guaranteed))}</div>"
    yield "</div>"
    if verdicts.of_means:
        yield html.paragraph(phrases.OF_MEANS)
    yield html.note(
        " ".join(["Undecided: the bound lies on both sides of a limit.", *phrases.not_judged(verdicts)])
    )
    yield from map(html.note, caveat_of(findings.outcome))


def _group(items: list[Item], guaranteed: bool) -> Iterator[str]:
    counts = tally(items)
    yield '<div class="cards">'
    for verdict in VERDICTS:
        kind, name = verdict if counts[verdict] else "none", phrases.verdict_name(verdict, guaranteed)
        yield f'<div class="{kind}"><b>{counts[verdict]:,}</b>{name}</div>'
    yield "</div>"
    yield from map(html.note, phrases.unstated(item.rests_on for item in items))
    rows = [
        (phrases.item_name(item), phrases.item_span(item), _verdict_cell(item))
        for item in items[: html.SHOWN + html.LISTED]
    ]
    yield html.table(("most critical", "bound", "verdict"), rows[: html.SHOWN])
    yield html.more(("item", "bound", "verdict"), rows[html.SHOWN :], len(items) - html.SHOWN, "verdicts.csv")


def _verdict_cell(item: Item) -> html.Markup:
    proviso = f"<br><small>{escaped(phrases.rests_on(item))}</small>" if item.rests_on else ""
    return html.Markup(f'<span class="{item.verdict}">{item.verdict}</span>{proviso}')


def _widths(verdicts: Verdicts | None) -> list[str]:
    if not verdicts or not verdicts.voltages:
        return []
    return [
        html.note(f"Widths are {phrases.voltage_widths(verdicts.voltages)}. Each lateral has its own band.")
    ]


def _derived(outcome: Outcome) -> Iterator[str]:
    if rows := outcome.box and phrases.derived_cells(outcome, html.SHOWN):
        yield html.table(("quantity", "bound", "where"), rows)
        yield html.note(
            "bounds.csv has the loss of every branch, and the unbalance of every three-phase bus."
        )


def _diagnosis(findings: Findings) -> Iterator[str]:
    diagnosis = findings.diagnosis
    if not diagnosis:
        return
    yield from map(html.paragraph, [phrases.CONTRADICTION, *diagnosis.sentences])
    if suspects := diagnosis.suspects:
        yield "<h3>Suspects, likeliest first</h3>"
        yield html.table(phrases.SUSPECT_COLUMNS, map(phrases.suspect_cells, suspects))
        yield from html.bullets(
            [f"{suspect.row.address}: {suspect.hint}" for suspect in suspects if suspect.hint]
        )
    for title, rows in ((phrases.SET_ASIDE, findings.set_aside), ("Rows in conflict", diagnosis.conflict)):
        if rows:
            columns, cells = (
                ("row", "given", "place"),
                [phrases.row_cells(row) for row in rows[: html.LISTED]],
            )
            yield f"<h3>{title}</h3>{html.table(columns, cells[: 3 * html.SHOWN])}"
            yield html.more(columns, cells[3 * html.SHOWN :], len(rows) - 3 * html.SHOWN, "summary.json")


def _explanations(snapshot: Snapshot) -> Iterator[str]:
    for address, lower, upper, shares in snapshot.explained:
        yield f"<h3>{escaped(address)}: {phrases.bound_span(address, lower, upper)}</h3>"
        rows = [
            (each.address, f"{each.share:.0%}", each.kind, phrases.place_name(each.place))
            for each in shares[: html.SHOWN]
        ]
        yield html.table(("row", "share of the width", "kind", "place"), rows)
    if snapshot.explained:
        yield html.note("The rows whose tolerances add most to each bound's width.")
    if addresses := _worst_undecided(snapshot):
        yield html.paragraph("To see which rows leave the worst verdicts undecided, solve again with:")
        yield from html.bullets([f"--explain {shlex.quote(typed(address))}" for address in addresses])
        yield html.note("The command place chooses new meters.")


def _worst_undecided(snapshot: Snapshot) -> list[Address]:
    """Neighbours have much the same causes, so one item stands for each limit."""
    verdicts, outcome = snapshot.verdicts, snapshot.findings.outcome
    if not verdicts or outcome.before or outcome.problem.scenario.tolerate:
        return []
    worst: dict[tuple[str, bool], Address] = {}
    for item in (*verdicts.voltages, *verdicts.loadings):
        if item.verdict == UNDECIDED and item.bound in outcome.problem.quantities:
            worst.setdefault((item.quantity, item.upper > item.limit_upper), item.bound)
    done = {each.address for each in snapshot.explained}
    return [address for address in worst.values() if address not in done]


def _shrinkage(snapshot: Snapshot) -> Iterator[str]:
    if rows := snapshot.shrinkage:
        yield from html.plot(bars.shrinkage(snapshot))
        yield html.note(phrases.shrinkage_sentence(rows))
        cells = [
            (
                row.address,
                phrases.bound_span(row.address, row.given_lower, row.given_upper),
                phrases.bound_span(row.address, row.lower, row.upper),
                f"{row.shrinkage:.0%}",
            )
            for row in rows[: html.LISTED]
        ]
        yield html.more(("power", "given", "bound", "shrank by"), cells, len(rows), "bounds.csv")


def _assumptions(outcome: Outcome) -> Iterator[str]:
    if outcome.box and outcome.guaranteed:
        excepted = " (but for the meters that may be wrong)" * bool(outcome.blame)
        yield html.paragraph(
            "The true state lies within the bounds if the network is as described, every true value lies in "
            f"its measurement's interval{excepted}, and the following hold."
        )
    yield from html.bullets(outcome.assumptions)
