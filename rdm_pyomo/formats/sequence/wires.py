"""Build a three-wire network from a one-line diagram, and check it against the tool that it came from."""

import cmath
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from rdm_pyomo.errors import InputError
from rdm_pyomo.grid.equations import Equations
from rdm_pyomo.grid.network import (
    EARTH,
    Admittance,
    Branch,
    Bus,
    Leg,
    Line,
    LineCode,
    Matrix,
    Network,
    Shunt,
    Source,
    Terminal,
    Transformer,
)
from rdm_pyomo.grid.powerflow import power_flow, with_solution
from rdm_pyomo.grid.validation import check_network

PHASES = (1, 2, 3)
PHASE_ANGLES = (0.0, -120.0, 120.0)
WYE, DELTA = ((1, EARTH), (2, EARTH), (3, EARTH)), ((1, 2), (2, 3), (3, 1))

Voltages = dict[tuple[str, int], complex]  # in pu, by bus and node


def network_of(frequency: float, parts: Iterable[Bus | Source | Branch | Leg]) -> Network:
    tables: dict[type, list[Any]] = {
        kind: [] for kind in (Bus, Source, Line, Transformer, Shunt, Leg, Admittance)
    }
    for part in parts:
        tables[type(part)].append(part)
    return Network(frequency, *map(tuple, tables.values()))


def three_wires(bus: int | str, is_open: bool = False) -> Terminal:
    return Terminal(str(bus), PHASES, (0, 1, 2) if is_open else ())


def balanced_angles(degrees: float) -> tuple[float, ...]:
    return tuple(float(degrees) + offset for offset in PHASE_ANGLES)


def balanced_phasors(size: float, degrees: float) -> Iterator[complex]:
    return (cmath.rect(size, math.radians(angle)) for angle in balanced_angles(degrees))


def phase_matrix(positive: float, zero: float) -> Matrix:
    mutual = float(zero - positive) / 3
    return tuple(tuple(mutual + float(positive) * (i == k) for k in PHASES) for i in PHASES)


def uncoupled_line(name: str, kind: str, ends: tuple[Terminal, Terminal], ohms: complex) -> Line:
    r, x, c = (phase_matrix(part, part) for part in (ohms.real, ohms.imag, 0))
    return Line(name, ends, LineCode(f"{kind}#{name}#" if ohms else f"{kind}#", r, x, c), 1.0, kind=kind)


def earthed_bank(name: str, bus: int | str, kv: float, mva: complex, is_open: bool = False) -> Shunt:
    """A wye that draws `mva` at `kv`."""
    terminal = Terminal(str(bus), (*PHASES, EARTH), (0, 1, 2) if is_open else ())
    return Shunt(name, terminal, 3, "wye", kv, 1e3 * mva.imag, 1e3 * mva.real, kind="shunt")


def admittance(
    name: str,
    kind: str,
    terminals: Sequence[Terminal],
    zero: ArrayLike,
    positive: ArrayLike,
    negative: ArrayLike,
) -> Admittance:
    """An element by phase, from the siemens between its terminals in each sequence."""
    turn = np.exp(-1j * np.radians(PHASE_ANGLES))
    forward = np.outer(turn.conj(), turn) / 3
    forward_and_back = np.kron(np.subtract(positive, negative), forward) + np.kron(
        np.array(negative), np.eye(3)
    )
    siemens: NDArray[Any] = forward_and_back + np.kron(np.subtract(zero, negative), np.ones((3, 3)) / 3)
    return Admittance(name, tuple(terminals), tuple(map(tuple, siemens.tolist())), kind)


def pi_section(z: complex, y_first: complex, y_second: complex, ratio: complex = 1) -> NDArray[Any]:
    """The admittances of an ideal ratio at the first end, then a pi."""
    ratios = np.array([1 / ratio, 1])
    return np.outer(ratios.conj(), ratios) * (np.array([[1, -1], [-1, 1]]) / z + np.diag([y_first, y_second]))


def per_unit_branch(
    name: str,
    kind: str,
    ends: Sequence[Terminal],
    kvs: Sequence[float],
    mva: ArrayLike,
    zero: ArrayLike | None = None,
) -> Admittance:
    """A branch from its per-unit admittances times their base MVA. `zero` has the zero sequence's."""
    siemens, siemens0 = (np.divide(each, np.outer(kvs, kvs)) for each in (mva, mva if zero is None else zero))
    return admittance(name, kind, ends, siemens0, siemens, siemens)


def checked(network: Network, theirs: Voltages, tolerance: float, tool: str, file: str) -> Network:
    """The network with the other tool's voltages as its solution.

    Raises InputError if our own power flow differs from those by more than `tolerance`, in per unit.
    """
    network = with_solution(network, theirs)
    check_network(network, file)
    try:
        equations = Equations(network)
        state = power_flow(equations)
    except InputError as error:
        raise InputError(*(f"{file}: {problem}" for problem in error.problems)) from None
    ours = {(node.bus, node.number): state[k] for node, k in equations.nodes.items()}
    gap, (bus, _) = max((abs(ours.get(node, 0) - theirs.get(node, 0)), node) for node in ours | theirs)
    if not gap <= tolerance:
        raise InputError(
            f"{file}: the network cannot be modelled exactly: at bus {bus} the voltage differs from "
            f"{tool}'s own by {gap:.1e} pu; look for an unusual element or option near that bus"
        )
    return network
