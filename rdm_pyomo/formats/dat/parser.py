"""The statements of a .dat file, checked against the schema. A table has one row to a line."""

import itertools
from collections.abc import Iterator
from operator import attrgetter

from rdm_pyomo.errors import InputError, Place
from rdm_pyomo.formats.dat.document import Document, Row
from rdm_pyomo.formats.dat.tokens import KEYWORDS, Token, tokens
from rdm_pyomo.grid.validation import KnownNames
from rdm_pyomo.models.schema import FORMAT_VERSION, SCALARS, TABLES, TEXT_SETS, Field, Table

_MEMBER = Field("a member of a set", "text", required=True)


class _NewerFormatError(InputError):
    """The rest of such a file may follow other rules, so nothing else is said of it."""


def parse(text: str, file: str) -> Document:
    return _Parser(text, Document(file)).parse()


class _Parser:
    def __init__(self, text: str, document: Document) -> None:
        self._document = document
        self._tokens = self._without_odd_spaces(text)
        self._next = next(self._tokens, None)
        self._parameters = KnownNames("parameter", [*SCALARS, *TABLES])
        self._sets = KnownNames("set", TEXT_SETS)
        self._columns = {name: KnownNames("column", table.columns) for name, table in TABLES.items()}
        self._key_lines: dict[str, dict[tuple[str, ...], int]] = {name: {} for name in TABLES}

    def _without_odd_spaces(self, text: str) -> Iterator[Token]:
        for token in tokens(text):
            if token.kind == "odd_space":
                how = f"stops at the character U+{ord(token.text):04X}; use plain spaces"
                self._document.differs("space", token.line, how)
            elif token.kind == "open_comment":
                self._document.problem(token.line, "this /* comment is never closed with */")
                self._document.is_whole = False
            else:
                yield token

    def parse(self) -> Document:
        while first := self._next:
            statement = self._statement()
            try:
                self._read(statement)
            except _NewerFormatError:
                raise
            except InputError as error:
                self._document.problem(first.line, str(error))
            for _ in statement:
                pass
        return self._document

    def _statement(self) -> Iterator[Token]:
        """The tokens up to the semicolon, or to where it is missing."""
        assert self._next is not None
        first = last = self._next
        while token := self._next:
            if token is not first and token.kind == "word" and token.text in ("param", "set"):
                break
            self._next = next(self._tokens, None)
            if token.is_mark(";"):
                return
            yield (last := token)
        if first.text in KEYWORDS and last.kind != "open_quote":
            self._document.problem(last.line, f"a ';' is missing to end the statement of line {first.line}")

    def _read(self, statement: Iterator[Token]) -> None:
        first = next(statement, None)
        if first is None:
            raise InputError("this ';' ends no statement")
        if first.kind != "word" or first.text not in KEYWORDS:
            self._document.is_whole = False
            raise InputError(
                f"a statement starts with 'param' or 'set', not '{first.text[:40]}'; "
                "a comment starts with '#', and a table ends at its first ';'"
            )
        if first.text in ("data", "end") and next(statement, None) is None:
            return
        if first.text not in ("param", "set"):
            self._document.is_whole = False
            raise InputError(f"'{first.text}' is not allowed: a scenario is one file of 'param' and 'set'")
        name, mark = next(statement, None), next(statement, None)
        if name is None or name.kind != "word":
            self._document.is_whole = False
            raise InputError(f"a name must follow '{first.text}', as in 'param buses: kv :='")
        opening = mark.text if mark and mark.kind == "mark" else ""
        if first.text == "set":
            self._read_set(name, opening, statement)
        elif name.text in SCALARS:
            self._read_scalar(name, opening, statement)
        elif name.text in TABLES:
            self._read_table(TABLES[name.text], opening, statement)
        else:
            self._document.is_whole &= opening != ":"
            raise InputError(self._parameters.unknown(name.text))

    def _values(self, name: Token, opening: str, statement: Iterator[Token]) -> list[Token]:
        if name.text in self._document.lines:
            raise InputError(f"duplicate {name.text}: line {self._document.lines[name.text]} gives it too")
        self._document.lines[name.text] = name.line
        if opening != ":=":
            raise InputError(f"':=' must follow {name.text}")
        values = list(statement)
        _check_marks(values)
        return values

    def _read_set(self, name: Token, opening: str, statement: Iterator[Token]) -> None:
        if name.text not in self._sets:
            raise InputError(self._sets.unknown(name.text))
        values = self._values(name, opening, statement)
        self._document.sets[name.text] = [str(self._document.cell(each, _MEMBER)) for each in values]

    def _read_scalar(self, name: Token, opening: str, statement: Iterator[Token]) -> None:
        values = self._values(name, opening, statement)
        if len(values) != 1:
            raise InputError(f"{name.text} takes one value, not {len(values)}")
        value = self._document.cell(values[0], SCALARS[name.text])
        if value is None:
            raise InputError(f"{name.text} must not be blank; leave the statement out instead")
        if name.text == "format_version" and int(value) > FORMAT_VERSION:
            raise _NewerFormatError(
                f"{Place(self._document.file, name.line)}: the file is in format {value}, and this "
                f"rdm-pyomo reads up to format {FORMAT_VERSION}; install a newer rdm-pyomo"
            )
        self._document.scalars[name.text] = value

    def _read_table(self, table: Table, opening: str, statement: Iterator[Token]) -> None:
        was_whole, self._document.is_whole = self._document.is_whole, False
        header = _header(table, opening, statement)
        positions = self._positions(table, header)
        if missing := [
            name for name, each in table.columns.items() if each.required and name not in positions
        ]:
            raise InputError(f"{table.name} needs the column {', '.join(missing)}")
        # Without one of its columns, a row would be judged by that column's default.
        self._document.is_whole = was_whole and (
            len(positions) == len(header) or table.name == "measurements"
        )
        is_empty = True
        for line, row in itertools.groupby(statement, attrgetter("line")):
            is_empty = False
            self._read_row(table, line, list(row), positions, len(header))
        if is_empty:
            self._document.differs("empty", header[0].line, "fails on a table with no rows; take it out")

    def _positions(self, table: Table, header: list[Token]) -> dict[str, int]:
        positions: dict[str, int] = {}
        for position, (kind, name, line) in enumerate(header):
            if name not in table.columns:
                self._document.problem(line, f"{table.name}: {self._columns[table.name].unknown(name)}")
            elif name in positions:
                self._document.problem(line, f"{table.name}: duplicate column {name}")
            elif kind != "word":
                self._document.problem(line, f"{table.name}: write the column {name} without quotes")
            else:
                positions[name] = position
        return positions

    def _read_row(self, table: Table, line: int, row: list[Token], at: dict[str, int], width: int) -> None:
        document, name = self._document, next((each.text for each in row if each.kind != "mark"), "")
        try:
            key_tokens, values = _split_key(table, row)
            _check_marks(values)
            if len(values) != width:
                raise InputError(_wrong_length(len(values), width))
            key = tuple(str(document.cell(*each)) for each in zip(key_tokens, table.key, strict=True))
            first = self._key_lines[table.name].setdefault(key, line)
            if first != line:
                names = " and ".join(part.name for part in table.key)
                document.problem(
                    line, f"{table.name}: duplicate '{' '.join(key)}': line {first} has the same {names}"
                )
                return
            cells: list[str | None] = [None] * width
            causes = []
            for column, position in at.items():
                try:
                    cells[position] = document.cell(values[position], table.columns[column])
                except InputError as error:
                    causes.append(str(error))
            if causes:
                raise InputError(*causes)
            document.rows.append(Row(table, line, key, at, cells))
        except InputError as error:
            document.broken[table.name].add(name.lower())
            for cause in error.problems:
                document.problem(line, f"{table.name}, row '{name[:40]}': {cause}")


