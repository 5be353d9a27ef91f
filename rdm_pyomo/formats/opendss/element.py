"""What every circuit element has: terminals, and the admittance matrix that our model must reproduce."""

import math

import numpy as np
from numpy.typing import NDArray

from rdm_pyomo.formats.opendss.engine import Engine
from rdm_pyomo.grid.network import Branch, Matrix, Source, Terminal
from rdm_pyomo.grid.primitives import primitive

ComplexArray = NDArray[np.complex128]
#: for each terminal, the positions of its open conductors
Openings = tuple[tuple[int, ...], ...]

# Our admittance matrix must match OpenDSS's to this share of the largest entry. That leaves room for the
# rounding of two matrix inversions, and no more.
_AGREEMENT = 1e-11
SOLID_OHMS = 1e-6  # what OpenDSS makes of rneut=0 xneut=0


class Unsupported(Exception):
    """Why the active element cannot be modelled."""


def tidy(value: float, scale: float = 0.0, digits: int = 13) -> float:
    """Round away the noise of OpenDSS's arithmetic, which is relative to the larger of value and scale."""
    size = max(abs(value), scale)
    if not math.isfinite(size):
        raise Unsupported("one of its values is not a finite number")
    return round(float(value), digits - 1 - math.floor(math.log10(size))) + 0.0 if size else 0.0


def tidy_complex(value: complex, scale: float = 0.0, digits: int = 13) -> complex:
    scale = max(abs(value), scale)
    return complex(tidy(value.real, scale, digits), tidy(value.imag, scale, digits))


def tidy_matrix(values: list[float] | NDArray[np.float64], scale: float = 0.0, digits: int = 14) -> Matrix:
    flat = [tidy(value, scale, digits) for value in np.ravel(values).tolist()]
    n = math.isqrt(len(flat))
    return tuple(tuple(flat[row * n : (row + 1) * n]) for row in range(n))


def openings(engine: Engine) -> Openings:
    conductors = range(engine.call("CktElement_Get_NumConductors"))
    return tuple(
        tuple(k for k in conductors if engine.call("CktElement_IsOpen", terminal, k + 1))
        if engine.call("CktElement_IsOpen", terminal, 0)
        else ()
        for terminal in range(1, engine.call("CktElement_Get_NumTerminals") + 1)
    )


def terminals(engine: Engine, opened: Openings = ()) -> list[Terminal]:
    buses, nodes = engine.texts("CktElement_Get_BusNames"), engine.integers("CktElement_Get_NodeOrder")
    n = len(nodes) // len(buses)
    return [
        Terminal(bus.partition(".")[0], tuple(nodes[k * n : (k + 1) * n]), opened[k] if opened else ())
        for k, bus in enumerate(buses)
    ]


def admittance(engine: Engine) -> ComplexArray:
    """The active element's YPrim."""
    flat = engine.complexes("CktElement_Get_Yprim")
    n = math.isqrt(len(flat))
    if not n or not np.isfinite(flat).all():
        raise Unsupported("OpenDSS cannot work out its admittance; check its impedances and ratings")
    return flat.reshape(n, n).T


def star_admittance(phases: Terminal, star: Terminal, whole: ComplexArray) -> ComplexArray | None:
    """The admittance matrix among the phases and their star point.

    Returns None unless the second terminal is a star point: one node, which is earth or is at the phases'
    bus.
    """
    if star.open or len(set(star.nodes)) > 1 or (star.nodes[0] and star.bus != phases.bus):
        return None
    n = len(phases.nodes)
    joined = np.eye(n + 1)[np.minimum(np.arange(2 * n), n)]
    return joined.T @ whole @ joined


def inverse(matrix: ComplexArray) -> ComplexArray:
    try:
        return np.linalg.inv(matrix).astype(complex)
    except np.linalg.LinAlgError:
        raise Unsupported("its admittance matrix is singular") from None


def agrees(element: Branch | Source, frequency: float, expected: ComplexArray) -> bool:
    """Whether our model of the element, with its conductors closed, has the admittance expected."""
    try:
        part = primitive(element, frequency)
        ours = part.ratio.conj().T @ np.linalg.solve(part.impedance.value, part.ratio) + part.admittance.value
    except (np.linalg.LinAlgError, ArithmeticError):
        return False
    if ours.shape != expected.shape:
        return False
    gap, size = np.abs(ours - expected).max(), np.abs(expected).max()
    if gap <= _AGREEMENT * size:
        return True
    # A source that is all but unearthed has a matrix that neither side can invert so well.
    return isinstance(element, Source) and bool(gap <= 1e-14 * np.linalg.cond(part.impedance.value) * size)
