"""Times and durations as people spell them, without guessing day and month."""

import re
import unicodedata
import zoneinfo
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from functools import cache
from typing import NamedTuple

from rdm_pyomo.errors import InputError

MICROSECOND = timedelta(microseconds=1)
SECOND, MINUTE, HOUR, DAY = 10**6, 60 * 10**6, 3600 * 10**6, 86_400 * 10**6

_MONTHS = (  # English, German, French, Spanish, Italian and Dutch, without accents
    "january januar janvier enero gennaio januari",
    "february februar fevrier febrero febbraio februari",
    "march marz mrz mars marzo maart mrt",
    "april avril abril aprile",
    "may mai mayo maggio mei",
    "june juni juin junio giugno",
    "july juli juillet julio luglio",
    "august aout agosto augustus",
    "september septembre septiembre settembre",
    "october oktober octobre octubre ottobre",
    "november novembre noviembre",
    "december dezember decembre diciembre dicembre",
)
_MONTH_NUMBERS = {
    name[:length]: number
    for number, names in enumerate(_MONTHS, 1)
    for name in names.split()
    for length in (3, 4, None)
    if name[:length] != "jui"  # juin or juillet
}
# Hours east of UTC. CST and IST are left out, since each means several zones.
_ABBREVIATIONS = {
    **{"z": 0, "utc": 0, "gmt": 0, "bst": 1, "wet": 0, "west": 1, "eet": 2, "eest": 3},
    **{"cet": 1, "cest": 2, "mez": 1, "mesz": 2, "aest": 10, "aedt": 11, "nzst": 12, "nzdt": 13},
    **{"est": -5, "edt": -4, "cdt": -5, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7},
}
_NAMED_ZONE = re.compile(r"[\[(]?\b([A-Z][A-Za-z]+(?:/[A-Z][A-Za-z_-]+)+)[\])]?")
_NUMBER = re.compile(r"\d{5,13}([.,]\d+)?", re.ASCII)
_EXCEL_DAYS, _EPOCH_SECONDS = (32_874, 73_051), (631_152_000, 1_990_000_000)  # from 1990
_DURATION = re.compile(r"(?:p?t)?(\d{1,6}(?:[.,]\d+)?) ?([a-z]+)")
_DURATION_UNITS = (
    dict.fromkeys(("s", "sec", "secs", "second", "seconds"), SECOND)
    | dict.fromkeys(("m", "min", "mins", "minute", "minutes", "minuten"), MINUTE)
    | dict.fromkeys(("h", "hr", "hrs", "hour", "hours"), HOUR)
    | dict.fromkeys(("d", "day", "days"), DAY)
)
_WEEKDAY = r"(?:(?:mo|tu|we|th|fr|sa|su|di|mi|do|so|lun|mar|mer|jeu|ven)[a-z]*\.?,? )?"
_DATES = tuple(
    re.compile(_WEEKDAY + pattern + r"(?:(?:t| at | - |,? |[_:]|(?<=^\d{8})(?=\d{4}))(?P<clock>.+))?")
    for pattern in (
        r"(?P<year>\d{4})[-/.](?P<month>\d\d?)[-/.](?P<day>\d\d?)",
        r"(?P<year>\d{4})(?P<month>\d\d)(?P<day>\d\d)",
        r"(?P<first>\d\d?)[-/.](?P<second>\d\d?)[-/.](?P<year>\d{4}|\d\d)",
        r"(?P<day>\d\d?)(?:st|nd|rd|th|\.)?[-/ ]?(?P<month>[a-z]+)\.?,?[-/ ]?(?P<year>\d{4}|\d\d)",
        r"(?P<month>[a-z]+)\.?[-/ ](?P<day>\d\d?)(?:st|nd|rd|th)?,?[-/ ](?P<year>\d{4})",
    )
)
_CLOCK = re.compile(
    r"(?P<hour>\d\d?)(?:[ab](?=:))?"  # 2A:15 and 2B:15 are the passes of a repeated hour
    r"(?:[:.h]?(?P<minute>[0-5]\d)(?:[:.]?(?P<second>[0-5]\d(?:[.,]\d+)?))?)?"
    r" ?(?P<half>am|pm)? ?(?:uhr)?"
    r" ?\(?(?P<zone>[a-z]{1,4})?(?:(?P<sign>[+-])(?P<hours>\d\d?)(?::?(?P<minutes>[0-5]\d))?)?\)?"
)
_RANGE = re.compile(r"(.*?\d:\d\d(?: ?[ap]m)?) ?(?:[-–/]|to|bis) ?(\d.*)", re.IGNORECASE)
_NO_DATE = datetime.min  # carries a time of day that was given alone


