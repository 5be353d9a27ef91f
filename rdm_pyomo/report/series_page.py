"""report.html for a series: one file that needs no network and no script."""

from collections.abc import Iterable, Sequence
from html import escape

from rdm_pyomo.analysis.limits import FULL_LOAD, UNDECIDED, VIOLATED
from rdm_pyomo.report.series_chart import band_chart, state_strip
from rdm_pyomo.report.series_overview import CONTRADICTORY, EXTREMES, FAILED, STATES, Overview
from rdm_pyomo.report.series_text import cause, extreme_text, headline
from rdm_pyomo.wording import count

_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #1c2430; max-width: 920px; margin: auto; padding: 1em }
h1 { margin-bottom: 0 } h2 { font-size: 1.15em; margin: 1.6em 0 .3em } h1, td, li { overflow-wrap: anywhere }
table { border-collapse: collapse; font-variant-numeric: tabular-nums } td:first-child { white-space: nowrap }
th, td { text-align: left; padding: .25em 1.2em .25em 0; border-bottom: 1px solid #dde1e6 }
.key { margin-right: 1.4em; white-space: nowrap } .note { color: #566070 }
summary { cursor: pointer; margin: .5em 0 }
.key i { display: inline-block; width: .8em; height: .8em; margin-right: .4em; background: var(--c) }
text { font-size: 12px; fill: #566070; text-anchor: middle } .end { text-anchor: end }
rect { fill: var(--c); shape-rendering: crispEdges }
polygon { fill: var(--c); fill-opacity: .55; stroke: var(--c) }
.grid { stroke: #e6e9ed } .tick { stroke: #566070 } .limit { stroke: #b3261e; stroke-dasharray: 6 4 }
.hover { --c: transparent } .gap, .hover:hover { --c: #0000001a }
.within { --c: #5ab89a } .undecided { --c: #f0c24b } .violated { --c: #c8402a } .unjudged { --c: #d5d9de }
.contradictory { --c: #4b2c7a } .failed { --c: #6b7280 }
.lowest_voltage { --c: #0072b2 } .highest_voltage { --c: #d98a00 } .highest_loading { --c: #3f7f6e }
"""


def series_page(overview: Overview) -> str:
    states = {
        state: f"{count(overview.states[state], 'time')}: {overview.describe(state)}"
        for state in reversed(STATES)
        if overview.states[state]
    }
    parts = [f"<h1>{escape(overview.name)}</h1><p>{escape(headline(overview))}</p>"]
    parts += ["<h2>Verdicts</h2>", _key(states), state_strip(overview)]
    if len(overview.columns) < overview.total:
        parts.append('<p class="note">Neighbouring times share a column, which shows the worst of them.</p>')
    if found := [(name, overview.extremes[name]) for name in EXTREMES if name in overview.extremes]:
        rows = [(EXTREMES[name], extreme_text(name, each), each["time"]) for name, each in found]
        parts.append(_table(("Over all times", "Bounds, and where it may be", "When"), rows))
    parts += _charts(overview)
    parts += _attention(overview)
    for kind in ("warnings", "assumptions"):
        if sentences := overview.sentences(kind):
            parts += [
                f"<h2>{kind.capitalize()}</h2><ul>",
                *(f"<li>{escape(each)}</li>" for each in sentences),
                "</ul>",
            ]
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<title>{escape(overview.name)}: bounds over time</title><style>{_STYLE}</style></head>\n<body>\n"
        + "\n".join(parts)
        + "\n</body></html>\n"
    )


def _charts(overview: Overview) -> Iterable[str]:
    limits, voltages = overview.limits, ["lowest_voltage", "highest_voltage"]
    if voltages[0] in overview.extremes:
        yield "<h2>Voltage</h2>" + _key({name: f"{EXTREMES[name]} on the feeder" for name in voltages})
        yield band_chart(overview, voltages, [limits.v_min, limits.v_max], "pu")
    if "highest_loading" in overview.extremes:
        yield "<h2>Loading</h2>" + _key({"highest_loading": "The most loaded line or transformer"})
        yield band_chart(overview, ["highest_loading"], [FULL_LOAD], "% of rating")


def _attention(overview: Overview) -> Iterable[str]:
    if any(overview.listed.values()):
        yield "<h2>Times that need attention</h2>"
    for state, times in overview.listed.items():
        if not times:
            continue
        if state in (CONTRADICTORY, FAILED):
            table = _table(("Time", "Cause"), [(each["time"], cause(each)) for each in times])
        else:
            names = [name for name in EXTREMES if name in times[0]]
            rows = [
                (
                    each["time"],
                    f"{each['verdicts'][VIOLATED]} / {each['verdicts'][UNDECIDED]}",
                    *(extreme_text(name, each[name]) for name in names),
                )
                for each in times
            ]
            table = _table(("Time", "Violated / undecided", *(EXTREMES[name] for name in names)), rows)
        total = overview.states[state]
        rest = f" (the first {len(times)}; summary.json has them all)" * (total > len(times))
        title = f"{count(total, 'time')}: {overview.describe(state)}{rest}"
        yield f"<details{' open' * (total <= 12)}><summary>{title}</summary>{table}</details>"


def _key(labels: dict[str, str]) -> str:
    keys = (f'<span class="key"><i class="{kind}"></i>{label}</span>' for kind, label in labels.items())
    return f"<p>{' '.join(keys)}</p>"


def _table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    def line(tag: str, cells: Sequence[str]) -> str:
        return f"<tr>{''.join(f'<{tag}>{escape(cell)}</{tag}>' for cell in cells)}</tr>"

    return f"<table>{line('th', header)}{''.join(line('td', row) for row in rows)}</table>"
