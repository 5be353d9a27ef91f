"""A column of an export as numbers, with the reason wherever a cell is none."""

import math
import re
from collections.abc import Callable, Sequence
from contextlib import suppress

import numpy as np

from rdm_pyomo.arithmetic.interval import Floats
from rdm_pyomo.errors import InputError, Place
from rdm_pyomo.formats.amounts import parse_number
from rdm_pyomo.formats.readings import BLANK
from rdm_pyomo.formats.table.decimals import DecimalMarks, NumberCell
from rdm_pyomo.formats.table.quality import LARGEST, SENTINELS
from rdm_pyomo.formats.table.source import clean

_SENTINELS = np.array(sorted(SENTINELS))
_LEAST_SENTINEL = np.abs(_SENTINELS).min()
_NOT_PLAIN = {mark: re.compile(rf"\n(?!-?\d+{re.escape(mark)}?\d*\n)(.*)(?=\n)", re.ASCII) for mark in ".,"}
_MOST_ODD = 100
_OTHER = {".": ",", ",": "."}


class Numbers:
    """Of one file. `reason` gives the number of each way in which a cell is bad."""

    def __init__(self, file: str, delimiter: str | None, reason: Callable[[str], int]) -> None:
        self.marks = DecimalMarks(delimiter, is_export=True)
        self._file, self._is_text, self._reason = file, delimiter is not None, reason
        self._odd: dict[str, float] = {}  # cells that are not plain numbers

    def read(self, cells: Sequence[str], lines: np.ndarray) -> tuple[Floats, Floats]:
        """The values, NaN where bad, and there the reason's number."""
        values = self._at_once(cells, lines) if self._is_text else None
        if values is None:
            values = np.array(
                [self._one(cell, line) for cell, line in zip(cells, lines.tolist(), strict=True)]
            )
        reasons, sizes = values.copy(), np.abs(values)
        if not sizes.max(initial=0) < _LEAST_SENTINEL:  # also if any is NaN
            (large,) = np.nonzero(~(sizes < _LEAST_SENTINEL))
            bad = large[~(sizes[large] < LARGEST) | np.isin(values[large], _SENTINELS)]
            texts = [cells[k] for k in bad.tolist()]
            numbers = {text: self._reason(_why(clean(text))) for text in dict.fromkeys(texts)}
            values[bad], reasons[bad] = math.nan, [numbers[text] for text in texts]
        return values, reasons

    def _at_once(self, cells: Sequence[str], lines: np.ndarray) -> Floats | None:
        """If the decimal mark is settled. Only cells that are not plain numbers are then looked at singly."""
        for k in range(0, len(cells), 1 + len(cells) // 50):
            self.marks.respell(clean(cells[k]), Place(self._file, int(lines[k])))
        mark, text = self.marks.mark, "\n".join(cells)
        if not mark or text.count("\n") != len(cells) - 1:
            return None
        plain = cells if mark == "." else text.replace(",", ".").split("\n")
        if text.isascii() and _OTHER[mark] not in text and "_" not in text:
            with suppress(ValueError):
                return self._floats(cells, plain)
        odd = set(_NOT_PLAIN[mark].findall(f"\n{text}\n"))
        if len(self._odd) + len(odd) > _MOST_ODD:
            self._odd.clear()
        if len(odd) > _MOST_ODD:
            return None
        for cell in sorted(odd - self._odd.keys(), key=cells.index):
            self._odd[cell] = self._one(cell, int(lines[cells.index(cell)]))
        return self._floats(cells, plain)

    def _floats(self, cells: Sequence[str], plain: Sequence[str]) -> Floats:
        return np.fromiter(
            map(float, map(self._odd.get, cells, plain) if self._odd else plain), float, len(cells)
        )

    def _one(self, cell: str, line: int) -> float:
        text = cell if isinstance(cell, NumberCell) else clean(cell)
        try:
            return float(parse_number(self.marks.respell(text, Place(self._file, line)), "value"))
        except InputError:
            return math.nan


def _why(text: str) -> str:
    return f"'{text[:40]}'" if text else BLANK
