"""Rows that stand in for a missing reading, where the network file's value would be too sure."""

from collections import defaultdict
from collections.abc import Iterable, Sequence

from rdm_pyomo.grid.addresses import POWER_QUANTITIES, TOTAL
from rdm_pyomo.grid.measurement import CLOSED, FIGURES, Address, Gap, Measurement
from rdm_pyomo.grid.network import Leg, Network, element_name, phase_name
from rdm_pyomo.wording import listing

FREE_SOURCE = 0.1  # how far the EMF may be from the file's, either way, for voltage meters to settle
_LEAST_SPREAD = 0.1  # of a power; a larger `pseudo` takes its place
#: The least that a range is widened by. For a tap it is two steps of a regulator.
_MARGINS = {"tap": 0.0125, "v": 0.02, "angle": 1.0} | dict.fromkeys(
    ("r_factor", "x_factor", "c_factor"), 0.05
)
_UNREAD_FIGURE = 0.1
_PLAUSIBLE_VOLTAGE = 0.5, 1.5

Rows = tuple[list[Measurement], list[str]]


def reads_voltage(address: Address) -> bool:
    return address.quantity in ("v", "e", "f") and not _is_emf(address)


def stand_ins(network: Network, given: Sequence[Measurement], gaps: Iterable[Gap], pseudo: float) -> Rows:
    """For the gaps of one time. A branch's flow needs none: without its reading, bounds only widen."""
    read = {row.address for row in given}
    missing: dict[Address, Gap] = {}
    for gap in gaps:
        if gap.address not in read:
            missing[gap.address] = _joined(gap, missing.get(gap.address))
    if not missing:
        return [], []
    spread = max(pseudo, _LEAST_SPREAD)
    powers = _powers(network, read, missing.values(), spread)
    figures = [
        _figure(network, gap) for gap in missing.values() if gap.address.quantity in (*FIGURES, CLOSED)
    ]
    sources, on_sources = _sources(network, read, missing)
    sentences = [
        f"With no reading of {listing(dict.fromkeys(row.address.element for row in rows))} at this time, "
        f"{claim}."
        for rows, claim in (
            (
                powers,
                "the power is within the range of its readings before and after (in a longer gap, of them "
                f"all), widened by {100 * spread:g}% or by its largest change between readings, whichever is "
                f"more",
            ),
            (
                figures,
                "a tap, factor or switch is within the range of its readings before and after, widened",
            ),
        )
        if rows
    ]
    return [*powers, *figures, *sources], sentences + on_sources


def stand_ins_for_silent(network: Network, read: set[Address], silent: Iterable[Address]) -> Rows:
    """For the meters that should have had readings, and have no good one at any time."""
    silent = [address for address in dict.fromkeys(silent) if address not in read]
    rows = []
    for address in silent:
        if address.quantity == CLOSED:
            rows.append(Measurement(address, 0, 1))
        elif address.quantity in FIGURES:
            own = _own_figure(network, address)
            rows.append(Measurement(address, min(own, 1) - _UNREAD_FIGURE, max(own, 1) + _UNREAD_FIGURE))
    sentences = [
        f"With no good reading of {listing([row.address for row in rows])}, a switch may be open or closed, "
        f"and a tap or factor is within {_UNREAD_FIGURE:g} of the range from 1 to the file's value."
    ] * bool(rows)
    voltages = [address for address in silent if reads_voltage(address) or _is_emf(address)]
    if not voltages or any(map(reads_voltage, read)):
        return rows, sentences
    sources, on_sources = _sources(network, read, {each: Gap(each, 1, 1, 0, 0) for each in voltages})
    return rows + sources, sentences + on_sources


def _joined(gap: Gap, other: Gap | None) -> Gap:
    if other is None:
        return gap
    ends = min(gap.lower, other.lower), max(gap.upper, other.upper)
    return Gap(gap.address, *ends, max(gap.change, other.change), gap.readings + other.readings)


def _widened(gap: Gap, own: float, margin: float) -> Measurement:
    """One reading says nothing of how a quantity moves, so then the file's `own` value counts too."""
    ends = [gap.lower, gap.upper] + [own] * (gap.readings == 1)
    margin = max(margin, gap.change)
    return Measurement(gap.address, min(ends) - margin, max(ends) + margin)


def _powers(network: Network, read: set[Address], gaps: Iterable[Gap], spread: float) -> list[Measurement]:
    legs_of: dict[tuple[str, str], list[Leg]] = defaultdict(list)
    for leg in network.legs:
        for element in (element_name(leg), f"bus.{leg.bus}"):
            for phase in (leg.phase, TOTAL):
                legs_of[element, phase].append(leg)

    def is_read(leg: Leg, quantity: str) -> bool:
        """A total over an element's several legs leaves each one's share to a guess, so it does not count."""
        element, bus = element_name(leg), f"bus.{leg.bus}"
        names = [(element, leg.phase), (bus, leg.phase), (bus, TOTAL)]
        names += [(element, TOTAL)] * (len(legs_of[element, TOTAL]) == 1)
        return any(Address(name, None, phase, quantity) in read for name, phase in names)

    rows = []
    for gap in gaps:
        element, _, phase, quantity = gap.address
        legs = legs_of.get((element, phase), []) if quantity in POWER_QUANTITIES else []
        if not all(is_read(leg, quantity) for leg in legs):
            own = sum(
                complex(leg.kw, leg.kvar) * (leg.sign if element.startswith("bus.") else 1) for leg in legs
            )
            size = max(abs(gap.lower), abs(gap.upper), abs(own))
            rows.append(_widened(gap, own.real if quantity == "p" else own.imag, spread * size))
    return rows


def _own_figure(network: Network, address: Address) -> float:
    if address.quantity != "tap":
        return 1.0
    transformer = next(each for each in network.transformers if element_name(each) == address.element)
    return transformer.windings[(address.terminal or 1) - 1].tap


def _figure(network: Network, gap: Gap) -> Measurement:
    if gap.address.quantity == CLOSED:
        is_settled = gap.readings > 1 and not gap.change
        return Measurement(gap.address, *((gap.lower, gap.upper) if is_settled else (0, 1)))
    own = _own_figure(network, gap.address)
    row = _widened(gap, own, _MARGINS[gap.address.quantity])
    return Measurement(gap.address, max(row.lower, min(gap.lower, own) / 2), row.upper)


def _is_emf(address: Address) -> bool:
    return address.element.startswith("vsource.") and address.quantity == "v"


def _sources(network: Network, read: set[Address], missing: dict[Address, Gap]) -> Rows:
    """A source that is free at one time is free at all, and it reaches what the voltage meters last read."""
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
        f"With readings of voltage missing, the EMF of "
        f"{listing(dict.fromkeys(r.address.element for r in rows))} is free: within ±{100 * FREE_SOURCE:g}% "
        f"of the file's, or of any readings before and after, widened."
    ] * bool(rows)