class Meanings(NamedTuple):
    """What a text means if days come first, and if months do. Most spellings mean the same."""

    day_first: datetime | None
    month_first: datetime | None
    zone: tzinfo | None = None  # one that it names without giving the offset


def parse_time(text: str) -> Meanings:
    """Raises an InputError that gives the cause but no place."""
    zone = _NAMED_ZONE.search(text[:100])
    plain = " ".join((text.replace(zone[0], "") if zone else text).lower().split()).replace("−", "-")
    if not plain.isascii():
        plain = "".join(c for c in unicodedata.normalize("NFKD", plain) if not unicodedata.combining(c))
    if moment := _counted(plain):
        meanings: tuple[datetime | None, datetime | None] = moment, moment
    elif date := next(filter(None, (pattern.fullmatch(plain) for pattern in _DATES)), None):
        meanings = _meanings(date.groupdict())
    else:
        moment = _moment(1, 1, 1, plain) if ":" in plain else None
        meanings = moment, moment
    if not (moment := meanings[0] or meanings[1]):
        raise InputError(
            f"time '{text[:40]}' is not a date and time; write it like 2025-03-14 09:30, "
            "with any time zone as an offset like +01:00"
        )
    return Meanings(*meanings, named_zone(zone[1]) if zone and not moment.tzinfo else None)


def meaning(text: str) -> datetime | None:
    """One thing that the text could mean, if it is a time at all."""
    try:
        found = parse_time(text)
    except InputError:
        return None
    return found.day_first or found.month_first


def range_ends(text: str) -> tuple[str, str] | None:
    """The start and the end of `09:00 - 09:15`, with or without dates.

    A time with a negative offset from UTC may look the same.
    """
    if not (found := _RANGE.fullmatch(text[:100])) or ":" not in found[2]:
        return None
    start, end = meaning(found[1]), meaning(found[2])
    if not (start and end):
        return None
    date = found[1].rpartition(" ")[0] if end.year < start.year else ""
    return found[1], f"{date} {found[2]}".strip()


def of_day(text: str) -> int:
    """Microseconds since midnight, for a text that has a meaning. 24:00 alone is a whole day."""
    moment = meaning(text)
    assert moment
    return microseconds(moment) % DAY if moment.year > 1 else microseconds(moment)


def is_count(text: str) -> bool:
    """Whether it is a plain number, as an id or a reading could be too."""
    return bool(_NUMBER.fullmatch(text))


def is_dotted(text: str) -> bool:
    return bool(re.search(r"\d\.\d\d?\.\d", text))


def _counted(text: str) -> datetime | None:
    """Excel's days, or seconds or milliseconds of the Unix epoch. Their ranges are far apart."""
    if not is_count(text) or text.startswith("0"):
        return None
    number = float(text.replace(",", "."))
    if _EXCEL_DAYS[0] <= number < _EXCEL_DAYS[1]:
        return datetime(1899, 12, 30) + timedelta(seconds=round(number * 86_400))
    for seconds in (number, number / 1000):
        if _EPOCH_SECONDS[0] <= seconds < _EPOCH_SECONDS[1]:  # from 1.99e9 up, it may be a date and an hour
            return datetime(1970, 1, 1, tzinfo=UTC) + timedelta(milliseconds=round(1000 * seconds))
    return None


