"""The map of phases, the ranges of the parameters, and a meter's readings against their bounds."""

from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np

from rdm_pyomo.analysis.calibration.findings import parameter_name, recorded_values
from rdm_pyomo.analysis.calibration.run import Calibration
from rdm_pyomo.analysis.layout import lay_out
from rdm_pyomo.estimation.limits.verdicts import VIOLATED
from rdm_pyomo.grid.attachments import attachments
from rdm_pyomo.grid.measurement import UNITS, Address
from rdm_pyomo.grid.network import Network
from rdm_pyomo.report.plots import svg
from rdm_pyomo.report.plots.feeder_map import bus_pixels
from rdm_pyomo.report.plots.svg import LEFT, RIGHT, TOP, Axis, Figure
from rdm_pyomo.report.series.timeline import Timeline
from rdm_pyomo.wording import span

_PHASE_COLOURS = {"a": "#0072b2", "b": "#e69f00", "c": "#009e73"}  # these suit colour-blind readers
_GREY, _TRACK, _RED = "#aab1bb", "#e3e7ec", svg.COLOURS[VIOLATED]
_MARGIN, _TALLEST, _LEAF_PITCH = 32, 560, 18
_FEW_ELEMENTS, _MOST_ELEMENTS, _MOST_LABELS = 150, 3000, 12
_MOST_BARS, _BAR_PITCH, _BARS_START, _BARS_END = 30, 22, 270, RIGHT - 140
_CHART_BOTTOM = TOP + 200


def phase_map(calibration: Calibration) -> Figure | None:
    """Each doubted element as a dot of its proved phase, in a ring of its recorded phase."""
    network, elements = calibration.scenario.network, calibration.phases.elements
    if not elements:
        return None
    points, feeding = bus_pixels(network) or _schematic(network), attachments(network)
    ends = (
        [terminal.bus for terminal in (each.terminals[0], each.terminals[-1])] for each in network.branches
    )
    segments = [
        points[first] + points[second] for first, second in ends if first in points and second in points
    ]
    marks = (
        [svg.path("M{0} {1}L{2} {3}", np.array(segments), stroke=_GREY, stroke_width=1.2)] if segments else []
    )
    for x, y in (points[source.bus] for source in network.sources if source.bus in points):
        marks.append(
            svg.tag("rect", svg.tooltip("source"), x=x - 5, y=y - 5, width=10, height=10, fill=svg.INK)
        )
    radius, labels = 6.0 if len(elements) <= _FEW_ELEMENTS else 3.0, []
    at_bus: dict[str, int] = defaultdict(int)
    wrong_first = sorted(elements, key=lambda each: each.recorded in each.possible)[:_MOST_ELEMENTS]
    for each in reversed(wrong_first):
        beyond = list(feeding[each.element].beyond)  # a service line's dot goes at its customer
        if (bus := beyond[0] if len(beyond) == 1 else feeding[each.element].bus) not in points:
            continue
        x, y = points[bus][0] + 2 * radius * at_bus[bus], points[bus][1]
        at_bus[bus] += 1
        now = " or ".join(each.possible)
        fill = _PHASE_COLOURS[now[0]] if len(each.possible) == 1 else "#fff"
        ring = {"stroke": _PHASE_COLOURS[each.recorded[0]], "stroke_width": radius / 2}
        hover = svg.tooltip(f"{each.element}: recorded on {each.recorded}, proved on {now}")
        marks.append(svg.tag("circle", hover, cx=x, cy=y, r=radius, fill=fill, **ring))
        if each.recorded not in each.possible:
            marks.append(
                svg.tag("circle", cx=x, cy=y, r=1.9 * radius, fill="none", stroke=_RED, stroke_width=1.5)
            )
            labels.append(svg.callout(x, y - 2.6 * radius, f"{each.element}: {each.recorded} → {now}"))
    legend = {f"phase {phase}": colour for phase, colour in _PHASE_COLOURS.items()}
    legend |= {"record proved wrong": _RED, "source": svg.INK}
    height = round(max(y for _, y in points.values()) + _MARGIN)
    title = "Phases as recorded (ring) and as proved (centre; white if not proved)"
    return svg.figure(title, height, [*marks, *labels[-_MOST_LABELS:]], legend, True)


def _schematic(network: Network) -> dict[str, list[float]]:
    """For a network with no coordinates: a tree from left to right, with a line for each of its ends."""
    layout = lay_out(network)
    children = defaultdict(list)
    for bus, parent in layout.parent.items():
        children[parent].append(bus)
    pending = [(bus, 0) for bus in layout.distance if bus not in layout.parent]
    places, row = {}, 0
    while pending:
        bus, depth = pending.pop()
        places[bus] = depth, row
        pending += [(child, depth + 1) for child in children[bus]]
        row += not children[bus]
    across = (RIGHT - LEFT - _MARGIN) / max(max(depth for depth, _ in places.values()), 1)
    down = min(2 * _LEAF_PITCH, _TALLEST / row)
    return {bus: [LEFT + across * depth, TOP + _MARGIN + down * row] for bus, (depth, row) in places.items()}


def tap_bars(calibration: Calibration) -> Figure | None:
    taps = [address for address in calibration.narrowing.given if address.quantity == "tap"]
    return _parameter_bars(calibration, taps, "Taps", "Tap, pu")


