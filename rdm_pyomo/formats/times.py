"""Parses times, time zones and durations as people write them. It never guesses between day and month.

Times and lengths of time are whole microseconds wherever they are not `datetime` objects.
"""

import re
import unicodedata
import zoneinfo
from contextlib import suppress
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
    **{"akst": -9, "akdt": -8, "hst": -10, "awst": 8, "acst": 9.5, "acdt": 10.5},
    **{"jst": 9, "hkt": 8, "sgt": 8, "sast": 2, "msk": 3},
}
_NAMES_OF_UTC = ("zulu", "tu", "coordinateduniversaltime", "universaltime", "greenwichmeantime")
#: A pair of abbreviations says that the clocks change with the seasons.
_SEASONAL_PAIRS = {
    **dict.fromkeys(("cet/cest", "mez/mesz"), "Europe/Berlin"),
    **{"gmt/bst": "Europe/London", "wet/west": "Europe/Lisbon", "eet/eest": "Europe/Helsinki"},
    **{"est/edt": "America/New_York", "cst/cdt": "America/Chicago", "mst/mdt": "America/Denver"},
    **{"pst/pdt": "America/Los_Angeles", "aest/aedt": "Australia/Sydney", "nzst/nzdt": "Pacific/Auckland"},
}
#: Spreadsheets and databases date a bare time of day in one of these years.
PLACEHOLDER_YEARS = (1899, 1900)
ZONE_PATH = r"Etc/GMT[+-]\d\d?|[A-Z][A-Za-z]+(?:/[A-Z][A-Za-z_-]+)+"  # such as Europe/Berlin
_OFFSET = re.compile(r"(?i)utc|gmt|z|(utc|gmt)?[+-][\d:]+")
_ABBREVIATED_ZONE = re.compile(r"(?<=[\dMm]) ?\(?\b([A-Z]{1,4}[TK])\)?$")
_DOTTED_HALF_DAY = re.compile(r"(?<![a-z])([ap])\. ?m\b\.?", re.IGNORECASE)
_NAMED_ZONE = re.compile(rf"[\[(]?\b({ZONE_PATH})[\])]?")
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
_RANGE = re.compile(r"(.*?\d:\d\d(?: ?[ap]\.? ?m\.?)?) ?(?:[-–/]|to|bis) ?(\d.*)", re.IGNORECASE)
_NO_DATE = datetime.min  # carries a time of day that was given alone


class Meanings(NamedTuple):
    """What a text means if days come first, and if months do. Most spellings mean the same."""

    day_first: datetime | None
    month_first: datetime | None
    zone: str = ""  # a name for `zone_meant`, if the text has one whose offset is not plain


def parse_time(text: str) -> Meanings:
    """Raises InputError, with the cause but no place, if the text is not a time."""
    zone = _NAMED_ZONE.search(text[:100])
    if not zone and text.endswith(("T", "K", ")")) and ":" in text:
        zone = _ABBREVIATED_ZONE.search(text[:100])
        zone = None if zone and is_zone_abbreviation(zone[1]) else zone
    plain = " ".join((text.replace(zone[0], "") if zone else text).lower().split()).replace("−", "-")
    plain = _DOTTED_HALF_DAY.sub(r"\1m", plain) if "m" in plain else plain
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
    return Meanings(*meanings, zone[1] if zone and not moment.tzinfo else "")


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
    """Whether a date is written with points, as in 14.03.2025."""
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
    """The zone with a name such as `Europe/Berlin`, `UTC` or `+01:00`."""
    if _OFFSET.fullmatch(name):
        moment = _moment(1, 1, 2, f"0:00 {name.lower()}")
        if moment and moment.tzinfo:
            return moment.tzinfo
    try:
        return zoneinfo.ZoneInfo(name)
    except (zoneinfo.ZoneInfoNotFoundError, ValueError, OSError):
        raise InputError(f"unknown time zone '{name[:40]}'; name one like Europe/Berlin or +01:00") from None


def is_zone_abbreviation(text: str) -> bool:
    return text.lower() in _ABBREVIATIONS


def zone_meant(name: str, local: tzinfo | None) -> tzinfo:
    """The zone that a file means by a name, such as `Etc/GMT+5`, `AEST`, `CET/CEST` or `Eastern Time`.

    An abbreviation of standard or summer time means that offset all year. Names that several zones share are
    understood only if they fit `local`, the zone that the user gave.

    Raises:
        InputError: The name is not understood. The error gives the cause but no place.
    """
    compact = name.replace(" ", "").replace("−", "-").lower()
    if compact in _SEASONAL_PAIRS:
        return named_zone(_SEASONAL_PAIRS[compact])
    if compact in _NAMES_OF_UTC:
        return UTC
    if "/" in name or _OFFSET.fullmatch(compact):
        with suppress(InputError):
            return named_zone(name.strip() if "/" in name else compact)
    if local and (zone := _fitted_to(name, local)):
        return zone
    if compact in _ABBREVIATIONS:
        return timezone(timedelta(hours=_ABBREVIATIONS[compact]))
    remedy = f"it does not fit --zone {local}, so write it" if local else "add --zone, or write it"
    raise InputError(
        f"the time zone '{name[:60]}' is unknown or ambiguous; {remedy} as an offset like +01:00 or as a "
        "name like Europe/Berlin"
    )


def _fitted_to(name: str, local: tzinfo) -> tzinfo | None:
    """What a name means if it is one of the local zone's own."""
    if isinstance(local, timezone):  # the user gave the very offset
        return None if is_zone_abbreviation(name) else local
    seasons = (datetime(2024, month, 15, tzinfo=local) for month in (1, 7))
    offsets = {each.tzname() or "": each.utcoffset() or timedelta() for each in seasons}
    standard = timezone(min(offsets.values()))
    if listed := re.match(r"\((\S+)\) *\w", name):  # as Windows lists them: (UTC+01:00) Amsterdam, Berlin
        return local if zone_meant(listed[1], None) == standard else None
    words = name.upper().split()
    initials = "".join(word[0] for word in words) if len(words) > 1 else name.upper()
    if initials in offsets:
        return timezone(offsets[initials])
    if initials in ("LST", "ST"):  # local standard time
        return standard
    all_year = {each[:-2] + "T" for each in offsets}  # ET is EST in winter and EDT in summer
    return local if initials in all_year else None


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
    """What the moment's own clock shows, counted from the year 1."""
    return (moment.replace(tzinfo=None) - _NO_DATE) // MICROSECOND


def wall_time(count: int) -> datetime:
    return _NO_DATE + count * MICROSECOND


def label(moment: datetime) -> str:
    """The moment in ISO 8601. A bare time of day has no date."""
    if moment.year != _NO_DATE.year:
        return moment.isoformat()
    clock = moment.timetz().isoformat()
    return clock if moment.day == 1 else "24" + clock[2:]
