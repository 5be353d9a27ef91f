"""Tables in text, with commas, semicolons, tabs or bars between the cells."""

import csv
import itertools
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TextIO

from rdm_pyomo.errors import InputError, Place
from rdm_pyomo.formats.limits import MAX_LINE_CHARACTERS, MAX_TABLE_BYTES
from rdm_pyomo.formats.table.header import MAX_TITLE_ROWS, Row, Table, is_header, likeness, no_header
from rdm_pyomo.formats.text import open_text

_DECLARED_DELIMITER = re.compile(r'"?sep=([^"\n])', re.IGNORECASE)


@contextmanager
def open_delimited(path: Path) -> Iterator[Table]:
    file = str(path)
    with open_text(path, MAX_TABLE_BYTES) as stream:
        lines = _lines(stream, file)
        delimiters = ",;\t|"
        for number, line in enumerate(itertools.islice(lines, MAX_TITLE_ROWS), 1):
            if declared := _DECLARED_DELIMITER.match(line):
                delimiters += declared[1]
            splits = {delimiter: _split(line, delimiter) for delimiter in delimiters}
            delimiter = max(splits, key=lambda each: likeness(splits[each]))
            if is_header(splits[delimiter]):
                header = number, splits[delimiter]
                yield Table(file, header, _rows(lines, delimiter, header, file), delimiter)
                return
    raise no_header(file)


def _lines(stream: TextIO, file: str) -> Iterator[str]:
    for number in itertools.count(1):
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
