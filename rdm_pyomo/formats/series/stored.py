"""A series on disk: each channel's readings in order of time, of which one page is in memory."""

import bisect
from array import array
from collections.abc import Iterator, Sequence

import numpy as np

from rdm_pyomo.errors import InputError, Place
from rdm_pyomo.formats.series.channels import Channel, Run
from rdm_pyomo.formats.series.shelf import Shelf
from rdm_pyomo.grid.measurement import Coverage, Gap, Measurement

_READING = np.dtype([("time", "i8"), ("origin", "i8"), ("lower", "f8"), ("upper", "f8")])
_PAGE = 256
_SHORT_GAP = 2.5  # times the usual step between a channel's readings, so one reading is missing at most

_Reading = tuple[int, int, float, float]


class Track:
    """The good readings of one channel; there is one at least."""

    def __init__(self, shelf: Shelf, channel: Channel, run: Run) -> None:
        address, self.pattern = channel.address, channel.pattern
        self.is_mean = bool(channel.is_mean or channel.energy or run.length.any())
        readings = np.empty(len(run), _READING)
        for name in ("time", "origin", "lower", "upper"):
            readings[name] = getattr(run, name)
        self.address, self._shelf, self._start, self._size = address, shelf, shelf.put(readings), len(run)
        self._firsts = array("q", run.time[::_PAGE].tolist())
        self._page = 0, 0, readings[:0].copy()
        steps = np.diff(run.time)
        is_step = steps > 0
        self.times = 1 + int(is_step.sum())
        self._step = int(steps[is_step].min()) if self.times > 1 else 0
        change = np.abs(np.diff(run.lower + run.upper)[is_step]).max(initial=0) / 2
        self._whole = Gap(address, float(run.lower.min()), float(run.upper.max()), float(change), self.times)
        self.extremes = Measurement(address, self._whole.lower, self._whole.upper)

    def _near(self, time: int) -> np.ndarray:
        """Readings that include those at the time, and the nearest before and after it."""
        first = max(bisect.bisect_left(self._firsts, time) - 1, 0) * _PAGE
        stop = min(bisect.bisect_right(self._firsts, time) * _PAGE + 1, self._size)
        page = self._page
        if page[:2] != (first, stop):
            page = self._page = first, stop, self._shelf.get(self._start, _READING, first, stop)
        return page[2]

    def at(self, time: int) -> list[_Reading]:
        near = self._near(time)
        return list(near[near["time"] == time].tolist())

    def whole(self) -> list[_Reading]:
        return list(self._shelf.get(self._start, _READING, 0, self._size).tolist())

    def gap(self, time: int) -> Gap | None:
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
    def __init__(
        self, labels: dict[str, int], tracks: dict[int, Track], files: list[str], coverage: Sequence[Coverage]
    ) -> None:
        """`tracks` are by the number of the channel. Channels that were added together share one."""
        self._labels, self._files, self._track_of = labels, files, tracks
        self._tracks = list(dict.fromkeys(tracks.values()))
        self.times: Sequence[str] = tuple(labels)
        self.coverage = coverage
        self.extremes = tuple(track.extremes for track in self._tracks)

    def _time(self, label: str) -> int:
        if label not in self._labels:
            raise InputError(f"the series has no time '{label}'; its first is '{self.times[0]}'")
        return self._labels[label]

    def at(self, time: str) -> tuple[Measurement, ...]:
        """In the order of the files and their lines."""
        return tuple(row for _, row in sorted(self._rows(self._time(time)), key=lambda pair: pair[0]))

    def _rows(self, time: int) -> Iterator[tuple[int, Measurement]]:
        for track in self._tracks:
            for _, origin, lower, upper in track.at(time):
                file, line = divmod(origin, 2**32)
                place = Place(self._files[file], line or None)
                yield origin, Measurement(track.address, lower, upper, place, track.pattern, track.is_mean)

    def readings(self, channel: int) -> list[tuple[str, float, float]]:
        """The time, lower end and upper end of each good reading of `coverage[channel]`."""
        if channel not in self._track_of:
            return []
        label_of = {time: label for label, time in self._labels.items()}
        rows = self._track_of[channel].whole()
        return [(label_of[time], lower, upper) for time, _, lower, upper in rows if time in label_of]

    def gaps(self, time: str) -> list[Gap]:
        """By address, so that the order does not depend on how the files were laid out."""
        moment = self._time(time)
        found = filter(None, (track.gap(moment) for track in self._tracks))
        return sorted(found, key=lambda gap: str(gap.address))
