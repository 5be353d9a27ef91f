"""How nodes, lengths and sequence values are written, in both directions."""

import re
from fractions import Fraction

from rdm_pyomo.errors import InputError
from rdm_pyomo.grid.network import EARTH, NEUTRAL, Matrix, Terminal, phase_name

_LETTERS = {EARTH: "g"} | {node: phase_name(node) for node in range(1, NEUTRAL + 1)}
_NODES = {letter: node for node, letter in _LETTERS.items()}
_LETTERED = re.compile(r"(?:[abcng]|\([abcng]++\))++")
_NUMBERED = re.compile(r"(?:{0}|\({0}(?:\.{0})*+\))(?:\.(?:{0}|\({0}(?:\.{0})*+\)))*+".format("[0-9]{1,4}"))

METRES = {
    "mm": Fraction("0.001"),
    "cm": Fraction("0.01"),
    "m": Fraction(1),
    "km": Fraction(1000),
    "in": Fraction("0.0254"),
    "ft": Fraction("0.3048"),
    "kft": Fraction("304.8"),
    "mi": Fraction("1609.344"),
}


def read_terminal(bus: str, text: str) -> Terminal:
    """`abcg` or `1.2.3.0`, with brackets round the conductors that are open."""
    if not (_LETTERED.fullmatch(text) or _NUMBERED.fullmatch(text)):
        raise InputError(
            f"nodes '{text[:40]}' must be letters from a, b, c, n and g (ground), or numbers as in \"1.2.0\""
        )
    nodes: list[int] = []
    opened, is_open = [], False
    for part in re.findall(r"[0-9]+|[^.]", text):
        if part in "()":
            is_open = part == "("
            continue
        if is_open:
            opened.append(len(nodes))
        nodes.append(_NODES[part] if part in _NODES else int(part))
    return Terminal(bus, tuple(nodes), tuple(opened))


def read_nodes(text: str) -> tuple[int, ...]:
    terminal = read_terminal("", text)
    if terminal.open:
        raise InputError(f"nodes '{text[:40]}': only a line, a winding or a bank can have open conductors")
    return terminal.nodes


def nodes_text(nodes: tuple[int, ...], opened: tuple[int, ...] = ()) -> str:
    is_lettered = all(node in _LETTERS for node in nodes)
    parts = [_LETTERS[node] if is_lettered else str(node) for node in nodes]
    dot = "" if is_lettered else "."
    text = dot.join(f"({part})" if position in opened else part for position, part in enumerate(parts))
    return text.replace(f"){dot}(", dot)


def _exact(number: float) -> Fraction:
    """The decimal that was written. Sums of these are rounded once, however much cancels."""
    if not abs(number) < 1e300:
        raise InputError(f"{number:g} is too large a number")
    return Fraction(repr(float(number)))


def converted(length: float, unit: str, to: str) -> float:
    if unit == to:
        return length
    if unit not in METRES or to not in METRES:
        raise InputError(
            f"a length in '{unit}' cannot be turned into its code's '{to}'; units are {', '.join(METRES)}"
        )
    return float(_exact(length) * METRES[unit] / METRES[to])


def sequence_matrix(positive: float, zero: float, size: int) -> Matrix:
    """The phase matrix of a transposed line."""
    own = float((_exact(zero) + 2 * _exact(positive)) / 3)
    mutual = float((_exact(zero) - _exact(positive)) / 3)
    return tuple(tuple(own if row == column else mutual for column in range(size)) for row in range(size))


def sequence_values(matrix: Matrix) -> tuple[float, float] | None:
    """Short positive- and zero-sequence values that give exactly this matrix, if there are any."""
    own, mutual = matrix[0][0], matrix[0][1] if len(matrix) > 1 else 0
    values = (shortened(own - mutual), shortened(own + 2 * mutual)) if mutual else (own, own)
    return values if sequence_matrix(*values, len(matrix)) == matrix else None


def shortened(number: float) -> float:
    return float(f"{number:.12g}")
