"""Results as rows of CSV."""

import re
from collections.abc import Iterable, Iterator
from functools import lru_cache
from typing import TYPE_CHECKING, Any

from rdm_pyomo.grid.measurement import Address

if TYPE_CHECKING:
    from rdm_pyomo.methods.outcome import Outcome

BOUNDS_COLUMNS = (*Address._fields, "lower", "upper")
Row = tuple[Any, ...]

# A spreadsheet may split a line at a semicolon, a tab or a space, so those are quoted too.
_PLAIN = re.compile(r"[\w.:+-]*")
_FORMULA = re.compile(r"\s*[=+@-]")


def bounds_rows(outcome: "Outcome") -> Iterator[Row]:
    """The cells under `BOUNDS_COLUMNS`."""
    ends = zip(outcome.bounds.lo.tolist(), outcome.bounds.hi.tolist(), strict=True)
    return (address + pair for address, pair in zip(outcome.problem.wanted, ends, strict=True))


def marked(columns: Row, rows: Iterable[Row], guaranteed: bool) -> Iterator[Row]:
    """The header, then the rows. Those of a method with no guarantee say so, wherever they are copied to."""
    yield columns if guaranteed else (*columns, "guaranteed")
    yield from rows if guaranteed else ((*row, False) for row in rows)


def csv_lines(rows: Iterable[Row]) -> Iterator[str]:
    """Numbers keep all their digits, None is blank, and no text becomes a formula."""
    for row in rows:
        cells = [_text(cell) if isinstance(cell, str) else "" if cell is None else str(cell) for cell in row]
        yield ",".join(cells) + "\n"


@lru_cache(maxsize=256)
def _text(cell: str) -> str:
    if _FORMULA.match(cell):
        cell = "'" + cell
    return cell if _PLAIN.fullmatch(cell) else '"' + cell.replace('"', '""') + '"'
