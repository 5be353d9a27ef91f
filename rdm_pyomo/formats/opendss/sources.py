"""Voltage sources."""

import math
from dataclasses import dataclass, replace

import numpy as np

from rdm_pyomo.formats.opendss.element import (
    ComplexArray,
    Unsupported,
    admittance,
    agrees,
    inverse,
    refuse_openings,
    star_admittance,
    terminals,
    tidy,
    tidy_complex,
)
from rdm_pyomo.formats.opendss.engine import Engine
from rdm_pyomo.grid.network import Source


@dataclass(frozen=True)
class Supply:
    """A source whose EMF is still in kV to its neutral, since its bus's base may not be known yet."""

    source: Source
    kv: float

    def on_base(self, bus_kv: dict[str, float]) -> Source:
        return replace(self.source, pu=tidy(self.kv * math.sqrt(3) / bus_kv[self.source.bus]))


def _sequence_ohms(siemens: ComplexArray) -> list[complex]:
    if len(siemens) == 3:
        return [1 / (siemens[0] @ np.exp(-2j * np.pi * np.arange(3) * k / 3)) for k in range(3)]
    own, mutual = np.append(inverse(siemens)[0], 0)[:2]
    return [own + 2 * mutual, own - mutual, own - mutual]


def read_source(engine: Engine, frequency: float, name: str) -> Supply:
    """The active Vsource of a solved circuit."""
    refuse_openings(engine)
    terminal, star = terminals(engine)
    expected = star_admittance(terminal, star, admittance(engine))
    if expected is None:
        raise Unsupported("its bus2 must be earth, or one node of its own bus")
    n = len(terminal.nodes)
    z0, z1, z2 = map(tidy_complex, _sequence_ohms(expected[:n, :n]))
    step = {"pos": -360 / n, "neg": 360 / n}.get(engine.word("sequence")[:3], 0)
    angle = tidy(engine.number("vsource", "angle"))
    angles = tuple(tidy(math.remainder(angle + k * step, 360), 360) for k in range(n))
    source = Source(name, terminal.bus, terminal.nodes, 1.0, angles, z1, z0, neutral=star.nodes[0])
    if abs(z2 - z1) > 1e-11 * abs(z1):
        source = replace(source, z2=z2)
    if not agrees(source, frequency, expected):
        raise Unsupported("its admittance in OpenDSS is not that of sequence impedances")

    # The EMF is taken from the solution, since a load shape may have scaled it.
    at, into = engine.complexes("CktElement_Get_Voltages"), engine.complexes("CktElement_Get_Currents")
    emf = (at[:n] - at[n:] - inverse(expected[:n, :n]) @ into[:n]) / np.exp(1j * np.radians(angles)) / 1e3
    # basekv is between neighbouring phases, unless there is only one.
    stated = engine.number("vsource", "pu") * engine.number("vsource", "basekv")
    stated /= 2 * math.sin(math.pi / n) if n > 1 else 1
    for kv in stated, float(emf.real.mean()):
        if kv > 1e-3 and np.abs(emf - kv).max() < 1e-9 * kv:
            return Supply(source, kv)
    raise Unsupported("it gives no voltage of a volt or more; check its pu, basekv and frequency")
