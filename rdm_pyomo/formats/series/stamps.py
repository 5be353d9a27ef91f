"""Collects the time stamps of all the files, and puts them on one clock.

A stamp cannot be interpreted when it is read. Whether 01/02 has the day first may show only in a later row,
and the time zone only in the night when clocks go back. So each distinct stamp first gets a number, and
`settle` decides what all of them mean at the end.
"""

from array import array
from dataclasses import dataclass, field
from datetime import datetime, timedelta, timezone, tzinfo
from typing import NamedTuple

import numpy as np

from rdm_pyomo.errors import InputError, Place
from rdm_pyomo.formats import times
from rdm_pyomo.formats.series import zones
from rdm_pyomo.formats.series.scratch import ChannelSorter, Integers, Records
from rdm_pyomo.formats.times import DAY, HOUR, MICROSECOND

_NONE = np.iinfo(np.int64).min
_FIELDS = 6  # numbers that are kept for each stamp
_REMEMBERED = 100_000  # spellings; one that is forgotten is only parsed again
_ORDERS = ("day-first", "month-first")
_EITHER_ORDER = "either order"
_DATE, _TIME_OF_DAY = "date", "time of day"
_ZONED, _LOCAL = "date with a time zone", "date without a time zone"
_CLOCKS_CHANGE_BEFORE = 4 * HOUR  # on the local clock


class RowTime(NamedTuple):
    """The time of a row, as its cells give it. Lengths are in microseconds."""

    text: str  # the stamp as it is written; blank if the row has none
    length: int = 0  # of the meter's interval, if the row gives it
    elapsed: int = 0  # for a numbered period of the day `text`, the time from midnight to the period's end


@dataclass
class SourceFile:
    """What is known about the stamps of one file."""

    name: str
    is_export: bool = False  # a program wrote it, so its conventions are evidence
    has_semicolons: bool = False
    zone: tzinfo | None = None  # that its heading, its title or its stamps name
    has_ends: bool = False  # its stamps start intervals whose ends it gives too; the ends are used
    has_starts: bool = False  # its stamps seem to start their intervals, and it gives no ends
    #: The first stamp of each kind, such as one with the day first or one with a zone, for messages.
    examples: dict[str, tuple[str, Place]] = field(default_factory=dict)


