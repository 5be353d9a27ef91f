"""Where the times of a series lie on an axis drawn to scale, and how long a period each represents."""

import bisect
import math
import statistics
from collections.abc import Iterator, Sequence
from datetime import datetime, timedelta
from itertools import pairwise

from rdm_pyomo.formats import times

_MINUTE, _HOUR, _DAY = 60, 3600, 86_400
_TICK_STEPS = (
    *(1, 5, 15, 30),
    *(k * _MINUTE for k in (1, 2, 5, 10, 15, 30)),
    *(k * _HOUR for k in (1, 2, 3, 6, 12)),
    *(k * _DAY for k in (1, 2, 7, 14, 28, 56, 91, 182, 364)),
)
_MOST_TICKS = 9


class Timeline:
    """The times of a series, in seconds from the first.

    Each time represents a period of the usual step, or until the next time if that comes sooner.
    """

    def __init__(self, labels: Sequence[str]) -> None:
        self._labels, self._first = labels, _moment(labels[0])
        #: the median distance between times, or 0 if there is only one
        self.step = 0.0
        if len(labels) > 1:
            seconds = map(self._seconds, labels)
            self.step = statistics.median_low(later - earlier for earlier, later in pairwise(seconds))
        self.span = self._seconds(labels[-1]) + self.step

    def _seconds(self, label: str) -> float:
        return (_moment(label) - self._first).total_seconds()

    def stretch(self, number: int) -> tuple[float, float]:
        """The start and the end of what a time stands for."""
        start, *following = map(self._seconds, self._labels[number : number + 2])
        return start, min(start + self.step, *following, self.span)

    def ticks(self) -> Iterator[tuple[float, str, str]]:
        """Yields round times for the axis: the seconds, the local date and the local time of day."""
        size = next((each for each in _TICK_STEPS if self.span <= _MOST_TICKS * each), None)
        size = size or _DAY * math.ceil(self.span / _DAY / _MOST_TICKS)
        into_day = times.microseconds(self._first) % times.DAY / times.SECOND
        seconds = -into_day % min(size, _DAY) if self.span else 0.0
        while seconds <= self.span - self.step:
            latest = self._labels[bisect.bisect(self._labels, seconds, key=self._seconds) - 1]
            shown = _moment(latest) + timedelta(seconds=seconds - self._seconds(latest))
            clock = shown.time().isoformat("minutes" if size >= _MINUTE or not shown.second else "seconds")
            yield seconds, shown.date().isoformat() * (shown.year > 1), clock * (size < _DAY)
            seconds += size


def _moment(label: str) -> datetime:
    moment = datetime.fromisoformat(label) if "T" in label else times.meaning(label)
    assert moment
    return moment
