"""Which columns give a row's time, and the stamp that their cells make."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import timedelta, tzinfo
from functools import lru_cache
from typing import NamedTuple

from rdm_pyomo.errors import InputError
from rdm_pyomo.formats import times
from rdm_pyomo.formats.table.contents import TimeForm, holds_ranges, sample
from rdm_pyomo.formats.table.headings import role_of
from rdm_pyomo.formats.table.source import clean
from rdm_pyomo.wording import listing

_COMPARED = 50  # rows
_LONGEST_IN_MINUTES = 120


class Stamp(NamedTuple):
    """The positions of a date and of a time of day. One column may be both."""

    date: int
    clock: int
    part: int | None = None  # 0 for the start and 1 for the end, where the cells are ranges

    def text(self, cells: Sequence[str]) -> str:
        date, clock = clean(cells[self.date]), clean(cells[self.clock])
        if self.part is not None and (ends := times.range_ends(clock)):
            clock = ends[self.part]
        return clock if self.date == self.clock else _dated(date, clock)


@dataclass(frozen=True)
class Clock:
    stamp: Stamp | None = None
    end: Stamp | None = None  # if `stamp` is the start of the meter's interval
    zone_column: int | None = None
    interval_column: int | None = None
    interval_heading: str = ""
    zone: tzinfo | None = None  # that the heading names

    @property
    def columns(self) -> list[int]:
        stamps = [k for each in (self.stamp, self.end) if each for k in (each.date, each.clock)]
        used = (*stamps, self.zone_column, self.interval_column)
        return sorted({k for k in used if k is not None})

    def read(self, cells: Sequence[str]) -> tuple[str, int]:
        """The stamp, and the length of the interval or 0. Errors give the cause but no place."""
        text, length = self.stamp.text(cells) if self.stamp else "", 0
        if text and self.end and (end := self.end.text(cells)):
            length = _length_between(text, end)
        elif self.interval_column is not None and (given := clean(cells[self.interval_column])):
            length = times.parse_duration(_with_unit(given, self.interval_heading))
        if text and self.zone_column is not None and (zone := clean(cells[self.zone_column])):
            moment = times.meaning(text)
            text += "" if moment and moment.tzinfo else f" {'+' * zone[:1].isdigit()}{zone}"
        return text, length


def find_stamps(
    titles: Sequence[str], columns: Sequence[Sequence[str]], forms: dict[int, TimeForm]
) -> tuple[Stamp | None, Stamp | None]:
    """The stamp and any end of the interval, from the columns that hold times. Errors have no place."""
    forms = _without_period(titles, columns, forms)
    dates = [k for k, form in forms.items() if form == "date"]
    stamps = [
        Stamp(
            next((date for date in dates if role_of(titles[date]) == role_of(titles[k])), [*dates, k][0]), k
        )
        for k in forms
        if k not in dates
    ]
    paired = {stamp.date for stamp in stamps}
    stamps += [Stamp(k, k) for k in dates if k not in paired]
    if len(stamps) == 1 and holds_ranges(sample(columns[stamps[0].clock])):
        return stamps[0]._replace(part=0), stamps[0]._replace(part=1)
    if len(stamps) <= 1:
        return next(iter(stamps), None), None
    by_role = {role_of(titles[stamp.clock]): stamp for stamp in stamps}
    if len(stamps) == 2 and ("start" in by_role or "end" in by_role) and len(by_role) == 2:
        start, end = sorted(
            stamps, key=lambda each: (each != by_role.get("start"), each == by_role.get("end"))
        )
        return start, end
    rows = list(zip(*(column[:_COMPARED] for column in columns), strict=True))
    if len(stamps) == 2 and _is_other_clock(rows, *stamps):
        zoned = [each for each in stamps if times.zone_in(titles[each.clock]) or _is_zoned(rows, each)]
        if zoned:
            return zoned[0], None
    raise InputError(
        f"the columns {listing([repr(titles[each.clock]) for each in stamps])} each hold a time; keep the "
        f"one at which the reading holds, or name two of them `start` and `end`"
    )


def _without_period(
    titles: Sequence[str], columns: Sequence[Sequence[str]], forms: dict[int, TimeForm]
) -> dict[int, TimeForm]:
    """Beside a whole stamp, mere dates or a start and an end that stay put are those of the whole export."""
    ends = [k for k in forms if role_of(titles[k]) in ("start", "end")]
    stamps = [k for k, form in forms.items() if form in ("moment", "count") and k not in ends]
    if len(stamps) != 1 or "clock" in forms.values():
        return forms
    is_fixed = len(ends) == 2 and all(len(set(columns[k])) == 1 for k in ends)
    is_fixed &= len(set(columns[stamps[0]])) > 1 and role_of(titles[stamps[0]]) == "time"
    return {k: form for k, form in forms.items() if k not in ends or not (is_fixed or form == "date")}


def _is_zoned(rows: list[tuple[str, ...]], stamp: Stamp) -> bool:
    return any((moment := times.meaning(stamp.text(row))) and moment.tzinfo for row in rows)


def _is_other_clock(rows: list[tuple[str, ...]], first: Stamp, second: Stamp) -> bool:
    """Whether they are one time in two zones."""
    apart = set()
    for row in rows:
        one, other = times.meaning(first.text(row)), times.meaning(second.text(row))
        if one and other:
            apart.add((times.microseconds(one) - times.microseconds(other)) % times.HOUR)
    return apart in ({0}, {30 * times.MINUTE})


@lru_cache(maxsize=1024)
def _dated(date: str, clock: str) -> str:
    """`clock` may have a date of its own."""
    moment = times.meaning(clock)
    if not (date and clock) or (moment and moment.year > 1):
        return clock or date
    if times.is_count(date) and (day := times.meaning(date)):
        date = day.date().isoformat()
    return f"{date.removesuffix('T00:00:00')} {clock}"


def _with_unit(cell: str, heading: str) -> str:
    """A bare number is of minutes or seconds as its heading says, or else as its size does."""
    if not (cell.isascii() and cell.isdigit()) or len(cell) > 6:
        return cell
    named = next((unit for unit in ("min", "sec") if unit in heading.lower()), None)
    return f"{cell}{named or ('min' if int(cell) <= _LONGEST_IN_MINUTES else 's')}"


def _length_between(start: str, end: str) -> int:
    """An end may be written as the interval's last minute or second."""
    pairs = zip(times.parse_time(start)[:2], times.parse_time(end)[:2], strict=True)
    lengths = [
        last - first for first, last in pairs if first and last and bool(first.tzinfo) == bool(last.tzinfo)
    ]
    if not lengths:
        raise InputError(f"the start '{start[:40]}' and the end '{end[:40]}' are not written alike")
    length = min(lengths, key=abs)
    length += timedelta(days=length < -timedelta(hours=12))  # one date serves both, as at 23:45 to 00:00
    length += timedelta(seconds=1 if length.seconds % 60 == 59 else 60 * (length.seconds % 300 == 240))
    return length // times.MICROSECOND