class TimeStamps:
    """Times are microseconds since the year 1: in UTC if the zone is known, and otherwise local.

    A wall time is what the local clock shows, counted in the same way.
    """

    def __init__(self, zone: tzinfo | None, order: str | None) -> None:
        self.zone, self._order = zone, order
        self.files: list[SourceFile] = []
        self.assumptions: list[str] = []
        self._numbers: dict[tuple[str, int, int, int], int] = {}
        self._table = array("q")

    def add_file(self, file: SourceFile) -> int:
        self.files.append(file)
        return len(self.files) - 1

    def number(self, time: RowTime, file: int, line: int | None) -> int:
        """The number of a stamp that stands on a line of a file. `file` is the result of `add_file`.

        Raises:
            InputError: It is not a time. The error gives the cause but no place.
        """
        text, length, elapsed = time
        if (known := self._numbers.get((text, file, length, elapsed))) is not None:
            return known
        day_first, month_first, zone_name = times.parse_time(text)
        moment, source = day_first or month_first, self.files[file]
        assert moment
        zone = times.zone_meant(zone_name, self.zone) if zone_name else None
        if isinstance(zone, timezone):
            moment, zone = moment.replace(tzinfo=zone), None
        source.zone = source.zone or zone
        if zone and zone != source.zone:
            raise InputError(f"time '{text}' is in another zone than {source.zone}; keep to one in a file")
        if moment.year in times.PLACEHOLDER_YEARS:
            raise InputError(f"time '{text}' has lost its date, as a spreadsheet's time of day does")

        kinds = [_TIME_OF_DAY if moment.year == 1 else _DATE]
        kinds.append(_ZONED if moment.tzinfo or source.zone else _LOCAL)
        if day_first != month_first:
            kinds.append(_EITHER_ORDER if day_first and month_first else _ORDERS[day_first is None])
        for kind in kinds:
            if kind not in source.examples:
                source.examples[kind] = text, Place(source.name, line)

        offset = moment.utcoffset()
        walls = (times.microseconds(each) if each else _NONE for each in (day_first, month_first))
        self._table.extend(
            (*walls, _NONE if offset is None else offset // MICROSECOND, file, length, elapsed)
        )
        if len(self._numbers) == _REMEMBERED:
            self._numbers.clear()
        number = self._numbers[text, file, length, elapsed] = len(self._table) // _FIELDS - 1
        return number

    def settle(self, sorter: ChannelSorter, names: list[str]) -> None:
        """Decide what each stamp means, once all have numbers. `names` are those of the sorter's channels."""
        table = np.array(self._table, np.int64).reshape(-1, _FIELDS)
        day_first, month_first, stated, self.file, self.length, elapsed = table.T.copy()
        self._refuse_mixture(_DATE, _TIME_OF_DAY, "")
        is_month_first = [self._is_month_first(k, day_first, month_first) for k in range(len(self.files))]
        self._walls: Integers = np.where(np.array(is_month_first)[self.file], month_first, day_first)

        self._shift = elapsed.copy()  # from each stamp to the time at which its reading holds
        for number in (k for k, file in enumerate(self.files) if file.has_ends):
            self._move_to_ends(self.file == number)

        # Each stamp's offset from UTC by the rule before a change of the clocks, and by the rule after it.
        is_local = stated == _NONE
        self._before, self._after = np.where(is_local, 0, stated), np.where(is_local, 0, stated)
        self._ends_repeated_hour = np.zeros(len(stated), bool)
        self._nonexistent: dict[int, str] = {}  # stamps that their zone leaves out, each with its message
        if self._example(_TIME_OF_DAY):
            self.zone = None
        else:
            self._find_offsets(is_local, elapsed, sorter, names)
        if not self.zone:
            self._refuse_mixture(_ZONED, _LOCAL, "; name the zone of local times, as in --zone Europe/Berlin")
        self.zone = self._zone_of_labels()
        self._is_zoned = bool(self.zone) or not is_local.all()

    def _zone_of_labels(self) -> tzinfo | None:
        """If every file names the same zone, the results keep its times, and --zone does not matter."""
        named = [file.zone for file in self.files if file.examples]
        is_shared = bool(named) and all(zone == named[0] for zone in named)
        return (named[0] if is_shared else None) or self.zone or next(filter(None, named), None)

    def _find_offsets(
        self, is_local: np.ndarray, elapsed: Integers, sorter: ChannelSorter, names: list[str]
    ) -> None:
        """A zone that a file names applies to that file only."""
        has_no_zone = is_local & np.array([not file.zone for file in self.files])[self.file]
        if not self.zone and has_no_zone.any():
            self.zone = self._zone_of_repeated_hour(sorter, names, has_no_zone & (elapsed == 0))
        for number, file in enumerate(self.files):
            own = self.file == number
            if zone := file.zone or self.zone:
                self._set_offsets(is_local & own, file, zone)
            if (numbered := own & (elapsed > 0)).any():
                _refuse_long_days(self._walls[numbered], elapsed[numbered], file, zone)

    def _move_to_ends(self, chosen: np.ndarray) -> None:
        """Where clocks change within an interval, its ends are an hour more or less apart than it is long."""
        if len(lengths := self.length[chosen]):
            usual = max(int(np.sort(lengths)[len(lengths) // 2]), 0)
            is_at_night = self._walls[chosen] % DAY < _CLOCKS_CHANGE_BEFORE
            is_alone = (np.roll(lengths, 1) != lengths) & (np.roll(lengths, -1) != lengths)
            lengths[(lengths <= 0) | ((lengths == usual + HOUR) & is_at_night & is_alone)] = usual
            self.length[chosen] = self._shift[chosen] = lengths

    def _example(self, kind: str) -> tuple[str, Place] | None:
        return next((file.examples[kind] for file in self.files if kind in file.examples), None)

    def _refuse_mixture(self, one: str, other: str, advice: str) -> None:
        """Stamps of these two kinds cannot be put in order."""
        found = dict.fromkeys(kind for file in self.files for kind in file.examples if kind in (one, other))
        if len(found) == 2:
            old, new = found
            (first, earlier), (second, place) = filter(None, map(self._example, found))
            raise InputError(
                f"{place}: time '{second}' is a {new}, but '{first}' ({earlier}) is a {old}{advice}"
            )

    def _is_month_first(self, number: int, day_first: Integers, month_first: Integers) -> bool:
        """One date that can be read only one way settles the order for its file."""
        file = self.files[number]
        by_day, by_month = (file.examples.get(order) for order in _ORDERS)
        if by_day and by_month:
            raise InputError(
                f"{by_month[1]}: time '{by_month[0]}' has the month first, but "
                f"'{by_day[0]}' ({by_day[1]}) has the day first; write dates like 2025-03-14"
            )
        if by_day or by_month or _EITHER_ORDER not in file.examples:
            return bool(by_month)
        if self._order:
            return self._order == _ORDERS[1]

        text, place = file.examples[_EITHER_ORDER]
        is_sure = (day_first == month_first) | (np.minimum(day_first, month_first) == _NONE)
        sure_days = np.maximum(day_first, month_first)[is_sure & (self.file != number)] // DAY
        own, both = (self.file == number) & ~is_sure, (day_first, month_first)
        fits = [bool(np.isin(walls[own] // DAY, sure_days).any()) for walls in both]
        is_unbroken = [bool((np.diff(np.sort(walls[self.file == number])) < DAY / 2).all()) for walls in both]
        if sum(fits) == 1:
            found, reason = fits[1], "so that they are days that the other files have"
        elif file.is_export and sum(is_unbroken) == 1:
            found, reason = is_unbroken[1], "so that the readings run on past midnight"
        elif file.is_export and (file.has_semicolons or times.is_dotted(text)):
            found, reason = False, "as is usual with points in dates or semicolons between cells"
        else:
            raise InputError(
                f"{place}: time '{text}' is ambiguous: either the day or the month could come first; "
                "write dates like 2025-03-14, or add --dates day-first or --dates month-first"
            )
        self.assumptions.append(f"Dates such as '{text}' are {_ORDERS[found]}, {reason}.")
        return found

    def _zone_of_repeated_hour(
        self, sorter: ChannelSorter, names: list[str], chosen: np.ndarray
    ) -> tzinfo | None:
        """The zone in which clocks went back, if a channel has an hour's local times twice.

        Those are readings of two different hours, so they must not be taken to hold together.
        """
        in_hour_of = {}
        for name in (*zones.EUROPEAN, *zones.ELSEWHERE):
            before, after = zones.offsets(zone := times.named_zone(name), self._walls)
            if (in_hour := chosen & (before > after) & ~self._is_end_of_hour(before > after, zone)).any():
                in_hour_of[name] = in_hour
        if not in_hour_of:
            return None
        in_any = np.any(list(in_hour_of.values()), axis=0)
        for channel, records in sorter.channels():
            stamps = records["stamp"]
            again = records[zones.repeats(self._walls[stamps], _comparable_values(records), in_any[stamps])]
            if not len(again):
                continue
            name = max(in_hour_of, key=lambda each: in_hour_of[each][again["stamp"]].sum())
            stamp, line = int(again["stamp"][0]), int(again["line"][0])
            when = times.label(times.wall_time(int(self._walls[stamp])))
            if name not in zones.EUROPEAN:
                raise InputError(
                    f"{Place(self.files[self.file[stamp]].name, line)}: {names[channel]} comes again at "
                    f"{when}, which is ambiguous because clocks may have gone back that night; name the "
                    f"zone, as in --zone {name}, or give the times in UTC or with offsets like +01:00"
                )
            self.assumptions.append(
                f"Local times are {zones.EUROPEAN[name]}, since {when} comes twice, in the hour when those "
                "clocks go back. The order of the rows tells the two hours apart. --zone names another zone."
            )
            return times.named_zone(name)
        return None

    def _is_end_of_hour(self, in_repeated_hour: np.ndarray, zone: tzinfo) -> np.ndarray:
        """Which of these stamps are the full hour that ends the repeated one, such as 03:00 in Berlin."""
        is_end = np.zeros(len(in_repeated_hour), bool)
        for k in np.flatnonzero(in_repeated_hour).tolist():
            wall = times.wall_time(int(self._walls[k]))
            is_end[k] = zone.utcoffset(wall) == zone.utcoffset(wall.replace(fold=1))
        return is_end

    def _set_offsets(self, chosen: np.ndarray, file: SourceFile, zone: tzinfo) -> None:
        before, after = zones.offsets(zone, walls := self._walls[chosen])
        for stamp, wall in zip(np.flatnonzero(chosen)[before < after], walls[before < after], strict=True):
            if wall % HOUR:  # a meter may write the full hour for the end of an interval
                when = times.label(times.wall_time(int(wall)))
                self._nonexistent[stamp] = (
                    f"{file.name}: there is no {when} in {zone}, where clocks went forward"
                )
        self._before[chosen], self._after[chosen] = before, np.minimum(before, after)
        self._ends_repeated_hour |= self._is_end_of_hour(chosen & (self._before > self._after), zone)

    def existing(self, records: Records) -> Records:
        """The records without those in the hour that clocks leave out. Such rows must hold no reading."""
        if not self._nonexistent:
            return records
        is_left_out = np.isin(records["stamp"], list(self._nonexistent))
        if len(read := records["stamp"][is_left_out & ~np.isnan(records["lower"])]):
            raise InputError(self._nonexistent[read[0]])
        return records[~is_left_out]

    def times_of(self, records: Records) -> tuple[Integers, Integers, np.ndarray]:
        """For one channel's records: their times, their offsets from UTC, and where those are not known."""
        stamps = records["stamp"].astype(np.intp)
        walls, before, offsets = self._walls[stamps], self._before[stamps], self._after[stamps]
        in_repeated_hour = before > offsets
        if not in_repeated_hour.any():
            return walls - offsets + self._shift[stamps], offsets, in_repeated_hour
        passes, files, values = np.empty(len(stamps), int), self.file[stamps], _comparable_values(records)
        for own in (files == file for file in np.unique(files)):
            is_end = self._ends_repeated_hour[stamps[own]]
            passes[own] = zones.passes(walls[own], values[own], in_repeated_hour[own], is_end)
        offsets = np.where(passes == zones.FIRST, before, offsets)
        return walls - offsets + self._shift[stamps], offsets, passes == zones.UNKNOWN

    def moment(self, time: int, offset: int) -> datetime:
        """A time of the series, as it is labelled."""
        if not self._is_zoned:
            return times.wall_time(time)
        stated = times.wall_time(time + offset).replace(tzinfo=timezone(timedelta(microseconds=offset)))
        return stated.astimezone(self.zone) if self.zone else stated


def _refuse_long_days(midnights: Integers, elapsed: Integers, file: SourceFile, zone: tzinfo | None) -> None:
    """Numbered periods must fit in their day, which has 23 or 25 hours when the clocks change."""
    lengths = np.full(len(midnights), DAY)
    if zone:
        lengths += zones.offsets(zone, midnights)[0] - zones.offsets(zone, midnights + DAY)[0]
    if (is_beyond := elapsed > lengths).any():
        day = times.wall_time(int(midnights[is_beyond][0])).date()
        remedy = "give each row a time" if zone else "if clocks went back that day, add --zone"
        raise InputError(
            f"{file.name}: the numbered periods of {day} run past the end of that day. If they are shorter "
            f"than was inferred, add --interval; {remedy}"
        )


def _comparable_values(records: Records) -> np.ndarray:
    """The records' values, with one number for all bad ones, since NaN differs from itself."""
    return np.where(np.isnan(records["lower"]), -1e30, records["lower"])
