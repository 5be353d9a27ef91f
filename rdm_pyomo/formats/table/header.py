"""Finding a measurement table's header, and which column holds which field."""

import difflib
import re
from collections.abc import Iterable, Sequence

from rdm_pyomo.errors import InputError, Place
from rdm_pyomo.formats.readings import FIELDS
from rdm_pyomo.formats.table.headings import role_of
from rdm_pyomo.formats.table.source import HeaderRow, clean

_ALIASES = {"units": "unit", "timestamp": "time", "datetime": "time"}
_OPTIONAL = ("terminal", "unit", "time")
_KNOWN = (*FIELDS, "date")
_EXPECTED = "element, phase, quantity, and lower with upper or value with tolerance"
NO_HEADER = (
    f"no header row was found; one row must name the columns {_EXPECTED}. "
    "For a historian's or a meter system's export, add --tags"
)


def column_key(title: str) -> str:
    key = re.sub(r"[\s_/#-]", "", clean(title).lower())
    bare = re.split(r"[(\[]", key)[0]
    # A remark in brackets cannot change what these columns mean; on a number it could be a unit.
    if _ALIASES.get(bare, bare) in (*_OPTIONAL, "date"):
        key = bare
    return _ALIASES.get(key, key)


def likeness(cells: Iterable[str]) -> int:
    """How many of our columns a row names. Three make it a header."""
    return len({column_key(cell) for cell in cells}.intersection(FIELDS))


def is_header(cells: Iterable[str]) -> bool:
    return likeness(cells) >= 3


def locate_header(rows: Sequence[Sequence[str]]) -> HeaderRow | None:
    return next((HeaderRow(k, (-k, likeness(row))) for k, row in enumerate(rows) if is_header(row)), None)


def names_addresses(cells: Iterable[str]) -> bool:
    """Whether a header is a measurement table's. An export may have a time, a value and a unit too."""
    keys = {column_key(cell) for cell in cells}
    return {"element", "quantity"} <= keys and bool(keys & {"lower", "upper", "tolerance"})


def find_columns(titles: Sequence[str], place: Place, exact_values: bool = False) -> dict[str, int]:
    """Each field's position. A `date` column may complete `time`, or stand in for it."""
    keys = [column_key(title) for title in titles]
    columns = {key: keys.index(key) for key in _KNOWN if key in keys}
    problems = [f"more than one column gives '{key}'" for key in columns if keys.count(key) > 1]
    needed = ["element", "quantity"]
    with_unit = {re.split(r"[(\[%]", key)[0]: title for title, key in zip(titles, keys, strict=True)}
    has_values = "value" in columns and (exact_values or "tolerance" in columns)
    if not ({"lower", "upper"} <= set(columns) or has_values):
        needed += ["value", "tolerance"] if {"value", "tolerance"} & set(with_unit) else ["lower", "upper"]
    problems += [
        f"name the column '{with_unit[key]}' just '{key}'; a unit goes in a 'unit' column, and % in the cell"
        if key in with_unit
        else f"the column '{key}' is missing; a table needs {_EXPECTED}"
        + ", and an export needs --tags" * (key == "element")
        for key in needed
        if key not in keys
    ]
    absent = [key for key in _OPTIONAL if key not in columns]
    for title, key in zip(titles, keys, strict=True):
        for meant in (
            () if key in columns or role_of(title) else difflib.get_close_matches(key[:40], absent, 1, 0.8)
        ):
            problems.append(
                f"the column '{title}' looks like '{meant}'; name it that, or something unlike it"
            )
    if problems:
        raise InputError(*(f"{place}: {problem}" for problem in problems))
    return columns
