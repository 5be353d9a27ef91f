"""Opens a file or a DataFrame as a table, and cuts text into cells at commas, semicolons, tabs or bars."""

import csv
import io
import itertools
import os
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TextIO

from rdm_pyomo.errors import InputError, Place
from rdm_pyomo.formats.table.cells import (
    COMMENT,
    HEAD_ROWS,
    TOTALS,
    Locate,
    RawTable,
    Row,
    RowBlock,
    blocks_of,
    cut_grid,
    fitting_rows,
)
from rdm_pyomo.formats.table.nem12 import nem12_delimiter, nem12_table
from rdm_pyomo.formats.table.workbooks import frame_table, open_workbook
from rdm_pyomo.formats.text import MAX_LINE_CHARACTERS, MAX_TABLE_BYTES, open_binary, open_text

_ZIP_MARK, _OLD_EXCEL_MARK = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_XML = re.compile(rb"(\xef\xbb\xbf|\xff\xfe|\xfe\xff)?\s*<(\?xml|!--|!DOCTYPE|[\w:]+\s+xmlns|(\w+:)?feed\b)")
_DECLARED_DELIMITER = re.compile(r'"?sep=([^"\n])', re.IGNORECASE)
_DECIMAL = re.compile(r"\s*-?\d+(?:[.,](\d*))?")
_BLOCK_CHARACTERS = 2**19
_LONGEST_NOTE = 100  # lines
_COMPARED_ROWS, _FEWEST_COMPARED = 50, 10


@contextmanager
def open_table(source: Any, locate: Locate, no_header: str, name: str = "measurements") -> Iterator[RawTable]:
    """Open a table, whose format is told by its contents.

    Args:
        source: A path or a DataFrame.
        locate: Finds the header among the first rows.
        no_header: The message for when it finds none.
        name: What the user calls the source, for messages.

    Raises:
        InputError: The source cannot be read, or holds no table.
    """
    if not isinstance(source, str | os.PathLike):
        pandas = sys.modules.get("pandas")  # whoever has a DataFrame has imported it
        if pandas is None or not isinstance(source, pandas.DataFrame):
            raise InputError(f"{name} must be a path or a DataFrame, not a {type(source).__name__}")
        yield frame_table(source)
        return
    path = Path(source)
    with open_binary(path, MAX_TABLE_BYTES) as stream:
        start = stream.read(400)
    if start.startswith(_OLD_EXCEL_MARK):
        raise InputError(f"{path}: this is an old .xls or an encrypted workbook; save it as .xlsx or CSV")
    if _XML.match(start.replace(b"\0", b"")):
        from rdm_pyomo.formats.table.green_button import (
            green_button_table,
        )  # the XML parser is slow to import

        yield green_button_table(path)
        return
    with (open_workbook if start.startswith(_ZIP_MARK) else _open_text_table)(path, locate) as table:
        if table is None:
            raise InputError(f"{path}: {no_header}")
        yield table


@contextmanager
def _open_text_table(path: Path, locate: Locate) -> Iterator[RawTable | None]:
    """Each delimiter is tried, and the one that gives the best header is used."""
    file = str(path)
    with open_text(path, MAX_TABLE_BYTES) as stream:
        lines = _lines(stream, file, 1)
        head = list(itertools.islice(lines, HEAD_ROWS))
        if delimiter := nem12_delimiter(head):
            records = (_split(line, delimiter) for line in itertools.chain(head, lines))
            yield nem12_table(file, enumerate(records, 1), delimiter)
            return
        declared = [mark[1] for line in head if (mark := _DECLARED_DELIMITER.match(line))]
        options = [
            (found, delimiter)
            for delimiter in dict.fromkeys([*declared[:1], *"\t;|,"])
            if any(delimiter in line for line in head)
            and (found := locate([_split(line, delimiter) for line in head]))
        ]
        if not options:
            yield None
            return
        found, delimiter = max(options, key=lambda option: option[0].merit)
        header, rest = (found.row + 1, _split(head[found.row], delimiter)), head[found.row + 1 :]
        table = RawTable(
            file, header, _rows(itertools.chain(rest, lines), delimiter, header, file), delimiter
        )
        table.above = [_split(line, delimiter) for line in head[: found.row]]
        table.first_rows = [_split(line, delimiter) for line in rest[:_COMPARED_ROWS]]
        table.text_blocks = _blocks(stream, "".join(rest), delimiter, table)
        yield table


