"""Turns energy, given for each interval or as a register's count, into mean power."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from rdm_pyomo.arithmetic.interval import Floats
from rdm_pyomo.errors import InputError
from rdm_pyomo.formats.options import TableOptions
from rdm_pyomo.formats.series.channels import Channel, Energy, EnergyKind, Samples
from rdm_pyomo.formats.series.intervals import (
    JITTER,
    intervals_of_steps,
    is_regular,
    repeated_steps,
    rounded_steps,
    usual_step,
)
from rdm_pyomo.formats.series.scratch import Integers
from rdm_pyomo.formats.series.stamps import SourceFile
from rdm_pyomo.formats.times import HOUR, duration_text
from rdm_pyomo.wording import Assumption, listing

_RARE = 0.1  # the share of a register's steps that may be resets
_IMPLAUSIBLE = 10.0  # times the power that the network file has
_FEW_RISES, _MANY_RISES = 5, 12  # with no fall; a load may do that, but it raises a doubt
_ENDLESS_RISES = 48  # no load grows for so many readings without once falling
_ENOUGH_STAMPS = 4  # to tell the interval from a gap
# A register that stood still has caught up if its next rise is this many times the rises on either side,
_CATCHING_UP = 1.5
_STILL_IN_USE = 0.25  # and if that rise, spread over the standstill, is at least this share of them.

_NO_INTERVAL = (
    "energy needs an interval to become power, and {} gives no interval; add --interval 15min, or a column "
    "`interval`"
)
#: What is said about the channels for which each thing was inferred.
_AS_REGISTER = (
    "The energy of {} is a register that counts up, so each reading's rise over the last is used. A column "
    "`energy` in the tag map can say `interval` instead."
)
_AS_INTERVALS = (
    "Each energy reading of {} is that of one interval, and not a running count. A column `energy` in the "
    "tag map can say which it is."
)
_FROM_STAMPS = "The interval of {} is the step between its time stamps. --interval can set another."
_CHANGING = (
    "The interval of {} changes, as the steps between its time stamps show. Where long steps could also be "
    "missing rows, the power covers both explanations."
)
_SPARSE = (
    "The readings of {} leave rows empty at regular steps, so their interval may be longer than the rows'. "
    "The power covers both lengths. A column `interval` in the tag map can say which it is."
)
_STALLED = (
    "The register of {} stands still and then catches up, as if it had been frozen. At those times, the "
    "power covers any share of that rise. --keep-frozen takes the register as it reads."
)
_UNMOVED = (
    "The stamps of {} seem to start their intervals, and each mean holds at that start. `start` in a column "
    "`stamp` of the tag map moves it to the interval's end."
)


class EnergyConverter:
    """Converts all the channels of energy, and remembers what it inferred.

    Each channel is first shown to `examine`, and then to `power`. What one channel's readings leave open may
    be settled by the others in its file.
    """

    def __init__(self, options: TableOptions, files: Sequence[SourceFile]) -> None:
        self._options, self._files = options, files
        self._kinds: dict[Channel, EnergyKind | None] = {}
        self._steps: dict[Channel, int | None] = {}
        self._kinds_of_column: dict[tuple[int, str], set[EnergyKind]] = defaultdict(set)
        self._steps_of_file: dict[int, set[int]] = defaultdict(set)
        self._intervals: set[int] = set()
        self._inferred: dict[str, list[str]] = defaultdict(list)

    def examine(self, channel: Channel, samples: Samples, stamps: Samples) -> bool:
        """Note what a channel's own readings show, and return whether that is enough to convert it.

        `samples` are its good readings, and `stamps` has one reading, good or bad, for each of its times.
        """
        if not len(samples):
            return True
        energy, file, given = _energy(channel), _file(samples), self._given_interval(channel, samples)
        if step := usual_step(stamps.time):
            self._steps_of_file[file].add(step)
        interval = given or step
        kind = energy.kind or (_evident_kind(channel, samples, interval) if interval else None)
        self._kinds[channel], self._steps[channel] = kind, step
        if kind:
            self._kinds_of_column[file, energy.column].add(kind)
        return bool(kind and (given or len(stamps) >= _ENOUGH_STAMPS))

    def kind(self, channel: Channel, samples: Samples) -> EnergyKind:
        """Whether an examined channel is a register.

        Raises:
            InputError: It could be either.
        """
        if kind := self._kinds[channel]:
            return kind
        energy = _energy(channel)
        of_column = self._kinds_of_column[_file(samples), energy.column]
        if energy.is_named_register or of_column == {"register"}:
            return "register"
        interval = self._lengths(channel, samples, len(samples))[0]
        if _may_be_register(channel, samples, interval, others_are_not=of_column == {"interval"}):
            remedy = (
                "say `register` or `interval` in a column `energy` of the tag map"
                if channel.meter
                else "read it as an export, with `register` or `interval` in a column `energy` of the tag map"
            )
            raise InputError(
                f"{channel.place}: the energy of {channel.name} keeps rising, so it may be a register or the "
                f"energy of each interval; {remedy}"
            )
        return "interval"

    def power(
        self, channel: Channel, kind: EnergyKind, samples: Samples, stamps: Samples, is_empty: np.ndarray
    ) -> tuple[Samples, Samples]:
        """The mean powers with their tolerance, and the stamps at which there should have been one.

        `is_empty` says which of the `stamps` have no number in their cell.
        """
        lengths = self._lengths(channel, samples, len(stamps))
        self._intervals.add(lengths[0])
        is_given = bool(self._given_interval(channel, samples))
        self._note(channel, _FROM_STAMPS, not is_given)
        self._note(channel, _AS_REGISTER if kind == "register" else _AS_INTERVALS, not _energy(channel).kind)
        if kind == "register":
            stalls = [] if self._options.keep_frozen else _stalls(np.diff(np.abs(samples.lower)))
            self._note(channel, _STALLED, bool(stalls))
            samples, stamps = _from_register(channel, samples, lengths[1], is_given, stalls), stamps[1:]
        else:
            samples, stamps = self._from_intervals(channel, samples, stamps, is_empty, lengths, is_given)
        return self._with_swing(samples), stamps

    def untimed_power(self, lower: float, upper: float, length: int) -> tuple[float, float]:
        """The mean power for a row that has no stamp. `length` is the interval that the row gives, or 0."""
        if not (interval := length or self._options.interval):
            raise InputError(_NO_INTERVAL.format("a row with no time"))
        self._intervals.add(interval)
        zero = np.zeros(1, np.int64)
        energy = Samples(zero, zero, zero, zero, np.array([lower]), np.array([upper]))
        power = self._with_swing(energy.scaled(HOUR / interval, HOUR / interval))
        return float(power.lower[0]), float(power.upper[0])

    def assumptions(self) -> list[Assumption]:
        if not self._intervals:
            return []
        lengths = listing([duration_text(each) for each in sorted(self._intervals)])
        meaning = "Power is steady within it, so the mean holds at the time stamped; --swing 20% widens that."
        if swing := self._options.swing:
            absolute = f" plus {swing.absolute} kW or kvar" if swing.absolute else ""
            meaning = f"At the time stamped, the power is within {swing.percent}%{absolute} of that mean."
        return [
            Assumption(f"Energy gives the mean power over the meter's interval ({lengths}). {meaning}"),
            *(Assumption(claim, names) for claim, names in self._inferred.items()),
        ]

    def _note(self, channel: Channel, claim: str, applies: bool) -> None:
        if applies:
            self._inferred[claim].append(channel.meter or channel.name)

    def _given_interval(self, channel: Channel, samples: Samples) -> int | None:
        return _energy(channel).interval or int(samples.length.max()) or self._options.interval

    def _lengths(self, channel: Channel, samples: Samples, stamp_count: int) -> tuple[int, int]:
        """The least and the most that the channel's usual interval may be."""
        if given := self._given_interval(channel, samples):
            return given, given
        # The steps between a few stamps may all be gaps, so then the other meters of the file count too.
        of_file = self._steps_of_file[_file(samples)] if stamp_count < _ENOUGH_STAMPS else set()
        if own := self._steps[channel]:
            return min({own} | of_file), own
        if not of_file:
            raise InputError(f"{channel.place}: {_NO_INTERVAL.format('one stamp')}")
        return min(of_file), max(of_file)

    def _from_intervals(
        self,
        channel: Channel,
        samples: Samples,
        stamps: Samples,
        is_empty: np.ndarray,
        lengths: tuple[int, int],
        is_given: bool,
    ) -> tuple[Samples, Samples]:
        """Divide each energy by the length of its interval."""
        assert channel.factors
        said = _energy(channel).stamp
        seem_starts = not said and self._files[_file(samples)].has_starts
        self._note(channel, _UNMOVED, seem_starts)

        least, most = channel.factors
        samples = samples.widened(channel.absolute)
        are_starts = said == "start" or seem_starts
        sparse = 0 if is_given else _sparse_intervals(samples.time, stamps.time, is_empty, are_starts)
        self._note(channel, _SPARSE, bool(np.any(sparse)))
        if said != "start" and not stamps.length.any() and (is_given or is_regular(stamps.time)):
            return samples.scaled(
                least * HOUR / np.maximum(lengths[1], sparse), most * HOUR / lengths[0]
            ), stamps

        # The shortest and the longest that each stamp's interval may be.
        shortest, longest = (np.full(len(stamps), each) for each in lengths)
        is_whole = np.ones(len(stamps), bool)
        if stamps.length.any():
            shortest, longest = (np.where(stamps.length > 0, stamps.length, each) for each in lengths)
        elif not is_given and not is_regular(stamps.time):
            shortest, longest, is_whole = _irregular(stamps, lengths, are_starts)
            self._note(channel, _CHANGING, bool(np.ptp(longest)))
        if np.ptp(shortest):
            self._intervals.update(np.unique(shortest).tolist())

        own = slice(None) if len(samples) == len(stamps) else np.searchsorted(stamps.time, samples.time)
        power = samples.scaled(least * HOUR / np.maximum(longest[own], sparse), most * HOUR / shortest[own])
        if said == "start":
            power = replace(power, time=power.time + shortest[own])
            stamps = replace(stamps, time=stamps.time + shortest)
        channel.skipped["short interval"] += int((~is_whole[own]).sum())
        return power[is_whole[own]], stamps

    def _with_swing(self, power: Samples) -> Samples:
        if not (swing := self._options.swing):
            return power
        sizes = np.maximum(np.abs(power.lower), np.abs(power.upper))
        return power.widened(sizes * float(swing.percent / 100) + float(swing.absolute)).scaled(1, 1)


