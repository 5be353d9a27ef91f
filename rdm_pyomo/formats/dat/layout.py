"""Rows laid out as the aligned text of a Pyomo table."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from rdm_pyomo.errors import InputError
from rdm_pyomo.formats.dat.tokens import BLANK, spelled
from rdm_pyomo.models.schema import Table

Value = float | str | None
_MAX_PADDING = 40  # one long name does not widen every row


class Entry(NamedTuple):
    key: tuple[Value, ...]
    cells: Mapping[str, Value]


def value_text(value: Value) -> str:
    """The text of one value. A number gets the fewest digits that read back as the same float."""
    if value is None:
        return BLANK
    return spelled(value) if isinstance(value, str) else repr(float(value) + 0.0).removesuffix(".0")


def table_text(table: Table, entries: Sequence[Entry]) -> str:
    """The text of a table. A column that holds nothing but its default is left out."""
    used = set()
    for key, cells in entries:
        for name, value in cells.items():
            if name not in table.columns:
                raise InputError(f"{key[0]} cannot be written in a .dat file, which has no column {name}")
            if value is not None and value != table.columns[name].default:
                used.add(name)
    names = [name for name in table.columns if name in used]
    lines = [[f"param {table.name}:", *names]]
    for key, cells in entries:
        parts = ", ".join(map(value_text, key))
        lines.append(
            [
                f"  ({parts})" if len(key) > 1 else f"  {parts}",
                *(value_text(cells.get(name)) for name in names),
            ]
        )
    widths = [min(max(map(len, column)), _MAX_PADDING) for column in zip(*lines, strict=True)]
    pads = [
        str.ljust,
        *(str.rjust if table.columns[name].kind in ("number", "count") else str.ljust for name in names),
    ]
    header, *rows = (
        "  ".join(pad(text, width) for pad, text, width in zip(pads, line, widths, strict=True)).rstrip()
        for line in lines
    )
    return "\n".join([f"# {table.legend}", f"{header} :=", *rows, ";"])
