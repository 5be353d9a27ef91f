"""Makes one series of the timed readings of any number of files."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from rdm_pyomo.errors import InputError
from rdm_pyomo.formats import times
from rdm_pyomo.formats.options import TableOptions
from rdm_pyomo.formats.series import notes
from rdm_pyomo.formats.series.channels import BLANK, Channel, Samples
from rdm_pyomo.formats.series.combining import ChannelReadings, Combiner
from rdm_pyomo.formats.series.energy import EnergyConverter
from rdm_pyomo.formats.series.frozen import frozen_readings, voltage_resolutions
from rdm_pyomo.formats.series.resolution import ResolutionCheck
from rdm_pyomo.formats.series.scratch import RAW, ChannelSorter, Integers, Records, ScratchFile
from rdm_pyomo.formats.series.stamps import TimeStamps
from rdm_pyomo.formats.series.stored import StoredChannel, StoredSeries
from rdm_pyomo.grid.measurement import FROZEN, Address, Coverage

_BATCH_ROWS = 10_000
_MOST_REASONS = 200
_UNKNOWN_HOUR = "in the repeated hour, but not known in which"


class BuiltSeries(NamedTuple):
    series: StoredSeries | None  # None if there is no good reading with a time
    assumptions: tuple[str, ...]
    warnings: tuple[str, ...]
    silent: tuple[Address, ...]  # of the channels that have no good reading


class SeriesBuilder:
    """Takes readings in any order, one by one or as arrays, and makes a series of them in `finish`."""

    def __init__(self, options: TableOptions) -> None:
        self._options = options
        self.stamps = TimeStamps(options.zone, options.dates)
        self.converter = EnergyConverter(options, self.stamps.files)
        self.channels: list[Channel] = []
        self._resolution = ResolutionCheck()
        self._sorter: ChannelSorter | None = None  # made when first needed, since it opens a file
        self._waiting: list[tuple[int, int, int, float, float]] = []
        self._reasons = {_UNKNOWN_HOUR: 0, BLANK: 1}
        self._times = self._offsets = np.zeros(0, np.int64)  # of the whole series
        self._has_merged = False  # whether --every brought several readings of a channel to one time
        self._in_several_files: dict[str, None] = {}

    @cached_property
    def _of_voltmeters(self) -> dict[str, float]:
        return voltage_resolutions(self.channels)

    def add_channel(self, channel: Channel) -> int:
        """Returns the number by which its readings refer to it."""
        self.channels.append(channel)
        return len(self.channels) - 1

    def reason(self, text: str) -> int:
        """The number that a bad reading carries in place of its upper end, to say why it is bad."""
        is_listed = text in self._reasons or len(self._reasons) < _MOST_REASONS
        return self._reasons.setdefault(text if is_listed else "other", len(self._reasons))

    def add(self, channel: int, stamp: int, line: int, lower: float, upper: float) -> None:
        self._waiting.append((channel, stamp, line, lower, upper))
        if len(self._waiting) == _BATCH_ROWS:
            self._flush()

    def extend(self, records: Records) -> None:
        self._sorter = self._sorter or ChannelSorter()
        self._sorter.add(records)

    def _flush(self) -> None:
        if self._waiting:
            self.extend(np.array(self._waiting, RAW))
            self._waiting.clear()

    def finish(self) -> BuiltSeries:
        """Raises InputError if the readings are ambiguous in a way that only shows once all are read."""
        self._flush()
        combiner, series = Combiner(self.channels), None
        stored: dict[Channel, StoredChannel] = {}
        if self._sorter:
            self.stamps.settle(self._sorter, [channel.name for channel in self.channels])
            scratch = ScratchFile()
            for channels, samples in combiner.combined(self._channel_readings(self._sorter)):
                if len(samples):
                    stored |= dict.fromkeys(channels, StoredChannel(scratch, channels[0], samples))
        warnings = [*notes.on_channels(self.channels), *combiner.warnings, *self._resolution.warnings()]
        assumptions = [
            *dict.fromkeys(self.stamps.assumptions),
            *self.converter.assumptions(),
            *self._resolution.assumptions(),
            *combiner.assumptions(),
            *notes.on_files(self._in_several_files),
        ]
        if stored:
            series = self._series(stored)
            if self._options.every:
                assumptions.append(notes.on_rounding(self._options.every, self._has_merged))
            else:
                warnings += notes.on_scans(series, self._times)
        silent = tuple(channel.address for channel in self.channels if channel not in stored)
        return BuiltSeries(series, tuple(assumptions), tuple(warnings), silent)

    def _series(self, stored: dict[Channel, StoredChannel]) -> StoredSeries:
        pairs = zip(self._times.tolist(), self._offsets.tolist(), strict=True)
        labels = {times.label(self.stamps.moment(time, offset)): time for time, offset in pairs}
        coverage = [
            Coverage(
                each.meter or each.place.file,
                each.address,
                stored[each].times if each in stored else 0,
                dict(+each.skipped),
                each.repeated,
                each.place,
            )
            for each in self.channels
        ]
        by_number = {number: stored[each] for number, each in enumerate(self.channels) if each in stored}
        return StoredSeries(labels, by_number, [file.name for file in self.stamps.files], coverage)

    def _channel_readings(self, sorter: ChannelSorter) -> Iterator[ChannelReadings]:
        """A channel of energy whose own readings are too few to judge waits until the others are examined."""
        postponed = []
        for number, records in sorter.channels():
            channel = self.channels[number]
            # An absolute tolerance could be meant before a multiplier or after it, so the wider is taken.
            channel.absolute *= max(channel.multipliers[1], 1)
            samples, stamps = self._in_order(channel, records)
            if channel.energy and not self.converter.examine(channel, samples, stamps):
                postponed.append(number)
            else:
                yield self._converted(channel, samples, stamps)
        for number in postponed:
            channel = self.channels[number]
            yield self._converted(channel, *self._in_order(channel, sorter.between(number, number + 1)))

    def _in_order(self, channel: Channel, records: Records) -> tuple[Samples, Samples]:
        """A channel's good readings in order of time, and one reading, good or bad, for each of its times."""
        records = self.stamps.existing(records)
        time, offset, is_unknown = self.stamps.times_of(records)
        numbers = records["stamp"].astype(np.intp)
        origin = self.stamps.file[numbers] << 32 | records["line"]
        lower, upper = records["lower"].copy(), records["upper"].copy()
        lower[is_unknown], upper[is_unknown] = np.nan, self._reasons[_UNKNOWN_HOUR]
        samples = Samples(time, offset, origin, self.stamps.length[numbers], lower, upper)
        if (time[1:] < time[:-1]).any():
            order = np.argsort(time, kind="stable")
            samples, is_unknown = samples[order], is_unknown[order]

        is_bad, channel.skipped = np.isnan(samples.lower), Counter()
        if is_bad.any():
            reasons, counts = list(self._reasons), np.bincount(samples.upper[is_bad].astype(int))
            channel.skipped.update({reasons[k]: int(counts[k]) for k in np.flatnonzero(counts)})
        good, known = samples[~is_bad], samples[~is_unknown]
        return self._without_repeats(channel, good) if channel.meter else good, known[known.is_new()]

    def _without_repeats(self, channel: Channel, samples: Samples) -> Samples:
        """An export may repeat or revise a reading. But the rows of a measurement table all hold."""
        self._refuse_two_meters(channel, samples)
        merged, channel.differing = samples.merged()
        channel.repeated = len(samples) - len(merged)
        if 2 * channel.differing > max(len(samples), 4) or 2 * channel.differing > len(merged) > 2:
            raise InputError(
                f"{channel.place}: {channel.name} has different readings with one stamp at most of its "
                "times. If another column tells its channels apart, give that column's value as `column` in "
                "the tag map"
            )
        return merged

    def _refuse_two_meters(self, channel: Channel, samples: Samples) -> None:
        """The files of one meter follow one another in time, or agree where they overlap."""
        if len(self.stamps.files) == 1 or not len(samples) or not np.ptp(files := samples.files):
            return
        self._in_several_files[channel.meter] = None
        is_new = samples.is_new()
        changes_file = files[1:] != files[:-1]
        is_clash = changes_file & ~is_new[1:] & (samples.lower[1:] != samples.lower[:-1])
        # Two meters' clocks may differ by seconds, and then their readings take turns.
        is_alone = is_new & np.r_[is_new[1:], True]
        takes_turns = changes_file & is_alone[1:] & is_alone[:-1]
        if takes_turns.sum() >= 1.5 * len(np.unique(files)):
            is_clash |= takes_turns
        if 2 * len(np.unique(samples.time[1:][is_clash])) > is_new.sum():
            at = int(is_clash.argmax())
            first, second = (self.stamps.files[file].name for file in files[at : at + 2])
            raise InputError(
                f"{channel.place}: {channel.meter} is in both {first} and {second}, with different readings "
                "for the same period, so these look like two meters. Give the tag a row for each file, with "
                "the file's name in a column `file`; the command `tags` drafts such a map"
            )

    def _converted(self, channel: Channel, samples: Samples, stamps: Samples) -> ChannelReadings:
        """The readings in the unit of their address, with their tolerance, and at the times of the series."""
        kind = self.converter.kind(channel, samples) if channel.energy and len(samples) else None
        # A register that stands still reads no power, and zeros are never frozen.
        if kind != "register" and not self._options.keep_frozen:
            is_frozen = frozen_readings(channel, samples, self._of_voltmeters)
            channel.skipped[FROZEN] += int(np.count_nonzero(is_frozen))
            samples = samples[~is_frozen]
        if len(samples):
            self._resolution.check(channel, samples, kind == "register")
            if kind:
                samples, stamps = self.converter.power(channel, kind, samples, stamps, self._is_empty(stamps))
            elif channel.factors:
                samples = samples.widened(channel.absolute).scaled(*channel.factors)

        # If the stamps are times of the series already, they are also multiples of --every.
        if (every := self._options.every) and not np.array_equal(stamps.time, self._times):
            distinct = samples.is_new().sum()
            samples, stamps = (replace(each, time=_nearest(each, every)) for each in (samples, stamps))
            if samples.is_new().sum() < distinct:  # readings of different moments cannot all hold
                samples, self._has_merged = samples.merged()[0], True
        self._note_times(stamps.time, stamps.offset)
        is_blank = np.isnan(stamps.lower) & (stamps.upper == self._reasons[BLANK])
        return ChannelReadings(channel, samples, stamps.time[~is_blank])

    def _is_empty(self, stamps: Samples) -> np.ndarray:
        """Whether each cell has no number at all: it is blank, or has a text, which its reason quotes."""
        empty = [number for text, number in self._reasons.items() if text == BLANK or text.startswith("'")]
        return np.isnan(stamps.lower) & np.isin(stamps.upper, empty)

    def _note_times(self, found: Integers, offsets: Integers) -> None:
        """A time is part of the series even if all its readings are bad."""
        if not np.array_equal(found, self._times):
            self._times, first = np.unique(np.r_[self._times, found], return_index=True)
            self._offsets = np.r_[self._offsets, offsets][first]


def _nearest(samples: Samples, every: int) -> Integers:
    """The nearest multiples of `every`, counted on the local clock from midnight."""
    local = samples.time + samples.offset
    return np.maximum.accumulate((local + every // 2) // every * every - samples.offset)
