"""Timed readings, kept in a temporary database so that memory does not grow with their number."""

import sqlite3
import threading
import weakref
from collections import Counter, defaultdict
from collections.abc import Sequence
from datetime import datetime

from rdm_pyomo.errors import InputError, Place
from rdm_pyomo.formats import times
from rdm_pyomo.grid.measurement import Address, Measurement, Series

_BATCH_ROWS = 10_000


class _Store:
    """Rows by the number of their time's spelling. SQLite deletes its file, even after a crash."""

    def __init__(self) -> None:
        self._database = sqlite3.connect("", check_same_thread=False)
        weakref.finalize(self, self._database.close)
        self._lock = threading.Lock()
        self._database.execute("pragma journal_mode = off")
        # Columns without a type keep every float as it is.
        self._database.execute("create table readings (spelling, origin, line, lower, upper)")
        self._origins: dict[tuple[Address, str], int] = {}
        self._origin_list: list[tuple[Address, str]] = []
        self._waiting: list[tuple[int, int, int | None, float, float]] = []

    def add(self, spelling: int, address: Address, lower: float, upper: float, place: Place) -> None:
        origin = self._origins.setdefault((address, place.file), len(self._origins))
        self._waiting.append((spelling, origin, place.line, lower, upper))
        if len(self._waiting) == _BATCH_ROWS:
            self._flush()

    def _flush(self) -> None:
        self._database.executemany("insert into readings values (?, ?, ?, ?, ?)", self._waiting)
        self._waiting.clear()

    def finish(self) -> None:
        self._flush()
        self._database.execute("create index by_spelling on readings (spelling)")
        self._database.commit()
        self._origin_list = list(self._origins)

    def rows(self, spelling: int) -> list[Measurement]:
        query = "select origin, line, lower, upper from readings where spelling = ? order by rowid"
        with self._lock:
            found = self._database.execute(query, (spelling,)).fetchall()
        origins = self._origin_list
        return [
            Measurement(origins[origin][0], lower, upper, Place(origins[origin][1], line))
            for origin, line, lower, upper in found
        ]


class StoredSeries:
    """A `Series` over one or more stores."""

    def __init__(self, parts: dict[datetime, list[tuple[_Store, int]]]) -> None:
        self.parts = parts
        self._moments = {label: moment for moment, label in times.labels(parts).items()}
        self.times: Sequence[str] = tuple(self._moments)

    def at(self, time: str) -> tuple[Measurement, ...]:
        if time not in self._moments:
            raise InputError(f"the series has no time '{time}'; its first is '{self.times[0]}'")
        parts = self.parts[self._moments[time]]
        return tuple(row for store, spelling in parts for row in store.rows(spelling))


class SeriesBuilder:
    """Takes timed rows in any order."""

    def __init__(self) -> None:
        self._store: _Store | None = None
        self._numbers: dict[str, int] = {}
        self._spellings: list[times.Spelling] = []

    def note_time(self, time: str, place: Place) -> int:
        """Make a time part of the series, even if all its readings turn out blank."""
        if time not in self._numbers:
            self._spellings.append(times.parse_time(time, place))
            self._numbers[time] = len(self._numbers)
        return self._numbers[time]

    def add(self, time: str, address: Address, lower: float, upper: float, place: Place) -> None:
        self._store = self._store or _Store()
        self._store.add(self.note_time(time, place), address, lower, upper, place)

    def finish(self) -> StoredSeries | None:
        moments = times.settle(self._spellings)
        if self._store is None:
            return None
        self._store.finish()
        parts = defaultdict(list)
        for number, moment in enumerate(moments):
            parts[moment].append((self._store, number))
        series = StoredSeries(dict(parts))
        _refuse_repeated_hour(series)
        return series


def _refuse_repeated_hour(series: StoredSeries) -> None:
    """When clocks go back, two hours' readings share their local times, and must not both hold."""
    labels = times.labels(series.parts)
    suspect = [label for moment, label in labels.items() if times.clocks_may_go_back(moment)]
    if not suspect:
        return
    ordinary = next((label for moment, label in labels.items() if not times.clocks_may_go_back(moment)), None)
    usual = Counter(row.address for row in series.at(ordinary or suspect[0]))
    for label in suspect:
        seen: Counter[Address] = Counter()
        for row in series.at(label):
            seen[row.address] += 1
            if seen[row.address] > max(usual[row.address], 1):
                raise InputError(
                    f"{row.place}: {row.address} comes again at {label}, which is ambiguous because clocks "
                    "may have gone back that night; give the times in UTC or with offsets like +01:00"
                )


def join_series(first: Series | None, second: Series | None, place: Place) -> Series | None:
    """The readings of both. `place` is where the second came from."""
    if first is None or second is None:
        return first or second
    old, new = _stored(first, place), _stored(second, place)
    old_kind, new_kind = times.kind(next(iter(old.parts))), times.kind(next(iter(new.parts)))
    if old_kind != new_kind:
        raise InputError(f"{place}: each time here is {new_kind}, but each of the scenario's is {old_kind}")
    return StoredSeries(
        {moment: old.parts.get(moment, []) + new.parts.get(moment, []) for moment in old.parts | new.parts}
    )


def _stored(series: Series, place: Place) -> StoredSeries:
    if not isinstance(series, StoredSeries):
        raise InputError(f"{place}: timed rows can only be added to a series that was read from a table")
    return series
