"""Rows of text turned into measurements, for every format that has such rows."""

import re
import unicodedata
from collections import Counter
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass

from rdm_pyomo.errors import InputError, Place
from rdm_pyomo.formats import amounts
from rdm_pyomo.formats.limits import MAX_ROWS, MAX_UNTIMED_ROWS
from rdm_pyomo.formats.series import SeriesBuilder
from rdm_pyomo.grid.addresses import NODE_PAIRS, AddressBook, check_figure
from rdm_pyomo.grid.measurement import UNITS, Address, Measurement, Series
from rdm_pyomo.grid.network import NEUTRAL, Network, phase_name
from rdm_pyomo.wording import count

FIELDS = ("element", "terminal", "phase", "quantity", "lower", "upper", "value", "tolerance", "unit", "time")
_MAX_PROBLEMS = 100
_MAX_REPEATS = 10  # of one cause, so that a meter misnamed all through a series hides nothing else
_MAX_WARNINGS = 10
_MAX_COMPARISONS = 200_000  # of names, in all the searches for a nearest one
_TERMINAL = re.compile(r"(\d{1,4})(?:[.,]0*)?", re.ASCII)
_PHASE_SPELLINGS = {
    spelling: phase_name(node)
    for node in range(1, NEUTRAL + 1)
    for spelling in (phase_name(node), f"{node}", f"{node}.0", f"l{node}")
} | {
    form.format(first, second): phase_name(first) + phase_name(second)
    for first in (1, 2, 3)
    for second in (1, 2, 3)
    for form in ("{}{}", "{}.{}", "l{}{}", "l{}l{}")
}
_PHASE_SEPARATORS = re.compile(r"[\s_/–-]")


def parse_percent(text: str) -> float:
    """`10%` as 0.1. A bare number could be a fraction or a percentage, so only 0 may go without the sign."""
    number = text.strip().removeprefix("±").removesuffix("%").strip()
    if re.fullmatch(r"\d+,\d\d?", number):
        number = number.replace(",", ".")
    size = amounts.parse_number(number, "the percentage")
    if size < 0:
        raise InputError(f"the percentage '{text}' is negative")
    if size and not text.strip().endswith("%"):
        raise InputError(f"'{text}' is ambiguous without a percent sign; write it like 10%")
    return float(size / 100)


@dataclass(frozen=True)
class ReadRows:
    measurements: tuple[Measurement, ...]  # those without a time
    series: Series | None
    warnings: tuple[str, ...]


