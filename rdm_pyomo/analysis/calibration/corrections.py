"""Changes to the readings and the records, which let a calibration go on past a fault."""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from rdm_pyomo.arithmetic.interval import Floats
from rdm_pyomo.grid.measurement import Address, Gap, Measurement, Series
from rdm_pyomo.grid.network import Leg
from rdm_pyomo.grid.scenario import Scenario

#: The quantities that have no sign, so that reversing a meter leaves them as they are.
MAGNITUDES = ("v", "i")
#: The class of the legs that stand for power that no meter explains.
UNEXPLAINED = "unexplained"


@dataclass(frozen=True)
class Correction:
    """A change to the readings at some addresses. Each kind of fault has a subclass."""

    addresses: tuple[Address, ...]

    def readings(self, time: str | None, rows: Sequence[Measurement]) -> Sequence[Measurement]:
        """What takes the place of the rows at the addresses. The time is None for rows that have none."""
        return rows

    def records(self, scenario: Scenario) -> Scenario:
        """The scenario with any change to its network, or to the ranges of its parameters."""
        return scenario

    def only_at(self, times: Iterable[str]) -> "Correction":
        """The same at only these times, if the fault is of a kind that can come and go."""
        return self


@dataclass(frozen=True)
class Rescaling(Correction):
    """The raw readings are multiplied by a factor between `least` and `most`. A reversal is -1."""

    least: float
    most: float
    shares: tuple[float, ...]  # the percentage part of each address's tolerance, as a fraction

    def readings(self, time: str | None, rows: Sequence[Measurement]) -> Sequence[Measurement]:
        return [self._rescaled(row) for row in rows]

    def _rescaled(self, row: Measurement) -> Measurement:
        factors = np.array([self.least, self.most])
        if row.address.quantity in MAGNITUDES:
            factors = np.abs(factors)
        lower, upper = rescaled(row.lower, row.upper, self.shares[self.addresses.index(row.address)], factors)
        return replace(row, lower=float(lower.min()), upper=float(upper.max()))


@dataclass(frozen=True)
class Relabelling(Correction):
    """The reading at each address belongs at the matching one of `targets`."""

    targets: tuple[Address, ...]

    def readings(self, time: str | None, rows: Sequence[Measurement]) -> Sequence[Measurement]:
        return [replace(row, address=self.targets[self.addresses.index(row.address)]) for row in rows]


@dataclass(frozen=True)
class Shuffling(Correction):
    """The readings may be in any order, so each quantity lies anywhere among them."""

    def readings(self, time: str | None, rows: Sequence[Measurement]) -> Sequence[Measurement]:
        if len({row.address for row in rows}) < len(self.addresses):
            return []  # the missing reading could be any of the quantities
        lower, upper = min(row.lower for row in rows), max(row.upper for row in rows)
        return [replace(row, lower=lower, upper=upper) for row in rows]


@dataclass(frozen=True)
class Either(Correction):
    """The readings are widened, so that they hold whether another correction is right or is not needed."""

    correction: Correction

    @classmethod
    def of(cls, correction: Correction) -> "Either":
        return cls(correction.addresses, correction)

    def readings(self, time: str | None, rows: Sequence[Measurement]) -> Sequence[Measurement]:
        changed = self.correction.readings(time, rows)
        return [
            replace(row, lower=min(row.lower, other.lower), upper=max(row.upper, other.upper))
            for row in rows
            for other in changed
            if other.address == row.address
        ]


@dataclass(frozen=True)
class Omission(Correction):
    """The readings are set aside: at some times, or else at all."""

    times: frozenset[str] | None = None
    #: The power of a load or generator needs a range, so it is left within this many kW or kvar of zero.
    reach: float | None = None

    def readings(self, time: str | None, rows: Sequence[Measurement]) -> Sequence[Measurement]:
        if self.times is not None and time not in self.times:
            return rows
        return [replace(row, lower=-self.reach, upper=self.reach) for row in rows] if self.reach else []

    def only_at(self, times: Iterable[str]) -> Correction:
        return replace(self, times=frozenset(times))


