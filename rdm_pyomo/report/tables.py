"""Results as the rows of tables, and those as CSV."""

import itertools
import re
from collections.abc import Iterable, Iterator, Sequence
from functools import lru_cache
from typing import TYPE_CHECKING, Any

from rdm_pyomo.arithmetic.interval import Floats
from rdm_pyomo.errors import Place
from rdm_pyomo.grid.measurement import Address, Measurement

if TYPE_CHECKING:
    from rdm_pyomo.analysis.diagnosis.influence import Contribution
    from rdm_pyomo.analysis.findings import Findings
    from rdm_pyomo.analysis.placement.plan import Placement
    from rdm_pyomo.estimation.limits.verdicts import Item, Verdicts
    from rdm_pyomo.estimation.outcome import Outcome
    from rdm_pyomo.estimation.point import Point

BOUNDS_COLUMNS = (*Address._fields, "lower", "upper")
POINT_COLUMNS = (*Address._fields, "value")
PLACEMENT_COLUMNS = (*Address._fields, "width", "undecided")
VERDICT_COLUMNS = (*BOUNDS_COLUMNS, "limit_lower", "limit_upper", "verdict", "rests_on", "about")
MEASUREMENT_COLUMNS = (*BOUNDS_COLUMNS, "file", "line")
SUSPECT_COLUMNS = (*MEASUREMENT_COLUMNS, "kind", "widening", "hint", "set_aside")
CONTRIBUTION_COLUMNS = (*Address._fields, "share", "kind", "file", "line")
Row = tuple[Any, ...]

# A spreadsheet may split a line at a semicolon, a tab or a space, so those are quoted too.
_PLAIN = re.compile(r"[\w.:+-]*")
_FORMULA = re.compile(r"\s*[=+@-]")
_BATCH_ROWS = 4096


def bounds_rows(outcome: "Outcome") -> Iterator[Row]:
    """The cells under `BOUNDS_COLUMNS`."""
    ends = zip(outcome.bounds.lo.tolist(), outcome.bounds.hi.tolist(), strict=True)
    return (address + pair for address, pair in zip(outcome.wanted, ends, strict=True))


def point_rows(point: "Point | None") -> Iterator[Row]:
    """The cells under `POINT_COLUMNS`."""
    pairs = zip(point.outcome.wanted, point.values.tolist(), strict=True) if point else ()
    return ((*address, value) for address, value in pairs)


def placement_rows(placement: "Placement | None") -> Iterator[Row]:
    """The cells under `PLACEMENT_COLUMNS`. A meter has a row for each quantity that it reads."""
    steps = placement.steps if placement else []
    return ((*address, step.width, step.undecided) for step in steps for address in step.meter)


def verdict_rows(verdicts: "Verdicts", items: "Iterable[Item] | None" = None) -> Iterator[Row]:
    """The cells under `VERDICT_COLUMNS`, for some of the verdicts' items or else for all."""
    about = "interval means" if verdicts.of_means else "an instant"
    for item in verdicts.items if items is None else items:
        bound = item.element, item.terminal, item.phase, item.quantity, item.lower, item.upper
        yield (*bound, item.limit_lower, item.limit_upper, item.verdict, item.rests_on or None, about)


def measurement_row(row: Measurement) -> Row:
    return (*row.address, row.lower, row.upper, *_place(row.place))


def suspect_rows(findings: "Findings") -> Iterator[Row]:
    for each in findings.diagnosis.suspects if findings.diagnosis else ():
        yield (
            *measurement_row(each.row),
            each.kind,
            each.widening,
            each.hint,
            each.row in findings.set_aside,
        )


def contribution_rows(shares: "list[Contribution]") -> Iterator[Row]:
    return ((*each.address, each.share, each.kind, *_place(each.place)) for each in shares)


def _place(place: Place | None) -> Row:
    return (place.file, place.line) if place else (None, None)


def marked(columns: Row, rows: Iterable[Row], guaranteed: bool) -> Iterator[Row]:
    """The header, then the rows. Those of a method with no guarantee say so, wherever they are copied to."""
    yield columns if guaranteed else (*columns, "guaranteed")
    yield from rows if guaranteed else ((*row, False) for row in rows)


def address_lines(
    addresses: Sequence[Address], columns: Sequence[Floats], before: Row = (), after: Row = ()
) -> str:
    """CSV for the large tables: each address and its numbers, between cells that all the lines share."""
    start = "".join(f"{_text(cell)}," for cell in before)
    end = "".join(f",{_text(cell)}" for cell in after) + "\n"
    cells = zip(
        _address_texts(tuple(addresses)), *(map(repr, each.tolist()) for each in columns), strict=True
    )
    return start + (end + start).join(map(",".join, cells)) + end if addresses else ""


def bounds_lines(outcome: "Outcome", before: Row = ()) -> str:
    """The lines of bounds.csv, below a header that `marked` has made."""
    after = () if outcome.guaranteed else (False,)
    return address_lines(outcome.wanted, (outcome.bounds.lo, outcome.bounds.hi), before, after)


def point_lines(point: "Point | None", before: Row = ()) -> str:
    return address_lines(point.outcome.wanted, (point.values,), before) if point else ""


def csv_lines(rows: Iterable[Row]) -> Iterator[str]:
    """Numbers keep all their digits, None is blank, and no text becomes a formula."""
    rows, size = iter(rows), 1  # the header comes alone, so that a column of numbers holds nothing else
    while batch := list(itertools.islice(rows, size)):
        columns = zip(*batch, strict=True)
        texts = [map(repr if set(map(type, cells)) == {float} else _text, cells) for cells in columns]
        yield from [line + "\n" for line in map(",".join, zip(*texts, strict=True))]
        size = _BATCH_ROWS


@lru_cache(maxsize=1)  # the bounds and the point have the same addresses, at every time of a series
def _address_texts(addresses: tuple[Address, ...]) -> list[str]:
    columns = (map(_text, cells) for cells in zip(*addresses, strict=True))
    return list(map(",".join, zip(*columns, strict=True)))


@lru_cache(maxsize=256, typed=True)
def _text(cell: Any) -> str:
    if not isinstance(cell, str):
        return "" if cell is None else str(cell)
    if _FORMULA.match(cell):
        cell = "'" + cell
    return cell if _PLAIN.fullmatch(cell) else '"' + cell.replace('"', '""') + '"'
