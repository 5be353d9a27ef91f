"""Finds which column of an export holds what, from its headings, its first rows and the tag map.

A wide export has a column for each tag. A long one has a column of ids, and a row for each id and time.
"""

import bisect
import itertools
import re
from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rdm_pyomo.errors import InputError, Place
from rdm_pyomo.formats.options import TableOptions
from rdm_pyomo.formats.table import contents
from rdm_pyomo.formats.table.cells import RawTable, RowBlock, clean, key
from rdm_pyomo.formats.table.clock import Clock, Stamp
from rdm_pyomo.formats.table.headings import (
    Role,
    role_of,
    suggests_channel,
    suggests_id,
    suggests_note,
    suggests_value,
    words,
)
from rdm_pyomo.formats.table.roles import Roles, find_roles
from rdm_pyomo.formats.table.tags import TagMap
from rdm_pyomo.wording import listing

_LONG_ID = 13  # digits, which no register has


@dataclass(frozen=True)
class ExportLayout:
    """The columns of one export, by position."""

    titles: list[str]
    units: list[str | None]  # that the headings or a row under them give
    roles: Roles
    ids: int | None  # None in a wide table
    values: list[int]  # those that hold numbers, mapped or not
    channels: list[int]  # whose cells may tell the rows of one id apart
    empty: set[int]  # the columns of values that have no number in their first rows

    def spellings(self, column: int) -> list[str]:
        """The keys by which a tag map may name a column: its heading, with or without a unit in brackets."""
        return _spellings(self.titles[column])

    def serving(self, column: int, *roles: Role) -> list[int]:
        """The columns with these roles that apply to a column of values."""
        return [k for k in (*self._served[column], *self._served[None]) if self.roles.of[k] in roles]

    def unit(self, column: int, cells: Sequence[str]) -> str | None:
        """The unit that the export states for a column of values, in one row."""
        stated = (contents.unit_of_remark(cells[k]) for k in self.serving(column, "unit"))
        return next(filter(None, stated), self.units[column])

    @cached_property
    def _served(self) -> dict[int | None, list[int]]:
        """The columns with a role that belong to each column of values. Those under None belong to all.

        `kWh quality` belongs to `kWh`. Of several columns called `Status`, each belongs to the values
        before it.
        """
        stems = {k: _stem(self.titles[k]) for k in self.values}
        served: dict[int | None, list[int]] = defaultdict(list)
        for role in set(self.roles.of.values()):
            alike = sorted(self.roles.having(role))
            is_interleaved = any(alike[0] < k < alike[-1] for k in self.values) and self.values[0] < alike[0]
            for column in alike:
                title = _stem(self.titles[column])
                named = [k for k, stem in stems.items() if stem.strip() and stem in title]
                before = self.values[bisect.bisect(self.values, column) - 1] if is_interleaved else None
                served[max(named, key=lambda k: len(stems[k]), default=before)].append(column)
        return served


def _stem(title: str) -> str:
    return f" {' '.join(words(_bare(title)))} "


def _bare(title: str) -> str:
    return re.sub(r"\s*[(\[][^()\[\]]{1,12}[)\]]$", "", title[:200]) or title


def _spellings(title: str) -> list[str]:
    return list(dict.fromkeys(map(key, (title, _bare(title)))))


def find_layout(
    table: RawTable,
    tags: TagMap | None,
    options: TableOptions,
    look_on: Callable[[], int | None] = lambda: None,
) -> tuple[ExportLayout, Iterator[RowBlock]] | None:
    """The layout of an export and its blocks of readings, or None if it has no readings.

    If the first rows have no id that the map knows, `look_on` may find the column of ids in later rows.
    Failing that, ids are told by their heading or by how they repeat.

    Raises:
        InputError: No column holds times, or a column could be misread.
    """
    blocks = table.blocks()
    if (first := next(blocks, None)) is None:
        return None
    remarks = _rows_of_headings(first)
    titles = [clean(title) for title in table.header[1]]
    units = [contents.unit_in_heading(title) for title in titles]
    for row in map(first.row, range(remarks)):
        units = [contents.unit_of_remark(cell) or unit for cell, unit in zip(row, units, strict=True)]
    first = first.only(np.arange(len(first)) >= remarks)
    if not first:
        return None
    try:
        if table.format:
            return _standard_layout(titles), itertools.chain([first], blocks)
        return _layout(titles, units, first.columns(), tags, options, look_on), itertools.chain(
            [first], blocks
        )
    except InputError as error:
        raise InputError(f"{Place(table.file, table.header[0])}: {error}") from None


