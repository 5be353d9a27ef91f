"""An export with a row for each meter and day, and a column for each time of day."""

import re
from collections import Counter, defaultdict
from collections.abc import Collection, Iterator
from itertools import pairwise

from rdm_pyomo.errors import InputError, Place
from rdm_pyomo.formats import times
from rdm_pyomo.formats.table.exports.tags import key
from rdm_pyomo.formats.table.rows import COMMENT
from rdm_pyomo.formats.table.source import Row, RawTable, clean, unspilled

_FEWEST_TIMES = 3
_CLOCK = r"\d\d?[AB]?:\d\d(?::\d\d)?(?: ?(?:[ap]m|uhr))?"
_HEADING = re.compile(rf"(?:(.*?)[ _])??({_CLOCK}(?: ?[-–] ?{_CLOCK})?)(?:[ _](.*))?", re.IGNORECASE)
_TOTAL = re.compile(r"\b(total\w*|sum|\w*summe|gesamt\w*|somme|totaal)\b", re.IGNORECASE)
_MIDNIGHT = re.compile(r"[ T]0?0:00(:00)?$")

Slot = tuple[str, dict[str, int]]  # a time of day, and the position of each of its columns by name


def lengthened(table: RawTable, tags: Collection[str] = ()) -> RawTable:
    """With a row for each reading, if its headings are times of day. Any other table is left as it is."""
    line, titles = table.header
    slots = _slots([clean(title) for title in titles])
    if len({clock for clock, _ in slots}) < _FEWEST_TIMES or any(key(title) in tags for title in titles):
        return table
    slots = _within_one_day(slots, Place(table.file, line))
    names = list(dict.fromkeys(name for _, columns in slots for name in columns))
    taken = {k for _, columns in slots for k in columns.values()}
    shared = [k for k, title in enumerate(titles) if k not in taken and not _TOTAL.search(title)]

    def rows() -> Iterator[Row]:
        for number, cells in unspilled(table.rows, len(titles), table.delimiter or "", table.file):
            filled = [*cells, *[""] * (len(titles) - len(cells))]
            if not any(filled) or list(cells) == list(titles) or COMMENT.match(filled[0]):
                continue
            own = [_MIDNIGHT.sub("", filled[k]) for k in shared]
            is_dated = any(times.meaning(clean(cell)) for cell in own)  # a row of totals is not
            for clock, columns in slots if is_dated else slots[:1]:
                values = (filled[columns[name]] if name in columns else "" for name in names)
                yield number, [*own, clock * is_dated, *values]

    starts_day = _elapsed(slots[0][0]) == 0 and _elapsed(slots[-1][0]) < times.DAY
    header = [*(titles[k] for k in shared), "start" if starts_day else "time", *names]
    return RawTable(table.file, (line, header), rows(), table.delimiter)


def _slots(titles: list[str]) -> list[Slot]:
    """A heading names its time, as `00:15 kWh` does, or recurs after each time, as `Status` may."""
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
    """Earliest first, with the midnight that ends the day as 24:00."""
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
