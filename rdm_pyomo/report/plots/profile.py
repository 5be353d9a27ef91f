"""The voltage profile: a band for each phase, along the feeder."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from rdm_pyomo.analysis.layout import Layout, lay_out
from rdm_pyomo.arithmetic.interval import Floats
from rdm_pyomo.estimation.limits.verdicts import VIOLATED, WITHIN, Item, Verdicts
from rdm_pyomo.estimation.point import Point
from rdm_pyomo.grid.topology import Node
from rdm_pyomo.report import phrases
from rdm_pyomo.report.plots import svg
from rdm_pyomo.report.plots.svg import LEFT, RIGHT, TOP, Axis, Figure
from rdm_pyomo.report.snapshot import Snapshot
from rdm_pyomo.wording import listing

_BOTTOM = 430
_OTHERS = "#9aa3af"
_PHASE_COLOURS = {"a": "#2563eb", "b": "#0d9488", "c": "#a21caf"}
_SPLIT = "split-phase"
_ESTIMATE = "best estimate (not guaranteed)"
_BAND, _EDGES = "M{0} {1}V{2}L{3} {5}V{4}Z", "M{0} {1}L{3} {4}M{0} {2}L{3} {5}"


def profile(snapshot: Snapshot) -> Figure | None:
    verdicts, outcome = snapshot.verdicts, snapshot.findings.outcome
    if not verdicts or not verdicts.voltages:
        return None
    layout, items, limits = lay_out(outcome.problem.scenario.network), verdicts.voltages, verdicts.limits
    lowest, highest = phrases.extremes(items)
    low, high = max(lowest.lower, 0), min(highest.upper, 2)
    # A limit far from every voltage would flatten the bands.
    near = [limit for limit in (limits.v_min, limits.v_max) if low - 0.1 <= limit <= high + 0.1]
    low, high = min([low, *near]), max([high, low + 0.01, *near])
    y = Axis(low - 0.07 * (high - low), high + 0.07 * (high - low), _BOTTOM, TOP)
    farthest = max(_distance(layout, item) for item in items)
    farthest = farthest if farthest > 1e-6 else 1.0
    x = Axis(-0.01 * farthest, 1.02 * farthest, LEFT, RIGHT)

    along = "Distance from the source, km" if layout.unit == "km" else "Line impedance from the source, Ω"
    marks = [*svg.x_grid(x, TOP, _BOTTOM, along), *svg.y_grid(y, "Voltage, pu")]
    for limit in near:
        edge, red = TOP if limit == limits.v_max else _BOTTOM, svg.COLOURS[VIOLATED]
        top, bottom = sorted((edge, y(limit)))
        marks.append(
            svg.tag("rect", x=LEFT, y=top, width=RIGHT - LEFT, height=bottom - top, fill=red, opacity=0.06)
        )
        marks.append(svg.line(LEFT, y(limit), RIGHT, y(limit), red, stroke_dasharray="5 4"))
    legend = {}
    for name, colour, bands in _bands(verdicts, layout, [(item.lower, item.upper) for item in items]):
        legend[name], pixels = colour, _pixels(bands, x, y)
        style = {"stroke": colour, "stroke_linejoin": "round"}
        marks.append(svg.path(_BAND, pixels, fill=colour, opacity=0.4, stroke_width=0.8, **style))
        if len(items) <= svg.MAX_HOVERS:
            marks.append(svg.path(_EDGES, pixels, stroke_width=0.6, **style))
    if point := snapshot.findings.point:
        values = [(value, value) for value in _estimates(point, verdicts)]
        lines = [line for _, _, bands in _bands(verdicts, layout, values) for line in bands]
        marks.append(svg.path("M{0} {1}L{3} {4}", _pixels(lines, x, y), stroke=svg.INK, stroke_width=0.8))
        legend[_ESTIMATE] = svg.INK
    if near:
        legend[f"outside {phrases.limits_name(verdicts)}"] = "#f6cbc7"
    marks += _hovers(items, layout, x, y)
    for item, at in ((lowest, y(lowest.lower) + 15), (highest, y(highest.upper) - 7)):
        marks.append(svg.callout(x(_distance(layout, item)), at, _described(item)))
    title = f"Voltage bounds along {outcome.problem.scenario.name}"
    return svg.figure(title, _BOTTOM + 46, marks, legend, outcome.guaranteed)


def _distance(layout: Layout, item: Item) -> float:
    return layout.distance.get(item.element.removeprefix("bus."), 0.0)


def _described(item: Item) -> str:
    return f"{phrases.item_name(item)}: {phrases.item_span(item)}"


def _estimates(point: Point, verdicts: Verdicts) -> list[float]:
    """The point's value of each judged voltage."""
    places, voltages = point.outcome.problem.equations.points, [*point.state.tolist(), 0]
    found = []
    for item in verdicts.voltages:
        service = verdicts.services[item.element, item.phase]
        first, second = (
            voltages[places.get(Node(service.bus, k), -1)] for k in (service.node, service.other)
        )
        found.append(abs(first - second) / service.nominal)
    return found


def _pixels(bands: list[tuple[float, ...]], x: Axis, y: Axis) -> Floats:
    return np.column_stack([(y if k % 3 else x)(column) for k, column in enumerate(np.array(bands).T)])


def _bands(
    verdicts: Verdicts, layout: Layout, spans: list[tuple[float, float]]
) -> Iterator[tuple[str, str, list[tuple[float, ...]]]]:
    """For each phase: its name, its colour, and the distance and bounds at both ends of each branch.

    The voltage `ab` is drawn with phase a, and so on.
    """
    ends = {}
    for item, span in zip(verdicts.voltages, spans, strict=True):
        service = verdicts.services[item.element, item.phase]
        phase = _SPLIT if service.split else item.phase.removesuffix("n") or "n"
        ends[service.bus, service.node, phase] = _distance(layout, item), *span
    bands: dict[str, list[tuple[float, ...]]] = defaultdict(list)
    phases = defaultdict(set)
    for (bus, node, phase), end in ends.items():
        colour = _PHASE_COLOURS.get(phase[0], _OTHERS)
        bands[colour].append((*ends.get((layout.parent.get(bus, bus), node, phase), end), *end))
        phases[colour].add(phase)
    for colour in (_OTHERS, *_PHASE_COLOURS.values()):
        if colour in bands:
            names = listing(sorted(phases[colour]))
            yield names if names == _SPLIT else f"phase {names}", colour, bands[colour]


def _hovers(items: list[Item], layout: Layout, x: Axis, y: Axis) -> Iterator[str]:
    """Invisible marks that carry tooltips. On a small feeder, a bound that passes a limit also gets a dot."""
    for item in reversed(items[: svg.MAX_HOVERS]):
        at, label = x(_distance(layout, item)), svg.tooltip(f"{_described(item)}, {item.verdict}")
        top, bottom = y(item.upper) - 2, y(item.lower) + 2
        yield svg.tag("rect", label, x=at - 3, y=top, width=6, height=bottom - top, opacity=0)
        if item.verdict != WITHIN and len(items) <= svg.MAX_HOVERS:
            end = y(item.upper if item.upper > item.limit_upper else item.lower)
            yield svg.tag("circle", label, cx=at, cy=end, r=3, fill=svg.COLOURS[item.verdict], stroke="#fff")
