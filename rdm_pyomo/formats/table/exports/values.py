"""An export's cells as numbers, with the reason wherever a cell is none."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from rdm_pyomo.arithmetic.interval import Floats
from rdm_pyomo.errors import InputError, Place
from rdm_pyomo.formats.amounts import parse_number
from rdm_pyomo.formats.readings import BLANK
from rdm_pyomo.formats.table.blocks import RowBlock, Cells
from rdm_pyomo.formats.table.decimals import DecimalMarks, NumberCell
from rdm_pyomo.formats.table.quality import LARGEST, SENTINELS
from rdm_pyomo.formats.table.source import clean

_SENTINELS = np.array(sorted(SENTINELS))
_LEAST_SENTINEL = np.abs(_SENTINELS).min()
_SAMPLED = 40  # cells of a block, as evidence of the decimal mark


class Numbers:
    """Of one file. `reason` gives the number of each way in which a cell is bad."""

    def __init__(self, file: str, delimiter: str | None, reason: Callable[[str], int]) -> None:
        self.marks = DecimalMarks(delimiter, is_export=True)
        self._file, self._reason = file, reason

    def read(
        self, block: RowBlock, columns: Sequence[int], is_chosen: np.ndarray
    ) -> tuple[Cells, Floats, Floats]:
        """The chosen cells of the columns; their values, NaN where bad; and there the reason's number."""
        cells = block.cells[list(columns)][is_chosen]
        lines = np.broadcast_to(block.lines, is_chosen.shape)[is_chosen]
        if block.typed:
            typed = np.array([block.typed[k] for k in columns], object)[is_chosen]
            values = np.array(list(map(self._one, typed, lines.tolist())))
        else:
            values = self._at_once(cells, lines)
        reasons = np.zeros(len(values))
        (large,) = np.nonzero(~(np.abs(values) < _LEAST_SENTINEL))  # or NaN
        bad = large[~(np.abs(values[large]) < LARGEST) | np.isin(values[large], _SENTINELS)]
        if len(bad):
            _, first, again = np.unique(cells[bad].keys(), return_index=True, return_inverse=True)
            texts = map(clean, cells[bad[first]].strings())
            numbers = np.array([self._reason(f"'{text[:40]}'" if text else BLANK) for text in texts])
            values[bad], reasons[bad] = math.nan, numbers[again]
        return cells, values, reasons

    def _at_once(self, cells: Cells, lines: np.ndarray) -> Floats:
        """Once the decimal mark is settled, only cells that are not plain numbers are looked at singly."""
        sampled = slice(None, None, 1 + len(cells) // _SAMPLED)
        for text, line in zip(cells[sampled].strings(), lines[sampled].tolist(), strict=True):
            self.marks.respell(clean(text), Place(self._file, line))
        values = cells.numbers(self.marks.mark) if self.marks.mark else np.full(len(cells), math.nan)
        (odd,) = np.nonzero(np.isnan(values) & (cells.ends > cells.starts))
        if len(odd):
            _, first, again = np.unique(cells[odd].keys(), return_index=True, return_inverse=True)
            found = map(self._one, cells[odd[first]].strings(), lines[odd[first]].tolist())
            values[odd] = np.array(list(found))[again]
        return values

    def _one(self, cell: str, line: int) -> float:
        text = cell if isinstance(cell, NumberCell) else clean(cell)
        try:
            return float(parse_number(self.marks.respell(text, Place(self._file, line)), "value"))
        except InputError:
            return math.nan
