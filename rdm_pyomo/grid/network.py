"""A feeder as frozen data in engineering units.

Names are lower-case text. A bus has numbered nodes: 1 to 3 are the phases, 4 the neutral, 0 is earth.
"""

import math
from dataclasses import dataclass, field
from typing import Literal, final

Matrix = tuple[tuple[float, ...], ...]

# Coil k of a delta spans nodes k and k+1 (ab, bc, ca); of a reversed delta, k and k-1 (ac, ba, cb).
Connection = Literal["wye", "delta", "delta_reversed"]

EARTH = 0
NEUTRAL = 4
PRODUCING_KINDS = frozenset({"generator", "pvsystem", "storage", "sgen", "isource", "vccs"})
_SAME_LEVEL = 1.12  # 13.8 kV plant serves a 12.47 kV feeder, but 11 kV is not 12.47, nor 208 V 240
_NODE_NAMES = {1: "a", 2: "b", 3: "c", NEUTRAL: "n"}


def phase_name(node: int) -> str:
    """`a`, `b`, `c` or `n`; higher nodes go by their number."""
    return _NODE_NAMES.get(node) or str(node)


def pair_name(first: int, second: int) -> str:
    """The phase of a leg between two nodes: `a` to earth or a neutral, `ab` between phases."""
    low, high = sorted((first, second))
    if low == EARTH:
        return phase_name(high)
    if high >= NEUTRAL:
        return phase_name(low)
    return "ca" if (low, high) == (1, 3) else phase_name(low) + phase_name(high)


def same_level(first: float, second: float) -> bool:
    """Whether two voltage ratings belong to the same voltage level, as 400 V and 415 V do."""
    return first <= _SAME_LEVEL * second and second <= _SAME_LEVEL * first


def rated_volts(nodes: tuple[int, int], base_volts: float) -> float:
    """The volts that are 1 pu between two nodes of a bus with this line-to-neutral base."""
    return base_volts * (3**0.5 if all(EARTH < node < NEUTRAL for node in nodes) else 1)


@dataclass(frozen=True)
class Bus:
    name: str
    kv: float  # line to line; the line-to-neutral base is kv / √3
    x: float | None = None
    y: float | None = None


@dataclass(frozen=True)
class Terminal:
    """Where an element's conductors meet a bus, one node for each conductor."""

    bus: str
    nodes: tuple[int, ...]
    open: tuple[int, ...] = ()  # positions in `nodes`, from 0, of the conductors that are open here


@dataclass(frozen=True)
class LineCode:
    """Conductor matrices per unit of length."""

    name: str
    r: Matrix  # ohm
    x: Matrix  # ohm
    c: Matrix  # nF
    g: Matrix | None = None  # µS
    unit: str = "none"  # names the unit of length; no conversion is made


@final
@dataclass(frozen=True)
class Line:
    """A pi section: a line, a switch, or a reactor or capacitor between two sets of nodes."""

    name: str
    terminals: tuple[Terminal, Terminal]
    code: LineCode
    length: float  # in the code's unit
    amps: float | None = None  # rating
    kind: str = "line"
    amps_is_default: bool = False  # nobody stated the rating: it is the 400 A that OpenDSS gives any line


@dataclass(frozen=True)
class TapChanger:
    """The positions of a regulated winding, in per unit: from `lowest`, by `step`, up to `highest`."""

    step: float
    lowest: float
    highest: float


@dataclass(frozen=True)
class Winding:
    """A wye terminal lists its phases, then its neutral. A delta lists its corners, two at least."""

    terminal: Terminal
    connection: Connection
    kv: float  # line to line, but across the coil on a single-phase transformer
    kva: float  # rating, all phases together
    r_percent: float  # like every percentage of a transformer, on the kVA of winding 1
    tap: float = 1.0
    no_load_loss_percent: float = 0.0
    magnetising_percent: float = 0.0
    shift_degrees: float = 0.0  # every phase lags by this much more than the connection makes it
    neutral_ohms: complex | None = None  # from a wye's neutral conductor to earth; never zero
    changer: TapChanger | None = None  # set if the winding is regulated


