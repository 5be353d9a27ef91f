"""Opens Excel workbooks and DataFrames, whose cells have types, as tables of text."""

import datetime
import itertools
import numbers
import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from decimal import Decimal
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rdm_pyomo.errors import InputError, Place, import_extra
from rdm_pyomo.formats.table.cells import HEAD_ROWS, Locate, NumberCell, RawTable, Row
from rdm_pyomo.formats.table.nem12 import nem12_delimiter, nem12_table
from rdm_pyomo.formats.text import MAX_FILE_BYTES, open_binary

if TYPE_CHECKING:
    from pandas import DataFrame

_SHEET_ROWS = 2**20  # Excel's own limit
_FIRST_ROWS = 50
#: What a cell with the time of day 24:00 holds, in workbooks that count days from 1900 and from 1904.
_END_OF_DAY = (datetime.datetime(1900, 1, 1), datetime.datetime(1904, 1, 2))
_LITERALS = re.compile(r'"[^"]*"|\\.')  # in a number format
_MERGED = re.compile(rb'mergeCell ref="([A-Z]+\d+:[A-Z]+\d+)"')
_FORMULA = re.compile(rb"<(?:\w+:)?f[ >/]")


def _text(value: object) -> str:
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(round(value.total_seconds()), 60)
        return f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        return NumberCell(str(value).removesuffix(".0"))
    return "" if value is None else str(value)


def frame_table(frame: "DataFrame") -> RawTable:
    """A DataFrame as a table. Its rows are numbered as in a CSV file of it, and NaN is a blank cell."""
    levels = [name for name in frame.index.names if name is not None and name not in frame.columns]
    frame = frame.reset_index(levels) if levels else frame
    if frame.index.dtype.kind == "M" and frame.index.name is None and "element" not in frame.columns:
        frame = frame.reset_index()
    rows = (
        [_text(None if blank else value) for value, blank in zip(values, blanks, strict=True)]
        for values, blanks in zip(frame.itertuples(False, None), frame.isna().to_numpy(), strict=True)
    )
    first = list(itertools.islice(rows, _FIRST_ROWS))
    header = 1, [str(title) for title in frame.columns]
    return RawTable("DataFrame", header, enumerate(itertools.chain(first, rows), 2), first_rows=first)


@contextmanager
def open_workbook(path: Path, locate: Locate) -> Iterator[RawTable | None]:
    """Open the one sheet that holds a table. The result is None if no sheet does."""
    with _damage_reported(path), zipfile.ZipFile(path) as archive:
        if not any(name.endswith((".rels", "[Content_Types].xml")) for name in archive.namelist()):
            raise InputError(f"{path}: this is a zip archive and not an .xlsx workbook; unpack it first")
    openpyxl = import_extra("openpyxl", "excel", f"{path}: reading a workbook")
    with ExitStack() as stack:
        stack.enter_context(warnings.catch_warnings(action="ignore"))  # about styles and the like

        def load(data_only: bool) -> Any:
            stream = stack.enter_context(open_binary(path, MAX_FILE_BYTES))
            if sum(part.file_size for part in zipfile.ZipFile(stream).infolist()) > 2 * MAX_FILE_BYTES:
                raise InputError(f"{path}: the workbook is too large once unpacked; save it as CSV")
            book = openpyxl.load_workbook(stream, read_only=True, data_only=data_only, keep_links=False)
            return stack.enter_context(closing(book))

        with _damage_reported(path):
            sheets = zip(load(data_only=True).worksheets, load(data_only=False).worksheets, strict=True)
        tables = {}
        for values, formulas in sheets:
            rows = _sheet_rows(values, formulas, path)
            head = list(itertools.islice(rows, HEAD_ROWS))
            grid = [cells for _, cells in head]
            if nem12_delimiter([",".join(cells) for cells in grid]):
                tables[values.title] = nem12_table(str(path), itertools.chain(head, rows), None)
            elif found := locate(grid):
                body = itertools.chain(head[found.row + 1 :], rows)
                tables[values.title] = RawTable(
                    str(path),
                    head[found.row],
                    body,
                    above=grid[: found.row],
                    first_rows=grid[found.row + 1 :],
                )
        if len(tables) > 1:
            raise InputError(f"{path}: the sheets {', '.join(tables)} each hold a table; keep one of them")
        yield next(iter(tables.values()), None)


@contextmanager
def _damage_reported(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except Exception as error:  # openpyxl lets through whatever zipfile, zlib and the XML parser raise
        raise InputError(f"{path}: this is not a readable .xlsx workbook ({error})") from None


def _sheet_rows(values: Any, formulas: Any, path: Path) -> Iterator[Row]:
    """A cell that is merged downward holds for each of its rows, as it appears to."""
    with _damage_reported(path):
        for sheet in (values, formulas):
            sheet.reset_dimensions()  # some programs state a wrong size
        merged, has_formulas = _survey(values)
        formula_rows = formulas.iter_rows() if has_formulas else itertools.repeat(())
        carried: dict[int, tuple[str, int]] = {}
        rows = zip(range(1, _SHEET_ROWS + 1), values.iter_rows(), formula_rows, strict=False)
        for line, cells, sources in rows:
            for cell, source in zip(cells, sources, strict=False):
                if source.data_type == "f" and cell.value is None and cell.data_type == "n":
                    raise InputError(
                        f"{Place(str(path), line)}: the formula in {source.coordinate} has no saved result; "
                        "open the workbook in a spreadsheet program and save it"
                    )
            texts = [_shown(cell) for cell in cells]
            carried = {column: held for column, held in carried.items() if held[1] >= line}
            carried |= {k: (texts[k], last) for k, last in merged.get(line, ()) if k < len(texts)}
            for column, (text, _) in carried.items():
                texts += [""] * (column + 1 - len(texts))
                texts[column] = text
            yield line, texts


def _survey(sheet: Any) -> tuple[dict[int, list[tuple[int, int]]], bool]:
    """Find a sheet's merged cells, and whether it has any formula. openpyxl tells neither while it streams.

    Merged cells are listed under their first row, each as its column and its last row.
    """
    from openpyxl.utils import range_boundaries

    with sheet._get_source() as source:
        markup = source.read()
    merged: dict[int, list[tuple[int, int]]] = {}
    for reference in _MERGED.findall(markup):
        column, first, _, last = range_boundaries(reference.decode())
        merged.setdefault(first, []).append((column - 1, last))
    return merged, bool(_FORMULA.search(markup))


def _shown(cell: Any) -> str:
    """The text that a cell shows. One that shows 1% holds 0.01, which as a tolerance would be absolute."""
    if cell.value in _END_OF_DAY:
        return "24:00:00"
    text = _text(cell.value)
    if not isinstance(text, NumberCell) or "%" not in cell.number_format:
        return text
    is_scaled = "%" in _LITERALS.sub("", cell.number_format)
    return NumberCell(f"{Decimal(text).scaleb(2 * is_scaled):f}%")
