"""Tells what a column holds from a sample of its cells."""

import re
from collections.abc import Callable, Iterable, Sequence
from statistics import mode
from typing import Literal

from rdm_pyomo.formats import amounts, times
from rdm_pyomo.formats.table.cells import clean
from rdm_pyomo.formats.table.quality import is_quality_word, verdict

#: A `count` is a plain number in the range of Excel's days or of the epoch's seconds.
TimeForm = Literal["moment", "date", "clock", "count"]
_SAMPLED = 60
_APPARENT_ENERGY = re.compile(r"(?<![a-z])[km]vah(?![a-z])", re.IGNORECASE)
_NUMBER = re.compile(r"[-+−–]?((\d+|\d{1,3}([.,'’\s]\d{3})+)([.,]\d*)?|[.,]\d+)([eE][-+]?\d+)?")


def sample(cells: Iterable[str]) -> list[str]:
    """Distinct cells that are not blank, from all over the column."""
    distinct = [text for text in map(clean, dict.fromkeys(cells)) if text]
    return distinct[:: 1 + len(distinct) // _SAMPLED]


def _most(test: Callable[[str], object], texts: Sequence[str]) -> bool:
    """Whether at least half pass the test. A row of units or of totals may be among them."""
    return 2 * sum(bool(test(text)) for text in texts) >= max(len(texts), 1)


def is_number(text: str) -> bool:
    return len(text) < 60 and bool(_NUMBER.fullmatch(text.strip()))


def holds_numbers(texts: Sequence[str]) -> bool:
    return _most(is_number, texts)


def holds_units(texts: Sequence[str]) -> bool:
    """Whether the cells are units. `A` alone does not count, since it could be a phase or a quality."""
    return _most(amounts.unit_named, texts) and any(
        len(text) > 1 and amounts.unit_named(text) for text in texts
    )


def holds_quality(texts: Sequence[str]) -> bool:
    """Whether the cells are words of quality. One of them must be a word that means good."""
    known = [text for text in texts if is_quality_word(text)]
    return 3 * len(known) >= len(texts) and any(map(verdict, known))


def holds_ranges(texts: Sequence[str]) -> bool:
    """Whether the cells are ranges of time. Unlike the offset in `09:00-05:00`, an end moves on."""
    if not _most(times.range_ends, texts):
        return False
    clocks = [list(map(times.of_day, ends)) for ends in map(times.range_ends, texts) if ends]
    usual = mode((end - start) % times.DAY for start, end in clocks)
    ends = [end for start, end in clocks if (end - start) % times.DAY == usual]
    return (2 * len(ends) > len(clocks) and len(set(ends)) > 1) or not any(map(times.meaning, texts))


def time_form(texts: Sequence[str]) -> TimeForm | None:
    """The form in which the cells give times, or None if they do not."""
    if holds_ranges(texts):
        texts = [ends[0] for ends in map(times.range_ends, texts) if ends]
    timed = {text: moment for text in texts if (moment := times.meaning(text.removesuffix("T00:00:00")))}
    if not _most(timed.get, texts):
        return None
    if all(moment.year in (1, *times.PLACEHOLDER_YEARS) for moment in timed.values()):
        return "clock"
    if all(map(times.is_count, timed)):
        return "count"
    has_clock = any(":" in text.removesuffix("T00:00:00") or moment.hour for text, moment in timed.items())
    return "moment" if has_clock else "date"


def unit_of_remark(text: str) -> str | None:
    """The unit in a cell such as `kW`, `[kW]` or `(kW)`."""
    return amounts.unit_named(clean(text).strip("[]() "))


def unit_in_heading(heading: str) -> str | None:
    """The unit in `Energy (kWh)` or `Energy [kWh]`. One letter in round brackets could be a phase instead."""
    found = re.search(r"(\([^()]{2,8}\)|\[[^\[\]]{1,8}\])\s*$", heading[-40:])
    if found:
        return unit_of_remark(found[1])
    # Apparent energy is easily mapped as kWh by mistake, so it is recognised without brackets too.
    found = _APPARENT_ENERGY.search(heading)
    return amounts.unit_named(found[0]) if found else None
