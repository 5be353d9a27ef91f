"""A table's cells, whatever they came from: row by row, or many rows at a time."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from rdm_pyomo.errors import InputError, Place
from rdm_pyomo.formats.table.blocks import RowBlock, blocks_of

Row = tuple[int, Sequence[str]]  # a line number and its cells

HEAD_ROWS = 240  # the header is looked for in these
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\x1a"))


class HeaderRow(NamedTuple):
    """Which of a table's first rows is its header. Of several ways to cut the lines, the most merit wins."""

    row: int
    merit: tuple[float, ...]


Locate = Callable[[Sequence[Sequence[str]]], HeaderRow | None]


@dataclass(frozen=True)
class RawTable:
    """The rows below a header. They can be gone through once, as `rows` or as `blocks`."""

    file: str
    header: Row
    rows: Iterator[Row]
    delimiter: str | None = None  # None where cells are not cut from a line of text
    cut_blocks: Iterator[RowBlock] | None = None

    def blocks(self) -> Iterator[RowBlock]:
        width = len(self.header[1])
        rows = unspilled(self.rows, width, self.delimiter, self.file) if self.delimiter else self.rows
        return self.cut_blocks or blocks_of(rows, width, is_typed=not self.delimiter)


def unspilled(rows: Iterator[Row], width: int, delimiter: str, file: str) -> Iterator[Row]:
    for line, cells in rows:
        if len(cells) > width and any(map(clean, cells[width:])) and not cells[0].lstrip().startswith("#"):
            raise InputError(f"{Place(file, line)}: {spill_problem(len(cells), width, delimiter)}")
        yield line, cells


def spill_problem(cells: int, width: int, delimiter: str) -> str:
    return (
        f"the row has {cells} cells but the header has {width}; "
        f"is there a '{delimiter}' inside a number or a name?"
    )


def clean(cell: str) -> str:
    """Without the spaces around it, and the marks that cannot be seen."""
    return (cell if cell.isascii() and "\x1a" not in cell else cell.translate(_INVISIBLE)).strip()