def impedance_bars(calibration: Calibration) -> Figure | None:
    factors = [address for address in calibration.narrowing.narrowed if address.quantity != "tap"]
    return _parameter_bars(calibration, factors, "Impedances", "Multiple of the file's value")


def _parameter_bars(
    calibration: Calibration, addresses: Sequence[Address], title: str, unit: str
) -> Figure | None:
    """The most narrowed first: the range that each was given, what is left of it, and the file's value."""
    given, learnt = calibration.narrowing.given, calibration.narrowing.learnt
    if not addresses:
        return None
    shown = sorted(addresses, key=lambda each: np.ptp(learnt[each]) / (np.ptp(given[each]) or 1))[:_MOST_BARS]
    recorded = recorded_values(calibration.scenario.network, shown)
    ends = [end for each in shown for end in (*given[each], recorded[each])]
    margin, bottom = np.ptp(ends) / 50 or 0.01, TOP + _BAR_PITCH * len(shown)
    x = Axis(min(ends) - margin, max(ends) + margin, _BARS_START, _BARS_END)
    marks = list(svg.x_grid(x, TOP, bottom, unit))
    for number, address in enumerate(shown):
        y, value = TOP + _BAR_PITCH * number + 5, recorded[address]
        marks.append(
            svg.text(_BARS_START - 10, y + 10, svg.shortened(parameter_name(address), 40), "end", svg.INK)
        )
        for (lower, upper), colour in ((given[address], _TRACK), (learnt[address], svg.ACCENT)):
            marks.append(
                svg.tag("rect", x=x(lower), y=y, width=max(x(upper) - x(lower), 1.5), height=12, fill=colour)
            )
        colour = svg.INK if learnt[address][0] <= value <= learnt[address][1] else _RED
        marks.append(svg.line(x(value), y - 3, x(value), y + 15, colour, stroke_width=2.5))
        marks.append(svg.text(_BARS_END + 12, y + 10, span(*learnt[address], "")))
    legend = {"still possible": svg.ACCENT, "ruled out": _TRACK, "the file's value": svg.INK}
    legend["the file's value, ruled out"] = _RED
    title += f": the {len(shown)} most narrowed of {len(addresses):,}" * (len(shown) < len(addresses))
    return svg.figure(title, bottom + 46, marks, legend, True)


def first_meter_chart(calibration: Calibration) -> Figure | None:
    return next(filter(None, (meter_chart(calibration, address) for address in calibration.watched)), None)


def meter_chart(calibration: Calibration, address: Address) -> Figure | None:
    """The readings as they were given, and the proved bounds at each time that was estimated."""
    series = calibration.series
    channel = next(k for k, each in enumerate(series.coverage) if each.address == address and each.times)
    readings = {time: (lower, upper) for time, lower, upper in series.readings(channel)}
    estimated = {time: each.bounds or {} for time, each in calibration.narrowing.times.items()}
    if not (bounds := {time: found[address] for time, found in estimated.items() if address in found}):
        return None
    timeline = Timeline(series.times)
    x = Axis(0, timeline.span, LEFT, RIGHT)
    across = {time: x(timeline.stretch(k)[0] + timeline.step / 2) for k, time in enumerate(series.times)}
    ends = np.array([*readings.values(), *bounds.values()])
    margin = np.ptp(ends) / 20 or 1.0
    y = Axis(ends.min() - margin, ends.max() + margin, _CHART_BOTTOM, TOP)
    marks = [*svg.y_grid(y, UNITS[address.quantity]), *_time_axis(timeline, x)]
    width = float(np.clip((RIGHT - LEFT) / len(series.times) * 0.8, 5, 14))
    for time, (lower, upper) in bounds.items():
        hover = svg.tooltip(f"{time}: {span(lower, upper, UNITS[address.quantity])}")
        size = {"width": width, "height": max(y(lower) - y(upper), 3.0)}
        marks.append(
            svg.tag(
                "rect", hover, x=across[time] - width / 2, y=y(upper), fill=svg.ACCENT, opacity=0.5, **size
            )
        )
    missed = {
        time
        for time, (lower, upper) in readings.items()
        if time in bounds and (upper < bounds[time][0] or lower > bounds[time][1])
    }
    for times, colour, size_ in ((readings.keys() - missed, svg.INK, 3.5), (missed, _RED, 6)):
        if times:
            dots = np.array([(across[time], y(np.mean(readings[time]))) for time in times])
            marks.append(
                svg.path("M{0} {1}h0", dots, stroke=colour, stroke_width=size_, stroke_linecap="round")
            )
    legend = {
        "reading as given": svg.INK,
        "proved bounds": svg.ACCENT,
        "reading that misses its bounds": _RED,
    }
    return svg.figure(str(address), _CHART_BOTTOM + 42, marks, legend, True)


def _time_axis(timeline: Timeline, x: Axis) -> Iterator[str]:
    last_date = ""
    for seconds, date, clock in timeline.ticks():
        across = x(seconds + timeline.step / 2)
        yield svg.line(across, _CHART_BOTTOM, across, _CHART_BOTTOM + 5, svg.MUTED)
        lines = filter(None, [clock, date * (date != last_date)])
        yield from (
            svg.text(across, _CHART_BOTTOM + 18 + 15 * k, line, "middle") for k, line in enumerate(lines)
        )
        last_date = date
