"""A path or a DataFrame, opened as a table."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from rdm_pyomo.errors import InputError
from rdm_pyomo.formats.limits import MAX_TABLE_BYTES
from rdm_pyomo.formats.table.cells import frame_table, open_workbook
from rdm_pyomo.formats.table.delimited import open_delimited
from rdm_pyomo.formats.table.source import Locate, RawTable
from rdm_pyomo.formats.text import open_binary

_ZIP_MARK, _OLD_EXCEL_MARK = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"


@contextmanager
def open_table(source: Any, locate: Locate, no_header: str, name: str = "measurements") -> Iterator[RawTable]:
    """`no_header` is the error if `locate` finds none, and `name` is what the user calls the source."""
    if not isinstance(source, str | os.PathLike):
        pandas = sys.modules.get("pandas")  # whoever has a DataFrame has imported it
        if pandas is None or not isinstance(source, pandas.DataFrame):
            raise InputError(f"{name} must be a path or a DataFrame, not a {type(source).__name__}")
        yield frame_table(source)
        return
    path = Path(source)
    with open_binary(path, MAX_TABLE_BYTES) as stream:
        mark = stream.read(4)
    if mark == _OLD_EXCEL_MARK:
        raise InputError(f"{path}: this is an old .xls or an encrypted workbook; save it as .xlsx or CSV")
    with (open_workbook if mark == _ZIP_MARK else open_delimited)(path, locate) as table:
        if table is None:
            raise InputError(f"{path}: {no_header}")
        yield table
