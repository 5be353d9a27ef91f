"""A measurement table's rows, added to a scenario."""

import os
import re
import sys
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from rdm_pyomo.errors import InputError, Place
from rdm_pyomo.formats.limits import MAX_TABLE_BYTES
from rdm_pyomo.formats.readings import Readings
from rdm_pyomo.formats.series import join_series
from rdm_pyomo.formats.table.cells import frame_table, open_workbook
from rdm_pyomo.formats.table.decimals import DecimalMarks, NumberCell
from rdm_pyomo.formats.table.delimited import open_delimited
from rdm_pyomo.formats.table.header import Table, clean, find_columns, is_header
from rdm_pyomo.formats.text import open_binary
from rdm_pyomo.grid.scenario import Scenario

if TYPE_CHECKING:
    from pandas import DataFrame

_NUMERIC_FIELDS = ("lower", "upper", "value", "tolerance")
_ZIP_MARK, _OLD_EXCEL_MARK = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
# Not a meter's number such as #12, nor an error of Excel's such as #N/A.
_COMMENT = re.compile(r"\s*#(?!\d|[A-Z/0]+[!?]$|N/A$)")
_CLOCK_ALONE = re.compile(r"\d\d?:")


def add_measurements(scenario: Scenario, source: "Path | str | DataFrame") -> Scenario:
    """The scenario with a table's rows beside those that it has."""
    readings = Readings(scenario.network)
    with _open_table(source) as table:
        remarks = _read(table, readings)
    found = readings.finish()
    if not (found.measurements or found.series):
        remarks.append(f"{table.file}: the table has no readings.")
    return replace(
        scenario,
        measurements=scenario.measurements + found.measurements,
        series=join_series(scenario.series, found.series, Place(table.file)),
        warnings=(*scenario.warnings, *remarks, *found.warnings),
    )


def _open_table(source: "Path | str | DataFrame") -> AbstractContextManager[Table]:
    if not isinstance(source, str | os.PathLike):
        pandas = sys.modules.get("pandas")  # whoever has a DataFrame has imported it
        if pandas is None or not isinstance(source, pandas.DataFrame):
            raise InputError(f"measurements must be a path or a DataFrame, not a {type(source).__name__}")
        return nullcontext(frame_table(source))
    path = Path(source)
    with open_binary(path, MAX_TABLE_BYTES) as stream:
        mark = stream.read(4)
    if mark == _OLD_EXCEL_MARK:
        raise InputError(f"{path}: this is an old .xls or an encrypted workbook; save it as .xlsx or CSV")
    return open_workbook(path) if mark == _ZIP_MARK else open_delimited(path)


def _read(table: Table, readings: Readings) -> list[str]:
    """Hand each row to `readings`, and return warnings about the table as a whole."""
    header_line, titles = table.header
    columns = find_columns(titles, Place(table.file, header_line))
    marks = DecimalMarks(table.delimiter)
    for line, cells in table.rows:
        place = Place(table.file, line)
        fields = {field: _cell(cells[k]) for field, k in columns.items() if k < len(cells)}
        if not any(fields.values()):
            continue
        names_element = "." in fields.get("element", "")
        if _COMMENT.match(cells[0]):
            if names_element and 0 not in columns.values():  # the mark may be part of a label
                readings.skip(place, "the row starts with #")
            continue
        if not names_element and is_header(cells):  # tables that were joined end to end
            titles, columns = cells, find_columns(cells, place)
            continue
        if table.delimiter and len(cells) > len(titles) and _spills(cells, len(titles), columns, table):
            readings.add_problem(
                place,
                f"the row has {len(cells)} cells but the header has {len(titles)}; "
                f"is there a '{table.delimiter}' inside a number or a name?",
            )
            continue
        for field in _NUMERIC_FIELDS:
            if number := fields.get(field):
                fields[field] = marks.respell(number, place)
        if "date" in fields:
            fields["time"] = _dated(fields["date"], fields.get("time", ""))
        readings.add(place, fields)
    for place, doubt in marks.doubts():
        readings.add_problem(place, doubt)
    ignored = [clean(title) for k, title in enumerate(titles) if k not in columns.values() and clean(title)]
    return [f"{table.file}: these columns were not read: {', '.join(ignored)}."] if ignored else []


def _cell(text: str) -> str:
    return text if isinstance(text, NumberCell) else clean(text)


def _spills(cells: Sequence[str], width: int, columns: dict[str, int], table: Table) -> bool:
    """Whether a long row has more than trailing delimiters. A decimal comma may spill into a blank note."""
    if any(map(clean, cells[width:])):
        return True
    numeric = [columns[field] for field in _NUMERIC_FIELDS if field in columns]
    after = max(numeric) + 1
    has_whole_number = any(clean(cells[k]).lstrip("+-±").isdigit() for k in numeric)
    fills_note = after not in columns.values() and cells[after][:1].isdigit()
    return table.delimiter == "," and has_whole_number and fills_note


def _dated(date: str, time: str) -> str:
    if date and _CLOCK_ALONE.match(time):
        return f"{date.removesuffix('T00:00:00')} {time}"
    return time or date
