"""The checks that a network must pass, whoever read it, before its equations are written."""

import difflib
import math
from collections import Counter
from collections.abc import Collection, Iterator
from dataclasses import is_dataclass
from typing import Any, NamedTuple, get_args

from rdm_pyomo.errors import InputError
from rdm_pyomo.grid.network import (
    EARTH,
    Admittance,
    Branch,
    Bus,
    Connection,
    Leg,
    Line,
    LineCode,
    Network,
    Shunt,
    Source,
    Terminal,
    Transformer,
    Winding,
    element_name,
)

NETWORK = "network"  # stands for the element in a fault of the whole
# Between these, no product or quotient in the equations overflows.
_SMALLEST, _LARGEST = 1e-12, 1e30
_MAX_SEARCHES = 20


class Fault(NamedTuple):
    element: str  # class.name, where the class may also be `bus` or `linecode`
    cause: str
    part: int | str | None = None  # a winding's number or a leg's phase

    def __str__(self) -> str:
        if self.element == NETWORK:
            return self.cause
        part = (
            "" if self.part is None else f" {'winding' if isinstance(self.part, int) else 'leg'} {self.part}"
        )
        return f"{self.element}{part}: {self.cause}"


class KnownNames:
    """Suggests the nearest known name for a misspelt one. That is slow, so only the first few get one."""

    def __init__(self, what: str, known: Collection[str]) -> None:
        self._what, self._known = what, known
        self._nearest: dict[str, list[str]] = {}

    def __contains__(self, name: str) -> bool:
        return name in self._known

    def unknown(self, name: str) -> str:
        if name not in self._nearest and len(self._nearest) < _MAX_SEARCHES:
            self._nearest[name] = difflib.get_close_matches(name[:80].lower(), self._known, n=1, cutoff=0.5)
        hint = "".join(f"; the nearest is '{nearest}'" for nearest in self._nearest.get(name, ()))
        return f"unknown {self._what} '{name[:80]}'{hint}"


def _in_range(value: Any) -> bool:
    if isinstance(value, float):
        return abs(value) <= _LARGEST
    if isinstance(value, tuple):
        return all(map(_in_range, value))
    if value is None or isinstance(value, str) or is_dataclass(value):
        return True
    return bool(abs(value.real) <= _LARGEST and abs(value.imag) <= _LARGEST)


def _numbers(item: Any, *positive: str) -> Iterator[str]:
    for name, value in vars(item).items():
        if not _in_range(value):
            yield f"{name} must be finite, and at most {_LARGEST:g} in size"
        elif name in positive and value is not None and value < _SMALLEST:
            yield f"{name} must be positive (at least {_SMALLEST:g}), not {value:g}"


def _bus(bus: Bus) -> Iterator[str]:
    if bus.kv <= 0:
        yield f"it has no voltage base: kv must be positive, not {bus.kv:g}"
    else:
        yield from _numbers(bus, "kv")
    if not bus.name:
        yield "a bus needs a name"


def _terminal(terminal: Terminal, buses: KnownNames) -> Iterator[str]:
    if terminal.bus not in buses:
        yield buses.unknown(terminal.bus)
    if min(terminal.nodes, default=-1) < 0:
        yield f"it needs nodes at bus '{terminal.bus}', numbered from 0"
    if not set(terminal.open) <= set(range(len(terminal.nodes))):
        yield f"it opens a conductor that it does not have at bus '{terminal.bus}'"


def _line_code(code: LineCode) -> Iterator[str]:
    yield from _numbers(code)
    size = len(code.r)
    for name in "rxcg":
        matrix = getattr(code, name)
        if matrix is not None and {len(matrix), *map(len, matrix)} != {size}:
            yield f"{name} must be a {size} by {size} matrix"


def _line(line: Line, buses: KnownNames) -> Iterator[str]:
    yield from _numbers(line)
    if line.length < 0:
        yield f"length must not be negative, and is {line.length:g}"
    if line.amps is not None and line.amps < 0:
        yield f"amps must not be negative, and is {line.amps:g}"
    for terminal in line.terminals:
        yield from _terminal(terminal, buses)
        if len(terminal.nodes) != len(line.code.r):
            yield (
                f"it has {len(terminal.nodes)} nodes at bus '{terminal.bus}', "
                f"but its code '{line.code.name}' has {len(line.code.r)} conductors"
            )


def _coils(coils: Winding | Shunt, phases: int, buses: KnownNames) -> Iterator[str]:
    yield from _terminal(coils.terminal, buses)
    count = len(coils.terminal.nodes)
    if coils.connection not in get_args(Connection):
        yield f"unknown connection '{coils.connection}'; use one of {', '.join(get_args(Connection))}"
    elif phases < 1:
        yield f"phases must be at least 1, not {phases}"
    elif coils.connection == "wye":
        if count != phases + 1:
            yield f"a {phases}-phase wye has {phases + 1} nodes (its phases, then its neutral), not {count}"
    elif count not in (max(phases, 2), phases + 1):
        yield f"a {phases}-phase delta has {phases + (phases < 3)} nodes, not {count}"


