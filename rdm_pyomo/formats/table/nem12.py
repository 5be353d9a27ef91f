"""Reads NEM12, the format of interval data in Australia's National Electricity Market.

Each line is a record, whose first cell gives its type. A 200 record names a meter (its NMI) and one of its
channels (a suffix such as E1). Each 300 record after it holds one day's readings and their quality. Where the
quality varies through the day, 400 records follow, each for a range of intervals.
"""

import re
from collections.abc import Iterable, Iterator, Sequence
from datetime import datetime, timedelta, timezone
from functools import lru_cache
from typing import NamedTuple

from rdm_pyomo.errors import InputError, Place
from rdm_pyomo.formats.table.cells import COMMENT, STANDARD_HEADINGS, RawTable, Row, clean

_START = re.compile(
    r'"?(?:100"?([,;\t|]) ?"?NEM1[23]|200"?([,;\t|]) ?"?\w{10,11}"?\2 ?"?(?:[A-Z]\w)+"?\2)', re.IGNORECASE
)
_MARKET_TIME = timezone(timedelta(hours=10))  # all year and in every state
_MINUTES_OF_DAY = 1440
_QUALITIES = {"A": "actual", "E": "estimated", "F": "substituted", "S": "substituted", "N": "missing"}
_QUALITY_METHOD = re.compile(r"[AEFSNV]\d{0,2}", re.IGNORECASE)


class _MeterChannel(NamedTuple):
    nmi: str
    suffix: str
    unit: str
    minutes: int


class _Day(NamedTuple):
    line: int
    channel: _MeterChannel
    stamps: list[str]  # one more than there are intervals
    values: list[str]
    qualities: list[str]


def nem12_delimiter(first_lines: Sequence[str]) -> str | None:
    """The delimiter of a file that starts as NEM12 does, and None for any other file."""
    found = next(filter(None, map(_START.match, first_lines[:10])), None)
    return (found[1] or found[2]) if found else None


def nem12_table(file: str, records: Iterable[Row], delimiter: str | None) -> RawTable:
    """A table with a row for each interval. Reading its rows raises InputError at a damaged record."""
    rows = (
        (
            day.line,
            [day.channel.nmi, day.channel.suffix, *day.stamps[k : k + 2], value, day.channel.unit, quality],
        )
        for day in _days(file, records)
        for k, (value, quality) in enumerate(zip(day.values, day.qualities, strict=True))
    )
    table = RawTable(file, (1, STANDARD_HEADINGS), rows, delimiter, format="NEM12", energy="interval")
    table.assumptions.append("The times of a NEM12 file are the market's, which are UTC+10:00 all year.")
    return table


def _days(file: str, records: Iterable[Row]) -> Iterator[_Day]:
    """A day is held back until the next record shows that no more 400 records belong to it."""
    channel, day = None, None
    for line, record in records:
        cells = [clean(cell).removesuffix(".0") for cell in record]
        if not any(cells) or COMMENT.match(cells[0]) or not (channel or cells[0].isdigit()):
            continue
        if day and cells[0] != "400":
            yield day
            day = None
        try:
            if cells[0] == "200":
                channel = _channel(cells)
            elif cells[0] == "300" and channel:
                day = _day(line, channel, cells)
            elif cells[0] == "400" and day:
                _mark_intervals(day, cells)
            elif cells[0] == "250":
                raise InputError("this is NEM13, which has no readings of intervals; ask for NEM12")
            elif cells[0] not in ("100", "500", "900"):
                raise InputError(f"a NEM12 file cannot have a record of type '{cells[0][:20]}' here")
        except InputError as error:
            raise InputError(f"{Place(file, line)}: {error}") from None
    if day:
        yield day


def _channel(cells: list[str]) -> _MeterChannel:
    minutes = _whole_number(cells, 8)
    if not minutes or _MINUTES_OF_DAY % minutes:
        raise InputError("the ninth cell of a NEM12 200 record must be the interval in minutes, such as 30")
    return _MeterChannel(nmi=cells[1], suffix=cells[4], unit=cells[7], minutes=minutes)


def _day(line: int, channel: _MeterChannel, cells: list[str]) -> _Day:
    count = _MINUTES_OF_DAY // channel.minutes
    flag = next((k for k, cell in enumerate(cells) if _QUALITY_METHOD.fullmatch(cell)), None)
    if flag != 2 + count:
        found = "has no flag, as if it were cut off" if flag is None else f"has {max(flag - 2, 0)} readings"
        raise InputError(
            f"a NEM12 300 record of {channel.minutes}-minute intervals needs {count} readings and then a "
            f"quality flag, but this one {found}"
        )
    stamps = _stamps(cells[1], channel.minutes)
    return _Day(line, channel, stamps, cells[2:flag], [_quality(cells[flag])] * count)


def _mark_intervals(day: _Day, cells: list[str]) -> None:
    first, last = _whole_number(cells, 1), _whole_number(cells, 2)
    if len(cells) < 4 or not 1 <= first <= last <= len(day.values):
        raise InputError(
            f"a NEM12 400 record needs a range within 1 to {len(day.values)}, and a quality flag"
        )
    day.qualities[first - 1 : last] = [_quality(cells[3])] * (last - first + 1)


def _quality(flag: str) -> str:
    """V says that the quality varies, so an interval that no 400 record covers has an unknown one."""
    return _QUALITIES.get(flag[:1].upper(), "unknown")


def _whole_number(cells: list[str], position: int) -> int:
    return int(cells[position]) if position < len(cells) and re.fullmatch(r"\d{1,4}", cells[position]) else 0


@lru_cache(maxsize=400)
def _stamps(date: str, minutes: int) -> list[str]:
    try:
        midnight = datetime.fromisoformat(date).replace(tzinfo=_MARKET_TIME)
        return [(midnight + timedelta(minutes=k)).isoformat() for k in range(0, _MINUTES_OF_DAY + 1, minutes)]
    except (ValueError, OverflowError):
        raise InputError(f"'{date[:40]}' is not a date like 20250314") from None
