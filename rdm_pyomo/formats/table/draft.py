"""Drafts a tag map from exports, for the engineer to complete."""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

from rdm_pyomo.formats import amounts, times
from rdm_pyomo.formats.options import TableOptions
from rdm_pyomo.formats.table import contents
from rdm_pyomo.formats.table.cells import RowBlock, clean, key
from rdm_pyomo.formats.table.days import with_row_for_each_reading
from rdm_pyomo.formats.table.files import open_table
from rdm_pyomo.formats.table.folders import tables_in
from rdm_pyomo.formats.table.header import NO_EXPORT_HEADER, locate_export_header, names_addresses
from rdm_pyomo.formats.table.headings import suggests_channel, suggests_value, words
from rdm_pyomo.formats.table.layout import ExportLayout, find_layout
from rdm_pyomo.formats.table.tags import COLUMNS, JOINER

DRAFT_COLUMNS = (*COLUMNS, "example", "file")
_QUANTITY_OF_UNIT = {
    "mV": "v",
    "mA": "i",
    "V": "v",
    "kV": "v",
    "A": "i",
    "kA": "i",
    "deg": "angle",
    "rad": "angle",
}
_QUANTITY_WORDS = {
    **dict.fromkeys(("voltage", "spannung", "tension", "tensione", "spanning"), "v"),
    **dict.fromkeys(("current", "strom", "courant", "corriente", "corrente", "stroom"), "i"),
    **dict.fromkeys(("tap", "stufe"), "tap"),
}
_PHASES = ("a", "b", "c", "ab", "bc", "ca", "l1", "l2", "l3")
# A draft uses times only to see which files overlap, so the length of a numbered period does not matter.
_OPTIONS = TableOptions(interval=times.MINUTE)


class _Example(NamedTuple):
    """One number of a channel."""

    unit: str | None
    number: str
    heading: str


#: An id, which is blank in a wide table; the cells of the columns of channels; and the column of values.
_Source = tuple[str, tuple[str, ...], int]


def draft_tags(sources: Iterable[Any]) -> list[tuple[str, ...]]:
    """Draft a row under `DRAFT_COLUMNS` for each tag that has a number, with what its name suggests.

    `sources` are paths of exports or of folders. A tag that several files have for the same period gets a row
    for each file.

    Raises:
        InputError: A source is no export, or cannot be read.
    """
    # By tag and column, and then by file.
    rows: dict[tuple[str, str], dict[str, tuple[str, ...]]] = defaultdict(dict)
    periods: dict[str, list[int]] = defaultdict(list)
    for source in tables_in(sources, locate_export_header)[0]:
        with open_table(source, locate_export_header, NO_EXPORT_HEADER) as table:
            if names_addresses(table.header[1]):
                continue
            if not (found := find_layout(with_row_for_each_reading(table), None, _OPTIONS)):
                continue
            layout, blocks = found
            examples: dict[_Source, _Example] = {}
            for block in blocks:
                periods[table.file] += _period(layout, block)
                _add_examples(examples, layout, block)
            for tag, column, example in _named(examples, layout):
                row = (*_row(tag, column, example), example.number)
                rows[key(tag), key(column)].setdefault(table.file, row)
    names = _shortest_names(periods)
    drafted: dict[tuple[object, ...], tuple[str, ...]] = {}
    for channel, by_file in rows.items():
        is_several_meters = _overlap([periods[file] for file in by_file])
        for file, row in list(by_file.items())[: None if is_several_meters else 1]:
            drafted.setdefault((channel, names[file]), (*row, names[file]))
    order = {name: number for number, name in enumerate(dict.fromkeys(names.values()))}
    return sorted(drafted.values(), key=lambda row: order[row[-1]])


def _period(layout: ExportLayout, block: RowBlock) -> list[int]:
    """The earliest and the latest of the block's times, or nothing if it has none."""
    stamp = layout.roles.clock.stamp
    assert stamp
    columns = {k: block.cells[k].strings() for k in (stamp.date, stamp.clock)}
    rows = dict(zip(zip(*columns.values(), strict=True), range(len(block)), strict=True)).values()
    moments = filter(None, (times.meaning(stamp.text(block.row(k))) for k in rows))
    found = sorted(map(times.microseconds, moments))
    return found[:1] + found[-1:]


