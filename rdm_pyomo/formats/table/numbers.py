"""Reads the numbers of a table, with decimal points or commas and any thousands separators."""

import math
import re
from collections.abc import Callable, Sequence

import numpy as np

from rdm_pyomo.arithmetic.interval import Floats
from rdm_pyomo.errors import InputError, Place
from rdm_pyomo.formats.amounts import parse_number, tolerance_parts
from rdm_pyomo.formats.series.channels import BLANK
from rdm_pyomo.formats.table.cells import Cells, NumberCell, RowBlock, clean
from rdm_pyomo.formats.table.quality import LARGEST, SENTINELS

_SENTINELS = np.array(sorted(SENTINELS))
_LEAST_SENTINEL = np.abs(_SENTINELS).min()
_SAMPLED = 40  # cells of a block, as evidence of the decimal mark
_SPACED = re.compile(r"[^\d.,]*\d{1,3}([\s'’]\d{3})+([.,]\d*)?")
_GROUPED = {
    ".": re.compile(r"[^\d.,]*[1-9]\d{0,2}((,\d{3})+\.\d*|(,\d{3}){2,})"),
    ",": re.compile(r"[^\d.,]*[1-9]\d{0,2}((\.\d{3})+,\d*|(\.\d{3}){2,})"),
}
_EITHER_WAY = re.compile(r"[^\d.,]*[1-9]\d{0,2}[.,]\d{3}")
_OTHER = {".": ",", ",": "."}


class DecimalMarks:
    """Respells one table's numbers with decimal points.

    The mark in 1,234 or 1.234 is taken for a decimal mark, and `doubts` says whether the rest of the
    table bears that out.
    """

    def __init__(self, delimiter: str | None, is_export: bool = False) -> None:
        # A program that writes semicolons does so because its commas are decimal. People are less regular.
        self._presumed = {"."} if delimiter != ";" else {","} if is_export else set()
        self._proved: set[str] = set()
        self._doubtful: dict[str, tuple[Place, str]] = {}

    def respell(self, text: str, place: Place) -> str:
        if isinstance(text, NumberCell):
            return text
        if not text.replace(".", "", 1).isdigit():
            for mark, pattern in _GROUPED.items():
                if pattern.fullmatch(text):
                    self._proved.add(mark)
                    return text.replace(_OTHER[mark], "").replace(",", ".")
            if _SPACED.fullmatch(text):
                text = re.sub(r"[\s'’]", "", text)
        mark = "," if "," in text else "."
        if text.count(mark) != 1 or _OTHER[mark] in text:
            return text
        if text[-4:-3] == mark and _EITHER_WAY.fullmatch(text):
            self._doubtful.setdefault(mark, (place, text))
        else:
            self._proved.add(mark)
        return text.replace(",", ".")

    @property
    def mark(self) -> str | None:
        """The decimal mark that the numbers so far show, or else the one that the delimiter suggests."""
        marks = self._proved or self._presumed
        return next(iter(marks)) if len(marks) == 1 else None

    def respell_tolerance(self, text: str, place: Place) -> str:
        if isinstance(text, NumberCell) or "+" not in text.removeprefix("+/-"):
            return self.respell(text, place)
        return "+".join(self.respell(part, place) for part in tolerance_parts(text))

    def doubts(self) -> list[tuple[Place, str]]:
        """Once all numbers are read: a problem for each mark that stayed ambiguous."""
        return [
            (
                place,
                f"'{text}' is ambiguous: '{mark}' could be a decimal mark or a thousands separator; write "
                f"{text}0 for the first or {text.replace(mark, '')} for the second, and use one decimal "
                "mark throughout",
            )
            for mark, (place, text) in self._doubtful.items()
            if (self._proved or self._presumed) != {mark}
        ]


class BlockNumbers:
    """Reads the numbers of one export, a block at a time. `reason` numbers the ways of being bad."""

    def __init__(self, file: str, delimiter: str | None, reason: Callable[[str], int]) -> None:
        self.marks = DecimalMarks(delimiter, is_export=True)
        self._file, self._reason = file, reason

    def read(
        self, block: RowBlock, columns: Sequence[int], is_chosen: np.ndarray
    ) -> tuple[Cells, Floats, Floats]:
        """The chosen cells of the columns, their values, and the numbers of the reasons against them.

        A bad cell has the value NaN, and only then does its reason count.
        """
        cells, lines = block.cells[list(columns)], np.tile(block.lines, len(columns))
        cells = Cells(cells.text, cells.starts.ravel(), cells.ends.ravel())
        if not is_chosen.all():
            cells, lines = cells[is_chosen.ravel()], lines[is_chosen.ravel()]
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
