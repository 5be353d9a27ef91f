"""Work on a column that is done once for each distinct cell, however many rows there are."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from rdm_pyomo.errors import InputError, Place
from rdm_pyomo.formats.series.scratch import Integers
from rdm_pyomo.formats.table.blocks import RowBlock

_REMEMBERED = 200_000


class Codes:
    """`work` gets the first row that has new cells in the `columns`, and its line, and numbers them."""

    def __init__(self, file: str, columns: Sequence[int], work: Callable[[list[str], int], int]) -> None:
        self._file, self._columns, self._work = file, columns, work
        self._known: dict[Any, int] = {}

    def of(self, block: RowBlock) -> Integers:
        """Only rows that differ from the one above are looked up."""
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
