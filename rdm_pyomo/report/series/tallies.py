"""The hours that each place spends under each verdict, and how much of the series each meter read."""

from collections.abc import Iterable, Iterator
from typing import Any

from rdm_pyomo.analysis.limits.verdicts import UNDECIDED, VERDICTS, VIOLATED, WITHIN, Item
from rdm_pyomo.formats.series.notes import reasons_text
from rdm_pyomo.formats.times import SECOND, duration_text
from rdm_pyomo.grid.measurement import Address, Coverage
from rdm_pyomo.report import html
from rdm_pyomo.report.plots import svg

Places = dict[str, list[list[str]]]  # by verdict: an element, a phase and a quantity
Record = dict[str, Any]

_BAR_WIDTH, _BAR_HEIGHT = 160, 12
_SHOWN = 10


def places_of(items: Iterable[Item]) -> Places:
    """A branch is one place, whichever of its conductors is the most loaded at the time."""
    found: Places = {verdict: [] for verdict in VERDICTS}
    for item in items:
        found[item.verdict].append([item.element, item.phase * (item.quantity == "v"), item.quantity])
    return found


class Hours:
    def __init__(self) -> None:
        self.total = 0.0
        self._seconds: dict[tuple[str, ...], dict[str, float]] = {}

    def add(self, places: Places, seconds: float) -> None:
        self.total += seconds / 3600
        for verdict, names in places.items() if seconds else ():
            for name in names:
                self._seconds.setdefault(tuple(name), dict.fromkeys(VERDICTS, 0.0))[verdict] += seconds

    def records(self) -> list[Record]:
        """The worst place first."""
        ranked = sorted(
            self._seconds.items(), key=lambda pair: (-pair[1][VIOLATED], -pair[1][UNDECIDED], pair[0])
        )
        return [
            dict(zip(("element", "phase", "quantity"), name, strict=True))
            | {verdict: round(seconds[verdict] / 3600, 6) for verdict in VERDICTS}
            for name, seconds in ranked
        ]


def place_name(record: Record) -> str:
    return f"{record['element']} " + (f"phase {record['phase']} voltage" if record["phase"] else "loading")


def hours_section(hours: Hours, step: float, guaranteed: bool) -> Iterator[str]:
    if not (records := hours.records()):
        return
    surely = "certainly" if guaranteed else "apparently"
    columns = ("place", f"{surely} {VIOLATED}", UNDECIDED, f"{surely} {WITHIN}", "")
    rows = [
        [
            place_name(each),
            *(f"{each[verdict]:,.4g} h" if each[verdict] else "–" for verdict in VERDICTS),
            _bar({svg.COLOURS[verdict]: each[verdict] / hours.total for verdict in VERDICTS}),
        ]
        for each in records[: _SHOWN + html.LISTED]
    ]
    yield html.note(
        f"Each time stands for {duration_text(round(step * SECOND))}, or until the next if that is sooner: "
        f"{hours.total:,.4g} h in all. Holes in the series, and times with no bounds, count for no verdict."
    )
    yield from _table(columns, rows, len(records))


def coverage_records(coverage: Iterable[Coverage]) -> list[Record]:
    """The least covered first."""
    return [
        {"meter": each.meter, **each.address._asdict()}
        | {"times": each.times, "skipped": each.skipped, "repeated": each.repeated}
        for each in sorted(coverage, key=lambda each: each.times)
    ]


def coverage_section(records: list[Record], total: int) -> Iterator[str]:
    if not records:
        return
    rows = [
        [
            each["meter"],
            Address(*(each[name] for name in Address._fields)),
            f"{each['times']:,} of {total:,}",
            _bar({svg.ACCENT: each["times"] / total}),
            reasons_text(each["skipped"]),
        ]
        for each in records[: _SHOWN + html.LISTED]
    ]
    whole = sum(each["times"] == total for each in records)
    yield html.note(f"Channels with a good reading at every time: {whole:,} of {len(records):,}.")
    yield from _table(("meter", "reads", "times", "", "skipped"), rows, len(records))


def _table(columns: tuple[str, ...], rows: list[list[Any]], total: int) -> Iterator[str]:
    yield html.table(columns, rows[:_SHOWN])
    yield html.more(columns, rows[_SHOWN:], total - _SHOWN, "summary.json")


def _bar(shares: dict[str, float]) -> html.Markup:
    """Each colour's share, side by side."""
    parts, left = [svg.tag("rect", width=_BAR_WIDTH, height=_BAR_HEIGHT, fill=svg.GRID)], 0.0
    for colour, share in shares.items():
        if share:
            parts.append(svg.tag("rect", x=left, width=share * _BAR_WIDTH, height=_BAR_HEIGHT, fill=colour))
            left += share * _BAR_WIDTH
    style = f"width:{_BAR_WIDTH}px;min-width:0;height:{_BAR_HEIGHT}px;margin:0;display:inline"
    return html.Markup(svg.tag("svg", "".join(parts), style=style))