def _energy(channel: Channel) -> Energy:
    assert channel.energy
    return channel.energy


def _file(samples: Samples) -> int:
    return int(samples[:1].files[0])


def _irregular(
    stamps: Samples, usual: tuple[int, int], are_starts: bool
) -> tuple[Integers, Integers, np.ndarray]:
    """For each stamp: the shortest and the longest that its interval may be, and whether it is a whole one.

    A stamp's interval is the step before it, or the step after it if the stamps are starts. The one stamp
    that has no such step takes after its neighbour.
    """
    energies = stamps.lower[:-1] if are_starts else stamps.lower[1:]
    shortest, longest = intervals_of_steps(stamps.time, energies, usual[1])
    shortest[shortest == usual[1]] = usual[0]
    is_whole = rounded_steps(stamps.time) >= (1 - JITTER) * shortest
    padding = (0, 1) if are_starts else (1, 0)
    return (
        np.pad(shortest, padding, "edge"),
        np.pad(longest, padding, "edge"),
        np.pad(is_whole, padding, constant_values=True),
    )


def _sparse_intervals(
    good: Integers, rows: Integers, is_empty: np.ndarray, are_starts: bool
) -> Integers | int:
    """For each good reading, a longer interval that it may have than the rows show, or else 0.

    In a wide table, a half-hourly meter beside quarter-hourly ones leaves every other cell empty. `good`
    and `rows` are the times of the good readings and of all the rows.
    """
    if not is_empty.any() or len(good) < 3:
        return 0
    passes_empty = np.diff(np.cumsum(is_empty)[np.searchsorted(rows, good)]) > 0
    return np.pad(repeated_steps(good) * passes_empty, (0, 1) if are_starts else (1, 0), "edge")


