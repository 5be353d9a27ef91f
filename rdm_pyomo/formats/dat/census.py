"""Quick counts of a .dat file's nodes and rows, so that one over a limit is refused before it is parsed.

It streams the file and skips whatever it does not understand, so a count may be too low but not too high.
"""

import re
from collections.abc import Iterable, Iterator
from functools import lru_cache
from itertools import islice
from pathlib import Path

from rdm_pyomo.errors import InputError
from rdm_pyomo.formats.dat.notation import read_terminal
from rdm_pyomo.formats.text import MAX_FILE_BYTES, MAX_LINE_CHARACTERS, open_text
from rdm_pyomo.grid.network import EARTH

_HEADER = re.compile(r"\bparam\s+(\w+)\s*:(?!=)([\w\s]*):=")
_CELL = re.compile(r""""[^"]*"|'[^']*'|\S+""")
_QUOTED_OR_COMMENT = re.compile(r"""("[^"]*"|'[^']*')|#.*|/\*.*?\*/|(/\*.*)""")
_LONGEST_HEADER = 4096


def has_more_nodes(path: Path, limit: int) -> bool:
    """Whether the file surely has more nodes than the limit. Each bus counts as one at least."""
    with open_text(path, MAX_FILE_BYTES) as stream:
        if path.stat().st_size <= limit:
            return False
        lines = _without_comments(iter(lambda: stream.readline(MAX_LINE_CHARACTERS), ""))
        masks: dict[str, int] = {}  # by bus: a bit for each of its nodes
        buses = nodes = 0
        for table, columns in _tables(lines):
            if table == "buses":
                for _ in _rows(lines):
                    if (buses := buses + 1) > limit:
                        return True
                continue
            for bus, mask in _terminals(columns, _rows(lines)):
                if new := mask & ~(known := masks.get(bus, 0)):
                    masks[bus] = known | new
                    if (nodes := nodes + new.bit_count()) > limit:
                        return True
    return False


def has_more_untimed_rows(path: Path, limit: int) -> bool:
    """Whether the file surely has more measurements without a time than the limit."""
    with open_text(path, MAX_FILE_BYTES) as stream:
        if path.stat().st_size <= limit:
            return False
        lines = _without_comments(iter(lambda: stream.readline(MAX_LINE_CHARACTERS), ""))
        untimed = (
            row
            for table, columns in _tables(lines)
            if table == "measurements"
            for row in _rows(lines)
            if len(cells := _cells(row)) > len(columns)
            if "time" not in columns or cells[columns.index("time") - len(columns)] == "."
        )
        return next(islice(untimed, limit, None), None) is not None


def _cells(row: str) -> list[str]:
    return _CELL.findall(row) if '"' in row or "'" in row else row.split()


def _without_comments(lines: Iterable[str]) -> Iterator[str]:
    in_comment = False
    for line in lines:
        if in_comment:
            _, end, line = line.partition("*/")
            in_comment = not end
        if "#" in line or "/*" in line:
            in_comment = any(opened for _, opened in _QUOTED_OR_COMMENT.findall(line))
            line = _QUOTED_OR_COMMENT.sub(lambda found: found[1] or " ", line)
        yield line


def _tables(lines: Iterator[str]) -> Iterator[tuple[str, list[str]]]:
    """Each table's name and columns, with `lines` left at its first row."""
    statement = ""
    for line in lines:
        if statement or "param" in line:
            statement += line
            if ":=" in line or len(statement) > _LONGEST_HEADER:
                header, statement = _HEADER.search(statement[-_LONGEST_HEADER:]), ""
                if header and not line.rstrip().endswith(";"):
                    yield header[1], header[2].split()


def _rows(lines: Iterator[str]) -> Iterator[str]:
    for line in lines:
        if (";" in line and ";" in _QUOTED_OR_COMMENT.sub("", line)) or line.startswith("param "):
            return
        if not line.isspace():
            yield line


def _terminals(columns: list[str], rows: Iterator[str]) -> Iterator[tuple[str, int]]:
    """Each bus with its nodes. Cells are counted from the end, since a key has one part or several."""
    at = {column: position - len(columns) for position, column in enumerate(columns)}
    ends = [(at[bus], at["nodes"]) for bus in ("bus", "bus1") if bus in at and "nodes" in at]
    far = (at["bus2"], at.get("nodes2", at["nodes"])) if "bus2" in at and ends else None
    for row in rows if ends else ():
        cells = _cells(row)
        if len(cells) > len(columns):
            for bus, nodes in ends:
                yield cells[bus].strip("\"'").lower(), _mask(cells[nodes])
            if far:
                text = cells[at["nodes"] if cells[far[1]] == "." else far[1]]
                yield cells[far[0]].strip("\"'").lower(), _mask(text)


@lru_cache(maxsize=1024)
def _mask(text: str) -> int:
    try:
        nodes = read_terminal("", text.strip("\"'").lower()).nodes
    except InputError:
        return 0
    return sum(1 << node for node in set(nodes) if node != EARTH)
