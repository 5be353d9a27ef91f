"""Decimal commas and thousands separators."""

import re

from rdm_pyomo.errors import Place
from rdm_pyomo.formats.amounts import tolerance_parts

_SPACED = re.compile(r"[^\d.,]*\d{1,3}([\s'’]\d{3})+([.,]\d*)?")
_GROUPED = {
    ".": re.compile(r"[^\d.,]*[1-9]\d{0,2}((,\d{3})+\.\d*|(,\d{3}){2,})"),
    ",": re.compile(r"[^\d.,]*[1-9]\d{0,2}((\.\d{3})+,\d*|(\.\d{3}){2,})"),
}
_EITHER_WAY = re.compile(r"[^\d.,]*[1-9]\d{0,2}[.,]\d{3}")
_OTHER = {".": ",", ",": "."}


class NumberCell(str):
    """A number from a workbook or a DataFrame, which no locale has spelled."""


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
        """The one that the numbers so far bear out, or else that the table's delimiter suggests."""
        marks = self._proved or self._presumed
        return next(iter(marks)) if len(marks) == 1 else None

    def respell_tolerance(self, text: str, place: Place) -> str:
        if isinstance(text, NumberCell) or "+" not in text.removeprefix("+/-"):
            return self.respell(text, place)
        return "+".join(self.respell(part, place) for part in tolerance_parts(text))

    def doubts(self) -> list[tuple[Place, str]]:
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
