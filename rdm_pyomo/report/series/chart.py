"""Plots over time. The time axis is to scale, so a period with no readings shows as a gap."""

import math
from collections.abc import Iterator
from typing import Any

from rdm_pyomo.estimation.limits.verdicts import FULL_LOAD, VIOLATED
from rdm_pyomo.report.plots import svg
from rdm_pyomo.report.series.overview import (
    CONTRADICTORY,
    EXTREMES,
    FAILED,
    STATES,
    UNJUDGED,
    Column,
    Overview,
)
from rdm_pyomo.report.series.text import range_text

_STATE_COLOURS = svg.COLOURS | {CONTRADICTORY: "#4b2c7a", FAILED: svg.MUTED, UNJUDGED: svg.GRID}
_BAND_COLOURS = {
    "lowest_voltage": "#2563eb",
    "highest_voltage": "#c2620a",
}
_STRIP_BOTTOM, _PLOT_BOTTOM, _AXIS_HEIGHT = svg.TOP + 26, svg.TOP + 230, 42
_NARROWEST = 1.0  # pixels


def state_strip(overview: Overview) -> svg.Figure:
    """A strip coloured by the verdict at each time. Where times share a column, the worst one is shown."""
    size: dict[str, Any] = {"width": svg.RIGHT - svg.LEFT, "height": _STRIP_BOTTOM - svg.TOP}
    marks = [svg.tag("rect", x=svg.LEFT, y=svg.TOP, fill="#fff", stroke=svg.GRID, **size)]
    for column in overview.columns:
        state = next(state for state in STATES if column.states[state])
        marks.append(_cell(overview, column, _STRIP_BOTTOM, _STATE_COLOURS[state], overview.describe(state)))
    marks += _time_axis(overview, _STRIP_BOTTOM)
    legend = {state: _STATE_COLOURS[state] for state in reversed(STATES) if overview.states[state]}
    return svg.figure(
        "The worst verdict at each time", _STRIP_BOTTOM + _AXIS_HEIGHT, marks, legend, overview.guaranteed
    )


def band_charts(overview: Overview) -> dict[str, svg.Figure]:
    """A chart of the extremes over time for each kind of quantity that has bounds, keyed by that kind."""
    voltage_limits = [overview.limits.v_min, overview.limits.v_max]
    charts = {
        "voltage": ("The feeder's voltages", ["lowest_voltage", "highest_voltage"], voltage_limits, "pu"),
        "loading": ("The most loaded line or transformer", ["highest_loading"], [FULL_LOAD], "% of rating"),
        "unbalance": ("The highest voltage unbalance", ["highest_unbalance"], [], "%"),
        "loss": ("The total loss", ["highest_loss"], [], "kW"),
    }
    return {
        kind: _band_chart(overview, title, names, limits, unit)
        for kind, (title, names, limits, unit) in charts.items()
        if names[0] in overview.extremes
    }


def _band_chart(
    overview: Overview, title: str, names: list[str], limits: list[float], unit: str
) -> svg.Figure:
    """One chart, with a band for each of the extremes in `names`."""
    ends = [end for column in overview.columns for name in names for end in column.ranges.get(name, ())]
    ends = [*filter(math.isfinite, ends), *limits]
    ends = ends or [0.0]
    margin = (max(ends) - min(ends)) / 20 or 1.0
    y = svg.Axis(max(min(ends) - margin, 0), max(ends) + margin, _PLOT_BOTTOM, svg.TOP)
    marks = [*svg.y_grid(y, unit), *_time_axis(overview, _PLOT_BOTTOM)]
    for name in names:
        marks += _bands(overview, name, y)
    for limit in limits:
        marks.append(
            svg.line(svg.LEFT, y(limit), svg.RIGHT, y(limit), svg.COLOURS[VIOLATED], stroke_dasharray="6 4")
        )
    for column in overview.columns:
        found = [f"{EXTREMES[n]} {range_text(n, *column.ranges[n])}" for n in names if n in column.ranges]
        fill = "transparent" if found else "#0000001a"
        marks.append(_cell(overview, column, _PLOT_BOTTOM, fill, "; ".join(found) or "no bounds"))
    legend = {EXTREMES[name].lower(): _BAND_COLOURS.get(name, svg.ACCENT) for name in names}
    legend |= {"limit": svg.COLOURS[VIOLATED]} if limits else {}
    return svg.figure(title, _PLOT_BOTTOM + _AXIS_HEIGHT, marks, legend, overview.guaranteed)


def _bands(overview: Overview, name: str, y: svg.Axis) -> Iterator[str]:
    """Yields one extreme's band as polygons, one for each unbroken run of columns that have bounds."""
    colour = _BAND_COLOURS.get(name, svg.ACCENT)
    runs: list[list[tuple[float, tuple[float, float]]]] = []
    for column in overview.columns:
        if name in column.ranges:
            left, right = _sides(overview, column)
            if not runs or left > runs[-1][-1][0] + _NARROWEST:
                runs.append([])
            runs[-1] += [(left, column.ranges[name]), (right, column.ranges[name])]
    for steps in runs:
        outline = [(x, ends[1]) for x, ends in steps] + [(x, ends[0]) for x, ends in reversed(steps)]
        points = " ".join(f"{x:.1f},{y(value):.1f}" for x, value in outline)
        yield svg.tag("polygon", points=points, fill=colour, fill_opacity=0.45, stroke=colour)


def _x(overview: Overview, seconds: float) -> float:
    return svg.LEFT + (svg.RIGHT - svg.LEFT) * seconds / overview.timeline.span


def _sides(overview: Overview, column: Column) -> tuple[float, float]:
    if not overview.timeline.span:
        return svg.LEFT, svg.RIGHT
    left = _x(overview, column.start)
    return left, max(_x(overview, column.end), left + _NARROWEST)


def _cell(overview: Overview, column: Column, bottom: int, fill: str, note: str) -> str:
    left, right = _sides(overview, column)
    when = column.first if column.first == column.last else f"{column.first} to {column.last}"
    size = {"width": right - left, "height": bottom - svg.TOP}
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
    """Yields the marks of the time axis. Each time is placed in the middle of its column."""
    last_date, timeline = "", overview.timeline
    for seconds, date, clock in timeline.ticks():
        x = _x(overview, seconds + timeline.step / 2) if timeline.span else (svg.LEFT + svg.RIGHT) / 2
        yield svg.line(x, bottom, x, bottom + 5, svg.MUTED)
        yield svg.text(x, bottom + 18, clock, "middle") if clock else ""
        if date != last_date:
            yield svg.text(x, bottom + (33 if clock else 18), date, "middle")
        last_date = date
