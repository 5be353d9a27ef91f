"""Times as people spell them, turned into ISO 8601 without guessing day and month."""

import re
from collections.abc import Iterable
from datetime import UTC, datetime, time, timedelta, timezone
from typing import NamedTuple

from rdm_pyomo.errors import InputError, Place

_MONTHS = "january february march april may june july august september october november december"
_MONTH_NUMBERS = {
    name[:length]: number for number, name in enumerate(_MONTHS.split(), 1) for length in (3, 4, None)
}
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? )?"
_DATES = tuple(
    re.compile(_WEEKDAY + pattern + r"(?:(?:t| at |,? |_)(?P<clock>.+))?")
    for pattern in (
        r"(?P<year>\d{4})[-/.](?P<month>\d\d?)[-/.](?P<day>\d\d?)",
        r"(?P<year>\d{4})(?P<month>\d\d)(?P<day>\d\d)",
        r"(?P<first>\d\d?)[-/.](?P<second>\d\d?)[-/.](?P<year>\d{4}|\d\d)",
        r"(?P<day>\d\d?)(?:st|nd|rd|th|\.)?[-/ ]?(?P<month>[a-z]+)\.?,?[-/ ]?(?P<year>\d{4}|\d\d)",
        r"(?P<month>[a-z]+)\.?[-/ ](?P<day>\d\d?)(?:st|nd|rd|th)?,?[-/ ](?P<year>\d{4})",
    )
)
_CLOCK = re.compile(
    r"(?P<hour>\d\d?)(?::?(?P<minute>[0-5]\d)(?::?(?P<second>[0-5]\d(?:[.,]\d+)?))?)? ?(?P<half>am|pm)?"
    r" ?(?P<utc>z|utc|gmt)?(?:(?P<sign>[+-])(?P<hours>\d\d?)(?::?(?P<minutes>[0-5]\d))?)?"
)
_NO_DATE = datetime.min  # carries a time of day that was given alone


class Spelling(NamedTuple):
    """What a text means if days come first, and if months do. Most spellings mean the same."""

    text: str
    place: Place
    day_first: datetime | None
    month_first: datetime | None


def parse_time(text: str, place: Place) -> Spelling:
    """Raises an InputError that gives the cause but no place."""
    plain = " ".join(text.lower().split()).replace("−", "-")
    date = next(filter(None, (pattern.fullmatch(plain) for pattern in _DATES)), None)
    if date is None:
        moment = _moment(1, 1, 1, plain) if ":" in plain else None
        meanings = moment, moment
    else:
        meanings = _meanings(date.groupdict())
    if meanings == (None, None):
        raise InputError(
            f"time '{text[:40]}' is not a date and time; write it like 2025-03-14 09:30, "
            "with any time zone as an offset like +01:00"
        )
    return Spelling(text, place, *meanings)


def _meanings(parts: dict[str, str]) -> tuple[datetime | None, datetime | None]:
    clock = parts["clock"] or "0:00"
    year = int(parts["year"])
    if len(parts["year"]) == 2:
        year += 2000 if year < 69 else 1900  # as POSIX has it
    if "first" in parts:
        first, second = int(parts["first"]), int(parts["second"])
        return _moment(year, second, first, clock), _moment(year, first, second, clock)
    month = int(parts["month"]) if parts["month"].isdigit() else _MONTH_NUMBERS.get(parts["month"], 0)
    moment = _moment(year, month, int(parts["day"]), clock)
    return moment, moment


def _moment(year: int, month: int, day: int, clock: str) -> datetime | None:
    parts = _CLOCK.fullmatch(clock)
    if parts is None:
        return None
    hour = int(parts["hour"])
    if parts["half"]:
        if not 1 <= hour <= 12:
            return None
        hour = hour % 12 + 12 * (parts["half"] == "pm")
    seconds = float((parts["second"] or "0").replace(",", "."))
    elapsed = timedelta(hours=hour, minutes=int(parts["minute"] or 0), seconds=seconds)
    if elapsed > timedelta(days=1):  # meters write 24:00 for the end of a day
        return None
    try:
        return datetime(year, month, day, tzinfo=_zone(parts)) + elapsed
    except (ValueError, OverflowError):
        return None


def _zone(clock: re.Match[str]) -> timezone | None:
    if clock["sign"]:
        offset = timedelta(hours=int(clock["hours"]), minutes=int(clock["minutes"] or 0))
        return timezone(-offset if clock["sign"] == "-" else offset)
    return UTC if clock["utc"] else None


def settle(spellings: list[Spelling]) -> list[datetime]:
    """The moment of each spelling. One date that can be read only one way settles the order for all."""
    day_first = next((each for each in spellings if each.month_first is None), None)
    month_first = next((each for each in spellings if each.day_first is None), None)
    if day_first and month_first:
        raise InputError(
            f"{month_first.place}: time '{month_first.text}' has the month first, but "
            f"'{day_first.text}' ({day_first.place}) has the day first; write dates like 2025-03-14"
        )
    doubtful = next((each for each in spellings if each.day_first != each.month_first), None)
    if doubtful and not (day_first or month_first):
        raise InputError(
            f"{doubtful.place}: time '{doubtful.text}' is ambiguous: either the day or the month "
            "could come first; write dates like 2025-03-14"
        )
    meanings = (each.month_first if month_first else each.day_first for each in spellings)
    moments = [moment for moment in meanings if moment]
    for spelling, moment in zip(spellings, moments, strict=True):
        if kind(moment) != kind(moments[0]):
            raise InputError(
                f"{spelling.place}: time '{spelling.text}' is {kind(moment)}, but "
                f"'{spellings[0].text}' ({spellings[0].place}) is {kind(moments[0])}"
            )
    return moments


def kind(moment: datetime) -> str:
    """Times of different kinds cannot be put in order."""
    what = "a time of day" if moment.year == _NO_DATE.year else "a date"
    return f"{what} {'with' if moment.tzinfo else 'without'} a time zone"


def labels(moments: Iterable[datetime]) -> dict[datetime, str]:
    """ISO 8601 for each distinct moment, earliest first."""
    return {moment: _label(moment) for moment in sorted(dict.fromkeys(moments))}


def _label(moment: datetime) -> str:
    if moment.year != _NO_DATE.year:
        return moment.isoformat()
    clock = moment.timetz().isoformat()
    return clock if moment.day == 1 else "24" + clock[2:]


def clocks_may_go_back(moment: datetime) -> bool:
    """Whether a local time is in a weekend night of the months when summer time ends somewhere."""
    night = moment - timedelta(hours=4) if moment.year > _NO_DATE.year else moment
    is_saturday_night = night.weekday() == 5 and night.time() >= time(19)
    return moment.tzinfo is None and moment.month in (3, 4, 9, 10, 11) and is_saturday_night
