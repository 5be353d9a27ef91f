"""The feeder coloured by capacity, and the capacity over time."""

from collections.abc import Iterator

import numpy as np

from rdm_pyomo.analysis.capacity.results import CapacityStudy, SiteCapacity
from rdm_pyomo.report.capacity.words import kw_text, limit_name, site_name
from rdm_pyomo.report.plots import svg
from rdm_pyomo.report.plots.feeder_map import bus_pixels
from rdm_pyomo.report.series.timeline import Timeline

_SCALE = ("#7a0177", "#c51b8a", "#f08a4b", "#8fbf4d", "#1a7f5a")  # from the least capacity to the most
_WIRE, _LIKELY = "#aab1bb", "#c2620a"
_MARGIN = 32
_PLOT_BOTTOM, _AXIS_HEIGHT = svg.TOP + 230, 42
_MOST_COLUMNS = 400  # over time; each shows the least of the times in it


def capacity_map(study: CapacityStudy) -> svg.Figure | None:
    """None if the buses have no coordinates. A bus with several sites shows the one with least capacity."""
    network = study.scenario.network
    points, at_bus = bus_pixels(network), dict[str, SiteCapacity]()
    for _, each in sorted(study.least, key=lambda pair: -pair[1].others_kw):
        if each.site.bus in points and not each.is_untried:
            at_bus[each.site.bus] = each
    if not at_bus:
        return None
    wires = [
        points[ends[0].bus] + points[ends[-1].bus]
        for ends in (branch.terminals for branch in network.branches)
        if all(end.bus in points and len(end.open) < len(end.nodes) for end in ends)
    ]
    marks = [svg.path("M{0} {1}L{2} {3}", np.array(wires), stroke=_WIRE, stroke_width=1.4)] if wires else []

    sizes, places = (
        np.array([each.others_kw for each in at_bus.values()]),
        np.array([points[bus] for bus in at_bus]),
    )
    edges = np.unique(np.quantile(sizes, np.arange(len(_SCALE)) / len(_SCALE), method="lower"))
    classes, legend = np.searchsorted(edges, sizes, "right") - 1, {}
    for number, colour in enumerate(_SCALE[: len(edges)] if len(edges) > 1 else [svg.ACCENT]):
        own = sizes[classes == number]
        legend[" to ".join(dict.fromkeys([kw_text(own.min()), kw_text(own.max())])) + " kW"] = colour
        width = 11 if len(sizes) <= svg.MAX_HOVERS else 5
        dots = places[classes == number]
        marks.append(svg.path("M{0} {1}h0", dots, stroke=colour, stroke_width=width, stroke_linecap="round"))
    for bus, each in list(at_bus.items())[-svg.MAX_HOVERS :]:
        then = f", then {limit_name(each.others_limit)}" if each.others_limit else ""
        label = svg.tooltip(f"{site_name(each)}: {kw_text(each.others_kw)} kW{then}")
        marks.append(svg.tag("circle", label, cx=points[bus][0], cy=points[bus][1], r=7, opacity=0))
    for x, y in (points[source.bus] for source in network.sources if source.bus in points):
        marks.append(svg.tag("rect", x=x - 5, y=y - 5, width=10, height=10, fill=svg.INK, stroke="#fff"))

    heading = "Capacity against the other limits only" if study.broken else "Safe capacity"
    heading += ", the least at any time" * bool(study.scenario.series)
    height = round(max(y for _, y in points.values()) + _MARGIN)
    return svg.figure(heading, height, marks, legend | {"source": svg.INK}, True)


def envelope(study: CapacityStudy) -> svg.Figure | None:
    """The safe and the likely size at each time, of whichever site then has least. None for a snapshot."""
    series = study.scenario.series
    if not (series and study.times):
        return None
    timeline = Timeline(series.times)
    x = svg.Axis(0, timeline.span or 1, svg.LEFT, svg.RIGHT)
    columns = list(_columns(study, timeline))
    highest = max(max(safe, likely or 0) for *_, safe, likely in columns)
    y = svg.Axis(0, 1.05 * highest or 1, _PLOT_BOTTOM, svg.TOP)
    marks = [*svg.y_grid(y, "kW"), *_time_axis(timeline, x)]
    for time, start, end, safe, likely in columns:
        left, right = float(x(start)), float(x(end if timeline.span else 1))
        label = svg.tooltip(f"{time}: {kw_text(safe)} kW is safe, and {kw_text(likely) or 'no size'} likely")
        size = {"width": max(right - left, 1.0), "height": max(_PLOT_BOTTOM - float(y(safe)), 1.0)}
        marks.append(svg.tag("rect", label, x=left, y=_PLOT_BOTTOM - size["height"], fill=svg.ACCENT, **size))
        if likely is not None:
            marks.append(svg.line(left, float(y(likely)), right, float(y(likely)), _LIKELY, stroke_width=2))
    if study.plan.together:
        heading = "The operating envelope: what every site may use at each time"
    else:
        heading = "Capacity at each time" + ", of the site that then has least" * (len(study.least) > 1)
    legend = {"safe": svg.ACCENT, "likely, not guaranteed": _LIKELY}
    return svg.figure(heading, _PLOT_BOTTOM + _AXIS_HEIGHT, marks, legend, True)


def _columns(
    study: CapacityStudy, timeline: Timeline
) -> Iterator[tuple[str, float, float, float, float | None]]:
    """Each has its worst time, its start and end in seconds, and the safe and likely kW at that time."""
    assert study.scenario.series
    times = study.scenario.series.times
    for numbers in np.array_split(np.arange(len(times)), min(len(times), _MOST_COLUMNS)):
        found = [(each, times[k]) for k in numbers for each in study.times.get(times[k], ())]
        if found:
            least, time = min(found, key=lambda pair: pair[0].safe_kw)
            start, end = timeline.stretch(int(numbers[0]))[0], timeline.stretch(int(numbers[-1]))[1]
            yield time, start, end, least.safe_kw, least.likely_kw


def _time_axis(timeline: Timeline, axis: svg.Axis) -> Iterator[str]:
    last_date = ""
    for seconds, date, clock in timeline.ticks():
        x = float(axis(seconds + timeline.step / 2))
        yield svg.line(x, _PLOT_BOTTOM, x, _PLOT_BOTTOM + 5, svg.MUTED)
        labels = [clock] * bool(clock) + [date] * (date != last_date)
        yield from (
            svg.text(x, _PLOT_BOTTOM + 18 + 15 * k, words, "middle") for k, words in enumerate(labels)
        )
        last_date = date
