"""A solved grid's nodes, sources, lines, links, shunts, loads and generators."""

import cmath
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rdm_pyomo.formats.power_grid_model.dataset import Row
from rdm_pyomo.formats.power_grid_model.flow import APPLIANCES, FREQUENCY, SolvedGrid
from rdm_pyomo.formats.sequence import wires
from rdm_pyomo.formats.sequence.windings import Arm, kron_reduced, transformer
from rdm_pyomo.formats.sequence.wires import PHASES, WYE, phase_matrix, three_wires
from rdm_pyomo.grid.network import (
    Admittance,
    Bus,
    Leg,
    Line,
    LineCode,
    Matrix,
    Shunt,
    Source,
    Terminal,
    Transformer,
)

#: component -> our class
KINDS = {
    "node": "bus",
    "source": "vsource",
    "line": "line",
    "asym_line": "line",
    "link": "link",
    "generic_branch": "generic_branch",
    "transformer": "transformer",
    "three_winding_transformer": "transformer",
    "shunt": "shunt",
    "sym_load": "load",
    "asym_load": "load",
    "sym_gen": "generator",
    "asym_gen": "generator",
}
BASE_MVA = 1.0
_LINK_Z = 1e-8 / (1 + 1j)  # pu


def buses(grid: SolvedGrid) -> Iterator[Bus]:
    return (Bus(str(node), kv) for node, kv in grid.kv.items())


def sources(grid: SolvedGrid) -> Iterator[Source]:
    for row in grid.rows("source"):
        if row["status"]:
            ratio, ohms = row.get("rx_ratio", 0.1), (1e3 * grid.kv[row["node"]]) ** 2 / row.get("sk", 1e10)
            z = complex(ratio, 1) * ohms / math.hypot(ratio, 1)
            angles = wires.balanced_angles(math.degrees(row["u_ref_angle"]))
            z0 = z * row.get("z01_ratio", 1)
            yield Source(str(row["id"]), str(row["node"]), PHASES, row["u_ref"], angles, z, z0)


def two_ends(row: Row) -> tuple[Terminal, Terminal]:
    first, second = (three_wires(row[f"{side}_node"], not row[f"{side}_status"]) for side in ("from", "to"))
    return first, second


def lines(grid: SolvedGrid) -> Iterator[Line]:
    for row in grid.rows("line", "asym_line"):
        name, ends = str(row["id"]), two_ends(row)
        code = _sequence_code(name, row) if row["component"] == "line" else _matrix_code(name, row)
        if row["component"] == "asym_line" and any(end.open for end in ends) and not np.all(code.c):
            # power-grid-model then takes the line as open at both ends.
            ends = three_wires(ends[0].bus, is_open=True), three_wires(ends[1].bus, is_open=True)
        yield Line(name, ends, code, 1.0, row.get("i_n") or None)


def _sequence_code(name: str, row: Row) -> LineCode:
    r, x = (phase_matrix(row[f"{part}1"], row[f"{part}0"]) for part in "rx")
    microsiemens = [2e6 * math.pi * FREQUENCY * row[f"c{k}"] * row[f"tan{k}"] for k in "10"]
    g = phase_matrix(*microsiemens) if any(microsiemens) else None
    return LineCode(name, r, x, phase_matrix(1e9 * row["c1"], 1e9 * row["c0"]), g)


def _matrix_code(name: str, row: Row) -> LineCode:
    """An asymmetric line's code. power-grid-model takes a neutral as earthed all along, and drops it."""
    conductors = "abcn" if "r_na" in row or "x_na" in row else "abc"
    z = _symmetric(row, "r", conductors) + 1j * _symmetric(row, "x", conductors)
    z = kron_reduced(z, 3)[:3, :3] if "n" in conductors else z
    is_by_sequence = "c0" in row and "c1" in row
    c = np.array(phase_matrix(row["c1"], row["c0"])) if is_by_sequence else _symmetric(row, "c", "abc")
    return LineCode(name, _rows_of(z.real), _rows_of(z.imag), _rows_of(1e9 * c))


