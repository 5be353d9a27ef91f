"""What each leg of a load, generator, PV system or battery draws in the solved circuit."""

from collections import defaultdict
from dataclasses import dataclass
from typing import cast

import numpy as np

from rdm_pyomo.formats.opendss.element import (
    SOLID_OHMS,
    ComplexArray,
    Unsupported,
    admittance,
    openings,
    terminals,
    tidy,
    tidy_complex,
)
from rdm_pyomo.formats.opendss.engine import Engine
from rdm_pyomo.grid.network import (
    EARTH,
    PRODUCING_KINDS,
    Connection,
    HeldVoltage,
    Leg,
    Line,
    LineCode,
    Terminal,
    rated_volts,
)
from rdm_pyomo.grid.primitives import coil_volts, coils

LEG_KINDS = ("load", "generator", "pvsystem", "storage")
# A leg whose solved voltage is below this, in pu, is taken to be cut off. It is given the power that it would
# draw at 1 pu, and no solved voltage.
_CUT_OFF = 0.05
_DEAD = 1e-7  # pu; a voltage below this is too near the solution's tolerance to divide by
_DIGITS = 9  # powers are rounded to this many digits, since the solution is good to ten


@dataclass
class Device:
    """A load or generator, with the voltage across each leg and the current through it."""

    kind: str
    name: str
    terminal: Terminal
    pairs: list[tuple[int, int]]
    volts: ComplexArray
    amps: ComplexArray
    #: where its conductors are in the solution, if it is a delta whose circulating current is not yet known
    unsettled: list[int] | None = None
    earthing: Line | None = None
    holds: HeldVoltage | None = None
    doubt: str = ""  # what follows its name in a warning

    def legs(self, engine: Engine, base_volts: float) -> list[Leg]:
        """The legs. Two between the same nodes are joined, and one across a single node is left out."""
        sign, nodes = -1 if self.kind in PRODUCING_KINDS else 1, self.terminal.nodes
        powers: dict[tuple[int, int], complex] = defaultdict(complex)
        across: dict[tuple[int, int], complex | None] = {}
        for pair, volts, amps in zip(self.pairs, self.volts.tolist(), self.amps.tolist(), strict=True):
            ends, va = (nodes[pair[0]], nodes[pair[1]]), volts * amps.conjugate()
            if ends[0] == ends[1]:
                continue
            across[ends] = volts
            if abs(volts) < _CUT_OFF * base_volts:
                across[ends] = None
                is_dead = abs(volts) < _DEAD * base_volts
                va = (
                    self._nameplate(engine, pair)
                    if is_dead
                    else va * abs(rated_volts(ends, base_volts) / volts) ** 2
                )
            powers[ends[::-1] if ends[::-1] in powers else ends] += sign * 1e-3 * va
        # The floor of 1 VA turns stray currents into zero.
        tidied = {ends: tidy_complex(kva, 1e-3, _DIGITS) for ends, kva in powers.items()}
        return [
            Leg(self.name, self.terminal.bus, ends, kva.real, kva.imag, self.kind, across[ends], self.holds)
            for ends, kva in tidied.items()
        ]

    def _nameplate(self, engine: Engine, pair: tuple[int, int]) -> complex:
        """The VA that a leg would draw if a switch brought it its rated voltage."""
        if self.kind not in LEG_KINDS:
            return 0j
        engine.call("Circuit_SetActiveElement", f"{self.kind}.{self.name}".encode())
        phases, connection = len(self.pairs), "delta" if engine.word("conn") == "delta" else "wye"
        if self.kind == "generator" and engine.word("model") == "3":  # its admittance is a token one
            return -1e3 * engine.number("generator", "kw") / phases
        volts = coil_volts(engine.number(self.kind, "kv"), cast(Connection, connection), phases)
        return complex(-admittance(engine)[pair].conjugate() * volts**2)


def solved_conductors(engine: Engine) -> tuple[ComplexArray, ComplexArray]:
    """The voltage at each conductor of the active element, and the current into it."""
    at, into = engine.complexes("CktElement_Get_Voltages"), engine.complexes("CktElement_Get_Currents")
    if not np.isfinite(at * into).all():
        raise Unsupported("its power is not a finite number")
    return at, into


def is_disconnected(engine: Engine) -> bool:
    """Whether every phase of the active element is open. An open generator keeps producing in OpenDSS."""
    return any(
        opened and set(opened) >= set(range(engine.call("CktElement_Get_NumPhases")))
        for opened in openings(engine)
    )