def _evident_kind(channel: Channel, samples: Samples, interval: int) -> EnergyKind | None:
    """What the numbers alone show: a register seldom falls, and is far too large for one interval."""
    energy, sizes = _energy(channel), np.abs(samples.lower)
    changes = np.diff(sizes)
    falls, rises = np.count_nonzero(changes < 0), np.count_nonzero(changes > 0)
    too_large = np.count_nonzero(sizes > _IMPLAUSIBLE * energy.feeder_size / _to_power(channel, interval))
    if too_large > 1:
        movement = np.median(np.abs(changes)) / sizes.max()
        if falls <= max(1, _RARE * len(changes)) and movement < 1 / _IMPLAUSIBLE:
            return "register"
        # One that often falls is a net register only if it moves too little to be a load in the wrong unit.
        if too_large > falls and movement < 1 / _IMPLAUSIBLE**3:
            return "register"
    if falls > _RARE * len(changes) and (falls > 1 or not _is_one_reset(sizes)):
        return "interval"
    if rises >= _ENDLESS_RISES * (falls or 1):
        return "register"
    as_intervals, as_register = _powers_either_way(channel, sizes, interval)
    fits_as_register = as_intervals * as_register > energy.size**2  # it is nearer to that size, by ratio
    is_too_large = as_intervals > _IMPLAUSIBLE * energy.size
    return "register" if not falls and is_too_large and fits_as_register else None


