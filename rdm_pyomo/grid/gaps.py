"""Default rows for the times at which a meter has no good reading.

A gap is a time at which a channel that is read at other times has no reading. A silent channel has no good
reading at any time. In both cases the usual default, a narrow range about the network file's value, would
claim more than is known, and an outage of the meters would make the bounds narrower. So wider rows stand in.
"""

from collections import defaultdict
from collections.abc import Iterable, Sequence

from rdm_pyomo.grid.addresses import POWER_QUANTITIES, TOTAL
from rdm_pyomo.grid.measurement import CLOSED, CONNECTED, LINE_FACTORS, PARAMETERS, Address, Gap, Measurement
from rdm_pyomo.grid.network import Leg, Network, element_name, phase_name
from rdm_pyomo.wording import Assumption

FREE_SOURCE = 0.1  # how far the EMF may be from the file's, either way, for voltage meters to settle
_LEAST_SPREAD = 0.1  # of a power; a larger `pseudo` takes its place
#: The least that a range is widened by. For a tap it is two steps of a regulator.
_MARGINS = {"tap": 0.0125, "v": 0.02, "angle": 1.0} | dict.fromkeys(LINE_FACTORS, 0.05)
_STATES = (CLOSED, CONNECTED)  # each is 0 or 1
_SILENT_PARAMETER = 0.1
_SILENT_POWER = 2.0  # times the power in the file
_PLAUSIBLE_VOLTAGE = 0.5, 1.5

#: Rows, and the assumptions that state them.
StandIns = tuple[list[Measurement], list[str]]


def reads_voltage(address: Address) -> bool:
    """Whether a row at this address says something of a voltage's magnitude, and is not a source's EMF."""
    return address.quantity in ("v", "e", "f") and not _is_emf(address)


def is_flow(address: Address) -> bool:
    """Whether this is the p or q of a branch or a source, which `--allocate` shares among the loads."""
    is_upstream = address.terminal is not None or address.element.startswith("vsource.")
    return is_upstream and address.quantity in POWER_QUANTITIES


def stand_ins(
    network: Network, given: Sequence[Measurement], gaps: Iterable[Gap], pseudo: float, allocate: bool = False
) -> StandIns:
    """The default rows for the gaps of one time.

    A branch's missing flow needs a row only if the loads are allocated from it. Otherwise the bounds simply
    widen.
    """
    read = {row.address for row in given}
    missing: dict[Address, Gap] = {}
    for gap in gaps:
        if gap.address not in read:
            missing[gap.address] = _joined(gap, missing.get(gap.address))
    if not missing:
        return [], []
    spread = max(pseudo, _LEAST_SPREAD)
    powers = _leg_powers(_Legs(network, read), missing.values(), spread)
    powers += [_flow(gap, spread) for gap in missing.values() if allocate and is_flow(gap.address)]
    parameters = [
        _parameter(network, gap)
        for gap in missing.values()
        if gap.address.quantity in (*PARAMETERS, *_STATES)
    ]
    sources, on_sources = _sources(network, read, missing)
    return [*powers, *parameters, *sources], [
        *Assumption.about(
            _elements(powers),
            "With no reading of {} at this time, the power is within the range of its readings before and "
            f"after (in a longer gap, of them all), widened by {100 * spread:g}% or by its largest change "
            "between readings, whichever is more.",
        ),
        *Assumption.about(
            _elements(parameters),
            "With no reading of {} at this time, a tap, factor or switch is within the range of its readings "
            "before and after, widened.",
        ),
        *on_sources,
    ]


def stand_ins_for_silent(
    network: Network, read: set[Address], silent: Iterable[Address], allocate: bool = False
) -> StandIns:
    """The default rows for channels that have no good reading at any time.

    If the loads are allocated, a load with a silent meter needs no row, since it follows the meter upstream.
    """
    silent = [address for address in dict.fromkeys(silent) if address not in read]
    parameters = []
    for address in silent:
        if address.quantity in _STATES:
            parameters.append(Measurement(address, 0, 1))
        elif address.quantity in PARAMETERS:
            own = _own_parameter(network, address)
            parameters.append(
                Measurement(address, min(own, 1) - _SILENT_PARAMETER, max(own, 1) + _SILENT_PARAMETER)
            )
    powers = _silent_powers(_Legs(network, read), silent, allocate)
    sources: list[Measurement] = []
    on_sources: list[str] = []
    voltages = [address for address in silent if reads_voltage(address) or _is_emf(address)]
    if voltages and not any(map(reads_voltage, read)):
        sources, on_sources = _sources(network, read, {each: Gap(each, 1, 1, 0, 0) for each in voltages})
    return [*parameters, *powers, *sources], [
        *Assumption.about(
            (row.address for row in parameters),
            "With no good reading of {}, a switch may be open or closed, and a tap or factor is within "
            f"{_SILENT_PARAMETER:g} of the range from 1 to the file's value.",
        ),
        *Assumption.about(
            _elements(powers),
            "With no good reading of {} at any time, the p of each leg is from zero to twice the file's.",
        ),
        *on_sources,
    ]


class _Legs:
    """Looks up which legs a power's address covers, and whether other rows already read them."""

    def __init__(self, network: Network, read: set[Address]) -> None:
        self.read = read
        self._under: dict[tuple[str, str], list[Leg]] = defaultdict(list)
        for leg in network.legs:
            for element in (element_name(leg), f"bus.{leg.bus}"):
                for phase in (leg.phase, TOTAL):
                    self._under[element, phase].append(leg)

    def under(self, address: Address) -> list[Leg]:
        is_power = address.quantity in POWER_QUANTITIES
        return self._under.get((address.element, address.phase), []) if is_power else []

    def is_read(self, leg: Leg, quantity: str) -> bool:
        """A total over an element's several legs leaves each one's share open, so it does not count."""
        element, bus = element_name(leg), f"bus.{leg.bus}"
        names = [(element, leg.phase), (bus, leg.phase), (bus, TOTAL)]
        names += [(element, TOTAL)] * (len(self._under[element, TOTAL]) == 1)
        return any(Address(name, None, phase, quantity) in self.read for name, phase in names)


