"""The cells of a table, whatever file they came from: one row at a time, or in blocks of many rows.

A block keeps its cells as positions in their text, since making a string of each would take most of the time
in reading a large export.
"""

import itertools
import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from rdm_pyomo.arithmetic.interval import Floats
from rdm_pyomo.errors import InputError, Place
from rdm_pyomo.formats.series.channels import EnergyKind
from rdm_pyomo.formats.series.scratch import Integers

Row = tuple[int, Sequence[str]]  # a line number and its cells

HEAD_ROWS = 240  # the header is looked for in these
#: The headings of the table that is made of a file in a standard format.
STANDARD_HEADINGS = ("meter", "channel", "start", "end", "value", "unit", "quality")
#: The start of a comment. A meter's number such as #12 is none, and nor is an error of Excel's such as #N/A.
COMMENT = re.compile(r"\s*#(?!\d|[A-Z/0]+[!?]$|N/A$)")
TOTALS = re.compile(r"\b(total\w*|sum|\w*summe|gesamt\w*|somme|totaal)\b", re.IGNORECASE)

_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\x1a"))
_REMEMBERED = 200_000  # distinct cells of a column
_BLOCK_CELLS, _LEAST_ROWS = 100_000, 240
_WIDEST_KEY = 64
_PADDING = bytes(_WIDEST_KEY)  # so that so many bytes can be read from any cell's start
_MOST_DIGITS = 18  # fit in 64 bits
_POWERS_OF_TEN = np.array([float(10**k) for k in range(_MOST_DIGITS + 3)])  # all exact
_LINE_END = ord("\n")


class NumberCell(str):
    """A number from a workbook, a DataFrame or XML. Its decimal mark is a point, whatever the locale."""


class HeaderRow(NamedTuple):
    """Which of a table's first rows is its header. Of several ways to cut the lines, the most merit wins."""

    row: int
    merit: tuple[float, ...]


#: A function that finds the header among the first rows.
Locate = Callable[[Sequence[Sequence[str]]], HeaderRow | None]


@dataclass
class RawTable:
    """A header and the rows below it. The rows can be read once, either as `rows` or as `blocks`."""

    file: str
    header: Row
    rows: Iterator[Row]
    delimiter: str | None = None  # None if the cells were not cut from lines of text
    above: Sequence[Sequence[str]] = ()  # the rows above the header, such as a title
    first_rows: Sequence[Sequence[str]] = ()  # a copy of a few, to look at before reading
    text_blocks: Iterator["RowBlock"] | None = None  # a faster way to the blocks
    format: str = ""  # the name of the standard format that it was made from
    energy: EnergyKind | None = None  # if that format says which kind its energies are
    assumptions: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)  # complete once all rows are read

    def blocks(self) -> Iterator["RowBlock"]:
        width = len(self.header[1])
        rows = fitting_rows(self.rows, width, self.delimiter, self.file) if self.delimiter else self.rows
        return self.text_blocks or blocks_of(rows, width, is_typed=not self.delimiter)


def fitting_rows(rows: Iterator[Row], width: int, delimiter: str, file: str) -> Iterator[Row]:
    """Pass the rows on, and raise InputError at one that has more cells than the header."""
    for line, cells in rows:
        if len(cells) > width and any(map(clean, cells[width:])) and not cells[0].lstrip().startswith("#"):
            raise InputError(f"{Place(file, line)}: {too_many_cells(len(cells), width, delimiter)}")
        yield line, cells


def too_many_cells(cells: int, width: int, delimiter: str) -> str:
    return (
        f"the row has {cells} cells but the header has {width}; "
        f"is there a '{delimiter}' inside a number or a name?"
    )


def clean(cell: str) -> str:
    """A cell without spaces around it, invisible marks, or the ="..." that makes a spreadsheet keep text."""
    text = (cell if cell.isascii() and "\x1a" not in cell else cell.translate(_INVISIBLE)).strip()
    return text[2:-1].strip() if text.startswith('="') and text.endswith('"') else text


