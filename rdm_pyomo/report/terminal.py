"""The summary of one snapshot as plain text."""

from collections.abc import Iterable, Iterator, Sequence

from rdm_pyomo.analysis.findings import Findings
from rdm_pyomo.estimation.limits.verdicts import VERDICTS, WITHIN, Verdicts, tally
from rdm_pyomo.estimation.outcome import Outcome
from rdm_pyomo.estimation.weak import near_the_prior
from rdm_pyomo.report import phrases
from rdm_pyomo.report.change import change_text
from rdm_pyomo.report.meters import meter_findings
from rdm_pyomo.report.network import caveat_of, network_findings
from rdm_pyomo.report.phrases import item_name, item_span
from rdm_pyomo.report.plain import bullets, table, wrapped
from rdm_pyomo.report.snapshot import Explanation, Snapshot
from rdm_pyomo.wording import count, harmless

_FEW_BOUNDS = 40
_AT_RISK = 3  # of each kind
_CONTRIBUTIONS = 8
_CONFLICT = 12


def summary_text(snapshot: Snapshot) -> str:
    """What `solve` and `place` print: blocks of lines, with a blank line between one block and the next."""
    findings, outcome = snapshot.findings, snapshot.findings.outcome
    title = f"{phrases.title(outcome)}: {phrases.run_facts(outcome)}"
    if outcome.box and outcome.complete and (advice := near_the_prior(outcome.problem, outcome.box)):
        title += f". {advice}"
    blocks: list[Iterable[str]] = [[harmless(title)], _diagnosis(findings)]
    if snapshot.verdicts:
        blocks += [_bounds(snapshot, snapshot.verdicts), _verdicts(snapshot.verdicts, outcome)]
        blocks.append(change_text(snapshot.comparison))
        blocks.append(bullets("Meters", meter_findings(findings)))
        blocks.append(bullets("Network", network_findings(outcome)))
    if findings.tightness:
        blocks.append(wrapped(findings.tightness.sentence))
    blocks += [_explanation(each) for each in snapshot.explained]
    blocks += [
        bullets("Assumptions", outcome.assumptions),
        bullets("Warnings", outcome.warnings),
        _placement(findings),
    ]
    return "\n\n".join(filter(None, ("\n".join(block) for block in blocks)))


def _bounds(snapshot: Snapshot, verdicts: Verdicts) -> Iterator[str]:
    outcome = snapshot.findings.outcome
    wanted, rows = outcome.wanted, []
    if len(wanted) <= _FEW_BOUNDS:
        bounds = zip(wanted, outcome.bounds.lo.tolist(), outcome.bounds.hi.tolist(), strict=True)
        yield from table([(str(bound[0]), phrases.bound_span(*bound)) for bound in bounds])
        return
    if verdicts.voltages:
        for name, item in zip(("Lowest", "Highest"), phrases.extremes(verdicts.voltages), strict=True):
            rows.append((f"{name} voltage", item_span(item), item_name(item)))
    if verdicts.loadings:
        item = max(verdicts.loadings, key=lambda item: item.upper)
        rows.append(("Highest loading", item_span(item), item_name(item)))
    yield from table([*rows, *phrases.derived_cells(outcome, _AT_RISK)])
    widths = f" Voltage widths are {phrases.voltage_widths(verdicts.voltages)}." if verdicts.voltages else ""
    yield from wrapped(f"{count(len(wanted), 'bound')} in all.{widths}")
    if snapshot.shrinkage:
        yield from wrapped(phrases.shrinkage_sentence(snapshot.shrinkage))


def _verdicts(verdicts: Verdicts, outcome: Outcome) -> Iterator[str]:
    guaranteed = outcome.guaranteed
    groups = {f"voltage, {phrases.limits_name(verdicts)}": verdicts.voltages, "loading": verdicts.loadings}
    groups = {name: items for name, items in groups.items() if items}
    if groups:
        yield "Limits" + " (not guaranteed)" * (not guaranteed)
    for name, items in groups.items():
        counts = tally(items)
        said = [f"{counts[v]:,} {phrases.verdict_name(v, guaranteed)}" for v in VERDICTS if counts[v]]
        yield f"  {name}: {'all ' * (counts[WITHIN] == len(items))}{', '.join(said)}"
        at_risk = [item for item in items[:_AT_RISK] if item.verdict != WITHIN]
        rows = [(item.verdict, item_span(item), item_name(item), phrases.rests_on(item)) for item in at_risk]
        yield from table(rows, "    ")
        for sentence in phrases.unstated(item.rests_on for item in items):
            yield from wrapped(sentence, "    ")
    of_means = [phrases.OF_MEANS] if verdicts.of_means else []
    for sentence in (*of_means, *phrases.not_judged(verdicts), *caveat_of(outcome)) if groups else ():
        yield from wrapped(sentence)


def _diagnosis(findings: Findings) -> Iterator[str]:
    diagnosis = findings.diagnosis
    if not diagnosis:
        return
    for sentence in [phrases.CONTRADICTION, *diagnosis.sentences]:
        yield from wrapped(sentence, "")
    if diagnosis.suspects:
        yield "\nSuspects, likeliest first"
        header, *lines = table([phrases.SUSPECT_COLUMNS, *map(phrases.suspect_cells, diagnosis.suspects)])
        yield header
        for line, suspect in zip(lines, diagnosis.suspects, strict=True):
            yield line
            yield from wrapped(suspect.hint or "", "    ")
    if findings.set_aside:
        yield f"\n{phrases.SET_ASIDE}"
        yield from table([phrases.row_cells(row) for row in findings.set_aside])
    elif diagnosis.conflict:
        yield "\nRows in conflict"
        yield from table([phrases.row_cells(row) for row in diagnosis.conflict[:_CONFLICT]])
        if len(diagnosis.conflict) > _CONFLICT:
            yield f"  and {len(diagnosis.conflict) - _CONFLICT:,} more"


def _placement(findings: Findings) -> Iterator[str]:
    if placement := findings.placement:
        yield "Meters to add, each with what is expected of it and those above it"
        yield from table([phrases.PLACEMENT_COLUMNS, *phrases.placement_cells(placement)])
        for sentence in placement.notes:
            yield from wrapped(sentence)


def _explanation(explained: Explanation) -> Iterator[str]:
    address, lower, upper, shares = explained
    title = harmless(f"{address} is {phrases.bound_span(address, lower, upper)}")
    yield f"{title}. Its width comes from" if shares else f"{title}. No row's tolerance adds to its width."
    rows: list[Sequence[str]] = [
        (f"{each.share:4.0%}", str(each.address), each.kind, phrases.place_name(each.place))
        for each in shares[:_CONTRIBUTIONS]
    ]
    if rest := shares[_CONTRIBUTIONS:]:
        rows.append((f"{sum(each.share for each in rest):4.0%}", count(len(rest), "other row"), "", ""))
    yield from table(rows)
