"""An element that is known only by its admittance matrix, to and from its rows."""

from collections.abc import Iterator

from rdm_pyomo.errors import InputError
from rdm_pyomo.formats.dat import notation
from rdm_pyomo.formats.dat.document import Row
from rdm_pyomo.formats.dat.layout import Entry
from rdm_pyomo.grid.network import Admittance, element_name

_MAX_CONDUCTORS = 200  # a short row must not ask for a huge matrix


def read_admittance(kind: str, name: str, ends: list[Row], entries: list[Row]) -> Admittance:
    ends = sorted(ends, key=lambda row: int(row.key[1]))
    if (numbers := [int(row.key[1]) for row in ends]) != list(range(1, len(ends) + 1)):
        raise InputError(f"its terminals must be numbered from 1, and are {numbers[:20]}")
    terminals = tuple(notation.read_terminal(row.text("bus"), row.text("nodes")) for row in ends)
    size = sum(len(terminal.nodes) for terminal in terminals)
    if size > _MAX_CONDUCTORS:
        raise InputError(f"it has {size:,} conductors, and the limit is {_MAX_CONDUCTORS}")
    siemens = [[0j] * size for _ in range(size)]
    for entry in entries:
        i, k = int(entry.key[1]), int(entry.key[2])
        if not (1 <= i <= size and 1 <= k <= size):
            raise InputError(f"it has {size} conductors, but line {entry.line} gives the entry ({i}, {k})")
        siemens[i - 1][k - 1] = complex(entry.number("g"), entry.number("b"))
    amps = tuple(row.optional("amps") for row in ends)
    return Admittance(name, terminals, tuple(map(tuple, siemens)), kind, amps if any(amps) else ())


def admittance_rows(elements: tuple[Admittance, ...]) -> Iterator[tuple[str, Entry]]:
    for element in elements:
        for number, end in enumerate(element.terminals, 1):
            amps = element.amps[number - 1] if element.amps else None
            cells = {"bus": end.bus, "nodes": notation.nodes_text(end.nodes, end.open), "amps": amps}
            yield "terminals", Entry((element_name(element), number), cells)
    for element in elements:
        for i, row in enumerate(element.siemens, 1):
            for k, y in enumerate(row, 1):
                if y:
                    yield "admittances", Entry((element_name(element), i, k), {"g": y.real, "b": y.imag})
