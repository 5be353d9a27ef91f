"""Lists the tables in a folder that was given in place of a table."""

import os
from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from rdm_pyomo.errors import InputError
from rdm_pyomo.formats.table.cells import HeaderRow, Locate
from rdm_pyomo.formats.table.files import open_table
from rdm_pyomo.formats.table.header import column_key
from rdm_pyomo.wording import listing

_TABLES = (".csv", ".tsv", ".tab", ".xlsx", ".xlsm", ".xls")
_MAYBE_TABLES = (".txt", ".xml", ".nem12", "")  # a folder's licence or notes may be named so too
_RESULTS = ("bounds.csv", "point.csv", "verdicts.csv")


def tables_in(sources: Iterable[Any], locate: Locate) -> tuple[list[Any], list[str]]:
    """The sources with each folder replaced by its tables, and warnings about what else the folders hold.

    Raises:
        InputError: A folder holds no table.
    """
    tables, warnings = [], []
    for source in sources:
        if not (isinstance(source, str | os.PathLike) and str(source) and Path(source).is_dir()):
            tables.append(source)
            continue
        entries = _entries(Path(source))
        found = [path for path in entries if _holds_readings(path, locate)]
        kept = set(found)
        others = [path.name + "/" * path.is_dir() for path in entries if path not in kept]
        if not found:
            held = f"it holds only {listing(others)}" if others else "it is empty"
            raise InputError(
                f"{source}: the folder has no table of readings (.csv, .tsv, .xlsx or .xml); {held}"
            )
        tables += found
        if others:
            warnings.append(
                f"{source}: these are not tables of readings, and were not read: {listing(others)}."
            )
    return tables, warnings


def _entries(folder: Path) -> list[Path]:
    """In order of name, without hidden files and the lock files that Excel keeps beside open workbooks."""
    try:
        return sorted(path for path in folder.iterdir() if not path.name.startswith((".", "~$")))
    except OSError as error:
        raise InputError(f"{folder}: the folder cannot be read ({error.strerror})") from None


def _holds_readings(path: Path, locate: Locate) -> bool:
    """A file that is named as a table counts even if it is damaged, so that reading it reports the damage."""
    suffix = path.suffix.lower()
    is_result = path.name in _RESULTS and path.with_name("summary.json").exists()
    if path.is_dir() or is_result or suffix not in (*_TABLES, *_MAYBE_TABLES):
        return False
    if suffix in _TABLES:
        return not (_is_empty(path) or _is_tag_map(path))
    return _has_header(path, locate) and not _is_tag_map(path)


def _is_empty(path: Path) -> bool:
    """A meter that sent nothing may leave a file of no bytes, which must not stop the others being read."""
    with suppress(OSError):
        return path.is_file() and not path.stat().st_size
    return False


def _has_header(path: Path, locate: Locate) -> bool:
    with suppress(InputError), open_table(path, locate, ""):
        return True
    return False


def _is_tag_map(path: Path) -> bool:
    with suppress(InputError), open_table(path, _locate_tag_map, "") as table:
        return not table.format
    return False


def _locate_tag_map(rows: Sequence[Sequence[str]]) -> HeaderRow | None:
    for number, row in enumerate(rows[:10]):
        keys = set(map(column_key, row))
        if {"tag", "element", "quantity"} <= keys and not keys & {"value", "lower"}:
            return HeaderRow(number, ())
    return None
