"""Intervals as bars: the loading of branches, and what is left of the pseudo-measurements."""

import numpy as np

from rdm_pyomo.analysis.limits import FULL_LOAD, VERDICTS, VIOLATED
from rdm_pyomo.analysis.shrinkage import Narrowed
from rdm_pyomo.report import phrases, svg
from rdm_pyomo.report.snapshot import Snapshot
from rdm_pyomo.report.svg import COLOURS, LEFT, RIGHT, TOP, Axis, Figure
from rdm_pyomo.wording import count

_MOST_LOADED, _PITCH = 15, 22
_FARTHEST = 1000.0  # percent; a bar is cut off here
_BOTTOM = 250
_GIVEN = "#dfe3e9"


def loading(snapshot: Snapshot) -> Figure | None:
    if not snapshot.verdicts or not snapshot.verdicts.loadings:
        return None
    every, guaranteed = snapshot.verdicts.loadings, snapshot.findings.outcome.guaranteed
    items = every[:_MOST_LOADED]
    x = Axis(0, 1.05 * min(max(FULL_LOAD, *(item.upper for item in items)), _FARTHEST), 250, RIGHT - 100)
    bottom = TOP + _PITCH * len(items)
    marks = list(svg.x_grid(x, TOP, bottom, "Current in the most loaded conductor, % of its rating"))
    for k, item in enumerate(items):
        y, colour = TOP + _PITCH * k + 5, COLOURS[item.verdict]
        lower, upper = x(item.lower), x(item.upper)
        marks += [
            svg.text(x.start - 10, y + 10, svg.shortened(phrases.item_name(item), 34), "end", svg.INK),
            svg.tag("rect", x=x.start, y=y, width=lower - x.start, height=12, fill=colour, opacity=0.22),
            svg.tag("rect", x=lower, y=y, width=max(upper - lower, 1.5), height=12, fill=colour),
            svg.text(RIGHT + 10, y + 10, phrases.item_span(item), "end"),
        ]
    marks.append(svg.line(x(FULL_LOAD), TOP, x(FULL_LOAD), bottom, COLOURS[VIOLATED], stroke_dasharray="5 4"))
    title = f"The {len(items)} most critical of" if len(every) > len(items) else "Loading of"
    legend = {phrases.verdict_name(verdict, guaranteed): COLOURS[verdict] for verdict in VERDICTS}
    title += f" {count(len(every), 'rated branch', 'rated branches')}"
    return svg.figure(title, bottom + 46, marks, legend, guaranteed)


def shrinkage(snapshot: Snapshot) -> Figure | None:
    rows = snapshot.shrinkage
    if not rows:
        return None
    y = Axis(0, 100, _BOTTOM, TOP)
    given_lower, given_upper, lower, upper = np.array([row[1:] for row in rows]).T
    bottom, top = (y(100 * (end - given_lower) / (given_upper - given_lower)) for end in (lower, upper))
    pitch = min((RIGHT - LEFT) / len(rows), 60)
    middle, width = LEFT + pitch * (np.arange(len(rows)) + 0.5), 0.75 * pitch if pitch > 3 else pitch + 0.4
    marks = list(svg.y_grid(y, "Share of the given interval, %"))
    for colour, ends in (
        (_GIVEN, (0 * top + _BOTTOM, 0 * top + TOP)),
        (svg.ACCENT, (bottom + 0.3, top - 0.3)),
    ):
        marks.append(
            svg.path("M{0} {1}V{2}", np.column_stack([middle, *ends]), stroke=colour, stroke_width=width)
        )
    for row, at in zip(rows[: svg.MAX_HOVERS], middle.tolist(), strict=False):
        area = {"x": at - pitch / 2, "y": TOP, "width": pitch, "height": _BOTTOM - TOP}
        marks.append(svg.tag("rect", svg.tooltip(_described(row)), opacity=0, **area))
    along = f"{count(len(rows), 'power')} of loads and generators, the most narrowed first"
    marks.append(svg.text((LEFT + RIGHT) / 2, _BOTTOM + 22, along, "middle"))
    legend = {"still possible": svg.ACCENT, "ruled out by the other measurements": _GIVEN}
    title = "What is left of each pseudo-measurement"
    return svg.figure(title, _BOTTOM + 34, marks, legend, snapshot.findings.outcome.guaranteed)


def _described(row: Narrowed) -> str:
    given = phrases.bound_span(row.address, row.given_lower, row.given_upper)
    return f"{row.address}: given {given}, now {phrases.bound_span(row.address, row.lower, row.upper)}"
