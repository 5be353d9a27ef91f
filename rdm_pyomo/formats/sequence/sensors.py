"""Turn readings that have a standard deviation into rows for each phase."""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from decimal import Decimal
from numbers import Real
from typing import Any, NamedTuple

from rdm_pyomo.errors import InputError, Place
from rdm_pyomo.formats import amounts
from rdm_pyomo.formats.amounts import Span
from rdm_pyomo.formats.sequence.wires import PHASE_ANGLES
from rdm_pyomo.grid.addresses import POWER_QUANTITIES, TOTAL, AddressBook
from rdm_pyomo.grid.measurement import UNITS, Address, Measurement, Origin
from rdm_pyomo.grid.network import Leg, Network, element_name
from rdm_pyomo.wording import Assumption, count

DEFAULT_SIGMAS = 3.0
_THIRD = (Decimal("0." + "3" * 30), Decimal("0." + "3" * 29 + "4"))
_MAX_WARNINGS = 10
NO_WEIGHT = 1e12  # a deviation as large as this, in any unit, is a way to switch a sensor off


class Unusable(Exception):
    """A valid reading that gives no row. Leaving it out only widens the bounds."""


class MeterPoint(NamedTuple):
    """Where a sensor reads, in our names."""

    element: str
    terminal: int | None = None
    is_reversed: bool = False  # its power is the negative of the address's


def check_sigmas(sigmas: float) -> None:
    if not 0 < sigmas < math.inf:
        raise InputError(f"the number of standard deviations must be positive, not {sigmas}")


def sigma_span(value: Any, deviation: Any, sigmas: float, fields: tuple[str, str]) -> Span:
    """The interval within `sigmas` deviations of the value.

    None stands for a blank, and `fields` has the names of the two numbers, for messages. Raises Unusable if
    the reading has no value or no weight.
    """
    if value is None:
        raise Unusable(f"its {fields[0]} is blank")
    if deviation is None:  # which is also how pandapower's files hold an infinite one
        raise Unusable(f"its {fields[1]} is blank, which gives it no weight")
    if isinstance(deviation, Real) and float(deviation) >= NO_WEIGHT:
        raise Unusable(f"its {fields[1]} of {deviation:g} gives it no weight")
    amounts.parse_number(str(value), fields[0])
    size = amounts.parse_number(str(deviation), fields[1])
    if size < 0:
        raise InputError(f"its {fields[1]} is negative")
    _, width = amounts.scaled((size, size), (Decimal(str(sigmas)),) * 2)
    return amounts.tolerance_span(str(value), str(width))