def _standard_layout(titles: list[str]) -> ExportLayout:
    """A table that was made from a standard format has known columns, so nothing needs to be inferred."""
    meter, channel, start, end, value, unit, quality = range(len(titles))
    roles = Roles(Clock(Stamp(start, start), Stamp(end, end)), {unit: "unit", quality: "quality"}, [])
    return ExportLayout(titles, [None] * len(titles), roles, meter, [value], [channel, unit], set())


def _layout(
    titles: list[str],
    units: list[str | None],
    columns: Sequence[Sequence[str]],
    tags: TagMap | None,
    options: TableOptions,
    look_on: Callable[[], int | None],
) -> ExportLayout:
    known: Collection[str] = tags.names if tags else ()
    mapped_tags: Collection[str] = tags.rules if tags else ()
    named = [k for k, title in enumerate(titles) if any(each in known for each in _spellings(title))]
    is_wide = any(each in mapped_tags for k in named for each in _spellings(titles[k]))
    ids = None if is_wide else _mapped_ids(columns, mapped_tags, named)
    if ids is None and not is_wide and (ids := look_on()) is None:
        ids = _evident_ids(titles, columns, named)
    named = [k for k in named if k != ids]
    own = _own_qualities(titles, columns, named if tags else range(len(titles)))
    own = [k for k in own if k not in named]
    taken = {*named, *own, *([] if ids is None else [ids])}
    roles = find_roles(titles, columns, taken, options, is_wide=ids is None)
    roles.of.update(dict.fromkeys(own, "quality"))
    if not roles.clock.stamp:
        raise InputError(
            f"none of the columns {listing(titles)} holds times; write them like 2025-03-14 09:30"
        )
    samples = {k: contents.sample(columns[k]) for k in roles.others}
    values = sorted({*named, *(k for k, texts in samples.items() if _holds_values(titles[k], texts, ids))})
    others = [] if ids is None else [*roles.others, *roles.having("unit")]
    wanted = None  # the map's `column`s that are not headings
    if tags:
        rules = itertools.chain.from_iterable(tags.rules.values())
        wanted = {name for rule in rules for name in (key(rule.column), *rule.column_keys)}
        wanted -= {"", *itertools.chain.from_iterable(map(_spellings, titles))}
    empty = {k for k in values if not any(map(contents.is_number, columns[k]))}
    # A column of words is no column of values, whatever its heading, if another column has the numbers.
    worded = {k for k in empty if k not in named and len(empty) < len(values)}
    channels = [
        k
        for k in others
        if _holds_channels(titles[k], contents.sample(columns[k]), wanted, k in values and k not in worded)
    ]
    return ExportLayout(titles, units, roles, ids, [k for k in values if k not in channels], channels, empty)


def _rows_of_headings(first: RowBlock) -> int:
    """How many rows of units or descriptions stand under the header. They have no time and no number."""
    rows = map(first.row, range(len(first)))
    has_numbers = (
        any(contents.is_number(cell) or contents.time_form([clean(cell)]) for cell in row) for row in rows
    )
    return next((k for k, found in enumerate(has_numbers) if found), len(first))


def later_ids(table: RawTable, tags: TagMap) -> int | None:
    """The column of ids, from the first block that has a mapped one."""
    found = (_mapped_ids(block.columns(), tags.rules, []) for block in table.blocks())
    return next((column for column in found if column is not None), None)


def _mapped_ids(columns: Sequence[Sequence[str]], tags: Collection[str], named: list[int]) -> int | None:
    """The column with the greatest share of tags. A reading may equal an id by chance."""
    shares = {}
    for k, column in enumerate(columns):
        distinct = set(column)
        if k not in named and (found := sum(key(cell) in tags for cell in distinct)):
            shares[k] = found / len(distinct), found
    best = max(shares, key=shares.__getitem__, default=None)
    if best is None or (shares[best][0] < 0.5 and not _could_be_ids(contents.sample(columns[best]), True)):
        return None
    return best


