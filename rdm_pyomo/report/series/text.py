"""A series in a few lines, for the terminal and for its report."""

from rdm_pyomo.analysis.diagnosis.implied import IMPLIED_START
from rdm_pyomo.analysis.limits.verdicts import UNDECIDED, VERDICTS, VIOLATED
from rdm_pyomo.errors import Place
from rdm_pyomo.report.series.overview import (
    CONTRADICTORY,
    EXTREMES,
    FAILED,
    STATES,
    Overview,
    Summary,
    address_of,
)
from rdm_pyomo.report.series.tallies import place_name
from rdm_pyomo.wording import count, harmless, span

_TIMES_SHOWN, _PLACES_SHOWN, _SENTENCES_SHOWN = 5, 3, 10


def title(overview: Overview) -> str:
    bounds = "Guaranteed bounds" if overview.guaranteed else "Bounds, not guaranteed,"
    return f"{bounds} for {overview.name} at {overview.bounded:,} of {count(overview.total, 'time')}"


def facts(overview: Overview) -> str:
    return f"{overview.columns[0].first} to {overview.columns[-1].last}, method {overview.method}"


def state_counts(overview: Overview) -> list[str]:
    counts = [(overview.states[state], overview.describe(state)) for state in reversed(STATES)]
    counts.append(
        (overview.set_aside, "suspects were set aside, so the bounds rest on the other rows (counted above)")
    )
    return [f"{count(times, 'time')}: {meaning}" for times, meaning in counts if times]


def range_text(name: str, lower: float, upper: float) -> str:
    return span(lower, upper, "%" if name == "highest_loading" else "pu")


def extreme_text(name: str, found: Summary) -> str:
    return f"{range_text(name, found['lower'], found['upper'])}, {found['element']} phase {found['phase']}"


def cause(summary: Summary) -> str:
    """Why a time has no bounds."""
    if summary["status"] == FAILED:
        return str(summary["error"])
    if not summary["suspects"]:
        return " ".join(summary["diagnosis"]) or "no single row stands out"
    first = summary["suspects"][0]
    place = f" ({Place(first['file'], first['line'])})" if first["file"] else ""
    named = f"the first suspect is {address_of(first)}{place}" + f"; {first['hint']}" * bool(first["hint"])
    return ". ".join([named, *(each for each in summary["diagnosis"] if each.startswith(IMPLIED_START))])


def series_text(overview: Overview) -> str:
    resumed = f", going on after {count(overview.resumed, 'time')} of an earlier run" * bool(overview.resumed)
    lines = [title(overview), f"{facts(overview)}, {overview.seconds:.1f} s{resumed}", ""]
    lines += [f"  {line}" for line in (*state_counts(overview), *overview.caveat)]
    lines += [""] * bool(overview.extremes)
    for name, label in EXTREMES.items():
        if found := overview.extremes.get(name):
            lines.append(f"  {label:<16} {extreme_text(name, found)}, at {found['time']}")
    lines += _block("Longest at risk, in hours", *_at_risk(overview))
    for state in (CONTRADICTORY, FAILED):
        causes = [f"{summary['time']}: {cause(summary)}" for summary in overview.listed[state][:_TIMES_SHOWN]]
        lines += _block(f"No bounds, as the {STATES[state]}", causes, overview.states[state])
    blamed = overview.wrong_meters
    lines += _block("Wrong meters", blamed.sentences(overview.total), len(blamed.summary()))
    for kind in ("warnings", "assumptions"):
        sentences = overview.sentences(kind)
        lines += _block(kind.capitalize(), sentences[:_SENTENCES_SHOWN], len(sentences))
    return "\n".join(map(harmless, lines))


def _at_risk(overview: Overview) -> tuple[list[str], int]:
    records = [each for each in overview.hours.records() if each[VIOLATED] or each[UNDECIDED]]
    lines = [
        f"{place_name(each)}: {', '.join(f'{each[verdict]:,.4g} {verdict}' for verdict in VERDICTS)}"
        for each in records[:_PLACES_SHOWN]
    ]
    return lines, len(records)


def _block(heading: str, shown: list[str], total: int) -> list[str]:
    rest = [f"  ... and {total - len(shown):,} more"] * (total > len(shown))
    return ["", f"{heading}:", *(f"  - {line}" for line in shown), *rest] if shown else []
