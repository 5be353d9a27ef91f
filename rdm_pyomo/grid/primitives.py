"""Each linear element as ratios, series impedance and shunt admittance, in volts, amperes and ohms.

With u the voltages of its conductors (terminal by terminal) and j its series currents,

    ratio · u = impedance · j (+ the EMF, for a source)
    current into the conductors = ratioᴴ · j + admittance · u

No matrix is inverted, so a switch or a regulator may be as stiff as it likes.
"""

import cmath
import itertools
import math
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from rdm_pyomo.grid.network import (
    Admittance,
    Branch,
    Connection,
    Line,
    LineCode,
    Shunt,
    Source,
    Terminal,
    Transformer,
)


@dataclass(frozen=True)
class Terms:
    """A matrix that is a sum of products. The sum of their magnitudes bounds its rounding error."""

    value: NDArray[Any]  # complex
    size: NDArray[Any]

    @classmethod
    def of(cls, *terms: ArrayLike) -> "Terms":
        stacked = np.array(terms, dtype=complex)
        return cls(stacked.sum(axis=0), np.abs(stacked).sum(axis=0))


@dataclass(frozen=True)
class Coils:
    """One winding adds turns · spans to the ratio, and spansᵀ · core · spans to the admittance."""

    spans: NDArray[np.float64]  # takes the conductors' voltages to the coils'
    turns: NDArray[np.complex128]
    core: complex


@dataclass(frozen=True)
class Primitive:
    """One element's two laws, as above."""

    ratio: NDArray[np.complex128]
    impedance: Terms
    admittance: Terms
    windings: tuple[Coils, ...] = ()


def coils(connection: Connection, phases: int, conductors: int) -> list[tuple[int, int]]:
    """The two conductors, by position in the terminal, that each phase's coil or leg spans."""
    if connection == "wye":
        return [(k, phases) for k in range(phases)]
    step = -1 if connection == "delta_reversed" else 1
    return [(k, (k + step) % conductors) for k in range(phases)]


def coil_volts(kv: float, connection: Connection, phases: int) -> float:
    return 1e3 * kv / (math.sqrt(3) if connection == "wye" and phases > 1 else 1)


def _spans(pairs: list[tuple[int, int]], first: int, conductors: int) -> NDArray[np.float64]:
    """The matrix that takes conductor voltages to the voltage across each pair."""
    matrix = np.zeros((len(pairs), conductors))
    for row, (plus, minus) in enumerate(pairs):
        matrix[row, first + plus], matrix[row, first + minus] = 1, -1
    return matrix


@lru_cache(maxsize=256)
def _per_length(code: LineCode, frequency: float) -> tuple[NDArray[Any], NDArray[Any], NDArray[Any]]:
    """The ratio, the series impedance, and the admittance of both ends."""
    n = len(code.r)
    shunt = 2e-9j * math.pi * frequency * np.array(code.c) + 1e-6 * np.array(code.g or 0)
    ratio = (np.eye(n, 2 * n) - np.eye(n, 2 * n, n)).astype(complex)
    return ratio, np.array(code.r) + 1j * np.array(code.x), np.kron(np.eye(2), shunt / 2)


def _line(line: Line, frequency: float) -> Primitive:
    ratio, ohms, siemens = _per_length(line.code, frequency)
    impedance, admittance = ohms * line.length, siemens * line.length
    return Primitive(ratio, Terms(impedance, np.abs(impedance)), Terms(admittance, np.abs(admittance)))


def _short_circuit(transformer: Transformer) -> Terms:
    """Percent impedances between winding 1 and each of the others, coupled as in a star equivalent."""
    count = len(transformer.windings)
    x = np.zeros((count, count))
    for (i, k), value in zip(itertools.combinations(range(count), 2), transformer.x_percent, strict=True):
        x[i, k] = x[k, i] = value
    r = [winding.r_percent for winding in transformer.windings]
    ones = np.ones((count - 1, count - 1))
    to_first = 0.5j * x[0, 1:] * ones
    return Terms.of(r[0] * ones, np.diag(r[1:]), to_first, to_first.T, -0.5j * x[1:, 1:])


