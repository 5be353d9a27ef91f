"""A tag map drafted from exports, for the engineer to complete."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from itertools import pairwise
from pathlib import Path
from typing import Any

from rdm_pyomo.formats import amounts, times
from rdm_pyomo.formats.table import contents
from rdm_pyomo.formats.table.blocks import RowBlock
from rdm_pyomo.formats.table.exports.days import lengthened
from rdm_pyomo.formats.table.exports.heading_row import NO_EXPORT_HEADER, locate_export_header
from rdm_pyomo.formats.table.exports.layout import ExportLayout, laid_out
from rdm_pyomo.formats.table.exports.tags import COLUMNS, key
from rdm_pyomo.formats.table.folders import tables_in
from rdm_pyomo.formats.table.header import names_addresses
from rdm_pyomo.formats.table.headings import words
from rdm_pyomo.formats.table.opening import open_table
from rdm_pyomo.formats.table.source import clean

DRAFT_COLUMNS = (*COLUMNS, "example", "file")
_QUANTITY_OF_UNIT = {"V": "v", "kV": "v", "A": "i", "kA": "i", "deg": "angle", "rad": "angle"}
_QUANTITY_WORDS = {
    **dict.fromkeys(("voltage", "spannung", "tension", "tensione", "spanning"), "v"),
    **dict.fromkeys(("current", "strom", "courant", "corriente", "corrente", "stroom"), "i"),
    **dict.fromkeys(("tap", "stufe"), "tap"),
}
_PHASES = ("a", "b", "c", "ab", "bc", "ca", "l1", "l2", "l3")


def draft_tags(sources: Iterable[Any]) -> list[tuple[str, ...]]:
    """A row under `DRAFT_COLUMNS` for each tag with a number. What its name suggests is filled in.

    A tag that several files have for the same period gets a row for each file.
    """
    # By tag and column, and then by file.
    rows: dict[tuple[str, str], dict[str, tuple[str, ...]]] = defaultdict(dict)
    periods: dict[str, list[int]] = defaultdict(list)
    for source in tables_in(sources, locate_export_header)[0]:
        with open_table(source, locate_export_header, NO_EXPORT_HEADER) as table:
            if names_addresses(table.header[1]) or not (
                found := laid_out(lengthened(table), None, frozenset())
            ):
                continue
            layout, blocks = found
            for block in blocks:
                periods[table.file] += _period(layout, block)
                for tag, column, unit, example in _examples(layout, block):
                    if table.file not in (by_file := rows[key(tag), key(column)]):
                        by_file[table.file] = (*_row(tag, column, unit), example)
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


def _examples(layout: ExportLayout, block: RowBlock) -> Iterator[tuple[str, str, str | None, str]]:
    """A tag, its `column`, its unit and one of its numbers."""
    columns = block.columns()
    rows: dict[tuple[str, ...], list[int]] = {(): list(range(len(block)))}
    if layout.ids is not None:
        rows = {}
        for number, names in enumerate(
            zip(*(columns[k] for k in (layout.ids, *layout.channels)), strict=True)
        ):
            rows.setdefault(names, []).append(number)
    channels = [k for k in layout.channels if _tells_apart(list(rows), 1 + layout.channels.index(k))]
    for names, numbers in rows.items():
        for column in layout.values:
            cells = columns[column]
            if (first := next((k for k in numbers if contents.is_number(cells[k])), None)) is None:
                continue
            row, title = block.row(first), layout.titles[column]
            if not names:
                tag, channel = title, ""
            elif len(layout.values) > 1:
                tag, channel = clean(names[0]), title
            else:
                tag, channel = clean(names[0]), clean(row[channels[0]]) if channels else ""
            yield tag, channel, layout.unit(column, row), clean(cells[first])


def _tells_apart(names: list[tuple[str, ...]], position: int) -> bool:
    """Whether one id has several of a column's values."""
    return len({(each[0], each[position]) for each in names}) > len({each[0] for each in names})


def _row(tag: str, column: str, unit: str | None) -> tuple[str, ...]:
    parts = [part.lower() for part in "".join(c if c.isalnum() else " " for c in f"{tag} {column}").split()]
    unit = unit or next(filter(None, (amounts.unit_named(part) for part in parts[::-1] if len(part) > 1)), "")
    quantity = _QUANTITY_OF_UNIT.get(unit, "q" if "var" in unit else "p" if "W" in unit else "")
    quantity = quantity or next(filter(None, map(_QUANTITY_WORDS.get, words(f"{tag} {column}"))), "")
    phase = next((part for part in parts[:0:-1] if part in _PHASES), "")
    fields = {
        "tag": tag,
        "column": column,
        "phase": phase if quantity != "tap" else "",
        "quantity": quantity,
        "unit": unit,
    }
    return tuple(fields.get(name, "") for name in COLUMNS)
