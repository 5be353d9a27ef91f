"""Reads the tag map, which says what each name in a historian's or a meter system's export means."""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from decimal import Decimal
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any, cast

from rdm_pyomo.errors import InputError, Place
from rdm_pyomo.formats import amounts, times
from rdm_pyomo.formats.names import Names
from rdm_pyomo.formats.problems import Problems
from rdm_pyomo.formats.series.channels import EnergyKind
from rdm_pyomo.formats.table.cells import COMMENT, HeaderRow, NumberCell, RawTable, clean, key, too_many_cells
from rdm_pyomo.formats.table.files import open_table
from rdm_pyomo.formats.table.header import column_key, naming_problems
from rdm_pyomo.formats.table.headings import role_of
from rdm_pyomo.formats.table.numbers import DecimalMarks
from rdm_pyomo.grid.measurement import CLOSED, Address

COLUMNS = (
    "tag",
    "column",
    "element",
    "terminal",
    "phase",
    "quantity",
    "unit",
    "scale",
    "offset",
    "tolerance",
)
_OPTIONAL = ("energy", "interval", "stamp", "file", "combine")
_CHOICES = {"energy": ("interval", "register"), "stamp": ("start", "end"), "combine": ("sum",)}
_NEEDED = ("tag", "element", "quantity", "tolerance")
_NO_HEADER = f"no header row was found; a tag map has the columns {', '.join(COLUMNS)}"
#: Joins the names in a `column` that needs several, as in `import & night`.
JOINER = " & "
_MOST_RULES = 1_000_000


@dataclass(frozen=True, slots=True)
class Rule:
    """One row of the map."""

    tag: str
    column: str
    address: Address
    unit: str
    scale: float
    offset: float
    tolerance: amounts.Tolerance
    place: Place
    energy: EnergyKind | None = None
    interval: int | None = None
    stamp: str = ""
    file: str = ""
    is_summed: bool = False
    is_bound: bool = False  # whether its tag has rows for other files too, so that `file` tells them apart

    @property
    def name(self) -> str:
        return f"{self.file * self.is_bound} {self.tag} {self.column}".strip()

    @property
    def column_keys(self) -> list[str]:
        """The keys of the names in its `column`."""
        return key(self.column).split(JOINER) if self.column else []


@dataclass(frozen=True)
class TagMap:
    """The rows of a tag map that have an element."""

    file: str
    rules: dict[str, list[Rule]]  # by the key of the tag
    names: frozenset[str]  # the keys of all its tags and columns, with or without an element
    #: For a tag whose rows name several files: those files, also of rows with no element. By the tag's key.
    files: dict[str, set[str]]


@dataclass(frozen=True)
class TagTable:
    """A tag map as it was written, for a program that writes it again with corrections."""

    headings: list[str]
    columns: dict[str, int]  # the position of each field that it has, such as `scale`
    rows: dict[int, list[str]]  # by line


def tag_map_rows(source: Any) -> TagTable:
    """The cells of the tag map at a path or in a DataFrame."""
    with open_table(source, _locate, _NO_HEADER, "tags") as table:
        headings = list(table.header[1])
        rows = {
            line: [*cells, *[""] * (len(headings) - len(cells))] for line, cells in table.rows if any(cells)
        }
        return TagTable(headings, _columns(table), rows)


def names_file(name: str, path: str) -> bool:
    """Whether a cell of the column `file` means this path.

    It may leave out the extension, begin with folders, and be a pattern such as `ss03_*.csv`.
    """
    wanted = [part for part in key(name).replace("\\", "/").split("/") if part not in ("", ".", "..")]
    *folders, file = (key(part) for part in Path(path).absolute().parts)
    return bool(wanted) and any(
        all(
            part == each or fnmatchcase(part, each)
            for part, each in zip(parts[::-1], wanted[::-1], strict=False)
        )
        for parts in ([*folders, file], [*folders, file.rpartition(".")[0]])
    )


