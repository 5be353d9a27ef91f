"""Reads a measurement table, in which each row has its own address and tolerance."""

import itertools
from collections.abc import Iterator, Sequence

from rdm_pyomo.errors import InputError, Place
from rdm_pyomo.formats.options import TableOptions
from rdm_pyomo.formats.readings import Readings
from rdm_pyomo.formats.table import contents
from rdm_pyomo.formats.table.cells import COMMENT, HEAD_ROWS, NumberCell, RawTable, Row, clean, too_many_cells
from rdm_pyomo.formats.table.header import find_columns, is_header
from rdm_pyomo.formats.table.numbers import DecimalMarks
from rdm_pyomo.formats.table.quality import flaw_in_word, flaw_of_numbers
from rdm_pyomo.formats.table.roles import begin_table, find_roles, unread_warning

_NUMERIC_FIELDS = ("lower", "upper", "value", "tolerance")


class _TableColumns:
    """Which column holds what, under one header."""

    def __init__(self, header: Row, head: list[Row], file: str, options: TableOptions) -> None:
        self.place, self.titles = Place(file, header[0]), [clean(title) for title in header[1]]
        self.fields = find_columns(header[1], self.place, options.exact_values)
        element = self.fields["element"]
        body = itertools.takewhile(
            lambda cells: "." in cells[element] or not is_header(cells), (self.padded(row) for _, row in head)
        )
        grid = [cells for cells in body if "." in cells[element]]
        columns = [[cells[k] for cells in grid] for k in range(len(self.titles))]
        named: dict[int, contents.TimeForm] = {}
        if "date" in self.fields:
            named[self.fields.pop("date")] = "date"
        if "time" in self.fields:
            named[self.fields.pop("time")] = "clock"
        try:
            self.roles = find_roles(self.titles, columns, self.fields.values(), options, named)
        except InputError as error:
            raise InputError(f"{self.place}: {error}") from None
        for role in ("unit", "multiplier"):
            for k in self.roles.having(role):
                if self.fields.setdefault(role, k) != k:
                    raise InputError(f"{self.place}: more than one column gives '{role}'")
        self.qualities = self.roles.qualities(self.titles, options.good)

    def padded(self, cells: Sequence[str]) -> Sequence[str]:
        return [*cells, *[""] * missing] if (missing := len(self.titles) - len(cells)) > 0 else cells

    def flaw(self, cells: Sequence[str], fields: dict[str, str]) -> str:
        """Why a row's reading is bad; blank if it is good."""
        for k, quality in self.qualities.items():
            if flaw := quality.flaw(cells[k]):
                return flaw
        for k in self.roles.others:  # a column of flags may be blank for longer than we looked
            if flaw := flaw_in_word(cells[k]):
                return flaw
        ends = fields.get("lower", ""), fields.get("upper", "")
        return flaw_of_numbers(ends if any(ends) else [fields.get("value", "")])

    def spills(self, cells: Sequence[str], delimiter: str) -> bool:
        """Whether a row with too many cells is wrong, and does not just end in extra delimiters.

        A decimal comma may have pushed half of a number into a blank column of notes.
        """
        if any(map(clean, cells[len(self.titles) :])):
            return True
        numeric = [self.fields[field] for field in _NUMERIC_FIELDS if field in self.fields]
        after = max(numeric) + 1
        has_whole_number = any(clean(cells[k]).lstrip("+-±").isdigit() for k in numeric)
        is_note = after in self.roles.others or after >= len(self.titles)
        return delimiter == "," and has_whole_number and is_note and cells[after][:1].isdigit()


def _columns(
    header: Row, rows: Iterator[Row], file: str, options: TableOptions
) -> tuple[_TableColumns, Iterator[Row]]:
    head = list(itertools.islice(rows, HEAD_ROWS))
    return _TableColumns(header, head, file, options), itertools.chain(head, rows)


def untimed_lines(table: RawTable, options: TableOptions) -> Iterator[int]:
    """The lines of the rows that have no time. Finding them is many times faster than reading them."""
    columns, rows = _columns(table.header, table.rows, table.file, options)
    element, stamp = columns.fields["element"], columns.roles.clock.stamp
    return (
        line
        for line, cells in rows
        if len(cells) > element and "." in cells[element]
        if not stamp
        or len(cells) <= max(stamp.date, stamp.clock)
        or not (cells[stamp.clock].strip() or cells[stamp.date].strip())
    )


def read_rows(table: RawTable, readings: Readings) -> list[str]:
    """Hand each row to `readings`, and return warnings about the table as a whole."""
    marks, header, rows = DecimalMarks(table.delimiter), table.header, table.rows
    ignored: dict[str, None] = {}
    while True:  # tables may have been joined end to end
        columns, following = _columns(header, rows, table.file, readings.options)
        if header is table.header:
            begin_table(table, columns.roles.clock, readings)
        again = _read_to_next_header(table, columns, following, marks, readings)
        for doubt in filter(None, (quality.doubt() for quality in columns.qualities.values())):
            readings.problems.add(columns.place, doubt)
        ignored |= dict.fromkeys(filter(None, (columns.titles[k] for k in columns.roles.others)))
        if again is None:
            break
        header, rows = again, following
    for place, doubt in marks.doubts():
        readings.problems.add(place, doubt)
    return unread_warning(table.file, ignored)


def _read_to_next_header(
    table: RawTable, columns: _TableColumns, rows: Iterator[Row], marks: DecimalMarks, readings: Readings
) -> Row | None:
    width, clock = len(columns.titles), columns.roles.clock
    for line, cells in rows:
        place, cells = Place(table.file, line), columns.padded(cells)
        fields = {field: _cell(cells[k]) for field, k in columns.fields.items()}
        if not any(fields.values()):
            continue
        names_element = "." in fields["element"]
        if COMMENT.match(cells[0]):
            if names_element and 0 in columns.roles.others:  # the mark may be part of a label
                readings.skip(place, "the row starts with #")
            continue
        if not names_element and is_header(cells):
            if [clean(cell) for cell in cells] == columns.titles:
                continue
            return line, cells
        if not (fields["element"] or fields["quantity"]) and any(map(contents.unit_of_remark, cells)):
            readings.problems.add(
                place, "this looks like a row of units; give them in a column `unit` instead"
            )
            continue
        if table.delimiter and len(cells) > width and columns.spills(cells, table.delimiter):
            readings.problems.add(place, too_many_cells(len(cells), width, table.delimiter))
            continue
        for field in ("lower", "upper", "value", "multiplier"):
            if number := fields.get(field):
                fields[field] = marks.respell(number, place)
        if tolerance := fields.get("tolerance"):
            fields["tolerance"] = marks.respell_tolerance(tolerance, place)
        try:
            time = clock.read(cells)
            flaw = columns.flaw(cells, fields)
        except InputError as error:
            readings.problems.add(place, str(error))
        else:
            readings.add(place, fields, flaw, time)
    return None


def _cell(text: str) -> str:
    return text if isinstance(text, NumberCell) else clean(text)
