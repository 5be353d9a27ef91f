"""The classes that are neither passive nor a load or generator: current sources, motors and converters."""

from collections.abc import Iterator

import numpy as np

from rdm_pyomo.formats.opendss.element import ComplexArray, Unsupported, admittance, terminals
from rdm_pyomo.formats.opendss.engine import Engine
from rdm_pyomo.formats.opendss.legs import Device, solved_conductors
from rdm_pyomo.formats.opendss.passive import as_admittance, read_passive
from rdm_pyomo.grid.network import EARTH, Admittance, Network, Terminal, element_name
from rdm_pyomo.grid.primitives import coils
from rdm_pyomo.grid.topology import Topology
from rdm_pyomo.grid.validation import Fault

INJECTOR_KINDS = ("isource", "vccs", "indmach012", "vsconverter")
#: These drive a quasi-direct current, so at the power frequency they are impedances.
GIC_SOURCE_KINDS = ("gicline", "gicsource")


def read_injector(engine: Engine, kind: str, name: str) -> list[Device]:
    """Legs that carry the active element's solved currents. At a second bus they are those of `name.2`."""
    ends, (at, into) = terminals(engine), solved_conductors(engine)
    first, n = ends[0], len(ends[0].nodes)
    if len(ends) == 2 and (ends[1].bus == first.bus or not any(ends[1].nodes)):
        both, pairs = Terminal(first.bus, first.nodes + ends[1].nodes), [(k, n + k) for k in range(n)]
        return [Device(kind, name, both, pairs, at[:n] - at[n:], into[:n])]
    if kind == "indmach012" and n > 1:  # no current goes to earth, whatever its connection
        pairs = coils("delta", n if n > 2 else 1, n)
        amps = np.cumsum(into)[: len(pairs)]
        amps -= amps.mean() if n > 2 else 0
        return [Device(kind, name, first, pairs, np.array([at[i] - at[k] for i, k in pairs]), amps)]
    names = [name, *(f"{name}.{number}" for number in range(2, len(ends) + 1))]
    parts = zip(names, ends, np.split(at, len(ends)), np.split(into, len(ends)), strict=True)
    return [_to_earth(kind, *part) for part in parts]


def _to_earth(kind: str, name: str, end: Terminal, at: ComplexArray, into: ComplexArray) -> Device:
    n = len(end.nodes)
    return Device(kind, name, Terminal(end.bus, (*end.nodes, EARTH)), coils("wye", n, n + 1), at, into)


def lone_injectors(network: Network) -> Iterator[Fault]:
    """A fault for each injector in a part that no source reaches, which would otherwise seem dead."""
    if driving := [leg for leg in network.legs if leg.kind in INJECTOR_KINDS and (leg.kw or leg.kvar)]:
        topology = Topology(network)
        cause = "it feeds a part that no Vsource reaches, where its power fixes no angle; add one there"
        yield from (Fault(element_name(leg), cause) for leg in driving if not topology.reaches(leg))


def read_gic_source(engine: Engine, kind: str, name: str) -> Admittance:
    if abs(engine.number(kind, "frequency") - engine.call("Solution_Get_Frequency")) < 1e-3:
        raise Unsupported("the circuit is solved at its frequency: that is a study of induced currents")
    return read_passive(engine, kind, name)


def read_upfc(engine: Engine, name: str) -> tuple[Admittance, Device]:
    """A UPFC keeps its solved ratio, like a regulator. Its own power is the legs of `name.converter`."""
    ends, (at, into) = terminals(engine), solved_conductors(engine)
    n = len(ends[0].nodes)
    series = admittance(engine)[n:, n:]
    behind = at[n:] - np.linalg.solve(series, into[n:])
    ratios = np.divide(behind, at[:n], np.ones(n, complex), where=np.abs(at[:n]) > 1)
    across = np.hstack([-np.diag(ratios), np.eye(n)])
    rest = into[:n] + ratios.conj() * into[n:]
    return (
        as_admittance("upfc", name, ends, across.conj().T @ series @ across),
        _to_earth("upfc", f"{name}.converter", ends[0], at[:n], rest),
    )
