"""The faults that could explain a conflict, ranked by least squares so that only a few need be tried."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from itertools import permutations

import numpy as np

from rdm_pyomo.analysis.calibration.corrections import MAGNITUDES, UNEXPLAINED
from rdm_pyomo.analysis.calibration.fitter import Fitter, place_of
from rdm_pyomo.analysis.calibration.linear_fit import LinearFit
from rdm_pyomo.grid.addresses import POWER_QUANTITIES, TOTAL
from rdm_pyomo.grid.doubts import regulated_windings
from rdm_pyomo.grid.measurement import Address
from rdm_pyomo.grid.network import element_name

_THROUGH_A_CT = (*POWER_QUANTITIES, "i")
_PRICE_OF_FREEDOM = 0.5  # what fitting one more number takes off the sum of squares by chance
_FURTHEST = 1e4  # steps; a fault that the meters hardly feel cannot be made larger than this


class FaultKind(Enum):
    """The first three have one constant correction. The others may be anything at each time."""

    SCALE = auto()  # a meter's readings are all off by one factor, which may be negative
    ORDER = auto()  # a meter's phases are exchanged
    PARAMETER = auto()  # a tap or an impedance is off by one factor
    UNEXPLAINED = auto()  # power is drawn or produced where the network file has none
    REGULATOR = auto()  # a regulator is not where its row, or the file, has it
    METER = auto()  # a meter is wrong in no regular way

    @property
    def is_constant(self) -> bool:
        return self in (FaultKind.SCALE, FaultKind.ORDER, FaultKind.PARAMETER)

    @property
    def is_of_a_meter(self) -> bool:
        return self in (FaultKind.SCALE, FaultKind.ORDER, FaultKind.METER)


@dataclass(frozen=True)
class Hypothesis:
    fault: FaultKind
    subject: str  # the element, bus or cable type, as the user would name it
    addresses: tuple[Address, ...]
    targets: tuple[Address, ...] = ()  # for a wrong order: where each address's reading belongs


def hypotheses(fitter: Fitter, fit: LinearFit) -> list[Hypothesis]:
    """All the single faults that are tried."""
    metered = [address for address in fitter.metered if fit.rows_of([address])]
    inputs = [fit.addresses[row] for row in fit.inputs]
    found = [*_of_meters(metered), *_of_parameters(fitter, inputs), *_of_unexplained_power(inputs)]
    distinct = {(each.fault, frozenset(each.addresses), each.targets): each for each in reversed(found)}
    return list(reversed(distinct.values()))


def _of_meters(metered: list[Address]) -> Iterator[Hypothesis]:
    """One channel, all that share a current transformer, or all of a meter's phases."""
    groups: dict[tuple[str, int | None, str, str], list[Address]] = defaultdict(list)
    systems: dict[tuple[str, str], list[Address]] = defaultdict(list)
    for address in metered:
        element, terminal, phase, quantity = address
        sensor = "ct" if quantity in _THROUGH_A_CT else quantity
        for key in ((phase, quantity), (phase, sensor), ("", quantity), ("", sensor)):
            if address not in groups[element, terminal, *key]:
                groups[element, terminal, *key].append(address)
        for read in {quantity, sensor}:
            systems[element.partition(".")[0], read].append(address)
    for (_, _, phase, _), addresses in groups.items():
        element = addresses[0].element
        yield Hypothesis(FaultKind.METER, element, tuple(addresses))
        if addresses[0].quantity != "angle":
            yield Hypothesis(FaultKind.SCALE, element, tuple(addresses))
        if not phase:
            yield from other_orders(addresses)
    for (kind, _), addresses in systems.items():  # a whole meter system may be mapped with the wrong unit
        if len({address.element for address in addresses}) > 1 and addresses[0].quantity != "angle":
            yield Hypothesis(FaultKind.SCALE, f"{kind}.*", tuple(addresses))


def other_orders(addresses: Sequence[Address]) -> Iterator[Hypothesis]:
    """Each way to exchange the phases of one meter's readings: among a, b and c, or among ab, bc and ca."""
    for names in (("a", "b", "c"), ("ab", "bc", "ca")):
        own = [address for address in addresses if address.phase in names]
        phases = sorted({address.phase for address in own})
        for order in list(permutations(phases))[1:]:
            targets = tuple(each._replace(phase=order[phases.index(each.phase)]) for each in own)
            if set(targets) == set(own):
                yield Hypothesis(FaultKind.ORDER, own[0].element, tuple(own), targets)


