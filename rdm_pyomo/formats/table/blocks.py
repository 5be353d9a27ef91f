"""Many rows of a table at once, as positions in their text.

Making a string of each cell would take longer.
"""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from rdm_pyomo.arithmetic.interval import Floats

_BLOCK_CELLS, _LEAST_ROWS = 100_000, 240
_WIDEST_KEY = 64
_PADDING = bytes(_WIDEST_KEY)  # so that so many bytes can be read from any cell's start
_MOST_DIGITS = 18  # fit in 64 bits
_POWERS_OF_TEN = np.array([float(10**k) for k in range(_MOST_DIGITS + 3)])  # all exact
_LINE_END = ord("\n")


@dataclass(frozen=True)
class Cells:
    """An array of cells, of any shape."""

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
        """For a list of cells: bytes that are equal where they are."""
        lengths = self.ends - self.starts
        width = max(int(lengths.max()), 1)
        if width > _WIDEST_KEY:
            return np.array(self.strings(), object)
        keys = np.ndarray(len(self.text) - width, f"S{width}", self.text, strides=(1,))[self.starts]
        if lengths.min() < width:
            keys.view(np.uint8).reshape(-1, width)[np.arange(width) >= lengths[:, None]] = 0
        return keys

    def numbers(self, mark: str) -> Floats:
        """For a list of cells: to two roundings, those that are just a sign, digits and the mark.

        Others are NaN.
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
    lines: np.ndarray
    cells: Cells  # a row of the array for each column of the header
    typed: Sequence[Sequence[str]] | None = None  # the same, where they are a workbook's or a DataFrame's

    def __len__(self) -> int:
        return len(self.lines)

    def row(self, number: int) -> list[str]:
        return self.cells[:, number].strings()

    def columns(self) -> list[list[str]]:
        return [self.cells[k].strings() for k in range(len(self.cells))]

    def only(self, is_kept: np.ndarray) -> "RowBlock":
        typed = self.typed and [list(itertools.compress(column, is_kept)) for column in self.typed]
        return RowBlock(self.lines[is_kept], self.cells[:, is_kept], typed)


def cut_grid(text: str, delimiter: str, width: int, first_line: int) -> RowBlock | None:
    """Whole lines, if all have equally many cells, and no quotation marks that matter."""
    if '"' in text:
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
    """From rows with their line numbers. They are cut or filled to the `width`."""
    filled = ((line, [*cells[:width], *[""] * (width - len(cells))]) for line, cells in rows if any(cells))
    while batch := list(itertools.islice(filled, _LEAST_ROWS + _BLOCK_CELLS // width)):
        lines, grid = zip(*batch, strict=True)
        columns = list(zip(*grid, strict=True))
        encoded = [cell.encode(errors="surrogatepass") for column in columns for cell in column]
        lengths = np.fromiter(map(len, encoded), np.intp, len(encoded)).reshape(width, -1)
        ends = lengths.cumsum().reshape(width, -1)
        cells = Cells(b"".join(encoded) + _PADDING + b"\0", ends - lengths, ends)
        yield RowBlock(np.array(lines), cells, columns if is_typed else None)