def read_device(engine: Engine, kind: str, name: str) -> Device:
    (terminal,), phases = terminals(engine), engine.call("CktElement_Get_NumPhases")
    is_open = any(openings(engine))
    if is_open and kind == "load":
        raise Unsupported(
            "it is open in some phases only, for which OpenDSS's currents do not add up; "
            "give it as single-phase loads, or open a switch in front of it"
        )
    delta = engine.word("conn") == "delta"
    pairs = coils("delta" if delta else "wye", phases, len(terminal.nodes))
    if phases > 3 if delta else len(terminal.nodes) != phases + 1:
        raise Unsupported("its connection is not a wye, or a delta of up to three phases")
    at, into = solved_conductors(engine)
    volts = np.array([at[plus] - at[minus] for plus, minus in pairs])
    device = Device(kind, name, terminal, pairs, volts, into[:phases])
    if is_open:
        device.doubt = "is open, but OpenDSS lets it produce all the same; disable it to stop it"
    elif len(set(terminal.nodes)) < (3 if delta and phases == 3 else 2):
        device.doubt = "has a leg with both ends on one node, which draws nothing; check its phases and nodes"
    if kind == "generator" and engine.word("model") == "3" and len(set(terminal.nodes)) >= phases:
        device.holds = _held_voltage(engine, phases, delta)
    if delta and phases == 2:
        device.amps = np.array([into[0], -into[2]])
    elif delta and phases == 3:
        _share_equally(engine, device, into)
    elif not delta and kind == "load" and terminal.nodes[-1] != EARTH:
        _earth_neutral(engine, device)
    return device


def _held_voltage(engine: Engine, phases: int, delta: bool) -> HeldVoltage | None:
    """The voltage that the active generator regulates to, with its limits on q. None if it cannot regulate.

    OpenDSS compares its target with the mean of the legs' voltages, which it divides by √3 in a delta.
    """
    kv, pu, least, most = (engine.number("generator", name) for name in ("kv", "vpu", "minkvar", "maxkvar"))
    volts = 1e3 * kv * pu * np.sqrt(3) ** (delta - (phases > 1))
    return HeldVoltage(tidy(volts), least / phases, most / phases) if least < most and volts > 0 else None


def _earth_neutral(engine: Engine, device: Device) -> None:
    """The solid earth of a wye load's neutral becomes a reactor."""
    name, terminal = device.name, device.terminal
    r, x = engine.number("load", "rneut"), engine.number("load", "xneut")
    if r < 0:
        return
    if r or x:
        device.doubt = (
            "has an rneut or xneut, which OpenDSS's solution ignores; earth its neutral with a Reactor"
        )
        return
    code = LineCode(f"load.{name}.neutral", ((SOLID_OHMS,),), ((0.0,),), ((0.0,),))
    ends = Terminal(terminal.bus, terminal.nodes[-1:]), Terminal(terminal.bus, (EARTH,))
    device.earthing = Line(code.name, ends, code, 1.0, kind="reactor")


def _differ_by_circulation(first: ComplexArray, second: ComplexArray) -> bool:
    difference = first - second
    return bool(np.abs(difference - difference.mean()).max() <= 1e-6 * np.abs(second).max())


def _share_equally(engine: Engine, device: Device, into: ComplexArray) -> None:
    """Find a delta's leg currents. Its line currents leave one unknown, which equal powers usually settle."""
    device.amps = (into[:3] - np.roll(into[:3], -1)) / 3
    if not device.volts.all():
        return
    equal = (np.mean(device.volts * device.amps.conj()) / device.volts).conj()
    constant_power = engine.word("model") in ("1", "3")
    if constant_power and _differ_by_circulation(equal, device.amps):
        device.amps = equal
    else:
        device.unsettled = engine.integers("CktElement_Get_NodeRef")


def settle_deltas(engine: Engine, devices: list[Device]) -> None:
    """Ask OpenDSS for each leg's own current, whatever its voltage model. This spoils the solution.

    With corners b and c at one potential, leg bc draws nothing, so the current out of b is that of leg ab.
    A device whose legs do not act alone (a balanced inverter) keeps a circulating current of zero.
    """
    alike = defaultdict(list)  # devices wired alike can share a bus without upsetting each other's test
    for device in devices:
        if device.unsettled:
            alike[device.terminal.nodes].append(device)
    potentials = engine.node_voltages()
    for nodes, group in alike.items():
        amps = np.zeros((len(group), 3), complex)
        for leg, corner in enumerate(np.eye(3)):
            shift = corner[nodes.index(EARTH)] if EARTH in nodes else 0
            for device in group:
                potentials[device.unsettled] = (corner - shift) * device.volts[leg]
            engine.call("YMatrix_GetPCInjCurr")
            for row, device in enumerate(group):
                engine.call("Circuit_SetActiveElement", f"{device.kind}.{device.name}".encode())
                amps[row, leg] = -engine.complexes("CktElement_Get_Currents")[(leg + 1) % 3]
        for device, own in zip(group, amps, strict=True):
            if _differ_by_circulation(own, device.amps):
                device.amps = own
