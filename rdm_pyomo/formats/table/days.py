"""Rearranges an export that has a row for each meter and day, and a column for each time of day."""

import re
from collections import Counter, defaultdict
from collections.abc import Collection, Iterator
from dataclasses import replace
from itertools import pairwise

from rdm_pyomo.errors import InputError, Place
from rdm_pyomo.formats import times
from rdm_pyomo.formats.table import contents
from rdm_pyomo.formats.table.cells import COMMENT, TOTALS, RawTable, Row, clean, key

_FEWEST_TIMES = 3
_CLOCK = r"\d\d?[AB]?:\d\d(?::\d\d)?(?: ?(?:[ap]\.?m\.?|uhr))?"
_HEADING = re.compile(rf"(?:(.*?)[ _])??({_CLOCK}(?: ?[-–] ?{_CLOCK})?)(?:[ _](.*))?", re.IGNORECASE)
_NUMBERED = re.compile(r"(\D{0,20}?)(\d{1,3})")
_PERIODS_OF_DAY = (24, 25, 48, 50, 96, 100, 288)
_MIDNIGHT = re.compile(r"[ T]0?0:00(:00)?$")

#: A time of day or a period's number, and the position of each of its columns by name.
Slot = tuple[str, dict[str, int]]


def with_row_for_each_reading(table: RawTable, tags: Collection[str] = ()) -> RawTable:
    """Rearrange a table whose headings are times of day, or the numbers of a day's periods.

    Any other table is returned as it is, and so is one that has any of the `tags` as a heading.
    """
    line, titles = table.header
    if any(key(title) in tags for title in titles):
        return table
    slots = _slots([clean(title) for title in titles])
    if len({clock for clock, _ in slots}) >= _FEWEST_TIMES:
        slots = _within_one_day(slots, Place(table.file, line))
        starts_day = _elapsed(slots[0][0]) == 0 and _elapsed(slots[-1][0]) < times.DAY
        heading = "start" if starts_day else "time"
    elif slots := _numbered_slots(table):
        heading = "period"
    else:
        return table
    names = list(dict.fromkeys(name for _, columns in slots for name in columns))
    taken = {k for _, columns in slots for k in columns.values()}
    shared = [k for k, title in enumerate(titles) if k not in taken and not TOTALS.search(title)]

    def rows() -> Iterator[Row]:
        for number, cells in (row for block in table.blocks() for row in block.rows()):
            if not any(cells) or list(cells) == list(titles) or COMMENT.match(cells[0]):
                continue
            own = [_MIDNIGHT.sub("", cells[k]) for k in shared]
            is_dated = any(times.meaning(clean(cell)) for cell in own)  # a row of totals is not
            for clock, columns in slots if is_dated else slots[:1]:
                values = [cells[columns[name]] if name in columns else "" for name in names]
                # A 25th hour is blank on all days but one.
                if heading != "period" or any(values):
                    yield number, [*own, clock * is_dated, *values]

    header = [*(titles[k] for k in shared), heading, *names]
    return replace(table, header=(line, header), rows=rows(), first_rows=(), text_blocks=None)


def _numbered_slots(table: RawTable) -> list[Slot]:
    """Headings such as H1 to H24 are a day's periods if the rows have dates with no time of day."""
    by_prefix: dict[str, dict[int, int]] = defaultdict(dict)
    for k, title in enumerate(table.header[1]):
        if found := _NUMBERED.fullmatch(clean(title)):
            by_prefix[found[1]][int(found[2])] = k
    days = [
        numbers
        for numbers in by_prefix.values()
        if len(numbers) in _PERIODS_OF_DAY
        and min(numbers) <= 1
        and max(numbers) - min(numbers) < len(numbers)
    ]
    if not days:
        return []
    columns = zip(*(row for row in table.first_rows if len(row) >= len(days[0])), strict=False)
    forms = {contents.time_form(contents.sample(column)) for column in columns}
    if "date" not in forms or forms & {"moment", "clock"}:
        return []
    names = [prefix.strip(" _.") for prefix, numbers in by_prefix.items() if numbers in days]
    names[0] = "value"
    return [
        (str(number), {name: each[number] for name, each in zip(names, days, strict=True) if number in each})
        for number in sorted(days[0])
    ]


def _slots(titles: list[str]) -> list[Slot]:
    """The columns of each time of day. A heading names its time, or follows each time, as `Status` may."""
    stems = [re.sub(r"[ ._]?\d+$", "", title) for title in titles]
    recurring = {stem for stem, number in Counter(stems).items() if stem and number >= _FEWEST_TIMES}
    slots: dict[tuple[str, int], dict[str, int]] = defaultdict(dict)
    passes: Counter[tuple[str, str]] = Counter()  # an hour comes twice when clocks go back
    latest = None
    for k, title in enumerate(titles):
        if (found := _HEADING.fullmatch(title[:80])) and times.meaning(_start(found[2])):
            clock, name = found[2], " ".join(filter(None, (found[1], found[3]))) or "value"
            latest = slots[clock, passes[clock, name]]
            latest[name] = k
            passes[clock, name] += 1
        elif latest is not None and stems[k] in recurring:
            latest.setdefault(stems[k], k)
    return [(clock, columns) for (clock, _), columns in slots.items()]


def _within_one_day(slots: list[Slot], place: Place) -> list[Slot]:
    """The slots from earliest to latest, with the midnight that ends the day as 24:00."""
    steps = [_elapsed(later) - _elapsed(earlier) for (earlier, _), (later, _) in pairwise(slots)]
    if 2 * sum(step % times.DAY > times.DAY / 2 for step in steps) > len(steps):
        slots = slots[::-1]
    if _elapsed(slots[-1][0]) == 0:
        slots = [*slots[:-1], ("24:00", slots[-1][1])]
    for (earlier, _), (later, _) in pairwise(slots):
        if _elapsed(earlier) - _elapsed(later) > times.HOUR:
            raise InputError(
                f"{place}: the heading {later} comes after {earlier}, so its day is not known; start each "
                f"row at midnight, or give each reading a row with its date and time"
            )
    return slots


def _start(clock: str) -> str:
    return (times.range_ends(clock) or [clock])[0]


def _elapsed(clock: str) -> int:
    return times.of_day(_start(clock))