def _elements(rows: Iterable[Measurement]) -> Iterable[str]:
    return (row.address.element for row in rows)


def _joined(gap: Gap, other: Gap | None) -> Gap:
    """One gap that covers those of two channels with the same address."""
    if other is None:
        return gap
    ends = min(gap.lower, other.lower), max(gap.upper, other.upper)
    return Gap(gap.address, *ends, max(gap.change, other.change), gap.readings + other.readings)


def _widened(gap: Gap, own: float, margin: float) -> Measurement:
    """One reading says nothing of how a quantity varies, so the file's `own` value is then included too."""
    ends = [gap.lower, gap.upper] + [own] * (gap.readings == 1)
    margin = max(margin, gap.change)
    return Measurement(gap.address, min(ends) - margin, max(ends) + margin)


def _leg_powers(legs: _Legs, gaps: Iterable[Gap], spread: float) -> list[Measurement]:
    rows = []
    for gap in gaps:
        covered, quantity = legs.under(gap.address), gap.address.quantity
        if not all(legs.is_read(leg, quantity) for leg in covered):
            is_at_bus = gap.address.element.startswith("bus.")
            own = sum(complex(leg.kw, leg.kvar) * (leg.sign if is_at_bus else 1) for leg in covered)
            size = max(abs(gap.lower), abs(gap.upper), abs(own))
            rows.append(_widened(gap, own.real if quantity == "p" else own.imag, spread * size))
    return rows


def _flow(gap: Gap, spread: float) -> Measurement:
    """The file has no value for a flow, so a lone reading is widened by the whole of itself."""
    size = max(abs(gap.lower), abs(gap.upper))
    return _widened(gap, gap.lower, size * (spread if gap.readings > 1 else max(spread, 1)))


def _silent_powers(legs: _Legs, silent: Iterable[Address], allocate: bool) -> list[Measurement]:
    """Rows for p only, since the default for q follows p. They give way to any later reading."""
    rows = {}
    for meter in silent:
        for leg in legs.under(meter) if meter.quantity == "p" else ():
            address = Address(element_name(leg), None, leg.phase, "p")
            is_read = legs.is_read(leg, "p") or address._replace(phase=TOTAL) in legs.read
            if not (is_read or (allocate and leg.sign > 0)):
                ends = sorted((0.0, _SILENT_POWER * leg.kw))
                rows[address] = Measurement(address, ends[0], ends[1], pattern=address.element)
    return list(rows.values())


def _own_parameter(network: Network, address: Address) -> float:
    """The file's value of a tap or a factor."""
    if address.quantity != "tap":
        return 1.0
    transformer = next(each for each in network.transformers if element_name(each) == address.element)
    return transformer.windings[(address.terminal or 1) - 1].tap


def _parameter(network: Network, gap: Gap) -> Measurement:
    """A switch keeps its state only if it never moved. A tap or a factor must stay above zero."""
    if gap.address.quantity in _STATES:
        is_settled = gap.readings > 1 and not gap.change
        return Measurement(gap.address, *((gap.lower, gap.upper) if is_settled else (0, 1)))
    own = _own_parameter(network, gap.address)
    row = _widened(gap, own, _MARGINS[gap.address.quantity])
    return Measurement(gap.address, max(row.lower, min(gap.lower, own) / 2), row.upper)


def _is_emf(address: Address) -> bool:
    return address.element.startswith("vsource.") and address.quantity == "v"


def _sources(network: Network, read: set[Address], missing: dict[Address, Gap]) -> StandIns:
    """A source that voltage meters free at other times stays free while they are all missing.

    Its range also holds what those meters last read. That only widens it, so a faulty meter does no harm.
    """
    meters = [gap for gap in missing.values() if reads_voltage(gap.address)]
    is_freed = bool(meters) and not any(map(reads_voltage, read))
    seen = [end for gap in meters if gap.address.quantity == "v" for end in (gap.lower, gap.upper)]
    seen = [end for end in seen if _PLAUSIBLE_VOLTAGE[0] < end < _PLAUSIBLE_VOLTAGE[1]]
    rows = []
    for source in network.sources:
        for node, angle in zip(source.nodes, source.angles, strict=True):
            address = Address(element_name(source), None, phase_name(node), "v")
            if address not in read and (is_freed or address in missing):
                ends = [source.pu * (1 - FREE_SOURCE), source.pu * (1 + FREE_SOURCE)]
                ends += [end + side * _MARGINS["v"] for end in seen for side in (-1, 1)]
                if gap := missing.get(address):
                    row = _widened(gap, source.pu, _MARGINS["v"])
                    ends += [max(row.lower, 0), row.upper]
                rows.append(Measurement(address, min(ends), max(ends)))
            if gap := missing.get(address._replace(quantity="angle")):
                rows.append(_widened(gap, angle + 360 * round((gap.lower - angle) / 360), _MARGINS["angle"]))
    return rows, [
        *Assumption.about(
            _elements(rows),
            f"With readings of voltage missing, the EMF of {{}} is free: within ±{FREE_SOURCE:.0%} of the "
            "file's, or of any readings before and after, widened.",
        )
    ]
