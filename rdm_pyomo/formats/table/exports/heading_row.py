"""Finding an export's header, in any words and below any preamble: it stands above the first times."""

from collections import Counter
from collections.abc import Collection, Sequence

from rdm_pyomo.formats import times
from rdm_pyomo.formats.table import contents
from rdm_pyomo.formats.table.exports.tags import key
from rdm_pyomo.formats.table.source import HeaderRow, clean

NO_EXPORT_HEADER = (
    "no table was found; an export needs a row of headings above rows that each have a time, such as "
    "2025-03-14 09:30, and a measurement table needs the columns element, phase, quantity and tolerance"
)
_MOST_CELLS = 12  # of a row, that are tried as its time
_MOST_HEADER_ROWS = 6


def locate_export_header(rows: Sequence[Sequence[str]], known: Collection[str] = ()) -> HeaderRow | None:
    """`known` has the keys of the tag map's names."""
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
    """Of the cells that are written as times, and of those that are numbers which could be."""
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
    """A preamble may have a date too, but it has few cells, and no full row above it."""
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
            return max(candidates, key=lambda k: _likeness(rows[k], filled[k], known))
    return None


def _likeness(cells: Sequence[str], filled: int, known: Collection[str]) -> tuple[bool, int, bool, int]:
    """Of several rows of headings, the one with the tags.

    A row of units or of readings is the last choice.
    """
    units = sum(bool(contents.unit_of_remark(cell)) for cell in cells)
    is_reading = any(contents.is_number(cell) and not clean(cell).isdigit() for cell in cells)
    is_unit_row = units > 0 and (filled < len(cells) or len(set(cells)) < len(cells) or units >= filled - 1)
    return not is_reading, sum(key(cell) in known for cell in cells), not is_unit_row, filled
