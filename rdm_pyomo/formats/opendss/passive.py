"""Read a passive element of any class as its admittance matrix."""

import math
from dataclasses import replace

import numpy as np

from rdm_pyomo.formats.opendss.element import ComplexArray, Openings, admittance, terminals, tidy
from rdm_pyomo.formats.opendss.engine import Engine
from rdm_pyomo.grid.network import Admittance, Terminal


def as_admittance(kind: str, name: str, ends: list[Terminal], siemens: ComplexArray) -> Admittance:
    return Admittance(name, tuple(ends), tuple(map(tuple, siemens.tolist())), kind)


def read_passive(engine: Engine, kind: str, name: str, opened: Openings = ()) -> Admittance:
    """Read the active element. All its conductors must be closed in OpenDSS; `opened` is their state."""
    ends, siemens = terminals(engine, opened), admittance(engine)
    amps = _ratings(engine, kind, len(ends))
    if kind == "autotrans":
        ends, siemens = _series_winding_joined(ends, siemens)
    return replace(as_admittance(kind, name, ends, siemens), amps=amps)


def _series_winding_joined(
    ends: list[Terminal], siemens: ComplexArray
) -> tuple[list[Terminal], ComplexArray]:
    """OpenDSS lists the series winding's lower ends under terminal 1, though they are terminal 2's phases."""
    high, phases = ends[0], len(ends[0].nodes) // 2
    places = np.r_[:phases, phases : 2 * phases, phases : len(siemens) - phases]
    joined = np.eye(len(siemens) - phases)[places]
    high = Terminal(high.bus, high.nodes[:phases], tuple(k for k in high.open if k < phases))
    return [high, *ends[1:]], joined.T @ siemens @ joined


def _ratings(engine: Engine, kind: str, count: int) -> tuple[float | None, ...]:
    if kind == "line":
        amps = engine.call("CktElement_Get_NormalAmps")
        return (amps,) * count if amps > 0 else ()
    if kind not in ("transformer", "autotrans"):
        return ()
    lines = 1 if engine.call("CktElement_Get_NumPhases") == 1 else math.sqrt(3)
    ratings = zip(engine.numbers(kind, "kvas"), engine.numbers(kind, "kvs"), strict=True)
    return tuple(tidy(kva / kv / lines) if min(kva, kv) > 0 else None for kva, kv in ratings)