class Readings:
    """Checks rows against a network, and gathers their problems to report them all at once."""

    def __init__(self, network: Network) -> None:
        self._book = AddressBook(network)
        self._addresses: dict[tuple[str, ...], Address] = {}
        self._unknown: dict[str, str] = {}
        self._max_searches = min(_MAX_PROBLEMS, 1 + _MAX_COMPARISONS // (1 + len(list(self._book))))
        self._factors: dict[tuple[Address, str], amounts.Span | None] = {}
        self._untimed: list[Measurement] = []
        self._series = SeriesBuilder()
        self._problems: list[str] = []
        self._causes: Counter[str] = Counter()
        self._warnings: list[str] = []
        self._row_count = self._problem_count = self._skipped_count = 0

    def add(self, place: Place, fields: Mapping[str, str]) -> None:
        """Take one row. Any of `FIELDS` may be missing or blank; numbers have decimal points.

        Raises only when there are more rows than the limit.
        """
        self._row_count += 1
        if self._row_count > MAX_ROWS:
            raise InputError(f"{place}: there are more rows than the limit of {MAX_ROWS:,}")
        if len(self._untimed) == MAX_UNTIMED_ROWS:
            raise InputError(f"{place}: the limit of {MAX_UNTIMED_ROWS:,} rows without a time is reached")
        *spelled, lower, upper, value, tolerance, unit, time = [fields.get(key, "").strip() for key in FIELDS]
        address = span = None
        try:
            address = self._address(tuple(spelled))
        except InputError as error:
            self.add_problem(place, str(error))
        try:
            if time:
                self._series.note_time(time, place)
        except InputError as error:
            self.add_problem(place, str(error))
        try:
            span = _span(lower, upper, value, tolerance)
            if address and span:
                self._keep(place, time, address, self._interval(address, span, unit, is_plain=bool(lower)))
            elif address:
                self.skip(place, f"the reading of {address} is blank")
        except InputError as error:
            self.add_problem(place, str(error))

    def add_problem(self, place: Place, cause: str) -> None:
        """Report something wrong with a row that the caller found."""
        self._problem_count += 1
        if len(cause) > 250:  # it quotes a huge cell
            cause = f"{cause[:100]} ... {cause[-140:]}"
        if len(self._problems) < _MAX_PROBLEMS and self._causes[cause] < _MAX_REPEATS:
            self._causes[cause] += 1
            self._problems.append(f"{place}: {cause}")

    def skip(self, place: Place, reason: str) -> None:
        """Warn of a row that is left out."""
        self._skipped_count += 1
        if self._skipped_count <= _MAX_WARNINGS:
            self._warnings.append(f"{place}: {reason}, so it was skipped.")

    def finish(self) -> ReadRows:
        """All that was read, or one InputError with every problem."""
        problems = list(self._problems)
        if unlisted := self._problem_count - len(problems):
            problems.append(f"... and {count(unlisted, 'more problem')}")
        try:
            series = self._series.finish()
        except InputError as error:
            raise InputError(*problems, *error.problems) from None
        if problems:
            raise InputError(*problems)
        warnings = list(self._warnings)
        if unlisted := self._skipped_count - len(warnings):
            warnings.append(f"Skipped {count(unlisted, 'more row')}.")
        return ReadRows(tuple(self._untimed), series, tuple(warnings))

    def _address(self, spelled: tuple[str, ...]) -> Address:
        if spelled not in self._addresses:
            element, terminal, phase, quantity = (field.lower() for field in spelled)
            if not (element and quantity):
                raise InputError(f"the {'quantity' if element else 'element'} is blank")
            self._addresses[spelled] = self._resolve(
                self._element(element), _terminal(terminal), phase, quantity
            )
        return self._addresses[spelled]

    def _element(self, text: str) -> str:
        element = text if text in self._book else _tidy_name(text)
        if element in self._book:
            return element
        if element not in self._unknown and len(self._unknown) < self._max_searches:
            try:
                self._book.check_element(element)
            except InputError as error:
                self._unknown[element] = str(error)
        raise InputError(self._unknown.get(element, f"unknown element '{element[:80]}'"))

    def _resolve(self, element: str, terminal: int | None, phase: str, quantity: str) -> Address:
        with suppress(InputError):  # where a bus has a node 12, that is not the pair 1-2
            return self._book.resolve(element, terminal, phase, quantity)
        return self._book.resolve(element, terminal, _phase(phase, quantity), quantity)

    def _interval(
        self, address: Address, span: amounts.Span, unit: str, is_plain: bool
    ) -> tuple[float, float]:
        if span[1] < 0 and address.quantity in ("v", "i"):
            raise InputError(f"{address.quantity} is a magnitude, so it cannot be negative")
        if unit and (address, unit) not in self._factors:
            base_kv = self._book.base_kv(address) if UNITS[address.quantity] == "pu" else None
            self._factors[address, unit] = amounts.unit_factor(unit, address.quantity, base_kv)
        if unit and (factor := self._factors[address, unit]):
            return amounts.outward(amounts.scaled(span, factor))
        # Plain ends keep their digits through a round trip; the estimator allows for their rounding.
        return (float(span[0]), float(span[1])) if is_plain else amounts.outward(span)

    def _keep(self, place: Place, time: str, address: Address, interval: tuple[float, float]) -> None:
        check_figure(address.quantity, *interval)
        if not time:
            self._untimed.append(Measurement(address, *interval, place))
        elif not self._problem_count:
            self._series.add(time, address, *interval, place)


def _span(lower: str, upper: str, value: str, tolerance: str) -> amounts.Span | None:
    """The interval in the row's own unit; None if the reading is blank."""
    if lower or upper:
        if value and tolerance:
            raise InputError("give either lower and upper, or value and tolerance, not both")
        if not (lower and upper):
            raise InputError(f"{'upper' if lower else 'lower'} is blank; an interval needs both ends")
        return amounts.plain_span(lower, upper)
    if value and not tolerance:
        amounts.parse_number(value, "value")
        raise InputError("the value has no tolerance; write one like 1%, or 0 for an exact value")
    return amounts.tolerance_span(value, tolerance) if value else None


def _tidy_name(element: str) -> str:
    """Without odd spaces, and with accents composed."""
    parts = unicodedata.normalize("NFC", element).split(".", 1)
    return ".".join(" ".join(part.split()) for part in parts)


def _terminal(text: str) -> int | None:
    number = _TERMINAL.fullmatch(text)
    if text and not number:
        raise InputError(f"terminal '{text[:40]}' is not a whole number")
    return int(number[1]) if number else None


def _phase(text: str, quantity: str) -> str:
    compact = _PHASE_SEPARATORS.sub("", text) if text[:1].isalnum() else text
    phase = _PHASE_SPELLINGS.get(compact, compact)
    if phase[::-1] not in NODE_PAIRS:
        return phase
    if quantity in ("angle", "e", "f"):
        raise InputError(f"phase '{text}' would reverse the sign of {quantity}; give it for {phase[::-1]}")
    return phase[::-1]