def _could_be_ids(texts: list[str], is_headed: bool) -> bool:
    if not texts or contents.holds_units(texts) or contents.holds_quality(texts):
        return False
    if contents.time_form(texts) not in (None, "count") and not all(map(str.isdigit, texts)):
        return False
    if contents.holds_numbers(texts):
        return all(
            text.isdigit() and (is_headed or len(text) >= 4) for text in filter(contents.is_number, texts)
        )
    return True


def _evident_ids(titles: list[str], columns: Sequence[Sequence[str]], named: list[int]) -> int | None:
    """The column of ids, when the tag map is of no help. Either its heading says so, or times repeat."""
    samples = [contents.sample(column) for column in columns]
    candidates = [
        k
        for k, texts in enumerate(samples)
        if k not in named and not role_of(titles[k], True) and _could_be_ids(texts, suggests_id(titles[k]))
    ]
    candidates = [
        k
        for k in candidates
        if 2 * sum(map(bool, columns[k])) > len(columns[k]) and not suggests_note(titles[k])
    ]
    if headed := [k for k in candidates if suggests_id(titles[k])]:
        return max(headed, key=lambda k: len(set(columns[k])))
    stamps = [
        columns[k] for k, texts in enumerate(samples) if contents.time_form(texts) and k not in candidates
    ]
    stamps = stamps or [columns[k] for k in candidates if contents.time_form(samples[k])][:1]
    distinct = len(set(zip(*stamps, strict=True)))
    for k in sorted(candidates, key=lambda k: -len(set(columns[k]))):
        is_name = len(samples[k]) == 1 and len(samples[k][0]) > 5  # one meter's number
        is_name |= not contents.holds_numbers(samples[k]) and any(map(str.isdigit, "".join(samples[k])))
        tells_apart = len(set(zip(columns[k], *stamps, strict=True))) > 1.5 * distinct
        if len(set(columns[k])) < len(columns[k]) and (is_name or tells_apart):
            return k
    return None


def _own_qualities(titles: list[str], columns: Sequence[Sequence[str]], values: Collection[int]) -> list[int]:
    """The columns that give the quality of one column of values, such as `FDR7.MW Quality`.

    A heading that ends in `Q` counts only if its cells are codes, since it may be reactive power.
    """
    stems = {_stem(titles[k]) for k in values}
    found = []
    for k, parts in enumerate(map(words, titles)):
        for marker, stem in ((parts[-1], parts[:-1]), (parts[0], parts[1:])) if len(parts) > 1 else ():
            if f" {' '.join(stem)} " in stems and (
                role_of(marker) == "quality" or (marker == "q" and _are_codes(contents.sample(columns[k])))
            ):
                found.append(k)
    return found


def _are_codes(texts: list[str]) -> bool:
    return len(texts) <= 5 and all(map(str.isdigit, texts))


def _holds_values(title: str, texts: list[str], ids: int | None) -> bool:
    if ids is None:
        return bool(title) and contents.time_form(texts) not in ("moment", "date", "clock")
    is_id = suggests_id(title) or all(text.isdigit() and len(text) >= _LONG_ID for text in texts)
    return suggests_value(title) or (any(map(contents.is_number, texts)) and not is_id)


def _holds_channels(title: str, texts: list[str], wanted: set[str] | None, is_numeric: bool) -> bool:
    """Whether a column's cells name channels. `wanted` has those of the tag map, and is None without a map.

    The first rows may lack the wanted channels, so any column of a few words may have them further down.
    """
    if wanted is None:
        is_code = suggests_channel(title) and 0 < len(texts) < 10 and all(len(text) < 3 for text in texts)
        return is_code if is_numeric else bool(texts)
    found = sum(key(text) in wanted for text in texts)
    return 2 * found >= max(len(texts), 1) if is_numeric else bool(found or (wanted and 0 < len(texts) < 30))