def _meanings(parts: dict[str, str]) -> tuple[datetime | None, datetime | None]:
    clock = parts["clock"] or "0:00"
    year = int(parts["year"])
    if len(parts["year"]) == 2:
        year += 2000 if year < 69 else 1900  # as POSIX has it
    if not 1000 <= year < 9000:
        return None, None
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
    name = clock["zone"]
    if name and (name not in _ABBREVIATIONS or (clock["sign"] and _ABBREVIATIONS[name])):
        raise ValueError(name)
    if clock["sign"]:
        offset = timedelta(hours=int(clock["hours"]), minutes=int(clock["minutes"] or 0))
        grain = timedelta(minutes=30 if clock["sign"] == "-" else 15)
        if offset > timedelta(hours=14) or offset % grain:
            raise ValueError(offset)  # as in the range 09:00-09:15
        return timezone(-offset if clock["sign"] == "-" else offset)
    return timezone(timedelta(hours=_ABBREVIATIONS[name])) if name else None


@cache
def named_zone(name: str) -> tzinfo:
    """`Europe/Berlin`, `UTC` or `+01:00`."""
    if re.fullmatch(r"(?i)utc|gmt|z|(utc|gmt)?[+-][\d:]+", name):
        moment = _moment(1, 1, 2, f"0:00 {name.lower()}")
        if moment and moment.tzinfo:
            return moment.tzinfo
    try:
        return zoneinfo.ZoneInfo(name)
    except (zoneinfo.ZoneInfoNotFoundError, ValueError, OSError):
        raise InputError(f"unknown time zone '{name[:40]}'; name one like Europe/Berlin or +01:00") from None


def zone_in(heading: str) -> tzinfo | None:
    """The zone that a heading such as `Time (UTC)` names."""
    if re.search(r"(?i)\b(cet ?/ ?cest|mez ?/ ?mesz)\b", heading):
        return named_zone("Europe/Berlin")
    if (named := _NAMED_ZONE.search(heading)) and named[1] in zoneinfo.available_timezones():
        return named_zone(named[1])
    fixed = re.search(r"(?:(?<![a-z])(?i:utc|gmt)|UTC|Utc)(?![a-z])( ?[+-]\d\d?(?::?\d\d)?)?", heading)
    return named_zone("UTC" + (fixed[1] or "").strip()) if fixed else None


def parse_duration(text: str) -> int:
    """`15min`, `1h`, `PT30M` or `00:15`, in microseconds."""
    plain, size = text.strip().lower(), 0.0
    if (found := _DURATION.fullmatch(plain)) and found[2] in _DURATION_UNITS:
        size = float(found[1].replace(",", ".")) * _DURATION_UNITS[found[2]]
    elif found := re.fullmatch(r"(\d\d?):(\d\d)(?::(\d\d))?", plain):
        size = int(found[1]) * HOUR + int(found[2]) * MINUTE + int(found[3] or 0) * SECOND
    if not 1 <= size <= 366 * DAY:
        raise InputError(f"'{text[:40]}' is not a length of time; write it like 15min, 30s or 1h")
    return round(size)


def duration_text(length: int) -> str:
    for unit, size in (("h", HOUR), ("min", MINUTE)):
        if length % size == 0:
            return f"{length // size}{unit}"
    return f"{length / SECOND:g}s"


def microseconds(moment: datetime) -> int:
    """What its clock shows, counted from the year 1."""
    return (moment.replace(tzinfo=None) - _NO_DATE) // MICROSECOND


def wall_time(count: int) -> datetime:
    return _NO_DATE + count * MICROSECOND


def label(moment: datetime) -> str:
    """ISO 8601."""
    if moment.year != _NO_DATE.year:
        return moment.isoformat()
    clock = moment.timetz().isoformat()
    return clock if moment.day == 1 else "24" + clock[2:]