def _winding(winding: Winding, phases: int, buses: KnownNames) -> Iterator[str]:
    yield from _numbers(winding, "kv", "kva", "tap")
    yield from _coils(winding, phases, buses)
    if changer := winding.changer:
        yield from (f"its tap changer's {cause}" for cause in _numbers(changer, "step", "lowest"))
        if changer.lowest >= changer.highest:
            yield f"its lowest tap, {changer.lowest:g}, must be below its highest, {changer.highest:g}"
    ohms = winding.neutral_ohms
    if ohms is not None and winding.connection != "wye":
        yield "only a wye has a neutral to earth through an impedance"
    elif ohms is not None and math.hypot(ohms.real, ohms.imag) < _SMALLEST:
        yield "the neutral's impedance must not be zero; to earth it solidly, connect it to earth"


def _transformer(transformer: Transformer) -> Iterator[str]:
    yield from _numbers(transformer)
    count = len(transformer.windings)
    if count < 2:
        yield f"it needs at least two windings, and has {count}"
    elif len(transformer.x_percent) != math.comb(count, 2):
        yield f"its {count} windings need {math.comb(count, 2)} reactances, not {len(transformer.x_percent)}"


def _admittance(element: Admittance, buses: KnownNames) -> Iterator[str]:
    yield from _numbers(element)
    for terminal in element.terminals:
        yield from _terminal(terminal, buses)
    size = sum(len(terminal.nodes) for terminal in element.terminals)
    if not size or {len(element.siemens), *map(len, element.siemens)} != {size}:
        yield f"its {size} conductors need a {size} by {size} admittance matrix"
    if len(element.amps) not in (0, len(element.terminals)) or any(
        amps and amps < 0 for amps in element.amps
    ):
        yield "amps must give each terminal a rating that is not negative, or none"


def _source(source: Source, buses: KnownNames) -> Iterator[str]:
    yield from _numbers(source, "pu", "rated_kv")
    ends = (*source.nodes, source.neutral)
    yield from _terminal(Terminal(source.bus, ends), buses)
    if not source.nodes or EARTH in source.nodes or len(set(ends)) < len(ends):
        yield "its phases need nodes that differ from each other, from its neutral and from earth"
    if len(source.angles) != len(source.nodes):
        yield f"it has {len(source.nodes)} nodes but {len(source.angles)} angles"
    if source.z2 is not None and len(source.nodes) != 3:
        yield "only a three-phase source has a negative-sequence impedance"


def _leg(leg: Leg, buses: KnownNames) -> Iterator[str]:
    yield from _numbers(leg)
    yield from _terminal(Terminal(leg.bus, leg.nodes), buses)
    if leg.nodes[0] == leg.nodes[1]:
        yield "a leg lies between two different nodes"


def _element_faults(element: Branch | Source, buses: KnownNames) -> Iterator[Fault]:
    name = element_name(element)
    match element:
        case Source():
            causes = [*_source(element, buses)]
        case Line():
            causes = [*_line(element, buses)]
        case Shunt():
            causes = [*_numbers(element, "kv"), *_coils(element, element.phases, buses)]
        case Admittance():
            causes = [*_admittance(element, buses)]
        case Transformer():
            causes = [*_transformer(element)]
            for number, winding in enumerate(element.windings, 1):
                yield from (Fault(name, cause, number) for cause in _winding(winding, element.phases, buses))
    yield from (Fault(name, cause) for cause in causes)


def _duplicates(network: Network) -> Iterator[Fault]:
    """Names that are used twice, which would make an address ambiguous."""
    names = Counter(f"bus.{bus.name}" for bus in network.buses)
    names.update(map(element_name, network.sources))
    names.update(map(element_name, network.branches))
    names.update(dict.fromkeys(map(element_name, network.legs), 1))
    yield from (Fault(name, f"{count} elements have this name") for name, count in names.items() if count > 1)
    legs = Counter((element_name(leg), leg.phase) for leg in network.legs)
    for (name, phase), count in legs.items():
        if count > 1:
            yield Fault(name, f"{count} of its legs are on this phase", phase)


def network_faults(network: Network) -> Iterator[Fault]:
    """Everything that is wrong with the network, each with the element at fault."""
    if not _SMALLEST <= network.frequency <= _LARGEST:
        yield Fault(NETWORK, f"the frequency must be positive and finite, not {network.frequency:g}")
    if not network.sources:
        yield Fault(NETWORK, "the network has no source")
    yield from _duplicates(network)
    for bus in network.buses:
        yield from (Fault(f"bus.{bus.name}", cause) for cause in _bus(bus))
    for code in dict.fromkeys(line.code for line in network.lines):
        yield from (Fault(f"linecode.{code.name}", cause) for cause in _line_code(code))
    buses = KnownNames("bus", {bus.name for bus in network.buses})
    elements: list[Branch | Source] = [*network.sources, *network.branches]
    for element in elements:
        yield from _element_faults(element, buses)
    for leg in network.legs:
        yield from (Fault(element_name(leg), cause, leg.phase) for cause in _leg(leg, buses))


def check_network(network: Network, file: str) -> None:
    """Raise an InputError that lists every fault, if there is one."""
    if problems := [f"{file}: {fault}" for fault in dict.fromkeys(network_faults(network))]:
        raise InputError(*problems)
