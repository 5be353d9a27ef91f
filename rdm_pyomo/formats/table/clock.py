"""Finds the columns that give a row's time, and reads that time from their cells."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from functools import lru_cache
from typing import NamedTuple

from rdm_pyomo.errors import InputError
from rdm_pyomo.formats import times
from rdm_pyomo.formats.series.stamps import RowTime
from rdm_pyomo.formats.table.cells import clean
from rdm_pyomo.formats.table.contents import TimeForm, holds_ranges, sample
from rdm_pyomo.formats.table.headings import role_of, suggested_period, zone_in_heading
from rdm_pyomo.wording import listing

_COMPARED = 50  # rows
_LONGEST_IN_MINUTES = 120
_PERIOD_MINUTES = (60, 30, 15, 10, 5)
_PERIOD_NUMBER = re.compile(r"[A-Za-z]{0,2} ?(\d{1,3})(?:[.,]0+)?", re.ASCII)  # such as 7, H07 or HE 7
#: A spreadsheet counts days from here, so this is how it dates the time of day 24:00.
_SPREADSHEET_MIDNIGHT = datetime(1900, 1, 1)


class Stamp(NamedTuple):
    """The positions of a column of dates and of a column of times of day. One column may be both."""

    date: int
    clock: int
    part: int | None = None  # 0 for the start and 1 for the end, where the cells are ranges
    is_dated_1900: bool = False  # whether all its times of day carry that date, as some databases write them

    def text(self, cells: Sequence[str]) -> str:
        date, clock = clean(cells[self.date]), clean(cells[self.clock])
        if self.part is not None and (ends := times.range_ends(clock)):
            clock = ends[self.part]
        return clock if self.date == self.clock else _dated(date, clock, self.is_dated_1900)


class Periods(NamedTuple):
    """A column that numbers the periods of each day, such as the hours from 1 to 24."""

    column: int
    length: int  # in microseconds; 0 if another column gives it
    first: int  # 0 or 1

    def time(self, date: str, cell: str, length: int) -> RowTime:
        """Periods from 1 are counted on through a change of the clocks. Those from 0 name a time of day."""
        found, length = _PERIOD_NUMBER.fullmatch(cell), length or self.length
        if not found or int(found[1]) < self.first or not length:
            raise InputError(
                f"'{cell[:40]}' is not the number of a period of the day, counted from {self.first}"
            )
        elapsed = int(found[1]) * length
        if self.first:
            return RowTime(_dated(date, "00:00"), length, elapsed)
        return RowTime(_dated(date, "{:02}:{:02}".format(*divmod(elapsed // times.MINUTE, 60))), length)

    def assumption(self, title: str) -> str:
        length = f" of {times.duration_text(self.length)}" if self.length else ""
        return (
            f"The column '{title}' numbers the day's periods{length}, and period {self.first} starts at "
            "midnight. --interval can set another length."
        )


@dataclass(frozen=True)
class Clock:
    """All the columns of one table that have to do with time."""

    stamp: Stamp | None = None
    end: Stamp | None = None  # if `stamp` is the start of the meter's interval
    periods: Periods | None = None  # if `stamp` is only a date
    zone_column: int | None = None
    interval_column: int | None = None
    interval_heading: str = ""

    @property
    def columns(self) -> list[int]:
        stamps = [k for each in (self.stamp, self.end) if each for k in (each.date, each.clock)]
        used = (
            *stamps,
            self.zone_column,
            self.interval_column,
            self.periods.column if self.periods else None,
        )
        return sorted({k for k in used if k is not None})

    def read(self, cells: Sequence[str]) -> RowTime:
        """The time of one row. Errors give the cause but no place."""
        text, length = self.stamp.text(cells) if self.stamp else "", 0
        if text and self.end and (end := self.end.text(cells)):
            length = _length_between(text, end)
        elif self.interval_column is not None and (given := clean(cells[self.interval_column])):
            length = times.parse_duration(_with_unit(given, self.interval_heading))
        time = RowTime(text, length)
        if text and self.periods:
            time = self.periods.time(text, clean(cells[self.periods.column]), length)
        if text and self.zone_column is not None and (zone := clean(cells[self.zone_column])):
            moment = times.meaning(time.text)
            if not (moment and moment.tzinfo):
                _refuse_ambiguous_offset(zone)
                time = time._replace(text=f"{time.text} {'+' * zone[:1].isdigit()}{zone}")
        return time


def _refuse_ambiguous_offset(zone: str) -> None:
    """Databases write -05:00 as -300 minutes, and spreadsheets turn -0300 into the same number."""
    if re.fullmatch(r"[+-]?[1-8]\d\d", zone) and int(zone) % 15 == 0:
        raise InputError(
            f"the offset from UTC '{zone}' could be minutes, or hours and minutes; write it like -05:00"
        )


def holds_periods(title: str, texts: Sequence[str]) -> bool:
    """Whether a column beside a date numbers the periods of the day.

    Under the heading `interval`, a few numbers that are not 1 are lengths instead.
    """
    numbers = _period_numbers(texts)
    if suggested_period(title) is None or 2 * len(numbers) < max(len(texts), 1):
        return False
    return role_of(title) != "interval" or 1 in numbers or len(numbers) > len(_PERIOD_MINUTES)


def find_periods(column: int, title: str, cells: Iterable[str], given: int | None) -> Periods:
    """Find the periods' length, unless it is `given`, from how many a day has or else from the heading.

    Raises:
        InputError: Neither tells the length. The error gives the cause but no place.
    """
    numbers = _period_numbers([clean(cell) for cell in cells]) or [1]
    first = min(*numbers, 1)
    count = max(numbers) + 1 - first
    # The day when clocks change has an hour more or less.
    of_days = [each for each in _PERIOD_MINUTES if count * each in (23 * 60, 24 * 60, 25 * 60)]
    named = suggested_period(title) or 0
    if 0 < count * named <= 25 * 60:
        of_days = [named]
    if given is None and not of_days:
        raise InputError(
            f"the column '{title}' numbers the periods of the day, but their length is not known; add it, "
            "as in --interval 30min"
        )
    return Periods(column, of_days[0] * times.MINUTE if given is None else given, first)


def _period_numbers(texts: Sequence[str]) -> list[int]:
    return [int(found[1]) for found in map(_PERIOD_NUMBER.fullmatch, texts) if found]


def find_stamps(
    titles: Sequence[str], columns: Sequence[Sequence[str]], forms: dict[int, TimeForm]
) -> tuple[Stamp | None, Stamp | None]:
    """Choose the stamp, and any end of the interval, among the columns that hold times.

    Raises:
        InputError: Several columns could be the stamp. The error gives the cause but no place.
    """
    forms = _without_export_period(titles, columns, forms)
    dates = [k for k, form in forms.items() if form == "date"]
    stamps = []
    for k in (k for k in forms if k not in dates):
        date = next((date for date in dates if role_of(titles[date]) == role_of(titles[k])), [*dates, k][0])
        moments = filter(None, map(times.meaning, sample(columns[k])))
        stamps.append(Stamp(date, k, is_dated_1900=all(moment.year == 1900 for moment in moments)))
    paired = {stamp.date for stamp in stamps}
    stamps += [Stamp(k, k) for k in dates if k not in paired]
    if len(stamps) == 1 and holds_ranges(sample(columns[stamps[0].clock])):
        return stamps[0]._replace(part=0), stamps[0]._replace(part=1)
    if len(stamps) <= 1:
        return next(iter(stamps), None), None

    starts, ends = (
        [each for each in stamps if role_of(titles[each.clock]) == role] for role in ("start", "end")
    )
    if len(stamps) == 2 and max(len(starts), len(ends)) == 1:
        start, end = sorted(stamps, key=lambda each: (each not in starts, each in ends))
        return start, end
    rows = list(zip(*(column[:_COMPARED] for column in columns), strict=True))
    if len(starts) == len(ends) == 1:
        # Any other time is one of bookkeeping, unless it changes more often than the start does.
        variety = {each: len({each.text(row) for row in rows}) for each in stamps}
        if variety[starts[0]] == max(variety.values()):
            return starts[0], ends[0]
    if len(stamps) == 2 and _is_other_clock(rows, *stamps):
        zoned = [each for each in stamps if zone_in_heading(titles[each.clock]) or _is_zoned(rows, each)]
        if zoned:
            return zoned[0], None
    raise InputError(
        f"the columns {listing([repr(titles[each.clock]) for each in stamps])} each hold a time; keep the "
        f"one at which the reading holds, or name two of them `start` and `end`"
    )


def _without_export_period(
    titles: Sequence[str], columns: Sequence[Sequence[str]], forms: dict[int, TimeForm]
) -> dict[int, TimeForm]:
    """Leave out a start and an end that give the period of the whole export, and not that of one reading."""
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
    """Whether two stamps give the same moments in different zones."""
    apart = set()
    for row in rows:
        one, other = times.meaning(first.text(row)), times.meaning(second.text(row))
        if one and other:
            apart.add((times.microseconds(one) - times.microseconds(other)) % times.HOUR)
    return apart in ({0}, {30 * times.MINUTE})


@lru_cache(maxsize=1024)
def _dated(date: str, clock: str, is_dated_1900: bool = False) -> str:
    """Join a date and a time of day. The time may have a date of its own, either a true one or a filler."""
    moment = times.meaning(clock)
    if date and moment and moment.year in times.PLACEHOLDER_YEARS:
        clock = (
            "24:00" if moment == _SPREADSHEET_MIDNIGHT and not is_dated_1900 else moment.timetz().isoformat()
        )
    elif not (date and clock) or (moment and moment.year > 1):
        return clock or date
    if times.is_count(date) and (day := times.meaning(date)):
        date = day.date().isoformat()
    return f"{re.sub('[ T]0?0:00(:00)?$', '', date)} {clock}"


def _with_unit(cell: str, heading: str) -> str:
    """Add minutes or seconds to a bare length, as the heading says or else as its size suggests."""
    if not (cell.isascii() and cell.isdigit()) or len(cell) > 6:
        return cell
    named = next((unit for unit in ("min", "sec") if unit in heading.lower()), None)
    return f"{cell}{named or ('min' if int(cell) <= _LONGEST_IN_MINUTES else 's')}"


def _length_between(start: str, end: str) -> int:
    """The length of an interval, whose end may be written as its last minute or second."""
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