@dataclass(frozen=True)
class Restatement(Correction):
    """New ranges, which hold at all times, for parameters or for `legs` that are added to the network."""

    ranges: tuple[tuple[float, float], ...]
    legs: tuple[Leg, ...] = ()

    def records(self, scenario: Scenario) -> Scenario:
        restated, network = set(self.addresses), scenario.network
        rows = [row for row in scenario.measurements if row.address not in restated]
        rows += [
            Measurement(address, *ends) for address, ends in zip(self.addresses, self.ranges, strict=True)
        ]
        if added := tuple(leg for leg in self.legs if leg not in network.legs):
            network = replace(network, legs=network.legs + added)
        return replace(scenario, network=network, measurements=tuple(rows))


def corrected(
    scenario: Scenario, corrections: Sequence[Correction], without: Collection[str] = ()
) -> Scenario:
    """The scenario with each correction made in turn, and `without` some of its times."""
    assert scenario.series
    untimed = _applied(corrections, None, scenario.measurements)
    scenario = replace(
        scenario, measurements=untimed, series=CorrectedSeries(scenario.series, corrections, without)
    )
    for correction in corrections:
        scenario = correction.records(scenario)
    return scenario


class CorrectedSeries:
    """A series that is corrected as it is read. A reading that is set aside becomes a gap."""

    def __init__(self, series: Series, corrections: Sequence[Correction], without: Collection[str]) -> None:
        self._series, self._corrections = series, tuple(corrections)
        self._touched = {address for each in corrections for address in each.addresses}
        self._without = frozenset(without)
        self.times: Sequence[str] = [time for time in series.times if time not in self._without]
        self.coverage = series.coverage
        self.extremes = _applied(self._corrections, None, series.extremes)

    def at(self, time: str) -> tuple[Measurement, ...]:
        return _applied(self._corrections, time, self._series.at(time))

    def readings(self, channel: int) -> list[tuple[str, float, float]]:
        address = self.coverage[channel].address
        if address not in self._touched:
            return [each for each in self._series.readings(channel) if each[0] not in self._without]
        rows = ((time, row) for time in self.times for row in self.at(time))
        return [(time, row.lower, row.upper) for time, row in rows if row.address == address]

    def gaps(self, time: str) -> list[Gap]:
        as_read = self._series.at(time)
        kept = {row.address for row in _applied(self._corrections, time, as_read)}
        lost = [Gap(row.address, row.lower, row.upper, 0.0, 1) for row in as_read if row.address not in kept]
        return [self._corrected_gap(time, gap) for gap in (*self._series.gaps(time), *lost)]

    def _corrected_gap(self, time: str, gap: Gap) -> Gap:
        """The range of the readings around a gap has the same fault as they do."""
        if gap.address not in self._touched:
            return gap
        rows = _applied(self._corrections, time, [Measurement(gap.address, gap.lower, gap.upper)])
        if not rows:
            return gap
        growth = (rows[0].upper - rows[0].lower) / (gap.upper - gap.lower or 1.0)
        return Gap(rows[0].address, rows[0].lower, rows[0].upper, growth * gap.change, gap.readings)


def _applied(
    corrections: Iterable[Correction], time: str | None, rows: Sequence[Measurement]
) -> tuple[Measurement, ...]:
    for correction in corrections:
        addresses = set(correction.addresses)
        if own := [row for row in rows if row.address in addresses]:
            rows = [*(row for row in rows if row.address not in addresses), *correction.readings(time, own)]
    return tuple(rows)


def tolerance_share(lower: Floats, upper: Floats) -> float:
    """The percentage part of a channel's tolerance, as a fraction, from the intervals of its readings.

    A reading z with a share r and an absolute part a allows each x with |z − x| ≤ r·|x| + a. Its interval's
    width is therefore r·(|lower| + |upper|) + 2a, and r is the slope of that line.
    """
    sizes, widths = np.abs(lower) + np.abs(upper), upper - lower
    if not np.ptp(sizes) > 0:
        return 0.0
    slope = (widths[sizes.argmax()] - widths[sizes.argmin()]) / np.ptp(sizes)
    return float(np.clip(slope, 0, min((widths[sizes > 0] / sizes[sizes > 0]).min(), 0.5)))


def rescaled(lower: float, upper: float, share: float, factors: Floats) -> tuple[Floats, Floats]:
    """For each factor, the interval that the reading would have if its raw value were multiplied by it."""
    below, above = lower + share * abs(lower), upper - share * abs(upper)
    raw, absolute = factors * (below + above) / 2, max(above - below, 0) / 2
    low, high = raw - absolute, raw + absolute
    return low / (1 + share * np.sign(low)), high / (1 - share * np.sign(high))