def _overlap(periods: Sequence[list[int]]) -> bool:
    """Whether two files mostly cover the same time, so that a tag in both is two meters."""
    spans = sorted((min(each), max(each)) for each in periods if each)
    return any(
        2 * (min(end, later_end) - later_start) >= min(end - start, later_end - later_start)
        for (start, end), (later_start, later_end) in pairwise(spans)
    )


def _shortest_names(periods: dict[str, list[int]]) -> dict[str, str]:
    """Each file's name. Its folder is added if a file of that name in another folder covers the same time."""
    namesakes = defaultdict(list)
    for file in periods:
        namesakes[Path(file).name].append(periods[file])
    return {
        file: Path(file).as_posix() if _overlap(namesakes[Path(file).name]) else Path(file).name
        for file in periods
    }


def _add_examples(examples: dict[_Source, _Example], layout: ExportLayout, block: RowBlock) -> None:
    """Note the first number of each channel that has none yet."""
    columns = block.columns()
    ids = [""] * len(block) if layout.ids is None else columns[layout.ids]
    rows = defaultdict(list)
    for number, names in enumerate(zip(ids, *(columns[k] for k in layout.channels), strict=True)):
        rows[names].append(number)
    for (name, *channels), numbers in rows.items():
        for column in layout.values:
            source, cells = (clean(name), tuple(map(clean, channels)), column), columns[column]
            found = () if source in examples else (k for k in numbers if contents.is_number(clean(cells[k])))
            if (first := next(iter(found), None)) is not None:
                examples[source] = _Example(
                    layout.unit(column, block.row(first)), clean(cells[first]), layout.titles[column]
                )


def _named(examples: dict[_Source, _Example], layout: ExportLayout) -> Iterator[tuple[str, str, _Example]]:
    """Each channel's `tag` and `column`. The column has as few names as tell the channels of one id apart."""
    values = {column for _, _, column in examples}
    chosen = _telling_columns({source[:2] for source in examples}, layout)
    likely = {k for k in values if suggests_value(layout.titles[k])}
    if chosen and len(likely) == 1:  # the other numbers describe the customer, as a postcode does
        values = likely
    for (name, channels, column), example in examples.items():
        if layout.ids is None:
            yield layout.titles[column], "", example
        elif column in values:
            names = [channels[k] for k in chosen] + [layout.titles[column]] * (len(values) > 1)
            yield name, JOINER.join(filter(None, names)), example


def _telling_columns(rows: set[tuple[str, tuple[str, ...]]], layout: ExportLayout) -> list[int]:
    """Which of the columns of channels are needed to tell the rows of one id apart.

    A column with a heading such as `channel` is used even if it has one value, as other files may have more.
    """
    headed = [k for k, column in enumerate(layout.channels) if suggests_channel(layout.titles[column])]
    chosen = headed[:1]
    for k in (*headed, *range(len(layout.channels))):
        before, after = (
            {(name, *(cells[j] for j in each)) for name, cells in rows} for each in (chosen, [*chosen, k])
        )
        # A note is blank in most rows, and names no channel.
        if len(after) > len(before) and all(cells[k] for _, cells in rows):
            chosen.append(k)
    return chosen


def _row(tag: str, column: str, example: _Example) -> tuple[str, ...]:
    """The row of the map, with the unit, quantity and phase that the names suggest."""
    names = f"{tag} {column}" if example.heading in (tag, column) else f"{tag} {column} {example.heading}"
    spelled = "".join(c if c.isalnum() else " " for c in names).split()
    parts = [part.lower() for part in spelled]
    units = (amounts.unit_named(part) for part in spelled[::-1] if len(part) > 1 and part.upper() != "VA")
    unit = example.unit or next(filter(None, units), "")
    quantity = _QUANTITY_OF_UNIT.get(unit, "q" if "var" in unit else "p" if "W" in unit else "")
    quantity = quantity or next(filter(None, map(_QUANTITY_WORDS.get, words(names))), "")
    if symbol := re.fullmatch(r"([vuipq])[ _]?l?[123abc]{0,2}", example.heading.lower()):  # such as v1 or Ia
        quantity = quantity or symbol[1].replace("u", "v")
    phase = next((part for part in parts[:0:-1] if part in _PHASES), "")
    fields = {
        "tag": tag,
        "column": column,
        "phase": phase if quantity != "tap" else "",
        "quantity": quantity,
        "unit": unit,
    }
    return tuple(fields.get(name, "") for name in COLUMNS)