def _may_be_register(channel: Channel, samples: Samples, interval: int, others_are_not: bool) -> bool:
    """Whether readings that are plausible as energies of intervals also look like a register near zero."""
    sizes, size = np.abs(samples.lower), _energy(channel).size
    changes = np.diff(sizes)
    rises = int((changes > 0).sum())
    if rises < (_MANY_RISES if others_are_not else 2):
        return False
    as_intervals, as_register = _powers_either_way(channel, sizes, interval)
    fits_as_register = as_intervals * as_register > size**2 and as_intervals >= 2 * as_register
    if (changes < 0).any():
        return _is_one_reset(sizes) and fits_as_register and as_intervals > 2 * size
    has_doubled = sizes[-1] >= 2 * sizes[0]
    return (rises >= _FEW_RISES and has_doubled) or (fits_as_register and as_intervals > 2 * size)


def _is_one_reset(sizes: np.ndarray) -> bool:
    """Whether the readings only rise, apart from one fall to less than half."""
    (falls,) = np.nonzero(sizes[1:] < sizes[:-1])
    rises = int(np.count_nonzero(sizes[1:] > sizes[:-1]))
    return len(falls) == 1 and rises >= _FEW_RISES and bool(2 * sizes[falls[0] + 1] < sizes[falls[0]])


def _to_power(channel: Channel, interval: int) -> float:
    assert channel.factors
    return channel.factors[1] * HOUR / interval


def _powers_either_way(channel: Channel, sizes: np.ndarray, interval: int) -> tuple[float, float]:
    """The greatest power in kW if the readings are energies of intervals, and if they are a register."""
    to_power = _to_power(channel, interval)
    return float(sizes.max() * to_power), float(np.diff(sizes).max(initial=0) * to_power)


def _stalls(rises: Floats) -> list[slice]:
    """Each run of a register's rises in which it stood still and then caught up, as a frozen one does."""
    edges = np.flatnonzero(np.diff(np.r_[False, rises[:-1] == 0, False]))
    firsts, lasts = edges[::2], edges[1::2]  # the last is the rise that ends the standstill
    padded = np.r_[np.nan, rises, np.nan]
    before, after = padded[firsts], padded[lasts + 2]
    least, most, means = np.fmin(before, after), np.fmax(before, after), rises[lasts] / (lasts - firsts + 1)
    is_stall = (least > 0) & (rises[lasts] > _CATCHING_UP * most) & (means >= _STILL_IN_USE * least)
    return [slice(first, last + 1) for first, last in zip(firsts[is_stall], lasts[is_stall], strict=True)]


def _from_register(
    channel: Channel, samples: Samples, interval: int, is_given: bool, stalls: list[slice]
) -> Samples:
    """The power from each reading's rise over the last. Each may be off by the absolute tolerance."""
    assert channel.factors
    if not channel.meter:
        raise InputError(
            f"{channel.place}: the energy of {channel.name} looks like a register that counts up. Give the "
            "energy of each interval, or read the register as an export, with --tags"
        )
    if channel.multipliers[0] != channel.multipliers[1]:
        raise InputError(
            f"{channel.place}: the multiplier of the register {channel.name} changes, so its rises mean "
            "nothing there; read the rows before and after the change in separate runs"
        )
    rises = np.diff(np.abs(samples.lower))
    has_fallen = rises < 0
    if has_fallen.sum() > max(1, _RARE * len(rises)):  # a net register, which also runs backward
        has_fallen &= -rises > np.abs(samples.lower[:-1]) / 2
    # After a fall to a wrong value, the rise from it is wrong too.
    is_reset = has_fallen | np.r_[False, has_fallen[:-1]][: len(rises)]

    # The mean over a gap says little about the power at its end, so such a rise is left out.
    steps, rounded = np.diff(samples.time), rounded_steps(samples.time)
    allowed = np.full(len(steps), interval)
    if not is_given and not is_regular(samples.time) and (rounded == interval).any():
        allowed = np.maximum(allowed, intervals_of_steps(samples.time, rises, interval)[0])
    is_late = ~is_reset & (rounded > (1 + JITTER) * allowed)
    channel.skipped["register reset"] += int(is_reset.sum())
    channel.skipped["register after a gap"] += int(is_late.sum())

    earlier, later = samples[:-1], samples[1:]
    lower, upper = later.lower - earlier.upper, later.upper - earlier.lower
    for stall in stalls:  # the energy may have been used in any of these intervals
        lower[stall], upper[stall] = lower[stall].min(), upper[stall].max()
    rise = later.with_ends(lower, upper)
    least, most = channel.factors
    longest, shortest = np.maximum(steps, rounded), np.minimum(steps, rounded)
    power = rise.widened(2 * channel.absolute).scaled(least * HOUR / longest, most * HOUR / shortest)
    return power[~(is_reset | is_late)]
