"""Work on a column that is done once for each distinct cell, however many rows there are."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from rdm_pyomo.errors import InputError, Place
from rdm_pyomo.formats.series.shelf import Integers
from rdm_pyomo.formats.table.source import Block

_REMEMBERED = 200_000


class Codes:
    """`work` gets the first row that has new cells in the `columns`, and its line, and numbers them."""

    def __init__(self, file: str, columns: Sequence[int], work: Callable[[list[str], int], int]) -> None:
        self._file, self._columns, self._work = file, columns, work
        self._known: dict[Any, int] = {}

    def of(self, block: Block) -> Integers:
        columns = [block.columns[k] for k in self._columns] or [[""] * len(block.lines)]
        cells: Sequence[Any] = columns[0] if len(columns) == 1 else list(zip(*columns, strict=True))
        if cells[0] == cells[-1] and cells.count(cells[0]) == len(cells):
            self._learn(cells[:1], block)
            return np.full(len(cells), self._known[cells[0]])
        try:
            return self._numbers(cells)
        except KeyError:
            self._learn(cells, block)
            return self._numbers(cells)

    def _numbers(self, cells: Sequence[Any]) -> Integers:
        return np.fromiter(map(self._known.__getitem__, cells), np.int64, len(cells))

    def _learn(self, cells: Sequence[Any], block: Block) -> None:
        if len(self._known) > _REMEMBERED:
            self._known.clear()
        row = 0
        for cell in dict.fromkeys(cells):
            if cell not in self._known:
                row = cells.index(cell, row)
                line = int(block.lines[row])
                try:
                    self._known[cell] = self._work(block.row(row), line)
                except InputError as error:
                    raise InputError(f"{Place(self._file, line)}: {error}") from None
