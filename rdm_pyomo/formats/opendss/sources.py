"""Voltage sources."""

import math

import numpy as np

from rdm_pyomo.formats.opendss.element import (
    Unsupported,
    admittance,
    agrees,
    inverse,
    openings,
    terminals,
    tidy,
    tidy_complex,
)
from rdm_pyomo.formats.opendss.engine import Engine
from rdm_pyomo.grid.network import Source


def read_source(engine: Engine, name: str, frequency: float, bus_kv: dict[str, float]) -> Source:
    """The active Vsource of a solved circuit."""
    terminal, star = terminals(engine)
    if any(openings(engine)):
        raise Unsupported("it has an open conductor; disable it, or open a switch in front of it")
    if len(set(star.nodes)) > 1 or (star.nodes[0] and star.bus != terminal.bus):
        raise Unsupported("its bus2 must be earth, or one node of its own bus")
    n = len(terminal.nodes)
    joined = np.eye(n + 1)[np.minimum(np.arange(2 * n), n)]
    expected = joined.T @ admittance(engine) @ joined
    ohms = inverse(expected[:n, :n])
    turns = np.exp(-2j * np.pi * np.arange(n) / n)
    z0, z1, z2 = (tidy_complex(1 / (expected[0, :n] @ turns**sequence)) for sequence in range(3))

    # basekv is between neighbouring phases, unless there is only one.
    kv = engine.number("vsource", "pu") * engine.number("vsource", "basekv")
    kv /= 2 * math.sin(math.pi / n) if n > 1 else 1
    step = {"pos": -360 / n, "neg": 360 / n}.get(engine.word("sequence")[:3], 0)
    angle = engine.number("vsource", "angle")
    angles = tuple(tidy(math.remainder(angle + k * step, 360), 360) for k in range(n))
    pu = tidy(kv * math.sqrt(3) / bus_kv[terminal.bus]) if bus_kv[terminal.bus] else 0.0
    unlike = n == 3 and abs(z2 - z1) > 1e-11 * abs(z1)
    source = Source(
        name, terminal.bus, terminal.nodes, pu, angles, z1, z0, z2 if unlike else None, star.nodes[0]
    )
    if not agrees(source, frequency, expected):
        raise Unsupported("its admittance in OpenDSS is not that of sequence impedances")

    at, into = engine.complexes("CktElement_Get_Voltages"), engine.complexes("CktElement_Get_Currents")
    emf = at[:n] - at[n:] - ohms @ into[:n]
    if not np.abs(emf - 1e3 * kv * np.exp(1j * np.radians(angles))).max() < 1e-6 * kv:
        raise Unsupported("its voltage in the solved circuit is not its pu times basekv; check its frequency")
    return source
