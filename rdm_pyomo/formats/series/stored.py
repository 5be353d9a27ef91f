"""A finished series. Each channel's readings are on disk in order of time, with one page in memory."""

import bisect
from array import array
from collections.abc import Iterator, Sequence

import numpy as np

from rdm_pyomo.errors import InputError, Place
from rdm_pyomo.formats.series.channels import Channel, Samples
from rdm_pyomo.formats.series.scratch import ScratchFile
from rdm_pyomo.grid.measurement import Coverage, Gap, Measurement

_READING = np.dtype([("time", "i8"), ("origin", "i8"), ("lower", "f8"), ("upper", "f8")])
_PAGE = 256  # readings
_SHORT_GAP = 2.5  # times the usual step between a channel's readings, so one reading is missing at most

_Reading = tuple[int, int, float, float]


class StoredChannel:
    """The good readings of one channel, of which there is at least one."""

    def __init__(self, scratch: ScratchFile, channel: Channel, samples: Samples) -> None:
        address, self.pattern = channel.address, channel.pattern
        self.is_mean = bool(channel.is_mean or channel.energy or samples.length.any())
        readings = np.empty(len(samples), _READING)
        for name in ("time", "origin", "lower", "upper"):
            readings[name] = getattr(samples, name)
        self.address, self._scratch, self._start, self._size = (
            address,
            scratch,
            scratch.put(readings),
            len(samples),
        )
        self._firsts = array("q", samples.time[::_PAGE].tolist())
        self._page = 0, 0, readings[:0].copy()
        steps = np.diff(samples.time)
        changes = np.abs(np.diff(samples.lower + samples.upper))
        if not steps.all():  # a measurement table may have several rows at one time
            steps, changes = steps[steps > 0], changes[steps > 0]
        self.times = 1 + len(steps)
        self._step = int(steps.min()) if len(steps) else 0
        change = changes.max(initial=0) / 2
        self._whole = Gap(
            address, float(samples.lower.min()), float(samples.upper.max()), float(change), self.times
        )
        self.extremes = Measurement(address, self._whole.lower, self._whole.upper)

    def _near(self, time: int) -> np.ndarray:
        """Readings that include those at the time, and the nearest before and after it."""
        first = max(bisect.bisect_left(self._firsts, time) - 1, 0) * _PAGE
        stop = min(bisect.bisect_right(self._firsts, time) * _PAGE + 1, self._size)
        page = self._page
        if page[:2] != (first, stop):
            page = self._page = first, stop, self._scratch.get(self._start, _READING, first, stop)
        return page[2]

    def at(self, time: int) -> list[_Reading]:
        near = self._near(time)
        return list(near[near["time"] == time].tolist())

    def whole(self) -> list[_Reading]:
        return list(self._scratch.get(self._start, _READING, 0, self._size).tolist())

    def gap(self, time: int) -> Gap | None:
        """What the readings at other times say about this one; None if it has a reading."""
        near = self._near(time)
        after = int(near["time"].searchsorted(time))
        if after < len(near) and near["time"][after] == time:
            return None
        if not 0 < after < len(near):
            return self._whole
        earlier, later = near["time"][after - 1 : after + 1].tolist()
        if later - earlier > _SHORT_GAP * self._step:
            return self._whole
        around = near[(near["time"] >= earlier) & (near["time"] <= later)]
        return self._whole._replace(lower=float(around["lower"].min()), upper=float(around["upper"].max()))


class StoredSeries:
    """The readers' implementation of `grid.measurement.Series`."""

    def __init__(
        self,
        labels: dict[str, int],
        channels: dict[int, StoredChannel],
        files: list[str],
        coverage: Sequence[Coverage],
    ) -> None:
        """`channels` are by the number of the channel. Channels that were added together share one."""
        self._labels, self._files, self._by_number = labels, files, channels
        self._channels = list(dict.fromkeys(channels.values()))
        self.times: Sequence[str] = tuple(labels)
        self.coverage = coverage
        self.extremes = tuple(channel.extremes for channel in self._channels)

    def _time(self, label: str) -> int:
        if label not in self._labels:
            raise InputError(f"the series has no time '{label}'; its first is '{self.times[0]}'")
        return self._labels[label]

    def at(self, time: str) -> tuple[Measurement, ...]:
        """The readings of one time, in the order of the files and their lines."""
        return tuple(row for _, row in sorted(self._rows(self._time(time)), key=lambda pair: pair[0]))

    def _rows(self, time: int) -> Iterator[tuple[int, Measurement]]:
        for channel in self._channels:
            for _, origin, lower, upper in channel.at(time):
                file, line = divmod(origin, 2**32)
                place = Place(self._files[file], line or None)
                yield (
                    origin,
                    Measurement(channel.address, lower, upper, place, channel.pattern, channel.is_mean),
                )

    def readings(self, channel: int) -> list[tuple[str, float, float]]:
        """The time, lower end and upper end of each good reading of `coverage[channel]`."""
        if channel not in self._by_number:
            return []
        label_of = {time: label for label, time in self._labels.items()}
        rows = self._by_number[channel].whole()
        return [(label_of[time], lower, upper) for time, _, lower, upper in rows if time in label_of]

    def gaps(self, time: str) -> list[Gap]:
        """The gaps of one time, sorted by address so that the layout of the files does not matter."""
        moment = self._time(time)
        found = filter(None, (channel.gap(moment) for channel in self._channels))
        return sorted(found, key=lambda gap: str(gap.address))