@final
@dataclass(frozen=True)
class Transformer:
    """Two or more windings. A regulator is a transformer with its tap set."""

    name: str
    phases: int
    windings: tuple[Winding, ...]
    x_percent: tuple[float, ...]  # short-circuit reactances of windings 1-2, 1-3, ..., 2-3, ...
    ppm: float = 1.0  # OpenDSS's tiny reactance to earth, which fixes an unearthed winding's potential
    kind: str = "transformer"

    @property
    def terminals(self) -> tuple[Terminal, ...]:
        return tuple(winding.terminal for winding in self.windings)


@final
@dataclass(frozen=True)
class Shunt:
    """A capacitor or reactor bank of constant admittance. Its terminal is laid out like a winding's."""

    name: str
    terminal: Terminal
    phases: int
    connection: Connection
    kv: float  # line to line, but across the leg of a single-phase bank
    kvar: float  # drawn at rated voltage by the whole bank: negative for a capacitor
    kw: float = 0.0
    kind: str = "capacitor"

    @property
    def terminals(self) -> tuple[Terminal, ...]:
        return (self.terminal,)


@final
@dataclass(frozen=True)
class Admittance:
    """Any other passive element: the currents into its conductors are `siemens` times their voltages."""

    name: str
    terminals: tuple[Terminal, ...]
    siemens: tuple[tuple[complex, ...], ...]  # over the conductors, terminal by terminal
    kind: str = "admittance"
    amps: tuple[float | None, ...] = ()  # for each terminal, the rating of its phases


@dataclass(frozen=True)
class Source:
    """An EMF in each phase, behind sequence impedances in ohms, which may be zero."""

    name: str
    bus: str
    nodes: tuple[int, ...]
    pu: float  # of the bus's line-to-neutral base
    angles: tuple[float, ...]  # degrees, one for each node
    z1: complex = 0j
    z0: complex = 0j
    z2: complex | None = None  # z1 unless set; three-phase sources only
    neutral: int = EARTH
    kind: str = "vsource"
    rated_kv: float | None = None  # line to line; given where the bus's base is of another level


@dataclass(frozen=True)
class HeldVoltage:
    """The voltage that a generator's leg holds, for as long as its kvar stays within its limits."""

    volts: float
    kvar_min: float = -math.inf
    kvar_max: float = math.inf


@dataclass(frozen=True)
class Leg:
    """The part of a load or generator that lies between two nodes of a bus.

    Its power is that of the solved circuit: drawn by a load, produced by the `PRODUCING_KINDS`.
    """

    name: str
    bus: str
    nodes: tuple[int, int]
    kw: float
    kvar: float
    kind: str = "load"
    #: from its first node to its second in the solved circuit: it tells which root of the power flow that is
    volts: complex | None = field(default=None, compare=False)
    holds: HeldVoltage | None = None

    @property
    def phase(self) -> str:
        return pair_name(*self.nodes)

    @property
    def sign(self) -> int:
        """The factor that turns the leg's own power into power drawn: -1 for a generator."""
        return -1 if self.kind in PRODUCING_KINDS else 1


Branch = Line | Transformer | Shunt | Admittance


def element_name(element: Branch | Source | Leg) -> str:
    """`class.name`, as measurements and bounds address the element."""
    return f"{element.kind}.{element.name}"


@dataclass(frozen=True)
class Network:
    frequency: float
    buses: tuple[Bus, ...]
    sources: tuple[Source, ...]
    lines: tuple[Line, ...] = ()
    transformers: tuple[Transformer, ...] = ()
    shunts: tuple[Shunt, ...] = ()
    legs: tuple[Leg, ...] = ()
    admittances: tuple[Admittance, ...] = ()

    @property
    def branches(self) -> tuple[Branch, ...]:
        return (*self.lines, *self.transformers, *self.shunts, *self.admittances)
