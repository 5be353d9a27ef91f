"""A table's cells, whatever they came from: row by row, or many rows at a time."""

import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rdm_pyomo.errors import InputError, Place

Row = tuple[int, Sequence[str]]  # a line number and its cells

HEAD_ROWS = 240  # the header is looked for in these
_BLOCK_CELLS = 100_000
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\x1a"))


class Found(NamedTuple):
    """Which of a table's first rows is its header. Of several ways to cut the lines, the most merit wins."""

    row: int
    merit: tuple[float, ...]


Locate = Callable[[Sequence[Sequence[str]]], Found | None]


class Block(NamedTuple):
    """Rows, as one column for each cell of the header."""

    lines: np.ndarray
    columns: list[Sequence[str]]

    def row(self, number: int) -> list[str]:
        return [column[number] for column in self.columns]

    def only(self, is_kept: np.ndarray) -> "Block":
        kept = is_kept.tolist()
        return Block(self.lines[is_kept], [list(itertools.compress(column, kept)) for column in self.columns])


@dataclass(frozen=True)
class Table:
    """The rows below a header. They can be gone through once, as `rows` or as `blocks`."""

    file: str
    header: Row
    rows: Iterator[Row]
    delimiter: str | None = None  # None where cells are not cut from a line of text
    cut_blocks: Iterator[Block] | None = None

    def blocks(self) -> Iterator[Block]:
        return self.cut_blocks or blocks_of(self.rows, len(self.header[1]), self.file, self.delimiter)


def blocks_of(rows: Iterable[Row], width: int, file: str, delimiter: str | None) -> Iterator[Block]:
    filled = (row for row in rows if any(row[1]))
    while batch := list(itertools.islice(filled, HEAD_ROWS + _BLOCK_CELLS // width)):
        for k, (line, cells) in enumerate(batch):
            if len(cells) == width:
                continue
            if delimiter and any(map(clean, cells[width:])) and not cells[0].lstrip().startswith("#"):
                raise InputError(f"{Place(file, line)}: {spill_problem(len(cells), width, delimiter)}")
            batch[k] = line, [*cells[:width], *[""] * (width - len(cells))]
        lines, grid = zip(*batch, strict=True)
        yield Block(np.array(lines), list(zip(*grid, strict=True)))


def spill_problem(cells: int, width: int, delimiter: str) -> str:
    return (
        f"the row has {cells} cells but the header has {width}; "
        f"is there a '{delimiter}' inside a number or a name?"
    )


def clean(cell: str) -> str:
    """Without the spaces around it, and the marks that cannot be seen."""
    return (cell if cell.isascii() and "\x1a" not in cell else cell.translate(_INVISIBLE)).strip()