def _blocks(stream: TextIO, start: str, delimiter: str, table: RawTable) -> Iterator[RowBlock]:
    """Text that is a plain grid is cut up all at once, which is many times faster than the csv module."""
    (line, titles), file = table.header, table.file
    while text := start + stream.read(_BLOCK_CHARACTERS):
        lines = _lines(stream, file, line + text.count("\n") + 1)
        text += next(lines, "")
        for _ in range(_LONGEST_NOTE if '"' in text else 0):
            if text.count('"') % 2 == 0:
                break
            text += next(lines, "")
        if not (start := stream.read(1)):
            if _is_cut_off(text, delimiter, len(titles)):
                text = text[: text.rstrip().rfind("\n") + 1]
                place = Place(file, line + text.count("\n") + 1)
                table.warnings.append(f"{place}: the last row seems to have been cut off, so it was skipped.")
            text += "" if text.endswith("\n") else "\n"
        if block := cut_grid(text, delimiter, len(titles), line + 1):
            yield block
            line += len(block)
        else:
            rows = _rows(iter(io.StringIO(text)), delimiter, (line, titles), file)
            yield from blocks_of(
                fitting_rows(rows, len(titles), delimiter, file), len(titles), is_typed=False
            )
            line += text.count("\n")


def _is_cut_off(text: str, delimiter: str, width: int) -> bool:
    """Whether the last row of a file has fewer cells than the rows before it, or ends within a number."""
    *before, last = text.rstrip("\n ").rsplit("\n", _COMPARED_ROWS)[-_COMPARED_ROWS:]
    cells, has_line_end = _split(last, delimiter), text.rstrip(" ").endswith("\n")
    if not any(map(str.isdigit, last)) or COMMENT.match(last) or TOTALS.search(last):
        return False
    rows = [row for line in before if len(row := _split(line, delimiter)) > 1]
    is_short = len(cells) < min([width, *map(len, rows)])
    if has_line_end:
        return is_short and bool(rows)
    if is_short or last.count('"') % 2:
        return True
    *decimals, own = (
        len(found[1] or "") if (found := _DECIMAL.fullmatch(row[-1])) else -1 for row in (*rows, cells)
    )
    return len(decimals) >= _FEWEST_COMPARED and len(set(decimals)) == 1 and 0 <= own < decimals[0]


def _lines(stream: TextIO, file: str, first: int) -> Iterator[str]:
    for number in itertools.count(first):
        line = stream.readline(MAX_LINE_CHARACTERS + 1)
        if not line:
            return
        if len(line) > MAX_LINE_CHARACTERS:
            raise InputError(f"{Place(file, number)}: the line has over {MAX_LINE_CHARACTERS:,} characters")
        yield line


def _split(line: str, delimiter: str) -> list[str]:
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=delimiter != " "))
    except csv.Error:
        return []


def _rows(lines: Iterator[str], delimiter: str, header: Row, file: str) -> Iterator[Row]:
    header_line, titles = header
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=delimiter != " ")
    line = header_line + 1
    try:
        for cells in reader:
            following = header_line + reader.line_num + 1
            if following > line + 1 and _swallows_rows(cells, delimiter, len(titles)):
                raise csv.Error
            yield line, cells
            line = following
    except csv.Error:
        raise InputError(f"{Place(file, line)}: a quotation mark is not closed, or a cell is huge") from None


def _swallows_rows(cells: list[str], delimiter: str, columns: int) -> bool:
    """A note may have several lines, but not lines that are rows of the table."""
    return any(
        part.count(delimiter) >= min(columns - 1, 4) for cell in cells for part in cell.split("\n")[1:]
    )
