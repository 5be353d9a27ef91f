"""Timed readings from any number of files, made into one series."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rdm_pyomo.errors import InputError
from rdm_pyomo.formats import times
from rdm_pyomo.formats.options import TableOptions
from rdm_pyomo.formats.series import notes
from rdm_pyomo.formats.series.channels import Channel, Run, net
from rdm_pyomo.formats.series.energy import Converter
from rdm_pyomo.formats.series.frozen import frozen_readings
from rdm_pyomo.formats.series.shelf import RAW, Integers, Records, Shelf, Sorter
from rdm_pyomo.formats.series.stamps import Stamps
from rdm_pyomo.formats.series.stored import StoredSeries, Track
from rdm_pyomo.grid.measurement import FROZEN, Address, Coverage

_BATCH_ROWS = 10_000
_MOST_REASONS = 200


class Built(NamedTuple):
    series: StoredSeries | None = None
    assumptions: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    silent: tuple[Address, ...] = ()  # of the channels that have no good reading


class SeriesBuilder:
    """Takes readings in any order, one by one or as arrays."""

    def __init__(self, options: TableOptions) -> None:
        self._options = options
        self.stamps = Stamps(options.zone, options.dates)
        self.converter = Converter(options)
        self.channels: list[Channel] = []
        self._sorter: Sorter | None = None
        self._waiting: list[tuple[int, int, int, float, float]] = []
        self._reasons = {"in the repeated hour, but not known in which": 0}
        self._times = self._offsets = np.zeros(0, np.int64)
        self._merged_count = 0
        self._joined: dict[str, None] = {}  # the tags that were read from several files

    def add_channel(self, channel: Channel) -> int:
        self.channels.append(channel)
        return len(self.channels) - 1

    def reason(self, text: str) -> int:
        """The number that a bad reading carries, to say why it is."""
        is_listed = text in self._reasons or len(self._reasons) < _MOST_REASONS
        return self._reasons.setdefault(text if is_listed else "other", len(self._reasons))

    def add(self, channel: int, stamp: int, line: int, lower: float, upper: float) -> None:
        self._waiting.append((channel, stamp, line, lower, upper))
        if len(self._waiting) == _BATCH_ROWS:
            self._flush()

    def extend(self, records: Records) -> None:
        self._sorter = self._sorter or Sorter()
        self._sorter.add(records)

    def _flush(self) -> None:
        if self._waiting:
            self.extend(np.array(self._waiting, RAW))
            self._waiting.clear()

    def finish(self) -> Built:
        self._flush()
        shelf = Shelf()
        tracks: dict[int, Track] = {}
        netted: list[Address] = []
        if self._sorter:
            self.stamps.settle(self._sorter, [channel.name for channel in self.channels])
            for numbers, run in self._netted(self._runs(self._sorter)):
                if len(run):
                    track = Track(shelf, self.channels[numbers[0]], run)
                    tracks |= dict.fromkeys(numbers, track)
                    netted += [track.address] * (len(numbers) - 1)
        series = self._series(tracks)
        merging = notes.on_merging(self._options.every, self._merged_count, netted) if series else []
        warnings = notes.on_channels(self.channels)
        if series and not self._options.every:
            warnings += notes.on_scans(series, self._times)
        return Built(
            series,
            (
                *self.stamps.assumptions,
                *self.converter.assumptions(),
                *merging,
                *notes.on_files(self._joined),
            ),
            tuple(warnings),
            tuple(channel.address for number, channel in enumerate(self.channels) if number not in tracks),
        )

    def _series(self, tracks: dict[int, Track]) -> StoredSeries | None:
        if not tracks:
            return None
        files = [file.name for file in self.stamps.files]
        pairs = zip(self._times.tolist(), self._offsets.tolist(), strict=True)
        labels = {times.label(self.stamps.moment(time, offset)): time for time, offset in pairs}
        coverage = [
            Coverage(
                each.meter or each.place.file,
                each.address,
                tracks[k].times if k in tracks else 0,
                dict(+each.skipped),
                each.repeated,
                each.place,
            )
            for k, each in enumerate(self.channels)
        ]
        return StoredSeries(labels, tracks, files, coverage)

    def _netted(self, runs: Iterator[tuple[int, Run]]) -> Iterator[tuple[list[int], Run]]:
        """With each import and its export as one, and the channels that each run stands for."""
        found: dict[Address, list[int]] = defaultdict(list)
        for number, channel in enumerate(self.channels):
            if channel.direction:
                found[channel.address].append(number)
        other = {number: sum(pair) - number for pair in found.values() if len(pair) == 2 for number in pair}
        shelf, two_way = Shelf(), set()
        waiting: dict[int, Callable[[], Run]] = {}
        for number, run in runs:
            if not (self.channels[number].direction and self._is_one_way(number, run)):
                two_way.add(number)
                yield [number], run
            elif other.get(number) in waiting:
                yield [other[number], number], net(waiting.pop(other[number])(), run)
            else:
                waiting[number] = run.shelved(shelf)
        for number, fetch in waiting.items():
            if other.get(number) in two_way:
                yield [number], fetch()
            else:
                self.channels[number].skipped["only one of import and export"] += len(fetch())

    def _is_one_way(self, number: int, run: Run) -> bool:
        """Two meters that count one flow with opposite signs are not an import and an export."""
        return bool((run.upper >= 0).all() if self.channels[number].direction > 0 else (run.lower <= 0).all())

    def _runs(self, sorter: Sorter) -> Iterator[tuple[int, Run]]:
        """Each channel's readings, in its quantity's unit and at the times of the series."""
        undecided = []
        for number, records in sorter.channels():
            channel = self.channels[number]
            run, stamps = self._good(channel, records)
            if channel.energy and not self.converter.can_decide(channel, run, stamps):
                undecided.append(number)
            else:
                yield number, self._converted(channel, run, stamps)
        for number in undecided:  # by what the other meters of their files turned out to be
            channel = self.channels[number]
            yield number, self._converted(channel, *self._good(channel, sorter.between(number, number + 1)))

    def _good(self, channel: Channel, records: Records) -> tuple[Run, Run]:
        """The good readings, and one reading for each distinct stamp, good or bad."""
        records = self.stamps.existing(records)
        time, offset, is_unknown = self.stamps.times_of(records)
        stamps = records["stamp"].astype(np.intp)
        origin = self.stamps.file[stamps] << 32 | records["line"]
        lower, upper = (
            np.where(is_unknown, np.nan, records["lower"]),
            np.where(is_unknown, 0, records["upper"]),
        )
        run = Run(time, offset, origin, self.stamps.length[stamps], lower, upper)
        if (time[1:] < time[:-1]).any():
            order = np.argsort(time, kind="stable")
            run, is_unknown = run[order], is_unknown[order]
        is_bad, channel.skipped = np.isnan(run.lower), Counter()
        if is_bad.any():
            reasons = list(self._reasons)
            counts = np.bincount(run.upper[is_bad].astype(int))
            channel.skipped.update({reasons[k]: int(counts[k]) for k in np.flatnonzero(counts)})
        good, known = run[~is_bad], run[~is_unknown]
        if channel.meter:
            self._refuse_two_meters(channel, good)
            merged, channel.differing = good.merged()
            channel.repeated, good = len(good) - len(merged), merged
            if 2 * channel.differing > max(len(good), 4):
                raise InputError(
                    f"{channel.place}: {channel.name} has different readings with one stamp at most of its "
                    f"times. If another column tells its channels apart, give that column's value as "
                    f"`column` in the tag map"
                )
        return good, known[known.is_new()]

    def _refuse_two_meters(self, channel: Channel, run: Run) -> None:
        """One meter's files follow one another in time, or agree where they overlap."""
        files = run.origin >> 32
        if not len(run) or (files == files[0]).all():
            return
        self._joined[channel.meter] = None
        is_new = run.is_new()
        changes_file = files[1:] != files[:-1]
        is_clash = changes_file & ~is_new[1:] & (run.lower[1:] != run.lower[:-1])
        # Two meters' clocks may differ by seconds, and then their readings take turns.
        is_alone = is_new & np.r_[is_new[1:], True]
        takes_turns = changes_file & is_alone[1:] & is_alone[:-1]
        if takes_turns.sum() >= 1.5 * len(np.unique(files)):
            is_clash |= takes_turns
        if 2 * len(np.unique(run.time[1:][is_clash])) > is_new.sum():
            at = int(is_clash.argmax())
            first, second = (self.stamps.files[file].name for file in files[at : at + 2])
            raise InputError(
                f"{channel.place}: {channel.meter} is in both {first} and {second}, with different readings "
                f"for the same period, so these look like two meters. Give the tag a row for each file, with "
                f"the file's name in a column `file`; the command `tags` drafts such a map"
            )

    def _without_frozen(self, channel: Channel, run: Run) -> Run:
        """A register that stands still reads no power, and zeros are never frozen."""
        if self._options.keep_frozen or (channel.energy and self.converter.is_register(channel, run)):
            return run
        is_frozen = frozen_readings(channel, run)
        channel.skipped[FROZEN] += int(is_frozen.sum())
        return run[~is_frozen]

    def _converted(self, channel: Channel, run: Run, stamps: Run) -> Run:
        run = self._without_frozen(channel, run)
        if channel.energy:
            run, stamps = self.converter.power(channel, run, stamps)
        elif channel.factors:
            run = run.widened(channel.absolute).scaled(*channel.factors)
        if every := self._options.every:
            if not np.array_equal(stamps.time, self._times):  # else they are on the multiples already
                self._note_times(_nearest(stamps, every), stamps.offset)
                distinct, run = run.is_new().sum(), replace(run, time=_nearest(run, every))
                if run.is_new().sum() < distinct:  # readings of different moments cannot all hold
                    run, self._merged_count = run.merged()[0], self._merged_count + 1
        else:
            self._note_times(stamps.time, stamps.offset)
        return run

    def _note_times(self, found: Integers, offsets: Integers) -> None:
        """A time is part of the series even if all its readings are bad."""
        if np.array_equal(found, self._times):
            return
        self._times, first = np.unique(np.r_[self._times, found], return_index=True)
        self._offsets = np.r_[self._offsets, offsets][first]


def _nearest(run: Run, every: int) -> Integers:
    """Multiples are counted on the local clock, from midnight."""
    return np.maximum.accumulate((run.time + run.offset + every // 2) // every * every - run.offset)
