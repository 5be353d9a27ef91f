"""Finding a table's header, and which column holds which field."""

import difflib
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

from rdm_pyomo.errors import InputError, Place
from rdm_pyomo.formats.readings import FIELDS

Row = tuple[int, Sequence[str]]  # a line number and its cells

MAX_TITLE_ROWS = 200
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\x1a"))
_ALIASES = {"units": "unit", "timestamp": "time", "datetime": "time"}
_OPTIONAL = ("terminal", "unit", "time")
_KNOWN = (*FIELDS, "date")
_EXPECTED = "element, phase, quantity, and lower with upper or value with tolerance"


@dataclass(frozen=True)
class Table:
    """The rows below a header."""

    file: str
    header: Row
    rows: Iterator[Row]
    delimiter: str | None = None  # None where cells are not cut from a line of text


def clean(cell: str) -> str:
    """Without the spaces around it, and the marks that cannot be seen."""
    return (cell if cell.isascii() and "\x1a" not in cell else cell.translate(_INVISIBLE)).strip()


def _key(title: str) -> str:
    key = re.sub(r"[\s_/#-]", "", clean(title).lower())
    bare = re.split(r"[(\[]", key)[0]
    # A remark in brackets cannot change what these columns mean; on a number it could be a unit.
    if _ALIASES.get(bare, bare) in (*_OPTIONAL, "date"):
        key = bare
    return _ALIASES.get(key, key)


def likeness(cells: Iterable[str]) -> int:
    """How many of our columns a row names. Three make it a header."""
    return len({_key(cell) for cell in cells}.intersection(FIELDS))


def is_header(cells: Iterable[str]) -> bool:
    return likeness(cells) >= 3


def no_header(file: str) -> InputError:
    return InputError(f"{file}: no header row was found; one row must name the columns {_EXPECTED}")


def find_columns(titles: Sequence[str], place: Place) -> dict[str, int]:
    """Each field's position. A `date` column may complete `time`, or stand in for it."""
    keys = [_key(title) for title in titles]
    columns = {key: keys.index(key) for key in _KNOWN if key in keys}
    problems = [f"more than one column gives '{key}'" for key in columns if keys.count(key) > 1]
    needed = ["element", "phase", "quantity"]
    with_unit = {re.split(r"[(\[%]", key)[0]: title for title, key in zip(titles, keys, strict=True)}
    if not ({"lower", "upper"} <= set(columns) or {"value", "tolerance"} <= set(columns)):
        needed += ["value", "tolerance"] if {"value", "tolerance"} & set(with_unit) else ["lower", "upper"]
    problems += [
        f"name the column '{with_unit[key]}' just '{key}'; a unit goes in a 'unit' column, and % in the cell"
        if key in with_unit
        else f"the column '{key}' is missing; a table needs {_EXPECTED}"
        for key in needed
        if key not in keys
    ]
    absent = [key for key in _OPTIONAL if key not in columns]
    for title, key in zip(titles, keys, strict=True):
        for meant in () if key in columns else difflib.get_close_matches(key[:40], absent, 1, 0.8):
            problems.append(
                f"the column '{title}' looks like '{meant}'; name it that, or something unlike it"
            )
    if problems:
        raise InputError(*(f"{place}: {problem}" for problem in problems))
    return columns
