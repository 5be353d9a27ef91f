"""The hours that each place and customer spends under each verdict, and how much each meter read."""

from collections.abc import Iterable, Iterator
from typing import Any

from rdm_pyomo.analysis.compliance.customers import Customers
from rdm_pyomo.estimation.limits.verdicts import UNDECIDED, VERDICTS, VIOLATED, WITHIN, Item
from rdm_pyomo.formats.series.notes import reasons_text
from rdm_pyomo.formats.times import SECOND, duration_text
from rdm_pyomo.grid.measurement import Address, Coverage
from rdm_pyomo.report import html
from rdm_pyomo.report.phrases import unstated
from rdm_pyomo.report.plots import svg
from rdm_pyomo.wording import span

Places = list[tuple[str, ...]]  # an element, a phase, a quantity, its verdict, and what that rests on
Record = dict[str, Any]

_BAR_WIDTH, _BAR_HEIGHT = 160, 12
_SHOWN = 10


def places_of(items: Iterable[Item]) -> Places:
    """The verdict of each item, with its place. All the conductors of a branch count as one place."""
    return [
        (item.element, item.phase if item.quantity == "v" else "", item.quantity, item.verdict, item.rests_on)
        for item in items
    ]


class Hours:
    def __init__(self) -> None:
        self.total = 0.0
        self._seconds: dict[tuple[str, ...], dict[str, float]] = {}
        self._rests_on: dict[tuple[str, ...], str] = {}

    def add(self, places: Places, seconds: float) -> None:
        self.total += seconds / 3600
        for element, phase, quantity, verdict, rests_on in places:
            name = element, phase, quantity
            if rests_on:
                self._rests_on[name] = rests_on
            if seconds:
                if name not in self._seconds:
                    self._seconds[name] = dict.fromkeys(VERDICTS, 0.0)
                self._seconds[name][verdict] += seconds

    def unstated(self) -> list[str]:
        """Sentences that say which verdicts depend on a value that the user did not state."""
        return [
            sentence
            for quantity, noun in (("v", "voltage verdict"), ("loading", "loading verdict"))
            for sentence in unstated((on for name, on in self._rests_on.items() if name[2] == quantity), noun)
        ]

    def records(self) -> list[Record]:
        """A record of the hours under each verdict for each place, with the worst place first."""
        ranked = sorted(
            self._seconds.items(), key=lambda pair: (-pair[1][VIOLATED], -pair[1][UNDECIDED], pair[0])
        )
        return [
            dict(zip(("element", "phase", "quantity"), name, strict=True))
            | {verdict: round(seconds[verdict] / 3600, 6) for verdict in VERDICTS}
            | {"rests_on": self._rests_on.get(name)}
            for name, seconds in ranked
        ]


def place_name(record: Record) -> str:
    return f"{record['element']} " + (f"phase {record['phase']} voltage" if record["phase"] else "loading")


def hours_section(hours: Hours, step: float, guaranteed: bool) -> Iterator[str]:
    if not (records := hours.records()):
        return
    surely = "certainly" if guaranteed else "apparently"
    columns = ("place", f"{surely} {VIOLATED}", UNDECIDED, f"{surely} {WITHIN}", "", "rests on")
    rows = [
        [
            place_name(each),
            *(f"{each[verdict]:,.4g} h" if each[verdict] else "–" for verdict in VERDICTS),
            _bar({svg.COLOURS[verdict]: each[verdict] / hours.total for verdict in VERDICTS}),
            each["rests_on"] or "",
        ]
        for each in records[: _SHOWN + html.LISTED]
    ]
    yield html.note(
        f"Each time stands for {duration_text(round(step * SECOND))}, or until the next if that is sooner: "
        f"{hours.total:,.4g} h in all. Holes in the series, and times with no bounds, count for no verdict."
    )
    yield from _table(columns, rows, len(records))


def customers_section(customers: Customers, notes: list[str], guaranteed: bool) -> Iterator[str]:
    if not (records := customer_records(customers)):
        return
    surely = "certainly" if guaranteed else "apparently"
    columns = ("customer", f"{surely} outside", UNDECIDED, f"{surely} {WITHIN}", "", "voltage", "limits")
    rows = []
    for each in records[: _SHOWN + html.LISTED]:
        hours = dict(
            zip(VERDICTS, (each[f"hours_{name}"] for name in ("outside", UNDECIDED, WITHIN)), strict=True)
        )
        total = sum(hours.values()) + each["hours_without_bounds"] or 1.0
        rows.append(
            [
                each["element"],
                *(f"{value:,.4g} h" if value else "–" for value in hours.values()),
                _bar({svg.COLOURS[verdict]: value / total for verdict, value in hours.items()}),
                span(each["lowest"], each["highest"], "pu"),
                f"{each['limit_lower']:.4g} to {each['limit_upper']:.4g} pu",
            ]
        )
    yield from _table(columns, rows, len(records), "customers.csv")
    yield from map(
        html.note, notes or ["To judge the customers against EN 50160 or ANSI C84.1, use --standard."]
    )


def customer_records(customers: Customers) -> list[Record]:
    return [dict(zip(customers.columns, row, strict=True)) for row in customers.rows()]


def coverage_records(coverage: Iterable[Coverage]) -> list[Record]:
    """A record of how much of the series each meter read, with the least complete first."""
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


def _table(
    columns: tuple[str, ...], rows: list[list[Any]], total: int, file: str = "summary.json"
) -> Iterator[str]:
    yield html.table(columns, rows[:_SHOWN])
    yield html.more(columns, rows[_SHOWN:], total - _SHOWN, file)


def _bar(shares: dict[str, float]) -> html.Markup:
    """Each colour's share, side by side."""
    parts, left = [svg.tag("rect", width=_BAR_WIDTH, height=_BAR_HEIGHT, fill=svg.GRID)], 0.0
    for colour, share in shares.items():
        if share:
            parts.append(svg.tag("rect", x=left, width=share * _BAR_WIDTH, height=_BAR_HEIGHT, fill=colour))
            left += share * _BAR_WIDTH
    style = f"width:{_BAR_WIDTH}px;min-width:0;height:{_BAR_HEIGHT}px;margin:0;display:inline"
    return html.Markup(svg.tag("svg", "".join(parts), style=style))
