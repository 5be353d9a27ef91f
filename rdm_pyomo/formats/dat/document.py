"""A .dat file as checked rows of text, and the problems found in it so far."""

import re
import sys
from collections.abc import Sequence
from dataclasses import dataclass, field

from rdm_pyomo.errors import InputError, Place
from rdm_pyomo.formats.dat.tokens import BLANK, KEYWORDS, NUMBER, SYNTAX, TRUTH_VALUES, Token
from rdm_pyomo.models.schema import TABLES, Field, Table

_MAX_PROBLEMS = 100
_COUNT = re.compile(r"[0-9]{1,4}(?:\.0*)?")
_PLAIN_INTEGER = re.compile(r"0|[1-9][0-9]{0,14}")  # Pyomo reads an int, which prints as the same name


@dataclass(frozen=True, slots=True)
class Row:
    table: Table
    line: int
    key: tuple[str, ...]
    positions: dict[str, int]  # of the columns in `cells`
    cells: Sequence[str | None]

    def has(self, column: str) -> bool:
        return column in self.positions and self.cells[self.positions[column]] is not None

    def text(self, column: str) -> str:
        """The cell, or else the column's default."""
        value = self.cells[self.positions[column]] if self.has(column) else self.table.columns[column].default
        if value is None:
            raise InputError(f"{column} is needed here")
        return str(value)

    def number(self, column: str) -> float:
        return float(self.text(column))

    def optional(self, column: str) -> float | None:
        return self.number(column) if self.has(column) else None


@dataclass
class Document:
    file: str
    scalars: dict[str, str] = field(default_factory=dict)
    sets: dict[str, list[str]] = field(default_factory=dict)
    lines: dict[str, int] = field(default_factory=dict)  # where each scalar and set is given
    rows: list[Row] = field(default_factory=list)
    #: for each table, the names of the rows that could not be used; what refers to them is not at fault
    broken: dict[str, set[str]] = field(default_factory=lambda: {name: set() for name in TABLES})
    is_whole: bool = True  # no table was lost
    _problems: list[tuple[int, str]] = field(default_factory=list)
    _problem_count: int = 0
    _differences: dict[str, str] = field(default_factory=dict)

    def table(self, *names: str) -> list[Row]:
        return [row for row in self.rows if row.table.name in names]

    def problem(self, line: int | None, cause: str) -> None:
        self._problem_count += 1
        if self._problem_count <= _MAX_PROBLEMS:
            self._problems.append((line or 0, f"{Place(self.file, line)}: {cause}"))

    def problems(self) -> list[str]:
        listed = [message for _, message in sorted(dict.fromkeys(self._problems), key=lambda each: each[0])]
        more = self._problem_count - _MAX_PROBLEMS
        return listed + [f"... and {more:,} more problems"] * (more > 0)

    def differs(self, kind: str, line: int | None, how: str) -> None:
        """Note the first place of each kind at which Pyomo's parser would read something else."""
        self._differences.setdefault(kind, f"{Place(self.file, line)}: Pyomo's own parser {how}.")

    def warnings(self) -> list[str]:
        return list(self._differences.values())

    def cell(self, token: Token, column: Field) -> str | None:
        """The token's text if it suits the column; None for a blank."""
        kind, text, line = token
        if kind == "word" and text == BLANK:
            if column.required:
                raise InputError(f"{column.name} must not be blank")
            return None
        if column.kind in ("number", "count"):
            if kind != "number":
                _check_number(token, column)
                self.differs("text", line, f"reads {text[:40]} as text; write it bare, with a space after it")
            return text if column.kind == "number" else _count(text, column)
        _check_text(token, column)
        if kind == "number" and column.kind != "number or text" and not _PLAIN_INTEGER.fullmatch(text):
            self.differs("number", line, f"reads {text[:40]} as a number; put such names in quotes")
        elif kind == "word" and text in TRUTH_VALUES:
            self.differs("truth", line, f"reads {text} as a truth value; put it in quotes")
        return sys.intern(text.lower() if column.kind == "name" else text)


def _check_number(token: Token, column: Field) -> None:
    if not NUMBER.fullmatch(token.text):
        hint = "; use a decimal point" if "," in token.text else ""
        raise InputError(f"{column.name} '{token.text[:40]}' is not a number{hint}")


def _count(text: str, column: Field) -> str:
    if not _COUNT.fullmatch(text):
        raise InputError(f"{column.name} '{text[:40]}' is not a whole number from 0 to 9999")
    return str(int(float(text)))


def _check_text(token: Token, column: Field) -> None:
    kind, text, _ = token
    if text in SYNTAX:
        raise InputError(f"{column.name} cannot be '{text}', which Pyomo takes for syntax even in quotes")
    if kind == "odd_word" or (kind == "word" and text in KEYWORDS):
        bare = text[:40].strip("“”„‘’")
        raise InputError(f'{column.name} {text[:40]} needs plain quotes, as in "{bare}"')
