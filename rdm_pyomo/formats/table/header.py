"""Finds the row of headings of a table, below any title.

A measurement table's header is known by the names of its columns. An export's header may be in any words, so
it is known by standing above the first rows that have times.
"""

import difflib
import re
from collections import Counter
from collections.abc import Collection, Iterable, Sequence

from rdm_pyomo.errors import InputError, Place
from rdm_pyomo.formats import times
from rdm_pyomo.formats.readings import FIELDS
from rdm_pyomo.formats.table import contents
from rdm_pyomo.formats.table.cells import HeaderRow, clean, key
from rdm_pyomo.formats.table.headings import role_of

_ALIASES = {"units": "unit", "timestamp": "time", "datetime": "time"}
_OPTIONAL = ("terminal", "unit", "time")
_KNOWN = (*FIELDS, "date")
_EXPECTED = "element, quantity, and lower with upper or value with tolerance"
NO_HEADER = (
    f"no header row was found; one row must name the columns {_EXPECTED}. "
    "For a historian's or a meter system's export, add --tags"
)
NO_EXPORT_HEADER = (
    "no table was found; an export needs a row of headings above rows that each have a time, such as "
    "2025-03-14 09:30, and a measurement table needs the columns element, quantity, value and tolerance"
)
_MOST_CELLS = 12  # of a row, that are tried as its time
_MOST_HEADER_ROWS = 6


def column_key(title: str) -> str:
    """The name of one of our own columns, from its heading as the user wrote it."""
    name = re.sub(r"[\s_/#-]", "", clean(title).lower())
    bare = re.split(r"[(\[]", name)[0]
    # A remark in brackets cannot change what these columns mean; on a number it could be a unit.
    if _ALIASES.get(bare, bare) in (*_OPTIONAL, "date"):
        name = bare
    return _ALIASES.get(name, name)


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
    """The position of each field of a measurement table. A `date` may complete `time`, or stand in for it.

    Raises:
        InputError: A column is missing, repeated or probably mistyped.
    """
    names = [column_key(title) for title in titles]
    columns = {name: names.index(name) for name in _KNOWN if name in names}
    needed = ["element", "quantity"]
    with_unit = {re.split(r"[(\[%]", name)[0]: title for title, name in zip(titles, names, strict=True)}
    has_values = "value" in columns and (exact_values or "tolerance" in columns)
    if not ({"lower", "upper"} <= set(columns) or has_values):
        needed += ["value", "tolerance"] if {"value", "tolerance"} & set(with_unit) else ["lower", "upper"]
    problems = [
        f"name the column '{with_unit[name]}' just '{name}'; a unit goes in a 'unit' column, "
        "and % in the cell"
        if name in with_unit
        else f"the column '{name}' is missing; a table needs {_EXPECTED}"
        + ", and an export needs --tags" * (name == "element")
        for name in needed
        if name not in names
    ]
    unknown = {title: name for title, name in zip(titles, names, strict=True) if not role_of(title)}
    problems += naming_problems(names, columns, unknown, _OPTIONAL, 0.8)
    if problems:
        raise InputError(*(f"{place}: {problem}" for problem in problems))
    return columns


def naming_problems(
    names: Sequence[str],
    found: Collection[str],
    titles: dict[str, str],
    optional: Iterable[str],
    nearness: float,
) -> list[str]:
    """Problems with columns that come twice, and with `titles` that look like a mistyped optional column."""
    absent = [name for name in optional if name not in found]
    return [f"more than one column gives '{name}'" for name in found if names.count(name) > 1] + [
        f"the column '{title}' looks like '{meant}'; name it that, or something unlike it"
        for title, name in titles.items()
        if name not in found
        for meant in difflib.get_close_matches(name[:40], absent, 1, nearness)
    ]


def locate_export_header(rows: Sequence[Sequence[str]], known: Collection[str] = ()) -> HeaderRow | None:
    """The header of an export among its first rows. `known` has the keys of the tag map's names."""
    written, counted = zip(*map(_time_positions, rows), strict=True) if rows else ((), ())
    options = []
    for positions, is_written in ((written, True), (counted, False)):
        counts = Counter(k for row in positions for k in row)
        most = max(counts.values(), default=0)
        for column, number in (each for each in counts.items() if each[1] == most):
            body = [k for k, row in enumerate(positions) if column in row]
            if (header := _above(rows, body, known)) is not None:
                fitting = sum(len(rows[k]) == len(rows[header]) for k in body)
                options.append(HeaderRow(header, (number + fitting, is_written)))
    return max(options, key=lambda found: found.merit, default=None)


def _time_positions(cells: Sequence[str]) -> tuple[list[int], list[int]]:
    """The positions of the cells that are written as times, and of the plain numbers that could be times."""
    written, counted = [], []
    width = len(cells)
    for k in sorted({*range(min(width, _MOST_CELLS)), width - 1}) if width > 1 else ():
        text = clean(cells[k])
        if times.is_count(text) and not (text.isdigit() and len(text) in (8, 12)):  # as 20250314 is
            counted += [k] * bool(times.meaning(text))
        elif len(text) > 3 and (times.meaning(text) or times.range_ends(text)):
            written.append(k)
    return written, counted


def _above(rows: Sequence[Sequence[str]], body: list[int], known: Collection[str]) -> int | None:
    """The header above the rows `body`. A title may have a date too, but it has no full row above it."""
    filled = [sum(bool(clean(cell)) for cell in row) for row in rows]
    usual = sorted(filled[k] for k in body)[len(body) // 2]
    needed, is_body = max(2, usual - 1), set(body)
    for first in body:
        candidates: list[int] = []
        for k in reversed(range(first)):
            if k in is_body or len(candidates) == _MOST_HEADER_ROWS:
                break
            if filled[k] >= needed:
                candidates.append(k)
        if candidates:
            return max(candidates, key=lambda k: _header_merit(rows[k], filled[k], known))
    return None


def _header_merit(cells: Sequence[str], filled: int, known: Collection[str]) -> tuple[bool, int, bool, int]:
    """Ranks several rows of headings. The one with the tags is best, and units or readings are worst."""
    units = sum(bool(contents.unit_of_remark(cell)) for cell in cells)
    is_reading = any(contents.is_number(cell) and not clean(cell).isdigit() for cell in cells)
    is_unit_row = units > 0 and (filled < len(cells) or len(set(cells)) < len(cells) or units >= filled - 1)
    return not is_reading, sum(key(cell) in known for cell in cells), not is_unit_row, filled
