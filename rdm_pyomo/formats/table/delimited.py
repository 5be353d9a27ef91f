"""Tables in text, with commas, semicolons, tabs or bars between the cells."""

import csv
import io
import itertools
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TextIO

from rdm_pyomo.errors import InputError, Place
from rdm_pyomo.formats.limits import MAX_LINE_CHARACTERS, MAX_TABLE_BYTES
from rdm_pyomo.formats.table.blocks import RowBlock, blocks_of, cut_grid
from rdm_pyomo.formats.table.source import HEAD_ROWS, Locate, Row, RawTable, unspilled
from rdm_pyomo.formats.text import open_text

_DECLARED_DELIMITER = re.compile(r'"?sep=([^"\n])', re.IGNORECASE)
_BLOCK_CHARACTERS = 2**19
_LONGEST_NOTE = 100  # lines


@contextmanager
def open_delimited(path: Path, locate: Locate) -> Iterator[RawTable | None]:
    """With the delimiter by which `locate` finds the best header."""
    file = str(path)
    with open_text(path, MAX_TABLE_BYTES) as stream:
        lines = _lines(stream, file, 1)
        head = list(itertools.islice(lines, HEAD_ROWS))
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
        rows = _rows(itertools.chain(rest, lines), delimiter, header, file)
        yield RawTable(file, header, rows, delimiter, _blocks(stream, "".join(rest), delimiter, header, file))


def _blocks(stream: TextIO, start: str, delimiter: str, header: Row, file: str) -> Iterator[RowBlock]:
    """Text that is a plain grid is cut up whole, many times faster than the csv module goes."""
    line, titles = header
    while text := start + stream.read(_BLOCK_CHARACTERS):
        lines, start = _lines(stream, file, line + text.count("\n") + 1), ""
        text += next(lines, "")
        for _ in range(_LONGEST_NOTE if '"' in text else 0):
            if text.count('"') % 2 == 0:
                break
            text += next(lines, "")
        if not text.endswith("\n"):
            text = _ended(text, delimiter, len(titles))
        if block := cut_grid(text, delimiter, len(titles), line + 1):
            yield block
            line += len(block)
        else:
            rows = _rows(iter(io.StringIO(text)), delimiter, (line, titles), file)
            yield from blocks_of(unspilled(rows, len(titles), delimiter, file), len(titles), is_typed=False)
            line += text.count("\n")


def _ended(text: str, delimiter: str, width: int) -> str:
    """A last line that has too few cells and no line end was cut off, maybe within a number."""
    last = text.rpartition("\n")[2]
    if 0 < last.count(delimiter) < width - 1:
        text = text[: len(text) - len(last)]
    return text + "\n"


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
