"""Turns rows of text into readings, for measurement tables and for `.dat` files alike."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from decimal import Decimal

from rdm_pyomo.errors import InputError, Place
from rdm_pyomo.formats import amounts
from rdm_pyomo.formats.names import Names
from rdm_pyomo.formats.options import TableOptions
from rdm_pyomo.formats.patterns import Patterns
from rdm_pyomo.formats.problems import Problems
from rdm_pyomo.formats.series.builder import SeriesBuilder
from rdm_pyomo.formats.series.channels import BLANK, Channel, Energy, PowerSizes
from rdm_pyomo.formats.series.stamps import RowTime, SourceFile
from rdm_pyomo.formats.text import MAX_ROWS, MAX_UNTIMED_ROWS
from rdm_pyomo.grid.addresses import check_parameter
from rdm_pyomo.grid.measurement import (
    CLOSED,
    CONNECTED,
    LOSS,
    PARAMETERS,
    UNBALANCE,
    Address,
    Measurement,
    Origin,
    Series,
)
from rdm_pyomo.grid.network import Network
from rdm_pyomo.grid.patterns import applicable
from rdm_pyomo.wording import count, listing

FIELDS = ("element", "terminal", "phase", "quantity", "lower", "upper", "value", "tolerance", "unit", "time")
#: The quantities that describe the network, and not its state.
OF_THE_NETWORK = (*PARAMETERS, CLOSED, CONNECTED)
_MAX_WARNINGS = 10


@dataclass(frozen=True)
class ReadRows:
    """All that some tables gave."""

    measurements: tuple[Measurement, ...]  # those without a time
    series: Series | None
    assumptions: tuple[str, ...]
    warnings: tuple[str, ...]
    silent: tuple[Address, ...]  # should have had readings, and have no good one


class Readings:
    """Checks rows against a network, and gathers their problems to report them all at once."""

    def __init__(self, network: Network, options: TableOptions = TableOptions()) -> None:  # noqa: B008 (frozen)
        self.options, self.names, self.sizes = options, Names(network), PowerSizes(network)
        self.problems, self.series = Problems(), SeriesBuilder(options)
        self.good_count = 0
        self._network = network
        self._untimed: list[Measurement] = []
        self._file, self._file_name = 0, ""
        self._channels: dict[tuple[Address, bool, int, str, bool], int] = {}
        self._latest: dict[int, float] = {}  # the lower end of each channel's last row
        self._patterns = Patterns(self.names)
        self._warnings: list[str] = []
        self._bad: Counter[Address] = Counter()
        self._lost: dict[Address, None] = {}
        self._zeros: list[str] = []
        self._derived: Counter[str] = Counter()
        self._row_count = self._skipped_count = 0

    @property
    def has_unused(self) -> bool:
        """Whether any reading was skipped. This is complete once `finish` has been called."""
        skipped = (*self._lost, *(each.address for each in self.series.channels if each.skipped.total()))
        return bool(self._derived) or any(address.quantity not in OF_THE_NETWORK for address in skipped)

    def begin(self, file: SourceFile) -> int:
        """Start another table, which may write its dates in another way, and return its number."""
        self._file, self._file_name = self.series.stamps.add_file(file), file.name
        return self._file

    def add(
        self, place: Place, fields: Mapping[str, str], flaw: str = "", time: RowTime | None = None
    ) -> None:
        """Take one row. Any of `FIELDS` and `multiplier` may be missing or blank.

        Numbers have decimal points. With a `flaw`, the reading is skipped and counted. `time` replaces the
        field of that name. Problems are kept for `finish`, except that of more rows than the limit.
        """
        self._row_count += 1
        if self._row_count > MAX_ROWS:
            raise InputError(f"{place}: there are more rows than the limit of {MAX_ROWS:,}")
        if len(self._untimed) == MAX_UNTIMED_ROWS:
            raise too_many_untimed(place)
        *spelled, lower, upper, value, tolerance, unit, written = [
            fields.get(key, "").strip() for key in FIELDS
        ]
        if spelled[3].lower() in (LOSS, UNBALANCE) and not self.options.exact_values:
            self._derived[spelled[3].lower()] += 1
            return
        time = time or RowTime(written)
        length = time.length
        tolerance = tolerance or "0" * self.options.exact_values
        pattern = fields.get("pattern", "")  # a .dat file holds a pattern's rows one by one
        addresses: Sequence[Address] = ()
        try:
            if self._patterns.is_pattern(spelled[0]):
                pattern, addresses = spelled[0].lower(), self._patterns.addresses(tuple(spelled))
            else:
                addresses = [self.names.address(tuple(spelled))]
        except InputError as error:
            self.problems.add(place, str(error))
        try:
            stamp = self._stamp(time, place) if time.text else None
        except InputError as error:
            self.problems.add(place, str(error))
            return
        try:
            multiplier = _multiplier(fields.get("multiplier", ""))
            span = None if flaw else _span(lower, upper, value, tolerance, multiplier)
            is_energy = amounts.is_energy(unit)
            is_mean = is_energy or length > 0 or fields.get("mean", "") not in ("", "0")
            for address in addresses:
                if not span:
                    self._drop(place, address, stamp, is_energy, flaw or BLANK, is_mean)
                    continue
                ends = self._interval(address, span, unit, is_plain=bool(lower) and multiplier == 1)
                row = Measurement(address, *ends, place, pattern, is_mean, _origin(fields))
                self._keep(row, stamp, is_energy, length, "" if lower else value)
                if not any(span) and tolerance.endswith("%") and len(self._zeros) <= _MAX_WARNINGS:
                    self._zeros.append(f"{place} ({address})")
        except InputError as error:
            self.problems.add(place, str(error))

    def add_series(self, series: Series) -> None:
        """Take a series that was read before, so that it is put on one clock with the rows that follow."""
        files: dict[str, int] = {}
        for time in series.times:
            for row in series.at(time):
                place = row.place or Place("")
                if place.file not in files:
                    self.begin(SourceFile(place.file))
                    files[place.file] = self._file
                self._file, self._file_name = files[place.file], place.file
                self._keep(row, self._stamp(RowTime(time), place), False, 0)

    def skip(self, place: Place, reason: str) -> None:
        """Warn of a row that is left out."""
        self._skipped_count += 1
        if self._skipped_count <= _MAX_WARNINGS:
            self._warnings.append(f"{place}: {reason}, so it was skipped.")

    def finish(self) -> ReadRows:
        """All that was read, or one InputError with every problem."""
        self.problems.raise_any()
        built = self.series.finish()
        warnings = list(self._warnings)
        if unlisted := self._skipped_count - len(warnings):
            warnings.append(f"Skipped {count(unlisted, 'more row')}.")
        if self._bad:
            counts = listing([f"{number:,} of {address}" for address, number in self._bad.most_common()])
            warnings.append(f"Skipped {count(self._bad.total(), 'bad reading')}: {counts}.")
        if self._derived:
            warnings.append(
                f"Skipped {count(self._derived.total(), 'row')} of {listing(self._derived)}, which can be "
                "bounded but cannot be used as a reading."
            )
        if self._zeros:
            warnings.append(zero_warning(self._zeros[:3] + ["others"] * (len(self._zeros) > 3)))
        silent = (*self._lost, *built.silent)
        return ReadRows(
            applicable(self._network, self._untimed),
            built.series,
            built.assumptions,
            (*warnings, *built.warnings),
            silent,
        )

    def _stamp(self, time: RowTime, place: Place) -> int:
        if place.file != self._file_name or not self.series.stamps.files:
            self.begin(SourceFile(place.file))
        return self.series.stamps.number(time, self._file, place.line)

    def _interval(
        self, address: Address, span: amounts.Span, unit: str, is_plain: bool
    ) -> tuple[float, float]:
        if span[1] < 0 and address.quantity in ("v", "i"):
            raise InputError(f"{address.quantity} is a magnitude, so it cannot be negative")
        if unit and (factor := self.names.unit_factor(address, unit)):
            return amounts.outward(amounts.scaled(span, factor))
        # Plain ends keep their digits through a round trip; the estimator allows for their rounding.
        return (float(span[0]), float(span[1])) if is_plain else amounts.outward(span)

    def _keep(
        self, row: Measurement, stamp: int | None, is_energy: bool, length: int, value: str = ""
    ) -> None:
        check_parameter(row.address.quantity, row.lower, row.upper)
        self.good_count += 1
        place = row.place or Place("")
        if stamp is not None:
            channel = self._channel(row.address, is_energy, place, row.pattern, row.is_mean)
            if value and self._latest.get(channel) == row.lower:
                self.series.channels[channel].repeated_values[row.lower] = float(
                    amounts.parse_number(value, "value")
                )
            self._latest[channel] = row.lower
            self.series.add(channel, stamp, place.line or 0, row.lower, row.upper)
        elif is_energy:
            lower, upper = self.series.converter.untimed_power(row.lower, row.upper, length)
            self._untimed.append(replace(row, lower=lower, upper=upper))
        else:
            self._untimed.append(row)

    def _drop(
        self, place: Place, address: Address, stamp: int | None, is_energy: bool, flaw: str, is_mean: bool
    ) -> None:
        self.skip(place, f"the reading of {address} is {flaw}")
        if flaw != BLANK:
            self._bad[address] += 1
        if stamp is None:
            self._lost[address] = None
        else:
            channel = self._channel(address, is_energy, place, "", is_mean)
            self.series.add(channel, stamp, place.line or 0, math.nan, self.series.reason(flaw))

    def _channel(self, address: Address, is_energy: bool, place: Place, pattern: str, is_mean: bool) -> int:
        if (key := (address, is_energy, self._file, pattern, is_mean)) not in self._channels:
            channel = Channel(address, "", place, pattern=pattern, is_mean=is_mean)
            if is_energy:
                channel.factors, channel.energy = (1, 1), Energy(self.sizes.at(address), self.sizes.total)
            self._channels[key] = self.series.add_channel(channel)
        return self._channels[key]


def too_many_untimed(place: Place) -> InputError:
    return InputError(f"{place}: the limit of {MAX_UNTIMED_ROWS:,} rows without a time is reached")


def zero_warning(places: list[str]) -> str:
    return (
        f"A reading of zero with only a percentage as its tolerance means exactly zero: {listing(places)}. "
        "If the meter was dead, leave it out; if not, add an absolute part, as in 1%+0.5."
    )


def _origin(fields: Mapping[str, str]) -> Origin:
    """Only a .dat file has this column, for rows that came from the sensors of another tool."""
    try:
        return Origin(fields.get("origin", "").lower())
    except ValueError:
        raise InputError(f"origin is one of {', '.join(filter(None, Origin))}") from None


def _multiplier(text: str) -> Decimal:
    multiplier = amounts.parse_number(text, "multiplier") if text else Decimal(1)
    if multiplier <= 0:
        raise InputError(f"the multiplier {text} is not above zero")
    return multiplier


def _span(lower: str, upper: str, value: str, tolerance: str, multiplier: Decimal) -> amounts.Span | None:
    """The interval in the row's own unit; None if the reading is blank."""
    if lower or upper:
        if value and tolerance:
            raise InputError("give either lower and upper, or value and tolerance, not both")
        if not (lower and upper):
            raise InputError(f"{'upper' if lower else 'lower'} is blank; an interval needs both ends")
        span = amounts.plain_span(lower, upper)
        return span if multiplier == 1 else amounts.scaled(span, (multiplier, multiplier))
    if value and not tolerance:
        amounts.parse_number(value, "value")
        raise InputError("the value has no tolerance; write one like 1%, or 0 for an exact value")
    return amounts.tolerance_span(value, tolerance, multiplier) if value else None
