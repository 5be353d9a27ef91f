"""The feeder on its coordinates, coloured by verdict."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from rdm_pyomo.analysis.placement.plan import Placement
from rdm_pyomo.estimation.limits.verdicts import VERDICTS, WITHIN, Item, Verdicts
from rdm_pyomo.grid.network import Network, element_name
from rdm_pyomo.report import phrases
from rdm_pyomo.report.plots import svg
from rdm_pyomo.report.plots.svg import COLOURS, LEFT, RIGHT, TOP, Figure
from rdm_pyomo.report.snapshot import Snapshot

Points = dict[str, list[float]]

_TALLEST, _MARGIN = 600, 24
_LABEL_WIDTH, _LABEL_HEIGHT = 90, 14
_UNJUDGED, _OPEN = "not judged", "open"
_GREY = "#aab1bb"


def feeder_map(snapshot: Snapshot) -> Figure | None:
    verdicts, outcome = snapshot.verdicts, snapshot.findings.outcome
    network = outcome.problem.scenario.network
    points = bus_pixels(network)
    if not verdicts or not points:
        return None
    marks = [*_branches(network, verdicts, points), *_buses(verdicts, points)]
    for source in network.sources:
        if source.bus in points:
            x, y = points[source.bus]
            label = svg.tooltip(element_name(source))
            marks.append(
                svg.tag("rect", label, x=x - 5, y=y - 5, width=10, height=10, fill=svg.INK, stroke="#fff")
            )
    placed = [item for item in verdicts.voltages if _bus(item) in points]
    for name, item, shift in (
        zip(("lowest", "highest"), phrases.extremes(placed), (19, -11), strict=True) if placed else ()
    ):
        x, y = points[_bus(item)]
        marks.append(svg.tag("circle", cx=x, cy=y, r=7, fill="none", stroke=svg.INK, stroke_width=1.3))
        marks.append(svg.callout(x, y + shift, f"{name}: {item.element}"))
    legend = {phrases.verdict_name(verdict, outcome.guaranteed): COLOURS[verdict] for verdict in VERDICTS}
    height = round(max(y for _, y in points.values()) + _MARGIN + 8)
    legend |= {_UNJUDGED: _GREY, "source": svg.INK}
    if placement := snapshot.findings.placement:
        marks += _new_meters(network, placement, points)
        legend["meter to add"] = svg.ACCENT
    return svg.figure(
        "Bus voltages (dots) and branch loading (lines)", height, marks, legend, outcome.guaranteed
    )


def _new_meters(network: Network, placement: Placement, points: Points) -> Iterator[str]:
    """A ring at each site, and above it the number of each meter there with the width that it leaves."""
    first_bus = {element_name(branch): branch.terminals[0].bus for branch in network.branches}
    taken: list[tuple[float, float]] = []
    for number, step in enumerate(placement.steps[: svg.MAX_HOVERS], 1):
        element = step.meter[0].element
        if at := points.get(first_bus.get(element, element.removeprefix("bus."))):
            (x, y), name = at, svg.tooltip(phrases.meter_name(step.meter))
            yield svg.tag(
                "circle", name, cx=x, cy=y, r=9, fill_opacity=0, stroke=svg.ACCENT, stroke_width=2.5
            )
            y -= _LABEL_HEIGHT
            while any(abs(x - left) < _LABEL_WIDTH and abs(y - top) < _LABEL_HEIGHT for left, top in taken):
                y += _LABEL_HEIGHT
            taken.append((x, y))
            yield svg.callout(x, y, f"{number}: {step.width:.5f} pu", svg.ACCENT)


def _bus(item: Item) -> str:
    return item.element.removeprefix("bus.")


def bus_pixels(network: Network) -> Points:
    """Each bus's position in the picture, at one scale for both axes. Empty unless two buses have places."""
    placed = {bus.name: (bus.x, -bus.y) for bus in network.buses if bus.x is not None and bus.y is not None}
    if len(set(placed.values())) < 2:
        return {}
    xy = np.array(list(placed.values()), float)
    xy -= xy.min(axis=0)
    xy /= (xy.max(axis=0) / (RIGHT - LEFT, _TALLEST)).max()
    xy += ((LEFT + RIGHT - xy[:, 0].max()) / 2, TOP + _MARGIN)
    return dict(zip(placed, xy.tolist(), strict=True))


def _branches(network: Network, verdicts: Verdicts, points: Points) -> Iterator[str]:
    judged = {item.element: item for item in verdicts.loadings}
    segments, at_risk = defaultdict(list), []
    for branch in network.branches:
        first, second = branch.terminals[0], branch.terminals[-1]
        if first.bus != second.bus and first.bus in points and second.bus in points:
            item, ends = judged.get(element_name(branch)), points[first.bus] + points[second.bus]
            is_open = any(len(end.open) == len(end.nodes) for end in (first, second))
            segments[_OPEN if is_open else item.verdict if item else _UNJUDGED].append(ends)
            at_risk += [(item, ends)] if item and item.verdict != WITHIN else []
    for kind in (_OPEN, _UNJUDGED, *reversed(VERDICTS)):
        if kind in segments:
            yield svg.path(
                "M{0} {1}L{2} {3}",
                np.array(segments[kind]),
                stroke=COLOURS.get(kind, _GREY),
                stroke_width=1.4 if kind in (_OPEN, _UNJUDGED, WITHIN) else 4,
                stroke_linecap="round",
                stroke_dasharray="2 5" if kind == _OPEN else "none",
            )
    for item, (x1, y1, x2, y2) in sorted(at_risk, key=lambda each: -each[0].excess)[: svg.MAX_HOVERS]:
        label = svg.tooltip(f"{item.element}: {phrases.item_span(item)}, {item.verdict}")
        yield svg.tag("line", label, x1=x1, y1=y1, x2=x2, y2=y2, stroke="#000", stroke_width=8, opacity=0)


def _buses(verdicts: Verdicts, points: Points) -> Iterator[str]:
    items_at = defaultdict(list)  # the most critical first, as they come
    for item in verdicts.voltages:
        if _bus(item) in points:
            items_at[_bus(item)].append(item)
    size = 7 if len(items_at) <= svg.MAX_HOVERS else 2.5
    for verdict in reversed(VERDICTS):
        if dots := [points[bus] for bus, items in items_at.items() if items[0].verdict == verdict]:
            width = size if verdict == WITHIN else 1.4 * size
            yield svg.path(
                "M{0} {1}h0",
                np.array(dots),
                stroke=COLOURS[verdict],
                stroke_width=width,
                stroke_linecap="round",
            )
    for bus, items in list(items_at.items())[: svg.MAX_HOVERS]:
        spans = "; ".join(sorted(f"{item.phase}: {phrases.item_span(item)}" for item in items))
        yield svg.tag(
            "circle", svg.tooltip(f"bus.{bus}, {spans}"), cx=points[bus][0], cy=points[bus][1], r=6, opacity=0
        )