def _header(table: Table, opening: str, statement: Iterator[Token]) -> list[Token]:
    header: list[Token] = []
    for token in statement if opening == ":" else ():
        if token.is_mark(":="):
            return header
        if token.kind == "mark":
            break
        header.append(token)
    raise InputError(f"the table must start 'param {table.name}: COLUMN COLUMN ... :='")


def _split_key(table: Table, row: list[Token]) -> tuple[list[Token], list[Token]]:
    if len(table.key) == 1:
        _check_marks(row[:1])
        return row[:1], row[1:]
    end = next((position for position, token in enumerate(row) if token.is_mark(")")), 0)
    key = [token for token in row[1:end] if not token.is_mark(",")]
    if not row[0].is_mark("(") or len(key) != len(table.key):
        raise InputError(f"the row must start with ({', '.join(part.name for part in table.key)})")
    _check_marks(key)
    return key, row[end + 1 :]


def _check_marks(values: list[Token]) -> None:
    for position, (kind, text, _) in enumerate(values):
        if kind == "open_quote":
            raise InputError(f"the quote in {text[:40]} is not closed on its line")
        if kind != "mark":
            continue
        if text != ",":
            raise InputError(f"'{text}' is out of place; text that holds one needs quotes")
        around = [token.text for token in values[max(position - 1, 0) : position + 2]]
        if len(around) == 3 and around[0][-1:].isdigit() and around[2][:1].isdigit():
            raise InputError(
                f"'{''.join(around)[:40]}' has a comma; use a decimal point, and spaces between values"
            )
        raise InputError("a comma is out of place; values are set apart by spaces")


def _wrong_length(count: int, width: int) -> str:
    size = f"with {count} values for {width} columns"
    if count < width:
        return f"the row is too short, {size}; write . for a blank"
    return f"the row is too long, {size}; put a name with a space in quotes, and one row to a line"
