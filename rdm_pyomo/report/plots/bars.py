"""Intervals as bars: the loading of branches, and what is left of the pseudo-measurements."""

from collections.abc import Iterator
from typing import NamedTuple

from rdm_pyomo.estimation.limits.verdicts import FULL_LOAD, VERDICTS, VIOLATED
from rdm_pyomo.report import phrases
from rdm_pyomo.report.plots import svg
from rdm_pyomo.report.plots.svg import COLOURS, RIGHT, TOP, Axis, Figure
from rdm_pyomo.report.snapshot import Snapshot
from rdm_pyomo.wording import count

_MOST, _PITCH = 15, 22
_START, _END = 250, RIGHT - 140
_FARTHEST = 1000.0  # percent; a bar is cut off here
_VISIBLE = 0.01  # of a width
_TRACK = "#e3e7ec"


class _Bar(NamedTuple):
    name: str
    track: float  # how far the pale bar beneath it reaches
    lower: float
    upper: float
    colour: str
    value: str


def loading(snapshot: Snapshot) -> Figure | None:
    if not snapshot.verdicts or not snapshot.verdicts.loadings:
        return None
    items, guaranteed = snapshot.verdicts.loadings, snapshot.findings.outcome.guaranteed
    bars = [
        _Bar(phrases.item_name(i), i.lower, i.lower, i.upper, COLOURS[i.verdict], phrases.item_span(i))
        for i in items[:_MOST]
    ]
    x = Axis(0, 1.05 * min(max(FULL_LOAD, *(bar.upper for bar in bars)), _FARTHEST), _START, _END)
    bottom = TOP + _PITCH * len(bars)
    marks = list(_marks(bars, x, "Current in the most loaded conductor, % of its rating"))
    marks.append(svg.line(x(FULL_LOAD), TOP, x(FULL_LOAD), bottom, COLOURS[VIOLATED], stroke_dasharray="5 4"))
    title = f"The {len(bars)} most critical of" if len(items) > len(bars) else "Loading of"
    title += f" {count(len(items), 'rated branch', 'rated branches')}"
    legend = {phrases.verdict_name(verdict, guaranteed): COLOURS[verdict] for verdict in VERDICTS}
    return svg.figure(title, bottom + 46, marks, legend, guaranteed)


def shrinkage(snapshot: Snapshot) -> Figure | None:
    rows, bars = snapshot.shrinkage, []
    narrowed = [row for row in rows[:_MOST] if row.shrinkage >= _VISIBLE]
    if not narrowed:
        return None
    for address, first, last, lower, upper in narrowed:
        low, high = (100 * (end - first) / (last - first) for end in (lower, upper))
        bars.append(_Bar(str(address), 100, low, high, svg.ACCENT, phrases.bound_span(address, lower, upper)))
    marks = _marks(bars, Axis(0, 100, _START, _END), "Position in the given interval, %")
    title = f"The {len(bars)} most narrowed of" if len(rows) > len(bars) else "What is left of"
    title += f" {count(len(rows), 'load and generator power')}"
    legend = {"still possible": svg.ACCENT, "ruled out by the other measurements": _TRACK}
    return svg.figure(
        title, TOP + _PITCH * len(bars) + 46, marks, legend, snapshot.findings.outcome.guaranteed
    )


def _marks(bars: list[_Bar], x: Axis, label: str) -> Iterator[str]:
    yield from svg.x_grid(x, TOP, TOP + _PITCH * len(bars), label)
    for k, bar in enumerate(bars):
        y, width = TOP + _PITCH * k + 5, max(x(bar.upper) - x(bar.lower), 1.5)
        yield svg.text(_START - 10, y + 10, svg.shortened(bar.name, 34), "end", svg.INK)
        yield svg.tag("rect", x=_START, y=y, width=x(bar.track) - _START, height=12, fill=_TRACK)
        yield svg.tag("rect", x=x(bar.lower), y=y, width=width, height=12, fill=bar.colour)
        yield svg.text(_END + 12, y + 10, bar.value)