@lru_cache(maxsize=1024)
def key(name: str) -> str:
    """The form in which names are compared. They stay text, so 007 is not 7.

    Letter case, spacing, the form of accents and a spreadsheet's leading apostrophe do not count.
    """
    text = clean(name)
    text = " ".join((clean(text[1:]) if text.startswith("'") else text).split())
    text = (
        text[:-2] if text.endswith(".0") and text[:-2].isdigit() else text
    )  # as pandas writes whole numbers
    return (text if text.isascii() else unicodedata.normalize("NFC", text)).lower()


@dataclass(frozen=True)
class Cells:
    """An array of cells, of any shape. Each is the part of `text` from its start to its end."""

    text: bytes
    starts: np.ndarray
    ends: np.ndarray

    def __len__(self) -> int:
        return len(self.starts)

    def __getitem__(self, chosen: Any) -> "Cells":
        return Cells(self.text, self.starts[chosen], self.ends[chosen])

    def strings(self) -> list[str]:
        spans = zip(self.starts.ravel().tolist(), self.ends.ravel().tolist(), strict=True)
        return [self.text[start:end].decode(errors="surrogatepass") for start, end in spans]

    def keys(self) -> np.ndarray:
        """An array for comparing a list of cells: two of its items are equal if their cells are."""
        lengths = self.ends - self.starts
        width = max(int(lengths.max()), 1)
        if width > _WIDEST_KEY:
            return np.array(self.strings(), object)
        keys = np.ndarray(len(self.text) - width, f"S{width}", self.text, strides=(1,))[self.starts]
        if lengths.min() < width:
            keys.view(np.uint8).reshape(-1, width)[np.arange(width) >= lengths[:, None]] = 0
        return keys

    def numbers(self, mark: str) -> Floats:
        """The values of a list of cells, within two roundings. `mark` is the decimal mark.

        A cell that is more than a sign, digits and the mark gives NaN. This takes a third of the time that
        pyarrow does, and a fifth of NumPy's own conversion.
        """
        text = np.frombuffer(self.text, np.uint8)
        starts = self.starts + ((text.take(self.starts) == ord(" ")) & (self.starts < self.ends))
        is_negative = (text.take(starts) == ord("-")) & (starts < self.ends)
        starts += is_negative
        lengths = np.minimum(self.ends - starts, 255).astype(np.uint8)
        whole = np.zeros(len(self), np.int64)
        digits, marks, decimals = np.zeros((3, len(self)), np.uint8)
        for position in range(min(int(lengths.max(initial=0)), _MOST_DIGITS + 1)):
            byte = text[position:].take(starts) * (position < lengths)
            is_digit = (digit := byte - np.uint8(ord("0"))) < 10
            whole *= np.uint8(9) * is_digit + np.uint8(1)
            whole += digit * is_digit
            digits += is_digit
            decimals += is_digit & (marks > 0)
            marks += byte == ord(mark)
        values = whole / _POWERS_OF_TEN.take(decimals)
        values[is_negative] *= -1
        values[(digits + marks != lengths) | (marks > 1) | (digits == 0) | (digits > _MOST_DIGITS)] = np.nan
        return values


@dataclass(frozen=True)
class RowBlock:
    """Many rows of one table."""

    lines: np.ndarray
    cells: Cells  # a row of the array for each column of the header
    typed: Sequence[Sequence[str]] | None = None  # the same cells, if some may be a `NumberCell`

    def __len__(self) -> int:
        return len(self.lines)

    def row(self, number: int) -> list[str]:
        return self.cells[:, number].strings()

    def rows(self) -> Iterator[Row]:
        return zip(self.lines.tolist(), zip(*(self.typed or self.columns()), strict=True), strict=True)

    def columns(self) -> list[list[str]]:
        return [self.cells[k].strings() for k in range(len(self.cells))]

    def only(self, is_kept: np.ndarray) -> "RowBlock":
        typed = self.typed and [list(itertools.compress(column, is_kept)) for column in self.typed]
        return RowBlock(self.lines[is_kept], self.cells[:, is_kept], typed)


