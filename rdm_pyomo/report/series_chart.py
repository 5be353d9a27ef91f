"""Bands over time, as SVG. Each time has a column of the same width, whatever the gaps between them."""

import math
from collections.abc import Iterator
from html import escape
from itertools import groupby

from rdm_pyomo.report.series_overview import EXTREMES, STATES, Column, Overview
from rdm_pyomo.report.series_text import range_text

_WIDTH, _LEFT, _RIGHT = 920, 60, 44
_TOP, _PLOT_HEIGHT, _STRIP_HEIGHT, _AXIS_HEIGHT = 10, 220, 26, 42
_TIME_LABELS = 8


def state_strip(overview: Overview) -> str:
    """A column that holds several times takes the worst one's colour."""
    parts = []
    for number, column in enumerate(overview.columns):
        state = next(state for state in STATES if column.states[state])
        parts.append(_cell(overview, number, _STRIP_HEIGHT, state, overview.describe(state)))
    return _svg("The state at each time", parts, overview, _TOP + _STRIP_HEIGHT)


def band_chart(overview: Overview, names: list[str], limits: list[float], unit: str) -> str:
    ends = [end for column in overview.columns for name in names for end in column.ranges.get(name, ())]
    ticks = _ticks([*filter(math.isfinite, ends), *limits])

    def y(value: float) -> float:
        return round(_TOP + _PLOT_HEIGHT * max(ticks[-1] - value, 0) / (ticks[-1] - ticks[0]), 1)

    def rule(value: float, kind: str) -> str:
        return f'<path class="{kind}" d="M{_LEFT} {y(value)}H{_WIDTH - _RIGHT}"/>'

    parts = [f'<text transform="translate(13 {_TOP + _PLOT_HEIGHT / 2}) rotate(-90)">{unit}</text>']
    for tick in ticks:
        parts += [rule(tick, "grid"), f'<text class="end" x="{_LEFT - 6}" y="{y(tick) + 4}">{tick:g}</text>']
    for name in names:
        for run in _runs(overview.columns, name):
            top, bottom = (
                [f"{_x(overview, k + side)},{y(span[end])}" for k, span in run for side in (0, 1)]
                for end in (1, 0)
            )
            parts.append(f'<polygon class="{name}" points="{" ".join(top + bottom[::-1])}"/>')
    for limit in limits:
        parts += [rule(limit, "limit"), f'<text x="{_WIDTH - _RIGHT / 2}" y="{y(limit) + 4}">limit</text>']
    for number, column in enumerate(overview.columns):
        found = [f"{EXTREMES[n]} {range_text(n, *column.ranges[n])}" for n in names if n in column.ranges]
        kind = "hover" if found else "gap"
        parts.append(_cell(overview, number, _PLOT_HEIGHT, kind, "\n".join(found) or "no bounds"))
    return _svg(" and ".join(EXTREMES[name] for name in names), parts, overview, _TOP + _PLOT_HEIGHT)


def _runs(columns: list[Column], name: str) -> Iterator[list[tuple[int, tuple[float, float]]]]:
    """The stretches of columns that have bounds."""
    for has_bounds, run in groupby(enumerate(columns), lambda pair: name in pair[1].ranges):
        if has_bounds:
            yield [(number, column.ranges[name]) for number, column in run]


def _ticks(values: list[float]) -> list[float]:
    """Round numbers that reach past the values on both sides, but not below zero."""
    low, high = min(values), max(values)
    rough = (high - low) / 6 or 1.0
    power = 10.0 ** math.floor(math.log10(rough))
    step = next(power * factor for factor in (1, 2, 5, 10) if power * factor >= rough)
    first, last = max(math.floor(low / step - 0.01), 0), math.ceil(high / step + 0.01)
    return [round(k * step, 12) for k in range(first, last + 1)]


def _x(overview: Overview, column: float) -> float:
    return round(_LEFT + (_WIDTH - _LEFT - _RIGHT) * column / len(overview.columns), 2)


def _cell(overview: Overview, number: int, height: int, kind: str, note: str) -> str:
    column, left = overview.columns[number], _x(overview, number)
    width = _x(overview, number + 1) - left
    when = column.first if column.first == column.last else f"{column.first} to {column.last}"
    return (
        f'<rect class="{kind}" x="{left}" y="{_TOP}" width="{width:.2f}" height="{height}">'
        f"<title>{escape(when)}\n{escape(note)}</title></rect>"
    )


def _svg(title: str, parts: list[str], overview: Overview, bottom: int) -> str:
    last_date = ""
    for number in range(0, len(overview.columns), math.ceil(len(overview.columns) / _TIME_LABELS)):
        date, _, clock = overview.columns[number].first.rpartition("T")
        clock = clock[:5] + clock[5:].removeprefix(":00")
        x = _x(overview, number + 0.5)
        parts.append(
            f'<path class="tick" d="M{x} {bottom}v5"/><text x="{x}" y="{bottom + 18}">{escape(clock)}</text>'
        )
        if date != last_date:
            parts.append(f'<text x="{x}" y="{bottom + 33}">{escape(date)}</text>')
        last_date = date
    size = f"{_WIDTH} {bottom + _AXIS_HEIGHT}"
    return f'<svg viewBox="0 0 {size}" role="img" aria-label="{title}">{"".join(parts)}</svg>'