class SensorRows:
    """Gathers the rows, with every problem and a warning for each reading that is left out."""

    def __init__(self, network: Network, three_phase: bool) -> None:
        self.measurements: list[Measurement] = []
        self.assumptions: list[str] = []
        self._network, self._book, self._three_phase = network, AddressBook(network), three_phase
        self._leg_phases: dict[str, list[str]] = defaultdict(list)
        for leg in network.legs:
            self._leg_phases[element_name(leg)].append(leg.phase)
        self._place: Place | None = None
        self._origin = Origin.SENSOR
        self._only_read_at_bus: set[Leg] = set()
        self._problems: dict[str, None] = {}
        self._warnings: dict[str, None] = {}
        self._widened: dict[str, None] = {}

    @contextmanager
    def reading(self, place: Place, origin: Origin) -> Iterator[None]:
        """The rows, errors and `Unusable` readings inside belong to this place."""
        self._place, self._origin = place, origin
        try:
            yield
        except InputError as error:
            self._problems[f"{place}: {error}"] = None
        except Unusable as reason:
            self._warnings[f"{place}: skipped, because {reason}."] = None

    def add(
        self, meter: MeterPoint, phase: str, quantity: str, span: Span, unit: str, is_derived: bool = False
    ) -> None:
        """One row. It `is_derived` if its span rests on another sensor as well as on this reading."""
        address = self._book.resolve(meter.element, meter.terminal, phase, quantity)
        base_kv = self._book.base_kv(address) if UNITS[quantity] == "pu" else None
        if factor := amounts.unit_factor(unit, quantity, base_kv):
            span = amounts.scaled(span, factor)
        lower, upper = amounts.outward(span)
        ends = (-upper, -lower) if meter.is_reversed else (lower, upper)
        origin = Origin.DERIVED if is_derived else self._origin
        self.measurements.append(Measurement(address, *ends, self._place, origin=origin))

    def add_total(
        self, meter: MeterPoint, quantity: str, span: Span, unit: str, is_even: bool = False
    ) -> None:
        """A three-phase power. In a balanced network, or if it `is_even` in any, each phase has a third."""
        self.add(meter, TOTAL, quantity, span, unit)
        if is_even or not self._three_phase:
            for phase in self._leg_phases.get(meter.element, "abc"):
                self.add(meter, phase, quantity, amounts.scaled(span, _THIRD), unit)

    def add_alike(self, meter: MeterPoint, quantity: str, span: Span, unit: str, unbalance: float) -> None:
        """One reading for all three phases, which differ by `unbalance` in the solved circuit."""
        span = self.widened(meter, span, unbalance)
        for phase, offset in zip("abc", PHASE_ANGLES, strict=True):
            turned = amounts.shifted(span, Decimal(offset)) if quantity == "angle" else span
            self.add(meter, phase, quantity, turned, unit)

    def widened(self, meter: MeterPoint, span: Span, unbalance: float) -> Span:
        """The interval of each phase, given the `span` of a reading that names no phase."""
        if not self._three_phase:
            return span
        self._widened[meter.element] = None
        room = Decimal(2 * unbalance)
        return amounts.shifted(span, -room)[0], amounts.shifted(span, room)[1]

    def add_unknown(self, legs: Iterable[tuple[Leg, str]], file: str) -> None:
        """Wide rows for those of the legs' `p` and `q` that neither the file nor a reading gives."""
        names = []
        read = {row.address for row in self.measurements}
        reach, why = 2 * self._largest_kva(), "twice the most that the file shows in one phase"
        if not reach:
            reach, why = self._short_circuit_kva(), "the sources' short-circuit power"
        for leg, quantity in legs:
            address = Address(element_name(leg), None, leg.phase, quantity)
            at_bus = address._replace(element=f"bus.{leg.bus}")
            if read.isdisjoint((address, at_bus)):
                names.append(address.element)
                centre = leg.kw if quantity == "p" else leg.kvar
                ends = centre - reach, centre + reach
                self.measurements.append(Measurement(address, *ends, Place(file), origin=Origin.DERIVED))
            elif address not in read and at_bus._replace(quantity="p") in read:
                self._only_read_at_bus.add(leg)
        self.assumptions += Assumption.about(
            names,
            f"The file gives no power for {{}}. If every sensor is right, each leg is within {reach:.4g} kW "
            f"and kvar of a first estimate: {why}.",
        )

    def without_guesses(self, network: Network) -> Network:
        """The network, with no power for the unknown legs that only the sensor of their bus reads.

        Their first estimate came from that sensor, so it must not stand in if the sensor is faulty.
        """
        unknown = {(element_name(leg), leg.phase) for leg in self._only_read_at_bus}
        legs = (
            replace(leg, kw=0.0, kvar=0.0) if (element_name(leg), leg.phase) in unknown else leg
            for leg in network.legs
        )
        return replace(network, legs=tuple(legs))

    def _short_circuit_kva(self) -> float:
        sources = [source for source in self._network.sources if source.z1]
        return sum(1e3 / 3 * self._book.bus_kv[source.bus] ** 2 / abs(source.z1) for source in sources)

    def _largest_kva(self) -> float:
        """The most kVA in one phase, of all the legs together or through any meter."""
        sizes = [sum(abs(complex(leg.kw, leg.kvar)) for leg in self._network.legs) / 3]
        ends = {element_name(branch): branch.terminals for branch in self._network.branches}
        for row in self.measurements:
            (element, terminal, phase, quantity), size = row.address, max(-row.lower, row.upper)
            if quantity in POWER_QUANTITIES:
                sizes.append(size / 3 if phase == TOTAL else size)
            elif quantity == "i" and terminal:
                sizes.append(size * self._book.bus_kv[ends[element][terminal - 1].bus] / math.sqrt(3))
        return max(sizes)

    def finish(self, what: str, sigmas: float) -> tuple[list[str], list[str]]:
        """The assumptions and the warnings, or one InputError with every problem."""
        if self._problems:
            raise InputError(*self._problems)
        assumptions = []
        if self.measurements:
            assumptions.append(f"Each {what} is within {sigmas:g} standard deviations of the truth.")
        if self.measurements and not self._three_phase:
            assumptions.append(
                "A reading that names no phase holds in every phase, with a third of each power."
            )
        assumptions += Assumption.about(
            self._widened,
            "A reading at {} names no phase. It holds in each, give or take twice the largest difference "
            "between the phases there in the solved circuit.",
        )
        warnings = list(self._warnings)[:_MAX_WARNINGS]
        if unlisted := len(self._warnings) - len(warnings):
            warnings.append(f"Skipped {count(unlisted, 'more reading')}.")
        return assumptions + self.assumptions, warnings


def spread(values: Sequence[float]) -> float:
    return float(max(values) - min(values))