def _unplaced(transformer: Transformer) -> Transformer:
    """The transformer without its name and buses, so that thousands of one kind share one calculation."""
    windings = (replace(w, terminal=Terminal("", w.terminal.nodes)) for w in transformer.windings)
    return replace(transformer, name="", windings=tuple(windings))


@lru_cache(maxsize=256)
def _transformer(transformer: Transformer) -> Primitive:
    """Ideal windings behind their short-circuit impedances, with the core and any earthing as shunts."""
    phases, windings = transformer.phases, transformer.windings
    phase_va = 1e3 * windings[0].kva / phases
    conductors = sum(len(winding.terminal.nodes) for winding in windings)
    # Scaling by winding 1's volts makes j a current on that side. A path runs from it to another winding.
    first_volts = coil_volts(windings[0].kv, windings[0].connection, phases)
    path_ends = np.column_stack([np.ones(len(windings) - 1), -np.eye(len(windings) - 1)])
    shares, shunts, first = [], [], 0
    for winding, in_paths in zip(windings, path_ends.T, strict=True):
        count = len(winding.terminal.nodes)
        spans = _spans(coils(winding.connection, phases, count), first, conductors)
        volts = coil_volts(winding.kv, winding.connection, phases)
        turn = cmath.rect(1, math.radians(math.remainder(winding.shift_degrees, 360)))
        turns = np.kron(in_paths[:, None], np.eye(phases)) * (turn / (volts * winding.tap) * first_volts)
        core = complex(winding.no_load_loss_percent, -winding.magnetising_percent) / 100
        shares.append(Coils(spans, turns, core * phase_va / (volts * winding.tap) ** 2))
        shunts.append(spans.T @ spans * shares[-1].core)
        # OpenDSS puts half of the anti-float reactance at each end of a coil, and one more on a neutral.
        ends = np.abs(spans).sum(axis=0)
        earthing = np.zeros(conductors, complex)
        if winding.connection == "wye":
            if winding.neutral_ohms is None:
                ends[first + phases] += 1
            else:
                earthing[first + phases] = 1 / winding.neutral_ohms
        shunts += [np.diag(ends) * (-0.5e-6j * transformer.ppm * phase_va / volts**2), np.diag(earthing)]
        first += count
    ratio = np.sum([share.turns @ share.spans for share in shares], axis=0)
    percent, ohms = _short_circuit(transformer), np.eye(phases) * (first_volts**2 / phase_va / 100)
    impedance = Terms(np.kron(percent.value, ohms), np.kron(percent.size, ohms))
    return Primitive(ratio, impedance, Terms.of(*shunts), tuple(shares))


def _shunt(shunt: Shunt) -> Primitive:
    count = len(shunt.terminal.nodes)
    spans = _spans(coils(shunt.connection, shunt.phases, count), 0, count)
    volts = coil_volts(shunt.kv, shunt.connection, shunt.phases)
    siemens = 1e3 * complex(shunt.kw, -shunt.kvar) / shunt.phases / volts**2
    return _without_paths(spans.T @ spans * siemens)


def _without_paths(siemens: NDArray[Any]) -> Primitive:
    return Primitive(np.zeros((0, len(siemens)), complex), Terms.of(np.zeros((0, 0))), Terms.of(siemens))


def _source(source: Source) -> Primitive:
    """Its conductors are the phases, then the neutral."""
    n = len(source.nodes)
    ones = np.ones((n, n))
    if source.z2 is None:
        impedance = Terms.of(source.z1 * np.eye(n), source.z0 / 3 * ones, -source.z1 / 3 * ones)
    else:
        third = complex(-0.5, math.sqrt(3) / 2)
        positive = np.array([1, third.conjugate(), third])[(np.arange(3)[:, None] - np.arange(3)) % 3]
        impedance = Terms.of(source.z0 / 3 * ones, source.z1 / 3 * positive, source.z2 / 3 * positive.conj())
    ratio = _spans(coils("wye", n, n + 1), 0, n + 1).astype(complex)
    return Primitive(ratio, impedance, Terms.of(np.zeros((n + 1, n + 1))))


def primitive(element: Branch | Source, frequency: float) -> Primitive:
    match element:
        case Line():
            return _line(element, frequency)
        case Transformer():
            return _transformer(_unplaced(element))
        case Shunt():
            return _shunt(element)
        case Admittance():
            return _without_paths(np.array(element.siemens))
    return _source(element)
