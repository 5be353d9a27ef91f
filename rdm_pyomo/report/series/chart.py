"""Plots over time. Each time has a column of the same width, whatever the gaps between them."""

import math
from collections.abc import Iterator
from itertools import groupby

from rdm_pyomo.analysis.limits.verdicts import VIOLATED
from rdm_pyomo.report.plots import svg
from rdm_pyomo.report.series.overview import CONTRADICTORY, EXTREMES, FAILED, STATES, UNJUDGED, Overview
from rdm_pyomo.report.series.text import range_text

_STATE_COLOURS = svg.COLOURS | {CONTRADICTORY: "#4b2c7a", FAILED: svg.MUTED, UNJUDGED: svg.GRID}
_BAND_COLOURS = {"lowest_voltage": "#2563eb", "highest_voltage": "#c2620a", "highest_loading": "#2563eb"}
_STRIP_BOTTOM, _PLOT_BOTTOM, _AXIS_HEIGHT = svg.TOP + 26, svg.TOP + 230, 42
_TIME_LABELS = 8


def state_strip(overview: Overview) -> svg.Figure:
    """A column that holds several times takes the worst one's colour."""
    marks = []
    for number, column in enumerate(overview.columns):
        state = next(state for state in STATES if column.states[state])
        marks.append(_cell(overview, number, _STRIP_BOTTOM, _STATE_COLOURS[state], overview.describe(state)))
    marks += _time_axis(overview, _STRIP_BOTTOM)
    legend = {state: _STATE_COLOURS[state] for state in reversed(STATES) if overview.states[state]}
    return svg.figure(
        "The worst verdict at each time", _STRIP_BOTTOM + _AXIS_HEIGHT, marks, legend, overview.guaranteed
    )


def band_chart(
    overview: Overview, title: str, names: list[str], limits: list[float], unit: str
) -> svg.Figure:
    """Of the extremes that have the `names`."""
    ends = [end for column in overview.columns for name in names for end in column.ranges.get(name, ())]
    ends = [*filter(math.isfinite, ends), *limits]
    margin = (max(ends) - min(ends)) / 20 or 1.0
    y = svg.Axis(max(min(ends) - margin, 0), max(ends) + margin, _PLOT_BOTTOM, svg.TOP)
    marks = [*svg.y_grid(y, unit), *_time_axis(overview, _PLOT_BOTTOM)]
    for name in names:
        marks += _bands(overview, name, y)
    for limit in limits:
        marks.append(
            svg.line(svg.LEFT, y(limit), svg.RIGHT, y(limit), svg.COLOURS[VIOLATED], stroke_dasharray="6 4")
        )
    for number, column in enumerate(overview.columns):
        found = [f"{EXTREMES[n]} {range_text(n, *column.ranges[n])}" for n in names if n in column.ranges]
        fill = "transparent" if found else "#0000001a"
        marks.append(_cell(overview, number, _PLOT_BOTTOM, fill, "; ".join(found) or "no bounds"))
    legend = {EXTREMES[name].lower(): _BAND_COLOURS[name] for name in names} | {
        "limit": svg.COLOURS[VIOLATED]
    }
    return svg.figure(title, _PLOT_BOTTOM + _AXIS_HEIGHT, marks, legend, overview.guaranteed)


def _bands(overview: Overview, name: str, y: svg.Axis) -> Iterator[str]:
    """One for each stretch of columns that have bounds."""
    colour = _BAND_COLOURS[name]
    for has_bounds, run in groupby(enumerate(overview.columns), lambda pair: name in pair[1].ranges):
        if has_bounds:
            steps = [(_x(overview, k + side), column.ranges[name]) for k, column in run for side in (0, 1)]
            outline = [(x, ends[1]) for x, ends in steps] + [(x, ends[0]) for x, ends in reversed(steps)]
            points = " ".join(f"{x:.1f},{y(value):.1f}" for x, value in outline)
            yield svg.tag("polygon", points=points, fill=colour, fill_opacity=0.45, stroke=colour)


def _x(overview: Overview, column: float) -> float:
    return svg.LEFT + (svg.RIGHT - svg.LEFT) * column / len(overview.columns)


def _cell(overview: Overview, number: int, bottom: int, fill: str, note: str) -> str:
    column, left = overview.columns[number], _x(overview, number)
    when = column.first if column.first == column.last else f"{column.first} to {column.last}"
    size = {"width": _x(overview, number + 1) - left, "height": bottom - svg.TOP}
    return svg.tag(
        "rect",
        svg.tooltip(f"{when}: {note}"),
        x=left,
        y=svg.TOP,
        fill=fill,
        shape_rendering="crispEdges",
        **size,
    )


def _time_axis(overview: Overview, bottom: int) -> Iterator[str]:
    last_date = ""
    for number in range(0, len(overview.columns), math.ceil(len(overview.columns) / _TIME_LABELS)):
        date, _, clock = overview.columns[number].first.rpartition("T")
        x = _x(overview, number + 0.5)
        yield svg.line(x, bottom, x, bottom + 5, svg.MUTED)
        yield svg.text(x, bottom + 18, clock[:5] + clock[5:].removeprefix(":00"), "middle")
        if date != last_date:
            yield svg.text(x, bottom + 33, date, "middle")
        last_date = date