def _symmetric(row: Row, part: str, conductors: str) -> NDArray[Any]:
    return np.array([[row[f"{part}_{max(i, k)}{min(i, k)}"] for k in conductors] for i in conductors])


def _rows_of(matrix: NDArray[Any]) -> Matrix:
    return tuple(map(tuple, ((matrix + matrix.T) / 2).tolist()))


def links(grid: SolvedGrid) -> Iterator[Line | Admittance]:
    """The links. Their impedance is in per unit, so one between different rated voltages transforms."""
    for row in grid.rows("link"):
        name, ends = str(row["id"]), two_ends(row)
        kvs = [grid.kv[int(end.bus)] for end in ends]
        if kvs[0] == kvs[1]:
            yield wires.uncoupled_line(name, "link", ends, _LINK_Z * kvs[0] ** 2 / BASE_MVA)
        else:
            yield wires.per_unit_branch(name, "link", ends, kvs, wires.pi_section(_LINK_Z, 0, 0) * BASE_MVA)


def generic_branches(grid: SolvedGrid) -> Iterator[Transformer | Admittance]:
    """An ideal ratio at the first end, then a pi whose ohms and siemens are those of the second."""
    for row in grid.rows("generic_branch"):
        name, ends = str(row["id"]), two_ends(row)
        kvs = [grid.kv[int(end.bus)] for end in ends]
        z = complex(row["r1"], row["x1"]) * BASE_MVA / kvs[1] ** 2
        y = complex(row["g1"], row["b1"]) / BASE_MVA * kvs[1] ** 2 / 2
        ratio, turn = row.get("k", 1), row.get("theta", 0)
        if mva := row.get("sn", 0) / 1e6:
            first = Arm(ends[0], kvs[0], mva, kvs[0] * ratio, 0.0, z / 2, y)
            second = Arm(ends[1], kvs[1], mva, kvs[1], math.degrees(turn), z / 2, y)
            yield transformer(name, "generic_branch", [first, second], BASE_MVA)
        else:  # a transformer would be judged against a rating
            section = wires.pi_section(z, y, y, cmath.rect(ratio, turn))
            yield wires.per_unit_branch(name, "generic_branch", ends, kvs, section * BASE_MVA)


def shunts(grid: SolvedGrid) -> Iterator[Shunt | Admittance]:
    for row in grid.rows("shunt"):
        name, kv, is_open = str(row["id"]), grid.kv[row["node"]], not row["status"]
        positive, zero = (complex(row[f"g{k}"], row[f"b{k}"]) for k in "10")
        if zero == positive:
            yield wires.earthed_bank(name, row["node"], kv, positive.conjugate() * kv**2, is_open)
        else:
            terminal = three_wires(row["node"], is_open)
            yield wires.admittance(name, "shunt", [terminal], [[zero]], [[positive]], [[positive]])


def legs(grid: SolvedGrid) -> Iterator[Leg]:
    """The loads and generators. One with no supply keeps its specified power, as a switch may reach it."""
    for row in grid.rows(*APPLIANCES):
        if row["status"]:
            solved = grid.outputs[row["id"]]
            p, q = (solved[part] if solved["energized"] else row[f"{part}_specified"] for part in "pq")
            kvas = (np.array(p) + 1j * np.array(q)) / 1e3 * (1 if np.ndim(p) else np.full(3, 1 / 3))
            name, bus, kind = str(row["id"]), str(row["node"]), KINDS[row["component"]]
            regulator = grid.regulators.get(row["id"])
            holds = regulator.held(grid.kv[row["node"]], kind == "load") if regulator else None
            for nodes, kva in zip(WYE, kvas.tolist(), strict=True):
                yield Leg(name, bus, nodes, kva.real, kva.imag, kind, holds=holds)