def cut_grid(text: str, delimiter: str, width: int, first_line: int) -> RowBlock | None:
    """Cut whole lines into a block. This gives None if their widths differ or quotation marks matter."""
    if '"' in text:
        if '="' in text:
            text = re.sub(rf'(?<![^\n{re.escape(delimiter)}])="', '"', text)
        parts = text.split('"')
        quoted = "".join(parts[1::2])
        if delimiter in quoted or "\n" in quoted or not all(parts[2:-1:2]):
            return None
        text = "".join(parts)
    if not delimiter.isascii():
        return None
    encoded = text.encode() + _PADDING
    raw = np.frombuffer(encoded, np.uint8)
    is_line_end = raw == _LINE_END
    ends, height = np.flatnonzero(is_line_end | (raw == ord(delimiter))), np.count_nonzero(is_line_end)
    stride = len(ends) // height
    if stride < width or len(ends) % height or not is_line_end[ends[stride - 1 :: stride]].all():
        return None
    starts = np.concatenate([[0], ends[:-1] + 1])
    cells = Cells(encoded, *(each.reshape(height, stride).T.copy() for each in (starts, ends)))
    if (cells.ends[width:] > cells.starts[width:]).any():
        return None
    return RowBlock(np.arange(first_line, first_line + height), cells[:width])


def blocks_of(rows: Iterable[tuple[int, Sequence[str]]], width: int, is_typed: bool) -> Iterator[RowBlock]:
    """Gather rows into blocks. Each row is cut or filled to `width` cells, and empty rows are left out."""
    filled = ((line, [*cells[:width], *[""] * (width - len(cells))]) for line, cells in rows if any(cells))
    while batch := list(itertools.islice(filled, _LEAST_ROWS + _BLOCK_CELLS // width)):
        lines, grid = zip(*batch, strict=True)
        columns = list(zip(*grid, strict=True))
        encoded = [cell.encode(errors="surrogatepass") for column in columns for cell in column]
        lengths = np.fromiter(map(len, encoded), np.intp, len(encoded)).reshape(width, -1)
        ends = lengths.cumsum().reshape(width, -1)
        cells = Cells(b"".join(encoded) + _PADDING + b"\0", ends - lengths, ends)
        yield RowBlock(np.array(lines), cells, columns if is_typed else None)


class RowCoder:
    """Gives each row a number that depends only on its cells in some columns, such as those of its time.

    `work` finds the number from a row and its line. It is called once for each distinct set of cells, however
    many rows have it.
    """

    def __init__(self, file: str, columns: Sequence[int], work: Callable[[list[str], int], int]) -> None:
        self._file, self._columns, self._work = file, columns, work
        self._known: dict[Any, int] = {}

    def of(self, block: RowBlock) -> Integers:
        """The number of each row. Only rows that differ from the one above are looked up."""
        columns = [block.cells[k].keys() for k in self._columns] or [np.zeros(len(block))]
        differs = np.any([keys[1:] != keys[:-1] for keys in columns], axis=0)
        edges = np.flatnonzero(np.concatenate([[True], differs, [True]]))
        heads = [keys[edges[:-1]].tolist() for keys in columns]
        cells = heads[0] if len(heads) == 1 else list(zip(*heads, strict=True))
        try:
            numbers = self._numbers(cells)
        except KeyError:
            self._learn(cells, edges, block)
            numbers = self._numbers(cells)
        return numbers.repeat(edges[1:] - edges[:-1])

    def _numbers(self, cells: list[Any]) -> Integers:
        return np.fromiter(map(self._known.__getitem__, cells), np.int64, len(cells))

    def _learn(self, cells: list[Any], rows: np.ndarray, block: RowBlock) -> None:
        if len(self._known) > _REMEMBERED:
            self._known.clear()
        for cell, row in zip(cells, rows.tolist(), strict=False):
            if cell not in self._known:
                line = int(block.lines[row])
                try:
                    self._known[cell] = self._work(block.row(row), line)
                except InputError as error:
                    raise InputError(f"{Place(self._file, line)}: {error}") from None
