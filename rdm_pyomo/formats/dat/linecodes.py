"""A line code from its sequence values, or from the entries of its matrices."""

import itertools

from rdm_pyomo.errors import InputError
from rdm_pyomo.formats.dat.document import Row
from rdm_pyomo.formats.dat.notation import sequence_matrix
from rdm_pyomo.grid.network import LineCode, Matrix
from rdm_pyomo.models.schema import SEQUENCE_COLUMNS

_MAX_CONDUCTORS = 64  # a short row must not ask for a huge matrix


def line_code(row: Row, entries: list[Row]) -> LineCode:
    size = int(row.text("conductors"))
    if not 1 <= size <= _MAX_CONDUCTORS:
        raise InputError(f"conductors must be from 1 to {_MAX_CONDUCTORS}, not {size}")
    if any(map(row.has, SEQUENCE_COLUMNS)) == bool(entries):
        raise InputError("it needs either r1 and x1, or rows under matrices, but not both")
    if not entries:
        r, x, c = (_from_sequence(row, name, size) for name in "rxc")
        return LineCode(row.key[0], r, x, c, None, row.text("unit"))
    grid = _grid(entries, size)
    r, x, c, g = (
        tuple(tuple(each.optional(name) or 0.0 for each in line) for line in grid) for name in "rxcg"
    )
    return LineCode(
        row.key[0], r, x, c, g if any(each.has("g") for each in entries) else None, row.text("unit")
    )


def _from_sequence(row: Row, name: str, size: int) -> Matrix:
    is_unused = name == "c" and not row.has("c1") and not row.has("c0")
    positive = 0.0 if is_unused else row.number(f"{name}1")
    return sequence_matrix(positive, row.number(f"{name}0") if row.has(f"{name}0") else positive, size)


def _grid(entries: list[Row], size: int) -> list[list[Row]]:
    """The row that gives each entry. One that is left out mirrors the entry across the diagonal."""
    given = {(int(each.key[1]), int(each.key[2])): each for each in entries}
    span = range(1, size + 1)
    for (i, k), entry in given.items():
        if i not in span or k not in span:
            raise InputError(f"it has {size} conductors, but line {entry.line} gives the entry ({i}, {k})")
    for k, i in itertools.combinations_with_replacement(span, 2):
        if (i, k) not in given and (k, i) not in given:
            raise InputError(f"its entry ({i}, {k}) is missing under matrices")
    return [[given.get((i, k)) or given[k, i] for k in span] for i in span]