def read_tags(source: Any, names: Names) -> TagMap:
    """Read the tag map at a path or in a DataFrame, and check it against the `names` of a network.

    Raises:
        InputError: The map is wrong. The error lists each problem with its line.
    """
    problems, known = Problems(), set()
    rules: dict[str, list[Rule]] = {}
    files: dict[tuple[str, str], set[str]] = defaultdict(set)  # by tag and column
    with open_table(source, _locate, _NO_HEADER, "tags") as table:
        columns, marks = _columns(table), DecimalMarks(table.delimiter)
        width = len(table.header[1])
        for number, (line, cells) in enumerate(table.rows):
            place = Place(table.file, line)
            if number == _MOST_RULES:
                raise InputError(f"{place}: a tag map may have {_MOST_RULES:,} rows")
            fields = dict.fromkeys(COLUMNS + _OPTIONAL, "") | {
                name: cells[k] if isinstance(cells[k], NumberCell) else clean(cells[k])
                for name, k in columns.items()
                if k < len(cells)
            }
            is_comment = (
                cells and COMMENT.match(cells[0]) and (cells[0][1:2] == " " or "." not in fields["element"])
            )
            if is_comment or ("." not in fields["element"] and _locate([cells])):
                continue
            known |= {key(fields["tag"]), key(fields["column"]), *key(fields["column"]).split(JOINER)}
            files[key(fields["tag"]), key(fields["column"])].add(key(fields["file"]))
            if table.delimiter and any(map(clean, cells[width:])):
                problems.add(place, too_many_cells(len(cells), width, table.delimiter))
            elif fields["element"]:  # a draft's row that was left as it was maps nothing
                with problems.gathered(place):
                    _add(rules, _rule(fields, place, names, marks))
    for place, doubt in marks.doubts():
        problems.add(place, doubt)
    problems.raise_any()
    if not rules:
        raise InputError(f"{table.file}: no row of the tag map has an element yet")
    # A tag that names only one file applies to all files, since a draft names the first that has the tag.
    several: dict[str, set[str]] = {}
    for (tag, column), named in files.items():
        if len(named) > 1:
            several.setdefault(tag, set()).update(named - {""})
            for k, rule in enumerate(rules.get(tag, ())):
                rules[tag][k] = replace(rule, is_bound=True) if key(rule.column) == column else rule
    return TagMap(table.file, rules, frozenset(known - {""}), several)


def _locate(rows: Sequence[Sequence[str]]) -> HeaderRow | None:
    counts = (len({column_key(cell) for cell in row}.intersection(COLUMNS)) for row in rows)
    return next((HeaderRow(k, (-k, found)) for k, found in enumerate(counts) if found >= 3), None)


def _columns(table: RawTable) -> dict[str, int]:
    line, titles = table.header
    keys = [column_key(title) for title in titles]
    keys = [{"multiplier": "scale", "unit": "unit"}.get(role_of(name, True) or "", name) for name in keys]
    columns = {name: keys.index(name) for name in COLUMNS + _OPTIONAL if name in keys}
    problems = [f"the column '{name}' is missing; a tag map needs it" for name in _NEEDED if name not in keys]
    optional = [name for name in (*COLUMNS, "combine") if name not in _NEEDED]
    problems += naming_problems(keys, columns, dict(zip(titles, keys, strict=True)), optional, 0.75)
    if problems:
        raise InputError(*(f"{Place(table.file, line)}: {problem}" for problem in problems))
    return columns


def _rule(fields: dict[str, str], place: Place, names: Names, marks: DecimalMarks) -> Rule:
    if not fields["tag"]:
        raise InputError("the tag is blank")
    address = names.address(tuple(fields[name] for name in Address._fields))
    names.unit_factor(address, fields["unit"])
    scale, offset = (
        amounts.parse_number(marks.respell(fields[name], place), name) if fields[name] else Decimal(blank)
        for name, blank in (("scale", 1), ("offset", 0))
    )
    if not float(scale):
        raise InputError("a scale of zero would make every reading the same; leave it blank for 1")
    if not fields["tolerance"] and address.quantity != CLOSED:
        raise InputError("the tolerance is blank; write one like 1%+0.5, or 0 for an exact value")
    tolerance = amounts.parse_tolerance(marks.respell_tolerance(fields["tolerance"] or "0", place))
    for name, choices in _CHOICES.items():
        if fields[name].lower() not in ("", *choices):
            raise InputError(
                f"{name} '{fields[name][:40]}' is neither {' nor '.join(choices)}"
                + " nor blank" * (len(choices) == 1)
            )
    interval = fields["interval"] + "min" * bool(re.fullmatch(r"\d+", fields["interval"]))
    return Rule(
        fields["tag"],
        fields["column"],
        address,
        fields["unit"],
        float(scale),
        float(offset),
        tolerance,
        place,
        cast(EnergyKind, fields["energy"].lower()) or None,
        times.parse_duration(interval) if interval else None,
        fields["stamp"].lower(),
        fields["file"],
        bool(fields["combine"]),
    )


def _add(rules: dict[str, list[Rule]], rule: Rule) -> None:
    """One tag may serve several addresses, such as the three taps of a ganged regulator."""
    same_tag = rules.setdefault(key(rule.tag), [])
    for other in same_tag:
        if other.address == rule.address and (key(other.column), key(other.file)) == (
            key(rule.column),
            key(rule.file),
        ):
            if replace(other, place=rule.place) != rule:
                raise InputError(f"{rule.name} is mapped to {rule.address} on line {other.place.line} too")
            return
    same_tag.append(rule)