def _of_parameters(fitter: Fitter, inputs: list[Address]) -> Iterator[Hypothesis]:
    network, series = fitter.scenario.network, fitter.scenario.series
    assert series
    read = {channel.address for channel in series.coverage}
    taps = [address for address in inputs if address.quantity == "tap" and address not in read]
    regulated = tuple(tap for tap in taps if tap in regulated_windings(network))
    for tap in taps:
        yield Hypothesis(
            FaultKind.REGULATOR if tap in regulated else FaultKind.PARAMETER, tap.element, (tap,)
        )
    if len(regulated) > 1:
        yield Hypothesis(FaultKind.REGULATOR, "the regulators", regulated)
    factors = set(inputs) - read
    types: dict[str, list[str]] = defaultdict(list)
    for line in network.lines:
        types[f"cable type {line.code.name}"].append(element_name(line))
    groups = {line: [line] for lines in types.values() for line in lines} | types
    for subject, lines in groups.items():
        for quantities in (("r_factor", "x_factor"), ("r_factor",), ("x_factor",)):
            addresses = [Address(line, None, "", quantity) for line in lines for quantity in quantities]
            if factors.issuperset(addresses):
                yield Hypothesis(FaultKind.PARAMETER, subject, tuple(addresses))


def _of_unexplained_power(inputs: list[Address]) -> Iterator[Hypothesis]:
    """On one phase of a bus, or on all of them."""
    groups: dict[tuple[str, str], list[Address]] = defaultdict(list)
    for address in inputs:
        if address.element.startswith(f"{UNEXPLAINED}."):
            for phase in (address.phase, TOTAL):
                groups[place_of(address), phase].append(address)
    for (bus, _), addresses in groups.items():
        yield Hypothesis(FaultKind.UNEXPLAINED, f"bus.{bus}", tuple(addresses))


def ranked(candidates: Iterable[Hypothesis], fits: Sequence[LinearFit]) -> dict[Hypothesis, float]:
    """Each hypothesis with what it would take off the sum of squared residuals, the most first."""
    gains = {each: _gain(each, fits) for each in candidates}
    return dict(sorted(gains.items(), key=lambda pair: -pair[1]))


def _gain(hypothesis: Hypothesis, fits: Sequence[LinearFit]) -> float:
    if hypothesis.fault is FaultKind.ORDER:
        return sum(_gain_of_order(hypothesis, fit) for fit in fits)
    if hypothesis.fault.is_constant:
        return best_factor(hypothesis.addresses, fits)[1]
    return sum(_gain_of_freedom(hypothesis.addresses, fit) for fit in fits)


def best_factor(addresses: Sequence[Address], fits: Sequence[LinearFit]) -> tuple[float, float]:
    """The factor on the rows at these addresses that fits best, and its gain. A magnitude keeps its sign."""
    best = 1.0, 0.0
    for sign in (1, -1) if any(each.quantity == "i" for each in addresses) else (1,):
        along = length = offset = 0.0
        for fit in fits:
            rows = [*fit.rows_of(addresses), *fit.derived_from(addresses)]
            squares, middles = fit.least_squares, (fit.lower[rows] + fit.upper[rows]) / 2
            signs = [sign if fit.addresses[row].quantity in MAGNITUDES else 1 for row in rows]
            direction = squares.effects[:, rows] @ (middles * signs)
            at_zero = squares.residuals - squares.effects[:, rows] @ middles
            along, length = along + direction @ at_zero, length + direction @ direction
            offset += squares.residuals @ squares.residuals - at_zero @ at_zero
        if length > 0 and (gain := offset + along**2 / length) > best[1]:
            best = -along / length, gain
    return best


def _gain_of_order(hypothesis: Hypothesis, fit: LinearFit) -> float:
    lower, upper = reordered(hypothesis, fit)
    squares, rows = fit.least_squares, fit.rows_of(hypothesis.addresses)
    after = squares.residuals + squares.effects[:, rows] @ (lower + upper - fit.lower - fit.upper)[rows] / 2
    return float(squares.residuals @ squares.residuals - after @ after)


def reordered(hypothesis: Hypothesis, fit: LinearFit) -> tuple[np.ndarray, np.ndarray]:
    """The ends of a fit's rows, with the readings in another order."""
    lower, upper = fit.lower.copy(), fit.upper.copy()
    for address, target in zip(hypothesis.addresses, hypothesis.targets, strict=True):
        for origin in fit.rows_of([address])[:1]:
            rows = fit.rows_of([target])
            lower[rows], upper[rows] = fit.lower[origin], fit.upper[origin]
    return lower, upper


def _gain_of_freedom(addresses: Sequence[Address], fit: LinearFit) -> float:
    rows, squares = [*fit.rows_of(addresses), *fit.derived_from(addresses)], fit.least_squares
    effects = squares.effects[:, rows] * fit.steps[rows]
    along = squares.residuals @ effects
    fitted = np.linalg.solve(effects.T @ effects + np.eye(len(rows)) / _FURTHEST**2, along)
    return float(along @ fitted) - _PRICE_OF_FREEDOM * len(addresses)
