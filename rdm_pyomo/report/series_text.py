"""A series in a few lines, for the terminal and for the head of its report."""

import math

from rdm_pyomo.report.series_overview import (
    CONTRADICTORY,
    EXTREMES,
    FAILED,
    STATES,
    Overview,
    Summary,
    address_of,
)
from rdm_pyomo.wording import count

_SHOWN = 5


def headline(overview: Overview) -> str:
    kind = "Guaranteed bounds" if overview.guaranteed else "Bounds (not guaranteed)"
    span = f"{overview.columns[0].first} to {overview.columns[-1].last}"
    return f"{kind} by {overview.method} for {overview.bounded:,} of {count(overview.total, 'time')}, {span}."


def range_text(name: str, lower: float, upper: float) -> str:
    """Rounded outward."""
    digits, unit = (1, "%") if name == "highest_loading" else (4, " pu")
    ends = [
        f"{rounded(end * 10**digits) / 10**digits:.{digits}f}" if math.isfinite(end) else "unbounded"
        for rounded, end in ((math.floor, lower), (math.ceil, upper))
    ]
    return " to ".join(ends) + unit


def extreme_text(name: str, found: Summary) -> str:
    return f"{range_text(name, found['lower'], found['upper'])}, {found['element']} phase {found['phase']}"


def cause(summary: Summary) -> str:
    """Why a time has no bounds."""
    if summary["status"] == FAILED:
        return str(summary["error"])
    if not summary.get("suspects"):
        return "no single row stands out"
    first = summary["suspects"][0]
    place = f" ({first['file']}, line {first['line']})" if first.get("line") else ""
    return f"the first suspect is {address_of(first)}{place}"


def series_text(overview: Overview) -> str:
    lines = [f"{overview.name}: {headline(overview)}", ""]
    width = len(count(overview.total, "time"))
    lines += [
        f"  {count(overview.states[state], 'time'):>{width}}: {overview.describe(state)}"
        for state in reversed(STATES)
        if overview.states[state]
    ]
    lines += [""] * bool(overview.extremes)
    for name, title in EXTREMES.items():
        if found := overview.extremes.get(name):
            lines.append(f"  {title:<16} {extreme_text(name, found)}, at {found['time']}")
    for state in (CONTRADICTORY, FAILED):
        if overview.states[state]:
            lines += ["", f"No bounds, as the {STATES[state]}:"]
            lines += [f"  {summary['time']}: {cause(summary)}" for summary in overview.listed[state][:_SHOWN]]
            lines += [f"  ... and {overview.states[state] - _SHOWN:,} more"] * (
                overview.states[state] > _SHOWN
            )
    for kind in ("warnings", "assumptions"):
        if sentences := overview.sentences(kind):
            lines += [
                "",
                f"{kind.capitalize()}:",
                *(f"  - {sentence}" for sentence in sentences[: 2 * _SHOWN]),
            ]
            lines += [f"  ... and {len(sentences) - 2 * _SHOWN} more"] * (len(sentences) > 2 * _SHOWN)
    resumed = f", going on after {count(overview.resumed, 'time')} of an earlier run" * bool(overview.resumed)
    return "\n".join([*lines, "", f"Took {overview.seconds:.1f} s{resumed}."])
